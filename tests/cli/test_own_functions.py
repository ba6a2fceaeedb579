"""A user's solver and estimator on the command line."""

import sys

import pytest
from helpers import COMMAND, ROOT, in_parallel, run

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

SCHEMES = ROOT / "tests" / "schemes.py"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "broken_at_import.py").write_text("1 / 0")
    (tmp_path / "my_indicators.py").write_text(
        "import firedrake_stokes_apost as fsa\ndef exact(solution): return fsa.errors(solution).cells"
    )


def test_a_study_of_two_solvers_with_an_indicator_of_ones_own(tmp_path):
    method = ["--solver", "auto,schemes:taylor_hood", "--estimator", "my_indicators:exact"]
    assert main(["study", "h", "smooth", "--levels", "2", "--output", "out", *method]) == 0
    study = fsa.Study.load("out/table.json")
    assert list(study.by_solver()) == ["RT", "taylor_hood"] and study.settings["estimator"] == "exact"
    assert [row.effectivity for row in study.records] == pytest.approx([1] * 4)
    assert {"convergence.png", "mesh.png", "table.tex"} <= {path.name for path in (tmp_path / "out").iterdir()}


def test_verify_exits_with_a_status(capsys):
    assert main(["verify", f"{SCHEMES}:taylor_hood"]) == 0
    assert "The solver passed." in capsys.readouterr().out
    result = run(in_parallel(*COMMAND, "verify", f"{SCHEMES}:taylor_hood", "--pressure-robust"))
    assert result.returncode == 3 and result.stdout.count("The solver failed: pressure robustness.") == 1


@pytest.mark.parametrize(
    ("reference", "status", "cause"),
    [
        ("schemes", 2, "MODULE:FUNCTION"),
        ("os:system('ls')", 2, "MODULE:FUNCTION"),
        ("no_such_module:solve", 1, "No module named 'no_such_module'"),
        ("missing.py:solve", 1, "there is no file missing.py"),
        ("broken_at_import:solve", 1, "ZeroDivisionError"),
        ("schemes:tailor_hood", 1, "Did you mean 'taylor_hood'"),
    ],
)
def test_mistakes(reference, status, cause, capsys):
    for command in (["verify", reference], ["adapt", "smooth", "--solver", reference]):
        assert main(command) == status
        assert cause in capsys.readouterr().err


def test_a_case_file_cannot_name_a_function(tmp_path, capsys):
    mesh = ROOT / "examples" / "cylinder.msh"
    (tmp_path / "case.toml").write_text(f'mesh = "{mesh}"\nviscosity = 1\nsolver = "broken_at_import:solve"\n')
    assert main(["run", "case.toml"]) == 1
    assert "must be one of auto" in capsys.readouterr().err and "broken_at_import" not in sys.modules
