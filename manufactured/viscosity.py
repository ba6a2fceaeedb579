"""Reading a viscosity, and choosing the form of the stress."""

import numbers

import sympy as sp

from .parser import Formula, Parameters, parse, parse_parametric
from .symbols import FormulaError, mu, shorten, z

STRESSES = ("gradient", "symmetric")


class _ByDefault(str):
    """The gradient form, chosen because the viscosity was constant. A copy with another viscosity chooses anew."""


def check_viscosity(viscosity: object) -> float:
    """Return the viscosity as a float, or raise unless it is a positive, finite number."""
    is_number = isinstance(viscosity, numbers.Real) or (isinstance(viscosity, sp.Expr) and viscosity.is_comparable)
    if isinstance(viscosity, bool) or not is_number or not 1e-300 < viscosity < 1e300:  # type: ignore[operator]
        raise FormulaError(f"the viscosity must be a positive, finite number, not {shorten(repr(viscosity))}")
    return float(viscosity)  # type: ignore[arg-type]


def parse_viscosity(
    viscosity: Formula, parameters: Parameters | None = None, dimension: int | None = None
) -> float | sp.Expr:
    """A checked number, or else a formula in the coordinates."""
    if not isinstance(viscosity, str | sp.Expr):
        return check_viscosity(viscosity)
    try:
        formula = parse(viscosity, parameters, dimension=dimension)
    except FormulaError as error:
        raise FormulaError(f"the viscosity: {error}") from None
    if formula.has(mu):
        raise FormulaError("the viscosity cannot be written in terms of mu, which stands for the viscosity itself")
    if dimension == 2 and formula.has(z):
        raise FormulaError("the flow is in 2D, so the viscosity cannot depend on z")
    return check_viscosity(formula) if formula.is_number else formula


def parse_parametric_viscosity(
    viscosity: Formula, parameters: Parameters | None, dimension: int | None
) -> float | sp.Expr:
    """As `parse_viscosity`, but a formula in the coordinates keeps its parameters."""
    numeric = parse_viscosity(viscosity, parameters, dimension)
    if isinstance(numeric, float) or not parameters:
        return numeric
    return parse_parametric(viscosity, parameters, dimension=dimension)


def chosen_stress(stress: str | None, varies: bool) -> str:
    """Left out, the stress is "gradient" for one constant viscosity and else "symmetric"."""
    if stress is None or isinstance(stress, _ByDefault):
        return "symmetric" if varies else _ByDefault("gradient")
    if stress not in STRESSES:
        raise FormulaError(f"stress must be {' or '.join(map(repr, STRESSES))}, not {shorten(repr(stress))}")
    return stress


def is_default(stress: str | None) -> bool:
    """Whether it is the gradient form, and nobody asked for that."""
    return isinstance(stress, _ByDefault)
