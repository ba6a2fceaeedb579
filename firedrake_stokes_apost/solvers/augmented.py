"""The augmented Lagrangian method, with a(u, v) + γ (div u, div v) factorised or solved by multigrid."""

import math
from functools import partial

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..backend.ksp import LinearSolver, cholesky_parameters
from ..backend.parallel import total
from ..backend.progress import stage
from ..backend.subsets import Part
from ..scheme.divergence import Divergence
from ..scheme.system import System
from .hybrid import hybrid_solver
from .matrix import Unknowns, assemble_matrix
from .options import Options

#: The weight γ has no units. A larger one needs fewer steps, until round-off takes over.
GAMMA = 1e5


def _augmented_form(system: System, gamma: float) -> list[Part]:
    """a(u, v) + γ (μ_K div u, div v), with μ_K each cell's mean viscosity over the least."""
    grid, space = system.grid, system.grid.space(system.element)
    u, v = TrialFunction(space), TestFunction(space)
    weight = grid.geometry.cell_function(gamma * grid.viscosity.ratios)
    form, augmentation = system.matrix_form(u, v), weight * ufl.div(u) * ufl.div(v) * ufl.dx(degree=0)
    parts = [Part(form + augmentation)]
    if grid.geometry.order > 1:  # `Divergence` weighs each cell as if it were straight
        parts = [*grid.chart.parts(form), Part(grid.chart.on_straight_cells(expand_derivatives(augmentation)))]
    return parts


class AugmentedLagrangian:
    """Corrects a velocity and a pressure. Residuals come from the form without γ, so γ changes no answer."""

    name = "augmented-lagrangian"
    factorises = True

    def __init__(
        self,
        system: System,
        divergence: Divergence,
        options: Options,
        times: dict[str, float],
        gamma: float = GAMMA,
        hybrid: bool = False,
    ) -> None:
        self.divergence, self.comm = divergence, system.grid.comm
        self._weight = gamma * system.grid.viscosity.ratios[:, None] / divergence.mass
        with stage("spaces", times):
            self._free = ~system.grid.constrained(system.element)
            unknowns = Unknowns.of(self.comm, self._free)
            if self.factorises and not hybrid:
                unknowns = unknowns.for_cholesky(system.grid, system.element)
            self._unknowns = unknowns.gather(self.comm)
        if hybrid:
            self.solver = hybrid_solver(system, system.element, unknowns, partial(self._action, system), times, gamma)
            return
        with stage("matrix", times):
            form, upper = partial(_augmented_form, system, gamma), options.untouched and self.factorises
            matrix = assemble_matrix(system, form, system.element, unknowns, upper, gamma)
        with stage("factor", times):
            self.solver = self._make_solver(system, matrix, unknowns, options)

    def start(self, load: np.ndarray) -> None:
        # With its gradient part gone, the load and all that follows are the same for any pressure.
        self._load = load - self.divergence.transpose(self.divergence.potential(load))
        self._last_divergence = math.inf
        self._accelerate = False

    def _action(self, system: System, solution: np.ndarray) -> np.ndarray:
        velocity, div = np.zeros(len(self._free)), self.divergence
        velocity[self._free] = solution
        viscous = system.operator.on_arrays(velocity, system.element, 0, system.grid.degree)
        return (viscous + div.transpose(self._weight * div.apply(velocity)))[self._free]

    def _make_solver(self, system: System, matrix: PETSc.Mat, unknowns: Unknowns, options: Options) -> LinearSolver:
        return LinearSolver(
            matrix, options.over(cholesky_parameters(self.comm, system.grid.dimension, ordered=True)), options.prefix
        )

    def _solve(self, functional: np.ndarray, enough: float = 0.0) -> np.ndarray:
        change = np.zeros_like(functional)
        change[self._free] = self._unknowns.read(self.solver.solve(self._unknowns.add(functional[self._free]), enough))
        return change

    def correct(self, velocity: np.ndarray, action: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
        """The correction to `velocity`, given a(velocity, ·), and its energy norm. An error of `enough` may be left."""
        div, weight = self.divergence, self._weight
        before = div.balanced(div.apply(velocity))
        side = self._load - action - div.transpose(weight * before)
        change = self._solve(side, enough)
        energy = abs(total(self.comm, (change * side)[self._free]))
        after = div.balanced(before + div.apply(change))

        # In a long, thin domain the inf-sup constant is small, and the plain pressure update crawls.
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
        """Reduce the divergence `excess` by CG on the Schur complement, in place. Return the energy added."""
        div, energy = self.divergence, 0.0
        direction = -weight * excess
        first = product = total(self.comm, weight * excess**2)
        for _ in range(1000):
            if product <= 1e-10 * first:
                break
            response = self._solve(div.transpose(direction))
            image = div.balanced(div.apply(response))
            curvature = total(self.comm, direction * image)
            if curvature <= 0:  # only round-off is left
                break
            step = product / curvature
            velocity += step * response
            pressure += step * direction
            excess += step * image
            energy += step * product
            previous, product = product, total(self.comm, weight * excess**2)
            direction = -weight * excess + product / previous * direction
        return energy
