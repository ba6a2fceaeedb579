"""Decides whether a formula is identically zero, by evaluating it with many digits.

`sympy.simplify` takes minutes on a corner singularity and still misses the zero.
"""

import itertools
import random
from collections.abc import Iterator
from typing import Any

import mpmath
import sympy as sp
from sympy.core.relational import Relational

from .symbols import COORDINATES, DIGITS, mu

_MAX_CONDITIONS = 6
# Beyond these arguments a layer is so flat that a non-zero formula may cancel to every digit.
_SATURATION = {sp.exp: 20, sp.tanh: 20, sp.sinh: 20, sp.cosh: 20, sp.erf: 5}


class _Unusable(Exception):
    """The point says nothing about the formula."""


def _value(node: sp.Basic, known: dict[sp.Basic, Any], digits: int) -> Any:
    """Evaluate `node`, taking a sum that cancels to `digits` digits for zero."""
    if node in known:
        return known[node]
    if node.is_Atom:
        return mpmath.mpmathify(node.evalf(DIGITS))
    arguments = [_value(argument, known, digits) for argument in node.args]
    if node.is_Add:
        value = mpmath.fsum(arguments)
        if abs(value) <= mpmath.fsum(arguments, absolute=True) / 10**digits:
            value = mpmath.mpf(0)
    elif node.is_Mul:
        value = mpmath.fprod(arguments)
    elif node.is_Pow:
        value = mpmath.power(*arguments)
    elif abs(arguments[0]) > _SATURATION.get(node.func, 1e15) or not hasattr(mpmath, node.func.__name__):
        raise _Unusable
    else:
        value = getattr(mpmath, node.func.__name__)(*arguments)
    known[node] = value
    return value


def _points() -> Iterator[dict[sp.Basic, Any]]:
    """Seeded points in every octant, at the scales that users' units may have."""
    generator = random.Random(0)
    for scale in (1, 1e-2, 1e2, 1e-5, 1e-9):
        for signs in itertools.product((1, -1), repeat=3):
            values = [mpmath.mpf(sign * scale * generator.uniform(0.05, 1.5)) for sign in signs]
            yield dict(zip(COORDINATES, values, strict=True)) | {mu: mpmath.mpf(generator.uniform(0.5, 2))}


def as_piecewise(expression: sp.Expr) -> sp.Expr:
    """Write abs, sign, min, max and Heaviside as Piecewise, which differentiates branch by branch."""
    rules = {
        sp.Abs: lambda a: sp.Piecewise((a, a >= 0), (-a, True)),
        sp.sign: lambda a: sp.Piecewise((1, a >= 0), (-1, True)),
        sp.Heaviside: lambda a, *_: sp.Piecewise((1, a >= 0), (0, True)),
        sp.Max: lambda a, *b: sp.Piecewise((a, a >= sp.Max(*b)), (as_piecewise(sp.Max(*b)), True)),
        sp.Min: lambda a, *b: sp.Piecewise((a, a <= sp.Min(*b)), (as_piecewise(sp.Min(*b)), True)),
    }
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
    if len(conditions) > _MAX_CONDITIONS:
        return None
    verdict: bool | None = True
    with mpmath.workdps(DIGITS):
        for branch in _branches(expression, conditions):
            zeros = 0
            for point in _points():
                try:
                    value = _value(branch, point, digits)
                except (_Unusable, ZeroDivisionError, TypeError, AttributeError):
                    continue
                if value != 0 and mpmath.isfinite(value):
                    return False
                zeros += value == 0
                if zeros == 16:
                    break
            if zeros < 4:
                verdict = None
    return verdict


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
