"""Makes a failure on some ranks an error on all."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from .parallel import Comm

#: The seconds that a rank which has failed waits for the others, in a block that communicates.
PATIENCE = 60.0
_POLL_SECONDS = 0.01


def cause_of(error: Exception) -> str:
    """Words for any exception, on one line."""
    return ": ".join(filter(None, [type(error).__name__, " ".join(str(error).split())]))


@contextlib.contextmanager
def together(comm: Comm, reworded: Callable[[Exception], Exception], patience: float = math.inf) -> Iterator[None]:
    """If the block fails on any rank, raise on all what `reworded` makes of the first such exception.

    If the block communicates, the other ranks may be stuck in it, waiting for the one that failed.
    That one then raises its exception alone after `patience` seconds, which ends the program.
    """
    apart, caught = comm.Dup(), None  # so that nothing here can match a message of the block
    try:
        yield
    except Exception as error:
        caught = error
    arrival, deadline = apart.Ibarrier(), time.monotonic() + patience
    while caught is not None and not arrival.Test():
        if time.monotonic() > deadline:
            raise caught
        time.sleep(_POLL_SECONDS)
    arrival.Wait()
    errors = apart.allgather(caught and reworded(caught))
    apart.Free()
    for failure in filter(None, errors):
        raise failure from caught
