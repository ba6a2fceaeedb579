"""The one place where SymPy becomes UFL."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
import ufl
from firedrake import Constant, MeshGeometry, SpatialCoordinate

from manufactured.identities import step
from manufactured.parameters import is_constant, parameters_in, simplified, with_values
from manufactured.polar import cut_outside, polar_angle, with_cut
from manufactured.symbols import COORDINATES, mu, shorten

from ..exceptions import InputError
from ..meshes.geometry import Geometry

NO_ONE_VISCOSITY = (
    "the viscosity depends on the strain rate, so data cannot be written in terms of it. A permeability, a depth and a"
    " slip length are such data; give the resistance or the friction itself"
)


class ParameterConstant(Constant):
    """The value of a formula's parameter, or of an expression in its parameters.

    UFL orders the operands of a sum or a product by their repr, and that of a Constant begins with its value. The form,
    and so the kernel, would then depend on which parameter is the larger. These go in the order of their making.
    """

    def __repr__(self) -> str:
        return f"ParameterConstant(count={self.count():020d})"


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


def _modulo(dividend: Any, divisor: Any) -> Any:
    """UFL has no floor function, so the remainder is taken of an angle, which atan2 reduces modulo 2π."""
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
    if isinstance(node, sp.Abs):
        return node.args[0]
    if isinstance(node, sp.Max) and len(node.args) == 2 and with_values(sp.Add(*node.args)) == 0:
        return node.args[0]
    if node.is_Pow and node.exp == sp.S.Half and node.base.is_Pow and node.base.exp == 2:
        return node.base.base
    return None


def _constant_ratio(numerator: sp.Expr, denominator: sp.Expr) -> sp.Expr | None:
    """Their ratio, if it is a constant. It keeps its parameters, unless it is constant only at their present values."""
    ratio = sp.cancel(numerator / denominator)
    if not is_constant(ratio) and parameters_in(ratio):
        ratio = sp.cancel(with_values(numerator) / with_values(denominator))
    return ratio if is_constant(ratio) else None


@functools.lru_cache(10_000)
def _stable_factors(product: sp.Mul) -> list[sp.Expr]:
    """The factors, with exponentials joined so that none overflows alone, and with a/|a| as a sign, to avoid 0/0."""
    exponentials = [factor for factor in product.args if isinstance(factor, sp.exp)]
    factors = [factor for factor in product.args if factor not in exponentials]
    for factor in list(factors):
        for flip in (1, -1):
            if (inner := _modulus_of(factor**flip)) is None or factor not in factors:
                continue
            for other in [other for other in factors if other != factor]:
                if (ratio := _constant_ratio(other**-flip, inner)) is not None:
                    factors.remove(factor)
                    factors[factors.index(other)] = sp.Piecewise((ratio**-flip, inner >= 0), (-(ratio**-flip), True))
                    break
    if exponentials:
        factors.append(sp.exp(simplified(sp.Add(*(each.args[0] for each in exponentials))), evaluate=False))
    return factors


def _operands(node: sp.Basic) -> Sequence[sp.Basic]:
    """The constant terms of a sum, or factors of a product, are joined if they hold parameters.

    SymPy then works them out exactly, as it does with numbers, and the kernel gets one correctly rounded Constant.
    """
    operands = _stable_factors(node) if node.is_Mul else node.args
    constants = list(filter(is_constant, operands))
    if (node.is_Add or node.is_Mul) and any(map(parameters_in, constants)):
        return [node.func(*constants), *(operand for operand in operands if not is_constant(operand))]
    return operands


@functools.lru_cache(10_000, typed=True)
def _number(node: sp.Expr) -> complex:
    return complex(node)


def _cut(mesh: MeshGeometry) -> sp.Expr:
    """The angle of a ray from the origin that misses the mesh. The branch cut of θ goes there."""
    geometry = Geometry(mesh)
    corners = geometry.vertices[..., :2] @ np.array([1, 1j])
    centres = corners.mean(axis=1, keepdims=True)
    at_origin = abs(corners) <= 1e-12 * abs(corners).max(axis=1, keepdims=True)
    offsets = np.where(at_origin, 0.0, np.angle(corners * centres.conj()))
    # Each cell covers an arc of angles.
    starts = np.angle(centres[:, 0]) + offsets.min(axis=1)
    widths = np.ptp(offsets, axis=1)
    widths[(widths > math.pi + 1e-9) | (centres[:, 0] == 0)] = 7  # a cell round the origin covers every angle
    # Each interior facet adds a tiny arc, so that the cut may run along a slit but not between two cells.
    seams = np.angle(corners.sum(axis=1, keepdims=True) - corners)[~geometry.on_boundary]
    starts = np.append(starts, seams - 1e-8) % (2 * math.pi)
    widths = np.append(widths, np.full(len(seams), 2e-8))
    order = np.argsort(starts)
    reach = np.maximum.accumulate((starts + widths)[order])
    starts = starts[order]
    # Join the arcs that overlap, so that the ranks exchange only a few.
    first = np.flatnonzero(starts >= np.append(-1, reach)[:-1] - 1e-9)
    arcs = zip(starts[first].tolist(), reach[np.append(first, len(starts))[1:] - 1].tolist(), strict=True)
    return cut_outside(sum(mesh.comm.allgather(list(arcs)), []))


def to_ufl(formula: sp.Basic, mesh: MeshGeometry, viscosity: Any) -> Any:
    """Turn a SymPy scalar, column or matrix into UFL. ``mu`` becomes `viscosity`, so its value is in no kernel.

    Nor are those of the formula's parameters, which become Constants. All ranks must call this.
    """
    formula = simplified(formula)
    if viscosity is None and formula.has(mu):
        raise InputError(f"{shorten(with_values(formula))} holds mu, but {NO_ONE_VISCOSITY}")
    known = dict(zip(COORDINATES, SpatialCoordinate(mesh), strict=False)) | {mu: viscosity}

    def convert(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = build(node)
        return known[node]

    def build(node: sp.Basic) -> Any:
        if isinstance(node, sp.Expr) and (node.is_number or parameters_in(node) and is_constant(node)):
            number = with_values(node)
            value = _number(number)
            if value.imag or not math.isfinite(value.real):
                raise InputError(f"{shorten(number)} in {shorten(with_values(formula))} is not a finite, real number")
            if parameters_in(node):
                return ParameterConstant(value.real)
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
        return _UFL[node.func](*map(convert, _operands(node)))

    if not formula.is_Matrix:
        return ufl.as_ufl(convert(formula))
    rows = [[convert(entry) for entry in row] for row in formula.tolist()]
    return ufl.as_tensor([row[0] for row in rows] if formula.cols == 1 else rows)
