"""Each kind of `Integral` as a `Quantity`.

A constant weight needs no form of its own, and can have a guaranteed interval.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import ufl
from firedrake import Constant, VectorFunctionSpace

from ...backend.spaces import function_of
from ...coefficients.fields import DerivedField
from ...diagnostics.faceting import interface_gaps, sticks
from ...exceptions import InputError
from ...meshes.regions import Regions
from ...parallel.collectives import anywhere, largest, total
from ...problem.goals import Functional, Goal, Integral, Multiple, Torque, integrals_of, tags_of
from ...scheme.discretisation import Discretisation
from ...scheme.on_facets import facet_fluxes, facet_integrals, weighted_stresses
from .functionals import functional_quantity
from .quantities import GoalContext, Quantity
from .sections import section_flux, sections_in
from .weights import VaryingWeight, constant_vector, only_on, vector_weight

_NOT_CONSTANT = "it is proved for weights that are plain numbers only"


class _Surface:
    """The facets of an integral over a boundary."""

    def __init__(self, context: GoalContext, integral: Integral) -> None:
        assert integral.boundary is not None
        self._context = context
        self._is_mean = integral.mean
        self.facets = context.facets(integral.boundary)
        self.areas = context.geometry.boundary_integrals[..., -1]
        #: What the integral is multiplied by.
        self.scale = 1 / total(context.comm, self.areas[self.facets]) if integral.mean else 1.0

    def rim_effect(self, integrals: Callable[[], np.ndarray]) -> np.ndarray:
        """In each cell, what the slivers at the facets' rim would add to the value, given what whole facets do."""
        context = self._context
        if not (rim := context.boundary.gaps.rim(self.facets)).gap.mean:
            return np.zeros(context.geometry.size)
        added = integrals()
        if self._is_mean:  # a facet changes a mean only as far as it departs from it
            added = added - self.areas * self.scale * total(context.comm, added[self.facets])
        return (rim.slivers * abs(added) / context.geometry.facet_area).sum(axis=1)

    def quantity(self, integrals: Callable[[], np.ndarray], takes_stress: bool = False) -> Quantity:
        """The quantity whose value is the sum of these integrals over the facets. The caller adds the dual's data."""
        has_value = self._context.flow.recovery is not None or not takes_stress
        return Quantity(
            (lambda: self.facets * integrals(),),
            rims=(partial(self.rim_effect, integrals),) if has_value else (),
            takes_stress=takes_stress,
        )


def _rim_obstacles(context: GoalContext, facets: np.ndarray, direction: np.ndarray) -> tuple[str, ...]:
    """What keeps these facets from moving in this direction as a body, while the other conditions hold."""
    boundary, geometry, comm = context.boundary, context.geometry, context.comm
    if anywhere(comm, facets & ~boundary.wall):
        return ("its boundary is not all wall",)
    vertices = context.discrete.spaces.nodes(context.discrete.spaces.element("CG", 1))
    on_facet = 1 - np.eye(geometry.dimension + 1)
    rim = (vertices.read(vertices.add(facets @ on_facet)) @ on_facet > 0) & geometry.on_boundary & ~facets
    across = geometry.normal @ direction
    along = np.linalg.norm(direction - across[..., None] * geometry.normal, axis=2)
    least = 1e-12 * np.linalg.norm(direction)
    if anywhere(comm, rim & (boundary.wall | boundary.slip & (abs(across) > least) | boundary.port & (along > least))):
        return ("its boundary is no closed body: it ends at another that cannot move with it in that direction",)
    moves = any(anywhere(comm, facets & boundary.parts[label - 1][1]) for label in context.discrete.data.velocities)
    if moves and anywhere(comm, rim & boundary.open & ~boundary.port):
        return ("its boundary moves, and ends at a Traction",)
    # The force has a part μ∇uᵀn that the gradient stress lacks. On a moving body it sums to zero only for one μ.
    if moves and context.discrete.viscosity.varies and not context.discrete.viscosity.symmetric:
        return ("its boundary moves, and the viscosity varies under stress='gradient'",)
    return ()


def _varying_stress(context: GoalContext, surface: _Surface, weight: VaryingWeight, is_force: bool) -> Quantity:
    """The force or the pressure against a weight that varies."""
    discrete, partitioned = context.discrete, weight.for_quadrature
    across = ufl.dot(weight.value, discrete.spaces.normal)
    stresses = cache(lambda: weighted_stresses(context.flow, partitioned)[0 if is_force else 1])
    return dataclasses.replace(
        surface.quantity(stresses, takes_stress=True),
        velocities=(weight.field_on(surface.facets),),
        dual_velocity=weight.means,
        dual_fluxes=facet_integrals(discrete, [across], partitioned)[:, :, 0, 0],
        obstacles=(_NOT_CONSTANT,),
        grows_with_domain=True,
    )


def _force(context: GoalContext, integral: Integral) -> Quantity:
    """The dual's boundary velocity g is the weight."""
    surface = _Surface(context, integral)
    geometry, comm = context.geometry, context.comm
    facets, jumps = surface.facets, context.flow.wall_jumps.facets
    if integral.constant is None:
        weight = VaryingWeight(context.discrete, integral, facets, surface.scale)
        quantity = _varying_stress(context, surface, weight, is_force=True)
        sizes = weight.sizes
    else:
        vector = surface.scale * constant_vector(context.discrete, integral)
        sizes = facets * np.linalg.norm(vector)
        quantity = dataclasses.replace(
            surface.quantity(lambda: context.stresses.force @ vector, takes_stress=True),
            velocities=(DerivedField.piecewise_constant(geometry.facet_function(facets) * Constant(vector)),),
            dual_velocity=facets[..., None] * vector,
            dual_fluxes=facets * (geometry.boundary_integrals[..., :-1] @ vector),
            obstacles=_rim_obstacles(context, facets, vector),
        )
    # The gradient form's stress lacks μ∇uᵀn, which the data give only on walls.
    direct = 0.0 if context.discrete.viscosity.symmetric else sizes * ~context.boundary.wall
    unbounded = anywhere(comm, jumps & facets) and (integral.constant is None or anywhere(comm, jumps & ~facets))
    return dataclasses.replace(quantity, direct=direct, unbounded=unbounded)


def _pressure(context: GoalContext, integral: Integral) -> Quantity:
    """The dual's boundary velocity g is the weight times the normal."""
    surface = _Surface(context, integral)
    boundary, discrete = context.boundary, context.discrete
    if (constant := integral.constant) is None:
        weight = VaryingWeight(discrete, integral, surface.facets, surface.scale)
        quantity = _varying_stress(context, surface, weight, is_force=False)
        sizes = weight.sizes
    else:
        assert isinstance(constant, float)
        factor = constant * surface.scale
        weights = factor * surface.facets
        sizes = abs(weights)
        is_covered = not anywhere(context.comm, surface.facets & ~boundary.port)
        quantity = dataclasses.replace(
            surface.quantity(lambda: factor * context.stresses.pressure, takes_stress=True),
            pressures=weights,
            dual_velocity=(weights * boundary.closed)[..., None] * context.geometry.normal,
            dual_fluxes=weights * surface.areas,
            obstacles=() if is_covered else ("a mean pressure is covered only on Pressure and FlowRate boundaries",),
            grows_with_domain=not integral.mean,
        )
    # P is n·S n less the normal stress, and the data give n·S n on walls and on flat ports.
    has_flat_ports = not (context.geometry.is_bent(boundary.port) or sticks(discrete, boundary.port))
    from_data = boundary.wall | boundary.port & has_flat_ports
    return dataclasses.replace(
        quantity,
        direct=(2 if discrete.viscosity.symmetric else 1) * sizes * ~from_data,
        unbounded=anywhere(context.comm, context.flow.wall_jumps.facets & surface.facets & boundary.closed),
    )


def _fluxes_without_noise(context: GoalContext) -> np.ndarray:
    """The `facet_fluxes`. Where the conditions give none, it is exactly zero, since no error bar covers its noise."""
    fluxes = facet_fluxes(context.flow)
    noise = 1e-14 * largest(context.comm, abs(context.flow.cell_values())) * context.geometry.facet_area
    return np.where(context.boundary.closed & (abs(fluxes) < noise), 0.0, fluxes)


def _flux(context: GoalContext, integral: Integral) -> Quantity:
    """The dual's traction t is the weight times the normal, where u·n is free."""
    if not isinstance(integral.constant, float):
        return _velocity_on_boundary(context, integral)
    surface = _Surface(context, integral)
    boundary = context.boundary
    facets = surface.facets
    factor = integral.constant * surface.scale
    free = facets & boundary.open
    for port in boundary.flow_rate_ports:  # the flux through the whole of one is given
        free &= ~port | anywhere(context.comm, port & ~facets)
    uncertain = free | boundary.wall
    return Quantity(
        (lambda: factor * facets * _fluxes_without_noise(context),),
        tractions=(context.along_normal(factor * free),) if anywhere(context.comm, free) else (),
        given_fluxes=factor * (facets & ~free),
        given=abs(factor) * boundary.wall,
        rims=(partial(surface.rim_effect, lambda: factor * facet_fluxes(context.flow) * uncertain),),
        # In 3D a curved rim bounds the area that a given velocity flows through.
        grows_with_domain=integral.mean or context.discrete.dimension == 3 and bool(context.discrete.data.velocities),
    )


def _velocity_on_boundary(context: GoalContext, integral: Integral) -> Quantity:
    """The dual's traction t is the weight, in the directions that the conditions leave free."""
    surface = _Surface(context, integral)
    boundary, discrete = context.boundary, context.discrete
    weight = VaryingWeight(discrete, integral, surface.facets, surface.scale)
    n = discrete.spaces.normal
    traction = weight.on(~boundary.held) + ufl.dot(weight.on(boundary.port), n) * n
    integrand = ufl.dot(traction, context.flow.broken_velocity())
    integrand += ufl.dot(weight.on(boundary.wall), discrete.data.velocity)
    sizes = weight.sizes
    integrals = facet_integrals(discrete, [integrand], weight.for_quadrature)[:, :, 0, 0]
    is_given = not anywhere(context.comm, surface.facets & ~boundary.wall)
    obstacles = (_NOT_CONSTANT,) if integral.constant is None else ()
    if anywhere(context.comm, surface.facets & boundary.wall):
        obstacles = ("on a wall, it is proved for the flux only",)
    return dataclasses.replace(
        surface.quantity(lambda: integrals),
        tractions=() if is_given else (DerivedField.varying(traction),),
        given=sizes * boundary.wall,
        obstacles=obstacles,
        grows_with_domain=True,
    )


def _velocity_in_cells(context: GoalContext, integral: Integral) -> Quantity:
    """The dual's force j is the weight, in the region."""
    discrete, geometry, regions = context.discrete, context.geometry, integral.region
    cells = np.ones(geometry.size, dtype=bool)
    if regions is not None:
        cells = np.any(list(map(Regions(geometry).mask, tags_of(regions))), axis=0)
    points, weights = geometry.cell_rule(discrete.degree)
    scale = 1 / total(context.comm, weights[cells]) if integral.mean else 1.0
    if integral.constant is None:
        weight = Constant(scale) * vector_weight(discrete, integral, in_cells=True)
        force = DerivedField.varying(only_on(geometry.cell_function(cells), weight))
        quadrature = discrete.with_data(force=force).quadrature
        test = discrete.spaces.test_function(0, None)
        measure = ufl.dx(degree=quadrature.degree_for([force]))
        form = ufl.dot(force.value, context.flow.broken_velocity()) * test * measure
        parts = quadrature.integrate(form, "its weight", quadrature.force, closely=True)[:, 0]
        densities = (parts / geometry.volume)[:, None]
    else:
        vector = scale * constant_vector(discrete, integral)
        value = Constant(vector)
        if regions is not None:
            value = function_of(VectorFunctionSpace(discrete.mesh, "DG", 0), cells[:, None] * vector)
        force = DerivedField.piecewise_constant(value)
        densities = context.flow.values_at(points[:, 1:]) @ vector  # (cell, point)
        parts = cells * (weights * densities).sum(axis=1)

    def rim_effect() -> np.ndarray:
        assert regions is not None
        slivers = (interface_gaps(discrete, list(tags_of(regions))) * geometry.facet_area).sum(axis=1)
        level = scale * total(context.comm, parts) if integral.mean else 0.0
        return cells * slivers * abs(densities - level).max(axis=1)

    return Quantity(
        (lambda: parts,),
        forces=(force,),
        rims=() if regions is None else (rim_effect,),
        obstacles=(_NOT_CONSTANT,) if integral.constant is None else (),
        grows_with_domain=True,
    )


def _quantity(context: GoalContext, integral: Integral) -> Quantity:
    if integral.boundary is None:
        return _velocity_in_cells(context, integral)
    sections, rest = sections_in(context.boundary.tags, integral.boundary)
    if sections and integral.of == "flux":
        if not isinstance(integral.constant, float) or integral.mean:
            raise InputError(
                f"{sections[0][0]!r} is no boundary, and the flux through it takes no mean, and no weight but a number"
            )
        first, *others = (section_flux(context, keys, integral.constant) for keys in sections)
        if rest:
            others.append(_flux(context, dataclasses.replace(integral, boundary=rest)))
        return sum(others, first)
    kinds = {"velocity": _velocity_on_boundary, "force": _force, "flux": _flux, "pressure": _pressure}
    return kinds[integral.of](context, integral)


def check_weights(discrete: Discretisation, goals: Sequence[Goal]) -> None:
    """Raise unless the goals' weights can be put on this mesh."""
    for integral in (integral for goal in goals for integral in integrals_of(goal) if integral.constant is None):
        vector_weight(discrete, integral, in_cells=integral.boundary is None)


def quantity_of(context: GoalContext, goal: Goal) -> Quantity:
    """The sum of the goal's integrals, or its linearisation."""
    integrals = integrals_of(goal)
    if isinstance(goal, Torque) and len(goal.about or ()) != context.discrete.dimension:
        raise InputError(f"the goal {str(goal)!r}: a torque has an axis in 3D, and none in 2D")
    try:
        if isinstance(goal, Functional):
            return functional_quantity(context, goal, partial(_quantity, context))
        first, *others = (_quantity(context, integral) for integral in integrals)
    except InputError as error:
        raise InputError(f"the goal {str(goal)!r}: {error}") from None
    varies = any(integral.constant is None for integral in integrals)
    quantity = dataclasses.replace(sum(others, first), has_varying_weight=varies)
    if isinstance(goal, Multiple):
        quantity = dataclasses.replace(quantity, then=goal.then)
    net = total(context.comm, quantity.dual_fluxes)
    size = total(context.comm, abs(quantity.dual_fluxes))
    if context.boundary.fixes_pressure or abs(net) <= 1e-12 * size:
        return quantity
    obstacle = "it depends on the level of the pressure, which no condition sets"
    if all(integral.of == "pressure" for integral in integrals):
        obstacle += "; give relative_to"
    return dataclasses.replace(quantity, obstacles=(*quantity.obstacles, obstacle))
