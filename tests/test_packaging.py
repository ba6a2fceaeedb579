"""Installing the project, with Firedrake and without; and the wrapper script."""

import shutil
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, ROOT, run

import firedrake_stokes_apost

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


def test_wrapper_makes_this_checkout_importable(tmp_path):
    command = [
        ROOT / "scripts" / "with-firedrake",
        "python3",
        "-c",
        "import manufactured; print(manufactured.__file__)",
    ]
    environment = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONPATH"}
    assert subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).startswith(str(ROOT.resolve()))
