"""Finds the facets of a boundary that are too long for the gap to the wall opposite them."""

from typing import NamedTuple

import numpy as np

from ...elements.bernstein import lagrange, lattice, powers
from ...elements.reference_cell import face_corners
from ..curved.maps import Maps
from ..geometry import search_tree


class Facets(NamedTuple):
    """A boundary at order 2. `nodes` are on the lattice, indexed (facet, node, coordinate)."""

    nodes: np.ndarray
    #: The outward normals; None if no cells tell which side the fluid is on.
    normals: np.ndarray | None = None

    @classmethod
    def of_cells(cls, maps: Maps, mask: np.ndarray) -> "Facets":
        """The facets in `mask`, which is indexed (cell, facet)."""
        d = maps.dimension
        cells, facets = mask.nonzero()
        inwards = maps.hat_gradients[cells, facets]
        nodes = maps[cells].at(lattice(d, 2)[0] @ np.eye(d + 1)[face_corners(d + 1)[facets]])
        return cls(nodes, -inwards / np.linalg.norm(inwards, axis=1, keepdims=True))

    @classmethod
    def of_gmsh(cls, nodes: np.ndarray) -> "Facets":
        """From Gmsh's lines or triangles of order 2, with three coordinates."""
        return cls(nodes[..., :2] if nodes.shape[1] == 3 else nodes[:, [0, 1, 2, 3, 5, 4]])

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : self.nodes.shape[2]]

    @property
    def _edges(self) -> np.ndarray:
        """The ends of the edge that each further node lies on, indexed (facet, edge, end, coordinate)."""
        d = self.nodes.shape[2]
        return self.nodes[:, powers(d, 2)[d:].nonzero()[1].reshape(-1, 2)]

    @property
    def lengths(self) -> np.ndarray:
        """Those of their longest edges."""
        return np.linalg.norm(np.diff(self._edges, axis=2), axis=3).max(axis=(1, 2))

    @property
    def widths(self) -> np.ndarray:
        """The sides of equilateral facets that are as thin. Smaller cells cannot shorten an extruded layer."""
        if self.nodes.shape[2] == 2:
            return self.lengths
        first, second = (self.corners[:, 1:] - self.corners[:, :1]).swapaxes(0, 1)
        return np.linalg.norm(np.cross(first, second), axis=1) / self.lengths / np.sqrt(0.75)

    @property
    def curvatures(self) -> np.ndarray:
        """The largest of their edges'."""
        return self._edge_curvatures.max(axis=1)

    @property
    def is_curved(self) -> np.ndarray:
        return self.curvatures * self.lengths > 1e-7

    @property
    def bent_lengths(self) -> np.ndarray:
        """The longest of their edges that are about as curved as any."""
        is_bent = self._edge_curvatures >= 0.5 * self.curvatures[:, None]
        return (is_bent * np.linalg.norm(np.diff(self._edges, axis=2), axis=3)[..., 0]).max(axis=1)

    @property
    def _edge_curvatures(self) -> np.ndarray:
        edges = self._edges
        chords = edges[:, :, 1] - edges[:, :, 0]
        squares = (chords**2).sum(axis=2, keepdims=True) + 1e-300
        offsets = self.nodes[:, self.nodes.shape[2] :] - edges.mean(axis=2)
        offsets -= (offsets * chords).sum(axis=2, keepdims=True) * chords / squares
        return np.linalg.norm(8 * offsets / squares, axis=2)


class Narrows(NamedTuple):
    """Points on facets that face another wall."""

    points: np.ndarray
    #: The size of the cells that the gap there asks for, and the width of the facet.
    sizes: np.ndarray
    widths: np.ndarray
    facets: np.ndarray
    #: The length of the shorter of the two facets.
    shorter: np.ndarray


def _facing_pairs(facets: Facets, normals: np.ndarray) -> np.ndarray:
    """The pairs of near facets, both ways round, that face one another and have no corner in common."""
    middles = facets.corners.mean(axis=1)
    near = search_tree(middles).query_ball_point(middles, 1.4 * facets.lengths)
    pairs = np.stack([np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near).astype(int)])
    cosines = (normals[pairs[0]] * normals[pairs[1]]).sum(axis=1)
    pairs = pairs[:, (-abs(cosines) if facets.normals is None else cosines) < -0.5]
    apart = np.linalg.norm(facets.corners[pairs[0], :, None] - facets.corners[pairs[1], None], axis=3).min(axis=(1, 2))
    pairs = pairs[:, apart > 1e-9 * facets.lengths[pairs].min(axis=0)]
    return np.unique(np.hstack([pairs, pairs[::-1]]), axis=1)


def narrows(facets: Facets, excess: float) -> Narrows:
    """The places where a facet is `excess` times as wide as its gap asks for.

    Beside a wall of radius R, a gap g doubles within √(2gR). So it asks for cells of √(g (R + g)). Between flat
    walls it asks for nothing, except that a facet be like those opposite, give or take g.
    """
    d = facets.nodes.shape[2]
    sides = facets.corners[:, 1:] - facets.corners[:, :1]
    normals = np.linalg.svd(sides)[2][:, -1] if facets.normals is None else facets.normals
    own, other = _facing_pairs(facets, normals)
    samples = lattice(d, 6 if d == 2 else 3)[0]
    opposite = lagrange(2, 2 * samples) @ facets.nodes[other]  # (pair, sample, coordinate)
    weights = (opposite - facets.nodes[own, :1]) @ np.linalg.pinv(sides)[own]
    weights = np.clip(np.concatenate([1 - weights.sum(axis=2, keepdims=True), weights], axis=2), 0, None)
    weights /= weights.sum(axis=2, keepdims=True)
    basis = lagrange(2, 2 * weights.reshape(-1, d)).reshape(*weights.shape[:2], facets.nodes.shape[1])
    points = basis @ facets.nodes[own]
    gaps = np.linalg.norm(points - opposite, axis=2)
    ahead, behind = (((points - opposite) * normals[which, None]).sum(axis=2) for which in (own, other))
    if facets.normals is None:
        ahead, behind = abs(ahead), -abs(behind)
    lengths, widths = facets.lengths, facets.widths
    curvatures = np.maximum(facets.curvatures[own], facets.curvatures[other])[:, None] + 1e-30 / lengths.max()
    sizes = np.minimum(np.sqrt(gaps * (1 / curvatures + gaps)), lengths[other, None] + gaps)
    # The two sides of a slit touch, and the fluid is not between them.
    is_gap = (ahead > 0.7 * gaps) & (behind < -0.3 * gaps) & (gaps > 1e-7 * lengths[other, None])
    pair, sample = np.nonzero(is_gap & (widths[own, None] > excess * sizes))
    shorter = np.minimum(lengths[own], lengths[other])[pair]
    return Narrows(points[pair, sample], sizes[pair, sample], widths[own[pair]], own[pair], shorter)
