"""Makes a comparison in a formula switch exactly on the curved facets that approximate its interface.

A curved interface lies only close to the true one. Taken as written, ``r < 1`` would cut slivers off its cells.
"""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..elements.bernstein import lattice
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.translation import translate
from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere, total

#: A comparison's level is its left side minus its right.
#: A facet is on a level's zero set if the level there is at most this share of its largest value in the cell.
_NEAR = 0.01
#: Added to a level, this decides its sign.
_HUGE = 1e100


def _sides(level: Any, geometry: Geometry) -> np.ndarray | None:
    """The sign of `level` in the cells that touch its zero set and lie on one side, and else 0.

    It is None unless facets follow that set. Some of their vertices must lie on it exactly, which tells an interface
    from a thin layer beside one.
    """
    try:
        program = translate(geometry, [level])
    except NotEnclosable:
        return None
    count = geometry.dimension + 1
    cells = Pieces.of_cells(geometry)
    points = lattice(count, 5)[0]

    def relative(chosen: np.ndarray) -> np.ndarray:
        values = sample(program, cells[chosen], points)[0]
        with np.errstate(all="ignore"):
            return values / abs(values).max(axis=1, keepdims=True)

    values = relative(geometry.curved)
    on_it = np.stack([(abs(values[:, points[:, i] == 0]) <= _NEAR).all(axis=1) for i in range(count)], axis=1)
    on_it &= ~geometry.on_boundary[geometry.curved]
    if total(geometry.comm, (abs(values[on_it.any(axis=1), :count]) < 1e-8)) < 3:
        return None
    values = relative(np.ones(geometry.size, dtype=bool))
    touches = (abs(values[:, :count]) <= _NEAR).any(axis=1)
    return touches * ((values >= -_NEAR).all(axis=1).astype(float) - (values <= _NEAR).all(axis=1))


def with_curved_switches(expression: Any, geometry: Geometry) -> Any:
    """`expression` with each comparison settled in the cells along a curved interface that follows it.

    The facet normal is replaced too, by one that can be differentiated. All ranks must call this.
    """
    if geometry.order == 1 or not anywhere(geometry.comm, geometry.curved):
        return expression
    done: dict[Any, Any] = {}
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.FacetNormal):
            done[node] = geometry.mapping.wall_normal
        elif isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            left, right = (ufl.replace(side, done) for side in node.ufl_operands)
            if (sides := _sides(left - right, geometry)) is not None:
                done[node] = type(node)(left + geometry.cell_function(_HUGE * sides), right)
    return ufl.replace(expression, done) if done else expression
