"""`solve`: by the library's scheme, or by a user's own solver."""

import math
from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ..backend.kernels import collector_paused
from ..backend.spaces import function_of
from ..coefficients.seams import mesh_for
from ..diagnostics.checks import after_solving, before_solving
from ..diagnostics.user_checks import runs_user_checks
from ..exceptions import InputError, check_choice, check_degree, check_positive
from ..linalg.ksp import Parameters
from ..parallel.collectives import warn
from ..parallel.failures import users_code
from ..parallel.progress import stage
from ..parallel.warning_log import keeps_warnings
from ..problem.stokes import StokesProblem, as_it_is_now
from ..scheme.discretisation import Discretisation
from ..scheme.divergence import Divergence
from ..scheme.embedding import Transfer
from ..scheme.pressure import Recovery
from ..scheme.system import System
from ..settings import FAMILIES, SOLVERS
from .choice import choose, solve_velocity
from .options import Options
from .outside import OutsideSolver, Solver, check_name_or_function, fields_of
from .scheme_solver import SchemeSolver, solved_flow
from .solution import Solution, adopted_solution


def check_unused(settings: Mapping[str, Any]) -> None:
    """Raise if one of these settings of the library's scheme was given, though only a user's solver will run."""
    for name, value in settings.items():
        if value is not None and (name, value) != ("family", "RT"):
            raise InputError(
                f"{name} is a setting of the library's own scheme, and would not reach your solver. Set it in the"
                " solver itself, as with functools.partial"
            )


def _solve_outside(problem: StokesProblem, mesh: MeshGeometry, degree: int, solver: OutsideSolver) -> Solution:
    problem = as_it_is_now(problem)
    mesh, opened = mesh_for(problem, mesh)
    check_degree(degree, mesh.geometric_dimension)
    if opened:
        warn(opened, mesh.comm)
    times: dict[str, float] = {}
    with stage("outside", times), users_code(mesh.comm):
        result = solver(problem, mesh, degree)
        is_ours = isinstance(result, Solution) and result.problem is problem and result.mesh is mesh
        fields = None if is_ours else fields_of(result, mesh)
    if fields is None:
        return result
    solution = adopted_solution(problem, *fields)
    solution.times.update(times)
    return solution


@runs_user_checks
@keeps_warnings
def solve(
    problem: StokesProblem,
    mesh: MeshGeometry,
    degree: int = 2,
    family: str = "RT",
    penalty: float | None = None,
    solver: Solver = "auto",
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
    *,
    keep_factors: bool = False,
) -> Solution:
    """Solve `problem` on `mesh` by the H(div)-conforming interior penalty method.

    Parameters
    ----------
    degree
        p: the energy error of a smooth flow falls like h^p.
    family
        ``"RT"`` or ``"BDM"``. Both give the same velocity; RT's pressure has degree p and BDM's p − 1.
    penalty
        C in σ = C p²/h_F. The default σ is worked out facet by facet, and is coercive on any mesh.
    solver
        ``"direct"``, ``"multigrid"``, or ``"auto"``, which is direct while the factors fit in memory.
        Or a function ``solver(problem, mesh, degree)`` with a scheme of your own, which returns a velocity, or a
        velocity and a pressure. It gets none of the other settings.
    solver_parameters, options_prefix
        For PETSc's KSP on the positive definite system. A prefix with no options under it changes nothing.
    keep_factors
        Whether the solution keeps the factorisation or the multigrid cycle, so that `evaluate` need not make it again.

    Raises
    ------
    InputError
        If the problem, the mesh or a setting cannot be used.
    firedrake.ConvergenceError
        If the residual or the divergence is not at round-off in the end.
    """
    check_choice("family", family, FAMILIES)
    check_name_or_function("solver", solver, SOLVERS)
    settings: dict[str, Any] = {"family": family, "penalty": penalty}
    settings |= {"solver_parameters": solver_parameters, "options_prefix": options_prefix}
    if isinstance(solver, str):
        return _solve_scheme(problem, mesh, degree, solver, keep_factors, **settings)
    check_unused(settings)
    return _solve_outside(problem, mesh, degree, solver)


@collector_paused()
def _solve_scheme(
    problem: StokesProblem,
    mesh: MeshGeometry,
    degree: int,
    solver: str,
    keep_factors: bool,
    family: str,
    penalty: float | None,
    solver_parameters: Parameters | None,
    options_prefix: str | None,
) -> Solution:
    if penalty is not None:
        check_positive("the penalty", penalty)
    times: dict[str, float] = {}
    with stage("mesh", times):
        mesh, opened = mesh_for(problem, mesh)
        discrete = Discretisation.of(problem, mesh, degree)
        solvers, passed_over = choose(discrete, solver)
        warnings = [opened] if opened else []
        warnings += before_solving(discrete)
        for message in warnings:
            warn(message, discrete.comm)
    with stage("load", times):
        system = System.of(discrete, family, penalty)
        element = system.family
        system.load(system.element)
        divergence = Divergence(discrete, system.element)
    options = Options.of(discrete.comm, solver_parameters, options_prefix)
    result, factors, method, attempts = solve_velocity(system, divergence, solvers, options, times)
    kind = factors.corrector.name
    krylov = factors.corrector.solver.iterations
    linear_solver = factors.corrector.solver.description
    recovery = Recovery(system, divergence, result.velocity, result.multipliers)
    recovery, round_off = recovery.settled(factors.respond, result.sizes.energy)
    if not keep_factors:
        factors.release()
    with stage("spaces", times):
        dofs = Transfer.embedding(discrete, system.element, element).apply(result.velocity)
        velocity = function_of(discrete.spaces.space(element), dofs, "velocity")
    PETSc.garbage_cleanup(discrete.comm)
    flow = solved_flow(recovery, result, velocity, times)
    later = after_solving(flow, result.sizes.energy, result.sizes.stress_rounding)
    later += [round_off] if round_off else []
    for message in later:
        warn(message, discrete.comm)
    return Solution(
        problem=discrete.problem,
        velocity=velocity,
        degree=discrete.degree,
        family=family,
        dofs=velocity.function_space().dim()
        + discrete.geometry.cell_count * math.comb(element.degree - 1 + discrete.dimension, discrete.dimension),
        divergence=result.sizes.relative_divergence,
        solver=kind,
        iterations=result.iterations,
        krylov_iterations=krylov,
        algebraic_error=flow.algebraic_error,
        times=times,
        _flow=flow,
        warnings=(*warnings, *later),
        _solver=SchemeSolver(system, divergence, solver, options, factors if keep_factors else None),
        method=method,
        linear_solver=linear_solver,
        attempts=(*passed_over, *attempts),
    )
