"""Quantities and their error bars, against exact and independent values."""

import math
import re

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import DATA, both, distorted, needs_gmsh, on_both, ring
from known_goals import THROUGH, cut_layer, pillar

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.meshes.lineage import set_remaker
from firedrake_stokes_apost.solvers import scheme_solver
from firedrake_stokes_apost.solvers import solver as solving
from manufactured.symbols import x, y

slow = pytest.mark.slow


def on_side(formula, side):
    """∫ over a side of the unit square, numbered as Firedrake does."""
    fixed, along = (x, y) if side < 3 else (y, x)
    points, weights = np.polynomial.legendre.leggauss(20)
    values = sp.lambdify(along, formula.subs(fixed, 1 - side % 2))((points + 1) / 2)
    return float((values * weights).sum() / 2)


def exact_values(exact):
    u, pressure = sp.Matrix(exact.velocity), exact.pressure
    stress = exact.viscosity * (u.jacobian([x, y]) + u.jacobian([x, y]).T) - pressure * sp.eye(2)
    return {
        fsa.Drag(3, (3, 4)): on_side(0.6 * stress[0, 1] + 0.8 * stress[1, 1], 3),
        fsa.Drag([2, 4], (1, 0)): -on_side(stress[0, 0], 2) - on_side(stress[0, 1], 4),
        fsa.Flux(2): on_side(u[0], 2),
        fsa.MeanPressure(1): on_side(pressure, 1),
        fsa.MeanPressure(3, relative_to=2): on_side(pressure, 3) - on_side(pressure, 2),
        fsa.MeanVelocity((0, -2)): -on_side(exact.formulas.velocity[1].integrate((y, 0, 1)), 3),
    }


@pytest.mark.parametrize(
    "viscosity, stress, degree",
    [
        *on_both(3.0, None, 2),
        *(
            pytest.param(*case, marks=slow)
            for case in [(3.0, None, 1), (3.0, "symmetric", 3), ("exp(3*x - y)", None, 2)]
        ),
    ],
)
def test_each_kind_of_goal_lies_within_its_bar_on_distorted_meshes(viscosity, stress, degree):
    exact = manufactured.ExactSolution.from_stream_function(
        "x^4*y^2 - 2*x*y^5 + y^3", "x^3 + y", viscosity, stress=stress
    )
    problem, values = fsa.StokesProblem.from_exact(exact, traction=[2, 4]), exact_values(exact)
    bars = []
    for seed, size in enumerate((4, 7, 16)):
        mesh = distorted(fd.UnitSquareMesh(size, size), 0.2 / size, seed)
        solution = fsa.solve(problem, mesh, degree, keep_factors=True)
        answers = [fsa.evaluate(solution, goal) for goal in values]
        assert [a.name for a, true in zip(answers, values.values(), strict=True) if abs(a.value - true) > a.error] == []
        bars.append(np.array([answer.error for answer in answers]))
    assert (bars[2] < bars[0] / 2**degree + 1e-9).all()  # some goals are given by the data
    assert any(
        answer.error < 20 * abs(answer.value - true) for answer, true in zip(answers, values.values(), strict=True)
    )


@pytest.mark.quick
@both
def test_a_hydrostatic_pressure_changes_the_values_by_its_own_and_no_bar():
    """Water in a box of a millimetre. Its weight is 10⁵ times the force that stirs it."""
    mesh, goals = fd.SquareMesh(6, 6, 1e-3), [fsa.MeanPressure(3), fsa.Drag(3, (1, 1)), fsa.MeanVelocity((1, 0))]
    light, heavy = (
        [fsa.evaluate(solution, goal) for goal in goals]
        for solution in (fsa.solve(fsa.StokesProblem(1e-3, ("1e5*y^2", -weight)), mesh) for weight in (0, 1e4))
    )
    changes = [b.value - a.value for a, b in zip(light, heavy, strict=True)]
    assert changes == pytest.approx([5, -5e-3 / math.sqrt(2), 0], rel=1e-9, abs=1e-15)
    assert [b.error for b in heavy[:2]] == pytest.approx([a.error for a in light[:2]], rel=1e-4)


def test_a_run_factorises_once_for_each_step_and_degree_and_keeps_no_factors(monkeypatch):
    calls, solve = [], solving.solve_velocity
    for module in (solving, scheme_solver):
        monkeypatch.setattr(module, "solve_velocity", lambda *arguments: calls.append(1) or solve(*arguments))
    problem, goals = fsa.StokesProblem(force=("y^2", 0)), [fsa.Drag(3, (1, 0)), fsa.MeanPressure(1)]
    history = fsa.adapt(problem, fd.UnitSquareMesh(3, 3), goal=goals, max_iterations=3, verbose=False)
    assert len(calls) == 6
    assert fsa.evaluate(history.solution, goals[0]) == history.answer and len(calls) == 8
    assert history.answer.value == pytest.approx(fsa.boundary_force(history.solution, 3)[0], rel=1e-12)


@both
def test_multigrid_and_flow_rates_give_the_direct_solvers_answers():
    problem = fsa.StokesProblem(force=("y^2", "x"), boundary={1: fsa.FlowRate(1), 2: fsa.FlowRate(-1)})
    mesh = fsa.refine(fsa.refine(fd.UnitSquareMesh(9, 9)))
    for goal in (fsa.MeanPressure(1), fsa.MeanPressure(3)):
        direct, multigrid = (fsa.evaluate(fsa.solve(problem, mesh, solver=s), goal) for s in ("direct", "multigrid"))
        assert multigrid.value == pytest.approx(direct.value, rel=1e-9)
        assert multigrid.error == pytest.approx(direct.error, rel=1e-4)


@needs_gmsh
@pytest.mark.filterwarnings("ignore:the mesh's")
@pytest.mark.parametrize("order, degree", [(1, 2), pytest.param(2, 4, marks=slow)])
def test_the_gap_covers_what_a_rough_wall_does_and_ends_the_run(order, degree):
    problem, mesh, goal, true = pillar(order)
    set_remaker(mesh, None)  # as if it came from a mesh file
    with pytest.warns(fsa.StokesWarning, match="the geometry limits 'drag on pillar along x'"):
        history = fsa.adapt(problem, mesh, degree, theta=0.7, goal=goal, relative_tolerance=1e-6)
    answer, error = history.answer, abs(history.answer.value - true)
    assert not history.converged and error < answer.gap < answer.error < 10 * error


def test_a_slight_bend_in_a_port_is_warned_of_and_its_slow_drift_is_in_the_bar():
    """The flux falls by a nearly constant factor of its last change, in each of ever more steps."""
    mesh = fd.UnitSquareMesh(4, 4)
    corners = mesh.coordinates.dat.data
    corners[:, 0] *= 1 + 0.1 * (0.5 - abs(corners[:, 1] - 0.5))
    problem = fsa.StokesProblem(boundary={1: fsa.Pressure(1), 2: fsa.Pressure(0)})
    with pytest.warns(fsa.StokesWarning, match=r"at \(1.05, 0.5\), slip walls or ports meet at nearly"):
        history = fsa.adapt(problem, mesh, goal=fsa.Flux(2), max_iterations=9, verbose=False)
    first, second, third = (record.answers[0] for record in history.records[2::3])
    factor = (third.value - second.value) / (second.value - first.value)
    to_come = abs(third.value - second.value) * factor / (1 - factor)
    assert 0.7 < factor < 1 and to_come < third.error < 10 * to_come


@pytest.mark.filterwarnings("ignore:the viscosity jumps inside")
def test_a_stiff_layer_that_cuts_cells_stays_within_the_bar():
    problem, mesh, goal, true = cut_layer()
    for record in fsa.adapt(problem, mesh, goal=goal, max_iterations=5).records:
        error = abs(record.answers[0].value - true)
        assert error < record.answers[0].error < 20 * error


@pytest.mark.parametrize("goal, true", [(fsa.Flux("outer"), 8 * math.pi / 3), (fsa.MeanPressure("outer"), -1 / 3)])
def test_ports_on_a_polygon_are_not_taken_for_those_on_its_circle(goal, true):
    """Between the circles u = 4/(3r), and P is −μ|∂u/∂r| at the outer one."""
    problem = fsa.StokesProblem(boundary={"inner": fsa.Pressure(1), "outer": fsa.Pressure(0)})
    curved = fsa.evaluate(fsa.solve(problem, ring(24)), goal)
    with pytest.warns(fsa.StokesWarning, match="the flow sticks at every vertex"):
        flat = fsa.evaluate(fsa.solve(problem, ring(24, order=1)), goal)
    assert abs(curved.value - true) < curved.error and curved.value == pytest.approx(true, rel=0.01)
    assert abs(flat.value - true) < flat.gap


@pytest.mark.quick
def test_the_digits_that_are_shown_cover_the_error():
    random = np.random.default_rng(0)
    for value, error in zip(
        random.normal(size=500) * 10.0 ** random.integers(-20, 20, 500), 10 ** random.uniform(-11, 3, 500), strict=True
    ):
        shown, bar = map(float, fsa.Answer("q", value, error := error * abs(value), 0, 0, 1).digits())
        assert abs(shown - value) + error <= bar * (1 + 1e-4) and bar < 1.25 * error
    assert str(fsa.Answer("drag", 1.32357451e-4, 1.21e-8, 0, 0, 1)) == "drag = 1.32357e-04 +/- 1.3e-08 (0.0091%)"
    assert str(fsa.Answer("lift", -1e-12, 2e-9, 0, 0, 1)) == "lift = -1.00e-12 +/- 2.0e-09"
    assert str(fsa.Answer("dp", 61.52, 2e3, 0, 0, 1)) == "dp = 6.15e+01 +/- 2.1e+03"


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: fsa.Drag(3, (0, 0)), "cannot be zero"),
        (lambda: fsa.Drag(3, "x"), "2 or 3 numbers"),
        (lambda: fsa.Drag(3, (1, float("nan"))), "finite"),
        (lambda: fsa.Drag(3, (1, 0, 0)), "3 components"),
        (lambda: fsa.Flux([]), "at least one boundary"),
        (lambda: fsa.Flux(None), "one tag or one name"),
        (lambda: fsa.Flux(7), "the goal 'flux through 7': boundary 7"),
        (lambda: fsa.MeanVelocity((1, 0), "block"), "region 'block' is not in the mesh"),
        (lambda: [fsa.Flux(1), fsa.Flux(1)], "two goals are called"),
        (lambda: "drag", re.escape("a goal is a Drag(...)")),
    ],
)
def test_bad_goals_are_refused(make, cause):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.adapt(fsa.StokesProblem(), fd.UnitSquareMesh(2, 2), goal=make(), max_iterations=1)


@slow
@needs_gmsh
def test_a_goal_needs_under_half_the_dofs_that_eta_does():
    """The value is from degree 5 at 270,000 dofs, whose bar is 3e-6."""
    problem, goal, needed = fsa.StokesProblem(boundary=THROUGH), fsa.Drag("post", (1, 0)), []
    for own in (goal, None):
        mesh, error = fsa.read_mesh(DATA / "manifold.geo"), 1.0
        while error > 1e-5:
            history = fsa.adapt(problem, mesh, 3, goal=own, max_iterations=2, verbose=False)
            mesh, error = history.solution.mesh, abs(fsa.boundary_force(history.solution, "post")[0] / 15.4215915 - 1)
        needed.append(history.solution.dofs)
    print("dofs for 1e-5 with a goal and without:", needed)
    assert needed[0] < needed[1] / 2
