"""The SI unit of each kind of quantity, for the output of a case that has units."""

from typing import NamedTuple

from ..problem.goals import Drag, Flux, Goal, MeanPressure, MeanVelocity

#: In 2D, where an area, a flux and a force are per unit depth, and in 3D.
_SI = {
    "length": ("m", "m"),
    "area": ("m", "m²"),
    "velocity": ("m/s", "m/s"),
    "flux": ("m²/s", "m³/s"),
    "force": ("N/m", "N"),
    "pressure": ("Pa", "Pa"),
    "viscosity": ("Pa s", "Pa s"),
    "density": ("kg/m³", "kg/m³"),
    "force per volume": ("N/m³", "N/m³"),
    "energy norm": ("W^0.5/m^0.5", "W^0.5"),
    "pure number": ("", ""),
}
_OF_GOALS = {Drag: "force", Flux: "flux", MeanPressure: "pressure", MeanVelocity: "velocity"}


class Units(NamedTuple):
    """Names the units of a flow of this dimension. Without `is_si`, nothing has one."""

    dimension: int
    is_si: bool

    def of(self, kind: str) -> str:
        return _SI[kind][self.dimension - 2] if self.is_si else ""

    def table(self) -> dict[str, str]:
        return {kind: unit for kind in _SI if (unit := self.of(kind))}

    def text(self, value: float, kind: str) -> str:
        return f"{value:.3g} {self.of(kind)}".strip()

    def label(self, words: str, kind: str) -> str:
        return with_unit(words, self.of(kind))


def with_unit(words: str, unit: str) -> str:
    """The heading of a column or an axis."""
    return f"{words} ({unit})" if unit else words


def kind_of_goal(goal: Goal) -> str:
    """For the goals that a case file can have."""
    return _OF_GOALS[type(goal)]
