"""Additive Schwarz with dense inverses, applied to all patches of one size at a time.

PETSc's PCASM makes a solver object for each patch, and its set-up grows faster than their number.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy.linalg import lapack

from ..backend.distributed import Gather
from ..backend.ksp import NotPositiveDefinite
from ..backend.parallel import anywhere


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
        self._inverses = [np.empty((*group.shape, group.shape[1])) for group in groups]
        failed = False
        for group, inverses in zip(groups, self._inverses, strict=True):
            upper = np.triu(np.ones(inverses.shape[1:], dtype=bool))
            for patch, inverse in zip(group, inverses, strict=True):
                factor, info = lapack.dpotrf(matrix.getValues(patch, patch).T, overwrite_a=True, clean=False)
                failed = failed or info > 0
                half = lapack.dpotri(factor, overwrite_c=True)[0]
                inverse[:] = np.where(upper, half, half.T)
        if anywhere(comm, failed):
            raise NotPositiveDefinite("the matrix of a patch is not positive definite")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        values, start = self._gather.read(x.array_r), 0
        for inverses in self._inverses:
            block = values[start : start + inverses.shape[0] * inverses.shape[1]].reshape(*inverses.shape[:2], 1)
            block[:] = inverses @ block
            start += block.size
        y.array_w[:] = self._gather.add(values)

    applyTranspose = apply
