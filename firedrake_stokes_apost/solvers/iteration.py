"""Defect correction: the loop that every solver runs in, and that checks the answer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from firedrake import ConvergenceError

from ..elements import reference_cell
from ..linalg.iterative import has_stalled
from ..parallel.collectives import largest, total
from ..scheme.divergence import Divergence
from ..scheme.flow import energy_squares, gradient_squares, strain_squares
from ..scheme.system import System

#: The error that is aimed at, relative to the energy norm.
TOLERANCE = 1e-12
#: The relative error that is accepted once round-off stops progress.
STALL_TOLERANCE = 1e-8
#: The divergence that is allowed, relative to ‖∇_h u_h‖.
DIVERGENCE_TOLERANCE = 1e-10

_EPSILON = float(np.finfo(float).eps)


class SystemSolver(Protocol):
    """Solves a positive definite system. `LinearSolver` describes the members."""

    iterations: int
    remaining_error: float
    description: str
    iterates: bool

    def solve(self, side: np.ndarray, enough: float = 0.0) -> np.ndarray: ...

    def destroy(self) -> None: ...


class Corrector(Protocol):
    """An approximate inverse of the scheme."""

    name: str
    solver: SystemSolver

    def renew(self, system: System, divergence: Divergence, times: dict[str, float]) -> bool:
        """Take another operator with the same boundary, if that is quicker than making a new corrector."""

    def start(self, load: np.ndarray, action: np.ndarray | None) -> None: ...

    def correct(self, velocity: np.ndarray, action: np.ndarray, enough: float) -> tuple[np.ndarray, float]: ...


def _reaction_energy(divergence: Divergence, dofs: np.ndarray) -> np.ndarray | float:
    """About (A u, u) over the least viscosity in each cell, times its `mass`. A plug flow has no other energy."""
    discrete = divergence.discrete
    if not discrete.reactions:
        return 0.0
    values = discrete.spaces.from_piola(divergence.element, dofs, discrete.degree)  # (cell, node, component)
    squares = (values**2).sum(axis=2).mean(axis=1) * discrete.geometry.volume
    return discrete.reactions.strength * squares / discrete.viscosity.least * divergence.mass[:, 0]


@dataclass(frozen=True)
class Sizes:
    """Norms of a velocity: ‖∇_h u‖, ‖div u‖, and the change in either if its dofs were rounded."""

    gradient: float
    divergence: float
    rounding: float
    #: `gradient` and `rounding` in the norm of `energy_squares`, with the problem's own terms added.
    energy: float
    energy_rounding: float
    #: The share of the stress that rounding could change. It is large where a stiff zone moves almost rigidly.
    stress_rounding: float

    @classmethod
    def of(cls, divergence: Divergence, velocity: np.ndarray) -> "Sizes":
        geometry = divergence.discrete.geometry
        d = divergence.discrete.dimension
        table = reference_cell.gradient_moments(divergence.element)  # (dof, mode, component, direction)
        dofs = divergence.nodes.read(velocity)  # (cell, dof)
        # ∇u = J ∇̂û J⁻¹ / det J. In cell c, this takes the entry ab of ∇̂û to the entry ij of det J ∇u.
        piola = np.einsum("cia,cbj->cabij", geometry.jacobian, geometry.inverse).reshape(-1, d * d, d * d)
        reference_slopes = (dofs @ table.reshape(len(table), -1)).reshape(len(dofs), table.shape[1], d * d)
        slopes = (reference_slopes @ piola).reshape(len(dofs), table.shape[1], d, d)  # (cell, mode, i, j)
        squares = gradient_squares(slopes)
        # Rounding errors are independent, so the dofs' squares add up, each stretched by about the mean of the map.
        basis_squares = (table**2).sum(axis=(1, 2, 3))
        spread = dofs**2 @ basis_squares * np.einsum("cij,cij->c", piola, piola) / d**2
        mass = divergence.mass[:, 0]
        viscosity = divergence.discrete.viscosity
        strained = strain_squares(slopes) if viscosity.varies and viscosity.symmetric else squares

        def norm(cells: np.ndarray) -> float:
            return math.sqrt(total(geometry.comm, cells / mass))

        ratios = viscosity.ratios
        rounding = _EPSILON * norm(spread)
        stress = norm(energy_squares(ratios**2, squares, strained))
        reaction = _reaction_energy(divergence, dofs)
        return cls(
            gradient=norm(squares),
            divergence=divergence.norm(divergence.of_cells(dofs)),
            rounding=rounding,
            energy=norm(energy_squares(ratios, squares, strained) + reaction),
            energy_rounding=_EPSILON * norm(ratios * spread + reaction),
            stress_rounding=_EPSILON * norm(ratios**2 * spread) / stress if norm(squares) > 1e6 * rounding else 0.0,
        )

    @property
    def relative_divergence(self) -> float:
        return self.divergence / self.gradient if self.gradient > 1e3 * self.rounding else 0.0

    @property
    def divergence_free(self) -> bool:
        return self.divergence <= DIVERGENCE_TOLERANCE * self.gradient + 10 * self.rounding


@dataclass(frozen=True)
class Result:
    """A checked velocity in the scheme's element, and an estimate of its algebraic error in the norm of a."""

    velocity: np.ndarray
    sizes: Sizes
    error: float
    iterations: int
    #: The velocity less the `first_guess`. It is divergence-free, and has no normal part on the walls.
    change: np.ndarray
    krylov_iterations: int = 0
    #: The Lagrange multipliers of the flow rates, as `Recovery` takes them.
    multipliers: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))


def first_guess(system: System, divergence: Divergence) -> np.ndarray:
    """A velocity with the right normal part on the walls, and the right divergence."""
    walls = system.walls
    return walls.dofs if walls.negligible and system.sources is None else divergence.lift(walls.dofs, system.sources)


def _improved(
    system: System, load: np.ndarray, velocity: np.ndarray, action: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The velocity and its action, with the multiple of `guess` added that leaves the least error in the energy.

    So a guess does no harm, however far the data have changed.
    """
    comm = system.discrete.comm
    guess = guess / (largest(comm, abs(guess)) or 1.0)
    response = system.without_data().action(guess, system.element)
    energy = total(comm, guess * response)
    share = total(comm, guess * (load - action)) / energy if energy > 0 else 0.0
    return velocity + share * guess, action + share * response


def iterate(
    system: System, divergence: Divergence, corrector: Corrector, load: np.ndarray, guess: np.ndarray | None = None
) -> Result:
    """Correct the velocity until the residual asks for no more. Raise unless it is then divergence-free."""
    first = velocity = first_guess(system, divergence)
    is_zero = system.walls.negligible and system.sources is None and system.prestrain is None
    action = np.zeros_like(velocity) if is_zero else system.action(velocity, system.element)
    enough = 0.0
    if guess is not None:
        velocity, action = _improved(system, load, velocity, action, guess)
        enough = 0.3 * TOLERANCE * Sizes.of(divergence, velocity).energy
    corrector.start(load, None if guess is None else action)
    # Only a dual problem has a source. Its first guess carries that, and the rest is divergence-free.
    source_flow = 0.0 if system.sources is None else velocity
    history = [math.inf]
    for step in range(1, 61):
        if step > 1:
            action = system.action(velocity, system.element)
        change, size = corrector.correct(velocity - source_flow, system.free.without_work(action), enough)
        velocity = system.free.removed(velocity + change)
        sizes = Sizes.of(divergence, velocity)
        if system.sources is not None:
            sizes = dataclasses.replace(sizes, divergence=divergence.norm(divergence.apply(velocity - source_flow)))
        if not math.isfinite(size + sizes.gradient):
            raise ConvergenceError("the solver gave a velocity that is not finite")
        # The first correction is never the last: only a second one measures what it left.
        rate = 1.0 if step == 1 else size / max(history[-1], 1e-300)
        error = max(size * min(rate, 1.0), corrector.solver.remaining_error)
        enough = 0.3 * TOLERANCE * sizes.energy
        stalled = step > 2 and has_stalled(size, history[-2])
        history.append(size)
        if stalled and size > STALL_TOLERANCE * sizes.energy + 1e3 * sizes.energy_rounding:
            break
        accurate = error <= TOLERANCE * sizes.energy + sizes.energy_rounding
        if step > 1 and (stalled or accurate):
            if sizes.divergence_free:
                return Result(velocity, sizes, error, step, velocity - first)
            velocity = divergence.lift(velocity, system.sources)
            history = [math.inf, math.inf]
    raise ConvergenceError(
        f"the solver stalled after {step} steps with a correction of {size:.1e} and a divergence of"
        f" {sizes.divergence:.1e}, for a velocity gradient of {sizes.gradient:.1e}"
    )
