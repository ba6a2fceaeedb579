"""Local and uniform refinement, rebalancing, and letting go of levels that multigrid has no use for."""

import contextlib
from collections.abc import Iterator

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, MeshHierarchy
from firedrake.mg.mesh import HierarchyBase
from firedrake.mg.utils import get_level, set_level

from ..backend.parallel import anywhere, largest, total
from ..backend.plex import current_coordinates, mesh_from_plex, owned_part
from ..exceptions import InputError
from .geometry import cell_vertices, check_cells
from .lineage import Parent, build_hierarchy, chain_points, parent_in, parent_of, set_parent
from .snapping import follow_geometry, without_csg
from .tags import get_names, set_names

#: Rebalance once a rank has this many times the mean number of cells.
IMBALANCE = 1.15
#: A mesh stays on as a multigrid level if it has this many times the cells of the level below.
LEVEL_GROWTH = 2.5


@contextlib.contextmanager
def _own_level(mesh: MeshGeometry) -> Iterator[None]:
    """Give `mesh` back its place in a hierarchy, after a temporary one has claimed it."""
    hierarchy, level = get_level(mesh)
    yield
    set_level(mesh, hierarchy or HierarchyBase([mesh], {}, {0: None}, nested=True), level or 0)


def _split(mesh: MeshGeometry, marked: Function | None) -> MeshGeometry:
    """Refine the marked cells, or all. The result knows its parent and its boundary names."""
    check_cells(mesh)
    with current_coordinates(mesh), _own_level(mesh), without_csg(mesh):
        if marked is None:
            hierarchy = MeshHierarchy(mesh, 1)
        else:
            hierarchy = HierarchyBase([mesh], {}, {0: None}, nested=True)
            hierarchy.add_mesh(mesh.refine_marked_elements(marked))
    fine = hierarchy[1]
    fine._adaptive_parent = None
    follow_geometry(mesh, fine)
    set_parent(fine, parent_in(hierarchy, 1))
    return set_names(fine, get_names(mesh))


def _checked_marks(mesh: MeshGeometry, marked: Function) -> Function:
    space = marked.function_space() if isinstance(marked, Function) else None
    if space is None or space.mesh() is not mesh or space.ufl_element() != FunctionSpace(mesh, "DG", 0).ufl_element():
        raise InputError("the marks must be a DG0 Function on the mesh that is refined, as mark() returns")
    if anywhere(mesh.comm, ~np.isin(marked.dat.data_ro, (0, 1))):
        raise InputError("each mark must be 0 or 1; pass the indicators to mark() first")
    return marked


def refine(mesh: MeshGeometry, marked: Function | None = None) -> MeshGeometry:
    """Refine the cells where the DG0 function `marked` is 1, and enough others to keep the mesh conforming.

    Without `marked`, every cell is refined. The result is the finest level of a Firedrake
    hierarchy that holds `mesh`, and keeps its boundary tags and names.
    """
    check_cells(mesh)
    hierarchy, level = get_level(mesh)
    fine = _split(mesh, None if marked is None else _checked_marks(mesh, marked))
    build_hierarchy(fine, enrol_coarser=hierarchy is None or level == len(hierarchy) - 1)
    return fine


def _rebalanced(mesh: MeshGeometry) -> MeshGeometry:
    """The same mesh, partitioned anew. Cells move from rank to rank; none holds them all."""
    moved, origins = mesh_from_plex(mesh, *owned_part(mesh), partition=True)
    parent = parent_of(mesh)
    set_parent(moved, parent and Parent(parent.mesh, origins.read(parent.cells), parent.steps))
    if hasattr(mesh, "netgen_mesh"):  # refinement takes only the geometry from it
        moved.netgen_mesh, moved.netgen_flags = mesh.netgen_mesh, mesh.netgen_flags
    return moved


def _volume(mesh: MeshGeometry) -> float:
    vertices = cell_vertices(mesh)
    return total(mesh.comm, abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])))


def advance(mesh: MeshGeometry, marked: Function | None) -> MeshGeometry:
    """`refine` for long loops: it keeps the ranks in balance, and only the levels that multigrid needs."""
    comm, fine = mesh.comm, _split(mesh, marked)
    parent, below = parent_of(fine), parent_of(mesh)
    small = below and total(comm, mesh.cell_set.size) < LEVEL_GROWTH * total(comm, below.mesh.cell_set.size)
    # Meshes whose new vertices moved onto a curve are not nested, and can be bridged only step by step.
    if parent and below and small and np.isclose(_volume(fine), _volume(below.mesh), rtol=1e-12, atol=0):
        points = chain_points(parent.points, below.points)
        set_parent(fine, Parent(below.mesh, parent.gather().read(below.cells), below.steps + 1, points))
    if largest(comm, fine.cell_set.size) > IMBALANCE * total(comm, fine.cell_set.size) / comm.size:
        fine = _rebalanced(fine)
    build_hierarchy(fine, enrol_coarser=False)
    return fine
