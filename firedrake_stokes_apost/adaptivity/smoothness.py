"""The rate in h that an exact solution's smoothness allows under uniform refinement.

A formula is analytic except where one of its critical parts is zero: a denominator, the base of a root,
the two sides of a condition. Those zeros are looked for on the mesh. Where they are single points, and
u behaves like r^α there, u lies in H^(1+s) for s < α + d/2 − 1, and the rate is min(p, s).
Anything else, such as a kink along a line, is left unknown: its rate depends on how the mesh meets it.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from manufactured import ExactSolution
from manufactured.identities import as_piecewise
from manufactured.symbols import COORDINATES

#: Analytic on the whole real line.
_ANALYTIC = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.atan, sp.asinh, sp.erf, sp.erfc)
#: For each other function, what must not be zero.
_CRITICAL = {
    sp.log: lambda a: a,
    sp.tan: sp.cos,
    sp.atan2: lambda a, b: a**2 + b**2,  # a flow may not jump, so the branch cut is taken to do no harm
    **dict.fromkeys((sp.asin, sp.acos, sp.atanh, sp.acosh), lambda a: 1 - a**2),
    **dict.fromkeys((sp.besselj, sp.besseli), lambda order, a: sp.S.One if order.is_integer else a),
    **dict.fromkeys((sp.bessely, sp.besselk), lambda order, a: a),
}
#: If more simplices than this may hold a zero, the zeros are not single points.
_MAX_SUSPECTS = 5000
#: How closely a zero is located, as a share of the domain's extent.
_RESOLUTION = 1e-7
#: The distances from a singular point at which its exponent is measured, as powers of a tenth of the cell.
_DEPTHS = (12, 18, 24)


class _Unknown(Exception):
    """Raised where the analysis cannot determine the smoothness."""


def _critical_parts(formulas: Iterable[sp.Expr]) -> set[sp.Expr]:
    """The expressions away from whose zeros all the formulas are analytic."""
    parts = set()
    for node in {node for formula in formulas for node in sp.preorder_traversal(as_piecewise(formula))}:
        if isinstance(node, Relational):
            parts.add(node.lhs - node.rhs)
        elif not isinstance(node, sp.Expr) or not node.has(*COORDINATES):
            continue
        elif node.is_Pow:
            if not (node.exp.is_number and node.exp >= 0 and float(node.exp).is_integer()):
                parts.add(node.base)
        elif node.func in _CRITICAL:
            parts.add(_CRITICAL[node.func](*node.args))
        elif not (node.is_Symbol or node.is_Add or node.is_Mul or node.is_Piecewise or node.func in _ANALYTIC):
            raise _Unknown
    return {part for part in parts if part.has(*COORDINATES)}


def _evaluate(formulas: Sequence[sp.Expr], coordinates: Iterable[Any], library: Any) -> list[Any]:
    """The formulas' values, computed by `library`: NumPy on arrays of points, or mpmath at one."""
    known = dict(zip(COORDINATES, coordinates, strict=False))

    def compute(node: sp.Basic) -> Any:
        if node.is_Atom:
            return float(node) if library is np else mpmath.mpmathify(node.evalf(mpmath.mp.dps))
        if node.is_Add or node.is_Mul:
            return functools.reduce(operator.add if node.is_Add else operator.mul, map(value, node.args))
        name = "power" if node.is_Pow else node.func.__name__
        function = getattr(library, name, None) or getattr(library, "arc" + name[1:], None)
        if function is None:
            raise _Unknown
        return function(*map(value, node.args))

    def value(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    return list(map(value, formulas))


def _bisected(simplices: np.ndarray) -> np.ndarray:
    """Both halves of each simplex, cut across its longest edge."""
    edges = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))  # (edge, end)
    lengths = np.linalg.norm(simplices[:, edges[:, 0]] - simplices[:, edges[:, 1]], axis=2)  # (simplex, edge)
    rows = np.arange(len(simplices))
    a, b = edges[lengths.argmax(axis=1)].T
    first, second = simplices.copy(), simplices.copy()
    first[rows, a] = second[rows, b] = (simplices[rows, a] + simplices[rows, b]) / 2
    return np.concatenate([first, second])


def _near_zeros(part: sp.Expr, simplices: np.ndarray, resolution: float) -> np.ndarray:
    """The centres of tiny simplices about the zeros of `part`, found by halving all that may hold one."""
    corners = simplices.shape[1]
    lattice = np.array([w for w in itertools.product(range(5), repeat=corners) if sum(w) == 4]) / 4  # (point, corner)
    while True:
        with np.errstate(all="ignore"):
            (values,) = _evaluate([part], np.moveaxis(lattice @ simplices, -1, 0), np)  # (simplex, point)
            simplices = simplices[~(abs(values).min(axis=1) > np.ptp(values, axis=1) / 2)]  # keeps NaN
        if len(simplices) > _MAX_SUSPECTS:
            raise _Unknown
        large = np.ptp(simplices, axis=1).max(axis=1) > resolution
        if not large.any():
            return simplices.mean(axis=1)
        simplices = np.concatenate([simplices[~large], _bisected(simplices[large])])


def _precise(point: Iterable[Fraction]) -> np.ndarray:
    return np.array([mpmath.mpf(c.numerator) / c.denominator for c in point])


def _zeros(part: sp.Expr, cells: np.ndarray) -> Iterator[tuple[Fraction, ...]]:
    """The zeros of `part` on the mesh, exactly. Each must be a point of short decimals or simple fractions."""
    extent = float(np.ptp(cells, axis=(0, 1)).max())
    centres = _near_zeros(part, cells, _RESOLUTION * extent)
    radius = 100 * _RESOLUTION * extent
    while len(centres):
        close = abs(centres - centres[0]).max(axis=1) < radius
        centre = centres[close].mean(axis=0)
        centres = centres[~close]
        guesses = [
            (round(Fraction(c), -math.ceil(math.log10(radius))), Fraction(c).limit_denominator(100)) for c in centre
        ]
        (nearby,) = _evaluate([part], map(mpmath.mpf, centre + radius * np.sqrt([2, 3, 5])[: len(centre)]), mpmath)
        for point in itertools.product(*guesses):
            is_near = abs(np.array(point, dtype=float) - centre).max() < radius
            if is_near and abs(_evaluate([part], _precise(point), mpmath)[0]) <= 1e-50 * abs(nearby):
                yield point
                break
        else:
            raise _Unknown


def _exponents(formulas: Sequence[sp.Expr], point: np.ndarray, cell: np.ndarray, order: int) -> list[float]:
    """The α in r^α of each formula at a point of a cell; `order` or more if it is smoother than that.

    A difference of that order, along a short segment at distance r, drops the Taylor polynomial and scales like r^α.
    """
    weights = np.sqrt([2, 17, 5, 37])[: len(cell)]  # no direction that a formula would single out
    start, end = (np.array(list(map(mpmath.mpf, w @ cell / w.sum()))) - point for w in (weights, weights[::-1]))
    signs = np.array([(-1) ** j * math.comb(order, j) for j in range(order + 1)], dtype=object)
    logarithms = []
    for depth in _DEPTHS:
        segment = [point + (start + (end - start) * j / order) / 10**depth for j in range(order + 1)]
        values = np.array([_evaluate(formulas, place, mpmath) for place in segment])  # (place, formula)
        differences = abs(signs @ values)
        noises = abs(values).sum(axis=0) / 10 ** (mpmath.mp.dps - 30)
        logarithms.append(np.where(differences > noises, [float(mpmath.log10(d)) for d in differences], math.nan))
    slopes = -np.diff(logarithms, axis=0) / np.diff(_DEPTHS)[:, None]  # (pair of depths, formula)
    early, late = np.fmin(slopes, order)  # a polynomial gives NaN
    if abs(early - late).max() > 1e-3:
        raise _Unknown
    return late.tolist()


def _cells_at(point: Sequence[Fraction], cells: np.ndarray) -> np.ndarray:
    sides = (cells[:, 1:] - cells[:, :1]).transpose(0, 2, 1)
    local = np.linalg.solve(sides, (np.array(point, dtype=float) - cells[:, 0])[..., None])[..., 0]
    found = cells[np.minimum(local.min(axis=1), 1 - local.sum(axis=1)) > -1e-9]
    if not len(found):
        raise _Unknown
    return found


def _limit(formulas: list[sp.Expr], cells: np.ndarray, degree: int) -> float:
    d = cells.shape[2]
    velocity = pressure = float(degree)
    for point in {point for part in _critical_parts(formulas) for point in _zeros(part, cells)}:
        for cell in _cells_at(point, cells):
            *components, alpha = _exponents(formulas, _precise(point), cell, degree + 1)
            velocity = min(velocity, min(components) + d / 2 - 1)
            pressure = min(pressure, alpha + d / 2)
    # A rougher pressure reaches the velocity through the quadrature of the force, at no rate that theory gives.
    if velocity < 1e-3 or pressure < velocity - 1e-3:
        raise _Unknown
    return round(velocity, 6)


def is_analytic(formulas: Iterable[sp.Expr]) -> bool:
    """Whether the formulas can be seen to be analytic on any domain."""
    try:
        return not _critical_parts(formulas)
    except _Unknown:
        return False


def rate_limit(exact: ExactSolution, cells: np.ndarray, degree: int) -> float | None:
    """The energy error's best rate in h at this degree, or None if it is not known.

    `cells` are the corners of the whole mesh, indexed (cell, vertex, coordinate).
    """
    formulas = [*exact.velocity, exact.pressure]
    try:
        with mpmath.workdps(_DEPTHS[-1] * (degree + 1) + 80):
            return _limit(formulas, cells, degree)
    except (_Unknown, ArithmeticError, TypeError, ValueError):  # the others: a formula has no value somewhere
        return None
