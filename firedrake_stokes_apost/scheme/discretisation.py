"""A problem on one mesh at one degree: what the scheme and the estimators all build on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry

from ..coefficients.boundary import Boundary
from ..coefficients.data import GivenData
from ..coefficients.default_stress import with_stress_for
from ..coefficients.fields import OnBoundary
from ..coefficients.quadrature_plan import QuadraturePlan
from ..coefficients.reactions import Reactions
from ..coefficients.spaces import Spaces
from ..coefficients.viscosity.field import Viscosity
from ..coefficients.viscosity.linearised import Linearised, State
from ..elements.reference_cell import Element
from ..meshes.curved.gaps import Rim
from ..meshes.geometry import Geometry
from ..parallel.collectives import Comm, anywhere
from ..problem.stokes import StokesProblem, as_it_is_now, exact_velocity_of
from ..warnings import Diagnostic

_REACH = 0.03


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The parts, each of which is made from those before it. All ranks must make it together."""

    problem: StokesProblem
    spaces: Spaces
    viscosity: Viscosity
    boundary: Boundary
    reactions: Reactions
    data: GivenData
    quadrature: QuadraturePlan
    #: What the mesh has settled that the problem left open, in words.
    warnings: tuple[Diagnostic, ...]

    @classmethod
    def of(
        cls, problem: StokesProblem, mesh: MeshGeometry, degree: int, earlier: "Discretisation | None" = None
    ) -> "Discretisation":
        """Reads the problem's Constants and Functions. Later changes to those do not reach it.

        It shares the parts that have not changed with an `earlier` one, of the same problem and degree.
        """
        problem = as_it_is_now(problem)
        if earlier is None or earlier.mesh is not mesh or earlier.geometry.has_moved():
            earlier = None
            spaces = Spaces(Geometry(mesh), degree)
            spaces.geometry.check_domain()
        else:
            spaces = earlier.spaces
        geometry = spaces.geometry
        problem, warnings = with_stress_for(problem, geometry)
        viscosity = earlier.viscosity.updated(problem) if earlier else Viscosity(problem, geometry, spaces.degree)
        boundary = Boundary(problem, geometry)
        if earlier and boundary.is_like(earlier.boundary):
            boundary = earlier.boundary
        reactions = Reactions.of(problem, boundary, viscosity)
        data = GivenData.of(problem, boundary, viscosity, reactions)
        quadrature = QuadraturePlan(spaces, data, literal=exact_velocity_of(problem, problem.exact) is None)
        return cls(problem, spaces, viscosity, boundary, reactions, data, quadrature, tuple(warnings))

    def has_operator_of(self, other: "Discretisation") -> bool:
        """Whether a(u, v) is the same in both. It is divided by the least viscosity, so one constant does not count."""
        own, others = self.viscosity, other.viscosity
        if self.boundary is not other.boundary or not self.reactions.is_like(other.reactions):
            return False
        return (
            own is others or not (own.varies or others.varies or self.reactions) and own.symmetric == others.symmetric
        )

    def with_data(
        self,
        force: OnBoundary | None = None,
        velocity: OnBoundary | None = None,
        traction: OnBoundary | None = None,
        *,
        outflows: np.ndarray | None = None,
        prestrain: Any = None,
        sources: np.ndarray | None = None,
    ) -> "Discretisation":
        """The same equations with other data, which hold all round. What is left out is zero.

        On slip facets, `velocity` gives u·n.
        """
        data = GivenData(
            self.dimension,
            force,
            labels=self.geometry.facet_function(self.geometry.on_boundary),
            velocities={} if velocity is None else {1: velocity},
            tractions={} if traction is None else {1: traction},
            outflows=np.zeros(len(self.boundary.flow_rate_ports)) if outflows is None else outflows,
            prestrain=prestrain,
            sources=sources,
        )
        is_constant = all(field is None or field.degree == 0 for field in (velocity, traction))
        quadrature = QuadraturePlan(self.spaces, data, self.quadrature.literal, has_constant_boundary_data=is_constant)
        return replace(self, data=data, quadrature=quadrature)

    def linearised(self, state: State) -> "Discretisation":
        """With the viscosity's law linearised about this state."""
        base = self.viscosity.base if isinstance(self.viscosity, Linearised) else self.viscosity
        return replace(self, viscosity=Linearised(base, self.degree, state))

    def at_degree(self, degree: int) -> "Discretisation":
        """The same data, as they were when they were read, at another degree."""
        if degree == self.degree:
            return self
        spaces = Spaces(self.geometry, degree)
        viscosity = self.viscosity.at_degree(degree)
        quadrature = QuadraturePlan(spaces, self.data, self.quadrature.literal)
        return replace(self, spaces=spaces, viscosity=viscosity, quadrature=quadrature)

    @property
    def geometry(self) -> Geometry:
        return self.spaces.geometry

    @property
    def mesh(self) -> MeshGeometry:
        return self.geometry.mesh

    @property
    def comm(self) -> Comm:
        return self.geometry.comm

    @property
    def dimension(self) -> int:
        return self.geometry.dimension

    @property
    def degree(self) -> int:
        return self.spaces.degree

    @cached_property
    def rims(self) -> dict[str, Rim]:
        """The rims at which the condition changes within a smooth wall, if they have a gap; by their titles."""
        boundary = self.boundary
        masks = {}
        for label, (key, (_, facets)) in enumerate(zip(self.problem.boundary, boundary.parts, strict=True), start=1):
            has_data = label in {*self.data.velocities, *self.data.tractions, *self.reactions.conditions}
            if has_data or anywhere(self.comm, facets & boundary.open):
                masks[f"boundary {key!r}"] = facets
        rims = {title: boundary.gaps.rim(facets) for title, facets in masks.items()}
        if len(masks) > 1:  # several boundaries may each have too short a part of one rim to show its curve
            seen = np.max([rim.slivers for rim in rims.values()], axis=0) > 0
            for title, kind in {
                "the ports": boundary.port,
                "the tractions": boundary.open & ~boundary.port,
                "the moving walls": boundary.wall,
            }.items():
                joint = boundary.gaps.rim(kind & np.any(list(masks.values()), axis=0))
                if anywhere(self.comm, (joint.slivers > 0) & ~seen):
                    rims[f"{title} together"] = joint
        if boundary.has_slip:
            rims["the slip walls"] = boundary.gaps.rim(boundary.slip)
        return {title: rim for title, rim in rims.items() if rim.gap.mean}

    @property
    def stiffness(self) -> np.ndarray:
        """What weighs the divergence in each cell, over the least viscosity.

        A resistance α counts as the viscosity α L². The pressure converges slowly unless L is a share of the domain.
        """
        reach = np.maximum(self.geometry.diameter, _REACH * self.geometry.extent)
        return self.viscosity.ratios + self.reactions.resistance() * reach**2 / self.viscosity.least

    def traction(self, u: Any) -> Any:
        """t − B u: what the conditions make of σ n, in the directions that they leave free."""
        return self.data.traction - ufl.dot(self.reactions.on_boundary, u)

    def constrained(self, element: Element) -> np.ndarray:
        """Which owned dofs of an H(div) element are set strongly: u·n, on walls and slip facets."""
        nodes = self.spaces.nodes(element)
        flags = np.zeros(nodes.indices.shape)
        flags[:, element.facet_dofs()] = self.boundary.closed[..., None]
        return nodes.add(flags) > 0
