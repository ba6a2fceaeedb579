"""The true shapes that a mesh's boundaries and interfaces can be curved onto. Each is the zero set of a level."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from manufactured import FormulaError, parse
from manufactured.parser import Parameters
from manufactured.symbols import COORDINATES, shorten

from ..exceptions import InputError, check_positive


def _point(name: str, value: Any, size: int) -> tuple[float, ...]:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (size,) or not np.isfinite(array).all():
        raise InputError(f"{name} needs {size} finite numbers, not {shorten(repr(value))}")
    return tuple(array.tolist())


@dataclass(frozen=True)
class _Round:
    centre: Sequence[float]
    radius: float
    dimension = 3

    def __post_init__(self) -> None:
        name = type(self).__name__.lower()
        object.__setattr__(self, "centre", _point(f"a {name}'s centre", self.centre, self.dimension))
        check_positive(f"a {name}'s radius", self.radius)

    def level(self, points: np.ndarray) -> np.ndarray:
        """The signed distance of each point."""
        return np.linalg.norm(points - self.centre, axis=-1) - self.radius


class Circle(_Round):
    """A circle, in 2D."""

    dimension = 2


class Sphere(_Round):
    """A sphere."""


@dataclass(frozen=True)
class Cylinder(_Round):
    """A circular cylinder with no ends, in 3D. `centre` is any point of its axis, and `axis` the direction."""

    axis: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "axis", _point("a cylinder's axis", self.axis, 3))
        if not any(self.axis):
            raise InputError("a cylinder's axis must not be zero")

    def level(self, points: np.ndarray) -> np.ndarray:
        """The signed distance of each point."""
        direction = np.divide(self.axis, np.linalg.norm(self.axis))
        return np.linalg.norm(np.cross(points - self.centre, direction), axis=-1) - self.radius


_FOLDED = {"Add": np.add, "Mul": np.multiply, "Min": np.minimum, "Max": np.maximum, "And": np.logical_and}
_FOLDED |= {"Or": np.logical_or, "Pow": np.power, "Mod": np.mod, "StrictLessThan": np.less, "LessThan": np.less_equal}
_FOLDED |= {"StrictGreaterThan": np.greater, "GreaterThan": np.greater_equal}


def _evaluated(node: Any, points: np.ndarray) -> Any:
    name = type(node).__name__
    if node in COORDINATES:
        return points[..., COORDINATES.index(node)]
    if node is sp.true or getattr(node, "is_number", False):
        return node is sp.true or float(node)
    if isinstance(node, sp.Piecewise):
        values, holds = ([_evaluated(part, points) for part in parts] for parts in zip(*node.args, strict=True))
        return np.select([np.broadcast_to(truth, points.shape[:-1]) for truth in holds], values, np.nan)
    operands = [_evaluated(part, points) for part in node.args]
    if name in _FOLDED:
        return functools.reduce(_FOLDED[name], operands)
    function = getattr(np, "arc" + name[1:] if name[0] == "a" else name.lower(), getattr(special, name, None))
    if not isinstance(function, np.ufunc):
        raise InputError(f"the formula of a shape cannot hold {shorten(node)}")
    return function(*operands)


class ZeroSet:
    """The points at which a formula is zero."""

    def __init__(self, formula: Any, dimension: int, parameters: Parameters | None = None) -> None:
        try:
            self.formula = parse(formula, parameters, dimension=dimension)
            self.dimension = dimension
        except FormulaError as error:
            raise InputError(
                f"a shape is a Circle, Cylinder, Sphere or a formula that is zero on it: {error}"
            ) from None
        if not self.formula.free_symbols or self.formula.free_symbols - set(COORDINATES[:dimension]):
            raise InputError(
                f"a shape's formula must vary with {', '.join('xyz'[:dimension])} alone, not {shorten(formula)}"
            )

    def level(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _evaluated(self.formula, points)


Shape = Circle | Cylinder | Sphere | ZeroSet
