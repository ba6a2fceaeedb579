"""A fast path for the matrix of operator.py: its three plain terms, on straight cells. It compiles nothing.

A basis function is v = J v̂/det J. Each term is a few numbers of the cell times tables of the reference cell.
Below, c is the cell, f the facet, t a tangent of it and s one of its modes; a and b are reference directions.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import modes, reference_cell
from ..backend.reference_cell import Element
from ..meshes.geometry import Geometry
from .discretisation import Discretisation

#: The number of matrix entries in one batch of cells.
_BATCH = 500_000


class _Tables(NamedTuple):
    #: (∂_b v̂_a, ∂_d v̂_c), indexed (abcd, pair of dofs).
    stiffness: np.ndarray
    #: v̂ and ∇̂v̂ on the facets, indexed (fa, s and dof) and (fab, s and dof).
    values: np.ndarray
    slopes: np.ndarray


@functools.cache
def _tables(element: Element, of_stream_function: bool) -> _Tables:
    d, p = element.dimension, element.degree
    to_element = reference_cell.curl(p) if of_stream_function else np.eye(element.size)
    inside = np.tensordot(to_element, reference_cell.gradient_moments(element), 1)  # (dof, mode, a, b)
    facets, (_, weights, table) = reference_cell.facet_quadrature(d, 2 * p)[0], modes.rule(d - 1, p, 2 * p)
    values, slopes = (
        np.array([np.tensordot(basis(points) @ (table * weights[:, None]), to_element, (0, 1)) for points in facets])
        for basis in (element.values, element.gradients)
    )
    stiffness = np.einsum("kmab,lmcd->abcdkl", inside, inside, optimize=True)
    return _Tables(stiffness.reshape(d**4, -1), values.reshape((d + 1) * d, -1), slopes.reshape((d + 1) * d * d, -1))


def _tangents(geometry: Geometry) -> np.ndarray:
    """Orthonormal ones that both cells of a facet agree on, indexed (c, f, t, component)."""
    corners = geometry.vertices[:, reference_cell.face_corners(geometry.dimension + 1)]
    tangents = corners[:, :, 1:] - corners[:, :, :1]
    if geometry.dimension == 3:
        tangents[:, :, 1] = np.cross(np.cross(tangents[:, :, 0], tangents[:, :, 1]), tangents[:, :, 0])
    return tangents / np.linalg.norm(tangents, axis=3, keepdims=True)


def _traces(tables: _Tables, along: np.ndarray, across: np.ndarray, facet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The modes of v·t and of ∂v/∂n·t, indexed (c, f, ts, dof). `facet` is each one's number in its own cell."""
    count, sides, tangents, d = along.shape
    value = np.eye(sides)[facet][:, :, None, :, None] * along[:, :, :, None]  # (c, f, t, own facet, a)
    slope = value[..., None] * across[:, :, None, None, None]
    shape = (count, sides, -1, round(tables.stiffness.shape[1] ** 0.5))
    return (
        (value.reshape(-1, sides * d) @ tables.values).reshape(shape),
        (slope.reshape(-1, sides * d * d) @ tables.slopes).reshape(shape),
    )


class _Terms:
    """The basis is that of the velocity's element, or the curls of the stream function's. γ weighs (div u, div v)."""

    def __init__(self, grid: Discretisation, of_stream_function: bool, gamma: float) -> None:
        geometry, d = grid.geometry, grid.dimension
        self.tables, self._geometry = _tables(grid.velocity_element, of_stream_function), geometry
        self.size = round(self.tables.stiffness.shape[1] ** 0.5)
        along = _tangents(geometry) @ (geometry.jacobian / geometry.determinant[:, None, None])[:, None]  # (c, f, t, a)
        across = geometry.normal @ geometry.inverse.swapaxes(1, 2)
        self.sides = along, across, np.broadcast_to(np.arange(d + 1), geometry.on_boundary.shape)
        self.area = geometry.facet_area * (~geometry.on_boundary | grid.boundary.held)
        self.share = np.where(geometry.on_boundary, 1.0, 0.5)  # of this cell, in a mean
        self._augmentation = gamma * np.multiply.outer(np.eye(d), np.eye(d))

    def batches(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Cells; their own integrals, indexed (c, dof, dof); and their `_traces`."""
        geometry, d = self._geometry, self._geometry.dimension
        step = max(_BATCH // ((d + 2) * self.size**2), 1)
        for cells in (slice(start, start + step) for start in range(0, geometry.size, step)):
            jacobian, inverse = geometry.jacobian[cells], geometry.inverse[cells]
            stretch, squeeze = jacobian.swapaxes(1, 2) @ jacobian, inverse @ inverse.swapaxes(1, 2)
            metric = np.einsum("nac,nbd->nabcd", stretch, squeeze) + self._augmentation
            own = (metric.reshape(-1, d**4) / abs(geometry.determinant[cells, None])) @ self.tables.stiffness
            traces = _traces(self.tables, *(part[cells] for part in self.sides))
            yield cells, own.reshape(-1, self.size, self.size), *traces


def rows(
    grid: Discretisation, sigma: np.ndarray, of_stream_function: bool, gamma: float
) -> Iterator[tuple[slice, np.ndarray]]:
    """Batches of cells, each with its rows: indexed (c, dof, the cell itself then each neighbour, its dof)."""
    terms = _Terms(grid, of_stream_function, gamma)
    beyond, size = [grid.geometry.beyond(part) for part in terms.sides], terms.size
    for cells, own, value, slope in terms.batches():
        far_value, far_slope = _traces(terms.tables, *(part[cells] for part in beyond))
        weight, penalty, mine = (part[cells, :, None, None] for part in (terms.area, sigma, terms.share))
        # σ (T[u], T[v]) − ({∂u/∂n}, T[v]) − (T[u], {∂v/∂n}), as what meets the jump of u and what meets its slope.
        tests = np.concatenate([weight * (penalty * value - mine * slope), -weight * mine * value], axis=2)
        near, far = np.concatenate([value, slope], axis=2), -np.concatenate([far_value, far_slope], axis=2)
        blocks = np.empty((len(own), size, grid.dimension + 2, size))
        blocks[:, :, 0] = own + tests.reshape(len(own), -1, size).swapaxes(1, 2) @ near.reshape(len(own), -1, size)
        blocks[:, :, 1:] = (tests.swapaxes(2, 3) @ far).swapaxes(1, 2)
        yield cells, blocks


def hybrid_blocks(
    grid: Discretisation, sigma: np.ndarray, of_stream_function: bool, gamma: float
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of cells with (∇u, ∇v) + Σ_F [2σ (Tu − λ, Tv − κ) − (∂u/∂n, Tv − κ) − (Tu − λ, ∂v/∂n)].

    λ and κ are tangential fields of degree p on the facets; a wall has none, and σ for 2σ. The blocks are that of v and
    u, (c, dof, dof); that of κ and u, (c, fts, dof); and the diagonal of κ and λ, (c, fts).
    """
    terms = _Terms(grid, of_stream_function, gamma)
    for cells, own, value, slope in terms.batches():
        weight, penalty = (part[cells, :, None, None] for part in (terms.area, sigma / terms.share))
        half = (weight * (penalty / 2 * value - slope)).reshape(len(own), -1, terms.size)
        half = half.swapaxes(1, 2) @ value.reshape(half.shape)
        coupling = (weight * (slope - penalty * value)).reshape(len(own), -1, terms.size)
        diagonal = np.broadcast_to((weight * penalty)[..., 0], value.shape[:3]).reshape(len(own), -1)
        yield cells, own + half + half.swapaxes(1, 2), coupling, diagonal
