"""A solve in a time loop, against Taylor–Hood in plain Firedrake, which keeps all that it can. See run.py."""

import json
import statistics
import time
from collections.abc import Callable

import firedrake as fd

import firedrake_stokes_apost as fsa

CELLS = 64
CALLS = 5

mesh = fd.UnitSquareMesh(CELLS, CELLS)
x, y = fd.SpatialCoordinate(mesh)
temperature = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
varying = fd.Function(temperature.function_space())
phase = fd.Constant(0.0)
field = 1 - y + 0.3 * fd.cos(3 * x + phase) * fd.sin(fd.pi * y)
force = fd.as_vector([0, temperature])


def taylor_hood(is_varying: bool) -> Callable[[], object]:
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    stress = 2 * varying * fd.sym(fd.grad(u)) if is_varying else fd.grad(u)
    # The small pressure mass fixes the free constant.
    a = (fd.inner(stress, fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-10 * p * q) * fd.dx
    walls = fd.DirichletBC(space.sub(0), 0, "on_boundary")
    problem = fd.LinearVariationalProblem(
        a, fd.inner(force, v) * fd.dx, fd.Function(space), walls, constant_jacobian=not is_varying
    )
    return fd.LinearVariationalSolver(problem).solve


def timed(solve: Callable[[], object]) -> float:
    phase.assign(float(phase) + 0.1)
    temperature.interpolate(field)
    varying.interpolate(fd.exp(-5 * temperature))
    start = time.perf_counter()
    solve()
    return time.perf_counter() - start


figures = {}
for name, is_varying in (("force", False), ("viscosity", True)):
    pair = fsa.Solver(fsa.StokesProblem(varying if is_varying else 1.0, force), mesh).solve, taylor_hood(is_varying)
    rounds = [list(map(timed, pair)) for _ in range(CALLS + 1)]
    figures[name], figures[f"{name}_taylor_hood"] = map(statistics.median, zip(*rounds[1:], strict=True))
print(json.dumps(figures))
