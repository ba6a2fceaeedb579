"""One whole solve, with our own C or with what PETSc and Firedrake offer in its place. See run.py.

    compiled.py direct|multigrid DIMENSION CELLS DEGREE own|petsc

Times are the process's own processor time, so other jobs on the machine change them little.
"""

import json
import resource
import signal
import sys
import time
from unittest import mock

solver, *numbers, code = sys.argv[1:]
dimension, cells, degree = map(int, numbers)
del sys.argv[1:]  # PETSc reads them on import

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402
from firedrake_stokes_apost.linalg import compiled  # noqa: E402
from firedrake_stokes_apost.solvers import choice  # noqa: E402

PROBLEM = fsa.StokesProblem.from_exact(manufactured.get("smooth" if dimension == 2 else "smooth3d", 1.0))


def box(cells: int) -> fd.MeshGeometry:
    if solver == "multigrid" and cells > 2:
        levels = (cells // 2).bit_length() - 1
        return fd.MeshHierarchy(box(cells >> levels), levels)[-1]
    return fd.UnitSquareMesh(cells, cells) if dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)


def measure(mesh: fd.MeshGeometry) -> dict:
    # Python runs this handler only between calls into C, as it does that of Ctrl-C.
    moments = [time.process_time()]
    signal.signal(signal.SIGVTALRM, lambda *_: moments.append(time.process_time()))
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.02, 0.02)
    before = resource.getrusage(resource.RUSAGE_SELF)
    solution = fsa.solve(PROBLEM, mesh, degree, penalty={2: 10, 3: 30}[dimension], solver=solver)
    after = resource.getrusage(resource.RUSAGE_SELF)
    moments.append(time.process_time())
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return {
        "seconds": moments[-1] - moments[0],
        "user_seconds": after.ru_utime - before.ru_utime,
        "gigabytes": after.ru_maxrss * 1024e-9,
        "longest_wait": np.diff(moments).max(),
        "norm": np.linalg.norm(solution.velocity.dat.data_ro),
        **{name: getattr(solution, name) for name in ("dofs", "linear_solver", "krylov_iterations", "times")},
    }


with mock.patch.object(compiled, "is_usable", return_value=code == "own"):
    with mock.patch.object(choice, "HYBRID_BYTES", 0):
        measure(box(4 if solver == "multigrid" else 2))  # makes the tables, and loads the C
    print(json.dumps(measure(box(cells))))
