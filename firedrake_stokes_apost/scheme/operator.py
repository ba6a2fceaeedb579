"""The operator of the symmetric interior penalty scheme, divided by the least viscosity. It is the sum of `TERMS`.

The stress is S = μ D(u), with D(u) = ∇u or ∇u + ∇uᵀ. On a facet, μ_H is the harmonic mean of the two sides' μ.

The facets are the interior ones and those where the tangential velocity is given: the walls, and the ports of a
Pressure or a FlowRate. There [u] = u − g. T keeps the tangential part. Normal components do not jump, so T[u] = [u]
on interior facets.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction
from ufl import avg, dot, grad, inner, jump
from ufl.algorithms import expand_derivatives

from ..backend.assembly import assemble_vector
from ..backend.subsets import Part
from ..coefficients.viscosity import Weight
from ..elements.reference_cell import Element
from ..meshes.curved.mapping import slightly_higher
from .curved_penalty import trace_excess
from .discretisation import Discretisation
from .operator_on_arrays import PlainTerms, basis
from .wall_velocity import WallVelocity


@dataclass(frozen=True)
class Setting:
    """What a term needs besides u and v."""

    grid: Discretisation
    #: The penalty on each facet, and g on the walls.
    sigma: Any
    g: Any
    #: The highest polynomial degree among u, v and g.
    degree: int

    def in_cells(self, integrand: Any, lost: int = 0) -> ufl.Form:
        """The integral of a product of two fields, whose derivatives have `lost` so many degrees."""
        return integrand * ufl.dx(degree=2 * self.degree - lost)

    def on_facets(self, interior: Any, wall: Any, weight: Weight) -> ufl.Form:
        """The integral of such a product, times a viscosity."""
        mu, degree = weight
        rule, is_held = 2 * self.degree + degree, self.grid.boundary.is_held
        return mu("+") * interior * ufl.dS(degree=rule) + mu * is_held * wall * ufl.ds(degree=rule)


def viscous(s: Setting, u: Any, v: Any) -> ufl.Form:
    """Σ_K (μ D(u), ∇v)_K."""
    mu, degree = s.grid.viscosity.weight_in_cells
    return s.in_cells(mu * inner(s.grid.viscosity.strain(u), grad(v)), lost=2 - degree)


def consistency(s: Setting, u: Any, v: Any) -> ufl.Form:
    """−Σ_F (μ_H {D(u)} n, T[v])_F + (μ_H {D(v)} n, T[u])_F."""
    n, tangential, strain = s.grid.normal, s.grid.tangential, s.grid.viscosity.strain
    interior = inner(dot(avg(strain(u)), n("+")), jump(v)) + inner(jump(u), dot(avg(strain(v)), n("+")))
    wall = inner(dot(strain(u), n), tangential(v)) + inner(tangential(u - s.g), dot(strain(v), n))
    return s.on_facets(-interior, -wall, s.grid.viscosity.weight_on_facets)


def penalty(s: Setting, u: Any, v: Any) -> ufl.Form:
    """Σ_F σ (μ_H T[u], T[v])_F."""
    interior, wall = s.sigma("+") * inner(jump(u), jump(v)), s.sigma * inner(s.grid.tangential(u - s.g), v)
    return s.on_facets(interior, wall, s.grid.viscosity.weight_of_jumps)


Term = Callable[[Setting, Any, Any], ufl.Form]

#: A term must be symmetric and not negative, for the solvers' sake. Solvers, pressure and shear take it from here.
TERMS: tuple[Term, ...] = (viscous, consistency, penalty)
#: The sum that operator_on_arrays.py and matrix_on_arrays.py also have. Any other goes through kernels.
ON_ARRAYS: tuple[Term, ...] = (viscous, consistency, penalty)


def penalty_per_facet(grid: Discretisation, constant: float | None) -> np.ndarray:
    """σ = C p²/h_F, or by default a value that is coercive on every mesh.

    ∇v has degree p − 1, so ‖∇v‖²_F ≤ c ‖∇v‖²_K with c = p (p − 1 + d)/d · |F|/|K| (Warburton and
    Hesthaven 2003). Sharing ‖∇v‖²_K among the d + 1 facets, Young's inequality gives coercivity for
    σ > (d + 1) c on the boundary and σ > (d + 1)(c₊ + c₋)/4 inside. The default is twice that.
    With a variable viscosity c may grow, by `Viscosity.trace_factors`. The symmetric stress needs no more, since
    |T D(v) n|² ≤ D(v):∇v. On a curved cell it may grow too, by `trace_excess`.
    """
    geometry, p, d = grid.geometry, grid.degree, grid.dimension
    if constant is not None:
        return constant * p**2 / geometry.facet_diameter
    plain = (d + 1) * p * (p - 1 + d) / geometry.height * np.where(geometry.on_boundary, 2, 1)
    if geometry.order > 1:
        plain = plain * trace_excess(grid)[:, None]
    if not grid.viscosity.varies:
        return plain
    return geometry.facets.read(np.maximum(*map(geometry.facets.mean, (plain, plain * grid.viscosity.trace_factors))))


class Operator:
    """a(u, v) on one mesh, with the penalty constant C or else the default."""

    def __init__(self, grid: Discretisation, constant: float | None, walls: WallVelocity) -> None:
        self.grid, self.walls = grid, walls
        self.sigma = grid.geometry.facet_function(penalty_per_facet(grid, constant))
        self._actions: dict[Element, tuple[Function, list[Part]]] = {}

    def with_data(self, grid: Discretisation, walls: WallVelocity) -> "Operator":
        other = copy.copy(self)
        other.grid, other.walls, other._actions = grid, walls, {}
        return other

    @property
    def is_on_arrays(self) -> bool:
        return TERMS == ON_ARRAYS and self.grid.viscosity.is_plain and self.grid.geometry.order == 1

    def _sum(self, u: Any, v: Any, g: Any, degree: int) -> ufl.Form:
        first, *others = (term(Setting(self.grid, self.sigma, g, degree), u, v) for term in TERMS)
        return sum(others, first)

    def form(self, u: Any, v: Any) -> ufl.Form:
        """a(u, v) with g = 0, for fields of degree p: the form of a matrix."""
        return self._sum(u, v, ufl.zero(self.grid.dimension), self.grid.degree)

    def wall_shear(self, u: Any, g: Any) -> Any:
        """The scheme's shear stress on walls, over the least μ: what the wall terms do to a constant test function."""
        d, v = self.grid.dimension, self.grid.test_function(0, self.grid.dimension)
        walls = self._sum(u, v, g, self.grid.degree).integrals_by_type("exterior_facet")
        work = expand_derivatives(sum(integral.integrand() for integral in walls))
        return -ufl.as_vector([ufl.replace(work, {v: ufl.as_vector(axis)}) for axis in np.eye(d).tolist()])

    @cached_property
    def plain_terms(self) -> PlainTerms:
        """The operator, if it `is_on_arrays`."""
        return PlainTerms(self.grid, self.grid.geometry.facets.read(self.sigma.dat.data_ro))

    def apply(self, velocity: np.ndarray, element: Element) -> np.ndarray:
        """a(u, ·) as a functional on the H(div) `element`, for the u with these dofs in the grid's velocity element."""
        grid, degree = self.grid, self.walls.degree
        if self.is_on_arrays:
            trial, test = (basis(own, element.degree) for own in (grid.velocity_element, element))
            dofs = grid.nodes(grid.velocity_element).read(velocity)
            return grid.nodes(element).add(self.plain_terms.apply(dofs, trial, test, self.walls.modes))
        if element not in self._actions:
            u, v = Function(grid.space(grid.velocity_element)), TestFunction(grid.space(element))
            # No rule is exact on curved cells, so they get the matrix's. Then both families have the same velocity.
            form, surplus = self._sum(u, v, self.walls.in_ufl, degree), 2 * (degree - grid.degree)
            self._actions[element] = u, grid.chart.parts(form, lambda rule: slightly_higher(rule - surplus))
        u, parts = self._actions[element]
        u.dat.data_wo[:] = velocity
        return assemble_vector(parts)
