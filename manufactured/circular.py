"""Geodynamics' flows around a circle: a viscous inclusion, and buoyancy in a cylindrical shell."""

import dataclasses

import sympy as sp

from .domains import Annulus, Inclusion
from .layered import checked_contrast
from .solution import ExactSolution
from .symbols import mu, x, y


def inclusion(contrast: sp.Expr) -> ExactSolution:
    """A disc of radius R and viscosity m in the pure shear (x, −y). With z = x + iy and A = (m − 1)/(m + 1):

    inside, u + iv = 2z̄/(m + 1) and P = 0; outside, u + iv = z̄ + A(−R²/z − R²z/z̄² + R⁴/z̄³) and P = −4AR² Re z⁻².
    """
    radius, r2 = sp.Rational(1, 5), x**2 + y**2
    strength = (checked_contrast(contrast) - 1) / (contrast + 1) * radius**2

    def joined(inside: sp.Expr, outside: sp.Expr) -> sp.Expr:
        return sp.Piecewise((inside, r2 < radius**2), (outside, True))

    def component(a: sp.Symbol, b: sp.Symbol) -> sp.Expr:
        disturbance = a / r2 + a * (a**2 - 3 * b**2) * (r2 - radius**2) / r2**3
        return joined(2 * a / (contrast + 1), a - strength * disturbance)

    # Exchanging the axes reverses the shear.
    velocity = (component(x, y), sp.piecewise_fold(-component(y, x)))
    profile = joined(contrast, sp.S.One)
    pressure = mu * joined(sp.S.Zero, -4 * strength * (x**2 - y**2) / r2**2)
    exact = ExactSolution(velocity, pressure, profile, domain=Inclusion(1.0, float(radius)), stress="symmetric")
    # Writing out mu multiplied the pressure by the profile, which is 1 wherever the pressure is not 0.
    exact._open = dataclasses.replace(exact._open, pressure=pressure)
    return exact._driven_by((0, 0))


def shell(slip: bool) -> ExactSolution:
    """ψ = F(r) sin 2φ under the outward force μ (r/R)² cos 2φ, with R the outer radius. Then Δ²ψ = 2r sin 2φ / R²."""
    inner, outer = sp.Rational(122, 100), sp.Rational(222, 100)
    r, unknowns = sp.Symbol("r", positive=True), sp.symbols("c:4")
    # The forced power, 5, is none of the free ones, so there is no resonance and no logarithm.
    stream = sp.Matrix(unknowns).dot([r**-2, 1, r**2, r**4]) + 2 * r**5 / (105 * outer**2)
    # Where F = 0, these are the factors of −sin 2φ in the shear stress and in the speed along the wall.
    along = stream.diff(r, 2) - stream.diff(r) / r if slip else stream.diff(r)
    conditions = [factor.subs(r, wall) for factor in (stream, along) for wall in (inner, outer)]
    stream = stream.xreplace(sp.solve(conditions, unknowns))
    # The factors of sin 2φ in Δψ, and of cos 2φ in the pressure.
    laplacian = stream.diff(r, 2) + stream.diff(r) / r - 4 * stream / r**2
    pressure = r * laplacian.diff(r) / 2

    def cartesian(factor: sp.Expr) -> sp.Expr:
        return sp.expand(factor).xreplace({r: sp.sqrt(x**2 + y**2)})

    # ψ = xy G(r), since r² sin 2φ = 2xy. And r² cos 2φ = x² − y².
    radial = 2 * stream / r**2
    value, slope = cartesian(radial), cartesian(radial.diff(r) / r)
    exact = ExactSolution(
        (x * (value + y**2 * slope), -y * (value + x**2 * slope)),
        mu * (x**2 - y**2) * cartesian(pressure / r**2),
        domain=Annulus(0.0, float(outer), 0.0, float(inner)),
        stress="symmetric",
    )
    return exact._driven_by([c * (x**2 - y**2) * cartesian(1 / r) / outer**2 for c in (x, y)])
