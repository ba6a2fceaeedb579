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

from .domains import Domain
from .parameters import is_constant, parameters_in, simplified, with_values
from .polar import polar_angle
from .symbols import COORDINATES, DIGITS, mu

_MAX_CONDITIONS = 6
# Beyond these arguments a layer is so flat that a non-zero formula may cancel to every digit.
_SATURATION = {sp.exp: 20, sp.tanh: 20, sp.sinh: 20, sp.cosh: 20, sp.sech: 20, sp.erf: 5, sp.erfc: 5}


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
_OTHER_NAMES: dict[Any, Callable[..., Any]] = {
    sp.Pow: mpmath.power,
    sp.Mod: operator.mod,
    polar_angle: lambda across, up: mpmath.atan2(up, across),
}
#: What evaluation raises at a point where a formula makes no sense, or for a function that mpmath lacks.
_NO_VALUE = (ArithmeticError, TypeError, AttributeError, ValueError, StopIteration)


def _is_rounding(term: sp.Basic) -> bool:
    """Whether `term` is what is left when coefficients of DIGITS digits cancel. A user's numbers are rational."""
    factor = term.as_coeff_Mul()[0]
    return bool(factor.is_Float and abs(factor) < 10.0 ** (10 - DIGITS))


class _Point:
    """Evaluates formulas at one point, taking a sum that cancels to `digits` digits for zero."""

    def __init__(self, coordinates: Sequence[Any], digits: int = 45) -> None:
        self.known = dict(zip(COORDINATES, map(mpmath.mpf, coordinates), strict=False)) | {mu: mpmath.mpf(0.7391)}
        self.known |= {sp.true: True, sp.false: False}
        self.digits = digits
        self.saturated = False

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
            lost = mpmath.fsum(arguments, absolute=True) / 10**self.digits
            # A term below the digits that count may be the far tail of a narrow peak.
            self.saturated |= any(
                0 < abs(size) <= lost and not _is_rounding(term)
                for term, size in zip(node.args, arguments, strict=True)
            )
            return value if abs(value) > lost else mpmath.mpf(0)
        if node.is_Mul:
            return mpmath.fprod(arguments)
        if node.func in _LOGIC:
            return _LOGIC[node.func](*arguments)
        if abs(arguments[-1]) > 1e30:
            raise OverflowError
        self.saturated |= abs(arguments[0]) > _SATURATION.get(node.func, mpmath.inf)
        return (_OTHER_NAMES.get(node.func) or getattr(mpmath, node.func.__name__))(*arguments)


def _points() -> Iterator[list[float]]:
    """Seeded points in every octant, and at the scales that users' units may have."""
    generator = random.Random(0)
    octants = list(itertools.product((1, -1), repeat=3))
    for scale in (1, 1e-2, 1e2, 1e-5, 1e5, 1e-9, 1e9):
        for signs in octants if scale == 1 else (octants[0], octants[-1]):
            yield [sign * scale * generator.uniform(0.05, 1.5) for sign in signs]


def _is_root_of_square(node: sp.Basic) -> bool:
    return bool(node.is_Pow and node.base.is_Pow and node.base.exp.is_even and not node.exp.is_integer)


def step(argument: sp.Expr, at_zero: sp.Expr = sp.S.Half) -> sp.Expr:
    """Heaviside's function. SymPy's default of ½ at zero stands for 1, so that a step can pick out a wall."""
    if at_zero in (sp.S.Half, 1):
        return sp.Piecewise((1, argument >= 0), (0, True))
    return sp.Piecewise((at_zero, sp.Eq(argument, 0)), (1, argument >= 0), (0, True))


def as_piecewise(expression: sp.Expr) -> sp.Expr:
    """Write abs, √(a²), sign, min, max and Heaviside as Piecewise, which differentiates branch by branch."""
    rules = {
        sp.Abs: lambda a: sp.Piecewise((a, a >= 0), (-a, True)),
        sp.sign: lambda a: sp.Piecewise((0, sp.Eq(a, 0)), (1, a >= 0), (-1, True)),
        sp.Heaviside: step,
        sp.Max: lambda a, *b: sp.Piecewise((a, a >= sp.Max(*b)), (as_piecewise(sp.Max(*b)), True)),
        sp.Min: lambda a, *b: sp.Piecewise((a, a <= sp.Min(*b)), (as_piecewise(sp.Min(*b)), True)),
    }
    expression = expression.replace(_is_root_of_square, lambda n: rules[sp.Abs](n.base.base) ** (n.base.exp * n.exp))
    return expression.replace(lambda node: node.func in rules, lambda node: rules[node.func](*node.args))


def _almost_everywhere(expression: sp.Expr) -> sp.Expr:
    """`expression` as Piecewise, without the pieces that hold only on a curve."""
    expression = as_piecewise(expression)
    return expression.xreplace({test: sp.S(isinstance(test, sp.Ne)) for test in expression.atoms(sp.Eq, sp.Ne)})


def _branches(expression: sp.Expr, conditions: list[Relational]) -> Iterator[sp.Expr]:
    for truths in itertools.product((sp.true, sp.false), repeat=len(conditions)):
        yield expression.xreplace(dict(zip(conditions, truths, strict=True)))


def vanishes(expression: sp.Expr, digits: int = 45) -> bool | None:
    """Say whether every branch of `expression` is zero everywhere, or None if that cannot be told."""
    expression = with_values(expression)
    if expression == 0:
        return True
    expression = _almost_everywhere(expression)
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


def _sides(fields: Sequence[sp.Expr]) -> list[sp.Basic]:
    """For each way in which the fields could jump, something whose value tells the two sides apart."""
    nodes = set().union(*(field.atoms(Relational, sp.atan2, sp.Mod) for field in fields))
    return [
        sp.Ge(node.args[0], 0, evaluate=False)
        if isinstance(node, sp.atan2)
        else sp.floor(node.args[0] / node.args[1], evaluate=False)
        if isinstance(node, sp.Mod)
        else node
        for node in sorted(nodes, key=str)
    ]


def _crossing(side: sp.Basic, a: Sequence[Any], b: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
    """Two points between `a` and `b` that are next to each other, and on different sides."""
    first = _Point(a).value(side)
    for _ in range(120):
        middle = [(mpmath.mpf(p) + q) / 2 for p, q in zip(a, b, strict=True)]
        a, b = (middle, b) if _Point(middle).value(side) == first else (a, middle)
    return a, b


def _along_normal(matrix: sp.MatrixBase, side: sp.Basic) -> list[sp.Expr]:
    """The matrix times a normal of the interface that `side` marks."""
    level = side.lhs - side.rhs if isinstance(side, Relational) else side.args[0]
    return list(matrix * sp.Matrix([level.diff(c) for c in COORDINATES[: matrix.cols]]))


def find_jump(fields: Sequence[sp.Expr], domain: Domain, fluxes: sp.MatrixBase | None = None) -> list[float] | None:
    """A point inside the domain where a field jumps, or the normal component of a row of `fluxes`.

    Each interface that parts two of 300 seeded points is bisected.
    """
    fields = [_almost_everywhere(field) for field in fields]
    generator = random.Random(0)
    fluxes = sp.zeros(0, 2) if fluxes is None else fluxes.applyfunc(_almost_everywhere)
    box = list(zip(domain.lower, domain.upper, strict=True))
    points = list(filter(domain.contains, ([generator.uniform(a, b) for a, b in box] for _ in range(300))))
    tried: list[sp.Basic] = []
    with mpmath.workdps(DIGITS):
        for side, (a, b) in itertools.product(_sides([*fields, *fluxes]), itertools.pairwise(points)):
            with contextlib.suppress(*_NO_VALUE):
                ends = first, last = _Point(a), _Point(b)
                if tried.count(side) == 12 or first.value(side) == last.value(side):
                    continue
                tried.append(side)
                pair = _crossing(side, a, b)
                where = [float(c) for c in pair[0]]
                around = [[c + k * (q - p) for c, p, q in zip(where, a, b, strict=True)] for k in (-1e-9, 1e-9)]
                if not all(map(domain.contains, around)):
                    continue
                places = (*map(_Point, pair), *ends)
                values = [[at.value(field) for at in places] for field in (*fields, *_along_normal(fluxes, side))]
                lost = 1e-40 * max(abs(value) for row in values for value in row)  # the round-off of a zero field
                for row in values:
                    if abs(row[0] - row[1]) > 1e-10 * max(map(abs, row)) + lost:
                        return [round(c / (q - p), 12) * (q - p) + 0.0 for c, (p, q) in zip(where, box, strict=True)]
    return None


def is_one_piece(expression: sp.Expr) -> bool:
    """Whether each branch that `vanishes` tries is analytic on a connected set, so that a few points speak for all.

    acos(cos(q)) and √(q²·a) are not: they change their formula where q does its sign, perhaps in a small disc.
    """
    for node in sp.preorder_traversal(as_piecewise(with_values(expression))):
        is_an_angle = node.func is sp.Mod and node.args[0].func is sp.atan2 and node.args[1] == 2 * sp.pi
        if node.func in (sp.asin, sp.acos, sp.acosh, sp.Mod) and not is_an_angle:
            return False
        if node.func in (sp.atan, sp.atan2):
            most = 1 if node.func is sp.atan2 else sp.oo
            if not all(a.is_polynomial(*COORDINATES) and sp.total_degree(a, *COORDINATES) <= most for a in node.args):
                return False
        if node.is_Pow and not node.exp.is_integer and node.base.has(*COORDINATES) and not node.base.is_positive:
            if not node.base.is_polynomial(*COORDINATES):
                return False
            base = sp.Poly(sp.nsimplify(node.base, rational=True), *COORDINATES)
            if any(count > 1 for _, count in base.sqf_list()[1]):
                return False
    return True


def cancelled(expression: sp.Expr) -> sp.Expr:
    """Return an exact zero for a formula that is zero in disguise, and any other as it is."""
    return sp.S.Zero if vanishes(expression) else expression


def checked_parametric(parametric: sp.Basic, numeric: sp.Basic) -> sp.Basic:
    """`parametric`, simplified, if it is seen to equal the same formula made from numbers; and otherwise that one."""
    if not parameters_in(parametric):
        return numeric
    if numeric.is_Matrix:
        return sp.ImmutableMatrix(*numeric.shape, list(map(checked_parametric, parametric, numeric)))
    if numeric == 0:
        return numeric
    parametric = simplified(parametric)
    written = with_values(parametric)
    if is_constant(parametric) != is_constant(numeric):
        return numeric
    return parametric if written == numeric or vanishes(sp.Add(written, -numeric, evaluate=False)) else numeric
