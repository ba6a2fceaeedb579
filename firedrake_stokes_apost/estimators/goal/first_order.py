"""The errors of a quantity that the product of the indicators leaves out. Each is given for each cell."""

import math

import numpy as np
import ufl

from ...diagnostics.bends import bends_of
from ...diagnostics.faceting import interface_gaps, sticks
from ...diagnostics.missed_data import missed_integrals
from ...elements import reference_cell
from ...enclosure.jumps import facet_values
from ...meshes.curved.gaps import Rim
from ...parallel.collectives import total
from ...scheme.discretisation import Discretisation, is_zero
from ...scheme.flow import Flow
from .quantities import Quantity

#: By dimension, how far the estimate of a gap may fall short.
_GAP_MARGIN = {2: 1.5, 3: 3.0}


def _slopes(flow: Flow, cells: np.ndarray) -> np.ndarray:
    """The root mean square of |∇u_h| on the facets of these cells, taken as straight; indexed (cell, facet)."""
    grid, found = flow.grid, np.zeros(flow.grid.geometry.on_boundary.shape)
    points, weights = reference_cell.facet_quadrature(grid.dimension, 2 * grid.degree)
    modes = flow.gradient_modes()[cells] / np.sqrt(abs(grid.geometry.determinant[cells]))[:, None, None, None]
    for facet, own in enumerate(points):
        values = np.einsum("cmij,mq->cijq", modes, reference_cell.orthonormal(grid.dimension, grid.degree - 1, own))
        found[cells, facet] = np.sqrt((values**2).sum(axis=(1, 2)) @ weights)
    return found


def _speeds(flow: Flow) -> np.ndarray:
    """The largest |u_h| on each (cell, facet)."""
    points = reference_cell.facet_quadrature(flow.grid.dimension, 2 * flow.grid.degree)[0]
    return np.stack([np.linalg.norm(flow.values_at(own), axis=2).max(axis=1) for own in points], axis=1)


def _force_jumps(grid: Discretisation) -> np.ndarray:
    """The difference of the mean force across each (cell, facet). Beyond the boundary the force is zero."""
    geometry, test = grid.geometry, grid.test_function(0, grid.dimension)
    form = ufl.inner(grid.force, test) * ufl.dx(degree=grid.data_quadrature([grid.force_field], extra=2))
    means = grid.integrate(form, "the force", grid.survey.force) / geometry.volume[:, None, None]
    means = np.broadcast_to(means, geometry.normal.shape)
    return np.linalg.norm(means - geometry.across(means), axis=2)


def _wall_effect(flow: Flow, dual: Flow | None, quantity: Quantity, value: float) -> np.ndarray:
    """∫ δ (μ |∇u| |∇z| + |[f]| |z|) over walls and interfaces that lie δ from the true ones: the shape derivative."""
    grid, geometry = flow.grid, flow.grid.geometry
    walls = grid.gaps.per_facet * geometry.facet_area
    slivers = walls + interface_gaps(grid) * geometry.facet_area
    if not total(grid.comm, slivers):
        return np.zeros(geometry.size)
    size = abs(value)
    density = quantity.grows_with_domain * size * walls / total(grid.comm, geometry.volume)
    if dual is not None:
        cells = slivers.any(axis=1)
        stresses = grid.viscosity.in_cells[:, None] * _slopes(flow, cells)
        density += slivers * stresses * _slopes(dual, cells)
        for one, other in ((flow, dual), (dual, flow)):
            if not is_zero(one.grid.force):
                density += slivers * _force_jumps(one.grid) * _speeds(other)
        if sticks(grid, geometry.on_boundary):  # the polygon's flow is not near the true one
            sticking = walls * (grid.boundary.slip | grid.boundary.port)
            direct = total(grid.comm, quantity.direct * geometry.facet_area * stresses)
            density += max(size, direct, flow.energy_norm * dual.energy_norm) * sticking / total(grid.comm, sticking)
    return density.sum(axis=1)


def _misplaced_traction(grid: Discretisation, rim: Rim) -> np.ndarray:
    """∫ |[t]| over the slivers of a rim, on each (cell, facet). Only components that both sides are given count."""
    geometry, boundary, edges = grid.geometry, grid.boundary, rim.edges
    found, program = np.zeros(geometry.on_boundary.shape), grid.survey.program("the boundary data", [boundary.stress])
    if edges is None or program is None:
        return found
    near, middles = edges.near, (1 - np.eye(3)) / 2
    traction = np.nan_to_num(facet_values(program, near, middles)[near], posinf=0.0, neginf=0.0)  # (facet, edge, i)
    normals = geometry.normals(near, middles)
    # A pressure's level must not count, though the normal turns from one facet to the next.
    push = (traction * normals).sum(axis=2, keepdims=True)
    parts = np.concatenate([push, traction - push * normals], axis=2)
    is_given = np.stack([boundary.open & ~boundary.metered, *[~boundary.held] * 3], axis=2)[near]
    parts, is_given = (np.concatenate(grid.comm.allgather(own)) for own in (parts, is_given))
    jumps = np.subtract(*parts[edges.sides]) * is_given[edges.sides[0]].all(axis=0)  # (edge, part)
    np.add.at(found, edges.places, (rim.areas * np.linalg.norm(jumps, axis=1))[edges.own])
    return found


def _rim_effect(flow: Flow, dual: Flow | None, value: float) -> np.ndarray:
    """The same over the rims at which the condition changes within a wall.

    There the stress grows like r^−½, so μ |∇u| |∇z| times a cell's height is the same on any mesh.
    """
    grid, geometry = flow.grid, flow.grid.geometry
    density = np.zeros(geometry.on_boundary.shape)
    if not grid.rims:
        return density.sum(axis=1)
    slivers = np.max([rim.slivers for rim in grid.rims.values()], axis=0)
    cells, speeds = slivers.any(axis=1), _speeds(flow)
    for label in grid.boundary.velocities:  # what a moving wall drives is in proportion to its area
        own = speeds * grid.boundary.parts[label - 1][1]
        density += abs(value) * slivers * own / (total(grid.comm, own * geometry.facet_area) or 1.0)
    if dual is not None:
        of_u, of_z, dual_speeds = _slopes(flow, cells), _slopes(dual, cells), _speeds(dual)
        work = of_u * of_z * geometry.height + of_u * dual_speeds + of_z * speeds
        density += slivers * grid.viscosity.in_cells[:, None] * work
        # Beside a patch that is far smaller than the cells round it, μ |∇u_h| falls short of the traction.
        density += dual_speeds * np.max([_misplaced_traction(grid, rim) for rim in grid.rims.values()], axis=0)
    return density.sum(axis=1)


def gap_effect(flow: Flow, dual: Flow | None, quantity: Quantity, value: float) -> np.ndarray:
    """What the gaps to the true walls, interfaces and rims may change."""
    effect = _wall_effect(flow, dual, quantity, value) + _rim_effect(flow, dual, value)
    return _GAP_MARGIN[flow.grid.dimension] * (effect if quantity.rim is None else effect + quantity.rim())


def bend_effect(flow: Flow, dual: Flow, quantity: Quantity) -> np.ndarray:
    """The product of the errors that slight bends in slip walls and ports hide from the indicators."""
    if (bends := bends_of(flow.grid)) is None:
        return np.zeros(flow.grid.geometry.size)
    return bends.errors(flow) * bends.errors(dual, quantity.velocity)


def direct_effect(flow: Flow, quantity: Quantity, errors: np.ndarray) -> np.ndarray:
    """∫ μ |∇(u − u_h)| over the facets that the value takes ∇u_h from, given the energy norm's `errors`."""
    geometry = flow.grid.geometry
    slopes = errors * np.sqrt(flow.grid.viscosity.in_cells / geometry.volume)
    return (quantity.direct * geometry.facet_area).sum(axis=1) * slopes


def solver_effect(flow: Flow, dual: Flow) -> float:
    """In all cells together: the algebraic error times the dual's velocity, and the divergence times its pressure."""
    assert flow.recovery is not None and dual.recovery is not None
    divergence = flow.recovery.leftover_divergence() + flow.algebraic_error / math.sqrt(flow.grid.viscosity.least)
    return flow.algebraic_error * dual.energy_norm + divergence * dual.recovery.driven_pressure()


def quadrature_effect(flow: Flow, dual: Flow | None, quantity: Quantity) -> np.ndarray:
    """What quadrature may have missed of the load, times |z|; and of the boundary velocity, times μ |∇z|."""
    grid, effect = flow.grid, np.zeros(flow.grid.geometry.size)
    for name, missed in missed_integrals(grid).items():
        if name == "boundary velocity":
            weights = quantity.given + np.zeros(grid.geometry.on_boundary.shape)
            weights += 0.0 if dual is None else grid.viscosity.in_cells[:, None] * _slopes(dual, missed > 0)
            effect += missed * weights.max(axis=1)
        elif dual is not None:
            effect += missed * _speeds(dual).max(axis=1)
    return effect
