"""Benchmarks from geodynamics: SolCx, SolKz, a viscous inclusion, and buoyancy in a cylindrical shell.

All but the inclusion have a stream function with one sine factor. So the curl of the momentum equation is an ordinary
differential equation, and the boundary conditions are a linear system for its constants.
"""

import dataclasses
from collections.abc import Sequence

import sympy as sp

from .domains import Annulus, Inclusion
from .solution import ExactSolution
from .symbols import DIGITS, FormulaError, mu, x, y


def checked_contrast(contrast: sp.Expr) -> sp.Expr:
    """Return a ratio of viscosities, or raise if it is out of range."""
    if not (contrast.is_number and 1e-15 <= float(contrast) <= 1e15):
        raise FormulaError(f"the contrast must be a number from 1e-15 to 1e15, not {contrast}")
    return contrast


def _constants(conditions: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    """The values of `unknowns` that make the linear `conditions` zero."""
    matrix, side = sp.linear_eq_to_matrix([sp.expand(c.evalf(2 * DIGITS)) for c in conditions], unknowns)
    values = matrix.LUsolve(side, iszerofunc=lambda entry: abs(entry) < 10.0**-DIGITS)
    return dict(zip(unknowns, values.evalf(DIGITS), strict=True))


def solcx(contrast: sp.Expr) -> ExactSolution:
    """ψ = F(x) sin πy. On either side μ (d²/dx² − π²)² F = −π sin πx."""
    k, half, unknowns = sp.pi, sp.Rational(1, 2), sp.symbols("c:8")
    sides = []
    for (a, b, c, d), viscosity in ((unknowns[:4], 1), (unknowns[4:], checked_contrast(contrast))):
        # μF, which keeps its size on the stiff side.
        scaled = (a + b * x) * sp.exp(k * x) + (c + d * x) * sp.exp(-k * x) - sp.sin(k * x) / (4 * k**3)
        # The factors of sin πy in ψ and the shear stress, and of cos πy in the pressure and the normal stress.
        pressure = (scaled.diff(x, 3) - k**2 * scaled.diff(x) - sp.cos(k * x)) / k
        shear, normal = -(scaled.diff(x, 2) + k**2 * scaled), 2 * k * scaled.diff(x) - pressure
        sides.append(sp.Matrix([scaled / viscosity, scaled.diff(x) / viscosity, shear, normal, pressure]))
    left, right = sides
    slip = [side[row].subs(x, wall) for side, wall in ((left, 0), (right, 1)) for row in (0, 2)]
    values = _constants([*slip, *(left - right).subs(x, half)[:4]], unknowns)

    def joined(row: int) -> sp.Expr:
        return sp.Piecewise((left[row].xreplace(values), x < half), (right[row].xreplace(values), True))

    profile = sp.Piecewise((1, x < half), (contrast, True))
    velocity = (k * joined(0) * sp.cos(k * y), -joined(1) * sp.sin(k * y))
    pressure = mu / profile * joined(4) * sp.cos(k * y)
    exact = ExactSolution(velocity, pressure, profile, stress="symmetric")
    return exact._driven_by((0, sp.sin(k * y) * sp.cos(k * x)))


def solkz(contrast: sp.Expr) -> ExactSolution:
    """ψ = G(y) sin kx with k = 3π, and μ = exp(By). G is a sum of exponentials times sines and cosines."""
    k, rate, unknowns = 3 * sp.pi, sp.log(checked_contrast(contrast)).evalf(DIGITS), sp.symbols("c:6")
    profile = sp.exp(rate * y)
    # exp(λy) solves the homogeneous equation if (λ² + Bλ − k²)² = −(Bk)². Without a contrast the roots are double.
    growth, turn = sp.sqrt(rate**2 / 4 + k**2 + sp.I * rate * k).evalf(DIGITS).as_real_imag()
    waves = (sp.cos(turn * y), sp.sin(turn * y) / turn if turn else y)
    basis = [sp.exp((sign * growth - rate / 2) * y) * wave for sign in (1, -1) for wave in waves]
    basis += [sp.exp(-rate * y) * wave(2 * y) for wave in (sp.sin, sp.cos)]
    stream = sp.Matrix(unknowns).dot(basis)
    # The factors of sin kx in the shear stress, and of cos kx in the pressure and the vertical momentum.
    shear = profile * (stream.diff(y, 2) + k**2 * stream)
    pressure = (2 * k**2 * profile * stream.diff(y) - shear.diff(y)) / k
    momentum = (2 * k * profile * stream.diff(y) + pressure).diff(y) - k * shear - sp.sin(2 * y)
    slip = [factor.subs(y, wall) for factor in (stream, shear) for wall in (0, 1)]
    forced = momentum.xreplace(dict.fromkeys(unknowns[:4], 0))
    values = _constants([*slip, forced.subs(y, 0), forced.subs(y, 1)], unknowns)
    stream, pressure = (sp.expand(factor.xreplace(values), power_exp=False) for factor in (stream, pressure))
    velocity = (stream.diff(y) * sp.sin(k * x), -k * stream * sp.cos(k * x))
    exact = ExactSolution(velocity, mu / profile * pressure * sp.cos(k * x), profile, stress="symmetric")
    return exact._driven_by((0, sp.sin(2 * y) * sp.cos(k * x)))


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
