"""Assembles the indicators, all in one form so that each kind of integral is one kernel."""

from typing import Any

import numpy as np
import ufl

from ...enclosure.partition import Partition
from ...exceptions import InputError
from ...parallel.collectives import anywhere
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from . import indicators
from .indicators import Setting
from .rough import RoughForce, singular_cells

TERMS = ("res", "osc", "sta", "tan", "nor", "tan_delta")
#: "open_delta" is the part of tan_delta that holds the force. The paper has none, and both bounds need it.
_COLUMNS = (*TERMS, "open_delta")


def _assemble(
    grid: Discretisation, forms: list[Any], name: str | None, parts: Partition | None
) -> dict[str, np.ndarray]:
    forms = [form for form in forms if form.arguments()]  # a zero integrand has lost its test function
    table = np.zeros((grid.geometry.size, len(_COLUMNS)))
    if forms:
        table = grid.integrate(sum(forms[1:], forms[0]), name, parts)[:, 0]
    return dict(zip(_COLUMNS, table.T, strict=True))


def _tests(grid: Discretisation) -> dict[str, Any]:
    return dict(zip(_COLUMNS, grid.test_function(0, len(_COLUMNS)), strict=True))


def facet_terms(flow: Flow, s: Setting, rough: RoughForce) -> dict[str, np.ndarray]:
    """The squared indicators that live on facets, in each owned cell."""
    grid, w = flow.grid, _tests(flow.grid)
    forms = [indicators.sta(s, w["sta"]), indicators.tan(s, w["tan"]), indicators.nor(s, w["nor"])]
    jumping = 0
    if anywhere(grid.comm, rough.jumps):
        jumping = grid.geometry.facet_function(rough.jumps > 0)("+")
        forms.append(indicators.tan_delta(s, jumping, rough.on_facets("+"), w["open_delta"]))
    if grid.degree > 1 or grid.geometry.order > 1 or not s.viscosity.is_constant_in_cells:
        forms.append(indicators.tan_delta(s, 1 - jumping, ufl.zero(grid.dimension), w["tan_delta"]))
    if grid.boundary.has_open:
        forms.append(indicators.open_delta(s, rough.on_facets, w["open_delta"]))
    terms = _assemble(grid, forms, "the boundary data or its gradient", grid.survey.boundary_squares)
    # μ_H is a projection, and its round-off can be negative.
    return terms | {"sta": np.maximum(terms["sta"], 0) + flow.missed_flux, "tan": np.maximum(terms["tan"], 0)}


def _curl_terms(s: Setting, curl_force: Any, name: str | None, parts: Partition | None) -> dict[str, np.ndarray]:
    """`res` and `osc`, for a force with this curl."""
    w = _tests(s.grid)
    curl, polynomial = indicators.curl_residual(s, curl_force)
    with np.errstate(all="ignore"):
        projected = s.grid.project(curl, s.grid.degree - 2, s.cell_measure(), name, parts)
    forms = [indicators.res(s, projected + polynomial, w["res"]), indicators.osc(s, curl - projected, w["osc"])]
    return _assemble(s.grid, forms, name, parts)


def cell_terms(s: Setting, rough: RoughForce) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The squared indicators that live in cells; and the cells in which Π f has taken the place of f in them.

    Those are the cells in which curl f has no finite norm, and the nearby ones in which that gives less.
    """
    grid, parts = s.grid, s.grid.survey.force_squares
    terms = _curl_terms(s, grid.curl_force, None, parts)
    singular = singular_cells(grid)
    replaced = singular | ~np.isfinite(terms["res"] + terms["osc"])
    if not anywhere(grid.comm, replaced | rough.cut):
        return terms, replaced
    mean = grid.project(grid.force, grid.degree - 2, s.cell_measure(), "the force", parts)
    rest = _assemble(grid, [indicators.force_rest(s, mean, _tests(grid)["osc"])], "the force", parts)["osc"]
    if anywhere(grid.comm, singular):
        replaced |= rest < terms["osc"]
    if anywhere(grid.comm, replaced):
        curl = ufl.curl(mean) if grid.degree > 2 else 0 * grid.curl_force
        others = _curl_terms(s, curl, "a derivative of the viscosity", None)
        terms = {name: np.where(replaced, others[name], terms[name]) for name in _COLUMNS}
    return terms | {"osc": terms["osc"] + (replaced | rough.cut) * rest}, replaced


def viscosity_term(s: Setting) -> np.ndarray:
    """What the cells with a rough viscosity add, squared."""
    form = indicators.viscosity_cut(s, s.grid.test_function(0, None))
    return np.maximum(s.grid.integrate(form, "the viscosity")[:, 0], 0.0)  # the projected weight has round-off


def momentum_term(flow: Flow, s: Setting) -> np.ndarray:
    """The classical estimator's squared residual in each owned cell."""
    grid, survey = flow.grid, flow.grid.survey
    if flow.pressure is None:
        raise InputError("the classical estimator needs a pressure; pass one to Solution.from_velocity")
    form = indicators.momentum(s, flow.pressure, grid.test_function(0, None))
    return grid.integrate(form, "the force", survey.force_squares, survey.boundary_squares)[:, 0]
