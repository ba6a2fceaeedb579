"""The C files of this folder, compiled and cached as Firedrake's kernels are. Each rank loads them for itself.

Python handles Ctrl-C only between calls into C. So long loops are cut into calls of a fraction of a second each.
"""

import ctypes
import functools
import itertools
import shlex
import subprocess
import tempfile
from importlib import resources

import numpy as np
import petsctools
import scipy
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from ..backend import internals
from ..parallel.progress import activity

#: The floating-point operations of one call that waits for the processor, and the entries that one call reads if it
#: waits for memory. `make benchmark BENCHMARKS=compiled` prints how long a signal then waits.
OPERATIONS_PER_CALL = 2_000_000_000
ENTRIES_PER_CALL = 100_000_000


@functools.cache
@activity("compiling the solver's C, which happens once")
def _library(name: str, is_single: bool) -> ctypes.CDLL:
    code = f"#define REAL {'float' if is_single else 'double'}\n"
    code += resources.files(__package__).joinpath(f"{name}.c").read_text()
    if (load := internals.find("pyop2.compilation", "load")) is not None:
        return load(code, "c", ldargs=("-lm",), comm=MPI.COMM_SELF)
    with tempfile.TemporaryDirectory() as folder:
        compiler = shlex.split(petsctools.get_petscvariables()["CC"])
        library = f"{folder}/{name}.so"
        subprocess.run(
            [*compiler, *"-O3 -fPIC -shared -x c - -lm -o".split(), library], input=code.encode(), check=True
        )
        return ctypes.CDLL(library)


def call(name: str, real: np.dtype, function: str, *arguments: np.ndarray | int) -> int:
    """Call a function of `name`.c, with `real` for its REAL. Arrays go as pointers, and integers have 64 bits."""
    assert all(a.flags.c_contiguous for a in arguments if isinstance(a, np.ndarray))
    values = [ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a) for a in arguments]
    return getattr(_library(name, real == np.float32), function)(*values)


def portions(costs: np.ndarray, most: float) -> list[tuple[int, int]]:
    """Consecutive ranges (first, end) of the items. Without its last item, each range costs less than `most`."""
    cost_before = np.cumsum(costs) - costs
    firsts = np.flatnonzero(np.diff(cost_before // most, prepend=-1))
    return list(itertools.pairwise([*firsts.tolist(), len(costs)]))


@functools.cache
def _address(name: str) -> int:
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule))


def routine(name: str, real: np.dtype) -> int:
    """The address of SciPy's BLAS or LAPACK routine."""
    return _address(("s" if real == np.float32 else "d") + name)


def is_usable() -> bool:
    """Whether SciPy's BLAS and LAPACK take the 32-bit integers that the C files pass. If not, PETSc does their work."""
    libraries = getattr(scipy.__config__, "CONFIG", {}).get("Build Dependencies", {})
    if any(libraries.get(name, {}).get("has ilp64") is True for name in ("blas", "lapack")):
        return False
    # Not every build declares it. So let LAPACK write its version, and see whether each number spills past 32 bits.
    version = np.full((3, 2), -1, np.int32)
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_address("ilaver"))(*(row.ctypes.data for row in version))
    return bool((version[:, 1] == -1).all())
