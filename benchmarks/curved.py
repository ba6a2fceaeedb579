"""The cost of curved cells, as in docs/performance.md: each figure against the same mesh with straight ones."""

import warnings
from pathlib import Path

from firedrake import MeshGeometry
from timing import ratio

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

    def job(mesh: MeshGeometry) -> int:
        fsa.estimate(solution := fsa.solve(PROBLEMS[name], mesh))
        return solution.dofs

    dofs, words = ratio(job, meshes(name, order, levels), 5)
    print(f"{name}, order {order}, {dofs} dofs: {words}", flush=True)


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
