"""Products of stresses with the weight 1/r, where r is the viscosity over its least mean; and bounds on their errors.

Where r is constant in a cell, the modes give them exactly. Elsewhere r^½ and r^−½ are enclosed on pieces of the cell's
Alfeld split. A rule on each piece is then exact but for their distance from polynomials, which the enclosure bounds.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ...diagnostics.viscosity import lost_film
from ...elements import modes
from ...enclosure.partition import SHALLOW, partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import batches, sample
from ...enclosure.projection import restrictions
from ...enclosure.translation import translate
from ...parallel.collectives import anywhere, first_point
from ...warnings import NotGuaranteed
from .cells import Cells
from .macro import alfeld_parts

#: By dimension, the highest degree of the polynomials that stand for the roots of r.
_DEGREE = {2: 14, 3: 9}
#: By dimension, how close to those the roots should be proved to be, relative to their size.
_TOLERANCE = {2: 1e-10, 3: 1e-6}
#: Beyond this contrast inside a cell, the bound is sharper with a stress of the size of the weak part's.
_LEAP = 30


class Stress(NamedTuple):
    """The tensor `plain` + r (`strain` + `split_strain`). A part that is None is zero.

    The first two are given by each cell's modes, and the last by those of the macro element.
    """

    plain: np.ndarray | None = None
    strain: np.ndarray | None = None
    split_strain: np.ndarray | None = None


def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of two fields that are given by any numbers of modes."""
    short, long = sorted((first, second), key=lambda field: field.shape[1])
    total = long.copy()
    total[:, : short.shape[1]] += short
    return total


def _as_one(stress: Stress, r: np.ndarray) -> np.ndarray | None:
    """`plain` + r `strain`, for an r that is constant in each cell."""
    if stress.strain is None:
        return stress.plain
    return r * stress.strain if stress.plain is None else summed(stress.plain, r * stress.strain)


class _Pieces:
    """The roots of r in the cells where it `varies`."""

    def __init__(self, cells: Cells, varies: np.ndarray) -> None:
        geometry = cells.geometry
        viscosity = cells.discrete.viscosity
        d = self._dimension = cells.dimension
        self._macro = cells.macro
        whole = Pieces.of_cells(geometry)[np.repeat(np.flatnonzero(varies), d + 1)]
        corners = np.tile(alfeld_parts(d), (varies.sum(), 1, 1))
        split = Pieces(whole.cell, whole.facet, corners @ whole.corners, corners, whole.measure / (d + 1), whole.inward)
        # Each cell is measured against its own mean, so that a weak zone gets as many digits as a stiff one.
        root = ufl.sqrt(viscosity.one_sided / geometry.cell_function(viscosity.in_cells))
        program = translate(geometry, [root, 1 / root])
        self._parts = parts = partition(program, split, _DEGREE[d], _TOLERANCE[d], closest=SHALLOW)
        pieces = self.pieces = parts.pieces
        #: Takes the program's two outputs to r^½ and r^−½.
        self._scales = viscosity.ratios[pieces.cell] ** np.array([[0.5], [-0.5]])
        #: The pieces on which the enclosure does not keep r from zero or from infinity.
        self.unbounded = parts.unbounded.any(axis=0)
        #: The most that r^½ and r^−½ are on each piece.
        self.most = np.where(self.unbounded, parts.known.centre, parts.known.high) * self._scales
        misses = np.array([parts.known.miss(degree) for degree in range(_DEGREE[d] + 1)])  # (degree, root, piece)
        misses[..., self.unbounded] = 0
        self._degrees = (misses <= np.maximum(_TOLERANCE[d] * parts.known.centre, 2 * misses[-1])).all(1).argmax(0)
        self._misses = np.take_along_axis(misses, self._degrees[None, None], 0)[0] * self._scales
        #: The part of the split that each piece lies in, and its corners' barycentric coordinates there.
        self._part = pieces.barycentric.mean(axis=1).argmin(axis=1)
        self._corners = (pieces.barycentric @ np.linalg.inv(alfeld_parts(d))[self._part]).round(15)

    def _in_parts(self, stresses: Sequence[Stress], which: np.ndarray, to_parts: np.ndarray) -> np.ndarray:
        """The modes of `plain` and of the strain in these pieces' parts: (piece, mode, either, stress, ij)."""
        d = self._dimension
        cell, part = self.pieces.cell[which], self._part[which]
        matrices = to_parts[part]
        found = np.zeros((len(which), to_parts.shape[1], 2, len(stresses), d * d))
        for index, (plain, strain, split) in enumerate(stresses):
            for side, field in enumerate((plain, strain)):
                if field is not None:
                    size = field.shape[1]
                    found[:, :size, side, index] = matrices[:, :size, :size] @ field[cell].reshape(-1, size, d * d)
            if split is not None:
                own = split.reshape(len(split), d + 1, -1, d * d)[cell, part]
                found[:, : own.shape[1], 1, index] += math.sqrt(d + 1) * own
        return found

    def add_products(self, stresses: Sequence[Stress], products: np.ndarray, slack: np.ndarray) -> None:
        """Add the pieces' `Weighing.products` to those of their cells."""
        d = self._dimension
        sizes = [field.shape[1] for stress in stresses for field in stress[:2] if field is not None]
        degree = max([self._macro.element.degree - 1, *(modes.degree_of(d, size) for size in sizes)])
        nodes, to_modes = modes.interpolation(d, degree)
        to_parts = to_modes @ modes.at(degree, nodes @ alfeld_parts(d))
        for group, matrices in restrictions(self._corners, degree):
            for own_degree in np.unique(self._degrees[group]).tolist():
                points, weights, table = modes.rule(d, degree, 2 * (own_degree + degree))
                same = np.flatnonzero(self._degrees[group] == own_degree)
                for chosen in (same[batch] for batch in batches(len(same), len(weights))):
                    which = group[chosen]
                    pieces = self.pieces[which]
                    fields = self._in_parts(stresses, which, to_parts)
                    flat = (matrices if matrices.ndim == 2 else matrices[chosen]) @ fields.reshape(
                        *fields.shape[:2], -1
                    )
                    fields = np.moveaxis(flat.reshape(fields.shape), (1, 2), (4, 0))  # (side, piece, stress, ij, mode)
                    plain, strain = (fields.reshape(-1, table.shape[1]) @ table.T).reshape(*fields.shape[:-1], -1)
                    roots = sample(self._parts.program, pieces, points) * self._scales[:, which, None]
                    roots = (roots * np.sqrt(weights))[:, :, None, None]
                    values = (roots[1] * plain + roots[0] * strain).reshape(len(which), len(stresses), -1)
                    found = values @ values.swapaxes(1, 2)
                    # Each weighted stress lies this near to a polynomial, under the rule and under the integral.
                    near = (self._misses[::-1, which, None] * np.sqrt((fields**2).sum(axis=(3, 4)))).sum(axis=0)
                    errors = near[:, :, None] * (2 * np.sqrt(found.diagonal(0, 1, 2)) + 3 * near)[:, None]
                    measure = pieces.measure[:, None, None]
                    np.add.at(products, pieces.cell, measure * found)
                    np.add.at(slack, pieces.cell, measure * (errors + errors.swapaxes(1, 2)))


class Weighing:
    """The viscosity of one mesh, as the bounds take it. All ranks must make it together."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        viscosity = cells.discrete.viscosity
        comm = cells.discrete.comm
        #: The least and the most that r may be in each cell.
        self.low, self.high = np.ones((2, cells.geometry.size))
        #: Its mean and its harmonic mean. They serve only to make the bounds sharp.
        self.means = self.soft_means = viscosity.ratios
        #: Why the products are not proved, if they are not.
        self.caveats: list[str] = []
        self._pieces = None
        if (samples := viscosity.samples) is None:
            return
        self.caveats += lost_film(samples)
        self.soft_means = samples.soft_means / viscosity.least
        self.low, self.high = samples.known.low[0] / viscosity.least, samples.known.high[0] / viscosity.least
        self._varies = varies = ~(self.low == self.high)
        if not anywhere(comm, varies):
            return
        self._pieces = found = _Pieces(cells, varies)
        most = np.zeros((cells.geometry.size, 2))
        np.maximum.at(most, found.pieces.cell, found.most.T**2)
        self.high[varies], self.low[varies] = most[varies, 0], 1 / most[varies, 1]
        if where := first_point(comm, found.pieces.centre[found.unbounded]):
            cause = f"the viscosity is not proved to be positive and finite near {where}; refine there"
            self.caveats += [NotGuaranteed.about("the viscosity is not enclosed", cause)]

    def times(self, field: np.ndarray, degree: int) -> np.ndarray:
        """A polynomial of `degree` that lies near to r times `field`, with the weight 1/r.

        That is nearly its projection. But where r leaps inside a cell, the weak part decides what is near.
        """
        viscosity = self._cells.discrete.viscosity
        d = self._cells.dimension
        size = modes.count(d, degree)
        result = modes.padded(field, size) * self.low[:, None, None, None]
        if self._pieces is not None and (samples := viscosity.samples) is not None:
            _, weights, table = modes.rule(d, max(degree, samples.degree), 2 * degree + samples.degree)
            r = samples.modes[self._varies] @ table[:, : samples.modes.shape[1]].T
            r *= weights * math.sqrt(math.factorial(d)) / viscosity.least
            values = table[:, : field.shape[1]] @ field[self._varies].reshape(-1, field.shape[1], d * d)
            result[self._varies] = (table[:, :size].T @ (r[..., None] * values)).reshape(-1, size, d, d)
            leaps = (self.high > _LEAP * self.low) & samples.rough
            result[leaps] = modes.padded(field[leaps], size) * self.soft_means[leaps, None, None, None]
        return result

    def products(self, stresses: Sequence[Stress]) -> tuple[np.ndarray, np.ndarray]:
        """∫_K A:B/r for each pair of the `stresses`, and how far that may be off. Both are indexed (cell, A, B)."""
        cells = self._cells
        r = self.low[:, None, None, None]
        plain = [_as_one(each, r) for each in stresses]
        split = [None if each.split_strain is None else r * each.split_strain for each in stresses]
        products, slack = np.zeros((2, cells.geometry.size, len(stresses), len(stresses)))
        for i, j in np.ndindex(products.shape[1:]):
            if (first := plain[i]) is not None and (second := plain[j]) is not None and i <= j:
                size = min(first.shape[1], second.shape[1])
                products[:, i, j] += cells.products(first[:, :size], second[:, :size]) / (1 + (i == j))
            if (first := split[i]) is not None and (second := split[j]) is not None and i <= j:
                products[:, i, j] += cells.products(first, second) / (1 + (i == j))
            if (first := plain[i]) is not None and (second := split[j]) is not None:
                products[:, i, j] += cells.work(first, second)
        products = (products + products.swapaxes(1, 2)) / self.low[:, None, None]
        if self._pieces is not None:
            products[self._varies] = 0
            self._pieces.add_products(stresses, products, slack)
        return products, slack
