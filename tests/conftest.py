import importlib.util
import os
import sys
from pathlib import Path

import pytest

# Whether a stage is long enough to speak depends on the machine.
os.environ["STOKES_APOST_PROGRESS_SECONDS"] = "inf"

if importlib.util.find_spec("firedrake") is None:
    collect_ignore = [path.name for path in Path(__file__).parent.iterdir() if path.name != "manufactured"]
else:
    # PETSc would take pytest's flags for its own, and complain at exit that it did not use them.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    from firedrake import COMM_WORLD

    sys.argv = arguments

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(config, items):
        """Keep the tests that want as many ranks as are running: mpi-pytest's own forking fails with Open MPI."""

        def ranks(item):
            marker = item.get_closest_marker("parallel")
            return (
                getattr(item, "callspec", None)
                and item.callspec.params.get("_nprocs")
                or (marker.args[0] if marker else 1)
            )

        config.hook.pytest_deselected(items=[item for item in items if ranks(item) != COMM_WORLD.size])
        items[:] = [item for item in items if ranks(item) == COMM_WORLD.size]

    @pytest.fixture
    def folder(tmp_path):
        """A temporary folder that all ranks share."""
        return COMM_WORLD.bcast(tmp_path)

    @pytest.fixture(scope="session")
    def gmsh_package():
        from helpers import has_gmsh

        if not has_gmsh():
            pytest.skip("the gmsh package cannot be imported")
