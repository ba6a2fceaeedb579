"""Data as a straight list of scalar operations, which can be run on points or on ranges."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ..meshes.geometry import Geometry


class Step(NamedTuple):
    """An operation on the results of earlier steps, given by their indices."""

    name: str
    operands: tuple[int, ...] = ()
    #: A number, an axis, a polynomial, or for "test" the signs of its operand that make it true.
    parameter: Any = None


#: The switches that can make a value jump, unlike those of "abs" and "max". "wrap" is (a mod 2π) − π.
JUMPS = ("test", "atan2", "wrap")


def _degree(step: Step, degrees: list[float]) -> float:
    known = [degrees[operand] for operand in step.operands]
    if step.name in ("coordinate", "polynomial"):
        return 1 if step.name == "coordinate" else step.parameter.degree
    if step.name in ("add", "scale", "shift", "multiply"):
        return sum(known) if step.name == "multiply" else max(known)
    if step.name == "power" and step.parameter > 0 and step.parameter % 1 == 0:
        return known[0] * step.parameter
    if step.name == "select" and known[0] == 0:
        return max(known)
    return math.inf if any(known) else 0


@dataclass(frozen=True, eq=False)
class Program:
    """`outputs` are indices of `steps`. It belongs to one mesh, and to the values that its Functions had."""

    geometry: Geometry
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    @classmethod
    def needed_for(cls, geometry: Geometry, steps: Iterable[Step], outputs: Iterable[int]) -> "Program":
        """The program without the steps that no output depends on."""
        steps = list(steps)
        outputs = list(outputs)
        needed = set(outputs)
        for index in reversed(range(len(steps))):
            needed.update(steps[index].operands if index in needed else ())
        place = {old: new for new, old in enumerate(sorted(needed))}
        kept = [steps[old]._replace(operands=tuple(place[i] for i in steps[old].operands)) for old in place]
        return cls(geometry, tuple(kept), tuple(place[output] for output in outputs))

    @cached_property
    def _degrees(self) -> list[float]:
        degrees: list[float] = []
        for step in self.steps:
            degrees.append(_degree(step, degrees))
        return degrees

    @property
    def degree(self) -> float:
        """The outputs' polynomial degree in each cell, or infinity."""
        return max((self._degrees[output] for output in self.outputs), default=0)

    @cached_property
    def jumps(self) -> tuple[int, ...]:
        """The steps that could make the outputs jump inside a cell."""
        return tuple(index for index, step in enumerate(self.steps) if step.name in JUMPS and self._degrees[index] > 0)

    def only(self, outputs: Iterable[int]) -> "Program":
        """The program that gives the results of these steps."""
        return Program.needed_for(self.geometry, self.steps, outputs)

    @property
    def compiles(self) -> bool:
        """Whether a form's own assembly has all its functions, at full precision."""
        return not any(
            step.name in ("erfc", "asinh", "atanh", "besseli", "besselk")
            or (step.name in ("besselj", "bessely") and step.parameter % 1)
            for step in self.steps
        )

    def run(self) -> Iterator[tuple[int, Step, list[int]]]:
        """Each step, with its index and the results that no later step needs."""
        last = {operand: index for index, step in enumerate(self.steps) for operand in step.operands}
        for index, step in enumerate(self.steps):
            yield index, step, [i for i in set(step.operands) if last[i] == index and i not in self.outputs]
