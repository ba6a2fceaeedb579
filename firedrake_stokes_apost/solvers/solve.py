"""`solve`: by the library's scheme, or by a user's own solver."""

from collections.abc import Mapping
from typing import Any

from firedrake import MeshGeometry

from ..coefficients.seams import mesh_for
from ..diagnostics.user_checks import runs_user_checks
from ..exceptions import InputError, check_choice, check_degree
from ..linalg.ksp import Parameters
from ..parallel.collectives import warn
from ..parallel.failures import users_code
from ..parallel.progress import stage
from ..parallel.warning_log import keeps_warnings
from ..problem.stokes import StokesProblem, as_it_is_now, has_law, viscosity_of
from ..settings import FAMILIES, SOLVERS
from .outside import OutsideSolver, SolverChoice, check_name_or_function, fields_of
from .solution import Solution, adopted_solution, flow_of
from .solver import Solver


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
    solver: SolverChoice = "auto",
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
    *,
    keep_factors: bool = False,
    start: Solution | None = None,
) -> Solution:
    """Solve `problem` on `mesh` by the H(div)-conforming interior penalty method. For many solves, see `Solver`.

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
    start
        A solution on any mesh of the same domain. The iteration for a viscosity law starts from it, and else from rest.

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
        once = Solver(problem, mesh, degree, solver=solver, **settings)
        velocity = None if start is None or not has_law(viscosity_of(problem)) else flow_of(start).nodal_velocity()
        return once._solve(True, keep_factors, velocity)
    check_unused(settings)
    return _solve_outside(problem, mesh, degree, solver)
