"""Rigid motions that the conditions leave free are removed, and a load that drives one is refused."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, norm, on_both

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution

SLIP = {"on_boundary": fsa.FreeSlip()}


@both
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_periodic_channel_between_slip_walls(solver):
    """−(μ u')' = f with u' = 0 on both walls, under a heavy fluid. The answer is the u of mean zero."""
    mesh = fsa.refine(fd.PeriodicUnitSquareMesh(4, 8, direction="x"))
    problem = fsa.StokesProblem(2.0, ("24*y - 12", -1e6), SLIP)
    with pytest.warns(fsa.StokesWarning, match=r"leave a translation along \(1, 0\) free") as caught:
        solution = fsa.solve(problem, mesh, solver=solver)
    y = fd.SpatialCoordinate(mesh)[1]
    assert norm(solution.velocity - fd.as_vector([3 * y**2 - 2 * y**3 - 0.5, 0])) < 3e-5
    assert abs(fd.assemble(solution.velocity[0] * fd.dx)) < 1e-13 and solution.warnings == (str(caught[0].message),)


@both
@pytest.mark.filterwarnings("ignore:the conditions leave a translation")
@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (3, 4)])
def test_the_mean_velocity_of_a_channel_that_may_slide_is_zero(direction):
    """The dual's load drives the free motion along the channel, and is a gradient across it."""
    mesh = fd.PeriodicRectangleMesh(7, 4, 2, 1, direction="x", diagonal="crossed")
    solution = fsa.solve(fsa.StokesProblem(force=("cos(pi*y)", 0), boundary=SLIP), mesh)
    answer = fsa.evaluate(solution, fsa.MeanVelocity(direction))
    assert abs(answer.value) <= answer.error < 1e-10


@pytest.mark.parametrize(
    "velocity, stress, slip, words",
    [
        *on_both(("x^2 + y^2", "-2*x*y"), "symmetric", [], r"\(0, 1\) and a rotation about \(0.5, 0.5\) free"),
        (("x^2 + y^2", "-2*x*y"), "gradient", [], r"\(1, 0\) and a translation along \(0, 1\) free"),
        (("x + y", "y - 2*x", "-2*z"), "symmetric", [5], r"axis along \(0, 0, 1\) through \(0.5, 0.5, 0.5\) free"),
    ],
)
def test_tractions_all_round(velocity, stress, slip, words):
    exact, d = ExactSolution(velocity, "x - y", "1 + x", stress=stress), len(velocity)
    problem = fsa.StokesProblem.from_exact(exact, traction=["on_boundary"], slip=slip)
    with pytest.warns(fsa.StokesWarning, match=words):
        solution = fsa.solve(problem, fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(2, 2, 2), 4 - d)
    errors, u, x = fsa.errors(solution), solution.velocity, fd.SpatialCoordinate(solution.mesh)
    assert max(errors.energy, errors.velocity_l2, errors.pressure_l2) < 1e-10
    moments = [u[0], u[1], (x[0] - 0.5) * u[1] - (x[1] - 0.5) * u[0]][: 2 + (stress == "symmetric")]
    assert np.abs([fd.assemble(moment * fd.dx) for moment in moments]).max() < 1e-13


@pytest.mark.parametrize(
    "periodic, force, boundary, words",
    [
        *on_both(True, (1e-6, -1e4), SLIP, r"translation along \(1, 0\) free, and the load has a net force of 1e-06"),
        (False, ("1/2 - y", "x - 1/2"), {"on_boundary": fsa.Traction()}, "net torque of 0.167"),
        (False, (0, 0), {**SLIP, 1: fsa.Traction((-3, 0)), 2: fsa.Traction()}, "net force of -3"),
    ],
)
def test_an_unbalanced_load_is_an_error(periodic, force, boundary, words):
    mesh = fd.PeriodicUnitSquareMesh(3, 3, direction="x") if periodic else fd.UnitSquareMesh(3, 3)
    with pytest.raises(fsa.InputError, match=words):
        fsa.solve(fsa.StokesProblem(1.0, force, boundary, stress="symmetric"), mesh)


def test_what_quadrature_leaves_of_a_balanced_load_is_no_error():
    force = ("conditional((x - 0.4)^2 + (y - 0.45)^2 < 0.04, 1, 0) - 0.04*pi", 0)
    with pytest.warns(fsa.StokesWarning, match="free"):
        solution = fsa.solve(fsa.StokesProblem(force=force), fd.PeriodicUnitSquareMesh(4, 4))
    assert fsa.point_values(solution, [(0.4, 0.45)]).velocity[0, 0] > 1e-3


@both
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_fluid_at_rest_stays_so(solver):
    mesh = fsa.refine(fd.PeriodicUnitSquareMesh(4, 4, direction="x"))
    with pytest.warns(fsa.StokesWarning, match="free"):
        solution = fsa.solve(fsa.StokesProblem(1.0, (0, -1), SLIP), mesh, solver=solver)
    assert norm(solution.velocity) < 1e-15
    assert solution.solver == ("stream-function" if solver == "direct" else solver)  # no fallback was needed
    assert fsa.point_values(solution, [(0.3, 0.1)]).pressure == pytest.approx([0.4])
    with pytest.raises(fsa.InputError, match="net force of 1 "):
        fsa.Solution.from_velocity(fsa.StokesProblem(1.0, (1, 0), SLIP), solution.velocity)
