"""How much a move of the nodes strains the cells."""

import numpy as np
import scipy.sparse

from ...elements.bernstein import bernstein, lattice, raised_places
from .maps import Maps


def basis_gradients(maps: Maps, points: np.ndarray) -> np.ndarray:
    """The gradient of each node's basis function in the straight cells, indexed (cell, point, node, direction)."""
    count = maps.dimension + 1
    order = maps.order
    coefficients = lattice(count, order)[1][:, raised_places(count, order)]  # (node, function, corner)
    return order * np.einsum("nfv,fq->qnv", coefficients, bernstein(order - 1, points)) @ maps.hat_gradients[:, None]


def sparse_matrix(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, *shape: int) -> scipy.sparse.csr_array:
    rows, columns = np.broadcast_arrays(rows, columns)
    return scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


def strain_matrix(gradients: np.ndarray, numbers: np.ndarray, size: int) -> scipy.sparse.csr_array:
    """The matrix of the sum over the cells of the mean of |∇v|², where v has a value for each node's number."""
    local = np.einsum("cqni,cqmi->cnm", gradients, gradients, optimize=True) / gradients.shape[1]
    return sparse_matrix(numbers[:, :, None], numbers[:, None], local, size, size)
