"""What a run with goals marks on, and how it cuts the marked cells."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from firedrake import Function

from ..estimators.answers import Evaluation
from ..meshes.refine.bisection import Cuts
from ..meshes.refine.refinement import Marks
from ..meshes.refine.snapping import follows_netgen
from ..parallel.collectives import total
from ..scheme.discretisation import Discretisation
from .directions import vertex_metrics

#: How often a marked cell is halved, by dimension. A tetrahedron's neighbours pass on many more splits.
_BISECTIONS = {2: 2, 3: 1}


class GoalIndicators:
    """Each cell's share of the errors of some goals. All ranks must use it together."""

    def __init__(self, discrete: Discretisation, found: Sequence[Evaluation], by_direction: bool) -> None:
        self._discrete = discrete
        self._found = [(each, 1 / total(discrete.comm, each.cells)) for each in found]
        self._shares = np.sum([weight * each.cells for each, weight in self._found], axis=0)
        #: Their squares are the shares, summed over the goals.
        self.indicators = discrete.geometry.cell_function(np.sqrt(self._shares))
        #: About the flow's own error in each cell, if a bar has needed that.
        self.flow_errors = next((each.errors[0].cells for each in found if each.errors), None)
        # Projecting new vertices onto a Netgen geometry could invert flat cells.
        self._by_direction = by_direction and self.flow_errors is not None and not follows_netgen(discrete.mesh)

    @cached_property
    def metrics(self) -> np.ndarray | None:
        """The `Cuts.metrics`, if the run refines by direction. A flow and its dual each count for half."""
        if not self._by_direction:
            return None
        parts = [
            (errors, weight / 2 * each.errors[0].seen * each.errors[1].seen)
            for each, weight in self._found
            for errors in each.errors
        ]
        return vertex_metrics(self._discrete, self._shares, parts)

    def cuts(self, marked: Function) -> Marks:
        if self.metrics is None:
            return marked
        d = self._discrete.dimension
        return Cuts(np.outer(marked.dat.data_ro > 0, np.full(d + 1, _BISECTIONS[d])), self.metrics)
