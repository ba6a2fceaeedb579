"""Projects enclosed data onto polynomials in each cell or on each facet, with bounds on all that this misses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..elements import modes
from ..elements.reference_cell import face_corners
from .partition import Partition
from .points import BATCH, batches, sample
from .ranges import Enclosure

#: A distance from polynomials below this share of the data is round-off.
ROUND_OFF = 1e-14
#: By the pieces' dimension, how far a rule's degree may exceed twice that of the projection.
_SURPLUS = {1: 40, 2: 28, 3: 18}


@dataclass(frozen=True)
class Projection:
    """Arrays are indexed by cell, or (cell, facet). They are zero where nothing was asked for."""

    #: Indexed (..., mode, output), in the basis of `elements.modes`.
    modes: np.ndarray
    #: Bounds on the L² distance of this polynomial from the data, and from their true projection.
    rest: np.ndarray
    error: np.ndarray
    #: A bound on the integral of the data less this polynomial.
    lost: np.ndarray
    #: Where some samples had no finite value, so that only their interval is known.
    guessed: np.ndarray

    def only(self, mask: np.ndarray) -> "Projection":
        return Projection(*((part.T * mask.T).T for part in vars(self).values()))


def restrictions(corners: np.ndarray, degree: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups of pieces, each with the matrices that restrict the modes of a whole cell or facet to them."""
    size = corners.shape[1]
    nodes, to_modes = modes.interpolation(size - 1, degree)
    is_whole = (corners.max(axis=2) == 1).all(axis=1)
    order = corners.argmax(axis=2) @ size ** np.arange(size)
    for key in np.unique(order[is_whole]):
        group = np.flatnonzero(is_whole & (order == key))
        yield group, to_modes @ modes.at(degree, nodes @ corners[group[0]])
    parts = np.flatnonzero(~is_whole)
    step = max(BATCH // len(nodes), 1)
    for start in range(0, len(parts), step):
        group = parts[start : start + step]
        yield group, to_modes @ modes.at(degree, nodes @ corners[group])


def _rules(
    parts: Partition, chosen: np.ndarray, outputs: slice, degree: int, tolerance: float, with_rest: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose the degree of each piece's rule, and return it with two bounds.

    They bound the data's distance from the polynomials whose square the rule integrates exactly, and from those whose
    product with a polynomial of `degree` it does.
    """
    known = parts.known[chosen]
    surplus = _SURPLUS[parts.pieces.dimension]
    rules = np.arange(2 * degree + 1, 2 * degree + surplus + 2, 2)  # Gauss rules have odd degrees
    bounded = np.isfinite(known.half_width[outputs])
    size = np.linalg.norm(np.fmax(np.where(bounded, abs(known.centre[outputs]), 0.0), parts.size[outputs]), axis=0)

    def distance(n: int) -> np.ndarray:
        found = np.linalg.norm(np.where(bounded, np.minimum(known.miss(n)[outputs], 1e100), 0.0), axis=0)
        return np.where(found > ROUND_OFF * size, found, 0.0)

    linear = np.array([distance(rule - degree) for rule in rules.tolist()])  # (rule, piece)
    squared = np.array([distance(rule // 2) for rule in rules.tolist()]) if with_rest else linear
    least = (squared <= np.maximum(tolerance * size, 2 * squared[-1])).argmax(axis=0)
    pieces = np.arange(len(least))
    return rules[least], squared[least, pieces], linear[least, pieces]


def _fill_in(values: np.ndarray, known: Enclosure, outputs: slice) -> np.ndarray:
    """Where an output has a sample that is not finite, put the middle of its interval in place of all on that piece.

    `values` are indexed (output, piece, point). Return how far the data may be from them on each piece.
    """
    half_width = known.half_width[outputs]
    undefined = ~np.isfinite(values).all(axis=2)
    bounded = undefined & np.isfinite(half_width)
    values[undefined] = 0
    values[bounded] = (known.low[outputs][bounded] + half_width[bounded])[:, None]
    return np.where(bounded, half_width, 0.0).sum(axis=0)


def project(
    parts: Partition,
    outputs: slice,
    degree: int,
    cells: np.ndarray | None = None,
    tolerance: float = ROUND_OFF,
    with_rest: bool = True,
) -> Projection:
    """Project these outputs onto `degree` in `cells`. Each piece takes the lowest rule that meets `tolerance`.

    Without `with_rest` the rules are cheaper, and `rest` means nothing. Nor do the bounds, where `parts` is unbounded.
    """
    geometry = parts.program.geometry
    k = parts.pieces.dimension
    chosen = np.arange(len(parts.pieces)) if cells is None else np.flatnonzero(cells[parts.pieces.cell])
    pieces = parts.pieces[chosen]
    program = parts.program.only(parts.program.outputs[outputs])
    measure = geometry.volume
    owner = pieces.cell
    corners = pieces.barycentric
    if k < geometry.dimension:
        measure = geometry.facet_area
        owner = pieces.cell * (k + 2) + pieces.facet
        corners = np.take_along_axis(corners, face_corners(k + 2)[pieces.facet, None], axis=2)
    shape = (modes.count(k, degree), len(program.outputs))

    rules, squared, linear = _rules(parts, chosen, outputs, degree, tolerance, with_rest)
    own = np.zeros((len(pieces), *shape))
    squares = np.zeros(len(pieces))
    guessed = np.zeros(len(pieces))
    for rule in np.unique(rules):
        points, weights, table = modes.rule(k, degree, int(rule))
        same = np.flatnonzero(rules == rule)
        for group in (same[batch] for batch in batches(len(same), len(weights))):
            values = sample(program, pieces[group], points, parts.literal)
            if not np.isfinite(values).all():
                guessed[group] = _fill_in(values, parts.known[chosen[group]], outputs)
            found = values @ (table * weights[:, None])  # (output, piece, mode)
            own[group] = found.transpose(1, 2, 0)
            if with_rest:
                squares[group] = ((values - found @ table.T) ** 2).sum(axis=0) @ weights

    result = np.zeros((measure.size, *shape))
    share = pieces.measure / measure.ravel()[owner]
    for group, matrices in restrictions(corners, degree):
        np.add.at(result, owner[group], matrices.swapaxes(-1, -2) @ own[group] * share[group, None, None])
    for group, matrices in restrictions(corners, degree) if with_rest else ():
        squares[group] += ((own[group] - matrices @ result[owner[group]]) ** 2).sum(axis=(1, 2))

    def integral(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values * pieces.measure, measure.size).reshape(measure.shape)

    squared = squared + guessed
    linear = linear + guessed
    # No polynomial exceeds its root mean square by more than the number of modes.
    lost = 2 * integral(linear)
    error = np.minimum(2 * np.sqrt(integral(linear**2)), lost * shape[0] / np.sqrt(measure))
    rest = np.sqrt(integral(squares)) + 2 * np.sqrt(integral(squared**2))
    return Projection(result.reshape(*measure.shape, *shape), rest, error, lost, integral(guessed) > 0)
