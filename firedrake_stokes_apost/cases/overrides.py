"""Values from the command line, which take the place of a case file's constants and its geometry's parameters."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from manufactured import FormulaError, parse
from manufactured.symbols import shorten

from ..exceptions import InputError, nearest
from ..files import read_bytes
from ..warnings import Diagnostic, IgnoredSetting
from .units.conversion import in_si
from .units.quantities import are_alike, quantity, words

_TABLES = ("constants", "parameters")


def assignments(items: Iterable[str], flag: str = "--set") -> dict[str, str]:
    """The text of each value, from items NAME=VALUE."""
    values: dict[str, str] = {}
    for item in items:
        name, _, value = (part.strip() for part in item.partition("="))
        if not name or not value:
            raise InputError(f"{flag} takes NAME=VALUE, not {shorten(item)!r}")
        if name in values:
            raise InputError(f"{name} is set twice")
        values[name] = value
    return values


def _strings(value: Any) -> list[str]:
    if isinstance(value, dict | list):
        return [text for part in (value.values() if isinstance(value, dict) else value) for text in _strings(part)]
    return [value] if isinstance(value, str) else []


def _uses(value: Any, name: str) -> bool:
    return any(name in re.findall(r"[^\W\d][^\W²³]*", text) for text in _strings(value))


def _home(data: Mapping[str, Any], name: str) -> tuple[str, str]:
    """The table and the key that `name` stands for."""
    table, _, key = name.rpartition(".")
    constants, parameters = (data.get(own, {}) for own in _TABLES)
    if not table and key in constants:
        if key in parameters and not _uses(parameters[key], key):
            raise InputError(f"{key} is both a constant and a parameter. Say constants.{key} or parameters.{key}")
        table = "constants"
    if table == "constants" and key in constants:
        if not _uses(data, key):
            raise InputError(
                f"nothing uses the constant {key}, so setting it would change nothing. For a variable of the geometry,"
                f' write {key} = "{key}" under [parameters]'
            )
        return table, key
    is_script = str(data.get("mesh")).strip().lower().endswith(".geo")
    if table in ("", "parameters") and (is_script or key in parameters):
        return "parameters", key
    known = [*constants, *parameters]
    raise InputError(
        f"{name} cannot be set: it is no constant, and the mesh has no parameters.{nearest(key, known)}"
        f" The constants are: {', '.join(constants) or 'none'}"
    )


def overridden(data: dict[str, Any], values: Mapping[str, str]) -> dict[str, Any]:
    """The case file's tables with these values. One that has a unit in the file must keep its dimension."""
    if not values:
        return data
    changed = data | {table: dict(data.get(table, {})) for table in _TABLES}
    homes = {_home(data, name): value for name, value in values.items()}
    if len(homes) < len(values):
        raise InputError("one name is set twice")
    for (table, key), value in homes.items():
        changed[table][key] = value
    old, new = (
        {each.keys: each.dimension for each in in_si({key: own.get(key, {}) for key in _TABLES}).given}
        for own in (data, changed)
    )
    for home, value in homes.items():
        if home in old and not (home in new and are_alike(old[home], new[home])):
            own = words(new[home]) if home in new else "a plain number"
            raise InputError(f"{home[1]} is {words(old[home])} in the file, and must stay so, but {value!r} is {own}")
    return changed


def unlinked_constants(data: Mapping[str, Any], names: Iterable[str], mesh: Path) -> tuple[Diagnostic, ...]:
    """Warnings of those of these constants that the geometry has a variable for, which they do not reach."""
    parameters = data.get("parameters", {})
    names = [name for name in names if name in data.get("constants", {}) and not _uses(parameters, name)]
    if not names or mesh.suffix.lower() != ".geo" or not os.path.isfile(mesh):
        return ()
    variables = re.findall(r"(\w+)\s*=", read_bytes(mesh, "the mesh file").decode("latin-1"))
    return tuple(
        IgnoredSetting.about(
            name,
            f"{name} is set as a constant, and the geometry's own {name} stays as it is. To set that too, write"
            f' {name} = "{name}" under [parameters]',
        )
        for name in names
        if name in variables
    )


class Sweep(NamedTuple):
    """A name and its values: each as text for `overridden`, and as a number in `unit`."""

    name: str
    texts: list[str]
    numbers: list[float]
    unit: str


def sweep_of(item: str, earlier: Sequence[str] = ()) -> Sweep:
    """Read NAME=a,b,c. A unit after the last value alone is that of all. Any `earlier` values come first."""
    ((name, listed),) = assignments([item], "--sweep").items()
    texts = [text.strip() for text in listed.split(",")]
    try:
        if (last := quantity(texts[-1])) and not any(map(quantity, texts[:-1])):
            texts = [f"{text} {last.unit}" for text in texts[:-1]] + texts[-1:]
        texts = [*earlier, *texts]
        found = list(map(quantity, texts))
        if (first := found[0]) is None and not any(found):
            numbers = [float(parse(text)) for text in texts]
        elif first and all(each and are_alike(each.dimension, first.dimension) for each in found):
            one = quantity(f"1 {first.unit}")
            numbers = [float(f"{each.value / one.value:.14g}") for each in found if each and one]
        else:
            raise InputError("all its values need a unit, and of one dimension; or the last alone has it")
    except (InputError, FormulaError, TypeError) as error:
        raise InputError(f"--sweep takes numbers with commas between, not {shorten(listed)!r}: {error}") from None
    if len(set(own := numbers[len(earlier) :])) < len(own):
        raise InputError(f"--sweep has a value twice in {shorten(listed)!r}. A decimal comma splits a number in two")
    by_number = dict(zip(numbers, texts, strict=True))
    return Sweep(name, list(by_number.values()), list(by_number), first.unit if first else "")
