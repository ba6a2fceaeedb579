import importlib.util
import os
import re
import sys
from pathlib import Path

import pytest

# Whether a stage is long enough to speak depends on the machine.
os.environ["STOKES_APOST_PROGRESS_SECONDS"] = "inf"

TESTS = Path(__file__).parent


def pytest_addoption(parser):
    parser.addoption("--tier", choices=["quick", "full", "slow", "all"], help="see docs/contributing.md")


def chosen_tiers(config):
    """They are not chosen by `-m`, since firedrake-run-split-tests passes an `-m` of its own."""
    if tier := config.getoption("tier"):
        return {"quick", "full", "slow"} if tier == "all" else {tier}
    if re.search(r"(?<!not )\bslow\b", config.getoption("markexpr")):
        return {"quick", "full", "slow"}
    paths = [(config.invocation_params.dir / argument).resolve() for argument in config.args]
    is_whole_suite = any(TESTS.resolve().is_relative_to(path) for path in paths)
    return {"quick"} if is_whole_suite else {"quick", "full"}


def tier_of(item):
    return next((tier for tier in ("slow", "quick") if item.get_closest_marker(tier)), "full")


def ranks_of(item):
    if hasattr(item, "callspec") and "_nprocs" in item.callspec.params:
        return item.callspec.params["_nprocs"]
    marker = item.get_closest_marker("parallel")
    return marker.args[0] if marker else 1


def pytest_collection_modifyitems(config, items):
    """Keep the chosen tiers' tests that want as many ranks as are running: mpi-pytest cannot fork Open MPI."""
    tiers = chosen_tiers(config)
    is_kept = {item: tier_of(item) in tiers and ranks_of(item) == RANKS for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not is_kept[item]])
    items[:] = [item for item in items if is_kept[item]]


if importlib.util.find_spec("firedrake") is None:
    RANKS = 1
    collect_ignore = [path.name for path in TESTS.iterdir() if path.name != "manufactured"]
else:
    # PETSc would take pytest's flags for its own, and complain at exit that it did not use them.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    from firedrake import COMM_WORLD

    sys.argv = arguments
    RANKS = COMM_WORLD.size

    @pytest.fixture
    def folder(tmp_path):
        """A temporary folder that all ranks share."""
        return COMM_WORLD.bcast(tmp_path)

    @pytest.fixture(scope="session")
    def gmsh_package():
        from helpers import has_gmsh

        if not has_gmsh():
            pytest.skip("the gmsh package cannot be imported")
