"""Pressure and FlowRate, against flows that are known."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, norm

import firedrake_stokes_apost as fsa
import manufactured

LENGTH, WIDTH, WATER, RATE = 4e-3, 1e-3, 1e-3, 2e-6
DROP = 12 * WATER * RATE * LENGTH / WIDTH**3
CHANNELS = {
    "two pressures": ({1: fsa.Pressure(1e5 + DROP), 2: fsa.Pressure(1e5)}, 1e5),
    "a flow rate and a pressure": ({1: fsa.FlowRate(RATE), 2: fsa.Pressure("2 + 3")}, 5),
    "two flow rates": ({1: fsa.FlowRate(RATE), 2: fsa.FlowRate(-RATE)}, -DROP / 2),
}


def channel():
    return fd.RectangleMesh(8, 3, LENGTH, WIDTH)


@both
@pytest.mark.parametrize("name", CHANNELS)
@pytest.mark.parametrize("stress, solver", [("gradient", "direct"), ("symmetric", "multigrid")])
def test_poiseuilles_flow_is_exact(name, stress, solver):
    (boundary, outlet), mesh = CHANNELS[name], fsa.refine(channel())
    solution = fsa.solve(fsa.StokesProblem(WATER, boundary=boundary, stress=stress), mesh, solver=solver)
    x, y = fd.SpatialCoordinate(mesh)
    exact = fd.as_vector([6 * RATE * y * (WIDTH - y) / WIDTH**3, 0])
    assert norm(solution.velocity - exact) < 1e-8 * norm(exact)
    assert norm(solution.pressure - outlet - DROP * (1 - x / LENGTH)) < 1e-7 * norm(DROP * x / LENGTH)
    assert fsa.estimate(solution).total < 1e-6 * WATER**0.5 * norm(fd.grad(exact))
    assert fsa.boundary_force(solution, 3)[0] == pytest.approx(DROP * WIDTH / 2, rel=1e-7)


@both
def test_each_of_several_flow_rates_is_met_at_the_pressures_that_give_it():
    """The box has a port on three sides, with a wall between each two."""
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    trace, sides = (
        fd.FunctionSpace(mesh, "HDiv Trace", 0),
        (x + abs(y - 0.5) / 99, 1 - x + abs(y - 0.5) / 99, y + abs(x - 0.5) / 99),
    )
    mesh = fd.RelabeledMesh(
        mesh, [fd.Function(trace).interpolate(fd.conditional(s < 0.002, 1, 0)) for s in sides], [5, 6, 7]
    )
    rates = {5: 3.0, 6: -1.0, 7: -2.0}
    metered = fsa.solve(
        fsa.StokesProblem(force=("y", 0), boundary={k: fsa.FlowRate(q) for k, q in rates.items()}), mesh
    )
    assert [-fsa.flux(metered, k) for k in rates] == pytest.approx(list(rates.values()), rel=1e-12)
    pressures = {k: fsa.Pressure(fsa.evaluate(metered, fsa.MeanPressure(k)).value) for k in rates}
    driven = fsa.solve(fsa.StokesProblem(force=("y", 0), boundary=pressures), mesh)
    assert norm(driven.velocity - metered.velocity) < 1e-10 * norm(metered.velocity)
    assert norm(driven.pressure - metered.pressure) < 1e-10 * norm(metered.pressure)


def test_a_flow_through_ports_converges_with_a_steady_effectivity():
    """ψ = cos(πx) y²(1 − y)² has no tangential flow at either end, and no normal viscous stress."""
    exact = manufactured.ExactSolution.from_stream_function("cos(pi*x)*y^2*(1 - y)^2", "(1 + x)*y^3")
    problem = fsa.StokesProblem(force=exact.force, boundary=dict.fromkeys((1, 2), fsa.Pressure("(1 + x)*y^3")))
    solutions = [fsa.solve(problem, fd.UnitSquareMesh(n, n)) for n in (8, 16)]
    errors = np.array([fsa.errors(solution, exact).energy for solution in solutions])
    coarse, fine = [fsa.estimate(solution).total for solution in solutions] / errors
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    # With walls all round it is the same flow, on the same mesh.
    assert errors[1] == pytest.approx(
        fsa.errors(fsa.solve(fsa.StokesProblem.from_exact(exact), solutions[1].mesh)).energy, rel=0.05
    )
    assert fine == pytest.approx(coarse, rel=0.15) and 2 < fine < 12


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "boundary, cause",
    [
        ({1: fsa.FlowRate(RATE)}, "do not balance"),
        ({1: fsa.FlowRate(RATE), 2: fsa.FlowRate(RATE)}, "inflow 4e-06 and outflow 0.*an outflow is negative"),
        ({1: fsa.FlowRate(RATE), 2: fsa.FlowRate(-1.000001 * RATE)}, "do not balance"),
        ({1: fsa.FlowRate(RATE), 2: fsa.Pressure(), "on_boundary": fsa.FreeSlip()}, "no pressure sets the flow rate"),
        ({1: fsa.Pressure(1), 2: fsa.Pressure(), "on_boundary": fsa.FreeSlip()}, "no steady flow"),
        ({1: fsa.Pressure("z")}, "depends on z"),
    ],
)
def test_what_has_no_flow_is_refused(boundary, cause):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.solve(fsa.StokesProblem(WATER, boundary=boundary), channel())


def test_bad_values_are_refused():
    for value in (float("nan"), "2", True, (1, 0)):
        with pytest.raises(fsa.InputError, match="a flow rate must be a finite number"):
            fsa.FlowRate(value)
    for value in (float("inf"), (1, 0), "p0"):
        with pytest.raises(ValueError, match="the boundary pressure"):
            fsa.Pressure(value)
    with pytest.raises(fsa.InputError, match="the boundary pressure"):
        fsa.solve(fsa.StokesProblem(boundary={1: fsa.Pressure("r")}), fd.UnitCubeMesh(1, 1, 1))
