"""The polar angle, whose cut is placed once the domain is known."""

import math
from collections.abc import Iterable
from typing import Any

import sympy as sp

from .symbols import x, y

#: The directions from the origin that meet a domain: open ranges of angles, each from its start to its end.
Arcs = Iterable[tuple[float, float]]

_TURN = 2 * math.pi
_SLACK = 1e-9


class polar_angle(sp.Function):
    """The angle of the point (x, y), on a branch that is still open. On its own it evaluates as atan2."""

    nargs = 2

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        across, up = self.args
        return (-up if argindex == 1 else across) / (across**2 + up**2)

    def _eval_evalf(self, precision: int) -> Any:
        return sp.atan2(*self.args[::-1])._eval_evalf(precision)

    def _sympystr(self, printer: Any) -> str:
        return "theta" if self.args == (x, y) else printer._print_Function(self)


r = sp.sqrt(x**2 + y**2)
theta = polar_angle(x, y)


def _gaps(arcs: Arcs) -> list[tuple[float, float]]:
    """The closed ranges of angles that no arc covers, over two turns. A slit leaves one of no width."""
    spans = sorted((a % _TURN + k * _TURN, a % _TURN + k * _TURN + b - a) for a, b in arcs for k in (-2, -1, 0, 1))
    gaps = []
    reach = spans[0][1]
    for start, end in spans[1:]:
        if start >= reach - _SLACK and start > -_TURN:
            gaps.append((reach, start))
        reach = max(reach, end)
    return gaps


def cut_outside(arcs: Arcs) -> sp.Expr:
    """The angle c of a ray that misses the domain, so that θ runs from c − 2π to c.

    θ keeps within [−π, π] if it can, else within [0, 2π], and else is zero on the positive x axis.
    If the domain surrounds the origin there is no such ray, and c is π.
    """
    gaps = _gaps(arcs)
    found = [gap for ray in (math.pi, _TURN) for gap in gaps if gap[0] - _SLACK <= ray <= gap[1] + _SLACK]
    found += [gap for gap in gaps if 0 < gap[0] < _TURN]
    if not found:
        return sp.pi
    start, end = found[0]
    # A ray that is clear of the walls is preferred, since θ then has only one value on them.
    for margin in (_SLACK, -_SLACK):
        for eighths in sorted(range(-8, 17), key=lambda k: abs(k - 4)):
            if start + margin < eighths * math.pi / 4 < end - margin:
                return eighths * sp.pi / 4
        if end - start > 2 * _SLACK:
            break
    return sp.Float(round((start + end) / 2, 13))


def with_cut(formula: sp.Basic, cut: sp.Expr) -> sp.Basic:
    """`formula` with θ written out, on the branch that ends at the angle `cut`."""
    middle = cut - sp.pi if cut.has(sp.pi) or cut == 0 else sp.Float(float(cut) - math.pi)
    cos = sp.cos(middle)
    sin = sp.sin(middle)
    return formula.replace(polar_angle, lambda a, b: middle + sp.atan2(cos * b - sin * a, cos * a + sin * b))
