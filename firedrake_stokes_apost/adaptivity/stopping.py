"""When a loop ends, and why. All of it follows from the records, so a resumed run ends as an unbroken one does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..estimators.answers import unbounded_goal
from ..estimators.estimates import Estimate
from ..estimators.goal.answer import Answer
from ..exceptions import InputError, check_integer, check_positive
from ..parallel.collectives import anywhere
from ..scheme.flow import Flow
from ..warnings import Diagnostic, ErrorBarTooSmall, StoppedEarly, UnreachableGoal
from .records import FLOOR_FACTOR, Record, goal_history, is_on_first_mesh

#: No cell is refined once its diameter is below this share of its coordinates.
FINEST = 1e-11


@dataclass(frozen=True)
class Stopping:
    """A loop ends at the first of the rules that it meets. The tolerances are on its goals, or else on η."""

    tolerance: float | None = None
    max_iterations: int | None = None
    max_dofs: int | None = None
    relative_tolerance: float | None = None

    def __post_init__(self) -> None:
        if not self.has_tolerance and self.max_iterations is self.max_dofs is None:
            raise InputError(
                "give at least one stopping rule: tolerance, relative_tolerance, max_iterations or max_dofs"
            )
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        if self.relative_tolerance is not None:
            check_positive("relative_tolerance", self.relative_tolerance, 1)
        for name, value in (("max_iterations", self.max_iterations), ("max_dofs", self.max_dofs)):
            if value is not None:
                check_integer(name, int(value) if isinstance(value, float) and value % 1 == 0 else value)

    @property
    def has_tolerance(self) -> bool:
        return self.tolerance is not None or self.relative_tolerance is not None

    def allowed(self, size: float) -> float:
        """The largest error that meets a tolerance, for a quantity of this size."""
        return max(self.tolerance or 0, (self.relative_tolerance or 0) * size)

    def _allows(self, error: float, size: float) -> bool:
        return self.has_tolerance and error <= self.allowed(size)

    def is_limited_by_gap(self, answer: Answer) -> bool:
        """Whether the gap to the true walls is known to keep a goal from the tolerance."""
        share = 10 if answer.gap > self.allowed(abs(answer.value) + answer.error) else 0.1
        return self.has_tolerance and not self.is_met(answer) and _refinable(answer) < share * answer.gap

    def is_met(self, answer: Answer) -> bool:
        """Whether a goal meets a tolerance. The relative one refers to the true value, which may be the smaller."""
        return self._allows(answer.error, max(abs(answer.value) - answer.error, 0.0))

    def excess(self, record: Record) -> float:
        """By what factor η, or for goals the root of their errors, is too large. Without a tolerance it is infinite."""

        def ratio(error: float, size: float, fixed: float = 0.0) -> float:
            allowed = self.allowed(size) - fixed
            return (error - fixed) / allowed if allowed > 0 else math.inf

        if not record.answers:
            return ratio(record.estimate, record.energy_norm or 0.0)
        ratios = [ratio(a.error, abs(a.value), a.gap + a.round_off) for a in record.answers]
        return math.sqrt(max(max(filter(math.isfinite, ratios), default=math.inf), 0.0))

    def _is_reached(self, records: Sequence[Record]) -> bool:
        record = records[-1]
        if record.answers:
            # The first mesh may be too coarse for the next degree to see the flow at all.
            is_trusted = not is_on_first_mesh(records)
            return all(self.is_met(a) and (is_trusted or a.guaranteed or _is_exact(a)) for a in record.answers)
        return self._allows(record.estimate, record.energy_norm or 0.0)

    def converged(self, records: Sequence[Record]) -> bool:
        return self._is_reached(records) and not _lacks_its_proof(records[-1])

    def reason(self, records: Sequence[Record]) -> str | None:
        """The rule that the last record meets, in words."""
        last = records[-1]
        if self._is_reached(records):
            subject = {0: "eta", 1: "the goal"}.get(len(last.answers), "every goal")
            ending = ", but is not guaranteed" if _lacks_its_proof(last) else ""
            return f"{subject} reached the tolerance{ending}"
        if self.max_dofs is not None and last.dofs >= self.max_dofs:
            return "the number of dofs reached max_dofs"
        if self.max_iterations is not None and len(records) >= self.max_iterations:
            return "the number of solves reached max_iterations"
        return None


def _lacks_its_proof(record: Record) -> bool:
    """Whether a guarantee was asked for, and is not given."""
    return record.guaranteed is False or bool(record.guaranteed) and not all(a.guaranteed for a in record.answers)


def _has_stalled(steps: Sequence[tuple[float, float]]) -> bool:
    """Whether the error fell by under a tenth while the smallest cells shrank a thousandfold. A step is (h, error)."""
    h_min, error = steps[-1]
    earlier = [own_error for own_h_min, own_error in steps if own_h_min > 1000 * h_min]
    return bool(earlier) and error > 0.9 * earlier[-1]


def _refinable(answer: Answer) -> float:
    return answer.error - answer.gap - answer.round_off


def _is_exact(answer: Answer) -> bool:
    return _refinable(answer) <= FLOOR_FACTOR * answer.round_off


def _seems_zero(steps: Sequence[Answer], share: float) -> bool:
    """Whether the value has stayed inside its error bar while that shrank, and has not settled on another."""
    last = steps[-1]
    if any(abs(answer.value) > answer.error for answer in steps[-3:]):
        return False
    if _is_exact(last):
        return True
    has_shrunk = _refinable(last) <= min(share * last.scale, 0.01 * max(map(_refinable, steps)))
    return has_shrunk and abs(steps[-2].value - last.value) > 0.2 * abs(last.value)


def goal_obstacle(records: Sequence[Record], name: str, stopping: Stopping, flow: Flow) -> Diagnostic | None:
    """Why more refinement cannot bring a goal to the tolerance, if that is so."""
    steps = goal_history(records, name)
    record, last = steps[-1]
    if math.isinf(last.error):
        return unbounded_goal(name, flow.wall_jumps.where)
    if stopping.is_met(last):
        return None
    share = stopping.relative_tolerance if stopping.tolerance is None else None
    if share and _seems_zero([answer for _, answer in steps], share):
        return UnreachableGoal.about(
            f"{name}: zero",
            f"{name!r} is zero to within {last.digits()[1]}, perhaps by symmetry, so no relative tolerance can be met."
            " Give a tolerance in its own units too",
        )
    if stopping.has_tolerance and _refinable(last) < 0.1 * last.gap:
        return UnreachableGoal.about(
            f"{name}: geometry",
            f"the geometry limits {name!r}: the gap between the mesh and the true wall may change it by {last.gap:.1e},"
            " and refinement keeps that gap. Give the first mesh a higher order or more facets, or declare the shape",
        )
    if _is_exact(last) and last.round_off >= last.gap:
        return UnreachableGoal.about(
            f"{name}: round-off",
            f"the error of {name!r} is at round-off ({last.error:.1e}), so refinement cannot lower it",
        )
    if _has_stalled([(row.h_min, _refinable(answer)) for row, answer in steps]):
        return UnreachableGoal.about(
            f"{name}: stalled",
            f"{name!r} converges too slowly, or has no finite value: its error has stalled at {last.error:.1e} while"
            " the smallest cells shrank a thousandfold",
        )
    return None


def contradiction(records: Sequence[Record], name: str) -> Diagnostic | None:
    """A warning, if a goal's last error bar and an earlier one, after the first, have no value in common."""
    *earlier, (_, last) = goal_history(records, name)
    for record, answer in earlier:
        if record.step > 0 and abs(answer.value - last.value) > answer.error + last.error:
            return ErrorBarTooSmall.about(
                name,
                f"the error bar of {name!r} was too small at step {record.step}: the value has since left it. The mesh"
                " did not yet resolve the flow, so check the last value with a smaller tolerance",
            )
    return None


def eta_obstacle(records: Sequence[Record], estimate: Estimate) -> Diagnostic | None:
    """Why more refinement cannot lower η, if that is so."""
    last = records[-1]
    if last.at_floor:
        return StoppedEarly.about(
            "eta: round-off", f"the error is at round-off (eta = {last.estimate:.2e}), so refinement cannot lower it"
        )
    if last.estimate == 0:
        return StoppedEarly.about("eta: zero", f"the estimator {estimate.estimator!r} is zero, so it marks no cell")
    if _has_stalled([(record.h_min, record.estimate) for record in records]):
        cause = "; ".join(estimate.warnings) or "the data may be too singular for a flow of finite energy"
        return StoppedEarly.about(
            "eta: stalled",
            f"eta has stalled at {last.estimate:.2e} while the smallest cells shrank a thousandfold: {cause}",
        )
    return None


def mesh_obstacle(flow: Flow) -> Diagnostic | None:
    geometry = flow.discrete.geometry
    if anywhere(geometry.comm, geometry.diameter < FINEST * abs(geometry.vertices).max(axis=(1, 2))):
        return StoppedEarly.about(
            "the smallest cells", "the smallest cells are too small for double precision to place their vertices"
        )
    return None
