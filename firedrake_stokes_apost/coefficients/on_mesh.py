"""A problem's data on one mesh, in plain UFL, for a user's own solver or indicator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, SpatialCoordinate

from ..backend.spaces import cell_nodes, function_of
from ..elements.reference_cell import Element
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.translation import translate
from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere, largest
from ..problem.fields import SymbolicField
from ..problem.stokes import StokesProblem, as_it_is_now
from .boundary import Boundary
from .conversion import to_ufl
from .curved_switches import with_curved_switches
from .data import GivenData
from .default_stress import with_stress_for
from .fields import MeshField, is_zero
from .reactions import Reactions
from .viscosity.field import Viscosity

#: The share of the way from a point to its cell's centre at which a limit is taken.
_HAIR = 1e-10


@dataclass(frozen=True, eq=False)
class ProblemOnMesh:
    """What `StokesProblem.on` returns. No field is a literal zero, so each can stand in a form."""

    #: μ. It is a Constant if it is one number. Under a law, it is a function that takes γ² in UFL and returns μ.
    viscosity: Any
    #: f.
    force: Any
    #: g, for a DirichletBC or an integral over the walls.
    wall_velocity: Any
    #: t, for an integral over the boundary. It is zero where no traction or pressure is given.
    traction: Any
    #: "gradient" for S = μ∇u, or "symmetric" for S = μ(∇u + ∇uᵀ).
    stress: str
    #: The exact solution, or None without one.
    velocity: Any
    pressure: Any
    #: The matrices A and B of the terms A u in the cells and B u on the boundary, as for a resistance or a friction.
    resistance: Any
    friction: Any


def _usable(field: Any) -> Any:
    """`field`, as an expression that both a form and a DirichletBC take.

    UFL drops a literal zero from a form, with its test function. A DirichletBC refuses a Function of another space.
    """
    if is_zero(field):
        return Constant(np.zeros(field.ufl_shape))
    return Constant(1.0) * field if isinstance(field, Function) else field


def _with_limits(velocity: Any, geometry: Geometry, facets: np.ndarray) -> Any:
    """`velocity`, with a value at every vertex of these facets, where Lagrange elements will ask for one.

    At a re-entrant corner its formula is 0/0 or the like. It is then evaluated a hair's breadth inside each cell.
    """
    try:
        program = translate(geometry, [velocity])
    except NotEnclosable:
        return velocity
    pieces = Pieces.of_facets(geometry, facets)
    corners = np.eye(geometry.dimension)
    with np.errstate(all="ignore"):
        has_no_value = ~np.isfinite(sample(program, pieces, corners))
        if not anywhere(geometry.comm, has_no_value):
            return velocity
        near, middle, far = (
            sample(program, pieces, corners + step * (corners.mean() - corners))[has_no_value]
            for step in (_HAIR, 1e-4, 1e-1)
        )
        # A formula that loses its digits near the vertex must stay NaN, rather than get a wrong value.
        is_settled = abs(near - middle) <= 0.5 * largest(geometry.comm, abs(middle - far)) + 1e-8 * abs(far)
    if anywhere(geometry.comm, ~is_settled):
        return velocity
    x = SpatialCoordinate(geometry.mesh)
    centres = function_of(geometry.space("DG", 0, geometry.dimension), geometry.vertices.mean(axis=1))
    return ufl.replace(velocity, {x: x + _HAIR * (centres - x)})


def _is_on(geometry: Geometry, facets: np.ndarray) -> Any:
    """A condition that holds on these facets and their edges. Unlike a function on facets, it can be interpolated."""
    element = Element("CG", geometry.dimension, geometry.dimension)  # it has a node inside each facet
    space = geometry.space(element.family, element.degree)
    nodes = cell_nodes(space)
    flags = np.zeros(nodes.indices.shape)
    for facet, dofs in enumerate(element.facet_dofs()):
        flags[:, dofs] += facets[:, facet, None]
    indicator = function_of(space, nodes.add(flags) > 0)
    return ufl.lt(abs(indicator - 1), 1e-10)


def _wall_velocity(boundary: Boundary, data: GivenData) -> Any:
    """Where two walls meet, one at rest has the last word, so that a lid does not leak. Else the later one has."""
    geometry = boundary.geometry
    moving = [(field.value, boundary.parts[label - 1][1]) for label, field in data.velocities.items()]
    moving = [(_with_limits(value, geometry, on), on) for value, on in moving if anywhere(geometry.comm, on)]
    at_rest = boundary.wall & ~np.any([facets for _, facets in moving], axis=0)
    has_rest = anywhere(geometry.comm, at_rest)
    result = zero = ufl.zero(geometry.dimension)
    if len(moving) == 1 and not has_rest:
        return moving[0][0]
    for value, facets in moving:
        result = ufl.conditional(_is_on(geometry, facets), value, result)
    return ufl.conditional(_is_on(geometry, at_rest), zero, result) if moving and has_rest else result


def problem_on(problem: StokesProblem, mesh: MeshGeometry) -> ProblemOnMesh:
    geometry = Geometry(mesh)
    problem, _ = with_stress_for(as_it_is_now(problem), geometry)
    viscosity = Viscosity(problem, geometry, 1)
    boundary = Boundary(problem, geometry)
    reactions = Reactions.of(problem, boundary, viscosity)
    data = GivenData.of(problem, boundary, viscosity, reactions)
    rheology = viscosity.rheology
    velocity = pressure = None
    if problem.exact is not None:
        formulas = problem.exact.parametric
        exact_velocity = SymbolicField("the exact velocity", formulas.velocity)
        velocity = MeshField(exact_velocity, geometry, viscosity.value).value
        velocity = _usable(_with_limits(velocity, geometry, geometry.on_boundary))
        pressure = _usable(with_curved_switches(to_ufl(formulas.pressure, mesh, viscosity.value), geometry))
    return ProblemOnMesh(
        viscosity=viscosity.value if rheology is None else lambda squared_rate: rheology.at(squared_rate)[0],
        force=_usable(data.force),
        wall_velocity=_usable(_wall_velocity(boundary, data)),
        traction=_usable(data.traction),
        stress=str(problem.stress),
        velocity=velocity,
        pressure=pressure,
        resistance=_usable(reactions.in_cells),
        friction=_usable(reactions.on_boundary),
    )
