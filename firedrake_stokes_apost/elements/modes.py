"""Polynomials on a simplex, in a hierarchical basis whose functions have a mean square of 1. The constant comes first.

These modes are the functions of `reference_cell.orthonormal`, times the root of the reference cell's volume.
Derivatives are taken in the coordinates ξ = Uᵀλ, in which the simplex is regular. So a least-squares fit in them does
not depend on how the corners are numbered, and so not on the number of ranks.
"""

import functools
import math

import numpy as np
import scipy.linalg
from FIAT.reference_element import make_lattice

from .reference_cell import barycentric, face_corners, orthonormal, orthonormal_gradients, quadrature, vertices

#: In `symmetric_lifting`, a skew part counts as much as a symmetric part that is larger by the inverse of this.
_SKEW_SHARE = 1 / 20


def count(dimension: int, degree: int) -> int:
    """The number of modes up to `degree`."""
    return math.comb(degree + dimension, dimension)


def degree_of(dimension: int, size: int) -> int:
    """The inverse of `count`."""
    return next(degree for degree in range(size) if count(dimension, degree) >= size)


def padded(modes: np.ndarray, size: int, axis: int = 1) -> np.ndarray:
    """The first `size` modes along `axis`, with zeros for those that are lacking."""
    result = np.zeros((*modes.shape[:axis], size, *modes.shape[axis + 1 :]))
    kept = (*[slice(None)] * axis, slice(min(size, modes.shape[axis])))
    result[kept] = modes[kept]
    return result


@functools.cache
def axes(dimension: int) -> np.ndarray:
    """U, indexed (corner, axis): orthonormal columns that sum to zero."""
    return scipy.linalg.helmert(dimension + 1).T


def _root_of_volume(dimension: int) -> float:
    return 1 / math.sqrt(math.factorial(dimension))


def at(degree: int, points: np.ndarray) -> np.ndarray:
    """The modes at barycentric `points`, indexed (..., point, mode)."""
    dimension = points.shape[-1] - 1
    table = orthonormal(dimension, degree, points.reshape(-1, dimension + 1)[:, 1:])
    table *= _root_of_volume(dimension)
    return table.T.reshape(*points.shape[:-1], len(table))


@functools.cache
def rule(dimension: int, degree: int, exact_to: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Barycentric points, weights that sum to 1, and the modes there."""
    points, weights = quadrature(dimension, exact_to)
    return barycentric(points).T, weights / weights.sum(), at(degree, barycentric(points).T)


@functools.cache
def interpolation(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric nodes, and the matrix that takes a column of values there to modes."""
    nodes = barycentric(np.array(make_lattice(vertices(dimension), degree, variant="gll"))).T
    return nodes, np.linalg.inv(at(degree, nodes))


@functools.cache
def slopes(dimension: int, degree: int) -> np.ndarray:
    """∂/∂ξ, indexed (mode of the derivative, axis, mode)."""
    points, weights, table = rule(dimension, degree, 2 * degree)
    along = _root_of_volume(dimension) * orthonormal_gradients(dimension, degree, points[:, 1:])
    result = np.tensordot(along @ (table * weights[:, None]), axes(dimension)[1:], (0, 0)).transpose(1, 2, 0)
    result[count(dimension, degree - 1) :] = 0
    return result


@functools.cache
def traces(dimension: int, degree: int) -> np.ndarray:
    """The restriction to each facet, indexed (facet, its mode, mode)."""
    points, weights, table = rule(dimension - 1, degree, 2 * degree)
    on_facets = at(degree, points @ np.eye(dimension + 1)[face_corners(dimension + 1)])  # (facet, point, mode)
    return (table.T * weights) @ on_facets


@functools.cache
def moments(dimension: int, degree: int) -> np.ndarray:
    """A vector's divergence and normal fluxes, over the cell's volume; indexed (row, mode, contravariant component).

    The rows are the moments of −div below `degree`, then for each facet those of the outward normal component.
    """
    inside = -slopes(dimension, degree)[: count(dimension, degree - 1)].swapaxes(1, 2)
    outward = -dimension * traces(dimension, degree)[..., None] * axes(dimension)[:, None, None]
    return np.concatenate([inside, *outward])


def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    return scipy.linalg.pinv(matrix, rtol=1e-9)


@functools.cache
def lifting(dimension: int, degree: int) -> np.ndarray:
    """The vector of least norm with given `moments`, indexed (mode and component, row)."""
    matrix = moments(dimension, degree)
    return _pseudo_inverse(matrix.reshape(len(matrix), -1))


@functools.cache
def symmetric_lifting(dimension: int, degree: int) -> np.ndarray:
    """A small tensor with a far smaller skew part, whose rows have given `moments`.

    It is indexed (mode, component, direction, row of the moments, component).
    """
    whole = np.einsum("ik,jl->ijkl", *[np.eye(dimension)] * 2)
    skew = (whole - whole.swapaxes(0, 1)) / 2
    scaling = whole - (1 - _SKEW_SHARE) * skew
    matrix = np.einsum("rmj,ijkl->rimkl", moments(dimension, degree), scaling)
    inverse = _pseudo_inverse(matrix.reshape(len(matrix) * dimension, -1))
    return np.einsum("ijkl,mklrc->mijrc", scaling, inverse.reshape(*matrix.shape[2:], *matrix.shape[:2]))


@functools.cache
def potential(dimension: int, degree: int) -> np.ndarray:
    """The scalar whose gradient is nearest to a covariant vector, indexed (mode, the vector's mode and component)."""
    return _pseudo_inverse(slopes(dimension, degree).reshape(-1, count(dimension, degree)))


@functools.cache
def curl(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of the curl of a covariant vector, whose columns are (mode, component); and its pseudo-inverse."""
    derivative = slopes(dimension, degree)[: count(dimension, degree - 1)]
    pairs = [(0, 1)] if dimension == 2 else [(1, 2), (2, 0), (0, 1)]
    matrix = np.zeros((len(derivative), len(pairs), count(dimension, degree), dimension))
    for component, (a, b) in enumerate(pairs):
        matrix[:, component, :, b] = derivative[:, a]
        matrix[:, component, :, a] = -derivative[:, b]
    flat = matrix.reshape(len(derivative) * len(pairs), -1)
    return flat, _pseudo_inverse(flat)
