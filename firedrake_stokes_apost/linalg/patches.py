"""Additive Schwarz with dense inverses. Reading them from memory is most of its cost, so they are kept small.

PETSc's PCASM makes a solver object for each patch, and its set-up grows faster than their number. Firedrake's TinyASM
keeps whole inverses in double precision; `make benchmark BENCHMARKS=compiled` times a solve with each.
"""

import contextlib
import itertools

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..parallel.collectives import anywhere
from ..parallel.distributed import Gather
from . import compiled
from .callbacks import held, holding_back
from .compiled import call, portions, routine
from .ksp import LinearSolver, NotPositiveDefinite, cholesky_parameters

#: The rows of the matrix that are fetched at a time.
_BATCH = 60_000
#: What `invert` in patches.c may return.
_NOT_POSITIVE = 1
_NEEDS_DOUBLE = 2


class PatchSmoother:
    """A Python PC. Patch k holds the sorted global unknowns ``members[starts[k]:starts[k + 1]]``."""

    name = "own patch smoother"

    def __init__(self, matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray) -> None:
        self._comm = matrix.comm.tompi4py()
        self._starts = starts.astype(np.int64)
        self._gather = Gather(self._comm, matrix.local_size[0], members)
        sizes = np.diff(self._starts)
        self._largest = int(sizes.max(initial=0))
        tiles_across = (sizes + 3) // 4
        entries = 8 * tiles_across * (tiles_across + 1)
        #: Where each patch's triangle of tiles starts in `_inverses`.
        self._offsets = np.append(0, np.cumsum(entries))
        self._portions = portions(entries, compiled.ENTRIES_PER_CALL)
        if not self._invert(matrix, members, np.float32):
            self._invert(matrix, members, np.float64)

    def _batches(self) -> list[tuple[int, int]]:
        """Ranges of patches to invert at a time. All ranks get equally many, since they fetch the rows together."""
        sizes = np.diff(self._starts).astype(float)
        own = portions(np.maximum(sizes / _BATCH, sizes**3 / compiled.OPERATIONS_PER_CALL), 1)
        return own + [(0, 0)] * (max(self._comm.allgather(len(own))) - len(own))

    def _invert(self, matrix: PETSc.Mat, members: np.ndarray, real: type) -> bool:
        """Invert the patches' matrices in this precision, and return whether that is accurate enough."""
        starts = self._starts
        self._inverses: np.ndarray = np.zeros(self._offsets[-1], real)
        work = np.empty((self._largest + 1) ** 2)
        lapack = np.array([routine(name, work.dtype) for name in ("potrf", "trtri")], np.int64)
        for first, end in self._batches():
            needed, own = np.unique(members[starts[first] : starts[end]], return_inverse=True)
            (part,) = matrix.createSubMatrices(PETSc.IS().createGeneral(needed, comm=PETSc.COMM_SELF))
            row_starts, columns, values = part.getValuesCSR()
            part.destroy()
            indices = (a.astype(np.int64) for a in (starts[first : end + 1] - starts[first], own, row_starts, columns))
            rest = values, np.full(len(needed), -1), work, self._inverses[self._offsets[first] :]
            status = call("patches", self._inverses.dtype, "invert", lapack, end - first, *indices, *rest)
            if anywhere(self._comm, status == _NOT_POSITIVE):
                raise NotPositiveDefinite("the matrix of a patch is not positive definite")
            if anywhere(self._comm, status == _NEEDS_DOUBLE):
                return False
        return True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with holding_back():
            values = self._gather.read(x.array_r)
            with holding_back():  # the other ranks wait for the sum
                work = np.empty((2, self._largest + 3))
                for first, end in self._portions:
                    if held:  # such as Ctrl-C
                        break
                    inverses = self._inverses[self._offsets[first] :]
                    call("patches", inverses.dtype, "apply", end - first, self._starts[first:], inverses, values, *work)
            y.array_w[:] = self._gather.add(values)
        if held:
            y.array_w[:] = np.nan

    applyTranspose = apply


class TinyASM:
    """The same smoother by Firedrake's TinyASM. It inverts by LU, so only CG notices an indefinite matrix."""

    name = "TinyASM"

    def __init__(self, matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray) -> None:
        from tinyasm import _tinyasm  # Firedrake's own, but not public; so only those who need it depend on it

        # TinyASM numbers the unknowns that this rank reads from zero, and fetches them through a star forest.
        needed, local = np.unique(members, return_inverse=True)
        ranges = matrix.getOwnershipRanges()
        owners = np.searchsorted(ranges, needed, side="right") - 1
        remote = np.column_stack([owners, needed - ranges[owners]]).astype(PETSc.IntType)
        forest = PETSc.SF().create(matrix.comm)
        forest.setGraph(matrix.local_size[0], None, remote.ravel())
        numbering = PETSc.LGMap().create(needed.astype(PETSc.IntType), comm=matrix.comm)
        matrix.setLGMap(numbering, numbering)
        patches = [
            PETSc.IS().createGeneral(local[first:end].astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            for first, end in itertools.pairwise(starts)
            if end > first
        ]
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(matrix)
        self._pc.setType("tinyasm")
        _tinyasm.SetASMLocalSubdomains(self._pc, patches, [forest], [1], len(needed))
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)  # the matrix may yet change its format

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with holding_back():
            self._pc.apply(x, y)
        if held:
            y.array_w[:] = np.nan

    applyTranspose = apply


class WithLines:
    """Adds long patches to another smoother. Their matrices are banded, so they get one sparse factorisation."""

    name = "patches along lines"

    def __init__(
        self, matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray, others: PatchSmoother | TinyASM | None
    ) -> None:
        comm = matrix.comm.tompi4py()
        self._others = others
        self._gather = Gather(comm, matrix.local_size[0], members)
        blocks = []
        ranges = list(itertools.pairwise(starts))
        for first, end in ranges + [(0, 0)] * (max(comm.allgather(len(ranges))) - len(ranges)):
            (part,) = matrix.createSubMatrices(PETSc.IS().createGeneral(members[first:end], comm=PETSc.COMM_SELF))
            if end > first:
                blocks.append(scipy.sparse.triu(scipy.sparse.csr_array(part.getValuesCSR()[::-1], shape=part.size)))
            part.destroy()
        self._solver = None
        with contextlib.suppress(NotPositiveDefinite):
            self._solver = _factorised(scipy.sparse.block_diag(blocks, "csr")) if blocks else None
        if anywhere(comm, bool(blocks) and self._solver is None):
            raise NotPositiveDefinite("the matrix of a patch is not positive definite")

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._others is None:
            y.zeroEntries()
        else:
            self._others.apply(pc, x, y)
        with holding_back():
            values = self._gather.read(x.array_r)
            with holding_back():  # the other ranks wait for the sum
                if self._solver is not None:
                    values = self._solver.solve(values)
            y.array[:] += self._gather.add(values)
        if held:
            y.array_w[:] = np.nan

    applyTranspose = apply


def _factorised(upper: scipy.sparse.csr_array) -> LinearSolver:
    csr = upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data
    matrix = PETSc.Mat().createSBAIJ(upper.shape, 1, csr=csr, comm=PETSc.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return LinearSolver(matrix, cholesky_parameters(MPI.COMM_SELF, 3))


def patch_smoother(matrix: PETSc.Mat, starts: np.ndarray, members: np.ndarray) -> PatchSmoother | TinyASM:
    """Our own smoother, if every rank can use it."""
    if anywhere(matrix.comm.tompi4py(), not compiled.is_usable()):
        return TinyASM(matrix, starts, members)
    return PatchSmoother(matrix, starts, members)
