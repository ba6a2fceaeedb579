"""Data in any of the forms that users give. Formulas keep their parameters as symbols; see manufactured.parameters."""

import functools
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeGuard, TypeVar

import sympy as sp

from manufactured import FormulaError, calculus
from manufactured.parameters import with_values
from manufactured.parser import Formula, Parameters, parse, parse_parametric, parse_parametric_vector
from manufactured.rheology import Carreau as Carreau
from manufactured.rheology import Glen as Glen
from manufactured.rheology import Law, coefficients_of
from manufactured.rheology import PowerLaw as PowerLaw
from manufactured.viscosity import check_viscosity, parse_parametric_viscosity

from ..exceptions import InputError

Data: TypeAlias = Sequence[Formula] | sp.MatrixBase | Callable[..., Any]
#: A boundary or a region, by its number or its name.
Tag = int | str
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SymbolicField:
    """A vector of SymPy formulas, which SymPy differentiates. `name` is what messages call it."""

    name: str
    formula: sp.ImmutableMatrix
    known_curl: sp.Basic | None = None

    @property
    def is_zero(self) -> bool:
        return all(entry == 0 for entry in with_values(self.formula))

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
    is_zero = False


@dataclass(frozen=True, eq=False)
class FunctionField:
    """A function that returns UFL, from the mesh or from the coordinates."""

    name: str
    function: Callable[..., Any]
    is_zero = False


#: A number, a formula in the coordinates, or a function.
Scalar: TypeAlias = float | sp.Expr | FunctionField


@dataclass(frozen=True, eq=False)
class PressureField:
    """−P n on facets."""

    name: str
    pressure: Scalar
    #: Why the formula has no meaning in 3D, if it has none.
    not_in_3d: str | None = None

    @property
    def is_zero(self) -> bool:
        return self.pressure == 0


#: A vector field that belongs to no mesh; coefficients/fields.py puts it on one.
Field: TypeAlias = SymbolicField | NormalStress | PressureField | FunctionField


@dataclass(frozen=True, eq=False)
class ByRegion(Generic[T]):
    """Data for each region of the mesh."""

    name: str
    parts: Mapping[Tag, T]

    @classmethod
    def of(cls, given: Mapping[Any, Any], name: str, wrap: Callable[[Any, str], T]) -> "ByRegion[T]":
        """`wrap` makes each part from what was given for it, and its name."""
        if not given:
            raise InputError(f"{name} is an empty dict; it needs a value for each region")
        parts = {}
        for key, data in given.items():
            check_tag(key, "region")
            try:
                parts[key] = wrap(data, f"{name} in region {key!r}")
            except FormulaError as error:
                raise FormulaError(f"region {key!r}: {error}") from None
        return cls(name, parts)


@dataclass(frozen=True, eq=False)
class LawField:
    """A viscosity that depends on the strain rate, with its coefficients parsed."""

    name: str
    law: Law
    coefficients: Mapping[str, Scalar | ByRegion[Scalar]]


#: A viscosity, in one region or in all.
Viscous: TypeAlias = Scalar | LawField


def check_tag(key: object, kind: str) -> None:
    if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
        raise InputError(f"a {kind} is named by one tag or one name, not by {key!r}")


def _is_ufl(data: Any) -> bool:
    """Whether `data` is UFL. This does not import UFL, since case files are read without it."""
    ufl = sys.modules.get("ufl")
    return ufl is not None and isinstance(data, ufl.core.expr.Expr)


def _is_function(data: Any) -> TypeGuard[Callable[..., Any]]:
    return callable(data) and not isinstance(data, sp.Basic | sp.MatrixBase)


def as_viscosity(data: Any, name: str, parameters: Parameters | None, dimension: int | None) -> Viscous:
    """Wrap a law, a number, a string, SymPy, UFL or a function that returns UFL. A Constant gives its present value."""
    if isinstance(data, Law):
        parsed = {
            key: as_coefficient(given, f"the {key} of {name}", parameters, dimension)
            for key, given in coefficients_of(data).items()
        }
        return LawField(name, data, parsed)
    if _is_ufl(data):
        from ufl.domain import extract_domains

        if data.ufl_shape:
            raise InputError(f"{name} must be a scalar, but it has the shape {data.ufl_shape}")
        return FunctionField(name, lambda mesh: data) if extract_domains(data) else check_viscosity(float(data))
    if _is_function(data):
        return FunctionField(name, data)
    return parse_parametric_viscosity(data, parameters, dimension)


def as_scalar(data: Any, name: str, parameters: Parameters | None, dimension: int | None = None) -> Scalar:
    """Wrap a number, a string, SymPy, UFL, or a function that returns UFL."""
    if _is_ufl(data):
        return FunctionField(name, lambda mesh: data)
    if _is_function(data):
        return FunctionField(name, data)
    try:
        numeric = parse(data, parameters, dimension=dimension)
    except FormulaError as error:
        raise FormulaError(f"{name}: {error}") from None
    return float(numeric) if numeric.is_number else parse_parametric(data, parameters, dimension=dimension)


def as_coefficient(
    data: Any, name: str, parameters: Parameters | None, dimension: int | None = None
) -> Scalar | ByRegion[Scalar]:
    """`as_scalar`, or from a dict one for each region."""
    wrap = functools.partial(as_scalar, parameters=parameters, dimension=dimension)
    return ByRegion.of(data, name, wrap) if isinstance(data, Mapping) else wrap(data, name)


def check_not_negative(data: Any, name: str, parameters: Parameters | None) -> None:
    """Raise if a coefficient cannot be read, or is a negative number. A formula is checked on each mesh."""
    parsed = as_coefficient(data, name, parameters)
    for part in parsed.parts.values() if isinstance(parsed, ByRegion) else [parsed]:
        if isinstance(part, float) and part < 0:
            raise InputError(f"{name} must be zero or positive, not {part:g}: a negative one would drive the flow")


def as_pressure(data: Any, name: str, parameters: Parameters | None) -> PressureField:
    """`as_scalar`, for a pressure on a mesh whose dimension is not yet known."""
    pressure = as_scalar(data, name, parameters)
    if not isinstance(pressure, FunctionField):
        try:
            parse(data, parameters, dimension=3)
        except FormulaError as error:
            return PressureField(name, pressure, str(error))
    return PressureField(name, pressure)


def as_field(data: Data | Field, name: str, parameters: Parameters | None = None) -> Field:
    """Wrap numbers, strings, SymPy, UFL, or a function that returns UFL."""
    if isinstance(data, Field):
        return data
    if _is_ufl(data) or (isinstance(data, tuple | list) and any(map(_is_ufl, data))):
        return FunctionField(name, lambda mesh: data)
    if _is_function(data):
        return FunctionField(name, data)
    return SymbolicField(name, parse_parametric_vector(data, name, parameters))
