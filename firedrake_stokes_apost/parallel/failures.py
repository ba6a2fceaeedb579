"""Makes a failure on some ranks an error on all."""

import contextlib
import math
import pickle
import time
from collections.abc import Callable, Iterator

from .collectives import Comm
from .warning_log import outside_the_run

#: The seconds that a rank which has failed waits for the others, in a block that communicates.
PATIENCE = 60.0
_POLL_SECONDS = 0.01


def cause_of(error: Exception) -> str:
    """Words for any exception, on one line."""
    return ": ".join(filter(None, [type(error).__name__, " ".join(str(error).split())]))


def _for_other_ranks(error: BaseException) -> BaseException:
    """A copy of the error that can be sent to other ranks, so that every rank takes the same handlers."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"another rank was stopped by {error!r}")


def first_error(comm: Comm, error: BaseException | None) -> BaseException | None:
    """On every rank, a copy of the error of the lowest rank that has one."""
    errors = comm.allreduce([] if error is None else [_for_other_ranks(error)])
    return errors[0] if errors else None


@contextlib.contextmanager
def together(comm: Comm, reworded: Callable[[Exception], Exception], patience: float = math.inf) -> Iterator[None]:
    """If the block fails on any rank, raise on all what `reworded` makes of the first such exception.

    If the block communicates, the other ranks may be stuck in it, waiting for the one that failed.
    That one then raises its exception alone after `patience` seconds, which ends the program.
    """
    apart = comm.Dup()  # so that nothing here can match a message of the block
    caught = None
    try:
        yield
    except Exception as error:
        caught = error
    arrival = apart.Ibarrier()
    deadline = time.monotonic() + patience
    while caught is not None and not arrival.Test():
        if time.monotonic() > deadline:
            raise caught
        time.sleep(_POLL_SECONDS)
    arrival.Wait()
    failure = first_error(apart, None if caught is None else reworded(caught))
    apart.Free()
    if failure is not None:
        raise failure from caught


@contextlib.contextmanager
def users_code(comm: Comm) -> Iterator[None]:
    """For a call of the user's own function on all ranks. If it raises on one, so do the others."""
    in_step = together(comm, lambda error: error, PATIENCE) if comm.size > 1 else contextlib.nullcontext()
    with outside_the_run(), in_step:
        yield
