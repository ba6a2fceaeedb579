"""Bounds the work of the load's quadrature errors, which meet the mean motion of v in each cell, by the energy of v."""

import math

import numpy as np

from ...meshes.geometry import Geometry, centroids
from ...parallel.collectives import anywhere, largest, smallest, total
from ...scheme.cell_graph import CellGraph
from ...scheme.discretisation import Discretisation
from ...scheme.free_motions import FreeMotions
from .cells import Cells, has_traction
from .energy import Energy


def free_directions(discrete: Discretisation) -> np.ndarray:
    """The translations that the conditions leave free, as orthonormal rows. Along them, v has mean 0 on `anchor`."""
    return FreeMotions(discrete).motions[:, : discrete.dimension]


def anchor(geometry: Geometry) -> np.ndarray:
    """One of the largest cells, the same on any number of ranks."""
    large = geometry.volume >= (1 - 1e-6) * largest(geometry.comm, geometry.volume)
    centres = centroids(geometry.vertices)
    found = geometry.comm.allgather(min(centres[large].tolist(), default=None))
    return (centres == min(centre for centre in found if centre is not None)).all(axis=1)


def _flux_norms(cells: Cells, sources: np.ndarray, outlets: np.ndarray) -> np.ndarray:
    """‖φ‖_K for a lowest-order Raviart–Thomas φ that carries the sources to the outlets."""
    geometry = cells.geometry
    d = cells.dimension
    fluxes = CellGraph(geometry, outlets).outflows(sources) / (d * geometry.volume[:, None])
    corners = fluxes.sum(axis=1)[:, None, None] * cells.sides - fluxes[:, None] @ cells.sides  # φ at each
    squares = (corners**2).sum(axis=(1, 2)) + (corners.sum(axis=1) ** 2).sum(axis=1)
    return np.sqrt(squares * geometry.volume / ((d + 1) * (d + 2)))


def _held_directions(cells: Cells, held: np.ndarray, known: np.ndarray) -> list[tuple[float, np.ndarray]] | None:
    """Complete the `known` rows to a basis, with directions that some boundary facet's projector `held` keeps.

    For each direction, return its weight in a bound on a vector's length, and the facets that keep it.
    Return None if there is no such basis.
    """
    d = held.shape[-1]
    on_boundary = cells.geometry.on_boundary
    rows = list(known)
    while len(rows) < d:
        remaining = np.eye(d) - np.linalg.pinv(np.reshape(rows, (-1, d))) @ np.reshape(rows, (-1, d))
        candidates = (remaining @ held[on_boundary]).reshape(-1, d)
        lengths = np.linalg.norm(candidates, axis=1)
        ranked = np.column_stack([lengths.round(9), candidates.round(9), candidates])
        best = np.array(max(cells.discrete.comm.allgather(max(ranked.tolist(), default=[])))[-d:])
        if np.linalg.norm(best) < 1e-9:
            return None
        rows.append(best / np.linalg.norm(best))
    weights = np.linalg.norm(np.linalg.inv(rows), axis=0)
    return [
        (weight, on_boundary & (np.linalg.norm(held @ row - row, axis=2) < 1e-12))
        for weight, row in zip(weights, rows, strict=True)
    ]


def _of_forces(cells: Cells, masses: np.ndarray) -> np.ndarray | None:
    """Numbers c_K with Σ m_K |mean_K v| ≤ Σ c_K ‖∇v‖_K.

    ∫ |v| div φ ≤ ∫ |φ| |∇v|, if φ leaves the domain only where v is zero. Without walls, each direction has its φ.
    """
    discrete = cells.discrete
    geometry = cells.geometry
    if anywhere(discrete.comm, discrete.boundary.wall):
        return _flux_norms(cells, masses, discrete.boundary.wall)
    translations = free_directions(discrete)
    if (directions := _held_directions(cells, np.eye(cells.dimension) - cells.free, translations)) is None:
        return None
    bounds = np.zeros(geometry.size)
    for index, (weight, outlets) in enumerate(directions):
        sink = total(discrete.comm, masses) * anchor(geometry) * (index < len(translations))
        bounds += weight * (
            sink * cells.poincare / np.sqrt(geometry.volume) + _flux_norms(cells, masses - sink, outlets)
        )
    return bounds


def _of_torques(cells: Cells, torques: np.ndarray) -> np.ndarray | None:
    """Numbers c_K with Σ t_K |ω_K| ≤ Σ c_K ‖∇v − its mean skew part‖_K, where ω_K is the mean angular velocity.

    The torques are carried through the facets to those that keep v from turning. Across a facet, ω changes by no more
    than the distance there between the two cells' rigid motions allows.
    """
    boundary = cells.discrete.boundary
    geometry = cells.geometry
    d = cells.dimension
    held = boundary.closed[..., None, None] * 1.0
    if d == 3:  # a slip wall holds the turns about the axes in it, and a port those about its normal
        held = (
            boundary.wall[..., None, None] * np.eye(3) + (boundary.slip | boundary.port)[..., None, None] * cells.free
        )
    if (directions := _held_directions(cells, held, np.zeros((0, held.shape[-1])))) is None:
        return None
    carried = sum(weight * abs(CellGraph(geometry, outlets).outflows(torques)) for weight, outlets in directions)
    least_moment = np.linalg.norm(cells.tangents, -2, axis=(2, 3)) ** 2 * geometry.facet_area / (d * (d + 1))
    return (carried * cells.trace_constant / np.sqrt(least_moment)).sum(axis=1)


def lost_work(energy: Energy, masses: np.ndarray) -> float | None:
    """The most work that errors of these sizes in the cells' loads do on a test field of unit energy; or None."""
    cells = energy.cells
    comm = cells.discrete.comm
    if not total(comm, masses):
        return 0.0
    if (bounds := _of_forces(cells, masses)) is None:
        return None
    if energy.symmetric:
        root = np.sqrt(2 * cells.geometry.volume)  # ‖∇v‖_K of a unit rotation
        bounds = bounds + masses * cells.geometry.diameter / root
        if not has_traction(cells.discrete):
            return math.sqrt(total(comm, bounds**2) / smallest(comm, energy.weighing.low))
        if (more := _of_torques(cells, root * bounds)) is None:
            return None
        bounds = bounds + more
    return math.sqrt(total(comm, (bounds * energy.gradient_per_energy) ** 2))
