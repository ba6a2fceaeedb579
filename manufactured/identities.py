"""Decides whether a formula is identically zero, by evaluating it with many digits.

`sympy.simplify` takes minutes on a corner singularity and still misses the zero.
"""

import contextlib
import itertools
import operator
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import mpmath
import sympy as sp
from sympy.core.relational import Relational

from .symbols import COORDINATES, DIGITS, mu

_MAX_CONDITIONS = 6
# Beyond these arguments a layer is so flat that a non-zero formula may cancel to every digit.
_SATURATION = {sp.exp: 20, sp.tanh: 20, sp.sinh: 20, sp.cosh: 20, sp.erf: 5}


_LOGIC: dict[Any, Callable[..., Any]] = {
    sp.Lt: operator.lt,
    sp.Le: operator.le,
    sp.Gt: operator.gt,
    sp.Ge: operator.ge,
    sp.Eq: operator.eq,
    sp.Ne: operator.ne,
    sp.Not: operator.not_,
    sp.And: lambda *truths: all(truths),
    sp.Or: lambda *truths: any(truths),
    sp.ITE: lambda test, yes, no: yes if test else no,
}
#: What evaluation raises at a point where a formula makes no sense, or for a function that mpmath lacks.
_NO_VALUE = (ArithmeticError, TypeError, AttributeError, ValueError, StopIteration)


class _Point:
    """Evaluates formulas at one point, taking a sum that cancels to `digits` digits for zero."""

    def __init__(self, coordinates: Sequence[Any], digits: int = 45) -> None:
        self.known = dict(zip(COORDINATES, map(mpmath.mpf, coordinates), strict=False)) | {mu: mpmath.mpf(0.7391)}
        self.known |= {sp.true: True, sp.false: False}
        self.digits, self.saturated = digits, False

    def value(self, node: sp.Basic) -> Any:
        if node not in self.known:
            self.known[node] = self._compute(node)
        return self.known[node]

    def _compute(self, node: sp.Basic) -> Any:
        if node.is_Atom:
            return mpmath.mpmathify(node.evalf(DIGITS))
        if node.is_Piecewise:
            return self.value(next(piece.expr for piece in node.args if self.value(piece.cond)))
        arguments = [self.value(argument) for argument in node.args]
        if node.is_Add:
            value = mpmath.fsum(arguments)
            return value if abs(value) > mpmath.fsum(arguments, absolute=True) / 10**self.digits else mpmath.mpf(0)
        if node.is_Mul:
            return mpmath.fprod(arguments)
        if node.func in _LOGIC:
            return _LOGIC[node.func](*arguments)
        if abs(arguments[-1]) > 1e30:
            raise OverflowError
        self.saturated |= abs(arguments[0]) > _SATURATION.get(node.func, mpmath.inf)
        return (mpmath.power if node.is_Pow else getattr(mpmath, node.func.__name__))(*arguments)


def _points() -> Iterator[list[float]]:
    """Seeded points in every octant, and at the scales that users' units may have."""
    generator, octants = random.Random(0), list(itertools.product((1, -1), repeat=3))
    for scale in (1, 1e-2, 1e2, 1e-5, 1e5, 1e-9, 1e9):
        for signs in octants if scale == 1 else (octants[0], octants[-1]):
            yield [sign * scale * generator.uniform(0.05, 1.5) for sign in signs]


def _is_root_of_square(node: sp.Basic) -> bool:
    return bool(node.is_Pow and node.base.is_Pow and node.base.exp.is_even and not node.exp.is_integer)


def as_piecewise(expression: sp.Expr) -> sp.Expr:
    """Write abs, √(a²), sign, min, max and Heaviside as Piecewise, which differentiates branch by branch."""
    rules = {
        sp.Abs: lambda a: sp.Piecewise((a, a >= 0), (-a, True)),
        sp.sign: lambda a: sp.Piecewise((1, a >= 0), (-1, True)),
        sp.Heaviside: lambda a, *_: sp.Piecewise((1, a >= 0), (0, True)),
        sp.Max: lambda a, *b: sp.Piecewise((a, a >= sp.Max(*b)), (as_piecewise(sp.Max(*b)), True)),
        sp.Min: lambda a, *b: sp.Piecewise((a, a <= sp.Min(*b)), (as_piecewise(sp.Min(*b)), True)),
    }
    expression = expression.replace(_is_root_of_square, lambda n: rules[sp.Abs](n.base.base) ** (n.base.exp * n.exp))
    return expression.replace(lambda node: node.func in rules, lambda node: rules[node.func](*node.args))


def _branches(expression: sp.Expr, conditions: list[Relational]) -> Iterator[sp.Expr]:
    for truths in itertools.product((sp.true, sp.false), repeat=len(conditions)):
        yield expression.xreplace(dict(zip(conditions, truths, strict=True)))


def vanishes(expression: sp.Expr, digits: int = 45) -> bool | None:
    """Say whether every branch of `expression` is zero everywhere, or None if that cannot be told."""
    if expression == 0:
        return True
    expression = as_piecewise(expression)
    conditions = list(expression.atoms(Relational))
    # With many conditions, only the branches that the points fall in are seen.
    verdict: bool | None = True if len(conditions) <= _MAX_CONDITIONS else None
    with mpmath.workdps(DIGITS):
        for branch in _branches(expression, conditions) if verdict else [expression]:
            clear: list[Any] = []
            flat: list[Any] = []
            for point in (_Point(coordinates, digits) for coordinates in _points()):
                with contextlib.suppress(*_NO_VALUE):
                    if mpmath.isfinite(value := point.value(branch)):
                        (flat if point.saturated else clear).append(value)
                if any(clear):
                    return False
            if len(clear) < 4 and any(flat):
                return False
            verdict = None if len(clear) < 4 else verdict
    return verdict


def find_jump(fields: Sequence[sp.Expr], lower: Sequence[float], upper: Sequence[float]) -> list[float] | None:
    """A point of the box where a field jumps. Each interface that parts two of 300 seeded points is bisected."""
    fields, generator = [as_piecewise(field) for field in fields], random.Random(0)
    conditions = sorted(set().union(*(field.atoms(Relational) for field in fields)), key=str)
    points = [[generator.uniform(a, b) for a, b in zip(lower, upper, strict=True)] for _ in range(300)]
    tried: list[Relational] = []
    with mpmath.workdps(DIGITS):
        for condition, (a, b) in itertools.product(conditions, itertools.pairwise(points)):
            with contextlib.suppress(*_NO_VALUE):
                ends = first, last = _Point(a), _Point(b)
                if first.value(condition) == last.value(condition) or tried.count(condition) == 12:
                    continue
                tried.append(condition)
                for _ in range(120):
                    middle = [(mpmath.mpf(p) + q) / 2 for p, q in zip(a, b, strict=True)]
                    a, b = (middle, b) if _Point(middle).value(condition) == first.value(condition) else (a, middle)
                for field in fields:
                    near = [_Point(side).value(field) for side in (a, b)]
                    if abs(near[0] - near[1]) > 1e-10 * max(map(abs, near + [end.value(field) for end in ends])):
                        return [float(c) for c in a]
    return None


def cancelled(expression: sp.Expr) -> sp.Expr:
    """Return an exact zero for a formula that is zero in disguise, and any other as it is."""
    return sp.S.Zero if vanishes(expression) else expression


def is_continuous(expression: sp.Expr) -> bool | None:
    """Say whether the branches of `expression` meet. Only a single plane interface can be told to jump."""
    if not expression.has(sp.Piecewise, sp.sign, sp.Heaviside):
        return True
    expression = as_piecewise(expression)
    conditions = list(expression.atoms(Relational))
    for condition in conditions:
        level = condition.lhs - condition.rhs
        slopes = [(c, level.diff(c)) for c in COORDINATES if level.diff(c).is_number and level.diff(c) != 0]
        if not slopes:
            return None
        coordinate, slope = slopes[0]
        jump = expression.xreplace({condition: sp.true}) - expression.xreplace({condition: sp.false})
        verdict = vanishes(jump.subs(coordinate, sp.expand(coordinate - level / slope)), digits=12)
        if not verdict:
            return verdict if len(conditions) == 1 else None
    return True
