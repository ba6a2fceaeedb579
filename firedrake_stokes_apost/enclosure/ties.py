"""Which side a comparison is on when its two sides agree on a whole facet, to within round-off."""

from collections.abc import Iterator

import numpy as np

from .program import Program

#: A level that is zero to this many times its round-off counts as zero.
TIE = 100


def _constants(program: Program, index: int, factor: float = 1.0) -> Iterator[tuple[float, float]]:
    """The numbers in the sum at step `index`, each with the size of what it adds; infinity for a factor."""
    name, operands, number = program.steps[index]
    if name in ("shift", "scale"):
        yield number, abs(factor * number) if name == "shift" else np.inf
    if name in ("shift", "scale", "add"):
        for operand in operands:
            yield from _constants(program, operand, factor * number if name == "scale" else factor)


def tied_sign(program: Program, index: int, level: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """The sign of step `index` on pieces where it is within `slack` of zero. `level` is indexed (point, piece).

    That is zero, unless the user has allowed for round-off already, as in ``y > 1 - 1e-14``. Such a margin shows in
    the numbers: one is itself within the slack, or is nearly a short decimal. Next to a number such as π, only a level
    well above the round-off can be told for a margin.
    """
    least = np.full(level.shape[1], np.inf)
    for number, size in _constants(program, index):
        excess = abs(number - float(f"{number:.10g}")) / abs(number)
        if size < np.inf:
            least[size <= slack] = 0
        if excess > 1.2 * np.finfo(float).eps:
            least = np.minimum(least, 0 if excess < 1e-12 else 2 * slack / TIE)
    return (level.min(axis=0) > least) * 1.0 - (level.max(axis=0) < -least)
