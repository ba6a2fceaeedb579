"""The adaptive loop: solve, estimate, mark, refine."""

import dataclasses
import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..display import Shown, codes
from ..estimators.answers import Evaluation, assess
from ..estimators.estimates import Estimate, Estimators, local_errors
from ..estimators.goal.answer import Answer
from ..exceptions import InputError, StokesWarning, check_overshoot
from ..linalg.ksp import Parameters
from ..meshes.geometry import check_cells
from ..meshes.refine.bisection import Cuts
from ..meshes.refine.refinement import CannotRefine, Marks
from ..parallel.collectives import say, total, warn
from ..parallel.failures import PATIENCE, cause_of, together, users_code
from ..parallel.progress import shown
from ..parallel.warning_log import each_warning_once
from ..problem.goals import Goal, checked_goals
from ..problem.stokes import StokesProblem, has_law, viscosity_of
from ..scheme.flow import Flow
from ..settings import AUTO, ESTIMATORS, SOLVERS
from ..solvers.nonlinear import NotConverged
from ..solvers.outside import SolverChoice, by_name, check_name_or_function
from ..solvers.solution import Solution, flow_of, release_factors
from ..solvers.solve import solve
from ..warnings import Diagnostic, StoppedEarly
from .goal_indicators import GoalIndicators
from .marking import aimed, check_marking, mark
from .measurement import measure
from .planning import FIRST_DEGREE, aim, plan
from .records import Record, by_estimator, is_on_first_mesh
from .remaking import better_first_mesh
from .stepping import next_mesh
from .stopping import Stopping, contradiction, eta_obstacle, goal_obstacle, mesh_obstacle

#: The default overshoot, in a run with a goal or a relative tolerance.
OVERSHOOT = 1.25


@dataclass(frozen=True, eq=False, repr=False)
class History(Shown):
    """The course and the end of an adaptive run."""

    #: One for each solve.
    records: tuple[Record, ...]
    #: The solution on the last mesh.
    solution: Solution = field(repr=False)
    #: Its estimate.
    estimate: Estimate = field(repr=False)
    #: Whether every goal, or without one η, reached the tolerance.
    converged: bool
    #: Why the run ended, in words; None while it goes on.
    reason: str | None
    #: That the run stopped early, and the last step's warnings on the goals. `solution` and `estimate` have their own.
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def answers(self) -> tuple[Answer, ...]:
        """The goals' values and errors on the last mesh, in the order of the goals."""
        return self.records[-1].answers

    @property
    def answer(self) -> Answer | None:
        """The first goal's value and error on the last mesh, or None without a goal."""
        return next(iter(self.answers), None)

    def _summary(self) -> dict[str, object]:
        last = self.records[-1]
        answers = {f"goal {number}": answer for number, answer in enumerate(self.answers, 1)}
        ending = {"converged": self.converged, "reason": self.reason, "solves": len(self.records)}
        figures = {"dofs": last.dofs, "degree": last.degree, "estimate": last.estimate, "error": last.error}
        warnings = [*self.solution.warnings, *self.estimate.warnings, *self.warnings]
        return answers | ending | figures | {"warnings": codes(warnings)}


def progress_line(record: Record, with_degree: bool = False) -> str:
    line = f"step {record.step:3d}: "
    line += f"p = {record.degree:2d}" if with_degree else ""
    line += f"{record.cells:8d} cells {record.dofs:10d} dofs   eta {record.estimate:.4e}"
    line += f"   lower {record.lower:.4e}" if record.lower is not None else ""
    line += f"   error {record.error:.4e}" if record.error is not None else ""
    return "   ".join([line, *map(str, record.answers)])


def _planned(history: History, indicators: Estimate | GoalIndicators, factor: float) -> tuple[Cuts, int]:
    """The cuts and the degree of the next step with degree="auto"."""
    flow = flow_of(history.solution)
    squares = indicators.indicators.dat.data_ro**2
    if isinstance(indicators, Estimate) or indicators.flow_errors is None:
        return plan(flow, squares, local_errors(history.estimate), factor, compares=False)
    cuts, degree = plan(flow, squares, indicators.flow_errors, factor, compares=True)
    return Cuts(cuts.counts, indicators.metrics), degree


def _warn_at_end(history: History) -> History:
    """Issue the warnings of a finished run. Its last step is part of their subject, so no other run hides them."""
    last = history.records[-1]
    run = f"the run that ended with {last.dofs} dofs and eta = {last.estimate:.6e}"
    warnings = tuple(each.kind.about(f"{each.subject}, in {run}", each) for each in history.warnings)
    for each in warnings:
        warn(each, history.solution.mesh.comm)
    return dataclasses.replace(history, warnings=warnings)


def _stopped(history: History, subject: str, cause: str) -> History:
    """End a run whose next step has failed, with its steps so far."""
    stop = StoppedEarly.about(subject, f"the run stopped early: {cause}")
    return _warn_at_end(dataclasses.replace(history, reason=cause, warnings=(stop, *history.warnings)))


def _as_stop(error: Exception) -> Exception:
    """A failed refinement ends the run, which returns its steps so far. A warning that a filter raises gets through."""
    if isinstance(error, CannotRefine | StokesWarning):
        return error
    return CannotRefine(f"the mesh cannot be refined: {error if isinstance(error, InputError) else cause_of(error)}")


@dataclass(frozen=True)
class Loop:
    """The settings of a refinement loop. Without `theta` it refines uniformly."""

    #: Takes a mesh, and `degree`, `solver`, `keep_factors` and `start` by name.
    solve: Callable[..., Solution]
    degree: int | str
    solver: SolverChoice
    estimator: Estimators
    stopping: Stopping
    theta: float | None = None
    marking: str = "dorfler"
    verbose: bool = True
    with_pressure: bool = False
    goals: Sequence[Goal] = ()
    overshoot: float | None = None

    def __post_init__(self) -> None:
        by_name("estimator", self.estimator, ESTIMATORS)
        check_name_or_function("solver", self.solver, SOLVERS)
        if self.degree == AUTO and not isinstance(self.solver, str):
            raise InputError(f"degree={AUTO!r} is planned for the library's own scheme; give your solver a degree")
        if self.theta is not None:
            check_marking(self.theta, self.marking)
        if self.overshoot is not None:
            check_overshoot(self.overshoot)

    @property
    def _most_dofs(self) -> float:
        default = OVERSHOOT if self.goals or self.stopping.relative_tolerance or self.degree == AUTO else math.inf
        return (self.overshoot or default) * (self.stopping.max_dofs or math.inf)

    def _marks_and_obstacles(
        self, records: Sequence[Record], flow: Flow, estimate: Estimate, found: Sequence[Evaluation]
    ) -> tuple[Estimate | GoalIndicators, list[Diagnostic], list[Diagnostic]]:
        """What to mark on; why refinement cannot help, if that is so; and the warnings on the goals."""
        if not found:
            obstacle = eta_obstacle(records, estimate) or mesh_obstacle(flow)
            return estimate, [obstacle] if obstacle else [], []
        obstacles = [goal_obstacle(records, each.answer.name, self.stopping, flow) for each in found]
        unblocked = [each for each, obstacle in zip(found, obstacles, strict=True) if not obstacle]
        # No error bar is trusted on the first mesh.
        wanting = [each for each in unblocked if is_on_first_mesh(records) or not self.stopping.is_met(each.answer)]
        wanting = [each for each in wanting if total(flow.discrete.comm, each.cells)]
        warnings = list(filter(None, [*obstacles, *(contradiction(records, each.answer.name) for each in found)]))
        warnings += [message for each in found for message in each.warnings]
        if wanting:
            obstacle = mesh_obstacle(flow)
            indicators = GoalIndicators(flow.discrete, wanting, by_direction=estimate.guaranteed is None)
            return indicators, [obstacle] if obstacle else [], warnings
        nothing_to_mark = StoppedEarly.about("the goals", "the goals have no error that refinement lowers")
        return estimate, list(filter(None, obstacles)) or [nothing_to_mark], warnings

    def _step(
        self, mesh: MeshGeometry, degree: int | str, records: list[Record], start: Solution | None
    ) -> tuple[History, Estimate | GoalIndicators, MeshGeometry | None]:
        """Solve on `mesh` and add its record. Return the history, what to mark on, and any better first mesh."""
        solution = self.solve(mesh, degree=degree, solver=self.solver, keep_factors=bool(self.goals), start=start)
        try:
            assessment = assess(solution, by_name("estimator", self.estimator, ESTIMATORS), self.goals)
        finally:
            release_factors(solution)
        records.append(measure(len(records), solution, assessment, self.with_pressure))
        estimate = assessment.estimate
        found = assessment.evaluations
        if self.verbose:
            say(mesh.comm, progress_line(records[-1], self.degree == AUTO))
        indicators, obstacles, warnings = self._marks_and_obstacles(records, flow_of(solution), estimate, found)
        reason = self.stopping.reason(records)
        better = None
        if reason is None and self.theta is not None and found and isinstance(self.solver, str):
            better = better_first_mesh(solution, self.goals, records, self.stopping, self._most_dofs)
        if better is not None:
            warnings = [each for each in warnings if not each.subject.endswith(": geometry")]
            if self.verbose:
                say(mesh.comm, "The gap to the true walls is too large, so the run goes on from a better first mesh.")
        elif reason is None and self.theta is not None and obstacles:
            reason = "; ".join(obstacles)
            # A goal's obstacle is a warning of its own, with its own code.
            cause = "refinement cannot bring every goal to the tolerance" if obstacles[0] in warnings else reason
            warnings.insert(0, StoppedEarly.about(obstacles[0].subject, f"the adaptive run stopped early: {cause}"))
        converged = self.stopping.converged(records)
        return History(tuple(records), solution, estimate, converged, reason, tuple(warnings)), indicators, better

    def _refined(self, history: History, indicators: Estimate | GoalIndicators) -> tuple[MeshGeometry, int]:
        solution = history.solution
        excess = self.stopping.excess(history.records[-1])

        def marks(share: float) -> tuple[Marks, int]:
            if self.theta is None:
                return None, solution.degree
            if self.degree == AUTO:
                return _planned(history, indicators, aim(excess, solution.mesh.geometric_dimension) ** share)
            theta = self.theta
            if isinstance(indicators, GoalIndicators) and indicators.metrics is not None and self.marking == "dorfler":
                theta = aimed(theta, excess)
            # A higher threshold marks fewer cells.
            theta = theta**share if self.marking == "maximum" else theta * share
            marked = mark(indicators.indicators, theta, self.marking)
            return marked if isinstance(indicators, Estimate) else indicators.cuts(marked), solution.degree

        has_bound = any(each.guaranteed is not None for each in by_estimator(history.records[-1]).values())
        most_demanding = "guaranteed" if has_bound else self.solver if isinstance(self.solver, str) else "auto"
        compares = isinstance(indicators, GoalIndicators) and indicators.flow_errors is not None
        return next_mesh(solution, most_demanding, marks, self._most_dofs, compares)

    @each_warning_once()
    def run(
        self,
        mesh: MeshGeometry,
        done: Sequence[Record] = (),
        after_step: Callable[[History], None] | None = None,
        reached: int | None = None,
    ) -> History:
        """Run to the end. `done` are the records of the meshes before `mesh`, and `reached` its degree, if known."""
        check_cells(mesh)
        records = list(done)
        degree = self.degree
        if degree == AUTO and self.theta is not None:
            degree = reached or FIRST_DEGREE[mesh.geometric_dimension]
        last: History | None = None  # kept only under a viscosity law, whose iteration starts from it
        while True:
            try:
                with shown(self.verbose):
                    history, indicators, better = self._step(mesh, degree, records, last.solution if last else None)
            except NotConverged as cause:
                if last is None:
                    raise
                return _stopped(last, "the viscosity", f"on the next mesh, {cause}")
            if after_step is not None:
                after_step(history)
            if history.reason is not None:
                return _warn_at_end(history)
            try:
                with shown(self.verbose), together(mesh.comm, _as_stop, PATIENCE):
                    mesh, planned = (
                        self._refined(history, indicators) if better is None else (better, history.solution.degree)
                    )
            except CannotRefine as cause:
                return _stopped(history, "refinement", str(cause))
            # A given degree stays, even if another solver's space has another one.
            if self.degree == AUTO:
                degree = planned
            last = history if has_law(viscosity_of(history.solution.problem)) else None
            del history, indicators
            if records[-1].dofs > 50_000:  # old meshes hold reference cycles, and large ones are worth freeing
                gc.collect()
                PETSc.garbage_cleanup(mesh.comm)


def adapt(
    problem: StokesProblem,
    mesh: MeshGeometry,
    degree: int | str = 2,
    theta: float = 0.3,
    estimator: Estimators = "pressure-robust",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_dofs: int | None = None,
    *,
    marking: str = "dorfler",
    family: str = "RT",
    penalty: float | None = None,
    solver: SolverChoice = "auto",
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
    verbose: bool = True,
    goal: Goal | Sequence[Goal] | None = None,
    relative_tolerance: float | None = None,
    overshoot: float | None = None,
    callback: Callable[[History], object] | None = None,
) -> History:
    """Solve, estimate, mark and refine until a stopping rule is met. At least one must be given.

    A run that cannot converge also stops, with a warning that says why.

    The parameters that are not listed are those of `solve` and `estimate`.

    Parameters
    ----------
    degree
        p; or ``"auto"``, which raises one degree for the whole mesh and refines by several levels in a step, so as to
        reach the tolerance in few solves. It does not use `theta` or `marking`.
    estimator
        As in `estimate`; or several in a dict, by name. The first one marks, and ``Record.estimators`` has them all.
    theta, marking
        As `theta` and `strategy` of `mark`. A run that refines by direction aims at its tolerance, and so takes a
        Dörfler θ of its own, unless this one is over 0.7.
    tolerance
        Stop once the error of each goal, or without a goal η, is at most this.
    relative_tolerance
        The same as a share of each goal's value, or of the velocity's energy norm.
    goal
        A Goal, such as a Drag, or a list of them. The mesh is then refined for these, in the
        directions in which the flow varies. ``History.answer`` and ``History.answers`` have their values and errors.
    max_iterations
        Stop after this many solves.
    max_dofs
        Stop after the first solve with at least this many dofs.
    overshoot
        Refine less in a step that would pass this multiple of `max_dofs`. The default is 1.25 with a goal, a
        relative tolerance or ``degree="auto"``, and else no limit.
    verbose
        Print a line for each step, and say what a long stage is doing.
    callback
        All ranks call it after each step, with the `History` so far. What it returns is ignored.
    """
    check_marking(theta, marking)
    if callback is not None and not callable(callback):
        raise InputError(f"the callback must be a function that takes a History, not {callback!r}")

    def after_step(history: History) -> None:
        if callback is not None:
            with users_code(mesh.comm):
                callback(history)

    solver_on = partial(
        solve,
        problem,
        family=family,
        penalty=penalty,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    stopping = Stopping(tolerance, max_iterations, max_dofs, relative_tolerance)
    goals = checked_goals(goal)
    loop = Loop(
        solver_on, degree, solver, estimator, stopping, theta, marking, verbose, goals=goals, overshoot=overshoot
    )
    return loop.run(mesh, after_step=after_step)
