"""Verification studies: series of solves on an exact solution, in h, p or the viscosity, or adaptive."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake import MeshGeometry

import manufactured
from manufactured import ExactSolution

from ..adaptivity.loop import History, Loop, progress_line
from ..adaptivity.measurement import measure
from ..adaptivity.smoothness import is_analytic, rate_limit
from ..adaptivity.stopping import Stopping
from ..estimators.estimates import estimate
from ..exceptions import InputError, check_choice, check_integer
from ..linalg.ksp import Parameters
from ..meshes.domains import initial_mesh
from ..meshes.geometry import cell_vertices, check_cells
from ..parallel.collectives import on_root, say
from ..parallel.progress import shown
from ..parallel.warning_log import each_warning_once
from ..problem.goals import Goal, checked_goals
from ..problem.stokes import StokesProblem, at_viscosity
from ..reports.study import AGAINST, Study, joined
from ..settings import AUTO, ESTIMATORS, MAX_DEGREE
from ..solvers.solution import flow_of, solve

#: A catalogue name, an exact solution, or a problem made by `StokesProblem.from_exact`.
Subject = str | ExactSolution | StokesProblem


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all solves of a study share."""

    problem: StokesProblem
    mesh: MeshGeometry
    family: str
    estimator: str
    penalty: float | None
    solver: str
    verbose: bool
    solver_parameters: Parameters | None = None

    @classmethod
    def of(cls, subject: Subject, mesh: MeshGeometry | None, *method: Any) -> "Setup":
        subject = manufactured.get(subject) if isinstance(subject, str) else subject
        problem = subject if isinstance(subject, StokesProblem) else StokesProblem.from_exact(subject)
        if mesh is None:
            if problem.exact is None:
                raise InputError("a problem without an exact solution has no domain, so the study needs a mesh")
            mesh = initial_mesh(problem.exact)
        check_cells(mesh)
        setup = cls(problem, mesh, *method)
        check_choice("estimator", setup.estimator, ESTIMATORS)
        return setup

    def loop(
        self, degree: int | str, stopping: Stopping, theta: float | None = None, marking: str = "dorfler", **more: Any
    ) -> Loop:
        """The refinement loop with this study's settings. `more` are further fields of the Loop."""
        solve_on = partial(
            solve, self.problem, family=self.family, penalty=self.penalty, solver_parameters=self.solver_parameters
        )
        return Loop(solve_on, degree, self.solver, self.estimator, stopping, theta, marking, self.verbose, True, **more)

    def series(self, cases: list[tuple[StokesProblem, int]]) -> History:
        """Solve each problem at its degree, all on the one mesh."""
        if not cases:
            raise InputError("a study needs at least one viscosity")
        records = []
        for step, (problem, degree) in enumerate(cases):
            with shown(self.verbose):
                solution = solve(problem, self.mesh, degree, self.family, self.penalty, self.solver)
                result = estimate(solution, self.estimator)
                records.append(measure(step, solution, result, with_pressure=True))
            if self.verbose:
                say(self.mesh.comm, progress_line(records[-1]))
        return History(tuple(records), solution, result, False, "all were solved")

    def for_each(self, degree: int | str | Iterable[int], run: Callable[[int], Study]) -> Study:
        """The study that `run` gives at one degree, or those at several as one."""
        if not isinstance(degree, Iterable) or isinstance(degree, str):
            return run(degree)  # type: ignore[arg-type]
        degrees = self.checked(degree)
        studies = []
        if len(set(degrees)) < len(degrees):
            raise InputError(f"each degree may be given only once, not as in {degrees}")
        for p in degrees:
            if self.verbose and len(degrees) > 1:
                say(self.mesh.comm, f"p = {p}")
            studies.append(run(p))
            if p != degrees[-1]:  # only the last solution is kept, so free this one before the next is computed
                studies[-1] = _without_solution(studies[-1])
        return joined(studies)

    def checked(self, degrees: Iterable[int]) -> list[int]:
        """All the degrees, checked before the first is solved."""
        degrees = list(degrees)
        if not degrees:
            raise InputError("a study needs at least one degree")
        for degree in degrees:
            check_integer("each degree", degree, 1, MAX_DEGREE[self.mesh.geometric_dimension])
        return degrees

    def _rate_limit(self, exact: ExactSolution, degree: int) -> float | None:
        if is_analytic([*exact.velocity, exact.pressure]):
            return float(degree)
        pieces = self.mesh.comm.gather(cell_vertices(self.mesh))
        return on_root(self.mesh.comm, lambda: rate_limit(exact, np.concatenate(pieces), degree))

    def study(self, kind: str, history: History, **more: Any) -> Study:
        exact = self.problem.exact
        settings = {
            "name": exact.name if exact else "flow",
            "dimension": self.mesh.geometric_dimension,
            "family": self.family,
            "estimator": self.estimator,
            "penalty": self.penalty and float(self.penalty),
            "solver": self.solver,
            "ranks": self.mesh.comm.size,
            "boundary": {str(key): type(condition).__name__ for key, condition in self.problem.boundary.items()},
        }
        if (mu := flow_of(history.solution).discrete.viscosity).varies or mu.symmetric:
            settings |= {"stress": history.solution.problem.stress, "variable_viscosity": mu.varies}
        if exact is not None:
            settings |= {"velocity": list(map(str, exact.formulas.velocity)), "pressure": str(exact.formulas.pressure)}
            if AGAINST[kind] in ("h", "dofs"):
                settings["rate_limit"] = self._rate_limit(exact, int(history.records[-1].degree))
        if kind == "adaptive" and history.records[0].degree != history.records[-1].degree:
            settings["degree"] = AUTO
        if self.solver_parameters:
            settings["solver_parameters"] = json.loads(json.dumps(dict(self.solver_parameters), default=str))
        as_python = {name: value.item() if hasattr(value, "item") else value for name, value in more.items()}
        return Study(
            kind,
            history.records,
            settings | as_python,
            solution=history.solution,
            estimate=history.estimate,
            _comm=self.mesh.comm,
        )


def _without_solution(study: Study) -> Study:
    uniform = study.uniform and _without_solution(study.uniform)
    return dataclasses.replace(study, solution=None, estimate=None, uniform=uniform)


@each_warning_once()
def h_study(
    subject: Subject,
    degree: int | Iterable[int] = 2,
    levels: int | None = None,
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: str = "pressure-robust",
    penalty: float | None = None,
    solver: str = "auto",
    verbose: bool = False,
) -> Study:
    """Solve on `levels` meshes, each the uniform refinement of the one before: by default 5 in 2D and 3 in 3D.

    Parameters
    ----------
    subject
        A catalogue name, an ExactSolution, or a StokesProblem.
    degree
        p, or several degrees for one table and one figure.
    mesh
        The first mesh; by default `initial_mesh` of the exact solution.
    verbose
        Print a line for each solve.

    The other parameters are those of `solve` and `estimate`.
    """
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    levels = {2: 5, 3: 3}[setup.mesh.geometric_dimension] if levels is None else levels
    check_integer("levels", levels, 1, 24 // setup.mesh.geometric_dimension)
    stopping = Stopping(max_iterations=levels)
    return setup.for_each(degree, lambda p: setup.study("h", setup.loop(p, stopping).run(setup.mesh), levels=levels))


@each_warning_once()
def p_study(
    subject: Subject,
    degrees: Iterable[int] = (1, 2, 3, 4, 5, 6),
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: str = "pressure-robust",
    penalty: float | None = None,
    solver: str = "auto",
    verbose: bool = False,
) -> Study:
    """Solve at each of `degrees` on one mesh. The other parameters are those of `h_study`."""
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    return setup.study("p", setup.series([(setup.problem, degree) for degree in setup.checked(degrees)]))


@each_warning_once()
def viscosity_study(
    subject: Subject,
    viscosities: Iterable[float] = (1e4, 1e2, 1.0, 1e-2, 1e-4),
    degree: int = 2,
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: str = "pressure-robust",
    penalty: float | None = None,
    solver: str = "auto",
    verbose: bool = False,
) -> Study:
    """Solve at each of `viscosities`, on one mesh. They multiply a variable viscosity. The rest is as in `h_study`."""
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    return setup.study("viscosity", setup.series([(at_viscosity(setup.problem, mu), degree) for mu in viscosities]))


@each_warning_once()
def adaptive_study(
    subject: Subject,
    degree: int | str | Iterable[int] = 2,
    max_dofs: int | None = 30_000,
    *,
    theta: float = 0.3,
    marking: str = "dorfler",
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    max_iterations: int | None = None,
    uniform: bool = True,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: str = "pressure-robust",
    penalty: float | None = None,
    solver: str = "auto",
    verbose: bool = False,
    goal: Goal | Sequence[Goal] | None = None,
    overshoot: float | None = None,
    solver_parameters: Parameters | None = None,
) -> Study:
    """Run `adapt` and, if `uniform`, refine uniformly to about as many dofs: that study is the result's ``.uniform``.

    The other parameters are those of `adapt` and `h_study`. Both runs report each `goal`.
    """
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose, solver_parameters)
    goals = checked_goals(goal)
    stopping = Stopping(tolerance, max_iterations, max_dofs, relative_tolerance)

    def run(p: int) -> Study:
        history = setup.loop(p, stopping, theta, marking, goals=goals, overshoot=overshoot).run(setup.mesh)
        outcome: dict[str, Any] = {"reason": history.reason, "converged": history.converged}
        if overshoot is not None:
            outcome["overshoot"] = overshoot if math.isfinite(overshoot) else None  # JSON has no infinity
        study = setup.study("adaptive", history, theta=theta, marking=marking, **outcome, **vars(stopping))
        if not uniform:
            return study
        # Stop within a factor 2^(d/2) of the adaptive run's size, on either side.
        size = max(history.records[-1].dofs / 2 ** (setup.mesh.geometric_dimension / 2), history.records[0].dofs + 1)
        # A uniform step cannot be made smaller, so it has no limit on its overshoot.
        loop = setup.loop(history.records[0].degree, Stopping(max_dofs=int(size)), goals=goals, overshoot=math.inf)
        comparison = loop.run(setup.mesh)
        return dataclasses.replace(study, uniform=setup.study("uniform", comparison))

    return setup.for_each(degree, run)
