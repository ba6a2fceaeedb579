"""Assembles the indicators, all in one form so that each kind of integral is one kernel."""

from typing import Any

import numpy as np
import ufl

from ...backend.parallel import anywhere
from ...enclosure.partition import Partition
from ...exceptions import InputError
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from . import indicators
from .rough import RoughForce

TERMS = ("res", "osc", "sta", "tan", "nor", "tan_delta")
#: "open_delta" is the part of tan_delta that holds the force. The paper has none, and both bounds need it.
_COLUMNS = (*TERMS, "open_delta")


def _assemble(grid: Discretisation, forms: list[Any], name: str, parts: Partition | None) -> dict[str, np.ndarray]:
    forms = [form for form in forms if form.arguments()]  # a zero integrand has lost its test function
    table = np.zeros((grid.geometry.size, len(_COLUMNS)))
    if forms:
        table = grid.integrate(sum(forms[1:], forms[0]), name, parts)[:, 0]
    return dict(zip(_COLUMNS, table.T, strict=True))


def _tests(grid: Discretisation) -> dict[str, Any]:
    return dict(zip(_COLUMNS, grid.test_function(0, len(_COLUMNS)), strict=True))


def facet_terms(flow: Flow, u: Any, rough: RoughForce) -> dict[str, np.ndarray]:
    """The squared indicators that live on facets, in each owned cell."""
    grid, w = flow.grid, _tests(flow.grid)
    forms = [indicators.sta(grid, u, w["sta"]), indicators.tan(grid, u, w["tan"]), indicators.nor(grid, u, w["nor"])]
    jumping = 0
    if anywhere(grid.comm, rough.jumps):
        jumping = grid.geometry.facet_function(rough.jumps > 0)("+")
        forms.append(indicators.tan_delta(grid, u, jumping, rough.on_facets("+"), w["open_delta"]))
    if grid.degree > 1:
        forms.append(indicators.tan_delta(grid, u, 1 - jumping, ufl.zero(grid.dimension), w["tan_delta"]))
    if grid.boundary.has_traction:
        forms.append(indicators.open_delta(grid, u, rough.on_facets, w["open_delta"]))
    terms = _assemble(grid, forms, "the boundary data or its gradient", grid.survey.boundary_squares)
    return terms | {"sta": terms["sta"] + flow.missed_flux}


def squared_terms(flow: Flow, u: Any, rough: RoughForce) -> dict[str, np.ndarray]:
    """All squared indicators in each owned cell. `u` is the solution's broken velocity."""
    grid, w = flow.grid, _tests(flow.grid)
    curl, parts = grid.curl_force, grid.survey.force_squares
    projected = grid.project(curl, grid.degree - 2, indicators.force_measure(grid), "the curl of the force", parts)
    forms = [indicators.res(grid, u, projected, w["res"]), indicators.osc(grid, curl, projected, w["osc"])]
    if anywhere(grid.comm, rough.cut):
        mean = grid.project(grid.force, grid.degree - 2, indicators.force_measure(grid), "the force", parts)
        forms.append(indicators.force_cut(grid, grid.geometry.cell_function(rough.cut), mean, w["osc"]))
    cells, facets = _assemble(grid, forms, "the curl of the force", parts), facet_terms(flow, u, rough)
    return {name: cells[name] + facets[name] for name in _COLUMNS}


def momentum_term(flow: Flow, u: Any) -> np.ndarray:
    """The classical estimator's squared residual in each owned cell."""
    grid, survey = flow.grid, flow.grid.survey
    if flow.pressure is None:
        raise InputError("the classical estimator needs a pressure; pass one to Solution.from_velocity")
    form = indicators.momentum(grid, u, flow.pressure, grid.test_function(0, None))
    return grid.integrate(form, "the force", survey.force_squares, survey.boundary_squares)[:, 0]
