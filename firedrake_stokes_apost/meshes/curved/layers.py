"""Bends a wall's thin layers of cells with it.

Each point of a layer keeps its distance from the wall, as in polar coordinates. The map is then smooth from cell to
cell. One that only keeps the cells from folding costs a thousand times the error.
"""

import numpy as np
from scipy.sparse.linalg import spsolve

from ...elements.bernstein import lattice
from ...elements.reference_cell import edge_corners, face_corners
from ..geometry import search_tree
from .maps import Maps
from .nodes import Nodes
from .ridges import groups
from .strain import basis_gradients, strain_matrix

#: A cell may be part of a layer if it is this many times as long as it is thick.
_THIN = 3
#: A layer is bent if its cells at the wall are this many times as long as thick, and bulge by this share of that.
_VERY_THIN = 5
_SLIGHT_BULGE = 0.05


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def _stacks(nodes: Nodes, maps: Maps) -> np.ndarray:
    """The thin cells that a chain of thin cells joins to one which its wall distorts."""
    ends = maps.corners[:, edge_corners(nodes.corners)]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    aspects = lengths.max(axis=1, keepdims=True) * np.linalg.norm(maps.hat_gradients, axis=2)  # over each facet
    thin = aspects.max(axis=1) > _THIN
    is_layer = (nodes.surfaces & (aspects > _VERY_THIN)).any(axis=1) & (
        lengths.max(axis=1) > _THIN * lengths.min(axis=1)
    )
    vertices = nodes.numbers[:, : nodes.corners]
    is_layer &= ~nodes.on(nodes.surfaces)[vertices].all(axis=1)  # or else it spans a gap
    distorted = thin & maps.is_bulging | is_layer & (maps.bulges > _SLIGHT_BULGE)
    stacks = groups(nodes.count, np.stack([vertices[thin, :-1].ravel(), vertices[thin, 1:].ravel()]))[vertices[:, 0]]
    return thin & np.isin(stacks, stacks[distorted])


class _Walls:
    """For each of some cells, the nearest facet of a wall that it lies along. Its points are weights on its corners."""

    def __init__(self, nodes: Nodes, maps: Maps, cells: Maps) -> None:
        count = nodes.corners
        owners, facets = nodes.surfaces.nonzero()
        to_cell = np.eye(count)[face_corners(count)[facets]]
        middles = maps[owners].at(to_cell.mean(axis=1, keepdims=True))[:, 0]
        inwards = _unit(maps.hat_gradients[owners, facets])
        steepest = np.linalg.norm(cells.hat_gradients, axis=2).argmax(axis=1)
        across = _unit(cells.hat_gradients[np.arange(len(steepest)), steepest])
        distances, near = search_tree(middles).query(cells.corners.mean(axis=1), range(1, min(64, len(middles)) + 1))
        is_across = abs(inwards[near] @ across[..., None])[..., 0] < 0.8
        corners = to_cell @ maps.corners[owners]
        sides = corners[:, 1:] - corners[:, :1]
        weights = (cells.corners[:, None] - corners[near, :1]) @ np.linalg.pinv(sides)[near]
        beyond = np.maximum(-weights.min(axis=3), weights.sum(axis=3) - 1).clip(0).mean(axis=2)  # (cell, facet)
        lengths = np.linalg.norm(np.ptp(cells.corners, axis=1), axis=1, keepdims=True)
        nearest = near[np.arange(len(near)), (beyond + distances / lengths + 100 * is_across).argmin(axis=1)]
        self._maps = maps[owners[nearest]]
        self._to_cell = to_cell[nearest]
        self._inwards = inwards[nearest]

    def at(self, weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The points at these distances from the wall, along its normals."""
        return self._maps.at(weights @ self._to_cell) + distances[..., None] * self._normals(weights)

    def _normals(self, weights: np.ndarray) -> np.ndarray:
        return _unit(self._maps.area_vectors(weights @ self._to_cell, self._inwards))

    def feet(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The arguments of `at` that give these points. A foot may lie a little beyond the facet."""
        corners = self._to_cell @ self._maps.corners
        to_weights = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        weights = np.full(points.shape, 1 / points.shape[2])
        distances = np.zeros(points.shape[:2])
        for _ in range(30):
            misses = points - self.at(weights, distances)
            across = (misses * (normals := self._normals(weights))).sum(axis=2)
            steps = 0.7 * (misses - across[..., None] * normals) @ to_weights
            weights[..., 1:] = np.clip(weights[..., 1:] + steps, -1, 2)
            weights[..., 0] = 1 - weights[..., 1:].sum(axis=2)
            distances += across
        return weights, distances


def _ideal_offsets(nodes: Nodes, maps: Maps, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of these cells that lie along their nearest wall, and the offsets with which they would follow it."""
    own = maps[cells]
    walls = _Walls(nodes, maps, own)
    weights, distances = walls.feet(own.corners)
    barycentric = lattice(nodes.corners, nodes.order)[0]
    points = walls.at(barycentric @ weights, distances @ barycentric.T)
    lengths = np.linalg.norm(np.ptp(own.corners, axis=1), axis=1)
    is_found = np.linalg.norm(points[:, : nodes.corners] - own.corners, axis=2).max(axis=1) < 1e-3 * lengths
    is_along = np.ptp(distances, axis=1) < lengths / 2
    offsets = points - barycentric @ points[:, : nodes.corners]
    return cells[is_along], np.where(is_found[:, None, None], offsets, 0.0)[is_along]


def _held(nodes: Nodes, maps: Maps) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes must stay; and for those that slide in a flat face, such as an inlet, that face's normal."""
    cells, facets = nodes.surfaces.nonzero()
    normals = _unit(maps.hat_gradients[cells, facets])
    on_facet = (nodes.exponents == 0).T[facets]  # (facet, node)
    heights = abs(maps.offsets[cells] @ normals[..., None])[..., 0] * on_facet
    is_curved = heights.max(axis=1) > 1e-9 * np.ptp(maps.corners[cells], axis=1).max(axis=1)
    facet, node = on_facet.nonzero()
    numbers = nodes.numbers[cells[facet], node]
    # A node stays if its facets differ in their planes or their tags, since it then lies on an edge of the geometry.
    kinds = np.column_stack(
        [(normals[:, :, None] * normals[:, None]).reshape(len(cells), -1), nodes.tag_table()[cells, facets]]
    )
    some_facet = np.zeros(nodes.count, dtype=int)
    some_facet[numbers] = facet
    differs = abs(kinds[facet] - kinds[some_facet[numbers]]).max(axis=1) > 1e-7
    is_fixed = np.bincount(numbers[differs | is_curved[facet] | (nodes.corners == 3)], minlength=nodes.count) > 0
    return is_fixed, normals[some_facet] * nodes.on(nodes.surfaces)[:, None]


def bend_layers(nodes: Nodes) -> None:
    """Move the nodes of thin layers as near to their ideal places as the walls and the neighbours allow."""
    before = nodes.maps
    if not len(cells := np.flatnonzero(_stacks(nodes, before))):
        return
    points = lattice(nodes.corners, 2 * nodes.order - 2)[0]
    matrices = []
    load = np.zeros((nodes.count, nodes.corners - 1))
    given = np.zeros(nodes.count, dtype=bool)
    for part in np.array_split(cells, 1 + len(cells) // 500):
        own, ideal = _ideal_offsets(nodes, before, part)
        gradients = basis_gradients(before[own], points)
        matrices.append(strain_matrix(gradients, nodes.numbers[own], nodes.count))
        lacking = np.einsum("cqnj,cni->cqji", gradients, ideal - before.offsets[own], optimize=True)
        np.add.at(
            load, nodes.numbers[own], np.einsum("cqnj,cqji->cni", gradients, lacking, optimize=True) / len(points)
        )
        given[nodes.numbers[own]] = True
    fixed, normals = _held(nodes, before)
    free = given & ~fixed
    free[nodes.numbers[:, : nodes.corners]] = False
    if not free.any():
        return
    moves = np.zeros(load.shape)
    moves[free] = spsolve(sum(matrices[1:], matrices[0])[free][:, free].tocsc(), load[free])
    moves -= normals * (moves * normals).sum(axis=1, keepdims=True)
    kept = nodes.points.copy()
    nodes.move(moves, given | fixed)
    if not nodes.maps.spreads.sum() < before.spreads.sum():
        nodes.points = kept
