"""The cost of curved cells, as in docs/performance.md: each figure against the same mesh with straight ones."""

import statistics
import time
import warnings
from pathlib import Path

from firedrake import MeshGeometry

import firedrake_stokes_apost as fsa

ROOT = Path(__file__).parent.parent
GEOMETRIES = {"cylinder": ROOT / "examples" / "pillar.geo", "pipe": ROOT / "tests" / "data" / "pipe.geo"}
_INFLOW = fsa.Velocity(("1.5*(1 - y^2/4)", 0))
PROBLEMS = {
    "cylinder": fsa.StokesProblem(boundary={"inlet": _INFLOW, "outlet": _INFLOW}),
    "pipe": fsa.StokesProblem(1e-3, boundary={"inlet": fsa.Traction((1, 0, 0)), "outlet": fsa.Traction()}),
}


def meshes(name: str, order: int, levels: int) -> list[MeshGeometry]:
    """The curved one and the straight one."""
    found = [fsa.read_mesh(GEOMETRIES[name], order=own) for own in (order, 1)]
    for _ in range(levels):
        found = list(map(fsa.refine, found))
    return found


def seconds(name: str, order: int, levels: int) -> None:
    """A solve and an estimate at p = 2. Medians of five."""
    times = []
    for mesh in meshes(name, order, levels) * 6:  # the first pair loads the kernels
        start = time.perf_counter()
        fsa.estimate(solution := fsa.solve(PROBLEMS[name], mesh))
        times.append(time.perf_counter() - start)
    curved, straight = statistics.median(times[2::2]), statistics.median(times[3::2])
    print(
        f"{name}, order {order}, {solution.dofs} dofs: {curved / straight:.2f} times as long"
        f" ({curved:.2f} s against {straight:.2f} s)",
        flush=True,
    )


def iterations(name: str, order: int, levels: int) -> None:
    counts = [fsa.solve(PROBLEMS[name], m, solver="multigrid").krylov_iterations for m in meshes(name, order, levels)]
    print(f"{name}, order {order}: {counts[0]} multigrid iterations against {counts[1]}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fsa.StokesWarning)
    for name, orders, sizes in (("cylinder", (2, 6), (0, 2, 4)), ("pipe", (2,), (0, 1))):
        for order in orders:
            for levels in sizes:
                seconds(name, order, levels)
            iterations(name, order, sizes[-1])
