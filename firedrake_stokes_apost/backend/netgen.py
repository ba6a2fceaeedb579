"""The Netgen mesh that Firedrake keeps with a mesh made from one."""

import contextlib
from collections.abc import Iterator
from typing import Any

from firedrake import MeshGeometry


def netgen_source(mesh: MeshGeometry) -> Any | None:
    return getattr(mesh, "netgen_mesh", None)


def pass_on_source(source: MeshGeometry, mesh: MeshGeometry) -> None:
    """Let `mesh` be refined onto the geometry of `source`, if that has one. Nothing else is taken from it."""
    if netgen_source(source) is not None:
        mesh.netgen_mesh, mesh.netgen_flags = source.netgen_mesh, source.netgen_flags


@contextlib.contextmanager
def source_hidden(mesh: MeshGeometry) -> Iterator[None]:
    """Keep Firedrake from seeing the geometry."""
    hidden = vars(mesh).pop("netgen_mesh")
    try:
        yield
    finally:
        mesh.netgen_mesh = hidden
