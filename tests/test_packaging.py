"""Installing the project, with Firedrake and without; and the wrapper script."""

import functools
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ENVIRONMENT, ROOT, run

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


@pytest.fixture(scope="module")
def site(repository, tmp_path_factory):
    """Installs the project from a wheel or from git, once, and gives the folder."""

    @functools.cache
    def install(source):
        folder, requirement = tmp_path_factory.mktemp(source), f"git+{repository.as_uri()}"
        if source == "wheel":
            built = run([*PIP, "wheel", "--no-deps", "-w", folder, repository])
            assert built.returncode == 0, built.stderr
            (requirement,) = folder.glob("*.whl")
        installed = run([*PIP, "install", "--no-deps", "--target", folder / "site", requirement])
        assert installed.returncode == 0, installed.stderr
        return folder / "site"

    return install


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_and_run_outside_the_checkout(source, site, tmp_path):
    assert "Requires-Dist: firedrake" not in next(site(source).glob("*.dist-info/METADATA")).read_text()
    command = [site(source) / "bin" / "stokes-apost", "adapt", "lshape", "--max-iterations", "2"]
    result = subprocess.run(
        command, env=ENVIRONMENT | {"PYTHONPATH": str(site(source))}, cwd=tmp_path, capture_output=True, text=True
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


SCRIPT = """\
import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost import adapt

exact = manufactured.get("smooth")
solution = fsa.solve(fsa.StokesProblem(viscosity=2.0, force=(0, "x")), fsa.initial_mesh(exact), degree=2)
reveal_type(fsa.estimate(solution).total)
reveal_type(solution.divergence)
fsa.plot.save(fsa.plot.mesh(solution), "mesh.png")
fsa.sovle
fsa.solve(solution.problem, solution.mesh, degree="two")
adapt(solution.problem, solution.mesh, tolerence=1e-3)
fsa.plot.streamline
walls = {1: fsa.Velocity((1, 0)), 2: fsa.Traction()}
fsa.StokesProblem(boundary=walls)
"""


def test_mypy_sees_the_installed_wheel(site, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # As in a user's project that has no types for these; following them would take minutes.
    skipped = ",".join(
        f"{name}.*" for name in "firedrake ufl finat FIAT petsc4py petsctools sympy netgen loopy scipy".split()
    )
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\n[mypy-{skipped}]\nfollow_imports = skip\nfollow_imports_for_stubs = True"
    )
    environment = ENVIRONMENT | {"PYTHONPATH": str(site("wheel"))}
    result = subprocess.run(
        [sys.executable, "-m", "mypy", "script.py"], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert re.findall(r"script.py:(\d+): error.*\[(.*)\]$", result.stdout, re.MULTILINE) == [
        ("10", "attr-defined"),
        ("11", "arg-type"),
        ("12", "call-arg"),
        ("13", "attr-defined"),
    ], result.stdout + result.stderr
    assert len(re.findall(r'Revealed type is "(builtins.)?float"', result.stdout)) == 2
