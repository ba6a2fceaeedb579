"""A whole mesh as arrays on one rank: from Firedrake, and back."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import FunctionSpace, MeshGeometry

from ..backend.plex import distributed, plex_from_arrays, tagged_cells, tagged_facets
from ..backend.spaces import cell_nodes
from ..elements.bernstein import places, powers
from ..elements.reference_cell import face_corners
from ..parallel.collectives import Comm
from ..parallel.distributed import Gather
from .curved.gap_tables import Chords, MeasuredGaps
from .geometry import Geometry
from .lineage import measured_gaps, set_measured_gaps
from .periodic import on_torus, periods
from .refine.coordinates import placed
from .tags import Names, get_names, set_names


@dataclass(frozen=True)
class MeshData:
    """Coordinates; the vertices of each cell; the vertices of the facets with each tag; and the tags' names."""

    vertices: np.ndarray
    cells: np.ndarray
    facets: dict[int, np.ndarray]
    names: Names
    #: The cells with each tag, and those tags' names.
    regions: dict[int, np.ndarray] = field(default_factory=dict)
    region_names: Names = field(default_factory=dict)
    #: For a curved or periodic mesh, the nodes of each cell's map. `vertices` are on a periodic mesh's torus.
    nodes: np.ndarray | None = None
    periodic: bool = False
    gaps: MeasuredGaps | Chords | None = None

    @property
    def cell_nodes(self) -> np.ndarray:
        return self.vertices[self.cells] if self.nodes is None else self.nodes


def gathered(mesh: MeshGeometry) -> MeshData | None:
    """The whole mesh, on rank 0. The order of its cells and vertices does not depend on the number of ranks."""
    geometry = Geometry(mesh)
    comm = mesh.comm
    numbers = cell_nodes(FunctionSpace(mesh, "CG", 1)).indices
    basis = periods(geometry)
    facets = tagged_facets(mesh)
    regions = tagged_cells(mesh)
    names = get_names(mesh), get_names(mesh, of_regions=True)
    shares = comm.gather((numbers, geometry.nodes, *facets.values(), *regions.values()))
    if shares is None:
        return None
    numbers, nodes, *masks = map(np.concatenate, zip(*shares, strict=True))
    count = geometry.dimension + 1
    vertices = np.full((numbers.max() + 1, geometry.dimension), np.inf)
    by_place = np.lexsort(nodes[:, :count].reshape(-1, count - 1).T)  # on a seam, the last copy of a vertex counts
    vertices[numbers.ravel()[by_place]] = nodes[:, :count].reshape(-1, count - 1)[by_place]
    in_order = np.lexsort(vertices.T)
    cells = np.argsort(in_order)[numbers]
    tagged = {
        tag: np.unique(np.sort(cells[:, face_corners(count)][mask], axis=1), axis=0)
        for tag, mask in zip(facets, masks, strict=False)
    }
    turn = np.argsort(cells, axis=1)
    cells = np.take_along_axis(cells, turn, 1)
    old_nodes = places(powers(count, geometry.order)[:, np.argsort(turn, axis=1)]).T  # (cell, node)
    nodes = np.take_along_axis(nodes, old_nodes[..., None], 1)
    order = np.lexsort(cells.T)
    members = {tag: np.flatnonzero(mask[order]) for tag, mask in zip(regions, masks[len(facets) :], strict=True)}
    torus = on_torus(vertices[in_order], basis)
    return MeshData(
        torus, cells[order], tagged, names[0], members, names[1], nodes[order], bool(len(basis)), measured_gaps(mesh)
    )


def build_mesh(data: MeshData | None, comm: Comm) -> MeshGeometry:
    """Distribute the mesh that rank 0 holds."""
    empty = comm.bcast(
        data
        and MeshData(
            data.vertices[:0],
            data.cells[:0],
            {},
            data.names,
            region_names=data.region_names,
            nodes=None if data.nodes is None else data.nodes[:0],
            periodic=data.periodic,
            gaps=data.gaps,
        )
    )
    data = empty if comm.rank > 0 or data is None else data
    plex = plex_from_arrays(data.vertices, data.cells, data.facets, data.regions, comm)
    mesh, numbers = distributed(plex, np.arange(len(data.cells)), {}, comm)
    if data.nodes is not None:
        cells = Gather(comm, len(data.cells), numbers)
        mesh = placed(mesh, cells.read(data.vertices[data.cells]), cells.read(data.nodes), data.periodic)
    set_measured_gaps(mesh, data.gaps)
    return set_names(mesh, data.names, data.region_names)
