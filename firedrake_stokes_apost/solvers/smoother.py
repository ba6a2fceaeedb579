"""Additive Schwarz with dense inverses, applied to all patches of one size at a time.

PETSc's PCASM makes a solver object for each patch, and its set-up grows faster than their number.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import blas, lapack

from ..backend.distributed import Gather
from ..backend.ksp import NotPositiveDefinite
from ..backend.parallel import anywhere

#: From this size only a triangle of each inverse is kept. Reading it from memory is most of the cost.
_PACKED = 80


class PatchSmoother:
    """A Python PC. Patch k holds the sorted global unknowns ``members[starts[k]:starts[k + 1]]``."""

    def __init__(self, matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray) -> None:
        comm, sizes = matrix.comm.tompi4py(), np.diff(starts)
        groups = [members[starts[:-1][sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 0])]
        self._gather = Gather(comm, matrix.local_size[0], np.concatenate([members[:0], *(g.ravel() for g in groups)]))
        if comm.size > 1:  # fetch the rows that other ranks own
            needed = np.unique(members)
            (matrix,) = matrix.createSubMatrices(PETSc.IS().createGeneral(needed, comm=PETSc.COMM_SELF))
            groups = [np.searchsorted(needed, group).astype(PETSc.IntType) for group in groups]
        self._inverses, failed = [], False
        for group in groups:
            size = group.shape[1]
            inverses = np.empty((len(group), size * (size + 1) // 2) if size >= _PACKED else (*group.shape, size))
            upper = np.triu(np.ones((size, size), dtype=bool))
            for patch, inverse in zip(group, inverses, strict=True):
                factor, info = lapack.dpotrf(matrix.getValues(patch, patch).T, overwrite_a=True, clean=False)
                failed = failed or info > 0
                half = lapack.dpotri(factor, overwrite_c=True)[0]
                inverse[:] = lapack.dtrttp(half)[0] if size >= _PACKED else np.where(upper, half, half.T)
            self._inverses.append((size, inverses))
        if anywhere(comm, failed):
            raise NotPositiveDefinite("the matrix of a patch is not positive definite")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values, start = self._gather.read(x.array_r), 0
        for size, inverses in self._inverses:
            block = values[start : start + len(inverses) * size].reshape(-1, size)
            if size >= _PACKED:
                for row, inverse in zip(block, inverses, strict=True):
                    row[:] = blas.dspmv(size, 1.0, inverse, row)
            else:
                block[:] = (inverses @ block[..., None])[..., 0]
            start += block.size
        y.array_w[:] = self._gather.add(values)

    applyTranspose = apply
