"""Studies and adaptive runs with a user's solver, and with a user's estimator."""

import csv
import dataclasses
import io
import json
import pickle
from functools import partial

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import schemes
from helpers import both, cubes, norm, problem_of, tagged
from schemes import interior_penalty, taylor_hood

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.warnings import OtherEstimator, StoppedEarly

pytestmark = pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.OtherEstimator")


def in_cells(mesh, form):
    """The root of a form in a DG0 test function."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    return fd.Function(space, val=np.sqrt(fd.assemble(form(fd.TestFunction(space))).dat.data_ro_with_halos))


def true_error(solution):
    """An indicator whose effectivity against the gradient's error is 1."""
    data = solution.problem.on(solution.mesh)
    slopes = fd.grad(data.velocity - solution.velocity)
    return in_cells(solution.mesh, lambda w: data.viscosity * fd.inner(slopes, slopes) * w * fd.dx(degree=14))


@pytest.fixture(scope="module")
def compared():
    return fsa.h_study("smooth", 2, 3, solver={"ours": "auto", "T&H": taylor_hood}, mesh=fd.UnitSquareMesh(8, 8))


@both
def test_taylor_hood_gets_the_bound_and_the_errors_of_plain_firedrake():
    with pytest.warns(OtherEstimator, match="so eta is the guaranteed bound"):
        study = fsa.h_study(problem_of("smooth", 1e-1), 2, 3, solver=taylor_hood, mesh=fd.UnitSquareMesh(8, 8))
    solution, row = study.solution, study.records[-1]
    data = solution.problem.on(solution.mesh)
    pressure_error = data.pressure - solution.pressure
    pressure_error -= fd.Constant(fd.assemble(pressure_error * fd.dx(degree=12)))
    assert row.error == pytest.approx(0.1**0.5 * norm(fd.grad(data.velocity - solution.velocity)), rel=1e-5)
    assert row.pressure_l2_error == pytest.approx(norm(pressure_error), rel=1e-5)
    assert row.guaranteed and row.stand_in == "guaranteed" and row.solve_seconds > 0 and study.optimal_rate == 2
    assert [each.code for each in study.estimate.warnings] == ["other-estimator"]
    assert "taylor_hood, p = 2, viscosity 0.1, guaranteed estimator" in study.title
    assert "so eta is the guaranteed bound" in study.table()
    fsa.assert_converges(study, effectivity=(1, 1.5))


def test_several_solvers_share_a_table_and_a_figure(compared, tmp_path):
    parts = compared.by_solver()
    alone = fsa.h_study("smooth", 2, 3, mesh=fd.UnitSquareMesh(8, 8))
    assert list(parts) == ["ours", "T&H"] and parts["T&H"].settings["family"] == "CG"
    assert [row.error for row in parts["ours"].records] == pytest.approx([row.error for row in alone.records])
    assert [part.rate() for part in parts.values()] == pytest.approx([2, 2], abs=0.1)
    assert list(compared.by_degree()) == [2] and "For T&H, rate of the error" in compared.table()
    assert r"T\&H" in compared.to_latex(full=True) and "T&H" not in compared.to_latex(full=True)
    assert [row["solver"] for row in csv.DictReader(io.StringIO(compared.to_csv()))] == 3 * ["ours"] + 3 * ["T&H"]
    compared.to_json(tmp_path / "study.json")
    loaded = fsa.Study.load(tmp_path / "study.json")
    assert loaded == compared and loaded.table(True) == compared.table(True)
    assert {"ours", "T&H", r"$\eta$ (here: guaranteed), T&H"} <= set(
        fsa.plot.convergence(loaded).get_legend_handles_labels()[1]
    )
    fsa.plot.shares(loaded)
    plt.close("all")
    fsa.assert_converges(compared)
    with pytest.raises(AssertionError, match="for ours, the rate is.*for T&H, the rate is"):
        fsa.assert_converges(compared, rate=3)
    with pytest.raises(fsa.InputError, match="by_solver"):
        compared.rate()


def test_a_rate_leaves_out_the_rows_of_another_estimator(compared):
    study = compared.by_solver()["ours"]
    first = dataclasses.replace(study.records[0], stand_in="guaranteed", estimate=1e-9, error=1e-9)
    mixed = dataclasses.replace(study, records=(first, *study.records[1:]))
    assert mixed.rates()[1] is None and mixed.rate() == pytest.approx(study.rates()[2])
    assert "in the rows marked other estimator" in mixed.table() and "over the last 2 points" in mixed.table()


@pytest.mark.parametrize(
    ("solver", "degree"), [(schemes.crouzeix_raviart, 1), pytest.param(schemes.mini, 1, marks=pytest.mark.slow)]
)
def test_a_solver_is_judged_by_its_own_space(solver, degree):
    study = fsa.h_study("smooth", 2, 3, solver=solver, mesh=fd.UnitSquareMesh(8, 8))
    assert study.optimal_rate == degree and {row.degree for row in study.records} == {degree}
    fsa.assert_converges(study)


def test_the_rate_over_a_tenfold_growth_leaves_out_those_rows_too(compared):
    """Only the first row and the last share an estimator."""
    study = compared.by_solver()["ours"]
    rows = [
        dataclasses.replace(study.records[0], step=step, dofs=dofs, error=1 / dofs, stand_in=stand_in)
        for step, (dofs, stand_in) in enumerate([(10, None), *((n, "guaranteed") for n in (50, 90, 300)), (600, None)])
    ]
    table = dataclasses.replace(study, kind="adaptive", records=tuple(rows)).table()
    assert "over the last 2 points: 1.00; optimal" in table


def test_a_pressure_space_that_limits_the_rate():
    study = fsa.h_study(problem_of("smooth", 1e-3), 2, 3, solver=schemes.p2_p0, mesh=fd.UnitSquareMesh(8, 8))
    assert study.optimal_rate == 1 and study.records[-1].degree == 2 and study.rate() == pytest.approx(1, abs=0.1)
    fsa.assert_converges(study)


def test_a_solver_is_given_the_same_degree_on_every_mesh():
    given = []

    def solver(problem, mesh, degree):
        given.append(degree)
        return taylor_hood(problem, mesh, degree + 1)

    study = fsa.adaptive_study("smooth", 1, 400, solver=solver)
    assert set(given) == {1} and {row.degree for row in (*study.records, *study.uniform.records)} == {2}
    with pytest.raises(fsa.InputError, match=r"was given the degrees \[1, 2\], and its velocities have .* \[2, 2\]"):
        fsa.p_study("smooth", [1, 2], solver=lambda problem, mesh, degree: taylor_hood(problem, mesh, 2))


@pytest.mark.slow
def test_a_p_study_of_two_solvers():
    study = fsa.p_study("smooth", [2, 3, 4], solver=["auto", taylor_hood], mesh=fd.UnitSquareMesh(8, 8))
    ours, theirs = ([row.gradient_error for row in part.records] for part in study.by_solver().values())
    assert theirs == pytest.approx(ours, rel=0.3) and theirs[2] < theirs[0] / 50


def test_taylor_hood_is_not_pressure_robust():
    study = fsa.viscosity_study("smooth", [1e-4, 1e-6], solver=["auto", taylor_hood], mesh=fd.UnitSquareMesh(8, 8))
    growth = {
        name: part.records[1].velocity_l2_error / part.records[0].velocity_l2_error
        for name, part in study.by_solver().items()
    }
    assert growth == pytest.approx({"RT": 1, "taylor_hood": 100}, rel=1e-2)


@both
@pytest.mark.parametrize("estimator", ["classical", true_error])
def test_taylor_hood_adapts_to_the_corner(estimator):
    problem = problem_of("lshape", 1.0)  # at its own viscosity, the error comes from the pressure and not the corner
    mesh = fsa.initial_mesh(problem.exact)
    rows = fsa.adapt(
        problem, mesh, solver=taylor_hood, estimator=estimator, max_dofs=2500, theta=0.5, verbose=False
    ).records
    rate = -np.polyfit(*np.log([(row.dofs, row.error) for row in rows[-4:]]).T, 1)[0]
    assert rate > 0.9 and rows[-1].error < rows[0].error / 10 and rows[-1].stand_in is None


def test_goals_of_another_solver_get_guaranteed_intervals():
    problem = fsa.StokesProblem(boundary={1: fsa.Velocity((1, 0))})
    mesh = tagged(*cubes((3, 3), lambda cube: cube == (1, 1)), lambda centre: 1 + (abs(centre - 0.5).max() < 0.4))
    run = partial(fsa.adapt, problem, mesh, goal=fsa.Drag(2, (1, 0)), theta=0.6, verbose=False)
    with pytest.warns(OtherEstimator, match="error bar of a goal"):
        answer = run(solver=interior_penalty, relative_tolerance=0.05).answer
    finer = run(relative_tolerance=0.01).answer
    assert answer.guaranteed and abs(answer.value - finer.value) < answer.error < 0.05 * finer.value


@pytest.mark.slow
def test_a_variable_viscosity_leaves_the_classical_estimator():
    problem = problem_of("solkz")
    study = fsa.h_study(problem, 2, 1, solver=taylor_hood, mesh=fd.UnitSquareMesh(16, 16))
    assert study.records[0].stand_in == "classical" and 1 < study.records[0].effectivity < 20
    with pytest.raises(fsa.InputError, match="let the solver return it too"):
        fsa.h_study(problem, 2, 1, solver=lambda *arguments: taylor_hood(*arguments)[0])


@both
def test_several_estimators(folder):
    estimators = {"paper": "pressure-robust", "=mine": true_error, "bound": "guaranteed"}
    study = fsa.adaptive_study("smooth", 2, 900, estimator=estimators, uniform=False)
    alone = fsa.adaptive_study("smooth", 2, 900, uniform=False)
    assert [row.dofs for row in study.records] == [row.dofs for row in alone.records]  # the first one marks
    row = study.records[-1]
    paper, mine, bound = row.estimators.values()
    assert (paper.estimate, paper.effectivity) == pytest.approx((alone.records[-1].estimate, row.effectivity))
    assert mine.estimate == pytest.approx(row.gradient_error, rel=1e-6) == bound.error
    assert 0 < mine.local_efficiency < 1 <= bound.effectivity < 1.2
    assert f"{mine.estimate:.3e}" in study.table() and study.table().count("local") == 3
    assert float(list(csv.DictReader(io.StringIO(study.to_csv())))[-1]["effectivity of =mine"]) == mine.effectivity
    study.to_json(folder / "study.json")
    assert fsa.Study.load(folder / "study.json") == study
    if fd.COMM_WORLD.rank == 0:
        (folder / "sorted.json").write_text(json.dumps(json.loads(study.to_json()), sort_keys=True))
    assert fsa.Study.load(folder / "sorted.json").table() == study.table()
    for chart in (fsa.plot.convergence, fsa.plot.effectivity):
        assert set(estimators) <= set(chart(study).get_legend_handles_labels()[1])
    plt.close("all")


@both
@pytest.mark.parametrize("estimator", ["pressure-robust", "classical", "guaranteed"])
def test_the_errors_and_the_terms_cell_by_cell(estimator):
    problem = problem_of("smooth")
    solution = fsa.solve(problem, fd.UnitSquareMesh(4, 4))
    errors, estimate = fsa.errors(solution), fsa.estimate(solution, estimator)

    def total(function):
        return solution.mesh.comm.allreduce((function.dat.data_ro**2).sum()) ** 0.5

    expected = true_error(solution).dat.data_ro ** 2 + estimate.cells["sta"].dat.data_ro ** 2
    assert errors.cells.dat.data_ro**2 == pytest.approx(expected, rel=1e-5)
    assert total(errors.cells) == pytest.approx(errors.energy)
    assert {name: total(estimate.cells[name]) for name in estimate.terms} == pytest.approx(estimate.terms)
    assert estimate.shares.keys() <= estimate.cells.keys()
    assert pickle.loads(pickle.dumps(errors)) == errors and len(dataclasses.asdict(errors)) == len(vars(errors)) == 4
    for function, label in ((errors.cells, "error"), (estimate.cells["nor"], "nor")):
        ax = fsa.plot.mesh(function)
        assert ax.figure.axes[-1].get_ylabel() == label
        assert ax.collections[0].get_array().max() == max(solution.mesh.comm.allgather(function.dat.data_ro.max()))
    plt.close("all")


def test_a_function_of_either_sign_is_drawn_as_it_is():
    mesh = fd.UnitSquareMesh(2, 2)
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), val=np.arange(8.0) - 5)
    assert sorted(fsa.plot.mesh(function).collections[0].get_array()) == list(range(-5, 3))
    plt.close("all")
    with pytest.raises(fsa.InputError, match="only a scalar Function in DG0"):
        fsa.plot.mesh(fd.Function(fd.FunctionSpace(mesh, "CG", 1)))


@pytest.mark.parametrize(("viscosity", "length", "weight"), [(1, 1, 1), (1e21, 1e6, 3e4), (1e-3, 1e-5, 1e4)])
def test_the_round_off_in_a_fluid_at_rest_has_no_rate(viscosity, length, weight):
    exact = manufactured.ExactSolution((0, 0), "w*(L - y)", viscosity, parameters={"w": weight, "L": length})
    solvers = {
        "with": partial(in_own_units, taylor_hood),
        "without": lambda *given: in_own_units(taylor_hood, *given)[0],
    }
    study = fsa.h_study(exact, 2, 3, solver=solvers, mesh=fd.SquareMesh(4, 4, length))
    assert all(row.at_floor and row.stand_in is None for row in study.records) and not any(study.rates())


def in_own_units(solver, problem, mesh, degree):
    """Solves for P/μ, since MUMPS takes the pivots of a badly scaled system for zeros."""
    data = problem.on(mesh)
    velocity, pressure = solver(fsa.StokesProblem(1.0, data.force / data.viscosity), mesh, degree)
    return velocity, pressure.assign(data.viscosity * pressure)


def test_the_scale_of_a_users_estimator_is_not_taken_for_round_off():
    def guaranteed(solution):
        return scaled_indicator(solution, 1e-30)

    run = partial(fsa.adaptive_study, problem_of("smooth"), max_iterations=2, uniform=False)
    unknown = dataclasses.replace(problem_of("smooth"), exact=None)
    study = fsa.h_study(unknown, 2, 2, estimator=guaranteed, mesh=fd.UnitSquareMesh(4, 4))
    assert not any(row.at_floor for row in study.records) and "own guaranteed estimator" in study.title
    with pytest.warns(StoppedEarly, match="is zero, so it marks no cell"):
        assert len(run(estimator=partial(scaled_indicator, factor=0)).records) == 1


def scaled_indicator(solution, factor):
    return fd.Function(fd.FunctionSpace(solution.mesh, "DG", 0)).assign(factor)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"solver": taylor_hood, "penalty": 10}, "penalty is a setting of the library's own scheme"),
        ({"solver": taylor_hood, "family": "BDM"}, "family is a setting"),
        ({"solver": taylor_hood, "degree": "auto"}, "planned for the library's own scheme"),
        ({"solver": [taylor_hood, schemes.iterative]}, "more than one solver is called 'taylor_hood'"),
        ({"solver": {}}, "at least one solver"),
        ({"solver": {3: taylor_hood}}, "one line of text"),
        ({"solver": "schemes:taylor_hood"}, "solver must be one of"),
        ({"solver": lambda *arguments: taylor_hood(*arguments)[::-1]}, "a velocity and then a pressure"),
        ({"estimator": 3}, "or a function"),
        ({"estimator": lambda solution: 0.1}, "as a DG0 Function"),
        ({"estimator": partial(scaled_indicator, factor=-1)}, "negative, or not finite"),
        ({"estimator": partial(scaled_indicator, factor=np.nan)}, "negative, or not finite"),
    ],
)
def test_mistakes(settings, cause):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.adaptive_study("smooth", max_iterations=1, **settings)
