"""Finds the faults of a geometry's curves that Gmsh may miss, or fail at with no place."""

import numpy as np
from scipy.spatial import KDTree

from .session import TOO_SMALL, extents, fail, is_discrete, model, note, place

#: The pieces that a curve is cut into, by its type. Any other type may be a spline through many points.
_PIECES = {"Line": 1, "Circle": 128, "Ellipse": 256}
_PIECES_OF_A_SPLINE = 4096


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _points(curve: int, parameters: np.ndarray) -> np.ndarray:
    return model.getValue(1, curve, parameters).reshape(-1, 3)


def _crossing_pairs(chords: np.ndarray) -> np.ndarray:
    """The pairs of these chords, indexed (chord, end, coordinate), that meet and are not parallel."""
    starts, steps = chords[:, 0], chords[:, 1] - chords[:, 0]
    lengths = np.linalg.norm(steps, axis=1)
    middles = chords.mean(axis=1)
    near = KDTree(middles).query_ball_point(middles, 1.001 * lengths)
    a, b = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near).astype(int)
    turn = _cross(steps[a], steps[b])
    with np.errstate(all="ignore"):
        shares = np.array([_cross(starts[b] - starts[a], steps[other]) / turn for other in (b, a)])
    meet = (abs(shares - 0.5) <= 0.5 + 1e-9).all(axis=0) & (abs(turn) > 1e-4 * lengths[a] * lengths[b])
    return np.unique(np.sort(np.column_stack([a, b])[meet], axis=1), axis=0)


def _true_crossing(curves: np.ndarray, ranges: np.ndarray) -> np.ndarray | None:
    """Where two pieces of curves cross, if they do so on ever shorter chords."""
    for _ in range(6):
        cuts = np.linspace(ranges[:, 0], ranges[:, 1], 17, axis=1)
        points = np.array([_points(curve, own) for curve, own in zip(curves, cuts, strict=True)])
        pairs = _crossing_pairs(np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 3))
        if not len(pairs := pairs[(pairs[:, 0] < 16) & (pairs[:, 1] >= 16)] % 16):
            return None
        ranges = np.array([own[first : first + 2] for own, first in zip(cuts, pairs[0], strict=True)])
    return _points(curves[0], ranges[0]).mean(axis=0)


def _check_surface(surface: int) -> None:
    curves, ranges, chords = [], [], []
    for _, curve in set(model.getBoundary([(2, surface)], combined=False, oriented=False)):
        (low,), (high,) = model.getParametrizationBounds(1, curve)
        cuts = np.linspace(low, high, _PIECES.get(model.getType(1, curve), _PIECES_OF_A_SPLINE) + 1)
        points = _points(curve, cuts)
        curves.append(np.full(len(cuts) - 1, curve))
        ranges.append(np.column_stack([cuts[:-1], cuts[1:]]))
        chords.append(np.stack([points[:-1], points[1:]], axis=1))
    owners, intervals, ends = map(np.concatenate, (curves, ranges, chords))
    pairs = _crossing_pairs(ends)
    apart = np.linalg.norm(ends[pairs[:, 0], :, None] - ends[pairs[:, 1], None], axis=3).min(axis=(1, 2))
    close = 1e-3 * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)[pairs].min(axis=1) + 1e-12 * max(extents())
    for pair in pairs[apart > close]:  # the others only follow one another
        point = _true_crossing(owners[pair], intervals[pair])
        corners = [_points(curve, np.ravel(model.getParametrizationBounds(1, curve))) for curve in owners[pair]]
        if point is not None and np.linalg.norm(np.vstack(corners) - point, axis=1).min() > 1e-4 * max(extents()):
            first, second = sorted(owners[pair])
            which = f"curve {first} crosses itself" if first == second else f"curves {first} and {second} cross"
            fail(f"the outline of its surface {surface} cannot be meshed: {which} at {place(point)}")


def note_fused_gaps() -> None:
    """Warn where OpenCASCADE has closed a gap. It puts a vertex in the middle, which then lies on neither curve."""
    for _, curve in set(model.occ.getEntities(1)) & set(model.getEntities(1)):
        ends = _points(curve, np.ravel(model.getParametrizationBounds(1, curve)))
        for vertex in model.getAdjacencies(1, curve)[1]:
            point = model.getValue(0, vertex, [])
            if 1e-6 * max(extents()) < np.linalg.norm(ends - point, axis=1).min() < 3e-7:
                note("fused-gap", "geometry", f"a gap at {place(point)} has been closed, or a corner moved{TOO_SMALL}")
                return


def check_outlines() -> None:
    """Fail, with the place, if a surface that will be saved has curves that cross."""
    for surface in model.getEntities(2):
        curves = model.getBoundary([surface], combined=False, oriented=False)
        is_saved = len(model.getPhysicalGroupsForEntity(*surface)) or not model.getPhysicalGroups(2)
        if is_saved and curves and not any(is_discrete(c) or model.getType(*c) == "Unknown" for c in curves):
            _check_surface(surface[1])
