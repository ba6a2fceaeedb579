"""`estimate`, which hands a solution to one of the estimators."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from firedrake import Function

from manufactured.symbols import shorten

from ..backend.kernels import collector_paused
from ..display import Shown, codes
from ..exceptions import InputError
from ..parallel.collectives import anywhere, total, warn
from ..parallel.failures import users_code
from ..parallel.progress import stage
from ..parallel.warning_log import keeps_warnings
from ..scheme.flow import Flow
from ..settings import ESTIMATORS
from ..solvers.outside import check_name_or_function, name_of
from ..solvers.solution import Solution, flow_of
from ..warnings import Diagnostic, LooseBound, NotGuaranteed
from .guaranteed.bound import Proof, check_scope, guaranteed_bound
from .residual.estimator import Residuals, flat_cells
from .residual.galerkin import unseen_distance
from .residual.terms import TERMS

#: The name of one of the library's estimators, or a function that takes a Solution and returns η_K in DG0.
Estimator: TypeAlias = str | Callable[[Solution], Any]
Estimators: TypeAlias = Estimator | Sequence[Estimator] | Mapping[str, Estimator]

_NO_BOUND = "the bound is not guaranteed"
_NOT_ON_CURVED_CELLS = (
    "it is proved on straight cells only, so this is the estimator 'pressure-robust',"
    " which is about ten times the error. For a bound on the flow in the polygon, make the mesh with order=1"
)
#: The indicators that stand in for each part of the guaranteed bound.
_LIKE_THE_BOUND = {
    "residual": ("res", "nor", "tan_delta"),
    "oscillation": ("osc",),
    "nonconformity": ("sta", "tan"),
    "boundary_data": (),
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Shown):
    """An estimate of the velocity's error."""

    #: η.
    total: float
    #: The root of each of the six unweighted sums; the guaranteed bound adds its own four.
    #: The classical estimator adds "momentum" and "divergence" for a velocity that has a divergence.
    #: A velocity that is found to be no Galerkin solution adds its "distance" from one.
    terms: Mapping[str, float]
    #: η_K, not squared, as a DG0 function.
    indicators: Function
    estimator: str
    #: The bound that η is: for "pressure-robust", the smaller of "babuska-suri" and "nedelec".
    bound: str
    #: What each term adds to η², as a share of it.
    shares: Mapping[str, float]
    #: What the data or the result leave outside the theory.
    warnings: tuple[Diagnostic, ...]
    _squares: Mapping[str, np.ndarray] = field(repr=False)
    #: For ``estimator="guaranteed"``, whether η is proved to bound the error; if not, `warnings` say why. Else None.
    guaranteed: bool | None = None
    _local_errors: np.ndarray | None = field(default=None, repr=False)
    #: Each of the `terms` and `shares` in each cell, unweighted and not squared, as a DG0 function.
    cells: Mapping[str, Function] = field(default_factory=dict, repr=False)
    #: For ``estimator="guaranteed"`` on straight cells, a bound on the error from below. Else None.
    #: It is proved if η is.
    lower: float | None = None

    def _summary(self) -> dict[str, object]:
        shares = {f"share of {name}": f"{share:.1%}" for name, share in self.shares.items()}
        figures = {"total": self.total, "lower": self.lower, "bound": self.bound, "guaranteed": self.guaranteed}
        return figures | shares | {"warnings": codes(self.warnings)}


def squared_term(estimate: Estimate, name: str) -> np.ndarray:
    """One of the residual indicators, squared, in each owned cell of the flow."""
    return estimate._squares[name]


def local_errors(estimate: Estimate) -> np.ndarray:
    """An estimate of the true error in each owned cell of the flow."""
    assert estimate._local_errors is not None
    return estimate._local_errors


def not_guaranteed(name: str, opening: str, cause: str) -> Diagnostic:
    """The warning that `name` is not proved. A `cause` whose figures change with the mesh brings its own subject."""
    return NotGuaranteed.about(f"{name}: {Diagnostic.of(cause).subject}", f"{opening}: {cause}")


def loose_bounds(proof: Proof) -> list[Diagnostic]:
    """Warnings that the bounds which have been proved so far may be wide."""
    return [LooseBound.about("the bound", message) for message in proof.reasons_for_width]


def not_covered(estimator: Estimator, flow: Flow) -> str | None:
    """Why the estimator does not take this velocity, if it does not. Only the pressure-robust ones refuse any."""
    is_bound = estimator == "guaranteed" and flow.discrete.geometry.order == 1
    if is_bound or estimator == "classical" or not isinstance(estimator, str):
        return None
    if flow.enrichment and not flow.not_divergence_free:  # their third derivatives make η hundreds of times the error
        return f"the velocity's space has degree {flow.degree}, with bubbles of degree {flow.discrete.degree}"
    return flow.not_divergence_free


@collector_paused()
def _estimate(proof: Proof, estimator: str, with_goals: bool) -> Estimate:
    flow = proof.flow
    comm = proof.discrete.comm
    guaranteed = lower = None
    parts: dict[str, Any]  # what each term adds to η_K²
    if estimator == "guaranteed":
        check_scope(flow.discrete)
    if cause := not_covered(estimator, flow):
        raise InputError(
            f"{cause}. The pressure-robust estimators hold only for divergence-free fields of one degree. For any"
            " other, use the estimator 'guaranteed', on straight cells; or 'classical', which needs the pressure"
        )
    residuals = Residuals(flow, with_momentum=estimator == "classical")
    if estimator == "guaranteed" and flow.discrete.geometry.order > 1:
        bound, own = residuals.weighted("pressure-robust")
        cells = np.sum([*own.values()], axis=0)
        guaranteed = False
        parts = {name: sum((own.get(term, 0) for term in like), 0 * cells) for name, like in _LIKE_THE_BOUND.items()}
        messages = [not_guaranteed("eta", _NO_BOUND, _NOT_ON_CURVED_CELLS), *residuals.warnings()]
    elif estimator == "guaranteed":
        result = guaranteed_bound(proof)
        bound = estimator
        cells = result.squares
        lower = result.lower
        messages = [not_guaranteed("eta", _NO_BOUND, cause) for cause in proof.caveats]
        guaranteed = not messages
        messages += loose_bounds(proof)
        parts = {name: values**2 for name, values in result.parts.items()}
    else:
        bound, parts = residuals.weighted(estimator)
        cells = np.sum([*parts.values()], axis=0)
        messages = residuals.warnings()
    if bound != "guaranteed" and not with_goals:  # a run with goals makes flat cells on purpose, and does not use η
        messages += flat_cells(flow, cells)
    if flow.recovery is None and bound != "guaranteed":
        distance, not_galerkin = unseen_distance(flow, math.sqrt(total(comm, cells)))
        messages += not_galerkin
        if distance is not None:
            cells = cells + distance
            parts["distance"] = distance
    squares = parts | residuals.term_squares  # the indicators themselves have no weights
    # The momentum residual of a divergence-free velocity has a share, but is not one of the terms.
    names = [*TERMS, *(name for name in parts if name not in TERMS and (name != "momentum" or "divergence" in parts))]
    sums = {name: total(comm, values) for name, values in parts.items()}
    whole = sum(sums.values())
    return Estimate(
        total=math.sqrt(total(comm, cells)),
        terms={name: math.sqrt(total(comm, squares[name])) for name in names},
        indicators=flow.on_own_mesh(cells, "indicator"),
        estimator=estimator,
        bound=bound,
        shares={name: part / whole if whole else 0.0 for name, part in sums.items()},
        warnings=tuple(messages),
        _squares=residuals.squares,
        guaranteed=guaranteed,
        _local_errors=residuals.local_errors(),
        cells={name: flow.on_own_mesh(values, name) for name, values in squares.items()},
        lower=lower,
    )


def _checked_indicators(result: Any, solution: Solution, name: str) -> Function:
    indicators = result.indicators if isinstance(result, Estimate) else result
    if not isinstance(indicators, Function) or indicators.ufl_shape or indicators.ufl_element().degree() != 0:
        raise InputError(
            f"the estimator {name!r} must return each cell's eta_K, not squared, as a DG0 Function, and not"
            f" {shorten(repr(result))}. Of an assembled form, put the root of its .dat.data_ro into one"
        )
    space = indicators.function_space()
    if space.mesh() is not solution.mesh or space.ufl_element().family() != "Discontinuous Lagrange":
        raise InputError(f"the estimator {name!r} must return a Function in DG0 on solution.mesh")
    return indicators.copy(deepcopy=True)


def _users_estimate(solution: Solution, estimator: Callable[[Solution], Any], name: str) -> Estimate:
    flow = flow_of(solution)
    comm = flow.discrete.comm
    with users_code(comm):
        indicators = _checked_indicators(estimator(solution), solution, name)
    values = indicators.dat.data_ro
    if anywhere(comm, ~np.isfinite(values) | (values < 0)):
        raise InputError(f"the estimator {name!r} returned indicators that are negative, or not finite")
    indicators.rename("indicator")
    name = f"own {name}" if name in ESTIMATORS else name  # or a table would pass it off as the library's
    # The true error's jumps and the local efficiency are still made of the library's indicators.
    with collector_paused():
        residuals = Residuals(flow, with_momentum=False)
    return Estimate(
        total=math.sqrt(total(comm, values**2)),
        terms={},
        indicators=indicators,
        estimator=name,
        bound=name,
        shares={},
        warnings=(),
        _squares=residuals.squares,
        _local_errors=residuals.local_errors(),
    )


@keeps_warnings
def estimate_from(
    solution: Solution, proof: Proof, estimator: Estimator, name: str, with_goals: bool = False
) -> Estimate:
    """`estimate`, which leaves what it has proved in `proof`. A user's estimator goes by `name`."""
    check_name_or_function("estimator", estimator, ESTIMATORS)
    with stage("estimate", proof.flow.times):
        if isinstance(estimator, str):
            result = _estimate(proof, estimator, with_goals)
        else:
            result = _users_estimate(solution, estimator, name)
    for message in result.warnings:
        warn(message, proof.discrete.comm)
    return result


def estimate(solution: Solution, estimator: Estimator = "pressure-robust") -> Estimate:
    """Estimate the velocity's error, in total and cell by cell.

    Parameters
    ----------
    estimator
        ``"babuska-suri"`` or ``"nedelec"``, the paper's two bounds; ``"pressure-robust"``, the one
        of them with the smaller total; ``"classical"``, which grows with the pressure; or
        ``"guaranteed"``, a bound on ‖μ^½ ∇_h(u − u_h)‖ with no unknown constant, which comes with a `lower` one.
        With the symmetric stress they bound ‖(2μ)^½ ε_h(u − u_h)‖.
        Or a function of your own, which takes the solution and returns η_K as a DG0 Function.
    """
    with Proof(flow_of(solution)) as proof:
        return estimate_from(solution, proof, estimator, name_of(estimator))
