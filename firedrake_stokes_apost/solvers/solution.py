"""Solving a problem on a mesh, and the result."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from firedrake import Function, MeshGeometry
from firedrake.petsc import PETSc

from ..backend.assembly import collector_paused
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
from ..scheme.flow import Flow
from ..scheme.outside_velocity import adopt
from ..scheme.pressure import Recovery
from ..scheme.system import System
from ..settings import FAMILIES, SOLVERS
from ..warnings import Diagnostic
from .choice import Attempt, choose, solve_velocity
from .factors import Factors
from .iteration import Result
from .options import Options
from .outside import OutsideSolver, Solver, check_name_or_function, fields_of


@dataclass(frozen=True, eq=False)
class Solution:
    """A velocity and its pressure. Make one with `solve` or `from_velocity`.

    Once its velocity or its problem has been changed, it counts as another solver's.
    """

    problem: StokesProblem
    velocity: Function
    degree: int
    family: str
    #: The dimension of the velocity space plus that of the pressure space.
    dofs: int
    #: ‖div u_h‖ / ‖∇_h u_h‖ when the solution was made, or 0 if both are round-off.
    divergence: float
    #: The kind of method that found the velocity, its outer steps, and the Krylov iterations in all of them.
    solver: str
    iterations: int
    krylov_iterations: int
    #: What round-off and the solver may have left in the velocity, in the energy norm. An estimate.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float] = field(repr=False)
    _flow: Flow = field(repr=False)
    #: All that the solve warned of, shown or not. Each is a string that also has a `code` and a `subject`.
    warnings: tuple[Diagnostic, ...] = ()
    _solver: tuple[str, Options, Factors] | None = field(default=None, repr=False)
    #: The variant of `solver` that ran, such as "stream-function, hybrid"; and what solved its linear systems.
    method: str = "external"
    linear_solver: str = ""
    #: The methods that would have come first, in order. Each has `.method`, `.failed` and `.reason`.
    attempts: tuple[Attempt, ...] = field(default=(), repr=False)

    @classmethod
    @runs_user_checks
    @keeps_warnings
    def from_velocity(cls, problem: StokesProblem, velocity: Function, pressure: Function | None = None) -> "Solution":
        """Wrap a velocity from another solver, for `estimate`, `errors`, `reconstruct` and the output.

        It may be in any element whose functions are polynomials in each cell, or on its Alfeld split. The estimator
        ``"guaranteed"`` holds for every such field. The others assume a Galerkin solution of `problem`, and solve that
        on its mesh to check it. But for ``"classical"``, they also need it to be divergence-free.
        """
        return _adopted(problem, velocity, pressure)

    @property
    def mesh(self) -> MeshGeometry:
        return self.velocity.function_space().mesh()

    @property
    def wall_gap(self) -> float:
        """About how far the mesh lies from the curved walls that it stands for, on average. All ranks must ask.

        If the rim between two conditions in one wall lies farther from its curve, it is that distance.
        """
        discrete = self._flow.discrete
        return max(
            [
                discrete.boundary.gaps.of(discrete.geometry.on_boundary).mean,
                *(rim.gap.mean for rim in discrete.rims.values()),
            ]
        )

    @property
    def pressure(self) -> Function:
        """P_h, of mean zero unless a Traction or a Pressure fixes it. All ranks must ask for it the first time.

        For a solution from another solver it is the pressure that was given, or None.
        """
        flow = self._flow
        return flow.given_pressure if flow.recovery is None else flow.pressure


def _adopted(problem: StokesProblem, velocity: Function, pressure: Function | None) -> Solution:
    adopted = adopt(problem, velocity, pressure)
    flow = adopted.flow
    for message in adopted.warnings:
        warn(message, flow.discrete.comm)
    return Solution(
        problem=flow.discrete.problem,
        velocity=flow.velocity,
        degree=flow.degree,
        family=adopted.family,
        dofs=sum(f.function_space().dim() for f in (velocity, pressure) if f is not None),
        divergence=adopted.divergence,
        solver="external",
        iterations=0,
        krylov_iterations=0,
        algebraic_error=flow.algebraic_error,
        times=flow.times,
        _flow=flow,
        warnings=adopted.warnings,
    )


def flow_of(solution: Solution) -> Flow:
    """What the estimators and reports work on."""
    if not isinstance(solution, Solution):
        raise InputError(f"a Solution is needed, not {solution!r}; see solve and Solution.from_velocity")
    problem = solution.problem
    velocity = solution.velocity
    first = solution._flow
    if problem is first.discrete.problem and first.is_of(velocity):
        return first if velocity is first.velocity else dataclasses.replace(first, velocity=velocity)
    changed = vars(solution).get("_changed")
    if changed is None or not changed.is_of(velocity):
        own_mesh = first.velocity.function_space().mesh()
        has_moved = not isinstance(velocity, Function) or velocity.function_space().mesh() is not own_mesh
        # The problem's Constants and Functions may have changed since the solve, so its data are not read again.
        source = first if problem is first.discrete.problem else problem
        changed = adopt(source, velocity, None if has_moved else solution.pressure).flow
        vars(solution)["_changed"] = changed
    return changed


def _flow(system: System, divergence: Divergence, result: Result, velocity: Function, times: dict[str, float]) -> Flow:
    discrete = system.discrete
    load = system.load(system.element)
    # On flows that the scheme has exactly, round-off grew with the degree as below.
    rounding = discrete.degree**3 * result.sizes.energy_rounding + discrete.degree / 2 * divergence.rounding(load)
    error = math.sqrt(discrete.viscosity.least) * (result.error + rounding)
    return Flow(discrete, velocity, error, times, Recovery(system, divergence, result.velocity, result.multipliers))


def own_flow(discrete: Discretisation) -> Flow:
    """The scheme's own solution, by the default method."""
    system = System.of(discrete, "BDM", None)
    divergence = Divergence(discrete, system.element)
    solver, _ = choose(discrete, "auto")
    result, factors, *_ = solve_velocity(system, divergence, solver, Options(None, None), {})
    factors.release()
    return _flow(system, divergence, result, function_of(discrete.spaces.space(system.element), result.velocity), {})


@contextlib.contextmanager
def dual_solver(solution: Solution) -> Iterator[Callable[[Discretisation], Flow]]:
    """Solves the scheme for `discrete.with_data(...)`, by the solution's own factors if it has kept them."""
    flow = flow_of(solution)
    flow.discrete.geometry.check_unmoved()
    if flow.recovery is None or solution._solver is None:
        first = System.of(flow.discrete, "BDM", None)
        divergence = Divergence(flow.discrete, first.element)
        solver, _ = choose(flow.discrete, "auto")
        options = Options(None, None)
        kept = None
    else:
        first = flow.recovery.system
        divergence = flow.recovery.divergence
        solver, options, kept = solution._solver
    factors = kept

    def solve_dual(discrete: Discretisation) -> Flow:
        nonlocal factors
        if factors is None or factors.is_released:
            factors = solve_velocity(first, divergence, solver, options, {}).factors
        result = factors.solve(system := first.dual(discrete))
        return _flow(
            system, divergence, result, function_of(discrete.spaces.space(system.element), result.velocity), {}
        )

    try:
        yield solve_dual
    finally:
        if factors is not None and factors is not kept:
            factors.release()


def release_factors(solution: Solution) -> None:
    if solution._solver is not None and not solution._solver[2].is_released:
        solution._solver[2].release()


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
    solution = _adopted(problem, *fields)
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
        solver, passed_over = choose(discrete, solver)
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
    result, factors, method, attempts = solve_velocity(system, divergence, solver, options, times)
    kind = factors.corrector.name
    krylov = factors.corrector.solver.iterations
    linear_solver = factors.corrector.solver.description
    if not keep_factors:
        factors.release()
    with stage("spaces", times):
        dofs = Transfer.embedding(discrete, system.element, element).apply(result.velocity)
        velocity = function_of(discrete.spaces.space(element), dofs, "velocity")
    PETSc.garbage_cleanup(discrete.comm)
    flow = _flow(system, divergence, result, velocity, times)
    later = after_solving(flow, result.sizes.energy, result.sizes.stress_rounding)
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
        _solver=(solver, options, factors),
        method=method,
        linear_solver=linear_solver,
        attempts=(*passed_over, *attempts),
    )
