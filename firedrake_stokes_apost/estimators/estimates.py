"""The estimators: tables of weights on the indicators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from firedrake import Function, FunctionSpace

from ..backend.assembly import collector_paused
from ..backend.distributed import function_of
from ..backend.parallel import first_point, largest, stage, total, warn
from ..exceptions import check_choice
from ..meshes.geometry import centroids
from ..settings import ESTIMATORS
from ..solvers.solution import Solution, check_solution
from .guaranteed.bound import check_scope, guaranteed_bound
from .residual.rough import RoughForce, rough_force, unseen_terms
from .residual.terms import TERMS, momentum_term, squared_terms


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
    #: The root of each of the six unweighted sums; the guaranteed bound adds its own four.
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


def _irregularities(
    solution: Solution, rough: RoughForce, unseen: dict[str | None, np.ndarray], squares: dict[str, float]
) -> list[str]:
    """Messages on data that the theory does not cover, or that the mesh leaves in doubt."""
    grid, floor = solution._grid, solution.algebraic_error**2
    messages = [solution._wall_jumps.message(), *rough.messages(floor + 1e-12 * (squares["nor"] + squares["sta"]))]
    for name, cells in unseen.items():
        cells = cells * ~(rough.cut | solution._wall_jumps.cells)  # those have been named
        if name is not None and total(grid.comm, cells) > floor + 0.01 * sum(squares.values()):
            where = first_point(
                grid.comm, centroids(grid.geometry.vertices[cells >= (1 - 1e-6) * largest(grid.comm, cells)])
            )
            messages.append(
                f"quadrature cannot resolve {name} near {where}, where it is singular, or too fine for the mesh."
                " The solution may lack part of its effect. Eta allows for that, so adapt will refine there"
            )
    for name, obstacle in grid.survey.opaque.items():
        messages.append(
            f"{name} can only be sampled, since it holds {obstacle}. Neither the solve nor eta would see"
            " a jump in it, or a feature that is narrower than the cells"
        )
    return [message for message in messages if message]


def _weighted(
    p: int, estimator: str, squares: dict[str, np.ndarray], sums: dict[str, float]
) -> tuple[str, np.ndarray, dict[str, float]]:
    """The bound that a residual estimator takes, its η_K², and what each term adds to η²."""
    table, bound = weights(p), estimator
    if estimator == "pressure-robust":
        first, second = (sum(w * sums[name] for name, w in table[b].items()) for b in ("babuska-suri", "nedelec"))
        bound = "nedelec" if second < (1 - 1e-9) * first else "babuska-suri"  # a tie must not hang on round-off
    parts = {name: w * sums[name] for name, w in table[bound].items()}
    if "open_delta" in parts:
        parts["tan_delta"] = parts.get("tan_delta", 0.0) + parts.pop("open_delta")
    return bound, np.sum([w * squares[name] for name, w in table[bound].items()], axis=0), parts


def _indicator_function(solution: Solution, squares: np.ndarray) -> Function:
    """η_K on the solution's own mesh; for a macro element, that joins the cells of each split."""
    split = solution._external.split if solution._external else None
    values = np.sqrt(split.parents.add(squares) if split else squares)
    return function_of(FunctionSpace(solution.mesh, "DG", 0), values, "indicator")


@collector_paused()
def _estimate(solution: Solution, estimator: str) -> Estimate:
    grid, comm = solution._grid, solution._grid.comm
    if estimator == "guaranteed":
        check_scope(grid)
    u, rough = solution._broken_velocity(), rough_force(grid)
    squares, unseen = squared_terms(solution, u, rough), unseen_terms(grid)
    if estimator == "classical":
        squares["momentum"] = momentum_term(solution, u)
    for cells in unseen.values():
        for name in squares.keys() & {"osc", "momentum"}:
            squares[name] = squares[name] + cells
    sums = {name: total(comm, values) for name, values in squares.items()}
    terms = {name: math.sqrt(sums[name] + (name == "tan_delta") * sums["open_delta"]) for name in TERMS}

    guaranteed = None
    if estimator == "guaranteed":
        result = guaranteed_bound(solution)
        bound, cells, messages, guaranteed = estimator, result.squares, result.doubts, not result.doubts
        parts = {name: total(comm, values**2) for name, values in result.parts.items()}
        terms |= {name: math.sqrt(part) for name, part in parts.items()}
    else:
        bound, cells, parts = _weighted(solution.degree, estimator, squares, sums)
        messages = _irregularities(solution, rough, unseen, sums)
    whole = sum(parts.values())
    return Estimate(
        total=math.sqrt(total(comm, cells)),
        terms=terms,
        indicators=_indicator_function(solution, cells),
        estimator=estimator,
        bound=bound,
        shares={name: part / whole if whole else 0.0 for name, part in parts.items()},
        warnings=tuple(messages),
        _squares=squares,
        guaranteed=guaranteed,
    )


def estimate(solution: Solution, estimator: str = "pressure-robust") -> Estimate:
    """Estimate the velocity's error, in total and cell by cell.

    Parameters
    ----------
    estimator
        ``"babuska-suri"`` or ``"nedelec"``, the paper's two bounds; ``"pressure-robust"``, the one
        of them with the smaller total; ``"classical"``, which grows with the pressure; or
        ``"guaranteed"``, a bound on μ^½‖∇_h(u − u_h)‖ with no unknown constant, in 2D.
    """
    check_choice("estimator", estimator, ESTIMATORS)
    check_solution(solution)
    with stage("estimate", solution.times):
        result = _estimate(solution, estimator)
    for message in result.warnings:
        warn(message)
    return result
