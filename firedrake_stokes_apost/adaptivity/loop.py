"""The adaptive loop: solve, estimate, mark, refine."""

import dataclasses
import gc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.petsc import PETSc

from ..backend.ksp import Parameters
from ..backend.parallel import each_warning_once, say, total, warn
from ..estimators.answers import Evaluation, assess
from ..estimators.estimates import Estimate
from ..estimators.goal.answer import Answer
from ..exceptions import check_choice, check_overshoot
from ..meshes.geometry import check_cells
from ..meshes.refinement import CannotRefine
from ..problem.goals import Goal, checked_goals
from ..problem.stokes import StokesProblem
from ..scheme.flow import Flow
from ..settings import ESTIMATORS
from ..solvers.solution import Solution, flow_of, release_factors, solve
from .marking import check_marking, mark
from .measurement import measure
from .records import Record
from .stepping import next_mesh
from .stopping import Stopping, contradiction, eta_obstacle, goal_obstacle, mesh_obstacle

#: The default, in a run with a goal or a relative tolerance.
OVERSHOOT = 1.25


@dataclass(frozen=True, eq=False)
class History:
    """The course and the end of an adaptive run."""

    records: tuple[Record, ...]
    #: The solution on the last mesh, and its estimate.
    solution: Solution = field(repr=False)
    estimate: Estimate = field(repr=False)
    #: Whether every goal, or without one η, reached the tolerance.
    converged: bool
    #: Why the run ended, in words; None while it goes on.
    reason: str | None
    #: What keeps a goal from its tolerance, or casts doubt on its error bar.
    warnings: tuple[str, ...] = ()

    @property
    def answers(self) -> tuple[Answer, ...]:
        """Those on the last mesh, in the order of the goals."""
        return self.records[-1].answers

    @property
    def answer(self) -> Answer | None:
        """That of the first goal."""
        return next(iter(self.answers), None)


def progress_line(record: Record) -> str:
    line = f"step {record.step:3d}: {record.cells:8d} cells {record.dofs:10d} dofs   eta {record.estimate:.4e}"
    line += f"   error {record.error:.4e}" if record.error is not None else ""
    return "   ".join([line, *map(str, record.answers)])


def _goal_indicators(flow: Flow, found: Sequence[Evaluation]) -> Function:
    """Their squares are each cell's share of a goal's error, summed over the goals."""
    shares = sum(each.cells / (total(flow.grid.comm, each.cells) or 1.0) for each in found)
    return flow.grid.geometry.cell_function(np.sqrt(shares))


@dataclass(frozen=True)
class Loop:
    """The settings of a refinement loop. Without `theta` it refines uniformly."""

    #: Takes a mesh, and `solver` and `keep_factors` by name.
    solve: Callable[..., Solution]
    solver: str
    estimator: str
    stopping: Stopping
    theta: float | None = None
    marking: str = "dorfler"
    verbose: bool = True
    with_pressure: bool = False
    goals: Sequence[Goal] = ()
    overshoot: float | None = None

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        if self.theta is not None:
            check_marking(self.theta, self.marking)
        if self.overshoot is not None:
            check_overshoot(self.overshoot)

    @property
    def _most_dofs(self) -> float:
        default = OVERSHOOT if self.goals or self.stopping.relative_tolerance else math.inf
        return (self.overshoot or default) * (self.stopping.max_dofs or math.inf)

    def _judged(
        self, records: Sequence[Record], flow: Flow, estimate: Estimate, found: Sequence[Evaluation]
    ) -> tuple[Estimate | Function, str | None, list[str]]:
        """What to mark on; why refinement cannot help, if that is so; and the warnings on the goals."""
        if not found:
            return estimate, eta_obstacle(records, estimate) or mesh_obstacle(flow), []
        obstacles = [goal_obstacle(records, each.answer.name, self.stopping, flow) for each in found]
        unblocked = [each for each, obstacle in zip(found, obstacles, strict=True) if not obstacle]
        # No error bar is trusted on the first mesh.
        wanting = [each for each in unblocked if len(records) == 1 or not self.stopping.is_met(each.answer)]
        wanting = [each for each in wanting if total(flow.grid.comm, each.cells)]
        warnings = list(filter(None, [*obstacles, *(contradiction(records, each.answer.name) for each in found)]))
        warnings += [message for each in found for message in each.warnings]
        if wanting:
            return _goal_indicators(flow, wanting), mesh_obstacle(flow), warnings
        return (
            estimate,
            "; ".join(filter(None, obstacles)) or "the goals have no error that refinement lowers",
            warnings,
        )

    def _step(self, mesh: MeshGeometry, records: list[Record]) -> tuple[History, Estimate | Function]:
        """Solve on `mesh` and add its record. Return the history, and what to mark on."""
        solution = self.solve(mesh, solver=self.solver, keep_factors=bool(self.goals))
        try:
            estimate, found = assess(solution, self.estimator, self.goals)
        finally:
            release_factors(solution)
        records.append(measure(len(records), solution, estimate, self.with_pressure, [each.answer for each in found]))
        if self.verbose:
            say(mesh.comm, progress_line(records[-1]))
        indicators, obstacle, warnings = self._judged(records, flow_of(solution), estimate, found)
        reason = self.stopping.reason(records)
        if reason is None and self.theta is not None and (reason := obstacle):
            warn(f"the adaptive run stopped early: {reason}")
        warnings = [message for message in warnings if reason and message not in reason]
        converged = self.stopping.converged(records[-1])
        return History(tuple(records), solution, estimate, converged, reason, tuple(warnings)), indicators

    def _refined(self, solution: Solution, indicators: Estimate | Function) -> MeshGeometry:
        def marks(share: float) -> Function:
            theta = self.theta or 1.0
            # A higher threshold marks fewer cells.
            return mark(indicators, theta**share if self.marking == "maximum" else theta * share, self.marking)

        hungriest = "guaranteed" if self.estimator == "guaranteed" else self.solver
        return next_mesh(solution, hungriest, None if self.theta is None else marks, self._most_dofs)

    @each_warning_once()
    def run(
        self, mesh: MeshGeometry, done: Sequence[Record] = (), after_step: Callable[[History], None] | None = None
    ) -> History:
        """Run to the end. `done` are the records of the meshes before `mesh`."""
        check_cells(mesh)
        records = list(done)
        while True:
            history, indicators = self._step(mesh, records)
            if after_step is not None:
                after_step(history)
            for message in history.warnings:
                warn(message)
            if history.reason is not None:
                return history
            try:
                mesh = self._refined(history.solution, indicators)
            except CannotRefine as cause:
                warn(f"the run stopped early: {cause}")
                return dataclasses.replace(history, reason=str(cause))
            del history, indicators
            if records[-1].dofs > 50_000:  # meshes are full of cycles, and these are worth a collection
                gc.collect()
                PETSc.garbage_cleanup(mesh.comm)


def adapt(
    problem: StokesProblem,
    mesh: MeshGeometry,
    degree: int = 2,
    theta: float = 0.3,
    estimator: str = "pressure-robust",
    tolerance: float | None = None,
    max_iterations: int | None = None,
    max_dofs: int | None = None,
    *,
    marking: str = "dorfler",
    family: str = "RT",
    penalty: float | None = None,
    solver: str = "auto",
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
    verbose: bool = True,
    goal: Goal | Sequence[Goal] | None = None,
    relative_tolerance: float | None = None,
    overshoot: float | None = None,
) -> History:
    """Solve, estimate, mark and refine until a stopping rule is met. At least one must be given.

    A run that cannot converge also stops, with a warning that says why.

    Parameters
    ----------
    theta, marking
        As `theta` and `strategy` of `mark`.
    tolerance
        Stop once the error of each goal, or without a goal η, is at most this.
    relative_tolerance
        The same as a share of each goal's value, or of the velocity's energy norm.
    goal
        A Drag, Flux, MeanPressure or MeanVelocity, or a list of them. The mesh is then refined for these, and
        ``History.answer`` and ``History.answers`` have their values and errors.
    max_iterations
        Stop after this many solves.
    max_dofs
        Stop after the first solve with at least this many dofs.
    overshoot
        Refine less in a step that would pass this multiple of `max_dofs`. The default is 1.25 with a goal or a
        relative tolerance, and else no limit.
    verbose
        Print a line for each step.

    The other parameters are those of `solve` and `estimate`.
    """
    check_marking(theta, marking)
    solver_on = partial(
        solve,
        problem,
        degree=degree,
        family=family,
        penalty=penalty,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    stopping, goals = Stopping(tolerance, max_iterations, max_dofs, relative_tolerance), checked_goals(goal)
    return Loop(solver_on, solver, estimator, stopping, theta, marking, verbose, goals=goals, overshoot=overshoot).run(
        mesh
    )
