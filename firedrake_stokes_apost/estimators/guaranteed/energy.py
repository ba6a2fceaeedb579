"""The energy norm |||v|||² = Σ_K ∫ r S(∇v):∇v, and the work that a stress can do on a field of unit energy.

r is the viscosity over its least mean. S(G) is G, or G + Gᵀ for the symmetric stress. That norm does not see a cell's
rotation, so a stress must then have a skew part of mean zero in each cell, and Korn's inequality bounds its work.
"""

import math
from functools import cached_property

import numpy as np

from .cells import Cells, deviator, divergence_constant, skew_part, symmetric_part
from .weighing import Stress, Weighing


class Energy:
    """One of the two norms. All that its methods return is for each owned cell."""

    def __init__(self, cells: Cells, weighing: Weighing, symmetric: bool) -> None:
        self.cells = cells
        self.weighing = weighing
        self.symmetric = symmetric
        #: S(G):S(G) over S(G):G.
        self._doubling = 2 if symmetric else 1

    def strain(self, gradient: np.ndarray) -> np.ndarray:
        """S of a gradient."""
        return gradient + gradient.swapaxes(-1, -2) if self.symmetric else gradient

    def stress_of(self, gradient: np.ndarray | None = None, split: np.ndarray | None = None) -> Stress:
        """r S(∇v), where ∇v is the sum of a part in each cell's modes and a part on its `split`."""
        return Stress(None, *(None if part is None else self.strain(part) for part in (gradient, split)))

    @cached_property
    def korn(self) -> np.ndarray:
        """‖skw ∇v − its mean‖_K ≤ this times ‖ε(v)‖_K, if div v = 0."""
        cells = self.cells
        return divergence_constant(cells.sides, cells.geometry.height) * math.sqrt(cells.dimension - 1)

    @cached_property
    def per_gradient(self) -> np.ndarray:
        """|||v|||_K ≤ this times ‖∇v‖_K."""
        return np.sqrt(self._doubling * self.weighing.high)

    @cached_property
    def gradient_per_energy(self) -> np.ndarray:
        """‖`unturned` ∇v‖_K ≤ this times |||v|||_K, if div v = 0."""
        return np.sqrt((1 + self.korn**2 if self.symmetric else 1) / (self._doubling * self.weighing.low))

    def unturned(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient on the Alfeld split, without the cell's mean rotation if the norm does not see that."""
        if not self.symmetric:
            return gradient
        constant = self.cells.macro.overlap(0)[..., None]
        return gradient - constant * skew_part(self.cells.smoothed(gradient, 0))

    def products(self, *stresses: Stress) -> tuple[np.ndarray, np.ndarray]:
        """As `Weighing.products`, scaled so that for the stresses of velocities it is their energy product.

        With the symmetric stress it leaves out the skew parts.
        """
        if self.symmetric:
            stresses = tuple(s if s.plain is None else s._replace(plain=symmetric_part(s.plain)) for s in stresses)
        products, slack = self.weighing.products(stresses)
        return products / self._doubling, slack / self._doubling

    def norms(self, stress: Stress) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that the root of a stress's product with itself can be."""
        squares, slack = (each[:, 0, 0] for each in self.products(stress))
        return np.sqrt(np.maximum(squares - slack, 0)), np.sqrt(abs(squares) + slack)

    def of_skew_part(self, plain: np.ndarray) -> np.ndarray:
        """The most work that the part which `products` leaves out can do on a divergence-free field of unit energy."""
        if not self.symmetric:
            return np.zeros(len(plain))
        return self.korn * self.cells.norms(skew_part(plain)) / np.sqrt(2 * self.weighing.low)

    def skew_work(self, plain: np.ndarray, split: np.ndarray) -> np.ndarray:
        """The work of that part on a field whose gradient on the Alfeld split is `split`."""
        return self.cells.work(skew_part(plain), split) if self.symmetric else np.zeros(len(plain))

    def most_work(self, stress: Stress) -> np.ndarray:
        """(stress, ∇v)_K ≤ this times |||v|||_K, if div v = 0."""
        assert stress.plain is not None
        return self.norms(without_pressure(stress))[1] + self.of_skew_part(stress.plain)

    def roughly(self, plain: np.ndarray) -> np.ndarray:
        """A quick bound on the work of a polynomial stress, which takes r at its least."""
        seen = symmetric_part(plain) if self.symmetric else plain
        return self.cells.norms(seen) / np.sqrt(self._doubling * self.weighing.low) + self.of_skew_part(plain)


def without_pressure(stress: Stress) -> Stress:
    """The deviator."""
    return Stress(*(None if part is None else deviator(part) for part in stress))
