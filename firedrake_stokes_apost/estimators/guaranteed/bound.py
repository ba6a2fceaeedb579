"""The guaranteed bounds on the error's energy, from above and from below.

The upper one is Σ_K (residual + oscillation)²_K + (nonconformity + boundary_data)²_K.
docs/theory/guaranteed-bound.md derives it for one viscosity, and docs/theory/bracket.md derives the rest.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import ConvergenceError

from ...exceptions import InputError
from ...parallel.collectives import largest, total
from ...problem.conditions import is_slip
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from ...scheme.free_motions import FreeMotions
from .cells import Cells, deviator, has_traction, needs_korn
from .energy import Energy, without_pressure
from .equilibration import Equilibration, Equilibrium
from .lifting import Lifting, lifting
from .loads import Loads, loads_of
from .means import lost_work
from .reconstruction import Reconstruction
from .walls import Walls
from .weighing import Stress, Weighing, summed

#: Steps that improve the reconstruction and the lower bound's test field. Any number gives a bound.
SMOOTHING_STEPS = 4
#: The share of the stress that is taken off the lower bound, so that round-off does not pass for an error.
_ROUND_OFF = 1e-13

_NOT_IN_BALANCE = "round-off keeps its stress from balancing the load; the cells or the domain are too flat"
_NOT_HELD = (
    "quadrature does not resolve the load, and no wall is there to bound the work of what it misses."
    " Put edges of the mesh on the load's jumps, or refine"
)
_LOST_AT_A_TRACTION = (
    "quadrature does not resolve the load, and with a Traction what it misses weighs heavily in the guaranteed bound."
    " The bounds and the intervals still hold, but are far wider than the error. Put edges of the mesh on the load's"
    " jumps"
)
_NOT_NEAREST = (
    "the search for the guaranteed bound's pressure stopped at its limit of steps, as it does in a very long domain."
    " The bound and the intervals still hold, but may be far wider than the error"
)


@dataclass(frozen=True)
class Bound:
    """The upper bound, cell by cell; and the lower one."""

    #: Each part in each owned cell, not squared.
    parts: dict[str, np.ndarray]
    lower: float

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
    if discrete.viscosity.rheology is not None:
        return "it is proved for a viscosity that does not depend on the flow"
    if needs_korn(discrete) and FreeMotions(discrete).can_turn:
        return "the conditions leave a rotation free"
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
    def energy(self) -> Energy:
        """The norm of the test fields. It is that of the gradient wherever the two are equal on those."""
        return (
            self._first.energy if self._first else Energy(self.cells, Weighing(self.cells), needs_korn(self.discrete))
        )

    @cached_property
    def error_norm(self) -> Energy:
        """The norm of the problem's own stress."""
        return Energy(self.cells, self.energy.weighing, self.discrete.viscosity.symmetric)

    @cached_property
    def equilibration(self) -> Equilibration:
        return self._first.equilibration if self._first else Equilibration(self.energy)

    @cached_property
    def walls(self) -> Walls | None:
        return Walls.of(self.discrete, largest(self.discrete.comm, abs(self.flow.cell_values())))

    @cached_property
    def conforming(self) -> Reconstruction:
        """The continuous, divergence-free velocity w that lies near u_h."""
        parts, rough = (self.walls.parts, self.walls.rough) if self.walls else (None, None)
        reconstruction = Reconstruction(self.flow, parts, rough, self.energy)
        reconstruction.approach(SMOOTHING_STEPS)
        return reconstruction

    @cached_property
    def lifting(self) -> Lifting:
        return lifting(self.cells, self.walls, self.walls and self.conforming.on_facets())

    @cached_property
    def loads(self) -> Loads:
        return loads_of(self.cells, self.equilibration.degree, self.energy.symmetric)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The modes of ∇_h u_h."""
        return self.flow.gradient_modes() / np.sqrt(self.discrete.geometry.volume)[:, None, None, None]

    def target(self, strain: np.ndarray) -> np.ndarray:
        """The polynomial that stands for r times this strain."""
        return self.energy.weighing.times(strain, self.equilibration.degree)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """The stress σ that balances the loads and lies nearest to that of u_h in `energy`."""
        return self.equilibration.nearest(self.loads, self.target(self.energy.strain(self.slopes)))

    @cached_property
    def oscillation(self) -> np.ndarray:
        """The most work that what the polynomial loads leave out does in each cell, on a field of unit energy there."""
        return self.loads.oscillation * self.energy.gradient_per_energy

    @cached_property
    def _lost_work(self) -> float | None:
        return lost_work(self.energy, self.loads.lost)

    @cached_property
    def lost(self) -> np.ndarray:
        """Each cell's share of what quadrature errors in the load may add to the residual's norm. Shares add up."""
        masses = self.loads.lost
        return masses * (self._lost_work or 0.0) / (total(self.discrete.comm, masses) or 1.0)

    @property
    def caveats(self) -> list[str]:
        """Why a bound would not be proved."""
        caveats = (
            self.loads.caveats + self.energy.weighing.caveats + (self.lifting.caveats or self.conforming.caveats())
        )
        caveats += [_NOT_HELD] * (self._lost_work is None)
        return caveats if self.equilibration.contracts else [*caveats, _NOT_IN_BALANCE]

    @property
    def reasons_for_width(self) -> list[str]:
        """Why the bounds that have been made so far may be wide."""
        reasons = [_NOT_NEAREST] if self.equilibration.was_cut_short else []
        if self.energy.symmetric and has_traction(self.discrete) and self._lost_work:
            misfit = summed(self.equilibrium.stress, -self.target(self.energy.strain(deviator(self.slopes))))
            rest = _norm(self, self.energy.roughly(misfit) + self.oscillation)
            reasons += [_LOST_AT_A_TRACTION] * (self._lost_work > 3 * rest)
        return reasons


def _with_lost(discrete: Discretisation, cells: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Enlarge the values of the `cells` in proportion to `lost`, until their root sum of squares gains its sum."""
    known = math.sqrt(total(discrete.comm, cells**2))
    extra = total(discrete.comm, lost)
    return np.sqrt(cells**2 + (2 * known + extra) * lost)


def _norm(proof: Proof, cells: np.ndarray) -> float:
    return math.sqrt(total(proof.discrete.comm, cells**2))


def _least_residual(proof: Proof, equilibrium: Equilibrium, strain: np.ndarray) -> float:
    """A lower bound on the residual's norm, from its work on one test field. `strain` is that of u_h."""
    energy = proof.energy
    cells = proof.cells
    comm = proof.discrete.comm
    stress = equilibrium.stress
    slopes = proof.conforming.test_field(summed(stress, -proof.target(strain)), SMOOTHING_STEPS)
    products, slack = energy.products(without_pressure(Stress(stress, -strain)), energy.stress_of(split=slopes))
    work = products[:, 0, 1] - slack[:, 0, 1] - proof.loads.oscillation * cells.norms(energy.unturned(slopes))
    work += energy.skew_work(stress, slopes)
    size = math.sqrt(total(comm, products[:, 1, 1] + slack[:, 1, 1]))
    return total(comm, work) / size - total(comm, proof.lost) - equilibrium.defect if size else 0.0


def _least_distance(proof: Proof, strain: np.ndarray, distance: float) -> float:
    """A lower bound on how near to u_h the fields w + v come, for all test fields v. `distance` is at most that of w.

    Its square is that of w less the square of the most work that the stress of w − u_h does on a test field.
    A stress that balances no load does none, and so may be taken off first.
    """
    energy = proof.energy
    split = energy.strain(proof.conforming.distance)
    rest = energy.strain(proof.slopes) - strain  # zero, unless the two norms differ
    degree = proof.equilibration.degree
    target = proof.target(summed(rest, proof.cells.smoothed(split, degree)))
    try:
        unloaded, defect = proof.equilibration.unloaded(target)
    except ConvergenceError:  # on very flat cells; the other bounds hold without it
        return 0.0
    gain = _norm(proof, energy.most_work(Stress(-unloaded, rest, split))) + defect
    return math.sqrt(max(distance**2 - gain**2, 0))


def guaranteed_bound(proof: Proof) -> Bound:
    """The bounds on the error in the norm of the problem's own stress."""
    discrete = proof.discrete
    energy, norm = proof.energy, proof.error_norm
    strain = norm.strain(proof.slopes)
    if norm.symmetric == energy.symmetric:
        equilibrium = proof.equilibrium
    else:
        equilibrium = proof.equilibration.nearest(proof.loads, strain)
    # What the cell values lack of the velocity adds to both distances.
    top = proof.flow.top_degree * norm.per_gradient
    residual = energy.most_work(Stress(equilibrium.stress, -strain))
    residual += top * norm.per_gradient / energy.per_gradient
    least, most = norm.norms(norm.stress_of(split=proof.conforming.distance))
    boundary_data = proof.lifting.norms * norm.per_gradient
    lost = proof.lost + equilibrium.defect / discrete.geometry.cell_count
    parts = {
        "residual": residual,
        "oscillation": np.maximum(_with_lost(discrete, residual + proof.oscillation, lost) - residual, 0),
        "nonconformity": most + top,
        "boundary_data": boundary_data,
    }
    distance = _least_distance(proof, strain, _norm(proof, least)) - _norm(proof, boundary_data)
    if proof.flow.not_divergence_free:  # no admissible field has any of that
        distance = max(distance, _norm(proof, norm.norms(norm.stress_of(proof.slopes - deviator(proof.slopes)))[0]))
    lower = math.hypot(max(_least_residual(proof, equilibrium, strain), 0), max(distance, 0)) - _norm(proof, top)
    lower -= _ROUND_OFF * _norm(proof, equilibrium.sizes / np.sqrt(energy.weighing.low))
    lower -= _ROUND_OFF * _norm(proof, proof.cells.norms(proof.slopes) * norm.per_gradient)
    root = math.sqrt(discrete.viscosity.least)
    return Bound({name: root * part for name, part in parts.items()}, root * max(lower, 0.0))
