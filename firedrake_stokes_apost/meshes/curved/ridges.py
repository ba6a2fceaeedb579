"""Tells from the angles between a surface's facets how far they lie from the smooth surface that they stand for.

A flat is a largest set of joined facets in one plane, so refining a polygon changes nothing here. Facets meet in
ridges: vertices in 2D, edges in 3D. A curve is a run of flats whose gentle ridges all turn the same way.
The edges of a rim within a wall in 3D are taken as the facets of a wall in 2D are.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ...elements.reference_cell import face_corners

#: A ridge is gentle between these angles: a heptagon, Gmsh's coarsest circle, is a curve, and a hexagon is not.
FLAT, SHARP = 1e-4, math.radians(55)
#: Between curved facets, an angle above this share of their own turn is a true corner.
_TRUE_CORNER = 0.35
#: Lengths or angles are alike up to this ratio, which leaves room for a graded mesh.
_ALIKE = 1.6
#: Gmsh gives a closed curve at least this many edges.
_FEWEST_EDGES = 7
#: None of those edges is longer than this multiple of their mean.
_LONGEST_EDGE = 1.25


@dataclass(frozen=True)
class Facets:
    """The facets of one surface, from all ranks."""

    corners: np.ndarray
    vertices: np.ndarray
    normal: np.ndarray
    area: np.ndarray


def neighbours(facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """The two facets of each ridge, and their corners opposite it; indexed (side, ridge)."""
    count, d = facets.vertices.shape
    keys = np.sort(facets.vertices[:, face_corners(d)], axis=2).reshape(count * d, d - 1)
    order = np.lexsort(keys.T)
    first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    return np.divmod(np.stack([order[first], order[first + 1]]), d)


def _ridges(facets: Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each ridge: its two facets; the unit vector from each across it; its length; and its angle, + if convex."""
    d = facets.vertices.shape[1]
    pair, opposite = neighbours(facets)
    others = face_corners(d)
    ends = facets.corners[pair[..., None], others[opposite]]
    across = ends[:, :, 0] - facets.corners[pair, opposite]
    length = np.ones(pair.shape[1])
    if d == 3:
        along = ends[:, :, 1] - ends[:, :, 0]
        length = np.linalg.norm(along[0], axis=1)
        across -= along * (across * along).sum(axis=2, keepdims=True) / length[:, None] ** 2
    across /= np.linalg.norm(across, axis=2, keepdims=True)
    near, far = facets.normal[pair]
    return pair, across, length, np.arctan2((far * across[0]).sum(axis=1), (far * near).sum(axis=1))


def groups(count: int, pairs: np.ndarray) -> np.ndarray:
    """A number for each of `count` things, shared by those that a chain of `pairs` (side, pair) joins."""
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _covariances(facets: Facets, flat: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The covariance of the points of each flat."""
    _, d, size = facets.corners.shape
    centres = facets.corners.mean(axis=1)
    middles = np.zeros((len(areas), size))
    moments = np.zeros((len(areas), size, size))
    np.add.at(middles, flat, centres * (facets.area / areas[flat])[:, None])
    spokes = facets.corners - centres[:, None]
    offsets = centres - middles[flat]
    own = np.einsum("fci,fcj->fij", spokes, spokes) / (d * (d + 1)) + offsets[:, :, None] * offsets[:, None]
    np.add.at(moments, flat, own * (facets.area / areas[flat])[:, None, None])
    return moments


def _on_ovals(sides: np.ndarray, angle: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which ridges lie on a closed, convex line of about equal chords. A coarse ellipse turns sharply at its tips."""
    loop = groups(len(lengths), sides)
    is_turn = abs(angle) > FLAT
    chords = np.bincount(loop)
    longest = np.zeros(len(lengths))
    np.maximum.at(longest, loop, lengths)
    is_convex = abs(np.bincount(loop[sides[0]], np.sign(angle) * is_turn, len(chords))) == chords
    is_even = longest[: len(chords)] * chords <= _LONGEST_EDGE * np.bincount(loop, lengths)
    return is_turn & (is_convex & is_even & (chords >= _FEWEST_EDGES))[loop[sides[0]]]


def flat_gaps(facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance of each facet's flat from the curve, and the curvature there. Both are 0 off a curve.

    A chord of length h between two turns of θ lies hθ/12 from its arc. In general the gap is the curvature, taken
    from the ridges, times the flat's variance across them; for a triangle it is half as much again.
    """
    pair, across, length, angle = _ridges(facets)
    flat = groups(len(facets.area), pair[:, abs(angle) <= FLAT])
    areas = np.bincount(flat, facets.area)
    borders = np.unique(np.hstack([flat[pair], flat[pair[::-1]]])[:, np.tile(abs(angle) > FLAT, 2)], axis=1)
    is_triangle = np.bincount(borders[0], minlength=len(areas)) == 3
    gentle = (abs(angle) > FLAT) & (abs(angle) <= SHARP)
    is_line = facets.vertices.shape[1] == 2
    if is_line:
        gentle |= _on_ovals(flat[pair], angle, areas)
    sides = flat[pair[:, gentle]]
    across = across[:, gentle]
    turn = (angle * length)[gentle] / 2

    def per_flat(values: np.ndarray) -> np.ndarray:
        return np.bincount(sides.ravel(), np.broadcast_to(values, sides.shape).ravel(), len(areas))

    joined = np.unique(np.hstack([sides, sides[::-1]]), axis=1)
    bent = (np.bincount(joined[0], minlength=len(areas)) > 1) & (abs(per_flat(turn)) >= 0.5 * per_flat(abs(turn)))
    surface = groups(len(areas), sides)
    # A chamfer has one bent flat, and a nozzle none. In 3D a tapered duct has four.
    runs = np.unique(sides[:, bent[sides].all(axis=0)])
    curved = np.bincount(surface[runs], minlength=len(areas))[surface] >= (2 if is_line else 5)
    if is_line:  # three like chords between corners, with like turns, are an arc and no chamfer
        like_chords = per_flat(areas[sides].max(axis=0) <= _ALIKE * areas[sides].min(axis=0)) == 2
        # This says that the two turns have one sign, and that neither is over _ALIKE times the other.
        like_turns = (1 + _ALIKE) ** 2 * per_flat(turn**2) <= (1 + _ALIKE**2) * per_flat(turn) ** 2
        curved |= np.isin(surface, surface[like_chords & like_turns]) & (np.bincount(surface)[surface] == 3)

    variance = np.einsum("sri,srij,srj->sr", across, _covariances(facets, flat, areas)[sides], across)
    # A long flat beside a short one is a straight wall that the curve runs into.
    straight = per_flat(abs(turn) * (variance > 25 * variance[::-1])) > 0.5 * per_flat(abs(turn))
    curved &= ~straight | (not is_line) & is_triangle
    gaps = abs(per_flat(turn * variance)) * np.where(is_triangle, 1.5, 1.0) / areas
    return (gaps * curved)[flat], (abs(per_flat(turn)) / areas * curved)[flat]


def ridge_points(d: int) -> np.ndarray:
    """Points on each ridge of a facet, as weights on its corners; indexed (ridge, point, corner)."""
    return (np.ones((1, 1)) if d == 2 else np.array([[0.15, 0.85], [0.5, 0.5], [0.85, 0.15]])) @ np.eye(d)[
        face_corners(d)
    ]


def _gap_over_kink(order: int) -> float:
    """For an arc interpolated at this order: the mean gap, over its chord times the angle to the next such arc."""
    roots = list(np.linspace(0, 1, order + 1))
    if order % 2 == 0:  # an arc is symmetric about its middle, so the error has a double root there
        roots.append(0.5)
    error = np.polynomial.Polynomial.fromroots(roots)
    return float(abs(error(np.linspace(0, 1, 400))).mean() / abs(2 * error.deriv()(0)))


def curved_gaps(facets: Facets, normals: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
    """As `flat_gaps`, for curved facets with these `normals` at the `ridge_points`; and their largest false angle."""
    count = len(facets.area)
    pair, opposite = neighbours(facets)
    turn = 2 * np.linalg.norm(normals - facets.normal[:, None, None], axis=3).max(axis=(1, 2))
    kink = np.linalg.norm(np.subtract(*normals[pair, opposite]), axis=2).mean(axis=1)
    smooth = kink < _TRUE_CORNER * turn[pair].max(axis=0)
    sides = pair[:, smooth].ravel()
    kink = np.tile(kink[smooth], 2)
    width = np.linalg.norm(facets.corners[:, :, None] - facets.corners[:, None], axis=3).max(axis=(1, 2))
    mean_kink = np.bincount(sides, kink, count) / np.maximum(np.bincount(sides, minlength=count), 1)
    largest = np.zeros(count)
    np.maximum.at(largest, sides, kink)
    return _gap_over_kink(order) * width * mean_kink * (turn > FLAT), turn / width, largest
