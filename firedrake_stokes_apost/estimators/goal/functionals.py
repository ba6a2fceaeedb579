"""A `Functional` J as a `Quantity`: its value, and its derivative at the computed flow as the data of a dual.

The derivative is j·v + K:∇v + k q in the cells, and t·v + k q on the boundary. The dual has the force j, the
prestress K and the divergence −k, taken as constant in each cell. The boundary's terms are `Integral`s. What the
derivative leaves of the change from one degree to the next is added to the bar.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function, TensorFunctionSpace
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from manufactured.symbols import shorten

from ...coefficients.curved_switches import with_curved_switches
from ...coefficients.fields import DerivedField, is_zero
from ...coefficients.reactions import OnThisMesh
from ...coefficients.transfer import frozen_copy
from ...coefficients.viscosity.linearised import Linearised
from ...diagnostics.faceting import interface_gaps
from ...exceptions import InputError
from ...meshes.regions import Regions
from ...parallel.collectives import anywhere, total
from ...problem.conditions import REST
from ...problem.goals import Functional, Integral, tags_of
from ...scheme.flow import Flow
from .local_errors import MARGIN, LocalErrors
from .quantities import GoalContext, Quantity

#: What the two quadrature rules add to twice the degree.
_RULES = 12, 6
#: If they differ by this share of a cell's integral, the integrand may have none there.
_UNSETTLED = 0.02
#: Such a cell adds this many times its integral to the bar. If the integral diverges, that does not fall with the mesh.
_DIVERGING = 50
#: The flow may be singular where the next degree's errors have this `growth`.
_SINGULAR = 1.3
_NO_DUAL = "which a flow's energy does not control, so it has no dual problem and no error bar"


class _Term(NamedTuple):
    """An integrand in the placeholders. It is zero outside its place."""

    integrand: Any
    #: The tags or names of the boundary, or None for an integral over cells.
    boundary: Any
    #: Its cells, or its (cell, facet).
    mask: np.ndarray


class _Integrands:
    """The user's form on one mesh, in placeholders for u, ∇u and P. All ranks must use it together."""

    def __init__(self, context: GoalContext, goal: Functional) -> None:
        self._context = context
        self._goal = goal
        geometry = context.geometry
        self.velocity = Function(geometry.space("DG", 1, geometry.dimension))
        self.gradient = Function(TensorFunctionSpace(geometry.mesh, "DG", 1))
        self.pressure = Function(geometry.space("DG", 1))
        self.terms = [self._term(integral) for integral in self._form().integrals()]
        kinds = {"region" if term.boundary is None else "boundary" for term in self.terms}
        for kind, measure in (("region", "dx"), ("boundary", "ds")):
            if getattr(goal, kind) is not None and kind not in kinds:
                raise InputError(f"it is given a {kind}, but has no integral over {measure}")

    def _form(self) -> ufl.Form:
        discrete = self._context.discrete
        viscosity = discrete.viscosity
        mu = viscosity.one_sided
        if isinstance(viscosity, Linearised):
            mu = viscosity.of_strain(viscosity.strain(self.velocity))
        arguments = self.velocity, self.pressure, OnThisMesh(discrete.geometry, mu, discrete.problem.parameters, "it")
        parameters = inspect.signature(self._goal.form).parameters.values()
        takes_three = sum(own.default is own.empty for own in parameters) > 2
        try:
            form = self._goal.form(*arguments[: 2 + takes_three])
        except InputError:
            raise
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"its function failed: {shorten(error)}. It must build a UFL form. For the coordinates, the normal or a"
                " Function of yours, take a third argument, on, and use on.x, on.normal or on.coefficient(function)"
            ) from error
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise InputError(f"its function must return an integral, such as inner(u, u)*dx, not {shorten(form)}")
        return form

    def _term(self, integral: ufl.Integral) -> _Term:
        context, goal, geometry = self._context, self._goal, self._context.geometry
        kind, tags = integral.integral_type(), integral.subdomain_id()
        if kind not in ("cell", "exterior_facet"):
            raise InputError("it may hold integrals over dx and ds only. For an interior section, use a Flux")
        integrand = frozen_copy(integral.integrand(), geometry.mesh, "it", keep=(self.velocity, self.pressure))
        integrand = ufl.replace(expand_derivatives(integrand), {ufl.grad(self.velocity): self.gradient})
        derived = {own for node in extract_type(integrand, ufl.classes.Grad) for own in extract_coefficients(node)}
        if derived & {self.velocity, self.gradient, self.pressure}:
            raise InputError(f"it holds a derivative of P or a second one of u, {_NO_DUAL}")
        integrand = with_curved_switches(integrand, geometry)
        is_whole = tags in ("everywhere", "otherwise")
        if kind == "cell":
            place = goal.region if is_whole else tags
            masks = [np.ones(geometry.size, bool)] if place is None else map(Regions(geometry).mask, tags_of(place))
            mask = np.any(list(masks), axis=0)
            return _Term(ufl.conditional(geometry.cell_function(mask) > 0.5, integrand, 0), None, mask)
        if self.gradient in extract_coefficients(integrand):
            raise InputError(
                f"it takes the gradient of u on a boundary, {_NO_DUAL}. For a stress there, use Integral('force', ...)"
            )
        place = goal.boundary if is_whole else tags
        if place is None:
            has_rest = anywhere(context.comm, context.boundary.rest)
            place = [key for key in context.discrete.problem.boundary if key != REST] + [REST] * has_rest
        mask = context.facets(place)
        return _Term(ufl.conditional(geometry.facet_function(mask) > 0.5, integrand, 0), place, mask)

    def at(self, expression: Any, flow: Flow) -> Any:
        """The expression with this flow put in."""
        u = flow.broken_velocity()
        changes = {self.velocity: u, self.gradient: ufl.grad(u)}
        if self.pressure in extract_coefficients(expression):
            if flow.pressure is None:
                raise InputError("it needs a pressure")
            changes[self.pressure] = flow.pressure
        return ufl.replace(expression, changes)

    def derivative(self, integrand: Any, placeholder: Function) -> Any:
        """With respect to one placeholder, at the computed flow."""
        return self.at(expand_derivatives(ufl.diff(integrand, placeholder)), self._context.flow)


class _Linearisation:
    """One term of a functional, times `scale`."""

    def __init__(self, context: GoalContext, integrands: _Integrands, term: _Term, scale: float) -> None:
        self._context = context
        self._integrands = integrands
        self._term = term
        self._integrand = scale * term.integrand
        placeholders = integrands.velocity, integrands.gradient, integrands.pressure
        self._j, self._stress, self._k = (integrands.derivative(self._integrand, own) for own in placeholders)

    @cached_property
    def _partition(self) -> Any:
        """Pieces that follow the peaks of the user's own weights."""
        discrete = self._context.discrete
        if self._term.boundary is not None:
            return None
        integrands = self._integrands
        d = discrete.dimension
        ones = {integrands.velocity: np.ones(d), integrands.gradient: np.eye(d) + np.tri(d), integrands.pressure: 1.0}
        weight = ufl.replace(self._integrand, {own: Constant(value) for own, value in ones.items()})
        return discrete.quadrature.for_weight(weight)

    def _integrals(self, density: Any, extra: int = _RULES[0]) -> np.ndarray:
        """In each cell, or over its boundary facets."""
        discrete = self._context.discrete
        if is_zero(density):
            return np.zeros(discrete.geometry.size)
        measure = ufl.dx if self._term.boundary is None else ufl.ds
        form = density * discrete.spaces.test_function(0, None) * measure(degree=2 * discrete.degree + extra)
        return discrete.quadrature.integrate(form, "its integrand", self._partition)[:, 0]

    @cached_property
    def _density(self) -> Any:
        return self._integrands.at(self._integrand, self._context.flow)

    @cached_property
    def _values(self) -> np.ndarray:
        return self._integrals(self._density)

    @cached_property
    def _mean_weights(self) -> np.ndarray:
        """The mean of k in each cell."""
        return self._integrals(self._k) / self._context.geometry.cell_rule(0)[1].sum(axis=1)

    def _jump_work(self) -> np.ndarray:
        """−({K} n, [u_h]): the part of K:∇u that lies in the jumps. With it, the value's error is a product of two."""
        flow, discrete = self._context.flow, self._context.discrete
        if is_zero(self._stress):
            return np.zeros(discrete.geometry.size)
        n, u, one = discrete.spaces.normal, flow.broken_velocity(), discrete.spaces.test_function(0, None)
        weight, prestrain = discrete.viscosity.weight_on_facets, self._stress / discrete.viscosity.one_sided
        slip = discrete.boundary.is_held * discrete.spaces.tangential(u - discrete.data.velocity)
        rule = 2 * discrete.degree + _RULES[1]
        form = weight.inside * ufl.inner(ufl.avg(prestrain) * n("+"), ufl.jump(u)) * ufl.avg(one) * ufl.dS(degree=rule)
        form += weight.value * ufl.inner(prestrain * n, slip) * one * ufl.ds(degree=rule)
        return -discrete.viscosity.least * discrete.quadrature.integrate(form, "its integrand")[:, 0]

    def _doubts(self, errors: LocalErrors) -> tuple[np.ndarray, np.ndarray]:
        """What quadrature may have missed in each cell; and what the cells add in which the integral may not be finite.

        A finite energy bounds an integrand that grows no faster than the square of ∇u or P. By Euler's theorem,
        K:∇u + k P is that power times the integrand.
        """
        flow = self._context.flow
        sizes = self._integrals(abs(self._density))
        missed = abs(self._values - self._integrals(self._density, _RULES[1]))
        may_diverge = missed > _UNSETTLED * sizes
        if self._term.boundary is None:
            growing = ufl.inner(self._stress, ufl.grad(flow.broken_velocity()))
            growing += 0 if is_zero(self._k) else self._k * flow.pressure
            powers = self._integrals(abs(growing)) / np.where(sizes > 0, sizes, 1.0)
            may_diverge |= flow.wall_jumps.cells & (powers > 1.9)
            if not errors.is_exact:
                may_diverge |= (errors.growth > _SINGULAR) & (powers > 2.1)
        whole = total(self._context.comm, sizes)
        return missed, may_diverge * np.minimum(_DIVERGING * sizes, whole)

    def _remainder(self, errors: LocalErrors) -> tuple[np.ndarray, np.ndarray]:
        flow, other = self._context.flow, errors.other
        change = other.broken_velocity() - flow.broken_velocity()
        rest = self._integrands.at(self._integrand, other) - self._density
        rest -= ufl.inner(self._j, change) + ufl.inner(self._stress, ufl.grad(change))
        if not is_zero(self._k):
            in_cells = self._term.boundary is None
            weight = self._context.geometry.cell_function(self._mean_weights) if in_cells else self._k
            assert other.pressure is not None and flow.pressure is not None
            rest -= weight * (other.pressure - flow.pressure)
        missed, diverging = self._doubts(errors)
        return MARGIN * errors.growth * abs(self._integrals(rest)) + missed, diverging

    def _rim_effect(self) -> np.ndarray:
        """The integral over the slivers between the mesh and the true walls or the region's true rim."""
        discrete, geometry = self._context.discrete, self._context.geometry
        inside = np.broadcast_to(self._term.mask[:, None], geometry.on_boundary.shape)
        gaps = discrete.boundary.gaps.per_facet
        if anywhere(discrete.comm, ~self._term.mask):
            gaps = gaps + interface_gaps(discrete, [*Regions(geometry).members]) * (geometry.across(inside) == 0)
        return (gaps * geometry.facet_area).sum(axis=1) * abs(self._values) / geometry.volume

    def quantity(self, of_integral: Callable[[Integral], Quantity]) -> Quantity:
        own = Quantity((lambda: self._values,), remainders=(self._remainder,), takes_stress=True)
        if self._term.boundary is None:
            return dataclasses.replace(
                own,
                parts=(*own.parts, self._jump_work),
                forces=() if is_zero(self._j) else (DerivedField.varying(self._j),),
                stresses=() if is_zero(self._stress) else (self._stress,),
                sources=0.0
                if is_zero(self._k)
                else -self._mean_weights * self._context.geometry.cell_rule(0)[1].sum(1),
                rims=(self._rim_effect,),
            )
        flow = self._context.flow
        for name, weight, field in (
            ("velocity", self._j, flow.broken_velocity()),
            ("pressure", self._k, flow.pressure),
        ):
            if not is_zero(weight):  # the linear part takes the scheme's own wall velocity and stress
                own += of_integral(Integral(name, weight, boundary=self._term.boundary))
                own += Quantity((lambda weight=weight, field=field: -self._integrals(ufl.inner(weight, field)),))  # type: ignore[misc]
        return own


def functional_quantity(
    context: GoalContext, goal: Functional, of_integral: Callable[[Integral], Quantity]
) -> Quantity:
    """`of_integral` gives the quantity of a linear goal."""
    integrands = _Integrands(context, goal)
    geometry = context.geometry
    scale = 1.0
    if goal.mean:
        first = integrands.terms[0]
        if any(anywhere(context.comm, not np.array_equal(term.mask, first.mask)) for term in integrands.terms):
            raise InputError("a mean needs all its integrals to be over one region, or over one boundary")
        sizes = geometry.cell_rule(0)[1].sum(axis=1) if first.boundary is None else geometry.boundary_integrals[..., -1]
        scale = 1 / total(context.comm, sizes[first.mask])
    first_part, *others = (
        _Linearisation(context, integrands, term, scale).quantity(of_integral) for term in integrands.terms
    )
    return dataclasses.replace(
        sum(others, first_part),
        obstacles=("it is proved for the linear goals only",),
        has_varying_weight=True,
        grows_with_domain=goal.mean,
        then=goal.then,
    )


def mapped(then: Callable[[float], float], value: float, error: float) -> tuple[float, float]:
    """`then` of the value, and how far from that it strays within the error."""

    def at(point: float) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(then(point))
        except (ArithmeticError, ValueError, TypeError):
            return math.nan

    if not math.isfinite(centre := at(value)):
        raise InputError(f"the function 'then' of a Functional has no finite value at {value:.6g}")
    if math.isinf(error):
        return centre, error
    # Some of these may lie outside its domain, as a negative mean square does.
    points = [
        *np.linspace(value - error, value + error, 17).tolist(),
        *[math.copysign(1e-300, value)] * (error >= abs(value)),
    ]
    distances = [abs(at(point) - centre) for point in points]
    return centre, max(distance for distance in distances if not math.isnan(distance))
