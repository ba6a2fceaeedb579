"""The operator of the symmetric interior penalty scheme, divided by the least viscosity.

The stress is S = μ D(u), with D(u) = ∇u or ∇u + ∇uᵀ. On a facet, μ_H is the harmonic mean of the two sides' μ.

The facets are the interior ones and those where the tangential velocity is given: the walls, and the ports of a
Pressure or a FlowRate. There [u] = u − g. T keeps the tangential part. Normal components do not jump, so T[u] = [u]
on interior facets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from ufl import avg, dot, grad, inner, jump
from ufl.algorithms import expand_derivatives

from ..coefficients.viscosity import Weight
from ..elements.reference_cell import Element
from ..forms.assembly import Assembler
from ..meshes.curved.mapping import slightly_higher
from .arrays.operator import ArrayOperator, basis
from .curved_penalty import trace_excess
from .discretisation import Discretisation
from .wall_velocity import WallVelocity


@dataclass(frozen=True)
class FormContext:
    """What a term needs besides u and v."""

    discrete: Discretisation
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
        rule = 2 * self.degree + degree
        is_held = self.discrete.boundary.is_held
        return mu("+") * interior * ufl.dS(degree=rule) + mu * is_held * wall * ufl.ds(degree=rule)


def viscous(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """Σ_K (μ D(u), ∇v)_K."""
    mu, degree = context.discrete.viscosity.weight_in_cells
    return context.in_cells(mu * inner(context.discrete.viscosity.strain(u), grad(v)), lost=2 - degree)


def consistency(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """−Σ_F (μ_H {D(u)} n, T[v])_F + (μ_H {D(v)} n, T[u])_F."""
    spaces, viscosity = context.discrete.spaces, context.discrete.viscosity
    n, tangential, strain = spaces.normal, spaces.tangential, viscosity.strain
    interior = inner(dot(avg(strain(u)), n("+")), jump(v)) + inner(jump(u), dot(avg(strain(v)), n("+")))
    wall = inner(dot(strain(u), n), tangential(v)) + inner(tangential(u - context.g), dot(strain(v), n))
    return context.on_facets(-interior, -wall, viscosity.weight_on_facets)


def penalty(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """Σ_F σ (μ_H T[u], T[v])_F."""
    interior = context.sigma("+") * inner(jump(u), jump(v))
    wall = context.sigma * inner(context.discrete.spaces.tangential(u - context.g), v)
    return context.on_facets(interior, wall, context.discrete.viscosity.weight_of_jumps)


def _reaction_rule(context: FormContext) -> int:
    """The matrix and the residual must share it: with a coefficient that no rule resolves, they would not agree.

    On curved cells `Operator.apply` sees to that for all terms.
    """
    discrete = context.discrete
    degree = context.degree if discrete.geometry.order > 1 else discrete.degree + 1  # RT holds the degree p + 1
    return 2 * degree + discrete.reactions.degree


def reaction_in_cells(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """(A u, v), for the problem's own terms."""
    matrix = context.discrete.reactions.in_cells
    least = Constant(context.discrete.viscosity.least)
    return inner(dot(matrix, u), v) / least * ufl.dx(degree=_reaction_rule(context))


def reaction_on_boundary(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """(B u, v) on the boundary, for the conditions that have a reaction."""
    matrix = context.discrete.reactions.on_boundary
    least = Constant(context.discrete.viscosity.least)
    return inner(dot(matrix, u), v) / least * ufl.ds(degree=_reaction_rule(context))


def terms_of(discrete: Discretisation) -> Sequence[Callable[[FormContext, Any, Any], ufl.Form]]:
    """The terms of this problem's operator. The solvers, the pressure and the shear on walls all follow from them."""
    terms = [viscous, consistency, penalty]
    if discrete.reactions.terms:
        terms.append(reaction_in_cells)
    if discrete.reactions.conditions:
        terms.append(reaction_on_boundary)
    return terms


def penalty_per_facet(discrete: Discretisation, constant: float | None) -> np.ndarray:
    """σ = C p²/h_F, or by default a value that is coercive on every mesh.

    ∇v has degree p − 1, so ‖∇v‖²_F ≤ c ‖∇v‖²_K with c = p (p − 1 + d)/d · |F|/|K| (Warburton and
    Hesthaven 2003). Sharing ‖∇v‖²_K among the d + 1 facets, Young's inequality gives coercivity for
    σ > (d + 1) c on the boundary and σ > (d + 1)(c₊ + c₋)/4 inside. The default is twice that.
    With a variable viscosity c may grow, by `Viscosity.trace_factors`. The symmetric stress needs no more, since
    |T D(v) n|² ≤ D(v):∇v. On a curved cell it may grow too, by `trace_excess`.
    """
    geometry, p, d = discrete.geometry, discrete.degree, discrete.dimension
    if constant is not None:
        return constant * p**2 / geometry.facet_diameter
    sigma = (d + 1) * p * (p - 1 + d) / geometry.height * np.where(geometry.on_boundary, 2, 1)
    if geometry.order > 1:
        sigma = sigma * trace_excess(discrete)[:, None]
    if not discrete.viscosity.varies:
        return sigma
    raised = geometry.facets.mean(sigma * discrete.viscosity.trace_factors)
    return geometry.facets.read(np.maximum(geometry.facets.mean(sigma), raised))


class Operator:
    """a(u, v) on one mesh, with the penalty constant C or else the default. A flow and its duals share it."""

    def __init__(self, discrete: Discretisation, constant: float | None) -> None:
        self.discrete = discrete
        self.sigma = discrete.geometry.facet_function(penalty_per_facet(discrete, constant))
        #: For each g and test element: a function u, and what assembles a(u, ·).
        self._actions: WeakKeyDictionary[WallVelocity, dict[Element, tuple[Function, Assembler]]] = WeakKeyDictionary()

    @property
    def is_on_arrays(self) -> bool:
        """Whether the fast path has all of it: that knows the paper's equations on straight cells, and no others."""
        discrete = self.discrete
        return discrete.viscosity.is_laplacian and not discrete.reactions and discrete.geometry.order == 1

    def _sum(self, u: Any, v: Any, g: Any, degree: int) -> ufl.Form:
        context = FormContext(self.discrete, self.sigma, g, degree)
        first, *others = (term(context, u, v) for term in terms_of(self.discrete))
        return sum(others, first)

    def form(self, u: Any, v: Any) -> ufl.Form:
        """a(u, v) with g = 0, for fields of degree p: the form of a matrix."""
        return self._sum(u, v, ufl.zero(self.discrete.dimension), self.discrete.degree)

    def wall_shear(self, u: Any, g: Any) -> Any:
        """The scheme's shear stress on walls, over the least μ: what the wall terms do to a constant test function."""
        d = self.discrete.dimension
        v = self.discrete.spaces.test_function(0, self.discrete.dimension)
        walls = self._sum(u, v, g, self.discrete.degree).integrals_by_type("exterior_facet")
        work = expand_derivatives(sum(integral.integrand() for integral in walls))
        return -ufl.as_vector([ufl.replace(work, {v: ufl.as_vector(axis)}) for axis in np.eye(d).tolist()])

    @cached_property
    def on_arrays(self) -> ArrayOperator:
        """The operator, if it `is_on_arrays`."""
        return ArrayOperator(self.discrete, self.discrete.geometry.facets.read(self.sigma.dat.data_ro))

    def apply(self, velocity: np.ndarray, element: Element, walls: WallVelocity) -> np.ndarray:
        """a(u, ·) as a functional on the H(div) `element`, for the u with these dofs in the velocity element."""
        spaces = self.discrete.spaces
        if self.is_on_arrays:
            trial, test = (basis(own, element.degree) for own in (spaces.velocity_element, element))
            dofs = spaces.nodes(spaces.velocity_element).read(velocity)
            return spaces.nodes(element).add(self.on_arrays.apply(dofs, trial, test, walls.modes))
        actions = self._actions.setdefault(walls, {})
        if element not in actions:
            u = Function(spaces.space(spaces.velocity_element))
            v = TestFunction(spaces.space(element))
            form = self._sum(u, v, walls.in_ufl, walls.degree)
            # No rule is exact on curved cells, so they get the matrix's. Then both families have the same velocity.
            surplus = 2 * (walls.degree - spaces.degree)
            actions[element] = u, spaces.geometry.mapping.assembler(form, lambda rule: slightly_higher(rule - surplus))
        u, assembler = actions[element]
        u.dat.data_wo[:] = velocity
        return assembler.vector()
