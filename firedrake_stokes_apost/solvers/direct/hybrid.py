"""Conjugate gradients for the scheme's matrix, with the factors of the hybridised scheme as the preconditioner.

The hybrid form has one more unknown, a tangential field λ on each facet. With the mean of the two sides for λ it is the
scheme. With the best λ it is less by ‖[∂u/∂n]‖²/(4σ), which is small beside the rest; so few iterations are needed.
Cells meet only through their facets, so the separators of a dissection are thinner, and the factors smaller.
"""

import math

import numpy as np
from firedrake import ConvergenceError

from ...elements import modes
from ...elements.reference_cell import Element
from ...linalg.iterative import ConjugateGradients, dot_product
from ...parallel.collectives import largest
from ...parallel.distributed import Gather, global_range
from ...parallel.progress import stage
from ...scheme.arrays.matrix import hybrid_blocks
from ...scheme.arrays.operator import basis
from ...scheme.discretisation import Discretisation
from ...scheme.system import System
from ..matrix import Unknowns
from .cellwise import cellwise_cholesky

#: The factor by which one solve lowers the error.
_REDUCTION = 1e-4
#: After this many iterations, a solve gives way to the next method.
_MOST_ITERATIONS = 60


def _with_lambda(discrete: Discretisation, own: Gather, is_free: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the hybrid form's unknowns: the scheme's `own`, then λ. Return each cell's, and this rank's count."""
    geometry = discrete.geometry
    d = discrete.dimension
    is_inner = geometry.facets.counts > 1
    width = (d - 1) * modes.count(d - 1, discrete.degree)
    size = own.size + int(width * is_inner.sum())
    numbers = global_range(discrete.comm, size)
    of_scheme = np.full(is_free.shape, -1)
    of_facets = np.full(len(is_inner), -1)
    of_scheme[is_free] = own.read(numbers[: own.size])
    of_facets[is_inner] = numbers[own.size :: width]
    firsts = geometry.facets.read(of_facets)[..., None]
    of_lambda = np.where(firsts >= 0, firsts + np.arange(width), -1).reshape(geometry.size, (d + 1) * width)
    return np.hstack([of_scheme, of_lambda]), size


class HybridSolver:
    """A `SystemSolver` for the matrix of `assemble_matrix` with the same arguments."""

    iterates = True

    def __init__(
        self,
        system: System,
        element: Element,
        unknowns: Unknowns,
        gamma: float,
        is_single: bool,
        times: dict[str, float],
    ) -> None:
        discrete = system.discrete
        self._gamma = gamma
        self._comm = system.discrete.comm
        self.iterations = 0
        self.remaining_error = 0.0
        with stage("spaces", times):
            numbers = discrete.spaces.nodes(element).read(unknowns.numbers)
            self._is_free = numbers >= 0
            self._unknowns = Gather(discrete.comm, unknowns.size, numbers[numbers >= 0])
            in_cells, self._size = _with_lambda(discrete, self._unknowns, self._is_free)
            self._factors = cellwise_cholesky(discrete.geometry, in_cells, self._size, is_single)
        with stage("matrix", times):
            self._operator = system.operator.on_arrays
            self._basis = basis(element, discrete.degree)
            self._factors.add(hybrid_blocks(self._operator, element, gamma))
        with stage("factor", times):
            self._factors.factorise()
        self.description = f"cg, hybrid ({self._factors.description})"

    def _action(self, solution: np.ndarray) -> tuple[np.ndarray, None]:
        """Apply the scheme's own matrix, which is never assembled."""
        dofs = np.zeros(self._is_free.shape)
        dofs[self._is_free] = self._unknowns.read(solution)
        in_cells = self._operator.apply(dofs, self._basis, self._basis, gamma=self._gamma)
        return self._unknowns.add(in_cells[self._is_free]), None

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """Solve the hybrid system with no load on λ, and drop λ from the result."""
        return self._factors.solve(modes.padded(residual, self._size, 0))[: len(residual)]

    def solve(self, side: np.ndarray, enough: float = 0.0) -> np.ndarray:
        """Solve for one right-hand side. The iteration may stop at an error of `enough` in the energy norm."""
        self.remaining_error = 0.0
        solution = np.zeros(len(side))
        scale = max(largest(self._comm, abs(side)), 0.0) or 1.0
        cg = ConjugateGradients(side / scale, self._action, self._precondition, dot_product(self._comm))
        aim = max(_REDUCTION * math.sqrt(abs(cg.squared_residual())) * scale, enough)
        for _ in range(_MOST_ITERATIONS):
            if cg.squared_residual() == 0:
                return solution * scale
            if (step := cg.step()) is None:
                raise ConvergenceError("round-off has made the hybrid preconditioner indefinite")
            solution += step.length * step.direction
            self.iterations += 1
            # The hybrid form is below the scheme's, so the squared residual bounds the energy of the error before the
            # step. The step has removed `length` times as much.
            self.remaining_error = math.sqrt(abs(1 - step.length) * step.squared_residual) * scale
            if self.remaining_error <= aim:
                return solution * scale
        raise ConvergenceError(f"the hybrid preconditioner did not converge in {_MOST_ITERATIONS} iterations")

    def destroy(self) -> None:
        self._factors.destroy()
