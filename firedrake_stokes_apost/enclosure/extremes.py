"""Searches pieces for the point at which a positive output comes closest to zero or to infinity."""

import dataclasses

import numpy as np

from ..elements.bernstein import lattice
from .pieces import Pieces
from .points import sample
from .program import Program

#: Each step samples a simplex about the best point so far, this much smaller than the last.
_SHRINK = 0.7
#: After this many steps the simplex is 10⁻⁹ of the piece.
_STEPS = 58


def descend(program: Program, pieces: Pieces, power: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each piece: the least point of the output to this `power`, the output there, and whether it falls to zero.

    A search ends at a value that is not positive and finite, or once the samples about its point are alike.
    """
    count = pieces.dimension + 1
    weights = lattice(count, 5)[0]
    offsets = np.eye(count) - 1 / count
    best = np.full((len(pieces), count), 1 / count)  # barycentric in the piece
    values = np.ones(len(pieces))
    earlier = np.zeros(len(pieces))
    active = np.arange(len(pieces))
    for step in range(_STEPS):
        size = _SHRINK**step
        own = pieces[active]
        # The corners stay just inside, since on a face a switch could take the neighbour's branch.
        corners = np.maximum(best[active, None] + size * offsets, 1e-3 * size)
        corners /= corners.sum(axis=2, keepdims=True)
        window = dataclasses.replace(own, corners=corners @ own.corners, barycentric=corners @ own.barycentric)
        found = sample(program, window, weights)[0]  # (piece, point)
        with np.errstate(all="ignore"):
            keys = np.where((found > 0) & np.isfinite(found), found**power, -np.inf)
        rows = np.arange(len(active))
        least = keys.argmin(axis=1)
        best[active] = np.einsum("pc,pcv->pv", weights[least], corners)
        values[active] = found[rows, least]
        if step == _STEPS // 2:
            earlier[active] = keys[rows, least]
        active = active[(keys[rows, least] > 0) & (keys[rows, least] < 0.9 * keys.max(axis=1))]
        if not len(active):
            break
    falls = np.zeros(len(pieces), dtype=bool)
    falls[active] = values[active] ** power < 0.2 * earlier[active]
    return np.einsum("pv,pvi->pi", best, pieces.corners), values, falls
