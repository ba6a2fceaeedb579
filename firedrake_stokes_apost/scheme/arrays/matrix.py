"""The matrix of arrays/operator.py, and that of its hybridised relative, in batches of cells.

The indices have the same names as there, but the cell comes first. γ weighs (div u, div v).
"""

import functools
from collections.abc import Iterator

import numpy as np

from ...elements.reference_cell import Element
from .operator import ArrayOperator, Basis, basis


@functools.cache
def _stiffness(element: Element, degree: int) -> np.ndarray:
    """(∂_b v̂_a, ∂_B v̂_A), indexed (abAB, pair of dofs)."""
    gradients = basis(element, degree).gradients
    return np.einsum("mxk,myl->xykl", gradients, gradients, optimize=True).reshape(-1, element.size**2)


def _sides(terms: ArrayOperator) -> list[np.ndarray]:
    """`to_value`, `to_slope`, and each facet's number in its cell; indexed (c, f, ...)."""
    facets = np.broadcast_to(np.arange(len(terms.area)), terms.geometry.on_boundary.shape)
    return [np.moveaxis(terms.to_value, -1, 0), np.moveaxis(terms.to_slope, -1, 0), facets]


def _traces(tables: Basis, to_value: np.ndarray, to_slope: np.ndarray, facet: np.ndarray) -> list[np.ndarray]:
    """The modes of v·t and of ∂v/∂n·t, indexed (c, f, ts, dof)."""
    traces, is_own = [], np.eye(len(tables.values))[facet][:, :, None, :, None]
    for factors, table in ((to_value, tables.values), (to_slope, tables.slopes)):
        spread = is_own * factors[:, :, :, None]  # (c, f, t, the facet in the table, a or ab)
        traces.append(np.tensordot(spread, table, 2).reshape(*facet.shape, -1, table.shape[-1]))
    return traces


def _batches(
    terms: ArrayOperator, element: Element, gamma: float
) -> Iterator[tuple[slice, np.ndarray, list[np.ndarray]]]:
    """Cells; their own integrals, indexed (c, dof, dof); and their `_traces`."""
    size, stiffness, sides = element.size, _stiffness(element, terms.degree), _sides(terms)
    for cells in terms.batches((element.dimension + 2) * size**2):
        to_gradient = terms.to_gradient(cells, gamma)
        own = np.einsum("yxc,yzc->xzc", to_gradient, to_gradient).reshape(len(stiffness), -1).T @ stiffness
        yield (
            cells,
            own.reshape(-1, size, size),
            _traces(basis(element, terms.degree), *(part[cells] for part in sides)),
        )


def rows(terms: ArrayOperator, element: Element, gamma: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Cells, each with its rows: indexed (c, dof, the cell itself then each neighbour, its dof)."""
    beyond, size = [terms.geometry.beyond(part) for part in _sides(terms)], element.size
    for cells, own, (value, slope) in _batches(terms, element, gamma):
        far = -np.concatenate(_traces(basis(element, terms.degree), *(part[cells] for part in beyond)), axis=2)
        weight, penalty, mine = (part.T[cells, :, None, None] for part in (terms.area, terms.sigma, terms.share))
        # σ (T[u], T[v]) − ({∂u/∂n}, T[v]) − (T[u], {∂v/∂n}), as what meets the jump of u and what meets its slope.
        tests = np.concatenate([weight * (penalty * value - mine * slope), -weight * mine * value], axis=2)
        near = np.concatenate([value, slope], axis=2)
        blocks = np.empty((len(own), size, element.dimension + 2, size))
        blocks[:, :, 0] = own + tests.reshape(len(own), -1, size).swapaxes(1, 2) @ near.reshape(len(own), -1, size)
        blocks[:, :, 1:] = (tests.swapaxes(2, 3) @ far).swapaxes(1, 2)
        yield cells, blocks


def hybrid_blocks(terms: ArrayOperator, element: Element, gamma: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Cells, each with (∇u, ∇v) + Σ_F [2σ (Tu − λ, Tv − κ) − (∂u/∂n, Tv − κ) − (Tu − λ, ∂v/∂n)].

    λ and κ are tangential fields of degree p on the facets; a wall has none, and σ for 2σ. A block's rows and columns
    are the dofs, and then λ's (f, t, s).
    """
    size, penalties = element.size, terms.sigma / terms.share
    for cells, own, (value, slope) in _batches(terms, element, gamma):
        weight, penalty = (part.T[cells, :, None, None] for part in (terms.area, penalties))
        half = (weight * (penalty / 2 * value - slope)).reshape(len(own), -1, size)
        half = half.swapaxes(1, 2) @ value.reshape(half.shape)
        coupling = (weight * (slope - penalty * value)).reshape(len(own), -1, size)
        of_lambda = size + np.arange(coupling.shape[1])
        blocks = np.zeros((len(own), size + len(of_lambda), size + len(of_lambda)))
        blocks[:, :size, :size] = own + half + half.swapaxes(1, 2)
        blocks[:, size:, :size], blocks[:, :size, size:] = coupling, coupling.swapaxes(1, 2)
        blocks[:, of_lambda, of_lambda] = np.repeat((weight * penalty)[..., 0, 0], value.shape[2], axis=1)
        yield cells, blocks
