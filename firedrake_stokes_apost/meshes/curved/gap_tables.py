"""The gaps to the true walls that were measured as a first mesh was made, which its angles cannot show.

They come from a declared shape's formula, or from how far mending has moved a wall.
"""

from typing import NamedTuple

import numpy as np

from ..geometry import centroids, search_tree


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


class MeasuredGaps(NamedTuple):
    """The measured gaps of the facets on walls and interfaces; in 3D also of their edges, if mending has moved any."""

    facets: GapTable
    edges: GapTable | None = None
