"""The boundary conditions."""

import contextlib
import numbers
from dataclasses import dataclass, field
from typing import Any, ClassVar

from manufactured import FormulaError
from manufactured.parser import Parameters

from ..exceptions import InputError, check_finite
from .fields import Data, Field, Tag, as_field, as_pressure, check_not_negative
from .terms import OnMesh

#: The key for every boundary facet that no other key names.
REST = "on_boundary"


class Condition:
    """What holds on a boundary. A subclass declares which parts of the velocity it fixes.

    With σ = S − P I, the parts that it leaves free satisfy σ n + B u = t. Its attribute ``value``, if it has one,
    gives the data, in any form that the built-in condition in the same row takes:

    ============  ================  ========  ==============================================
    fixes_normal  fixes_tangential  Like      ``value``
    ============  ================  ========  ==============================================
    True          True              Velocity  The velocity
    True          False             FreeSlip  The traction t, of which the shear part counts
    False         True              Pressure  The pressure, so that t = −value n
    False         False             Traction  The traction t
    ============  ================  ========  ==============================================

    Only a condition that fixes both parts can give them a value other than zero.
    """

    fixes_normal: ClassVar[bool]
    fixes_tangential: ClassVar[bool]

    def reaction(self, u: Any, on: OnMesh) -> Any:
        """B u as a UFL vector: a force per unit area, under the same rules as `Term.strong_form`. The default is 0."""
        return 0 * u


@dataclass(frozen=True, eq=False)
class Velocity(Condition):
    """u = `value` on a boundary. `parameters` are further names for its formulas."""

    fixes_normal = True
    fixes_tangential = True

    value: Data | Field
    parameters: Parameters | None = field(default=None, kw_only=True)
    _field: Field = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_field", as_field(self.value, "the boundary velocity", self.parameters))


@dataclass(frozen=True, eq=False)
class Traction(Condition):
    """S n − P n = `value` on a boundary. Zero, the default, is an outflow.

    With the symmetric stress, zero is a free surface. See Velocity for the rest.
    """

    fixes_normal = False
    fixes_tangential = False

    value: Data | Field | None = None
    parameters: Parameters | None = field(default=None, kw_only=True)
    _field: Field | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "_field", None if self.value is None else as_field(self.value, "the traction", self.parameters)
        )


@dataclass(frozen=True)
class FreeSlip(Condition):
    """u·n = 0 and no shear stress on a boundary."""

    fixes_normal = True
    fixes_tangential = False


@dataclass(frozen=True, eq=False)
class Friction(Condition):
    """A wall along which the fluid slips against a shear stress of −β u, and which it does not cross.

    Parameters
    ----------
    beta
        β ≥ 0, given as a viscosity is. Where it is zero, the slip is free.
    slip_length
        Instead of `beta`: the length b for which β = μ/b.
    velocity
        The wall's own velocity, given as a Velocity is. u is then taken relative to it.
    parameters
        Further names for the formulas.
    """

    fixes_normal = True
    fixes_tangential = False

    beta: Any = None
    slip_length: Any = field(default=None, kw_only=True)
    velocity: Data | Field | None = field(default=None, kw_only=True)
    parameters: Parameters | None = field(default=None, kw_only=True)
    _motion: Field | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if (self.beta is None) == (self.slip_length is None):
            raise InputError("Friction needs either beta or slip_length")
        name, given = ("beta", self.beta) if self.slip_length is None else ("the slip length", self.slip_length)
        with contextlib.suppress(FormulaError):  # a formula may use the problem's parameters
            check_not_negative(given, name, self.parameters)
        if isinstance(self.slip_length, numbers.Real) and self.slip_length == 0:
            raise InputError("a slip length of zero is a no-slip wall; give it no condition, or a Velocity")
        motion = None if self.velocity is None else as_field(self.velocity, "the wall's velocity", self.parameters)
        object.__setattr__(self, "_motion", motion)

    def reaction(self, u: Any, on: OnMesh) -> Any:
        if self.slip_length is None:
            return on.coefficient(self.beta) * u
        return on.viscosity / on.coefficient(self.slip_length) * u


@dataclass(frozen=True, eq=False)
class Pressure(Condition):
    """An inlet or outlet with no tangential flow, whose normal stress is minus `value`: a number or one formula."""

    fixes_normal = False
    fixes_tangential = True

    value: Any = 0.0
    parameters: Parameters | None = field(default=None, kw_only=True)
    _field: Field = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_field", as_pressure(self.value, "the boundary pressure", self.parameters))


@dataclass(frozen=True)
class FlowRate(Condition):
    """A `Pressure` that is uniform, and such that `value` flows into the domain. In 2D that is per unit depth."""

    fixes_normal = False
    fixes_tangential = True

    value: float

    def __post_init__(self) -> None:
        check_finite("a flow rate", self.value)


def has_reaction(condition: Condition) -> bool:
    return type(condition).reaction is not Condition.reaction


def is_wall(condition: Condition) -> bool:
    """Whether the condition gives the whole velocity."""
    return condition.fixes_normal and condition.fixes_tangential


def is_slip(condition: Condition) -> bool:
    return condition.fixes_normal and not condition.fixes_tangential


def is_port(condition: Condition) -> bool:
    """Whether the fluid may cross the boundary, but only along its normal."""
    return condition.fixes_tangential and not condition.fixes_normal


def check_condition(key: Tag, condition: object) -> None:
    """Raise unless the condition on the boundary `key` says what it does."""
    if not isinstance(condition, Condition):
        raise InputError(
            f"boundary {key!r} needs a Velocity(...), Traction(...), Pressure(...), FlowRate(...),"
            f" Friction(...) or FreeSlip(), not {condition!r}"
        )
    name = f"the condition {type(condition).__name__} on boundary {key!r}"
    for declaration in ("fixes_normal", "fixes_tangential"):
        if not isinstance(getattr(condition, declaration, None), bool):
            raise InputError(f"{name} must declare {declaration} as True or False")
    if has_reaction(condition) and is_wall(condition):
        raise InputError(f"{name} fixes the whole velocity, so its reaction would have no effect")
    for built_in in (Velocity, Traction, Pressure, FlowRate, Friction):
        if isinstance(condition, built_in) and _fixed_parts(condition) != _fixed_parts(built_in):
            raise InputError(f"{name} fixes other parts than a {built_in.__name__} does; derive it from Condition")
    field_of(condition)


def _fixed_parts(condition: Condition | type[Condition]) -> tuple[bool, bool]:
    return condition.fixes_normal, condition.fixes_tangential


def motion_of(condition: Condition) -> Field | None:
    """The velocity of a wall with friction, if it moves."""
    return condition._motion if isinstance(condition, Friction) else None


def field_of(condition: Condition | None) -> Field | None:
    """The velocity that a wall gives, or the traction that another condition gives; None if it has no such data."""
    if isinstance(condition, Velocity | Traction | Pressure):
        return condition._field
    value = getattr(condition, "value", None)
    if condition is None or value is None or isinstance(condition, FlowRate):
        return None
    wrap = as_pressure if is_port(condition) else as_field
    return wrap(value, f"the value of {type(condition).__name__}", getattr(condition, "parameters", None))
