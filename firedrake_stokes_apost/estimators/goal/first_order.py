"""The errors of a quantity that the product of the flow's and the dual's errors leaves out. They are by cell."""

import math

import numpy as np
import ufl

from ...coefficients.fields import is_zero
from ...diagnostics.bends import bends_of
from ...diagnostics.faceting import interface_gaps, sticks
from ...diagnostics.missed_data import missed_integrals
from ...elements import reference_cell
from ...enclosure.jumps import facet_values
from ...meshes.curved.gap_tables import GAP_MARGIN
from ...meshes.curved.gaps import Rim
from ...parallel.collectives import total
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from .local_errors import MARGIN, LocalErrors
from .quantities import Quantity
from .weights import only_on


def _slopes(flow: Flow, cells: np.ndarray, along: bool = False) -> np.ndarray:
    """The root mean square of |∇u_h| on the facets of these cells, taken as straight; indexed (cell, facet).

    With `along`, only the derivatives along the facet count.
    """
    discrete = flow.discrete
    found = np.zeros(discrete.geometry.on_boundary.shape)
    points, weights = reference_cell.facet_quadrature(discrete.dimension, 2 * discrete.degree)
    modes = flow.gradient_modes()[cells] / np.sqrt(abs(discrete.geometry.determinant[cells]))[:, None, None, None]
    for facet, own in enumerate(points):
        basis = reference_cell.orthonormal(discrete.dimension, discrete.degree - 1, own)
        values = np.einsum("cmij,mq->cijq", modes, basis)
        if along:
            normal = discrete.geometry.normal[cells, facet]
            values -= np.einsum("cikq,ck,cj->cijq", values, normal, normal)
        found[cells, facet] = np.sqrt((values**2).sum(axis=(1, 2)) @ weights)
    return found


def _speeds(flow: Flow) -> np.ndarray:
    """The largest |u_h| on each (cell, facet)."""
    points = reference_cell.facet_quadrature(flow.discrete.dimension, 2 * flow.discrete.degree)[0]
    return np.stack([np.linalg.norm(flow.values_at(own), axis=2).max(axis=1) for own in points], axis=1)


def _force_jumps(discrete: Discretisation) -> np.ndarray:
    """The difference of the mean force across each (cell, facet). Beyond the boundary the force is zero."""
    geometry = discrete.geometry
    test = discrete.spaces.test_function(0, discrete.dimension)
    degree = discrete.quadrature.degree_for([discrete.data.force_field], extra=2)
    form = ufl.inner(discrete.data.force, test) * ufl.dx(degree=degree)
    means = discrete.quadrature.integrate(form, "the force", discrete.quadrature.force) / geometry.volume[:, None, None]
    means = np.broadcast_to(means, geometry.normal.shape)
    return np.linalg.norm(means - geometry.across(means), axis=2)


def _reaction_sizes(discrete: Discretisation) -> np.ndarray:
    """On each (cell, facet), about the jump of |A|, and |B| times the wall's curvature."""
    geometry, gaps = discrete.geometry, discrete.boundary.gaps
    sizes = np.zeros(geometry.on_boundary.shape)
    for term in discrete.reactions.terms:
        own = np.broadcast_to(term.strength[:, None], sizes.shape)
        sizes += abs(own - geometry.across(own))
    for label, reaction in discrete.reactions.conditions.items():
        facets = discrete.boundary.parts[label - 1][1]
        sizes += facets * (reaction.strength * geometry.volume)[:, None] / geometry.facet_area / gaps.of(facets).radius
    return sizes


def _wall_effect(flow: Flow, dual: Flow | None, quantity: Quantity, value: float) -> np.ndarray:
    """∫ δ (μ |∇u| |∇z| + |[f − A u]| |z|) over walls and interfaces that are δ off: the shape derivative."""
    discrete, geometry = flow.discrete, flow.discrete.geometry
    walls = discrete.boundary.gaps.per_facet * geometry.facet_area
    slivers = walls + interface_gaps(discrete) * geometry.facet_area
    if not total(discrete.comm, slivers):
        return np.zeros(geometry.size)
    size = abs(value)
    density = quantity.grows_with_domain * size * walls / total(discrete.comm, geometry.volume)
    if dual is not None:
        cells = slivers.any(axis=1)
        stresses = discrete.viscosity.in_cells[:, None] * _slopes(flow, cells)
        density += slivers * stresses * _slopes(dual, cells)
        for one, other in ((flow, dual), (dual, flow)):
            if not is_zero(one.discrete.data.force):
                density += slivers * _force_jumps(one.discrete) * _speeds(other)
        if discrete.reactions:  # the slivers also add or take away the work of A u or B u
            density += slivers * _reaction_sizes(discrete) * _speeds(flow) * _speeds(dual)
        if sticks(discrete, geometry.on_boundary):  # the polygon's flow is not near the true one
            sticking = walls * (discrete.boundary.slip | discrete.boundary.port)
            direct = total(discrete.comm, quantity.direct * geometry.facet_area * stresses)
            whole_value = max(size, direct, flow.energy_norm * dual.energy_norm)
            density += whole_value * sticking / total(discrete.comm, sticking)
    return density.sum(axis=1)


def _misplaced_traction(discrete: Discretisation, rim: Rim) -> np.ndarray:
    """∫ |[t]| over the slivers of a rim, on each (cell, facet). Only components that both sides are given count."""
    geometry, boundary, edges = discrete.geometry, discrete.boundary, rim.edges
    found = np.zeros(geometry.on_boundary.shape)
    program = discrete.quadrature.program("the boundary data", [discrete.data.traction])
    if edges is None or program is None:
        return found
    near = edges.near
    middles = (1 - np.eye(3)) / 2
    traction = np.nan_to_num(facet_values(program, near, middles)[near], posinf=0.0, neginf=0.0)  # (facet, edge, i)
    normals = geometry.normals(near, middles)
    # A pressure's level must not count, though the normal turns from one facet to the next.
    push = (traction * normals).sum(axis=2, keepdims=True)
    parts = np.concatenate([push, traction - push * normals], axis=2)
    is_given = np.stack([boundary.open & ~boundary.flow_rate, *[~boundary.held] * 3], axis=2)[near]
    parts, is_given = (np.concatenate(discrete.comm.allgather(own)) for own in (parts, is_given))
    jumps = np.subtract(*parts[edges.sides]) * is_given[edges.sides[0]].all(axis=0)  # (edge, part)
    np.add.at(found, edges.places, (rim.areas * np.linalg.norm(jumps, axis=1))[edges.own])
    return found


def _rim_effect(flow: Flow, dual: Flow | None, value: float) -> np.ndarray:
    """The shape derivative for the rims at which the condition changes within a wall.

    There the stress grows like r^−½, so μ |∇u| |∇z| times a cell's height is the same on any mesh.
    """
    discrete, geometry = flow.discrete, flow.discrete.geometry
    density = np.zeros(geometry.on_boundary.shape)
    if not discrete.rims:
        return density.sum(axis=1)
    slivers = np.max([rim.slivers for rim in discrete.rims.values()], axis=0)
    cells = slivers.any(axis=1)
    speeds = _speeds(flow)
    for label in discrete.data.velocities:  # what a moving wall drives is in proportion to its area
        own = speeds * discrete.boundary.parts[label - 1][1]
        density += abs(value) * slivers * own / (total(discrete.comm, own * geometry.facet_area) or 1.0)
    if dual is not None:
        of_u = _slopes(flow, cells)
        of_z = _slopes(dual, cells)
        dual_speeds = _speeds(dual)
        work = of_u * of_z * geometry.height + of_u * dual_speeds + of_z * speeds
        density += slivers * discrete.viscosity.in_cells[:, None] * work
        # Beside a patch that is far smaller than the cells round it, μ |∇u_h| falls short of the traction.
        density += dual_speeds * np.max([_misplaced_traction(discrete, rim) for rim in discrete.rims.values()], axis=0)
    return density.sum(axis=1)


def gap_effect(flow: Flow, dual: Flow | None, quantity: Quantity, value: float) -> np.ndarray:
    """What the gaps to the true walls, interfaces and rims may change."""
    effect = _wall_effect(flow, dual, quantity, value) + _rim_effect(flow, dual, value)
    return GAP_MARGIN[flow.discrete.dimension] * sum((rim() for rim in quantity.rims), effect)


def bend_effect(flow: Flow, dual: Flow, quantity: Quantity) -> np.ndarray:
    """The product of the errors that slight bends in slip walls and ports hide from every degree."""
    if (bends := bends_of(flow.discrete)) is None:
        return np.zeros(flow.discrete.geometry.size)
    velocity = quantity.dual_velocity if isinstance(quantity.dual_velocity, np.ndarray) else None
    return bends.errors(flow) * bends.errors(dual, velocity)


def direct_effect(flow: Flow, quantity: Quantity, errors: LocalErrors) -> np.ndarray:
    """∫ μ |∇(u − u_h)| over the facets where the value takes ∇u_h, which it needs only along them."""
    geometry = flow.discrete.geometry
    mu = flow.discrete.viscosity.in_cells
    weights = quantity.direct * geometry.facet_area
    slopes = _slopes(errors.difference, weights.any(axis=1), along=True) * (MARGIN * errors.growth)[:, None]
    slopes += (errors.rough / np.sqrt(mu * geometry.volume))[:, None]
    return mu * (weights * slopes).sum(axis=1)


def _missed_fluxes(flow: Flow) -> np.ndarray:
    """In each cell, ‖(g − u_h)·n‖ over its facets on which u·n is given."""
    discrete, plan = flow.discrete, flow.discrete.quadrature
    is_closed = discrete.geometry.facet_function(discrete.boundary.closed)
    missed = ufl.dot(only_on(is_closed, discrete.data.velocity - flow.broken_velocity()), discrete.spaces.normal)
    measure = ufl.ds(degree=plan.degree_for(discrete.data.velocities.values(), squared=True))
    form = missed**2 * discrete.spaces.test_function(0, None) * measure
    return np.sqrt(abs(plan.integrate(form, "the boundary velocity", plan.boundary_squares)[:, 0]))


def _unresolved_pressures(discrete: Discretisation) -> np.ndarray:
    """In each cell, about ‖P − Π_p P‖ over those facets, for the pressure P that balances the force."""
    geometry, plan, p = discrete.geometry, discrete.quadrature, discrete.degree
    measure = ufl.dx(discrete.mesh, degree=plan.degree_for([discrete.data.force_field], squared=True))
    rest = discrete.data.force - plan.project(discrete.data.force, p - 1, measure, "the force", plan.force_squares)
    form = ufl.inner(rest, rest) * discrete.spaces.test_function(0, None) * measure
    squares = abs(plan.integrate(form, "the force", plan.force_squares)[:, 0])
    area = (discrete.boundary.closed * geometry.facet_area).sum(axis=1)
    return geometry.diameter / p * np.sqrt(squares * area / geometry.volume)


def pressure_effect(flow: Flow, dual: Flow, quantity: Quantity) -> np.ndarray:
    """∫ P (g − u_h)·n over the walls, with P from the one flow and g from the other.

    The velocities' errors do not show a pressure. That is harmless while the weights are constant: then either the
    pressure or g·n is a polynomial on each facet, and the scheme has the integral exactly.
    """
    effect = np.zeros(flow.discrete.geometry.size)
    if quantity.has_varying_weight:
        for one, other in ((flow, dual), (dual, flow)):
            if not is_zero(one.discrete.data.force) and not is_zero(other.discrete.data.velocity):
                effect += _unresolved_pressures(one.discrete) * _missed_fluxes(other)
    return effect


def solver_effect(flow: Flow, dual: Flow) -> float:
    """In all cells together: the algebraic error times the dual's velocity, and the divergence times its pressure."""
    assert flow.recovery is not None and dual.recovery is not None
    # Against a strong resistance, only a small share of a velocity's norm lies in its gradient.
    share = flow.energy_norm / flow.whole_norm if flow.whole_norm else 1.0
    unseen = share * flow.algebraic_error / math.sqrt(flow.discrete.viscosity.least)
    divergence = flow.recovery.leftover_divergence() + unseen
    return flow.algebraic_error * dual.whole_norm + divergence * dual.recovery.driven_pressure()


def quadrature_effect(flow: Flow, dual: Flow | None, quantity: Quantity) -> np.ndarray:
    """What quadrature may have missed of the load, times |z|; and of the boundary velocity, times μ |∇z|."""
    discrete = flow.discrete
    effect = np.zeros(discrete.geometry.size)
    for name, missed in missed_integrals(discrete).items():
        if name == "boundary velocity":
            weights = quantity.given + np.zeros(discrete.geometry.on_boundary.shape)
            weights += 0.0 if dual is None else discrete.viscosity.in_cells[:, None] * _slopes(dual, missed > 0)
            effect += missed * weights.max(axis=1)
        elif dual is not None:
            effect += missed * _speeds(dual).max(axis=1)
    return effect
