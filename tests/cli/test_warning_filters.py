"""Warnings in the command: their codes, the flags and the case file's table."""

import json
import shutil

import pytest
from helpers import COMMAND, DATA, in_parallel, run

from firedrake_stokes_apost import InputError
from firedrake_stokes_apost.cases.casefile import read_case
from firedrake_stokes_apost.cli import main

#: Its mesh has a tagged plate inside the fluid, and its limit is read as 50.
CASE = 'mesh = "plate.msh"\nviscosity = 1\nforce = ["y^2", 0]\n[stop]\nmax_dofs = 50.000\nmax_iterations = 1\n'
CODES = ["ambiguous-number", "interior-facets"]


def case_with(folder, table):
    shutil.copy(DATA / "embedded-plate.msh", folder / "plate.msh")
    (folder / "case.toml").write_text(f"{CASE}[warnings]\n{table}")
    return str(folder / "case.toml")


@pytest.mark.parametrize(
    "table, flags, shown",
    [
        ("", [], CODES),
        ('ignore = ["interior-facets"]', [], CODES[:1]),
        ('fail_on = ["interior-facets", "locking"]', ["--ignore-warning", "interior-facets"], CODES[:1]),
        ('ignore = ["interior-facets"]', ["--ignore-warning", "ambiguous-number"], []),
    ],
)
def test_an_ignored_warning_is_not_shown_but_stays_in_the_files(table, flags, shown, tmp_path, capfd):
    assert main(["run", case_with(tmp_path, table), *flags]) == 0
    for stream in capfd.readouterr():
        assert [stream.count(f"[{code}]") for code in CODES] == [int(code in shown) for code in CODES]
    summary = json.loads((tmp_path / "case-results" / "summary.json").read_text())
    text = (tmp_path / "case-results" / "summary.txt").read_text()
    assert summary["warning_codes"] == CODES and "is read as 50" in summary["warnings"][0]
    assert all(f"{message}. [{code}]" in text for message, code in zip(summary["warnings"], CODES, strict=True))


@pytest.mark.parametrize(
    "table, flags",
    [('fail_on = ["interior-facets"]', []), ('ignore = ["interior-facets"]', ["--fail-on-warning", "interior-facets"])],
)
def test_a_fatal_warning_ends_the_run_without_results(table, flags, tmp_path, capfd):
    assert main(["run", case_with(tmp_path, table), *flags]) == 1
    last = capfd.readouterr().err.splitlines()[-1]
    assert last.startswith("stokes-apost: error: 'plate'") and last.endswith("[interior-facets]")
    assert not (tmp_path / "case-results" / "summary.json").exists()


def test_a_fatal_warning_is_printed_once_on_two_ranks(tmp_path):
    result = run(in_parallel(*COMMAND, "run", case_with(tmp_path, 'fail_on = ["interior-facets"]')))
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert [result.stderr.count(f"[{code}]") for code in CODES] == [1, 1]


@pytest.mark.parametrize(
    "flags, status, words",
    [
        (["--max-dofs", "50.000", "--fail-on-warning", "ambiguous-number"], 1, "error: 50.000 is read as 50"),
        (["--ignore-warning", "faceted-walls"], 2, "Did you mean 'faceted-wall'"),
        (["--ignore-warning", "locking", "--fail-on-warning", "locking"], 2, "locking is given to both"),
    ],
)
def test_flags_that_stop_the_command(flags, status, words, tmp_path, capfd):
    assert main(["adapt", "smooth", "--output", str(tmp_path), *flags]) == status and words in capfd.readouterr().err


@pytest.mark.parametrize(
    "table, cause",
    [
        ('ignore = ["faceted_wall"]', r"ignore in \[warnings\]: .* Did you mean 'faceted-wall'"),
        ('ignore = "locking"', "must be a list of codes"),
        ("fail_on = [1]", "no warning has the code 1"),
        ('fail-on = ["locking"]', "Did you mean 'fail_on'"),
        ('ignore = ["locking"]\nfail_on = ["locking"]', "under both"),
    ],
)
def test_mistakes_in_the_table(table, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_case(case_with(tmp_path, table))
