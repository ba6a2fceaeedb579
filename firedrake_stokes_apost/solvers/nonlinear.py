"""The iteration for a viscosity that depends on the strain rate. Each step is a linear solve of the scheme.

It takes Newton's step where the strain rate has settled, and Picard's elsewhere; see `Linearised`.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError, Function

from ..backend.spaces import cell_dofs
from ..coefficients.viscosity.linearised import State
from ..elements import reference_cell
from ..meshes.curved.maps import cofactors
from ..meshes.sampling import sampled
from ..parallel.address_space import OutOfMemory
from ..parallel.collectives import largest, total
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from ..scheme.strain_rates import mean_rate, squared_rates, state_at

#: The last step's change that is aimed at, and the one that is accepted if the steps stop falling; over the energy.
_TOLERANCE = 1e-8
_STALL_TOLERANCE = 1e-5
_MOST_STEPS = 100
#: The iteration has stalled if so many steps have not halved the change.
_PATIENCE = 8


class NotConverged(ConvergenceError):
    """The iteration for the viscosity has failed."""


def start_from(velocity: Function, discrete: Discretisation) -> np.ndarray:
    """The `Flow.cell_values` of a velocity on any mesh of the same domain."""
    geometry = discrete.geometry
    values = cell_dofs(sampled(velocity, geometry.space("DG", discrete.degree, discrete.dimension)))
    nodes = reference_cell.barycentric(discrete.spaces.element("DG", discrete.degree).nodes()).T
    if geometry.curved.any():
        adjugates = cofactors(geometry.maps[geometry.curved].gradient(nodes))
        values[geometry.curved] = (adjugates @ values[geometry.curved][..., None])[..., 0]
    return values


def _from_rest(discrete: Discretisation, solve: Callable[[Discretisation], Flow]) -> Flow:
    """The flow at one strain rate everywhere, which is about its own mean.

    For a power law the logarithm of that mean is linear in that of the rate, so the secant method needs three solves.
    """
    logarithm = 0.0
    slope = -1.0
    last = None
    for _ in range(12):
        flow = solve(discrete.linearised(State(math.exp(logarithm))))
        if flow.energy_norm <= 10 * flow.algebraic_error:
            break
        excess = math.log(mean_rate(discrete, flow.cell_values())) - logarithm
        if abs(excess) < 0.3:
            break
        if last is not None:  # the slope is −1 if the walls drive the flow, and minus the index if a force does
            slope = min((excess - last[1]) / (logarithm - last[0]), -0.02)
        last = logarithm, excess
        logarithm += float(np.clip(-excess / slope, -40, 40))
    return flow


def _iterated(
    discrete: Discretisation, solve: Callable[[Discretisation], Flow], start: np.ndarray | None, changes: list[float]
) -> Flow:
    """`changes` gains each step's relative change."""
    rheology = discrete.viscosity.rheology
    assert rheology is not None
    if start is None or not largest(discrete.comm, abs(start)):
        flow = _from_rest(discrete, solve)
        if flow.energy_norm <= 10 * flow.algebraic_error:
            return flow
        start = flow.cell_values()
    values, previous = start, None
    while len(changes) < _MOST_STEPS:
        flow = solve(discrete.linearised(state_at(discrete, values, previous)))
        new = flow.cell_values()
        weights = flow.discrete.viscosity.in_cells
        change, size = (
            math.sqrt(total(discrete.comm, weights * squared_rates(discrete, own))) for own in (new - values, new)
        )
        changes.append(change / (max(size, change) or 1.0))
        has_stalled = len(changes) > _PATIENCE and min(changes[-_PATIENCE:]) > min(changes[:-_PATIENCE]) / 2
        if change <= (_STALL_TOLERANCE if has_stalled else _TOLERANCE) * size + 10 * flow.algebraic_error:
            # Picard's steps fall by 1 − m, so those that would follow add up to less than the last over m.
            return dataclasses.replace(flow, algebraic_error=flow.algebraic_error + change / rheology.least_index)
        values, previous = (values + new) / 2 if has_stalled else new, values
    raise ConvergenceError(f"its last step still changed the strain rate by {changes[-1]:.1e} of its size")


def converged_flow(discrete: Discretisation, solve: Callable[[Discretisation], Flow], start: np.ndarray | None) -> Flow:
    """The flow whose viscosity is that of its own strain rate. `solve` solves a linearised problem."""
    changes: list[float] = []
    try:
        return _iterated(discrete, solve, start, changes)
    except OutOfMemory:
        raise
    except ConvergenceError as error:
        rheology = discrete.viscosity.rheology
        assert rheology is not None
        raise NotConverged(
            f"the iteration for the viscosity failed after {len(changes)} steps: {error}. The law's index runs from"
            f" {rheology.least_index:.2g} to {rheology.greatest_index:.2g}. One nearer to 1, a Carreau law with a"
            " finite viscosity at rest, or a finer mesh may help"
        ) from error
