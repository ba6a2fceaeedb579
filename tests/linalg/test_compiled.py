"""The two pieces of C: against dense linear algebra, under Ctrl-C, with an old compiler and with a 64-bit BLAS."""

import ctypes
import functools
import os
import re
import shutil
import signal
from importlib import resources

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake.petsc import PETSc
from helpers import both, norm, problem_of

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.linalg import callbacks, compiled, supernodal
from firedrake_stokes_apost.linalg.ksp import NotPositiveDefinite
from firedrake_stokes_apost.linalg.patches import PatchSmoother, TinyASM
from firedrake_stokes_apost.linalg.supernodal import Supernodal
from firedrake_stokes_apost.solvers import choice


def random_blocks(rng, size, count, width):
    """Members that repeat and are left out, the blocks, and their sum. Every row is in some block."""
    members = rng.integers(-1, size, (size + count, width))
    members[:size], members[:size, 0] = -1, np.arange(size)
    roots = rng.standard_normal((len(members), width, width))
    blocks = roots @ roots.swapaxes(1, 2) + np.eye(width)
    matrix = np.zeros((size + 1, size + 1))
    np.add.at(matrix, (members[:, :, None], members[:, None]), blocks)
    return members, blocks, matrix[:size, :size]


@pytest.mark.quick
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


@pytest.mark.quick
def test_a_negative_pivot_is_found():
    factor = Supernodal(np.array([[0, 1], [1, 2]]), np.arange(4))
    factor.add(slice(2), np.array([[[1, 0], [0, 1]], [[1, 2], [2, 1]]]))
    with pytest.raises(NotPositiveDefinite):
        factor.factorise()


def smoothed(matrix, patches, side, kind=PatchSmoother):
    """This rank's rows of the smoother applied to `side`; and which those are."""
    comm = PETSc.COMM_WORLD
    x = PETSc.Vec().createMPI(len(side))
    own = slice(*x.getOwnershipRange())
    rows, patches, y = scipy.sparse.csr_array(matrix[own]), patches[comm.rank :: comm.size], x.duplicate()
    petsc = PETSc.Mat().createAIJ(matrix.shape, csr=(rows.indptr, rows.indices, rows.data))
    x.array[:] = side[own]
    members = np.concatenate(patches).astype(PETSc.IntType)
    smoother = kind(petsc, np.cumsum([0, *map(len, patches)]), members)
    with callbacks.raising_afterwards(comm.tompi4py()):
        smoother.apply(None, x, y)
    return y.array.copy(), own


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "kind, stiff, unit, tolerance",
    [
        (TinyASM, 0, 1, 1e-12),
        (PatchSmoother, 0, 1, 1e-6),
        (PatchSmoother, 0, 1e80, 1e-12),
        (PatchSmoother, 1e13, 1, 1e-3),
    ],
)
def test_the_smoother_is_the_sum_of_the_inverses(kind, stiff, unit, tolerance, monkeypatch):
    """Compared in the energy norm. Single precision would fail the last two cases."""
    monkeypatch.setattr("firedrake_stokes_apost.linalg.patches._BATCH", 50)
    rng = np.random.default_rng(0)
    constraint = rng.standard_normal(30)
    matrix = unit * (random_blocks(rng, 30, 20, 4)[2] + stiff * np.outer(constraint, constraint))
    patches, side = [np.sort(rng.permutation(30)[:size]) for size in range(23)], rng.standard_normal(30)
    expected, miss = np.zeros((2, 30))
    for patch in patches[1:]:
        expected[patch] += np.linalg.solve(matrix[np.ix_(patch, patch)], side[patch])
    found, own = smoothed(matrix, patches, side, kind)
    miss[own] = found - expected[own]
    miss = PETSc.COMM_WORLD.tompi4py().allreduce(miss)
    assert miss @ matrix @ miss < tolerance**2 * (expected @ matrix @ expected)


@pytest.mark.quick
@both
def test_an_indefinite_patch_raises_on_all_ranks():
    with pytest.raises(NotPositiveDefinite):
        smoothed(np.diag([1.0, 1, 1, -1]), [np.array([0, 1]), np.array([2, 3])], np.ones(4))


@pytest.fixture
def short_calls(monkeypatch):
    """Make each call into C do so little that small problems need many."""
    monkeypatch.setattr(compiled, "OPERATIONS_PER_CALL", 1000)
    monkeypatch.setattr(compiled, "ENTRIES_PER_CALL", 100)
    for name, value in (("_WIDTH", 8), ("_WIDEST_PANEL", 16), ("_PANELS_PER_CALL", 2)):
        monkeypatch.setattr(supernodal, name, value)


def factorise_and_check():
    rng = np.random.default_rng(1)
    members, blocks, matrix = random_blocks(rng, 200, 100, 5)
    factor = Supernodal(members, np.array([0, 3, 200]))
    factor.add(slice(None), blocks)
    factor.factorise()
    solution = rng.standard_normal(200)
    assert abs(factor.solve(matrix @ solution) - solution).max() < 1e-12


def smooth_and_check():
    """With patches that do not overlap, on a matrix that does not couple them, the smoother is the inverse."""
    rng = np.random.default_rng(1)
    matrix = np.kron(np.eye(20), random_blocks(rng, 11, 8, 4)[2])
    solution = rng.standard_normal(220)
    found, own = smoothed(matrix, list(np.arange(220).reshape(20, 11)), matrix @ solution)
    assert abs(found - solution[own]).max() < 1e-5


@pytest.mark.usefixtures("short_calls")
@pytest.mark.parametrize(
    "job, function",
    [
        *((factorise_and_check, function) for function in ("analyse", "factorise", "solve")),
        *((smooth_and_check, function) for function in ("invert", "apply")),
    ],
)
def test_ctrl_c_stops_each_long_loop_before_its_end(job, function, monkeypatch):
    """The loop must return to Python many times, still give the right answer, and not go on after a signal."""
    calls, interrupted_call = [], None

    def counted(*arguments):
        if arguments[2] == function:
            calls.append(function)
            if len(calls) == interrupted_call:
                signal.raise_signal(signal.SIGINT)
        return compiled.call(*arguments)

    for module in ("supernodal", "patches"):
        monkeypatch.setattr(f"firedrake_stokes_apost.linalg.{module}.call", counted)
    job()
    assert len(calls) > 5
    calls.clear()
    interrupted_call = 2
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(KeyboardInterrupt):
            job()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert len(calls) == 2


def test_the_c_uses_only_builtins_that_gcc_8_has():
    sources = "".join(
        path.read_text() for path in resources.files(compiled.__package__).iterdir() if path.suffix == ".c"
    )
    assert set(re.findall(r"(__builtin_\w+)\s*\(", sources)) == {"__builtin_prefetch"}


GCC_8 = os.environ.get("GCC_8") or shutil.which("gcc-8")


@pytest.mark.skipif(GCC_8 is None, reason="gcc-8 is not installed, and the variable GCC_8 does not give its path")
def test_the_c_works_when_gcc_8_has_compiled_it(monkeypatch):
    monkeypatch.setattr(compiled, "_library", functools.cache(compiled._library.__wrapped__))
    monkeypatch.setattr(compiled.internals, "find", lambda *_: None)
    monkeypatch.setattr(compiled.petsctools, "get_petscvariables", lambda: {"CC": GCC_8})
    factorise_and_check()
    smooth_and_check()
    for name in ("supernodal", "patches"):
        assert all(compiled._library(name, is_single) for is_single in (False, True))


@ctypes.CFUNCTYPE(None, *[ctypes.POINTER(ctypes.c_int64)] * 3)
def wide_ilaver(major, minor, patch):
    """LAPACK's version routine, as a build with 64-bit integers has it."""
    major[0], minor[0], patch[0] = 3, 12, 0


def widen_the_blas(monkeypatch):
    """Any other use of the BLAS's addresses is then a KeyError."""
    monkeypatch.setattr(compiled, "_address", {"ilaver": ctypes.cast(wide_ilaver, ctypes.c_void_p).value}.__getitem__)


def test_a_blas_with_64_bit_integers_is_noticed_whether_or_not_scipy_declares_it(monkeypatch):
    assert compiled.is_usable()
    with monkeypatch.context() as patch:
        patch.setattr(scipy.__config__, "CONFIG", {"Build Dependencies": {"blas": {"has ilp64": True}}}, raising=False)
        assert not compiled.is_usable()
    widen_the_blas(monkeypatch)
    assert not compiled.is_usable()


@both
@pytest.mark.parametrize("d, solver", [(2, "direct"), (3, "direct"), (2, "multigrid")])
def test_with_such_a_blas_petsc_gives_the_same_answers(d, solver, monkeypatch):
    monkeypatch.setattr(choice, "HYBRID_BYTES", 0)
    monkeypatch.setattr(choice, "HYBRID_DEGREE", 1)
    problem = problem_of("smooth" if d == 2 else "burstedde")
    mesh = fsa.refine(fd.UnitSquareMesh(4, 4)) if d == 2 else fd.UnitCubeMesh(2, 2, 2)
    has_bound = (d, solver) == (2, "direct")
    usual = fsa.solve(problem, mesh, solver=solver)
    bound = fsa.estimate(usual, "guaranteed").total if has_bound else None
    widen_the_blas(monkeypatch)
    other = fsa.solve(problem, mesh, solver=solver)
    factoriser = "cholmod" if mesh.comm.size == 1 else "mumps"
    assert other.linear_solver == (f"cg, hybrid ({factoriser})" if solver == "direct" else "cg, mg (2 levels, TinyASM)")
    assert "single" not in other.method
    assert norm(fd.grad(other.velocity - usual.velocity), 4) < 1e-10 * norm(fd.grad(usual.velocity), 4)
    if has_bound:
        assert fsa.estimate(other, "guaranteed").total == pytest.approx(bound, rel=1e-9)
