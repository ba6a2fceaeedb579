"""`evaluate`, which gives a quantity its error bar from the flow and its dual: estimated, or proved."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..backend.kernels import collector_paused
from ..exceptions import InputError, check_choice
from ..meshes.refine.snapping import follows_netgen
from ..parallel.collectives import total, warn
from ..parallel.progress import stage
from ..parallel.warning_log import recorded
from ..problem.goals import Goal, checked_goals
from ..scheme.flow import Flow
from ..scheme.free_motions import FreeMotions
from ..settings import ESTIMATORS
from ..solvers.outside import name_of
from ..solvers.solution import Solution, flow_of, solver_of
from ..warnings import Diagnostic, NotGuaranteed, OtherEstimator, UnboundedStress, UncertainErrorBar
from .estimates import Estimate, Estimator, estimate_from, loose_bounds, not_covered, not_guaranteed
from .goal.answer import Answer
from .goal.comparison import Comparison
from .goal.first_order import bend_effect, direct_effect, gap_effect, pressure_effect, quadrature_effect, solver_effect
from .goal.functionals import mapped
from .goal.integrals import quantity_of
from .goal.local_errors import Indicators, LocalErrors
from .goal.nonlinear import doubts_of_a_law, linearisation_effect, regularisation_effect
from .goal.quantities import GoalContext, Quantity
from .guaranteed.bound import Proof, check_scope, out_of_scope
from .guaranteed.cells import needs_korn
from .guaranteed.interval import Interval, from_the_conditions, through_the_dual
from .residual.estimator import rough_squares, unweighted_squares


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A goal's answer and its warnings. `cells` has each owned cell's share of the error that refinement lowers."""

    answer: Answer
    cells: np.ndarray
    warnings: tuple[Diagnostic, ...] = ()
    #: Those of the flow and its dual. A proved interval has none.
    errors: tuple[LocalErrors, ...] = ()


def _estimated(
    quantity: Quantity, flow: Flow, dual: Flow | None, errors: Sequence[LocalErrors], rest: np.ndarray
) -> tuple[Interval, float]:
    """The bar from the errors of the flow and its dual; and the sum of the absolute values of the goal's parts.

    `rest` is what the dual leaves of a functional's error in each cell.
    """
    comm = flow.discrete.comm
    parts = np.concatenate([each().ravel() for each in quantity.parts])
    cells = quadrature_effect(flow, dual, quantity)
    round_off = 1e-12 * (scale := total(comm, abs(parts)))
    if dual is not None:
        of_flow, of_dual = errors
        products, direct = of_flow.cells * of_dual.cells, direct_effect(flow, quantity, of_flow)
        # What is left of an exact flow's error is noise, which must not be marked on.
        for part, is_noise in ((products, of_flow.is_exact or of_dual.is_exact), (direct, of_flow.is_exact)):
            round_off += total(comm, part) * is_noise
            cells += part * (not is_noise)
        cells += bend_effect(flow, dual, quantity) + pressure_effect(flow, dual, quantity)
        cells += linearisation_effect(flow, dual, of_flow)
        # What is below the round-off of the value itself must not be marked on.
        is_noise = total(comm, rest) <= 1e-10 * scale
        round_off += total(comm, rest) * is_noise
        cells += rest * (not is_noise)
        round_off += solver_effect(flow, dual) + total(comm, regularisation_effect(flow, dual))
    return Interval(total(comm, parts), cells, round_off), scale


def _proved(quantity: Quantity, proof: Proof, dual: Flow | None) -> tuple[Interval, float]:
    interval = from_the_conditions(proof, quantity.given_fluxes, quantity.pressures)
    if dual is not None:
        interval += through_the_dual(proof, Proof(dual, proof))
    return interval, abs(interval.value)


def _obstacle(flow: Flow, dual: Flow | None, quantity: Quantity) -> str | None:
    if flow.discrete.geometry.order > 1:
        return "it is proved on straight cells only; for the flow in the polygon, make the mesh with order=1"
    if dual is not None and FreeMotions(flow.discrete).count:
        return "the conditions leave a rigid motion free"
    return quantity.obstacles[0] if quantity.obstacles else None


def _evaluation(
    name: str, quantity: Quantity, proof: Proof, dual: Flow | None, comparison: Comparison, prove: bool
) -> Evaluation:
    errors: tuple[LocalErrors, ...] = ()
    doubts: list[Diagnostic] = []
    flow = proof.flow
    comm = proof.discrete.comm
    obstacle = _obstacle(flow, dual, quantity) if prove else None
    if prove and not obstacle:
        interval, scale = _proved(quantity, proof, dual)
        causes = proof.caveats
    elif flow.recovery is None:
        raise InputError(f"there is no guaranteed interval for {name!r}: {obstacle}")
    else:
        errors = () if dual is None else comparison.errors(quantity, dual)
        nothing = np.zeros((2, flow.discrete.geometry.size))
        rest, diverging = sum((np.array(remainder(*errors[:1])) for remainder in quantity.remainders), nothing)
        interval, scale = _estimated(quantity, flow, dual, errors, rest + diverging)
        causes = [obstacle] if obstacle else []
        doubts = comparison.doubts(name, errors[0], errors[1], interval.round_off) if errors else []
        doubts += doubts_of_a_law(name, flow, interval.cells, scale)
        if total(comm, diverging) > 0.1 * scale:
            message = (
                f"{name!r} may have no finite value: near {flow.discrete.geometry.where_largest(diverging)} its"
                " integrand grows without limit, or jumps, or is not resolved. Its error bar has been widened for that"
            )
            doubts.append(UncertainErrorBar.about(f"{name}: no finite value", message))
    cells = interval.cells
    gaps = gap_effect(flow, dual, quantity, interval.value)
    if follows_netgen(flow.discrete.mesh):  # then refinement closes the gap
        cells = cells + gaps
        gaps = 0 * gaps
    gap = total(comm, gaps)
    if dual is not None:
        scale = max(scale, flow.whole_norm * dual.whole_norm)
    error = math.inf if quantity.unbounded else total(comm, cells) + gap + interval.round_off
    opening = f"the error of {name!r} is only estimated, not guaranteed"
    warnings = [not_guaranteed(name, opening, cause) for cause in causes] + doubts
    if prove and not obstacle:
        warnings += loose_bounds(proof)
    if prove and not causes and gap:
        warnings.append(
            NotGuaranteed.about(
                f"{name}: the gap",
                f"the interval of {name!r} is proved for the mesh's own polygon. The part of its error that allows for"
                " the gap to curved walls is only estimated",
            )
        )
    answer = Answer(name, interval.value, error, gap, interval.round_off, scale, prove and not causes)
    if quantity.then is not None:
        value, error = mapped(quantity.then, answer.value, answer.error)
        slope = error / answer.error if 0 < answer.error < math.inf and math.isfinite(error) else 1.0
        answer = Answer(name, value, error, slope * gap, slope * answer.round_off, max(slope * scale, abs(value)))
    return Evaluation(answer, cells, tuple(warnings), errors)


@collector_paused()
def _evaluations(solution: Solution, goals: Sequence[Goal], proof: Proof, prove: bool) -> list[Evaluation]:
    """Evaluate several goals, with one factorisation at each degree."""
    flow = proof.flow
    found = []
    if flow.recovery is None and not prove:
        raise InputError(
            "the usual error bar needs a solution of the library's own scheme, with its velocity unchanged. For any"
            " other, pass estimator='guaranteed'"
        )

    with stage("goals", flow.times):
        context = GoalContext(flow)
        quantities = [quantity_of(context, goal) for goal in goals]
        with solver_of(solution) as solver:
            problems = (context.dual(quantity, flow.discrete) for quantity in quantities)
            duals = [None if problem is None else solver.dual(problem) for problem in problems]
        with Comparison(context, solver, Indicators(rough_squares, unweighted_squares)) as comparison:
            for goal, quantity, dual in zip(goals, quantities, duals, strict=True):
                found.append(_evaluation(str(goal), quantity, proof, dual, comparison, prove))
    return found


def _stand_in(flow: Flow, estimator: Estimator, for_goals: bool) -> str | None:
    """The estimator that a run takes in place of this one, with a warning, if another solver's velocity needs that."""
    if fault := not_covered(estimator, flow):
        cause = f"{fault}. The estimator {estimator!r} does not cover it"
    elif for_goals and flow.recovery is None and estimator != "guaranteed":
        cause = "the usual error bar of a goal needs the library's own scheme"
    else:
        return None
    is_provable = flow.discrete.geometry.order == 1 and not out_of_scope(flow.discrete)
    # With a variable viscosity or Korn's inequality the bound may be wide, so there it is the second choice.
    is_sharp = not (flow.discrete.viscosity.varies or needs_korn(flow.discrete))
    other = "guaranteed" if for_goals or is_provable and (is_sharp or flow.pressure is None) else "classical"
    if other == "classical" and flow.pressure is None:
        raise InputError(
            f"{fault}, and the guaranteed bound does not cover this problem. That leaves the"
            " classical estimator, which needs the pressure: let the solver return it too"
        )
    words = {"guaranteed": "the guaranteed bound, on the error of the gradient", "classical": "the classical estimator"}
    warn(OtherEstimator.about(name_of(estimator), f"{cause}, so eta is {words[other]}"), flow.discrete.comm)
    return other


@dataclass(frozen=True, eq=False)
class Assessment:
    """What a step of a run finds out about its solution."""

    #: By the estimators' names. The first is the one that the run marks and stops on.
    estimates: Mapping[str, Estimate]
    #: The estimator that stood in for each of those that could not take the velocity.
    stand_ins: Mapping[str, str]
    evaluations: Sequence[Evaluation]

    @property
    def estimate(self) -> Estimate:
        return next(iter(self.estimates.values()))


def assess(solution: Solution, estimators: Mapping[str, Estimator], goals: Sequence[Goal]) -> Assessment:
    """The estimates and the goals, with what they share computed once."""
    estimates: dict[str, Estimate] = {}
    stand_ins = {}
    with Proof(flow_of(solution)) as proof:
        for name, estimator in estimators.items():
            with recorded() as notes:
                if other := _stand_in(proof.flow, estimator, for_goals=bool(goals) and not estimates):
                    stand_ins[name] = other
            estimate = estimate_from(solution, proof, other or estimator, name, with_goals=bool(goals))
            estimates[name] = dataclasses.replace(estimate, warnings=(*notes, *estimate.warnings))
        first, *_ = estimates.values()
        prove = first.guaranteed is not None
        found = _evaluations(solution, goals, proof, prove) if goals else []
    return Assessment(estimates, stand_ins, found)


def unbounded_goal(name: str, where: str | None) -> Diagnostic:
    return UnboundedStress.about(
        name,
        f"{name!r} may have no finite value: the boundary velocity jumps at {where}, where its boundary ends, and the"
        " stress grows without limit there. Give the velocity a profile that meets its neighbours', or use a FlowRate",
    )


def evaluate(solution: Solution, goal: Goal, estimator: str = "pressure-robust") -> Answer:
    """The value of a Drag, Flux, MeanPressure, Functional or other Goal, with an estimate of its error.

    That takes a dual solve with the same matrix, and both solves again at the next degree. If `solve` was told to
    keep its factors, they are reused, and those of the next degree are kept too.
    With ``estimator="guaranteed"`` the true value is proved to lie within the error, unless a warning says why not.
    The other estimators all give the same bar.
    """
    check_choice("estimator", estimator, ESTIMATORS)
    with Proof(flow_of(solution)) as proof:
        if prove := estimator == "guaranteed":
            check_scope(proof.discrete)
        (evaluation,) = _evaluations(solution, checked_goals([goal]), proof, prove)
    for message in evaluation.warnings:
        warn(message, solution.mesh.comm)
    if math.isinf(evaluation.answer.error):
        warn(unbounded_goal(str(goal), proof.flow.wall_jumps.where), solution.mesh.comm)
    return evaluation.answer
