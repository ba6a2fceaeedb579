"""Plane sections of a tetrahedral mesh, and the choice of a plane that shows the domain. NumPy only.

`cells` is always indexed (cell, vertex, coordinate).
"""

import math
from dataclasses import dataclass

import numpy as np

from ...meshes.geometry import centroids

#: With a cell's corners sorted by height, the edges that a plane cuts when 1, 2 or 3 lie below it, in order round
#: the section. A triangle repeats its last corner.
_CUT_EDGES = np.array(
    [[(0, 1), (0, 2), (0, 3), (0, 3)], [(0, 2), (0, 3), (1, 3), (1, 2)], [(0, 3), (1, 3), (2, 3), (2, 3)]]
)
#: A mesh is graded if its smallest cell has less than this share of the mean volume.
_GRADED = 1 / 30


@dataclass(frozen=True)
class Section:
    """What the plane x·normal = offset cuts from a mesh."""

    normal: np.ndarray
    offset: float
    #: The cells that are cut, and their polygons, indexed (cell, corner, coordinate).
    cells: np.ndarray
    polygons: np.ndarray
    area: float


def _section(cells: np.ndarray, normal: np.ndarray, offset: float) -> Section:
    heights = cells @ normal - offset  # (cell, vertex)
    below = (heights <= 1e-9 * np.ptp(heights, axis=1, keepdims=True)).sum(axis=1)
    if (below == 4).all():  # the plane may still hold the mesh's top
        heights = -heights
        below = (heights <= 1e-9 * np.ptp(heights, axis=1, keepdims=True)).sum(axis=1)
    crossed = np.nonzero((below > 0) & (below < 4))[0]
    upwards = np.argsort(heights[crossed], axis=1)
    ends = upwards[np.arange(len(crossed))[:, None, None], _CUT_EDGES[below[crossed] - 1]]  # (cell, corner, end)
    low, high = (heights[crossed[:, None], ends[..., end], None] for end in (0, 1))
    start, stop = (cells[crossed[:, None], ends[..., end]] for end in (0, 1))
    polygons = start + (stop - start) * low / (low - high)
    areas = abs(np.cross(polygons[:, 2] - polygons[:, 0], polygons[:, 3] - polygons[:, 1]) @ normal) / 2
    real = areas > 1e-12 * np.ptp(heights[crossed], axis=1) ** 2  # not only a vertex or an edge
    return Section(normal, offset, crossed[real], polygons[real], float(areas.sum()))


def _volumes(cells: np.ndarray) -> np.ndarray:
    return abs(np.linalg.det(cells[:, 1:] - cells[:, :1])) / 6


def _direction(vector: np.ndarray) -> np.ndarray:
    """The unit vector along `vector` whose largest component is positive; of two alike, the first."""
    unit = vector / np.linalg.norm(vector)
    return unit * np.sign(unit[abs(unit) > 0.9 * abs(unit).max()][0])


def _perpendicular(vector: np.ndarray) -> np.ndarray:
    """A direction across the unit `vector`; a level one, unless that is nearly upright."""
    return _direction(np.cross((0, 0, 1) if abs(vector[2]) < 0.99 else (0, 1, 0), vector))


def _own_axes(cells: np.ndarray) -> np.ndarray:
    """The coordinate axes, or the domain's axes of inertia if it lies askew and fits a far smaller box along them."""
    moments, vectors = np.linalg.eigh(np.cov(centroids(cells).T, aweights=_volumes(cells), ddof=0))
    lower_gap, upper_gap = np.diff(moments) / np.maximum(moments[1:], 1e-300)
    if max(lower_gap, upper_gap) < 0.2:
        return np.eye(3)
    first = _direction(vectors[:, 2 if upper_gap > lower_gap else 0])
    # A round pipe has no second axis of its own, and round-off must not choose one.
    second = _direction(vectors[:, 1]) if min(lower_gap, upper_gap) > 0.2 else _perpendicular(first)
    own = np.array([first, second, _direction(np.cross(first, second))])
    own_box, box = (np.ptp(cells @ frame.T, axis=(0, 1)).prod() for frame in (own, np.eye(3)))
    return own if own_box < 0.7 * box else np.eye(3)


def _rounded(value: float, size: float) -> float:
    """`value` with few digits, moved by at most a twentieth of `size`."""
    return round(float(value), 1 - math.floor(math.log10(size))) + 0.0


def _best_along(cells: np.ndarray, normal: np.ndarray) -> Section:
    """The section through the middle; or through a graded mesh's smallest cell, if that shows as much."""
    heights = cells @ normal
    volumes = _volumes(cells)
    low = heights.min()
    width = np.ptp(heights)
    shares = (0.5, 0.3, 0.7, 0.1, 0.9)
    sections = [_section(cells, normal, _rounded(low + share * width, width / 3)) for share in shares]
    widest = max(section.area for section in sections)
    central = next(section for section in sections if section.area >= 0.6 * widest)
    if volumes.min() > _GRADED * volumes.mean():
        return central
    smallest = np.nonzero(volumes <= (1 + 1e-6) * volumes.min())[0]
    through = heights[smallest[np.lexsort(centroids(cells[smallest]).T)[0]]]
    # A flat wall that the cell touches shows whole faces, where a plane just beside it would show slivers.
    walls = [end for end in (low, heights.max()) if abs(through - end).min() < 1e-9 * np.ptp(through)]
    finest = (_section(cells, normal, at) for at in (*walls, _rounded(through.mean(), np.ptp(through))))
    return next((section for section in finest if section.area >= 0.97 * central.area), central)


def section(cells: np.ndarray, point: np.ndarray | None, normal: np.ndarray | None) -> Section:
    """The section through `point` with this `normal`. What is not given is chosen to show much of the domain."""
    normals = _own_axes(cells)[[1, 2, 0]] if normal is None else [normal / np.linalg.norm(normal)]
    sections = [_best_along(cells, n) if point is None else _section(cells, n, float(point @ n)) for n in normals]
    widest = max(each.area for each in sections)
    return next(each for each in sections if each.area >= 0.7 * widest)


def plane_axes(cells: np.ndarray, cut: Section) -> np.ndarray:
    """The directions to the right and upwards in a picture of the section. A long one lies on its side."""
    within = [axis for axis in (*_own_axes(cells), *np.eye(3)) if abs(axis @ cut.normal) < 1e-9]
    first = within[0] if within else _perpendicular(cut.normal)
    frame = np.array([first, _direction(np.cross(cut.normal, first))])
    frame = frame[np.argsort(abs(frame[:, 2]).round(6), kind="stable")]
    width, height = np.ptp(cut.polygons @ frame.T, axis=(0, 1))
    return frame[::-1] if height > 2 * width else frame
