"""What a goal adds to a step of `adapt`, as in docs/performance.md."""

from pathlib import Path

from firedrake import MeshGeometry, UnitCubeMesh
from timing import ratio

import firedrake_stokes_apost as fsa

PROBLEM = fsa.StokesProblem(boundary={1: fsa.FlowRate(1), 2: fsa.Pressure(0)})


def compare(name: str, mesh: MeshGeometry, goal: fsa.Drag | fsa.MeanPressure, solver: str) -> None:
    """A solve and its estimates at p = 2, without the refinement. Medians of three."""

    def job(own: fsa.Drag | fsa.MeanPressure | None) -> int:
        return fsa.adapt(PROBLEM, mesh, max_iterations=1, solver=solver, goal=own, verbose=False).solution.dofs

    dofs, words = ratio(job, [goal, None], 3)
    print(f"{name}, {dofs} dofs, {solver}: {words}", flush=True)


if __name__ == "__main__":
    pillar = fsa.read_mesh(Path(__file__).parent.parent / "examples" / "pillar.geo")
    drag = fsa.Drag("pillar", (1, 0))
    compare("pillar", pillar, drag, "direct")
    pillar = fsa.refine(fsa.refine(fsa.refine(pillar)))
    duct = fsa.refine(UnitCubeMesh(3, 3, 3))
    for solver in ("direct", "multigrid"):
        compare("pillar", pillar, drag, solver)
        compare("duct", duct, fsa.MeanPressure(1), solver)
