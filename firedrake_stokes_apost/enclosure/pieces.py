"""Parts of cells or of facets, each a simplex, and the ways to split them."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..elements.reference_cell import face_corners
from ..meshes.geometry import Geometry

#: The probe of a piece of a facet lies this share of the piece's diameter off it.
PROBE = 0.01


def _combined(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """``weights @ corners`` as one large product, with each coordinate contiguous in memory."""
    return np.moveaxis(np.tensordot(corners.transpose(2, 0, 1), weights, (2, 1)), 0, 2)


@dataclass(frozen=True)
class Pieces:
    """Every array is indexed by piece first."""

    #: The owned cell that the piece is part of, and the facet; 0 for a piece of the cell itself.
    cell: np.ndarray
    facet: np.ndarray
    #: Its corners, indexed (piece, corner, coordinate): in space, and barycentric in the cell.
    corners: np.ndarray
    barycentric: np.ndarray
    #: Its length, area or volume.
    measure: np.ndarray
    #: For a piece of lower dimension, the unit vector towards the side that limits are taken from. Otherwise zero.
    inward: np.ndarray

    @classmethod
    def of_cells(cls, geometry: Geometry) -> "Pieces":
        cells = np.arange(geometry.size)
        d = geometry.dimension
        own = np.broadcast_to(np.eye(d + 1), (len(cells), d + 1, d + 1))
        return cls(cells, 0 * cells, geometry.vertices, own, geometry.volume, np.zeros((len(cells), d)))

    @classmethod
    def of_facets(cls, geometry: Geometry, mask: np.ndarray) -> "Pieces":
        """The facets in `mask`, which is indexed (cell, facet), each seen from that cell."""
        cells, facets = np.nonzero(mask)
        count = geometry.dimension + 1
        corners = face_corners(count)[facets]
        where = geometry.vertices[cells[:, None], corners]
        return cls(cells, facets, where, np.eye(count)[corners], geometry.facet_area[mask], -geometry.normal[mask])

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in dataclasses.fields(cls)))

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, which: np.ndarray | slice) -> "Pieces":
        return Pieces(*(getattr(self, field.name)[which] for field in dataclasses.fields(self)))

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @property
    def centre(self) -> np.ndarray:
        return self.corners.mean(axis=1)

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.array(list(itertools.combinations(range(self.dimension + 1), 2)))

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.corners[:, self._edges[:, 0]] - self.corners[:, self._edges[:, 1]], axis=2)

    @cached_property
    def diameter(self) -> np.ndarray:
        return self._lengths.max(axis=1)

    @cached_property
    def rounding(self) -> np.ndarray:
        """How far round-off may move a point of the piece."""
        return 4 * np.finfo(float).eps * abs(self.corners).max(axis=(1, 2), initial=0.0)

    def points(self, geometry: Geometry, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points with these weights on the corners, then the centre and the probe: in space, and barycentric."""
        weights = np.vstack([weights, np.full((2, self.dimension + 1), 1 / (self.dimension + 1))])
        # Offsets from one corner keep a coordinate exact where it is constant.
        where = _combined(weights, self.corners - self.corners[:, :1])
        where += self.corners[:, :1]
        exact = (weights == 1).nonzero()
        where[:, exact[0]] = self.corners[:, exact[1]]
        barycentric = _combined(weights, self.barycentric)
        if self.dimension < geometry.dimension:
            step = PROBE * self.diameter[:, None] * self.inward
            where[:, -1] += step
            barycentric[:, -1] += np.einsum("pvi,pi->pv", geometry.hat_gradients[self.cell], step)
        return where, barycentric

    def in_order(self) -> "Pieces":
        """With the corners sorted by their coordinates, so that splitting does not depend on the number of ranks."""
        order = np.lexsort(self.corners.transpose(2, 0, 1))[..., None]
        return dataclasses.replace(
            self,
            corners=np.take_along_axis(self.corners, order, 1),
            barycentric=np.take_along_axis(self.barycentric, order, 1),
        )

    def _split(self, first: np.ndarray, second: np.ndarray, share: np.ndarray) -> "Pieces":
        """Cut each piece in two, at this share of the way from its corner `first` to `second`."""
        rows = np.arange(len(self))
        halves = []
        for moved, part in ((second, share), (first, 1 - share)):
            corners = self.corners.copy()
            barycentric = self.barycentric.copy()
            for array in (corners, barycentric):
                array[rows, moved] = array[rows, first] + share[:, None] * (array[rows, second] - array[rows, first])
            halves.append(Pieces(self.cell, self.facet, corners, barycentric, self.measure * part, self.inward))
        return Pieces.joined(halves)

    def bisected(self, times: int) -> "Pieces":
        """Halve the longest edges. The children of piece i are those whose index is i modulo the present count."""
        pieces = self
        for _ in range(times):
            longest = (pieces._lengths >= (1 - 1e-9) * pieces.diameter[:, None]).argmax(axis=1)
            first, second = pieces._edges[longest].T
            pieces = pieces._split(first, second, np.full(len(pieces), 0.5))
        return pieces

    def graded(self, levels: np.ndarray) -> tuple["Pieces", np.ndarray]:
        """Grade edges towards a cell's vertex, with four segments for each level. Return those and their parents."""
        parents = np.repeat(np.arange(len(self)), (4 * levels + 1) * (levels > 0))
        if not len(parents):
            return self[parents], parents
        whole = self[parents]
        place = np.arange(len(parents)) - np.searchsorted(parents, parents)
        steps = place[:, None] + [1, 0]  # (segment, near or far end)
        shares = np.where(steps > 4 * levels[parents, None], 0.0, 0.5 ** (steps // 4) * (1 - steps % 4 / 8))
        rows = np.arange(len(parents))
        near = whole.barycentric.max(axis=2).argmax(axis=1)
        corners, barycentric = (
            ends[rows, near, None] + shares[..., None] * (ends[rows, 1 - near] - ends[rows, near])[:, None]
            for ends in (whole.corners, whole.barycentric)
        )
        measure = whole.measure * (shares[:, 1] - shares[:, 0])
        return Pieces(whole.cell, whole.facet, corners, barycentric, measure, whole.inward), parents

    def cut(self, levels: np.ndarray) -> "Pieces":
        """Split an edge where the affine function with these values at the corners is zero."""
        high = levels.max(axis=1)
        low = levels.min(axis=1)
        return self._split(levels.argmax(axis=1), levels.argmin(axis=1), high / (high - low))

    def faces(self, mask: np.ndarray) -> "Pieces":
        """The faces in `mask`, which is indexed (piece, opposite corner), each seen from its piece."""
        pieces, opposite = np.nonzero(mask)
        kept = face_corners(self.dimension + 1)[opposite]
        whole = self[pieces]
        corners = self.corners[pieces[:, None], kept]
        rise = self.corners[pieces, opposite] - corners[:, 0]
        along = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]
        rise -= np.einsum("pik,pjk,pj->pi", along, along, rise)
        height = np.maximum(np.linalg.norm(rise, axis=1), np.finfo(float).tiny)
        barycentric = self.barycentric[pieces[:, None], kept]
        measure = self.dimension * whole.measure / height
        return Pieces(whole.cell, whole.facet, corners, barycentric, measure, rise / height[:, None])
