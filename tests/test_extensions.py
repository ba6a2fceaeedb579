"""Terms, conditions and goals that are written outside the package, each against a flow that is known exactly."""

import dataclasses
import math
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, norm, on_both, ring

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.solvers.solution import flow_of


@dataclasses.dataclass(frozen=True)
class Resistance(fsa.Term):
    alpha: object

    def strong_form(self, u, on):
        return on.coefficient(self.alpha) * u


@dataclasses.dataclass(frozen=True)
class NavierSlip(fsa.Condition):
    beta: object
    value: object = None

    fixes_normal = True
    fixes_tangential = False

    def reaction(self, u, on):
        return on.coefficient(self.beta) * u


@dataclasses.dataclass(frozen=True)
class Filter(fsa.Condition):
    """A port behind a membrane, over which the pressure falls by `resistance` times u·n."""

    resistance: float
    value: float

    fixes_normal = False
    fixes_tangential = True

    def reaction(self, u, on):
        return on.coefficient(self.resistance) * u


@dataclasses.dataclass(frozen=True)
class Torque(fsa.Goal):
    boundary: str

    def integrals(self):
        return [fsa.Integral("force", ("-y", "x"), boundary=self.boundary)]


def term(function):
    return type("Mine", (fsa.Term,), {"strong_form": lambda self, u, on: function(u, on)})()


def condition(normal, tangential, **attributes):
    return type("Mine", (fsa.Condition,), {"fixes_normal": normal, "fixes_tangential": tangential, **attributes})()


#: A channel for water, 200 µm long and 100 µm wide, with a pressure drop of 5 Pa.
MU, LENGTH, WIDTH, DROP = 1e-3, 2e-4, 1e-4, 5.0
PORTS = {1: fsa.Pressure(DROP), 2: fsa.Pressure(0)}


def channel(n=4):
    return fd.RectangleMesh(n, n, LENGTH, WIDTH)


def square(n=4):
    return distorted(fd.UnitSquareMesh(n, n), 0.1 / n)


def holds(answer, exact, at_most):
    """The bar covers the true error, and is at most this share of the value."""
    return abs(answer.value - exact) <= answer.error <= at_most * abs(exact)


@pytest.mark.quick
@both
def test_a_term_gives_brinkmans_channel_flow_with_its_error():
    alpha = 100 * MU / WIDTH**2
    k, speed = math.sqrt(alpha / MU), DROP / LENGTH / alpha
    profile = f"{speed}*(1 - cosh({k}*(y - {WIDTH / 2}))/cosh({k * WIDTH / 2}))"
    exact = manufactured.ExactSolution((profile, 0), f"{DROP}*(1 - x/{LENGTH})", MU)
    problem = fsa.StokesProblem(MU, boundary=PORTS, terms=[Resistance(f"100*mu/{WIDTH}^2")])
    errors = []
    for n in (8, 16):
        solution = fsa.solve(problem, channel(n))
        errors.append(fsa.errors(solution, exact).energy)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)
    # Stokes' equations have the same flow if the term is moved into the force, so they must give about the same η.
    stokes = fsa.solve(fsa.StokesProblem(MU, (f"-{alpha}*{profile}", 0), PORTS), solution.mesh)
    assert fsa.estimate(solution).total == pytest.approx(fsa.estimate(stokes, "babuska-suri").total, rel=0.01)
    flux = speed * (WIDTH - 2 / k * math.tanh(k * WIDTH / 2))
    assert holds(fsa.evaluate(solution, fsa.Flux(2)), flux, 2e-3)
    shear = MU * speed * k * math.tanh(k * WIDTH / 2)
    assert holds(fsa.evaluate(solution, fsa.Drag(3, (1, 0))), shear * LENGTH, 2e-2)


@pytest.mark.quick
@both
def test_a_condition_gives_the_channel_flow_with_slip():
    slip_length = 2e-5
    problem = fsa.StokesProblem(MU, boundary=PORTS | {"on_boundary": NavierSlip(f"mu/{slip_length}")})
    solution = fsa.solve(problem, channel())
    flux = DROP / LENGTH * WIDTH**3 / (12 * MU) * (1 + 6 * slip_length / WIDTH)
    assert holds(fsa.evaluate(solution, fsa.Flux(2)), flux, 1e-9)
    assert fsa.boundary_force(solution, 3)[0] == pytest.approx(DROP * WIDTH / 2, rel=1e-10)
    assert fsa.estimate(solution).total < 1e-9 * math.sqrt(MU) * norm(fd.grad(solution.velocity), 2)


@pytest.mark.quick
@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"terms": Resistance(1.0)}, "does not cover the term Resistance"),
        ({"boundary": {3: NavierSlip(1.0)}}, "does not cover the reaction of NavierSlip on boundary 3"),
        ({"boundary": {3: condition(True, False, value=(1, 0))}}, "does not cover a shear stress"),
    ],
)
def test_the_bound_refuses_what_it_does_not_cover_and_other_problems_keep_the_fast_path(changes, cause):
    stokes = fsa.StokesProblem(force=(0, "x"))
    extended = fsa.solve(dataclasses.replace(stokes, **changes), square())
    with pytest.raises(fsa.InputError, match=cause):
        fsa.estimate(extended, "guaranteed")
    with pytest.raises(fsa.InputError, match=cause):
        fsa.evaluate(extended, fsa.MeanVelocity((1, 0)), "guaranteed")
    assert flow_of(extended).recovery.system.is_on_arrays == ("shear" in cause)
    assert flow_of(fsa.solve(stokes, square())).recovery.system.is_on_arrays


def test_a_condition_without_a_reaction_is_the_built_in_one_that_it_declares():
    built_in = {1: fsa.Velocity(("y", 0)), 2: fsa.Pressure("y"), 3: fsa.FreeSlip(), 4: fsa.Traction((1, "x"))}
    own = {
        key: condition(given.fixes_normal, given.fixes_tangential, value=getattr(given, "value", None))
        for key, given in built_in.items()
    }
    mesh = square()
    first, second = (fsa.solve(fsa.StokesProblem(boundary=each), mesh) for each in (built_in, own))
    assert norm(first.velocity - second.velocity) < 1e-13 * norm(first.velocity)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.StokesWarning)
        assert fsa.estimate(second, "guaranteed").total == pytest.approx(fsa.estimate(first, "guaranteed").total)


@both
def test_a_port_with_a_resistance_adds_it_to_the_channels():
    """Between slip walls the flow is a plug, which only the term and the membrane hold."""
    alpha, membrane = 1e9, 3e5
    boundary = {1: Filter(membrane, DROP), 2: fsa.Pressure(0), "on_boundary": fsa.FreeSlip()}
    solution = fsa.solve(fsa.StokesProblem(MU, boundary=boundary, terms=Resistance(alpha)), channel())
    speed = DROP / (membrane + alpha * LENGTH)
    assert not solution.warnings
    assert holds(fsa.evaluate(solution, fsa.Flux(2)), speed * WIDTH, 1e-8)
    assert holds(fsa.evaluate(solution, fsa.MeanPressure(1)), DROP - membrane * speed, 1e-8)


@pytest.mark.parametrize("ratio", [1e-8, 1.0, 1e8])
def test_a_term_holds_the_motions_that_it_resists_however_weak_or_strong_it_is(ratio):
    mesh, alpha = fd.PeriodicUnitSquareMesh(4, 4), ratio * MU
    solution = fsa.solve(fsa.StokesProblem(MU, force=(2, 1), terms=Resistance(alpha)), mesh)
    assert norm(alpha * solution.velocity - fd.Constant((2, 1))) < 1e-6 and not solution.warnings
    along_x = term(lambda u, on: (on.coefficient(alpha) * u[0], 0))
    with pytest.warns(fsa.StokesWarning, match=r"leave a translation along \(0, 1\) free"):
        solution = fsa.solve(fsa.StokesProblem(MU, force=(2, 0), terms=along_x), mesh)
    assert norm(alpha * solution.velocity - fd.Constant((2, 0))) < 1e-6
    with pytest.raises(fsa.InputError, match="no steady flow"):
        fsa.solve(fsa.StokesProblem(MU, force=(2, 1), terms=along_x), mesh)


def anisotropic(u, on):
    """Its coefficient jumps along mesh lines."""
    direction = fd.as_vector([1, on.x[0], 0.5][: len(u)])
    return on.coefficient("40 + 200*Heaviside(x - 1/2)") * fd.dot(direction, u) * direction


@pytest.mark.parametrize(
    "d, degree, sizes", [*on_both(2, 2, (8, 16)), (2, 1, (16, 32)), pytest.param(3, 1, (8, 12), marks=pytest.mark.slow)]
)
def test_a_manufactured_flow_converges_with_a_matrix_that_jumps(d, degree, sizes):
    exact = manufactured.ExactSolution(("sin(2*y)", "cos(3*x)", "x*y")[:d], "x*y")
    problem = fsa.StokesProblem.from_exact(exact, traction=[2], terms=[term(anisotropic)])
    errors = []
    for n in sizes:
        solution = fsa.solve(problem, fd.UnitSquareMesh(n, n) if d == 2 else fd.UnitCubeMesh(n, n, n), degree)
        errors.append(fsa.errors(solution).energy)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the force's tangential part jumps")
            assert 1.5 < fsa.estimate(solution).total / errors[-1] < 30
        assert not solution.warnings
    assert math.log(errors[0] / errors[1], sizes[1] / sizes[0]) == pytest.approx(degree, abs=0.2)
    assert errors[1] < 0.5 * 0.02 ** (degree - 1)


def test_a_term_that_jumps_inside_cells_is_named():
    problem = fsa.StokesProblem(boundary=PORTS, terms=Resistance("1e3*Heaviside(0.03 - (x - 0.5)^2 - (y - 0.5)^2)"))
    with pytest.warns(fsa.StokesWarning, match="the term Resistance may jump, or vary too fast"):
        fsa.solve(problem, square())


def test_a_strong_term_far_narrower_than_the_cells_is_solved_for_and_named():
    terms = [Resistance(1e7), Resistance("1e10*exp(-((x - 0.61e-4)/1e-6)^2)")]
    with pytest.warns(fsa.warnings.UnresolvedData, match="the term Resistance"):
        solution = fsa.solve(fsa.StokesProblem(MU, boundary=PORTS, terms=terms), channel(8))
    assert solution.iterations <= 3


@both
@pytest.mark.parametrize("slip_length", [1e-12, 1e-16, 1e-18, 1e-20])
def test_the_force_on_a_stiff_condition_is_right_or_warned_of(slip_length):
    problem = fsa.StokesProblem(MU, boundary=PORTS | {3: NavierSlip(MU / slip_length)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.warnings.RoundOff)
        solution = fsa.solve(problem, channel())
    assert [warning.code for warning in solution.warnings] == (["round-off"] if slip_length < 1e-15 else [])
    assert solution.warnings or fsa.boundary_force(solution, 3)[0] == pytest.approx(DROP * WIDTH / 2, rel=1e-6)


def test_a_goal_keeps_the_weight_that_it_was_given():
    parameters, weight = {"k": 1.0}, [1.0, 0.0]
    by_formula = fsa.Integral("flux", "k", boundary=2, parameters=parameters)
    by_numbers = fsa.Integral("force", weight, boundary=3)
    parameters["k"] = weight[0] = 2.0
    solution = fsa.solve(fsa.StokesProblem(MU, boundary=PORTS), channel())
    assert holds(fsa.evaluate(solution, by_formula), DROP / LENGTH * WIDTH**3 / (12 * MU), 1e-9)
    assert holds(fsa.evaluate(solution, by_numbers), DROP * WIDTH / 2, 1e-9)


@both
def test_the_bars_hold_on_a_wall_with_friction():
    """The flow has the stream function (y + y²) sin 2x, so on y = 0 its shear stress is twice its slip."""
    exact = manufactured.ExactSolution(("(1 + 2*y)*sin(2*x)", "-2*(y + y^2)*cos(2*x)"), "x^3 - 1/4")
    stokes = fsa.StokesProblem.from_exact(exact)
    problem = dataclasses.replace(stokes, boundary={**stokes.boundary, 3: NavierSlip(2.0)})
    errors, slip = [], (1 - math.cos(2)) / 2
    for n in (4, 8):
        solution = fsa.solve(problem, square(n))
        errors.append(fsa.errors(solution).energy)
        assert 2 < fsa.estimate(solution).total / errors[-1] < 15
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)
    assert holds(fsa.evaluate(solution, fsa.Integral("velocity", (1, 0), boundary=3)), slip, 1e-2)
    # The fluid's own stress has μ ∂u_y/∂x too, which is zero on this wall.
    assert holds(fsa.evaluate(solution, fsa.Drag(3, (1, 0))), 2 * slip, 0.2)


@both
def test_a_goal_gives_the_torque_of_couette_flow():
    problem = fsa.StokesProblem(3.0, boundary={"inner": fsa.Velocity(("-y", "x"))})
    solution = fsa.solve(problem, ring(24, order=3))
    answer = fsa.evaluate(solution, Torque("inner"))
    assert answer.name == "Torque" and holds(answer, -4 * math.pi * 3.0 * 4 / (4 - 1), 5e-2)
    finer = fsa.evaluate(fsa.solve(problem, fsa.refine(solution.mesh)), Torque("inner"))
    assert holds(finer, -16 * math.pi, 2e-3)
    assert abs(finer.value + 16 * math.pi) < abs(answer.value + 16 * math.pi) / 8


@pytest.mark.quick
@both
def test_a_goal_is_a_sum_of_integrals():
    """In a channel's flow, the moment of the shear on the upper wall about the origin, and twice the flux."""

    class Mine(fsa.Goal):
        def integrals(self):
            return [fsa.Integral("force", ("y", 0), boundary=4), fsa.Integral("flux", 2 * MU, boundary=2)]

    solution = fsa.solve(fsa.StokesProblem(MU, boundary=PORTS), channel())
    expected = DROP * WIDTH**2 / 2 + DROP / LENGTH * WIDTH**3 / 6
    assert holds(fsa.evaluate(solution, Mine()), expected, 1e-9)
    with pytest.warns(fsa.StokesWarning, match="only estimated.*plain numbers"):
        assert not fsa.evaluate(solution, Mine(), "guaranteed").guaranteed


@pytest.fixture(scope="module")
def known_flow():
    exact = manufactured.ExactSolution(("sin(2*y)", "cos(3*x)"), "x*y")
    return fsa.solve(fsa.StokesProblem.from_exact(exact, traction=[2]), square(8))


@pytest.mark.parametrize(
    "integral, exact",
    [
        (fsa.Integral("velocity", ("y", 0)), (math.sin(2) - 2 * math.cos(2)) / 4),
        (fsa.Integral("velocity", ("Heaviside(x - 0.37)", 0)), 0.63 * (1 - math.cos(2)) / 2),
        (fsa.Integral("velocity", (1, 2), boundary=[1, 2], mean=True), (3 - math.cos(2)) / 2 + math.cos(3)),
        (fsa.Integral("flux", "y", boundary=2), (math.sin(2) - 2 * math.cos(2)) / 4),
        (fsa.Integral("flux", "Heaviside(y - 0.37)", boundary=2), (math.cos(0.74) - math.cos(2)) / 2),
        (fsa.Integral("pressure", "x*(1 - x)", boundary=4), 1 / 12),
        (fsa.Integral("force", (0, "x*(1 - x)"), boundary=4), 1 / 12),
    ],
    ids=str,
)
def test_a_weight_may_vary(known_flow, integral, exact):
    assert holds(fsa.evaluate(known_flow, integral), exact, 5e-2)


@both
@pytest.mark.parametrize("of, weight", [("force", (0, "sin(pi*x)^4")), ("pressure", "sin(pi*x)^4")])
def test_the_bar_of_a_varying_weight_sees_a_hydrostatic_pressure(of, weight):
    """The fluid is at rest, so all indicators vanish. Yet neither P nor the weight is a polynomial on the wall."""
    solution = fsa.solve(fsa.StokesProblem(force=("-4*pi*sin(4*pi*x)", 0)), square())
    answer = fsa.evaluate(solution, fsa.Integral(of, weight, boundary=4))
    assert abs(answer.value - 1 / 16) > 100 * answer.round_off and holds(answer, 1 / 16, 0.1)


@pytest.mark.parametrize("of, weight", [("force", (0.6, -0.8)), ("pressure", 2.0), ("flux", 2.0)])
@pytest.mark.parametrize("boundary", [2, 4])
def test_a_constant_weight_gives_the_same_through_kernels(known_flow, of, weight, boundary):
    as_ufl = fd.Constant(weight)
    first, second = (fsa.evaluate(known_flow, fsa.Integral(of, w, boundary=boundary)) for w in (weight, as_ufl))
    assert second.value == pytest.approx(first.value, rel=1e-9, abs=1e-12)
    assert second.error == pytest.approx(first.error, rel=1e-3, abs=1e-10)


def test_a_sum_of_integrals_with_constant_weights_has_a_guaranteed_interval():
    class Mine(fsa.Goal):
        def integrals(self):
            return [fsa.Integral("velocity", (3, 0)), fsa.Integral("flux", -1, boundary=2)]

    solution = fsa.solve(fsa.StokesProblem(boundary=PORTS), square(), degree=1)
    answer = fsa.evaluate(solution, Mine(), "guaranteed")
    assert answer.guaranteed and holds(answer, 2 * DROP / 12, 0.3)


def test_a_terms_constant_is_read_anew_and_its_function_is_carried_to_finer_meshes():
    mesh, size = square(), fd.Constant(1.0)
    alpha = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(2.0)
    boundary = PORTS | {"on_boundary": fsa.FreeSlip()}
    problem = fsa.StokesProblem(boundary=boundary, terms=term(lambda u, on: size * alpha * u))
    first = fsa.solve(problem, mesh)
    size.assign(4.0)
    assert fsa.flux(fsa.solve(problem, fsa.refine(mesh)), 2) == pytest.approx(DROP / 8, rel=1e-10)
    assert fsa.evaluate(first, fsa.Flux(2)).value == pytest.approx(DROP / 2, rel=1e-10)


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "function, cause",
    [
        (lambda u, on: -u, "is negative near"),
        (lambda u, on: fd.as_vector([-u[1], u[0]]), "not symmetric"),
        (lambda u, on: fd.sqrt(fd.dot(u, u)) * u, "not linear"),
        (lambda u, on: u - fd.Constant((1, 0)), "not linear"),
        (lambda u, on: -fd.div(fd.grad(u)), "derivative of u"),
        (lambda u, on: u[0], "vector with 2 components"),
        (lambda u, on: None, "vector with 2 components"),
        (lambda u, on: "x" * u, "on.coefficient"),
        (lambda u, on: fd.dot(u, on.normal) * on.normal, "only a boundary has"),
        (lambda u, on: on.coefficient("sqrt(x - 1/2)") * u, "not finite"),
    ],
)
def test_a_term_that_the_scheme_cannot_take_is_refused(function, cause):
    with pytest.raises(fsa.InputError, match=f"the term Mine.*{cause}"):
        fsa.solve(fsa.StokesProblem(terms=term(function)), square())


@pytest.mark.quick
@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: fsa.StokesProblem(boundary={1: fsa.Condition()}), "must declare fixes_normal"),
        (lambda: fsa.StokesProblem(boundary={1: condition(True, None)}), "must declare fixes_tangential"),
        (lambda: fsa.StokesProblem(boundary={1: condition(True, True, reaction=max)}), "would have no effect"),
        (lambda: fsa.StokesProblem(terms=[Resistance]), "instance of a subclass of Term"),
        (lambda: fsa.solve(fsa.StokesProblem(terms=fsa.Term()), square()), "needs a method strong_form"),
        (lambda: fsa.Integral("stress", boundary=1), "must be one of velocity, force"),
        (lambda: fsa.Integral("pressure", region=1), "needs a boundary"),
        (lambda: fsa.Integral("flux", np.nan, boundary=1), "finite number"),
        (
            lambda: fsa.adapt(fsa.StokesProblem(), square(), goal=fsa.Goal(), max_iterations=1),
            "needs a method integrals",
        ),
    ],
)
def test_an_extension_that_does_not_say_what_it_does_is_refused(make, cause):
    with pytest.raises(fsa.InputError, match=cause):
        make()
