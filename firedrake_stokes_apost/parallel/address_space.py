"""A limit on the process's own memory, as `ulimit -v` sets it, and the error for running out of memory."""

import functools
import resource
from pathlib import Path

import numpy as np
import scipy.linalg
from firedrake import COMM_WORLD, ConvergenceError
from firedrake.petsc import PETSc

#: Each limit, and the line of /proc/self/status that counts towards it.
_LIMITS = {resource.RLIMIT_AS: "VmSize:", resource.RLIMIT_DATA: "VmData:"}
#: What the work buffers of NumPy's, SciPy's and PETSc's OpenBLAS take together.
_BUFFERS = 220e6
_PETSC_ERR_MEM = 55
_PETSC_ERR_LIB = 76


class OutOfMemory(ConvergenceError, MemoryError):
    """A solve, or what follows it, needs more memory than there is."""


def room() -> int | None:
    """The bytes that are left under the limits, or None if there are none."""
    limits = {
        key: soft for kind, key in _LIMITS.items() if (soft := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    }
    if not limits or not (status := Path("/proc/self/status")).exists():
        return None
    used = {line.split()[0]: line.split()[1] for line in status.read_text().splitlines() if line.startswith("Vm")}
    return max(min(limit - 1024 * int(used.get(key, 0)) for key, limit in limits.items()), 0)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the error is a lack of memory.

    PETSc reports CHOLMOD's as an error in a library, and a sound matrix causes no other such error there.
    """
    if isinstance(error, PETSc.Error):
        return error.ierr == _PETSC_ERR_MEM or error.ierr == _PETSC_ERR_LIB and "cholmod" in str(error).lower()
    return isinstance(error, MemoryError)


def out_of_memory(doing: str, on_all_ranks: bool = True) -> MemoryError:
    """The error to raise. If only some ranks raise it, it has a type that no handler of a failed solve catches."""
    limit = ", under the limit of ulimit -v or -d" if room() is not None else ""
    kind = OutOfMemory if on_all_ranks or COMM_WORLD.size == 1 else MemoryError
    return kind(f"the run ran out of memory while {doing}{limit}. Use fewer cells or a lower degree, or allow more")


@functools.cache
def _claim_buffers() -> None:
    square = np.eye(200)  # small matrices go without a buffer
    square @ square
    scipy.linalg.blas.dgemm(1.0, square, square)
    dense = PETSc.Mat().createDense(square.shape, array=square, comm=PETSc.COMM_SELF)
    dense.matMult(dense).destroy()
    dense.destroy()


def claim_buffers() -> None:
    """Under a memory limit, make OpenBLAS allocate its work buffer while there is room. Later it would try for ever."""
    if not _claim_buffers.cache_info().currsize and (free := room()) is not None:
        if free < _BUFFERS:
            raise MemoryError
        _claim_buffers()
