"""The symmetric interior penalty scheme, divided by μ. The solvers say how it is solved.

    a(u, v) = Σ_K (∇u, ∇v) + Σ_F σ (T[u], T[v]) − ({∇u} n, T[v]) − ({∇v} n, T[u])
    a(u_h, v) − (P_h/μ, div v) = l(v),    div u_h = 0

The facets are the interior ones and the walls, where the velocity g is given and [u_h] = u_h − g.
"""

from typing import Any

import numpy as np
import ufl
from ufl import avg, dot, grad, inner, jump

from ..backend.reference_cell import Element
from .discretisation import Discretisation, is_zero
from .operator_on_arrays import viscous_action
from .wall_velocity import inflow


def penalty_per_facet(grid: Discretisation, constant: float | None) -> np.ndarray:
    """σ = C p²/h_F, or by default a value that is coercive on every mesh.

    ∇v has degree p − 1, so ‖∇v‖²_F ≤ c ‖∇v‖²_K with c = p (p − 1 + d)/d · |F|/|K| (Warburton and
    Hesthaven 2003). Sharing ‖∇v‖²_K among the d + 1 facets, Young's inequality gives coercivity for
    σ > (d + 1) c on the boundary and σ > (d + 1)(c₊ + c₋)/4 inside. The default is twice that.
    """
    geometry, p, d = grid.geometry, grid.degree, grid.dimension
    if constant is not None:
        return constant * p**2 / geometry.facet_diameter
    return (d + 1) * p * (p - 1 + d) / geometry.height * np.where(geometry.on_boundary, 2, 1)


class Scheme:
    """The forms of the scheme on one mesh."""

    def __init__(self, grid: Discretisation, family: str, penalty: float | None) -> None:
        self.grid, self.penalty = grid, penalty
        self.family = Element(family, grid.dimension, grid.degree + (family == "RT"))  # Firedrake counts RT from 1
        self.sigma = grid.geometry.facet_function(penalty_per_facet(grid, penalty))
        #: Both families have the same divergence-free functions, so the velocity is sought in a part of both.
        self.element = grid.velocity_element
        self._sigma = grid.geometry.facets.read(self.sigma.dat.data_ro)
        self.inflow = inflow(grid, self.family.degree)

    def viscous(self, u: Any, v: Any) -> ufl.Form:
        """a(u, v) with g = 0, for fields of degree p."""
        grid, degree = self.grid, 2 * self.grid.degree
        n, sigma = grid.normal("+"), self.sigma("+")
        # Normal components do not jump, so T[u] = [u] on interior facets.
        interior = sigma * inner(jump(u), jump(v)) - inner(dot(avg(grad(u)), n), jump(v))
        interior -= inner(jump(u), dot(avg(grad(v)), n))
        wall = inner(grid.tangential(u), self.sigma * v - dot(grad(v), grid.normal))
        wall -= inner(dot(grad(u), grid.normal), grid.tangential(v))
        return (
            inner(grad(u), grad(v)) * ufl.dx(degree=degree - 2)
            + interior * ufl.dS(degree=degree)
            + grid.boundary.is_wall * wall * ufl.ds(degree=degree)
        )

    def restrict(self, moments: np.ndarray, element: Element) -> np.ndarray:
        """What `action` or `load` gives, as a functional on `element`."""
        return self.grid.restrict(moments, self.family.degree, element)

    def action(self, velocity: np.ndarray) -> np.ndarray:
        """a(u, ·) for the function u with these dofs in `element`, whose jump on the walls is u − g."""
        grid = self.grid
        values = grid.from_piola(self.element, grid.nodes(self.element).read(velocity), grid.degree)
        return viscous_action(grid, self._sigma, values, self.inflow.projected, self.family.degree)

    def load(self) -> np.ndarray:
        """l(v) = (f, v)/μ + (t, v)/μ on traction boundaries."""
        grid, boundary = self.grid, self.grid.boundary
        # Broken test functions compile much faster than H(div) ones, and serve both families.
        v, mu = grid.test_function(self.family.degree, grid.dimension), grid.problem.viscosity
        load = np.zeros((grid.geometry.size, v.function_space().finat_element.space_dimension(), grid.dimension))
        terms = (
            (inner(grid.force, v), ufl.dx, [grid.force_field], "the force", grid.survey.force),
            (inner(boundary.stress, v), ufl.ds, boundary.tractions.values(), "the traction", grid.survey.boundary),
        )
        for integrand, measure, fields, name, parts in terms:
            if not is_zero(integrand):
                load += grid.integrate(integrand * measure(degree=grid.data_quadrature(fields)), name, parts) / mu
        return load
