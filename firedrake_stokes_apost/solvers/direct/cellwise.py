"""Cholesky's factors of a matrix that is a sum of one dense block for each cell."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ...backend.matrices import upper_triangle
from ...linalg.ksp import LinearSolver, cholesky_parameters
from ...linalg.supernodal import Supernodal
from ...meshes.geometry import Geometry
from ...parallel.distributed import csr_matrix
from ..ordering import nested_dissection


class CellwiseCholesky(Protocol):
    """First add the blocks of all cells, in batches; then factorise. All ranks must use it together."""

    def add(self, blocks: Iterable[tuple[slice, np.ndarray]]) -> None: ...

    def factorise(self) -> None: ...

    def solve(self, side: np.ndarray) -> np.ndarray: ...

    def destroy(self) -> None: ...


class _OnOneRank:
    def __init__(self, geometry: Geometry, in_cells: np.ndarray, size: int, is_single: bool) -> None:
        self._numbers, starts = nested_dissection(geometry, in_cells, size, across_facets=False)
        self._factor = Supernodal(np.append(self._numbers, -1)[in_cells], starts, is_single)

    def add(self, blocks: Iterable[tuple[slice, np.ndarray]]) -> None:
        for cells, values in blocks:
            self._factor.add(cells, values)

    def factorise(self) -> None:
        self._factor.factorise()

    def solve(self, side: np.ndarray) -> np.ndarray:
        ordered = np.empty(len(side))
        ordered[self._numbers] = side
        return self._factor.solve(ordered)[self._numbers]

    def destroy(self) -> None:
        vars(self).pop("_factor", None)


class _OnSeveralRanks:
    def __init__(self, geometry: Geometry, in_cells: np.ndarray, size: int) -> None:
        incidence = csr_matrix(geometry.comm, in_cells, np.ones(in_cells.shape), size)
        self._matrix, self._in_cells = (
            upper_triangle(incidence.transposeMatMult(incidence)),
            in_cells.astype(PETSc.IntType),
        )
        self._parameters = cholesky_parameters(geometry.comm, geometry.dimension)

    def add(self, blocks: Iterable[tuple[slice, np.ndarray]]) -> None:
        self._matrix.zeroEntries()
        for cells, values in blocks:
            rows = self._in_cells[cells]
            self._matrix.setValuesRCV(rows, rows, values.reshape(len(rows), -1), addv=True)
        self._matrix.assemble()
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def factorise(self) -> None:
        self._solver = LinearSolver(self._matrix, self._parameters)

    def solve(self, side: np.ndarray) -> np.ndarray:
        return self._solver.solve(side)

    def destroy(self) -> None:
        self._solver.destroy()


def cellwise_cholesky(geometry: Geometry, in_cells: np.ndarray, size: int, is_single: bool = False) -> CellwiseCholesky:
    """`in_cells` has each cell's global unknowns, or −1. This rank owns `size` of them. `is_single` is for one rank."""
    if geometry.comm.size == 1:
        return _OnOneRank(geometry, in_cells, size, is_single)
    return _OnSeveralRanks(geometry, in_cells, size)
