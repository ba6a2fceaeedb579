"""A velocity's strain rate, which sets the small rate that a viscosity law is regularised by."""

import math

import numpy as np

from ..coefficients.viscosity.linearised import State
from ..parallel.collectives import largest, total
from .discretisation import Discretisation
from .flow import gradient_modes, strain_squares

#: The small rate leaves the viscosity within this factor of that at the mean rate, and is at least this share of that.
_CONTRAST = 1e5
_LEAST_SHARE = 1e-9


def squared_rates(discrete: Discretisation, values: np.ndarray) -> np.ndarray:
    """‖γ‖² in each cell. A curved one is taken as straight."""
    return strain_squares(gradient_modes(discrete, values, discrete.degree))


def mean_rate(discrete: Discretisation, values: np.ndarray) -> float:
    """The root mean square of γ. For a rigid motion it is a rate that round-off cannot reach, and at rest it is 1."""
    geometry = discrete.geometry
    rate = math.sqrt(total(discrete.comm, squared_rates(discrete, values)) / total(discrete.comm, geometry.volume))
    return max(rate, 1e-6 * largest(discrete.comm, abs(values)) / geometry.extent) or 1.0


def state_at(discrete: Discretisation, values: np.ndarray, previous: np.ndarray | None) -> State:
    """The linearisation about a velocity, with a small rate that is set from its own."""
    rheology = discrete.viscosity.rheology
    assert rheology is not None
    steepness = max(1 - rheology.least_index, rheology.greatest_index - 1, 0.1)
    share = max(_CONTRAST ** (-1 / steepness), _LEAST_SHARE)
    return State(share * mean_rate(discrete, values), discrete.degree, values, previous)
