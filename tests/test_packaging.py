"""Installing the project, with Firedrake and without; and the wrapper script."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT, run

import firedrake_stokes_apost
from firedrake_stokes_apost.cli import main

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """This working tree's packages as a git repository, so that building leaves nothing in the checkout."""
    folder = tmp_path_factory.mktemp("repository")
    for name in ("firedrake_stokes_apost", "manufactured"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    for command in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "Test"],
    ):
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_and_run_outside_the_checkout(source, repository, tmp_path):
    requirement = f"git+{repository.as_uri()}"
    if source == "wheel":
        built = run([*PIP, "wheel", "--no-deps", "-w", tmp_path, repository])
        assert built.returncode == 0, built.stderr
        (requirement,) = tmp_path.glob("*.whl")
    installed = run([*PIP, "install", "--no-deps", "--target", tmp_path / "site", requirement])
    assert installed.returncode == 0, installed.stderr
    assert "Requires-Dist: firedrake" not in next((tmp_path / "site").glob("*.dist-info/METADATA")).read_text()
    command = [tmp_path / "site" / "bin" / "stokes-apost", "adapt", "lshape", "--max-iterations", "2"]
    result = subprocess.run(
        command, env=ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")}, cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 0 and not result.stderr, result.stderr
    assert "1.010e-01" in result.stdout and (tmp_path / "results" / "lshape-adaptive" / "convergence.png").exists()


def test_without_firedrake():
    program = """
import sys
sys.modules["firedrake"] = None  # as if it were not installed
import manufactured, firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main
print(manufactured.get("poiseuille").curl_force, main(["adapt", "smooth"]))
fsa.solve
"""
    result = run([sys.executable, "-c", program])
    assert result.stdout == "0 1\n" and result.stderr.count("needs Firedrake 2026.10") == 2


def test_an_old_firedrake_is_named(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2025.10.2")
    with pytest.raises(ImportError, match="this Python has 2025.10.2"):
        firedrake_stokes_apost._require_firedrake()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(scalar, monkeypatch, capfd):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", scalar)
    with pytest.raises(ImportError, match=f"real numbers in double precision.*{scalar.__name__}"):
        firedrake_stokes_apost.__getattr__("solve")
    assert main(["adapt", "smooth"]) == 1 and capfd.readouterr().err.count("double precision") == 1


@pytest.mark.parametrize("flags, status", [([], 1), (["--optional"], 0)])
def test_a_tool_that_cannot_be_installed(flags, status, tmp_path):
    (tmp_path / "python3").write_text("#!/bin/sh\nexit 1\n")  # finds no package, and installs none
    (tmp_path / "python3").chmod(0o755)
    environment = ENVIRONMENT | {"PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}"}
    result = subprocess.run([ROOT / "scripts" / "need", *flags, "ngsPETSc"], env=environment, capture_output=True)
    assert result.returncode == status and (b"going on without ngsPETSc" in result.stderr) == bool(flags)


def test_wrapper_makes_this_checkout_importable(tmp_path):
    command = [
        ROOT / "scripts" / "with-firedrake",
        "python3",
        "-c",
        "import manufactured; print(manufactured.__file__)",
    ]
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONPATH"}
    assert subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).startswith(str(ROOT.resolve()))
