"""The Netgen mesh that Firedrake keeps with a mesh made from one."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..exceptions import InputError
from ..parallel.failures import PATIENCE, cause_of, together


def netgen_source(mesh: MeshGeometry) -> Any | None:
    return getattr(mesh, "netgen_mesh", None)


def pass_on_source(source: MeshGeometry, mesh: MeshGeometry) -> None:
    """Let `mesh` be refined onto the geometry of `source`, if that has one. Nothing else is taken from it."""
    if netgen_source(source) is not None:
        mesh.netgen_mesh = source.netgen_mesh
        mesh.netgen_flags = source.netgen_flags


def unprojected(error: Exception) -> InputError:
    return InputError(f"Netgen cannot put the new vertices on the geometry ({cause_of(error)})")


def snapped(
    source: MeshGeometry, plex: PETSc.DMPlex, make: Callable[[], tuple[MeshGeometry, np.ndarray]]
) -> tuple[MeshGeometry, np.ndarray]:
    """Call `make` on `plex`, after projecting its boundary onto the Netgen geometry of `source`, if there is one."""
    if netgen_source(source) is None:
        return make()
    from ngsPETSc import createNetgenMesh

    with together(source.comm, unprojected, PATIENCE):
        own = createNetgenMesh(plex, source.netgen_mesh)
    coordinates = plex.getCoordinatesLocal()
    coordinates.array[:] = own.Coordinates().ravel()
    plex.setCoordinatesLocal(coordinates)
    mesh, origins = make()
    mesh.netgen_mesh = own
    mesh.netgen_flags = source.netgen_flags
    return mesh, origins


@contextlib.contextmanager
def source_hidden(mesh: MeshGeometry) -> Iterator[None]:
    """Keep Firedrake from seeing the geometry."""
    hidden = vars(mesh).pop("netgen_mesh")
    try:
        yield
    finally:
        mesh.netgen_mesh = hidden
