"""The two-point Laplacian on the cells, which finds fluxes for a given divergence."""

import functools

import numpy as np
from firedrake.petsc import PETSc

from ..linalg.ksp import LinearSolver, cholesky_parameters
from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere
from ..parallel.distributed import Gather, csr_matrix, global_range

#: Beyond this many tetrahedra, multigrid solves it faster than a factorisation.
_DIRECT_TETRAHEDRA = 100_000


class CellGraph:
    """A potential has one number for each cell. Of the boundary facets, only the `outlets` let flux through.

    The flux avoids the cells that have a high `resistance`.
    """

    def __init__(self, geometry: Geometry, outlets: np.ndarray, resistance: np.ndarray | float = 1.0) -> None:
        self._heights = (geometry.height.T * resistance).T
        self.geometry = geometry
        self._outlets = outlets

    @functools.cached_property
    def conductance(self) -> np.ndarray:
        """Area over the distance between the cells, indexed (cell, facet); zero where the flux is given."""
        geometry = self.geometry
        both_heights = geometry.facets.read(geometry.facets.add(self._heights))
        return np.where(geometry.on_boundary & ~self._outlets, 0.0, geometry.facet_area / both_heights)

    @functools.cached_property
    def _neighbours(self) -> Gather:
        return Gather(self.geometry.comm, self.geometry.size, self.geometry.neighbours)

    @functools.cached_property
    def solver(self) -> LinearSolver:
        """Finds the potential that drives a given flux out of each cell."""
        geometry = self.geometry
        comm = self.geometry.comm
        cells = global_range(comm, geometry.size)
        diagonal = self.conductance.sum(axis=1)
        if not anywhere(comm, self._outlets):  # the potential is then fixed only up to a constant, so ground one cell
            first = cells == 0
            diagonal[first] += (geometry.facet_area / self._heights)[first].sum(axis=1)
        off_diagonal = np.where(geometry.on_boundary, 0.0, -self.conductance)
        columns = np.column_stack([cells, geometry.neighbours])
        values = np.column_stack([diagonal, off_diagonal])
        matrix = csr_matrix(comm, columns, values, geometry.size)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        if geometry.dimension == 2 or geometry.cell_count <= _DIRECT_TETRAHEDRA:
            return LinearSolver(matrix, cholesky_parameters(comm, geometry.dimension))
        return LinearSolver(matrix, {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-9, "ksp_max_it": 1000})

    def drops(self, potential: np.ndarray) -> np.ndarray:
        """The potential of each cell less that beyond each of its facets, indexed (cell, facet)."""
        beyond = np.where(self.geometry.on_boundary, 0.0, self._neighbours.read(potential))
        return potential[:, None] - beyond

    def outflows(self, sums: np.ndarray) -> np.ndarray:
        """Fluxes out of each (cell, facet) that have these sums. Without outlets, the sums must balance."""
        return self.conductance * self.drops(self.solver.solve(sums))
