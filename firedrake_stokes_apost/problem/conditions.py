"""The boundary conditions."""

from dataclasses import dataclass, field

from manufactured.parser import Parameters

from .fields import Data, Field, as_field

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


def field_of(condition: Condition | None) -> Field | None:
    """The data of a condition, if it has any."""
    return condition._field if isinstance(condition, Velocity | Traction) else None
