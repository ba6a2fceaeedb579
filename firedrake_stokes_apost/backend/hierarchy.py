"""Firedrake's mesh hierarchies, and what a mesh carries beside its cells."""

import contextlib
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function, HierarchyBase, MeshGeometry, MeshHierarchy
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc

from . import internals
from .spaces import owned_cell_count


class Step(NamedTuple):
    """The map from a mesh's cells and points to those of a coarser mesh on the same ranks."""

    coarse: MeshGeometry
    #: The local coarse cell of each owned cell, and the coarse DMPlex point of each point, or −1.
    cells: np.ndarray
    points: np.ndarray | None
    refinements: int = 1


def notes(mesh: MeshGeometry) -> dict[str, Any]:
    """This library's own facts about a mesh. Meshes that differ only in their coordinates share them."""
    return vars(mesh.topology).setdefault("_stokes_apost", {})


def chain_points(upper: np.ndarray | None, lower: np.ndarray | None) -> np.ndarray | None:
    """The `Step.points` across two refinements, from those of the finer and the coarser."""
    return None if upper is None or lower is None else np.append(lower, lower.dtype.type(-1))[upper]


def _step_in(hierarchy: HierarchyBase, level: int) -> Step:
    cells = np.arange(owned_cell_count(hierarchy[level]))
    points = hierarchy.fine_to_coarse_points.get(level)
    for step in range(hierarchy.refinements_per_level):
        sublevel = level - Fraction(step, hierarchy.refinements_per_level)
        cells = hierarchy.fine_to_coarse_cells[sublevel][cells, 0]
        points = chain_points(points, hierarchy.fine_to_coarse_points.get(sublevel)) if step else points
    return Step(hierarchy[level - 1], cells, points, hierarchy.refinements_per_level)


def step_down(mesh: MeshGeometry) -> Step | None:
    """The `Step` to the level below in the mesh's own hierarchy, if that is nested."""
    hierarchy, level = get_level(mesh)
    return _step_in(hierarchy, int(level)) if level and level == int(level) and hierarchy.nested else None


def is_finest(mesh: MeshGeometry) -> bool:
    """Whether no hierarchy has a level above it."""
    hierarchy, level = get_level(mesh)
    return hierarchy is None or level == len(hierarchy) - 1


def origins(mesh: MeshGeometry) -> list[MeshGeometry]:
    """The meshes that Firedrake knows this one to come from: the bottom of its hierarchy, and the one it refined."""
    found = (get_level(mesh)[0] or [mesh])[0], internals.find(mesh, "_adaptive_parent")
    return [origin for origin in found if origin is not None]


def _alone(mesh: MeshGeometry) -> HierarchyBase:
    return HierarchyBase([mesh], {}, {Fraction(0): None}, nested=True)


@contextlib.contextmanager
def _keeping_levels(meshes: Sequence[MeshGeometry]) -> Iterator[None]:
    """Give the meshes back their places in their own hierarchies, after a new one has claimed them."""
    before = list(map(get_level, meshes))
    yield
    for mesh, (hierarchy, level) in zip(meshes, before, strict=True):
        set_level(mesh, hierarchy or _alone(mesh), level or 0)


def refined(mesh: MeshGeometry, marked: Function | None) -> tuple[MeshGeometry, Step]:
    """Refine the marked cells, or all. Return the fine mesh and its `Step` down to `mesh`.

    `mesh` keeps its place in a hierarchy.
    """
    with _keeping_levels([mesh]):
        hierarchy = MeshHierarchy(mesh, 1) if marked is None else _alone(mesh)
        if marked is not None:
            hierarchy.add_mesh(mesh.refine_marked_elements(marked))
    if internals.find(hierarchy[1], "_adaptive_parent") is not None:  # it would keep every earlier mesh alive
        hierarchy[1]._adaptive_parent = None
    return hierarchy[1], _step_in(hierarchy, 1)


def _children(parents: np.ndarray, coarse: MeshGeometry) -> np.ndarray:
    """The fine cells in each coarse one, padded with −1, from the coarse cell of each fine one."""
    order = np.argsort(parents, kind="stable")
    counts = np.bincount(parents, minlength=owned_cell_count(coarse))
    children = np.full((len(counts), max(coarse.comm.allgather(counts.max(initial=1)))), -1, dtype=PETSc.IntType)
    first_child = np.cumsum(counts) - counts
    children[parents[order], np.arange(len(parents)) - first_child[parents[order]]] = order
    return children


def enrol(mesh: MeshGeometry, steps: Sequence[Step], with_coarser: bool) -> None:
    """Put `mesh` on top of a new hierarchy. `steps` lead down from it, the finest first.

    Unless `with_coarser`, the other meshes go on pointing to their own hierarchies, and so do not keep `mesh` alive.
    """
    rising = list(reversed(steps))
    meshes = [*(step.coarse for step in rising), mesh]
    up = {Fraction(level): _children(step.cells, step.coarse) for level, step in enumerate(rising)}
    down = {Fraction(level): step.cells.astype(PETSc.IntType)[:, None] for level, step in enumerate(rising, start=1)}
    points = {level: step.points for level, step in enumerate(rising, start=1)}
    with _keeping_levels([] if with_coarser else meshes[:-1]):
        HierarchyBase(meshes, up, {Fraction(0): None, **down}, nested=True, fine_to_coarse_points=points)
