"""Makes a Firedrake mesh from arrays."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import MeshGeometry

from ..backend.distributed import Gather
from ..backend.parallel import Comm
from ..backend.plex import distributed, plex_from_arrays
from .periodic import unrolled
from .tags import Names, set_names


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
    #: For a periodic mesh, each cell's corners in space. `vertices` are then on its torus.
    corners: np.ndarray | None = None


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
            corners=None if data.corners is None else data.corners[:0],
        )
    )
    data = empty if comm.rank > 0 or data is None else data
    plex = plex_from_arrays(data.vertices, data.cells, data.facets, data.regions, comm)
    mesh, numbers = distributed(plex, np.arange(len(data.cells)), {}, comm)
    if data.corners is not None:
        cells = Gather(comm, len(data.cells), numbers)
        mesh = unrolled(mesh, cells.read(data.vertices[data.cells]), cells.read(data.corners))
    return set_names(mesh, data.names, data.region_names)
