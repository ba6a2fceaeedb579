"""The edges at which one part of a smooth wall ends and another begins, in 3D, and their gap to the true curve.

A round pore in a flat face is such a part. The wall has no gap there, and yet the mesh makes the pore a polygon.
"""

from typing import NamedTuple

import numpy as np

from ...backend.spaces import cell_nodes
from ...elements.reference_cell import face_corners
from ...parallel.distributed import offsets
from ..geometry import Geometry, centroids
from .ridges import FLAT, SHARP, Facets, curved_gaps, flat_gaps, neighbours


class RimEdges(NamedTuple):
    """The edges of a whole rim, on every rank. Their `normal` lies in the wall, and points out of the part."""

    edges: Facets
    #: That normal on the curved edge, at the end opposite each corner; indexed (edge, corner, 1, component).
    end_normals: np.ndarray
    is_straight: np.ndarray
    #: The edges whose facet in the part this rank owns, and the (cell, facet) of each.
    own: np.ndarray
    places: tuple[np.ndarray, np.ndarray]
    #: This rank's boundary facets beside the rim, indexed (cell, facet).
    near: np.ndarray
    #: Among those of all ranks, the two facets of each edge, and their corners opposite it; indexed (side, edge).
    sides: tuple[np.ndarray, np.ndarray]

    @property
    def middles(self) -> np.ndarray:
        return centroids(self.edges.corners)

    def gaps(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean distance of each edge from the curve, and the curvature there."""
        gaps, curvatures, _ = curved_gaps(self.edges, self.end_normals, max(order, 2))
        if (straight := self.is_straight).any():
            chords = Facets(*(values[straight] for values in vars(self.edges).values()))
            gaps[straight], curvatures[straight] = flat_gaps(chords)
        return gaps, curvatures


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _near_rim(geometry: Geometry, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The boundary facets with two vertices on the rim of `mask`; and each cell's global vertices."""
    nodes = cell_nodes(geometry.space("CG", 1))
    has_vertex = 1 - np.eye(4)
    inside, outside = (nodes.read(nodes.add(side @ has_vertex)) > 0 for side in (mask, geometry.on_boundary & ~mask))
    return geometry.on_boundary & ((inside & outside) @ has_vertex >= 2), nodes.indices


def rim_edges(geometry: Geometry, mask: np.ndarray) -> RimEdges | None:
    """The edges between the boundary facets in `mask` and the others, but for sharp ones. All ranks must call this."""
    if geometry.dimension == 2:
        return None
    near, numbers = _near_rim(geometry, mask)
    cells, facets = near.nonzero()
    at_corners = cells[:, None], face_corners(4)[facets]
    slopes = (
        geometry.maps[cells].gradient(np.eye(4)) if geometry.order > 1 else np.tile(np.eye(3), (len(cells), 4, 1, 1))
    )
    rows = (
        *(geometry.vertices[at_corners], numbers[at_corners], geometry.normal[near], geometry.facet_area[near]),
        mask[near],
        geometry.normals(near, np.eye(3)),
        slopes[np.arange(len(cells))[:, None], at_corners[1]],
    )
    *whole, is_inside, wall_normals, slopes = map(np.concatenate, zip(*geometry.comm.allgather(rows), strict=True))
    wall = Facets(*whole)
    pair, opposite = neighbours(wall)
    is_rim = (is_inside[pair].sum(axis=0) == 1) & (wall.normal[pair].prod(axis=0).sum(axis=1) > np.cos(SHARP))
    if not is_rim.any():
        return None

    facet, apex = (values[is_inside[pair] & is_rim] for values in (pair, opposite))
    at_ends = facet[:, None], face_corners(3)[apex]
    ends = wall.corners[at_ends]
    chord = ends[:, 1] - ends[:, 0]
    across = _unit(np.cross(chord, wall.normal[facet]))
    outwards = np.sign(((ends[:, 0] - wall.corners[facet, apex]) * across).sum(axis=1, keepdims=True))
    tangents = _unit(np.einsum("ekij,ej->eki", slopes[at_ends], chord))  # (edge, end, component)
    end_normals = outwards[:, None] * _unit(np.cross(tangents, wall_normals[at_ends]))

    mine = facet - offsets(geometry.comm, len(cells))[geometry.comm.rank]
    own = (mine >= 0) & (mine < len(cells))
    return RimEdges(
        Facets(ends, wall.vertices[at_ends], outwards * across, np.linalg.norm(chord, axis=1)),
        end_normals[:, ::-1, None],
        abs(tangents - _unit(chord)[:, None]).max(axis=(1, 2)) < FLAT / 2,
        own,
        (cells[mine[own]], facets[mine[own]]),
        near,
        (pair[:, is_rim], opposite[:, is_rim]),
    )
