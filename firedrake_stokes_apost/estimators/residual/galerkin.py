"""Checks that another solver's velocity is a Galerkin solution, as the residual estimators assume.

They scale each residual by a power of h, which only orthogonality allows. So they miss a smooth error of any size, and
no local test can find one. The distance from the scheme's own solution does, and with η it covers the error.
"""

import dataclasses
import math

import numpy as np
from firedrake import ConvergenceError

from ...parallel.collectives import total
from ...scheme.flow import Flow
from ...scheme.outside.fields import cell_values
from ...solvers.scheme_solver import SchemeSolver
from ...warnings import Diagnostic, NotGalerkin

#: A distance counts as round-off up to this many times the two algebraic errors.
_ROUND_OFF = 10


def unseen_distance(flow: Flow, eta: float) -> tuple[np.ndarray | None, list[Diagnostic]]:
    """The squared energy distance in each cell, if the whole of it is more than `eta`; and warnings."""
    discrete = flow.discrete
    try:
        with SchemeSolver.of(discrete.at_degree(flow.degree)) as solver:
            own = solver.flow()
    except ConvergenceError as error:
        return None, [
            NotGalerkin.about(
                "the check", f"eta holds for a Galerkin solution, and it could not be checked that this is one: {error}"
            )
        ]
    difference = flow.cell_values() - cell_values(discrete, own.velocity, discrete.degree)
    slopes, strains = dataclasses.replace(flow, given_values=difference).squared_slopes
    squares = discrete.viscosity.in_cells * (strains if discrete.viscosity.symmetric else slopes)
    distance = math.sqrt(total(discrete.comm, squares))
    if distance <= eta + _ROUND_OFF * (own.algebraic_error + flow.algebraic_error):
        return None, []
    return squares, [
        NotGalerkin.about(
            "the velocity",
            f"the velocity does not seem to be a Galerkin solution of this problem: it lies {distance:.2e} from the"
            f" scheme's own on this mesh, and its residuals account for only {eta:.2e}. That distance was added to eta."
            " The estimator 'guaranteed' holds for any field",
        )
    ]
