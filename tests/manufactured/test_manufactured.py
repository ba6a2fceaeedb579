import math
import random

import mpmath
import pytest
import sympy as sp

import manufactured
from manufactured import ExactSolution, FormulaError
from manufactured.calculus import curl
from manufactured.identities import vanishes
from manufactured.parser import parse_vector

X = x, y, z = sp.symbols("x y z")


def at(expression, *point):
    return sp.N(expression, 40, subs=dict(zip(X, map(sp.S, point), strict=False)))


@pytest.mark.quick
@pytest.mark.parametrize("name", manufactured.names())
def test_catalogue_solves_stokes_by_finite_differences(name):
    exact = manufactured.get(name, viscosity=0.37)
    d = exact.dimension
    assert exact.source and exact.regularity and exact.name == name
    u, p, f = (
        [sp.lambdify(X[:d], c, "mpmath") for c in part] for part in (exact.velocity, [exact.pressure], exact.force)
    )
    mu = sp.lambdify(X[:d], manufactured.parse(exact.viscosity), "mpmath")
    with mpmath.workdps(40):
        point = [mpmath.mpf(c) for c in (0.31, 0.43, 0.57)[:d]]

        def partial(function, axis, order=1):
            return mpmath.diff(function, point, [order * (k == axis) for k in range(d)])

        assert abs(sum(partial(u[i], i) for i in range(d))) < 1e-25
        for i in range(d):
            momentum = partial(p[0], i) - mu(*point) * sum(partial(u[i], j, 2) for j in range(d))
            momentum -= sum(partial(mu, j) * (partial(u[i], j) + partial(u[j], i)) for j in range(d))
            assert abs(momentum - f[i](*point)) < 1e-25
        pairs = [(1, 0)] if d == 2 else [(2, 1), (0, 2), (1, 0)]
        for (i, j), given in zip(pairs, [exact.curl_force] if d == 2 else exact.curl_force, strict=True):
            assert abs(partial(f[i], j) - partial(f[j], i) - sp.lambdify(X[:d], given, "mpmath")(*point)) < 1e-25


def test_singular_forces_are_exact_polynomial_gradients():
    lshape, cube = manufactured.get("lshape"), manufactured.get("corner3d")
    assert list(lshape.force) == [3 * x**2, 3 * y**2] and lshape.curl_force == 0
    assert list(cube.force) == [2 * x, 2 * y, 2 * z] and list(cube.curl_force) == [0, 0, 0]
    assert lshape.viscosity == cube.viscosity == 1e-3


@pytest.mark.quick
@pytest.mark.parametrize("angle", [0.0, 0.4, 2.0, 3.5, 1.5 * math.pi])
def test_lshape_is_the_papers_formula(angle):
    lam, t, r = 0.54448373678246, sp.Symbol("t"), 0.6
    c = math.cos(lam * 1.5 * math.pi)
    psi = sp.sin((1 + lam) * t) * c / (1 + lam) - sp.cos((1 + lam) * t)
    psi += -sp.sin((1 - lam) * t) * c / (1 - lam) + sp.cos((1 - lam) * t)
    s0, s1, _, s3 = (float(psi.diff(t, k).subs(t, angle)) for k in range(4))
    cos, sin = math.cos(angle), math.sin(angle)
    velocity = [r**lam * ((1 + lam) * sin * s0 + cos * s1), r**lam * (-(1 + lam) * cos * s0 + sin * s1)]
    pressure = -1e-3 * r ** (lam - 1) * ((1 + lam) ** 2 * s1 + s3) / (1 - lam) + r**3 * (cos**3 + sin**3)
    exact = manufactured.get("lshape")
    found = [float(at(field, r * cos, r * sin)) for field in (*exact.velocity, exact.pressure)]
    assert found == pytest.approx([*velocity, pressure], abs=1e-12)


@pytest.mark.parametrize("degrees", [181, 225, 270, 315, 359])
def test_corner_walls_are_no_slip(degrees):
    angle = sp.pi * degrees / 180
    exact = manufactured.get("corner", angle=angle)
    for wall in (0, angle):
        assert all(abs(at(c, sp.cos(wall) / 2, sp.sin(wall) / 2)) < 1e-30 for c in exact.velocity)
    assert max(abs(at(c, sp.cos(angle / 2), sp.sin(angle / 2))) for c in exact.velocity) > 0.01


@pytest.mark.parametrize("angle", [1, 2, 4])
def test_wannier_inner_cylinder_turns_and_outer_stands(angle):
    exact, (cos, sin) = manufactured.get("wannier"), (sp.cos(angle), sp.sin(angle))
    for centre, radius, speed in ((sp.S(5) / 3, sp.S(4) / 3, 0), (sp.S(5) / 4, sp.S(3) / 4, 1)):
        for component, wall in zip(exact.velocity, (-sin, cos), strict=True):
            assert abs(at(component - speed * wall, radius * cos, centre + radius * sin)) < 1e-30


def test_divergence_is_shown():
    with pytest.raises(FormulaError, match=r"not divergence-free: div u = 2\*x"):
        ExactSolution(("x^2", 0))
    with pytest.raises(FormulaError, match="not divergence-free"):
        ExactSolution(("y + 1e-20*x", 0))
    assert ExactSolution((x**3 * (1 / 3), -(x**2) * y)).dimension == 2  # rounded coefficients pass


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: ExactSolution(("y", 0), viscosity=0), "viscosity"),
        (lambda: ExactSolution(("y", 0), viscosity=math.nan), "viscosity"),
        (lambda: ExactSolution("xy"), "each component"),
        (lambda: ExactSolution(("z", 0)), "depend on z"),
        (lambda: ExactSolution(("y", 0), "z"), "depend on z"),
        (lambda: ExactSolution(("abs(y - 0.5)", 0)), "jumps"),
        (lambda: ExactSolution(("abs(y - 0.25) + abs(y - 0.75)", 0)), "jumps"),
        (lambda: ExactSolution(("sqrt((y - 0.5)^2)", 0)), r"jumps at \(.*, 0.5\)"),
        (lambda: ExactSolution.from_stream_function("max(0, 0.1 - (x - 0.5)^2 - (y - 0.5)^2)^2"), "jumps"),
        (lambda: ExactSolution(("exp(-200*((x - 0.5)^2 + (y - 0.5)^2))", 0)), "not divergence-free"),
        (lambda: ExactSolution(("exp((x - 1)/0.01)", 0)), "not divergence-free"),
        (lambda: ExactSolution(("y", 0), "sign(x - 0.5)"), "jumps"),
        (lambda: ExactSolution(("y", 0), domain=manufactured.Box((0, 0, 0), (1, 1, 1))), "does not fit"),
        (lambda: manufactured.get("lshap"), "did you mean 'lshape'"),
        (lambda: manufactured.get("corner", angle=270), "radians"),
        (lambda: manufactured.get("smooth", angle=1), "no parameter"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(FormulaError, match=cause):
        make()


@pytest.mark.parametrize(
    "psi", ["max(0, 0.1 - (x - 0.5)^2 - (y - 0.5)^2)^3", "tanh(1000*(x + y - 1))", "abs(y - 2)^2.5"]
)
def test_smooth_enough_flows_are_accepted(psi):
    assert ExactSolution.from_stream_function(psi).curl_force != 0


@pytest.mark.quick
def test_random_gradients_have_no_curl_and_potentials_no_divergence():
    generator = random.Random(0)
    pieces = [sp.sin(x * y), sp.exp(x - z), sp.sqrt(1 + y**2 + z**2), sp.atan2(y, 2 + x), x**3, sp.tanh(y + z)]
    for _ in range(4):
        a, b, c = generator.sample(pieces, 3)
        disguised = sp.ImmutableMatrix([sp.together((a * b / (3 + c)).diff(v)) for v in X])
        assert list(curl(disguised)) == [0, 0, 0]
        assert (
            ExactSolution.from_vector_potential((a, b, c), a * b).curl_force
            == ExactSolution.from_vector_potential((a, b, c)).curl_force
        )


@pytest.mark.parametrize(
    "text",
    [
        "1 - tanh(1e4*(x - 0.5))^2",
        "exp(-1e8*(x - 0.5)^2)",
        "conditional(abs(x - 0.5) < 1e-9, 1, 0)",
        "sqrt(x^2) - x",
        "x - 5 + sqrt(x^2 - 10*x + 25)",
    ],
)
def test_narrow_features_are_not_taken_for_zero(text):
    assert not vanishes(manufactured.parse(text))
    assert curl(parse_vector((f"y*({text})", 0))) != 0


@pytest.mark.parametrize("name", ["lshape", "corner", "corner3d", "wannier"])
def test_singular_terms_cancel_in_the_catalogue(name):
    assert all(part.is_polynomial() for part in manufactured.get(name).force)


def test_a_peak_is_not_lost_among_terms_that_cancel():
    assert not vanishes(manufactured.parse("sin(x)^2 + cos(x)^2 - 1 + (1 + 1e8*((x - 0.4)^2 + (y - 0.6)^2))^-20"))


@pytest.mark.parametrize(
    "domain, point, angle",
    [
        (None, (0.3, 0.3), 0.25),
        (manufactured.Corner(1.5 * math.pi), (0, -1), 1.5),
        (manufactured.Corner(1.5 * math.pi), (1, 0), 0),
        (manufactured.Corner(1.99 * math.pi), (1, -1), 1.75),
        (manufactured.Box((-1, -1), (1, 0)), (-1, 0), -1),
        (manufactured.Box((-2, -1), (-1, 1)), (-1, -1), 1.25),
    ],
)
def test_theta_is_continuous_up_to_the_walls(domain, point, angle):
    exact = ExactSolution((0, 0), "a*theta", domain=domain, parameters={"a": "1/pi"})
    assert float(at(exact.pressure, *point)) == pytest.approx(angle, abs=1e-12)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("solcx", (-1.120671646e-3, -4.432088293e-4, -0.1685599699)),
        ("solkz", (1.85994685e-5, -2.23016127e-5, -0.022070185)),
    ],
)
def test_layered_flows_have_their_reference_values(name, expected):
    exact, place = manufactured.get(name), dict.fromkeys(X[:2], sp.Rational(1, 4))
    assert [float(part.subs(place)) for part in (*exact.velocity, exact.pressure)] == pytest.approx(expected, rel=2e-8)


@pytest.mark.parametrize("shear, pressure", [("y - 1/2", "-2*mu"), ("(y - 1/2)/100", "0")])
def test_a_traction_that_jumps_with_the_viscosity_is_refused(shear, pressure):
    velocity = (f"x + conditional(y < 1/2, y - 1/2, {shear})", "-y")
    with pytest.raises(manufactured.FormulaError, match=r"the traction jumps at \(.*, 0.5\)"):
        manufactured.ExactSolution(velocity, pressure, "conditional(y < 1/2, 1, 100)")
