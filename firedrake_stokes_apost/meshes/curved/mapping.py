"""A curved mesh in UFL: the map from its straight cells, and forms split so that only curved cells pay for it.

With F the map's gradient, the Piola transform u = F ũ/det F takes a field ũ on the straight cells to one on the curved
ones. It keeps every flux, and so a divergence of zero. Arrays always hold ũ. On a straight mesh all this does nothing.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import FacetNormal, Function, MeshGeometry, TensorFunctionSpace, VectorFunctionSpace
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from ...backend.spaces import function_of, function_of_cells, nodes_with_halo
from ...elements import reference_cell
from ...elements.reference_cell import Element
from ...forms.assembly import Assembler, Part, at_points
from ...forms.leaves import LocalMesh, Rule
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

        Differentiating the transform three times at every quadrature point would cost many times as much.
        """
        if self._is_curved:
            self._transformed[straight] = None
        return straight

    def _derivatives(self, straight: Function) -> list[Function]:
        """Those of a transformed function, in the curved cells and their neighbours."""
        if (known := self._transformed[straight]) is None:
            geometry = self._geometry
            curved = np.broadcast_to(geometry.curved[:, None], geometry.on_boundary.shape)
            near = (curved + geometry.across(curved)).any(axis=1)
            known = self._transformed[straight] = piola_derivatives(geometry, straight, near)
        return known

    def _stand_in(self, straight: Function, order: int) -> Any:
        if order:
            return self._derivatives(straight)[order - 1]
        return self.piola(Function(straight.function_space(), val=straight.dat))

    def resolved(self, expression: Any, cells: np.ndarray) -> Any:
        """An expression or form with expanded derivatives, with the transforms put in. It holds in these `cells`."""
        changes = {}
        for straight in filter(self._transformed.__contains__, extract_coefficients(expression)):
            changes[straight] = expand_derivatives(self.piola(straight))
            node = straight
            for derivative in piola_derivatives(self._geometry, straight, cells):
                changes[node := classes.Grad(node)] = derivative
        return ufl.replace(expression, changes) if changes else expression

    def _for_kernels(self, form: ufl.Form, rule: Callable[[str, int], int]) -> ufl.Form:
        """The form as Firedrake needs it on a curved mesh. It takes every cell as curved."""
        geometry = self._geometry
        form = expand_derivatives(form)
        # UFL has these on straight cells only.
        kinds = classes.CellDiameter, classes.MaxCellEdgeLength, classes.CellVolume
        sizes = {
            size: geometry.cell_function(geometry.volume if isinstance(size, classes.CellVolume) else geometry.diameter)
            for size in sorted(extract_type(form, kinds), key=str)
        }
        form = self.resolved(ufl.replace(form, sizes) if sizes else form, np.ones_like(geometry.curved))
        degrees = (rule(own.integral_type(), own.metadata()["quadrature_degree"]) for own in form.integrals())
        pairs = zip(form.integrals(), degrees, strict=True)
        return ufl.Form([own.reconstruct(metadata={"quadrature_degree": degree}) for own, degree in pairs])

    @cached_property
    def _local(self) -> LocalMesh:
        return LocalMesh(self._mesh)

    @cached_property
    def _parts(self) -> list[Part]:
        """The straight cells and the facets between them; and the rest. A part that no rank has is left out."""
        geometry = self._geometry
        is_curved = geometry.cell_function(geometry.curved).dat.data_ro_with_halos > 0
        is_curved = is_curved[nodes_with_halo(geometry.space("DG", 0))[:, 0]]
        entities = self._local.entities
        flags = {kind: is_curved[own.cells].any(axis=0) for kind, own in entities.items()}
        return [
            Part({kind: own.chosen(flags[kind] == side) for kind, own in entities.items()}, side)
            for side in (False, True)
            if anywhere(geometry.comm, geometry.curved == side)
        ]

    def sampled(self, scalar: Any, rule: Rule) -> np.ndarray:
        """UFL at a rule's points in each cell, or on its facets from inside; indexed (cell, facet, point)."""
        return at_points(scalar, self._local, rule, self._is_curved)

    def straight_assembler(self, form: ufl.Form) -> Assembler:
        """For a form that takes every cell as straight."""
        return Assembler(form, self._local, [Part(self._local.entities)], lambda: form)

    def assembler(self, form: ufl.Form, rule: Callable[[int], int] | None = slightly_higher) -> Assembler:
        """For a form on the mesh. On curved cells and their facets, any `rule` raises the quadrature degrees."""
        if not self._is_curved:
            return self.straight_assembler(form)
        d = self._geometry.dimension

        def degree_for(kind: str, degree: int) -> int:
            if rule is None:
                return degree
            return in_curved_cells(d, rule(degree)) if kind == "cell" else rule(degree)

        flat = {self._slopes: lambda order: ufl.zero(*[d] * (order + 2))}
        transforms = {straight: partial(self._stand_in, straight) for straight in self._transformed}
        parts = [
            part._replace(stand_ins=transforms, rule=degree_for) if part.is_curved else part._replace(stand_ins=flat)
            for part in self._parts
        ]
        return Assembler(form, self._local, parts, partial(self._for_kernels, form, degree_for))
