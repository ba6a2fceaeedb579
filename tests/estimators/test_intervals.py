"""Guaranteed intervals for quantities. test_random_bounds.py tries them on exact solutions."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, cubes, tagged

import firedrake_stokes_apost as fsa

#: By Taylor–Hood elements of degree 9 on a geometrically graded mesh, in NGSolve; and by the duct's series.
OBSTACLE_DRAG, DUCT_FLOW_RATE = 49.387906, 0.0351442537388
slow = pytest.mark.slow


def obstacle(length, speed, viscosity):
    """A square of side 1 in a channel of 5 × 3, with a parabolic inflow."""

    def tag_of(centre):
        return 1 if centre[0] < 1e-9 else 2 if centre[0] > 1 - 1e-9 else 3 if abs(centre[1] - 0.5) > 0.4 else 4

    mesh = tagged(*cubes(np.array([5, 3]), lambda cube: cube == (1, 1)), tag_of)
    mesh.coordinates.dat.data[:] *= length * np.array([5, 3])
    inflow = fsa.Velocity(("4/9*U*y/L*(3 - y/L)", 0), parameters={"U": speed, "L": length})
    return fsa.StokesProblem(viscosity, boundary={1: inflow, 2: fsa.Traction()}), mesh


def enclosed(history, truth, width):
    answers = [record.answers[0] for record in history.records]
    print(*(f"{record.dofs}: {answer}" for record, answer in zip(history.records, answers, strict=True)), sep="\n")
    assert all(answer.guaranteed and abs(answer.value - truth) <= answer.error for answer in answers)
    assert history.converged and 2 * history.answer.error <= width * truth


@pytest.mark.quick
@both
@pytest.mark.parametrize("degree, width", [(2, 3e-2), pytest.param(4, 1e-5, marks=slow)])
def test_the_drag_on_a_square_in_si_units(degree, width):
    options = {"goal": fsa.Drag(4, (1, 0)), "relative_tolerance": width / 2, "verbose": False}
    history = fsa.adapt(*obstacle(1e-4, 2e-3, 1e-3), degree, 0.7, "guaranteed", **options)
    enclosed(history, 2e-6 * OBSTACLE_DRAG, width)


@pytest.mark.parametrize("degree, width", [(1, 0.5), pytest.param(2, 1e-3, marks=slow)])
def test_the_flow_rate_of_a_square_duct(degree, width):
    problem = fsa.StokesProblem(boundary={1: fsa.Pressure(1), 2: fsa.Pressure(0)})
    options = {"goal": fsa.Flux(2), "relative_tolerance": width / 2, "verbose": False}
    enclosed(fsa.adapt(problem, fd.UnitCubeMesh(2, 2, 2), degree, 0.7, "guaranteed", **options), DUCT_FLOW_RATE, width)


@both
@pytest.mark.parametrize("outlet", [fsa.Pressure(7), fsa.FlowRate(-3e-9)], ids=["pressure", "flow rate"])
def test_half_of_a_long_channel(outlet):
    """It is 2000 times as long as wide. The pressure drop is 3 μ Q L/H³, and the wall carries it."""
    problem = fsa.StokesProblem(1e-3, boundary={1: fsa.FlowRate(3e-9), 2: outlet, 4: fsa.FreeSlip()})
    solution, drop = fsa.solve(problem, fd.RectangleMesh(200, 4, 0.02, 1e-5), 1), 3e-3 * 3e-9 * 0.02 / 1e-15
    for goal, truth in ((fsa.MeanPressure(1, relative_to=2), drop), (fsa.Drag(3, (1, 0)), 1e-5 * drop)):
        answer = fsa.evaluate(solution, goal, "guaranteed")
        assert answer.guaranteed and abs(answer.value - truth) <= answer.error < truth
    assert fsa.estimate(fsa.solve(problem, solution.mesh, 2), "guaranteed").total < 1e-8 * (drop * 3e-9) ** 0.5


@pytest.mark.parametrize(
    "goal, cause",
    [
        (fsa.Drag(3, (0, 1)), "no closed body"),
        (fsa.Drag(4, (1, 0)), "not all wall"),
        (fsa.MeanPressure(3, relative_to=1), "only on Pressure and FlowRate"),
        (fsa.MeanPressure(1), "the level of the pressure"),
    ],
)
def test_what_is_not_proved_is_not_claimed(goal, cause):
    problem = fsa.StokesProblem(boundary={1: fsa.FlowRate(1), 2: fsa.FlowRate(-1), 4: fsa.FreeSlip()})
    with pytest.warns(fsa.StokesWarning, match=f"only estimated, not guaranteed: .*{cause}"):
        history = fsa.adapt(problem, fd.UnitSquareMesh(2, 2), estimator="guaranteed", goal=goal, tolerance=1)
    assert not history.converged and history.reason.endswith("but is not guaranteed")
    assert history.answer == fsa.evaluate(history.solution, goal) and not history.answer.guaranteed
    with pytest.raises(fsa.InputError, match=f"no guaranteed interval.*{cause}"):
        fsa.evaluate(fsa.Solution.from_velocity(problem, history.solution.velocity), goal, "guaranteed")
