"""Turns a solution and its estimate into a record."""

import math
from collections.abc import Sequence

import numpy as np

from ..estimators.estimates import Estimate, squared_term
from ..estimators.goal.answer import Answer
from ..estimators.true_error import pressure_error, velocity_errors
from ..parallel.collectives import largest, smallest, total
from ..parallel.distributed import Gather
from ..scheme.flow import Flow
from ..solvers.solution import Solution, flow_of
from .records import FLOOR_FACTOR, Record


def _local_efficiency(flow: Flow, estimate: Estimate, error_squares: np.ndarray) -> float:
    """max η_K / Σ (error + oscillation), summed over K and the cells that share a facet with it."""
    geometry = flow.discrete.geometry
    local = np.sqrt(error_squares) + np.sqrt(squared_term(estimate, "osc"))
    around = Gather(geometry.comm, geometry.size, geometry.neighbours).read(local)
    patch = local + np.where(geometry.on_boundary, 0.0, around).sum(axis=1)
    # Where the error is round-off, so is the ratio.
    real = patch > FLOOR_FACTOR * flow.algebraic_error / math.sqrt(geometry.cell_count)
    return max(0.0, largest(geometry.comm, estimate.indicators.dat.data_ro[real] / patch[real]))


def measure(
    step: int, solution: Solution, estimate: Estimate, with_pressure: bool, answers: Sequence[Answer] = ()
) -> Record:
    """The record of one solve, with its errors if the problem has an exact solution."""
    flow = flow_of(solution)
    geometry = flow.discrete.geometry
    exact = solution.problem.exact
    times = solution.times
    comm = geometry.comm
    errors = {}
    solve_seconds = sum(seconds for name, seconds in times.items() if name not in ("estimate", "pressure", "goals"))
    if exact is not None:
        gradient, value = velocity_errors(flow, exact)
        squares = gradient if estimate.estimator == "guaranteed" else gradient + squared_term(estimate, "sta")
        errors = {
            "error": math.sqrt(total(comm, squares)),
            "gradient_error": math.sqrt(total(comm, gradient)),
            "velocity_l2_error": math.sqrt(total(comm, value)),
            "local_efficiency": _local_efficiency(flow, estimate, squares),
        }
        if with_pressure:
            errors["pressure_l2_error"] = pressure_error(flow, solution.pressure, exact)
    return Record(
        step=step,
        degree=solution.degree,
        viscosity=flow.discrete.viscosity.typical,
        cells=geometry.cell_count,
        dofs=int(solution.dofs),
        h=largest(comm, geometry.diameter),
        h_min=smallest(comm, geometry.diameter),
        h_mean=(total(comm, geometry.volume) / geometry.cell_count) ** (1 / geometry.dimension),
        estimate=estimate.total,
        terms=dict(estimate.terms),
        shares=dict(estimate.shares),
        bound=estimate.bound,
        divergence=solution.divergence,
        at_floor=errors.get("error", estimate.total / 10) <= FLOOR_FACTOR * solution.algebraic_error,
        solve_seconds=largest(comm, solve_seconds),
        estimate_seconds=largest(comm, times.get("estimate", 0.0) + times.get("goals", 0.0)),
        guaranteed=estimate.guaranteed,
        energy_norm=flow.energy_norm,
        answers=tuple(answers),
        **errors,
    )
