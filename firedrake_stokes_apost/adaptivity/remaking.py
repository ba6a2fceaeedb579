"""A better first mesh, for a run from a geometry that the gap to the true walls would keep from its tolerance."""

import math
from collections.abc import Sequence

import numpy as np
from firedrake import MeshGeometry

from ..estimators.goal.integrals import check_weights
from ..exceptions import InputError
from ..meshes.geometry import Geometry
from ..meshes.lineage import remaker_of
from ..meshes.refine.refinement import cell_count
from ..parallel.collectives import total
from ..parallel.warning_log import muted
from ..problem.goals import Goal
from ..scheme.discretisation import Discretisation
from ..solvers.solution import Solution, flow_of
from .records import Record, goal_history
from .stopping import Stopping

#: The new mesh is meant to have a gap of this share of the tolerance.
_AIM = 0.3
#: By dimension, the most times that the walls' facets are halved at once.
_MOST_HALVINGS = {2: 4, 3: 2}


def _excess(records: Sequence[Record], name: str, stopping: Stopping) -> float:
    """By what factor a goal's gap is too large. It is 0 unless the gap is in the way, and a new mesh may close it."""
    *earlier, (record, answer) = goal_history(records, name)
    before = [own.gap for row, own in earlier if row.remade < record.remade]
    if not stopping.is_limited_by_gap(answer) or before and answer.gap > 0.6 * before[-1]:
        return 0.0
    allowed = stopping.allowed(abs(answer.value))
    is_zero = stopping.tolerance is None and abs(answer.value) <= answer.error - answer.gap
    return 0.0 if is_zero or not allowed else max(answer.gap / (_AIM * allowed), 2.0)


def _moments(geometry: Geometry) -> np.ndarray:
    """The volume, and the centroid over the extent. They tell whether a mesh has been moved since it was read."""
    points, weights = geometry.cell_rule(geometry.order)
    sums = [total(geometry.comm, weights * part) for part in (1, *np.moveaxis(geometry.maps.at(points), 2, 0))]
    return np.array([math.log(sums[0]), *np.array(sums[1:]) / sums[0] / geometry.extent])


def better_first_mesh(
    solution: Solution, goals: Sequence[Goal], records: Sequence[Record], stopping: Stopping, most_dofs: float
) -> MeshGeometry | None:
    """The mesh to go on from, if the walls limit a goal and the geometry can give a better one that the run can use."""
    remaker = remaker_of(solution.mesh)
    if remaker is None or not (excess := max(_excess(records, each.name, stopping) for each in records[-1].answers)):
        return None
    geometry = flow_of(solution).discrete.geometry
    halvings = min(math.ceil(math.log2(excess) / (geometry.order + 1)), _MOST_HALVINGS[geometry.dimension])
    most_cells = most_dofs * records[-1].cells / records[-1].dofs
    try:
        with muted():
            if not np.allclose(_moments(Geometry(remaker.make(remaker.level))), _moments(geometry), rtol=0, atol=1e-7):
                return None
            for level in range(remaker.level + halvings, remaker.level, -1):
                if cell_count(mesh := remaker.make(level)) <= most_cells:
                    break
            else:
                return None
            check_weights(Discretisation.of(solution.problem, mesh, solution.degree), goals)
    except InputError:  # as when the file fixes the sizes, or the problem holds a Function on the old mesh
        return None
    return mesh
