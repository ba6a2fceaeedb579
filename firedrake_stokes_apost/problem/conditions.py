"""The boundary conditions."""

from dataclasses import dataclass, field
from typing import Any

from manufactured.parser import Parameters

from ..exceptions import check_finite
from .fields import Data, Field, as_field, as_pressure

#: The key for every boundary facet that no other key names.
REST = "on_boundary"


class Condition:
    """What holds on a boundary."""


@dataclass(frozen=True, eq=False)
class Velocity(Condition):
    """u = `value` on a boundary. `parameters` are further names for its formulas."""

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


@dataclass(frozen=True, eq=False)
class Pressure(Condition):
    """An inlet or outlet with no tangential flow, whose normal stress is minus `value`: a number or one formula."""

    value: Any = 0.0
    parameters: Parameters | None = field(default=None, kw_only=True)
    _field: Field = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_field", as_pressure(self.value, "the boundary pressure", self.parameters))


@dataclass(frozen=True)
class FlowRate(Condition):
    """A `Pressure` that is uniform, and such that `value` flows into the domain. In 2D that is per unit depth."""

    value: float

    def __post_init__(self) -> None:
        check_finite("a flow rate", self.value)


def field_of(condition: Condition | None) -> Field | None:
    """The data of a condition, if it has any."""
    return condition._field if isinstance(condition, Velocity | Traction | Pressure) else None
