"""The viscosity on one mesh, and the form of the stress.

The operator sees a variable μ only through its moments against products of two polynomials. So it takes the L²
projection of μ in each cell, and of μ_H on each facet. That gives the same scheme as μ itself does, takes a jump along
facets from each side, and needs one form for all viscosities. A projection need not be positive.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant

from ...backend.spaces import cell_nodes, function_of, function_of_cells
from ...elements import reference_cell
from ...elements.bernstein import lattice
from ...elements.reference_cell import Element
from ...meshes.geometry import Geometry
from ...parallel.collectives import largest, smallest, total
from ...problem.fields import ByRegion, Viscous
from ...problem.stokes import StokesProblem, has_law, viscosity_of
from ..fields import viscosity_on
from ..one_sided import in_own_branch
from ..transfer import have_same_values
from .rheology import Rheology
from .samples import Samples, damping, mass_matrices


class Weight(NamedTuple):
    """What stands for the viscosity over its least value in UFL, and what it adds to the degree of a rule."""

    value: Any
    degree: int
    #: On interior facets, if that is not `value` from either side.
    between: Any = None

    @property
    def inside(self) -> Any:
        return self.value("+") if self.between is None else self.between


_ONE = Weight(ufl.as_ufl(1), 0)


def trace_constant(d: int, p: int) -> float:
    """The largest mean of q² on a facet, for q of degree p − 1 and of unit norm on the reference cell."""
    return math.factorial(d) * p * (p - 1 + d) / d


def _given_viscosity(problem: StokesProblem, dimension: int) -> Viscous | ByRegion[Viscous]:
    """The problem's viscosity. If that is its exact solution's, it gets that solution's parameters back as symbols."""
    given = viscosity_of(problem, dimension)
    if problem.exact is not None and not isinstance(given, float) and given == problem.exact.viscosity:
        return problem.exact.parametric_viscosity
    return given


def _read(problem: StokesProblem, geometry: Geometry) -> tuple[Any, Rheology | None]:
    given = _given_viscosity(problem, geometry.dimension)
    if not has_law(given):
        return viscosity_on(given, geometry), None
    rheology = Rheology(given, geometry)
    return rheology.at(Constant(1.0))[0], rheology


class Viscosity:
    """The viscosity on one mesh. All ranks must ask for each of its properties together.

    If it follows a law, this is its value at a unit strain rate, and `Linearised` has that of a flow.
    `read` is its `value` and its `rheology`, if those have been read already.
    """

    #: Whether forms hold μ itself, and not its projection.
    is_pointwise = False
    #: The stress over μ of a fluid at rest, if a linearised law gives it one.
    prestrain: Any = None

    def __init__(
        self, problem: StokesProblem, geometry: Geometry, degree: int, read: tuple[Any, Rheology | None] | None = None
    ) -> None:
        self._problem = problem
        self.geometry = geometry
        self._degree = degree
        self.given = given = _given_viscosity(problem, geometry.dimension)
        self.symmetric = problem.stress == "symmetric"
        self.varies = not isinstance(given, float)
        #: Whether the viscous term is μΔu with one constant μ, as in the paper.
        self.is_laplacian = not (self.symmetric or self.varies)
        #: `value` is μ in UFL, as it was given. On a facet where it jumps, a formula may give either side's value.
        self.value, self.rheology = read or _read(problem, geometry)
        self.samples = Samples(self.value, geometry, degree) if self.varies else None
        self._set_means(np.full(geometry.size, given) if self.samples is None else self.samples.means)

    def _set_means(self, means: np.ndarray) -> None:
        comm, volume = self.geometry.comm, self.geometry.volume
        #: The mean in each owned cell.
        self.in_cells = means
        #: The least of those means.
        self.least = smallest(comm, means)
        self.ratios = means / self.least
        self.contrast = largest(comm, self.ratios)
        #: Their geometric mean over the domain.
        self.typical = self.least * math.exp(total(comm, np.log(self.ratios) * volume) / total(comm, volume))

    def updated(self, problem: StokesProblem) -> "Viscosity":
        """The viscosity as it is now. That is this object, if nothing has changed."""
        geometry = self.geometry
        value, rheology = _read(problem, geometry)
        is_alike = rheology is None and self.symmetric == (problem.stress == "symmetric")
        if is_alike and have_same_values(value, self.value, geometry.mesh):
            return self
        return Viscosity(problem, geometry, self._degree, (value, rheology))

    def at_degree(self, degree: int) -> "Viscosity":
        """With the values that the user's Constants and Functions had when this was made."""
        return Viscosity(self._problem, self.geometry, degree, (self.value, self.rheology))

    def for_data(self, on_boundary: bool = False) -> Any:
        """What mu stands for in a formula. Under a law there is no such thing."""
        return None if self.rheology is not None else self.one_sided if on_boundary else self.value

    @cached_property
    def one_sided(self) -> Any:
        """`value`, with its limit from inside on each facet. In a cell that a switch crosses it is as it was given."""
        if self.samples is None or (own := in_own_branch(self.value, self.geometry)) is self.value:
            return self.value
        is_crossed = self.geometry.cell_function(~np.isfinite(self.samples.known.radius[0, 0]))
        return ufl.conditional(ufl.gt(is_crossed, 0.5), self.value, own)

    def strain(self, u: Any) -> Any:
        """D(u), the stress over the viscosity."""
        return ufl.grad(u) + ufl.grad(u).T if self.symmetric else ufl.grad(u)

    def tangent(self, u: Any) -> Any:
        """What a change u of the velocity adds to the stress, over the viscosity."""
        return self.strain(u)

    def energy(self, slopes: Any) -> Any:
        """D(u):∇u, from ∇u."""
        return ufl.inner(slopes + slopes.T, slopes + slopes.T) / 2 if self.symmetric else ufl.inner(slopes, slopes)

    def in_dg(self, modes: np.ndarray, degree: int) -> Any:
        """The polynomials with these coefficients in each cell's orthonormal basis."""
        values = modes @ reference_cell.from_orthonormal(self.geometry.dimension, degree)
        return function_of_cells(self.geometry.space("DG", degree), values)

    @cached_property
    def weight_in_cells(self) -> Weight:
        if self.samples is None:
            return _ONE
        return Weight(self.in_dg(self.samples.modes / self.least, self.samples.degree), self.samples.degree)

    def _on_facets(self, samples: Samples, values: np.ndarray) -> Weight:
        degree = 2 * self._degree if samples.degree else 0
        to_dofs = reference_cell.to_trace(self.geometry.dimension, degree, *samples.facet_rule)
        dofs = (values.swapaxes(0, 1) @ to_dofs).swapaxes(0, 1)  # (cell, facet, dof)
        if degree and self.geometry.order > 1:
            geometry = self.geometry
            d = self.geometry.dimension
            trace = Element("HDiv Trace", d, degree)
            points = lattice(d, 2 * degree + 4)[0][:, 1:]
            basis = trace.facet_values(0, points)[: dofs.shape[2]]
            means = values @ samples.facet_rule[1]
            curved = np.broadcast_to(geometry.curved[:, None], means.shape)
            kept = np.where(
                (curved + geometry.across(curved) > 0)[..., None], damping(dofs @ basis, means, values.min(axis=2)), 1
            )
            dofs = kept * dofs + (1 - kept) * means[..., None]
        space = self.geometry.space("HDiv Trace", degree)
        nodes = cell_nodes(space)
        return Weight(function_of(space, nodes.mean(dofs.reshape(nodes.indices.shape)) / self.least), degree)

    @cached_property
    def weight_on_facets(self) -> Weight:
        """μ_H, the harmonic mean of the two sides' μ. On the boundary it is the limit of μ from inside."""
        return _ONE if self.samples is None else self._on_facets(self.samples, self.samples.harmonic_means)

    @cached_property
    def weight_of_jumps(self) -> Weight:
        """μ_H, raised where a facet is far weaker than its cells."""
        return _ONE if self.samples is None else self._on_facets(self.samples, self.samples.penalty_weights)

    @cached_property
    def trace_factors(self) -> np.ndarray:
        """The largest (μ_H q, q)_F / (μ q, q)_K for q of degree p − 1, over its value for a constant viscosity."""
        samples = self.samples
        p = self._degree
        d = self.geometry.dimension
        assert samples is not None
        steep = samples.steep
        axes = samples.weighted_basis
        points, weights = samples.facet_rule
        factors = samples.harmonic_means.max(axis=2) / np.where(steep, 1.0, samples.known.low[0])[:, None]
        for_constant = trace_constant(d, p)
        for facet in range(d + 1):
            on_facet = reference_cell.barycentric(points).T @ np.delete(reference_cell.vertices(d), facet, axis=0)
            basis = reference_cell.orthonormal(d, p - 1, on_facet)
            matrices = mass_matrices(samples.harmonic_means[steep, facet] * weights, basis)
            factors[steep, facet] = np.linalg.eigvalsh(axes.swapaxes(1, 2) @ matrices @ axes)[:, -1] / for_constant
        return factors
