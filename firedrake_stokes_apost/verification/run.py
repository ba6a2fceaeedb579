"""`verify`, which runs the checks on a solver, and its form for a test suite."""

import warnings
from collections.abc import Mapping

from firedrake import COMM_WORLD, ConvergenceError
from ufl import grad

from manufactured.symbols import shorten

from ..estimators.estimates import estimate
from ..exceptions import InputError, StokesWarning, check_degree, check_integer
from ..parallel.collectives import Comm, say
from ..solvers.outside import OutsideSolver, name_of
from ..solvers.solution import Solution
from . import report
from .checks import CHECKS, Check, Checks
from .problems import Frame, rough_flow
from .report import Finding, Verification
from .trial import SolverFailed, Trial


def _finding(check: Check, checks: Checks, claims: Mapping[str, bool]) -> Finding:
    try:
        found = check.measure(checks)
    except SolverFailed as failure:  # a valid problem must be solved, whatever is claimed
        return Finding(check.name, "no flow", report.FAILED, "see below", str(failure))
    if found.holds is None:
        verdict = report.SKIPPED
    elif check.claim is None or claims[check.claim]:
        verdict = report.PASSED if found.holds else report.FAILED
    else:
        verdict = report.HOLDS if found.holds else report.LACKING
    return Finding(check.name, found.words, verdict, check.meaning)


def _spaces(trial: Trial) -> str:
    """The degrees by which the solver is judged."""
    try:
        pressure = "no pressure" if trial.pressure_degree is None else f"a pressure of degree {trial.pressure_degree}"
    except SolverFailed:
        return ""
    return f": a velocity of degree {trial.degree}, and {pressure}"


def _bracket(trial: Trial) -> tuple[float, float] | None:
    """`Verification.bracket`. There is none if the solver fails, or returns an element that the bounds do not take."""
    try:
        found = trial.first
        bound = estimate(Solution.from_velocity(rough_flow(found.mesh, Frame()), found.velocity), "guaranteed")
    except (SolverFailed, InputError, ConvergenceError):
        return None
    size = found.norm(grad(found.velocity))
    return (bound.lower / size, bound.total / size) if bound.guaranteed and bound.lower is not None and size else None


def verify(
    solver: OutsideSolver,
    degree: int = 2,
    *,
    dimension: int = 2,
    symmetric: bool = True,
    pressure_robust: bool = False,
    divergence_free: bool = False,
    comm: Comm = COMM_WORLD,
    verbose: bool = True,
) -> Verification:
    """Look for bugs in a Stokes solver, on small problems with one viscosity and a velocity on the whole boundary.

    Parameters
    ----------
    solver
        A function ``solver(problem, mesh, degree)`` that returns a velocity, or a velocity and a pressure.
        ``problem.on(mesh)`` gives it the data. If it raises or returns NaN, that check fails.
    degree
        What the solver is given. It is judged by the spaces that it returns.
    symmetric, pressure_robust, divergence_free
        What the solver claims. A property that is not claimed is reported, and does not fail.
    verbose
        Print the table.
    """
    if not callable(solver):
        raise InputError(f"verify needs a function solver(problem, mesh, degree), not {shorten(repr(solver))}")
    check_integer("the dimension", dimension, 2, 3)
    check_degree(degree, dimension)
    claims = {"symmetric": symmetric, "pressure_robust": pressure_robust, "divergence_free": divergence_free}
    for name, claim in claims.items():
        if claim not in (True, False):
            raise InputError(f"{name} must be True or False, not {claim!r}")
    trial = Trial(solver, degree, dimension, comm)
    checks = Checks(trial, symmetric)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StokesWarning)  # they would be about the checks' own rough data
        findings = tuple(_finding(check, checks, claims) for check in CHECKS)
        result = Verification(f"{name_of(solver)} in {dimension}D{_spaces(trial)}", findings, _bracket(trial))
    if verbose:
        say(comm, repr(result))
    return result


def assert_verified(
    solver: OutsideSolver,
    degree: int = 2,
    *,
    dimension: int = 2,
    symmetric: bool = True,
    pressure_robust: bool = False,
    divergence_free: bool = False,
    comm: Comm = COMM_WORLD,
) -> None:
    """Raise an AssertionError on all ranks, with the table in it, unless the solver passes `verify`."""
    __tracebackhide__ = True
    result = verify(
        solver,
        degree,
        dimension=dimension,
        symmetric=symmetric,
        pressure_robust=pressure_robust,
        divergence_free=divergence_free,
        comm=comm,
        verbose=False,
    )
    if not result.passed:
        raise AssertionError(f"{name_of(solver)} failed: {', '.join(result.failures)}\n{result!r}")
