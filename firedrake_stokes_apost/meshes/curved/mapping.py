"""A curved mesh in UFL: the map from its straight cells, and forms split so that only curved cells pay for it.

With F the map's gradient, the Piola transform u = F ũ/det F takes a field ũ on the straight cells to one on the curved
ones. It keeps every flux, and so a divergence of zero. Arrays always hold ũ. On a straight mesh all this does nothing.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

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
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ...backend.spaces import function_of, function_of_cells
from ...backend.subsets import Part, split_entities
from ...elements import reference_cell
from ...elements.reference_cell import Element
from ...parallel.collectives import anywhere
from .derivatives import piola_derivatives
from .maps import with_nodes

if TYPE_CHECKING:
    from ..geometry import Geometry


def slightly_higher(degree: int) -> int:
    """The quadrature degree on curved cells, for an integral of this `degree` on straight ones."""
    return degree + 2


def in_curved_cells(dimension: int, degree: int) -> int:
    """The quadrature degree inside a curved cell. Its rule must resolve all that its facets' rules do.

    The rule of degree 5 is symmetric in a tetrahedron's corners.
    """
    return degree + 2 if dimension == 2 else max(degree + 1, 5)


class CellMapping:
    """The map from the straight cells to the curved ones. All ranks must ask for each of its properties together."""

    def __init__(self, geometry: "Geometry") -> None:
        self._geometry = geometry
        self._mesh = geometry.mesh
        self._is_curved = geometry.order > 1
        self._transformed: WeakKeyDictionary[Function, list[Function] | None] = WeakKeyDictionary()

    @cached_property
    def mesh(self) -> MeshGeometry:
        """The straight cells. Functions on the two meshes can share their dofs."""
        geometry = self._geometry
        return with_nodes(self._mesh, geometry.vertices, geometry.is_periodic) if self._is_curved else self._mesh

    @cached_property
    def _slopes(self) -> Function:
        geometry = self._geometry
        d = self._geometry.dimension
        points = reference_cell.barycentric(Element("DG", d, geometry.order - 1).nodes()).T
        values = np.zeros((geometry.size, len(points), d, d))
        values[geometry.curved] = geometry.maps[geometry.curved].gradient(points) - np.eye(d)
        return function_of_cells(TensorFunctionSpace(self._mesh, "DG", geometry.order - 1), values)

    @cached_property
    def gradient(self) -> Any:
        """F, the gradient of the map."""
        return ufl.Identity(self._geometry.dimension) + self._slopes

    @cached_property
    def volume_ratio(self) -> Any:
        """det F, the curved cell's dx over the straight one's."""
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

    def piola(self, straight: Any) -> Any:
        """The Piola transform u of the field ũ on the straight cells."""
        return ufl.dot(self.gradient, straight) / self.volume_ratio if self._is_curved else straight

    def standing_for_piola(self, straight: Function) -> Function:
        """Let a DG function stand for its Piola transform in forms. Its derivatives there are interpolated.

        Differentiating the transform three times would make kernels that take a minute to compile.
        """
        if self._is_curved:
            self._transformed[straight] = None
        return straight

    def resolved(self, expression: Any, cells: np.ndarray | None = None) -> Any:
        """An expression or form with expanded derivatives, with the transforms put in.

        It holds in these `cells`, or else in the curved ones and their neighbours.
        """
        geometry = self._geometry
        changes = {}
        for straight in filter(self._transformed.__contains__, extract_coefficients(expression)):
            changes[straight] = expand_derivatives(self.piola(straight))
            node = straight
            derivatives = self._transformed[straight] if cells is None else piola_derivatives(geometry, straight, cells)
            if derivatives is None:
                curved = np.broadcast_to(geometry.curved[:, None], geometry.on_boundary.shape)
                near = (curved + geometry.across(curved)).any(axis=1)
                derivatives = self._transformed[straight] = piola_derivatives(geometry, straight, near)
            for derivative in derivatives:
                changes[node := classes.Grad(node)] = derivative
        return ufl.replace(expression, changes) if changes else expression

    def on_straight_cells(self, form: ufl.Form) -> ufl.Form:
        """The same form on `mesh`, with F = I. Its derivatives must be expanded."""
        twin = self.mesh
        on_twin = {}
        node = self._slopes
        for known in (*form.arguments(), *form.coefficients()):  # in order, which gives the same kernels every time
            if isinstance(known, Function):
                on_twin[known] = Function(known.function_space().reconstruct(mesh=twin), val=known.dat)
            elif isinstance(known, Argument):
                on_twin[known] = Argument(known.function_space().reconstruct(mesh=twin), known.number())
        on_twin |= {quantity: type(quantity)(twin) for quantity in extract_type(form, classes.GeometricQuantity)}
        for _ in range(4):
            on_twin[node] = ufl.zero(*node.ufl_shape)
            node = classes.Grad(node)
        return ufl.Form([integral.reconstruct(domain=twin) for integral in ufl.replace(form, on_twin).integrals()])

    def _on_curved_cells(self, form: ufl.Form, rule: Callable[[int], int], cells: np.ndarray | None = None) -> ufl.Form:
        geometry = self._geometry
        integrals = []
        # UFL has these on straight cells only.
        kinds = classes.CellDiameter, classes.MaxCellEdgeLength, classes.CellVolume
        sizes = {
            size: geometry.cell_function(geometry.volume if isinstance(size, classes.CellVolume) else geometry.diameter)
            for size in sorted(extract_type(form, kinds), key=str)
        }
        for own in self.resolved(ufl.replace(form, sizes) if sizes else form, cells).integrals():
            degree = rule(own.metadata()["quadrature_degree"])
            degree = in_curved_cells(geometry.dimension, degree) if own.integral_type() == "cell" else degree
            integrals.append(own.reconstruct(metadata={"quadrature_degree": degree}))
        return ufl.Form(integrals)

    @cached_property
    def _subsets(self) -> tuple[Any, Any] | None:
        return split_entities(self._geometry.cell_function(self._geometry.curved))

    def parts(self, form: ufl.Form, rule: Callable[[int], int] = slightly_higher, expand: bool = True) -> list[Part]:
        """Forms that add up to `form`: one for the straight cells, and one for the curved ones and their facets."""
        if not self._is_curved:
            return [Part(form)]
        geometry = self._geometry
        form = expand_derivatives(form) if expand else form
        if self._subsets is None:
            return [Part(self._on_curved_cells(form, rule, np.ones_like(geometry.curved)))]
        found = []
        if anywhere(geometry.comm, ~geometry.curved):
            found.append(Part.of(self.on_straight_cells(form), self._subsets[0]))
        if anywhere(geometry.comm, geometry.curved):
            found.append(Part.of(self._on_curved_cells(form, rule), self._subsets[1]))
        return [part for part in found if part.form.integrals()]
