"""Bounds ‖∇z‖_K for a divergence-free z that equals g − w on the boundary. docs/guaranteed.md derives it."""

import math

import numpy as np
import ufl
from firedrake import Function, TestFunction, VectorFunctionSpace

from ...backend.parallel import first_point, largest, total
from ...enclosure.jumps import corner_values
from ...enclosure.partition import Partition, at_resolution
from ...enclosure.points import at
from ...enclosure.ties import TIE
from ...scheme.discretisation import Discretisation, is_zero
from ...scheme.wall_jumps import wall_jumps

_VALUE, _SLOPE = slice(2), slice(2, 4)
#: The rules are exact for the square of a polynomial of this degree more than p.
_EXTRA = 10


def wall_partition(grid: Discretisation) -> Partition | None:
    """The partition for g and its derivative along the boundary, down to round-off."""
    if is_zero(grid.boundary.velocity):
        return None
    slope = ufl.dot(grid.boundary.velocity_gradient(), ufl.perp(grid.normal))
    return grid.survey.on_boundary([grid.boundary.velocity, slope], grid.degree + _EXTRA, 1e-13)


def _points(parts: Partition) -> np.ndarray:
    """The pieces that are too small to look into, as at a singular corner. There g counts as linear."""
    return parts.unresolved.any(axis=0) & at_resolution(parts.program, parts.pieces)


def _settles(parts: Partition, which: np.ndarray, size: float, rounding: np.ndarray) -> np.ndarray:
    """Whether g seems to have a limit at these points, as x/√r has at a corner though no enclosure shows it.

    Its samples round each must vary little, and far less than they do a thousand times farther out.
    """
    pieces, offsets = parts.pieces[which], np.array([-3, -1, -0.3, 0.3, 1, 3])
    spreads = []
    for shares in (0.5 + offsets, 0.5 + 1000 * offsets):
        where, barycentric = pieces.points(parts.program.geometry, np.stack([1 - shares, shares], axis=1))
        values = at(parts.program, pieces, where, barycentric, parts.literal)[_VALUE, :, :-2]
        values = np.where((barycentric[:, :-2] >= 0).all(axis=2) & np.isfinite(values), values, np.nan)
        spreads.append(np.fmax.reduce(values, axis=2) - np.fmin.reduce(values, axis=2))
    near, far = spreads
    return (near <= rounding) | ((near <= 1e-3 * size) & (near <= 0.5 * far))


def doubts(grid: Discretisation, parts: Partition | None, speed: float) -> list[str]:
    """Why g is not proved to be continuous, with a bounded derivative but at single points."""
    if obstacle := grid.survey.opaque.get("the boundary data"):
        return [f"the boundary velocity can only be sampled, since it holds {obstacle}"]
    if parts is None:
        return []
    if (where := wall_jumps(grid, parts, 1e-13 * speed).where) is not None:
        return [f"the boundary velocity jumps at {where}, so the flow has infinite energy"]
    known, size = parts.known, max(speed, largest(grid.comm, parts.size[_VALUE]))
    width, rounding = known.half_width[_VALUE], 1e-13 * size + 10 * TIE * parts.noise[_VALUE]
    closing = (width <= rounding) | ((width <= 1e-3 * size) & (width <= 0.9 * parts.earlier[_VALUE]))
    unknown = np.isinf(parts.earlier[_VALUE]).any(axis=0) & _points(parts)
    closing[:, unknown] = _settles(parts, unknown, size, 1e-13 * size + np.minimum(rounding[:, unknown], 1e-10 * size))
    regular = ~parts.unbounded.any(axis=0) & ~(np.minimum(known.gap[_VALUE], width) > rounding).any(axis=0)
    where = first_point(grid.comm, parts.pieces.centre[~np.where(_points(parts), closing.all(axis=0), regular)])
    return [f"the boundary velocity may jump, or be too steep for a bound, near {where}"] if where else []


def _errors(grid: Discretisation, parts: Partition | None) -> tuple[np.ndarray, ...]:
    """Indexed (cell, edge): the L² distances of g and of its slope from what the rule takes exactly; what the rule
    may miss of the flux; the round-off in the flux; and how much g varies in the pieces that count as points."""
    if parts is None:
        return tuple(np.zeros((5, *grid.geometry.on_boundary.shape)))
    length, points = parts.pieces.measure, _points(parts)

    def distance(degree: int, outputs: slice) -> np.ndarray:
        return np.linalg.norm(np.where(parts.unbounded, 0.0, np.minimum(parts.miss(degree), 1e100))[outputs], axis=0)

    ends, slack = np.nan_to_num(corner_values(parts, _VALUE), posinf=0.0, neginf=0.0)
    chord = np.linalg.norm(ends[1] - ends[0], axis=0) / length
    value, slope = distance(parts.degree - 1, _VALUE), np.where(points, chord, distance(parts.degree - 1, _SLOPE))
    noise = parts.noise[_VALUE].sum(axis=0)
    return (
        np.sqrt(parts.per_facet(value**2 * length)),
        np.sqrt(parts.per_facet(slope**2 * length)),
        2 * parts.per_facet(distance(2 * parts.degree, _VALUE) * length),
        TIE * parts.per_facet(noise * length),
        parts.per_facet((2 * value + slack.sum(axis=(0, 1))) * points),
    )


def lifting(grid: Discretisation, w: Function, parts: Partition | None, speed: float) -> np.ndarray:
    """The bound in each owned cell, for a flow of this speed.

    d = g − w vanishes at the vertices. Extend it linearly towards the opposite vertex c, at height H: the gradient,
    D + (d − D(x − c)) ⊗ n/H with D = ∇d T, is constant along rays. Removing its divergence costs 1/β, with
    β ≥ ρ/2R (Costabel and Dauge 2015), once bubbles on the inner edges have carried off any flux of d.
    """
    geometry, boundary, n = grid.geometry, grid.boundary, grid.normal
    if is_zero(boundary.velocity):
        return np.zeros(geometry.size)
    opposite = ufl.as_vector([geometry.facet_function(geometry.vertices[..., i]) for i in range(2)])
    along = grid.tangential(boundary.velocity_gradient() - ufl.grad(w))
    miss, reach = boundary.velocity - w, ufl.dot(along, ufl.SpatialCoordinate(grid.mesh) - opposite)
    gradient = along + ufl.outer(miss - reach, n) / geometry.facet_function(geometry.height)
    integrands = ufl.as_vector([ufl.inner(gradient, gradient), ufl.tr(gradient) ** 2, ufl.dot(miss, n)])
    test = TestFunction(VectorFunctionSpace(grid.mesh, "HDiv Trace", 0, dim=3))
    form = ufl.inner(integrands, test) * ufl.ds(degree=2 * (grid.degree + _EXTRA))
    squares, traces, fluxes = np.moveaxis(grid.integrate(form, "the boundary velocity or its gradient", parts), 2, 0)

    value, slope, missed_flux, rounding, variation = _errors(grid, parts)
    error = 2 * (slope + (value + slope * geometry.diameter[:, None]) / geometry.height)
    perimeter = geometry.facet_area.sum(axis=1)
    incentre = np.einsum("cv,cvi->ci", geometry.facet_area, geometry.vertices) / perimeter[:, None]
    beta = geometry.volume / perimeter / np.linalg.norm(geometry.vertices - incentre[:, None], axis=2).max(axis=1)
    rays = np.sqrt(geometry.height / 2) * (
        np.sqrt(squares) + error + (np.sqrt(traces) + math.sqrt(2) * error) / beta[:, None]
    )

    # Along a spanning tree of the cells, no edge has to carry more than the sum of the fluxes.
    leak = total(grid.comm, np.maximum(abs(fluxes) + missed_flux - rounding - 1e-13 * speed * geometry.facet_area, 0))
    bubbles = leak * 6 / geometry.facet_area * (np.sqrt(geometry.volume / 2) / geometry.height.min(axis=1))[:, None]
    return rays.sum(axis=1) + (1 + 1 / beta) * (bubbles + variation).sum(axis=1)
