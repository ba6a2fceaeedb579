"""Finds data that the theory does not cover: a force that jumps, and a boundary velocity that does."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, VectorFunctionSpace
from ufl import classes
from ufl.algorithms import extract_coefficients
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from manufactured.identities import is_continuous

from ..discretisation import Discretisation
from ..fields import Field, SymbolicField
from ..geometry import centroids, is_periodic
from ..indexing import Gather
from ..parallel import anywhere, first_point, largest, total

#: How far towards its cell's centre a point moves, as a share of the way, before a condition is tested there.
_NUDGE = 1e-7


def _nodes(expression: Any, kinds: Any) -> list[Any]:
    """The nodes of these kinds, in an order that is the same on every rank."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kinds)]


def _side(condition: Any) -> Any:
    return ufl.conditional(condition, 1.0, -1.0)


def _hidden_switches(expression: Any) -> list[Any]:
    """For each way to jump without a condition, as in x/|x| or atan2: a quantity that is 1 and −1 on its two sides."""
    powers = [node.ufl_operands for node in _nodes(expression, classes.Power)]
    powers = [(base, float(power)) for base, power in powers if isinstance(power, classes.ScalarValue)]
    divisors = [node.ufl_operands[1] for node in _nodes(expression, classes.Division)]
    divisors += [base for base, power in powers if power < 0]
    kinks = []
    if any(extract_domains(divisor) for divisor in divisors):  # only a quotient can turn a kink into a jump
        kinks += [node.ufl_operands[0] for node in _nodes(expression, classes.Abs)]
        kinks += [a - b for a, b in (n.ufl_operands for n in _nodes(expression, classes.MaxValue | classes.MinValue))]
        roots = [node.ufl_operands[0] for node in _nodes(expression, classes.Sqrt)]
        roots += [base for base, power in powers if power % 1]
        kinks += [root.ufl_operands[0] for root in roots if isinstance(root, classes.Power)]
    switches = [_side(ufl.gt(kink, 0)) for kink in kinks if not kink.ufl_free_indices and not kink.ufl_shape]
    for node in _nodes(expression, classes.Atan2 | classes.Atan):
        if isinstance(node, classes.Atan2) or _nodes(node, classes.Division | classes.Power):
            limit = 2.5 if isinstance(node, classes.Atan2) else 1.3
            switches.append((_side(ufl.gt(node, limit)) + _side(ufl.gt(node, -limit))) / 2)
    return switches


def _switches(expression: Any) -> list[Any]:
    conditions = dict.fromkeys(node.ufl_operands[0] for node in _nodes(expression, classes.Conditional))
    return [*map(_side, conditions), *_hidden_switches(expression)]


def _may_jump(field: Field, expression: Any) -> bool:
    """Whether a field has conditions, or is built on functions, that are not known to be continuous."""
    if isinstance(field, SymbolicField):
        return not all(is_continuous(entry) for entry in field.formula)
    functions = extract_coefficients(expression)
    rough = any(function.ufl_element().sobolev_space not in (ufl.H1, ufl.H2) for function in functions)
    return rough or bool(
        _nodes(expression, classes.Conditional) or (functions and _nodes(expression, classes.Derivative))
    )


def _towards_centre(grid: Discretisation, share: float = _NUDGE) -> dict[Any, Any]:
    x = ufl.SpatialCoordinate(grid.mesh)
    return {x: x + share * (grid.broken(0, centroids(grid.geometry.vertices)[:, None]) - x)}


def _replace_in_conditions(expression: Any, changes: dict[Any, Any]) -> Any:
    class Replace(MultiFunction):
        expr = MultiFunction.reuse_if_untouched

        def conditional(self, node: Any, _: Any, yes: Any, no: Any) -> Any:
            return ufl.conditional(ufl.replace(node.ufl_operands[0], changes), yes, no)

    return map_expr_dag(Replace(), expression)


def from_inside(grid: Discretisation, expression: Any) -> Any:
    """`expression` as its limit from inside the cell, so that a facet's two sides can differ."""
    if _hidden_switches(expression):
        near, further = (ufl.replace(expression, _towards_centre(grid, k * _NUDGE)) for k in (1, 2))
        return 2 * near - further
    return _replace_in_conditions(expression, _towards_centre(grid))


def _on_lattice(grid: Discretisation, expression: Any, degree: int) -> np.ndarray:
    """The values at each cell's equispaced lattice: at its vertices, if `degree` is 1."""
    make = VectorFunctionSpace if expression.ufl_shape else FunctionSpace
    space = make(grid.mesh, "DG", degree, variant="equispaced")
    return Function(space).interpolate(expression).dat.data_ro[space.cell_node_map().values]


def corner_limits(grid: Discretisation, expression: Any, everywhere: bool) -> np.ndarray:
    """A vector's limits at each vertex along each facet, indexed (cell, facet, vertex, component).

    The point moves off the vertex `everywhere` in the expression, by next to nothing, or else only in its conditions.
    """
    vertices, limits = grid.geometry.vertices, []
    position = Function(VectorFunctionSpace(grid.mesh, "DG", 1, variant="equispaced"))
    moved = (ufl.replace if everywhere else _replace_in_conditions)(
        expression, {ufl.SpatialCoordinate(grid.mesh): position}
    )
    least = 1e-40 + 1e-14 * abs(vertices).max(axis=2, keepdims=True) / grid.geometry.diameter[:, None, None]
    for others in ~np.eye(grid.dimension + 1, dtype=bool):
        step = vertices[:, others].mean(axis=1, keepdims=True) - vertices
        position.dat.data_wo[position.cell_node_map().values] = vertices + (least if everywhere else _NUDGE) * step
        limits.append(_on_lattice(grid, moved, 1))
    return np.stack(limits, axis=1)


def _cut_cells(grid: Discretisation, expression: Any) -> np.ndarray:
    """The cells inside which `expression` changes from one branch to another."""
    cut = np.zeros(grid.geometry.size, dtype=bool)
    for switch in _switches(expression):
        states = _on_lattice(grid, ufl.replace(switch, _towards_centre(grid)), 12 - 2 * grid.dimension)
        cut |= states.max(axis=1) - states.min(axis=1) > 1.5
    return cut


@dataclass(frozen=True)
class RoughForce:
    """A force that may jump: in a form that tells a facet's sides apart, and with the cells that a jump cuts."""

    one_sided: Any
    cut: np.ndarray


def rough_force(grid: Discretisation) -> RoughForce | None:
    """None if the force is known to be continuous."""
    field = grid.problem._force
    if field is None or not (_may_jump(field, grid.force) or _hidden_switches(grid.force) or is_periodic(grid.mesh)):
        return None
    return RoughForce(from_inside(grid, grid.force), _cut_cells(grid, grid.force))


def cut_message(grid: Discretisation, cut: np.ndarray) -> str:
    where = first_point(grid.comm, centroids(grid.geometry.vertices[cut]))
    return (
        f"the force may jump inside {total(grid.comm, cut):.0f} cells, the first at {where}. If it does,"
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
        values[masks[label]] = corner_limits(grid, expression, everywhere=False)[masks[label]]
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
