"""The quantities that a flow can be solved for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from manufactured.symbols import shorten

from ..exceptions import InputError, check_finite
from .fields import Tag, check_tag

#: One boundary or region, or several that count as one.
Place: TypeAlias = Tag | Sequence[Tag]


def tags_of(place: Any) -> tuple[Tag, ...]:
    return tuple(place) if isinstance(place, list | tuple) else (place,)


def _words(place: Place) -> str:
    return " + ".join(map(str, tags_of(place)))


def _checked_place(place: Any, kind: str) -> Place:
    if not tags_of(place):
        raise InputError(f"a goal needs at least one {kind}")
    for tag in tags_of(place):
        check_tag(tag, kind)
    return tuple(place) if isinstance(place, list) else place


def _unit(direction: Any) -> tuple[float, ...]:
    parts = list(direction) if isinstance(direction, Iterable) and not isinstance(direction, str) else []
    if len(parts) not in (2, 3):
        raise InputError(f"a direction needs 2 or 3 numbers, as in (1, 0), not {shorten(direction)}")
    for part in parts:
        check_finite("each component of a direction", part)
    if not (longest := max(map(abs, parts))):
        raise InputError("a direction cannot be zero")
    parts = [float(part / longest) for part in parts]
    return tuple(part / math.hypot(*parts) for part in parts)


def _along(direction: Sequence[float]) -> str:
    if len(axes := ["-" * (c < 0) + axis for axis, c in zip("xyz", direction, strict=False) if c]) == 1:
        return f"along {axes[0]}"
    return f"along ({', '.join(f'{c:.3g}' for c in direction)})"


@dataclass(frozen=True)
class Goal:
    """A number that depends linearly on the flow. `name` is what tables call it."""

    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip() and self.name.isprintable()):
            raise InputError(f"a goal's name must be one line of text, not {self.name!r}")
        for key, given in dict(vars(self)).items():
            if key == "direction":
                object.__setattr__(self, key, _unit(given))
            elif key == "boundary" or key != "name" and given is not None:
                object.__setattr__(self, key, _checked_place(given, "region" if key == "region" else "boundary"))


@dataclass(frozen=True)
class Drag(Goal):
    """The force of the fluid on a boundary, along the unit vector in `direction`. In 2D it is per unit depth."""

    boundary: Place
    direction: Sequence[float]

    def __str__(self) -> str:
        return self.name or f"drag on {_words(self.boundary)} {_along(self.direction)}"


@dataclass(frozen=True)
class Flux(Goal):
    """∫ u·n over a boundary. Outflow is positive."""

    boundary: Place

    def __str__(self) -> str:
        return self.name or f"flux through {_words(self.boundary)}"


@dataclass(frozen=True)
class MeanPressure(Goal):
    """The mean of P over a boundary. Less that over the boundary `relative_to`, it is a pressure drop."""

    boundary: Place
    relative_to: Place | None = field(default=None, kw_only=True)

    def __str__(self) -> str:
        if self.relative_to is None:
            return self.name or f"mean pressure on {_words(self.boundary)}"
        return self.name or f"pressure drop from {_words(self.boundary)} to {_words(self.relative_to)}"


@dataclass(frozen=True)
class MeanVelocity(Goal):
    """The mean of u along the unit vector in `direction`, over a region or else over all the fluid."""

    direction: Sequence[float]
    region: Place | None = None

    def __str__(self) -> str:
        where = "" if self.region is None else f" in {_words(self.region)}"
        return self.name or f"mean velocity {_along(self.direction)}{where}"


def checked_goals(given: Goal | Iterable[Goal] | None) -> tuple[Goal, ...]:
    """None, one or several goals, each with a name of its own."""
    goals = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for goal in goals:
        if not isinstance(goal, Drag | Flux | MeanPressure | MeanVelocity):
            raise InputError(f"a goal is a Drag(...), Flux(...), MeanPressure(...) or MeanVelocity(...), not {goal!r}")
    names = list(map(str, goals))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two goals are called {twice[0]!r}; give one of them another name")
    return goals  # type: ignore[return-value]
