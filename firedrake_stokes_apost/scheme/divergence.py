"""The discrete divergence B, and cheap ways to invert it and its transpose.

Pressures are arrays of coefficients in each cell's orthonormal reference basis, so B is the same
small matrix in every cell. Its non-constant modes are inverted cell by cell, with the interior
dofs. The constant mode needs one graph Laplacian, with one unknown for each cell.
"""

import functools
import math

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..backend import reference_cell
from ..backend.distributed import Gather, global_range
from ..backend.ksp import LinearSolver, cholesky_parameters, csr_matrix
from ..backend.parallel import total
from ..backend.reference_cell import Element
from .discretisation import Discretisation

#: Beyond this many tetrahedra, multigrid solves the graph Laplacian faster than a factorisation.
_DIRECT_TETRAHEDRA = 100_000


class _CellGraph:
    """The two-point Laplacian on the cells."""

    def __init__(self, grid: Discretisation) -> None:
        self.grid = grid

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Area over the distance between cell centres, on each facet whose flux is free."""
        geometry, boundary = self.grid.geometry, self.grid.boundary
        distance = geometry.facets.read(geometry.facets.add(geometry.height))
        return np.where(boundary.wall | boundary.slip, 0.0, geometry.facet_area / distance)

    @functools.cached_property
    def _neighbours(self) -> Gather:
        return Gather(self.grid.comm, self.grid.geometry.size, self.grid.geometry.neighbours)

    @functools.cached_property
    def solver(self) -> LinearSolver:
        geometry, comm = self.grid.geometry, self.grid.comm
        own = global_range(comm, geometry.size)
        diagonal = self.weights.sum(axis=1)
        if not self.grid.boundary.has_traction:  # tie one cell down
            first = own == 0
            diagonal[first] += (geometry.facet_area / geometry.height)[first].sum(axis=1)
        values = np.column_stack([diagonal, np.where(geometry.on_boundary, 0.0, -self.weights)])
        matrix = csr_matrix(comm, np.column_stack([own, geometry.neighbours]), values, geometry.size)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if geometry.dimension == 2 or geometry.cell_count <= _DIRECT_TETRAHEDRA:
            return LinearSolver(matrix, cholesky_parameters(comm, geometry.dimension))
        return LinearSolver(matrix, {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "ksp_max_it": 1000})

    def differences(self, potential: np.ndarray) -> np.ndarray:
        """The potential of each cell less that beyond each of its facets."""
        return potential[:, None] - np.where(self.grid.geometry.on_boundary, 0.0, self._neighbours.read(potential))


class Divergence:
    """(q, div v) on an H(div) element, with u·n fixed on every boundary but a traction's."""

    def __init__(self, grid: Discretisation, element: Element, graph: _CellGraph | None = None) -> None:
        self.grid, self.element, self.nodes = grid, element, grid.nodes(element)
        self._graph = graph or _CellGraph(grid)
        self.matrix = reference_cell.divergence(element)
        self.sign = np.sign(grid.geometry.determinant)[:, None]
        #: The diagonal of the pressure mass matrix.
        self.mass = abs(grid.geometry.determinant)[:, None]
        self._interior, self._fluxes = element.interior_dofs(), element.facet_dofs()[:, 0]
        self._local_inverse = np.linalg.pinv(self.matrix[self._interior, 1:])

    def apply(self, velocity: np.ndarray) -> np.ndarray:
        """B u."""
        return self.sign * (self.nodes.read(velocity) @ self.matrix)

    def transpose(self, pressure: np.ndarray) -> np.ndarray:
        """Bᵀ p."""
        return self.nodes.add((self.sign * pressure) @ self.matrix.T)

    def norm(self, moments: np.ndarray) -> float:
        """‖div u‖, given B u."""
        return math.sqrt(total(self.grid.comm, moments**2 / self.mass))

    def balanced(self, moments: np.ndarray) -> np.ndarray:
        """B u without its mean, which on a closed domain no change of the free dofs can reach."""
        if not self.grid.boundary.has_traction:
            moments[:, :1] -= self.mass * (total(self.grid.comm, moments[:, 0]) / total(self.grid.comm, self.mass))
        return moments

    def on(self, element: Element) -> "Divergence":
        """The divergence of another element, which shares this one's factorisation."""
        return Divergence(self.grid, element, self._graph)

    def rounding(self, load: np.ndarray) -> float:
        """About how far the round-off in `load` moves the velocity's gradient: ε times its pressure's norm."""
        geometry = self.grid.geometry
        steps = self.nodes.read(load)[:, self._fluxes] / self.matrix[self._fluxes, 0] * (self._graph.weights > 0)
        slopes = total(geometry.comm, (steps / geometry.height) ** 2 * self.mass)
        return float(np.finfo(float).eps) * geometry.extent * math.sqrt(slopes)

    def lift(self, velocity: np.ndarray) -> np.ndarray:
        """Make a `velocity` of constant divergence in each cell divergence-free, keeping its constrained dofs."""
        outward = self.sign * self.matrix[self._fluxes, 0]
        for _ in range(2):  # the second pass removes the round-off of the first
            moments = self.balanced(self.apply(velocity))
            change = np.zeros(self.nodes.indices.shape)
            change[:, self._fluxes] = (
                self._graph.weights * self._graph.differences(self._graph.solver.solve(moments[:, 0])) / outward
            )
            velocity = velocity - self.nodes.mean(change)
        return velocity

    def potential(self, functional: np.ndarray) -> np.ndarray:
        """The pressure p with Bᵀp = `functional` on the free dofs, or a close fit if there is none.

        Its mean is zero unless there is a traction boundary.
        """
        pressure = np.zeros((self.grid.geometry.size, self.matrix.shape[1]))
        pressure[:, 1:] = self.sign * (self.nodes.read(functional)[:, self._interior] @ self._local_inverse.T)
        remainder = self.nodes.read(functional - self.transpose(pressure))[:, self._fluxes]
        jumps = remainder / (self.sign * self.matrix[self._fluxes, 0])
        for _ in range(2):
            pressure[:, 0] += self._graph.solver.solve(
                (self._graph.weights * (jumps - self._graph.differences(pressure[:, 0]))).sum(1)
            )
        if not math.isfinite(total(self.grid.comm, pressure)):
            raise ConvergenceError("the pressure is not finite")
        return self.balanced(pressure * self.mass) / self.mass
