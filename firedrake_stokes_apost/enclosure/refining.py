"""Adaptive integration by samples alone, for integrands with singular points."""

from collections.abc import Callable

import numpy as np

from ..parallel.collectives import anywhere, total
from .partition import at_resolution
from .pieces import Pieces
from .points import batches, sample
from .program import Program
from .quadrature import rule

#: By dimension, how many pieces may be made.
_BUDGET = {2: 40_000, 3: 8_000}


def _two_rules(program: Program, pieces: Pieces, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The integrals by the rule of `degree`, indexed (output, piece), and how far off each may be."""
    (fine, fine_weights), (coarse, coarse_weights) = (rule(pieces.dimension, n) for n in (degree, degree - 4))
    points = np.vstack([fine, coarse, np.eye(pieces.dimension + 1)])
    results = []
    for part in (pieces[batch] for batch in batches(len(pieces), len(points))):
        first, second, corners = np.split(sample(program, part, points), [len(fine), len(fine) + len(coarse)], axis=2)
        with np.errstate(all="ignore"):
            integral = first @ fine_weights
            # At a singular corner both rules are wrong, and may agree by chance.
            is_regular = np.isfinite(corners).all(axis=2) & np.isfinite(second).all(axis=2)
            error = np.where(is_regular, abs(integral - second @ coarse_weights), abs(integral))
        results.append(np.array([integral, error]) * part.measure)
    integrals, errors = np.concatenate(results, axis=2)
    return integrals, errors


def refined_integrals(
    program: Program, pieces: Pieces, degree: int, allowed: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs' integrals over the `pieces` of each cell, indexed (output, cell), and how far off they may be.

    `allowed` takes the integrals so far, and gives the error that each output's sum may have. All ranks must call this.
    """
    comm = program.geometry.comm
    pieces = pieces.in_order()
    integrals, errors = _two_rules(program, pieces, degree)
    most = total(comm, len(pieces)) + _BUDGET[pieces.dimension]
    while (count := total(comm, len(pieces))) < most:
        limits = allowed(integrals)
        unresolved = comm.allreduce(errors.sum(axis=1)) > limits
        split = (errors[unresolved] > limits[unresolved, None] / count).any(axis=0) & ~at_resolution(program, pieces)
        if not anywhere(comm, split):
            break
        children = pieces[split].bisected(pieces.dimension)
        new_integrals, new_errors = _two_rules(program, children, degree)
        integrals = np.hstack([integrals[:, ~split], new_integrals])
        errors = np.hstack([errors[:, ~split], new_errors])
        pieces = Pieces.joined([pieces[~split], children])
    sums = np.array(
        [np.bincount(pieces.cell, row, program.geometry.size) for row in (*integrals, *errors)], dtype=float
    )
    return sums[: len(integrals)], sums[len(integrals) :]
