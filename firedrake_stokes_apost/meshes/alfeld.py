"""The barycentric (Alfeld) split of a mesh, on which a macro element's functions are plain polynomials."""

from dataclasses import dataclass

import numpy as np
from firedrake import Function, MeshGeometry

from ..backend.plex import alfeld_split, mesh_from_plex, owned_part
from ..backend.spaces import cell_dofs
from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..parallel.distributed import Gather
from .curved.maps import Maps, map_nodes
from .geometry import cell_vertices
from .refine.coordinates import stand_in
from .tags import named_like


@dataclass(frozen=True)
class Split:
    """The split `mesh` has d + 1 cells for each cell of `whole`. `parents` reads an array on `whole` at those cells."""

    whole: MeshGeometry
    mesh: MeshGeometry
    parents: Gather

    @classmethod
    def of(cls, whole: MeshGeometry) -> "Split":
        with stand_in(whole) as source:
            plex, numbers = owned_part(source.mesh)
            split = alfeld_split(plex)
        origins = np.repeat(numbers, whole.geometric_dimension + 1)
        mesh, parents = source.finished(*mesh_from_plex(whole, split, origins, partition=False))
        return cls(whole, named_like(mesh, whole), parents)

    def cell_values(self, function: Function) -> np.ndarray:
        """A scalar or vector Lagrange function on the whole mesh, at the DG nodes of each small cell."""
        element = function.ufl_element()
        d = self.mesh.geometric_dimension
        scalar = (element.sub_elements or [element])[0]
        source = Element(scalar.family(), d, scalar.degree(), scalar.variant())
        target = Element("DG", d, scalar.degree())
        dofs = self.parents.read(np.atleast_3d(cell_dofs(function)))  # (cell, dof, component)
        corners = Maps.of(self.parents.read(map_nodes(self.whole))).inverse(cell_vertices(self.mesh))[..., 1:]
        shapes, which = np.unique(np.round(corners * (d + 1)).reshape(-1, (d + 1) * d), axis=0, return_inverse=True)
        points, weights = reference_cell.quadrature(d, 2 * target.degree)
        values = np.empty((len(dofs), target.size, dofs.shape[2]))
        for index, shape in enumerate(shapes):
            inside = source.values(reference_cell.barycentric(points).T @ shape.reshape(d + 1, d) / (d + 1))
            cells = which.ravel() == index
            values[cells] = reference_cell.fit(inside, target.values(points), weights).T @ dofs[cells]
        return values if function.ufl_shape else values[..., 0]
