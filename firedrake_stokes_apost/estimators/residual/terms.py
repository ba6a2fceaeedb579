"""Assembles the indicators, all in one form so that they share their fields."""

from typing import Any

import numpy as np
import ufl

from ...enclosure.partition import Partition
from ...exceptions import InputError
from ...parallel.collectives import anywhere
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from . import indicators
from .indicators import IndicatorFields
from .rough import RoughForce, singular_cells

TERMS = ("res", "osc", "sta", "tan", "nor", "tan_delta")
#: "open_delta" is the part of tan_delta that holds the force. The paper has none, and both bounds need it.
_COLUMNS = (*TERMS, "open_delta")


def _assemble(
    discrete: Discretisation, forms: list[Any], name: str | None, parts: Partition | None
) -> dict[str, np.ndarray]:
    forms = [form for form in forms if form.arguments()]  # a zero integrand has lost its test function
    table = np.zeros((discrete.geometry.size, len(_COLUMNS)))
    if forms:
        table = discrete.quadrature.integrate(sum(forms[1:], forms[0]), name, parts)[:, 0]
    return dict(zip(_COLUMNS, table.T, strict=True))


def _tests(discrete: Discretisation) -> dict[str, Any]:
    return dict(zip(_COLUMNS, discrete.spaces.test_function(0, len(_COLUMNS)), strict=True))


def facet_terms(flow: Flow, s: IndicatorFields, rough: RoughForce) -> dict[str, np.ndarray]:
    """The squared indicators that live on facets, in each owned cell."""
    discrete = flow.discrete
    w = _tests(flow.discrete)
    forms = [indicators.sta(s, w["sta"]), indicators.tan(s, w["tan"]), indicators.nor(s, w["nor"])]
    if discrete.reactions.terms:
        forms.append(indicators.reaction_jumps(s, w["tan"]))
    jumping = 0
    if anywhere(discrete.comm, rough.jumps):
        jumping = discrete.geometry.facet_function(rough.jumps > 0)("+")
        forms.append(indicators.tan_delta(s, jumping, rough.on_facets("+"), w["open_delta"]))
    is_linear = discrete.degree == 1 and not s.is_curved  # then Δu_h is zero
    if not (is_linear and s.viscosity.is_constant_in_cells) or discrete.reactions.terms:
        forms.append(indicators.tan_delta(s, 1 - jumping, ufl.zero(discrete.dimension), w["tan_delta"]))
    if discrete.boundary.has_open:
        forms.append(indicators.open_delta(s, rough.on_facets, w["open_delta"]))
    terms = _assemble(discrete, forms, "the boundary data or its gradient", discrete.quadrature.boundary_squares)
    # μ_H is a projection, and its round-off can be negative.
    return terms | {"sta": np.maximum(terms["sta"], 0) + flow.missed_flux, "tan": np.maximum(terms["tan"], 0)}


def shear_layers(flow: Flow) -> np.ndarray:
    """Twice the energy of the layer in which a porous medium takes up the shear stress that is missed on its boundary.

    The energy is ‖T(S n − t)‖²/(β + √(αμ)). It counts only as far as the layer is too thin for the degree to show.
    """
    discrete, geometry, reactions = flow.discrete, flow.discrete.geometry, flow.discrete.reactions
    alpha, mu = reactions.resistance(least=True), discrete.viscosity.in_cells
    depths = np.sqrt(alpha / mu) * geometry.height.max(axis=1) / flow.degree**2  # of the cell, in layers
    if not anywhere(discrete.comm, (depths > 1) & (geometry.on_boundary & ~discrete.boundary.held).any(axis=1)):
        return np.zeros(geometry.size)
    s = IndicatorFields(flow)
    unseen = geometry.cell_function(1 - 1 / np.maximum(depths, 1))
    impedance = geometry.cell_function(np.where(depths > 1, np.sqrt(alpha * mu), 1))
    shear = s.tangential(ufl.dot(s.stress, s.normal) - s.traction)
    # β is the friction in the direction of the missed stress.
    beta = ufl.inner(ufl.dot(reactions.on_boundary, shear), shear) / (ufl.inner(shear, shear) + 1e-300)
    form = indicators.shear_residual(s, 2 * unseen / (beta + impedance) * _tests(discrete)["nor"])
    return _assemble(discrete, [form], "the boundary data", discrete.quadrature.boundary_squares)["nor"]


def _curl_terms(
    s: IndicatorFields, curl_force: Any, name: str | None, parts: Partition | None
) -> dict[str, np.ndarray]:
    """`res` and `osc`, for a force with this curl."""
    w = _tests(s.discrete)
    curl, polynomial = indicators.curl_residual(s, curl_force)
    with np.errstate(all="ignore"):
        projected = s.discrete.quadrature.project(curl, s.discrete.degree - 2, s.cell_measure(), name, parts)
    forms = [indicators.res(s, projected + polynomial, w["res"]), indicators.osc(s, curl - projected, w["osc"])]
    return _assemble(s.discrete, forms, name, parts)


def cell_terms(s: IndicatorFields, rough: RoughForce) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The squared indicators that live in cells; and the cells in which Π f has taken the place of f in them.

    Those are the cells in which curl f has no finite norm, and the nearby ones in which that gives less.
    """
    discrete, parts = s.discrete, s.discrete.quadrature.force_squares
    terms = _curl_terms(s, discrete.data.curl_force, None, parts)
    singular = singular_cells(discrete)
    replaced = singular | ~np.isfinite(terms["res"] + terms["osc"])
    if not anywhere(discrete.comm, replaced | rough.cut):
        return terms, replaced
    mean = discrete.quadrature.project(discrete.data.force, discrete.degree - 2, s.cell_measure(), "the force", parts)
    rest = _assemble(discrete, [indicators.force_rest(s, mean, _tests(discrete)["osc"])], "the force", parts)["osc"]
    if anywhere(discrete.comm, singular):
        replaced |= rest < terms["osc"]
    if anywhere(discrete.comm, replaced):
        curl = ufl.curl(mean) if discrete.degree > 2 else 0 * discrete.data.curl_force
        name = "a derivative of the viscosity" + (" or of a term" if discrete.reactions.terms else "")
        others = _curl_terms(s, curl, name, None)
        terms = {name: np.where(replaced, others[name], terms[name]) for name in _COLUMNS}
    return terms | {"osc": terms["osc"] + (replaced | rough.cut) * rest}, replaced


def viscosity_term(s: IndicatorFields) -> np.ndarray:
    """What a rough viscosity or the projection of a law's stress adds, squared."""
    if s.stress_rest is None and s.viscosity.deviation is None:
        return np.zeros(s.discrete.geometry.size)
    cut = indicators.viscosity_cut if s.stress_rest is None else indicators.stress_cut
    form = cut(s, s.discrete.spaces.test_function(0, None))
    squares = s.discrete.quadrature.integrate(form, "the viscosity")[:, 0]
    return np.maximum(squares, 0.0)  # the weight is a projection, and its round-off can be negative


def reaction_term(s: IndicatorFields) -> np.ndarray | float:
    """What the cells add, squared, in which the matrix of one of the problem's terms is not resolved."""
    discrete = s.discrete
    unresolved = np.any([term.unresolved for term in discrete.reactions.terms], axis=0)
    if not discrete.reactions.terms or not anywhere(discrete.comm, unresolved):
        return 0.0
    form = indicators.reaction_cut(s, discrete.spaces.test_function(0, None))
    return unresolved * s.screening * discrete.quadrature.integrate(form, "a term")[:, 0]


def classical_terms(flow: Flow, s: IndicatorFields) -> dict[str, np.ndarray]:
    """The squared indicators that only the classical estimator has, in each owned cell.

    A velocity that is not divergence-free adds its divergence, and has the jump of the whole stress in `nor`.
    """
    plan = flow.discrete.quadrature
    if flow.pressure is None:
        raise InputError(
            "the classical estimator needs a pressure; let the solver return one, or pass one to Solution.from_velocity"
        )
    w = flow.discrete.spaces.test_function(0, None)
    forms = {"momentum": indicators.momentum(s, flow.pressure, w)}
    if flow.not_divergence_free:
        forms["divergence"] = indicators.divergence(s, w)
        forms["nor"] = indicators.stress_jump(s, flow.pressure, w)
    partitions = plan.force_squares, plan.boundary_squares
    return {name: plan.integrate(form, "the force", *partitions)[:, 0] for name, form in forms.items()}
