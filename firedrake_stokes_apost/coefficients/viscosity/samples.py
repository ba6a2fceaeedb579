"""A variable viscosity on arrays: checked, and integrated on pieces that follow its jumps and layers."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np

from ...elements import reference_cell
from ...elements.bernstein import bernstein, lattice
from ...enclosure import quadrature
from ...enclosure.extremes import descend
from ...enclosure.partition import SHALLOW, partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...enclosure.polynomials import NotEnclosable
from ...enclosure.program import Program
from ...enclosure.ranges import enclose
from ...enclosure.translation import translate
from ...exceptions import InputError
from ...meshes.geometry import Geometry, centroids
from ...parallel.collectives import anywhere, first_point, largest

#: By dimension, the rules are exact for a viscosity of this degree.
_ORDER = {2: 14, 3: 10}
#: By dimension, pieces are split until the viscosity is this close to a polynomial of that degree.
_TOLERANCE = {2: 1e-6, 3: 1e-2}
#: Gmsh's vertices can miss a line by 10⁻¹² of their coordinates. A jump this close to a facet is taken to lie on it.
_SLIVER = 2e-11
#: A sliver counts as a film if its share of the cell, times its contrast with both sides, may be above this.
_FILM = 1e-4


def _shrunk(geometry: Geometry, pieces: Pieces, shares: np.ndarray) -> Pieces:
    """`pieces`, with their points in space moved towards each cell's centre by its share of the way."""
    centres = centroids(geometry.vertices)[pieces.cell, None]
    return dataclasses.replace(
        pieces, corners=pieces.corners + shares[pieces.cell, None, None] * (centres - pieces.corners)
    )


class Samples:
    """What is known of the viscosity `value`, for a scheme of degree `p`. All ranks must make it together."""

    def __init__(self, value: Any, geometry: Geometry, p: int) -> None:
        self.geometry = geometry
        self.value = value
        self._p = p
        d = geometry.dimension
        try:
            self.program = translate(geometry, [value])
        except NotEnclosable as obstacle:
            raise InputError(f"the viscosity holds {obstacle}. Interpolate it into a DG or CG space first") from None
        self._shrinkage = self._without_slivers()
        self._cells = cells = self.inside(Pieces.of_cells(geometry).in_order())
        #: Its enclosure on each whole cell.
        self.known = enclose(self.program, cells)
        # Each cell is measured against its own values, so that a weak zone gets as many digits as a stiff one.
        self._sizes = self._checked(cells, quadrature.rule(d, 2)[0]).max(axis=1)
        scaled = translate(geometry, [value / geometry.cell_function(self._sizes)])
        self.parts = partition(scaled, cells, _ORDER[d], _TOLERANCE[d], closest=SHALLOW)
        self._check_between_samples()
        #: Its polynomial degree in the cells, or infinity.
        self._own_degree = largest(geometry.comm, self.known.degree)
        #: The degree of its projection.
        self.degree = int(min(self._own_degree, 2 * p - 1))
        both = translate(geometry, [value, 1 / value])
        #: The projection's coefficients in each cell's orthonormal basis.
        self.modes, inverse = self._projections(both, np.ones(geometry.size, dtype=bool), self.degree)
        self._hidden, hidden_inverse = self._hidden_parts()
        #: Each cell's mean.
        self.means = self.modes[:, 0] * math.sqrt(math.factorial(d))
        self._refuse(cells.centre, self.means)
        #: Each cell's harmonic mean.
        self.soft_means = np.minimum(1 / (inverse[:, 0] * math.sqrt(math.factorial(d)) + hidden_inverse), self.means)
        self._refuse(cells.centre, self.soft_means)
        if geometry.curved.any():
            basis = reference_cell.orthonormal(d, self.degree, lattice(d + 1, 2 * self.degree + 4)[0][:, 1:])
            floor = np.maximum(self.known.low[0], 0.01 * self.soft_means)[geometry.curved]
            self.modes[geometry.curved, 1:] *= damping(
                self.modes[geometry.curved] @ basis, self.means[geometry.curved], floor
            )

    def _without_slivers(self) -> np.ndarray:
        """The share by which to shrink each cell that a jump cuts only through the round-off in its vertices."""
        geometry = self.geometry
        if not self.program.jumps:
            return np.zeros(geometry.size)
        reach = _SLIVER * largest(geometry.comm, abs(geometry.vertices))
        shares = np.minimum((geometry.dimension + 1) * reach / geometry.height.min(axis=1), 1e-3)
        cells = Pieces.of_cells(geometry)
        switches = self.program.only(self.program.jumps)
        is_cut = enclose(switches, cells).undecided
        is_cut[is_cut] = ~enclose(switches, _shrunk(geometry, cells[is_cut], shares)).undecided
        return shares * is_cut

    def inside(self, pieces: Pieces) -> Pieces:
        """`pieces` of cells or facets, moved off the slivers that round-off in the vertices leaves beyond a jump."""
        return _shrunk(self.geometry, pieces, self._shrinkage)

    def _refuse(self, points: np.ndarray, values: np.ndarray) -> None:
        """Raise on all ranks unless the `values` at `points` are positive and finite."""
        faults = {"negative": values < 0, "zero": values < 1e-300, "not finite": ~(values < 1e300)}
        for words, bad in faults.items():
            if where := first_point(self.geometry.comm, points[bad]):
                raise InputError(f"the viscosity must be positive and finite, but it is {words} near {where}")

    def _checked(self, pieces: Pieces, points: np.ndarray) -> np.ndarray:
        """The values at these barycentric points of each piece."""
        values = sample(self.program, pieces, points)[0]
        if anywhere(self.geometry.comm, ~((values > 1e-300) & (values < 1e300))):
            self._refuse(points @ pieces.corners, values)
        return values

    def _check_between_samples(self) -> None:
        """Where the enclosure does not keep it from zero or from infinity, search for the worst point."""
        low = self.parts.known.low[0]
        high = self.parts.known.high[0]
        geometry = self.geometry
        for suspect, power, words in ((~(low > 1e-13 * high), 1, "zero"), (~np.isfinite(high), -1, "infinity")):
            if anywhere(geometry.comm, suspect):
                points, values, unbounded = descend(self.program, self.parts.pieces[suspect], power)
                self._refuse(points, values)
                if where := first_point(geometry.comm, points[unbounded]):
                    raise InputError(f"the viscosity must be positive and finite, but it tends to {words} at {where}")

    def _projections(self, program: Program, cells: np.ndarray, degree: int) -> np.ndarray:
        """The outputs' L² projections in these cells, and zero in the others; indexed (output, cell, mode)."""
        d = self.geometry.dimension
        chosen = dataclasses.replace(self.parts, subdivided=cells)
        fields = max(degree - 1, self._p) if self._own_degree else degree  # enough for the rule of 1/μ too
        moments = quadrature.bernstein_moments(chosen, program, degree, degree + _ORDER[d], fields, compact=True)
        points, weights = reference_cell.quadrature(d, 2 * degree)
        tables = reference_cell.orthonormal(d, degree, points), bernstein(degree, reference_cell.barycentric(points).T)
        modes = np.zeros((len(program.outputs), len(cells), moments.shape[3]))
        modes[:, cells] = moments[:, 0].swapaxes(0, 1) @ reference_cell.fit(*tables, weights).T
        return modes / abs(self.geometry.determinant)[:, None]

    def _hidden_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Estimate what the means of μ and 1/μ miss where the enclosure is far wider than the samples' range."""
        parts = self.parts
        known = self.parts.known
        volume = self.geometry.volume
        with np.errstate(all="ignore"):
            unsampled = np.ptp([*known.corners[:, 0], known.centre[0]], axis=0) < 0.01 * known.half_width[0]
            unsampled &= (parts.unresolved & ~parts.smooth & ~parts.unbounded)[0] & ~known.undecided
            peak = np.where(unsampled, np.minimum(known.high[0] - known.centre[0], 1e100), 0.0)
            dip = np.where(unsampled & (known.low[0] > 1e-100), 1 / known.low[0] - 1 / known.centre[0], 0.0)
        peaks, dips = (
            parts.per_cell(0.05 * np.maximum(each, 0) * parts.pieces.measure) / volume for each in (peak, dip)
        )
        return peaks * self._sizes, dips / self._sizes

    @cached_property
    def facet_rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in a facet's own coordinates, and their weights."""
        d = self.geometry.dimension
        least = 4 * self._p
        degree = max(2 * self._p + _ORDER[d], least) if self._own_degree else 1
        return reference_cell.compact_quadrature(d - 1, degree)

    @cached_property
    def on_facets(self) -> np.ndarray:
        """The limits from inside each cell at the points of `facet_rule`, indexed (cell, facet, point)."""
        geometry = self.geometry
        points = reference_cell.barycentric(self.facet_rule[0]).T
        facets = self.inside(Pieces.of_facets(geometry, np.ones_like(geometry.on_boundary)))
        return self._checked(facets, points).reshape(*geometry.on_boundary.shape, len(points))

    @cached_property
    def lost_film(self) -> str | None:
        """A place where what is taken for a sliver is a film of another material, which could change the flow."""
        geometry = self.geometry
        if not anywhere(geometry.comm, self._shrinkage > 0):
            return None
        near = np.broadcast_to(self._shrinkage[:, None] > 0, geometry.on_boundary.shape)
        facets = Pieces.of_facets(geometry, near)
        film = sample(self.program, facets, reference_cell.barycentric(self.facet_rule[0]).T)[0]
        sides = np.array([self.on_facets[near], geometry.beyond(self.on_facets)[near]])
        with np.errstate(all="ignore"):
            contrast = np.maximum(sides.min(axis=0) / film, film / sides.max(axis=0)).max(axis=1)
        return first_point(geometry.comm, facets.centre[(contrast - 1) * self._shrinkage[facets.cell] > _FILM])

    @cached_property
    def harmonic_means(self) -> np.ndarray:
        """μ_H, the harmonic mean of the two sides' limits, at the points of `facet_rule`."""
        return 1 / self.geometry.facets.read(self.geometry.facets.mean(1 / self.on_facets))

    @cached_property
    def penalty_weights(self) -> np.ndarray:
        """μ_H, but at least half of the cells' harmonic mean. A facet far weaker than its cells would be a crack."""
        facets = self.geometry.facets
        softness = facets.read(facets.mean(np.broadcast_to(1 / self.soft_means[:, None], facets.indices.shape)))
        return np.maximum(self.harmonic_means, 0.5 / softness[..., None])

    @cached_property
    def steep(self) -> np.ndarray:
        """The cells in which it may vary by more than a fifth."""
        return ~(self.known.high[0] < 1.2 * self.known.low[0])

    @cached_property
    def weighted_basis(self) -> np.ndarray:
        """In the steep cells, a basis of degree p − 1 that is orthonormal with the weight μ: (cell, mode, function)."""
        d = self.geometry.dimension
        p = self._p
        points, weights = reference_cell.quadrature(d, 2 * p - 2 + self.degree)
        values = self.modes[self.steep] @ reference_cell.orthonormal(d, self.degree, points)
        sizes, axes = np.linalg.eigh(mass_matrices(values * weights, reference_cell.orthonormal(d, p - 1, points)))
        return axes / np.sqrt(np.maximum(sizes, 1e-15 * sizes[:, -1:]))[:, None]

    @cached_property
    def locking(self) -> np.ndarray:
        """How many times too stiff a cell may be under a uniform stress, as its strain is a polynomial and not 1/μ."""
        factors = np.ones(self.geometry.size)
        steep = self.steep
        factors[steep] = 1 / (self.weighted_basis[:, 0] ** 2).sum(axis=1) / self.soft_means[steep]
        return factors * (1 + self._hidden / self.means)

    @cached_property
    def rough(self) -> np.ndarray:
        """The cells in which it has a jump, a kink or a feature that is too fine for one rule."""
        subdivided = self.parts.subdivided
        points, weights = quadrature.rule(self.geometry.dimension, 2 * self._p + 6)
        values = sample(self.program, self._cells[subdivided], points)[0]
        missed = self._hidden / self.means
        missed[subdivided] += abs(values @ weights / self.means[subdivided] - 1)
        rough = ~np.isfinite(self.known.radius[0, 0]) | (missed > 1e-3)
        rough[subdivided] |= abs(1 / values @ weights * self.soft_means[subdivided] - 1) > 0.1
        return rough

    def deviation(self) -> tuple[np.ndarray, int]:
        """(μ − `soft_means`)²/μ in the rough cells, projected as `modes` is; and the degree of that projection."""
        geometry = self.geometry
        degree = 2 * self._p - 2
        excess = self.value - geometry.cell_function(self.soft_means)
        (modes,) = self._projections(translate(geometry, [excess * (excess / self.value)]), self.rough, degree)
        modes[:, 0] += self.rough * self._hidden / math.sqrt(math.factorial(geometry.dimension))
        return modes, degree


def damping(values: np.ndarray, means: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The share of its variation that a projection with these `values` may keep, to stay above half the `floor`.

    On curved cells the fields are not polynomials, so a negative part of it could make the operator indefinite.
    """
    room = means - floor / 2
    dip = means - values.min(axis=-1)
    return (room / np.maximum(dip, room))[..., None]


def mass_matrices(weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Indexed (cell, function, function), from weights indexed (cell, point) and a basis indexed (function, point)."""
    products = (basis[:, None] * basis).reshape(-1, basis.shape[1])
    return (weights @ products.T).reshape(len(weights), len(basis), len(basis))
