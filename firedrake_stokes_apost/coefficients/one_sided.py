"""Data that jump along facets, as each cell sees them."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.translation import translate
from ..meshes.geometry import Geometry


def in_own_branch(expression: Any, geometry: Geometry) -> Any:
    """`expression` with each conditional fixed to its branch inside each cell, so a facet has one-sided limits."""
    cells = Pieces.of_cells(geometry).in_order()
    done: dict[Any, Any] = {}
    inside = np.sqrt([[2.0, 3.0, 5.0, 7.0]])[:, : geometry.dimension + 1]  # a point that lies on no likely interface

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
            condition = node.ufl_operands[0] > 0
            branches = [node.ufl_operands[0], -node.ufl_operands[0]]
        else:
            continue
        done[node] = ufl.conditional(fixed(condition), *(ufl.replace(branch, done) for branch in branches))
    return ufl.replace(expression, done)
