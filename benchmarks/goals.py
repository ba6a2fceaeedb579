"""What a goal adds to a step of `adapt`, as in docs/performance.md."""

import statistics
import time
from pathlib import Path

from firedrake import MeshGeometry, UnitCubeMesh

import firedrake_stokes_apost as fsa

PROBLEM = fsa.StokesProblem(boundary={1: fsa.FlowRate(1), 2: fsa.Pressure(0)})


def compare(name: str, mesh: MeshGeometry, goal: fsa.Drag | fsa.MeanPressure, solver: str) -> None:
    """A solve and its estimates at p = 2, without the refinement. Medians of three."""
    times = []
    for own in [goal, None] * 4:  # the first pair loads the kernels
        start = time.perf_counter()
        history = fsa.adapt(PROBLEM, mesh, max_iterations=1, solver=solver, goal=own, verbose=False)
        times.append(time.perf_counter() - start)
    with_goal, without = statistics.median(times[2::2]), statistics.median(times[3::2])
    print(
        f"{name}, {history.solution.dofs} dofs, {solver}: {with_goal / without:.2f} times as long"
        f" ({with_goal:.2f} s against {without:.2f} s)",
        flush=True,
    )


if __name__ == "__main__":
    pillar, drag = fsa.read_mesh(Path(__file__).parent.parent / "examples" / "pillar.geo"), fsa.Drag("pillar", (1, 0))
    compare("pillar", pillar, drag, "direct")
    pillar, duct = fsa.refine(fsa.refine(fsa.refine(pillar))), fsa.refine(UnitCubeMesh(3, 3, 3))
    for solver in ("direct", "multigrid"):
        compare("pillar", pillar, drag, solver)
        compare("duct", duct, fsa.MeanPressure(1), solver)
