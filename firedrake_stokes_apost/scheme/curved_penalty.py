"""The trace inequality on strongly curved cells, where a velocity's gradient is far from a polynomial."""

import numpy as np

from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..meshes.curved.derivatives import piola_gradients
from ..meshes.curved.mapping import in_curved_cells, slightly_higher
from ..meshes.curved.maps import Maps, determinants
from .discretisation import Discretisation

#: While det F stays above this, the default penalty's margin covers a cell. That is only checked numerically.
_GENTLE = 0.75


def _gradients(maps: Maps, element: Element, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∇v at barycentric `points`, indexed (cell, function, point, component, direction); and F there."""
    basis = Element("DG", maps.dimension, element.degree)
    on_reference = np.moveaxis(element.values(basis.nodes()), 2, 1)  # (function, node, component)
    edges = maps.corners[:, 1:] - maps.corners[:, :1]
    straight = on_reference @ (edges / determinants(edges)[:, None, None])[:, None]
    return piola_gradients(maps, basis, straight, points[:, 1:]), maps.gradient(points)


def _gram(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From values indexed (cell, function, point, ...) and weights indexed (cell, point)."""
    scaled = (np.moveaxis(values, (0, 2), (-2, -1)) * np.sqrt(weights)).reshape(values.shape[1], -1, *weights.shape)
    rows = scaled.transpose(2, 0, 1, 3).reshape(*values.shape[:2], -1)
    return rows @ rows.swapaxes(1, 2)


def _factors(discrete: Discretisation, cells: np.ndarray) -> np.ndarray:
    geometry, d, p, element = discrete.geometry, discrete.dimension, discrete.degree, discrete.spaces.velocity_element
    maps = geometry.maps[cells]
    halves = 1 + discrete.viscosity.symmetric

    def strains(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, gradient = _gradients(maps, element, points)
        return slopes + discrete.viscosity.symmetric * slopes.swapaxes(3, 4), gradient

    points, weights = reference_cell.compact_quadrature(d, in_curved_cells(d, slightly_higher(2 * p - 2)))
    strain, gradient = strains(reference_cell.barycentric(points).T)
    energy = _gram(strain, weights * determinants(gradient) * geometry.volume[cells, None]) / halves
    traces = np.zeros(energy.shape)
    points, weights = reference_cell.compact_quadrature(d - 1, slightly_higher(2 * p))
    for facet, corners in enumerate(reference_cell.face_corners(d + 1)):
        where = reference_cell.barycentric(points).T @ np.eye(d + 1)[corners]
        vectors = maps.area_vectors(where, geometry.normal[cells, facet])
        areas = np.linalg.norm(vectors, axis=2)
        normals = (vectors / areas[..., None])[:, None]
        traction = (strains(where)[0] @ normals[..., None])[..., 0]
        traction -= (traction * normals).sum(axis=3, keepdims=True) * normals
        # |F|/c, with c as for a straight cell.
        traces += _gram(traction, weights * areas * d * geometry.volume[cells, None] / (p * (p - 1 + d)))
    sizes, axes = np.linalg.eigh(energy)
    axes /= np.sqrt(np.maximum(sizes, 1e-8 * sizes[:, -1:]))[:, None]
    return np.linalg.eigvalsh(axes.swapaxes(1, 2) @ traces @ axes)[:, -1] / (d + 1)


def trace_excess(discrete: Discretisation) -> np.ndarray:
    """In each cell, the largest Σ_F ‖T D(v) n‖²_F/c_F over (d + 1)(D(v), ∇v)_K; but at least 1, as if straight."""
    result = np.ones(discrete.geometry.size)
    strong = np.flatnonzero(discrete.geometry.maps.least_ratios < _GENTLE)
    for start in range(0, len(strong), batch := 1 + 100_000 // discrete.spaces.velocity_element.size**2):
        result[strong[start : start + batch]] = _factors(discrete, strong[start : start + batch])
    return np.maximum(result, 1.0)
