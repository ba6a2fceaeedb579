"""Splits cells or facets until a program is close to a polynomial on each piece, or a limit is met.

Every choice depends only on a cell's coordinates and on sums over all ranks, so any number of ranks splits alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..meshes.geometry import Geometry
from ..parallel.collectives import anywhere, total
from .pieces import Pieces
from .program import Program
from .ranges import Enclosure, enclose
from .ties import TIE

#: By the pieces' dimension, how often one pass bisects a piece.
_BISECTIONS = {1: 3, 2: 2, 3: 3}
#: How many pieces a pass may bisect in all. The cells that need it share this evenly.
_BUDGET = {1: 4000, 2: 1500, 3: 600}
#: How many pieces a pass may bisect in each cell, even beyond the budget.
_ALLOWANCE = {1: 32, 2: 4, 3: 4}
#: No piece gets smaller than this share of its cell.
_SMALLEST = {1: 2.0**-48, 2: 2.0**-30, 3: 2.0**-30}
#: The least share next to a singularity, in integrals that may diverge. One Gauss rule on the cell samples as closely.
SHALLOW = 2.0**-5
_PASSES = 150
#: The most ends of edges that one pass grades towards.
_GRADED = 16
#: A feature between the samples is looked for down to this share of the data's departure from a linear function.
_FAINTEST = 1e-6
#: An interval that is this many times the data's size, on a piece that cannot be split, stands for a singular point.
_SINGULAR = 1e3


@dataclass(frozen=True, eq=False)
class Partition:
    """Pieces that tile some cells or facets, and what is known of `program` on each."""

    program: Program
    literal: bool
    #: The degree of the polynomials that the outputs were compared with.
    degree: int
    pieces: Pieces
    known: Enclosure
    #: Indexed (output, piece): where a limit stopped the splitting.
    unresolved: np.ndarray
    #: Indexed (output, piece): the half-width of the enclosure before the last split.
    earlier: np.ndarray
    #: The mean modulus of each output, as a column.
    size: np.ndarray
    #: Indexed (output, piece): the round-off. It is capped at 10⁴ times its mean, since near a singular point it
    #: is so large that a real jump would pass for round-off.
    noise: np.ndarray
    #: The owned cells that are integrated piece by piece, since one rule would be inaccurate there.
    subdivided: np.ndarray

    @cached_property
    def smooth(self) -> np.ndarray:
        """Indexed (output, piece): where nothing can hide between the samples."""
        return self.known.is_visible(self.degree)

    @cached_property
    def rough(self) -> np.ndarray:
        """The pieces on which a rule of high degree would gain nothing."""
        width = self.known.half_width
        return (self.unresolved & ~(np.isfinite(width) & (self.known.miss(self.degree) <= 0.1 * width))).any(axis=0)

    @cached_property
    def unbounded(self) -> np.ndarray:
        """Indexed (output, piece)."""
        return np.isinf(self.known.half_width)

    @cached_property
    def singular(self) -> np.ndarray:
        """`unbounded`, or nearly so on a piece of the least size: a singular point may miss an edge by round-off."""
        is_far_above = self.known.half_width > _SINGULAR * np.fmax(abs(self.known.centre), self.size)
        return self.unbounded | is_far_above & at_resolution(self.program, self.pieces)

    @cached_property
    def one_rule_suffices(self) -> bool:
        """Whether everything is smooth on the scale of the mesh. All ranks must ask."""
        comm = self.program.geometry.comm
        return not (anywhere(comm, self.subdivided) or anywhere(comm, ~self.smooth))

    def miss(self, degree: int) -> np.ndarray:
        """How far each output may be from a polynomial of `degree`, or on a rough piece from a constant."""
        return np.where(self.rough, self.known.half_width, self.known.miss(degree))

    def per_facet(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the pieces of each (cell, facet)."""
        sums = np.zeros(self.program.geometry.on_boundary.shape)
        np.add.at(sums, (self.pieces.cell, self.pieces.facet), values)
        return sums

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the pieces of each cell."""
        return np.bincount(self.pieces.cell, values, self.program.geometry.size)


def _mean_modulus(program: Program, pieces: Pieces, values: np.ndarray) -> np.ndarray:
    comm = program.geometry.comm
    values = np.nan_to_num(abs(values), nan=0.0, posinf=0.0)
    return comm.allreduce(values @ pieces.measure)[:, None] / max(total(comm, pieces.measure), np.finfo(float).tiny)


def _background(program: Program, pieces: Pieces, known: Enclosure) -> np.ndarray:
    """The outputs at the vertices of whole cells or facets, indexed (cell, facet, output, vertex of the cell)."""
    geometry = program.geometry
    facets = 1 if pieces.dimension == geometry.dimension else geometry.dimension + 1
    values = np.zeros((geometry.size, facets, len(program.outputs), geometry.dimension + 1))
    corners = np.nan_to_num(known.corners, nan=0.0, posinf=0.0, neginf=0.0)
    values[pieces.cell, pieces.facet] = corners.T @ pieces.barycentric
    return values


def _scale(program: Program, pieces: Pieces, values: np.ndarray) -> np.ndarray:
    """What an error on each piece is measured against: the value there, or its mean, which a small piece may exceed."""
    geometry = program.geometry
    in_cells = pieces.dimension == geometry.dimension
    whole = geometry.volume[pieces.cell] if in_cells else geometry.facet_area[pieces.cell, pieces.facet]
    mean = _mean_modulus(program, pieces, values)
    return np.maximum(np.nan_to_num(abs(values), nan=0.0, posinf=0.0), mean * np.sqrt(whole / pieces.measure))


def _priority(
    program: Program, pieces: Pieces, known: Enclosure, background: np.ndarray, degree: int, tolerance: float
) -> np.ndarray:
    """How much each piece needs splitting, indexed (output, piece).

    It is 3 where a feature could lie between the samples, and 2 if only a faint one could. It is 1 where the samples
    miss no feature but are too few for the tolerance, and 0 where they suffice.

    A feature is measured against the departure from a linear `background`. So a faint plume is found in a heavy
    fluid, whose weight drives no flow.
    """
    linear = np.einsum("pov,pv->op", background[pieces.cell, pieces.facet], pieces.barycentric.mean(axis=1))
    whole, departure = (_scale(program, pieces, values) for values in (known.centre, known.centre - linear))
    noise = np.nan_to_num(abs(known.noise), nan=0.0, posinf=0.0)
    miss = known.miss(degree) - noise
    visible = known.is_visible(degree)
    least = np.minimum(whole, departure)
    may_hide = ~visible & (miss > tolerance * least) | known.undecided & (known.gap > noise)
    return np.select([may_hide, ~visible & (miss > _FAINTEST * departure), miss > tolerance * whole], [3, 2, 1], 0)


def at_resolution(program: Program, pieces: Pieces, within: float = 1.0) -> np.ndarray:
    """The pieces that are as small as any may be, or `within` a factor of that."""
    diameter = pieces.diameter / within
    relative = diameter / program.geometry.diameter[pieces.cell]
    return (relative < _SMALLEST[pieces.dimension]) | (diameter < 2 * TIE * pieces.rounding)


def _too_small(program: Program, pieces: Pieces, known: Enclosure, size: np.ndarray, closest: float) -> np.ndarray:
    relative = pieces.diameter / program.geometry.diameter[pieces.cell]
    singular = np.isinf(known.half_width)
    # Near a removable singularity, such as that of sin(r)/r, smaller pieces would only sample round-off.
    noisy = np.isfinite(known.noise) & (known.noise > 1e-7 * np.fmax(abs(known.centre), size))
    return (
        at_resolution(program, pieces)
        | singular.any(axis=0) & (relative <= closest)
        | (singular & noisy).any(axis=0) & (relative <= SHALLOW) & (pieces.dimension > 1)
    )


def _within_budget(geometry: Geometry, pieces: Pieces, requested: np.ndarray, exhausted: np.ndarray) -> np.ndarray:
    """The pieces that may be bisected. A cell over its budget is marked in `exhausted`, and gets no more."""
    counts = np.bincount(pieces.cell[requested & ~exhausted[pieces.cell]], minlength=geometry.size)
    exhausted |= counts > max(
        _ALLOWANCE[pieces.dimension], _BUDGET[pieces.dimension] / max(total(geometry.comm, counts > 0), 1)
    )
    return requested & ~exhausted[pieces.cell]


def _levels(program: Program, pieces: Pieces, known: Enclosure, halve: np.ndarray) -> np.ndarray:
    """By how many levels each piece is graded, if it is an end of an edge at which the data may be singular.

    A pass over a few pieces costs as much as one over hundreds, so all levels but the last pass's are made at once.
    """
    geometry = program.geometry
    at_vertex = pieces.barycentric.max(axis=2) == 1
    chosen = halve & (at_vertex.sum(axis=1) == 1) & ~np.isfinite(known.radius[0]).all(axis=0)
    if pieces.dimension > 1 or total(geometry.comm, chosen) > _GRADED:
        return np.zeros(len(pieces), dtype=int)
    place = (abs(pieces.corners).max(axis=2) * at_vertex).sum(axis=1)
    finest = np.maximum(_SMALLEST[1] * geometry.diameter[pieces.cell], 8 * TIE * np.finfo(float).eps * place)
    return chosen * np.maximum(np.log2(pieces.diameter / finest).astype(int) - _BISECTIONS[1] + 1, 0)


def partition(
    program: Program, pieces: Pieces, degree: int, tolerance: float, literal: bool = False, closest: float = 0.0
) -> Partition:
    """Split `pieces` until each output is within `tolerance`, relative to its size, of a polynomial of `degree`.

    A piece that a switch crosses along a plane is cut there. One on which an output has no bound stops once it is
    `closest` of its cell. `literal` is as for `points.at`. All ranks must call this.
    """
    geometry = program.geometry
    k = pieces.dimension
    pieces = pieces.in_order()
    known = enclose(program, pieces, literal)
    earlier = np.full(known.low.shape, np.inf)
    exhausted = np.zeros((3, geometry.size), dtype=bool)
    background = _background(program, pieces, known)
    subdivided = np.full(geometry.size, not program.compiles)
    if k < geometry.dimension:  # under a plain rule, round-off would decide a switch that is tied on a facet
        subdivided[pieces.cell[known.touching.all(axis=0)]] = True
    for remaining in reversed(range(_PASSES)):
        size = _mean_modulus(program, pieces, known.centre)
        priority = _priority(program, pieces, known, background, degree, tolerance)
        unresolved = priority > 0
        requested = unresolved.any(axis=0) & ~_too_small(program, pieces, known, size, closest)
        cut = requested & known.plane.any(axis=0)
        # Each priority has a budget of its own, so that refining for accuracy cannot stop the search for features.
        tiers = [requested & ~cut & (priority.max(axis=0) == tier) for tier in (1, 2, 3)]
        halve = np.any([_within_budget(geometry, pieces, *tier) for tier in zip(tiers, exhausted, strict=True)], axis=0)
        if not remaining or not anywhere(geometry.comm, cut | halve):
            break
        levels = _levels(program, pieces, known, halve & (closest == 0))
        kept = ~(cut | halve)
        halve = halve & (levels <= _BISECTIONS[1])
        times = _BISECTIONS[k]
        graded, parents = pieces.graded(levels * ~halve)
        children = Pieces.joined([pieces[cut].cut(known.plane[:, cut].T), pieces[halve].bisected(times), graded])
        parents = np.concatenate([np.tile(np.flatnonzero(cut), 2), np.tile(np.flatnonzero(halve), 2**times), parents])
        subdivided[children.cell] = True
        earlier = np.hstack([earlier[:, kept], known.half_width[:, parents]])
        pieces = Pieces.joined([pieces[kept], children])
        known = Enclosure.joined([known[kept], enclose(program, children, literal)])
    subdivided[pieces.cell[unresolved.any(axis=0)]] = True
    noise = np.minimum(known.noise, 1e4 * _mean_modulus(program, pieces, known.noise))
    return Partition(program, literal, degree, pieces, known, unresolved, earlier, size, noise, subdivided)
