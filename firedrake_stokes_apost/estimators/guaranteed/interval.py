"""An interval that holds a linear quantity, from the proofs for the flow u and for its dual z.

Let a be the energy product, A the deviator of σ_u less the stress of w_u, and B the same for z. With all stresses over
the least viscosity μ, and but for the terms of the data and of the skew parts,

    Q/μ = (σ_u, ∇w_z) + (σ_z, ∇w_u) − a(w_u, w_z) + (A, B)/2 + the reactions' work on the other's data ± ‖A‖ ‖B‖/2.

docs/theory/guaranteed-bound.md and docs/theory/bracket.md derive it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...enclosure.projection import project
from ...parallel.collectives import total
from .bound import Proof
from .energy import without_pressure
from .weighing import Stress


@dataclass(frozen=True)
class Interval:
    """An interval about `value`."""

    value: float
    #: What each owned cell adds to the half-width.
    cells: np.ndarray
    #: What round-off adds to it.
    round_off: float

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(self.value + other.value, self.cells + other.cells, self.round_off + other.round_off)


def _misfit(proof: Proof) -> Stress:
    """A, or for the dual B."""
    strains = proof.energy.stress_of(-proof.slopes, -proof.conforming.distance)
    return without_pressure(strains._replace(plain=proof.equilibrium.stress))


def _stress_work(first: Proof, second: Proof) -> np.ndarray:
    """The work of the first flow's σ on the second's w, in each cell."""
    stress = first.equilibrium.stress
    on_u_h = first.cells.products(stress[:, : second.slopes.shape[1]], second.slopes)
    return on_u_h + first.cells.work(stress, second.conforming.distance)


def _work(first: Proof, second: Proof) -> Interval:
    """The work of the first flow's reactions on the second's boundary velocity and flow rates."""
    discrete = second.discrete
    geometry = second.discrete.geometry
    reactions = first.equilibrium.reactions
    works = np.zeros(geometry.on_boundary.shape)
    cells = np.zeros(geometry.size)
    if second.walls is not None:
        given = project(second.walls.parts, slice(discrete.dimension), first.equilibration.degree, with_rest=False)
        works = (reactions * given.modes).sum(axis=(2, 3))
        cells = (given.error * np.sqrt((reactions**2).sum(axis=(2, 3)) / geometry.facet_area)).sum(axis=1)
    normal_forces = (reactions[:, :, 0] * geometry.normal).sum(axis=2)
    for facets, outflow in zip(discrete.boundary.flow_rate_ports, discrete.data.outflows, strict=True):
        works[facets] = normal_forces[facets] * outflow / total(discrete.comm, geometry.facet_area[facets])
    return Interval(total(discrete.comm, works), cells, 1e-13 * total(discrete.comm, abs(works)))


def through_the_dual(primal: Proof, dual: Proof) -> Interval:
    """The part of a quantity that the conditions do not give."""
    comm = primal.discrete.comm
    cells = primal.cells
    mu = primal.discrete.viscosity.least

    def norm(parts: np.ndarray) -> float:
        return math.sqrt(total(comm, parts**2))

    energy = primal.energy
    proofs = (primal, dual)
    misfits, misfit_slack = energy.products(*map(_misfit, proofs))
    flows, flow_slack = energy.products(*(energy.stress_of(each.slopes, each.conforming.distance) for each in proofs))
    value = total(comm, _stress_work(primal, dual) + _stress_work(dual, primal) - flows[:, 0, 1] + misfits[:, 0, 1] / 2)
    a, b = np.sqrt(abs(misfits + misfit_slack).diagonal(0, 1, 2)).T
    skew_u, skew_z = (energy.of_skew_part(each.equilibrium.stress) for each in proofs)
    of_u = [a / 2, primal.oscillation + skew_u, primal.lifting.norms * energy.per_gradient]
    of_z = [b, 2 * skew_z]
    size_u = sum(map(norm, of_u)) + total(comm, primal.lost)
    size_z = sum(map(norm, of_z))
    shares_u, shares_z = (sum(part**2 / (norm(part) or 1.0) for part in parts) for parts in (of_u, of_z))
    widths = ((shares_u + primal.lost) * size_z + shares_z * size_u) / 2
    widths += flow_slack[:, 0, 1] + misfit_slack[:, 0, 1] / 2
    # What the loads leave out also does work on the dual itself.
    slopes_u, slopes_z = (cells.norms(each.slopes) + cells.norms(each.conforming.distance) for each in proofs)
    widths += primal.loads.oscillation * slopes_z + primal.loads.lost * np.linalg.norm(dual.conforming.means, axis=1)
    round_off = sum(
        proof.equilibrium.defect * math.sqrt(total(comm, flows[:, other, other]))
        + 1e-13 * norm(proof.equilibrium.sizes) * norm(slopes)
        for proof, other, slopes in ((primal, 1, slopes_z), (dual, 0, slopes_u))
    )
    # What a solver has left of one flow's divergence works against the other's pressure.
    for proof, other in ((primal, dual), (dual, primal)):
        if proof.flow.recovery is not None:
            round_off += proof.flow.recovery.leftover_divergence() * norm(other.equilibrium.sizes)
    whole = Interval(value, widths, round_off) + _work(primal, dual) + _work(dual, primal)
    return Interval(mu * whole.value, mu * whole.cells, mu * whole.round_off)


def from_the_conditions(proof: Proof, fluxes: np.ndarray | float, pressures: np.ndarray | float) -> Interval:
    """The sum of the fluxes and of the integrals of the pressure that the conditions give, with these weights."""
    geometry = proof.discrete.geometry
    traction = proof.loads.traction
    parts = fluxes * proof.conforming.fluxes
    widths = abs(fluxes) * proof.lifting.leaks
    if traction is not None:
        parts = parts - pressures * geometry.facet_area * (traction.modes[:, :, 0] * geometry.normal).sum(axis=2)
        widths = widths + abs(pressures) * traction.lost
    round_off = 1e-12 * abs(parts)
    if proof.walls is not None:  # `leaks` leaves out what is below the round-off of the fastest flow
        round_off += 1e-13 * proof.walls.size * np.abs(fluxes) * geometry.facet_area * proof.discrete.boundary.wall
    return Interval(total(geometry.comm, parts), widths.sum(axis=1), total(geometry.comm, round_off))
