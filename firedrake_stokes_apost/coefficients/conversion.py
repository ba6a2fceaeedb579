"""The one place where SymPy becomes UFL."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
import ufl
from firedrake import MeshGeometry, SpatialCoordinate

from manufactured.identities import step
from manufactured.polar import cut_outside, polar_angle, with_cut
from manufactured.symbols import COORDINATES, mu, shorten

from ..exceptions import InputError
from ..meshes.geometry import Geometry


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


def _modulo(dividend: Any, divisor: Any) -> Any:
    """UFL cannot round, but an angle wraps round in the same way."""
    angle = 2 * math.pi * dividend / divisor
    return divisor * (0.5 + ufl.atan2(-ufl.sin(angle), -ufl.cos(angle)) / (2 * math.pi))


_UFL: dict[Any, Callable[..., Any]] = {
    **{
        getattr(sp, name): getattr(ufl, name)
        for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp erf".split()
    },
    **{getattr(sp, f"bessel{kind}"): getattr(ufl, f"bessel_{kind.upper()}") for kind in "jyik"},
    sp.Add: _fold(operator.add),
    sp.Mul: _fold(operator.mul),
    sp.Pow: lambda a, b: ufl.sqrt(a) if b == 0.5 else a**b,
    sp.Mod: _modulo,
    sp.Max: _fold(ufl.max_value),
    sp.Min: _fold(ufl.min_value),
    sp.And: _fold(ufl.And),
    sp.Or: _fold(ufl.Or),
    sp.Not: ufl.Not,
    sp.Lt: ufl.lt,
    sp.Le: ufl.le,
    sp.Gt: ufl.gt,
    sp.Ge: ufl.ge,
    sp.Eq: ufl.eq,
    sp.Ne: ufl.ne,
    sp.log: ufl.ln,
    sp.Abs: abs,
    sp.sign: ufl.sign,
    sp.cot: lambda a: 1 / ufl.tan(a),
    sp.sec: lambda a: 1 / ufl.cos(a),
    sp.csc: lambda a: 1 / ufl.sin(a),
    sp.coth: lambda a: 1 / ufl.tanh(a),
    sp.sech: lambda a: 1 / ufl.cosh(a),
    sp.csch: lambda a: 1 / ufl.sinh(a),
    sp.acosh: lambda a: ufl.ln(a + ufl.sqrt(a - 1) * ufl.sqrt(a + 1)),
    # These three spellings would lose digits. enclosure/translation.py knows them, and evaluates them in full.
    sp.erfc: lambda a: 1 - ufl.erf(a),
    sp.asinh: lambda a: ufl.ln(a + ufl.sqrt(a**2 + 1)),
    sp.atanh: lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
}


@functools.lru_cache(10_000)
def _modulus_of(node: sp.Basic) -> sp.Expr | None:
    """a, if `node` is |a| in one of its spellings."""
    if isinstance(node, sp.Abs) or (isinstance(node, sp.Max) and len(node.args) == 2 and sp.Add(*node.args) == 0):
        return node.args[0]
    if node.is_Pow and node.exp == sp.S.Half and node.base.is_Pow and node.base.exp == 2:
        return node.base.base
    return None


@functools.lru_cache(10_000)
def _tamed(product: sp.Mul) -> list[sp.Expr]:
    """The factors, with exponentials joined lest one overflow, and with a/|a| as a sign, which has no 0/0."""
    exponentials = [factor for factor in product.args if isinstance(factor, sp.exp)]
    factors = [factor for factor in product.args if factor not in exponentials]
    for factor in list(factors):
        for flip in (1, -1):
            if (inner := _modulus_of(factor**flip)) is None or factor not in factors:
                continue
            for other in [other for other in factors if other != factor]:
                if (ratio := sp.cancel(other**-flip / inner)).is_number:
                    factors.remove(factor)
                    factors[factors.index(other)] = sp.Piecewise((ratio**-flip, inner >= 0), (-(ratio**-flip), True))
                    break
    return factors + [sp.exp(sp.Add(*(e.args[0] for e in exponentials)), evaluate=False)] * bool(exponentials)


@functools.lru_cache(10_000, typed=True)
def _number(node: sp.Expr) -> complex:
    return complex(node)


def _cut(mesh: MeshGeometry) -> sp.Expr:
    """Where the cut of θ goes, to miss the mesh."""
    geometry = Geometry(mesh)
    corners = geometry.vertices[..., :2] @ np.array([1, 1j])
    centres = corners.mean(axis=1, keepdims=True)
    at_origin = abs(corners) <= 1e-12 * abs(corners).max(axis=1, keepdims=True)
    offsets = np.where(at_origin, 0.0, np.angle(corners * centres.conj()))
    starts, widths = np.angle(centres[:, 0]) + offsets.min(axis=1), np.ptp(offsets, axis=1)
    widths[(widths > math.pi + 1e-9) | (centres[:, 0] == 0)] = 7  # a cell round the origin covers every angle
    # Unlike a slit, a ray of interior facets leaves no gap.
    seams = np.angle(corners.sum(axis=1, keepdims=True) - corners)[~geometry.on_boundary]
    starts, widths = np.append(starts, seams - 1e-8) % (2 * math.pi), np.append(widths, np.full(len(seams), 2e-8))
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate((starts + widths)[order])
    # Join the arcs that overlap, so that only a few are shared.
    first = np.flatnonzero(starts >= np.append(-1, reach)[:-1] - 1e-9)
    arcs = zip(starts[first].tolist(), reach[np.append(first, len(starts))[1:] - 1].tolist(), strict=True)
    return cut_outside(sum(mesh.comm.allgather(list(arcs)), []))


def to_ufl(formula: sp.Basic, mesh: MeshGeometry, viscosity: Any) -> Any:
    """Turn a SymPy scalar, column or matrix into UFL. ``mu`` becomes `viscosity`, so its value is in no kernel.

    All ranks must call this.
    """
    known = dict(zip(COORDINATES, SpatialCoordinate(mesh), strict=False)) | {mu: viscosity}

    def convert(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = build(node)
        return known[node]

    def build(node: sp.Basic) -> Any:
        if isinstance(node, sp.Expr) and node.is_number:
            value = _number(node)
            if value.imag or not math.isfinite(value.real):
                raise InputError(f"{shorten(node)} in {shorten(formula)} is not a finite, real number")
            return int(node) if node.is_Integer and abs(node) < 2**31 else value.real
        if isinstance(node, sp.Piecewise):
            if node.args[-1].cond != sp.true:
                raise InputError(f"the last piece of {shorten(node)} must have the condition True")
            result = convert(node.args[-1].expr)
            for piece in reversed(node.args[:-1]):
                result = ufl.conditional(convert(piece.cond), convert(piece.expr), result)
            return result
        if isinstance(node, sp.ITE):
            return convert(node.to_nnf())
        if isinstance(node, sp.Heaviside):
            return convert(step(*node.args))
        if isinstance(node, polar_angle):
            return convert(with_cut(node, _cut(mesh)))
        if (inner := _modulus_of(node)) is not None:
            return abs(convert(inner))
        if node.func not in _UFL:
            raise InputError(f"the function {node.func.__name__}, in {shorten(node)}, is not one that formulas may use")
        return _UFL[node.func](*map(convert, _tamed(node) if node.is_Mul else node.args))

    if not formula.is_Matrix:
        return ufl.as_ufl(convert(formula))
    rows = [[convert(entry) for entry in row] for row in formula.tolist()]
    return ufl.as_tensor([row[0] for row in rows] if formula.cols == 1 else rows)
