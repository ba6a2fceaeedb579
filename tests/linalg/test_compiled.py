"""The two pieces of C, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse
from firedrake.petsc import PETSc
from helpers import both

from firedrake_stokes_apost.linalg.ksp import NotPositiveDefinite
from firedrake_stokes_apost.linalg.patches import PatchSmoother
from firedrake_stokes_apost.linalg.supernodal import Supernodal


def random_blocks(rng, size, count, width):
    """Members that repeat and are left out, the blocks, and their sum. Every row is in some block."""
    members = rng.integers(-1, size, (size + count, width))
    members[:size], members[:size, 0] = -1, np.arange(size)
    roots = rng.standard_normal((len(members), width, width))
    blocks = roots @ roots.swapaxes(1, 2) + np.eye(width)
    matrix = np.zeros((size + 1, size + 1))
    np.add.at(matrix, (members[:, :, None], members[:, None]), blocks)
    return members, blocks, matrix[:size, :size]


@pytest.mark.parametrize("is_single, tolerance", [(False, 1e-12), (True, 1e-4)])
@pytest.mark.parametrize("size, count, width", [(1, 1, 2), (9, 0, 3), (40, 12, 4), (200, 60, 3), (700, 300, 6)])
def test_any_blocks_panels_and_units_give_the_dense_solution(size, count, width, is_single, tolerance):
    rng = np.random.default_rng(size)
    members, blocks, matrix = random_blocks(rng, size, count, width)
    units, side = 10.0 ** rng.uniform(-40, 40, size), rng.standard_normal(size)
    for share in (0, 0.05, 1):
        factor = Supernodal(members, np.flatnonzero([True, *(rng.random(size - 1) < share), True]), is_single)
        scaled = blocks * units[members][:, None] * units[members][:, :, None]
        factor.add(slice(5), scaled[:5])
        factor.add(slice(5, None), scaled[5:])
        factor.factorise()
        expected = np.linalg.solve(matrix, side)
        assert abs(factor.solve(1e-60 * side * units) * units * 1e60 - expected).max() < tolerance * abs(expected).max()


def test_a_negative_pivot_is_found():
    factor = Supernodal(np.array([[0, 1], [1, 2]]), np.arange(4))
    factor.add(slice(2), np.array([[[1, 0], [0, 1]], [[1, 2], [2, 1]]]))
    with pytest.raises(NotPositiveDefinite):
        factor.factorise()


def smoothed(matrix, patches, side):
    """This rank's rows of the smoother applied to `side`; and which those are."""
    comm = PETSc.COMM_WORLD
    x = PETSc.Vec().createMPI(len(side))
    own = slice(*x.getOwnershipRange())
    rows, patches, y = scipy.sparse.csr_array(matrix[own]), patches[comm.rank :: comm.size], x.duplicate()
    petsc = PETSc.Mat().createAIJ(matrix.shape, csr=(rows.indptr, rows.indices, rows.data))
    x.array[:] = side[own]
    members = np.concatenate(patches).astype(PETSc.IntType)
    PatchSmoother(petsc, np.cumsum([0, *map(len, patches)]), members).apply(None, x, y)
    return y.array.copy(), own


@both
@pytest.mark.parametrize("stiff, unit, tolerance", [(0, 1, 1e-6), (0, 1e80, 1e-12), (1e13, 1, 1e-3)])
def test_the_smoother_is_the_sum_of_the_inverses(stiff, unit, tolerance, monkeypatch):
    """Compared in the energy norm. Single precision would fail the last two cases."""
    monkeypatch.setattr("firedrake_stokes_apost.linalg.patches._BATCH", 50)
    rng = np.random.default_rng(0)
    constraint = rng.standard_normal(30)
    matrix = unit * (random_blocks(rng, 30, 20, 4)[2] + stiff * np.outer(constraint, constraint))
    patches, side = [np.sort(rng.permutation(30)[:size]) for size in range(23)], rng.standard_normal(30)
    expected, miss = np.zeros((2, 30))
    for patch in patches[1:]:
        expected[patch] += np.linalg.solve(matrix[np.ix_(patch, patch)], side[patch])
    found, own = smoothed(matrix, patches, side)
    miss[own] = found - expected[own]
    miss = PETSc.COMM_WORLD.tompi4py().allreduce(miss)
    assert miss @ matrix @ miss < tolerance**2 * (expected @ matrix @ expected)


@both
def test_an_indefinite_patch_raises_on_all_ranks():
    with pytest.raises(NotPositiveDefinite):
        smoothed(np.diag([1.0, 1, 1, -1]), [np.array([0, 1]), np.array([2, 3])], np.ones(4))
