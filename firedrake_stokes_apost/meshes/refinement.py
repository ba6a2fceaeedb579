"""Local and uniform refinement, rebalancing, and letting go of levels that multigrid has no use for."""

import contextlib
from collections.abc import Iterator

import numpy as np
from firedrake import Function, FunctionSpace, Mesh, MeshGeometry, MeshHierarchy
from firedrake.mg.mesh import HierarchyBase, make_unoverlapped_dm
from firedrake.mg.utils import get_level, set_level
from mpi4py import MPI

from ..exceptions import InputError
from ..geometry import cell_vertices, check_cells
from ..indexing import Gather, global_range
from ..parallel import anywhere, largest, total
from .lineage import Parent, build_hierarchy, parent_in, parent_of, set_parent
from .tags import get_names, set_names

#: Rebalance once a rank has this many times the mean number of cells.
IMBALANCE = 1.15
#: A mesh stays on as a multigrid level if it has this many times the cells of the level below.
LEVEL_GROWTH = 2.5


def _plex_cells(mesh: MeshGeometry) -> np.ndarray:
    """The DMPlex point of each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -1]


@contextlib.contextmanager
def _current_coordinates(mesh: MeshGeometry) -> Iterator[None]:
    """Firedrake refines the coordinates that a mesh was made with. Lend its DMPlex the present ones."""
    if mesh.coordinates.function_space().finat_element.is_dg():
        raise InputError("a periodic mesh cannot be refined; solve and estimate do work on it")
    plex, d = mesh.topology_dm, mesh.geometric_dimension
    stored = plex.getCoordinatesLocal().array.reshape(-1, d)
    original = stored.copy()
    points = mesh.cell_closure[:, : d + 1] - plex.getDepthStratum(0)[0]
    stored[points] = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values_with_halo]
    try:
        if hasattr(mesh, "netgen_mesh") and anywhere(mesh.comm, stored != original):
            raise InputError("this Netgen mesh was moved off its geometry, so new vertices cannot be put on it")
        yield
    finally:
        stored[:] = original


@contextlib.contextmanager
def _own_level(mesh: MeshGeometry) -> Iterator[None]:
    """Give `mesh` back its place in a hierarchy, after a temporary one has claimed it."""
    hierarchy, level = get_level(mesh)
    yield
    set_level(mesh, hierarchy or HierarchyBase([mesh], {}, {0: None}, nested=True), level or 0)


def _split(mesh: MeshGeometry, marked: Function | None) -> MeshGeometry:
    """Refine the marked cells, or all. The result knows its parent and its boundary names."""
    check_cells(mesh)
    with _current_coordinates(mesh), _own_level(mesh):
        if marked is None:
            hierarchy = MeshHierarchy(mesh, 1)
        else:
            hierarchy = HierarchyBase([mesh], {}, {0: None}, nested=True)
            hierarchy.add_mesh(mesh.refine_marked_elements(marked))
    fine = hierarchy[1]
    fine._adaptive_parent = None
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
    comm, parent = mesh.comm, parent_of(mesh)
    plex = make_unoverlapped_dm(mesh.topology_dm)
    numbers = np.zeros(mesh.topology_dm.getChart()[1])
    numbers[_plex_cells(mesh)] = global_range(comm, mesh.cell_set.size)
    numbers = numbers[plex.getSubpointIS().indices]
    parameters = {"overlap_type": mesh._distribution_parameters["overlap_type"], "partition": True}
    moved = Mesh(plex, distribution_parameters=parameters, comm=comm)
    if moved.sfBC is None:
        return mesh
    arrived = np.zeros(moved.topology_dm.getChart()[1])
    moved.sfBC.bcastBegin(MPI.DOUBLE, numbers, arrived, MPI.REPLACE)
    moved.sfBC.bcastEnd(MPI.DOUBLE, numbers, arrived, MPI.REPLACE)
    origins = Gather(comm, mesh.cell_set.size, arrived[_plex_cells(moved)].astype(np.int64))
    set_parent(moved, parent and Parent(parent.mesh, origins.read(parent.cells), parent.steps))
    if hasattr(mesh, "netgen_mesh"):  # refinement takes only the geometry from it
        moved.netgen_mesh, moved.netgen_flags = mesh.netgen_mesh, mesh.netgen_flags
    return set_names(moved, get_names(mesh))


def _volume(mesh: MeshGeometry) -> float:
    vertices = cell_vertices(mesh)
    return total(mesh.comm, abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])))


def advance(mesh: MeshGeometry, marked: Function | None) -> MeshGeometry:
    """`refine` for long loops: it keeps the ranks in balance, and only the levels that multigrid needs."""
    comm, fine = mesh.comm, _split(mesh, marked)
    parent, below = parent_of(fine), parent_of(mesh)
    if parent and below and total(comm, mesh.cell_set.size) < LEVEL_GROWTH * total(comm, below.mesh.cell_set.size):
        # Meshes whose new vertices moved onto a curve are not nested, and can be bridged only step by step.
        if np.isclose(_volume(fine), _volume(below.mesh), rtol=1e-12, atol=0):
            set_parent(fine, Parent(below.mesh, parent.gather().read(below.cells), below.steps + 1))
    if largest(comm, fine.cell_set.size) > IMBALANCE * total(comm, fine.cell_set.size) / comm.size:
        fine = _rebalanced(fine)
    build_hierarchy(fine, enrol_coarser=False)
    return fine
