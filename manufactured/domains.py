"""Descriptions of the domains that exact solutions live on. Each has a bounding box, and none holds a mesh."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Box:
    """A rectangle or cuboid between two opposite corners."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.lower) != len(self.upper) or len(self.lower) not in (2, 3):
            raise ValueError("the corners of a box need 2 or 3 coordinates each")
        if not all(0 < b - a < math.inf for a, b in zip(self.lower, self.upper, strict=True)):
            raise ValueError(f"the corner {self.upper} of a box must lie beyond {self.lower} in every coordinate")

    def __str__(self) -> str:
        return " x ".join(f"({a:g}, {b:g})" for a, b in zip(self.lower, self.upper, strict=True))


@dataclass(frozen=True)
class Corner:
    """The part of (−1, 1)² whose polar angle lies between 0 and `angle`. 3π/2 gives the L-shape."""

    angle: float
    lower = (-1.0, -1.0)
    upper = (1.0, 1.0)

    def __str__(self) -> str:
        return f"(-1, 1)^2 at polar angles from 0 to {math.degrees(self.angle):g} degrees"


@dataclass(frozen=True)
class Annulus:
    """The region between two circles, each given by the height of its centre on x = 0 and its radius."""

    outer_centre: float
    outer_radius: float
    inner_centre: float
    inner_radius: float

    @property
    def lower(self) -> tuple[float, float]:
        return -self.outer_radius, self.outer_centre - self.outer_radius

    @property
    def upper(self) -> tuple[float, float]:
        return self.outer_radius, self.outer_centre + self.outer_radius

    def __str__(self) -> str:
        return (
            f"between the circles of radius {self.outer_radius:g} about (0, {self.outer_centre:g})"
            f" and {self.inner_radius:g} about (0, {self.inner_centre:g})"
        )


Domain = Box | Corner | Annulus


def unit_box(dimension: int) -> Box:
    """The unit square or cube."""
    return Box((0.0,) * dimension, (1.0,) * dimension)
