"""Lets refinement and splitting see a mesh as it is now."""

import contextlib
from collections.abc import Iterator

from firedrake import MeshGeometry

from ..backend.netgen import netgen_source
from ..backend.parallel import anywhere, largest
from ..backend.plex import store_coordinates, stored_coordinates
from ..exceptions import InputError
from .geometry import is_periodic


@contextlib.contextmanager
def current_coordinates(mesh: MeshGeometry) -> Iterator[None]:
    """Firedrake refines the coordinates that a mesh was made with. Lend its DMPlex the present ones."""
    if is_periodic(mesh):
        raise InputError("a periodic mesh cannot be refined; solve and estimate do work on it")
    stored = stored_coordinates(mesh)
    original = stored.copy()
    store_coordinates(mesh)
    try:
        size = largest(mesh.comm, abs(original))
        if netgen_source(mesh) is not None and anywhere(mesh.comm, abs(stored - original) > 1e-8 * size):
            raise InputError("this Netgen mesh was moved off its geometry, so new vertices cannot be put on it")
        yield
    finally:
        stored[:] = original
