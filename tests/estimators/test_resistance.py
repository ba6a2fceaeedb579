"""Resistance and friction, against closed forms and manufactured flows."""

import math

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import both, ring

import firedrake_stokes_apost as fsa
import manufactured

HEIGHT, LENGTH, MU, GRADIENT = 1e-4, 2e-4, 1e-3, 1e5
PORTS = {1: fsa.Pressure(GRADIENT * LENGTH), 2: fsa.Pressure(0)}
POISEUILLE = GRADIENT * HEIGHT**3 / (12 * MU)


def channel():
    return fd.RectangleMesh(2, 3, LENGTH, HEIGHT)


def assert_holds(problem, mesh, goal, expected, tolerance=1e-4, degree=3):
    history = fsa.adapt(problem, mesh, degree, goal=goal, relative_tolerance=tolerance, max_dofs=80_000, verbose=False)
    assert history.converged
    for record in history.records:
        assert abs(record.answers[0].value - expected) <= record.answers[0].error


@both
@pytest.mark.parametrize("layers", [pytest.param(3, marks=pytest.mark.quick), 100, 1e6, 1e8])
def test_brinkmans_channel(layers):
    k = layers / HEIGHT
    expected = GRADIENT / (MU * k * k) * (HEIGHT - 2 / k * math.tanh(layers / 2))
    assert_holds(fsa.StokesProblem(MU, boundary=PORTS, resistance=f"mu*{k * k}"), channel(), fsa.Flux(2), expected)


@both
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_plug_beside_free_fluid_follows_darcys_law_in_3d(solver):
    mesh = fd.BoxMesh(2, 1, 1, LENGTH, HEIGHT, HEIGHT)
    x = fd.SpatialCoordinate(mesh)[0]
    plug = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < LENGTH / 2, 1, 0))
    mesh = fsa.refine(fd.RelabeledMesh(mesh, [plug], [7]))
    problem = fsa.StokesProblem(MU, boundary=PORTS | {"on_boundary": fsa.FreeSlip()}, resistance={7: "mu/1e-16"})
    solution = fsa.solve(problem, mesh, 1, solver=solver)
    assert fsa.flux(solution, 2) == pytest.approx(2 * GRADIENT * 1e-16 / MU * HEIGHT**2, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_effectivity_stays_level_up_to_darcys_limit(degree):
    mesh = fd.UnitSquareMesh(8, 8)
    smooth, layered = [], []
    for ratio in (1e-2, 1, 1e2, 1e4, 1e6):  # α h²/μ
        alpha = 64 * ratio
        exact = manufactured.ExactSolution.from_stream_function("sin(2*x + y)*exp(y)", "x*y", resistance=alpha)
        profile = "1 - (exp(-k*y) + exp(k*(y - 1)))/(1 + exp(-k))"
        layers = manufactured.ExactSolution((profile, 0), "k^2*(1 - x)", parameters={"k": math.sqrt(alpha)})
        driven = fsa.StokesProblem(boundary={1: fsa.Pressure(alpha), 2: fsa.Pressure(0)}, resistance=alpha)
        for found, problem, known in ((smooth, fsa.StokesProblem.from_exact(exact), exact), (layered, driven, layers)):
            solution = fsa.solve(problem, mesh, degree)
            found.append(fsa.estimate(solution).total / fsa.errors(solution, known).energy)
    assert all(min(found) > 1 and max(found) < 5 * min(found) for found in (smooth, layered))


@both
def test_the_derived_force_gives_the_rate_and_a_gradient_changes_nothing():
    def flow(pressure):
        return manufactured.ExactSolution.from_stream_function(
            "sin(2*x + y)", pressure, 0.5, resistance="mu*(9 + 40*x^2)"
        )

    exact = flow(0)
    x, y = sorted(exact.velocity.free_symbols, key=str)
    assert sp.simplify(exact.curl_force - (exact.force[1].diff(x) - exact.force[0].diff(y))) == 0
    # The force is given here, so the solver adds nothing to it.
    walls = {"on_boundary": fsa.Velocity(exact.velocity)}
    plain, pushed = (
        fsa.StokesProblem(0.5, flow(p).force, walls, resistance=exact.resistance) for p in (0, "1e6*x^3*y")
    )
    coarse, fine = (fsa.solve(plain, fd.UnitSquareMesh(n, n)) for n in (4, 8))
    assert fsa.errors(coarse, exact).energy / fsa.errors(fine, exact).energy == pytest.approx(4, rel=0.1)
    for problem in (pushed, fsa.StokesProblem.from_exact(flow("1e6*x^3*y"))):
        other = fsa.solve(problem, fine.mesh)
        assert fsa.errors(other, exact).energy == pytest.approx(fsa.errors(fine, exact).energy, rel=1e-6)
        assert fsa.estimate(other).total == pytest.approx(fsa.estimate(fine).total, rel=1e-6)


@pytest.mark.quick
@both
@pytest.mark.parametrize("length", [1e-12, 1e-5, 1.0])
def test_a_slip_length(length):
    problem = fsa.StokesProblem(MU, boundary=PORTS | {"on_boundary": fsa.Friction(slip_length=length)})
    answer = fsa.evaluate(fsa.solve(problem, channel()), fsa.Flux(2))
    assert problem.stress == "symmetric"
    assert abs(answer.value - POISEUILLE * (1 + 6 * length / HEIGHT)) <= answer.error < 1e-6 * answer.value


@both
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.StokesWarning")
@pytest.mark.parametrize("layer, length", [(1e-6, 1e-6), (1e-8, 1e-6), (1e-9, 1e-8), (1e-10, 1e-10), (1e-8, 1e-11)])
def test_the_bars_count_the_layer_of_a_porous_medium_at_a_wall_with_friction(layer, length):
    walls = PORTS | {"on_boundary": fsa.Friction(slip_length=length)}
    solution = fsa.solve(fsa.StokesProblem(MU, boundary=walls, resistance=MU / layer**2), channel())
    core, lost = GRADIENT * layer**2 / MU, layer / (layer + length)
    for goal, expected in (
        (fsa.Flux(2), core * (HEIGHT - 2 * lost * layer)),
        (fsa.Drag(3, (1, 0)), MU * core * lost / layer * LENGTH),
        (fsa.MeanVelocity((1, 0), boundary=3), core * (1 - lost)),
    ):
        answer = fsa.evaluate(solution, goal)
        assert abs(answer.value - expected) < answer.error


@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.StokesWarning")
@pytest.mark.parametrize("index, alpha", [(2, 1e7), (1.2, 1e7), (0.4, 1e5)])
def test_the_bar_counts_the_layer_of_a_power_law_in_a_porous_medium(index, alpha):
    """The layer's first integral gives the shear stress on the wall."""
    ports = {1: fsa.Pressure(2 * alpha), 2: fsa.Pressure(0)}
    problem = fsa.StokesProblem(fsa.PowerLaw(1, index), boundary=ports, resistance=alpha)
    answer = fsa.evaluate(fsa.solve(problem, fd.RectangleMesh(4, 4, 2, 1)), fsa.Drag(4, (1, 0)))
    assert abs(answer.value - 2 * (alpha * (index + 1) / (2 * index)) ** (index / (index + 1))) < answer.error


@both
def test_a_turning_shaft_with_a_slip_length():
    shaft = fsa.Friction(slip_length=0.2, velocity=("-3*y", "3*x"))
    expected = -4 * math.pi * 0.1 * 3 / (1 - 1 / 4 + 2 * 0.2)
    assert_holds(fsa.StokesProblem(0.1, boundary={"inner": shaft}), ring(order=5), fsa.Torque("inner"), expected)


@both
def test_a_wall_with_friction_may_move_across_itself():
    """In a frame that moves, all walls do; the forces stay the same."""
    mesh = fd.UnitSquareMesh(4, 4)
    forces = []
    for drift in ((0.0, 0.0), (0.3, -2.0)):
        rough = fsa.Friction("conditional(x < 0.5, 0, 7)", velocity=drift)
        problem = fsa.StokesProblem(force=("y^2", "x"), boundary={3: rough, "on_boundary": fsa.Velocity(drift)})
        answer = fsa.evaluate(solution := fsa.solve(problem, mesh), fsa.MeanVelocity((1, 0), boundary=3))
        assert not fsa.estimate(solution).warnings
        forces.append([*fsa.boundary_force(solution, 3), answer.value - drift[0]])
    assert np.allclose(*forces, rtol=1e-9, atol=1e-13)


@pytest.mark.quick
@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: fsa.StokesProblem(resistance=-1), "zero or positive"),
        (lambda: fsa.StokesProblem(resistance="x - 0.5"), "the resistance is negative near"),
        (lambda: fsa.StokesProblem(boundary={3: fsa.Friction("x - 0.5")}), "the friction on boundary 3 is negative"),
        (lambda: fsa.Friction(slip_length=-1), "zero or positive"),
        (lambda: fsa.Friction(slip_length=0), "no-slip"),
        (lambda: fsa.Friction(1, slip_length=1), "either"),
        (lambda: fsa.StokesProblem(resistance=1), "no guaranteed bound.*the resistance"),
        (lambda: fsa.StokesProblem(boundary={3: fsa.Friction(1)}), "no guaranteed bound.*the friction"),
    ],
)
def test_what_is_refused(make, words):
    with pytest.raises(fsa.InputError, match=words):
        fsa.estimate(fsa.solve(make(), fd.UnitSquareMesh(2, 2)), "guaranteed")
