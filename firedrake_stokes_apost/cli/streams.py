"""Output whose reader may leave early, as `head` does."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any, TextIO


class _Outlasting:
    """A stream that discards what is written once its reader has gone."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())

    def write(self, text: str) -> int:
        with self._guard():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()


@contextlib.contextmanager
def outlast_readers() -> Iterator[None]:
    """Go on in silence when a pipe closes, so that a run still writes its results and its ranks stay in step."""
    # To ignore the signal would not last: PETSc installs its own handler when it is imported.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
    streams = sys.stdout, sys.stderr
    guarded = [stream and _Outlasting(stream) for stream in streams]  # a closed one is None
    sys.stdout, sys.stderr = guarded
    try:
        yield
    finally:
        for stream in filter(None, guarded):
            stream.flush()
        sys.stdout, sys.stderr = streams
        with contextlib.suppress(ValueError):  # only the main thread may
            signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # Python's own setting; this drops a pending signal
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
