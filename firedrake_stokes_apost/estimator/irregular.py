"""Finds data that the theory does not cover: a force that jumps, and a boundary velocity that does."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, VectorFunctionSpace
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from manufactured.identities import is_continuous

from ..discretisation import Discretisation
from ..fields import Field, SymbolicField
from ..geometry import centroids
from ..indexing import Gather
from ..parallel import anywhere, first_point, largest, total

#: How far towards its cell's centre a point moves, as a share of the way, before a condition is tested there.
_NUDGE = 1e-7


def _switches(expression: Any) -> list[Any]:
    """The conditions in `expression`, in an order that is the same on every rank."""
    nodes = ufl.corealg.traversal.unique_pre_traversal(expression)
    return list(dict.fromkeys(node.ufl_operands[0] for node in nodes if isinstance(node, ufl.classes.Conditional)))


def _may_jump(field: Field, expression: Any) -> bool:
    if isinstance(field, SymbolicField):
        return not all(is_continuous(entry) for entry in field.formula)
    rough = [c for c in extract_coefficients(expression) if c.ufl_element().sobolev_space not in (ufl.H1, ufl.H2)]
    differentiated = extract_type(expression, ufl.classes.Derivative) and extract_coefficients(expression)
    return bool(rough or differentiated or _switches(expression))


def from_inside(grid: Discretisation, expression: Any) -> Any:
    """`expression` with its conditions tested just inside the cell, so that a facet's two sides can differ."""
    if not _switches(expression):
        return expression
    x = ufl.SpatialCoordinate(grid.mesh)
    inside = x + _NUDGE * (grid.broken(0, centroids(grid.geometry.vertices)[:, None]) - x)

    class Nudge(MultiFunction):
        expr = MultiFunction.reuse_if_untouched

        def conditional(self, node: Any, _: Any, yes: Any, no: Any) -> Any:
            return ufl.conditional(ufl.replace(node.ufl_operands[0], {x: inside}), yes, no)

    return map_expr_dag(Nudge(), expression)


def _sample(grid: Discretisation, expression: Any, degree: int) -> np.ndarray:
    """The values at each cell's equispaced lattice, which starts with the vertices if `degree` is 1."""
    make = VectorFunctionSpace if expression.ufl_shape else FunctionSpace
    space = make(grid.mesh, "DG", degree, variant="equispaced")
    return Function(space).interpolate(from_inside(grid, expression)).dat.data_ro[space.cell_node_map().values]


def _cut_cells(grid: Discretisation, expression: Any) -> np.ndarray:
    """The cells inside which some condition changes."""
    cut = np.zeros(grid.geometry.size, dtype=bool)
    for switch in _switches(expression):
        states = _sample(grid, ufl.conditional(switch, 1.0, 0.0), 12 - 2 * grid.dimension)
        cut |= states.min(axis=1) != states.max(axis=1)
    return cut


@dataclass(frozen=True)
class RoughForce:
    """A force that may jump: in a form that tells a facet's sides apart, and with the cells that a jump cuts."""

    one_sided: Any
    cut: np.ndarray


def rough_force(grid: Discretisation) -> RoughForce | None:
    """None if the force is known to be continuous."""
    field = grid.problem._force
    if field is None or not _may_jump(field, grid.force):
        return None
    return RoughForce(from_inside(grid, grid.force), _cut_cells(grid, grid.force))


def cut_message(grid: Discretisation, cut: np.ndarray) -> str:
    where = first_point(grid.comm, centroids(grid.geometry.vertices[cut]))
    return (
        f"the force changes formula inside {total(grid.comm, cut):.0f} cells, the first at {where}. If it jumps there,"
        " quadrature is inexact and curl f misses the jump, so those cells get the term (h/p)|f - Pf|, which is not"
        " pressure-robust and falls slowly. Make the mesh follow the jump"
    )


def velocity_jump(grid: Discretisation, speed: float) -> str | None:
    """A message if the boundary velocity jumps at a vertex, or crosses a slip wall there, in a flow of this speed."""
    boundary, geometry, comm = grid.boundary, grid.geometry, grid.comm
    fields = {k: (field, field.on(grid.mesh, grid.viscosity)) for k, field in boundary.velocities.items()}
    masks = {k: boundary.parts[k - 1][1] for k in fields}
    covers_all = any(not anywhere(comm, (boundary.wall | boundary.slip) & ~mask) for mask in masks.values())
    if not fields or (covers_all and not any(_may_jump(*pair) for pair in fields.values())):
        return None

    # The value that each wall facet gives to each of its vertices, indexed (cell, facet, vertex, component).
    d = grid.dimension
    values = np.zeros((geometry.size, d + 1, d + 1, d))
    for label, (_, expression) in fields.items():
        cells, facets = np.nonzero(masks[label])
        values[cells, facets] = _sample(grid, expression, 1)[cells]
    on_facet = ~np.eye(d + 1, dtype=bool)
    vertices = grid.nodes(grid.element("CG", 1))
    numbers = np.broadcast_to(vertices.indices[:, None], values.shape[:3])
    known = boundary.wall[..., None] & on_facet & np.isfinite(values).all(axis=3)
    at_vertices = Gather(comm, vertices.size, numbers[known])
    mean = vertices.read(at_vertices.mean(values[known]))[:, None]
    mismatch = np.where(known, np.linalg.norm(values - mean, axis=3), 0.0)
    crossing = abs((mean * geometry.normal[:, :, None]).sum(axis=3))
    mismatch += np.where(boundary.slip[..., None] & on_facet, crossing, 0.0)
    size = max(speed, largest(comm, abs(values[known])))
    where = first_point(comm, geometry.vertices[(mismatch > 1e-5 * size).any(axis=1)])
    if where is None:
        return None
    return (
        f"the boundary velocity jumps at {where}, so the flow has infinite energy. It converges away from the jump,"
        " but the energy error and eta do not fall, and refinement piles up there. Smooth the data to reach a tolerance"
    )
