"""The figures for a variable viscosity in docs/results.md and docs/performance.md. Name the parts to run."""

import itertools
import statistics
import sys
import time
import warnings

names = sys.argv[1:]
del sys.argv[1:]  # PETSc reads them on import

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import firedrake_stokes_apost as fsa  # noqa: E402
import manufactured  # noqa: E402
from firedrake_stokes_apost.meshes.geometry import Geometry  # noqa: E402


def spheres(contrast: float, cells: int, geometric: bool = True) -> fsa.StokesProblem:
    """Eight heavy spheres of radius 0.13. Across two cells, their share goes from 2% to 98%."""
    centres = np.array(list(itertools.product((0.27, 0.73), repeat=3))) + np.random.default_rng(0).uniform(
        -0.04, 0.04, (8, 3)
    )
    distances = (f"sqrt((x - {a:.3f})^2 + (y - {b:.3f})^2 + (z - {c:.3f})^2) - 0.13" for a, b, c in centres)
    share = " + ".join(f"(1 - tanh({2 * cells}*({distance})))/2" for distance in distances)
    viscosity = f"{contrast}^({share})" if geometric else f"1 + ({contrast} - 1)*({share})"
    return fsa.StokesProblem(viscosity, (0, 0, f"-({share})"))


def multigrid() -> None:
    """CG iterations at the contrasts 1, 1e3 and 1e6."""
    for levels, degree, geometric in ((2, 1, False), (2, 2, False), (3, 1, False), (2, 1, True), (2, 2, True)):
        mesh = fd.MeshHierarchy(fd.UnitCubeMesh(2, 2, 2), levels)[-1]
        cells = 2 << levels
        problems = (spheres(contrast, cells, geometric) for contrast in (1, 1e3, 1e6))
        counts = [fsa.solve(problem, mesh, degree, solver="multigrid").krylov_iterations for problem in problems]
        print(f"{cells}^3, p = {degree}, {'log mu' if geometric else 'mu'} smoothed: {counts}", flush=True)


def direct() -> None:
    """A direct solve's time, over that with one viscosity, the gradient form and the same force. Medians of three."""
    square = fd.UnitSquareMesh(128, 128)
    force = (0, "sin(pi*y)*cos(pi*x)")
    cases = {
        "spheres, 8^3": (fsa.StokesProblem(spheres(1e6, 8).viscosity, (0, 0, "x")), fd.UnitCubeMesh(8, 8, 8)),
        "SolCx, 128^2": (fsa.StokesProblem("conditional(x < 1/2, 1, 1e6)", force), square),
        "SolKz, 128^2": (fsa.StokesProblem("10^(6*y)", force), square),
    }
    for title, (problem, mesh) in cases.items():
        seconds = []
        for each in (problem, fsa.StokesProblem(1.0, problem.force)) * 4:  # the first pair makes the tables
            start = time.perf_counter()
            fsa.solve(each, mesh, 2, solver="direct")
            seconds.append(time.perf_counter() - start)
        ours = statistics.median(seconds[2::2])
        uniform = statistics.median(seconds[3::2])
        print(f"{title}: {ours / uniform:.2f} times as long ({ours:.2f} s against {uniform:.2f} s)", flush=True)


def contrasts() -> None:
    """The effectivity on 16² cells."""
    for name, powers in (("solcx", (0, 2, 4, 6, 8)), ("solkz", (0, 2, 4, 6))):
        problems = [
            fsa.StokesProblem.from_exact(manufactured.get(name, contrast=10**k), slip=[1, 2, 3, 4]) for k in powers
        ]
        for degree in (2, 3):
            solutions = [fsa.solve(problem, fd.UnitSquareMesh(16, 16), degree) for problem in problems]
            print(
                name,
                f"p = {degree}:",
                *(f"{fsa.estimate(s).total / fsa.errors(s).energy:.2f}" for s in solutions),
                flush=True,
            )


def checkerboard() -> None:
    """Two stiff squares that touch are forced apart. The work of the force, as the cells at that point are halved."""
    viscosity = "conditional((x - 1/2)*(y - 1/2) > 0 and abs(x - 1/2) < 1/4 and abs(y - 1/2) < 1/4, m, 1)"
    meshes = [fd.UnitSquareMesh(32, 32)]
    for _ in range(30):
        geometry = Geometry(meshes[-1])
        meshes.append(
            fsa.refine(meshes[-1], geometry.cell_function((geometry.vertices == 0.5).all(axis=2).any(axis=1)))
        )
    for contrast in (1e1, 1e2, 1e4, 1e6):
        problem = fsa.StokesProblem(viscosity, (0, "conditional(x < 1/2, 1, -1)"), parameters={"m": contrast})
        solutions = [fsa.solve(problem, mesh) for mesh in meshes[::10]]
        works = [fd.assemble(fd.sign(0.5 - fd.SpatialCoordinate(s.mesh)[0]) * s.velocity[1] * fd.dx) for s in solutions]
        # The work is the energy, so its change is about the squared error at that point.
        ratio = fsa.estimate(solutions[0]).total / abs(works[-1] - works[0]) ** 0.5
        print(
            f"contrast {contrast:g}:",
            *(f"{w:.4e}" for w in works),
            f"eta over the root of the change: {ratio:.2g}",
            flush=True,
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsa.StokesWarning)
    parts = {function.__name__: function for function in (contrasts, checkerboard, multigrid, direct)}
    for name in names or parts:
        print(f"== {name}: {parts[name].__doc__}", flush=True)
        parts[name]()
