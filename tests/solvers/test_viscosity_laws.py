"""Viscosities that depend on the strain rate, against closed forms and manufactured flows."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import both, ring
from scipy import integrate, optimize

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.solvers import nonlinear

HEIGHT, LENGTH, GRADIENT = 1e-3, 2e-3, 1e5
PORTS = {1: fsa.Pressure(GRADIENT * LENGTH), 2: fsa.Pressure(0)}


def channel():
    return fd.RectangleMesh(2, 3, LENGTH, HEIGHT)


def power_law_flux(consistency, n):
    return 2 * n / (2 * n + 1) * (GRADIENT / consistency) ** (1 / n) * (HEIGHT / 2) ** (2 + 1 / n)


def assert_holds(problem, mesh, goal, expected, tolerance=1e-4, degree=3, **settings):
    rules = {"relative_tolerance": tolerance, "max_dofs": 60_000}
    history = fsa.adapt(problem, mesh, degree, goal=goal, verbose=False, **rules, **settings)
    assert history.converged
    for record in history.records:
        assert abs(record.answers[0].value - expected) <= record.answers[0].error
    return history


@both
@pytest.mark.parametrize("n", [pytest.param(0.5, marks=pytest.mark.quick), 0.35, 1.8])
def test_a_power_law_in_a_channel(n):
    assert_holds(
        fsa.StokesProblem(fsa.PowerLaw(5.0, n), boundary=PORTS), channel(), fsa.Flux(2), power_law_flux(5.0, n)
    )


def test_bloods_pressure_drop_at_a_given_flow_rate():
    def rate(stress):
        return optimize.brentq(
            lambda g: g * (0.0035 + 0.0525 * (1 + (3.3 * g) ** 2) ** -0.32) - stress, 0, 1e6, xtol=1e-13
        )

    flux = 2 * integrate.quad(lambda y: y * rate(300 * y), 0, HEIGHT / 2, epsabs=0)[0]
    problem = fsa.StokesProblem(fsa.Carreau(0.056, 0.0035, 3.3, 0.36), boundary=PORTS | {1: fsa.FlowRate(flux)})
    assert_holds(problem, channel(), fsa.MeanPressure(1), 300 * LENGTH)


@both
def test_a_slab_of_ice_slides_and_shears_in_si_units():
    mesh = fd.PeriodicRectangleMesh(3, 3, 3e4, 1e3, direction="x")
    problem = fsa.StokesProblem(fsa.Glen(3e-24), (80.0, -9e3), {3: fsa.Friction(1e11), 4: fsa.Traction()})
    expected = 2 * 3e-24 * 80**3 * 1e3**4 / 4 + 80 * 1e3 / 1e11
    assert_holds(problem, mesh, fsa.MeanVelocity((1, 0), boundary=4), expected)


@both
def test_the_torque_on_a_shaft_in_a_thinning_fluid():
    problem = fsa.StokesProblem(fsa.PowerLaw(2, 0.5), boundary={"inner": fsa.Velocity(("-3*y", "3*x"))})
    expected = -2 * math.pi * 2 * (2 * 3 / 0.5 / (1 - 2**-4)) ** 0.5
    assert_holds(problem, ring(order=5), fsa.Torque("inner"), expected, tolerance=1e-3)


@both
def test_two_layers_with_different_laws_in_3d_by_multigrid():
    """In Couette's flow the stress is the same in both, so each has one strain rate."""
    box = fd.UnitCubeMesh(1, 1, 2)
    z = fd.SpatialCoordinate(box)[2]
    halves = [
        fd.Function(fd.FunctionSpace(box, "DG", 0)).interpolate(fd.conditional(c, 1, 0)) for c in (z < 0.5, z > 0.5)
    ]
    mesh = fsa.refine(fd.RelabeledMesh(box, halves, [7, 8]))
    walls = fsa.Velocity(("conditional(z < 0.5, 4*z, 2 + 3*(z - 0.5))", 0, 0))  # 3·4^½ = 2·3
    problem = fsa.StokesProblem({7: fsa.PowerLaw(3, 0.5), 8: 2.0}, boundary={"on_boundary": walls})
    assert fsa.boundary_force(fsa.solve(problem, mesh, 1, solver="multigrid"), 5)[0] == pytest.approx(6, rel=1e-7)


@pytest.mark.parametrize("law", [fsa.Carreau(3, 0.1, 2, 0.4), fsa.Glen("1 + x"), fsa.PowerLaw(2, "1.2 + y/2")])
def test_rates_and_pressure_robustness(law):
    def solved(pressure, cells, viscosity=law):
        exact = manufactured.ExactSolution.from_stream_function("exp(x/2 + y) + x*y", pressure, viscosity)
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(cells, cells))
        errors = fsa.errors(solution)
        return np.array([errors.energy, fsa.estimate(solution).total, errors.pressure_l2])

    coarse, fine, pushed = solved("x*y", 4), solved("x*y", 8), solved("1e5*x^3*y", 8)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)
    newtonian = solved("x*y", 8, "1 + x")
    assert 1 / 3 < (fine[1] / fine[0]) / (newtonian[1] / newtonian[0]) < 3
    assert pushed[:2] == pytest.approx(fine[:2], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_power_law_scales_from_rest_with_no_help(seed):
    """With walls that drive it, the force goes like K U^n."""
    random = np.random.default_rng(seed)
    n, consistency, speed = random.uniform(0.25, 1.6), *10 ** random.uniform(-15, 15, 2)

    def drag(size, lid):
        walls = {4: fsa.Velocity((f"{lid}*16*x^2*(1 - x)^2", 0))}
        return fsa.boundary_force(fsa.solve(fsa.StokesProblem(fsa.PowerLaw(size, n), boundary=walls), mesh), 4)[0]

    mesh = fd.UnitSquareMesh(3, 3)
    assert drag(consistency, speed) == pytest.approx(consistency * speed**n * drag(1.0, 1.0), rel=1e-5, abs=0)


@both
@pytest.mark.parametrize("force, walls", [(None, (0, 0)), ((0, -9e3), (0, 0)), (None, ("1 - y", "x"))])
def test_rest_and_a_rigid_motion(force, walls):
    problem = fsa.StokesProblem(fsa.Glen(1e-16), force, {"on_boundary": fsa.Velocity(walls)})
    velocity = fsa.point_values(fsa.solve(problem, fd.UnitSquareMesh(3, 3)), [(0.3, 0.4)]).velocity[0]
    assert velocity == pytest.approx((0.6, 0.3) if walls[0] else (0, 0), abs=1e-10)


def test_a_solver_and_a_next_mesh_start_from_the_last_flow(monkeypatch):
    starts = []
    from_rest = nonlinear._from_rest
    monkeypatch.setattr(nonlinear, "_from_rest", lambda *arguments: starts.append(1) or from_rest(*arguments))
    consistency = fd.Constant(5.0)
    problem = fsa.StokesProblem(fsa.PowerLaw(consistency, 0.5), boundary=PORTS)
    mesh = fd.RectangleMesh(2, 2, LENGTH, HEIGHT)  # on which the cubic profile is exact
    solver = fsa.Solver(problem, mesh, 3)
    first = solver.solve()
    consistency.assign(4.0)
    for solution, size in ((solver.solve(), 4.0), (first, 5.0)):
        assert fsa.flux(solution, 2) == pytest.approx(power_law_flux(size, 0.5), rel=1e-6)
    viscosity = fsa.viscosity_field(first)
    assert viscosity.dat.data_ro.min() == pytest.approx(5.0 * (GRADIENT * HEIGHT / 2 / 5.0) ** -1, rel=1e-5)
    assert len(fsa.adapt(problem, channel(), max_iterations=3, verbose=False).records) == 3 and len(starts) == 2


@both
def test_a_failed_iteration_says_why_and_keeps_the_earlier_steps(monkeypatch):
    problem = fsa.StokesProblem(fsa.PowerLaw(5.0, 0.4), boundary=PORTS)
    with pytest.warns(fsa.warnings.StoppedEarly, match="iteration for the viscosity failed after 2 steps"):
        history = fsa.adapt(
            problem, channel(), max_iterations=4, callback=lambda _: monkeypatch.setattr(nonlinear, "_MOST_STEPS", 2)
        )
    assert len(history.records) == 1 and not history.converged
    with pytest.raises(fd.ConvergenceError, match="still changed the strain rate"):
        fsa.solve(problem, channel())


def test_a_loose_iteration_widens_the_bar(monkeypatch):
    monkeypatch.setattr(nonlinear, "_TOLERANCE", 0.15)
    mesh = fd.RectangleMesh(2, 2, LENGTH, HEIGHT)
    answer = fsa.evaluate(fsa.solve(fsa.StokesProblem(fsa.PowerLaw(5.0, 0.5), boundary=PORTS), mesh, 3), fsa.Flux(2))
    assert 1e-3 * answer.value < abs(answer.value - power_law_flux(5.0, 0.5)) < answer.error


def test_another_solvers_velocity_is_estimated_with_its_own_viscosity():
    problem = fsa.StokesProblem(fsa.PowerLaw(5.0, 0.4), boundary=PORTS)
    solution = fsa.solve(problem, channel())
    outside = fsa.Solution.from_velocity(problem, solution.velocity)
    assert fsa.estimate(outside).total == pytest.approx(fsa.estimate(solution).total, rel=1e-4)


@pytest.mark.quick
@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: fsa.PowerLaw(1, -0.2), "stress would fall"),
        (lambda: fsa.Glen(-1e-16), "rate_factor of Glen must be positive"),
        (lambda: fsa.Carreau(1, 0.01, 1, -0.5), "stress would fall"),
        (lambda: fsa.StokesProblem(fsa.PowerLaw(1, "x - 0.2")), "stress would fall"),
        (lambda: fsa.StokesProblem(fsa.Glen(1), stress="gradient"), "symmetric"),
        (lambda: fsa.StokesProblem(fsa.Glen(1), resistance="12*mu"), "holds mu"),
        (lambda: fsa.StokesProblem(fsa.Glen(1), boundary={3: fsa.Friction(slip_length=1)}), "needs the viscosity"),
        (lambda: fsa.StokesProblem(fsa.Glen(1)), "no guaranteed bound"),
    ],
)
def test_what_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        fsa.estimate(fsa.solve(make(), fd.UnitSquareMesh(2, 2)), "guaranteed")


def test_a_layer_that_yields_unseen_gets_a_warning():
    problem = fsa.StokesProblem(fsa.Carreau(1e6, 1, 1e5, 0.01), boundary={1: fsa.Pressure(50), 2: fsa.Pressure(0)})
    with pytest.warns(fsa.StokesWarning, match="rests on the linearised viscosity law"):
        fsa.evaluate(fsa.solve(problem, fd.RectangleMesh(2, 3, 2e-3, 1e-3)), fsa.Flux(2))
