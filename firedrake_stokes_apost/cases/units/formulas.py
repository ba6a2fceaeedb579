"""Finds the dimension of a formula in which some constants have units."""

import functools
from collections.abc import Mapping

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import Boolean

from manufactured.parser import Formula, parse_with_symbols
from manufactured.polar import polar_angle
from manufactured.symbols import COORDINATES, mu, shorten

from ...exceptions import InputError
from .quantities import Dimension, are_alike, dimension_of, words

#: All the arguments of these have one dimension. That of the first kind is their own too.
_LIKE_THEIR_ARGUMENTS = (sp.Add, sp.Min, sp.Max, sp.Abs, sp.Mod)
_OF_ANY_DIMENSION = (Relational, sp.atan2, polar_angle, sp.sign)


class Dimensions:
    """The dimensions of formulas in these constants. Those in `of_constants` have units, and the others have none."""

    def __init__(self, constants: Mapping[str, Formula], of_constants: Mapping[str, Dimension]) -> None:
        self._constants = constants
        self._symbols = {name: sp.Symbol(name, real=True, finite=True) for name in of_constants}
        self._known = {self._symbols[name]: dimension for name, dimension in of_constants.items()}
        self._known |= dict.fromkeys(COORDINATES, dimension_of("m")) | {mu: dimension_of("Pa s")}
        self._pure = dimension_of("")
        self._of = functools.cache(self._dimension)

    def of(self, formula: Formula) -> Dimension | None:
        """None if the formula uses no unit. It is then in SI, whatever it stands for."""
        expression = parse_with_symbols(formula, self._constants, self._symbols)
        return self._of(expression) if expression.has(*self._symbols.values()) else None

    def _common(self, parts: list[sp.Basic]) -> Dimension:
        """The one dimension of these parts. Zero has any."""
        first, *others = [part for part in parts if part != 0] or parts
        for other in others:
            if not are_alike(self._of(first), self._of(other)):
                raise InputError(
                    f"{shorten(first)} is {words(self._of(first))}, but {shorten(other)} is {words(self._of(other))}."
                    " In a formula with units, x, y and z are lengths and a plain number is pure; make it a constant"
                    " with a unit"
                )
        return self._of(first)

    def _dimension(self, part: sp.Basic) -> Dimension:
        if part in self._known or not part.free_symbols:
            return self._known.get(part, self._pure)
        if isinstance(part, sp.Mul):
            return functools.reduce(lambda a, b: a * b, map(self._of, part.args))
        if isinstance(part, sp.Pow) and part.exp.is_number:
            return self._of(part.base) ** float(part.exp)
        if isinstance(part, sp.Piecewise):
            for piece in part.args:
                self._of(piece.cond)
            return self._common([piece.expr for piece in part.args])
        if isinstance(part, _LIKE_THEIR_ARGUMENTS):
            return self._common(list(part.args))
        if isinstance(part, (*_OF_ANY_DIMENSION, sp.Heaviside)):
            self._common(list(part.args[:1] if isinstance(part, sp.Heaviside) else part.args))
            return self._pure
        for argument in part.args:
            if not are_alike(own := self._of(argument), self._pure) and not isinstance(part, Boolean):
                raise InputError(f"in {shorten(part)}, {shorten(argument)} must be a pure number, but is {words(own)}")
        return self._pure
