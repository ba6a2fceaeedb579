"""Times the stages of the work, and says on standard error what a long one is doing."""

import contextlib
import contextvars
import math
import os
import sys
import threading
import time
from collections.abc import Iterator

from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from ..exceptions import InputError
from .address_space import OutOfMemory, claim_buffers, is_out_of_memory, out_of_memory

#: The seconds after which a stage reports its progress, and the environment variable that overrides them.
_PATIENCE = 5.0
PATIENCE_VARIABLE = "STOKES_APOST_PROGRESS_SECONDS"
_STAGES = {
    "mesh": "measuring the mesh and the viscosity",
    "load": "integrating the data",
    "spaces": "numbering the unknowns",
    "matrix": "assembling the matrix",
    "factor": "setting up the solver",
    "iterate": "iterating",
    "outside": "running your solver",
    "estimate": "estimating the error",
    "goals": "solving for the goals",
    "pressure": "recovering the pressure",
}

_is_wanted = contextvars.ContextVar("is_wanted", default=True)
#: For each activity that has begun, the event that ends it. Only the innermost one reports.
_open: list[threading.Event] = []


def _patience() -> float:
    text = os.environ.get(PATIENCE_VARIABLE) or str(_PATIENCE)
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text) if _is_wanted.get() and COMM_WORLD.rank == 0 else math.inf
    raise InputError(f"{PATIENCE_VARIABLE} must be a positive number of seconds, or inf, not {text!r}")


def _tell(words: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # its reader may have gone
            print(f"stokes-apost: {words}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def shown(is_wanted: bool) -> Iterator[None]:
    """Set whether long stages report their progress within this block."""
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def announce(words: str, seconds: float) -> None:
    """Report a call into PETSc that takes about so many seconds before it starts. No thread can print during it."""
    if seconds > _patience():
        _tell(f"{words} ...")


@contextlib.contextmanager
def activity(words: str) -> Iterator[None]:
    """Say `words` if the block takes long, again whenever its time has about doubled, and if memory runs out."""
    patience = _patience()
    start = time.perf_counter()
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(min(max(time.perf_counter() - start, patience), threading.TIMEOUT_MAX)):
            if _open[-1:] == [ended]:
                _tell(f"{words}, {time.perf_counter() - start:.0f} s so far")

    _open.append(ended)
    if math.isfinite(patience):
        with contextlib.suppress(RuntimeError):  # a limit may leave no room for a thread
            threading.Thread(target=watch, daemon=True).start()
    try:
        claim_buffers()
        yield
    except (MemoryError, PETSc.Error) as error:
        if isinstance(error, OutOfMemory) or not is_out_of_memory(error):
            raise
        raise out_of_memory(words, on_all_ranks=False) from error
    finally:
        _open.remove(ended)
        ended.set()


@contextlib.contextmanager
def stage(name: str, times: dict[str, float]) -> Iterator[None]:
    """An activity whose seconds are added to ``times[name]``, and that shows in PETSc's -log_view."""
    start = time.perf_counter()
    with PETSc.Log.Event(f"Stokes{name.title()}"), activity(_STAGES[name]):
        yield
    times[name] = times.get(name, 0.0) + time.perf_counter() - start
