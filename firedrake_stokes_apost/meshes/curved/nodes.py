"""The nodes of a whole mesh's curved cells, on one rank, for the code that moves them."""

import dataclasses
from functools import cached_property

import numpy as np

from ...elements.bernstein import lattice, powers
from ...elements.reference_cell import face_corners
from ..build import MeshData
from .maps import Maps, blended


def rows(table: np.ndarray) -> np.ndarray:
    """One comparable item for each row, whatever the order of its entries."""
    table = np.ascontiguousarray(np.sort(table, axis=1), dtype=np.int64)
    return table.view(f"V{8 * table.shape[1]}").ravel()


class Nodes:
    """`points` are indexed (cell, node, coordinate). Cells that share a node give it the same entry in `numbers`.

    Masks are indexed (cell, facet).
    """

    def __init__(self, data: MeshData) -> None:
        self._data = data
        self.points = data.cell_nodes.copy()
        self.corners = data.cells.shape[1]
        self.order = self.maps.order
        self.exponents = powers(self.corners, self.order)
        keys = np.where(self.exponents > 0, data.cells[:, None] * (self.order + 1) + self.exponents, -1)
        self.numbers = np.unique(rows(keys.reshape(-1, self.corners)), return_inverse=True)[1].reshape(keys.shape[:2])
        self.count = int(self.numbers.max()) + 1
        self._sides = rows(data.cells[:, face_corners(self.corners)].reshape(-1, self.corners - 1))
        self._facets = np.unique(self._sides, return_inverse=True)[1].reshape(data.cells.shape)

    @property
    def maps(self) -> Maps:
        return Maps.of(self.points)

    def _sides_in(self, cells: np.ndarray) -> np.ndarray:
        """How many of each facet's cells are among these."""
        return np.bincount(self._facets[cells].ravel(), minlength=self._facets.max() + 1)[self._facets]

    @cached_property
    def on_boundary(self) -> np.ndarray:
        return self._sides_in(np.arange(len(self.points))) == 1

    def tagged(self, tag: int) -> np.ndarray:
        return np.isin(self._sides, rows(self._data.facets[tag])).reshape(self._facets.shape)

    def tag_table(self) -> np.ndarray:
        """Whether each facet has each tag, indexed (cell, facet, tag)."""
        return np.stack([np.zeros_like(self.on_boundary), *map(self.tagged, self._data.facets)], axis=2)[..., 1:]

    def rim(self, cells: np.ndarray) -> np.ndarray:
        """The facets between these cells and the others."""
        return (self._sides_in(np.unique(cells)) == 1) & ~self.on_boundary

    @cached_property
    def surfaces(self) -> np.ndarray:
        """The facets that give the domain its shape: the boundary, the tagged ones and the interfaces."""
        masks = [self.on_boundary, *map(self.tagged, self._data.facets), *map(self.rim, self._data.regions.values())]
        return np.any(masks, axis=0)

    def on(self, facets: np.ndarray) -> np.ndarray:
        """Which nodes, by number, lie on these facets."""
        return np.bincount(self.numbers[facets @ (self.exponents == 0).T], minlength=self.count) > 0

    def by_number(self, values: np.ndarray) -> np.ndarray:
        """One cell's value for each node."""
        result = np.zeros((self.count, *values.shape[2:]))
        result[self.numbers] = values
        return result

    def move(self, moves: np.ndarray, given: np.ndarray) -> None:
        """Move the `given` nodes, by number, and the others smoothly with them. Vertices stay unless given."""
        cells = (given & moves.any(axis=1))[self.numbers].any(axis=1)
        self.points[cells] += blended(moves[self.numbers[cells]], given[self.numbers[cells]])

    def straighten(self, noise: float) -> None:
        """Make the cells agree on their offsets, and drop those up to `noise`."""
        offsets = self.by_number(self.maps.offsets)
        straight = lattice(self.corners, self.order)[0] @ self.points[:, : self.corners]
        self.points = straight + np.where(abs(offsets) > noise, offsets, 0.0)[self.numbers]

    def data(self) -> MeshData:
        """The mesh as it is now. If all its cells are straight, it has order 1."""
        data = self._data
        corners = self.points[:, : self.corners]
        if not data.periodic:
            data = dataclasses.replace(data, vertices=data.vertices.copy())
            data.vertices[data.cells] = corners
        straight = corners if data.periodic else None
        return dataclasses.replace(data, nodes=self.points if self.maps.offsets.any() else straight)
