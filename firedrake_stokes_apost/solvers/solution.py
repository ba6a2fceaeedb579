"""A solution, the flow inside it, and further solves with its operator."""

import dataclasses
from dataclasses import dataclass, field

from firedrake import Function, MeshGeometry

from ..diagnostics.user_checks import runs_user_checks
from ..display import Shown, codes
from ..exceptions import InputError
from ..parallel.collectives import warn
from ..parallel.warning_log import keeps_warnings
from ..problem.stokes import StokesProblem
from ..scheme.flow import Flow
from ..scheme.outside.velocity import adopt
from ..warnings import Diagnostic
from .choice import Attempt
from .scheme_solver import SchemeSolver


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A velocity and its pressure. Make one with `solve` or `from_velocity`.

    Once its velocity or its problem has been changed, it counts as another solver's.
    """

    problem: StokesProblem
    #: u_h, as a Firedrake Function.
    velocity: Function
    degree: int
    family: str
    #: The dimension of the velocity space plus that of the pressure space.
    dofs: int
    #: ‖div u_h‖ / ‖∇_h u_h‖ when the solution was made, or 0 if both are round-off.
    divergence: float
    #: The kind of method that found the velocity.
    solver: str
    #: Its outer steps.
    iterations: int
    #: The Krylov iterations in all of those.
    krylov_iterations: int
    #: What round-off and the solver may have left in the velocity, in the energy norm. An estimate.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float] = field(repr=False)
    _flow: Flow = field(repr=False)
    #: All that the solve warned of, shown or not. Each is a string that also has a `code` and a `subject`.
    warnings: tuple[Diagnostic, ...] = ()
    _solver: SchemeSolver | None = field(default=None, repr=False)
    #: The variant of `solver` that ran, such as "stream-function, hybrid".
    method: str = "external"
    #: What solved its linear systems.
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
        return adopted_solution(problem, velocity, pressure)

    def _summary(self) -> dict[str, object]:
        scheme = {"family": self.family, "degree": self.degree, "dofs": self.dofs}
        return scheme | {"method": self.method, "divergence": self.divergence, "warnings": codes(self.warnings)}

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


def adopted_solution(problem: StokesProblem, velocity: Function, pressure: Function | None) -> Solution:
    """`Solution.from_velocity`, without the checks of the user's."""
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


def solver_of(solution: Solution) -> SchemeSolver:
    """For further solves on the solution's mesh, with its own factors if it has kept them."""
    flow = flow_of(solution)
    flow.discrete.geometry.check_unmoved()
    return SchemeSolver.of(flow.discrete) if flow.recovery is None or solution._solver is None else solution._solver


def release_factors(solution: Solution) -> None:
    if solution._solver is not None:
        solution._solver.release()
