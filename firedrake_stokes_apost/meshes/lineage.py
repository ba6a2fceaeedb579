"""Which coarser mesh a mesh was refined from. Unlike Firedrake's hierarchy, this survives rebalancing."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from firedrake import MeshGeometry
from firedrake.mg.mesh import HierarchyBase
from firedrake.mg.utils import get_level, set_level

from ..backend.distributed import Gather, offsets
from ..backend.parallel import anywhere


@dataclass(frozen=True)
class Parent:
    """A coarser mesh, and the global number in it of the cell that each owned cell lies in."""

    mesh: MeshGeometry
    cells: np.ndarray
    #: How many refinements apart the two meshes are.
    steps: int = 1
    #: The coarse DMPlex point that each fine one comes from, or -1. None once either mesh has been distributed anew.
    points: np.ndarray | None = None

    def gather(self) -> Gather:
        """Reads an array on the coarse cells at each fine cell."""
        return Gather(self.mesh.comm, self.mesh.cell_set.size, self.cells)

    def local_cells(self) -> np.ndarray | None:
        """The cells' numbers on this rank, or None if any has moved to another rank."""
        local = self.cells - offsets(self.mesh.comm, self.mesh.cell_set.size)[self.mesh.comm.rank]
        return None if anywhere(self.mesh.comm, (local < 0) | (local >= self.mesh.cell_set.size)) else local


def set_parent(mesh: MeshGeometry, parent: Parent | None) -> None:
    mesh.topology._stokes_apost_parent = parent


def chain_points(upper: np.ndarray | None, lower: np.ndarray | None) -> np.ndarray | None:
    """The `Parent.points` across two refinements, from those of the finer and the coarser."""
    return None if upper is None or lower is None else np.append(lower, lower.dtype.type(-1))[upper]


def parent_in(hierarchy: HierarchyBase, level: int) -> Parent:
    """The parent of a level of a Firedrake hierarchy."""
    coarse, fine = hierarchy[level - 1], hierarchy[level]
    local, points = np.arange(fine.cell_set.size), hierarchy.fine_to_coarse_points.get(level)
    for step in range(hierarchy.refinements_per_level):
        sublevel = level - Fraction(step, hierarchy.refinements_per_level)
        local = hierarchy.fine_to_coarse_cells[sublevel][local, 0]
        points = chain_points(points, hierarchy.fine_to_coarse_points.get(sublevel)) if step else points
    start = offsets(coarse.comm, coarse.cell_set.size)[coarse.comm.rank]
    return Parent(coarse, start + local.astype(np.int64), hierarchy.refinements_per_level, points)


def parent_of(mesh: MeshGeometry) -> Parent | None:
    """The parent that refinement recorded, or else the one in the mesh's own hierarchy."""
    if hasattr(mesh.topology, "_stokes_apost_parent"):
        return mesh.topology._stokes_apost_parent
    hierarchy, level = get_level(mesh)
    return parent_in(hierarchy, int(level)) if level and level == int(level) and hierarchy.nested else None


def build_hierarchy(mesh: MeshGeometry, enrol_coarser: bool) -> None:
    """Put `mesh` on top of a Firedrake hierarchy of its ancestors, as far back as the last rebalancing.

    Unless `enrol_coarser`, those go on pointing to their own hierarchies, and so do not keep `mesh` alive.
    """
    meshes = [mesh]
    parents: list[np.ndarray] = []
    points: list[np.ndarray | None] = []
    while (parent := parent_of(meshes[0])) is not None and (local := parent.local_cells()) is not None:
        meshes.insert(0, parent.mesh)
        parents.insert(0, local)
        points.insert(0, parent.points)
    down: dict[Fraction, np.ndarray | None] = {Fraction(0): None}
    up = {}
    for level, local in enumerate(parents):
        order = np.argsort(local, kind="stable")
        counts = np.bincount(local, minlength=meshes[level].cell_set.size)
        children = np.full((len(counts), max(mesh.comm.allgather(counts.max(initial=1)))), -1, dtype=np.int32)
        children[local[order], np.arange(len(local)) - (np.cumsum(counts) - counts)[local[order]]] = order
        up[Fraction(level)], down[Fraction(level + 1)] = children, local.astype(np.int32)[:, None]
    before = [get_level(coarse) for coarse in meshes[:-1]]
    HierarchyBase(meshes, up, down, nested=True, fine_to_coarse_points=dict(enumerate(points, start=1)))
    for coarse, (hierarchy, level) in zip(meshes, [] if enrol_coarser else before, strict=False):
        set_level(coarse, hierarchy or HierarchyBase([coarse], {}, {Fraction(0): None}, nested=True), level or 0)
