"""A curved mesh in UFL: the map from its straight cells, and forms split so that only curved cells pay for it.

With F the map's gradient, the Piola transform u = F ũ/det F takes a field ũ on the straight cells to one on the curved
ones. It keeps every flux, and so a divergence of zero. Arrays always hold ũ. On a straight mesh all this does nothing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from firedrake import (
    Argument,
    FacetNormal,
    Function,
    MeshGeometry,
    TensorFunctionSpace,
    VectorFunctionSpace,
)
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..backend import reference_cell
from ..backend.parallel import anywhere
from ..backend.reference_cell import Element
from ..backend.spaces import function_of, function_of_cells
from ..backend.subsets import Part, split_entities
from .maps import with_nodes

if TYPE_CHECKING:
    from .geometry import Geometry


def slightly_higher(degree: int) -> int:
    """The rule on curved cells, for an integral of this `degree` on straight ones."""
    return degree + 2


class Chart:
    """All ranks must ask for each of its properties together."""

    def __init__(self, geometry: "Geometry") -> None:
        self._geometry, self._mesh, self._is_curved = geometry, geometry.mesh, geometry.order > 1

    @cached_property
    def mesh(self) -> MeshGeometry:
        """The straight cells. Functions on the two meshes can share their dofs."""
        geometry = self._geometry
        return with_nodes(self._mesh, geometry.vertices, geometry.is_periodic) if self._is_curved else self._mesh

    @cached_property
    def gradient(self) -> Any:
        """F."""
        geometry, d = self._geometry, self._geometry.dimension
        points = reference_cell.barycentric(Element("DG", d, geometry.order - 1).nodes()).T
        values = np.zeros((geometry.size, len(points), d, d))
        values[geometry.curved] = geometry.maps[geometry.curved].gradient(points) - np.eye(d)
        return ufl.Identity(d) + function_of_cells(TensorFunctionSpace(self._mesh, "DG", geometry.order - 1), values)

    @cached_property
    def volume_ratio(self) -> Any:
        """det F."""
        return ufl.det(self.gradient) if self._is_curved else 1

    @cached_property
    def area_ratio(self) -> Any:
        """On the boundary, the curved facet's dA over the straight one's."""
        return ufl.sqrt(ufl.dot(self._area_vector, self._area_vector)) if self._is_curved else 1

    @cached_property
    def _area_vector(self) -> Any:
        geometry = self._geometry
        normals = geometry.facets.add(geometry.normal * geometry.on_boundary[..., None])
        return ufl.dot(ufl.cofac(self.gradient), function_of(VectorFunctionSpace(self._mesh, "HDiv Trace", 0), normals))

    @cached_property
    def wall_normal(self) -> Any:
        """The outward unit normal on the boundary, in a form that can be differentiated along it."""
        return self._area_vector / self.area_ratio if self._is_curved else FacetNormal(self._mesh)

    @cached_property
    def _piola(self) -> Any:
        return self.gradient / self.volume_ratio

    def piola(self, straight: Any) -> Any:
        """u, from ũ."""
        return ufl.dot(self._piola, straight) if self._is_curved else straight

    def on_straight_cells(self, form: ufl.Form) -> ufl.Form:
        """The same form on `mesh`, with F = I."""
        if not self._is_curved:
            return form
        twin, d = self.mesh, self._geometry.dimension
        plain = {self.gradient: ufl.Identity(d), self.volume_ratio: 1, self.area_ratio: 1}
        plain[self.wall_normal] = FacetNormal(twin)
        for known in (*form.arguments(), *form.coefficients()):  # in order, which gives the same kernels every time
            if isinstance(known, Function):
                plain[known] = Function(known.function_space().reconstruct(mesh=twin), val=known.dat)
            elif isinstance(known, Argument):
                plain[known] = Argument(known.function_space().reconstruct(mesh=twin), known.number())

        def change(node: Any, *operands: Any) -> Any:
            if node in plain:
                return ufl.as_ufl(plain[node])
            if isinstance(node, classes.Dot) and node.ufl_operands[0] == self._piola:
                return operands[1]
            if isinstance(node, classes.GeometricQuantity):
                return type(node)(twin)
            return MultiFunction.reuse_if_untouched(None, node, *operands)

        return ufl.Form(
            [own.reconstruct(map_expr_dag(change, own.integrand()), domain=twin) for own in form.integrals()]
        )

    def _on_curved_cells(self, form: ufl.Form, rule: Callable[[int], int]) -> ufl.Form:
        geometry, integrals = self._geometry, []
        # UFL has these on straight cells only.
        sizes = dict.fromkeys((classes.CellDiameter(self._mesh), classes.MaxCellEdgeLength(self._mesh)), self._diameter)
        sizes[classes.CellVolume(self._mesh)] = geometry.cell_function(geometry.volume)
        for own in ufl.replace(form, sizes).integrals():
            integrals.append(own.reconstruct(metadata={"quadrature_degree": rule(own.metadata()["quadrature_degree"])}))
        return ufl.Form(integrals)

    @cached_property
    def _diameter(self) -> Function:
        return self._geometry.cell_function(self._geometry.diameter)

    @cached_property
    def _subsets(self) -> tuple[Any, Any] | None:
        return split_entities(self._geometry.cell_function(self._geometry.curved))

    def parts(self, form: ufl.Form, rule: Callable[[int], int] = slightly_higher) -> list[Part]:
        """Forms that add up to `form`: one for the straight cells, and one for the curved ones and their facets."""
        if not self._is_curved:
            return [Part(form)]
        geometry, curved = self._geometry, self._on_curved_cells(form, rule)
        if self._subsets is None:
            return [Part(curved)]
        sides = [(self.on_straight_cells(form), ~geometry.curved), (curved, geometry.curved)]
        return [
            Part(side, subsets)
            for (side, cells), subsets in zip(sides, self._subsets, strict=True)
            if anywhere(geometry.comm, cells) and expand_derivatives(side).integrals()
        ]
