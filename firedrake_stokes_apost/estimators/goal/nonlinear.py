"""What a viscosity law adds to a goal's error, which the linearised problem does not show. Both parts are by cell."""

from typing import Any

import numpy as np
import ufl

from ...coefficients.viscosity.linearised import Linearised
from ...scheme.flow import Flow
from .local_errors import MARGIN, LocalErrors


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


def regularisation_effect(flow: Flow, dual: Flow) -> np.ndarray:
    """The work on the dual of the stress that the small rate takes from the law's own."""
    viscosity = flow.discrete.viscosity
    if not isinstance(viscosity, Linearised):
        return np.zeros(flow.discrete.geometry.size)
    strain = viscosity.strain(flow.broken_velocity())
    lost = viscosity.of_strain(strain, is_regularised=False) - viscosity.of_strain(strain)
    return MARGIN * _work(flow, lost * strain, dual)
