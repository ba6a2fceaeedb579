"""A problem on one mesh at one degree: what the scheme and the estimator both build on."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import FacetNormal, Function, FunctionSpace, MeshGeometry, TestFunction
from ufl.algorithms import expand_derivatives

from ..backend.assembly import assemble_vector, collector_paused, vanishes
from ..backend.spaces import cell_nodes, function_of_cells
from ..coefficients.boundary import Boundary
from ..coefficients.default_stress import with_stress_for
from ..coefficients.fields import OnMesh, PlainField, RegionalField, force_on
from ..coefficients.quadrature_plan import Survey
from ..coefficients.viscosity import Viscosity
from ..elements import reference_cell
from ..elements.reduced_element import REDUCED
from ..elements.reference_cell import Element
from ..enclosure import quadrature
from ..enclosure.partition import Partition
from ..exceptions import check_degree, not_finite
from ..meshes.curved.gaps import Gaps, Rim
from ..meshes.curved.mapping import slightly_higher
from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere
from ..parallel.distributed import Gather
from ..problem.stokes import StokesProblem, as_it_is_now, force_of


def is_zero(expression: Any) -> bool:
    """Whether UFL has reduced `expression` to a literal zero."""
    return isinstance(expression, ufl.classes.Zero)


class Discretisation:
    """The mesh's geometry, and the problem's data in UFL."""

    def __init__(self, problem: StokesProblem, mesh: MeshGeometry, degree: int) -> None:
        problem = as_it_is_now(problem)
        self.geometry = Geometry(mesh)
        self.dimension, self.chart = self.geometry.dimension, self.geometry.chart
        check_degree(degree, self.dimension)
        self.geometry.check_domain()
        #: What the mesh has settled that the problem left open, in words.
        problem, self.remarks = with_stress_for(problem, self.geometry)
        self.problem, self.mesh, self.degree, self.comm = problem, mesh, int(degree), mesh.comm
        self.viscosity = Viscosity(problem, self.geometry, self.degree)
        self.normal = FacetNormal(mesh)
        self.facet_diameter = self.geometry.facet_function(self.geometry.facet_diameter)
        self.boundary = Boundary(problem, self.geometry, self.viscosity)
        force = force_of(problem)
        self.force_field: OnMesh | None = (
            None if force is None else force_on(force, self.geometry, self.viscosity.value)
        )
        self.force = ufl.zero(self.dimension) if self.force_field is None else self.force_field.value
        self.survey = Survey(self)
        self.velocity_element = self.element(REDUCED, self.degree)
        self._nodes: dict[Element, Gather] = {}

    def with_data(
        self,
        force: PlainField | None = None,
        velocity: PlainField | None = None,
        traction: PlainField | None = None,
        outflows: np.ndarray | None = None,
    ) -> "Discretisation":
        """The same equations with other data. What is left out is zero."""
        other, rates = copy.copy(self), np.zeros(len(self.boundary.meters)) if outflows is None else outflows
        other.boundary, other.force_field = self.boundary.with_data(velocity, traction, rates), force
        other.force = ufl.zero(self.dimension) if force is None else force.value
        other.survey = Survey(other, has_plain_boundary=True)
        return other

    def at_degree(self, degree: int) -> "Discretisation":
        """The same data, as they were when they were read, at another degree."""
        if degree == self.degree:
            return self
        check_degree(degree, self.dimension)
        other = copy.copy(self)
        other.degree, other.velocity_element = degree, self.element(REDUCED, degree)
        other.viscosity = Viscosity(self.problem, self.geometry, degree, self.viscosity)
        other.survey = Survey(other)
        return other

    @cached_property
    def gaps(self) -> Gaps:
        """How far the boundary may lie from the true wall."""
        return Gaps(self.boundary.tags)

    @cached_property
    def rims(self) -> dict[str, Rim]:
        """The rims at which the condition changes within a smooth wall, if they have a gap; by their titles."""
        boundary = self.boundary
        masks = {
            key: mask
            for label, (key, (_, mask)) in enumerate(zip(self.problem.boundary, boundary.parts, strict=True), start=1)
            if label in boundary.velocities or anywhere(self.comm, mask & boundary.open)
        }
        rims = {f"boundary {key!r}": self.gaps.rim(mask) for key, mask in masks.items()}
        if boundary.has_slip:
            rims["the slip walls"] = self.gaps.rim(boundary.slip)
        return {title: rim for title, rim in rims.items() if rim.gap.mean}

    @property
    def curl_force(self) -> Any:
        """curl f in each cell."""
        if self.force_field is None:
            return ufl.zero(*{2: (), 3: (3,)}[self.dimension])
        return self.force_field.curl

    def without_force(self) -> str | None:
        """A warning, if a force that is given by region leaves some out."""
        left_out = self.force_field.left_out if isinstance(self.force_field, RegionalField) else None
        return left_out and f"no force is given for {left_out}, so it is zero there"

    def element(self, family: str, degree: int, variant: str | None = None) -> Element:
        return Element(family, self.dimension, degree, variant)

    def space(self, element: Element) -> FunctionSpace:
        return self.geometry.space(element.family, element.degree, variant=element.variant)

    def nodes(self, element: Element) -> Gather:
        """The global dofs of `element` in each cell."""
        if element not in self._nodes:
            self._nodes[element] = cell_nodes(self.space(element))
        return self._nodes[element]

    def constrained(self, element: Element) -> np.ndarray:
        """Which owned dofs of an H(div) element are set strongly: u·n, on walls and slip facets."""
        flags = np.zeros(self.nodes(element).indices.shape)
        flags[:, element.facet_dofs()] = self.boundary.closed[..., None]
        return self.nodes(element).add(flags) > 0

    def broken(self, degree: int, values: np.ndarray, name: str | None = None) -> Function:
        """The DG function with these values at each cell's nodes, indexed (cell, node[, component])."""
        return function_of_cells(self.geometry.space("DG", degree, *values.shape[2:]), values, name)

    def from_piola(self, element: Element, dofs: np.ndarray, degree: int) -> np.ndarray:
        """The values at the DG nodes of the H(div) function with these dofs in each cell, taken as straight."""
        matrix = reference_cell.to_components(element, degree)
        values = (dofs @ matrix.reshape(len(matrix), -1)).reshape(len(dofs), *matrix.shape[1:])
        return values @ (self.geometry.jacobian / self.geometry.determinant[:, None, None]).transpose(0, 2, 1)

    def to_piola(self, values: np.ndarray) -> np.ndarray:
        """The owned dofs of a function in the velocity's element that is close to these `from_piola` values."""
        element, geometry = self.velocity_element, self.geometry
        to_dofs = np.linalg.pinv(reference_cell.to_components(element, self.degree).reshape(element.size, -1))
        pulled_back = values @ (geometry.inverse * geometry.determinant[:, None, None]).transpose(0, 2, 1)
        return self.nodes(element).mean(pulled_back.reshape(geometry.size, len(to_dofs)) @ to_dofs)

    def restrict(self, moments: np.ndarray, degree: int, element: Element) -> np.ndarray:
        """A functional on an H(div) element, from its values on the basis of vector DG: `from_piola` transposed."""
        matrix = reference_cell.to_components(element, degree)
        pulled = moments @ (self.geometry.jacobian / self.geometry.determinant[:, None, None])
        return self.nodes(element).add(pulled.reshape(len(moments), matrix[0].size) @ matrix.reshape(len(matrix), -1).T)

    def test_function(self, degree: int, size: int | None) -> ufl.Argument:
        """A DG test function with `size` components, or a scalar one."""
        return TestFunction(self.geometry.space("DG", degree, size))

    def tangential(self, vector: Any, normal: Any = None) -> Any:
        """T w = w − (w·n) n; for a matrix, W T."""
        normal = self.normal if normal is None else normal
        along = ufl.dot(vector, normal)
        return vector - (ufl.outer(along, normal) if along.ufl_shape else along * normal)

    def data_quadrature(self, fields: Iterable[OnMesh | None], squared: bool = False, extra: int = 12) -> int:
        """The quadrature degree for data times a velocity or, if `squared`, for the square of their difference.

        It is exact for polynomials. Other data get 2p + `extra`: in the load, an error in (∇P, v)
        is divided by μ, and 12 leaves the velocity of a well-resolved force independent of μ.
        """
        p, degrees = self.degree, [data.degree for data in fields if data is not None]
        if None in degrees:
            return 2 * p + extra
        highest = max([p, *(degree or 0 for degree in degrees)])
        return min(2 * highest if squared else highest + p + 1, 2 * p + 24)

    def _rule_for_data(self, degree: int) -> int:
        """A polynomial in space has a higher degree on a curved cell."""
        return max(slightly_higher(degree), min(self.geometry.order * degree, 2 * self.degree + 14))

    def integrate(
        self, form: ufl.Form, data: str | None = "the data", *partitions: Partition | None, closely: bool = False
    ) -> np.ndarray:
        """The entries of a linear form in each owned cell, indexed (cell, node[, component]).

        An entry that is not finite is an error, which names the `data`. With None for those, it is left to the caller.
        Each kind of integral is compiled alone, so that problems share the kernels that hold no data.
        `partitions` of the cells or of the boundary take over from the kernels in their special cells.
        `closely` asks for round-off on curved cells too.
        """
        self.geometry.check_unmoved()
        (test,) = form.arguments()
        nodes = cell_nodes(test.function_space())
        kinds = {self.dimension: "cell", self.dimension - 1: "exterior_facet"}
        partition_for = {kinds[parts.pieces.dimension]: parts for parts in partitions if parts is not None}
        result = np.zeros((*nodes.indices.shape, *test.ufl_shape))
        if self.geometry.order > 1:  # the chart puts its own in their place
            with collector_paused():
                form = expand_derivatives(form)
        for kind in dict.fromkeys(integral.integral_type() for integral in form.integrals()):
            own, parts = ufl.Form(form.integrals_by_type(kind)), partition_for.get(kind)
            if vanishes(own):
                continue
            values = np.zeros(result.shape)
            if parts is None or parts.program.compiles:
                rule = self._rule_for_data if closely else slightly_higher
                if sides := self.chart.parts(own, rule, expand=False):
                    values = nodes.read(assemble_vector(sides, as_it_is=True)).reshape(result.shape)
            if parts is not None and anywhere(self.comm, parts.special):
                values[parts.special] = quadrature.integrate(parts, own.integrals(), test, self.degree + 1)
            result += values
        if data is not None and anywhere(self.comm, ~np.isfinite(result)):
            raise not_finite(data)
        return result

    def project(
        self, expression: Any, degree: int, measure: ufl.Measure, name: str | None, parts: Partition | None
    ) -> Any:
        """The L² projection onto `degree` in each cell, taken as straight; zero for a negative degree."""
        if degree < 0 or is_zero(expression):
            return ufl.zero(*expression.ufl_shape)
        test = self.test_function(degree, self.dimension if expression.ufl_shape else None)
        moments = self.integrate(ufl.inner(expression, test) / self.chart.volume_ratio * measure, name, parts)
        modes = reference_cell.from_orthonormal(self.dimension, degree)
        values = np.moveaxis(moments, 1, -1) @ (modes.T @ modes)
        return self.broken(degree, (np.moveaxis(values, -1, 1).T / abs(self.geometry.determinant)).T)
