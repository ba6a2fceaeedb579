"""The adaptive loop: solve, estimate, mark, refine."""

import gc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..backend.ksp import Parameters
from ..backend.parallel import anywhere, each_warning_once, say, warn
from ..estimators.estimates import Estimate
from ..estimators.estimates import estimate as estimate_of
from ..exceptions import InputError, check_choice, check_integer, check_positive
from ..meshes.geometry import check_cells
from ..meshes.refinement import advance
from ..problem.stokes import StokesProblem
from ..settings import ESTIMATORS
from ..solvers.solution import Solution, flow_of, solve
from .marking import check_marking, mark
from .measurement import measure
from .records import Record


@dataclass(frozen=True)
class Stopping:
    """When a loop ends: at the first of the rules that it meets."""

    tolerance: float | None = None
    max_iterations: int | None = None
    max_dofs: int | None = None

    def __post_init__(self) -> None:
        if self.tolerance is self.max_iterations is self.max_dofs is None:
            raise InputError("give at least one stopping rule: tolerance, max_iterations or max_dofs")
        if self.tolerance is not None:
            check_positive("tolerance", self.tolerance)
        for name, value in (("max_iterations", self.max_iterations), ("max_dofs", self.max_dofs)):
            if value is not None:
                check_integer(name, int(value) if isinstance(value, float) and value % 1 == 0 else value)

    def converged(self, record: Record) -> bool:
        return self.tolerance is not None and record.estimate <= self.tolerance and record.guaranteed is not False

    def reason(self, records: Sequence[Record]) -> str | None:
        """The rule that the last record meets, in words."""
        if self.tolerance is not None and records[-1].estimate <= self.tolerance:
            return "eta reached the tolerance" + ", but is not guaranteed" * (records[-1].guaranteed is False)
        if self.max_dofs is not None and records[-1].dofs >= self.max_dofs:
            return "the number of dofs reached max_dofs"
        if self.max_iterations is not None and len(records) >= self.max_iterations:
            return "the number of solves reached max_iterations"
        return None


def _obstacle(records: Sequence[Record], solution: Solution, estimate: Estimate) -> str | None:
    """Why more refinement cannot help, if that is so."""
    last, geometry = records[-1], flow_of(solution).grid.geometry
    if last.at_floor:
        return f"the error is at round-off (eta = {last.estimate:.2e}), so refinement cannot lower it"
    earlier = [record for record in records if record.h_min > 1000 * last.h_min]
    if earlier and last.estimate > 0.9 * earlier[-1].estimate:
        cause = "; ".join(estimate.warnings) or "the data may be too singular for a flow of finite energy"
        return f"eta has stalled at {last.estimate:.2e} while the smallest cells shrank a thousandfold: {cause}"
    if anywhere(geometry.comm, geometry.diameter < 1e-11 * abs(geometry.vertices).max(axis=(1, 2))):
        return "the smallest cells are too small for double precision to place their vertices"
    return None


@dataclass(frozen=True, eq=False)
class History:
    """The course and the end of an adaptive run."""

    records: tuple[Record, ...]
    #: The solution on the last mesh, and its estimate.
    solution: Solution = field(repr=False)
    estimate: Estimate = field(repr=False)
    #: Whether η reached the tolerance.
    converged: bool
    #: Why the run ended, in words; None while it goes on.
    reason: str | None


def progress_line(record: Record) -> str:
    line = f"step {record.step:3d}: {record.cells:8d} cells {record.dofs:10d} dofs   eta {record.estimate:.4e}"
    return line + (f"   error {record.error:.4e}" if record.error is not None else "")


@dataclass(frozen=True)
class Loop:
    """The settings of a refinement loop. Without `theta` it refines uniformly."""

    solve: Callable[[MeshGeometry], Solution]
    estimator: str
    stopping: Stopping
    theta: float | None = None
    marking: str = "dorfler"
    verbose: bool = True
    with_pressure: bool = False

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        if self.theta is not None:
            check_marking(self.theta, self.marking)

    @each_warning_once()
    def run(
        self, mesh: MeshGeometry, done: Sequence[Record] = (), after_step: Callable[[History], None] | None = None
    ) -> History:
        """Run to the end. `done` are the records of the meshes before `mesh`."""
        check_cells(mesh)
        records = list(done)
        while True:
            solution = self.solve(mesh)
            estimate = estimate_of(solution, self.estimator)
            records.append(measure(len(records), solution, estimate, self.with_pressure))
            if self.verbose:
                say(mesh.comm, progress_line(records[-1]))
            reason = self.stopping.reason(records)
            if reason is None and self.theta is not None and (reason := _obstacle(records, solution, estimate)):
                warn(f"the adaptive run stopped early: {reason}")
            history = History(tuple(records), solution, estimate, self.stopping.converged(records[-1]), reason)
            if after_step is not None:
                after_step(history)
            if reason is not None:
                return history
            mesh = advance(solution.mesh, None if self.theta is None else mark(estimate, self.theta, self.marking))
            del solution, estimate, history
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
) -> History:
    """Solve, estimate, mark and refine until a stopping rule is met. At least one must be given.

    A run that cannot converge also stops, with a warning that says why.

    Parameters
    ----------
    theta, marking
        As `theta` and `strategy` of `mark`.
    tolerance
        Stop once η is at most this.
    max_iterations
        Stop after this many solves.
    max_dofs
        Stop after the first solve with at least this many dofs.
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
        solver=solver,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
    )
    return Loop(solver_on, estimator, Stopping(tolerance, max_iterations, max_dofs), theta, marking, verbose).run(mesh)
