"""Makes a Firedrake mesh from arrays."""

from dataclasses import dataclass

import numpy as np
from firedrake import MeshGeometry

from ..backend.parallel import Comm
from ..backend.plex import mesh_from_arrays
from .tags import Names, set_names


@dataclass(frozen=True)
class MeshData:
    """Coordinates; the vertices of each cell; the vertices of the facets with each tag; and the tags' names."""

    vertices: np.ndarray
    cells: np.ndarray
    facets: dict[int, np.ndarray]
    names: Names


def build_mesh(data: MeshData | None, comm: Comm) -> MeshGeometry:
    """Distribute the mesh that rank 0 holds."""
    dimension, names = comm.bcast(data and (data.vertices.shape[1], data.names))
    if comm.rank > 0 or data is None:
        data = MeshData(np.empty((0, dimension)), np.empty((0, dimension + 1)), {}, names)
    return set_names(mesh_from_arrays(data.vertices, data.cells, data.facets, comm), names)
