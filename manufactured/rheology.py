"""Viscosities that depend on the strain rate γ, where γ² = 2 ε:ε. In simple shear, γ is the shear rate.

Their formulas use only arithmetic, so they take numbers, arrays, SymPy and UFL alike.
"""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from .symbols import FormulaError

#: A law is checked at the strain rates whose squares are these powers of ten.
_EXPONENTS = [half / 2 for half in range(-120, 121)]


@dataclass(frozen=True)
class Law:
    """Each field of a subclass is a coefficient, which may be given in any way that a viscosity may."""

    #: The coefficients that must be positive, and those that may be zero too.
    _positive: ClassVar[tuple[str, ...]] = ()
    _not_negative: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        values = coefficients_of(self)
        for name, value in values.items():
            if isinstance(value, bool | Law) or value is None:
                raise FormulaError(f"the {name} of {type(self).__name__} must be a number or a formula, not {value!r}")
        if all(isinstance(value, numbers.Real) for value in values.values()):
            index_range(self, values)

    @staticmethod
    def at(squared_rate: Any, *coefficients: Any) -> tuple[Any, Any]:
        """The viscosity μ at this γ², and the local index m = d ln(μγ)/d ln γ."""
        raise NotImplementedError


@dataclass(frozen=True)
class PowerLaw(Law):
    """μ = K γ^(n − 1), for the `consistency` K and the `index` n. Below n = 1 the fluid thins as it is sheared."""

    consistency: Any
    index: Any

    _positive = ("consistency", "index")

    @staticmethod
    def at(squared_rate: Any, *coefficients: Any) -> tuple[Any, Any]:
        consistency, index = coefficients
        return consistency * squared_rate ** ((index - 1) / 2), index


@dataclass(frozen=True)
class Glen(Law):
    """Glen's law for ice: μ = ½ A^(−1/n) (ε:ε/2)^((1 − n)/2n), for the `rate_factor` A."""

    rate_factor: Any
    n: Any = 3

    _positive = ("rate_factor", "n")

    @staticmethod
    def at(squared_rate: Any, *coefficients: Any) -> tuple[Any, Any]:
        rate_factor, n = coefficients
        return rate_factor ** (-1 / n) * (squared_rate / 4) ** ((1 - n) / (2 * n)) / 2, 1 / n


@dataclass(frozen=True)
class Carreau(Law):
    """μ = μ∞ + (μ₀ − μ∞) (1 + λ²γ²)^((n − 1)/2), for `zero_shear` μ₀, `infinite_shear` μ∞, `time` λ and `index` n."""

    zero_shear: Any
    infinite_shear: Any
    time: Any
    index: Any

    _positive = ("zero_shear",)
    _not_negative = ("infinite_shear", "time")

    @staticmethod
    def at(squared_rate: Any, *coefficients: Any) -> tuple[Any, Any]:
        zero_shear, infinite_shear, time, index = coefficients
        square = time**2 * squared_rate
        varying = (zero_shear - infinite_shear) * (1 + square) ** ((index - 1) / 2)
        viscosity = infinite_shear + varying
        return viscosity, 1 + (index - 1) * (varying / viscosity) * (square / (1 + square))


def coefficients_of(law: Law) -> dict[str, Any]:
    """By name, as they were given."""
    return {field.name: getattr(law, field.name) for field in dataclasses.fields(law)}


def index_range(law: Law, values: Mapping[str, Any]) -> tuple[float, float]:
    """The least and the greatest local index, for these numbers or arrays of the coefficients.

    Raise unless the stress rises with the strain rate.
    """
    import numpy as np  # only here, so that formulas need SymPy alone

    name = type(law).__name__
    falls = "its stress would fall as the strain rate rises, so the flow would not be unique"
    arrays = {key: np.asarray(value, dtype=float) for key, value in values.items()}
    for key, array in arrays.items():
        rule = "positive" if key in law._positive else "zero or positive" if key in law._not_negative else "finite"
        wrong = ~np.isfinite(array) | (array <= 0) & (key in law._positive) | (array < 0) & (key in law._not_negative)
        if wrong.any():
            cause = f": {falls}" if key in ("index", "n") else ""
            raise FormulaError(f"the {key} of {name} must be {rule}, not {array[wrong].flat[0]:g}{cause}")
    least, greatest = 1.0, 1.0
    for exponent in _EXPONENTS if isinstance(law, Carreau) else [0]:
        with np.errstate(all="ignore"):
            viscosity, index = np.broadcast_arrays(*law.at(np.float64(10) ** exponent, *arrays.values()))
        index = index[np.isfinite(index)]
        if (viscosity < 0).any() or (index <= 1e-6).any():
            raise FormulaError(f"with these coefficients of {name}, {falls}")
        least, greatest = min(least, index.min(initial=1.0)), max(greatest, index.max(initial=1.0))
    return float(least), float(greatest)
