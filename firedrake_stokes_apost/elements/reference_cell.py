"""Small matrices on the reference simplex. Cells are affine, so one matrix serves them all."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import FIAT
import finat.element_factory
import finat.ufl
import numpy as np
from FIAT.expansions import ExpansionSet

from .reduced_element import REDUCED


class Element(NamedTuple):
    """A Firedrake element, by name."""

    family: str
    dimension: int
    degree: int
    variant: str | None = None

    @property
    def fiat(self) -> FIAT.FiniteElement:
        return _made(self)[1].fiat_equivalent

    def values(self, points: np.ndarray) -> np.ndarray:
        """The basis at `points`, indexed (function, [component,] point)."""
        return self.fiat.tabulate(0, points)[(0,) * self.dimension]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """Its gradient, indexed (function, [component,] direction, point)."""
        table = self.fiat.tabulate(1, points)
        return np.stack([table[tuple(row)] for row in np.eye(self.dimension, dtype=int).tolist()], axis=-2)

    def hessians(self, points: np.ndarray) -> np.ndarray:
        """The second derivatives of a scalar basis, indexed (direction, direction, function, point)."""
        table = self.fiat.tabulate(2, points)
        steps = np.eye(self.dimension, dtype=int)
        return np.array([[table[tuple((a + b).tolist())] for b in steps] for a in steps])

    def derivatives(self, order: int, points: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
        """The `values` and their derivatives up to this order, by how often each direction is taken."""
        return self.fiat.tabulate(order, points)

    def facet_values(self, facet: int, points: np.ndarray) -> np.ndarray:
        """The basis at `points` in the coordinates of one facet."""
        return self.fiat.tabulate(0, points, entity=(self.dimension - 1, facet))[(0,) * self.dimension]

    def nodes(self) -> np.ndarray:
        """The point of each dof of a Lagrange element."""
        return np.array([next(iter(node.get_point_dict())) for node in self.fiat.dual_basis()])

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self.fiat.space_dimension()

    def facet_dofs(self) -> np.ndarray:
        """The dofs on the closure of each facet. Facet i lies opposite vertex i."""
        dofs = self.fiat.entity_closure_dofs()[self.dimension - 1]
        return np.array([dofs[i] for i in range(self.dimension + 1)])

    def interior_dofs(self) -> np.ndarray:
        """The dofs that belong to the cell alone."""
        return np.setdiff1d(np.arange(self.size), self.facet_dofs())


@functools.cache
def _made(element: Element) -> tuple[Any, Any]:
    """The element in UFL and in FInAT. Both are kept, since FInAT caches its own only while the UFL one exists."""
    cell = {2: "triangle", 3: "tetrahedron"}[element.dimension]
    name = finat.ufl.FiniteElement(element.family, cell, element.degree, variant=element.variant)
    return name, finat.element_factory.create_element(name)


def vertices(dimension: int) -> np.ndarray:
    """The corners of the reference simplex."""
    return np.vstack([np.zeros(dimension), np.eye(dimension)])


def face_corners(count: int) -> np.ndarray:
    """Row i lists the `count` corners of a simplex but the i-th: those of its face i."""
    return np.array([np.delete(np.arange(count), i) for i in range(count)])


def edge_corners(count: int) -> np.ndarray:
    """The two corners of each edge of a simplex that has `count` corners."""
    return np.array(list(itertools.combinations(range(count), 2)))


def barycentric(points: np.ndarray) -> np.ndarray:
    """The hat functions at `points`, indexed (vertex, point)."""
    return np.vstack([1 - points.sum(axis=1), points.T])


def hat_gradients(dimension: int) -> np.ndarray:
    """The gradient of each vertex's hat function."""
    return np.vstack([-np.ones(dimension), np.eye(dimension)])


@functools.cache
def quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and positive weights that integrate polynomials of `degree` over the cell."""
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), max(degree, 1), "canonical")
    return rule.get_points(), rule.get_weights()


@functools.cache
def facet_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on each facet, which neighbouring cells see in the same order, and weights that sum to 1."""
    points, weights = quadrature(dimension - 1, degree)
    corners = [np.delete(vertices(dimension), i, axis=0) for i in range(dimension + 1)]
    return barycentric(points).T @ np.array(corners), weights / weights.sum()


@functools.cache
def default_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights that Firedrake takes for `degree`."""
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return rule.get_points(), rule.get_weights()


@functools.cache
def compact_quadrature(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Few points, and positive weights that sum to 1. On edges and triangles the order of the corners is immaterial."""
    points, weights = default_quadrature(dimension, degree if degree != 3 else 4)
    return points, weights / weights.sum()


@functools.cache
def _orthogonal_basis(dimension: int, degree: int) -> tuple[ExpansionSet, np.ndarray]:
    """FIAT's orthogonal polynomials, and a column of their L² norms."""
    basis = ExpansionSet(FIAT.ufc_simplex(dimension))
    points, weights = quadrature(dimension, 2 * degree)
    return basis, np.sqrt(basis.tabulate(degree, points) ** 2 @ weights)[:, None]


def orthonormal(dimension: int, degree: int, points: np.ndarray) -> np.ndarray:
    """An L²-orthonormal basis of the polynomials, indexed (function, point). Its functions rise in degree."""
    basis, norms = _orthogonal_basis(dimension, degree)
    return basis.tabulate(degree, points) / norms


def orthonormal_gradients(dimension: int, degree: int, points: np.ndarray) -> np.ndarray:
    """The gradients of `orthonormal`, indexed (direction, function, point)."""
    basis, norms = _orthogonal_basis(dimension, degree)
    table = basis._tabulate(degree, points, order=1)
    return np.array([table[tuple(row)] for row in np.eye(dimension, dtype=int).tolist()]) / norms


def tidy(matrix: np.ndarray) -> np.ndarray:
    """Make the entries that are zero but for round-off exactly zero."""
    return np.where(abs(matrix) > 1e-14 * abs(matrix).max(initial=0), matrix, 0.0)


def fit(source: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The coefficients, in the basis `target`, of the L² projection of each function in `source`."""
    left, right = ((table * np.sqrt(weights)).reshape(len(table), -1).T for table in (target, source))
    scale = np.linalg.norm(left, axis=0)
    q, r = np.linalg.qr(left / scale)
    coefficients = np.linalg.solve(r, q.T @ right)
    coefficients += np.linalg.solve(r, q.T @ (right - left / scale @ coefficients))
    return coefficients.T / scale


@functools.cache
def embedding(source: Element, target: Element) -> np.ndarray:
    """Takes a row of dofs of `source` to the dofs of the same polynomial in `target`."""
    points, weights = quadrature(source.dimension, 2 * max(source.degree, target.degree))
    return fit(source.values(points), target.values(points), weights)


@functools.cache
def to_components(source: Element, degree: int) -> np.ndarray:
    """Takes the dofs of an H(div) element to its reference components in DG, indexed (dof, node, component)."""
    points, weights = quadrature(source.dimension, 2 * max(source.degree, degree))
    values = source.values(points)
    target = Element("DG", source.dimension, degree).values(points)
    return np.stack([fit(values[:, i], target, weights) for i in range(source.dimension)], axis=-1)


@functools.cache
def curl(degree: int) -> np.ndarray:
    """Takes the dofs of a stream function of `degree` + 1 to those of its curl in the reduced element."""
    points, weights = quadrature(2, 2 * degree)
    slopes = Element("CG", 2, degree + 1).gradients(points)
    return fit(np.stack([slopes[:, 1], -slopes[:, 0]], axis=1), Element(REDUCED, 2, degree).values(points), weights)


@functools.cache
def gradient_moments(element: Element) -> np.ndarray:
    """The gradient of each basis function in the orthonormal basis, indexed (dof, mode, [component,] direction)."""
    degree = max(element.degree - 1, 0)
    points, weights = quadrature(element.dimension, 2 * degree)
    modes = orthonormal(element.dimension, degree, points) * weights
    return np.moveaxis(element.gradients(points) @ modes.T, -1, 1)


@functools.cache
def divergence(element: Element) -> np.ndarray:
    """The divergence of each basis function of an H(div) element in the orthonormal basis, indexed (dof, mode)."""
    matrix = tidy(np.trace(gradient_moments(element), axis1=2, axis2=3))
    # Only the first dof of a facet carries a flux, and all carry the same.
    fluxes = matrix[element.facet_dofs()[:, 0], 0]
    matrix[:, 0] = 0
    matrix[element.facet_dofs()[:, 0], 0] = np.sign(fluxes) * abs(fluxes).mean()
    return matrix[:, :1] if element.family == REDUCED else matrix


@functools.cache
def from_orthonormal(dimension: int, degree: int) -> np.ndarray:
    """Takes coefficients in the orthonormal basis to the dofs of DG."""
    points, weights = quadrature(dimension, 2 * degree)
    return fit(orthonormal(dimension, degree, points), Element("DG", dimension, degree).values(points), weights)


def unit_fluxes(element: Element) -> np.ndarray:
    """The outward flux of each facet's first basis function, in a cell of positive orientation."""
    return divergence(element)[element.facet_dofs()[:, 0], 0] / math.sqrt(math.factorial(element.dimension))


def to_trace(dimension: int, degree: int, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Projects values at a facet's own `points` onto HDiv Trace. It is indexed (facet, point, the facet's dof)."""
    trace = Element("HDiv Trace", dimension, degree)
    facets = range(dimension + 1)
    tables = [trace.facet_values(i, points).reshape(len(facets), -1, len(weights))[i] for i in facets]
    return np.array([fit(np.eye(len(weights)), table, weights) for table in tables])


class TraceTables(NamedTuple):
    """HDiv Trace on each facet of the reference cell. Every array is indexed by the facet first."""

    #: The basis at the points of the rule of twice its degree, indexed (facet, node, point).
    basis: np.ndarray
    #: Takes moments against the basis to its coefficients, on a facet of unit area.
    inverse_mass: np.ndarray
    #: Takes a row of moments of u·n to the facet's dofs in an H(div) element, indexed (facet, node, dof).
    to_normal_dofs: np.ndarray


@functools.cache
def trace_tables(element: Element, degree: int) -> TraceTables:
    d = element.dimension
    trace = Element("HDiv Trace", d, degree)
    points, weights = facet_quadrature(d, 2 * degree)
    tables = []
    for facet, dofs in enumerate(element.facet_dofs()):
        basis = trace.facet_values(facet, quadrature(d - 1, 2 * degree)[0]).reshape(d + 1, -1, len(weights))[facet]
        inverse_mass = np.linalg.inv(basis * weights @ basis.T)
        area_normal = -hat_gradients(d)[facet] / math.factorial(d - 1)
        fluxes = area_normal @ element.values(points[facet])[dofs]  # (dof, point)
        tables.append((basis, inverse_mass, inverse_mass @ fit(basis, fluxes, weights)))
    return TraceTables(*map(np.array, zip(*tables, strict=True)))
