"""Whether a mesh file's linked sides are joined: in a case file, and on the command line."""

import json
import tomllib

import pytest
from helpers import DATA

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

LINKED, UNLINKED = DATA / "periodic-4.1-ascii.msh", DATA / "square-4.1-ascii.msh"
JOINED_UNASKED = "the sides that its periodic links pair are joined"
#: The value of `periodic`, and its flag.
CHOICES = {None: [], True: ["--periodic"], False: ["--no-periodic"]}


def run_case(folder, mesh, text):
    (folder / "case.toml").write_text(f"mesh = '{mesh}'\nviscosity = 1\n{text}", encoding="utf-8")
    return main(["run", str(folder / "case.toml"), "--output", str(folder / "out")])


@pytest.mark.parametrize("periodic", CHOICES)
def test_the_key_of_a_case(periodic, tmp_path, capfd):
    """A lid drives Couette's flow if the sides are joined, and an eddy if they are walls."""
    line = "" if periodic is None else f"periodic = {json.dumps(periodic)}\n"
    assert run_case(tmp_path, LINKED, line + "boundary.top.velocity = [1, 0]\noutput.points = [[1, 0.5]]") == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    speed = summary["points"][0]["velocity"][0]
    assert speed < -0.1 if periodic is False else speed == pytest.approx(0.5)
    assert capfd.readouterr().err.count(JOINED_UNASKED) == (periodic is None)
    assert any(JOINED_UNASKED in message for message in summary["warnings"]) == (periodic is None)


def test_periodic_needs_links(tmp_path, capfd):
    assert run_case(tmp_path, UNLINKED, "periodic = true") == 1
    assert "no periodic links" in capfd.readouterr().err


@pytest.mark.parametrize("command", [["study", "h", "--levels", "1"], ["adapt", "--max-iterations", "1"]])
def test_the_flags_of_a_study(command, tmp_path, capfd):
    dofs = {}
    for periodic, flags in CHOICES.items():
        flow = ["--velocity", "y*(1 - y)", "0", "--mesh", str(LINKED)]
        assert main([*command, *flow, *flags, "--output", str(tmp_path), "--overwrite"]) == 0
        assert ("--no-periodic" in capfd.readouterr().err) == (periodic is None)
        (record,) = fsa.Study.load(tmp_path / "table.json").records
        assert record.error < 1e-10
        dofs[periodic] = record.dofs
    assert dofs[None] == dofs[True] < dofs[False]


def test_the_flags_need_a_mesh(capfd):
    assert main(["adapt", "lshape", "--no-periodic"]) == 1 and "need --mesh" in capfd.readouterr().err


@pytest.mark.parametrize("periodic", CHOICES)
def test_init_writes_down_the_choice(periodic, tmp_path):
    assert main(["init", str(LINKED), *CHOICES[periodic], "--output", str(tmp_path / "new.toml")]) == 0
    text = (tmp_path / "new.toml").read_text(encoding="utf-8")
    assert tomllib.loads(text).get("periodic") is periodic and ("# periodic = true" in text) == (periodic is None)
    assert ("[boundary.left]" in text) == (periodic is False)
