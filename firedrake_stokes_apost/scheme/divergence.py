"""The discrete divergence B, and cheap ways to invert it and its transpose.

A pressure is an array indexed (cell, mode): its coefficients in each cell's orthonormal reference basis, the constant
first. So is B u, which holds the moments of div u. Then B is the same small matrix in every cell, but for a sign.
Its non-constant modes are inverted cell by cell, with the interior dofs. Only the first dof of each facet carries a
flux, so the constant mode needs one graph Laplacian, with one unknown for each cell.
"""

import math

import numpy as np
from firedrake import ConvergenceError

from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..parallel.collectives import total
from .cell_graph import CellGraph
from .discretisation import Discretisation


class Divergence:
    """(q, div v) on an H(div) element, with u·n fixed on walls and slip facets."""

    def __init__(self, discrete: Discretisation, element: Element, graph: CellGraph | None = None) -> None:
        self.discrete = discrete
        self.element = element
        self.nodes = discrete.spaces.nodes(element)
        self._graph = graph or CellGraph(discrete.geometry, discrete.boundary.open)
        #: B on the reference cell, indexed (dof, mode).
        self._matrix = reference_cell.divergence(element)
        #: Each cell's orientation, as a column.
        self._sign = np.sign(discrete.geometry.determinant)[:, None]
        #: The diagonal of each cell's pressure mass matrix, as a column.
        self.mass = abs(discrete.geometry.determinant)[:, None]
        self._interior_dofs = element.interior_dofs()
        self._flux_dofs = element.facet_dofs()[:, 0]
        #: What each facet's flux dof adds to the constant mode of B u, indexed (cell, facet).
        self._unit_outflow = self._sign * self._matrix[self._flux_dofs, 0]
        #: Takes a functional's values on the interior dofs to the non-constant modes, indexed (dof, mode).
        self._to_higher_modes = np.linalg.pinv(self._matrix[self._interior_dofs, 1:]).T

    @classmethod
    def of(cls, discrete: Discretisation, earlier: "Divergence | None" = None) -> "Divergence":
        """On the velocity's element. It shares the factorisation of an `earlier` one with the same boundary."""
        graph = earlier._graph if earlier and earlier.discrete.boundary is discrete.boundary else None
        return cls(discrete, discrete.spaces.velocity_element, graph)

    def of_cells(self, dofs: np.ndarray) -> np.ndarray:
        """B u, from the dofs of u indexed (cell, dof)."""
        return self._sign * (dofs @ self._matrix)

    def apply(self, velocity: np.ndarray) -> np.ndarray:
        """The divergence of the velocity, tested with each pressure mode: B u."""
        return self.of_cells(self.nodes.read(velocity))

    def transpose(self, pressure: np.ndarray) -> np.ndarray:
        """The work of the pressure on each basis function of the velocity: Bᵀ p."""
        return self.nodes.add((self._sign * pressure) @ self._matrix.T)

    def norm(self, moments: np.ndarray) -> float:
        """‖div u‖, given B u."""
        return math.sqrt(total(self.discrete.comm, moments**2 / self.mass))

    def balanced(self, moments: np.ndarray) -> np.ndarray:
        """B u without its mean, which on a closed domain no change of the free dofs can reach."""
        if not self.discrete.boundary.has_open:
            mean = total(self.discrete.comm, moments[:, 0]) / total(self.discrete.comm, self.mass)
            moments[:, :1] -= self.mass * mean
        return moments

    def on(self, element: Element) -> "Divergence":
        """The divergence of another element, which shares this one's factorisation."""
        return Divergence(self.discrete, element, self._graph)

    def _pressure_drops(self, functional: np.ndarray) -> np.ndarray:
        """The `CellGraph.drops` of a piecewise constant p, given Bᵀp. They hold on the facets whose flux is free."""
        return self.nodes.read(functional)[:, self._flux_dofs] / self._unit_outflow

    def rounding(self, load: np.ndarray) -> float:
        """About how far the round-off in `load` moves the velocity's gradient: ε times its pressure's norm."""
        geometry = self.discrete.geometry
        is_free = self._graph.conductance > 0
        slopes = self._pressure_drops(load) * is_free / geometry.height  # (cell, facet)
        gradient_norm = math.sqrt(total(geometry.comm, slopes**2 * self.mass))
        return float(np.finfo(float).eps) * geometry.extent * gradient_norm

    def lift(self, velocity: np.ndarray, sources: np.ndarray | None = None) -> np.ndarray:
        """Make a `velocity` of constant divergence in each cell divergence-free, keeping its constrained dofs.

        With `sources`, its divergence gets those integrals over the cells instead.
        """
        graph = self._graph
        wanted = 0.0 if sources is None else sources[:, None] * math.sqrt(math.factorial(self.discrete.dimension))
        for _ in range(2):  # the second pass removes the round-off of the first
            excess = self.balanced(self.apply(velocity) - wanted)[:, 0]  # (cell,)
            outflows = graph.outflows(excess)  # (cell, facet)
            change = np.zeros(self.nodes.indices.shape)  # (cell, dof)
            change[:, self._flux_dofs] = outflows / self._unit_outflow
            velocity = velocity - self.nodes.mean(change)
        return velocity

    def potential(self, functional: np.ndarray) -> np.ndarray:
        """The pressure p with Bᵀp = `functional` on the free dofs, or a close fit if there is none.

        Its mean is zero unless there is an open boundary.
        """
        graph = self._graph
        pressure = np.zeros((self.discrete.geometry.size, self._matrix.shape[1]))
        on_interior = self.nodes.read(functional)[:, self._interior_dofs]  # (cell, dof)
        pressure[:, 1:] = self._sign * (on_interior @ self._to_higher_modes)
        wanted_drops = self._pressure_drops(functional - self.transpose(pressure))  # (cell, facet)
        for _ in range(2):  # least squares for the constants, and again for its round-off
            misfit = wanted_drops - graph.drops(pressure[:, 0])
            pressure[:, 0] += graph.solver.solve((graph.conductance * misfit).sum(axis=1))
        if not math.isfinite(total(self.discrete.comm, pressure)):
            raise ConvergenceError("the pressure is not finite")
        return self.balanced(pressure * self.mass) / self.mass
