"""a(u, ·) of scheme.py for one known u, on arrays.

As a form it would be three more kernels, a quarter of a first run's wait. It gives the residual
that defines the answer, while the form gives the matrix; if they differed, no solve would converge.
"""

import functools

import numpy as np

from ..backend import reference_cell
from ..backend.reference_cell import Element
from .discretisation import Discretisation


@functools.cache
def _facet_table(element: Element, rule: int) -> np.ndarray:
    """The basis and its reference derivatives on each facet, indexed (function, facet, value or direction, point)."""
    points = reference_cell.facet_quadrature(element.dimension, rule)[0]
    return np.stack(
        [np.concatenate([element.values(p)[:, None], element.gradients(p)], axis=1) for p in points], axis=1
    )


def viscous_action(
    grid: Discretisation, sigma: np.ndarray, u: np.ndarray, g: np.ndarray | float, degree: int
) -> np.ndarray:
    """a(u, v) for each v in the basis of vector DG of `degree`, if those v are then combined into H(div) functions.

    `u` and the result are indexed (cell, node, component). `sigma` is given on each cell's facets,
    and `g` at their points of the rule of twice `degree`, indexed (cell, component, facet, point).
    """
    geometry, trial, test = grid.geometry, grid.element("DG", grid.degree), grid.element("DG", degree)
    inverse, normal, wall = (
        geometry.inverse,
        geometry.normal.transpose(0, 2, 1)[..., None],
        grid.boundary.wall[:, None, :, None],
    )

    # (∇u, ∇v) in each cell, through orthonormal modes.
    slopes = np.tensordot(u, reference_cell.gradient_moments(trial), (1, 0))
    slopes = slopes @ (inverse @ inverse.transpose(0, 2, 1) * abs(geometry.determinant)[:, None, None])[:, None]
    result = np.tensordot(slopes, reference_cell.gradient_moments(test)[:, : slopes.shape[2]], ((2, 3), (1, 2)))

    table = np.tensordot(u, _facet_table(trial, 2 * degree), (1, 0))
    along_normal = geometry.normal @ inverse.transpose(0, 2, 1)
    value, derivative = table[:, :, :, 0], np.einsum("cifbq,cfb->cifq", table[:, :, :, 1:], along_normal)

    def difference(own: np.ndarray, on_wall: np.ndarray) -> np.ndarray:
        """This cell's value less its neighbour's; on walls T `on_wall`; on other boundaries zero."""
        inside = own - geometry.across(own.swapaxes(1, 2)).swapaxes(1, 2)
        tangential = on_wall - (on_wall * normal).sum(axis=1, keepdims=True) * normal
        return np.where(geometry.on_boundary[:, None, :, None], wall * tangential, inside)

    # The neighbour's normal is opposite, so the mean of ∇u n is half a difference.
    half = np.where(wall, 1.0, 0.5)
    jump, mean = difference(value, value - g), half * difference(derivative, derivative)
    table[:, :, :, 0] = sigma[:, None, :, None] * jump - mean
    table[:, :, :, 1:] = -(half * jump)[:, :, :, None] * along_normal[:, None, :, :, None]
    table *= (
        geometry.facet_area[:, None, :, None, None] * reference_cell.facet_quadrature(grid.dimension, 2 * degree)[1]
    )
    return (result + np.tensordot(table, _facet_table(test, 2 * degree), ((2, 3, 4), (1, 2, 3)))).swapaxes(1, 2)
