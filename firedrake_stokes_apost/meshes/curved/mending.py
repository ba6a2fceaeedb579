"""Smooths the maps of a first mesh's curved cells, and mends those that fold over, or nearly do.

In turn: bend thin layers with their wall; split a cell that lies between two curved walls; move the nodes off the
walls; and, failing that, flatten the cell.
"""

import dataclasses
import itertools

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spsolve

from ...elements.bernstein import lattice
from ...elements.reference_cell import barycentric, face_corners, quadrature
from ...exceptions import InputError
from ...parallel.collectives import point_text
from ...warnings import Diagnostic, TangledCells
from ..build import MeshData
from ..geometry import centroids
from .gap_tables import Chords, ChordTable, GapTable, MeasuredGaps
from .layers import bend_layers
from .maps import Maps, blended, cofactors, determinants
from .nodes import Nodes
from .strain import basis_gradients, sparse_matrix, strain_matrix

#: A cell is mended if its least det F is below this.
_POOR = 0.1
#: Mending tries to raise det F to this.
_AIM = 0.25
#: A cell whose det F stays below this is flattened.
_UNUSABLE = 0.02
#: The most nodes that are moved together.
_MOVED = 6000


def _smooth(nodes: Nodes) -> None:
    """Place the nodes inside cells and inner facets anew, from the edges and the surfaces. That keeps the domain.

    Gmsh's own places make maps whose high derivatives are too large, which costs a solution much of its accuracy.
    """
    old = nodes.maps
    given = nodes.on(nodes.surfaces)
    given[nodes.numbers[:, (nodes.exponents > 0).sum(axis=1) <= 2]] = True
    start = nodes.points
    while True:
        offsets = np.where(given[nodes.numbers, None], old.offsets, blended(old.offsets, given[nodes.numbers]))
        nodes.points = start + (offsets - old.offsets)
        spoilt = nodes.numbers[nodes.maps.least_ratios < np.minimum(old.least_ratios - 0.02, _AIM)]
        if given[spoilt].all():
            return
        given[spoilt] = True


def _split(data: MeshData, nodes: Nodes, cells: np.ndarray) -> MeshData:
    """These cells split at their centres. The facets keep their shapes."""
    count = nodes.corners
    exponents = nodes.exponents
    total = len(data.cells)
    centres = nodes.maps[cells].at(np.full((1, count), 1 / count))
    new_vertices = len(data.vertices) + np.arange(len(cells))
    all_cells = []
    all_nodes = []
    for corner in range(count):  # the centre takes its place
        own = data.cells[cells]
        corners = nodes.points[cells, :count]
        own[:, corner] = new_vertices
        corners[:, corner] = centres[:, 0]
        given = np.broadcast_to(exponents[:, corner] == 0, nodes.numbers[cells].shape)
        all_nodes.append(exponents / nodes.order @ corners + blended(nodes.maps.offsets[cells], given))
        all_cells.append(own)
    origins = np.concatenate([np.setdiff1d(np.arange(total), cells), *[cells] * count])
    kept = origins[: total - len(cells)]
    middles = data.vertices[data.cells[cells]].mean(axis=1) if data.periodic else centres[:, 0]
    return dataclasses.replace(
        data,
        vertices=np.vstack([data.vertices, middles]),
        cells=np.vstack([data.cells[kept], *all_cells]),
        regions={tag: np.flatnonzero(np.isin(origins, members)) for tag, members in data.regions.items()},
        nodes=np.concatenate([nodes.points[kept], *all_nodes]),
    )


def _relaxed(nodes: Nodes, free: np.ndarray) -> np.ndarray:
    """Moves of the `free` nodes, by number, that raise det F with little strain.

    They are found by Gauss–Newton steps.
    """
    cells = np.flatnonzero(free[nodes.numbers].any(axis=1))
    d = nodes.corners - 1
    maps = nodes.maps[cells]
    numbers = nodes.numbers[cells]
    points = lattice(nodes.corners, min(2 * nodes.order, 12))[0]
    slopes = basis_gradients(maps, points)
    start = maps.gradient(points)
    unknowns = np.where(free, np.cumsum(free) - 1, free.sum())[numbers]  # the last one collects the fixed nodes

    size = free.sum() + 1
    strain = strain_matrix(slopes, unknowns, size)[:-1, :-1]
    strain = scipy.sparse.kron(strain, np.eye(d), "csr")
    moves = np.zeros((size, d))
    best = -np.inf
    result = moves.copy()
    for weight in np.geomspace(1, 1e4, 12) / len(points) * 10:
        gradient = start + np.einsum("cni,cqnj->cqij", moves[unknowns], slopes, optimize=True)
        ratios = determinants(gradient)
        if (score := -(np.minimum(ratios - _POOR, 0) ** 2).sum()) > best:
            best = score
            result = moves.copy()
        if ratios.min() > 0.8 * _AIM:
            return np.where(free[:, None], moves[np.cumsum(free) - 1], 0.0)
        cell, point = np.nonzero(ratios < _AIM)
        change = slopes[cell, point] @ cofactors(gradient[cell, point])  # of det F: (sample, node, component)
        columns = unknowns[cell, :, None] * d + np.arange(d)
        change = sparse_matrix(np.arange(len(cell))[:, None, None], columns, change, len(cell), size * d)[:, :-d]
        wanted = _AIM - ratios[cell, point] + change @ moves[:-1].ravel()
        moves[:-1] = spsolve((strain + weight * change.T @ change).tocsc(), weight * change.T @ wanted).reshape(-1, d)
    return np.where(free[:, None], result[np.cumsum(free) - 1], 0.0)


def _relax(nodes: Nodes) -> None:
    """Try ever larger patches round the poor cells, and keep what helps."""
    fixed = nodes.on(nodes.surfaces)
    for rings in (1, 3, 9):
        before = nodes.maps.least_ratios
        kept = nodes.points.copy()
        patch = before < (_POOR if rings == 1 else _UNUSABLE)
        for _ in range(rings):
            patch = np.isin(nodes.numbers[:, : nodes.corners], nodes.numbers[patch, : nodes.corners]).sum(axis=1) > 0
        free = ~fixed & (np.bincount(nodes.numbers[~patch].ravel(), minlength=nodes.count) == 0)
        if not 0 < free.sum() <= _MOVED:
            return
        nodes.points += _relaxed(nodes, free)[nodes.numbers]
        old, new = (determinants(points[:, 1 : nodes.corners] - points[:, :1]) for points in (kept, nodes.points))
        if (new / old < 0.02).any() or np.minimum(nodes.maps.least_ratios, _POOR).sum() < np.minimum(
            before, _POOR
        ).sum():
            nodes.points = kept


def is_tangled(maps: Maps) -> np.ndarray:
    """Whether each cell folds over, or so nearly that it cannot be used."""
    return ~maps.stays_above(_UNUSABLE)


def _flatten(nodes: Nodes) -> list[Diagnostic]:
    walls = nodes.on(nodes.surfaces)
    start = nodes.by_number(nodes.points)
    first = None
    for _ in range(60):
        if not (bad := is_tangled(nodes.maps)).any():
            break
        first = bad if first is None else first
        given = np.bincount(nodes.numbers[bad].ravel(), minlength=nodes.count) > 0
        nodes.move(-0.2 * nodes.by_number(nodes.maps.offsets), given)
    else:
        raise InputError(f"it has a tangled cell at {point_text(nodes.points[bad][0].mean(axis=0))}; try order=1")
    moved = np.linalg.norm(nodes.by_number(nodes.points) - start, axis=1)[walls].max()
    if first is None or not moved:
        return []
    return [
        TangledCells.about(
            "cells",
            f"{first.sum()} curved cells were tangled, as at {point_text(nodes.points[first][0].mean(axis=0))}. They"
            f" were flattened, which moved the wall there by up to {moved:.2g}. Smaller cells there would avoid that",
        )
    ]


def _distances(nodes: Nodes, before: Maps, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the walls' facets or edges, which have `count` each; and their mean distances from `before`."""
    points, weights = quadrature(count - 1, 2 * nodes.order)
    moves = Maps(before.corners, nodes.maps.offsets - before.offsets)
    corners = []
    gaps = []
    for facet, on_facet in enumerate(face_corners(nodes.corners)):
        wall = moves[nodes.surfaces[:, facet]]
        for own in map(list, itertools.combinations(on_facet, count)):
            shifts = wall.offsets_at(barycentric(points).T @ np.eye(nodes.corners)[own])  # (cell, point, coordinate)
            edges = wall.corners[:, own[1:]] - wall.corners[:, own[:1]]
            across = shifts - shifts @ np.linalg.pinv(edges) @ edges  # a move along the wall leaves it where it is
            corners.append(wall.corners[:, own])
            gaps.append(np.linalg.norm(across, axis=2) @ weights / weights.sum())
    all_corners, moved = np.concatenate(corners), np.concatenate(gaps)
    moved[moved < 1e-13 * abs(all_corners).max()] = 0
    return all_corners, moved


def _moves(nodes: Nodes, before: Maps, count: int, earlier: GapTable | None) -> GapTable:
    """The `_distances`, added to `earlier` gaps."""
    corners, moved = _distances(nodes, before, count)
    return GapTable(corners, moved + (earlier.nearest(centroids(corners))[1] if earlier else 0))


def straightened(data: MeshData) -> MeshData:
    """The mesh with flat facets, which remembers how far each lies from its curved one."""
    nodes = Nodes(data)
    d = nodes.corners - 1
    straight = Maps(nodes.maps.corners, np.zeros_like(nodes.maps.offsets))
    facets = ChordTable(*_distances(nodes, straight, d))
    edges = ChordTable(*_distances(nodes, straight, 2)) if d == 3 else None
    return dataclasses.replace(data, nodes=None, gaps=Chords(facets, edges) if facets or edges else None)


def _with_moves(nodes: Nodes, before: Maps) -> MeshData:
    """The mesh, with what its walls have moved since `before` added to its measured gaps."""
    data = nodes.data()
    d = nodes.corners - 1
    facets, edges = data.gaps if isinstance(data.gaps, MeasuredGaps) else (None, None)
    gaps = MeasuredGaps(_moves(nodes, before, d, facets), _moves(nodes, before, 2, edges) if d == 3 else None)
    return dataclasses.replace(data, gaps=gaps)


def _is_degenerate(data: MeshData) -> bool:
    """Whether a cell has no volume. `Geometry` reports that, with its place."""
    corners = data.cell_nodes[:, : data.cells.shape[1]]
    edges = corners[:, 1:] - corners[:, :1]
    return bool((abs(determinants(edges)) <= 1e-13 * abs(edges).max(axis=(1, 2)) ** edges.shape[1]).any())


def untangled(data: MeshData, bends: bool = True) -> MeshData:
    """The mesh as far as it can be mended without moving a wall, and with no cell curved by round-off alone."""
    if _is_degenerate(data):
        return data
    nodes = Nodes(data)
    corners = nodes.points[:, : nodes.corners]
    shortest = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=2).min()
    if nodes.order > 2:
        _smooth(nodes)
    # Gmsh's nodes can miss a straight line by 10⁻¹² of their coordinates.
    nodes.straighten(min(2e-11 * abs(corners).max(), 1e-7 * shortest))
    if bends:
        bend_layers(nodes)
    if len(wedged := np.flatnonzero((nodes.maps.least_ratios < _POOR) & (nodes.surfaces.sum(axis=1) > 1))):
        nodes = Nodes(_split(nodes.data(), nodes, wedged))
    _relax(nodes)
    return nodes.data()


def flattened(data: MeshData) -> tuple[MeshData, list[Diagnostic]]:
    """The mesh with no tangled cell, and a warning if that has moved a wall."""
    if data.nodes is None or _is_degenerate(data):
        return data, []
    nodes = Nodes(data)
    before = Maps.of(nodes.points.copy())
    warnings = _flatten(nodes)
    return _with_moves(nodes, before) if warnings else nodes.data(), warnings


def mended(data: MeshData) -> tuple[MeshData, list[Diagnostic]]:
    return flattened(untangled(data))
