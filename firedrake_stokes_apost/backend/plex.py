"""Steps on a mesh's DMPlex that refinement, rebalancing and splitting share."""

import contextlib
from collections.abc import Iterator

import numpy as np
from firedrake import Mesh, MeshGeometry
from firedrake.mg.mesh import make_unoverlapped_dm
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..exceptions import InputError
from ..meshes.geometry import is_periodic
from ..meshes.tags import get_names, set_names
from .distributed import Gather, global_range
from .parallel import anywhere, largest


def _cell_points(mesh: MeshGeometry) -> np.ndarray:
    """The DMPlex point of each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -1]


def store_coordinates(mesh: MeshGeometry) -> None:
    """Copy the mesh's coordinates to its DMPlex."""
    plex, d = mesh.topology_dm, mesh.geometric_dimension
    points = mesh.cell_closure[:, : d + 1] - plex.getDepthStratum(0)[0]
    values = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values_with_halo]
    plex.getCoordinatesLocal().array.reshape(-1, d)[points] = values


@contextlib.contextmanager
def current_coordinates(mesh: MeshGeometry) -> Iterator[None]:
    """Firedrake refines the coordinates that a mesh was made with. Lend its DMPlex the present ones."""
    if is_periodic(mesh):
        raise InputError("a periodic mesh cannot be refined; solve and estimate do work on it")
    stored = mesh.topology_dm.getCoordinatesLocal().array
    original = stored.copy()
    store_coordinates(mesh)
    try:
        size = largest(mesh.comm, abs(original))
        if hasattr(mesh, "netgen_mesh") and anywhere(mesh.comm, abs(stored - original) > 1e-8 * size):
            raise InputError("this Netgen mesh was moved off its geometry, so new vertices cannot be put on it")
        yield
    finally:
        stored[:] = original


def owned_part(mesh: MeshGeometry) -> tuple[PETSc.DMPlex, np.ndarray]:
    """A copy of the DMPlex without overlap, and the global number in `mesh` of each of its cells."""
    plex = make_unoverlapped_dm(mesh.topology_dm)
    numbers = np.zeros(mesh.topology_dm.getChart()[1])
    numbers[_cell_points(mesh)] = global_range(mesh.comm, mesh.cell_set.size)
    return plex, numbers[plex.getSubpointIS().indices[: mesh.cell_set.size]]


def mesh_from_plex(
    source: MeshGeometry, plex: PETSc.DMPlex, origins: np.ndarray, partition: bool
) -> tuple[MeshGeometry, Gather]:
    """The mesh of `plex`, whose cells come from the cells `origins` of `source`, and a way to read at those."""
    numbers = np.zeros(plex.getChart()[1])
    numbers[: len(origins)] = origins
    parameters = {"overlap_type": source._distribution_parameters["overlap_type"], "partition": partition}
    mesh = Mesh(plex, distribution_parameters=parameters, comm=source.comm)
    if mesh.sfBC is not None:
        sent, numbers = numbers, np.zeros(mesh.topology_dm.getChart()[1])
        mesh.sfBC.bcastBegin(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
        mesh.sfBC.bcastEnd(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
    gather = Gather(source.comm, source.cell_set.size, numbers[_cell_points(mesh)].astype(np.int64))
    return set_names(mesh, get_names(source)), gather
