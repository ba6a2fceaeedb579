"""Cases with regions, a variable viscosity or a periodic mesh: from `init` to the results, and resumed."""

import json
import re
import shutil

import numpy as np
import pytest
from helpers import DATA, ROOT, results, resumed_on_two_ranks

from firedrake_stokes_apost.cli import main

CHANNEL = """\
mesh = "periodic-4.1-ascii.msh"
viscosity.lower = "1 + y"
viscosity.6 = 3
force = ["conditional(y < 0.5, 1 + cos(pi*x), 0)", 0]
[stop]
max_iterations = 2
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    for path in (*ROOT.glob("examples/block.*"), DATA / "periodic-4.1-ascii.msh"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_the_sinking_block_resumes_on_other_ranks(here):
    summary = resumed_on_two_ranks(here, (here / "block.toml").read_text())
    weight = 10 * 512e3**2 * (3200 + 32 / 64)
    assert summary["boundaries"][0]["force"] == pytest.approx([0, -weight], abs=1e-11 * weight)
    assert summary["stress"] == "symmetric" and not summary["warnings"]


@pytest.mark.slow
def test_a_periodic_channel_resumes_on_other_ranks(here):
    summary = resumed_on_two_ranks(here, CHANNEL)
    assert [row["name"] for row in summary["boundaries"]] == ["bottom", "top"]
    assert sum(row["force"][0] for row in summary["boundaries"]) == pytest.approx(1, rel=1e-9)
    assert np.array(summary["periods"]) == pytest.approx(np.array([[2, 0]]), abs=1e-10)


def test_a_checkpoint_without_the_links_goes_on_without_them(here, capfd):
    for text in ("periodic = false\n" + CHANNEL, CHANNEL):
        (here / "case.toml").write_text(text)
        assert main(["run", "case.toml", "--resume"]) == 0
    assert "goes on without the links" in capfd.readouterr().out and not results(here / "case-results")[1]["periods"]
    for old, new in (("= 3", "= 4"), ("1 + y", "2 + y"), ("mesh =", 'stress = "gradient"\nmesh =')):
        (here / "case.toml").write_text(CHANNEL.replace(old, new))
        assert main(["run", "case.toml", "--resume"]) == 1 and "belongs to another" in capfd.readouterr().err


def test_init_lists_the_regions_in_lines_that_work(here):
    assert main(["init", "block.msh", "--output", "case.toml"]) == 0
    text = (here / "case.toml").read_text()
    assert re.search(r"viscosity.block = 1.0  # \d+ cells, x from 2.24e\+05 to 2.88e\+05", text)
    text = re.sub(r"(?m)^# (?=(viscosity|force)\.(block|mantle))", "", re.sub(r"(?m)^(viscosity|force) = .*", "", text))
    text = text.replace("force.block = [0, 0]", "force.block = [0, -1]").replace("= 30", "= 1")
    (here / "case.toml").write_text(text)
    assert main(["run", "case.toml"]) == 3  # one solve does not reach the template's tolerance
    assert results(here / "case-results")[1]["boundaries"][0]["force"][1] == pytest.approx(-(64e3**2))


def test_a_case_states_its_bracket(here):
    (here / "proved.toml").write_text('estimator = "guaranteed"\n' + CHANNEL)
    assert main(["run", "proved.toml", "--output", "out"]) == 0
    summary = json.loads((here / "out" / "summary.json").read_text())
    for name in ("summary.txt", "report.html"):
        lower, upper = map(
            float, re.search(r"lies between (\S+) and (\S+\d)", (here / "out" / name).read_text()).groups()
        )
        assert summary["guaranteed"] and 0.5 * upper < lower <= summary["lower"] < summary["estimate"] <= upper
