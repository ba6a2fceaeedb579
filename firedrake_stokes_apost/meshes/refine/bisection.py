"""Rivara's refinement: each cell is halved across its longest edge, until no vertex hangs.

The result is the least conforming mesh that has what was asked for. Ties go by the edges' places, so it does not depend
on any numbering, nor on the number of ranks. Ranks exchange only the edges that they may share.

Lengths may be measured in a metric. The cells then become round in that metric, and so long in the directions that it
makes short. Since a cell's longest edge always goes first, no angle tends to 180° in the metric.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from firedrake import FunctionSpace, MeshGeometry

from ...backend.netgen import snapped
from ...backend.plex import mesh_from_plex, plex_from_parts, tagged_cells, tagged_edges, tagged_facets
from ...backend.spaces import cell_nodes
from ...elements.reference_cell import edge_corners, face_corners
from ...parallel.collectives import Comm, anywhere, largest
from ...parallel.distributed import offsets
from ..curved.maps import Maps, determinants, map_nodes
from ..geometry import cell_vertices
from .coordinates import StandIn

#: The size of the table that tells quickly which vertices may end a split edge.
_SIEVE = 1 << 22
#: With `Cuts.keeps_shapes`: the most by which the two cells' sizes may differ, and the most halvings spent on that.
_UNLIKE = 2
_DEEPEST = 12


@dataclass(frozen=True)
class Cuts:
    """The least number of bisections at each corner of each owned cell, indexed (cell, corner).

    A corner's count applies to the children that touch that corner. A cell's least count applies to all its children.
    """

    counts: np.ndarray
    #: A positive definite matrix M for each (cell, corner), the same in all cells of a vertex. An edge t then has the
    #: squared length t·M t, with M interpolated to its middle.
    metrics: np.ndarray | None = None
    #: Whether a child of a curved cell is halved again while it is unlike the straight cell with its corners.
    keeps_shapes: bool = False


@dataclass
class _Cells:
    """The cells during bisection. Every array is indexed by cell, then by corner."""

    vertices: np.ndarray
    corners: np.ndarray
    #: Whether other ranks may have the vertex too.
    shared: np.ndarray
    cuts: np.ndarray
    #: The first mesh's cell that this is part of.
    origin: np.ndarray
    #: With a bit for each, the corners of that cell which the vertex lies between.
    between: np.ndarray
    #: How many halvings lie between the vertex and those of the first mesh.
    depth: np.ndarray
    #: The `Cuts.metrics`, and the corners in the real mesh, where they hold. Without metrics both have no entries.
    metrics: np.ndarray
    real_corners: np.ndarray
    #: With `Cuts.keeps_shapes`, the vertex's barycentric coordinates in the real mesh's cell.
    weights: np.ndarray

    def __getitem__(self, which: np.ndarray) -> "_Cells":
        return _Cells(*(getattr(self, field.name)[which] for field in dataclasses.fields(self)))

    @classmethod
    def joined(cls, *parts: "_Cells") -> "_Cells":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in dataclasses.fields(cls)))


class _Midpoints:
    """The vertex in the middle of each edge that has been split."""

    def __init__(self, comm: Comm, vertices: int) -> None:
        self.comm = comm
        self._count = vertices
        self._edges = np.array([np.iinfo(np.int64).max])
        self._vertices = np.array([-1])
        self._ends = np.zeros(_SIEVE, dtype=bool)

    @staticmethod
    def _keys(ends: np.ndarray) -> np.ndarray:
        return np.minimum(ends[..., 0], ends[..., 1]) << 31 | np.maximum(ends[..., 0], ends[..., 1])

    def of(self, ends: np.ndarray) -> np.ndarray:
        """The midpoint's vertex for each edge, or −1 for an edge that has not been split."""
        places = np.searchsorted(self._edges, keys := self._keys(ends))
        return np.where(self._edges[places] == keys, self._vertices[places], -1)

    def hang_in(self, vertices: np.ndarray, edges: np.ndarray) -> np.ndarray:
        found = self._ends[vertices % _SIEVE].sum(axis=1) > 1
        found[found] = (self.of(vertices[found][:, edges]) >= 0).any(axis=1)
        return found

    def split(self, ends: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The vertices on these edges, new ones where needed. All ranks must call this."""
        keys = self._keys(ends)
        new = self.of(ends) < 0
        common = np.unique(np.concatenate(self.comm.allgather(keys[new & shared])))
        own = np.unique(keys[new & ~shared])
        starts = self._count + len(common) + offsets(self.comm, len(own))
        numbers = self._count + np.arange(len(common)), starts[self.comm.rank] + np.arange(len(own))
        self._count = starts[-1]
        added = np.concatenate([common, own])
        self._ends[(added >> 31) % _SIEVE] = self._ends[added % (1 << 31) % _SIEVE] = True
        order = np.argsort(edges := np.concatenate([self._edges, added]), kind="stable")
        self._edges = edges[order]
        self._vertices = np.concatenate([self._vertices, *numbers])[order]
        return self.of(ends)


def _longest(cells: _Cells, edges: np.ndarray) -> np.ndarray:
    """The two corners of each cell's longest edge. Lengths are compared to seven digits, or in a metric to three.

    Ties go by a scramble of the place. Were one direction preferred, splits would run along it across the mesh.
    """
    corners = cells.corners
    first, second = corners[:, edges[:, 0]], corners[:, edges[:, 1]]
    fraction, exponent = np.frexp(squares := ((first - second) ** 2).sum(axis=2))
    lengths = np.ldexp(fraction.astype(np.float32).astype(float), exponent)
    if cells.metrics.size:  # they come from a solve, whose round-off depends on the number of ranks
        sides = cells.real_corners[:, edges[:, 0]] - cells.real_corners[:, edges[:, 1]]
        measured = np.einsum("cei,ceij,cej->ce", sides, cells.metrics[:, edges].sum(axis=2), sides)
        lengths = np.floor(200 * np.log(measured) + 0.3)
    places = ((first + second) * np.sqrt(np.arange(corners.shape[2]) + np.pi)).sum(axis=2) / np.sqrt(squares)
    return edges[np.where(lengths == lengths.max(axis=1, keepdims=True), (1000 * places + 0.3) % 1, -1).argmax(axis=1)]


def _halves(cells: _Cells, edges: np.ndarray, midpoints: _Midpoints) -> _Cells:
    rows = np.arange(len(cells.origin))
    ends = _longest(cells, edges)
    both = rows[:, None], ends
    shared = cells.shared[both].all(axis=1)
    middle = midpoints.split(cells.vertices[both], shared)
    halves = []
    for moved in ends.T[::-1]:
        half = cells[rows]
        half.vertices[rows, moved] = middle
        half.shared[rows, moved] = shared
        for linear in (half.corners, half.metrics, half.real_corners, half.weights):
            linear[rows, moved] = linear[both].sum(axis=1) / 2
        half.depth[rows, moved] = cells.depth[both].max(axis=1) + 1
        half.cuts[rows, moved] = cells.cuts.min(axis=1)
        half.cuts -= 1
        half.between[rows, moved] = np.bitwise_or(*cells.between[both].T)
        halves.append(half)
    return _Cells.joined(*halves)


def _is_misshapen(cells: _Cells, maps: Maps) -> np.ndarray:
    """Whether each new cell is unlike the straight one with its corners, which stands for it in the method.

    Halving a thin, bent cell leaves a child whose corners lie along the bend. Halving that child cures it.
    """
    depth = cells.depth.max(axis=1)
    found = maps.curved[cells.origin] & (depth > 0) & (depth < _DEEPEST)
    own, weights = maps[cells.origin[found]], cells.weights[found]
    unbent, straight = (determinants(at[:, 1:] - at[:, :1]) for at in (weights @ own.corners, own.at(weights)))
    ratios = straight / unbent / determinants(own.gradient(weights.mean(axis=1, keepdims=True)))[:, 0]
    found[found] = (ratios < 1 / _UNLIKE) | (ratios > _UNLIKE)
    return found


def _inherited(
    cells: _Cells, vertices: np.ndarray, faces: np.ndarray, tagged: dict[int, np.ndarray]
) -> dict[int, np.ndarray]:
    """The `vertices` of the parts of the first mesh's tagged facets or edges. `faces` has a cell's corners of each."""
    face_between = np.full(1 << vertices.shape[1], -1)
    face_between[(1 << faces).sum(axis=1)] = np.arange(len(faces))
    whole = face_between[np.bitwise_or.reduce(cells.between[:, faces], axis=2)]  # (cell, face), or −1 if it is in none
    found = {tag: np.nonzero(mask[cells.origin[:, None], whole] & (whole >= 0)) for tag, mask in tagged.items()}
    return {tag: vertices[cell[:, None], faces[face]] for tag, (cell, face) in found.items()}


def bisected(source: StandIn, cuts: Cuts) -> tuple[MeshGeometry, np.ndarray, int]:
    """The finer straight mesh; the owned cell that each of its cells lies in; and a k such that the barycentric
    coordinates of its vertices in those are multiples of 2⁻ᵏ."""
    mesh = source.mesh
    comm = mesh.comm
    nodes = cell_nodes(FunctionSpace(mesh, "CG", 1))
    size, count = nodes.indices.shape
    vertices = nodes.indices.astype(np.int64)
    shared = (
        nodes.read(
            nodes.maximum(np.full(vertices.shape, comm.rank)) + nodes.maximum(np.full(vertices.shape, -comm.rank))
        )
        > 0
    )
    between = np.tile(1 << np.arange(count), (size, 1))
    edges = edge_corners(count)
    measured = [np.empty((size, count, 0))] * 3
    maps = None
    if cuts.keeps_shapes:
        measured[2] = source.at_corners(np.tile(np.eye(count), (size, 1, 1)))
        maps = Maps.of(map_nodes(source.real)[slice(None) if source.cells is None else source.cells])
    if cuts.metrics is not None:
        measured[:2] = [source.at_corners(cuts.metrics), source.at_corners(cell_vertices(source.real))]
    counts = source.at_corners(cuts.counts)
    cells = _Cells(vertices, cell_vertices(mesh), shared, counts, np.arange(size), between, 0 * between, *measured)
    midpoints = _Midpoints(comm, comm.allreduce(nodes.size))
    while True:
        chosen = (cells.cuts > 0).any(axis=1) | midpoints.hang_in(cells.vertices, edges)
        if maps is not None:
            chosen |= _is_misshapen(cells, maps)
        if not anywhere(comm, chosen):
            break
        cells = _Cells.joined(cells[~chosen], _halves(cells[chosen], edges, midpoints))

    names, first, local = np.unique(cells.vertices, return_index=True, return_inverse=True)
    local = local.reshape(-1, count)
    facets = _inherited(cells, local, face_corners(count), tagged_facets(mesh))
    curves = _inherited(cells, local, edges, tagged_edges(mesh))
    regions = {tag: np.flatnonzero(mask[cells.origin]) for tag, mask in tagged_cells(mesh).items()}
    points = cells.corners.reshape(-1, mesh.geometric_dimension)[first]
    shared_names = np.where(cells.shared.ravel()[first], names, -1)
    plex = plex_from_parts(points, local, shared_names, facets, curves, regions, comm)
    fine, origins = snapped(mesh, plex, lambda: mesh_from_plex(mesh, plex, cells.origin, partition=False))
    return fine, origins, int(max(largest(comm, cells.depth), 1))
