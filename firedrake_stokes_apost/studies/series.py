"""Verification studies: series of solves on an exact solution, in h, p or the viscosity, or adaptive."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

from firedrake import MeshGeometry

from ..adaptivity.stopping import Stopping
from ..estimators.estimates import Estimators
from ..exceptions import check_integer
from ..linalg.ksp import Parameters
from ..parallel.warning_log import each_warning_once
from ..problem.goals import Goal, checked_goals
from ..problem.stokes import at_viscosity
from ..reports.study import Study
from ..settings import AUTO
from ..solvers.outside import Solvers
from .setup import Setup, Subject


@each_warning_once()
def h_study(
    subject: Subject,
    degree: int | Iterable[int] = 2,
    levels: int | None = None,
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: Estimators = "pressure-robust",
    penalty: float | None = None,
    solver: Solvers = "auto",
    verbose: bool = False,
) -> Study:
    """Solve on `levels` meshes, each the uniform refinement of the one before: by default 5 in 2D and 3 in 3D.

    The parameters that are not listed are those of `solve` and `estimate`.

    Parameters
    ----------
    subject
        A catalogue name, an ExactSolution, or a StokesProblem.
    degree
        p, or several degrees for one table and one figure.
    mesh
        The first mesh; by default `initial_mesh` of the exact solution.
    solver
        As in `solve`, so it may be a function of your own. Several in a dict, by name, share the table and the figure.
    estimator
        As in `estimate`, so it may be a function too. Of several in a dict, the table has each one's figures.
    verbose
        Print a line for each solve.
    """
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    levels = {2: 5, 3: 3}[setup.mesh.geometric_dimension] if levels is None else levels
    check_integer("levels", levels, 1, 24 // setup.mesh.geometric_dimension)
    stopping = Stopping(max_iterations=levels)
    return setup.for_each(degree, lambda one, p: one.study("h", one.loop(p, stopping).run(one.mesh), levels=levels))


@each_warning_once()
def p_study(
    subject: Subject,
    degrees: Iterable[int] = (1, 2, 3, 4, 5, 6),
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: Estimators = "pressure-robust",
    penalty: float | None = None,
    solver: Solvers = "auto",
    verbose: bool = False,
) -> Study:
    """Solve at each of `degrees` on one mesh. The other parameters are those of `h_study`."""
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    cases = [(setup.problem, degree) for degree in setup.checked(degrees)]
    return setup.for_each_solver(lambda one: one.study("p", one.series(cases)))


@each_warning_once()
def viscosity_study(
    subject: Subject,
    viscosities: Iterable[float] = (1e4, 1e2, 1.0, 1e-2, 1e-4),
    degree: int = 2,
    *,
    mesh: MeshGeometry | None = None,
    family: str = "RT",
    estimator: Estimators = "pressure-robust",
    penalty: float | None = None,
    solver: Solvers = "auto",
    verbose: bool = False,
) -> Study:
    """Solve at each of `viscosities`, on one mesh. They multiply a variable viscosity. The rest is as in `h_study`."""
    setup = Setup.of(subject, mesh, family, estimator, penalty, solver, verbose)
    cases = [(at_viscosity(setup.problem, mu), degree) for mu in viscosities]
    return setup.for_each_solver(lambda one: one.study("viscosity", one.series(cases)))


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
    estimator: Estimators = "pressure-robust",
    penalty: float | None = None,
    solver: Solvers = "auto",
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

    def run(setup: Setup, p: int | str) -> Study:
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
        uniform_degree = history.records[0].degree if p == AUTO else p
        loop = setup.loop(uniform_degree, Stopping(max_dofs=int(size)), goals=goals, overshoot=math.inf)
        comparison = loop.run(setup.mesh)
        return dataclasses.replace(study, uniform=setup.study("uniform", comparison))

    return setup.for_each(degree, run)
