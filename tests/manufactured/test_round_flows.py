import math

import numpy as np
import pytest
import sympy as sp

import manufactured
from manufactured import FormulaError
from manufactured.domains import Annulus, Inclusion

X = x, y = sp.symbols("x y")
t = sp.Symbol("t")
# A rational parametrisation of the unit circle, so that what holds all round it is a polynomial identity.
NORMAL = sp.Matrix([1 - t**2, 2 * t]) / (1 + t**2)
TANGENT = sp.Matrix([-NORMAL[1], NORMAL[0]])
RADIUS, INNER, OUTER = sp.Rational(1, 5), sp.Rational(61, 50), sp.Rational(111, 50)
INSIDE = x**2 + y**2 < RADIUS**2
SHELLS = ["shell-slip", "shell-no-slip"]


def stress(velocity, pressure, viscosity):
    slopes = velocity.jacobian(X)
    return viscosity * (slopes + slopes.T) - pressure * sp.eye(2)


def divergence(matrix):
    return matrix[:, 0].diff(x) + matrix[:, 1].diff(y)


def on_circle(field, radius):
    return field.xreplace({x**2 + y**2: radius**2}).xreplace(dict(zip(X, radius * NORMAL, strict=True)))


def is_zero(matrix):
    return all(sp.together(entry).as_numer_denom()[0].expand() == 0 for entry in matrix)


def side(exact, inside):
    fields = exact.velocity, exact.pressure, sp.S(exact.viscosity)
    return [field.xreplace({INSIDE: sp.S(inside)}) for field in fields]


@pytest.mark.parametrize("parameters", [{}, {"contrast": "1/100", "viscosity": 3}])
def test_inclusion_solves_stokes_on_both_sides_and_across_the_circle(parameters):
    exact = manufactured.get("inclusion", **parameters)
    assert list(exact.force) == [0, 0] and exact.curl_force == 0
    inside, outside = side(exact, True), side(exact, False)
    for fields in (inside, outside):
        assert is_zero([fields[0].jacobian(X).trace(), *divergence(stress(*fields))])
    assert is_zero(on_circle(inside[0] - outside[0], RADIUS))
    assert is_zero(on_circle(stress(*inside) - stress(*outside), RADIUS) * NORMAL)


def test_inclusion_is_the_complex_formula():
    exact, m, z = manufactured.get("inclusion"), 1000, 0.3 - 0.17j
    assert exact.domain == Inclusion(1, 0.2) and exact.stress == "symmetric"
    assert exact.viscosity == sp.Piecewise((m, INSIDE), (1, True))
    for field in (*exact.velocity, exact.pressure):
        assert field.is_Piecewise and [piece.cond for piece in field.args] == [INSIDE, True]
    a, w = (m - 1) / (m + 1), z.conjugate()
    flow = sp.lambdify(X, [exact.velocity[0] + sp.I * exact.velocity[1], exact.pressure], "math")
    outside = [w + a * (-0.04 / z - 0.04 * z / w**2 + 0.04**2 / w**3), -4 * a * 0.04 * (z**-2).real]
    assert flow(z.real, z.imag) == pytest.approx(outside, rel=1e-13)
    assert flow(0.1, 0.05) == pytest.approx([2 * (0.1 - 0.05j) / (m + 1), 0])


def test_inclusion_without_a_contrast_is_pure_shear():
    exact = manufactured.get("inclusion", contrast=1)
    assert list(exact.velocity) == [x, -y] and exact.pressure == 0 and exact.viscosity == 1


@pytest.mark.parametrize("contrast", [0, -1, "x"])
def test_inclusion_refuses_a_bad_contrast(contrast):
    with pytest.raises(FormulaError, match="contrast"):
        manufactured.get("inclusion", contrast=contrast)


def test_the_disc_belongs_to_the_domain_and_must_fit_in_it():
    domain = Inclusion(1, 0.2)
    assert domain.contains((0, 0)) and domain.contains((-0.9, 0.9)) and not domain.contains((1.1, 0))
    for sizes in ((1, 1), (1, 0), (math.inf, 1), (1, math.nan)):
        with pytest.raises(ValueError, match="radius"):
            Inclusion(*sizes)


@pytest.mark.parametrize("name", SHELLS)
@pytest.mark.parametrize("viscosity", [None, 3])
def test_shell_is_driven_by_the_radial_force(name, viscosity):
    exact, size = manufactured.get(name, viscosity), viscosity or 1
    assert exact.domain == Annulus(0, 2.22, 0, 1.22) and exact.stress == "symmetric" and exact.viscosity == size
    assert exact.force == sp.Matrix(X) * size * (x**2 - y**2) / sp.sqrt(x**2 + y**2) / OUTER**2
    residual = divergence(stress(exact.velocity, exact.pressure, size)) + exact.force
    for point in ({x: sp.S(6) / 5, y: sp.S(8) / 5}, {x: sp.S(-18) / 13, y: sp.S(15) / 26}):  # at rational radii
        assert list(residual.xreplace(point)) == [0, 0] and exact.velocity.jacobian(X).trace().xreplace(point) == 0


@pytest.mark.parametrize("radius", [INNER, OUTER])
def test_shell_walls(radius):
    slip, no_slip = map(manufactured.get, SHELLS)
    velocity, traction = on_circle(slip.velocity, radius), on_circle(stress(slip.velocity, 0, 1), radius) * NORMAL
    assert is_zero([velocity.dot(NORMAL), traction.dot(TANGENT)]) and not is_zero(velocity)
    assert is_zero(on_circle(no_slip.velocity, radius))


@pytest.mark.parametrize("name, expected", [("shell-slip", 0.0119565118), ("shell-no-slip", 0.00281798619)])
def test_shell_has_its_reference_speed(name, expected):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    radii, angles = 1.72 + nodes / 2, np.linspace(0, 2 * np.pi, 16, endpoint=False)[:, None]
    u, v = sp.lambdify(X, list(manufactured.get(name).velocity))(radii * np.cos(angles), radii * np.sin(angles))
    mean = np.average((u**2 + v**2).mean(axis=0), weights=weights * radii)
    assert math.sqrt(mean) == pytest.approx(expected, rel=5e-9, abs=0)
