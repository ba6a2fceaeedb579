"""Formulas that keep their parameters as symbols, so that a compiled kernel can serve every value.

A formula is *parametric* if it holds a `Parameter`. It stands for the formula that `with_values` makes of it, and every
question, such as whether it is zero, is asked of that one. SymPy simplifies numbers further than symbols: it cancels
2x − 2x, but not kx − mx with k = m. `simplified` makes up for that.
"""

import functools
from collections.abc import Set
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.special.bessel import BesselBase

from .extent import within_limits
from .symbols import DIGITS

#: An exponent with a larger denominator is rounded. SymPy would otherwise take an exact root of that order.
MAX_ROOT = 100


class Parameter(sp.Symbol):
    """A name with a real value. SymPy orders symbols by name, so the order of terms does not depend on the values."""

    __slots__ = ("value",)
    value: sp.Expr

    def __new__(cls, name: str, value: sp.Expr) -> "Parameter":
        parameter = sp.Symbol.__xnew__(cls, name, real=True)  # Symbol.__new__ would give one object for each name
        parameter.value = value
        return parameter

    def __getnewargs_ex__(self) -> tuple[tuple[str, sp.Expr], dict[str, Any]]:
        return (self.name, self.value), {}

    def _hashable_content(self) -> tuple:
        return (*super()._hashable_content(), self.value)


@functools.lru_cache(10_000)
def _symbols(node: sp.Basic) -> frozenset[sp.Symbol]:
    if node.is_Symbol:
        return frozenset([node])
    return frozenset().union(*map(_symbols, node.args))


def parameters_in(formula: sp.Basic) -> set[Parameter]:
    return {symbol for symbol in _symbols(formula) if isinstance(symbol, Parameter)}


def is_constant(formula: sp.Basic) -> bool:
    """Whether it holds nothing but numbers and parameters."""
    return all(isinstance(symbol, Parameter) for symbol in _symbols(formula))


def with_values(formula: sp.Basic, only: Set[Parameter] | None = None) -> sp.Basic:
    """`formula` with the values of its parameters written in, or with those of `only` some."""
    chosen = parameters_in(formula) if only is None else only

    @functools.cache
    def written(node: sp.Basic) -> sp.Basic:
        if chosen.isdisjoint(_symbols(node)):
            return node
        if isinstance(node, Parameter):
            return node.value
        if node.is_Matrix:
            return node.applyfunc(written)
        parts = [written(part) for part in node.args]
        if node.is_Pow and parts[1].is_Rational and parts[1].q > MAX_ROOT:
            parts[1] = sp.Float(parts[1], DIGITS)
        result = _rebuilt(node, parts)
        return within_limits(result) if isinstance(result, sp.Expr) and result.is_number else result

    return written(formula) if chosen else formula


def _rebuilt(node: sp.Basic, parts: list[sp.Basic]) -> sp.Basic:
    """`node` with other operands. Those of min and max are not compared in pairs, which can take minutes."""
    if isinstance(node, sp.Min | sp.Max) and not all(part.is_number for part in parts):
        return node.func(*parts, evaluate=False)
    return node.func(*parts)


def _structural(formula: sp.Basic) -> set[Parameter]:
    """The parameters in exponents and in the orders of Bessel functions. They decide degrees and singularities."""
    places = [node.exp for node in formula.atoms(sp.Pow) if not is_constant(node.base)]
    places += [node.order for node in formula.atoms(BesselBase)]
    return {parameter for place in places if is_constant(place) for parameter in parameters_in(place)}


def _is_rational(constant: sp.Expr) -> bool:
    """Whether it is made of rational numbers by + − × and /, so that its value is one too."""
    if constant.is_Pow:
        return bool(constant.exp.is_Integer) and _is_rational(constant.base)
    if constant.is_Add or constant.is_Mul:
        return all(map(_is_rational, constant.args))
    return bool(with_values(constant).is_Number and constant.is_Atom)


def _split(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The constant factor of a product, and the rest. Exponentials stay together: one alone might overflow."""
    factors = sp.Mul.make_args(term)
    exponentials = [factor for factor in factors if isinstance(factor, sp.exp)]
    if not all(map(is_constant, exponentials)):
        exponent = _sum([factor.args[0] for factor in exponentials])
        factors = (*(factor for factor in factors if factor not in exponentials), sp.exp(exponent))
    return sp.Mul(*filter(is_constant, factors)), sp.Mul(*(factor for factor in factors if not is_constant(factor)))


def _sum(terms: list[sp.Expr]) -> sp.Expr:
    """The sum with like terms collected and rational factors multiplied out, as SymPy does it for numbers."""
    coefficients: dict[sp.Expr, sp.Expr] = {}
    waiting = [part for term in terms for part in sp.Add.make_args(term)]
    while waiting:
        coefficient, rest = _split(waiting.pop())
        if rest.is_Add and _is_rational(coefficient):
            waiting += [coefficient * part for part in rest.args]
        else:
            coefficients[rest] = coefficients.get(rest, 0) + coefficient
    return sp.Add(*(coefficient * rest for rest, coefficient in coefficients.items() if with_values(coefficient) != 0))


@functools.lru_cache(10_000)
def _collected(node: sp.Basic) -> sp.Basic:
    """`node` with `_sum` applied throughout. Constants that are zero, and comparisons of constants, are evaluated."""
    if not parameters_in(node):
        return node
    if is_constant(node) and isinstance(node, sp.Expr | Relational):
        value = with_values(node)
        return value if isinstance(node, Relational) or value == 0 else node
    node = _rebuilt(node, [_collected(part) for part in node.args])
    if is_constant(node):
        return node
    if node.is_Pow and node.exp.is_number and not node.exp.is_integer:
        # √(kx) becomes √k √x, so that it combines with other powers of x.
        coefficient, rest = _split(node.base)
        if parameters_in(coefficient):
            sign = 1 if with_values(coefficient) > 0 else -1
            return (sign * coefficient) ** node.exp * (sign * rest) ** node.exp
    return _sum([node]) if node.is_Add or node.is_Mul else node


@functools.lru_cache(10_000)
def _occurrences(node: sp.Basic) -> int:
    """How often x, y, z and mu occur in it."""
    if is_constant(node):
        return 0
    return 1 if node.is_Symbol else sum(map(_occurrences, node.args))


def _is_fully_cancelled(formula: sp.Basic) -> bool:
    """Whether no two parts of it would cancel or merge once the values were written in."""
    return _occurrences(formula) == _occurrences(with_values(formula))


@functools.lru_cache(1000)
def simplified(formula: sp.Basic) -> sp.Basic:
    """An equal formula, in which all has cancelled that would cancel with the values written in.

    The parameters that stand in the way are written in: those in exponents, and those whose value makes two parts
    alike, as k = 2 does in sin(kx) − sin(2x). A formula without parameters is returned as it is.
    """
    if not parameters_in(formula):
        return formula
    if formula.is_Matrix:
        return formula.applyfunc(simplified)
    formula = with_values(formula, _structural(formula))
    if _is_fully_cancelled(result := _collected(formula)):
        return result
    result = with_values(formula)
    written = parameters_in(formula)
    for parameter in sorted(written, key=str):
        trial = _collected(with_values(formula, written - {parameter}))
        if _is_fully_cancelled(trial):
            result = trial
            written.remove(parameter)
    return result
