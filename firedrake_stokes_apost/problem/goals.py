"""The quantities that a flow can be solved for. Each but a Functional is a sum of weighted integrals."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from manufactured.parser import Parameters
from manufactured.symbols import COORDINATES, shorten

from ..exceptions import InputError, check_choice, check_finite
from .fields import Field, Tag, as_field, as_pressure, check_tag

#: One boundary or region, or several that count as one.
Place: TypeAlias = Tag | Sequence[Tag]


_INTEGRANDS = ("velocity", "force", "flux", "pressure")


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
    """A number that depends on the flow. `name` is what tables call it.

    A linear subclass says which number, by its method `integrals`.
    """

    name: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip() and self.name.isprintable()):
            raise InputError(f"a goal's name must be one line of text, not {self.name!r}")

    def __str__(self) -> str:
        return self.name or type(self).__name__

    def integrals(self) -> Sequence["Integral"]:
        """The goal is the sum of these."""
        raise InputError(f"the goal {type(self).__name__} needs a method integrals(self)")


def _check_place(goal: Goal, key: str, optional: bool = False) -> None:
    if (place := getattr(goal, key)) is not None or not optional:
        object.__setattr__(goal, key, _checked_place(place, "region" if key == "region" else "boundary"))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


@dataclass(frozen=True, eq=False)
class Integral(Goal):
    """The general goal: the integral of the flow against a weight.

    Parameters
    ----------
    of
        ``"velocity"`` for ∫ u·w over a boundary, a region, or else all the fluid. Over a boundary: ``"force"`` for
        the fluid's force on it, −∫ σn·w; ``"flux"`` for ∫ w u·n; and ``"pressure"`` for ∫ w P.
    weight
        w: a vector for the first two, given as a force is, and a scalar for the others, given as a Pressure is.
    boundary, region
        A tag or a name, or a list of them.
    mean
        Whether to divide by the size of the boundary or the region.
    parameters
        Further names for the weight's formulas.
    """

    of: str
    weight: Any = 1.0
    boundary: Place | None = field(default=None, kw_only=True)
    region: Place | None = field(default=None, kw_only=True)
    mean: bool = field(default=False, kw_only=True)
    parameters: Parameters | None = field(default=None, kw_only=True)

    # Goal's own would compare the names alone.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("what an Integral is of", self.of, _INTEGRANDS)
        _check_place(self, "boundary", optional=True)
        _check_place(self, "region", optional=True)
        if self.boundary is not None and self.region is not None:
            raise InputError("an Integral is over a boundary or over a region, not both")
        if self.boundary is None and self.of != "velocity":
            raise InputError(f"an Integral of the {self.of} needs a boundary")
        # The caller may go on to change a list or a dict, as in a loop that makes several goals.
        if isinstance(self.weight, list) or isinstance(self.weight, np.ndarray) and self.weight.ndim > 0:
            object.__setattr__(self, "weight", tuple(self.weight))
        if isinstance(self.parameters, Mapping):
            object.__setattr__(self, "parameters", dict(self.parameters))
        if (constant := self.constant) is None:
            self.weight_as_field()  # so that a mistake in a formula shows at once
            return
        for number in constant if isinstance(constant, tuple) else [constant]:
            check_finite("the weight of an Integral", number)

    @property
    def has_scalar_weight(self) -> bool:
        return self.of in ("flux", "pressure")

    @property
    def constant(self) -> float | tuple[float, ...] | None:
        """The weight, if it is given as plain numbers."""
        if self.has_scalar_weight:
            return float(self.weight) if _is_number(self.weight) else None
        is_numbers = isinstance(self.weight, list | tuple | np.ndarray) and all(map(_is_number, self.weight))
        return tuple(map(float, self.weight)) if is_numbers else None

    def weight_as_field(self) -> Field:
        """The weight, ready to be put on a mesh. A scalar w becomes −w n, as a pressure does."""
        wrap = as_pressure if self.has_scalar_weight else as_field
        return wrap(self.weight, f"the weight of the {self.of}", self.parameters)

    def __str__(self) -> str:
        words = f"{'mean' if self.mean else 'integral'} of the {self.of}"
        if self.boundary is not None:
            words += f" on {_words(self.boundary)}"
        if self.region is not None:
            words += f" in {_words(self.region)}"
        return self.name or words

    def integrals(self) -> Sequence["Integral"]:
        return [self]


@dataclass(frozen=True)
class Drag(Goal):
    """The force of the fluid on a boundary, along the unit vector in `direction`. In 2D it is per unit depth."""

    boundary: Place
    direction: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_place(self, "boundary")
        object.__setattr__(self, "direction", _unit(self.direction))

    def integrals(self) -> Sequence[Integral]:
        return [Integral("force", self.direction, boundary=self.boundary)]

    def __str__(self) -> str:
        return self.name or f"drag on {_words(self.boundary)} {_along(self.direction)}"


@dataclass(frozen=True)
class Flux(Goal):
    """∫ u·n over a boundary, or over a side of a periodic mesh. Outflow is positive.

    Through a tagged interior curve or surface, it is positive along the axis that the surface faces most.
    """

    boundary: Place

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_place(self, "boundary")

    def integrals(self) -> Sequence[Integral]:
        return [Integral("flux", boundary=self.boundary)]

    def __str__(self) -> str:
        return self.name or f"flux through {_words(self.boundary)}"


@dataclass(frozen=True)
class MeanPressure(Goal):
    """The mean of P over a boundary. Less that over the boundary `relative_to`, it is a pressure drop."""

    boundary: Place
    relative_to: Place | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_place(self, "boundary")
        _check_place(self, "relative_to", optional=True)

    def integrals(self) -> Sequence[Integral]:
        mean = Integral("pressure", boundary=self.boundary, mean=True)
        if self.relative_to is None:
            return [mean]
        return [mean, Integral("pressure", -1.0, boundary=self.relative_to, mean=True)]

    def __str__(self) -> str:
        if self.relative_to is None:
            return self.name or f"mean pressure on {_words(self.boundary)}"
        return self.name or f"pressure drop from {_words(self.boundary)} to {_words(self.relative_to)}"


@dataclass(frozen=True)
class MeanVelocity(Goal):
    """The mean of u along the unit vector in `direction`, over a region, a boundary or else all the fluid."""

    direction: Sequence[float]
    region: Place | None = None
    boundary: Place | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "direction", _unit(self.direction))
        _check_place(self, "region", optional=True)
        _check_place(self, "boundary", optional=True)

    def integrals(self) -> Sequence[Integral]:
        return [Integral("velocity", self.direction, region=self.region, boundary=self.boundary, mean=True)]

    def __str__(self) -> str:
        where = "" if self.region is None else f" in {_words(self.region)}"
        where += "" if self.boundary is None else f" on {_words(self.boundary)}"
        return self.name or f"mean velocity {_along(self.direction)}{where}"


@dataclass(frozen=True)
class Torque(Goal):
    """The moment of the fluid's force on a boundary, about the point `about`; by default the origin.

    In 2D it is anticlockwise, and per unit depth. In 3D it is the part along the unit vector in `axis`.
    """

    boundary: Place
    about: Sequence[float] | None = None
    axis: Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_place(self, "boundary")
        if self.axis is not None:
            object.__setattr__(self, "axis", _unit(self.axis))
        dimension = 2 if self.axis is None else 3
        about = (0.0,) * dimension if self.about is None else self.about
        about = tuple(about) if isinstance(about, Iterable) and not isinstance(about, str) else ()
        if len(about) != dimension or len(self.axis or about) != dimension:
            raise InputError("a torque is about a point of 2 numbers; or in 3D about one of 3, with an axis of 3")
        for part in about:
            check_finite("each coordinate of the point that a torque is about", part)
        object.__setattr__(self, "about", tuple(map(float, about)))

    def integrals(self) -> Sequence[Integral]:
        assert self.about is not None
        arm = [axis - sp.Rational(part) for axis, part in zip(COORDINATES, self.about, strict=False)]
        turn = (
            [-arm[1], arm[0]]
            if self.axis is None
            else sp.Matrix(list(map(sp.Rational, self.axis))).cross(sp.Matrix(arm))
        )
        return [Integral("force", tuple(turn), boundary=self.boundary)]

    def __str__(self) -> str:
        point = ", ".join(f"{part:.6g}" for part in self.about or ())
        along = "" if self.axis is None else f" {_along(self.axis)}"
        return self.name or f"torque on {_words(self.boundary)} about ({point}){along}"


@dataclass(frozen=True)
class Functional(Goal):
    """Any integral of the velocity, its gradient and the pressure, linear or not.

    Parameters
    ----------
    form
        A function of u and P that returns a UFL form over ``dx`` and ``ds``. If it takes a third argument, that is the
        `on` of a `Term`, with the coordinates, the normal and the viscosity. Over ``ds`` it may not hold ∇u.
    region, boundary
        Where a ``dx`` or a ``ds`` that has no tag is taken: a tag or a name, or a list. The default is everywhere.
    mean
        Whether to divide by the size of the region or the boundary.
    then
        A function of one number that is applied last, such as ``math.sqrt`` for a root mean square.
    """

    form: Callable[..., Any]
    region: Place | None = field(default=None, kw_only=True)
    boundary: Place | None = field(default=None, kw_only=True)
    mean: bool = field(default=False, kw_only=True)
    then: Callable[[float], float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_place(self, "boundary", optional=True)
        _check_place(self, "region", optional=True)
        # A UFL form can be called too.
        if not callable(self.form) or hasattr(self.form, "integrals") or not (self.then is None or callable(self.then)):
            raise InputError("a Functional takes a function, as in Functional(lambda u, P: inner(u, u)*dx)")


@dataclass(frozen=True)
class Multiple(Goal):
    """A linear goal times a number, such as a plane flow's drag times its depth."""

    goal: Goal
    factor: float

    def integrals(self) -> Sequence[Integral]:
        return self.goal.integrals()

    def then(self, value: float) -> float:
        return self.factor * value

    def __str__(self) -> str:
        return str(self.goal)


def integrals_of(goal: Goal) -> list[Integral]:
    """The integrals that a linear goal is the sum of."""
    if isinstance(goal, Functional):
        return []
    given = goal.integrals()
    integrals = list(given) if isinstance(given, Iterable) else []
    if not integrals or not all(isinstance(integral, Integral) for integral in integrals):
        raise InputError(f"the method integrals of {type(goal).__name__} must return a list of one Integral or more")
    return integrals


def checked_goals(given: Goal | Iterable[Goal] | None) -> tuple[Goal, ...]:
    """None, one or several goals, each with a name of its own."""
    goals = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for goal in goals:
        if not isinstance(goal, Goal):
            raise InputError(
                "a goal is a Drag(...), Torque(...), Flux(...), MeanPressure(...), MeanVelocity(...), Integral(...) or"
                f" Functional(...), not {goal!r}"
            )
        integrals_of(goal)
    names = list(map(str, goals))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two goals are called {twice[0]!r}; give one of them another name")
    return goals  # type: ignore[return-value]
