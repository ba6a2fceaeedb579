"""The C files of this folder, compiled and cached as Firedrake's kernels are. Each rank loads them for itself."""

import ctypes
import functools
import shlex
import subprocess
import tempfile
from importlib import resources

import numpy as np
import petsctools
from mpi4py import MPI
from scipy.linalg import cython_blas, cython_lapack

from ..backend import internals


@functools.cache
def _library(name: str, is_single: bool) -> ctypes.CDLL:
    code = f"#define REAL {'float' if is_single else 'double'}\n"
    code += resources.files(__package__).joinpath(f"{name}.c").read_text()
    if (load := internals.find("pyop2.compilation", "load")) is not None:
        return load(code, "c", ldargs=("-lm",), comm=MPI.COMM_SELF)
    with tempfile.TemporaryDirectory() as folder:
        compiler, library = shlex.split(petsctools.get_petscvariables()["CC"]), f"{folder}/{name}.so"
        subprocess.run(
            [*compiler, *"-O3 -fPIC -shared -x c - -lm -o".split(), library], input=code.encode(), check=True
        )
        return ctypes.CDLL(library)


def call(name: str, real: np.dtype, function: str, *arguments: np.ndarray | int) -> int:
    """Call a function of `name`.c, with `real` for its REAL. Arrays go as pointers, and integers have 64 bits."""
    assert all(a.flags.c_contiguous for a in arguments if isinstance(a, np.ndarray))
    values = [ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a) for a in arguments]
    return getattr(_library(name, real == np.float32), function)(*values)


@functools.cache
def routine(name: str, real: np.dtype) -> int:
    """The address of SciPy's BLAS or LAPACK routine."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[("s" if real == np.float32 else "d") + name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return opened(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, name_of(capsule))
