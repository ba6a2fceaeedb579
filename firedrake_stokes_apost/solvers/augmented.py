"""The augmented Lagrangian method, with a(u, v) + γ (div u, div v) factorised or solved by multigrid."""

import math
from functools import partial

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction

from ..forms.assembly import Assembler
from ..linalg.iterative import ConjugateGradients, dot_product
from ..parallel.collectives import total
from ..scheme.divergence import Divergence
from ..scheme.system import System
from .direct.factorisation import direct_solver, refactorise
from .iteration import SystemSolver
from .matrix import Unknowns
from .options import Options

#: The weight γ has no units. A larger one needs fewer steps, until round-off takes over.
GAMMA = 1e5


def augmented_form(system: System, gamma: float) -> list[Assembler]:
    """a(u, v) + γ (μ_K div u, div v), with μ_K each cell's `stiffness`."""
    discrete = system.discrete
    space = system.discrete.spaces.space(system.element)
    u = TrialFunction(space)
    v = TestFunction(space)
    weight = discrete.geometry.cell_function(gamma * discrete.stiffness)
    form = system.matrix_form(u, v)
    augmentation = weight * ufl.div(u) * ufl.div(v) * ufl.dx(degree=0)
    # `Divergence` weighs each cell as if it were straight.
    return [system.operator.assembler(form), discrete.geometry.mapping.straight_assembler(augmentation)]


class AugmentedLagrangian:
    """Corrects a velocity and a pressure. Residuals come from the form without γ, so γ changes no answer."""

    name = "augmented-lagrangian"

    def __init__(
        self,
        system: System,
        divergence: Divergence,
        options: Options,
        times: dict[str, float],
        gamma: float = GAMMA,
    ) -> None:
        self.divergence = divergence
        self.comm = system.discrete.comm
        self._gamma = gamma
        self._free = ~system.discrete.constrained(system.element)
        self.solver, unknowns = self._make_solver(system, Unknowns.of(self.comm, self._free), gamma, options, times)
        self._numbering = unknowns
        self._unknowns = unknowns.gather(self.comm)

    @property
    def _weight(self) -> np.ndarray:
        return self._gamma * self.divergence.discrete.stiffness[:, None] / self.divergence.mass

    def renew(self, system: System, divergence: Divergence, times: dict[str, float]) -> bool:
        self.divergence = divergence
        form = partial(augmented_form, system, self._gamma)
        return refactorise(self.solver, system, form, system.element, self._numbering, self._gamma, times)

    def _make_solver(
        self, system: System, unknowns: Unknowns, gamma: float, options: Options, times: dict[str, float]
    ) -> tuple[SystemSolver, Unknowns]:
        form = partial(augmented_form, system, gamma)
        return direct_solver(system, form, system.element, unknowns, gamma, options, times)

    def start(self, load: np.ndarray, action: np.ndarray | None) -> None:
        """`action` is that of a good guess, whose pressure is then the first."""
        # With its gradient part gone, the load and all that follows are the same for any pressure.
        self._load = load - self.divergence.transpose(self.divergence.potential(load))
        if action is not None:
            self._load -= self.divergence.transpose(self.divergence.potential(self._load - action))
        self._last_divergence = math.inf
        self._accelerate = False

    def _solve(self, functional: np.ndarray, enough: float = 0.0) -> np.ndarray:
        change = np.zeros_like(functional)
        change[self._free] = self._unknowns.read(self.solver.solve(self._unknowns.add(functional[self._free]), enough))
        return change

    def correct(self, velocity: np.ndarray, action: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
        """The correction to `velocity`, given a(velocity, ·), and its energy norm. An error of `enough` may be left."""
        div = self.divergence
        weight = self._weight
        before = div.balanced(div.apply(velocity))
        side = self._load - action - div.transpose(weight * before)
        change = self._solve(side, enough)
        energy = abs(total(self.comm, (change * side)[self._free]))
        after = div.balanced(before + div.apply(change))

        # In a long, thin domain the inf-sup constant is small, so Uzawa's update of the pressure is slow.
        self._accelerate = self._accelerate or div.norm(after) > 0.01 * self._last_divergence
        pressure = np.zeros_like(after)
        if self._accelerate:
            energy += self._conjugate_gradients(change, pressure, after, weight)
        self._last_divergence = div.norm(after)
        self._load += div.transpose(pressure - weight * after)
        return change, math.sqrt(energy)

    def _conjugate_gradients(
        self, velocity: np.ndarray, pressure: np.ndarray, excess: np.ndarray, weight: np.ndarray
    ) -> float:
        """Reduce the divergence `excess` by CG on the Schur complement, and return the energy that this adds.

        `velocity`, `pressure` and `excess` are updated in place.
        """
        div = self.divergence

        def schur_complement(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            response = self._solve(div.transpose(direction))
            return div.balanced(div.apply(response)), response

        cg = ConjugateGradients(excess, schur_complement, lambda residual: weight * residual, dot_product(self.comm))
        first = cg.squared_residual()
        energy = 0.0
        for count in range(1000):
            # If one step is that good, the excess came from an inexact solve, and not from a thin domain.
            if cg.squared_residual() <= (1e-6 if count == 1 else 1e-10) * first:
                break
            if (step := cg.step()) is None:  # only round-off is left
                break
            velocity -= step.length * step.response
            pressure -= step.length * step.direction
            energy += step.length * step.squared_residual
        return energy
