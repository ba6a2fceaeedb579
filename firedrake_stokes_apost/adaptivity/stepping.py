"""The next mesh of a loop: no larger than the run may overshoot to, nor than the memory holds."""

import math
from collections.abc import Callable

from firedrake import MeshGeometry

from ..meshes.curved.maps import order_of
from ..meshes.geometry import Geometry
from ..meshes.refine.refinement import CannotRefine, Marks, advance, cell_count
from ..meshes.refine.snapping import follows_netgen
from ..solvers.choice import least_bytes
from ..solvers.memory import MEMORY_VARIABLE, available_bytes, peak_bytes
from ..solvers.solution import Solution

#: How often a step is made again with fewer cells marked.
_TRIES = 5
#: A step that memory holds to less growth than this is not worth its time.
_LEAST_GROWTH = 1.1


def next_mesh(
    solution: Solution, solver: str, step: Callable[[float], tuple[Marks, int]], most_dofs: float, compares: bool
) -> tuple[MeshGeometry, int]:
    """Return the next mesh and its degree, marking fewer cells if the step would be too large.

    `step(share)` gives the cells to refine and the degree, for that share of the usual step.
    If the run `compares` each solution with the next degree's, that must fit beside it, if only by multigrid.
    """
    mesh = solution.mesh
    share = 1.0
    d = solution.mesh.geometric_dimension
    cells = cell_count(mesh)
    available = available_bytes(mesh.comm)

    def guess(count: float, degree: int) -> float:
        return least_bytes(count, degree, d, solver) + compares * least_bytes(count, degree + 1, d, "auto")

    # The guess is too high for slender domains, and what this mesh took shows by how much.
    correction = min(peak_bytes(mesh.comm) / guess(cells, solution.degree), 1.0)

    def needed(count: float) -> float:
        return correction * guess(count, degree)

    for tries_left in reversed(range(_TRIES)):
        marks, degree = step(share)
        fine = advance(mesh, marks)
        # The number of cells that would have this mesh's dofs at the next degree.
        present = cells * math.comb(solution.degree + d, d) / math.comb(degree + d, d)
        count = most = cell_count(fine)
        while needed(most) > available and most > present:
            most *= 0.95
        if most < count and (most < _LEAST_GROWTH * present or marks is None or not tries_left):
            raise CannotRefine(
                f"the next mesh, of {count:.0f} cells, would need about {needed(count) / 1e9:.2g} GB of memory, and"
                f" {available / 1e9:.2g} GB can be used, as {MEMORY_VARIABLE} or else the system says"
                + (". Multigrid needs less" if solver == "direct" else "")
            )
        if (most := min(most, most_dofs / solution.dofs * present)) >= count or marks is None:
            break
        share *= min(0.9, (most - present) / (count - present)) ** 0.7 * 0.95  # the cells grow faster than their share
    if follows_netgen(fine) or order_of(fine) > 1:  # only there can refinement turn a cell inside out
        Geometry(fine).check_domain()
    return fine, degree
