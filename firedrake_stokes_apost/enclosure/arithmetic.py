"""Arithmetic on ranges: an interval of real values, and discs of complex ones, for many pieces at once.

Every rule is an inequality that holds for all values in its operands' ranges. Rounding is not directed.
A radius that is NaN or infinite says that nothing is known.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .points import FUNCTIONS

#: The largest number. An interval that starts there has overflowed, or is that of a pole such as 1/0.
LARGEST = float(np.finfo(float).max)
#: A factor above this could bring back what another factor has lost to underflow.
_HUGE = 1e280


class Range(NamedTuple):
    """What a quantity may be on each piece."""

    #: The interval of its real values, indexed by piece.
    low: np.ndarray
    high: np.ndarray
    #: Discs with real centres, indexed (disc, piece).
    centre: np.ndarray
    radius: np.ndarray
    #: Its polynomial degree on each piece, or infinity.
    degree: np.ndarray
    #: For exponentials, a lower bound on the modulus. Their discs hold zero, though they never vanish.
    floor: np.ndarray | None = None

    @property
    def most(self) -> np.ndarray:
        return abs(self.centre) + self.radius

    @property
    def least(self) -> np.ndarray:
        return np.fmax(abs(self.centre) - self.radius, 0.0 if self.floor is None else np.fmax(self.floor, 0.0))

    def where(self, mask: np.ndarray, other: "Range") -> "Range":
        """This range on the pieces in `mask`, and `other` on the rest."""
        floor = None if self.floor is other.floor is None else np.where(mask, self.least, other.least)
        low, high, centre, radius, degree = map(np.where, [mask] * 5, self[:5], other[:5])
        return Range(low, high, centre, radius, degree, floor)


def add(a: Range, b: Range) -> Range:
    floor = None if a.floor is b.floor is None else np.fmax(a.least - b.most, b.least - a.most)
    degree = np.maximum(a.degree, b.degree)
    return Range(a.low + b.low, a.high + b.high, a.centre + b.centre, a.radius + b.radius, degree, floor)


def shift(a: Range, amount: float | np.ndarray) -> Range:
    floor = None if a.floor is None else a.floor - abs(amount)
    return Range(a.low + amount, a.high + amount, a.centre + amount, a.radius, a.degree, floor)


def scale(a: Range, factor: float) -> Range:
    low, high = (a.low, a.high) if factor > 0 else (a.high, a.low)
    floor = None if a.floor is None else abs(factor) * a.floor
    return Range(factor * low, factor * high, factor * a.centre, abs(factor) * a.radius, a.degree, floor)


def _is_zero(a: Range) -> np.ndarray:
    """Where it is exactly zero, and has not only underflowed."""
    return (a.low == 0) & (a.high == 0) & (a.degree == 0)


def _zero_times_infinity(a: Range, b: Range) -> np.ndarray:
    """Where a is zero but b is so large that their product is unknown."""
    least, most = _sizes(b)
    return (a.low == 0) & (a.high == 0) & np.where(a.degree == 0, least >= LARGEST, most > _HUGE)


def multiply(a: Range, b: Range) -> Range:
    products = np.array([a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high])
    products[np.isnan(products)] = 0  # an infinite end is no value, so a zero end takes all values to zero
    radius = a.most * b.radius + abs(b.centre) * a.radius
    floor = None if a.floor is b.floor is None else a.least * b.least
    low, high, degree = products.min(axis=0), products.max(axis=0), a.degree + b.degree
    if ((low == 0) & (high == 0)).any():  # only then can a factor be zero
        unknown = _zero_times_infinity(a, b) | _zero_times_infinity(b, a)
        low = np.where(unknown, -np.inf, low)
        high = np.where(unknown, np.inf, high)
        degree = np.where(unknown, np.inf, np.where(_is_zero(a) | _is_zero(b), 0.0, degree))
    return Range(low, high, a.centre * b.centre, radius, degree, floor)


def _sizes(a: Range) -> tuple[np.ndarray, np.ndarray]:
    """The interval of |a|."""
    return np.maximum(np.maximum(a.low, -a.high), 0.0), np.maximum(a.high, -a.low)


def _degree(a: Range) -> np.ndarray:
    return np.where(a.degree == 0, 0.0, np.inf)


def power(a: Range, exponent: float) -> Range:
    """For a fractional exponent the base is taken not to be negative: the formula would have no value."""
    function = FUNCTIONS["power"]
    whole = exponent % 1 == 0
    ends = _sizes(a) if exponent % 2 == 0 else (a.low, a.high) if whole else np.maximum([a.low, a.high], 0.0)
    low, high = (function(end, exponent) for end in (ends if exponent > 0 else ends[::-1]))
    centre = function(a.centre, exponent)
    most = a.most
    if whole and exponent > 0:
        radius = a.radius * (most + abs(a.centre) if exponent == 2 else exponent * function(most, exponent - 1))
        floor = None if a.floor is None else function(a.least, exponent)
        return Range(low, high, centre, radius, a.degree * exponent, floor)
    if exponent % 2 == 1:
        pole = (a.low <= 0) & (a.high >= 0)
        low = np.where(pole, -np.inf, low)
        high = np.where(pole, np.inf, high)
    clear = abs(a.centre) - a.radius
    least = a.least
    slope = abs(exponent) * function(most if exponent > 1 else clear, exponent - 1)
    size = function(most if exponent > 0 else least, exponent) + abs(centre)
    radius = np.fmin(np.where(clear > 0, slope * a.radius, np.inf), np.where(least > 0, size, np.inf))
    return Range(
        low,
        high,
        centre,
        radius,
        _degree(a),
        function(least, exponent) if a.floor is not None and exponent > 0 else None,
    )


def _tanh(c: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The lesser of two bounds: one from the addition theorem and |tanh z| ≤ tan |z|, one from tanh ≈ ±1 far out."""
    step = np.tan(r)
    size = np.tanh(abs(c))
    near = np.where((r < math.pi / 2) & (size * step < 1), step / np.cosh(c) ** 2 / (1 - size * step), np.inf)
    return np.fmin(near, np.where(r < abs(c), 4 / np.expm1(2 * (abs(c) - r)), np.inf))


def _erf(c: np.ndarray, r: np.ndarray) -> np.ndarray:
    least_square = np.where(2 * r <= abs(c), (abs(c) - r) ** 2, c**2 / 2 - r**2)  # of Re z² on the disc
    return 2 / math.sqrt(math.pi) * r * np.exp(-least_square)


def _clearance(distance: np.ndarray, r: np.ndarray) -> np.ndarray:
    """How far a disc stays from a singularity at this distance from its centre; NaN if it reaches it."""
    return np.where(r < distance, distance - r, np.nan)


#: A bound on |f(z) − f(c)| for |z − c| ≤ r: mostly r times a bound on |f′|.
_SPREADS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "exp": lambda c, r: -np.exp(c + r) * np.expm1(-r),
    "log": lambda c, r: r / _clearance(c, r),
    **dict.fromkeys(("sin", "cos"), lambda c, r: np.expm1(r)),
    **dict.fromkeys(("sinh", "cosh"), lambda c, r: np.cosh(c) * np.expm1(r)),
    "tanh": _tanh,
    **dict.fromkeys(("asin", "acos"), lambda c, r: r / np.sqrt(_clearance(1 - abs(c), r))),
    "atanh": lambda c, r: r / _clearance(1 - abs(c), r),
    "atan": lambda c, r: r / _clearance(np.hypot(c, 1), r) / np.hypot(c, 1),
    "asinh": lambda c, r: r / _clearance(np.hypot(c, 1), r),
    **dict.fromkeys(("erf", "erfc"), _erf),
}
_DOMAINS = {"log": (0, np.inf), "asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1)}


def _interval(name: str, a: Range) -> tuple[np.ndarray, np.ndarray]:
    ends = np.array(_sizes(a) if name == "cosh" else (a.low, a.high))
    values = FUNCTIONS[name](np.clip(ends, *_DOMAINS[name]) if name in _DOMAINS else ends)
    low = values.min(axis=0)
    high = values.max(axis=0)
    if name in ("sin", "cos"):
        turns = ends / (2 * math.pi) - (name == "sin") / 4  # whole at the crests
        crest, trough = (~(np.floor(turns[1] + k) < turns[0] + k) | np.isnan(low) for k in (0, 0.5))
        return np.where(trough, -1.0, low), np.where(crest, 1.0, high)
    return low, high


def elementary(name: str, a: Range) -> Range:
    floor = None
    if name in ("exp", "sinh", "cosh"):
        growth = np.minimum((a.centre if name == "exp" else abs(a.centre)) - a.radius, 700)
        floor = np.exp(growth) if name == "exp" else np.sinh(growth)
    spread = _SPREADS[name](a.centre, a.radius)
    return Range(*_interval(name, a), FUNCTIONS[name](a.centre), spread, _degree(a), floor)


def _bessel_spread(name: str, order: float, c: np.ndarray, r: np.ndarray) -> np.ndarray:
    """By Bessel's equation max(|y|, |y′|/k) grows at the rate k at most, and Gronwall's inequality does the rest."""
    function = FUNCTIONS[name]
    clear = _clearance(abs(c), r)
    rate = np.hypot(1, order / clear) + 1 / clear
    value = function(c, order)
    slope = abs(order * value / c) + abs(function(c, order + 1))
    spread = np.maximum(abs(value), slope / rate) * np.expm1(rate * r)
    if order % 1 == 0 and name in ("besselj", "besseli"):  # entire, with |J′| ≤ exp |Im z| and |I′| ≤ exp |Re z|
        return np.fmin(spread, np.expm1(r) * (1 if name == "besselj" else np.exp(abs(c))))
    return spread


def bessel(name: str, a: Range, order: float) -> Range:
    middle = (a.high + a.low) / 2
    half = (a.high - a.low) / 2
    value = FUNCTIONS[name](middle, order)
    spread = _bessel_spread(name, order, middle, half)
    low, high = value - spread, value + spread
    if name == "besselj" and (order >= 0 or order % 1 == 0):
        low = np.fmax(low, -1.0)
        high = np.fmin(high, 1.0)
    spread = _bessel_spread(name, order, a.centre, a.radius)
    return Range(low, high, FUNCTIONS[name](a.centre, order), spread, _degree(a))


def apply(name: str, operands: list[Range], parameter: Any) -> Range:
    """The range of the result of one of the steps in `FUNCTIONS`."""
    if name in _SPREADS:
        return elementary(name, *operands)
    if name.startswith("bessel"):
        return bessel(name, operands[0], parameter)
    if name in ("add", "multiply"):
        return (add if name == "add" else multiply)(*operands)
    return {"shift": shift, "scale": scale, "power": power}[name](operands[0], parameter)
