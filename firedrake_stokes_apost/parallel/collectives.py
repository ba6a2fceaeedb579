"""Reductions, printing and warnings that give every rank the same answer."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from firedrake import COMM_WORLD
from mpi4py import MPI

from ..warnings import Diagnostic
from .warning_log import issue

T = TypeVar("T")
Comm = MPI.Intracomm


def _reduced(comm: Comm, value: T, operation: MPI.Op) -> T:
    return comm.allreduce(value, operation) if comm.size > 1 else value


def total(comm: Comm, values: Any) -> float:
    """The sum of all entries on all ranks."""
    return _reduced(comm, float(np.asarray(values).sum()), MPI.SUM)


def largest(comm: Comm, values: Any) -> float:
    """The largest entry on any rank."""
    return _reduced(comm, float(np.asarray(values, dtype=float).max(initial=-np.inf)), MPI.MAX)


def smallest(comm: Comm, values: Any) -> float:
    """The smallest entry on any rank."""
    return _reduced(comm, float(np.asarray(values, dtype=float).min(initial=np.inf)), MPI.MIN)


def anywhere(comm: Comm, flags: Any) -> bool:
    """Whether any entry on any rank is true."""
    return _reduced(comm, bool(np.asarray(flags).any()), MPI.LOR)


def point_text(point: Any) -> str:
    size = max(map(abs, point))
    return "(" + ", ".join(f"{c if abs(c) > 1e-12 * size else 0:.6g}" for c in point) + ")"


def first_point(comm: Comm, points: np.ndarray) -> str | None:
    """The lexicographically first of all ranks' points, as text for a message; None if there are none."""
    found = [point for point in comm.allgather(min(points.tolist(), default=None)) if point is not None]
    return point_text(min(found)) if found else None


def on_root(comm: Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0 alone, and give its result or its exception to every rank."""
    result: Any = None
    error = None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as caught:
            error = caught
    shared, shared_error = comm.bcast((result, error)) if comm.size > 1 else (result, error)
    if shared_error is not None:
        raise error or shared_error
    return shared


def say(comm: Comm, text: str) -> None:
    """Print from one rank."""
    if comm.rank == 0:
        print(text, flush=True)


def warn(message: Diagnostic, comm: Comm = COMM_WORLD) -> None:
    """Issue a warning that `about` has made. All ranks must, so that a filter raises it on all. One prints it."""
    issue(message, prints=comm.rank == 0)
