"""Firedrake's own `assemble`, for the forms that only its kernels know."""

import contextlib
import gc
import resource
from collections.abc import Iterator
from typing import Any

import firedrake
import ufl
from ufl.algorithms import expand_derivatives

from ..exceptions import InputError
from ..parallel.progress import activity

#: Linux leaves a running process 128 MB for its stack to grow into.
_STACK = 120 << 20


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector.

    UFL and SymPy make many small objects, and scanning them for cycles can be a fifth of their time.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _deep_stack() -> Iterator[None]:
    """Raise the stack's limit. Kernels keep their tables there, and in 3D from p = 6 those overflow the usual 8 MB."""
    soft, hard = resource.getrlimit(resource.RLIMIT_STACK)
    wanted = _STACK if hard == resource.RLIM_INFINITY else min(_STACK, hard)
    with contextlib.ExitStack() as undo:
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with contextlib.suppress(ValueError, OSError):  # macOS may refuse
                resource.setrlimit(resource.RLIMIT_STACK, (wanted, hard))
                undo.callback(resource.setrlimit, resource.RLIMIT_STACK, (soft, hard))
        yield


def assemble_by_kernels(form: ufl.Form) -> Any:
    """Firedrake's Cofunction or matrix; or None, if the form is zero once its derivatives are expanded."""
    with activity("assembling by a kernel, which is compiled once and then cached"), collector_paused(), _deep_stack():
        if all(isinstance(own.integrand(), ufl.classes.Zero) for own in expand_derivatives(form).integrals()):
            return None
        try:
            return firedrake.assemble(form, mat_type="aij" if len(form.arguments()) == 2 else None)
        except ValueError:
            if any("Quadrature" in own.ufl_element().family() for own in form.coefficients()):
                raise InputError(
                    "a Function in a quadrature space has no values at this rule; project it into DG"
                ) from None
            raise
