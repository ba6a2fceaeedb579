"""The shapes of a mesh's owned cells as arrays, and the checks that a mesh must pass."""

import itertools
import math
from functools import cached_property

import numpy as np
from firedrake import Function, MeshGeometry
from scipy.spatial import KDTree

from ..backend.hierarchy import notes, origins
from ..backend.plex import wraps_round
from ..backend.spaces import Space, cell_nodes, function_of, global_nodes, is_macro, space_on
from ..elements.reference_cell import barycentric, face_corners, quadrature
from ..exceptions import InputError
from ..parallel.collectives import anywhere, first_point, largest, smallest, total
from ..parallel.distributed import Gather, components, global_range
from .curved.mapping import CellMapping
from .curved.maps import ROUND_OFF, Maps, cofactors, determinants, map_nodes, order_of

#: Ends each message that the joined sides of a mesh file may be the cause of.
KEEP_APART = (
    "To keep a file's linked sides apart, read it with periodic=False (in a case file, periodic = false;"
    " with --mesh, --no-periodic)"
)


def check_cells(mesh: MeshGeometry) -> None:
    """Raise unless `mesh` is made of triangles in the plane or of tetrahedra."""
    if not isinstance(mesh, MeshGeometry):
        raise InputError(f"a Firedrake mesh is needed, not {mesh!r}")
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(f"the mesh has {cell} cells; only triangles and tetrahedra are supported")
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError(
            f"the mesh is a surface in {mesh.geometric_dimension}D; triangles must lie in the plane, with two"
            " coordinates. If MeshHierarchy made it from a periodic mesh of read_mesh or refine, use refine instead."
            f" {KEEP_APART}"
        )
    scalar = mesh.coordinates.ufl_element().sub_elements[0]
    if scalar.family() not in ("Lagrange", "Discontinuous Lagrange") or is_macro(mesh.coordinates.function_space()):
        raise InputError(f"the mesh's coordinates must be plain Lagrange functions, not {scalar}")


def is_periodic(mesh: MeshGeometry) -> bool:
    """Whether the coordinates jump, as they do across a periodic mesh's seam."""
    return mesh.coordinates.ufl_element().family() == "Discontinuous Lagrange"


def set_thin_walls(mesh: MeshGeometry, tags: tuple[int, ...]) -> None:
    """Say which tags a mesh that was in one piece has been cut along."""
    notes(mesh)["thin walls"] = tags


def thin_walls(mesh: MeshGeometry) -> tuple[int, ...]:
    return next((notes(own)["thin walls"] for own in (mesh, *origins(mesh)) if "thin walls" in notes(own)), ())


def cell_vertices(mesh: MeshGeometry) -> np.ndarray:
    """The corners of the owned cells, indexed (cell, vertex, coordinate)."""
    return map_nodes(mesh, mesh.topological_dimension + 1)


def centroids(vertices: np.ndarray) -> np.ndarray:
    """The centres of cells or facets, the same to the last bit in whatever order the corners come."""
    return np.sort(vertices, axis=-2).mean(axis=-2)


def search_tree(points: np.ndarray) -> KDTree:
    """A tree of points. A balanced one recurses without end on zeros, once a kernel has turned denormals off."""
    return KDTree(points, balanced_tree=False)


class Geometry:
    """The shapes of the owned cells, as they were when this was made.

    Arrays are indexed by cell, then by vertex or by the facet opposite it. They describe the straight cells with the
    same corners. `maps` and `mapping` lead from those to the curved ones.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        check_cells(mesh)
        self.mesh = mesh
        self.comm = mesh.comm
        self.dimension = mesh.geometric_dimension
        self.nodes = map_nodes(mesh)
        self.order = order_of(mesh)
        self.is_periodic = is_periodic(mesh)
        self.vertices = self.nodes[:, : self.dimension + 1]
        if anywhere(self.comm, ~np.isfinite(self.nodes)):
            raise InputError("the mesh has coordinates that are not finite")
        self.size = len(self.vertices)
        self.cell_count = int(total(self.comm, self.size))
        self.jacobian = (self.vertices[:, 1:] - self.vertices[:, :1]).transpose(0, 2, 1)
        adjugate = cofactors(self.jacobian)
        self.determinant = np.einsum("ci,ci->c", adjugate[:, 0], self.jacobian[:, :, 0])
        self._edges = list(itertools.combinations(range(self.dimension + 1), 2))
        sides = np.stack([self.vertices[:, a] - self.vertices[:, b] for a, b in self._edges], axis=1)
        self._lengths = np.sqrt(np.einsum("cei,cei->ce", sides, sides))
        self.diameter = self._lengths.max(axis=1)
        self._refuse(
            abs(self.determinant) <= 1e-13 * self.diameter**self.dimension, "a degenerate cell, with no volume,"
        )
        self.inverse = adjugate / self.determinant[:, None, None]
        self.volume = abs(self.determinant) / math.factorial(self.dimension)
        self.maps = Maps(self.vertices, np.broadcast_to(0.0, self.nodes.shape))
        if self.order > 1:
            self.maps = Maps.of(self.nodes, ROUND_OFF * largest(self.comm, abs(self.vertices)))
        #: The cells that are not straight.
        self.curved = self.maps.curved

    @cached_property
    def mapping(self) -> CellMapping:
        return CellMapping(self)

    def area_vectors(self, mask: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`Maps.area_vectors` on the facets in `mask`, at weights on their corners; indexed (facet, point, i)."""
        cells, facets = mask.nonzero()
        count = self.dimension + 1
        vectors = np.repeat(self.normal[mask][:, None], len(points), axis=1)
        for facet, corners in enumerate(face_corners(count)):
            own = (facets == facet) & self.curved[cells]
            vectors[own] = self.maps[cells[own]].area_vectors(points @ np.eye(count)[corners], vectors[own, 0])
        return vectors

    def normals(self, mask: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The unit normals at the points of `area_vectors`."""
        vectors = self.area_vectors(mask, points)
        return vectors / np.linalg.norm(vectors, axis=2, keepdims=True)

    def is_bent(self, mask: np.ndarray) -> bool:
        """Whether any of these facets is curved. All ranks must ask together."""
        return self.order > 1 and anywhere(self.comm, np.ptp(self.normals(mask, np.eye(self.dimension)), axis=1) > 1e-7)

    @cached_property
    def boundary_integrals(self) -> np.ndarray:
        """∫ n and then the area of each curved or straight boundary facet, indexed (cell, facet, i)."""
        points, weights = quadrature(self.dimension - 1, 4 * (self.order - 1) + 6 * (self.order > 1))
        vectors = self.area_vectors(self.on_boundary, barycentric(points).T)
        values = np.concatenate([vectors, np.linalg.norm(vectors, axis=2, keepdims=True)], axis=2)
        integrals = np.zeros((*self.on_boundary.shape, self.dimension + 1))
        integrals[self.on_boundary] = weights / weights.sum() @ values
        return integrals * self.facet_area[..., None]

    def cell_rule(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Barycentric points, and the weights of each curved or straight cell, for polynomials of this degree there."""
        points, weights = quadrature(self.dimension, degree + min(self.dimension * (self.order - 1), 8))
        points = barycentric(points).T
        weights = abs(self.determinant)[:, None] * weights
        weights[self.curved] *= determinants(self.maps[self.curved].gradient(points))
        return points, weights

    def where_largest(self, values: np.ndarray) -> str | None:
        """The centre of the cell with the largest of `values`, as text. Round-off does not break a tie."""
        return first_point(self.comm, centroids(self.vertices[values >= (1 - 1e-6) * largest(self.comm, values)]))

    def has_moved(self) -> bool:
        """Whether the mesh no longer has these cells. All ranks must ask."""
        return anywhere(self.comm, map_nodes(self.mesh) != self.nodes)

    def check_unmoved(self) -> None:
        if self.has_moved():
            raise InputError("the mesh was moved after the solve, so the solution no longer fits it. Solve again")

    def _refuse(self, cells: np.ndarray, what: str, advice: str = "") -> None:
        if anywhere(self.comm, cells):
            where = first_point(self.comm, centroids(self.vertices[cells]))
            raise InputError(f"the mesh has {what} at {where}{advice}")

    @cached_property
    def extent(self) -> float:
        """The longest side of the domain's bounding box."""
        return max(largest(self.comm, c) - smallest(self.comm, c) for c in self.vertices.T)

    @cached_property
    def hat_gradients(self) -> np.ndarray:
        """The gradient of each vertex's barycentric coordinate."""
        return np.concatenate([-self.inverse.sum(axis=1, keepdims=True), self.inverse], axis=1)

    @cached_property
    def height(self) -> np.ndarray:
        """The distance of each vertex from its facet."""
        return np.einsum("cfi,cfi->cf", self.hat_gradients, self.hat_gradients) ** -0.5

    @property
    def aspects(self) -> np.ndarray:
        """The ratio of each cell's diameter to its least height."""
        return self.diameter / self.height.min(axis=1)

    @cached_property
    def aspect(self) -> float:
        """The largest of the `aspects`. All ranks must ask."""
        return largest(self.comm, self.aspects)

    @cached_property
    def normal(self) -> np.ndarray:
        """The outward unit normal of each facet."""
        return -self.hat_gradients * self.height[..., None]

    @cached_property
    def facet_area(self) -> np.ndarray:
        """|F|, the length or area of each facet."""
        return self.dimension * self.volume[:, None] / self.height

    @cached_property
    def facet_diameter(self) -> np.ndarray:
        """h_F, the longest edge of each facet."""
        edges = [[k for k, edge in enumerate(self._edges) if i not in edge] for i in range(self.dimension + 1)]
        return self._lengths[:, edges].max(axis=2)

    def space(self, family: str, degree: int, size: int | None = None, variant: str | None = None) -> Space:
        return space_on(self.mesh, family, degree, size, variant)

    @cached_property
    def facets(self) -> Gather:
        """The global number of each facet."""
        return cell_nodes(self.space("HDiv Trace", 0))

    @cached_property
    def on_boundary(self) -> np.ndarray:
        """Whether each facet has only this cell."""
        return self.facets.read(self.facets.counts) == 1

    def across(self, values: np.ndarray) -> np.ndarray:
        """The value that the other cell of each facet has for it, to round-off; zero on the boundary."""
        return self.facets.read(self.facets.add(values)) - values

    @cached_property
    def _other_sides(self) -> Gather:
        own = global_range(self.comm, self.on_boundary.size).reshape(self.on_boundary.shape)
        return Gather(self.comm, own.size, np.where(self.on_boundary, own, self.across(own)).astype(np.int64))

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """As `across`, but without round-off, and with the cell's own value on the boundary."""
        return self._other_sides.read(values.reshape(self.on_boundary.size, *values.shape[2:]))

    @cached_property
    def neighbours(self) -> np.ndarray:
        """The global number of the cell beyond each facet, or the cell's own on the boundary."""
        own = np.broadcast_to(global_range(self.comm, self.size)[:, None], self.on_boundary.shape)
        return np.where(self.on_boundary, own, self.across(own)).astype(np.int64)

    def facet_function(self, values: np.ndarray) -> Function:
        """One number on each facet, for use in forms: the mean of what its cells say."""
        return function_of(self.space("HDiv Trace", 0), self.facets.mean(values))

    def cell_function(self, values: np.ndarray, name: str | None = None) -> Function:
        """The DG0 function with one value for each owned cell."""
        return function_of(self.space("DG", 0), values, name)

    def check_unfolded(self) -> None:
        """Raise unless each interior facet has a cell on either side."""
        # Firedrake orders every cell's vertices by their global numbers, so facets alternate in orientation.
        outward = np.sign(self.determinant)[:, None] * (-1) ** np.arange(self.dimension + 1)
        folded = ~self.on_boundary & (self.across(outward) != -outward)
        advice = ""
        if self.is_periodic or wraps_round(self.mesh):  # with two cells across, Firedrake's coordinates need not jump
            advice = ". If it has fewer than three cells across a period, Firedrake has folded it; give it more"
        self._refuse(folded.any(axis=1), "cells that overlap, or one turned inside out,", advice)

    @cached_property
    def pieces(self) -> np.ndarray:
        """For each cell, the least global number of those that a chain of facets joins it to."""
        own = global_range(self.comm, self.size)
        links = np.column_stack([np.repeat(own, self.dimension + 1), self.neighbours.ravel()])
        return components(self.comm, self.size, links[links[:, 0] < links[:, 1]])

    @cached_property
    def piece_numbers(self) -> list[int]:
        """The values of `pieces` on all ranks."""
        return sorted(set().union(*self.comm.allgather(np.unique(self.pieces).tolist())))

    def check_domain(self) -> None:
        """Raise if any cells overlap, or if they are in several pieces that no thin wall has cut them into."""
        self.check_unfolded()
        if self.order > 1:
            self._refuse(~self.maps.stays_above(1e-6), "a tangled cell, whose curved sides cross or are tangent,")
        if self.comm.size > 1 and anywhere(self.comm, ~np.isin(self.neighbours, global_nodes(self.space("DG", 0)))):
            raise InputError("the mesh was distributed without overlap; facet integrals need Firedrake's default")
        pieces = len(self.piece_numbers)
        if pieces > 1 and not thin_walls(self.mesh):
            raise InputError(
                f"the mesh falls into {pieces} pieces that share no facet, so the pressure is not unique."
                " Merge duplicate nodes, or solve on each piece alone"
            )
