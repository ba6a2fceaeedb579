"""The guaranteed bound μ‖∇_h(u − u_h)‖² ≤ Σ_K (residual + oscillation)²_K + (nonconformity + boundary_data)²_K.

docs/theory/guaranteed-bound.md derives it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...exceptions import InputError
from ...parallel.collectives import anywhere, largest, total
from ...problem.conditions import is_slip
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from .cells import Cells
from .equilibration import Equilibration, Equilibrium
from .lifting import Lifting, lifting
from .loads import Loads, loads_of
from .means import mean_bound
from .reconstruction import Reconstruction
from .walls import Walls

#: Steps that move the reconstruction towards u_h. Any number gives a bound; more make it sharper.
SMOOTHING_STEPS = 4

_NOT_IN_BALANCE = "round-off keeps its stress from balancing the load; the cells or the domain are too flat"
_NOT_NEAREST = (
    "the search for the guaranteed bound's pressure stopped at its limit of steps, as it does in a very long domain."
    " The bound and the intervals still hold, but may be far wider than the error"
)


@dataclass(frozen=True)
class Bound:
    """The guaranteed bound, cell by cell."""

    #: Each part in each owned cell, not squared.
    parts: dict[str, np.ndarray]

    @property
    def squares(self) -> np.ndarray:
        parts = self.parts
        return (parts["residual"] + parts["oscillation"]) ** 2 + (parts["nonconformity"] + parts["boundary_data"]) ** 2


def out_of_scope(discrete: Discretisation) -> str | None:
    """Why the proof does not cover this problem, if it does not."""
    if discrete.reactions:
        return f"it is proved for Stokes' equations only, and does not cover {discrete.reactions.each[0].name}"
    if any(is_slip(discrete.boundary.parts[label - 1][0]) for label in discrete.data.tractions):
        return "it does not cover a shear stress that is given on a slip wall"
    if discrete.viscosity.varies:
        return "it is proved for one constant viscosity only"
    if discrete.viscosity.symmetric and anywhere(discrete.comm, discrete.boundary.open & ~discrete.boundary.port):
        return (
            "with a Traction it is proved for stress='gradient' only, which gives another flow."
            " A Pressure outlet is covered under either stress"
        )
    return None


def check_scope(discrete: Discretisation) -> None:
    if cause := out_of_scope(discrete):
        raise InputError(f"there is no guaranteed bound here: {cause}. The estimator 'pressure-robust' still applies")


class Proof:
    """What the bounds on one flow are made of. All ranks must ask for each part together, inside a `with` block.

    The `first` proof on the same mesh lends its factorisation.
    """

    def __init__(self, flow: Flow, first: "Proof | None" = None) -> None:
        self.flow = flow
        self.discrete = flow.discrete
        self._first = first

    def __enter__(self) -> "Proof":
        return self

    def __exit__(self, *_: Any) -> None:
        if self._first is None and "equilibration" in vars(self):
            self.equilibration.destroy()

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.discrete)

    @cached_property
    def equilibration(self) -> Equilibration:
        return self._first.equilibration if self._first else Equilibration(self.cells)

    @cached_property
    def walls(self) -> Walls | None:
        return Walls.of(self.discrete, largest(self.discrete.comm, abs(self.flow.cell_values())))

    @cached_property
    def conforming(self) -> Reconstruction:
        """The continuous, divergence-free velocity w that lies near u_h."""
        parts, rough = (self.walls.parts, self.walls.rough) if self.walls else (None, None)
        reconstruction = Reconstruction(self.flow, parts, rough, keep_factors=True)
        reconstruction.approach(SMOOTHING_STEPS)
        return reconstruction

    @cached_property
    def lifting(self) -> Lifting:
        return lifting(self.cells, self.walls, self.walls and self.conforming.on_facets())

    @cached_property
    def loads(self) -> Loads:
        return loads_of(self.cells, self.equilibration.degree)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The modes of ∇_h u_h."""
        return self.flow.gradient_modes() / np.sqrt(self.discrete.geometry.volume)[:, None, None, None]

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """The stress σ that balances the loads and lies nearest to ∇_h u_h."""
        return self.equilibration.nearest(self.loads, self.slopes)

    @cached_property
    def lost(self) -> np.ndarray:
        """Each cell's share of what quadrature errors in the load may add to the residual's norm. Shares add up."""
        masses = self.loads.lost
        return masses * mean_bound(self.cells, masses) / (total(self.discrete.comm, masses) or 1.0)

    @property
    def caveats(self) -> list[str]:
        """Why a bound would not be proved."""
        caveats = self.loads.caveats + (self.lifting.caveats or self.conforming.caveats())
        return caveats if self.equilibration.contracts else [*caveats, _NOT_IN_BALANCE]

    @property
    def reasons_for_width(self) -> list[str]:
        """Why the bounds that have been made so far may be wide."""
        return [_NOT_NEAREST] if self.equilibration.was_cut_short else []


def _with_lost(discrete: Discretisation, cells: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Enlarge the values of the `cells` in proportion to `lost`, until their root sum of squares gains its sum."""
    known = math.sqrt(total(discrete.comm, cells**2))
    extra = total(discrete.comm, lost)
    return np.sqrt(cells**2 + (2 * known + extra) * lost)


def guaranteed_bound(proof: Proof) -> Bound:
    """With the symmetric stress it bounds that form's norm, in which ∇ + ∇ᵀ over √2 takes the place of ∇."""
    discrete = proof.discrete
    distance = proof.conforming.distance
    boundary_data = proof.lifting.norms
    # What the cell values lack of the velocity adds to both distances.
    in_stress = in_gradient = proof.flow.top_degree
    if discrete.viscosity.symmetric:
        equilibrium = proof.equilibration.nearest(proof.loads, proof.slopes + proof.slopes.swapaxes(2, 3))
        distance = (distance + distance.swapaxes(2, 3)) / math.sqrt(2)
        boundary_data = math.sqrt(2) * boundary_data
        in_stress = 2 * in_stress
        in_gradient = math.sqrt(2) * in_gradient
    else:
        equilibrium = proof.equilibrium
    residual = proof.cells.norms(equilibrium.misfit) + in_stress
    lost = proof.lost + equilibrium.defect / discrete.geometry.cell_count
    parts = {
        "residual": residual,
        "oscillation": np.maximum(_with_lost(discrete, residual + proof.loads.oscillation, lost) - residual, 0),
        "nonconformity": proof.cells.norms(distance) + in_gradient,
        "boundary_data": boundary_data,
    }
    root = math.sqrt(discrete.viscosity.least)
    return Bound({name: root * part for name, part in parts.items()})
