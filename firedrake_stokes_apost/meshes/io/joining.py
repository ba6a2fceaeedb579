"""Joins the boundaries that a Gmsh file links, which makes its mesh periodic."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..build import MeshData
from ..curved.ridges import groups
from ..geometry import search_tree
from ..periodic import on_torus, shortest_basis


class Link(NamedTuple):
    """Two parts of the geometry of this dimension, one the image of the other."""

    dimension: int
    #: The points of their nodes, indexed (pair, image or original, coordinate).
    points: np.ndarray


class NotJoined(Exception):
    """The links cannot be followed. The message says why."""


def _boundary(data: MeshData) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of each boundary facet, and its outward normal."""
    count = data.cells.shape[1]
    sides = np.stack([np.delete(data.cells, corner, axis=1) for corner in range(count)], axis=1).reshape(-1, count - 1)
    _, first, counts = np.unique(np.sort(sides, axis=1), axis=0, return_index=True, return_counts=True)
    outer = first[counts == 1]
    corners = data.vertices[sides[outer]]
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
    inwards = data.vertices[data.cells.ravel()[outer]] - corners[:, 0]
    return sides[outer], -normals * np.sign((normals * inwards).sum(axis=1, keepdims=True))


def _pairs(data: MeshData, links: Sequence[Link]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of vertices to identify, and the shift between each pair of boundaries."""
    d = data.vertices.shape[1]
    facets, normals = _boundary(data)
    centres = data.vertices[facets].mean(axis=1)
    vertices = search_tree(data.vertices)
    close = 1e-6 * np.ptp(data.vertices[facets], axis=1).max(axis=1).min()

    def vertices_at(points: np.ndarray) -> np.ndarray:
        distances, found = vertices.query(points)
        return np.where(distances <= close, found, -1)

    # Older files list the nodes on a boundary's rim under the links of that rim alone.
    rims = np.concatenate([np.zeros((0, 2, d)), *(link.points for link in links if link.dimension < d - 1)])
    pairs = []
    shifts = []
    for link in (link for link in links if link.dimension == d - 1 and len(link.points)):
        moves = link.points[:, 1] - link.points[:, 0]
        if np.ptp(moves, axis=0).max() > close:
            raise NotJoined("one boundary is a turned or mirrored copy of another, and only shifted ones can be joined")
        listed = vertices_at(np.concatenate([link.points[:, 0], *rims.swapaxes(0, 1)]))
        own = np.isin(facets, listed).all(axis=1) & np.isin(facets, listed[: len(moves)]).any(axis=1)
        distances, others = search_tree(centres).query(centres[own] + moves[0])
        # Two holes can be copies of each other too, but the fluid lies on the same side of both.
        facing = (distances <= close) & ((normals[own] * normals[others]).sum(axis=1) < 0)
        if len(images := np.unique(facets[own][facing])):
            pairs.append(np.column_stack([images, vertices_at(data.vertices[images] + moves[0])]))
            shifts.append(moves[0])
    if not pairs or (np.concatenate(pairs) < 0).any():
        raise NotJoined("they do not pair the facets of two opposite boundaries")
    return np.concatenate(pairs), np.array(shifts)


def _check_fine_enough(cells: np.ndarray, corners: np.ndarray) -> None:
    """Raise unless, after joining, no two edges have the same two vertices."""
    edges = np.array(list(itertools.combinations(range(cells.shape[1]), 2)))
    ends = cells[:, edges].reshape(-1, 2)
    vectors = np.diff(corners[:, edges], axis=2).reshape(-1, corners.shape[2])
    vectors = vectors * np.sign(np.diff(ends))
    _, first, same = np.unique(np.sort(ends), axis=0, return_index=True, return_inverse=True)
    if not (abs(vectors - vectors[first[same.ravel()]]).max(axis=1) < 1e-5 * abs(vectors).max(axis=1)).all():
        raise NotJoined("the mesh is too coarse. It needs three cells or more across each period")


def joined(data: MeshData, links: Sequence[Link]) -> MeshData:
    """The periodic mesh."""
    pairs, shifts = _pairs(data, links)
    numbers = groups(len(data.vertices), pairs.T)
    _check_fine_enough(numbers[data.cells], data.vertices[data.cells])
    return dataclasses.replace(
        data,
        vertices=on_torus(data.vertices[np.unique(numbers, return_index=True)[1]], shortest_basis(shifts)),
        cells=numbers[data.cells],
        facets={tag: numbers[vertices] for tag, vertices in data.facets.items()},
        nodes=data.cell_nodes,
        periodic=True,
    )
