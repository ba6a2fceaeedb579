"""The stress σ that balances the loads, and whose deviator is nearest to that of a given tensor.

The high modes of the loads are lifted cell by cell. The rest is hybridised. Its unknowns x are a velocity of degree
k − 1 in each cell and one of degree k on each facet, and G x is their weak gradient, of degree k. Then σ balances the
loads if (σ, G x) is their work on every x. The nearest such σ is the target plus r S(G x) plus a pressure, with
tr G x = 0. That constraint is met by an augmented Lagrangian. It only sharpens the bound: each iterate is in balance.

A symmetric S would leave the system singular. So it gains a little of the skew part of G x, less that part's mean in
the cell. The skew part of σ then keeps the target's mean, which is zero.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError

from ...elements import modes
from ...linalg.iterative import CONTRACTION, ConjugateGradients, has_stalled
from ...linalg.ksp import NotPositiveDefinite
from ...parallel.collectives import total, warn
from ...parallel.distributed import Gather
from ...solvers.choice import least_bytes
from ...solvers.direct.cellwise import cellwise_cholesky
from ...solvers.memory import available_bytes
from ...warnings import LowMemory
from .cells import deviator, skew_part
from .energy import Energy
from .loads import Loads
from .means import anchor, free_directions

#: The weight of the trace. A larger one needs fewer steps, until round-off takes over.
_GAMMA = 1e4
#: The most that γ r may be, and the least that γ may. Round-off in a stiff body must not outweigh what holds it.
_MOST_BULK, _LEAST_GAMMA = 1e9, 10.0
#: The range of the weight θ of the skew part. Within it, θ follows Korn's constant.
_SKEW_WEIGHTS = 1e-5, 1e-3
#: The number of matrix entries that one batch of cells may hold.
_BATCH = 2_000_000
#: The most steps that one search for the pressure takes. A channel needs about one for every 30 widths of its length.
_MOST_STEPS = 4000
#: The pressure is sought again while tr G x is above this share of the misfit, and still falls.
_DIVERGENCE_SHARE = 1e-6
_TOO_FLAT = "the equilibration did not converge; the cells may be too flat or too graded for double precision"


def stress_degree(dimension: int, p: int, symmetric: bool) -> int:
    """The degree k of the stress, for a velocity of degree p. In 2D degrees are cheap, and symmetry takes one."""
    return p + (dimension == 2) * (1 + symmetric)


@dataclass(frozen=True)
class Equilibrium:
    """A stress σ that balances the loads. All stresses and loads are divided by the least mean viscosity."""

    #: dev σ, at the degree of the loads.
    stress: np.ndarray
    #: The moments of the load less σ n, indexed (cell, facet, mode, component). They vanish in the free directions,
    #: but for a uniform pressure on each FlowRate.
    reactions: np.ndarray
    #: ‖σ‖_K, with its pressure.
    sizes: np.ndarray
    #: The size of the last correction. It exceeds the imbalance that is left, if `Equilibration.contracts`.
    defect: float


@dataclass
class _State:
    """σ, the load that it is to balance, and tr G x."""

    stress: np.ndarray
    load: np.ndarray
    divergence: np.ndarray

    def add(self, factor: float, other: "_State") -> None:
        self.stress += factor * other.stress
        self.load += factor * other.load
        self.divergence += factor * other.divergence


class Equilibration:
    """The factorised system of one mesh. It serves any data; `destroy` frees it."""

    def __init__(self, energy: Energy) -> None:
        self.energy = energy
        self.cells = cells = energy.cells
        self._weights = energy.weighing.soft_means
        self._gamma = np.clip(_MOST_BULK / self._weights, _LEAST_GAMMA, _GAMMA)
        self._theta = np.clip(0.1 * energy.korn**-2, *_SKEW_WEIGHTS) if energy.symmetric else None
        self.comm = cells.discrete.comm
        geometry = cells.geometry
        d = cells.dimension
        self.degree = stress_degree(d, cells.discrete.degree, energy.symmetric)
        #: Whether a search for the pressure has stopped at its limit. σ is then in balance, but not the nearest.
        self.was_cut_short = False
        self._inside = d * modes.count(d, self.degree - 1)
        self._block = d * modes.count(d - 1, self.degree)
        needed = least_bytes(geometry.cell_count, cells.discrete.degree, d, "guaranteed")
        free = available_bytes(self.comm)
        if needed > free:
            message = (
                f"the guaranteed bound may need {needed / 1e9:.2g} GB of memory, and {free / 1e9:.2g} GB can be used"
            )
            warn(LowMemory.about("the guaranteed bound", message), self.comm)
        numbers = geometry.facets.indices.astype(np.int64)
        unknowns = (self._block * numbers[..., None] + np.arange(self._block)).reshape(-1, (d + 1) * self._block)
        self._unknowns = Gather(self.comm, self._block * geometry.facets.size, unknowns)
        self._solver = cellwise_cholesky(geometry, unknowns, self._unknowns.size)
        self._solver.add(self._condensed())
        try:
            self._solver.factorise()
        except NotPositiveDefinite:
            raise ConvergenceError(_TOO_FLAT) from None

    def destroy(self) -> None:
        self._solver.destroy()

    def _cell_matrices(self, which: slice) -> np.ndarray:
        """(`_law` of G x, G x) in these cells, on pairs (row of the moments, component)."""
        cells = self.cells
        d = self.cells.dimension
        gradients = modes.moments(d, self.degree) @ cells.to_regular[which, None]  # (cell, row, mode, direction)
        count, rows, size, _ = gradients.shape
        whole = gradients.reshape(count, rows, size * d)
        traces = gradients.swapaxes(2, 3).reshape(count, -1, size)
        pairs = traces @ traces.swapaxes(1, 2)
        matrices = self._gamma[which, None, None] * pairs
        scalar = whole @ whole.swapaxes(1, 2)
        if self._theta is not None:
            theta = self._theta[which, None, None]
            means = traces[..., :1] * traces[:, None, :, 0]
            # G:Gᵀ is tr G tr G with the two components exchanged.
            matrices += (
                ((1 - theta) * pairs + theta * means)
                .reshape(count, rows, d, rows, d)
                .swapaxes(2, 4)
                .reshape(pairs.shape)
            )
            scalar = (1 + theta) * scalar - theta * gradients[:, :, 0] @ gradients[:, :, 0].swapaxes(1, 2)
        for i in range(d):
            matrices[:, i::d, i::d] += scalar
        return matrices * (self._weights * cells.geometry.volume)[which, None, None]

    def _law(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of σ that goes with G x, without its term in γ; and that term's pressure."""
        stress = self.energy.strain(gradient) * self._weights[:, None, None, None]
        if self._theta is not None:
            stress[:, 1:] += skew_part(gradient[:, 1:]) * (2 * self._theta * self._weights)[:, None, None, None]
        return stress, np.trace(gradient, axis1=2, axis2=3) * (self._gamma * self._weights)[:, None]

    def _impose_conditions(self, condensed: np.ndarray, which: slice) -> None:
        """Take the directions that the conditions fix out of these cells' matrices."""
        geometry = self.cells.geometry
        d = self.cells.dimension
        for facet in range(d + 1):
            outer = geometry.on_boundary[which, facet]
            own = slice(facet * self._block, (facet + 1) * self._block)
            free = np.kron(np.eye(self._block // d)[None], self.cells.free[which, facet][outer])
            scale = np.einsum("cii->c", condensed[outer, own, own])[:, None, None]
            scale /= self._gamma[which][outer, None, None] * self._block
            condensed[outer, own] = free @ condensed[outer, own]
            condensed[outer, :, own] = condensed[outer, :, own] @ free
            condensed[outer, own, own] += scale * (np.eye(self._block) - free)

    def _condensed(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The cells' blocks of the system on the facets. What eliminates each cell's own unknowns is kept."""
        geometry = self.cells.geometry
        d = self.cells.dimension
        inside = self._inside
        block = self._block
        width = (d + 1) * block
        self._inverse = np.zeros((geometry.size, inside, inside))
        self._coupling = np.zeros((geometry.size, inside, width))
        translations = free_directions(self.cells.discrete)
        springs = (
            (anchor(geometry) * self._weights)[:, None, None]
            * geometry.diameter[:, None, None] ** (d - 2)
            * (translations.T @ translations)
        )
        step = max(_BATCH // (inside + width) ** 2, 1)
        for which in (slice(start, start + step) for start in range(0, geometry.size, step)):
            matrices = self._cell_matrices(which)
            matrices[:, :d, :d] += springs[which]
            self._inverse[which] = np.linalg.inv(matrices[:, :inside, :inside])
            self._coupling[which] = np.linalg.solve(matrices[:, :inside, :inside], matrices[:, :inside, inside:])
            condensed = matrices[:, inside:, inside:] - matrices[:, inside:, :inside] @ self._coupling[which]
            self._impose_conditions(condensed, which)
            yield which, condensed

    def _in_free_directions(self, values: np.ndarray) -> np.ndarray:
        geometry = self.cells.geometry
        d = self.cells.dimension
        vectors = values.reshape(geometry.size, d + 1, self._block // d, d)
        outer = geometry.on_boundary
        vectors[outer] = vectors[outer] @ self.cells.free[outer]
        return vectors.reshape(values.shape)

    def _balance(self, state: _State) -> float:
        """Correct σ to balance its load. Return the `_work` of the change in its deviator."""
        cells = self.cells
        d = self.cells.dimension
        inside = self._inside
        residual = (state.load - cells.moments(state.stress, self.degree)).reshape(-1, inside + (d + 1) * self._block)
        side = self._in_free_directions(residual[:, inside:] - (residual[:, None, :inside] @ self._coupling)[:, 0])
        outer = self._in_free_directions(self._unknowns.read(self._solver.solve(self._unknowns.add(side))))
        inner = self._inverse @ residual[:, :inside, None] - self._coupling @ outer[..., None]
        gradient = cells.weak_gradient(np.hstack([inner[..., 0], outer]).reshape(state.load.shape), self.degree)
        change, pressure = self._law(gradient)
        state.stress += change + pressure[..., None, None] * np.eye(d)
        state.divergence += np.trace(gradient, axis1=2, axis2=3)
        return self._work(deviator(change))

    @cached_property
    def contracts(self) -> bool:
        """Whether a correction is at most half of the one before. Round-off spoils that first for a smooth load."""
        geometry = self.cells.geometry
        d = self.cells.dimension
        size = modes.count(self.cells.dimension, self.degree)
        load = np.zeros((geometry.size, (self._inside + (d + 1) * self._block) // d, d))
        load[:, 0] = geometry.volume[:, None] * np.sqrt([2, 3, 5][:d])
        state = _State(np.zeros((geometry.size, size, d, d)), load, np.zeros((geometry.size, size)))
        first, second = self._balance(state), self._balance(state)
        return second <= CONTRACTION * first + 1e-15 * self._work(state.stress)

    def _product(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.comm, self.cells.products(first, second))

    def _work(self, stress: np.ndarray) -> float:
        """A bound on the work that this stress does on a divergence-free field of unit energy."""
        return math.sqrt(total(self.comm, self.energy.roughly(stress) ** 2))

    def _nearness(self, first: np.ndarray, second: np.ndarray) -> float:
        """The product of deviators in which σ is nearest to the target."""
        products = self.cells.products(first, second)
        if self._theta is not None:
            products += (1 / self._theta - 1) * self.cells.products(skew_part(first), second)
        return total(self.comm, products / self._weights)

    def _pressure_for(self, divergence: np.ndarray) -> np.ndarray:
        """The preconditioner of the search for the pressure."""
        return divergence * (self._gamma / _GAMMA * self._weights)[:, None]

    def _divergence_norm(self, state: _State) -> float:
        return math.sqrt(self._product(self._pressure_for(state.divergence), state.divergence))

    def _find_pressure(self, state: _State, enough: float) -> None:
        """Reduce the norm of tr G x to `enough`, by conjugate gradients on the pressure."""
        volume = self.cells.geometry.volume
        identity = np.eye(self.cells.dimension)
        softness = 1 / (self._gamma * self._weights)
        softness /= total(self.comm, softness * volume)

        def schur_complement(pressure: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            response = _State(pressure[..., None, None] * identity, np.zeros_like(state.load), np.zeros_like(pressure))
            self._balance(response)
            return -response.divergence, response.stress

        enough = max(enough, 1e-7 * self._divergence_norm(state))
        cg = ConjugateGradients(state.divergence, schur_complement, self._pressure_for, self._product)
        for _ in range(_MOST_STEPS):
            if not self.cells.discrete.boundary.has_open:  # the mean is then round-off, which no pressure can change
                state.divergence[:, 0] -= total(self.comm, state.divergence[:, 0] * volume) * softness
            if cg.squared_residual() <= enough**2 or (step := cg.step()) is None:
                break
            state.stress += step.length * step.response
        else:
            self.was_cut_short = True

    @cached_property
    def _flow_rate_ports(self) -> list[_State]:
        """The stress of a unit normal traction on each FlowRate; but not on the last, if no pressure is given."""
        cells = self.cells
        boundary = self.cells.discrete.boundary
        geometry = self.cells.geometry
        d = self.cells.dimension
        states = []
        for facets in boundary.flow_rate_ports if boundary.fixes_pressure else boundary.flow_rate_ports[:-1]:
            traction = modes.padded(
                ((facets * geometry.facet_area)[..., None] * geometry.normal)[:, :, None], self._block // d, 2
            )
            load = cells.joined(np.zeros((geometry.size, self._inside // d, d)), traction)
            states.append(self._solved(load, np.zeros((geometry.size, modes.count(d, self.degree), d, d)), [])[0])
        return states

    def _solved(self, load: np.ndarray, target: np.ndarray, flow_rate_ports: list[_State]) -> tuple[_State, float]:
        """Balance σ and improve its pressure in turn. Return the result, and the size of the last correction."""
        state = _State(target.copy(), load.copy(), np.zeros(target.shape[:2]))
        last_change = last_divergence = math.inf
        port_stresses = [deviator(port.stress) for port in flow_rate_ports]
        gram = np.array([[self._nearness(a, b) for a in port_stresses] for b in port_stresses])
        for step in range(30):
            change = self._balance(state)
            misfit = self._work(deviator(state.stress - target))
            size = self._work(state.stress)
            divergence = self._divergence_norm(state)
            is_at_round_off = has_stalled(change, last_change) and change <= 1e-7 * misfit + 1e-11 * size
            is_balanced = is_at_round_off or change <= 1e-9 * misfit + 1e-15 * size
            could_be_nearer = _DIVERGENCE_SHARE * misfit + 1e-17 * size < divergence < 0.1 * last_divergence
            if step and is_balanced and (self.was_cut_short or not could_be_nearer):
                return state, change
            last_change = change
            last_divergence = divergence
            if not (step and self.was_cut_short):
                self._find_pressure(state, 1e-10 * misfit + 1e-18 * size)
            if flow_rate_ports:
                factors = np.linalg.solve(
                    gram, [self._nearness(stress, target - state.stress) for stress in port_stresses]
                )
                for factor, port in zip(factors, flow_rate_ports, strict=True):
                    state.add(factor, port)
        raise ConvergenceError(_TOO_FLAT)

    def nearest(self, loads: Loads, target: np.ndarray) -> Equilibrium:
        """The stress that balances the `loads`, and whose deviator is nearest to that of `target`."""
        cells = self.cells
        geometry = self.cells.geometry
        d = self.cells.dimension
        k = self.degree
        inside = loads.in_cells * geometry.volume[:, None, None]
        outer = loads.on_facets * geometry.facet_area[..., None, None]
        low_inside = inside[:, : self._inside // d]
        low_outer = outer[:, :, : self._block // d]
        load = cells.joined(low_inside, low_outer)
        low_inside[:], low_outer[:] = 0, 0
        lift = cells.lifted_symmetrically if self.energy.symmetric else cells.lifted
        lifted = lift(cells.joined(inside, outer), loads.degree)
        size = modes.count(d, k)
        state, defect = self._solved(load, modes.padded(target, size) - lifted[:, :size], self._flow_rate_ports)
        lifted[:, :size] += state.stress
        reactions = cells.split(load - cells.moments(state.stress, k), k)[1] * geometry.on_boundary[..., None, None]
        return Equilibrium(deviator(lifted), reactions, cells.norms(state.stress), defect)

    def unloaded(self, target: np.ndarray) -> tuple[np.ndarray, float]:
        """The deviator of the stress that balances no load and is nearest to `target`; and its defect."""
        d = self.cells.dimension
        load = np.zeros((len(target), (self._inside + (d + 1) * self._block) // d, d))
        state, defect = self._solved(load, target, self._flow_rate_ports)
        return deviator(state.stress), defect
