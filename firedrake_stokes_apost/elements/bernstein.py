"""Polynomials on a simplex: in the Bernstein basis, and by their values on an equispaced lattice.

A polynomial lies between its least and its greatest Bernstein coefficient, and the basis is quick to evaluate anywhere.
"""

import functools
import itertools
import math

import numpy as np
import scipy.sparse
from scipy.special import factorial


@functools.cache
def powers(corners: int, degree: int) -> np.ndarray:
    """The exponents of the barycentric coordinates in each basis function. Those of the corners come first."""
    found = (p for p in itertools.product(range(degree, -1, -1), repeat=corners) if sum(p) == degree)
    return np.array(sorted(found, key=lambda p: max(p) < degree))


def places(exponents: np.ndarray) -> np.ndarray:
    """Where each row of `exponents`, indexed (..., corner), stands in `powers`."""
    corners = exponents.shape[-1]
    degree = int(exponents.sum(axis=-1).max())
    table = np.zeros((degree + 1,) * corners, dtype=int)
    table[tuple(powers(corners, degree).T)] = np.arange(len(powers(corners, degree)))
    return table[tuple(np.moveaxis(exponents, -1, 0))]


def bernstein(degree: int, barycentric: np.ndarray) -> np.ndarray:
    """The basis at points indexed (..., coordinate), indexed (function, ...)."""
    exponents = powers(barycentric.shape[-1], degree)
    coordinates = np.moveaxis(barycentric, -1, 0)
    raised = np.ones((degree + 1, *coordinates.shape))
    for k in range(degree):
        raised[k + 1] = raised[k] * coordinates
    table = np.empty((len(exponents), *barycentric.shape[:-1]))
    for row, exponent in zip(table, exponents, strict=True):
        row[...] = math.factorial(degree) // math.prod(map(math.factorial, exponent))
        for corner in exponent.nonzero()[0]:
            row *= raised[exponent[corner], corner]
    return table


@functools.cache
def raised_places(corners: int, degree: int) -> np.ndarray:
    """Indexed (function of degree − 1, corner): the function of `degree` with one more power of that corner.

    `degree` times those coefficients are the coefficients of the derivative by that corner's coordinate.
    """
    return places(powers(corners, degree - 1)[:, None] + np.eye(corners, dtype=int))


@functools.cache
def lattice(corners: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Equispaced barycentric points, and the matrix that takes a row of values there to Bernstein coefficients."""
    points = powers(corners, degree) / degree
    return points, np.linalg.inv(bernstein(degree, points))


@functools.cache
def increments(corners: int, degree: int) -> list[np.ndarray]:
    """The matrices that take a row of values on the lattice to the Bernstein coefficients of I_k − I_(k−1).

    I_k is the interpolant of degree k, and k runs from 2 to `degree`.
    """
    below = np.zeros((len(powers(corners, degree)), corners))
    found = []
    for k in range(1, degree + 1):
        points, to_coefficients = lattice(corners, k)
        own = lagrange(degree, degree * points).T @ to_coefficients
        if k > 1:
            found.append(own - below @ bernstein(k - 1, points) @ to_coefficients)
        below = own
    return found


def lagrange(degree: int, steps: np.ndarray) -> np.ndarray:
    """The lattice's Lagrange basis, indexed (point, function), at points given as `degree` times their barycentrics.

    Numbering the corners in another way permutes the result, and changes no bit of it.
    """
    factors = np.ones((*steps.shape, degree + 1))  # (point, corner, exponent)
    for k in range(degree):
        factors[..., k + 1] = factors[..., k] * (steps - k) / (k + 1)
    corners = steps.shape[1]
    return np.sort(factors[:, np.arange(corners), powers(corners, degree)], axis=2).prod(axis=2)


@functools.cache
def _products(corners: int, first: int, second: int) -> scipy.sparse.csr_array:
    """The matrix that takes the products of two bases' coefficients to those in the basis of the summed degree."""

    def multinomials(exponents: np.ndarray) -> np.ndarray:
        return factorial(exponents.sum(axis=-1)) / factorial(exponents).prod(axis=-1)

    left, right = powers(corners, first)[:, None], powers(corners, second)
    weights = (multinomials(left) * multinomials(right) / multinomials(left + right)).ravel()
    return scipy.sparse.csr_array((weights, (places(left + right).ravel(), np.arange(len(weights)))))


def product(corners: int, degrees: tuple[int, int], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The coefficients of Σ_k first_k second_k. The factors' coefficients are indexed (polynomial, function, k)."""
    pairs = first @ second.swapaxes(1, 2)
    return (_products(corners, *degrees) @ pairs.reshape(len(pairs), -1).T).T


@functools.cache
def halves(corners: int, degree: int) -> np.ndarray:
    """The two matrices that take a column of coefficients to those on the halves of the simplex.

    The edge from the first corner to the last is cut. Doing so again and again makes the pieces shrink to points.
    """
    first, *others, last = np.eye(corners)
    points, to_coefficients = lattice(corners, degree)
    pieces = [np.array([end, (first + last) / 2, *others]) for end in (first, last)]
    return np.array([(bernstein(degree, points @ piece) @ to_coefficients).T for piece in pieces])
