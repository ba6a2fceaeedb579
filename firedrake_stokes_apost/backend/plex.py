"""A mesh's DMPlex: its coordinates, its tags, and new meshes that are made from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType, Function, Mesh, MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel.collectives import Comm
from ..parallel.distributed import global_range
from . import internals
from .spaces import function_of_cells, owned_cell_count, space_on

_FACET_LABEL = "Face Sets"
_CELL_LABEL = "Cell Sets"
_EDGE_LABEL = "Edge Sets"


def _cell_points(mesh: MeshGeometry) -> np.ndarray:
    """The DMPlex point of each owned cell."""
    return mesh.cell_closure[: owned_cell_count(mesh), -1]


def entity_count(mesh: MeshGeometry) -> int:
    """The vertices, edges, faces and cells on all ranks. One that several ranks hold counts once for each."""
    return mesh.comm.allreduce(mesh.topology_dm.getChart()[1])


def wraps_round(mesh: MeshGeometry) -> bool:
    """Whether PETSc made its cells periodic, whatever coordinates it has since been given."""
    return bool((mesh.topology_dm.getPeriodicity()[2] > 0).any())


def stored_coordinates(mesh: MeshGeometry) -> np.ndarray:
    """The coordinates that the DMPlex has, to read or to write. They are those that the mesh was made with."""
    return mesh.topology_dm.getCoordinatesLocal().array


def store_coordinates(mesh: MeshGeometry, corners: np.ndarray) -> None:
    """Give the mesh's DMPlex these corners of the owned cells, indexed (cell, vertex, coordinate)."""
    d = mesh.geometric_dimension
    space = space_on(mesh, "DG", 1, mesh.geometric_dimension, "equispaced")
    vertices = mesh.cell_closure[:, : d + 1] - mesh.topology_dm.getDepthStratum(0)[0]
    with_halo = function_of_cells(space, corners).dat.data_ro_with_halos[space.cell_node_list]
    stored_coordinates(mesh).reshape(-1, d)[vertices] = with_halo


def _tagged(mesh: MeshGeometry, label: str, points: np.ndarray) -> dict[int, np.ndarray]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return {
        tag: np.isin(points, plex.getStratumIS(label, tag).indices if tag in local else [])
        for tag in sorted(set().union(*mesh.comm.allgather(local)))
    }


def tagged_facets(mesh: MeshGeometry) -> dict[int, np.ndarray]:
    """For each tag on any rank, the facets that have it, indexed (owned cell, facet)."""
    return _tagged(
        mesh, _FACET_LABEL, mesh.cell_closure[: owned_cell_count(mesh), -mesh.topological_dimension - 2 : -1]
    )


def tagged_edges(mesh: MeshGeometry) -> dict[int, np.ndarray]:
    """For each tag, the edges of tetrahedra that have it, in the order of `itertools.combinations`.

    Netgen tags the edges that lie on the curves of a geometry.
    """
    if mesh.topological_dimension < 3:
        return {}
    return _tagged(mesh, _EDGE_LABEL, mesh.cell_closure[: owned_cell_count(mesh), 4:10][:, ::-1])


def tagged_cells(mesh: MeshGeometry) -> dict[int, np.ndarray]:
    """For each tag on any rank, the owned cells that have it."""
    return _tagged(mesh, _CELL_LABEL, _cell_points(mesh))


def plex_from_arrays(
    vertices: np.ndarray,
    cells: np.ndarray,
    facets: Mapping[int, np.ndarray],
    regions: Mapping[int, np.ndarray],
    comm: Comm,
) -> PETSc.DMPlex:
    """The DMPlex that rank 0 holds. For each tag, `facets` has the vertices of its facets and `regions` its cells."""
    dimension = cells.shape[1] - 1
    plex = PETSc.DMPlex().createFromCellList(dimension, cells.astype(PETSc.IntType), vertices.astype(float), comm=comm)
    return _with_tags(plex, facets, regions)


def _set_coordinates(plex: PETSc.DMPlex, points: np.ndarray) -> None:
    first, last = plex.getDepthStratum(0)
    size = points.shape[1]
    section = PETSc.Section().create(comm=plex.comm)
    section.setNumFields(1)
    section.setFieldComponents(0, size)
    section.setChart(first, last)
    for vertex in range(first, last):
        section.setDof(vertex, size)
        section.setFieldDof(vertex, 0, size)
    section.setUp()
    plex.setCoordinateDim(size)
    plex.getCoordinateDM().setLocalSection(section)
    values = PETSc.Vec().createSeq(points.size, bsize=size)
    values.array[:] = points.ravel()
    plex.setCoordinatesLocal(values)


def _share_vertices(plex: PETSc.DMPlex, first: int, names: np.ndarray, comm: Comm) -> None:
    """Of the ranks that have a vertex of one name, the last owns it. The name −1 is for those of one rank alone."""
    own = np.flatnonzero(names >= 0)
    table = np.concatenate(comm.allgather(np.column_stack([names[own], np.full(len(own), comm.rank), first + own])))
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    owners = table[np.searchsorted(table[:, 0], names[own], "right") - 1, 1:]  # (vertex, rank and point there)
    is_ghost = owners[:, 0] != comm.rank
    forest = PETSc.SF().create(comm)
    leaves, roots = (part.astype(PETSc.IntType) for part in (first + own[is_ghost], owners[is_ghost].ravel()))
    forest.setGraph(first + len(names), leaves, roots)
    plex.setPointSF(forest)


def plex_from_parts(
    vertices: np.ndarray,
    cells: np.ndarray,
    names: np.ndarray,
    facets: Mapping[int, np.ndarray],
    edges: Mapping[int, np.ndarray],
    regions: Mapping[int, np.ndarray],
    comm: Comm,
) -> PETSc.DMPlex:
    """As `plex_from_arrays`, with a part on each rank. They are joined at the vertices that have the same `names`."""
    plex = PETSc.DMPlex().create(comm=comm)
    count, corners = cells.shape
    plex.setDimension(corners - 1)
    plex.setChart(0, count + len(vertices))
    for cell in range(count):
        plex.setConeSize(cell, corners)
    plex.setUp()
    for cell, cone in enumerate((cells + count).astype(PETSc.IntType)):
        plex.setCone(cell, cone)
    plex.symmetrize()
    plex.stratify()
    _share_vertices(plex, count, names, comm)
    plex.interpolate()
    if (forest := plex.getPointSF()).getGraph()[0] < 0:  # where nothing is shared, PETSc would crash without a graph
        forest.setGraph(plex.getChart()[1], None, np.zeros(0, dtype=PETSc.IntType))
    _set_coordinates(plex, vertices)
    if edges:
        _label(plex, _EDGE_LABEL, edges)
    return _with_tags(plex, facets, regions)


def _label(plex: PETSc.DMPlex, name: str, tagged: Mapping[int, np.ndarray]) -> None:
    """Tag the edges or faces that have these vertices."""
    plex.createLabel(name)
    first = plex.getDepthStratum(0)[0]
    for tag, members in tagged.items():
        for corners in (members + first).tolist():
            plex.setLabelValue(name, plex.getFullJoin(corners)[0], tag)


def _with_tags(plex: PETSc.DMPlex, facets: Mapping[int, np.ndarray], regions: Mapping[int, np.ndarray]) -> PETSc.DMPlex:
    _label(plex, _FACET_LABEL, facets)
    plex.createLabel(_CELL_LABEL)
    for tag, members in regions.items():
        points = PETSc.IS().createGeneral(np.unique(members).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        plex.getLabel(_CELL_LABEL).setStratumIS(tag, points)
    return plex


def _bare_copy(source: PETSc.DMPlex) -> PETSc.DMPlex:
    """The same points and tags, with no coordinates. A clone would be periodic, and petsc4py cannot undo that."""
    plex = PETSc.DMPlex().create(comm=source.comm)
    points = range(*source.getChart())
    plex.setDimension(source.getDimension())
    plex.setChart(*source.getChart())
    for point in points:
        plex.setConeSize(point, source.getConeSize(point))
    plex.setUp()
    for point in points:
        plex.setCone(point, source.getCone(point), source.getConeOrientation(point))
    plex.symmetrize()
    plex.stratify()
    plex.setPointSF(source.getPointSF())
    for name in filter(source.hasLabel, (_FACET_LABEL, _CELL_LABEL, "exterior_facets", "interior_facets")):
        plex.createLabel(name)
        for tag in source.getLabelIdIS(name).indices:
            plex.getLabel(name).setStratumIS(tag, source.getStratumIS(name, tag).copy())
    return plex


def with_overlap_of(mesh: MeshGeometry, source: MeshGeometry) -> MeshGeometry:
    """Return `mesh`, set up so that meshes which are made from it get the overlap of `source`."""
    if (given := internals.find(source, "_distribution_parameters")) is not None:
        mesh._distribution_parameters = given
    return mesh


def with_coordinates(mesh: MeshGeometry, coordinates: Function) -> tuple[MeshGeometry, np.ndarray]:
    """A copy of a periodic mesh with these continuous coordinates, and the cell of `mesh` that each owned one is."""
    plex = _bare_copy(mesh.topology_dm)
    size = coordinates.ufl_shape[0]
    first, last = plex.getDepthStratum(0)
    points = np.zeros((last - first, size))
    nodes = coordinates.function_space().cell_node_list
    points[mesh.cell_closure[:, : mesh.topological_dimension + 1] - first] = coordinates.dat.data_ro_with_halos[nodes]
    _set_coordinates(plex, points)
    as_it_is = {"partition": False, "overlap_type": (DistributedMeshOverlapType.NONE, 0)}
    copy = with_overlap_of(Mesh(plex, distribution_parameters=as_it_is, comm=mesh.comm), mesh)
    order = np.argsort(_cell_points(mesh))
    return copy, order[np.searchsorted(_cell_points(mesh)[order], _cell_points(copy))]


def _without_overlap(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    if (own := internals.find("firedrake.mg.mesh", "make_unoverlapped_dm")) is not None:
        return own(plex)
    owned = plex.filter(
        plex.getLabel("depth"), plex.getDimension(), ignoreHalo=True, sanitizeSubMesh=True, comm=plex.comm
    )[0]
    # Firedrake marks who owns each point, and must do so anew.
    for name in [owned.getLabelName(i) for i in range(owned.getNumLabels())]:
        if name.endswith(("_core", "_owned", "_ghost", "_is_ghost")):
            owned.removeLabel(name)
    return owned


def owned_part(mesh: MeshGeometry) -> tuple[PETSc.DMPlex, np.ndarray]:
    """A copy of the DMPlex without overlap, and the global number in `mesh` of each of its cells."""
    plex = _without_overlap(mesh.topology_dm)
    count = owned_cell_count(mesh)
    numbers = np.zeros(mesh.topology_dm.getChart()[1])
    numbers[_cell_points(mesh)] = global_range(mesh.comm, count)
    return plex, numbers[plex.getSubpointIS().indices[:count]]


def alfeld_split(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    """Each cell split at its centre. The children of each cell are numbered in turn."""
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType(PETSc.DMPlexTransformType.REFINEALFELD)
    transform.setDM(plex)
    transform.setUp()
    return transform.apply(plex)


def mesh_from_plex(
    source: MeshGeometry, plex: PETSc.DMPlex, origins: np.ndarray, partition: bool
) -> tuple[MeshGeometry, np.ndarray]:
    """The mesh of `plex`, distributed like `source`, and `origins`, a number for each cell of `plex`, in its order."""
    parameters: dict[str, Any] = {"partition": partition}
    if (given := internals.find(source, "_distribution_parameters")) is not None:  # else the default overlap
        parameters["overlap_type"] = given["overlap_type"]
    return distributed(plex, origins, parameters, source.comm)


def distributed(
    plex: PETSc.DMPlex, origins: np.ndarray, parameters: Mapping[str, Any], comm: Comm
) -> tuple[MeshGeometry, np.ndarray]:
    """`mesh_from_plex`, with Firedrake's distribution parameters."""
    numbers = np.zeros(plex.getChart()[1])
    numbers[: len(origins)] = origins
    mesh = Mesh(plex, distribution_parameters=parameters, comm=comm)
    if mesh.sfBC is not None:
        sent = numbers
        numbers = np.zeros(mesh.topology_dm.getChart()[1])
        mesh.sfBC.bcastBegin(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
        mesh.sfBC.bcastEnd(MPI.DOUBLE, sent, numbers, MPI.REPLACE)
    return mesh, numbers[_cell_points(mesh)].astype(np.int64)


def rename(mesh: MeshGeometry, name: str) -> None:
    """Give the mesh its own name. A checkpoint tells meshes apart by name, and Firedrake gives all the same one."""
    mesh.name = name
    mesh.topology.name = f"{name}_topology"
    mesh.topology_dm.setName(mesh.topology.name)
    mesh.coordinates.rename(f"{name}_coordinates")
    mesh.coordinates.topological.rename(f"{name}_coordinates")
