"""The error bar from the next degree, on thin and round flows whose true values are known."""

import firedrake as fd
import known_goals
import numpy as np
import pytest
from helpers import both, needs_gmsh, on_both, problem_of, tagged
from known_goals import LIKE, UNLIKE

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.estimators.goal import comparison
from firedrake_stokes_apost.solvers import choice, scheme_solver
from firedrake_stokes_apost.solvers.memory import MEMORY_VARIABLE

slow = pytest.mark.slow


def bar_over_error(answer, true):
    return answer.error / abs(answer.value - true)


def run(name, flow, degree, dofs):
    """Bar over error at each step after the first, and the rate of the error in dofs over the later half of them."""
    problem, mesh, goal, true = flow()
    records = fsa.adapt(problem, mesh, degree, 0.5, goal=goal, max_dofs=dofs, verbose=False).records[1:]
    errors = np.array([abs(record.answers[0].value - true) for record in records])
    ratios = [record.answers[0].error for record in records] / errors
    late = slice((len(records) - 1) // 2, None)
    rate = -np.polyfit(np.log([record.dofs for record in records[late]]), np.log(errors[late]), 1)[0]
    print(
        f"{name} ({degree}): bar over error {ratios.min():.2f} to {ratios.max():.3g},"
        f" median {np.median(ratios):.3g}; rate {rate:.2f};"
        f" last error {errors[-1] / abs(true):.1e} at {records[-1].dofs} dofs"
    )
    return ratios, rate


@slow
@needs_gmsh
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.StokesWarning")
@pytest.mark.parametrize("flows, widest", [(LIKE, 5), (UNLIKE, 15)], ids=["like", "unlike"])
@pytest.mark.parametrize("half", [0, 1], ids=["fitted", "held out"])
def test_the_truth_lies_within_the_bar_at_every_step_of_every_flow(flows, widest, half):
    ratios = {name: run(name, *flows[name])[0] for name in list(flows)[half::2]}
    median = np.median(np.concatenate(list(ratios.values())))
    print(f"the median of all steps is {median:.3g}")
    assert [name for name, own in ratios.items() if own.min() <= 1] == []
    assert median <= widest


@needs_gmsh
def test_a_branchs_flux_lies_within_its_bar_and_converges_at_twice_the_energys_rate():
    ratios, rate = run("junction", *UNLIKE["junction"])
    assert ratios.min() > 1 and np.median(ratios) < 15 and rate > 1.7


@both
def test_the_bar_on_a_slab_of_ice_does_not_depend_on_the_cells_aspect():
    ratios = []
    for aspect in (1, 30, 1000):
        problem, mesh, goal, true = known_goals.slab(aspect)
        ratios.append(bar_over_error(fsa.evaluate(fsa.solve(problem, mesh), goal), true))
    assert min(ratios) > 1 and max(ratios) < min(1.5 * min(ratios), 5)


def channel_with(feature, half_width, heights, length=1000, cells=8):
    """A channel 1 high, with long cells on each side of a short feature. Its floor there has the tag 5."""
    side = np.linspace(half_width, length, cells + 1)
    xs, rows = [*-side[::-1], *side], len(heights)
    corners = [i * rows + j for i in range(len(xs) - 1) for j in range(rows - 1)]
    if feature == "rib":
        corners.remove(cells * rows + rows - 2)
    triangles = [(a, a + step, a + rows + 1) for a in corners for step in (1, rows)]

    def tag(centre):
        is_floor = centre[1] == 0 and (abs(centre[0]) < half_width) != (feature == "spot")
        return {-length: 1, length: 2}.get(centre[0], 5 if is_floor else 3)

    return tagged(np.array([(x, y) for x in xs for y in heights]), np.array(triangles), tag)


FED = {1: fsa.FlowRate(1), 2: fsa.Pressure(0)}
DRAINED = {1: fsa.Pressure(1), 2: fsa.Pressure(1), 5: fsa.Pressure(0)}


@pytest.mark.parametrize(
    "feature, half_width, heights, boundary, goal, true",
    [
        *on_both("drain", 0.2, np.linspace(0, 1, 5), DRAINED, fsa.Flux(5), 1.65807e-4),
        ("rib", 0.02, (0, 0.95, 1), FED, fsa.MeanPressure(1), 24000.45),
        ("spot", 0.002, (0, 0.5, 1), FED | {5: fsa.FreeSlip()}, fsa.MeanPressure(1), 6002.18),
    ],
)
def test_the_bar_holds_beside_a_feature_that_long_cells_dwarf(feature, half_width, heights, boundary, goal, true):
    """The values are from a short channel of round cells, with Poiseuille's resistance added for the rest."""
    mesh = channel_with(feature, half_width, heights)
    history = fsa.adapt(fsa.StokesProblem(boundary=boundary), mesh, goal=goal, max_iterations=6, verbose=False)
    assert all(1 < bar_over_error(record.answers[0], true) < 20 for record in history.records)


def test_a_side_wall_beside_very_wide_cells_is_in_the_bar():
    problem, mesh, goal, true = known_goals.duct(1000, 2, 1)
    assert 1 < bar_over_error(fsa.evaluate(fsa.solve(problem, mesh), goal), true) < 5


@pytest.mark.quick
@pytest.mark.parametrize("length, is_flat", [(1, False), (100, True)])
def test_eta_warns_of_flat_cells_and_a_goal_does_not(length, is_flat, recwarn):
    problem, mesh = fsa.StokesProblem(force=("y^3", 0), boundary=known_goals.DRIVEN), fd.RectangleMesh(4, 4, length, 1)
    history = fsa.adapt(problem, mesh, goal=fsa.Integral("velocity", ("y^3", 0)), max_iterations=1, verbose=False)
    assert [str(each.message) for each in recwarn if issubclass(each.category, fsa.StokesWarning)] == []
    assert [each.code for each in fsa.estimate(history.solution).warnings] == ["flat-cells"] * is_flat


def duct_in_2d():
    """−u″ = y³ between walls at y = 0 and 1, so u = (y − y⁵)/20. The goal is the work of the force."""
    problem = fsa.StokesProblem(force=("y^3", 0), boundary={1: fsa.Pressure(0), 2: fsa.Pressure(0)})
    goal = fsa.Integral("velocity", ("y^3", 0))
    return problem, fd.UnitSquareMesh(4, 4), goal, 1 / 100 - 1 / 180


def test_at_the_highest_degree_the_bar_is_that_of_the_degree_below(monkeypatch):
    problem, mesh, goal, true = duct_in_2d()
    below = fsa.evaluate(fsa.solve(problem, mesh, 2), goal)
    monkeypatch.setitem(comparison.MAX_DEGREE, 2, 3)
    highest = fsa.evaluate(fsa.solve(problem, mesh, 3), goal)
    assert abs(highest.value - true) < abs(below.value - true) / 10
    assert highest.error == pytest.approx(below.error, rel=0.3)


@both
def test_if_the_next_degree_fails_the_one_below_stands_in_with_a_warning(monkeypatch):
    problem, mesh, goal, true = duct_in_2d()
    solve = scheme_solver.solve_velocity

    def up_to_two(system, *others):
        if system.discrete.degree > 2:
            raise fd.ConvergenceError("it was told to fail")
        return solve(system, *others)

    monkeypatch.setattr(scheme_solver, "solve_velocity", up_to_two)
    with pytest.warns(fsa.warnings.UncertainErrorBar, match="that of degree 1.*told to fail"):
        answer = fsa.evaluate(fsa.solve(problem, mesh, 2), goal)
    assert abs(answer.value - true) < answer.error < 0.5 * true


@both
def test_the_next_degree_iterates_if_its_factors_would_not_fit(monkeypatch):
    problem, mesh, goal = problem_of("smooth"), fsa.refine(fd.UnitSquareMesh(24, 24)), fsa.Drag(3, (1, 0))
    solution = fsa.solve(problem, mesh, keep_factors=False)
    direct = fsa.evaluate(solution, goal)
    chosen, solve = {}, scheme_solver.solve_velocity
    monkeypatch.setattr(
        scheme_solver,
        "solve_velocity",
        lambda system, divergence, solvers, *others: (
            chosen.update({system.discrete.degree: solvers}) or solve(system, divergence, solvers, *others)
        ),
    )
    monkeypatch.setenv(MEMORY_VARIABLE, str(choice.direct_bytes(8 * 24**2, 3, 2) / 1e9))
    iterated = fsa.evaluate(solution, goal)
    assert chosen == {2: ["direct"], 3: ["multigrid"]}
    assert iterated.value == direct.value and iterated.error == pytest.approx(direct.error, rel=1e-3)
