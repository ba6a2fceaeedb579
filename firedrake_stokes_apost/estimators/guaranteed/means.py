"""Bounds Σ_K m_K |mean_K v| by ‖∇v‖, for the v that meet the conditions. The m_K are the load's quadrature errors."""

import math

import numpy as np

from ...meshes.geometry import Geometry, centroids
from ...parallel.collectives import anywhere, largest, total
from ...scheme.cell_graph import CellGraph
from ...scheme.discretisation import Discretisation
from ...scheme.free_motions import FreeMotions
from .cells import Cells


def free_directions(discrete: Discretisation) -> np.ndarray:
    """The translations that the conditions leave free, as orthonormal rows. Along them, v has mean 0 on `anchor`."""
    return FreeMotions(discrete).motions[:, : discrete.dimension]


def anchor(geometry: Geometry) -> np.ndarray:
    """One of the largest cells, the same on any number of ranks."""
    large = geometry.volume >= (1 - 1e-6) * largest(geometry.comm, geometry.volume)
    centres = centroids(geometry.vertices)
    found = geometry.comm.allgather(min(centres[large].tolist(), default=None))
    return (centres == min(centre for centre in found if centre is not None)).all(axis=1)


def _flux_norm(cells: Cells, sources: np.ndarray, outlets: np.ndarray) -> float:
    """‖φ‖ for a lowest-order Raviart–Thomas φ that carries the sources to the outlets."""
    geometry = cells.geometry
    d = cells.dimension
    fluxes = CellGraph(geometry, outlets).outflows(sources) / (d * geometry.volume[:, None])
    corners = fluxes.sum(axis=1)[:, None, None] * cells.sides - fluxes[:, None] @ cells.sides  # φ at each
    squares = (corners**2).sum(axis=(1, 2)) + (corners.sum(axis=1) ** 2).sum(axis=1)
    return math.sqrt(total(geometry.comm, squares * geometry.volume) / ((d + 1) * (d + 2)))


def _held_directions(cells: Cells, known: np.ndarray) -> np.ndarray:
    """Directions that complete the `known` rows to a basis. Along each, v vanishes on some facet."""
    d = cells.dimension
    rows = list(known)
    held = np.eye(d) - cells.free[cells.geometry.on_boundary]
    while len(rows) < d:
        remaining = np.eye(d) - np.linalg.pinv(np.reshape(rows, (-1, d))) @ np.reshape(rows, (-1, d))
        candidates = (remaining @ held).reshape(-1, d)
        lengths = np.linalg.norm(candidates, axis=1)
        ranked = np.column_stack([lengths.round(9), candidates.round(9), candidates])
        best = np.array(max(cells.discrete.comm.allgather(max(ranked.tolist(), default=[])))[-d:])
        rows.append(best / np.linalg.norm(best))
    return np.array(rows)


def mean_bound(cells: Cells, masses: np.ndarray) -> float:
    """∫ |v| div φ ≤ ‖φ‖ ‖∇v‖, if φ leaves the domain only where v is zero. Without walls, each direction has its φ."""
    discrete = cells.discrete
    geometry = cells.geometry
    whole = total(cells.discrete.comm, masses)
    if not whole:
        return 0.0
    if anywhere(discrete.comm, discrete.boundary.wall):
        return _flux_norm(cells, masses, discrete.boundary.wall)
    translations = free_directions(discrete)
    bound = 0.0
    directions = _held_directions(cells, translations)
    for index, weight in enumerate(np.linalg.norm(np.linalg.inv(directions), axis=0)):
        outlets = geometry.on_boundary & (np.linalg.norm(cells.free @ directions[index], axis=2) < 1e-12)
        if index < len(translations):
            sink = whole * anchor(geometry)
            bound += weight * total(discrete.comm, sink * cells.poincare / np.sqrt(geometry.volume))
            bound += weight * _flux_norm(cells, masses - sink, outlets)
        else:
            bound += weight * _flux_norm(cells, masses, outlets)
    return bound
