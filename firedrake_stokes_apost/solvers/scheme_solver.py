"""Further solves on a solution's mesh: of dual problems, and at another degree."""

import math
import weakref
from collections.abc import Callable

from firedrake import Function

from ..backend.spaces import function_of
from ..parallel.collectives import anywhere
from ..scheme.discretisation import Discretisation
from ..scheme.divergence import Divergence
from ..scheme.flow import Flow
from ..scheme.pressure import Recovery
from ..scheme.system import System
from .choice import choose, solve_velocity
from .factors import Factors
from .iteration import Result
from .options import Options


def solved_flow(recovery: Recovery, result: Result, velocity: Function, times: dict[str, float]) -> Flow:
    system, divergence = recovery.system, recovery.divergence
    discrete = system.discrete
    load = system.load(system.element)
    # On flows that the scheme has exactly, round-off grew with the degree as below.
    rounding = discrete.degree**3 * result.sizes.energy_rounding + discrete.degree / 2 * divergence.rounding(load)
    error = math.sqrt(discrete.viscosity.least) * (result.error + rounding)
    return Flow(discrete, velocity, error, times, recovery)


class SchemeSolver:
    """Solves one system and its duals, with factors that it makes when they are first needed.

    Leaving a `with` block releases them, unless they were kept from before. All ranks must use it together.
    """

    def __init__(
        self, system: System, divergence: Divergence, solver: str, options: Options, kept: Factors | None = None
    ) -> None:
        self.discrete = system.discrete
        self._system = system
        self._divergence = divergence
        #: As the user asked for it, so it may be "auto".
        self._solver = solver
        self._options = options
        self._factors = kept
        self._keeps = kept is not None
        self._borrowed: Callable[[], Factors | None] = lambda: None
        self._flow: Flow | None = None
        self._others: dict[int, SchemeSolver] = {}

    @classmethod
    def of(cls, discrete: Discretisation, solver: str = "auto") -> "SchemeSolver":
        """With the default penalty, and no options for PETSc."""
        system = System.of(discrete, "BDM", None)
        return cls(system, Divergence.of(discrete), solver, Options(None, None))

    def borrow(self, factors: Factors) -> None:
        """Use the factors of a `Solver` for as long as that keeps them."""
        self._borrowed = weakref.ref(factors)

    def at_degree(self, degree: int) -> "SchemeSolver":
        """The solver at another degree. It iterates if this one was told to, or if its factors would not fit."""
        if degree in self._others:
            return self._others[degree]
        other = SchemeSolver.of(self.discrete.at_degree(degree), "multigrid" if self._solver == "multigrid" else "auto")
        if self._keeps:
            other._keeps = True
            self._others[degree] = other
        return other

    def _flow_of(self, system: System, result: Result) -> Flow:
        velocity = function_of(system.discrete.spaces.space(system.element), result.velocity)
        return solved_flow(
            Recovery(system, self._divergence, result.velocity, result.multipliers), result, velocity, {}
        )

    def _factorised(self) -> Factors:
        """The factors. Making them solves the first system too, which shows that they are good enough."""
        borrowed = self._borrowed()
        if not anywhere(self.discrete.comm, borrowed is None or borrowed.is_released):
            assert borrowed is not None
            return borrowed
        if self._factors is None:
            solvers, _ = choose(self.discrete, self._solver)
            result, self._factors, *_ = solve_velocity(self._system, self._divergence, solvers, self._options, {})
            self._flow = self._flow_of(self._system, result)
        return self._factors

    def flow(self) -> Flow:
        factors = self._factorised()
        return self._flow or self._flow_of(self._system, factors.solve(self._system))

    def dual(self, discrete: Discretisation) -> Flow:
        """The flow for `self.discrete.with_data(...)`."""
        system = self._system.dual(discrete)
        return self._flow_of(system, self._factorised().solve(system))

    def release(self) -> None:
        """Free all factors, and keep none from now on."""
        if self._factors is not None:
            self._factors.release()
        for other in self._others.values():
            other.release()
        self._factors = self._flow = None
        self._keeps = False
        self._others = {}

    def __enter__(self) -> "SchemeSolver":
        return self

    def __exit__(self, *_: object) -> None:
        if not self._keeps:
            self.release()
