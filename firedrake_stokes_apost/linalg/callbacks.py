"""Keeps exceptions from passing through PETSc, whose multigrid is then left with vectors that it frees twice.

Python code that PETSc calls holds its exception back and gives NaN, which stops the iteration on every rank.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from ..parallel.collectives import Comm
from ..parallel.failures import first_error

#: The signals whose Python handlers commonly raise.
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)

#: The exceptions that wait for PETSc to return.
held: list[BaseException] = []


@contextlib.contextmanager
def holding_back() -> Iterator[None]:
    """For code that PETSc calls: keep its exception in `held`."""
    try:
        yield
    except BaseException as error:
        held.append(error)


@contextlib.contextmanager
def _signals_held_back() -> Iterator[None]:
    """Python handles a signal on entering a callback, before that can catch anything."""

    def patient(handler: Callable[..., Any]) -> Callable[..., None]:
        def handle(*arguments: Any) -> None:
            with holding_back():
                handler(*arguments)

        return handle

    with contextlib.ExitStack() as undo:
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                undo.callback(signal.signal, number, handler)
                signal.signal(number, patient(handler))
        yield


@contextlib.contextmanager
def raising_afterwards(comm: Comm) -> Iterator[None]:
    """For a call into PETSc: raise what was held back during it, on every rank."""
    try:
        with _signals_held_back():
            yield
    finally:
        errors = held.copy()
        held[:] = []
        if errors and comm.size == 1:
            raise errors[0]
    if (first := first_error(comm, errors[0] if errors else None)) is not None:
        raise errors[0] if errors else first
