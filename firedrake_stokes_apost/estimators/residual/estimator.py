"""The residual estimators: tables of weights on the indicators."""

import math

import numpy as np

from ...diagnostics.locking import locking
from ...parallel.collectives import anywhere, total
from ...scheme.flow import Flow
from ...warnings import Diagnostic, FlatCells, SampledData, SingularForce, UnresolvedData
from .indicators import IndicatorFields
from .rough import RoughForce, rough_force, unseen_terms
from .terms import cell_terms, classical_terms, facet_terms, reaction_term, shear_layers, viscosity_term

#: The aspect ratio of a well-shaped cell, and the excess of η from which flatter ones are warned of.
_ROUND = 2.5
_INFLATED = 10


def weights(p: int, has_papers_equations: bool) -> dict[str, dict[str, float]]:
    """The weight of each squared indicator in η_K². Nédélec's bound drops two, in the paper's equations only."""
    kept = {} if has_papers_equations else {"tan_delta": 1, "res": 1}
    return {
        "babuska-suri": {"tan": 1, "sta": p, "nor": 1, "tan_delta": 1, "res": 1, "osc": 1, "open_delta": 1},
        "nedelec": {"tan": 1, "sta": p**2, "nor": p**2, "osc": p**2, "open_delta": 1, **kept},
        "classical": {"momentum": 1, "nor": 1, "sta": 1, "tan": 1, "divergence": 1},
    }


def sizing_weights(p: int) -> dict[str, float]:
    """Fitted weights, under which the indicators are about the size of the error itself on well-shaped cells.

    They serve to plan a step of degree="auto" on η. No error bar rests on them.
    """
    return {"nor": 0.25, "tan": 2, "sta": 4} | dict.fromkeys(("tan_delta", "open_delta", "res", "osc"), 0.04 / p**2)


def _with_one_delta(squares: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With "open_delta" counted in "tan_delta"."""
    joined = dict(squares)
    if "open_delta" in joined:
        joined["tan_delta"] = joined.get("tan_delta", 0.0) + joined.pop("open_delta")
    return joined


class Residuals:
    """The squared indicators of one flow: `squares` in each owned cell, and their `sums`."""

    def __init__(self, flow: Flow, with_momentum: bool) -> None:
        self._flow = flow
        discrete = flow.discrete
        fields = IndicatorFields(flow)
        self._rough: RoughForce = rough_force(discrete)
        in_cells, self._without_curl = cell_terms(fields, self._rough)
        self.squares = facet_terms(flow, fields, self._rough)
        self.squares = {name: fields.screening * in_cells[name] + own for name, own in self.squares.items()}
        self._unseen = unseen_terms(discrete, self._without_curl)
        if with_momentum:
            self.squares |= classical_terms(flow, fields)
        cut = viscosity_term(fields)
        self._unresolved = sum(self._unseen.values(), cut + reaction_term(fields) + locking(flow).squares)
        for name in self.squares.keys() & {"osc", "momentum"}:
            self.squares[name] = self.squares[name] + self._unresolved
        self.sums = {name: total(discrete.comm, values) for name, values in self.squares.items()}

    @property
    def term_squares(self) -> dict[str, np.ndarray]:
        """`squares`, under the names that users see."""
        return _with_one_delta(self.squares)

    def weighted(self, estimator: str) -> tuple[str, dict[str, np.ndarray]]:
        """The bound that `estimator` takes, and what each term adds to its η_K²."""
        discrete = self._flow.discrete
        table = weights(self._flow.degree, discrete.viscosity.is_laplacian and not discrete.reactions)
        bound = estimator
        sums = self.sums
        if estimator == "pressure-robust":
            first, second = (sum(w * sums[name] for name, w in table[b].items()) for b in ("babuska-suri", "nedelec"))
            bound = "nedelec" if second < (1 - 1e-9) * first else "babuska-suri"  # a tie must not hang on round-off
        return bound, _with_one_delta(
            {name: w * self.squares[name] for name, w in table[bound].items() if name in sums}
        )

    def local_errors(self) -> np.ndarray:
        """Estimate the energy norm of the error in each cell. What rough data add is not scaled down as the rest is."""
        discrete = self._flow.discrete
        terms = {name: weight * self.squares[name] for name, weight in sizing_weights(discrete.degree).items()}
        # On a strongly curved cell, the map's own third derivatives can make `res` a thousand times the error.
        res = terms.pop("res")
        others = sum(terms.values())
        smooth = others + np.where(discrete.geometry.curved, np.minimum(res, others), res)
        return np.sqrt(smooth + self.rough_squares())

    def rough_squares(self) -> np.ndarray:
        """What rough data may add to the squared error in each cell."""
        discrete = self._flow.discrete
        rough = self._unresolved + 0.1 * (self._rough.cut | self._without_curl) * self.squares["osc"]
        if (samples := discrete.viscosity.samples) is not None:
            # Where the viscosity jumps inside a cell, only `nor` shows the error that its false stiffness causes.
            rough += 4 * discrete.degree * samples.rough * self.squares["nor"]
        return rough

    def warnings(self) -> list[Diagnostic]:
        """Messages on data that the theory does not cover, or that the mesh does not resolve."""
        flow = self._flow
        rough = self._rough
        discrete = flow.discrete
        floor = flow.algebraic_error**2
        messages = [flow.wall_jumps.message(), *rough.messages(floor + 1e-12 * (self.sums["nor"] + self.sums["sta"]))]
        if anywhere(discrete.comm, self._without_curl & ~rough.cut):
            where = discrete.geometry.where_largest(np.where(self._without_curl, self.squares["osc"], -1.0))
            messages.append(
                SingularForce.about(
                    "the force",
                    f"the curl of the force is not square integrable near {where}, or its formula has no finite value"
                    " there, so the theorem does not cover it. Those cells get the term (h/p)|f - Pf|, which is not"
                    " pressure-robust",
                )
            )
        for name, cells in self._unseen.items():
            cells = cells * ~(rough.cut | flow.wall_jumps.cells)  # those have been named
            if name is not None and total(discrete.comm, cells) > floor + 0.01 * sum(self.sums.values()):
                where = discrete.geometry.where_largest(cells)
                messages.append(
                    UnresolvedData.about(
                        f"{name} in eta",
                        f"quadrature cannot resolve {name} near {where}, where it is singular, or too fine for the"
                        " mesh. The solution may lack part of its effect. Eta allows for that, so adapt will refine"
                        " there",
                    )
                )
        for name, obstacle in discrete.quadrature.opaque.items():
            messages.append(
                SampledData.about(
                    name,
                    f"{name} can only be sampled, since it holds {obstacle}. Neither the solve nor eta would see"
                    " a jump in it, or a feature that is narrower than the cells",
                )
            )
        return [message for message in messages if message]


def flat_cells(flow: Flow, squares: np.ndarray) -> list[Diagnostic]:
    """A warning, if flat cells may have made η far too large. `squares` are its η_K².

    The weights hold a cell's diameter up to its square, where its thickness would do for a flow that varies across it.
    """
    geometry = flow.discrete.geometry
    whole = total(geometry.comm, squares)
    if whole <= (1e-6 * flow.energy_norm) ** 2:
        return []
    excess = math.sqrt(whole / total(geometry.comm, squares / np.maximum(geometry.aspects / _ROUND, 1) ** 4))
    if excess < _INFLATED:
        return []
    return [
        FlatCells.about(
            "eta",
            f"the cells are up to {geometry.aspect:.0f} times as long as they are thick, which can make eta some"
            f" {float(f'{excess:.1g}'):g} times as large as well-shaped cells with the same error would. A goal's error"
            " bar holds on such cells, and a run with a goal keeps them long",
        )
    ]


def unweighted_squares(flow: Flow) -> np.ndarray:
    """The plain sum of the squared indicators in each cell. It vanishes only if the flow is exact."""
    return np.sum([*Residuals(flow, with_momentum=False).squares.values()], axis=0)


def rough_squares(flow: Flow) -> np.ndarray:
    """What no degree shows: `Residuals.rough_squares` and the `shear_layers`. Mostly it assembles nothing."""
    discrete, plan = flow.discrete, flow.discrete.quadrature
    samples = discrete.viscosity.samples
    suspects = [term.unresolved for term in discrete.reactions.terms] + ([] if samples is None else [samples.rough])
    if plan.force_squares is None and not anywhere(discrete.comm, suspects):
        unseen = unseen_terms(discrete, np.zeros(discrete.geometry.size, dtype=bool))
        return sum(unseen.values(), locking(flow).squares) + shear_layers(flow)
    return Residuals(flow, with_momentum=False).rough_squares() + shear_layers(flow)
