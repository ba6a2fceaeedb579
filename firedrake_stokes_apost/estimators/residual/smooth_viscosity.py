"""The viscosity that the indicators differentiate: smooth in each cell, up to its facets."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ...backend.parallel import anywhere
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...enclosure.translation import translate
from ...meshes.geometry import Geometry
from ...scheme.viscosity import Viscosity


def _in_own_branch(expression: Any, geometry: Geometry) -> Any:
    """`expression` with each switch set as it is inside each cell, so that a facet sees two one-sided limits."""
    cells = Pieces.of_cells(geometry).in_order()
    done: dict[Any, Any] = {}
    inside = np.sqrt([[2.0, 3.0, 5.0, 7.0]])[:, : geometry.dimension + 1]  # a point that no formula would single out

    def fixed(condition: Any) -> Any:
        truth = sample(translate(geometry, [ufl.conditional(condition, 1.0, 0.0)]), cells, inside / inside.sum())
        return ufl.gt(geometry.cell_function(truth[0, :, 0]), 0.5)

    for node in unique_post_traversal(expression):  # inner switches first
        if isinstance(node, classes.Conditional):
            condition, *branches = node.ufl_operands
        elif isinstance(node, classes.MaxValue | classes.MinValue):
            a, b = branches = list(node.ufl_operands)
            condition = a > b if isinstance(node, classes.MaxValue) else a < b
        elif isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
            condition, branches = node.ufl_operands[0] > 0, [node.ufl_operands[0], -node.ufl_operands[0]]
        else:
            continue
        done[node] = ufl.conditional(fixed(condition), *(ufl.replace(branch, done) for branch in branches))
    return ufl.replace(expression, done)


class SmoothViscosity:
    """μ̃: the viscosity itself, but in a rough cell its harmonic mean."""

    def __init__(self, viscosity: Viscosity) -> None:
        geometry, samples = viscosity.geometry, viscosity.samples
        self.value = self.stiff = self.on_facets = viscosity.value
        self.is_constant_in_cells = True
        #: (μ − μ̃)²/μ, projected onto degree 2p − 2; None if no cell is rough.
        self.deviation = None
        if samples is None:
            return
        is_constant, has_rough = samples.rough | (samples.known.degree[0] == 0), anywhere(geometry.comm, samples.rough)
        soft = np.where(samples.rough, samples.soft_means, samples.means)
        #: `stiff` is the same with the plain mean.
        self.value = self.stiff = geometry.cell_function(samples.means)
        if has_rough:
            self.value, self.deviation = geometry.cell_function(soft), viscosity.in_dg(*samples.deviation())
        if anywhere(geometry.comm, ~is_constant):
            own, is_mean = _in_own_branch(viscosity.value, geometry), ufl.gt(geometry.cell_function(is_constant), 0.5)
            self.value, self.stiff = (ufl.conditional(is_mean, mean, own) for mean in (self.value, self.stiff))
            self.is_constant_in_cells = False
        #: μ_F on interior facets: the larger side's, but less if the weak part of a rough cell could give way.
        self.on_facets = ufl.max_value(self.stiff("+"), self.stiff("-"))
        if has_rough:
            softness = geometry.cell_function(1 / soft - 1 / samples.means)
            self.on_facets = 1 / (1 / self.on_facets + 2 * ufl.avg(softness))
