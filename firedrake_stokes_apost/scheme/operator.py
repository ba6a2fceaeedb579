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

from ..coefficients.viscosity.field import Weight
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
    #: What the stress over μ is at u = 0, or None.
    prestrain: Any = None

    def stress(self, u: Any) -> Any:
        """The stress over μ. That is D(u), unless a law has been linearised."""
        strain = self.discrete.viscosity.tangent(u)
        return strain if self.prestrain is None else strain + self.prestrain

    def in_cells(self, integrand: Any, lost: int = 0) -> ufl.Form:
        """The integral of a product of two fields, whose derivatives have `lost` so many degrees."""
        return integrand * ufl.dx(degree=2 * self.degree - lost)

    def on_facets(self, interior: Any, wall: Any, weight: Weight) -> ufl.Form:
        """The integral of such a product, times a viscosity."""
        rule = 2 * self.degree + weight.degree
        is_held = self.discrete.boundary.is_held
        return weight.inside * interior * ufl.dS(degree=rule) + weight.value * is_held * wall * ufl.ds(degree=rule)


def viscous(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """Σ_K (μ D(u), ∇v)_K."""
    weight = context.discrete.viscosity.weight_in_cells
    return context.in_cells(weight.value * inner(context.stress(u), grad(v)), lost=2 - weight.degree)


def consistency(context: FormContext, u: Any, v: Any) -> ufl.Form:
    """−Σ_F (μ_H {D(u)} n, T[v])_F + (μ_H {D(v)} n, T[u])_F."""
    spaces, viscosity = context.discrete.spaces, context.discrete.viscosity
    n, tangential = spaces.normal, spaces.tangential
    of_u, of_v = context.stress(u), viscosity.tangent(v)
    interior = inner(dot(avg(of_u), n("+")), jump(v)) + inner(jump(u), dot(avg(of_v), n("+")))
    wall = inner(dot(of_u, n), tangential(v)) + inner(tangential(u - context.g), dot(of_v, n))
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
    is_raised_later = discrete.geometry.order > 1 and not discrete.viscosity.is_pointwise
    degree = context.degree if is_raised_later else discrete.degree + 1  # RT holds the degree p + 1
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

    def assembler(self, form: ufl.Form, surplus: int = 0) -> Assembler:
        """For a form of this operator, whose rules are `surplus` degrees above those of its matrix.

        No rule is exact on curved cells, so they get the matrix's. Then both families have the same velocity.
        """
        mapping = self.discrete.geometry.mapping
        if self.discrete.viscosity.is_pointwise:  # its penalty is coercive at the points of its own rules
            return mapping.assembler(form, None)
        return mapping.assembler(form, lambda rule: slightly_higher(rule - surplus))

    def _sum(self, u: Any, v: Any, g: Any, degree: int, prestrain: Any = None) -> ufl.Form:
        degree = self.discrete.degree if self.discrete.viscosity.is_pointwise else degree
        context = FormContext(self.discrete, self.sigma, g, degree, prestrain)
        first, *others = (term(context, u, v) for term in terms_of(self.discrete))
        return sum(others, first)

    def form(self, u: Any, v: Any) -> ufl.Form:
        """a(u, v) with g = 0, for fields of degree p: the form of a matrix."""
        return self._sum(u, v, ufl.zero(self.discrete.dimension), self.discrete.degree)

    def wall_shear(self, u: Any, g: Any) -> Any:
        """The scheme's shear stress on walls, over the least μ: what the wall terms do to a constant test function."""
        d = self.discrete.dimension
        v = self.discrete.spaces.test_function(0, self.discrete.dimension)
        walls = self._sum(u, v, g, self.discrete.degree, self.discrete.viscosity.prestrain)
        work = sum(integral.integrand() for integral in walls.integrals_by_type("exterior_facet"))
        changes = [{grad(v): ufl.zero(d, d), v: ufl.as_vector(axis)} for axis in np.eye(d).tolist()]
        return -ufl.as_vector([ufl.replace(work, own) for own in changes])

    @cached_property
    def on_arrays(self) -> ArrayOperator:
        """The operator, if it `is_on_arrays`."""
        return ArrayOperator(self.discrete, self.discrete.geometry.facets.read(self.sigma.dat.data_ro))

    def apply(self, velocity: np.ndarray, element: Element, walls: WallVelocity, prestrain: Any = None) -> np.ndarray:
        """a(u, ·) as a functional on the H(div) `element`, for the u with these dofs in the velocity element.

        The same `walls` must always come with the same `prestrain`.
        """
        spaces = self.discrete.spaces
        if self.is_on_arrays and prestrain is None:
            trial, test = (basis(own, element.degree) for own in (spaces.velocity_element, element))
            dofs = spaces.nodes(spaces.velocity_element).read(velocity)
            return spaces.nodes(element).add(self.on_arrays.apply(dofs, trial, test, walls.modes))
        actions = self._actions.setdefault(walls, {})
        if element not in actions:
            u = Function(spaces.space(spaces.velocity_element))
            v = TestFunction(spaces.space(element))
            form = self._sum(u, v, walls.in_ufl, walls.degree, prestrain)
            actions[element] = u, self.assembler(form, 2 * (walls.degree - spaces.degree))
        u, assembler = actions[element]
        u.dat.data_wo[:] = velocity
        return assembler.vector()
