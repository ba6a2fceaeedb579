"""`evaluate`, which gives a quantity its error bar from the residuals of the flow and of its dual."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.assembly import collector_paused
from ..backend.parallel import stage, total, warn
from ..exceptions import InputError
from ..meshes.snapping import follows_netgen
from ..problem.goals import Goal, checked_goals
from ..scheme.flow import Flow
from ..solvers.solution import Solution, dual_solver, flow_of
from .estimates import Estimate
from .goal.answer import Answer
from .goal.first_order import bend_effect, direct_effect, gap_effect, quadrature_effect
from .goal.quantities import Quantity, Setting, quantity_of
from .residual.estimator import Residuals


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An answer, and what each owned cell adds to the part of its error that refinement lowers."""

    answer: Answer
    cells: np.ndarray


def _evaluation(name: str, quantity: Quantity, flow: Flow, dual: Flow | None, errors: np.ndarray) -> Evaluation:
    comm = flow.grid.comm
    cells = direct_effect(flow, quantity, errors) + quadrature_effect(flow, dual, quantity)
    scale, gaps = total(comm, abs(quantity.parts)), gap_effect(flow, dual, quantity)
    round_off = 1e-12 * scale
    if dual is not None:
        cells += errors * Residuals(dual, with_momentum=False).local_errors() + bend_effect(flow, dual, quantity)
        round_off += flow.algebraic_error * dual.energy_norm
        scale = max(scale, flow.energy_norm * dual.energy_norm)
    if follows_netgen(flow.grid.mesh):  # then refinement closes the gap
        cells, gaps = cells + gaps, 0 * gaps
    gap = total(comm, gaps)
    error = math.inf if quantity.unbounded else total(comm, cells) + gap + round_off
    return Evaluation(Answer(name, total(comm, quantity.parts), error, gap, round_off, scale), cells)


@collector_paused()
def evaluations(solution: Solution, goals: Sequence[Goal], estimate: Estimate | None = None) -> list[Evaluation]:
    """Those of several goals, with one factorisation. An `estimate` of the solution saves computing one."""
    flow, found = flow_of(solution), []
    if flow.recovery is None:
        raise InputError("a quantity's error needs a dual problem, and so a solution from solve or adapt")
    with stage("goals", flow.times):
        setting = Setting(flow)
        quantities = [quantity_of(setting, goal) for goal in goals]
        errors = estimate._local_errors if estimate else None
        errors = Residuals(flow, with_momentum=False).local_errors() if errors is None else errors
        with dual_solver(solution) as solve_dual:
            for goal, quantity in zip(goals, quantities, strict=True):
                dual = None if quantity.dual is None else solve_dual(quantity.dual)
                found.append(_evaluation(str(goal), quantity, flow, dual, errors))
    return found


def unbounded_words(name: str, where: str | None) -> str:
    return (
        f"{name!r} may have no finite value: the boundary velocity jumps at {where}, where its boundary ends, and the"
        " stress grows without limit there. Give the velocity a profile that meets its neighbours', or use a FlowRate"
    )


def evaluate(solution: Solution, goal: Goal) -> Answer:
    """The value of a Drag, Flux, MeanPressure or MeanVelocity, with an estimate of its error.

    That takes one more solve with the same matrix. It reuses the factors if `solve` was told to keep them.
    """
    (evaluation,) = evaluations(solution, checked_goals([goal]))
    if math.isinf(evaluation.answer.error):
        warn(unbounded_words(str(goal), flow_of(solution).wall_jumps.where))
    return evaluation.answer
