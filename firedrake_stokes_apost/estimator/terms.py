"""Assembles the indicators, all in one form so that each kind of integral is one kernel."""

from typing import Any

import numpy as np
import ufl

from .. import reference
from ..discretisation import Discretisation, is_zero
from ..exceptions import InputError
from ..parallel import anywhere
from ..solution import Solution
from . import indicators
from .irregular import RoughForce

TERMS = ("res", "osc", "sta", "tan", "nor", "tan_delta")
_COLUMNS = (*TERMS, "open_delta", "force_jump")


def project(grid: Discretisation, expression: Any, degree: int, measure: ufl.Measure, name: str) -> Any:
    """The L² projection onto polynomials of `degree` in each cell; zero for a negative degree."""
    if degree < 0 or is_zero(expression):
        return ufl.zero(*expression.ufl_shape)
    test = grid.test_function(degree, grid.dimension if expression.ufl_shape else None)
    moments = grid.integrate(ufl.inner(expression, test) * measure, name)
    modes = reference.from_orthonormal(grid.dimension, degree)
    values = np.moveaxis(moments, 1, -1) @ (modes.T @ modes)
    return grid.broken(degree, (np.moveaxis(values, -1, 1).T / abs(grid.geometry.determinant)).T)


def curl_force(grid: Discretisation) -> Any:
    """curl f in each cell."""
    if grid.problem._force is None:
        return ufl.zero(*{2: (), 3: (3,)}[grid.dimension])
    return grid.problem._force.curl(grid.mesh, grid.viscosity)


def _assemble(grid: Discretisation, forms: list[Any], name: str) -> dict[str, np.ndarray]:
    forms = [form for form in forms if form.arguments()]  # a zero integrand has lost its test function
    table = (
        grid.integrate(sum(forms[1:], forms[0]), name)[:, 0] if forms else np.zeros((grid.geometry.size, len(_COLUMNS)))
    )
    return dict(zip(_COLUMNS, table.T, strict=True))


def _tests(grid: Discretisation) -> dict[str, Any]:
    return dict(zip(_COLUMNS, grid.test_function(0, len(_COLUMNS)), strict=True))


def facet_terms(solution: Solution, u: Any, force: Any) -> dict[str, np.ndarray]:
    """The squared indicators that live on facets, in each owned cell."""
    grid = solution._grid
    w = _tests(grid)
    forms = [indicators.sta(grid, u, w["sta"]), indicators.tan(grid, u, w["tan"]), indicators.nor(grid, u, w["nor"])]
    if grid.degree > 1:
        forms.append(indicators.tan_delta(grid, u, w["tan_delta"]))
    if grid.boundary.has_traction:
        forms.append(indicators.open_delta(grid, u, force, w["open_delta"]))
    terms = _assemble(grid, forms, "the boundary data or its gradient")
    if solution._external is not None:
        terms["sta"] = terms["sta"] + solution._external.missed_flux
    return terms


def squared_terms(solution: Solution, u: Any, rough: RoughForce | None) -> dict[str, np.ndarray]:
    """All squared indicators in each owned cell. `u` is the solution's broken velocity."""
    grid, w = solution._grid, _tests(solution._grid)
    curl = curl_force(grid)
    projected = project(grid, curl, grid.degree - 2, indicators.force_measure(grid), "the curl of the force")
    forms = [indicators.res(grid, u, projected, w["res"]), indicators.osc(grid, curl, projected, w["osc"])]
    if rough is not None:
        forms.append(indicators.force_jump(grid, rough.one_sided, w["force_jump"]))
        if anywhere(grid.comm, rough.cut):
            mean = project(
                grid, grid.force, grid.degree - 2, ufl.dx(grid.mesh, degree=2 * grid.degree + 12), "the force"
            )
            forms.append(indicators.force_cut(grid, grid.geometry.cell_function(rough.cut), mean, w["osc"]))
    cells = _assemble(grid, forms, "the curl of the force")
    facets = facet_terms(solution, u, grid.force if rough is None else rough.one_sided)
    return {name: cells[name] + facets[name] for name in _COLUMNS}


def momentum_term(solution: Solution, u: Any) -> np.ndarray:
    """The classical estimator's squared residual in each owned cell."""
    grid = solution._grid
    if solution.pressure is None:
        raise InputError("the classical estimator needs a pressure; pass one to Solution.from_velocity")
    return grid.integrate(indicators.momentum(grid, u, solution.pressure, grid.test_function(0, None)), "the force")[
        :, 0
    ]
