"""Cuts a mesh open along tagged interior facets, which makes them a thin wall with fluid on both sides."""

import dataclasses
import itertools
from collections.abc import Collection

import numpy as np

from ..elements.reference_cell import face_corners
from .build import MeshData
from .curved.maps import ROUND_OFF, restricted
from .curved.nodes import rows
from .curved.ridges import groups


class _Sides:
    """The facets of all cells, each once for each of its cells, and the pairs of them that are one facet."""

    def __init__(self, data: MeshData, tags: Collection[int]) -> None:
        self.count = data.cells.shape[1]
        self.vertices = data.cells[:, face_corners(self.count)].reshape(-1, self.count - 1)
        self.keys = rows(self.vertices)
        order = np.argsort(self.keys, kind="stable")
        first = np.flatnonzero(self.keys[order[:-1]] == self.keys[order[1:]])
        pairs = np.stack([order[first], order[first + 1]])
        tagged = np.concatenate([self.vertices[:0], *(data.facets[tag] for tag in tags)])
        is_wall = np.isin(self.keys[pairs[0]], rows(tagged))
        #: Indexed (side, facet): those to be cut, and those that stay joined.
        self.walls, self.joined = pairs[:, is_wall], pairs[:, ~is_wall]

    def places(self, sides: np.ndarray) -> np.ndarray:
        """Where these sides' vertices stand in the flattened table of cells, in the order of their numbers."""
        corners = face_corners(self.count)[sides % self.count]
        in_order = np.take_along_axis(corners, np.argsort(self.vertices[sides], axis=-1), axis=-1)
        return (sides - sides % self.count)[..., None] + in_order


def is_interior(data: MeshData, tag: int) -> np.ndarray:
    """Whether each facet with this tag has two cells."""
    sides = _Sides(data, [tag])
    return np.isin(rows(data.facets[tag]), sides.keys[sides.walls[0]])


def piece_count(data: MeshData) -> int:
    sides = _Sides(data, [])
    return int(groups(len(data.cells), sides.joined // sides.count).max()) + 1


def _copies(data: MeshData, sides: _Sides) -> np.ndarray:
    """The table of cells, with a vertex of its own for each fan of cells that the wall parts from the others."""
    fans = groups(data.cells.size, sides.places(sides.joined).reshape(2, -1)).reshape(data.cells.shape)
    is_on_wall = np.isin(data.cells, sides.vertices[sides.walls[0]])
    return np.where(is_on_wall, len(data.vertices) + fans, data.cells)


def _pinched(data: MeshData, sides: _Sides) -> np.ndarray | None:
    """The vertices of an edge or a facet of the wall that would stay one, as it has all of them on the wall's rim."""
    places = sides.places(sides.walls)
    is_shared = np.equal(*_copies(data, sides).ravel()[places])
    vertices = data.cells.ravel()[places[0]]
    if sides.count == 4:
        edges = list(itertools.combinations(range(3), 2))
        for edge in np.unique(vertices[:, edges][is_shared[:, edges].all(axis=2)], axis=0):
            if (np.isin(vertices, edge).sum(axis=1) == 2).sum() > 1:  # the others are the rim
                return edge
    return next(iter(vertices[is_shared.all(axis=1)]), None)


def _starred(table: np.ndarray, simplex: np.ndarray, centre: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of vertices once the `simplex` is split at its `centre`, and the old row that each is part of."""
    holds = np.isin(table, simplex).sum(axis=1) == len(simplex)
    parts = [np.where(table[holds] == vertex, centre, table[holds]) for vertex in simplex]
    origins = np.concatenate([np.flatnonzero(~holds), *[np.flatnonzero(holds)] * len(simplex)])
    return np.vstack([table[~holds], *parts]), origins


def _split(data: MeshData, simplex: np.ndarray) -> MeshData:
    """The mesh with a new vertex in the middle of this edge or facet."""
    centre = len(data.vertices)
    cells, origins = _starred(data.cells, simplex, centre)
    middle = data.vertices[simplex].mean(axis=0)
    nodes = None if data.nodes is None else data.nodes[origins]
    if nodes is not None:
        new = (cells == centre).any(axis=1)
        old = data.cells[origins[new]]
        shares = np.where(
            (cells[new] == centre)[..., None], np.isin(old, simplex)[:, None], len(simplex) * np.eye(old.shape[1])
        )
        nodes[new] = restricted(nodes[new], shares, len(simplex), ROUND_OFF * abs(nodes).max())
        middle = middle if data.periodic else nodes[:, : old.shape[1]][cells == centre][0]
    return dataclasses.replace(
        data,
        vertices=np.vstack([data.vertices, middle]),
        cells=cells,
        facets={tag: _starred(own, simplex, centre)[0] for tag, own in data.facets.items()},
        regions={tag: np.flatnonzero(np.isin(origins, members)) for tag, members in data.regions.items()},
        nodes=nodes,
    )


def slit(data: MeshData, tags: Collection[int]) -> MeshData:
    """The mesh in which the interior facets with these tags are boundary, on both sides. Both keep all their tags."""
    while (simplex := _pinched(data, sides := _Sides(data, tags))) is not None:
        data = _split(data, simplex)
    if not sides.walls.size:
        return data
    _, first, cells = np.unique(_copies(data, sides), return_index=True, return_inverse=True)
    cells = cells.reshape(data.cells.shape)
    renamed = cells[:, face_corners(sides.count)].reshape(sides.vertices.shape)
    facets = {
        tag: np.unique(np.sort(renamed[np.isin(sides.keys, rows(own))]), axis=0) for tag, own in data.facets.items()
    }
    return dataclasses.replace(data, vertices=data.vertices[data.cells.ravel()[first]], cells=cells, facets=facets)
