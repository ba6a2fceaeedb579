"""Reads and checks a case file. This needs no Firedrake, so a mistake is reported at once."""

import contextlib
import dataclasses
import difflib
import functools
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from manufactured import FormulaError, parse
from manufactured.numerals import count_hint
from manufactured.parser import ParsedComponents
from manufactured.rheology import Carreau, Glen, Law, PowerLaw
from manufactured.symbols import shorten
from manufactured.viscosity import STRESSES, parse_viscosity

from ..exceptions import InputError, check_choice, check_integer, check_overshoot, check_positive, nearest
from ..files import PathLike, decode, read_bytes
from ..problem.conditions import FlowRate
from ..problem.goals import Drag, Flux, Functional, Goal, MeanPressure, MeanVelocity, Torque
from ..problem.shapes import Circle, Cylinder, Sphere
from ..reports.units import Units
from ..settings import AUTO, ESTIMATORS, FAMILIES, MAX_DEGREE, MAX_ORDER, SOLVERS, STRATEGIES
from ..warnings import AmbiguousNumber, Diagnostic, GuessedEncoding, MisplacedSetting, kind_of
from .overrides import Sweep, overridden, unlinked_constants
from .toml_text import load, written_value
from .units.conversion import Given, in_si, length_parameters, unit_hint

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000

_METHOD = {
    "degree": 2,
    "family": "RT",
    "penalty": None,
    "solver": "auto",
    "estimator": "pressure-robust",
    "theta": 0.3,
    "marking": "dorfler",
}
_KEYS = {
    "": (
        "format",
        "mesh",
        "periodic",
        "order",
        "size",
        "scale",
        "walls",
        "viscosity",
        "density",
        "resistance",
        "permeability",
        "depth",
        "stress",
        "force",
        *_METHOD,
        "constants",
        "parameters",
        "boundary",
        "shape",
        "goal",
        "line",
        "stop",
        "output",
        "warnings",
    ),
    "stop": ("tolerance", "relative_tolerance", "max_iterations", "max_dofs", "overshoot"),
    "output": ("folder", "points", "reconstruction"),
    "warnings": ("ignore", "fail_on"),
    "boundary": ("velocity", "traction", "slip", "pressure", "flow_rate", "friction", "slip_length"),
    "shape": ("circle", "cylinder", "sphere", "formula"),
    "goal": (
        *("drag", "torque", "flux", "mean_pressure", "mean_velocity", "rms_speed"),
        *("direction", "about", "axis", "relative_to", "region", "on"),
    ),
    "line": ("from", "to", "samples"),
}
#: The keys that take a whole number.
_COUNTS = ("max_iterations", "max_dofs", "degree", "order", "format")
#: For a kind of table: words that are no keys of it, and the key that each would stand for.
_SYNONYMS = {
    "goal": {
        **dict.fromkeys(("force", "traction", "lift"), "drag"),
        **dict.fromkeys(("pressure", "pressure_drop"), "mean_pressure"),
        "flow_rate": "flux",
        "velocity": "mean_velocity",
    },
    "boundary": {
        **dict.fromkeys(("force", "drag"), "traction"),
        "flux": "flow_rate",
        "mean_pressure": "pressure",
        "mean_velocity": "velocity",
    },
}
#: Words whose nearest key means something else, and what to write for each.
_FALSE_FRIENDS = {
    r"no[nt]?[-_ ]?slip": "A boundary with no condition is a no-slip wall, and so is one whose velocity is zero.",
    r"kinematic[-_ ]?viscosity|nu": "Give 'viscosity', the dynamic one: the kinematic viscosity times the density.",
}
#: The keys that slip into a table of regions when they are written below it. The others make good names for regions.
_SETTINGS = {*_KEYS[""], *_KEYS["stop"]} - {"constants", "parameters", "walls", "density", "depth", *_KEYS}
#: The keys that take one value, or one for each region.
_BY_REGION = ("viscosity", "force", "resistance", "permeability")
_LAWS: dict[str, type[Law]] = {"power_law": PowerLaw, "carreau": Carreau, "glen": Glen}


def _squared_speed(u: Any, _: Any) -> Any:
    import ufl  # a case file is read without it

    return ufl.inner(u, u) * ufl.dx


def _rms_speed(region: Any, name: str) -> Goal:
    """The root mean square of the speed, in a region or with `true` in all the fluid."""
    return Functional(_squared_speed, region=None if region is True else region, mean=True, then=math.sqrt, name=name)


#: For each kind of goal: its class, the field that its key gives, and its other keys, those that it needs first.
_GOALS: dict[str, tuple[Any, str, tuple[str, ...], tuple[str, ...]]] = {
    "drag": (Drag, "boundary", ("direction",), ()),
    "flux": (Flux, "boundary", (), ()),
    "mean_pressure": (MeanPressure, "boundary", (), ("relative_to",)),
    "mean_velocity": (MeanVelocity, "direction", (), ("region", "on")),
    "torque": (Torque, "boundary", (), ("about", "axis")),
    "rms_speed": (_rms_speed, "region", (), ()),
}
#: An unused constant that is spelt like one of these is a misplaced setting. Other keys make good names for constants.
_NEVER_CONSTANTS = (
    *("format", "mesh", "viscosity", "force", *_METHOD, "constants", "boundary", "stop", "output"),
    *("tolerance", "max_iterations", "max_dofs", *_KEYS["output"], "velocity", "traction", "slip"),
)
_MISTAKEN_FOR_CONSTANTS = [key for name, keys in _KEYS.items() for key in keys if "line" not in (name, key)]
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "cp936",
    "cp949",
    "cp850",
    "mac-roman",
)

#: By default and at most, the number of points on a line.
_SAMPLES = (201, 100_000)

Vector = tuple[Any, ...]


class Line(NamedTuple):
    """A straight line along which the flow is reported, at `samples` evenly spaced points."""

    start: tuple[float, ...]
    end: tuple[float, ...]
    samples: int


@dataclass(frozen=True)
class Case:
    """A case file's contents, with its paths resolved and its formulas parsed."""

    name: str
    mesh: Path
    #: This and `stress` are None if the file leaves them out.
    periodic: bool | None
    order: int | None
    size: float | None
    scale: float
    #: For each name or tag as written: a shape, or a checked formula.
    shapes: Mapping[str, Any]
    #: Each is one value, or a dict with one for the name or tag of each region, as written.
    viscosity: Any
    force: Any
    stress: str | None
    constants: Mapping[str, Any]
    #: For each name or tag as written: the key of its condition, and its data.
    boundary: Mapping[str, tuple[str, Vector | None]]
    #: Their boundaries and regions are as written.
    goals: tuple[Goal, ...]
    method: Mapping[str, Any]
    stop: Mapping[str, Any]
    folder: Path
    points: tuple[tuple[float, ...], ...]
    reconstruction: bool
    warnings: tuple[Diagnostic, ...]
    #: The codes of the warnings that are not shown, and of those that end the run.
    ignored_warnings: tuple[str, ...] = ()
    fatal_warnings: tuple[str, ...] = ()
    #: The values of the geometry's variables, and the names or tags of its thin walls.
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict)
    walls: tuple[int | str, ...] = ()
    lines: Mapping[str, Line] = dataclasses.field(default_factory=dict)
    density: float | None = None
    #: α, as one formula or one for each region. A permeability has been turned into it.
    resistance: Any = None
    #: That of a shallow channel.
    depth: float | None = None
    #: The values that were given with units. If there are any, all the case's numbers are in SI.
    with_units: tuple[Given, ...] = ()
    #: The file's tables as they are written, but with the `overrides` from the command line.
    written: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    overrides: Mapping[str, str] = dataclasses.field(default_factory=dict)
    #: Gives the case with other overrides. It does not read the file again, which may be edited during a sweep.
    with_overrides: Any = dataclasses.field(default=None, compare=False)

    def units(self, dimension: int) -> Units:
        return Units(dimension, bool(self.with_units), self.depth is not None)

    @property
    def has_tolerance(self) -> bool:
        return bool(self.stop.keys() & {"tolerance", "relative_tolerance"})


@contextlib.contextmanager
def _in(place: str) -> Iterator[None]:
    try:
        yield
    except (InputError, FormulaError) as error:
        hint = unit_hint(error) if isinstance(error, FormulaError) else ""
        raise InputError(f"{place}: {error}{hint}") from None


def _home(key: str) -> str:
    """A sentence that says where a known key belongs; empty for an unknown key."""
    places = {"": "at the top, above the first [table]", "boundary": "under [boundary.NAME]"}
    places |= {name: f"under [{name}.NAME]" for name in ("shape", "goal", "line")}
    return next(
        (f" It belongs {places.get(name, f'under [{name}]')}." for name, keys in _KEYS.items() if key in keys), ""
    )


def _values(table: Mapping[str, Any]) -> Iterator[Any]:
    for value in table.values():
        yield from _values(value) if isinstance(value, dict) else [value]


def _synonym(key: str, table: Mapping[str, Any], name: str) -> str:
    """A hint at the key that was meant.

    There is none if the table has its quantity or condition already: the key then belongs to another table.
    """
    for spelling, advice in _FALSE_FRIENDS.items():
        if re.fullmatch(spelling, key, re.IGNORECASE):
            return f" {advice}"
    kind = name.partition(".")[0]
    meant = _SYNONYMS.get(kind, {}).get(key)
    if meant is None or (_home(key) and table.keys() & (_GOALS if kind == "goal" else _KEYS[kind])):
        return ""
    sign = " A flow_rate is positive into the domain, and a flux out of it." if "flux" in (key, meant) else ""
    return f" Did you mean {meant!r}?{sign}"


def _table(value: object, name: str, keys: Iterable[str] | None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table, written [{name}] with its keys below")
    for key in (key for key in value if keys is not None and key not in keys):
        hint = _synonym(key, value, name) or _home(key) or nearest(key, keys or ())
        hint = hint or nearest(key, sum(_KEYS.values(), ())) or f" The keys are {', '.join(keys or ())}."
        raise InputError(f"unknown key {key!r}{name and f' in [{name}]'}.{hint}")
    return value


def _vector(value: object, constants: Mapping[str, Any]) -> Vector:
    if not isinstance(value, list) or len(value) not in (2, 3):
        is_long = isinstance(value, list) and len(value) > 3
        comma = ". A decimal comma, or one between thousands, splits a number in two" if is_long else ""
        raise InputError(f'it needs 2 or 3 components, as in ["y*(1 - y)", 0], not {shorten(value)}{comma}')
    return ParsedComponents.of(value, constants)


def _number(value: object, constants: Mapping[str, Any]) -> Any:
    """A number, which may be written as a formula in the constants."""
    if not isinstance(value, str):
        return value
    if not (number := parse(value, constants)).is_number:
        raise InputError(
            f"it must be a constant, but {shorten(value)!r} depends on {min(map(str, number.free_symbols))}"
        )
    return float(number)


def _formula(value: Any, constants: Mapping[str, Any]) -> Any:
    """A number; or a checked formula as it is written, since what `r` means depends on the mesh."""
    return float(number) if (number := parse(value, constants)).is_number else value


def _is_law(value: Any) -> bool:
    return isinstance(value, dict) and any(isinstance(value.get(name), dict) for name in _LAWS)


def _viscosity(value: Any, constants: Mapping[str, Any]) -> Any:
    """A law, or as `_formula`."""
    if not isinstance(value, dict):
        return number if isinstance(number := parse_viscosity(value, constants), float) else value
    if len(value) != 1 or not _is_law(value):
        example = "{ power_law = { consistency = 5, index = 0.5 } }"
        raise InputError(f"a law is one table called {' or '.join(_LAWS)}, as in {example}, and nothing beside it")
    ((kind, given),) = value.items()
    fields = dataclasses.fields(_LAWS[kind])
    _table(given, kind, [field.name for field in fields])
    if missing := [own.name for own in fields if own.name not in given and own.default is dataclasses.MISSING]:
        raise InputError(f"{kind} needs {' and '.join(missing)} too")
    return _LAWS[kind](**{key: _formula(part, constants) for key, part in given.items()})


def _coefficient(value: Any, constants: Mapping[str, Any], may_be_zero: bool = True) -> Any:
    """A `_formula` that is not negative, as far as that can be told without a mesh."""
    formula = _formula(value, constants)
    if isinstance(formula, float) and (formula < 0 or formula == 0 and not may_be_zero):
        raise InputError(f"it must be {'zero or ' * may_be_zero}positive, not {formula:g}")
    return formula


def _resistance(data: Mapping[str, Any], constants: Mapping[str, Any]) -> Any:
    if "permeability" not in data:
        return (
            _by_region(data, "resistance", lambda value: _coefficient(value, constants))
            if "resistance" in data
            else None
        )
    if "resistance" in data:
        raise InputError("give a resistance or a permeability, not both")
    return _by_region(data, "permeability", lambda value: f"mu/({_coefficient(value, constants, may_be_zero=False)})")


def _by_region(data: Mapping[str, Any], key: str, read: Callable[[Any], Any]) -> Any:
    """One value, or from a table one for each region."""
    if not isinstance(data[key], dict) or _is_law(data[key]):
        with _in(key):
            return read(data[key])
    values = {}
    for region, value in data[key].items():
        try:
            values[region] = read(value)
        except (InputError, FormulaError) as error:
            home = _home(region) if region in _SETTINGS else ""
            raise InputError(f"{region} in [{key}]: {error}.{home}") from None
    if not values:
        raise InputError(f"[{key}] is empty; it needs a line NAME = ... for each region")
    return values


def _strays(data: Mapping[str, Any]) -> dict[str, str]:
    """A message for each region that is named like a setting. Only the mesh can tell whether there is such a region."""
    return {
        region: f"{region!r} stands under [{key}], where it names a region. Is it the setting?{_home(region)}"
        for key in _BY_REGION
        if isinstance(data.get(key), dict)
        for region in data[key]
        if region in _SETTINGS
    }


def _condition(name: str, value: object, constants: Mapping[str, Any]) -> tuple[str, Vector | None]:
    given = _table(value, f"boundary.{name}", _KEYS["boundary"])
    if len(kinds := given.keys() - {"velocity"}) == 1 and (kind := min(kinds)) in ("friction", "slip_length"):
        with _in(f"velocity in [boundary.{name}]"):
            motion = _vector(given["velocity"], constants) if "velocity" in given else ()
        with _in(f"{kind} in [boundary.{name}]"):
            return kind, (_coefficient(given[kind], constants, may_be_zero=kind == "friction"), *motion)
    if len(given) != 1 or given.get("slip", True) is not True:
        raise InputError(
            f"[boundary.{name}] needs exactly one of velocity = [...], traction = [...], slip = true, pressure = ...,"
            " flow_rate = ..., friction = ... and slip_length = .... The last two may have a velocity beside them"
        )
    ((kind, data),) = given.items()
    with _in(f"{kind} in [boundary.{name}]"):
        if kind == "flow_rate":
            return kind, (sp.Float(FlowRate(_number(data, constants)).value, 17),)
        if kind == "pressure":
            parse(data, constants)
            return kind, (data,)  # what `r` means depends on the mesh
        return kind, None if kind == "slip" else _vector(data, constants)


def _goal(name: str, value: object, constants: Mapping[str, Any]) -> Goal:
    if name in (*_GOALS, *_SYNONYMS["goal"]) and not isinstance(value, dict):
        raise InputError(f"each goal needs a name: write [goal.NAME] above the line {name} = ...")
    given = _table(value, f"goal.{name}", _KEYS["goal"])
    if len(kinds := given.keys() & _GOALS) != 1:
        raise InputError(f"[goal.{name}] needs exactly one of {', '.join(_GOALS)}")
    make, first, needed, optional = _GOALS[kind := kinds.pop()]
    fields = {{kind: first, "on": "boundary"}.get(key, key): part for key, part in given.items()}
    with _in(f"[goal.{name}]"):
        for key in given.keys() - {kind, *needed, *optional}:
            raise InputError(f"{key} does not go with {kind}")
        for key in set(needed) - given.keys():
            raise InputError(f"{kind} needs a {key} too, as in {key} = [1, 0]")
        if fields.keys() >= {"region", "boundary"}:
            raise InputError("a mean is taken in a region or on a boundary, not both")
        for key in ("direction", "about", "axis"):
            if isinstance(fields.get(key), list):
                fields[key] = [_number(part, constants) for part in fields[key]]
        return make(**fields, name=name)


def _shape(name: str, value: object, constants: Mapping[str, Any]) -> Any:
    given = _table(value, f"shape.{name}", _KEYS["shape"])
    if len(given) != 1:
        raise InputError(f"[shape.{name}] needs exactly one of {', '.join(_KEYS['shape'])}")
    ((kind, data),) = given.items()
    with _in(f"{kind} in [shape.{name}]"):
        if kind == "formula":
            parse(data, constants)
            return data
        make: Any = {"circle": Circle, "cylinder": Cylinder, "sphere": Sphere}[kind]
        keys = [field.name for field in dataclasses.fields(make)]
        if not isinstance(data, dict) or set(data) != set(keys):
            raise InputError(f"write {kind} = {{ {', '.join(f'{key} = ...' for key in keys)} }}, not {shorten(data)}")
        numbers = {
            key: [_number(c, constants) for c in part] if isinstance(part, list) else _number(part, constants)
            for key, part in data.items()
        }
        return make(**numbers)


def _path(value: object, name: str, base: Path) -> Path:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{name} must be a path in quotes, not {value!r}")
    if re.search(r"[\x00-\x1f]", value):
        raise InputError(f"{name} = {value!r} has a backslash that TOML read as an escape; write / in paths")
    text = value.strip().replace("\\", "/")
    spellings = [
        base / os.path.expanduser(form) for form in (text, *(unicodedata.normalize(f, text) for f in ("NFC", "NFD")))
    ]
    with contextlib.suppress(OSError):
        return next(filter(Path.exists, spellings), spellings[0])
    return spellings[0]


def _method(data: Mapping[str, Any]) -> dict[str, Any]:
    method = {key: data.get(key, default) for key, default in _METHOD.items()}
    if method["degree"] != AUTO:
        check_integer(f'degree, unless it is "{AUTO}",', method["degree"], 1, max(MAX_DEGREE.values()))
    check_positive("theta", method["theta"], 1)
    if method["penalty"] is not None:
        check_positive("penalty", method["penalty"])
    for key, choices in (("family", FAMILIES), ("solver", SOLVERS), ("estimator", ESTIMATORS), ("marking", STRATEGIES)):
        check_choice(key, method[key], choices)
    return method


def _count(key: str, given: object, constants: Mapping[str, Any], hint: str) -> int:
    """A whole number. If it has a `hint` on how it is written, that replaces any other complaint."""
    try:
        with _in(key):
            number = _number(given, constants)
        number = int(number) if isinstance(number, float) and number.is_integer() else number  # as in 1e5
        check_integer(key, number)
    except InputError:
        if not hint:
            raise
        raise InputError(f"{key} must be a whole number. {hint}") from None
    return number


def _stop(value: object, constants: Mapping[str, Any], text: str) -> tuple[dict[str, Any], list[Diagnostic]]:
    """The stopping rule, and warnings of numbers such as 50.000, which is 50."""
    stop = dict(_table(value, "stop", _KEYS["stop"]))
    warnings = []
    for key, given in stop.items():
        if key in _COUNTS:
            hint = count_hint(written_value(key, text) if isinstance(given, float) else str(given))
            stop[key] = _count(key, given, constants, hint)
            if hint:
                warnings.append(AmbiguousNumber.about(key, f"{key} is read as {stop[key]}. {hint}"))
            continue
        with _in(key):
            stop[key] = number = _number(given, constants)
        if key == "overshoot":
            check_overshoot(number)
        else:
            check_positive(key, number, 1 if key == "relative_tolerance" else math.inf)
    return stop, warnings


def _warning_codes(value: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The codes to ignore, and those to fail on."""
    table = _table(value, "warnings", _KEYS["warnings"])
    codes = {}
    for key in _KEYS["warnings"]:
        given = table.get(key, [])
        with _in(f"{key} in [warnings]"):
            if not isinstance(given, list):
                raise InputError(f'it must be a list of codes, as in ["faceted-wall"], not {shorten(given)!r}')
            codes[key] = tuple(kind_of(code).code for code in given)
    for code in codes["ignore"]:
        if code in codes["fail_on"]:
            raise InputError(f"[warnings] has {code!r} under both ignore and fail_on")
    return codes["ignore"], codes["fail_on"]


def _points(value: object, constants: Mapping[str, Any]) -> tuple[tuple[float, ...], ...]:
    if isinstance(value, list) and all(isinstance(point, list) for point in value):
        points = [[_number(c, constants) for c in point] for point in value]
        if all(type(c) in (int, float) and abs(c) < 1e300 for point in points for c in point):
            return tuple(tuple(map(float, point)) for point in points)
    raise InputError(f"points must be a list of points, as in [[0.5, 0.5]], not {shorten(value)}")


def _line(name: str, value: object, constants: Mapping[str, Any]) -> Line:
    given = _table(value, f"line.{name}", _KEYS["line"])
    with _in(f"[line.{name}]"):
        if not all(isinstance(given.get(key), list) for key in ("from", "to")):
            raise InputError("it needs two points, as in from = [0, 0] and to = [1, 0]")
        start, end = _points([given["from"], given["to"]], constants)
        if start == end:
            raise InputError("from and to are the same point")
        check_integer("samples", samples := given.get("samples", _SAMPLES[0]), 2, _SAMPLES[1])
    return Line(start, end, samples)


def _parameters(value: object, constants: Mapping[str, Any], units: Mapping[str, float]) -> dict[str, float]:
    """The geometry's parameters. Those that are given in metres have the size of the geometry's unit in `units`."""
    parameters = {}
    for name, given in _table(value, "parameters", None).items():
        with _in(f"{name} in [parameters]"):
            parameters[name] = _number(given, constants)
            if type(parameters[name]) not in (int, float):
                raise InputError(f"it must be a number, not {shorten(given)}.{_home(name)}".removesuffix("."))
    return parameters | {name: float(f"{parameters[name] / unit:.15g}") for name, unit in units.items()}


def _walls(value: object) -> tuple[int | str, ...]:
    keys: list[Any] = value if isinstance(value, list) else [value]
    if not all(type(key) in (int, str) for key in keys):
        raise InputError(f'walls must be a list of names or tags, as in ["baffle", 7], not {shorten(value)}')
    return tuple(keys)


def _case(text: str, path: Path, warnings: tuple[Diagnostic, ...], overrides: Mapping[str, str]) -> Case:
    with_overrides = functools.partial(_case, text, path, warnings)
    data = load(text, _COUNTS)
    if str(data.get("format", FORMAT_VERSION)) != str(FORMAT_VERSION):
        raise InputError(f"it has format {data['format']!r}, and this release reads format {FORMAT_VERSION}")
    _table(data, "", _KEYS[""])
    for key in ("constants", "parameters"):
        _table(data.get(key, {}), key, None)
    written = overridden(data, overrides)
    converted = in_si(written)
    data = converted.data
    constants = data.get("constants", {})
    output = _table(data.get("output", {}), "output", _KEYS["output"])
    used = set(re.findall(r"\w+", " ".join(map(str, _values(data)))))
    for name in (name for name in constants if name not in used):
        # Below [constants], a setting would silently become a constant that nothing uses.
        for key in difflib.get_close_matches(name, _MISTAKEN_FOR_CONSTANTS, 1, 0.85):
            message = f"{name!r} stands under [constants], where it has no effect. Is it {key!r}?{_home(key)}"
            if key in _NEVER_CONSTANTS:
                raise InputError(message)
            warnings += (MisplacedSetting.about(f"the constant {name}", message.removesuffix(".")),)
    strays = _strays(data)
    for key in ("mesh", "viscosity"):
        if key not in data:
            raise InputError(strays.get(key, f"the key {key!r} is missing"))
    with _in("[constants]"):
        parse(0, constants)
    viscosity = _by_region(data, "viscosity", lambda value: _viscosity(value, constants))
    force = _by_region(data, "force", lambda value: _vector(value, constants)) if "force" in data else None
    if "stress" in data:
        check_choice("stress", data["stress"], STRESSES)
    for key, table in (("reconstruction", output), ("periodic", data)):
        if not isinstance(table.get(key, False), bool):
            raise InputError(f"{key} must be true or false, without quotes")
    for key in ("degree", "order", "theta", "penalty"):
        if isinstance(given := data.get(key), str) and re.fullmatch(r"[0-9]+(\.[0-9]+)?", given):
            raise InputError(f"{key} is a number, so write {key} = {shorten(given)} without quotes")
    if "order" in data:
        check_integer("order", data["order"], 1, MAX_ORDER)
    sizes = {}
    for key in (key for key in ("size", "scale", "density", "depth") if key in data):
        with _in(key):
            sizes[key] = _number(data[key], constants)
        check_positive(key, sizes[key])
    scale = sizes.get("scale", 1.0)
    stop, ambiguous = _stop(data.get("stop", {}), constants, text)
    for region, message in strays.items():
        warnings += (MisplacedSetting.about(f"the region {region}", message.removesuffix(".")),)
    ignored, fatal = _warning_codes(data.get("warnings", {}))
    mesh = _path(data["mesh"], "mesh", path.parent)
    warnings += unlinked_constants(written, overrides, mesh)
    return Case(
        name=path.stem,
        mesh=mesh,
        periodic=data.get("periodic"),
        order=data.get("order"),
        size=sizes.get("size"),
        scale=scale,
        shapes={k: _shape(k, v, constants) for k, v in _table(data.get("shape", {}), "shape", None).items()},
        viscosity=viscosity,
        force=force,
        stress=data.get("stress"),
        constants=constants,
        boundary={
            k: _condition(k, v, constants) for k, v in _table(data.get("boundary", {}), "boundary", None).items()
        },
        goals=tuple(_goal(k, v, constants) for k, v in _table(data.get("goal", {}), "goal", None).items()),
        method=_method(data),
        stop=stop,
        folder=_path(output.get("folder", f"{path.stem}-results"), "folder", path.parent),
        points=_points(output.get("points", []), constants),
        reconstruction=output.get("reconstruction", False),
        warnings=(*warnings, *converted.warnings, *ambiguous),
        ignored_warnings=ignored,
        fatal_warnings=fatal,
        parameters=_parameters(
            data.get("parameters", {}), constants, dict.fromkeys(length_parameters(converted.given), scale)
        ),
        walls=_walls(data.get("walls", [])),
        lines={k: _line(k, v, constants) for k, v in _table(data.get("line", {}), "line", None).items()},
        density=sizes.get("density"),
        resistance=_resistance(data, constants),
        depth=sizes.get("depth"),
        with_units=converted.given,
        written=written,
        overrides=overrides,
        with_overrides=with_overrides,
    )


def read_case(path: PathLike, overrides: Mapping[str, str] | None = None) -> Case:
    """Read a case file, in UTF-8, UTF-16 or a Windows code page. `overrides` set its constants and parameters."""
    overrides = overrides or {}
    content = read_bytes(path, "the case file")
    path = Path(path)
    with _in(str(path)):
        if len(content) > MAX_BYTES or b"$MeshFormat" in content[:100]:
            raise InputError("this is not a case file; 'stokes-apost init MESH' writes one for a mesh")
        text, guessed = decode(content)
        if not guessed:
            return _case(text, path, (), overrides)
        # The file does not say which code page it is in, but only the right one spells the mesh's path.
        cases: dict[str, Case] = {}
        for page in _CODE_PAGES:
            with contextlib.suppress(InputError) if cases else contextlib.nullcontext():
                guess = GuessedEncoding.about(path, f"{path} is not UTF-8; it was read as {page}")
                cases[page] = _case(decode(content, page)[0], path, (guess,), overrides)
        return next((case for case in cases.values() if case.mesh.exists()), cases[_CODE_PAGES[0]])


def first_case(path: PathLike, overrides: Mapping[str, str], sweep: Sweep) -> Case:
    """The case at the first of a sweep's values at which it can be read."""
    if sweep.name in overrides:
        raise InputError(f"{sweep.name} is given to both --set and --sweep")
    errors = []
    for text in sweep.texts:
        try:
            case = read_case(path, {**overrides, sweep.name: text})
        except InputError as error:
            errors.append(error)
            continue
        if not case.goals:
            raise InputError(f"a sweep plots the case's goals, and {path} has none. Add a table [goal.NAME]")
        return case
    raise errors[0]
