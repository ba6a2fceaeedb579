"""A factorisation or a multigrid cycle, kept for more loads: those of flow rates and of dual problems."""

import dataclasses
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError

from ..scheme.divergence import Divergence
from ..scheme.system import System
from .iteration import Corrector, Result, first_guess, iterate


class Factors:
    """A `Corrector`, with the flows that it has found for the flow rates. All ranks must use it together."""

    def __init__(self, system: System, divergence: Divergence, corrector: Corrector) -> None:
        self._system = system
        self._divergence = divergence
        self.corrector = corrector
        boundary = system.discrete.boundary
        # If no pressure is given, the last flow rate follows from the others, and its pressure is the reference.
        self._flow_rate_ports = boundary.flow_rate_ports if boundary.fixes_pressure else boundary.flow_rate_ports[:-1]

    @cached_property
    def _responses(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each FlowRate's flux as a functional, the flow that it drives as a load, and the fluxes of those flows."""
        system = self._system.without_data()
        fluxes = np.array([system.flux_through(facets, system.element) for facets in self._flow_rate_ports])
        flows = np.array([iterate(system, self._divergence, self.corrector, load).velocity for load in fluxes])
        return fluxes, flows, system.discrete.comm.allreduce(fluxes @ flows.T)

    def respond(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The velocity and the multipliers for this load, with all other data zero."""
        result = self.solve(self._system.without_data(), load)
        return result.velocity, result.multipliers

    def renewed(self, system: System, divergence: Divergence, times: dict[str, float]) -> "Factors | None":
        """Factors for another operator with the same boundary, in the place of these; or None, if that fails."""
        factors = Factors(system, divergence, self.corrector)
        del self.corrector  # its factors are no longer this operator's, even if the new ones fail
        try:
            if factors.corrector.renew(system, divergence, times):
                return factors
        except ConvergenceError:
            pass
        factors.release()
        return None

    def solve(self, system: System, load: np.ndarray | None = None, guess: np.ndarray | None = None) -> Result:
        """Solve a system that has the first one's operator; for its own load, unless another is given.

        `guess` is the `Result.change` of an earlier solve with the same boundary.
        """
        before = self.corrector.solver.iterations
        result = self._solve(system, load, guess if self.corrector.solver.iterates else None)
        return dataclasses.replace(result, krylov_iterations=self.corrector.solver.iterations - before)

    def _solve(self, system: System, load: np.ndarray | None, guess: np.ndarray | None) -> Result:
        divergence = self._divergence
        discrete = system.discrete
        load = system.load(system.element) if load is None else load
        if system.free.count:
            # A large pressure's round-off would unbalance the load, so balance what is left without its gradient part.
            # A dual's load may do work of any size. Taking that off can leave a gradient, so it takes a second pass.
            for _ in range(1 + system.is_dual):
                rest = load - divergence.transpose(divergence.potential(load))
                load = system.free.without_work(rest * ~discrete.constrained(system.element))
        multipliers = np.zeros(len(discrete.boundary.flow_rate_ports))
        if not self._flow_rate_ports:
            return dataclasses.replace(
                iterate(system, divergence, self.corrector, load, guess), multipliers=multipliers
            )

        fluxes, flows, conductance = self._responses
        wanted = discrete.data.outflows[: len(self._flow_rate_ports)]
        # The operator is symmetric, so the fluxes that the load alone would drive are known before it is solved for.
        start = first_guess(system, divergence)
        undriven = discrete.comm.allreduce(fluxes @ start + flows @ (load - system.action(start, system.element)))
        first = np.linalg.solve(conductance, wanted - undriven)
        result = iterate(system, divergence, self.corrector, load + first @ fluxes, guess)
        correction = np.linalg.solve(conductance, wanted - discrete.comm.allreduce(fluxes @ result.velocity))
        multipliers[: len(first)] = first + correction
        return dataclasses.replace(result, velocity=result.velocity + correction @ flows, multipliers=multipliers)

    @property
    def is_released(self) -> bool:
        return "corrector" not in vars(self)

    def release(self) -> None:
        """Free the memory now: on several ranks the garbage collector would only queue it."""
        self.corrector.solver.destroy()
        del self.corrector
