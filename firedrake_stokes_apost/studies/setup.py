"""What the solves of a study share, and the loops over its solvers and degrees."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from firedrake import MeshGeometry

import manufactured
from manufactured import ExactSolution

from ..adaptivity.loop import History, Loop, progress_line
from ..adaptivity.measurement import measure
from ..adaptivity.records import Record
from ..adaptivity.smoothness import is_analytic, rate_limit
from ..adaptivity.stopping import Stopping
from ..estimators.answers import assess
from ..estimators.estimates import Estimators
from ..exceptions import InputError, check_integer
from ..linalg.ksp import Parameters
from ..meshes.domains import initial_mesh
from ..meshes.geometry import cell_vertices, check_cells
from ..parallel.collectives import on_root, say
from ..parallel.progress import shown
from ..problem.stokes import StokesProblem
from ..reports.study import AGAINST, Study, joined
from ..settings import AUTO, ESTIMATORS, MAX_DEGREE, SOLVERS
from ..solvers.outside import by_name
from ..solvers.solution import Solution, flow_of
from ..solvers.solve import check_unused, solve

#: A catalogue name, an exact solution, or a problem made by `StokesProblem.from_exact`.
Subject = str | ExactSolution | StokesProblem


@dataclasses.dataclass(frozen=True)
class Setup:
    """What all solves of a study share."""

    problem: StokesProblem
    mesh: MeshGeometry
    family: str
    estimator: Estimators
    penalty: float | None
    #: All of a study's solvers, until `for_each_solver` has picked one.
    solver: Any
    verbose: bool
    solver_parameters: Parameters | None = None
    #: What the rows call that solver, if it is a user's or one of several.
    solver_name: str | None = None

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
        by_name("estimator", setup.estimator, ESTIMATORS)
        if not any(isinstance(solver, str) for solver in by_name("solver", setup.solver, SOLVERS).values()):
            check_unused(setup._scheme)
        return setup

    @property
    def _scheme(self) -> dict[str, Any]:
        """The settings of the library's own scheme."""
        return {"family": self.family, "penalty": self.penalty, "solver_parameters": self.solver_parameters}

    def _solve_on(self, problem: StokesProblem) -> Callable[..., Solution]:
        return partial(solve, problem, **(self._scheme if isinstance(self.solver, str) else {}))

    def loop(
        self, degree: int | str, stopping: Stopping, theta: float | None = None, marking: str = "dorfler", **more: Any
    ) -> Loop:
        """The refinement loop with this study's settings. `more` are further fields of the Loop."""
        solve_on = self._solve_on(self.problem)
        return Loop(solve_on, degree, self.solver, self.estimator, stopping, theta, marking, self.verbose, True, **more)

    def series(self, cases: list[tuple[StokesProblem, int]]) -> History:
        """Solve each problem at its degree, all on the one mesh."""
        if not cases:
            raise InputError("a study needs at least one viscosity")
        records = []
        for step, (problem, degree) in enumerate(cases):
            with shown(self.verbose):
                solution = self._solve_on(problem)(self.mesh, degree, solver=self.solver)
                assessment = assess(solution, by_name("estimator", self.estimator, ESTIMATORS), ())
                records.append(measure(step, solution, assessment, with_pressure=True))
            if self.verbose:
                say(self.mesh.comm, progress_line(records[-1]))
        self._check_degrees_differ([degree for _, degree in cases], records)
        return History(tuple(records), solution, assessment.estimate, False, "all were solved")

    def _check_degrees_differ(self, asked: Sequence[int | str], records: Sequence[Record]) -> None:
        found = [record.degree for record in records]
        if len(set(found)) < len(set(asked)):
            raise InputError(
                f"the solver {self.solver_name!r} was given the degrees {list(asked)}, and its velocities have the"
                f" degrees {found}. If it has only one degree, give only one"
            )

    def _in_turn(self, runs: Mapping[str, Callable[[], Study]]) -> list[Study]:
        """Run each study under its heading. Only the last keeps its solution, so each is freed before the next."""
        studies: list[Study] = []
        for heading, run in runs.items():
            if studies:
                studies[-1] = _without_solution(studies[-1])
            if self.verbose and len(runs) > 1:
                say(self.mesh.comm, heading)
            studies.append(run())
        return studies

    def for_each_solver(self, run: Callable[["Setup"], Study]) -> Study:
        """The study that `run` gives with one solver, or those with several as one."""
        if isinstance(self.solver, str):
            return run(self)
        solvers = by_name("solver", self.solver, SOLVERS)
        if not isinstance(self.solver, Mapping) and self.family not in solvers:  # "auto" would tell a reader nothing
            solvers = {self.family if name == solver == "auto" else name: solver for name, solver in solvers.items()}
        setups = {name: dataclasses.replace(self, solver=solver, solver_name=name) for name, solver in solvers.items()}
        return joined(self._in_turn({name: partial(run, setup) for name, setup in setups.items()}))

    def for_each(self, degree: int | str | Iterable[int], run: Callable[["Setup", Any], Study]) -> Study:
        """The studies that `run` gives with each solver at each degree, as one."""
        if not isinstance(degree, Iterable) or isinstance(degree, str):
            if degree == AUTO and not isinstance(self.solver, str):
                raise InputError(f"degree={AUTO!r} is planned for the library's own scheme, as a study's only solver")
            return self.for_each_solver(lambda setup: run(setup, degree))
        degrees = self.checked(degree)
        if len(set(degrees)) < len(degrees):
            raise InputError(f"each degree may be given only once, not as in {degrees}")

        def at_each_degree(setup: Setup) -> Study:
            studies = setup._in_turn({f"p = {p}": partial(run, setup, p) for p in degrees})
            setup._check_degrees_differ(degrees, [study.records[0] for study in studies])
            return joined(studies)

        return self.for_each_solver(at_each_degree)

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
        first, *_ = by_name("estimator", self.estimator, ESTIMATORS).values()
        settings = {
            "name": exact.name if exact else "flow",
            "dimension": self.mesh.geometric_dimension,
            "family": history.solution.family,
            "estimator": first if isinstance(first, str) else history.estimate.estimator,
            "penalty": self.penalty and float(self.penalty),
            "solver": self.solver if isinstance(self.solver, str) else self.solver_name,
            "ranks": self.mesh.comm.size,
            "boundary": {str(key): type(condition).__name__ for key, condition in self.problem.boundary.items()},
        }
        if self.solver_name is not None:
            settings["solvers"] = {self.solver_name: {name: settings[name] for name in ("family", "solver")}}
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
            tuple(dataclasses.replace(record, solver=self.solver_name) for record in history.records),
            settings | as_python,
            solution=history.solution,
            estimate=history.estimate,
            _comm=self.mesh.comm,
        )


def _without_solution(study: Study) -> Study:
    uniform = study.uniform and _without_solution(study.uniform)
    return dataclasses.replace(study, solution=None, estimate=None, uniform=uniform)
