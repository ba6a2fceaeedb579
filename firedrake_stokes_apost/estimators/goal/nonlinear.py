"""What a viscosity law adds to a goal's error, which the linearised problem does not show. Its parts are by cell."""

from typing import Any

import numpy as np
import ufl

from ...coefficients.viscosity.linearised import Linearised
from ...parallel.collectives import total
from ...scheme.flow import Flow
from ...warnings import Diagnostic, UncertainErrorBar
from .local_errors import MARGIN, LocalErrors

#: Beyond this share of a goal's size, the error is too large for a linearised law to describe.
_LINEAR = 0.1


def _work(flow: Flow, stress: Any, dual: Flow) -> np.ndarray:
    """∫ |stress : ∇z| in each cell."""
    discrete = flow.discrete
    density = abs(ufl.inner(stress, ufl.grad(dual.broken_velocity())))
    form = density * discrete.spaces.test_function(0, None) * ufl.dx(degree=2 * discrete.degree + 4)
    return discrete.quadrature.integrate(form, "the viscosity")[:, 0]


def linearisation_effect(flow: Flow, dual: Flow, errors: LocalErrors) -> np.ndarray:
    """The next degree takes one Newton step. This is the work on the dual of the stress that the step leaves out."""
    viscosity = flow.discrete.viscosity
    if not isinstance(viscosity, Linearised) or errors.is_exact:
        return np.zeros(flow.discrete.geometry.size)
    u = errors.other.broken_velocity()
    strain = viscosity.strain(u)
    linear = viscosity.tangent(u) if viscosity.prestrain is None else viscosity.tangent(u) + viscosity.prestrain
    return MARGIN * errors.growth * _work(flow, viscosity.of_strain(strain) * strain - viscosity.value * linear, dual)


def doubts_of_a_law(name: str, flow: Flow, bar: np.ndarray, size: float) -> list[Diagnostic]:
    """`bar` has each cell's share of the goal's error bar."""
    discrete = flow.discrete
    if not isinstance(discrete.viscosity, Linearised) or total(discrete.comm, bar) <= _LINEAR * size:
        return []
    message = (
        f"the error bar of {name!r} rests on the linearised viscosity law, but the error near"
        f" {discrete.geometry.where_largest(bar)} is too large for that. A zone that yields may have been missed."
        " Check the value on a finer mesh"
    )
    return [UncertainErrorBar.about(f"{name}: the law", message)]


def regularisation_effect(flow: Flow, dual: Flow) -> np.ndarray:
    """The work on the dual of the stress that the small rate takes from the law's own."""
    viscosity = flow.discrete.viscosity
    if not isinstance(viscosity, Linearised):
        return np.zeros(flow.discrete.geometry.size)
    strain = viscosity.strain(flow.broken_velocity())
    lost = viscosity.of_strain(strain, is_regularised=False) - viscosity.of_strain(strain)
    return MARGIN * _work(flow, lost * strain, dual)
