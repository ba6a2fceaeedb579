"""`verify` passes right solvers, and fails each of them once a bug is planted in it."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import schemes
from helpers import both, on_both
from schemes import interior_penalty, taylor_hood

import firedrake_stokes_apost as fsa

ROBUST = {"pressure_robust": True, "divergence_free": True}
slow = partial(pytest.param, marks=pytest.mark.slow)


def verdicts(result):
    return {check.name: check.verdict for check in result.checks}


@pytest.mark.quick
@both
def test_taylor_hood_passes_and_is_reported_not_to_be_pressure_robust(capsys):
    result = fsa.verify(taylor_hood, degree=2)
    assert result.passed and result and result.failures == []
    lacking = [name for name, verdict in verdicts(result).items() if verdict != "passed"]
    assert lacking == ["pressure robustness", "divergence"]
    assert 0.05 < result.bracket[0] < result.bracket[1] < 2 * result.bracket[0] and "proved to lie" in str(result)
    assert capsys.readouterr().out == (f"{result}\n" if fd.COMM_WORLD.rank == 0 else "")
    assert "a velocity of degree 2, and a pressure of degree 1" in str(result) and "<table>" in result._repr_html_()
    with pytest.raises(AssertionError, match="(?s)taylor_hood failed: pressure robustness, divergence.*usually means"):
        fsa.assert_verified(taylor_hood, 2, **ROBUST)


@pytest.mark.parametrize(
    ("solver", "degree", "claims"),
    [
        *on_both(schemes.iterative, 2, {}),
        (schemes.mini, 1, {}),
        (schemes.crouzeix_raviart, 1, {}),
        (schemes.scott_vogelius, 2, ROBUST),
        (partial(interior_penalty, penalty=3), 2, ROBUST),
        (partial(interior_penalty, penalty=40), 2, ROBUST),
        (partial(interior_penalty, symmetry=-1), 2, ROBUST | {"symmetric": False}),
        (lambda *arguments: taylor_hood(*arguments)[0], 2, {}),
        slow(partial(interior_penalty, penalty=250), 2, ROBUST),
        slow(interior_penalty, 1, ROBUST),
        slow(interior_penalty, 3, ROBUST),
        slow(partial(interior_penalty, family="RT"), 1, ROBUST),
        slow(partial(interior_penalty, family="DG"), 2, {}),
        slow(taylor_hood, 3, {}),
        slow(schemes.iterative, 4, {}),
        slow(schemes.p2_p0, 2, {}),
        slow(schemes.equal_order, 1, {}),
        slow(schemes.bernardi_raugel, 1, {}),
        slow(schemes.guzman_neilan, 1, ROBUST),
        slow(schemes.mardal_tai_winther, 1, ROBUST),
        slow(fsa.solve, 2, ROBUST),
        slow(taylor_hood, 2, {"dimension": 3}),
        slow(schemes.crouzeix_raviart, 1, {"dimension": 3}),
        slow(schemes.mini, 1, {"dimension": 3}),
        slow(interior_penalty, 2, ROBUST | {"dimension": 3}),
    ],
)
def test_a_right_solver_passes(solver, degree, claims):
    fsa.assert_verified(solver, degree, **claims)


def with_bug(solver, bug, check, marks=()):
    return pytest.param(partial(solver, bug=bug), check, id=bug, marks=marks)


@pytest.mark.parametrize(
    ("solver", "check"),
    [
        with_bug(interior_penalty, "small penalty", "stability"),
        with_bug(interior_penalty, "no h", "scaled domain"),
        with_bug(interior_penalty, "penalty without viscosity", "scaled viscosity"),
        with_bug(interior_penalty, "one-sided h", "renumbered mesh"),
        with_bug(interior_penalty, "no symmetry term", "reciprocity"),
        with_bug(interior_penalty, "symmetry sign on walls", "reciprocity"),
        with_bug(interior_penalty, "symmetry sign", "reciprocity", pytest.mark.slow),
        with_bug(interior_penalty, "sum for mean", "polynomial flow", pytest.mark.slow),
        with_bug(interior_penalty, "no consistency on walls", "polynomial flow", pytest.mark.slow),
        with_bug(interior_penalty, "no wall data", "best approximation"),
        with_bug(taylor_hood, "no viscosity", "scaled viscosity"),
        with_bug(taylor_hood, "viscosity", "polynomial flow"),
        with_bug(taylor_hood, "pressure sign", "pressure rate"),
        with_bug(taylor_hood, "mass term", "polynomial flow"),
        with_bug(taylor_hood, "compressible", "velocity rate"),
        with_bug(taylor_hood, "force", "velocity rate"),
        with_bug(taylor_hood, "one-point load", "gradient rate"),
        with_bug(taylor_hood, "walls at rest", "polynomial flow"),
        with_bug(taylor_hood, "linear walls", "polynomial flow"),
        with_bug(taylor_hood, "stiffer in x", "turned mesh"),
        with_bug(schemes.iterative, "absolute tolerance", "linearity"),
        pytest.param(partial(taylor_hood, tolerance=1e-3), "polynomial flow", id="loose tolerance"),
        slow(partial(schemes.equal_order, stabilisation=0), "polynomial flow", id="unstable pair"),
    ],
)
def test_a_planted_bug_fails_the_check_that_names_it(solver, check):
    result = fsa.verify(solver, 2, verbose=False)
    assert not result.passed and check in result.failures, result
    assert all(each.cause is None for each in result.checks), result


def test_a_solver_that_interpolates_the_force_has_its_stability_checked():
    def solver(problem, mesh, degree):
        force = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree)).interpolate(problem.on(mesh).force)
        return taylor_hood(fsa.StokesProblem(problem.viscosity, force, problem.boundary), mesh, degree)

    result = fsa.verify(solver, verbose=False)
    assert result.passed and verdicts(result)["stability"] == "passed"


@pytest.mark.parallel(2)
@pytest.mark.parametrize("bug", [None, "small penalty"])
def test_two_ranks_give_the_verdicts_of_one(bug):
    solver = partial(interior_penalty, bug=bug)
    on_two, on_one = (fsa.verify(solver, comm=comm, **ROBUST) for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    assert verdicts(on_two) == verdicts(on_one) and on_two.passed == (bug is None)


@both
@pytest.mark.parametrize("fault", ["raises", "NaN"])
def test_a_failure_on_one_rank_fails_that_check_on_all(fault):
    def solver(problem, mesh, degree):
        velocity, pressure = taylor_hood(problem, mesh, degree)
        values = velocity.dat.data
        if problem.viscosity < 1 and mesh.comm.rank == mesh.comm.size - 1:
            if fault == "raises":
                raise ZeroDivisionError("a thin fluid")
            values[0] = np.nan
        return velocity, pressure

    result = fsa.verify(solver, verbose=False)
    assert result.failures == ["scaled viscosity"]
    assert {"raises": "raised ZeroDivisionError: a thin fluid", "NaN": "a velocity that is NaN"}[fault] in str(result)


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        (lambda mesh: None, "This one returned: NoneType"),
        (lambda mesh: fd.Function(fd.FunctionSpace(mesh, "CG", 1)), r"a Function of shape ()"),
        (lambda mesh: fd.Function(fd.VectorFunctionSpace(fd.UnitSquareMesh(1, 1), "CG", 2)), "on another mesh"),
    ],
)
def test_a_solver_that_returns_no_flow_fails_every_check(returned, cause):
    result = fsa.verify(lambda problem, mesh, degree: returned(mesh), verbose=False)
    assert len(result.failures) == len(result.checks) and "In every check" in str(result) and cause in str(result)


def test_a_fluid_at_rest_is_no_solver():
    result = fsa.verify(lambda problem, mesh, degree: fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)), verbose=False)
    assert {"polynomial flow", "gradient rate", "best approximation"} <= set(result.failures)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"solver": "direct"}, "needs a function"),
        ({"degree": 0}, "the degree in 2D"),
        ({"dimension": 1}, "the dimension"),
        ({"symmetric": "no"}, "symmetric must be True or False"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.verify(**{"solver": taylor_hood} | arguments)
