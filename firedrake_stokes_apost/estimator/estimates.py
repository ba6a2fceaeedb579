"""The estimators: tables of weights on the indicators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from firedrake import Function

from ..assembly import collector_paused
from ..exceptions import InputError, check_choice
from ..parallel import anywhere, largest, stage, total, warn
from ..solution import Solution
from . import irregular
from .terms import TERMS, momentum_term, squared_terms

ESTIMATORS = ("pressure-robust", "babuska-suri", "nedelec", "classical")


def weights(p: int) -> dict[str, dict[str, float]]:
    """The weight of each squared indicator in η_K²."""
    return {
        "babuska-suri": {"tan": 1, "sta": p, "nor": 1, "tan_delta": 1, "res": 1, "osc": 1, "open_delta": 1},
        "nedelec": {"tan": 1, "sta": p**2, "nor": p**2, "osc": p**2, "open_delta": 1},
        "classical": {"momentum": 1, "nor": 1, "sta": 1, "tan": 1},
    }


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of the velocity's error."""

    #: η.
    total: float
    #: The root of each of the six unweighted sums.
    terms: Mapping[str, float]
    #: η_K, not squared, as a DG0 function.
    indicators: Function
    estimator: str
    #: The bound that η is: for "pressure-robust", the smaller of "babuska-suri" and "nedelec".
    bound: str
    #: What each term adds to η², as a share of it.
    shares: Mapping[str, float]
    #: What the data or the result leave outside the theory.
    warnings: tuple[str, ...]
    _squares: Mapping[str, np.ndarray] = field(repr=False)
    #: For ``estimator="guaranteed"``, whether η is proved to bound the error; if not, `warnings` say why. Else None.
    guaranteed: bool | None = None


@collector_paused()
def _estimate(solution: Solution, estimator: str) -> Estimate:
    grid, comm = solution._grid, solution._grid.comm
    u, rough = solution._broken_velocity(), irregular.rough_force(grid)
    squares = squared_terms(solution, u, rough)
    jumps = squares.pop("force_jump")
    squares["osc"] = squares["osc"] + jumps
    if estimator == "classical":
        squares["momentum"] = momentum_term(solution, u)
    sums = {name: total(comm, values) for name, values in squares.items()}

    table = weights(solution.degree)
    bound = estimator
    if estimator == "pressure-robust":
        first, second = (sum(w * sums[name] for name, w in table[b].items()) for b in ("babuska-suri", "nedelec"))
        bound = "nedelec" if second < (1 - 1e-9) * first else "babuska-suri"  # a tie must not hang on round-off
    cells = sum(w * squares[name] for name, w in table[bound].items())
    eta_squared = total(comm, cells)
    parts = {name: w * sums[name] for name, w in table[bound].items()}
    parts["tan_delta"] = parts.get("tan_delta", 0.0) + parts.pop("open_delta", 0.0)
    sums["tan_delta"] += sums["open_delta"]

    messages = [irregular.velocity_jump(grid, largest(comm, abs(u.dat.data_ro)))]
    if rough is not None and anywhere(comm, rough.cut):
        messages.append(irregular.cut_message(grid, rough.cut))
    if total(comm, jumps) > solution.algebraic_error**2 + 1e-16 * eta_squared:
        messages.append(
            "the force's tangential part jumps across facets, so it is not in H(curl) and the theorem does not cover"
            " it. The jumps are added to osc; eta is checked numerically for such forces, and may fall more slowly"
        )
    return Estimate(
        total=math.sqrt(eta_squared),
        terms={name: math.sqrt(sums[name]) for name in TERMS},
        indicators=grid.geometry.cell_function(np.sqrt(cells), "indicator"),
        estimator=estimator,
        bound=bound,
        shares={name: part / eta_squared if eta_squared else 0.0 for name, part in parts.items()},
        warnings=tuple(message for message in messages if message),
        _squares=squares,
    )


def quiet_estimate(solution: Solution, estimator: str) -> Estimate:
    """`estimate`, for loops that give each warning only once."""
    check_choice("estimator", estimator, ESTIMATORS)
    if not isinstance(solution, Solution):
        raise InputError(f"a Solution is needed, not {solution!r}; see solve and Solution.from_velocity")
    with stage("estimate", solution.times):
        return _estimate(solution, estimator)


def estimate(solution: Solution, estimator: str = "pressure-robust") -> Estimate:
    """Estimate the velocity's error, in total and cell by cell.

    Parameters
    ----------
    estimator
        ``"babuska-suri"`` or ``"nedelec"``, the paper's two bounds; ``"pressure-robust"``, the one
        of them with the smaller total; or ``"classical"``, which grows with the pressure.
    """
    result = quiet_estimate(solution, estimator)
    for message in result.warnings:
        warn(message)
    return result
