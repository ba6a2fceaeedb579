"""The flows whose formulas take some deriving: corners and eccentric cylinders."""

import math

import mpmath
import sympy as sp

from .domains import Annulus, Corner
from .solution import ExactSolution
from .symbols import DIGITS, FormulaError, mu, x, y, z


def corner_exponent(angle: sp.Expr) -> sp.Float:
    """The root λ in (1/2, 1) of sin λω + λ sin ω = 0, for a re-entrant corner of angle ω."""
    with mpmath.workdps(DIGITS + 10):
        omega = mpmath.mpf(angle.evalf(DIGITS + 10))
        low = mpmath.mpf(1) / 2
        high = mpmath.pi / omega
        for _ in range(4 * DIGITS):
            middle = (low + high) / 2
            low, high = (middle, high) if mpmath.sin(middle * omega) + middle * mpmath.sin(omega) > 0 else (low, middle)
        return sp.Float(low, DIGITS)


def corner_flow(angle: sp.Expr, paper_amplitude: bool = False) -> ExactSolution:
    """The strongest singularity between no-slip walls at polar angles 0 and ω.

    With t the angle from the bisector and α = ω/2, the stream function is
    r^(1+λ) (a cos (1−λ)t − b cos (1+λ)t), where a : b = cos (1+λ)α : cos (1−λ)α.
    """
    if not (angle.is_number and math.pi < float(angle) < 2 * math.pi):
        raise FormulaError(f"a re-entrant angle lies strictly between pi and 2*pi, in radians; {angle} does not")
    lam = corner_exponent(angle)
    half = angle / 2
    cos, sin, a, b = (
        value.evalf(DIGITS)
        for value in (sp.cos(half), sp.sin(half), sp.cos((1 + lam) * half), sp.cos((1 - lam) * half))
    )
    scale = a * b if paper_amplitude else sp.sqrt(a**2 + b**2)  # a b vanishes as the corner closes to a slit
    a, b = a / scale, b / scale
    # Measuring from the bisector puts the branch cut in the middle of the missing sector.
    t = sp.atan2(cos * y - sin * x, cos * x + sin * y)
    r2 = x**2 + y**2
    psi = r2 ** ((1 + lam) / 2) * (a * sp.cos((1 - lam) * t) - b * sp.cos((1 + lam) * t))
    singular_pressure = 4 * lam * a * r2 ** ((lam - 1) / 2) * sp.sin((1 - lam) * t)
    exact = ExactSolution.from_stream_function(
        psi, mu * singular_pressure + x**3 + y**3, 1e-3, domain=Corner(float(angle))
    )
    exact.regularity = f"u in H^(1+s) and P in H^s for s < {float(lam):.6f}"
    return exact


def cube_corner_flow() -> ExactSolution:
    """u = A P₁ x + B |x|² ∇P₁ for a harmonic P₁ of degree λ = −4/5, singular at the origin."""
    lam = sp.Rational(-4, 5)
    s = (x + y) / sp.sqrt(2)
    p1 = (s**2 + z**2) ** (lam / 2) * sp.cos(lam * sp.atan2(z, s))
    a = -lam / ((lam + 1) * (2 * lam + 3))
    b = (lam + 3) / (2 * (lam + 1) * (2 * lam + 3))
    r2 = x**2 + y**2 + z**2
    return ExactSolution([a * p1 * c + b * r2 * p1.diff(c) for c in (x, y, z)], mu * p1 + r2, 1e-3)


def eccentric_cylinders_flow() -> ExactSolution:
    """Flow between a fixed cylinder and one inside it, off centre, that turns at unit surface speed.

    Both circles belong to the bipolar coordinates with foci (0, ±1). The stream function is
    A L + D y + E (x² + y²) + y h, with L the logarithm below and h harmonic; then P = −2μ ∂h/∂x.
    """
    quarters = [sp.Rational(n, 12) for n in (20, 16, 15, 9)]  # centre² − radius² = 1 for both
    outer_centre, outer_radius, inner_centre, inner_radius = quarters
    above, below = x**2 + (1 + y) ** 2, x**2 + (1 - y) ** 2
    a, b, c, d, e, f = unknowns = sp.symbols("a:f")
    harmonic = b * (1 + y) / above + c * (1 - y) / below + f * sp.log(above / below)
    psi = a * sp.log(above / below) + d * y + e * (x**2 + y**2) + y * harmonic

    # Six conditions fix the six constants: the speed at the top, bottom and side of each circle.
    equations = []
    for centre, radius, speed in ((outer_centre, outer_radius, 0), (inner_centre, inner_radius, 1)):
        for nx, ny in ((0, 1), (0, -1), (1, 0)):
            tangential = -(nx * psi.diff(x) + ny * psi.diff(y)) - speed
            equations.append(tangential.subs({x: radius * nx, y: centre + radius * ny}))
    matrix, side = sp.linear_eq_to_matrix(equations, unknowns)
    with mpmath.workdps(DIGITS):
        values = mpmath.lu_solve(*(mpmath.matrix(part.evalf(DIGITS).tolist()) for part in (matrix, side)))
        known = {name: sp.Float(value, DIGITS) for name, value in zip(unknowns, values, strict=True)}
    pressure = -2 * mu * harmonic.diff(x).xreplace(known)
    return ExactSolution.from_stream_function(psi.xreplace(known), pressure, domain=Annulus(*map(float, quarters)))
