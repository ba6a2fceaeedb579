"""Vector data in any of the forms that users give, and the one place where SymPy becomes UFL."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp
import ufl
from firedrake import Constant, FacetNormal, MeshGeometry, SpatialCoordinate
from ufl.domain import extract_domains

from manufactured import calculus
from manufactured.parser import Formula, parse_vector
from manufactured.symbols import COORDINATES, mu, shorten

from .exceptions import InputError

Data: TypeAlias = Sequence[Formula] | sp.MatrixBase | Callable[[MeshGeometry], Any]


def _fold(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *operands: functools.reduce(function, operands)


_UFL: dict[Any, Callable[..., Any]] = {
    **{
        getattr(sp, name): getattr(ufl, name)
        for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp erf".split()
    },
    sp.Add: _fold(operator.add),
    sp.Mul: _fold(operator.mul),
    sp.Pow: lambda a, b: ufl.sqrt(a) if b == 0.5 else a**b,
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
    sp.Heaviside: lambda a, *_: ufl.conditional(ufl.gt(a, 0), 1.0, 0.0),
    sp.cot: lambda a: 1 / ufl.tan(a),
    sp.sec: lambda a: 1 / ufl.cos(a),
    sp.csc: lambda a: 1 / ufl.sin(a),
    sp.asinh: lambda a: ufl.ln(a + ufl.sqrt(a**2 + 1)),
    sp.acosh: lambda a: ufl.ln(a + ufl.sqrt(a**2 - 1)),
    sp.atanh: lambda a: ufl.ln((1 + a) / (1 - a)) / 2,
}


def to_ufl(formula: sp.Basic, mesh: MeshGeometry, viscosity: Constant) -> Any:
    """Turn a SymPy scalar, column or matrix into UFL. ``mu`` becomes `viscosity`, so its value is in no kernel."""
    known = dict(zip(COORDINATES, SpatialCoordinate(mesh), strict=False)) | {mu: viscosity}

    def convert(node: sp.Basic) -> Any:
        if node not in known:
            known[node] = build(node)
        return known[node]

    def build(node: sp.Basic) -> Any:
        if isinstance(node, sp.Expr) and node.is_number:
            value = complex(node)
            if value.imag or not math.isfinite(value.real):
                raise InputError(f"{shorten(node)} in {shorten(formula)} is not a finite, real number")
            return int(node) if node.is_Integer and abs(node) < 2**31 else value.real
        if isinstance(node, sp.Piecewise) and node.args[-1].cond == sp.true:
            result = convert(node.args[-1].expr)
            for piece in reversed(node.args[:-1]):
                result = ufl.conditional(convert(piece.cond), convert(piece.expr), result)
            return result
        if isinstance(node, sp.ITE):
            return convert(node.to_nnf())
        if node.func not in _UFL:
            raise InputError(f"{shorten(node)} has no counterpart in UFL; a Piecewise must end with the condition True")
        return _UFL[node.func](*map(convert, node.args))

    if not formula.is_Matrix:
        return ufl.as_ufl(convert(formula))
    rows = [[convert(entry) for entry in row] for row in formula.tolist()]
    return ufl.as_tensor([row[0] for row in rows] if formula.cols == 1 else rows)


@dataclass(frozen=True, eq=False)
class Field:
    """A vector field that belongs to no mesh. `name` is what messages call it."""

    name: str

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def degree(self) -> int | None:
        """Its polynomial degree, if it is known to have one."""
        return None

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """The field, in UFL."""
        raise NotImplementedError

    def gradient(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """Its gradient inside each cell."""
        value = self.on(mesh, viscosity)
        return ufl.grad(value) if extract_domains(value) else ufl.zero(*value.ufl_shape * 2)

    def curl(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """Its curl inside each cell: a scalar in 2D."""
        # ufl.curl fails on a vector with a literal component.
        slopes = self.gradient(mesh, viscosity)
        if mesh.geometric_dimension == 2:
            return slopes[1, 0] - slopes[0, 1]
        return ufl.as_vector([slopes[i, j] - slopes[j, i] for i, j in ((2, 1), (0, 2), (1, 0))])

    def _check_size(self, size: int, mesh: MeshGeometry) -> None:
        if size != mesh.geometric_dimension:
            raise InputError(
                f"{self.name} has {size} components, but the mesh has dimension {mesh.geometric_dimension}"
            )


@dataclass(frozen=True, eq=False)
class SymbolicField(Field):
    """A field of SymPy formulas, differentiated by SymPy."""

    formula: sp.ImmutableMatrix
    known_curl: sp.Basic | None = None

    @property
    def is_zero(self) -> bool:
        return all(entry == 0 for entry in self.formula)

    @functools.cached_property
    def degree(self) -> int | None:
        return calculus.degree(self.formula)

    @functools.cached_property
    def _jacobian(self) -> sp.ImmutableMatrix:
        return calculus.jacobian(self.formula)

    @functools.cached_property
    def _curl(self) -> sp.Basic:
        return calculus.curl(self.formula) if self.known_curl is None else self.known_curl

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        self._check_size(self.formula.rows, mesh)
        return to_ufl(self.formula, mesh, viscosity)

    def gradient(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return to_ufl(self._jacobian, mesh, viscosity)

    def curl(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return to_ufl(self._curl, mesh, viscosity)


@dataclass(frozen=True, eq=False)
class NormalStress(Field):
    """S n on facets, for a matrix S of SymPy formulas."""

    stress: sp.ImmutableMatrix

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        self._check_size(self.stress.rows, mesh)
        return ufl.dot(to_ufl(self.stress, mesh, viscosity), FacetNormal(mesh))


@dataclass(frozen=True, eq=False)
class FunctionField(Field):
    """A field given as a function from the mesh to UFL."""

    function: Callable[[MeshGeometry], Any]

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        value = self.function(mesh)
        if isinstance(value, Sequence) and not isinstance(value, str):
            value = ufl.as_vector(value)
        if len(getattr(value, "ufl_shape", ())) != 1:
            raise InputError(f"the function given as {self.name} must return a UFL vector, not {shorten(value)}")
        self._check_size(value.ufl_shape[0], mesh)
        if any(domain is not mesh for domain in extract_domains(value)):
            raise InputError(
                f"{self.name} lives on another mesh. Give a function that builds it on the mesh that it is passed,"
                " so that it follows refinement"
            )
        return value


def as_field(data: Data | Field, name: str) -> Field:
    """Wrap numbers, strings, SymPy, UFL, or a function from the mesh to UFL."""
    if isinstance(data, Field):
        return data
    if isinstance(data, ufl.core.expr.Expr) or (
        isinstance(data, tuple | list) and any(isinstance(entry, ufl.core.expr.Expr) for entry in data)
    ):
        return FunctionField(name, lambda mesh: data)
    if callable(data) and not isinstance(data, sp.Basic | sp.MatrixBase):
        return FunctionField(name, data)
    return SymbolicField(name, parse_vector(data, name))
