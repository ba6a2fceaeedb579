"""Descriptions of the domains that exact solutions live on. None holds a mesh.

Each has a bounding box, the `arcs` of polar angles that meet it, and a test for points inside.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass


def _inside_box(point: Sequence[float], lower: Sequence[float], upper: Sequence[float]) -> bool:
    return all(a < c < b for c, a, b in zip(point, lower, upper, strict=True))


def _arcs_of_box(lower: Sequence[float], upper: Sequence[float]) -> list[tuple[float, float]]:
    if _inside_box((0, 0), lower[:2], upper[:2]):
        return [(0.0, 4.0), (3.0, 7.0)]
    middle = math.atan2(lower[1] + upper[1], lower[0] + upper[0])
    corners = [corner for corner in itertools.product(*zip(lower[:2], upper[:2], strict=True)) if any(corner)]
    offsets = [math.remainder(math.atan2(b, a) - middle, 2 * math.pi) for a, b in corners]
    return [(middle + min(offsets), middle + max(offsets))]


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

    @property
    def arcs(self) -> list[tuple[float, float]]:
        return _arcs_of_box(self.lower, self.upper)

    def contains(self, point: Sequence[float]) -> bool:
        return _inside_box(point, self.lower, self.upper)

    def __str__(self) -> str:
        return " x ".join(f"({a:g}, {b:g})" for a, b in zip(self.lower, self.upper, strict=True))


@dataclass(frozen=True)
class Corner:
    """The part of (−1, 1)² whose polar angle lies between 0 and `angle`. 3π/2 gives the L-shape."""

    angle: float
    lower = (-1.0, -1.0)
    upper = (1.0, 1.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "angle", float(self.angle))
        if not 0 < self.angle < 2 * math.pi:
            raise ValueError(f"the angle of a corner lies strictly between 0 and 2*pi, not {self.angle:g}")

    @property
    def arcs(self) -> list[tuple[float, float]]:
        return [(0.0, self.angle)]

    def contains(self, point: Sequence[float]) -> bool:
        angle = math.atan2(point[1], point[0]) % (2 * math.pi)
        return _inside_box(point, self.lower, self.upper) and 0 < angle < self.angle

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

    @property
    def arcs(self) -> list[tuple[float, float]]:
        return _arcs_of_box(self.lower, self.upper)

    def contains(self, point: Sequence[float]) -> bool:
        outer, inner = (math.dist(point, (0, centre)) for centre in (self.outer_centre, self.inner_centre))
        return outer < self.outer_radius and inner > self.inner_radius

    def __str__(self) -> str:
        return (
            f"between the circles of radius {self.outer_radius:g} about (0, {self.outer_centre:g})"
            f" and {self.inner_radius:g} about (0, {self.inner_centre:g})"
        )


@dataclass(frozen=True)
class Inclusion:
    """A square about the origin, with a centred disc whose rim the mesh must follow. The disc is part of the domain."""

    half_side: float
    radius: float

    def __post_init__(self) -> None:
        if not 0 < self.radius < self.half_side < math.inf:
            raise ValueError(f"an inclusion needs 0 < radius < half_side, not {self.radius} and {self.half_side}")

    @property
    def lower(self) -> tuple[float, float]:
        return -self.half_side, -self.half_side

    @property
    def upper(self) -> tuple[float, float]:
        return self.half_side, self.half_side

    @property
    def arcs(self) -> list[tuple[float, float]]:
        return _arcs_of_box(self.lower, self.upper)

    def contains(self, point: Sequence[float]) -> bool:
        return _inside_box(point, self.lower, self.upper)

    def __str__(self) -> str:
        return f"({-self.half_side:g}, {self.half_side:g})^2 with a disc of radius {self.radius:g} about the origin"


Domain = Box | Corner | Annulus | Inclusion


def unit_box(dimension: int) -> Box:
    """The unit square or cube."""
    return Box((0.0,) * dimension, (1.0,) * dimension)
