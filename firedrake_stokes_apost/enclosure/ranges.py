"""Runs a program on whole pieces, and bounds how far its outputs are from polynomials there.

Let E_ρ be the complex points whose barycentric coordinates in a piece have moduli that sum to at most ρ. On E_ρ an
affine function stays within ρ times its half-range of its mid-range, and the rules of arithmetic.py carry that through
the program. A finite result proves that the output is analytic on E_ρ, which bounds its approximation; see `_tail`.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..elements.bernstein import bernstein, increments, lattice
from . import arithmetic
from .arithmetic import Range
from .pieces import Pieces
from .points import FUNCTIONS, batches
from .polynomials import Polynomial
from .program import Program, Step
from .steep import Split, split_off_steep
from .ties import TIE, tied_sign

RHO = np.array([1.3, 2.5, 6.0, 20.0])[:, None]
_SIGMA = RHO + np.sqrt(RHO**2 - 1)
_EPSILON = float(np.finfo(float).eps)
_WITH_POLES = ("log", "atanh", "bessely", "besselk")

# The discs of a Range. The first hold its values on each E_ρ. Those at the corners, the centre and the probe are the
# values there, with their round-off. The last is at the centre again, and holds what undecided switches may change.
_ELLIPSES = slice(len(RHO))
_SAMPLES = slice(len(RHO), -1)
_CORNERS = slice(len(RHO), -3)
_CENTRE, _PROBE, _GAP = -3, -2, -1


def _tail(radius: np.ndarray, degree: int) -> np.ndarray:
    """How far a function with these radii may be from the nearest polynomial of `degree`.

    With σ = ρ + √(ρ² − 1), its part of degree k is at most 2 (2k + 1) σ^(1−k)/(σ − 1) times the radius.
    docs/theory/enclosures.md derives that. This is the sum over k > degree.
    """
    ratio = 1 / (1 - 1 / _SIGMA)
    factor = 2 * _SIGMA**-degree / (_SIGMA - 1) * ratio * (2 * degree + 3 + 2 * ratio / _SIGMA)
    with np.errstate(over="ignore"):
        return (factor[..., None] * radius).min(axis=0)


@dataclass(frozen=True)
class Enclosure:
    """What is known of a program on some pieces. Arrays are indexed (..., output, piece) unless they say otherwise."""

    low: np.ndarray
    high: np.ndarray
    #: For each ρ, how far the output strays from a constant on E_ρ. Infinite unless it is analytic there.
    radius: np.ndarray
    degree: np.ndarray
    #: The same radii for the output without its steep terms.
    smooth_radius: np.ndarray
    #: How much the steep terms vary.
    steep: np.ndarray
    #: The values at each corner and at the centre, in the piece's own branch.
    corners: np.ndarray
    centre: np.ndarray
    #: The round-off at the centre.
    noise: np.ndarray
    #: About how much a change of branch inside the piece can change the output. Zero if there is none.
    gap: np.ndarray
    #: By piece: whether a switch that could jump is undecided on it.
    undecided: np.ndarray
    #: By (corner, piece): whether such a switch lies on the face opposite that corner.
    touching: np.ndarray
    #: By (corner, piece): the values of a plane that a switch follows through the piece, or zeros.
    plane: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Enclosure"]) -> "Enclosure":
        return cls(*(np.concatenate([getattr(part, f.name) for part in parts], -1) for f in dataclasses.fields(cls)))

    def __getitem__(self, which: np.ndarray) -> "Enclosure":
        return Enclosure(*(getattr(self, field.name)[..., which] for field in dataclasses.fields(self)))

    @property
    def half_width(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num((self.high - self.low) / 2, nan=np.inf, posinf=np.inf)

    def miss(self, degree: int) -> np.ndarray:
        """A bound on the largest distance of each output from the nearest polynomial of `degree`."""
        with np.errstate(over="ignore"):
            analytic = np.minimum(_tail(self.radius, degree), _tail(self.smooth_radius, degree) + self.steep)
        return np.where(self.degree <= degree, 0.0, np.minimum(analytic, self.half_width))

    def is_visible(self, degree: int) -> np.ndarray:
        """Where a polynomial is proved to fit far better than a constant: there the samples show all that there is."""
        width = self.half_width
        return np.isfinite(width) & (
            (self.degree <= degree) | (width == 0) | (_tail(self.radius, degree) <= 0.1 * width)
        )


class _Run:
    """One pass through a program."""

    def __init__(self, program: Program, pieces: Pieces, literal: bool) -> None:
        self.program = program
        self.pieces = pieces
        self.literal = literal
        count = pieces.dimension + 1
        self.where, self.barycentric = pieces.points(program.geometry, np.eye(count))
        self.shape = (len(RHO) + count + 3, len(pieces))
        self.undecided = np.zeros(len(pieces), dtype=bool)
        self.touching = np.zeros((count, len(pieces)), dtype=bool)
        self.plane = np.zeros((count, len(pieces)))

    def _leaf(self, samples: np.ndarray, noise: np.ndarray | float, hull: np.ndarray, degree: float) -> Range:
        """A polynomial whose Bernstein coefficients on the piece are `hull`, indexed (coefficient, piece)."""
        centre = np.empty(self.shape)
        radius = np.zeros(self.shape)
        low = hull.min(axis=0)
        high = hull.max(axis=0)
        centre[_ELLIPSES] = (low + high) / 2
        centre[_SAMPLES] = samples
        centre[_GAP] = samples[-2]
        radius[_ELLIPSES] = RHO**degree * (high - low) / 2
        radius[_SAMPLES] = noise
        return Range(low, high, centre, radius, np.where(low == high, 0.0, degree))

    def constant(self, value: float) -> Range:
        return self._leaf(np.full((self.where.shape[1], 1), value), 0.0, np.full((1, len(self.pieces)), value), 0)

    def coordinate(self, axis: int) -> Range:
        pieces = self.pieces
        straight = self._leaf(self.where[..., axis].T, pieces.rounding, pieces.corners[..., axis].T, 1)
        return straight if self._bends is None else self._bent(straight, axis, *self._bends)

    @cached_property
    def _bends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Which pieces lie in curved cells, where their lattice points are, and how far their samples are moved."""
        geometry = self.program.geometry
        pieces = self.pieces
        if not len(which := np.flatnonzero(geometry.curved[pieces.cell])):
            return None
        maps = geometry.maps[pieces.cell[which]]
        points = lattice(pieces.dimension + 1, geometry.order)[0]
        nodes = points @ pieces.corners[which] + maps.offsets_at(points @ pieces.barycentric[which])
        return which, nodes, maps.offsets_at(self.barycentric[which])

    def _bent(self, result: Range, axis: int, which: np.ndarray, nodes: np.ndarray, offsets: np.ndarray) -> Range:
        """The coordinate as a sum of parts of rising degree. Those fall fast, so its discs stay small."""
        count = self.pieces.dimension + 1
        order = self.program.geometry.order
        values = nodes[..., axis]
        points, to_coefficients = lattice(count, order)
        bend = values - values[:, :count] @ points.T
        bend[abs(bend) <= 4 * self.pieces.rounding[which, None]] = 0
        parts = [values[:, :count], *(bend @ matrix for matrix in increments(count, order))]
        hull = values[:, :count] @ points.T + bend @ to_coefficients
        result.low[which], result.high[which] = hull.min(axis=1), hull.max(axis=1)
        result.centre[_ELLIPSES, which] = sum(part.min(axis=1) + np.ptp(part, axis=1) / 2 for part in parts)
        result.radius[_ELLIPSES, which] = sum(RHO**k * np.ptp(part, axis=1) / 2 for k, part in enumerate(parts, 1))
        result.centre[_SAMPLES, which] += offsets[..., axis].T
        result.centre[_GAP] = result.centre[_CENTRE]
        result.degree[which] = np.where(bend.any(axis=1), order, np.ptp(hull, axis=1) > 0)
        return result

    def polynomial(self, polynomial: Polynomial) -> Range:
        degree = polynomial.degree
        coefficients = polynomial.on(self.pieces.cell, self.pieces.facet)

        def values(barycentric: np.ndarray) -> np.ndarray:
            return np.einsum("pb,bpq->qp", coefficients, bernstein(degree, barycentric))

        hull = coefficients.T
        if degree:
            points, to_coefficients = lattice(self.pieces.dimension + 1, degree)
            hull = to_coefficients.T @ values(points @ self.pieces.barycentric)
        return self._leaf(values(self.barycentric), 4 * _EPSILON * degree * abs(coefficients).max(axis=1), hull, degree)

    def function(self, name: str, operands: list[Range], parameter: Any) -> Range:
        result = arithmetic.apply(name, operands, parameter)
        radius = result.radius.copy()
        radius[_SAMPLES] += _EPSILON * abs(result.centre[_SAMPLES])
        # An end that is NaN says nothing, and one that has overflowed says only that the value is large.
        low = np.minimum(np.fmax(result.low, -np.inf), arithmetic.LARGEST)
        high = np.maximum(np.fmin(result.high, np.inf), -arithmetic.LARGEST)
        if name in _WITH_POLES or (name == "power" and parameter < 0):
            # A bounded function of a pole, such as atan(1/x), can jump there.
            pole = np.isinf(high - low) & ~np.isfinite(radius[0]) & np.isfinite(operands[0].high - operands[0].low)
            self.undecided |= pole
            radius[_GAP, pole] = np.inf
        result = Range(low, high, result.centre, radius, result.degree, result.floor)
        affine = result.degree <= 1
        if affine.any():
            affine &= np.isfinite(result.centre[_CORNERS]).all(axis=0)
        if affine.any():  # its values at the corners give its range exactly
            exact = self._leaf(result.centre[_SAMPLES], radius[_SAMPLES], result.centre[_CORNERS], 1)
            return exact if affine.all() else exact.where(affine, result)
        return result

    def side(
        self, level: Range, matters: np.ndarray | bool, jumps: bool, literal: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sign of `level` almost everywhere on each piece, and where it has one. Notes where it changes.

        `literal` is the level's step, if a tie is to be taken as written and not as the limit from inside.
        """
        corners = level.centre[_CORNERS]
        probe = level.centre[_PROBE]
        slack = np.nan_to_num(TIE * level.radius[_CORNERS], nan=0.0, posinf=0.0)
        tied = abs(corners) <= slack
        # An end of the interval may overstep zero by the round-off of a corner where the level is zero.
        allowed = np.where(tied, slack, 0.0).max(axis=0)
        above = level.low >= -allowed
        below = level.high <= allowed
        on_level = above & below
        if jumps:  # a level that reaches zero and is not analytic, such as max(0, x), may stay there
            strict = np.isfinite(level.radius[0]) | (level.low > allowed) | (level.high < -allowed)
            above, below = above & (strict | on_level), below & (strict | on_level)
        at_tie = np.sign(probe) if literal is None else tied_sign(self.program, literal, corners, allowed)
        sign = np.where(on_level, at_tie, np.where(above, 1.0, -1.0))
        open_ = ~above & ~below & matters
        values = np.where(tied, 0.0, corners)
        planar = open_ & (level.degree <= 1) & (values.min(axis=0) < 0) & (values.max(axis=0) > 0)
        self.plane = np.where(planar & ~self.plane.any(axis=0), values, self.plane)
        if jumps:
            self.undecided |= open_
            self.touching |= (tied.sum(axis=0) - tied == len(tied) - 1) & matters
        return sign, above | below

    def test(self, level: Range, signs: tuple[int, ...], varies: bool, literal: int | None = None) -> Range:
        sign, decided = self.side(level, True, varies, literal)
        truth = np.isin(np.where(decided, sign, np.sign(level.centre)), signs).astype(float)
        low, high = np.where(decided, truth[_CENTRE], 0.0), np.where(decided, truth[_CENTRE], 1.0)
        return Range(low, high, truth, np.zeros(self.shape), np.where(decided, 0.0, np.inf))

    def logic(self, name: str, a: Range, b: Range) -> Range:
        if name == "not":
            return arithmetic.shift(arithmetic.scale(a, -1.0), 1.0)
        combine = np.minimum if name == "and" else np.maximum
        return Range(combine(a.low, b.low), combine(a.high, b.high), combine(a.centre, b.centre), a.radius, a.degree)

    def select(self, truth: Range, yes: Range, no: Range, gap: np.ndarray | None = None) -> Range:
        chosen = yes.where(truth.low == 1, no)
        open_ = truth.low < truth.high
        if not open_.any():
            return chosen
        centre, radius = (
            np.where(truth.centre == 1, a, b) for a, b in ((yes.centre, no.centre), (yes.radius, no.radius))
        )
        radius[_ELLIPSES] = np.inf
        gap = np.maximum(yes.high - no.low, no.high - yes.low) if gap is None else gap
        radius[_GAP] = gap + yes.radius[_GAP] + no.radius[_GAP]
        either = Range(
            np.minimum(yes.low, no.low), np.maximum(yes.high, no.high), centre, radius, np.full(len(gap), np.inf)
        )
        return either.where(open_, chosen)

    def maximum(self, level: Range, a: Range, b: Range, least: float = -np.inf) -> Range:
        """The greater of a and b, where `level` has the sign of a − b."""
        result = self.select(self.test(level, (0, 1), varies=False), a, b, np.minimum(level.high, -level.low) * 2)
        return result._replace(
            low=np.maximum(result.low, np.maximum(np.minimum(np.maximum(a.low, b.low), result.high), least))
        )

    def atan2(self, y: Range, x: Range) -> Range:
        behind = x.low < 0
        sign, decided = self.side(y, behind, jumps=True)
        settle = behind & decided

        def angle(up: np.ndarray, across: np.ndarray) -> np.ndarray:
            return np.arctan2(np.where(settle, np.copysign(up, sign), up), across)

        centre = angle(y.centre, x.centre)
        # It is the imaginary part of log(x + iy).
        spread = x.radius + y.radius
        distance = np.hypot(x.centre, y.centre)
        radius = np.where(spread < distance, spread / (distance - spread), np.inf)
        box = np.array([angle(up, across) for up in (y.low, y.high) for across in (x.low, x.high)])
        affine = (x.degree <= 1) & (y.degree <= 1)
        low = np.where(affine, centre[_CORNERS].min(axis=0), box.min(axis=0))
        high = np.where(affine, centre[_CORNERS].max(axis=0), box.max(axis=0))
        origin = (x.low <= 0) & (x.high >= 0) & (y.low <= 0) & (y.high >= 0)
        on_cut = origin | (behind & ~decided)
        radius[_ELLIPSES, on_cut] = np.inf
        radius[_GAP, on_cut] = 2 * math.pi
        return Range(
            np.where(on_cut, -math.pi, low), np.where(on_cut, math.pi, high), centre, radius, np.full(len(low), np.inf)
        )

    def wrap(self, angle: Range) -> Range:
        turns = np.floor(np.nan_to_num((angle.low + angle.high) / (4 * math.pi), posinf=0.0, neginf=0.0))
        (start, after), (end, before) = (
            self.side(arithmetic.shift(angle, -2 * math.pi * k), True, jumps=True) for k in (turns, turns + 1)
        )
        inside = arithmetic.shift(angle, -2 * math.pi * (turns - (start < 0) + (end > 0) + 0.5))
        radius = angle.radius.copy()
        ends = np.full(len(turns), math.pi)
        radius[_ELLIPSES] = np.inf
        radius[_GAP] = 2 * math.pi
        anywhere = Range(-ends, ends, angle.centre % (2 * math.pi) - math.pi, radius, np.inf * ends)
        return inside.where(after & before, anywhere)

    def step(self, step: Step, operands: list[Range], varies: bool) -> Range:
        name = step.name
        parameter = step.parameter
        if name in FUNCTIONS:
            return self.function(name, operands, parameter)
        if name == "test":
            return self.test(operands[0], parameter, varies, step.operands[0] if self.literal else None)
        if name in ("and", "or", "not"):
            return self.logic(name, operands[0], operands[-1])
        if name == "abs":
            return self.maximum(operands[0], operands[0], arithmetic.scale(operands[0], -1.0), least=0.0)
        method = getattr(self, "maximum" if name == "max" else name)
        return method(*operands) if operands else method(parameter)


def _enclose(program: Program, pieces: Pieces, literal: bool) -> Enclosure:
    run = _Run(program, pieces, literal)
    results: dict[int, Range] = {}
    parts: dict[int, Split | None] = {}
    with np.errstate(all="ignore"):
        for index, step, finished in program.run():
            operands = [results[i] for i in step.operands]
            results[index] = run.step(step, operands, index in program.jumps)
            parts[index] = split_off_steep(step, results[index], operands, [parts[i] for i in step.operands])
            for operand in finished:
                del results[operand], parts[operand]
    outputs = [parts[i] or Split(results[i], np.zeros(len(pieces))) for i in program.outputs]
    smooth_radius = np.stack([part.smooth.radius[_ELLIPSES] for part in outputs], axis=-2)
    low, high, centre, radius, degree = (
        np.stack([getattr(results[output], name) for output in program.outputs], axis=-2)
        for name in ("low", "high", "centre", "radius", "degree")
    )
    radius = np.nan_to_num(radius, nan=np.inf, posinf=np.inf)
    degree[~(np.isfinite(low) & np.isfinite(high))] = np.inf
    return Enclosure(
        low=low,
        high=high,
        radius=radius[_ELLIPSES],
        degree=degree,
        smooth_radius=np.nan_to_num(smooth_radius, nan=np.inf, posinf=np.inf),
        steep=np.nan_to_num([part.rest for part in outputs], nan=np.inf, posinf=np.inf),
        corners=centre[_CORNERS],
        centre=centre[_CENTRE],
        noise=radius[_CENTRE],
        gap=radius[_GAP],
        undecided=run.undecided,
        touching=run.touching,
        plane=run.plane,
    )


def enclose(program: Program, pieces: Pieces, literal: bool = False) -> Enclosure:
    """Enclose the outputs on each piece. `literal` is as for `points.at`."""
    return Enclosure.joined([_enclose(program, pieces[batch], literal) for batch in batches(len(pieces), 10)])
