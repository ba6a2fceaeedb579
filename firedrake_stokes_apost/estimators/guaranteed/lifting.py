"""Bounds ‖∇ζ‖_K for a divergence-free ζ that equals d = g − w on the walls.

docs/theory/guaranteed-bound.md derives it.
d vanishes at the vertices. It is extended from each facet, and in 3D from each edge, as a cone: linearly along rays.
Bubbles carry off the fluxes. Then the divergence has mean zero in each cell, and removing it there costs 1/β.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import Function

from ...elements import reference_cell
from ...enclosure.jumps import corner_values, limits_on_facets
from ...enclosure.partition import Partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...enclosure.program import Program
from ...enclosure.quadrature import rule
from ...enclosure.ties import TIE
from ...enclosure.translation import translate
from ...meshes.geometry import Geometry
from ...parallel.collectives import first_point, total
from ...parallel.distributed import Gather
from ...warnings import NotGuaranteed
from .cells import Cells, divergence_constant
from .walls import RESOLVED_DEGREE, Walls, jump_message, point_like, wall_caveats


@dataclass(frozen=True)
class Lifting:
    """Bounds on the lifting ζ of the boundary data that w misses."""

    #: The bound on ‖∇ζ‖_K in each owned cell.
    norms: np.ndarray
    #: The bound on the flux of d through each (cell, facet).
    leaks: np.ndarray
    #: Why these bounds are not proved, if they are not.
    caveats: list[str]


def _bubbles(geometry: Geometry) -> np.ndarray:
    """‖∇b‖_K of the normal bubble that has a unit flux through each facet."""
    d = geometry.dimension
    factorial = math.factorial
    energy = 2 ** (d - 2) * factorial(d) / factorial(3 * d - 2) * geometry.volume * (geometry.height**-2).sum(axis=1)
    return np.sqrt(energy)[:, None] * factorial(2 * d - 1) / factorial(d - 1) / geometry.facet_area


class _Sampled(NamedTuple):
    """d and D = ∇d T at the points of each piece's rule, indexed (piece, point, ...)."""

    miss: np.ndarray
    along: np.ndarray
    #: The pieces on which some samples had no finite value, and were taken as zero.
    undefined: np.ndarray


def _sampled(parts: Partition, misfit: Program) -> _Sampled:
    d = parts.program.geometry.dimension
    values = sample(misfit, parts.pieces, rule(d - 1, 2 * parts.degree)[0], parts.literal).transpose(1, 2, 0)
    is_finite = np.isfinite(values)
    values[~is_finite] = 0
    return _Sampled(values[..., :d], values[..., d:].reshape(*values.shape[:2], d, d), ~is_finite.all(axis=(1, 2)))


def _undefined(geometry: Geometry, places: np.ndarray) -> list[str]:
    where = first_point(geometry.comm, places)
    cause = f"the boundary velocity or its derivative is not finite (NaN or infinite) near {where}"
    return [NotGuaranteed.about("the boundary velocity is not finite", cause)] if where else []


def _estimated(parts: Partition, sampled: _Sampled) -> np.ndarray:
    """Estimate ‖∇ζ‖_K from ‖∇ζ‖² ≤ 2 ‖d‖ ‖D‖. That holds in a half-space, but is not proved in other domains."""
    weights = rule(2, 2 * parts.degree)[1]
    squares = (sampled.miss**2).sum(axis=2), (sampled.along**2).sum(axis=(2, 3))
    values, slopes = (parts.per_facet(each @ weights * parts.pieces.measure) for each in squares)
    return np.sqrt(2 * np.sqrt(values * slopes).sum(axis=1))


def _facet_cones(cells: Cells, parts: Partition, sampled: _Sampled) -> tuple[np.ndarray, np.ndarray]:
    """‖∇ζ₀‖_K and ‖div ζ₀‖_K of each facet's cone, as one array; and the flux of d. All by quadrature.

    Towards the opposite vertex c, at height H, ∇ζ₀ = D + (d − D(x − c)) ⊗ n/H.
    """
    geometry = cells.geometry
    d = cells.dimension
    pieces = parts.pieces
    where, weights = rule(d - 1, 2 * parts.degree)
    miss = sampled.miss
    along = sampled.along
    rays = where @ pieces.barycentric @ cells.sides[pieces.cell] - cells.sides[pieces.cell, pieces.facet, None]
    rise = (miss - (along @ rays[..., None])[..., 0]) / geometry.height[pieces.cell, pieces.facet, None, None]
    gradient = along - rise[..., None] * pieces.inward[:, None, None]
    integrands = (gradient**2).sum(axis=(2, 3)), np.trace(gradient, axis1=2, axis2=3) ** 2
    squares = np.array([parts.per_facet(each @ weights * pieces.measure) for each in integrands])
    flux = -(weights @ miss * pieces.inward).sum(axis=1) * pieces.measure
    return np.sqrt(squares * geometry.height / d), parts.per_facet(flux)


def _errors(geometry: Geometry, parts: Partition) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return four bounds, each indexed (cell, facet).

    They are on the quadrature error in ‖∇ζ₀‖_K, the quadrature error in the flux, the round-off in the flux, and the
    variation of g in the pieces that count as points.
    """
    d = geometry.dimension
    measure = parts.pieces.measure
    is_point = point_like(parts)
    own = slice(d)
    slopes = slice(d, None)

    def distance(degree: int, outputs: slice) -> np.ndarray:
        return np.linalg.norm(np.where(parts.unbounded, 0.0, np.minimum(parts.miss(degree), 1e100))[outputs], axis=0)

    ends, slack = np.nan_to_num(corner_values(parts, own), posinf=0.0, neginf=0.0)  # `lifting` flags any that count
    chord = np.linalg.norm(ends[1] - ends[0], axis=0) / parts.pieces.diameter
    value = distance(parts.degree - 1, own)
    slope = np.where(is_point, chord, distance(parts.degree - 1, slopes))
    of_value, of_slope = (np.sqrt(parts.per_facet(each**2 * measure)) for each in (value, slope))
    gradient = of_slope + (of_value + of_slope * geometry.diameter[:, None]) / geometry.height
    return (
        2 * np.sqrt(geometry.height / d) * gradient,
        2 * parts.per_facet(distance(2 * parts.degree, own) * measure),
        TIE * parts.per_facet(parts.noise[own].sum(axis=0) * measure),
        parts.per_facet((2 * value + slack.sum(axis=(0, 1))) * is_point),
    )


class _Edges:
    """d on the edges of the walls, in 3D. Each wall facet gives a row for each of its edges."""

    def __init__(self, cells: Cells, parts: Partition, misfit: Program) -> None:
        discrete = cells.discrete
        element = cells.discrete.spaces.element("CG", 2)
        self.cells = cells
        nodes = discrete.spaces.nodes(element)
        hats = reference_cell.barycentric(element.nodes()).T
        midpoints = hats.max(axis=1) < 0.75
        #: Whether each corner lies on each edge of a cell, and the edge's two corners.
        self.has = hats[midpoints] > 0.25
        self.ends = self.has.nonzero()[1].reshape(6, 2)
        self.all = Gather(discrete.comm, nodes.size, nodes.indices[:, midpoints])
        self.points, self.weights = rule(1, 2 * RESOLVED_DEGREE)
        numbers = []
        values = []
        slopes = []
        undefined = []
        for edge, facet in zip(*np.nonzero(~self.has), strict=True):
            pieces = Pieces.of_facets(cells.geometry, discrete.boundary.wall & (np.arange(4) == facet))
            where = np.delete(self.points @ np.eye(4)[self.ends[edge]], facet, axis=1)
            found = limits_on_facets(misfit, pieces, where, parts.literal).transpose(1, 2, 0)
            undefined.append(pieces.centre[~np.isfinite(found).all(axis=(1, 2))])
            found[~np.isfinite(found)] = 0
            direction = np.diff(cells.sides[pieces.cell[:, None], self.ends[edge]], axis=1)  # (piece, 1, component)
            slopes.append((found[..., 3:].reshape(*found.shape[:2], 3, 3) @ direction[..., None])[..., 0])
            numbers.append(self.all.indices[pieces.cell, edge])
            values.append(found[..., :3])
        self.rows = Gather(discrete.comm, nodes.size, np.concatenate(numbers))
        #: d and its derivative along the edge, indexed (row, point, component).
        self.values = np.concatenate(values)
        self.slopes = np.concatenate(slopes)
        #: The centres of the facets on whose edges some samples had no finite value, and were taken as zero.
        self.undefined = np.concatenate(undefined)

    def jump(self, least: float) -> str | None:
        """Where d differs between the facets of an edge, or has a component that a slip wall or a port forbids."""
        geometry = self.cells.geometry
        rows = self.rows
        held = (np.eye(3) - self.cells.free) * (geometry.on_boundary & ~self.cells.discrete.boundary.wall)[
            ..., None, None
        ]
        forbidden = rows.read(self.all.add(np.einsum("ef,cfij->ceij", ~self.has, held)))
        faults = abs(self.values - rows.read(rows.mean(self.values))) + abs(self.values @ forbidden)
        cell, edge = self.all.read(rows.add(faults.max(axis=(1, 2)) > least) > 0).nonzero()
        return first_point(geometry.comm, geometry.vertices[cell[:, None], self.ends[edge]].mean(axis=1))

    def cones(self) -> tuple[np.ndarray, np.ndarray]:
        """‖∇‖_K and ‖div‖_K of the edges' cones, as far as the facets' cones do not hold them; and their fluxes.

        With s along the edge from a to b, the gradient is (d − s d') ⊗ ∇λ_a + (d + (1 − s) d') ⊗ ∇λ_b.
        """
        geometry = self.cells.geometry
        wall = self.cells.discrete.boundary.wall
        back, along = self.points.T[..., None]
        at_ends = np.concatenate([self.values - along * self.slopes, self.values + back * self.slopes], axis=2)
        gram = self.all.read(self.rows.mean(at_ends.swapaxes(1, 2) * self.weights @ at_ends)).reshape(-1, 6, 2, 3, 2, 3)
        hats = geometry.hat_gradients[:, self.ends]  # (cell, edge, end, direction)
        squares = [np.einsum(f"ce{pairs}->ce", gram, hats, hats) for pairs in ("aibi,ceaj,cebj", "aibj,ceai,cebj")]
        on_facet = (~self.has).astype(float)  # (edge, facet)
        norms = (np.sqrt(np.abs(squares) * geometry.volume[:, None]) * abs(1 - wall @ on_facet.T)).sum(axis=2)
        means = on_facet.T @ self.all.read(self.rows.mean(self.weights @ self.values))  # (cell, facet, component)
        return norms, 2 / 3 * geometry.facet_area * (means * geometry.normal).sum(axis=2) * ~wall


def lifting(cells: Cells, walls: Walls | None, w: Function | None) -> Lifting:
    """Bound the lifting of g − `w`. On the facets, `w` must have the reconstruction's values."""
    discrete = cells.discrete
    geometry = cells.geometry
    d = cells.dimension
    if walls is None or w is None:
        return Lifting(np.zeros(geometry.size), np.zeros(geometry.on_boundary.shape), [])
    parts = walls.parts
    caveats = wall_caveats(discrete, walls)
    misfit = translate(geometry, [walls.velocity - w, discrete.spaces.tangential(walls.gradient - ufl.grad(w))])
    sampled = _sampled(parts, misfit)
    # On a piece that counts as a point, the ends take the place of the samples.
    has_ends = np.isfinite(corner_values(parts, slice(d))).all(axis=(0, 1, 2))
    caveats = caveats or _undefined(
        geometry, parts.pieces.centre[np.where(point_like(parts), ~has_ends, sampled.undefined)]
    )
    if d == 3 and caveats:
        return Lifting(_estimated(parts, sampled), np.zeros(geometry.on_boundary.shape), caveats)
    cones, flux = _facet_cones(cells, parts, sampled)
    gradient, divergence = cones.sum(axis=2)
    crossing = np.zeros(flux.shape)
    if d == 3:
        edges = _Edges(cells, parts, misfit)
        where = edges.jump(1e-11 * walls.size)
        caveats = _undefined(geometry, edges.undefined) or ([jump_message(where)] if where else [])
        more, crossing = edges.cones()
        gradient = gradient + more[0]
        divergence = divergence + more[1]

    error, missed_flux, rounding, variation = _errors(geometry, parts)
    leaks = np.maximum(abs(flux) + missed_flux - rounding - 1e-13 * walls.size * geometry.facet_area, 0)
    # Along a spanning tree of the cells, no facet has to carry more than the sum of the leaks.
    carried = abs(crossing) + total(discrete.comm, leaks)
    rest = (carried * _bubbles(geometry) + variation).sum(axis=1)
    gradient = gradient + error.sum(axis=1) + rest
    divergence = divergence + math.sqrt(d) * error.sum(axis=1) + rest
    return Lifting(gradient + divergence_constant(cells.sides, geometry.height) * divergence, leaks, caveats)
