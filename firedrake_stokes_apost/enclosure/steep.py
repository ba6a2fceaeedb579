"""Keeps a steep term, such as the tail of a narrow peak, from spoiling what is known of the smooth terms beside it.

Its complex discs are huge, but its interval may be tiny. So it is carried as a constant plus a bounded remainder.
"""

from typing import NamedTuple

import numpy as np

from . import arithmetic
from .arithmetic import Range
from .program import Step

#: A step is steep where its second disc is this many times as wide as its interval.
_STEEP = 100


class Split(NamedTuple):
    """A quantity that is within `rest` of a function with the discs and the degree of `smooth`."""

    smooth: Range
    rest: np.ndarray


def _most(a: Range) -> np.ndarray:
    return np.maximum(abs(a.low), abs(a.high))


def split_off_steep(step: Step, result: Range, operands: list[Range], parts: list[Split | None]) -> Split | None:
    """The `result` of a step in two parts, from those of its operands; None if nothing is steep."""
    if step.name in ("add", "shift", "scale", "multiply"):
        if not any(parts):
            return None
        smooth_parts, rests = zip(*(part or (a, 0.0) for part, a in zip(parts, operands, strict=True)), strict=True)
        if step.name == "multiply":
            rest = (_most(operands[0]) + rests[0]) * rests[1] + rests[0] * _most(operands[1])
        else:
            rest = sum(rests) * (abs(step.parameter) if step.name == "scale" else 1.0)
        return Split(arithmetic.apply(step.name, list(smooth_parts), step.parameter), rest)
    half = (result.high - result.low) / 2
    steep = np.isfinite(half) & ~(result.radius[1] <= _STEEP * half)
    if not steep.any():
        return None
    middle = result.low + half
    zero = np.zeros(result.radius.shape)
    return Split(Range(middle, middle, middle + zero, zero, zero[0]).where(steep, result), np.where(steep, half, 0.0))
