"""The boundary conditions."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from manufactured.parser import Parameters

from ..exceptions import InputError, check_finite
from .fields import Data, Field, Tag, as_field, as_pressure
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
            f"boundary {key!r} needs a Velocity(...), Traction(...), Pressure(...), FlowRate(...) or"
            f" FreeSlip(), not {condition!r}"
        )
    name = f"the condition {type(condition).__name__} on boundary {key!r}"
    for declaration in ("fixes_normal", "fixes_tangential"):
        if not isinstance(getattr(condition, declaration, None), bool):
            raise InputError(f"{name} must declare {declaration} as True or False")
    if has_reaction(condition) and is_wall(condition):
        raise InputError(f"{name} fixes the whole velocity, so its reaction would have no effect")
    for built_in in (Velocity, Traction, Pressure, FlowRate):
        if isinstance(condition, built_in) and _fixed_parts(condition) != _fixed_parts(built_in):
            raise InputError(f"{name} fixes other parts than a {built_in.__name__} does; derive it from Condition")
    field_of(condition)


def _fixed_parts(condition: Condition | type[Condition]) -> tuple[bool, bool]:
    return condition.fixes_normal, condition.fixes_tangential


def field_of(condition: Condition | None) -> Field | None:
    """The velocity that a wall gives, or the traction that another condition gives; None if it has no such data."""
    if isinstance(condition, Velocity | Traction | Pressure):
        return condition._field
    value = getattr(condition, "value", None)
    if condition is None or value is None or isinstance(condition, FlowRate):
        return None
    wrap = as_pressure if is_port(condition) else as_field
    return wrap(value, f"the value of {type(condition).__name__}", getattr(condition, "parameters", None))
