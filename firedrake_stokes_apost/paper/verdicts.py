"""A claim with its verdict, and the words that the tests of claims share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..reports.study import Study


@dataclass(frozen=True)
class Claim:
    statement: str
    test: str
    measured: str
    #: None if the experiments that were run cannot tell.
    holds: bool | None
    #: Whether the test fails on the paper's own experiment, and passes only further towards the limit.
    late: bool = False

    @property
    def verdict(self) -> str:
        words = {True: "holds", False: "does not hold", None: "not tested"}[self.holds]
        return f"{words}, after a pre-asymptotic range" if self.late else words


def listed(values: Iterable[float], style: str = ".2f") -> str:
    return ", ".join(format(value, style) for value in values)


def degrees(studies: list[Study]) -> str:
    return "p = " + listed((study.records[0].degree for study in studies), "d")


def rates(studies: list[Study], of: str, points: int = 3) -> list[float]:
    """A study with no rate has NaN, which passes no test."""
    return [study.rate(of, points=points) or math.nan for study in studies]
