"""A mesh's DMPlex: its coordinates, its facets' tags, and new meshes that are made from it."""

from collections.abc import Mapping

import numpy as np
from firedrake import Mesh, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from . import internals
from .distributed import Gather, global_range
from .parallel import Comm
from .spaces import owned_cell_count

_FACET_LABEL = "Face Sets"


def _cell_points(mesh: MeshGeometry) -> np.ndarray:
    """The DMPlex point of each owned cell."""
    return mesh.cell_closure[: owned_cell_count(mesh), -1]


def stored_coordinates(mesh: MeshGeometry) -> np.ndarray:
    """The coordinates that the DMPlex has, to read or to write. They are those that the mesh was made with."""
    return mesh.topology_dm.getCoordinatesLocal().array


def store_coordinates(mesh: MeshGeometry) -> None:
    """Copy the mesh's coordinates to its DMPlex."""
    d, coordinates = mesh.geometric_dimension, mesh.coordinates
    vertices = mesh.cell_closure[:, : d + 1] - mesh.topology_dm.getDepthStratum(0)[0]
    values = coordinates.dat.data_ro_with_halos[coordinates.function_space().cell_node_list]
    stored_coordinates(mesh).reshape(-1, d)[vertices] = values


def tagged_facets(mesh: MeshGeometry) -> dict[int, np.ndarray]:
    """For each tag on any rank, the facets that have it, indexed (owned cell, facet)."""
    plex = mesh.topology_dm
    points = mesh.cell_closure[: owned_cell_count(mesh), -mesh.topological_dimension - 2 : -1]
    local = plex.getLabelIdIS(_FACET_LABEL).indices.tolist() if plex.hasLabel(_FACET_LABEL) else []
    return {
        tag: np.isin(points, plex.getStratumIS(_FACET_LABEL, tag).indices if tag in local else [])
        for tag in sorted(set().union(*mesh.comm.allgather(local)))
    }


def mesh_from_arrays(
    vertices: np.ndarray, cells: np.ndarray, facets: Mapping[int, np.ndarray], comm: Comm
) -> MeshGeometry:
    """Distribute the mesh that rank 0 holds. `facets` has the vertices of the facets with each tag."""
    dimension = vertices.shape[1]
    plex = PETSc.DMPlex().createFromCellList(dimension, cells.astype(np.int32), vertices.astype(float), comm=comm)
    plex.createLabel(_FACET_LABEL)
    first = plex.getDepthStratum(0)[0]
    for tag, tagged in facets.items():
        for corners in (tagged + first).tolist():
            plex.setLabelValue(_FACET_LABEL, plex.getFullJoin(corners)[0], tag)
    return Mesh(plex, comm=comm)


def _without_overlap(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    if (own := internals.find("firedrake.mg.mesh", "make_unoverlapped_dm")) is not None:
        return own(plex)
    owned = plex.filter(
        plex.getLabel("depth"), plex.getDimension(), ignoreHalo=True, sanitizeSubMesh=True, comm=plex.comm
    )[0]
    # Firedrake marks who owns each point, and must do so anew.
    for name in [owned.getLabelName(i) for i in range(owned.getNumLabels())]:
        if name.endswith(("_core", "_owned", "_ghost", "_is_ghost")):
            owned.removeLabel(name)
    return owned


def owned_part(mesh: MeshGeometry) -> tuple[PETSc.DMPlex, np.ndarray]:
    """A copy of the DMPlex without overlap, and the global number in `mesh` of each of its cells."""
    plex, count = _without_overlap(mesh.topology_dm), owned_cell_count(mesh)
    numbers = np.zeros(mesh.topology_dm.getChart()[1])
    numbers[_cell_points(mesh)] = global_range(mesh.comm, count)
    return plex, numbers[plex.getSubpointIS().indices[:count]]


def alfeld_split(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    """Each cell split at its centre. The children of each cell are numbered in turn."""
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType(PETSc.DMPlexTransformType.REFINEALFELD)
    transform.setDM(plex)
    transform.setUp()
    return transform.apply(plex)


def mesh_from_plex(
    source: MeshGeometry, plex: PETSc.DMPlex, origins: np.ndarray, partition: bool
) -> tuple[MeshGeometry, Gather]:
    """The mesh of `plex`, whose cells come from the cells `origins` of `source`, and a way to read at those."""
    numbers = np.zeros(plex.getChart()[1])
    numbers[: len(origins)] = origins
    parameters = {"partition": partition}
    if (given := internals.find(source, "_distribution_parameters")) is not None:  # else the default overlap
        parameters["overlap_type"] = given["overlap_type"]
    mesh = Mesh(plex, distribution_parameters=parameters, comm=source.comm)
    if mesh.sfBC is not None:
        sent, numbers = numbers, np.zeros(mesh.topology_dm.getChart()[1])
        mesh.sfBC.bcastBegin(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
        mesh.sfBC.bcastEnd(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
    return mesh, Gather(source.comm, owned_cell_count(source), numbers[_cell_points(mesh)].astype(np.int64))


def rename(mesh: MeshGeometry, name: str) -> None:
    """A checkpoint tells meshes apart by their names, and Firedrake gives all the same one."""
    mesh.name = name
    mesh.topology.name = f"{name}_topology"
    mesh.topology_dm.setName(mesh.topology.name)
    mesh.coordinates.rename(f"{name}_coordinates")
    mesh.coordinates.topological.rename(f"{name}_coordinates")
