"""The matrix of arrays/operator.py, and that of the hybridised scheme, in batches of cells.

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


def _sides(operator: ArrayOperator) -> list[np.ndarray]:
    """`to_value`, `to_slope`, and each facet's number in its cell; indexed (c, f, ...)."""
    facets = np.broadcast_to(np.arange(len(operator.area)), operator.geometry.on_boundary.shape)
    return [np.moveaxis(operator.to_value, -1, 0), np.moveaxis(operator.to_slope, -1, 0), facets]


def _traces(tables: Basis, to_value: np.ndarray, to_slope: np.ndarray, facet: np.ndarray) -> list[np.ndarray]:
    """The modes of v·t and of ∂v/∂n·t, indexed (c, f, ts, dof)."""
    traces = []
    is_own = np.eye(len(tables.values))[facet][:, :, None, :, None]
    for factors, table in ((to_value, tables.values), (to_slope, tables.slopes)):
        spread = is_own * factors[:, :, :, None]  # (c, f, t, the facet in the table, a or ab)
        traces.append(np.tensordot(spread, table, 2).reshape(*facet.shape, -1, table.shape[-1]))
    return traces


def _batches(
    operator: ArrayOperator, element: Element, gamma: float
) -> Iterator[tuple[slice, np.ndarray, list[np.ndarray]]]:
    """Yield ranges of cells, with the matrices of their cell integrals, indexed (c, dof, dof), and their `_traces`."""
    size = element.size
    stiffness = _stiffness(element, operator.degree)
    sides = _sides(operator)
    for cells in operator.batches((element.dimension + 2) * size**2):
        to_gradient = operator.to_gradient(cells, gamma)
        own = np.einsum("yxc,yzc->xzc", to_gradient, to_gradient).reshape(len(stiffness), -1).T @ stiffness
        yield (
            cells,
            own.reshape(-1, size, size),
            _traces(basis(element, operator.degree), *(part[cells] for part in sides)),
        )


def rows(operator: ArrayOperator, element: Element, gamma: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield ranges of cells with their matrix rows, indexed (c, dof, the cell and then each neighbour, its dof)."""
    beyond = [operator.geometry.beyond(part) for part in _sides(operator)]
    size = element.size
    for cells, own, (value, slope) in _batches(operator, element, gamma):
        far = -np.concatenate(_traces(basis(element, operator.degree), *(part[cells] for part in beyond)), axis=2)
        weight, penalty, share = (
            part.T[cells, :, None, None] for part in (operator.area, operator.sigma, operator.share)
        )
        # In σ (T[u], T[v]) − ({∂u/∂n}, T[v]) − (T[u], {∂v/∂n}), these multiply the jump of u and that of its slope.
        tests = np.concatenate([weight * (penalty * value - share * slope), -weight * share * value], axis=2)
        near = np.concatenate([value, slope], axis=2)
        blocks = np.empty((len(own), size, element.dimension + 2, size))
        blocks[:, :, 0] = own + tests.reshape(len(own), -1, size).swapaxes(1, 2) @ near.reshape(len(own), -1, size)
        blocks[:, :, 1:] = (tests.swapaxes(2, 3) @ far).swapaxes(1, 2)
        yield cells, blocks


def hybrid_blocks(operator: ArrayOperator, element: Element, gamma: float) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield ranges of cells with their blocks of the hybrid form,

        (∇u, ∇v) + Σ_F [2σ (Tu − λ, Tv − κ) − (∂u/∂n, Tv − κ) − (Tu − λ, ∂v/∂n)].

    λ and κ are tangential fields of degree p on the facets; on a wall they are zero, and the penalty is σ.
    A block's rows and columns are the dofs, and then λ's (f, t, s).
    """
    size = element.size
    penalties = operator.sigma / operator.share
    for cells, own, (value, slope) in _batches(operator, element, gamma):
        weight, penalty = (part.T[cells, :, None, None] for part in (operator.area, penalties))
        half = (weight * (penalty / 2 * value - slope)).reshape(len(own), -1, size)
        half = half.swapaxes(1, 2) @ value.reshape(half.shape)
        coupling = (weight * (slope - penalty * value)).reshape(len(own), -1, size)
        of_lambda = size + np.arange(coupling.shape[1])
        blocks = np.zeros((len(own), size + len(of_lambda), size + len(of_lambda)))
        blocks[:, :size, :size] = own + half + half.swapaxes(1, 2)
        blocks[:, size:, :size] = coupling
        blocks[:, :size, size:] = coupling.swapaxes(1, 2)
        blocks[:, of_lambda, of_lambda] = np.repeat((weight * penalty)[..., 0, 0], value.shape[2], axis=1)
        yield cells, blocks
