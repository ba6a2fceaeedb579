"""Keeps refined Netgen meshes on their geometry.

Firedrake does this through ngsPETSc, which takes a boundary's tag for the number of its surface.
In a CSG geometry the two differ, and one refinement gave the unit cube a volume of 1.14.
So CSG meshes are projected here, and the others are checked.
"""

import contextlib
from typing import Any

import numpy as np
from firedrake import MeshGeometry

from ...backend.netgen import netgen_source, pass_on_source, source_hidden
from ...backend.plex import store_coordinates
from ...backend.spaces import cell_nodes
from ...elements.reference_cell import face_corners
from ...exceptions import InputError
from ...parallel.collectives import anywhere, first_point, largest, warn
from ...parallel.distributed import Gather
from ...warnings import UnprojectedVertices
from ..curved.maps import order_of
from ..geometry import Geometry, cell_vertices, search_tree
from ..tags import BoundaryTags

#: The most rounds of projections. Where two surfaces meet at a small angle, each round gains little.
_ROUNDS = 500


def _is_csg(mesh: MeshGeometry) -> bool:
    source = netgen_source(mesh)
    return source is not None and type(source.GetGeometry()).__name__ == "CSGeometry"


def follows_netgen(mesh: MeshGeometry) -> bool:
    """Whether new vertices go onto a Netgen geometry. A curved mesh keeps its own shape, so that its levels nest."""
    return netgen_source(mesh) is not None and order_of(mesh) == 1


def unsnapped(mesh: MeshGeometry) -> contextlib.AbstractContextManager[None]:
    """Hide the Netgen geometry from Firedrake, except where Firedrake may project new vertices onto it."""
    hide = netgen_source(mesh) is not None and (_is_csg(mesh) or not follows_netgen(mesh))
    return source_hidden(mesh) if hide else contextlib.nullcontext()


def _project(source: object, surfaces: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The corners of triangles, each moved onto its triangle's CSG surface."""
    from netgen import meshing

    scratch = meshing.Mesh(dim=3)
    scratch.SetGeometry(source)
    if len(corners):
        scratch.AddPoints(np.ascontiguousarray(corners.reshape(-1, 3)))
    triangles = np.arange(3 * len(corners), dtype=np.int32).reshape(-1, 3)
    for surface in range(surfaces.max(initial=-1) + 1):
        scratch.Add(meshing.FaceDescriptor(bc=surface + 1, surfnr=surface))
        if (surfaces == surface).any():
            scratch.AddElements(dim=2, index=surface + 1, data=triangles[surfaces == surface], project_geometry=True)
    return np.array(scratch.Coordinates()).reshape(corners.shape) if len(corners) else corners


def _snap_to_csg(fine: MeshGeometry, source: Any) -> None:
    geometry = Geometry(fine)
    nodes = cell_nodes(fine.coordinates.function_space())
    tags = BoundaryTags(geometry)
    surfaces = np.full(geometry.on_boundary.shape, -1)
    descriptors = fine.comm.bcast([descriptor.surfnr for descriptor in source.FaceDescriptors()])
    for tag in tags.tags:
        surfaces[tags.union([tag])] = descriptors[tag - 1]
    cells, facets = np.nonzero(surfaces >= 0)
    others = face_corners(4)
    corners = Gather(fine.comm, nodes.size, nodes.indices[cells[:, None], others[facets]])
    points = fine.coordinates.dat.data
    # Averaged projections bring a vertex on two surfaces to the curve where they meet.
    for _ in range(_ROUNDS):
        before = corners.read(points)
        moves = _project(source.GetGeometry(), surfaces[cells, facets], before) - before
        if largest(fine.comm, abs(moves)) <= 1e-12 * largest(fine.comm, abs(points)):
            break
        points += corners.mean(moves)
    else:
        distances = np.linalg.norm(moves, axis=2)
        farthest = largest(fine.comm, distances)
        message = (
            f"new vertices are still up to {farthest:.2g} from Netgen's surfaces after {_ROUNDS} rounds of projection,"
            f" as at {first_point(fine.comm, before[distances == farthest])}. Two surfaces may touch there, or meet"
            " at a small angle. Eta does not see this gap"
        )
        warn(UnprojectedVertices.about("mesh", message), fine.comm)
    fine.coordinates.dat.data[:] = points
    store_coordinates(fine, cell_vertices(fine))


def follow_geometry(coarse: MeshGeometry, fine: MeshGeometry) -> None:
    """Put the boundary of `fine` on the Netgen geometry of `coarse`, if it has one; raise if old vertices moved."""
    if not follows_netgen(coarse):
        return
    if _is_csg(coarse):
        pass_on_source(coarse, fine)
        _snap_to_csg(fine, netgen_source(fine))
    old, new = (cell_vertices(mesh).reshape(-1, mesh.geometric_dimension) for mesh in (coarse, fine))
    if anywhere(coarse.comm, search_tree(new).query(old)[0] > 1e-6 * largest(coarse.comm, abs(old))):
        raise InputError("Netgen moved old vertices as it put new ones on the geometry, so the domain would change")
