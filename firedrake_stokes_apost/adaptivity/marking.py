"""Chooses the cells to refine. The choice does not depend on how they are spread over the ranks."""

import math
from collections.abc import Callable

import numpy as np
from firedrake import Function

from ..estimators.estimates import Estimate
from ..exceptions import InputError, check_choice, check_positive
from ..meshes.geometry import cell_vertices, centroids
from ..parallel.collectives import Comm, anywhere, largest, total
from ..settings import STRATEGIES

#: Squared indicators this close count as equal: they differ by as much from one partition to another.
TIE = 1e-6
#: Up to this θ, a run with a goal needs hardly more dofs than with a small one.
_BOLDEST = 0.7


def _highest_level(comm: Comm, keys: np.ndarray, enough: Callable[[np.ndarray], bool]) -> float:
    """The largest key t for which `enough(keys >= t)`, by bisection. No rank sorts the others' keys."""
    level = -math.inf
    left = np.unique(keys)
    while medians := [own for own in comm.allgather(left[len(left) // 2] if len(left) else None) if own is not None]:
        middle = sorted(medians)[len(medians) // 2]
        if enough(keys >= middle):
            level, left = middle, left[left > middle]
        else:
            left = left[left < middle]
    return level


def _dorfler(comm: Comm, squares: np.ndarray, centres: np.ndarray, theta: float) -> np.ndarray:
    target = theta * total(comm, squares) * (1 - 1e-12)
    threshold = _highest_level(comm, squares, lambda cells: total(comm, squares[cells]) >= target)
    chosen = squares > threshold * (1 + TIE)
    tied = ~chosen & (squares >= threshold * (1 - TIE))
    # Of the tied cells, take as few as will do, in the order of their centres' coordinates.
    for keys in -centres.T:
        keys = np.where(tied, keys, -np.inf)
        level = _highest_level(comm, keys, lambda cells: total(comm, squares[chosen | tied & cells]) >= target)  # noqa: B023
        chosen = chosen | tied & (keys > level)
        tied = tied & (keys == level)
    return chosen | tied


def check_marking(theta: float, strategy: str) -> None:
    check_positive("theta", theta, 1)
    check_choice("the marking strategy", strategy, STRATEGIES)


def aimed(theta: float, excess: float) -> float:
    """Dörfler's θ for a goal whose error is `excess`² times too large: small steps waste solves, and large ones dofs.

    Refining the marked cells removes about two thirds of their share. Without a tolerance the excess is infinite.
    """
    if math.isinf(excess) or excess <= 1 or theta > _BOLDEST:
        return theta
    return min(round(1.6 * (1 - excess**-2) + 0.04, 2), _BOLDEST)


def mark(estimate: Estimate | Function, theta: float = 0.3, strategy: str = "dorfler") -> Function:
    """Return a DG0 function that is 1 on the cells to refine and 0 elsewhere.

    Parameters
    ----------
    estimate
        An Estimate, or a DG0 function of η_K. Cells where η_K = 0 are never marked.
    strategy
        ``"dorfler"`` marks a smallest set with Σ η_K² ≥ θ η². ``"maximum"`` marks where η_K ≥ θ max η_K.
    """
    check_marking(theta, strategy)
    indicators = getattr(estimate, "indicators", estimate)
    if not isinstance(indicators, Function) or indicators.ufl_shape or indicators.ufl_element().degree() != 0:
        raise InputError(f"mark needs an Estimate or a DG0 Function of indicators, not {estimate!r}")
    mesh = indicators.function_space().mesh()
    values = indicators.dat.data_ro
    if anywhere(mesh.comm, ~np.isfinite(values) | (values < 0)):
        raise InputError("the indicators must be finite and not negative")
    marked = Function(indicators.function_space(), name="marked")
    if (top := largest(mesh.comm, values)) == 0:
        return marked
    if strategy == "maximum":
        marked.dat.data_wo[:] = values >= theta * top * (1 - TIE)
    elif theta == 1:
        marked.dat.data_wo[:] = values > 0
    else:
        marked.dat.data_wo[:] = _dorfler(mesh.comm, (values / top) ** 2, centroids(cell_vertices(mesh)), theta)
    return marked
