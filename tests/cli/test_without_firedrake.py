"""The command in a Python that has neither Firedrake nor what comes with it."""

import json
import sys

import pytest
from helpers import DATA, ROOT, run

import manufactured

HIDDEN = "firedrake ufl petsc4py petsctools mpi4py pyop2 tsfc finat FIAT loopy h5py".split()
PROGRAM = """
import contextlib, io, json, sys
sys.modules.update(dict.fromkeys(json.loads(sys.argv[1])))  # as if they were not installed
commands, results = json.loads(sys.argv[2]), []
from firedrake_stokes_apost.cli import main
for arguments in commands:
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        status = main(arguments)
    results.append([status, out.getvalue(), err.getvalue()])
print(json.dumps(results))
"""
STUDIES = [("study", kind) for kind in ("h", "p", "viscosity", "adaptive")]
HELPS = [
    (*command, "--help")
    for command in [(), ("adapt",), ("study",), *STUDIES, ("list",), ("run",), ("init",), ("paper",)]
]
#: The second release's cases have ports, goals, shapes and regions.
CASES = sorted((ROOT / "examples").glob("*.toml")) + sorted((ROOT / "tests" / "released").glob("*/*.toml"))
SOLVES = [
    ("adapt", "lshape"),
    ("adapt", "--stream-function", "x^2*y", "--viscosity", "1 + x"),
    *((*study, "smooth") for study in STUDIES),
    *(("run", str(case)) for case in CASES),
    ("init", str(DATA / "square-4.1-ascii.msh"), "--output", "new.toml"),
    ("paper", "--output", "paper"),
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """The status, the output and the errors of each command."""
    folder, commands = tmp_path_factory.mktemp("bare"), [("list",), ("run", "wrong.toml"), *HELPS, *SOLVES]
    (folder / "wrong.toml").write_text("viscocity = 1")
    result = run([sys.executable, "-c", PROGRAM, json.dumps(HIDDEN), json.dumps(commands)], cwd=folder)
    assert result.returncode == 0, result.stderr
    return dict(zip(commands, json.loads(result.stdout), strict=True))


def test_the_list_is_whole(results):
    status, output, errors = results["list",]
    assert (status, errors) == (0, "") and all(f"{name} (" in output for name in manufactured.names())


@pytest.mark.quick
def test_each_command_has_its_help(results):
    for command in HELPS:
        status, output, errors = results[command]
        assert (status, errors) == (0, "") and output.startswith(" ".join(["usage: stokes-apost", *command[:-1]]))


def test_a_solve_says_in_one_line_what_is_missing(results):
    for command in SOLVES:
        status, _, errors = results[command]
        assert status == 1 and "needs Firedrake" in errors and errors.count("\n") == 1, command


@pytest.mark.quick
def test_a_case_file_is_still_checked(results):
    status, _, errors = results["run", "wrong.toml"]
    assert status == 1 and "Did you mean 'viscosity'" in errors
