"""Vector data in any of the forms that users give."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp
import ufl

from manufactured import calculus
from manufactured.parser import Formula, Parameters, parse_vector

Data: TypeAlias = Sequence[Formula] | sp.MatrixBase | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class SymbolicField:
    """A vector of SymPy formulas, which SymPy differentiates. `name` is what messages call it."""

    name: str
    formula: sp.ImmutableMatrix
    known_curl: sp.Basic | None = None

    @property
    def is_zero(self) -> bool:
        return all(entry == 0 for entry in self.formula)

    @functools.cached_property
    def degree(self) -> int | None:
        """Its polynomial degree, if it has one."""
        return calculus.degree(self.formula)

    @functools.cached_property
    def jacobian(self) -> sp.ImmutableMatrix:
        return calculus.jacobian(self.formula)

    @functools.cached_property
    def curl(self) -> sp.Basic:
        return calculus.curl(self.formula) if self.known_curl is None else self.known_curl


@dataclass(frozen=True, eq=False)
class NormalStress:
    """S n on facets, for a matrix S of SymPy formulas."""

    name: str
    formula: sp.ImmutableMatrix
    is_zero, degree = False, None


@dataclass(frozen=True, eq=False)
class FunctionField:
    """A function that returns a UFL vector, from the mesh or from the coordinates."""

    name: str
    function: Callable[..., Any]
    is_zero, degree = False, None


#: A vector field that belongs to no mesh; scheme/data.py puts it on one.
Field: TypeAlias = SymbolicField | NormalStress | FunctionField


def as_field(data: Data | Field, name: str, parameters: Parameters | None = None) -> Field:
    """Wrap numbers, strings, SymPy, UFL, or a function that returns UFL."""
    if isinstance(data, Field):
        return data
    if isinstance(data, ufl.core.expr.Expr) or (
        isinstance(data, tuple | list) and any(isinstance(entry, ufl.core.expr.Expr) for entry in data)
    ):
        return FunctionField(name, lambda mesh: data)
    if callable(data) and not isinstance(data, sp.Basic | sp.MatrixBase):
        return FunctionField(name, data)
    return SymbolicField(name, parse_vector(data, name, parameters))
