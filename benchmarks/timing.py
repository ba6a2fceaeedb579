"""Times two jobs in turn, so that a change in the machine's speed reaches both."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")


def ratio(job: Callable[[T], int], pair: Sequence[T], repeats: int) -> tuple[int, str]:
    """The dofs that `job` returns last, and in words its median time on the first of `pair` over that on the second."""
    times = []
    for each in [*pair] * (repeats + 1):  # the first pair makes the elements and tables
        start = time.perf_counter()
        dofs = job(each)
        times.append(time.perf_counter() - start)
    first, second = statistics.median(times[2::2]), statistics.median(times[3::2])
    return dofs, f"{first / second:.2f} times as long ({first:.2f} s against {second:.2f} s)"
