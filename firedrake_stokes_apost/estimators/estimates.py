"""`estimate`, which hands a solution to one of the estimators."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from firedrake import Function, FunctionSpace

from ..backend.assembly import collector_paused
from ..backend.spaces import function_of
from ..exceptions import InputError, check_choice
from ..parallel.collectives import total, warn
from ..parallel.progress import stage
from ..parallel.warning_log import keeps_warnings
from ..scheme.flow import Flow
from ..settings import ESTIMATORS
from ..solvers.solution import Solution, flow_of
from ..warnings import Diagnostic, LooseBound, NotGuaranteed
from .guaranteed.bound import Proof, check_scope, guaranteed_bound
from .residual.estimator import Residuals
from .residual.galerkin import unseen_distance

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


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of the velocity's error."""

    #: η.
    total: float
    #: The root of each of the six unweighted sums; the guaranteed bound adds its own four.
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


def squared_term(estimate: Estimate, name: str) -> np.ndarray:
    """One of the residual indicators, squared, in each owned cell of the flow."""
    return estimate._squares[name]


def local_errors(estimate: Estimate) -> np.ndarray:
    """An estimate of the true error in each owned cell of the flow."""
    assert estimate._local_errors is not None
    return estimate._local_errors


def _indicator_function(flow: Flow, squares: np.ndarray) -> Function:
    """η_K on the velocity's own mesh; for a macro element, that joins the cells of each split."""
    values = np.sqrt(flow.split.parents.add(squares) if flow.split else squares)
    return function_of(FunctionSpace(flow.velocity.function_space().mesh(), "DG", 0), values, "indicator")


def not_guaranteed(name: str, opening: str, cause: str) -> Diagnostic:
    """The warning that `name` is not proved. A `cause` whose figures change with the mesh brings its own subject."""
    return NotGuaranteed.about(f"{name}: {Diagnostic.of(cause).subject}", f"{opening}: {cause}")


def loose_bounds(proof: Proof) -> list[Diagnostic]:
    """Warnings that the bounds which have been proved so far may be wide."""
    return [LooseBound.about("the bound", message) for message in proof.reasons_for_width]


@collector_paused()
def _estimate(proof: Proof, estimator: str) -> Estimate:
    flow = proof.flow
    comm = proof.discrete.comm
    guaranteed = None
    if estimator == "guaranteed":
        check_scope(flow.discrete)
    if flow.not_divergence_free and (estimator != "guaranteed" or flow.discrete.geometry.order > 1):
        raise InputError(
            f"{flow.not_divergence_free}. The residual estimators hold only for divergence-free fields. For Taylor-Hood"
            " and Crouzeix-Raviart, use the estimator 'guaranteed', on straight cells"
        )
    residuals = Residuals(flow, with_momentum=estimator == "classical")
    terms = residuals.terms
    if estimator == "guaranteed" and flow.discrete.geometry.order > 1:
        bound, cells, own = residuals.weighted("pressure-robust")
        guaranteed = False
        parts = {name: sum(own.get(term, 0.0) for term in like) for name, like in _LIKE_THE_BOUND.items()}
        terms |= {name: math.sqrt(part) for name, part in parts.items()}
        messages = [not_guaranteed("eta", _NO_BOUND, _NOT_ON_CURVED_CELLS), *residuals.warnings()]
    elif estimator == "guaranteed":
        result = guaranteed_bound(proof)
        bound = estimator
        cells = result.squares
        messages = [not_guaranteed("eta", _NO_BOUND, cause) for cause in proof.caveats]
        guaranteed = not messages
        messages += loose_bounds(proof)
        parts = {name: total(comm, values**2) for name, values in result.parts.items()}
        terms |= {name: math.sqrt(part) for name, part in parts.items()}
    else:
        bound, cells, parts = residuals.weighted(estimator)
        messages = residuals.warnings()
    if flow.recovery is None and bound != "guaranteed":
        distance, not_galerkin = unseen_distance(flow, math.sqrt(total(comm, cells)))
        messages += not_galerkin
        if distance is not None:
            cells = cells + distance
            parts["distance"] = total(comm, distance)
            terms["distance"] = math.sqrt(parts["distance"])
    whole = sum(parts.values())
    return Estimate(
        total=math.sqrt(total(comm, cells)),
        terms=terms,
        indicators=_indicator_function(flow, cells),
        estimator=estimator,
        bound=bound,
        shares={name: part / whole if whole else 0.0 for name, part in parts.items()},
        warnings=tuple(messages),
        _squares=residuals.squares,
        guaranteed=guaranteed,
        _local_errors=residuals.local_errors(),
    )


@keeps_warnings
def estimate_from(proof: Proof, estimator: str) -> Estimate:
    """`estimate`, which leaves what it has proved in `proof`."""
    check_choice("estimator", estimator, ESTIMATORS)
    with stage("estimate", proof.flow.times):
        result = _estimate(proof, estimator)
    for message in result.warnings:
        warn(message, proof.discrete.comm)
    return result


def estimate(solution: Solution, estimator: str = "pressure-robust") -> Estimate:
    """Estimate the velocity's error, in total and cell by cell.

    Parameters
    ----------
    estimator
        ``"babuska-suri"`` or ``"nedelec"``, the paper's two bounds; ``"pressure-robust"``, the one
        of them with the smaller total; ``"classical"``, which grows with the pressure; or
        ``"guaranteed"``, a bound on μ^½‖∇_h(u − u_h)‖ with no unknown constant.
    """
    with Proof(flow_of(solution)) as proof:
        return estimate_from(proof, estimator)
