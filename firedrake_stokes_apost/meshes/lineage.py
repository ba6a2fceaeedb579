"""Which coarser mesh a mesh was refined from. Unlike Firedrake's hierarchy, this survives rebalancing."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..backend import hierarchy
from ..backend.spaces import owned_cell_count
from ..parallel.collectives import anywhere
from ..parallel.distributed import Gather, offsets
from .curved.gap_tables import Chords, MeasuredGaps
from .curved.maps import order_of
from .geometry import set_thin_walls, thin_walls


def _first_cell(mesh: MeshGeometry) -> int:
    """The global number of this rank's first cell."""
    return offsets(mesh.comm, owned_cell_count(mesh))[mesh.comm.rank]


@dataclass(frozen=True)
class Parent:
    """A coarser mesh, and the global number in it of the cell that each owned cell lies in."""

    mesh: MeshGeometry
    cells: np.ndarray
    #: How many halvings of edges may lie between a coarse vertex and a fine one.
    steps: int = 1
    #: The coarse DMPlex point that each fine one comes from, or -1. None once either mesh has been distributed anew.
    points: np.ndarray | None = None

    @classmethod
    def of(cls, step: hierarchy.Step) -> "Parent":
        return cls(step.coarse, _first_cell(step.coarse) + step.cells.astype(np.int64), step.refinements, step.points)

    def gather(self) -> Gather:
        """Reads an array on the coarse cells at each fine cell."""
        return Gather(self.mesh.comm, owned_cell_count(self.mesh), self.cells)

    def as_step(self) -> hierarchy.Step | None:
        """The parent as a level of a Firedrake hierarchy, or None if any cell has moved to another rank."""
        local = self.cells - _first_cell(self.mesh)
        moved = anywhere(self.mesh.comm, (local < 0) | (local >= owned_cell_count(self.mesh)))
        return None if moved else hierarchy.Step(self.mesh, local, self.points)


def set_parent(mesh: MeshGeometry, parent: Parent | None) -> None:
    hierarchy.notes(mesh)["parent"] = parent


def parent_of(mesh: MeshGeometry) -> Parent | None:
    """The parent that refinement recorded, or else the one in the mesh's own hierarchy."""
    if "parent" in hierarchy.notes(mesh):
        return hierarchy.notes(mesh)["parent"]
    step = hierarchy.step_down(mesh)
    return None if step is None else Parent.of(step)


def first_mesh(mesh: MeshGeometry) -> MeshGeometry:
    """The coarsest mesh that this library's own refinement has led from. A curved one has the same shape."""
    while (parent := hierarchy.notes(mesh).get("parent")) is not None and order_of(parent.mesh) == order_of(mesh):
        mesh = parent.mesh
    return mesh


def set_unjoined(mesh: MeshGeometry, make: Callable[[], MeshGeometry]) -> None:
    """Say how to make a periodic mesh from a file again, with its linked boundaries left apart."""
    hierarchy.notes(mesh)["unjoined"] = functools.cache(make)


def unjoined(mesh: MeshGeometry) -> Callable[[], MeshGeometry] | None:
    return hierarchy.notes(mesh).get("unjoined")


def first_ancestor(mesh: MeshGeometry) -> MeshGeometry:
    """The coarsest mesh that any refinement has led from."""
    while (parent := parent_of(mesh)) is not None:
        mesh = parent.mesh
    return mesh


def is_unjoined_from(mesh: MeshGeometry, source: MeshGeometry) -> bool:
    """Whether both come from one file, whose linked sides are joined in `source` and apart in `mesh`."""
    apart = unjoined(first_ancestor(source))
    return apart is not None and first_ancestor(apart()) is first_ancestor(mesh)


class Remaker(NamedTuple):
    """Makes the first meshes of a geometry. The higher their level, the more closely they follow its walls."""

    make: Callable[[int], MeshGeometry]
    #: That of the mesh which has this.
    level: int
    #: What all those meshes have in common.
    source: object
    #: Whether each flat facet is known to be flat in the geometry too.
    flats_are_true: bool


def set_remaker(mesh: MeshGeometry, remaker: Remaker | None) -> None:
    hierarchy.notes(mesh)["remaker"] = remaker


def remaker_of(mesh: MeshGeometry) -> Remaker | None:
    return hierarchy.notes(first_mesh(mesh)).get("remaker")


def flats_are_true(mesh: MeshGeometry) -> bool:
    return (remaker := remaker_of(mesh)) is not None and remaker.flats_are_true


def is_remade_from(mesh: MeshGeometry, source: MeshGeometry) -> bool:
    """Whether `mesh` comes from a better first mesh of the geometry that `source` comes from."""
    own, other = remaker_of(mesh), remaker_of(source)
    return own is not None and other is not None and own.source is other.source and own.level > other.level


def adopt(mesh: MeshGeometry, first: MeshGeometry) -> None:
    """Give a mesh from a checkpoint, and its ancestors, what the file does not hold of their `first` mesh."""
    known = hierarchy.notes(first)
    hierarchy.notes(first_mesh(mesh)).update(
        {key: known[key] for key in ("gaps", "remaker", "unjoined") if key in known}
    )
    while True:
        set_thin_walls(mesh, thin_walls(first))
        if (parent := parent_of(mesh)) is None:
            return
        mesh = parent.mesh


def set_measured_gaps(mesh: MeshGeometry, gaps: MeasuredGaps | Chords | None) -> None:
    """Store the measured gaps on every rank, for this mesh and all that are refined from it."""
    hierarchy.notes(first_mesh(mesh))["gaps"] = gaps


def measured_gaps(mesh: MeshGeometry) -> MeasuredGaps | Chords | None:
    return hierarchy.notes(first_mesh(mesh)).get("gaps")


def build_hierarchy(mesh: MeshGeometry, enrol_coarser: bool) -> None:
    """Put `mesh` on top of a Firedrake hierarchy of its ancestors, as far back as the last rebalancing."""
    steps: list[hierarchy.Step] = []
    while (parent := parent_of(steps[-1].coarse if steps else mesh)) and (step := parent.as_step()):
        steps.append(step)
    hierarchy.enrol(mesh, steps, enrol_coarser)
