"""`Solver`: the library's scheme on one mesh, for one solve or for many."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from firedrake import ConvergenceError, Function, MeshGeometry
from firedrake.petsc import PETSc

from ..backend.kernels import collector_paused
from ..backend.spaces import function_of
from ..coefficients.seams import mesh_for
from ..diagnostics.checks import after_solving, before_solving
from ..diagnostics.user_checks import runs_user_checks
from ..exceptions import InputError, check_choice, check_degree, check_positive
from ..linalg.ksp import Parameters
from ..meshes.geometry import check_cells
from ..meshes.sampling import tie_to
from ..parallel.collectives import warn
from ..parallel.progress import stage
from ..parallel.warning_log import keeps_warnings
from ..problem.stokes import StokesProblem, as_it_is_now
from ..scheme.discretisation import Discretisation
from ..scheme.divergence import Divergence
from ..scheme.embedding import Transfer
from ..scheme.flow import Flow
from ..scheme.pressure import Recovery
from ..scheme.system import System
from ..settings import FAMILIES, SOLVERS
from ..warnings import Diagnostic
from .choice import Solved, choose, solve_velocity
from .nonlinear import converged_flow, start_from
from .options import Options
from .scheme_solver import SchemeSolver, solved_flow
from .solution import Solution


class _Last(NamedTuple):
    """What a solve leaves for the next."""

    system: System
    divergence: Divergence
    options: Options
    solved: Solved


class Solver:
    """Solves one problem on one mesh, again and again, as in a time loop. The arguments are those of `solve`.

    Each call reads the problem's Constants and Functions, and the mesh's coordinates and tags, as they are then.
    It keeps what has not changed: the spaces, the ordering, and the factors while the operator is the same.
    Earlier solutions keep their values. All ranks must use it together.
    """

    def __init__(
        self,
        problem: StokesProblem,
        mesh: MeshGeometry,
        degree: int = 2,
        *,
        family: str = "RT",
        penalty: float | None = None,
        solver: str = "auto",
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
    ) -> None:
        check_choice("family", family, FAMILIES)
        if callable(solver):
            raise InputError("a Solver runs the library's own scheme. Pass a solver of your own to solve instead")
        check_choice("solver", solver, SOLVERS)
        if penalty is not None:
            check_positive("the penalty", penalty)
        check_cells(mesh)
        as_it_is_now(problem)
        check_degree(degree, mesh.geometric_dimension)
        self._problem = problem
        self._mesh = mesh
        self._degree = degree
        self._family = family
        self._penalty = penalty
        self._solver = solver
        self._petsc = solver_parameters, options_prefix
        self._last: _Last | None = None

    @runs_user_checks
    def solve(self) -> Solution:
        """The solution for the data as they are now."""
        return self._solve(is_last=False, keep_factors=False)

    def release(self) -> None:
        """Free the factors now. A later call makes them anew."""
        if self._last is not None and not self._last.solved.factors.is_released:
            self._last.solved.factors.release()

    def _velocity(
        self, system: System, divergence: Divergence, options: Options, times: dict[str, float], choice: Sequence
    ) -> Solved:
        """Solve by the last method if that still works, with its factors or its ordering. Else choose anew."""
        last = self._last
        guess = None
        if last is not None and system.discrete.boundary is last.system.discrete.boundary:
            guess = last.solved.result.change
            factors = None if last.solved.factors.is_released or options != last.options else last.solved.factors
            if factors is not None and system.operator is not last.system.operator:
                factors = factors.renewed(system, divergence, times)
            if factors is not None:
                try:
                    with stage("iterate", times):
                        return last.solved._replace(result=factors.solve(system, guess=guess), factors=factors)
                except ConvergenceError:
                    factors.release()
        self.release()
        solvers, passed_over = choice or choose(system.discrete, self._solver)
        solved = solve_velocity(system, divergence, solvers, options, times, guess)
        return solved._replace(attempts=[*passed_over, *solved.attempts])

    def _linear(self, system: System, options: Options, times: dict[str, float], choice: Sequence) -> Flow:
        """Solve one linear system, and keep what the next can use."""
        divergence = Divergence.of(system.discrete, self._last and self._last.divergence)
        solved = self._velocity(system, divergence, options, times, choice)
        self._last = _Last(system, divergence, options, solved)
        result = solved.result
        velocity = function_of(system.discrete.spaces.space(system.element), result.velocity)
        return solved_flow(Recovery(system, divergence, result.velocity, result.multipliers), result, velocity, times)

    def _flow(
        self, discrete: Discretisation, options: Options, times: dict[str, float], start: Function | None
    ) -> Flow:
        """One linear solve; or under a law, as many as it takes."""
        last = self._last
        # The first choice comes before anything large is allocated. A later one waits for the old factors to go.
        choice = () if last else choose(discrete, self._solver)
        with stage("load", times):
            system = System.of(discrete, self._family, self._penalty, last and last.system)
            system.load(system.element)
        if discrete.viscosity.rheology is None:
            del last
            return self._linear(system, options, times, choice)
        values = None if start is None else start_from(start, discrete)
        if last is not None and last.system.discrete.spaces is discrete.spaces:
            dofs = discrete.spaces.nodes(system.element).read(last.solved.result.velocity)
            values = discrete.spaces.from_piola(system.element, dofs, discrete.degree)
        return converged_flow(
            discrete, lambda own: self._linear(system.with_viscosity_of(own), options, times, ()), values
        )

    @keeps_warnings
    @collector_paused()
    def _solve(self, is_last: bool, keep_factors: bool, start: Function | None = None) -> Solution:
        """The last solve frees the factors, unless it is to hand them to its solution."""
        times: dict[str, float] = {}
        with stage("mesh", times):
            mesh, opened = mesh_for(self._problem, self._mesh)
            discrete = Discretisation.of(self._problem, mesh, self._degree, self._last and self._last.system.discrete)
            warnings: list[Diagnostic] = [opened] if opened else []
            warnings += before_solving(discrete)
            for message in warnings:
                warn(message, discrete.comm)
        options = dataclasses.replace(Options.of(discrete.comm, *self._petsc), is_reused=not is_last)
        flow = self._flow(discrete, options, times, start)
        assert self._last is not None and flow.recovery is not None
        system, divergence, _, solved = self._last

        result, factors = solved.result, solved.factors
        kind = factors.corrector.name
        linear_solver = factors.corrector.solver.description
        recovery, round_off = flow.recovery.settled(factors.respond, result.sizes.energy)
        further = SchemeSolver(system, divergence, self._solver, options, factors if keep_factors else None)
        if not is_last:
            further.borrow(factors)
        elif not keep_factors:
            self.release()
        with stage("spaces", times):
            dofs = Transfer.embedding(discrete, system.element, system.family).apply(result.velocity)
            velocity = function_of(discrete.spaces.space(system.family), dofs, "velocity")
            tie_to(velocity, discrete.geometry)
        PETSc.garbage_cleanup(discrete.comm)
        flow = dataclasses.replace(flow, velocity=velocity, recovery=recovery)
        later = after_solving(flow, result.sizes.energy, result.sizes.stress_rounding)
        later += [round_off] if round_off else []
        for message in later:
            warn(message, discrete.comm)
        pressures = math.comb(system.family.degree - 1 + discrete.dimension, discrete.dimension)
        return Solution(
            problem=discrete.problem,
            velocity=velocity,
            degree=discrete.degree,
            family=self._family,
            dofs=velocity.function_space().dim() + discrete.geometry.cell_count * pressures,
            divergence=result.sizes.relative_divergence,
            solver=kind,
            iterations=result.iterations,
            krylov_iterations=result.krylov_iterations,
            algebraic_error=flow.algebraic_error,
            times=times,
            _flow=flow,
            warnings=(*warnings, *later),
            _solver=further,
            method=solved.method,
            linear_solver=linear_solver,
            attempts=tuple(solved.attempts),
        )
