"""A flow's error in each cell, from its distance to the flow of another degree on the same mesh.

No weight holds a cell's diameter, so this holds on cells of any shape.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl

from ...elements import modes, reference_cell
from ...parallel.collectives import total
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow, gradient_squares, strain_squares
from .jumps import Jumps

#: The factor on the squared errors. It was fixed on half of the flows in tests/known_goals.py.
MARGIN = 1.75
#: In a curved cell the distance shows less of a goal's error, and much of that lies in the penalty on the jumps.
#: These are the factors there on the squared distance, and on `Jumps.penalised`.
_CURVED = 1.5, 3.0
#: A cell dwarfs one that it touches if its diameter is this many times as large.
_ABRUPT = 6.5
#: The most by which a squared error is taken to exceed the squared distance.
MOST_GROWTH = 10


class Indicators(NamedTuple):
    """What a residual estimator says of a flow, for the data that no degree sees. Each gives a square for each cell."""

    rough: Callable[[Flow], np.ndarray]
    unweighted: Callable[[Flow], np.ndarray]


def _difference(lower: Flow, higher: Flow) -> Flow:
    elements = (flow.discrete.spaces.element("DG", flow.degree) for flow in (lower, higher))
    raised = reference_cell.embedding(*elements).T @ lower.cell_values()
    return dataclasses.replace(higher, given_values=higher.cell_values() - raised)


def _energies(flow: Flow) -> np.ndarray:
    """The squared energy norm in each cell, with the viscosity as it varies inside the cell."""
    discrete, viscosity = flow.discrete, flow.discrete.viscosity
    if viscosity.is_pointwise:
        u = flow.broken_velocity()
        density = viscosity.value * ufl.inner(viscosity.tangent(u), ufl.grad(u))
        measure = ufl.dx(degree=2 * flow.degree - 2 + viscosity.weight_in_cells.degree)
        form = density * discrete.spaces.test_function(0, None) * measure
        return abs(discrete.quadrature.integrate(form, "the viscosity")[:, 0]) + flow.reaction_energies
    squares = flow.cell_energies()
    if (samples := viscosity.samples) is not None:  # a cell that a jump cuts deforms in its soft part
        squares *= np.where(samples.rough, samples.soft_means / viscosity.in_cells, 1)
    if samples is not None and (steep := samples.steep & ~samples.rough).any():
        d = discrete.dimension
        points, weights = reference_cell.quadrature(d, 2 * flow.degree - 2 + samples.degree)
        basis = reference_cell.orthonormal(d, flow.degree - 1, points)
        at_points = np.einsum("cmij,mq->cqij", flow.gradient_modes()[steep], basis)
        weights = weights * (samples.modes[steep] @ reference_cell.orthonormal(d, samples.degree, points))
        squares[steep] = abs((strain_squares if viscosity.symmetric else gradient_squares)(at_points, weights))
    return squares + flow.reaction_energies


def _highest_modes(flow: Flow) -> np.ndarray:
    """The velocity's modes of its highest degree, indexed (cell, mode, component)."""
    d, p = flow.discrete.dimension, flow.degree
    return np.linalg.inv(reference_cell.from_orthonormal(d, p)).T[modes.count(d, p - 1) :] @ flow.cell_values()


def _highest_energies(flow: Flow) -> np.ndarray:
    """The energy of the gradient's highest modes in each cell."""
    first = modes.count(flow.discrete.dimension, flow.degree - 2) if flow.degree > 1 else 0
    return flow.discrete.viscosity.in_cells * gradient_squares(flow.gradient_modes()[:, first:])


def _share_left(discrete: Discretisation, lower: np.ndarray, higher: np.ndarray) -> np.ndarray:
    """The ratio of two degrees' energies round each cell. In one cell alone, either may vanish by chance."""
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    both = np.repeat(np.column_stack([lower, higher])[:, None], discrete.dimension + 1, axis=1)
    sums = vertices.read(vertices.add(both))  # (cell, corner, degree)
    return (sums[..., 1] / np.maximum(sums[..., 0], 1e-3 * sums[..., 1] + 1e-300)).mean(axis=1)


def _dwarfs_a_neighbour(discrete: Discretisation) -> np.ndarray:
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    fineness = np.broadcast_to(1 / discrete.geometry.diameter[:, None], vertices.indices.shape)
    return (vertices.read(vertices.maximum(fineness)) > _ABRUPT * fineness).any(axis=1)


@dataclass(frozen=True, eq=False)
class LocalErrors:
    """About the energy norm of a flow's error in each owned cell."""

    #: The squared distance between the two flows, and the factor by which the squared error may exceed it.
    squares: np.ndarray
    growth: np.ndarray
    #: The energy of the layers that would mend the `Jumps` of the higher degree, indexed (cell, facet).
    layers: np.ndarray
    layer_viscosities: np.ndarray
    #: What rough data may hide from both.
    rough: np.ndarray
    #: The flow of the other degree, and the higher less the lower.
    other: Flow
    difference: Flow
    #: The highest modes of the higher degree. They show the directions in which the error varies.
    shape: np.ndarray
    #: Whether the two flows differ by round-off alone.
    is_exact: bool

    @property
    def seen(self) -> np.ndarray:
        """The part that the other degree shows, with its margin."""
        return np.sqrt(MARGIN * (self.growth * self.squares + self.layers.sum(axis=1)))

    @property
    def cells(self) -> np.ndarray:
        return np.hypot(self.seen, self.rough)

    @classmethod
    def of(cls, flow: Flow, other: Flow, indicators: Indicators, primal: "LocalErrors | None" = None) -> "LocalErrors":
        """For a dual, `primal` has the errors of the flow about which a viscosity law was linearised."""
        discrete = flow.discrete
        lower, higher = sorted((flow, other), key=lambda each: each.degree)
        difference = _difference(lower, higher)
        squares = _energies(difference)
        jumps, lower_jumps = Jumps(higher), Jumps(lower).penalised()
        viscosities = primal.layer_viscosities if primal else jumps.layer_viscosities()
        layers = jumps.closing(viscosities) + jumps.relieving()
        # If a degree leaves this share of the squared error, the distance shows the rest.
        left = np.maximum(
            _share_left(discrete, lower_jumps, jumps.penalised()),
            _share_left(discrete, _highest_energies(lower), _highest_energies(higher)),
        )
        growth = 1 / np.maximum(1 - left, 1 / MOST_GROWTH)
        # A long cell takes up what far smaller ones do to the flow with an error that falls only like 1/p.
        growth = np.maximum(growth, _dwarfs_a_neighbour(discrete) * (1 + lower.degree))
        if (samples := discrete.viscosity.samples) is not None:
            growth[samples.rough] = 1  # no degree converges in such a cell, so it has a term of its own
        rough = indicators.rough(flow)
        noise = lower.algebraic_error + higher.algebraic_error
        is_exact = total(discrete.comm, squares) <= noise**2
        if is_exact:  # a symmetry may hide the data from both degrees, but not from the residuals
            residuals = indicators.unweighted(flow)
            is_exact = total(discrete.comm, residuals) <= (100 * discrete.geometry.aspect**2 * noise) ** 2
            rough = rough if is_exact else rough + residuals
        squares = np.where(discrete.geometry.curved, np.dot(_CURVED, [squares, lower_jumps]), squares)
        shape = _highest_modes(higher)
        return cls(squares, growth, layers, viscosities, np.sqrt(rough), other, difference, shape, is_exact)
