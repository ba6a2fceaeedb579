"""Additive Schwarz with dense inverses. Reading them from memory is most of its cost, so they are kept small.

PETSc's PCASM makes a solver object for each patch, and its set-up grows faster than their number.
"""

import itertools

import numpy as np
from firedrake.petsc import PETSc

from ..parallel.collectives import anywhere, largest
from ..parallel.distributed import Gather
from .callbacks import held, holding_back
from .compiled import call, routine
from .ksp import NotPositiveDefinite

#: The rows of the matrix that are fetched at a time.
_BATCH = 60_000
#: As in patches.c.
_NOT_POSITIVE, _NEEDS_DOUBLE = 1, 2


class PatchSmoother:
    """A Python PC. Patch k holds the sorted global unknowns ``members[starts[k]:starts[k + 1]]``."""

    def __init__(self, matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray) -> None:
        self._comm, self._starts = matrix.comm.tompi4py(), starts.astype(np.int64)
        self._gather = Gather(self._comm, matrix.local_size[0], members)
        self._largest = int(np.diff(starts).max(initial=0))
        if not self._invert(matrix, members, np.float32):
            self._invert(matrix, members, np.float64)

    def _invert(self, matrix: PETSc.Mat, members: np.ndarray, real: type) -> bool:
        """Whether this precision will do."""
        starts, fours = self._starts, (np.diff(self._starts) + 3) // 4
        offsets = np.append(0, np.cumsum(8 * fours * (fours + 1)))
        self._inverses, work = np.zeros(offsets[-1], real), np.empty((self._largest + 1) ** 2)
        lapack = np.array([routine(name, work.dtype) for name in ("potrf", "trtri")], np.int64)
        batches = int(largest(self._comm, len(members))) // _BATCH + 1
        for first, end in itertools.pairwise(np.linspace(0, len(fours), batches + 1).round().astype(int)):
            needed, own = np.unique(members[starts[first] : starts[end]], return_inverse=True)
            (part,) = matrix.createSubMatrices(PETSc.IS().createGeneral(needed, comm=PETSc.COMM_SELF))
            row_starts, columns, values = part.getValuesCSR()
            part.destroy()
            indices = (a.astype(np.int64) for a in (starts[first : end + 1] - starts[first], own, row_starts, columns))
            rest = values, np.full(len(needed), -1), work, self._inverses[offsets[first] :]
            status = call("patches", self._inverses.dtype, "invert", lapack, int(end - first), *indices, *rest)
            if anywhere(self._comm, status == _NOT_POSITIVE):
                raise NotPositiveDefinite("the matrix of a patch is not positive definite")
            if anywhere(self._comm, status == _NEEDS_DOUBLE):
                return False
        return True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with holding_back():
            values, starts = self._gather.read(x.array_r), self._starts
            with holding_back():  # the other ranks wait for the sum
                work = np.empty((2, self._largest + 3))
                call("patches", self._inverses.dtype, "apply", len(starts) - 1, starts, self._inverses, values, *work)
            y.array_w[:] = self._gather.add(values)
        if held:
            y.array_w[:] = np.nan

    applyTranspose = apply
