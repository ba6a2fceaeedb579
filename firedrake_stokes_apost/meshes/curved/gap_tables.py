"""The gaps to the true walls that were measured as a first mesh was made, which its angles cannot show.

They come from a declared shape's formula, from how far mending has moved a wall, or from the curves in a file.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import centroids, search_tree
from .ridges import FLAT

#: By dimension, the factor by which the estimate of a gap may fall short. A goal's bar allows for that much.
GAP_MARGIN = {2: 1.5, 3: 3.0}


class GapTable:
    """For some facets or edges of a whole mesh: their centres, widths and mean distances from the true wall."""

    def __init__(self, corners: np.ndarray, gaps: np.ndarray) -> None:
        """`corners` are indexed (facet or edge, corner, coordinate)."""
        widths = np.linalg.norm(np.ptp(corners, axis=1), axis=1)
        # Sorted, they are in the same order on any number of ranks.
        self._rows = np.unique(np.column_stack([centroids(corners), widths, gaps]), axis=0)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The width and the gap of the facet or edge whose centre lies nearest to each point."""
        return self._rows[search_tree(self._rows[:, :-2]).query(points)[1], -2:].T

    def correct(self, middles: np.ndarray, gaps: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps and curvatures that were estimated from angles, or the measured ones if those are far larger."""
        widths, measured = self.nearest(middles)
        is_missed = measured > 2 * gaps
        return np.where(is_missed, measured, gaps), np.maximum(curvatures, is_missed * measured / widths**2)


class ChordTable:
    """The flat facets or edges of a first mesh that stand for curved ones, with their mean distances from those.

    The facets of all finer meshes lie inside them. Those of a mesh that has since been moved do not, and get nothing.
    """

    def __init__(self, corners: np.ndarray, gaps: np.ndarray) -> None:
        """`corners` are indexed (facet or edge, corner, coordinate)."""
        widths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        is_curved = 12 * gaps > FLAT * widths  # a chord lies hθ/12 from its arc
        self._corners = corners[is_curved]
        self._widths = widths[is_curved]
        self._gaps = gaps[is_curved]

    def __bool__(self) -> bool:
        return len(self._gaps) > 0

    def _holding(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a chord and a point that lies in it, as two arrays of indices."""
        near = search_tree(points).query_ball_point(centroids(self._corners), self._widths)
        chord = np.repeat(np.arange(len(near)), list(map(len, near)))
        point = np.concatenate(near).astype(int)
        edges = self._corners[:, 1:] - self._corners[:, :1]  # (chord, edge, coordinate)
        offsets = points[point] - self._corners[chord, 0]
        weights = np.einsum("px,pxe->pe", offsets, np.linalg.pinv(edges)[chord])
        distances = np.linalg.norm(offsets - np.einsum("pe,pex->px", weights, edges[chord]), axis=1)
        is_inside = (weights.min(axis=1) >= 0) & (weights.sum(axis=1) <= 1) & (distances <= 1e-6 * self._widths[chord])
        return chord[is_inside], point[is_inside]

    def correct(self, middles: np.ndarray, gaps: np.ndarray, curvatures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps and curvatures that were estimated from angles, or the measured ones if those exceed the margin."""
        if not self or not len(middles):
            return gaps, curvatures
        chord, point = self._holding(middles)
        measured, bending = np.zeros((2, len(middles)))
        np.maximum.at(measured, point, self._gaps[chord])
        np.maximum.at(bending, point, 12 * self._gaps[chord] / self._widths[chord] ** 2)
        is_missed = measured > GAP_MARGIN[middles.shape[1]] * gaps
        return np.where(is_missed, measured, gaps), np.where(is_missed, bending, curvatures)


class Chords(NamedTuple):
    """The measured gaps of a mesh that was read at order 1, from a file that knows its curves."""

    facets: ChordTable
    edges: ChordTable | None = None


class MeasuredGaps(NamedTuple):
    """The measured gaps of the facets on walls and interfaces; in 3D also of their edges, if mending has moved any."""

    facets: GapTable
    edges: GapTable | None = None
