"""Turns a solution and its estimates into a record."""

import math
from typing import Any

import numpy as np

from ..backend.polynomials import complete_degree
from ..estimators.answers import Assessment
from ..estimators.estimates import Estimate, local_errors, squared_term
from ..estimators.true_error import pressure_error, velocity_errors
from ..meshes.geometry import Geometry
from ..meshes.lineage import remaker_of
from ..parallel.collectives import largest, smallest, total
from ..parallel.distributed import Gather
from ..scheme.flow import Flow
from ..solvers.solution import Solution, flow_of
from .records import FLOOR_FACTOR, Comparison, Record


def _local_efficiency(flow: Flow, geometry: Geometry, estimate: Estimate, error_squares: np.ndarray) -> float:
    """max η_K / Σ (error + oscillation), summed over K and the cells that share a facet with it."""
    parts = (error_squares, squared_term(estimate, "osc"))
    local = np.sum([flow.on_own_mesh(squares, "error").dat.data_ro for squares in parts], axis=0)
    around = Gather(geometry.comm, geometry.size, geometry.neighbours).read(local)
    patch = local + np.where(geometry.on_boundary, 0.0, around).sum(axis=1)
    # Where the error is round-off, so is the ratio.
    real = patch > FLOOR_FACTOR * flow.algebraic_error / math.sqrt(geometry.cell_count)
    return max(0.0, largest(geometry.comm, estimate.indicators.dat.data_ro[real] / patch[real]))


def _compared(
    flow: Flow, geometry: Geometry, estimate: Estimate, stand_in: str | None, gradient: np.ndarray | None
) -> Comparison:
    """An estimate beside the norm of the error that it estimates. `gradient` is that part's square in each cell."""
    error = local_efficiency = None
    if gradient is not None:
        squares = gradient + squared_term(estimate, "sta") if estimate.guaranteed is None else gradient
        error = math.sqrt(total(flow.discrete.comm, squares))
        local_efficiency = _local_efficiency(flow, geometry, estimate, squares)
    return Comparison(
        estimate.total, estimate.bound, error, local_efficiency, estimate.guaranteed, stand_in, estimate.lower
    )


def _order(flow: Flow) -> int | None:
    """`Record.order`. The error of a divergence-free velocity owes nothing to the pressure."""
    if flow.given_pressure is None or not flow.not_divergence_free:
        return None
    order = complete_degree(flow.given_pressure.ufl_element()) + 1
    return order if order < flow.degree else None


def measure(step: int, solution: Solution, assessment: Assessment, with_pressure: bool) -> Record:
    """The record of one solve, with its errors if the problem has an exact solution."""
    flow = flow_of(solution)
    # The cells of a record are those of the velocity's own mesh, and not of a macro element's split.
    geometry = flow.discrete.geometry if flow.split is None else Geometry(flow.split.whole)
    exact = solution.problem.exact
    times = solution.times
    comm = geometry.comm
    errors: dict[str, Any] = {}
    gradient = None
    solve_seconds = sum(seconds for name, seconds in times.items() if name not in ("estimate", "pressure", "goals"))
    if exact is not None:
        gradient, value = velocity_errors(flow, exact)
        errors["gradient_error"] = math.sqrt(total(comm, gradient))
        errors["velocity_l2_error"] = math.sqrt(total(comm, value))
        if with_pressure and flow.pressure is not None:
            errors["pressure_l2_error"] = pressure_error(flow, flow.pressure, exact)
    compared = {
        name: _compared(flow, geometry, estimate, assessment.stand_ins.get(name), gradient)
        for name, estimate in assessment.estimates.items()
    }
    first, *others = compared.values()
    estimate = assessment.estimate
    # A user's estimator has no terms, and its scale is not known.
    guess = estimate.total / 10 if estimate.terms else math.sqrt(total(comm, local_errors(estimate) ** 2))
    size = guess if first.error is None else first.error
    return Record(
        step=step,
        remade=remaker.level if (remaker := remaker_of(solution.mesh)) else 0,
        degree=solution.degree,
        viscosity=flow.discrete.viscosity.typical,
        cells=geometry.cell_count,
        dofs=int(solution.dofs),
        h=largest(comm, geometry.diameter),
        h_min=smallest(comm, geometry.diameter),
        h_mean=(total(comm, geometry.volume) / geometry.cell_count) ** (1 / geometry.dimension),
        terms=dict(estimate.terms),
        shares=dict(estimate.shares),
        divergence=solution.divergence,
        at_floor=size <= FLOOR_FACTOR * solution.algebraic_error,
        solve_seconds=largest(comm, solve_seconds),
        estimate_seconds=largest(comm, times.get("estimate", 0.0) + times.get("goals", 0.0)),
        energy_norm=flow.whole_norm,
        answers=tuple(each.answer for each in assessment.evaluations),
        estimators=compared if others else {},
        order=_order(flow),
        **vars(first),
        **errors,
    )
