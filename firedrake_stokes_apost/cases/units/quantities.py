"""Reads a number with a unit, such as "5 uL/min". Pint knows the units, and is given nothing but their names."""

import functools
import math
import re
from typing import Any, NamedTuple, TypeAlias

from manufactured.symbols import shorten

from ...exceptions import InputError
from ...reports.units import Units

#: Pint's product of powers of [length], [mass], [time] and so on.
Dimension: TypeAlias = Any

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LETTER = rf"(?:[^\W\d_{_RAISED}]|[°%])"
_NAME = rf"{_LETTER}(?:[^\W{_RAISED}]*{_LETTER})?"
_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TIMES_TEN = r"(?:(?P<mantissa>[-+]?[0-9]+\.?[0-9]*)\s*[*×·]\s*)?10(?:\^|\*\*)(?P<exponent>[-+]?[0-9]{1,3})"
_QUANTITY = re.compile(rf"(?P<number>(?>{_TIMES_TEN}|{_NUMBER}))(?P<unit>\s*{_LETTER}.*|\s+1\s*/.*)")
_POWER = r"(?:\^[-+]?[0-9]{1,2}(?:\.[0-9]+)?)?"
_FACTOR = rf"\(*(?:{_NAME}|1(?=/)){_POWER}(?:\){_POWER})*"
#: Each way to write a power becomes ^, and then each way to write a product becomes *.
_SPELLINGS = {
    rf"[{_RAISED}]+": lambda match: "^" + match[0].translate(str.maketrans(_RAISED, "0123456789+-")),
    r"\s*(?:\^|\*\*)\s*(?:\(([-+.0-9]+)\))?": lambda match: "^" + (match[1] or ""),
    rf"(?<={_LETTER})-?[0-9](?!\w)": lambda match: "^" + match[0],
    r"\s*/\s*": lambda _: "/",
    r"(?<=\()\s+|\s+(?=\))": lambda _: "",
    rf"\s*[*·⋅∙×]\s*|[-.](?={_LETTER})|\s+": lambda _: "*",
}
#: A number before one of these is a product that lacks its sign.
_FORMULA_WORDS = {"x", "y", "z", "r", "theta", "θ", "mu", "pi", "π", "e", "E"}
_BASES = {"[mass]": "kg", "[length]": "m", "[time]": "s", "[temperature]": "K", "[substance]": "mol", "[current]": "A"}


class Quantity(NamedTuple):
    """A number with a unit, as they were written; and its value in SI."""

    number: float
    unit: str
    value: float
    dimension: Dimension

    @property
    def names(self) -> set[str]:
        return set(re.findall(_NAME, self.unit))


@functools.cache
def _registry() -> Any:
    try:
        import pint  # which is slow to load
    except ImportError:
        raise InputError("numbers with units need the pint package: pip install pint") from None
    return pint.UnitRegistry()


def _in_si(unit: str) -> tuple[float, Dimension]:
    """The size of a unit in SI, and its dimension."""
    text = unit
    for pattern, change in _SPELLINGS.items():
        text = re.sub(pattern, change, text)
    if len(text) > 60 or not re.fullmatch(rf"{_FACTOR}(?:[*/]{_FACTOR})*", text):
        raise InputError(f'{shorten(unit)!r} is no unit, such as "kg/m^3". In a formula, write products with *')
    if re.search(r"/(\([^()]*\)[^()/*]*|[^()/*]+)\*", text):
        raise InputError(f'{unit!r} could be read in two ways. Put all that divides in brackets, as in "kg/(m s)"')
    registry = _registry()
    try:
        one = registry.Quantity(1.0, registry.parse_units(text, as_delta=False)).to_base_units()
        zero = registry.Quantity(0.0, registry.parse_units(text, as_delta=False)).to_base_units()
    except Exception as error:  # Pint raises many kinds
        unknown = getattr(error, "unit_names", [unit])[0]
        raise InputError(f"{unknown!r} is no unit that can be used. In a formula, write products with *") from None
    if zero.magnitude:
        raise InputError(f"{unit!r} is no multiple of an SI unit. Give a temperature in K")
    return one.magnitude, one.dimensionality


def dimension_of(unit: str) -> Dimension:
    return _in_si(unit)[1] if unit else _registry().dimensionless.dimensionality


def quantity(text: object) -> Quantity | None:
    """None unless `text` is a plain number and then a unit. No formula has that form, so the two never clash."""
    if not isinstance(text, str) or not (match := _QUANTITY.fullmatch(text.strip().replace("−", "-"))):
        return None
    unit = match["unit"].strip()
    if _FORMULA_WORDS & set(re.findall(_NAME, unit)):
        return None
    factor, dimension = _in_si(unit)
    number = float(f"{match['mantissa'] or 1}e{match['exponent']}" if match["exponent"] else match["number"])
    # The last digits of a product are round-off, and would part "1.1 mm" from 1.1e-3.
    value = float(f"{number * factor:.15g}")
    if not math.isfinite(value) or (number and not value):
        raise InputError(f"{shorten(text)!r} is too large or too small for double precision")
    return Quantity(number, unit, value, dimension)


def are_alike(first: Dimension, second: Dimension) -> bool:
    return all(abs(power) < 1e-9 for power in (first / second).values())


def words(dimension: Dimension) -> str:
    """A dimension as a message has it: "in m/s", or "a pure number"."""
    for unit in (*Units(3, True).table().values(), *Units(2, True).table().values()):
        if are_alike(dimension, dimension_of(unit)):
            return f"in {unit}"
    powers = [(_BASES.get(base, base), power) for base, power in sorted(dimension.items()) if abs(power) > 1e-9]
    product = " ".join(base if power == 1 else f"{base}^{power:g}" for base, power in powers)
    return f"in {product}" if product else "a pure number"
