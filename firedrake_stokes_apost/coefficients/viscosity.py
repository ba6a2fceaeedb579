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

from ..backend.spaces import cell_nodes, function_of, function_of_cells
from ..elements import reference_cell
from ..elements.bernstein import lattice
from ..elements.reference_cell import Element
from ..meshes.geometry import Geometry
from ..parallel.collectives import largest, smallest, total
from ..problem.fields import ByRegion, Scalar
from ..problem.stokes import StokesProblem, viscosity_of
from .fields import viscosity_on
from .one_sided import in_own_branch
from .transfer import have_same_values
from .viscosity_samples import Samples, damping, mass_matrices


class Weight(NamedTuple):
    """A polynomial in UFL that stands for the viscosity over its least value, and its degree."""

    value: Any
    degree: int


_ONE = Weight(ufl.as_ufl(1), 0)


def _given_viscosity(problem: StokesProblem, dimension: int) -> Scalar | ByRegion[Scalar]:
    """The problem's viscosity. If that is its exact solution's, it gets that solution's parameters back as symbols."""
    given = viscosity_of(problem, dimension)
    if problem.exact is not None and not isinstance(given, float) and given == problem.exact.viscosity:
        return problem.exact.parametric_viscosity
    return given


class Viscosity:
    """The viscosity on one mesh. All ranks must ask for each of its properties together.

    `value` is the viscosity in UFL, if it has been read already.
    """

    def __init__(self, problem: StokesProblem, geometry: Geometry, degree: int, value: Any = None) -> None:
        self.geometry = geometry
        self._degree = degree
        comm = geometry.comm
        self.given = given = _given_viscosity(problem, geometry.dimension)
        self.symmetric = problem.stress == "symmetric"
        self.varies = not isinstance(given, float)
        #: Whether the viscous term is μΔu with one constant μ, as in the paper.
        self.is_laplacian = not (self.symmetric or self.varies)
        #: μ in UFL, as it was given. On a facet where it jumps, a formula may give either side's value.
        self.value: Any = viscosity_on(given, geometry) if value is None else value
        self.samples = Samples(self.value, geometry, degree) if self.varies else None
        #: The mean in each owned cell.
        self.in_cells = np.full(geometry.size, given) if self.samples is None else self.samples.means
        #: The least of those means.
        self.least = smallest(comm, self.in_cells)
        self.ratios = self.in_cells / self.least
        self.contrast = largest(comm, self.ratios)
        mean_logarithm = total(comm, np.log(self.ratios) * geometry.volume) / total(comm, geometry.volume)
        #: Their geometric mean over the domain.
        self.typical = self.least * math.exp(mean_logarithm)

    def updated(self, problem: StokesProblem) -> "Viscosity":
        """The viscosity as it is now. That is this object, if nothing has changed."""
        geometry = self.geometry
        value = viscosity_on(_given_viscosity(problem, geometry.dimension), geometry)
        if self.symmetric == (problem.stress == "symmetric") and have_same_values(value, self.value, geometry.mesh):
            return self
        return Viscosity(problem, geometry, self._degree, value)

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
        # With μ = 1, the mean of q² on a facet is at most this, for q of unit norm on the reference cell.
        for_constant = math.factorial(d) * p * (p - 1 + d) / d
        for facet in range(d + 1):
            on_facet = reference_cell.barycentric(points).T @ np.delete(reference_cell.vertices(d), facet, axis=0)
            basis = reference_cell.orthonormal(d, p - 1, on_facet)
            matrices = mass_matrices(samples.harmonic_means[steep, facet] * weights, basis)
            factors[steep, facet] = np.linalg.eigvalsh(axes.swapaxes(1, 2) @ matrices @ axes)[:, -1] / for_constant
        return factors
