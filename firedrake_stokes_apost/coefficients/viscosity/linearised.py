"""A viscosity law, linearised about a velocity w: the stress of u is then μ(w) (G(u) + the prestrain).

With D = ∇u + ∇uᵀ, N = D(w)/|D(w)| and the local index m, G(u) = D(u) − k N (N:D(u)), and the prestrain is k D(w).
For any k that stress is the law's own at u = w. Newton's method has k = 1 − m, and Picard's has k = 0.

A power law has no finite viscosity at rest, so γ² is taken with the square of a small rate added.
The coefficients are no polynomials, so every form that holds them takes the same quadrature points.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, ConvergenceError

from ...backend.spaces import function_of_cells
from ...elements import reference_cell
from ...forms.leaves import Rule
from ...parallel.collectives import anywhere
from ...problem.stokes import StokesProblem
from .field import Viscosity, Weight, trace_constant
from .samples import mass_matrices

#: What the coefficients add to the degree of the rules: in the cells by dimension, and on the facets.
_IN_CELLS = {2: 6, 3: 4}
_ON_FACETS = 2
#: Where the strain rate has changed by this share in the last step, Newton's method would overshoot.
_UNSETTLED = 0.5
_LAYER_STEPS = 4


class State(NamedTuple):
    """What a law is linearised about. Velocities are `Flow.cell_values`, of the degree that is given."""

    #: The small rate. Without a velocity, it is the strain rate everywhere.
    rate: float
    degree: int = 0
    velocity: np.ndarray | None = None
    #: The iterate before it. Without one, a fluid that thins gets Picard's step.
    previous: np.ndarray | None = None


class Linearised(Viscosity):
    """`base` is the viscosity at a unit strain rate, which has checked the coefficients and found their jumps."""

    is_pointwise = True

    def __init__(self, base: Viscosity, degree: int, state: State) -> None:
        assert base.rheology is not None and base.samples is not None
        self.base = base
        self.state = state
        self.geometry = geometry = base.geometry
        self._degree = degree
        self.given, self.rheology, self.samples = base.given, base.rheology, base.samples
        self.symmetric = self.varies = True
        self.is_laplacian = False
        self._is_crossed = geometry.cell_function(~np.isfinite(base.samples.known.radius[0, 0]))
        self._floor = Constant(state.rate**2)
        self._strain = self._strain_of(state.velocity)
        self._squared_rate = ufl.inner(self._strain, self._strain) / 2
        self.value, self._index = base.rheology.at(self._squared_rate + self._floor, self._is_crossed)
        d = geometry.dimension
        self._cell_rule = Rule(d, False, 2 * degree - 2 + _IN_CELLS[d])
        self._at_points = self._checked(self._cell_rule)
        weights = self._cell_rule.weights
        # The mean is geometric, since one point that is nearly at rest would swamp any other.
        self._set_means(np.exp(np.log(self._at_points[:, 0]) @ (weights / weights.sum())))

    def _strain_of(self, values: np.ndarray | None) -> Any:
        geometry = self.geometry
        if values is None:
            return ufl.zero(geometry.dimension, geometry.dimension)
        straight = function_of_cells(geometry.space("DG", self.state.degree, geometry.dimension), values)
        return self.strain(geometry.mapping.piola(straight))

    def _checked(self, rule: Rule) -> np.ndarray:
        values = self.geometry.mapping.sampled(self.value, rule)
        if anywhere(self.geometry.comm, ~((values > 1e-150) & (values < 1e150))):
            raise ConvergenceError("the viscosity has left the range of double precision")
        return values

    def updated(self, problem: StokesProblem) -> Viscosity:
        return self.base.updated(problem)

    def at_degree(self, degree: int) -> "Linearised":
        return Linearised(self.base, degree, self.state)

    @property
    def one_sided(self) -> Any:
        return self.value

    def of_strain(self, strain: Any, is_regularised: bool = True) -> Any:
        """The law's μ for another D(u)."""
        assert self.rheology is not None
        floor = self._floor if is_regularised else 1e-40 * self._floor
        return self.rheology.at(ufl.inner(strain, strain) / 2 + floor, self._is_crossed)[0]

    def in_layers(self, jumps: np.ndarray, resistance: np.ndarray) -> np.ndarray:
        """In each cell, the tangent's μ in the layer that closes a jump of that size. It is √(μ/α) wide."""
        assert self.rheology is not None
        geometry = self.geometry
        squared_rate = geometry.cell_function(np.zeros(geometry.size))
        law = self.rheology.at(squared_rate + self._floor, self._is_crossed)[0]
        mu, index = self.in_cells, self.rheology.greatest_index
        for _ in range(_LAYER_STEPS):
            squared_rate.dat.data_wo[:] = jumps**2 * resistance / mu
            found = geometry.mapping.sampled(law, self._cell_rule)[:, 0].max(axis=1)
            mu = mu * (found / mu) ** (2 / (1 + index))  # this is exact for a power law of that index
        return index * mu

    @cached_property
    def _softening(self) -> Any:
        """k, over |D(w)|² with its small part."""
        square = 2 * (self._squared_rate + self._floor)
        share: Any = 0.0
        if self.state.previous is not None:
            change = self._strain - self._strain_of(self.state.previous)
            share = ufl.max_value(1 - ufl.sqrt(ufl.inner(change, change) / square) / _UNSETTLED, 0.0)
        # Picard's method may diverge for a fluid that thickens, and Newton's does not.
        return (
            ufl.min_value(1 - self._index, share * (1 - self._index) * ufl.conditional(self._index < 1, 1, 0)) / square
        )

    def tangent(self, u: Any) -> Any:
        strain = self.strain(u)
        if self.state.velocity is None:
            return strain
        return strain - ufl.inner(self._strain, strain) * self._softening * self._strain

    @cached_property
    def prestrain(self) -> Any:  # type: ignore[override]
        return None if self.state.velocity is None else 2 * self._squared_rate * self._softening * self._strain

    @cached_property
    def _ratio(self) -> Any:
        """μ over the least. The factor of one puts it on the mesh, even if it is a constant."""
        return self.value / self.geometry.cell_function(np.full(self.geometry.size, self.least))

    @cached_property
    def weight_in_cells(self) -> Weight:
        return Weight(self._ratio, _IN_CELLS[self.geometry.dimension])

    @cached_property
    def weight_on_facets(self) -> Weight:
        return Weight(self._ratio, _ON_FACETS, 1 / ufl.avg(1 / self._ratio))

    @cached_property
    def weight_of_jumps(self) -> Weight:
        fluidity = self.geometry.cell_function(1 / self.ratios)
        inside = ufl.max_value(self.weight_on_facets.inside, 0.5 / ufl.avg(fluidity))
        return Weight(ufl.max_value(self._ratio, 0.5 / fluidity), _ON_FACETS, inside)

    @cached_property
    def trace_factors(self) -> np.ndarray:
        """G(u) may be smaller than D(u) in the cell, and larger on its facet, by the bounds on the index."""
        assert self.rheology is not None
        geometry, p, d = self.geometry, self._degree, self.geometry.dimension
        points, weights = reference_cell.default_quadrature(d, self._cell_rule.degree)
        means = self.in_cells[:, None]
        masses = mass_matrices(self._at_points[:, 0] / means * weights, reference_cell.orthonormal(d, p - 1, points))
        sizes, axes = np.linalg.eigh(masses)
        axes /= np.sqrt(np.maximum(sizes, 1e-15 * sizes[:, -1:]))[:, None]
        rule = Rule(d, True, 2 * p + _ON_FACETS)
        harmonic = 1 / geometry.facets.read(geometry.facets.mean(1 / self._checked(rule)))  # (cell, facet, point)
        weights = rule.weights * math.factorial(d - 1)
        factors = np.empty(geometry.on_boundary.shape)
        for facet, own in enumerate(rule.points):
            matrices = mass_matrices(harmonic[:, facet] / means * weights, reference_cell.orthonormal(d, p - 1, own))
            factors[:, facet] = np.linalg.eigvalsh(axes.swapaxes(1, 2) @ matrices @ axes)[:, -1]
        return factors / trace_constant(d, p) * self.rheology.greatest_index**2 / self.rheology.least_index
