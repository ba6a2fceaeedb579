"""A fast path for operator.py: its three plain terms, for one known u, on straight cells.

As a form this is three more kernels to compile for the velocity, and three for the pressure.
`make benchmark BENCHMARKS=operator` measures what that saves, and a test holds the two together.

Below, c is the cell, f the facet, q the point, i the component, and b a direction of the reference cell.
"""

import functools

import numpy as np

from ..backend import reference_cell
from ..backend.reference_cell import Element
from ..meshes.geometry import Geometry
from .discretisation import Discretisation


@functools.cache
def _on_facets(element: Element, rule: int) -> tuple[np.ndarray, np.ndarray]:
    """The basis at the points of each facet, indexed (node, f, q); and its slopes, indexed (node, f, b, q)."""
    points = reference_cell.facet_quadrature(element.dimension, rule)[0]
    values = np.stack([element.values(facet) for facet in points], axis=1)
    slopes = np.stack([element.gradients(facet) for facet in points], axis=1)
    return values, slopes


def _in_cells(geometry: Geometry, u: np.ndarray, trial: Element, test: Element) -> np.ndarray:
    """(∇u, ∇v)_K, indexed (c, i, node). In an orthonormal basis of modes, an integral is a sum."""
    trial_slopes = reference_cell.gradient_moments(trial)  # (node, mode, b)
    test_slopes = reference_cell.gradient_moments(test)[:, : trial_slopes.shape[1]]  # u has no higher modes
    slopes = np.tensordot(u, trial_slopes, (1, 0))  # (c, i, mode, b)
    metric = geometry.inverse @ geometry.inverse.transpose(0, 2, 1) * abs(geometry.determinant)[:, None, None]
    return np.tensordot(slopes @ metric[:, None], test_slopes, ((2, 3), (1, 2)))


def _jump(grid: Discretisation, own: np.ndarray, outside: np.ndarray | float) -> np.ndarray:
    """A cell's value less its neighbour's; on a wall T (own − `outside`); elsewhere zero. All indexed (c, f, i, q)."""
    geometry, normal = grid.geometry, grid.geometry.normal[..., None]
    on_wall = own - outside
    on_wall -= (on_wall * normal).sum(axis=2, keepdims=True) * normal
    on_boundary = grid.boundary.held[..., None, None] * on_wall
    return np.where(geometry.on_boundary[..., None, None], on_boundary, own - geometry.across(own))


def _over_facets(
    grid: Discretisation, sigma: np.ndarray, u: np.ndarray, g: np.ndarray | float, trial: Element, test: Element
) -> np.ndarray:
    """σ (T[u], v) − ({∇u} n, T v) − (T[u], the share of ∇v n in {∇v} n) round each cell, indexed (c, i, node)."""
    geometry, rule = grid.geometry, 2 * test.degree
    (trial_values, trial_slopes), (test_values, test_slopes) = _on_facets(trial, rule), _on_facets(test, rule)
    normal = geometry.normal @ geometry.inverse.transpose(0, 2, 1)  # (c, f, b): ∂/∂n in reference directions
    value = np.tensordot(u, trial_values, (1, 0)).swapaxes(1, 2)  # (c, f, i, q)
    slope = np.einsum("cifbq,cfb->cfiq", np.tensordot(u, trial_slopes, (1, 0)), normal)

    share = np.where(grid.boundary.held, 1.0, 0.5)[..., None, None]  # of this cell, in a mean
    jump = _jump(grid, value, g)
    mean_slope = share * _jump(grid, slope, 0.0)  # the neighbour's normal is opposite, so this is a difference
    weights = geometry.facet_area[..., None, None] * reference_cell.facet_quadrature(grid.dimension, rule)[1]
    times_value = weights * (sigma[..., None, None] * jump - mean_slope)  # (c, f, i, q)
    times_slope = np.einsum("cfiq,cfb->cifbq", -weights * share * jump, normal)
    of_values = np.tensordot(times_value, test_values, ((1, 3), (1, 2)))
    return of_values + np.tensordot(times_slope, test_slopes, ((2, 3, 4), (1, 2, 3)))


def apply(grid: Discretisation, sigma: np.ndarray, u: np.ndarray, g: np.ndarray | float, degree: int) -> np.ndarray:
    """a(u, v) for each v in the basis of vector DG of `degree`, if those v are then combined into H(div) functions.

    `u` and the result are indexed (c, node, i). `sigma` is indexed (c, f), and `g` is `WallVelocity.at_points`.
    """
    trial, test = grid.element("DG", grid.degree), grid.element("DG", degree)
    moments = _in_cells(grid.geometry, u, trial, test) + _over_facets(grid, sigma, u, g, trial, test)
    return moments.swapaxes(1, 2)
