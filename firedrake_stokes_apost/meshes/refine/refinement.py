"""Local and uniform refinement, rebalancing, and letting go of levels that multigrid has no use for."""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry

from ...backend import hierarchy
from ...backend.netgen import pass_on_source
from ...backend.plex import mesh_from_plex, owned_part
from ...backend.spaces import owned_cell_count
from ...exceptions import InputError
from ...parallel.collectives import anywhere, largest, total
from ...parallel.progress import activity
from ..curved.maps import Maps, determinants, map_nodes, order_of
from ..geometry import cell_vertices, check_cells
from ..lineage import Parent, build_hierarchy, first_mesh, parent_of, set_parent, set_unjoined, unjoined
from ..tags import named_like
from .bisection import Cuts, bisected
from .coordinates import StandIn, stand_in
from .snapping import follow_geometry, follows_netgen, unsnapped

#: The cells to refine: those where a DG0 function is 1, as cuts say, or all.
Marks: TypeAlias = Function | Cuts | None

#: Rebalance once a rank has this many times the mean number of cells.
IMBALANCE = 1.15
#: A mesh stays on as a multigrid level if it has this many times the cells of the level below.
LEVEL_GROWTH = 2.5
#: So many halvings of edges leave a fine cell's place in a coarse one well above round-off.
MOST_STEPS = 30
#: How often a marked tetrahedron is halved. Three times would nearly double what conformity then adds.
_BISECTIONS = 2
#: The cells are cut in another way, if the `_distortion` would rise beyond this.
_DISTORTION = 5


class CannotRefine(InputError):
    """There is no finer mesh that can be used."""


def _distortion(mesh: MeshGeometry) -> float:
    """The largest ratio of sizes between a curved cell and the straight one with its corners.

    It is infinite if their orientations differ.
    """
    maps = Maps.of(map_nodes(mesh))
    count = mesh.geometric_dimension + 1
    with np.errstate(all="ignore"):
        ratios = determinants(maps[maps.curved].gradient(np.full((1, count), 1 / count)))
        return max(largest(mesh.comm, np.where(ratios > 0, np.maximum(ratios, 1 / ratios), np.inf)), 1.0)


def _as_cuts(mesh: MeshGeometry, marked: Marks) -> Cuts:
    if isinstance(marked, Cuts):
        return marked
    d = mesh.geometric_dimension
    counts = np.full(owned_cell_count(mesh), d) if marked is None else _BISECTIONS * marked.dat.data_ro.astype(int)
    return Cuts(np.repeat(counts[:, None], d + 1, axis=1))


def _straight(source: StandIn, marked: Marks) -> tuple[MeshGeometry, hierarchy.Step]:
    """Refine the straight cells. PETSc does so uniformly, and locally in 2D.

    In 3D its local refinement can take a hundred times as long as our bisection.
    """
    if isinstance(marked, Function) and source.real.geometric_dimension == 3:
        marked = _as_cuts(source.real, marked)
    if not isinstance(marked, Cuts):
        return hierarchy.refined(source.mesh, source.carried(marked))
    fine, origins, halvings = bisected(source, marked)
    return fine, hierarchy.Step(source.mesh, origins, None, halvings)


def _split(mesh: MeshGeometry, marked: Marks) -> MeshGeometry:
    """Refine the marked cells; or all, which keeps their shapes. The result knows its parent and its boundary names."""
    check_cells(mesh)
    # Cutting a thin, bent cell can leave a child's corners nearly in line. Then the next of these is tried.
    ways = [marked, replace(_as_cuts(mesh, marked), keeps_shapes=True), *([] if marked is None else [None])]
    for way in ways:
        with stand_in(mesh) as source, unsnapped(mesh):
            fine, step = _straight(source, way)
        fine, parents = source.finished(fine, Parent.of(step).cells, step.refinements)
        distortion = _distortion(fine) if order_of(fine) > 1 else 1.0
        if distortion <= _DISTORTION or distortion <= 2 * _distortion(mesh) < np.inf:
            break
    if np.isinf(distortion):
        raise CannotRefine("some curved cells are too thin for their bend to be refined. Start from smaller ones")
    follow_geometry(mesh, fine)
    set_parent(fine, Parent(mesh, parents.indices, step.refinements, step.points))
    return named_like(fine, mesh)


def _checked_marks(mesh: MeshGeometry, marked: Function) -> Function:
    space = marked.function_space() if isinstance(marked, Function) else None
    if space is None or space.mesh() is not mesh or space.ufl_element() != FunctionSpace(mesh, "DG", 0).ufl_element():
        raise InputError("the marks must be a DG0 Function on the mesh that is refined, as mark() returns")
    if anywhere(mesh.comm, ~np.isin(marked.dat.data_ro, (0, 1))):
        raise InputError("each mark must be 0 or 1; pass the indicators to mark() first")
    return marked


@activity("refining the mesh")
def refine(mesh: MeshGeometry, marked: Function | None = None) -> MeshGeometry:
    """Refine the cells where the DG0 function `marked` is 1, and enough others to keep the mesh conforming.

    Without `marked`, every cell is refined. The result is the finest level of a Firedrake
    hierarchy that holds `mesh`, and keeps its tags, its names and its curved shape.
    """
    check_cells(mesh)
    if (apart := unjoined(mesh)) and isinstance(marked, Function) and marked.function_space().mesh() is not mesh:
        mesh = apart()  # which is what a problem with a condition on the seam was solved on
    fine = _split(mesh, None if marked is None else _checked_marks(mesh, marked))
    if apart and marked is None:
        set_unjoined(fine, lambda: refine(apart()))
    build_hierarchy(fine, enrol_coarser=hierarchy.is_finest(mesh))
    return fine


def _rebalanced(mesh: MeshGeometry) -> MeshGeometry:
    """The same mesh, partitioned anew. Cells move from rank to rank; none holds them all."""
    with stand_in(mesh) as source:
        plex, numbers = owned_part(source.mesh)
    moved, origins = source.finished(*mesh_from_plex(mesh, plex, numbers, partition=True))
    parent = parent_of(mesh)
    set_parent(moved, parent and Parent(parent.mesh, origins.read(parent.cells), parent.steps))
    if follows_netgen(mesh):
        pass_on_source(mesh, moved)
    return named_like(moved, mesh)


def _volume(mesh: MeshGeometry) -> float:
    vertices = cell_vertices(mesh)
    return total(mesh.comm, abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])))


def _are_nested(fine: MeshGeometry, coarse: MeshGeometry) -> bool:
    if order_of(fine) > 1:  # Firedrake curves each level of a Netgen hierarchy anew
        return first_mesh(fine) is first_mesh(coarse)
    return bool(np.isclose(_volume(fine), _volume(coarse), rtol=1e-12, atol=0))


def bridged(fine: MeshGeometry, parent: Parent) -> Parent | None:
    """Link `fine` directly to the mesh below its `parent`, if one multigrid transfer can span both refinements."""
    below = parent_of(parent.mesh)
    # Meshes whose new vertices moved onto a curve are not nested, and can be bridged only step by step.
    if below is None or below.steps + parent.steps > MOST_STEPS or not _are_nested(fine, below.mesh):
        return None
    points = hierarchy.chain_points(parent.points, below.points)
    return Parent(below.mesh, parent.gather().read(below.cells), below.steps + parent.steps, points)


def cell_count(mesh: MeshGeometry) -> float:
    return total(mesh.comm, owned_cell_count(mesh))


@activity("refining the mesh")
def advance(mesh: MeshGeometry, marked: Marks) -> MeshGeometry:
    """`refine` for long loops: it keeps the ranks in balance, and only the levels that multigrid needs."""
    comm = mesh.comm
    fine = _split(mesh, marked)
    parent, below = parent_of(fine), parent_of(mesh)
    is_small = below and cell_count(mesh) < LEVEL_GROWTH * cell_count(below.mesh)
    if parent and is_small and (bridge := bridged(fine, parent)):
        set_parent(fine, bridge)
    if largest(comm, owned_cell_count(fine)) > IMBALANCE * cell_count(fine) / comm.size:
        fine = _rebalanced(fine)
    build_hierarchy(fine, enrol_coarser=False)
    return fine
