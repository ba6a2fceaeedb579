"""Makes a Firedrake mesh from arrays."""

from dataclasses import dataclass

import numpy as np
from firedrake import Mesh, MeshGeometry
from firedrake.mesh import plex_from_cell_list

from ..backend.parallel import Comm
from .tags import FACET_LABEL, Names, set_names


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
    plex = plex_from_cell_list(dimension, data.cells, data.vertices, comm)
    plex.createLabel(FACET_LABEL)
    first = plex.getDepthStratum(0)[0]
    for tag, facets in data.facets.items():
        for corners in (facets + first).tolist():
            plex.setLabelValue(FACET_LABEL, plex.getFullJoin(corners)[0], tag)
    return set_names(Mesh(plex, comm=comm), names)
