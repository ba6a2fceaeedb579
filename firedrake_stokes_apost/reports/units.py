"""The SI unit of each kind of quantity, for the output of a case that has units."""

from typing import NamedTuple

from ..problem.goals import Drag, Flux, Functional, Goal, MeanPressure, MeanVelocity, Torque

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
    "torque": ("N", "N m"),
    "time": ("s", "s"),
    "resistance": ("Pa s/m²", "Pa s/m²"),
    "permeability": ("m²", "m²"),
    "friction": ("Pa s/m", "Pa s/m"),
    "pure number": ("", ""),
}
_OF_GOALS = {Drag: "force", Flux: "flux", MeanPressure: "pressure", MeanVelocity: "velocity"}
_OF_GOALS |= {Torque: "torque", Functional: "velocity"}
#: The kinds that a plane flow has for each unit of its depth.
PER_DEPTH = ("area", "flux", "force", "torque")


class Units(NamedTuple):
    """Names the units of a flow of this dimension. Without `is_si`, nothing has one."""

    dimension: int
    is_si: bool
    #: Whether a plane flow's quantities are for a given depth, and so as in 3D.
    has_depth: bool = False

    def of(self, kind: str) -> str:
        is_solid = self.dimension == 3 or self.has_depth and kind in PER_DEPTH
        return _SI[kind][is_solid] if self.is_si else ""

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
    """For the goals that a case file can have. Its only functional is a speed."""
    return _OF_GOALS[type(goal)]
