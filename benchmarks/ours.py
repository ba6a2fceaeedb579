"""One measurement of this library, printed as JSON. See run.py for the benchmarks that use it."""

import argparse
import contextlib
import json
import resource
import sys
import time
from unittest import mock

parser = argparse.ArgumentParser()
for name in ("dimension", "cells", "degree"):
    parser.add_argument(name, type=int)
parser.add_argument("--solver", default="auto")
parser.add_argument("--viscosity", type=float, default=1.0)
parser.add_argument("--guaranteed", action="store_true", help="time that estimator")
parser.add_argument("--enclosure", action="store_true", help="set the time against that with the data only sampled")
parser.add_argument("--form", action="store_true", help="apply the operator by its form, not by the fast path")
parser.add_argument("--no-hybrid", action="store_true", help="never factorise the hybrid form")
parser.add_argument("--first", action="store_true", help="time a first solve and estimate, with no warming up")
parser.add_argument("--by-hand", action="store_true", help="with --first: time by_hand.py instead")
options = parser.parse_args()
del sys.argv[1:]  # PETSc reads them on import

import firedrake as fd  # noqa: E402
from by_hand import solve_and_estimate  # noqa: E402

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402
from firedrake_stokes_apost.coefficients.quadrature_plan import QuadraturePlan  # noqa: E402

if options.form:
    from firedrake_stokes_apost.scheme import operator

    operator.Operator.is_on_arrays = False  # type: ignore[assignment, method-assign]
if options.no_hybrid:
    from firedrake_stokes_apost.solvers import choice

    choice.HYBRID_BYTES = float("inf")

EXACT = manufactured.get("smooth" if options.dimension == 2 else "smooth3d", options.viscosity)
PENALTY = {2: 10, 3: 30}[options.dimension]


def box(cells: int) -> fd.MeshGeometry:
    levels = (cells & -cells).bit_length() - 1 - (cells.bit_count() == 1)  # halve down to 2, or to an odd number
    if options.solver == "multigrid" and levels:
        return fd.MeshHierarchy(box(cells >> levels), levels)[-1]
    return fd.UnitSquareMesh(cells, cells) if options.dimension == 2 else fd.UnitCubeMesh(cells, cells, cells)


def gigabytes() -> float:
    return fd.COMM_WORLD.allreduce(resource.getrusage(0).ru_maxrss * 1024e-9)


def measure(mesh: fd.MeshGeometry) -> dict:
    problem = fsa.StokesProblem.from_exact(EXACT)
    start = time.perf_counter()
    solution = fsa.solve(problem, mesh, options.degree, penalty=PENALTY, solver=options.solver)
    assert solution.velocity is not None
    figures = {"seconds": time.perf_counter() - start, "gigabytes": gigabytes()}
    eta = fsa.estimate(solution, "guaranteed" if options.guaranteed else "pressure-robust").total
    if options.first:
        return {"seconds": time.perf_counter() - start, "eta": eta}
    figures |= {"error": fsa.errors(solution).gradient, "eta": eta, "gigabytes_in_all": gigabytes()}
    return figures | {
        name: getattr(solution, name)
        for name in ("times", "dofs", "solver", "iterations", "krylov_iterations", "algebraic_error")
    }


def enclosure_share(mesh: fd.MeshGeometry) -> dict:
    """The least of several times with the enclosure, over the least without it, less one."""
    problem = fsa.StokesProblem.from_exact(EXACT)
    times: dict[bool, list[float]] = {True: [], False: []}
    for _ in range(3 if options.cells**options.dimension > 500 else 20):
        for enclosed in times:
            start = time.perf_counter()
            with (
                contextlib.nullcontext()
                if enclosed
                else mock.patch.object(QuadraturePlan, "program", return_value=None)
            ):
                solution = fsa.solve(problem, mesh, options.degree, penalty=PENALTY)
                fsa.estimate(solution)
            times[enclosed].append(time.perf_counter() - start)
    return {"share": min(times[True]) / min(times[False]) - 1}


if options.enclosure:
    result = enclosure_share(box(options.cells))
elif options.by_hand:
    mesh = box(options.cells)
    start = time.perf_counter()
    eta = solve_and_estimate(EXACT, mesh, options.degree, PENALTY)
    result = {"seconds": time.perf_counter() - start, "eta": eta}
else:
    if not options.first:
        measure(box(2))  # makes the elements and tables
    result = measure(box(options.cells))
if fd.COMM_WORLD.rank == 0:
    print(json.dumps(result))
