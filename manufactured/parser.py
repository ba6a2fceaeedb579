"""Reads a formula into SymPy by recursive descent. No text is ever evaluated as code."""

import difflib
import functools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import sympy as sp
from sympy.logic.boolalg import Boolean

from . import polar
from .extent import check_condition, check_depth, extent, within_limits
from .functions import FUNCTIONS, YIELDING, check_value, power
from .identities import as_piecewise, checked_parametric
from .numerals import NUMERAL, exponent_hint, is_standard, numeral_hint
from .parameters import Parameter, parameters_in
from .symbols import COORDINATES, DIGITS, FormulaError, mu, shorten

MAX_LENGTH = 10_000
MAX_DEPTH = 32
#: A parameter whose formula in the other parameters has more nodes than this becomes a symbol of its own.
_MAX_DERIVED_SIZE = 50
#: What a sound formula may raise once its parameters are symbols; their values are then written in. Symbols reach the
#: limits on its size sooner, and SymPy recurses without end on some comparisons that have symbols on both sides.
_ONLY_WITH_SYMBOLS = (FormulaError, RecursionError)

Formula: TypeAlias = str | float | sp.Expr
#: Names for formulas to use, each with a value that may use the ones before it.
Parameters: TypeAlias = Mapping[str, Formula]

_VARIABLES = {str(symbol): symbol for symbol in (*COORDINATES, mu)}
_NAMES = _VARIABLES | {"pi": sp.pi, "E": sp.E, "e": sp.E}
_POLAR = {"r": polar.r, "theta": polar.theta}
_RESERVED = {*_VARIABLES, *FUNCTIONS.keys() - YIELDING.keys(), "pi", "True", "and", "or", "conditional", "Piecewise"}
_COMPARISONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "\ufeff": ""})
_GREEK = {"π": "pi", "μ": "mu", "µ": "mu"}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁺⁻", "0123456789+-")
_SUPERSCRIPT = rf"[⁺⁻]?[{_RAISED}]+"
_NAME = rf"[^\W\d{_RAISED}][^\W{_RAISED}]*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{_NAME}|{_SUPERSCRIPT}|\*\*|[<>=!]=|\S")
#: What people call the velocity and its components, and the pressure.
_UNKNOWNS = {"velocity": r"[uv]_?[xyz0-3]?|w|vel|velocity", "pressure": r"[pP]|pressure"}
_NO_RADIUS = (
    "r is not defined yet. In 3D it could be the distance from an axis or from the origin, so give it as a"
    " parameter or constant, such as r = 'sqrt(x^2 + y^2)' or r = 'sqrt(x^2 + y^2 + z^2)', before it is used"
)


class _Parser:
    """One method for each level of precedence, loosest first."""

    def __init__(self, text: str, names: Mapping[str, sp.Expr]) -> None:
        self.text = text.translate(_TYPOGRAPHY)
        found = list(_TOKEN.finditer(self.text))
        self.tokens = [_GREEK.get(token[0], token[0]) for token in found]
        self.starts = [token.start() for token in found]
        self.names = names
        self.position = 0
        self.depth = 0

    def peek(self) -> str:
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def accept(self, *tokens: str) -> str | None:
        if self.peek() not in tokens:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, token: str) -> None:
        if self.accept(token) is None:
            raise self.unexpected(repr(token))

    def unexpected(self, wanted: str) -> FormulaError:
        found = self.peek()
        if not found:
            return FormulaError(f"it ends where {wanted} should follow")
        hint = "; write products with *" if self.position and (found[0].isalnum() or found == "(") else ""
        hint = "; compare with ==" if found == "=" else hint
        if found[0] in "eE" and (exponent := exponent_hint(self.text)):
            hint = f". {exponent}"
        hint = self.misspelt_number([self.position]) or hint
        return FormulaError(f"found {shorten(found, 30)!r} where {wanted} should be{hint}")

    def misspelt_number(self, positions: Iterable[int]) -> str:
        """A hint, if one of these tokens lies within a number such as 50,000."""
        starts = {self.starts[position] for position in positions}
        for numeral in NUMERAL.finditer(self.text):
            if not is_standard(numeral) and starts.intersection(range(numeral.start("digits") + 1, numeral.end())):
                return f". {numeral_hint(numeral)}"
        return ""

    def unknown(self, token: str) -> FormulaError:
        kind = "function" if self.peek() == "(" else "symbol"
        known = [*self.names, *FUNCTIONS]
        hints = [f"did you mean {name!r}?" for name in known if name.lower() == token.lower()][:1]
        for unknown, spellings in _UNKNOWNS.items():
            if re.fullmatch(spellings, token):
                hints.insert(0, f"a force cannot depend on the {unknown}, nor can other data. If it is a constant,")
                hints[1:] = hints[1:] or ["give it a value"]
        # Names of one letter are left out: any of them would be a close match.
        near = difflib.get_close_matches(token.lower(), [name for name in known if min(len(name), len(token)) > 1], 1)
        guess = f"did you mean {near[0]!r}?" if near else f"the names are {shorten(', '.join(self.names), 200)}"
        return FormulaError(f"unknown {kind} {shorten(token, 30)!r}; {' '.join(hints) or guess}")

    def formula(self) -> sp.Expr:
        value = self.number(self.either())
        if self.peek():
            raise self.unexpected("an operator or the end")
        return value

    @staticmethod
    def number(value: sp.Basic) -> sp.Expr:
        if not isinstance(value, sp.Expr):
            raise FormulaError("a condition stands where a number should; write conditional(x < 0.5, 1, 0)")
        return value

    @staticmethod
    def condition(value: sp.Basic) -> Boolean:
        if isinstance(value, sp.Expr):
            raise FormulaError(f"{shorten(value)} stands where a condition such as x < 0.5 should")
        return value

    def either(self) -> sp.Basic:
        value = self.both()
        while self.accept("or", "|"):
            value = sp.Or(self.condition(value), self.condition(self.both()))
        return value

    def both(self) -> sp.Basic:
        value = self.comparison()
        while self.accept("and", "&"):
            value = sp.And(self.condition(value), self.condition(self.comparison()))
        return value

    def comparison(self) -> sp.Basic:
        left = self.sum()
        chain = []
        while operator := self.accept(*_COMPARISONS):
            right = self.sum()
            chain.append(_COMPARISONS[operator](self.number(left), self.number(right)))
            left = right
        return sp.And(*chain) if chain else left

    def sum(self) -> sp.Basic:
        terms = [self.product()]
        while operator := self.accept("+", "-"):
            term = self.number(self.product())
            terms.append(term if operator == "+" else -term)
        return check_value(sp.Add(*map(self.number, terms))) if len(terms) > 1 else terms[0]

    def product(self) -> sp.Basic:
        factors = [self.signed()]
        while operator := self.accept("*", "/"):
            factor = self.number(self.signed())
            factors.append(factor if operator == "*" else check_value(1 / factor))
        return check_value(sp.Mul(*map(self.number, factors))) if len(factors) > 1 else factors[0]

    def signed(self) -> sp.Basic:
        # Every kind of nesting passes through here.
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise FormulaError(f"it is nested more than {MAX_DEPTH} levels deep")
        if sign := self.accept("+", "-"):
            value = self.number(self.signed()) * (1 if sign == "+" else -1)
        else:
            value = self.atom()
            if re.fullmatch(_SUPERSCRIPT, raised := self.peek()):
                self.position += 1
                value = check_value(power(self.number(value), sp.Integer(int(raised.translate(_LOWERED)))))
            if self.accept("^", "**"):
                value = check_value(power(self.number(value), self.number(self.signed())))
        self.depth -= 1
        return value

    def atom(self) -> sp.Basic:
        token = self.peek()
        if self.accept("("):
            value = self.either()
            self.expect(")")
            return value
        if re.match(r"\.?[0-9]", token):
            self.position += 1
            if len(token) > 400 or abs(int(token.lower().partition("e")[2] or 0)) > 400:
                raise FormulaError("a number is too large, or has too many digits")
            return check_value(sp.Rational(*Fraction(token).as_integer_ratio()))
        if not re.fullmatch(_NAME, token):
            raise self.unexpected("a number, a name or '('")
        self.position += 1
        if token in self.names:
            return self.names[token]
        if token == "True":
            return sp.true
        if token in ("conditional", "Piecewise"):
            return self.branches(token)
        if token == "r":
            raise FormulaError(_NO_RADIUS)
        if token not in FUNCTIONS:
            raise self.unknown(token)
        function, count = FUNCTIONS[token]
        return check_value(function(*map(self.number, self.arguments(token, count))))

    def arguments(self, name: str, count: int) -> list[sp.Basic]:
        self.expect("(")
        values = [self.either()]
        commas = []
        while self.accept(","):
            commas.append(self.position - 1)
            values.append(self.either())
        self.expect(")")
        if len(values) != count:
            hint = self.misspelt_number(commas) if len(values) > count else ""
            noun = "argument" if count == 1 else "arguments"
            raise FormulaError(f"{name} takes {count} {noun}, not {len(values)}{hint}")
        return values

    def branches(self, name: str) -> sp.Expr:
        if name == "conditional":
            condition, yes, no = self.arguments(name, 3)
            pairs = [[yes, condition], [no, sp.true]]
        else:
            self.expect("(")
            pairs = [self.arguments("a piece", 2)]
            while self.accept(","):
                pairs.append(self.arguments("a piece", 2))
            self.expect(")")
            if pairs[-1][1] != sp.true:
                raise FormulaError("the last piece of a Piecewise must have the condition True")
        for _, test in pairs:
            check_condition(test)
        return within_limits(sp.Piecewise(*((self.number(value), self.condition(test)) for value, test in pairs)))


def _read(text: str, names: Mapping[str, sp.Expr]) -> sp.Expr:
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"a formula of {len(text)} characters is too long; the limit is {MAX_LENGTH}")
    try:
        return _Parser(text, names).formula()
    except (ValueError, TypeError, OverflowError) as error:  # SymPy's own, on comparing complex values and the like
        raise FormulaError(f"cannot read the formula {shorten(text)!r}: {error}") from None


def _exact(value: float) -> sp.Expr:
    """The shortest decimal that rounds to `value`, so that 0.1 + 0.2 - 0.3 cancels."""
    if not math.isfinite(value):
        raise FormulaError(f"{value} is not a finite number")
    return sp.Rational(*Fraction(repr(float(value))).as_integer_ratio())


def _adopt(expression: sp.Expr, names: Mapping[str, sp.Expr]) -> sp.Expr:
    """Put the caller's own SymPy expression in this package's symbols, whatever their assumptions."""
    check_depth(extent(expression))
    unknown = sorted({str(symbol) for symbol in expression.free_symbols} - names.keys())
    if "r" in unknown:
        raise FormulaError(_NO_RADIUS)
    if unknown:
        raise FormulaError(f"unknown symbol {unknown[0]!r} in {shorten(expression)}; the names are {', '.join(names)}")
    if expression.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
        raise FormulaError(f"{shorten(expression)} is not finite and real")
    exponents = {number for p in expression.atoms(sp.Pow) for number in p.exp.atoms(sp.Float)}
    changes = {symbol: names[str(symbol)] for symbol in expression.free_symbols}
    for number in expression.atoms(sp.Float):
        if number == sp.Float(float(number)):  # a double; longer floats keep their digits
            exact = _exact(float(number))
            changes[number] = sp.Float(exact, DIGITS) if number in exponents and exact.q > 100 else exact
    return expression.xreplace(changes).doit().replace(sp.re, lambda a: a).replace(sp.im, lambda a: 0)


def _names(constants: Parameters | None, dimension: int | None, parametric: bool = False) -> Mapping[str, sp.Expr]:
    define = _defined_parametric if parametric else _defined
    constants = {} if constants is None else constants
    if not isinstance(constants, Mapping):
        raise FormulaError(f"parameters go in a dict such as {{'U': 0.1}}, not {shorten(repr(constants))}")
    # The types are part of the key, since True == 1.
    entries: tuple = tuple((name, value, type(value)) for name, value in constants.items())
    try:
        hash(entries)
    except TypeError:
        return define.__wrapped__(entries, dimension == 3)
    return define(entries, dimension == 3)


@functools.lru_cache(16)
def _defined(entries: tuple[tuple[str, Formula, type], ...], is_3d: bool) -> Mapping[str, sp.Expr]:
    """The value of each name. Many formulas share their constants, which are read once."""
    constants = {name: value for name, value, _ in entries}
    # The user's own r or theta is never the polar one, not even above the line that defines it.
    names = _NAMES | {name: value for name, value in _POLAR.items() if name not in constants}
    if is_3d:
        names.pop("r", None)
    names |= {"θ": polar.theta} if "theta" in names and "θ" not in constants else {}
    for name, value in constants.items():
        if not (isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)) or _GREEK.get(name, name) in _RESERVED:
            raise FormulaError(f"{name!r} cannot name a constant: it is taken, or is not a plain name")
        try:
            names[name] = _convert(value, names)
        except FormulaError as error:
            raise FormulaError(f"the constant {name!r}: {error}") from None
        if extent(names[name]).size > MAX_LENGTH:
            raise FormulaError(f"the constant {name!r} is too long once the others are put into it")
    return names


@functools.lru_cache(16)
def _defined_parametric(entries: tuple[tuple[str, Formula, type], ...], is_3d: bool) -> Mapping[str, sp.Expr]:
    """`_defined`, with a Parameter for each number. A short formula of other parameters stays a formula."""
    values = _defined.__wrapped__(entries, is_3d)
    given = {name: formula for name, formula, _ in entries}
    names = _NAMES | {name: value for name, value in values.items() if name not in given}
    for name, formula in given.items():
        value = values[name]
        try:
            parametric = _convert(formula, names)
        except _ONLY_WITH_SYMBOLS:
            parametric = value
        if not value.is_number:
            names[name] = parametric
        elif value == 0:  # it removes the terms that it multiplies, even those that have no value
            names[name] = value
        elif parameters_in(parametric) and extent(parametric).size <= _MAX_DERIVED_SIZE:
            names[name] = parametric
        else:
            names[name] = Parameter(name, value)
    return names


def parse(formula: Formula, constants: Parameters | None = None, *, dimension: int | None = None) -> sp.Expr:
    """Turn a string, a number or a SymPy expression into SymPy in x, y, z and the viscosity mu.

    Parameters
    ----------
    formula
        Strings take ``+ - * / ^ **``, ``pi``, the polar ``r`` and ``theta``, the usual functions, and
        ``conditional(x < 0.5, a, b)`` or ``Piecewise((a, x < 0.5), (b, True))``.
    constants
        Further names. Each may use the ones before it.
    dimension
        If it is 3, ``r`` has no meaning of its own.
    """
    return _convert(formula, _names(constants, dimension))


def parse_parametric(formula: Formula, constants: Parameters | None = None, *, dimension: int | None = None) -> sp.Expr:
    """As `parse`, but the constants stay in the result as `Parameter` symbols where they can."""
    numeric = parse(formula, constants, dimension=dimension)
    if not constants:
        return numeric
    try:
        parametric = checked_parametric(_convert(formula, _names(constants, dimension, parametric=True)), numeric)
        if parameters_in(parametric):
            as_piecewise(parametric)  # differentiation needs this form, so find out now whether SymPy can make it
    except _ONLY_WITH_SYMBOLS:
        return numeric
    return parametric


def parse_with_symbols(formula: Formula, constants: Parameters, symbols: Mapping[str, sp.Symbol]) -> sp.Expr:
    """As `parse`, but the constants in `symbols` stay unknown. The others are written out in terms of them."""
    return _convert(formula, _with_symbols(tuple(constants.items()), tuple(symbols.items())))


@functools.lru_cache(4)
def _with_symbols(constants: tuple[tuple[str, Formula], ...], symbols: tuple[tuple[str, sp.Symbol], ...]) -> Mapping:
    names = dict(_names(dict(constants), None)) | dict(symbols)
    for name, formula in constants:
        if name not in dict(symbols):
            names[name] = _convert(formula, names)
    return names


def _convert(formula: Formula, names: Mapping[str, sp.Expr]) -> sp.Expr:
    if isinstance(formula, str):
        return _read(formula, names)
    if isinstance(formula, sp.Expr) and not formula.is_Matrix:
        return _adopt(formula, {name: value for name, value in names.items() if value is not sp.E})
    if isinstance(formula, numbers.Real) and not isinstance(formula, bool):
        return _exact(float(check_value(sp.Float(formula))) if isinstance(formula, int) else float(formula))
    raise FormulaError(f"a formula is a number, a string or a SymPy expression, not {shorten(repr(formula))}")


def parse_vector(components: object, what: str = "a vector", constants: Parameters | None = None) -> sp.ImmutableMatrix:
    """Parse the two or three components of a vector; `what` names it in an error."""
    if isinstance(components, str | bytes | Mapping | set) or not hasattr(components, "__len__"):
        raise FormulaError(
            f"{what} needs one formula for each component, such as ('y', 0), not {shorten(repr(components))}"
        )
    if len(components) not in (2, 3):
        raise FormulaError(f"{what} needs 2 or 3 components, not {len(components)}")
    names = _names(constants, len(components))
    vector = sp.ImmutableMatrix([_convert(component, names) for component in components])  # type: ignore[attr-defined]
    if len(vector) == 2 and vector.has(COORDINATES[2]):
        raise FormulaError(f"{what} has 2 components, so it cannot depend on z")
    return vector


def parse_parametric_vector(components: Any, what: str, constants: Parameters | None) -> sp.ImmutableMatrix:
    """As `parse_vector`, with `parse_parametric` for each component."""
    if isinstance(components, ParsedComponents):
        return parse_parametric_vector(components.given, what, components.constants)
    vector = parse_vector(components, what, constants)
    if not constants:
        return vector
    return sp.ImmutableMatrix([parse_parametric(part, constants, dimension=len(vector)) for part in components])


class ParsedComponents(tuple):
    """A vector's components as `parse` gives them. It remembers their source, for `parse_parametric_vector`."""

    given: Sequence[Formula]
    constants: Parameters

    @classmethod
    def of(cls, given: Sequence[Formula], constants: Parameters) -> "ParsedComponents":
        components = cls(parse(part, constants, dimension=len(given)) for part in given)
        components.given = tuple(given)
        components.constants = dict(constants)
        return components
