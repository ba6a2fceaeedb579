"""Lets PETSc's refinement, splitting and partitioning see a mesh as it is now, and gives the result its shape."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry

from ...backend.plex import store_coordinates, stored_coordinates, wraps_round
from ...backend.spaces import function_of, owned_cell_count
from ...exceptions import InputError
from ...parallel.collectives import anywhere, largest
from ...parallel.distributed import Gather, offsets
from ..curved.maps import ROUND_OFF, map_nodes, order_of, restricted, with_nodes
from ..geometry import cell_vertices, is_periodic
from ..periodic import rolled_up
from .snapping import follows_netgen


def placed(
    made: MeshGeometry, corners: np.ndarray, nodes: np.ndarray, periodic: bool, halvings: int = 1
) -> MeshGeometry:
    """The straight mesh `made` in its true shape. Each of its cells is part of one with these `corners` and `nodes`."""
    edges, offsets = (points - corners[:, :1] for points in (corners[:, 1:], cell_vertices(made)))
    parts = 3 * 2.0 ** max(halvings, 2)  # a corner comes from so many halvings of edges, or is a centroid
    shares = np.round(parts * offsets @ np.linalg.pinv(edges))
    shares = np.concatenate([parts - shares.sum(axis=2, keepdims=True), shares], axis=2) + 0.0
    return with_nodes(made, restricted(nodes, shares, parts, ROUND_OFF * largest(made.comm, abs(nodes))), periodic)


@dataclass(frozen=True)
class StandIn:
    """`mesh` is what PETSc works on: `real` itself or, if that is periodic, its torus."""

    real: MeshGeometry
    mesh: MeshGeometry
    #: For a torus, as `rolled_up` gives them.
    cells: np.ndarray | None = None
    corners: np.ndarray | None = None

    def carried(self, marked: Function | None) -> Function | None:
        """A DG0 function of the real mesh, on the stand-in."""
        if marked is None or self.cells is None:
            return marked
        return function_of(FunctionSpace(self.mesh, "DG", 0), marked.dat.data_ro[self.cells])

    def at_corners(self, values: np.ndarray) -> np.ndarray:
        """An array indexed (cell, corner, ...) of the real mesh, on the stand-in."""
        if self.cells is None or self.corners is None:
            return values
        gaps = np.linalg.norm(cell_vertices(self.mesh)[:, :, None] - self.corners[self.cells, None], axis=3)
        return values[self.cells[:, None], gaps.argmin(axis=2)]

    def finished(self, made: MeshGeometry, origins: np.ndarray, halvings: int = 1) -> tuple[MeshGeometry, Gather]:
        """Turn a mesh that was made from the stand-in back into a real one.

        Its cells come from the stand-in's cells `origins`. The second result reads a real mesh's array at those.
        """
        comm = self.real.comm
        size = owned_cell_count(self.real)
        parents = Gather(comm, size, origins)
        if self.cells is not None:
            parents = Gather(comm, size, parents.read(offsets(comm, size)[comm.rank] + self.cells))
        elif order_of(self.real) == 1:
            return made, parents
        corners = cell_vertices(self.real) if self.corners is None else self.corners
        return placed(
            made, parents.read(corners), parents.read(map_nodes(self.real)), is_periodic(self.real), halvings
        ), parents


@contextlib.contextmanager
def stand_in(mesh: MeshGeometry) -> Iterator[StandIn]:
    """Give PETSc the mesh as it is now. Firedrake would refine the coordinates that the mesh was made with."""
    if is_periodic(mesh) or wraps_round(mesh):  # the second may be a ring, which is its own torus
        yield StandIn(mesh, *rolled_up(mesh))
        return
    stored = stored_coordinates(mesh)
    original = stored.copy()
    store_coordinates(mesh, cell_vertices(mesh))
    try:
        size = largest(mesh.comm, abs(original))
        if follows_netgen(mesh) and anywhere(mesh.comm, abs(stored - original) > 1e-8 * size):
            raise InputError("this Netgen mesh was moved off its geometry, so new vertices cannot be put on it")
        yield StandIn(mesh, mesh)
    finally:
        stored[:] = original
