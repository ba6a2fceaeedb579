"""The functions of the formula language, and the limits that keep their values small."""

import math
from collections.abc import Callable

import sympy as sp

from .extent import extent, within_limits
from .parameters import MAX_ROOT, with_values
from .symbols import DIGITS, FormulaError, shorten

MAX_POWER = 100
MAX_MAGNITUDE = 1e300
MAX_BITS = 4000
#: SymPy compares the arguments of min and max in pairs. That is skipped if their number times their size exceeds this.
MAX_COMPARED = 1000


def _nested_power(expression: sp.Basic) -> float:
    """The largest product of exponents along any path: 6 for ((x + 1)^2 + y)^3."""
    if expression.is_Pow and expression.exp.is_number:
        return max(1.0, abs(float(expression.exp))) * _nested_power(expression.base)
    return max(map(_nested_power, expression.args), default=1.0)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """Return base^exponent, or refuse it before SymPy sets out to compute a huge integer."""
    if base is sp.E or isinstance(base, sp.exp):
        return _exp(base.as_base_exp()[1] * exponent)
    constant = abs(float(exponent.as_coeff_Add()[0] if exponent.free_symbols else exponent))
    if base.is_Rational and base != 0:
        too_large = constant * math.log2(max(abs(base.p), base.q)) > MAX_BITS
    else:
        too_large = base != 0 and constant * _nested_power(base) > MAX_POWER
    if too_large:
        raise FormulaError(
            f"a power is too large: nested exponents may multiply to {MAX_POWER}, and numbers reach 1e300"
        )
    if exponent.is_Rational and exponent.q > MAX_ROOT:
        exponent = sp.Float(exponent, DIGITS)  # SymPy would take an exact root of this order
    return base**exponent


def _exp(argument: sp.Expr) -> sp.Expr:
    """Return exp(argument), with exp(n log b) going through the limits on b^n."""
    factors = []
    rest = []
    for term in sp.Add.make_args(argument):
        logs = [factor for factor in sp.Mul.make_args(term) if isinstance(factor, sp.log)]
        if len(logs) == 1:
            factors.append(power(logs[0].args[0], term / logs[0]))
        elif term.has(sp.log) and any(abs(n) > MAX_POWER for n in term.atoms(sp.Rational)):
            raise FormulaError(f"a power is too large: {shorten(term)} in an exponent")
        else:
            rest.append(term)
    return sp.Mul(*factors) * sp.exp(sp.Add(*rest))


def check_value(expression: sp.Expr) -> sp.Expr:
    """Return `expression` unless it is, or has a factor that is, no real double. See `within_limits` too."""
    expression = within_limits(expression)
    if expression.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        raise FormulaError("it is not finite (a division by zero, or the logarithm of zero?)")
    for number in (expression,) if expression.is_number else expression.args:
        if not (isinstance(number, sp.Expr) and number.is_number):
            continue
        if number.is_Rational and max(abs(number.p), number.q).bit_length() > MAX_BITS:
            raise FormulaError("a number is too large, or has too many digits")
        value = number.evalf()
        if not value.is_real:
            raise FormulaError(f"{shorten(number)} is not a real number")
        if abs(value) > MAX_MAGNITUDE:
            raise FormulaError("a number is too large for double precision")
    return expression


def _extreme(kind: type[sp.Expr]) -> Callable[..., sp.Expr]:
    def function(*given: sp.Expr) -> sp.Expr:
        parts = [part for each in given for part in (each.args if each.func is kind else [each])]
        work = len(parts) * sum(extent(part).size for part in parts)
        if work <= MAX_COMPARED or all(part.is_number for part in parts):
            return kind(*given)
        return kind(*parts, evaluate=False)

    return function


_least, _greatest = _extreme(sp.Min), _extreme(sp.Max)


def _hyperbolic(kind: type[sp.Expr]) -> Callable[..., sp.Expr]:
    def function(argument: sp.Expr) -> sp.Expr:
        if not argument.is_number:
            within_limits(kind(argument, evaluate=False))  # SymPy is slow to build it, so check it first
        return kind(argument)

    return function


def _step(argument: sp.Expr) -> sp.Expr:
    """Heaviside's function, which is 1 at 0."""
    return sp.S.One if argument == 0 else sp.Heaviside(argument)


def _modulo(dividend: sp.Expr, divisor: sp.Expr) -> sp.Expr:
    if divisor == 0:
        raise FormulaError("Mod divides by zero")
    return sp.Mod(dividend, divisor)


def _bessel(kind: Callable[..., sp.Expr]) -> Callable[..., sp.Expr]:
    def function(order: sp.Expr, argument: sp.Expr) -> sp.Expr:
        value = with_values(order)
        if not (value.is_number and abs(value) <= MAX_POWER):
            raise FormulaError(f"{kind} takes its order first, a number up to {MAX_POWER}, not {shorten(order)}")
        return kind(order, argument)

    return function


_UNARY: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in "sin cos tan asin acos atan sqrt log erf sign".split()},
    **{name: _hyperbolic(getattr(sp, name)) for name in ("sinh", "cosh", "tanh")},
    "exp": _exp,
    "ln": sp.log,
    "log10": lambda a: sp.log(a) / sp.log(10),
    # Abs itself would split its argument into real and imaginary parts.
    **dict.fromkeys(("abs", "Abs"), lambda a: _greatest(a, -a)),
    "arcsin": sp.asin,
    "arccos": sp.acos,
    "arctan": sp.atan,
    "asinh": sp.asinh,
    "acosh": sp.acosh,
    "atanh": sp.atanh,
    "Heaviside": _step,
}
_BINARY: dict[str, Callable[..., sp.Expr]] = {
    "atan2": sp.atan2,
    "arctan2": sp.atan2,
    "pow": power,
    "hypot": lambda a, b: sp.sqrt(a**2 + b**2),
    **dict.fromkeys(("min", "Min"), _least),
    **dict.fromkeys(("max", "Max"), _greatest),
}

#: name -> (function, number of arguments), for the functions whose names a constant may take over.
YIELDING: dict[str, tuple[Callable[..., sp.Expr], int]] = {
    **{name: (getattr(sp, name), 1) for name in "erfc coth sec csc cot".split()},
    **{name: (_hyperbolic(getattr(sp, name)), 1) for name in ("sech", "csch")},
    **dict.fromkeys(("Mod", "mod"), (_modulo, 2)),
    **{
        name: (_bessel(getattr(sp, f"bessel{kind}")), 2)
        for kind in "jyik"
        for name in (f"bessel{kind}", f"bessel_{kind.upper()}")
    },
}
#: The same for all functions.
FUNCTIONS = {name: (f, 1) for name, f in _UNARY.items()} | {name: (f, 2) for name, f in _BINARY.items()} | YIELDING
