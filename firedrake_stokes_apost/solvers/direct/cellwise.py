"""Cholesky's factors of a matrix that is a sum of one dense block for each cell."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from ...linalg import compiled
from ...linalg.ksp import LinearSolver, cholesky_parameters, upper_triangle
from ...linalg.supernodal import Supernodal
from ...meshes.geometry import Geometry
from ...parallel.distributed import csr_matrix
from ..ordering import nested_dissection


class CellwiseCholesky(Protocol):
    """First add the blocks of all cells, in batches; then factorise. All ranks must use it together."""

    #: Which code has factorised the matrix.
    description: str

    def add(self, blocks: Iterable[tuple[slice, np.ndarray]]) -> None: ...

    def factorise(self) -> None: ...

    def solve(self, side: np.ndarray) -> np.ndarray: ...

    def destroy(self) -> None: ...


class _Own:
    """The factorisation of linalg/supernodal.py, which works on one rank."""

    def __init__(self, geometry: Geometry, in_cells: np.ndarray, size: int, is_single: bool) -> None:
        self._numbers, starts = nested_dissection(geometry, in_cells, size, across_facets=False)
        self._factor = Supernodal(np.append(self._numbers, -1)[in_cells], starts, is_single)
        self.description = f"own Cholesky in {'single' if is_single else 'double'} precision"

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


class _ByPetsc:
    """PETSc's factorisation: MUMPS on several ranks, and on one CHOLMOD, in the same nested dissection as `_Own`."""

    def __init__(self, geometry: Geometry, in_cells: np.ndarray, size: int) -> None:
        self._numbers = np.arange(size)
        if geometry.comm.size == 1:
            self._numbers, _ = nested_dissection(geometry, in_cells, size, across_facets=False)
            in_cells = np.append(self._numbers, -1)[in_cells]
        incidence = csr_matrix(geometry.comm, in_cells, np.ones(in_cells.shape), size)
        self._matrix = upper_triangle(incidence.transposeMatMult(incidence))
        self._in_cells = in_cells.astype(PETSc.IntType)
        self._parameters = cholesky_parameters(geometry.comm, geometry.dimension, ordered=True)
        self.description = self._parameters["pc_factor_mat_solver_type"]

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
        ordered = np.empty(len(side))
        ordered[self._numbers] = side
        return self._solver.solve(ordered)[self._numbers]

    def destroy(self) -> None:
        self._solver.destroy()


def uses_own_cholesky(geometry: Geometry) -> bool:
    return geometry.comm.size == 1 and compiled.is_usable()


def cellwise_cholesky(geometry: Geometry, in_cells: np.ndarray, size: int, is_single: bool = False) -> CellwiseCholesky:
    """`in_cells` has each cell's global unknowns, or −1. This rank owns `size` of them.

    Only our own factorisation can work in single precision; PETSc's ignores `is_single`.
    """
    if uses_own_cholesky(geometry):
        return _Own(geometry, in_cells, size, is_single)
    return _ByPetsc(geometry, in_cells, size)
