"""Conjugate gradients on arrays, and the rule by which an iteration has stalled.

PETSc's CG does not serve the callers: they stop by rules of their own, and sum more than the solution over the steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..parallel.collectives import Comm, total

Response = TypeVar("Response")

#: An iteration that still converges multiplies the size of its corrections by at most this.
CONTRACTION = 0.5


def has_stalled(correction: float, earlier: float) -> bool:
    """Whether the size of a correction has failed to shrink from an `earlier` one, as it does at round-off."""
    return correction > CONTRACTION * earlier


def dot_product(comm: Comm) -> Callable[[np.ndarray, np.ndarray], float]:
    """The Euclidean inner product of arrays whose entries are distributed over the ranks."""
    return lambda first, second: total(comm, first * second)


@dataclass(frozen=True)
class Step(Generic[Response]):
    """One step, which adds `length` times `direction` to the solution."""

    length: float
    direction: np.ndarray
    #: What the operator returned for `direction` besides its image.
    response: Response
    #: The squared norm of the residual before the step. The step lowers the error's energy by `length` times this.
    squared_residual: float


class ConjugateGradients(Generic[Response]):
    """Preconditioned conjugate gradients for A x = `residual`, from x = 0. All ranks must use it together.

    The caller sums the steps and decides when to stop. The array `residual` is updated in place. `operator` takes a
    direction d, and returns A d together with any response to d that the caller wants to sum as well.
    """

    def __init__(
        self,
        residual: np.ndarray,
        operator: Callable[[np.ndarray], tuple[np.ndarray, Response]],
        preconditioner: Callable[[np.ndarray], np.ndarray],
        inner: Callable[[np.ndarray, np.ndarray], float],
    ) -> None:
        self._residual = residual
        self._operator = operator
        self._preconditioner = preconditioner
        self._inner = inner
        self._direction = np.zeros_like(residual)
        self._previous = math.inf
        #: M r and (M r, r). They are found on demand, so the last residual costs no use of the preconditioner M.
        self._measured: tuple[np.ndarray, float] | None = None

    def _measure(self) -> tuple[np.ndarray, float]:
        if self._measured is None:
            preconditioned = self._preconditioner(self._residual)
            self._measured = preconditioned, self._inner(preconditioned, self._residual)
        return self._measured

    def squared_residual(self) -> float:
        """(M r, r), for the present residual r and the preconditioner M."""
        return self._measure()[1]

    def step(self) -> Step[Response] | None:
        """Take a step. Return None if there is none: the residual is zero, or A or M has proved not to be positive."""
        preconditioned, squared_residual = self._measure()
        if not squared_residual > 0:
            return None
        direction = preconditioned + squared_residual / self._previous * self._direction
        image, response = self._operator(direction)
        curvature = self._inner(direction, image)
        if not curvature > 0:
            return None
        length = squared_residual / curvature
        self._residual -= length * image
        self._direction = direction
        self._previous = squared_residual
        self._measured = None
        return Step(length, direction, response, squared_residual)
