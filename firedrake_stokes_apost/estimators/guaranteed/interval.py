"""An interval that holds a linear quantity, from the proofs for the flow u and for its dual z.

With A = dev(σ_u − ∇w_u) and B likewise, and all stresses over μ,

    Q/μ = (dev σ_u, dev σ_z) − (A, B)/2 + the work of each one's reactions on the other's data  ±  ‖A‖ ‖B‖/2,

but for the terms of the data. docs/theory/guaranteed-bound.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...elements import modes
from ...enclosure.projection import project
from ...parallel.collectives import total
from .bound import Proof
from .cells import deviator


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


def _products(first: Proof, second: Proof) -> np.ndarray:
    """(A, B) in each cell. Each is a polynomial less a macro element's gradient, and both of those are small."""
    products = first.cells.products
    proofs = (first, second)
    a, b = (proof.equilibrium.misfit for proof in proofs)
    near_a, near_b = (deviator(proof.conforming.distance) for proof in proofs)
    overlap = first.conforming.macro.overlap(first.loads.degree)
    smooth_a, smooth_b = (np.moveaxis(np.tensordot(near, overlap, (1, 0)), -1, 1) for near in (near_a, near_b))
    return products(a, b) - products(a, smooth_b) - products(smooth_a, b) + products(near_a, near_b)


def _stress(proof: Proof) -> np.ndarray:
    misfit = proof.equilibrium.misfit
    return misfit + modes.padded(deviator(proof.slopes), misfit.shape[1])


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

    a, b = (np.sqrt(abs(_products(proof, proof))) for proof in (primal, dual))
    value = total(comm, cells.products(_stress(primal), _stress(dual)) - _products(primal, dual) / 2)
    of_u = [a / 2, primal.loads.oscillation, primal.lifting.norms]
    size_u = sum(map(norm, of_u)) + total(comm, primal.lost)
    size_z = norm(b)
    shares = sum(part**2 / (norm(part) or 1.0) for part in of_u) + primal.lost
    widths = (shares * size_z + b**2 / (size_z or 1.0) * size_u) / 2
    # What the loads leave out also does work on the dual itself.
    slopes_u, slopes_z = (cells.norms(each.slopes) + cells.norms(each.conforming.distance) for each in (primal, dual))
    widths += primal.loads.oscillation * slopes_z + primal.loads.lost * np.linalg.norm(dual.conforming.means, axis=1)
    round_off = sum(
        (proof.equilibrium.defect + 1e-13 * proof.equilibrium.size) * norm(slopes)
        for proof, slopes in ((primal, slopes_z), (dual, slopes_u))
    )
    # What a solver has left of one flow's divergence works against the other's pressure.
    for proof, other in ((primal, dual), (dual, primal)):
        if proof.flow.recovery is not None:
            round_off += proof.flow.recovery.leftover_divergence() * other.equilibrium.size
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
    return Interval(total(geometry.comm, parts), widths.sum(axis=1), 1e-12 * total(geometry.comm, abs(parts)))
