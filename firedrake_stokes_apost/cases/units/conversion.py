"""Turns a case file's numbers with units into SI, and checks the dimension of each."""

import dataclasses
import functools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from manufactured import FormulaError, parse
from manufactured.symbols import shorten

from ...exceptions import InputError
from ...problem.goals import Goal
from ...reports.units import Units, kind_of_goal
from ...warnings import AmbiguousNumber, Diagnostic
from .formulas import Dimensions
from .quantities import Dimension, are_alike, dimension_of, quantity, words

Keys = tuple[str, ...]

#: The kind of each coefficient of a viscosity law. The dimension of a "law" depends on its exponent.
_OF_LAWS = {
    **dict.fromkeys(("consistency", "rate_factor"), "law"),
    **dict.fromkeys(("zero_shear", "infinite_shear"), "viscosity"),
    **dict.fromkeys(("index", "n"), "pure number"),
    "time": "time",
}
#: The kind of quantity under each key; * stands for any name. A direction or a zero set may have any dimension.
_KINDS = {
    **dict.fromkeys(("size", "scale", "output.points", "line.*.from", "line.*.to"), "length"),
    **dict.fromkeys(("shape.*.*.centre", "shape.*.*.radius"), "length"),
    **dict.fromkeys(("viscosity", "viscosity.*"), "viscosity"),
    **dict.fromkeys(("force", "force.*"), "force per volume"),
    **dict.fromkeys(("boundary.*.pressure", "boundary.*.traction"), "pressure"),
    **dict.fromkeys(("constants.*", "goal.*.direction", "shape.*.*.axis", "shape.*.formula"), "any"),
    **dict.fromkeys(("stop.relative_tolerance", "stop.overshoot"), "pure number"),
    "boundary.*.velocity": "velocity",
    "boundary.*.flow_rate": "flux",
    **dict.fromkeys(("resistance", "resistance.*"), "resistance"),
    **dict.fromkeys(("permeability", "permeability.*"), "permeability"),
    **dict.fromkeys(("depth", "boundary.*.slip_length", "goal.*.about"), "length"),
    **{f"viscosity.{regions}*.{key}": kind for regions in ("", "*.") for key, kind in _OF_LAWS.items()},
    "boundary.*.friction": "friction",
    "goal.*.axis": "any",
    "density": "density",
    "parameters.*": "parameter",
    "stop.tolerance": "tolerance",
}
#: The kinds whose unit depends on the mesh's dimension.
_OF_THE_MESH = ("flux", "tolerance")
#: Advice for a kind of quantity that is given in this unit's dimension.
_ADVICE = {
    ("viscosity", "m²/s"): "That is a kinematic viscosity; multiply it by the density",
    ("viscosity", "Pa"): 'Write a product of units with a space, as in "1 mPa s"',
    ("viscosity", "m³"): "The centipoise is cP",
    ("force per volume", "m/s²"): "That is an acceleration; multiply it by the density",
    ("flux", "kg/s"): "That is a flow of mass; divide it by the density",
    ("flux", "m³/s"): 'In 2D a flow rate is per unit depth: write "Q/H", with two constants, or give a depth',
}

_IN_SPACE = Units(3, True)


class Given(NamedTuple):
    """A value that has a unit, or is a formula in constants that have."""

    keys: Keys
    text: str
    dimension: Dimension

    @property
    def place(self) -> str:
        return _place(self.keys)

    def check(self, kind: str, units: Units = _IN_SPACE) -> None:
        unit = units.of(kind)
        if are_alike(self.dimension, dimension_of(unit)):
            return
        advice = [text for (own, wrong), text in _ADVICE.items() if own == kind and self.is_in(wrong)]
        if not advice and quantity(self.text) is None:
            advice = ["In a formula with units, a constant without one is a pure number"]
        raise InputError(
            f"{self.place} must be {words(dimension_of(unit))}, or the like, but {shorten(self.text)!r} is"
            f" {'. '.join([words(self.dimension), *advice])}"
        )

    def is_in(self, unit: str) -> bool:
        return are_alike(self.dimension, dimension_of(unit))


@dataclass(frozen=True)
class Converted:
    """A case file's tables in plain SI, and all the values in them that had units."""

    data: dict[str, Any]
    given: tuple[Given, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


def _place(keys: Keys) -> str:
    return keys[0] if len(keys) == 1 else f"{keys[-1]} in [{'.'.join(keys[:-1])}]"


def _kind(keys: Keys) -> str | None:
    for pattern, kind in _KINDS.items():
        parts = pattern.split(".")
        if len(parts) == len(keys) and all(part in ("*", key) for part, key in zip(parts, keys, strict=True)):
            return kind
    return None


def _texts(value: Any, keys: Keys = ()) -> Iterator[tuple[Keys, str]]:
    """Every string that stands for a number or a formula."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _texts(part, (*keys, key))
    elif isinstance(value, list):
        for part in value:
            yield from _texts(part, keys)
    elif isinstance(value, str) and _kind(keys):
        yield keys, value


def _replaced(value: Any, numbers: Mapping[tuple[Keys, str], float], keys: Keys = ()) -> Any:
    if isinstance(value, dict):
        return {key: _replaced(part, numbers, (*keys, key)) for key, part in value.items()}
    if isinstance(value, list):
        return [_replaced(part, numbers, keys) for part in value]
    return numbers.get((keys, value), value) if isinstance(value, str) else value


def _with_units(data: dict[str, Any]) -> Converted:
    """Convert the numbers that are followed by a unit."""
    constants = data.get("constants", {})
    numbers = {}
    given = []
    warnings = []
    for keys, text in _texts(data):
        try:
            found = quantity(text)
        except InputError as error:
            raise InputError(f"{_place(keys)}: {error}") from None
        if found is None:
            continue
        numbers[keys, text] = found.value
        given.append(Given(keys, text, found.dimension))
        if found.names <= constants.keys() - {keys[-1]}:
            message = (
                f"{_place(keys)}: in {text!r}, {found.unit} is taken as a unit. For constants, write products with *"
            )
            warnings.append(AmbiguousNumber.about(_place(keys), message))
    return Converted(_replaced(data, numbers), tuple(given), tuple(warnings))


def _formulas_with_units(converted: Converted) -> Iterator[Given]:
    of_constants = {
        each.keys[1]: each.dimension for each in converted.given if each.keys[0] == "constants" and not each.is_in("")
    }
    if not of_constants:
        return
    dimensions = Dimensions(converted.data["constants"], of_constants)
    for keys, text in _texts(converted.data):
        try:
            dimension = dimensions.of(text)
        except InputError as error:
            raise InputError(f"{_place(keys)}: {error}") from None
        except FormulaError as error:
            raise InputError(f"{_place(keys)}: {error}{unit_hint(error)}") from None
        if dimension is not None:
            yield Given(keys, text, dimension)


def _check_law(given: Given, data: Mapping[str, Any]) -> None:
    """A consistency is in Pa s^n, and a rate factor in Pa^-n/s."""
    table = functools.reduce(operator.getitem, given.keys[:-1], data)
    is_glen = given.keys[-1] == "rate_factor"
    try:
        exponent = parse(table.get("n", 3) if is_glen else table.get("index", 1), data.get("constants", {}))
    except FormulaError:  # the law's reader says what is wrong
        return
    if not exponent.is_number:
        raise InputError(f"{given.place} can have no unit, since the exponent varies. Give it as a plain number in SI")
    n = float(exponent)
    pascal, second = dimension_of("Pa"), dimension_of("s")
    if not are_alike(given.dimension, pascal**-n / second if is_glen else pascal * second**n):
        unit = f"Pa^-{n:.10g}/s" if is_glen else f"Pa s^{n:.10g}"
        raise InputError(
            f"{given.place} must be in {unit}, or the like, but {shorten(given.text)!r} is {words(given.dimension)}"
        )


def in_si(data: dict[str, Any]) -> Converted:
    """Convert and check all but the values whose unit depends on the mesh. `check_on_mesh` does those."""
    converted = _with_units(data)
    converted = dataclasses.replace(converted, given=(*converted.given, *_formulas_with_units(converted)))
    for each in converted.given:
        kind = _kind(each.keys)
        try:
            if kind == "parameter":
                if not each.is_in("") or quantity(each.text):
                    each.check("length")
            elif kind == "law":
                _check_law(each, converted.data)
            elif kind not in (None, "any", *_OF_THE_MESH):
                each.check(str(kind))
        except InputError as error:
            is_ambiguous = any(warning.subject == each.place for warning in converted.warnings)
            raise InputError(f"{error}" + (". For constants, write products with *" if is_ambiguous else "")) from None
    # An angle or a percentage says nothing of the units that the other numbers are in.
    return dataclasses.replace(
        converted,
        given=tuple(each for each in converted.given if not each.is_in("") or _kind(each.keys) in _OF_THE_MESH),
    )


def length_parameters(given: Iterable[Given]) -> tuple[str, ...]:
    """The names of the geometry's parameters that are given as lengths, and so in metres."""
    return tuple(each.keys[1] for each in given if each.keys[0] == "parameters" and each.is_in("m"))


def check_on_mesh(given: Iterable[Given], goals: Iterable[Goal], units: Units) -> None:
    """Check the flow rates and the tolerance, whose units differ between 2D and 3D."""
    kinds = set(map(kind_of_goal, goals)) or {"energy norm"}
    for each in given:
        if _kind(each.keys) == "flux":
            each.check("flux", units)
        elif _kind(each.keys) == "tolerance":
            if len(kinds) > 1:
                raise InputError("the goals have different units, so no one tolerance fits. Give a relative_tolerance")
            each.check(min(kinds), units)


def unit_hint(error: Exception) -> str:
    """A sentence for a formula's error that a unit has caused."""
    if not re.search(r"(symbol|found) '([kcmuµμn]?m|[mk]?Pa|[muµμn][Ll]|s|kg|cP|yr|K)'", str(error)):
        return ""
    return '. A unit can only follow a plain number, as in "2 mm" or "2 1/s". In a formula, use a constant with it'
