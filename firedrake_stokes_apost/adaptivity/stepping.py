"""The next mesh of a loop: no larger than the run may overshoot to, nor than the memory holds."""

import math
from collections.abc import Callable
from functools import partial

from firedrake import Function, MeshGeometry

from ..backend.parallel import total
from ..backend.spaces import owned_cell_count
from ..meshes.refinement import CannotRefine, advance
from ..solvers.choice import least_bytes
from ..solvers.memory import MEMORY_VARIABLE, available_bytes, peak_bytes
from ..solvers.solution import Solution

#: How often a step is made again with fewer cells marked.
_TRIES = 5
#: A step that memory holds to less growth than this is not worth its time.
_LEAST_GROWTH = 1.1


def _cells(mesh: MeshGeometry) -> float:
    return total(mesh.comm, owned_cell_count(mesh))


def next_mesh(
    solution: Solution, solver: str, marks: Callable[[float], Function] | None, most_dofs: float = math.inf
) -> MeshGeometry:
    """`marks` gives the cells to refine for a share of the usual step. Without it all are refined."""
    mesh, share = solution.mesh, 1.0
    cells, available = _cells(mesh), available_bytes(mesh.comm)

    guess = partial(least_bytes, degree=solution.degree, dimension=mesh.geometric_dimension, solver=solver)
    # The guess is too high for slender domains, and what this mesh took shows by how much.
    correction = min(peak_bytes(mesh.comm) / guess(cells), 1.0)

    def needed(count: float) -> float:
        return correction * guess(count)

    for tries_left in reversed(range(_TRIES)):
        fine = advance(mesh, marks(share) if marks else None)
        count = most = _cells(fine)
        while needed(most) > available and most > cells:
            most *= 0.95
        if most < count and (most < _LEAST_GROWTH * cells or not (marks and tries_left)):
            raise CannotRefine(
                f"the next mesh, of {count:.0f} cells, would need about {needed(count) / 1e9:.2g} GB of memory, and"
                f" {available / 1e9:.2g} GB can be used, as {MEMORY_VARIABLE} or else the system says"
                + ". Multigrid needs less"
                * (solver == "direct")
            )
        if (most := min(most, most_dofs / solution.dofs * cells)) >= count or not marks:
            break
        share *= min(0.9, (most - cells) / (count - cells)) ** 0.7 * 0.95  # the cells grow faster than their share
    return fine
