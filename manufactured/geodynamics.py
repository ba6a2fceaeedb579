"""Benchmarks from geodynamics: SolCx, SolKz, a viscous inclusion, and buoyancy in a cylindrical shell.

All but the inclusion have a stream function with one sine factor. So the curl of the momentum equation is an ordinary
differential equation, and the boundary conditions are a linear system for its constants.
"""

import dataclasses
from collections.abc import Sequence

import sympy as sp

from .calculus import Vector
from .domains import Annulus, Inclusion
from .parameters import Parameter, with_values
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


def _as_parameters(values: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    return {symbol: Parameter(symbol.name, value) for symbol, value in values.items()}


def _solcx_side(constants: Sequence[sp.Symbol], viscosity: sp.Expr) -> sp.Matrix:
    """F, F′ and the factors in x of the shear stress, the normal stress and the pressure, on one side of the jump."""
    a, b, c, d = constants
    k = sp.pi
    # This is μF, which keeps its size on the stiff side.
    scaled = (a + b * x) * sp.exp(k * x) + (c + d * x) * sp.exp(-k * x) - sp.sin(k * x) / (4 * k**3)
    # The factor in y is sin πy for ψ and the shear stress, and cos πy for the pressure and the normal stress.
    pressure = (scaled.diff(x, 3) - k**2 * scaled.diff(x) - sp.cos(k * x)) / k
    shear = -(scaled.diff(x, 2) + k**2 * scaled)
    normal = 2 * k * scaled.diff(x) - pressure
    return sp.Matrix([scaled / viscosity, scaled.diff(x) / viscosity, shear, normal, pressure])


def solcx(contrast: sp.Expr) -> ExactSolution:
    """ψ = F(x) sin πy. On either side μ (d²/dx² − π²)² F = −π sin πx."""
    k = sp.pi
    half = sp.Rational(1, 2)
    unknowns = sp.symbols("c:8")
    left = _solcx_side(unknowns[:4], sp.S.One)
    right = _solcx_side(unknowns[4:], checked_contrast(contrast))
    slip = [side[row].subs(x, wall) for side, wall in ((left, 0), (right, 1)) for row in (0, 2)]
    values = _constants([*slip, *(left - right).subs(x, half)[:4]], unknowns)

    def fields(contrast: sp.Expr, values: dict[sp.Symbol, sp.Expr]) -> tuple[Vector, sp.Expr, sp.Expr]:
        sides = zip(left.xreplace(values), _solcx_side(unknowns[4:], contrast).xreplace(values), strict=True)
        stream, slope, _, _, pressure = (sp.Piecewise((a, x < half), (b, True)) for a, b in sides)
        velocity = Vector([k * stream * sp.cos(k * y), -slope * sp.sin(k * y)])
        return velocity, mu * pressure * sp.cos(k * y), sp.Piecewise((1, x < half), (contrast, True))

    velocity, pressure, profile = fields(contrast, values)
    exact = ExactSolution(velocity, pressure / profile, profile, stress="symmetric")
    velocity, pressure, profile = fields(Parameter("contrast", contrast), _as_parameters(values))
    force = (0, sp.sin(k * y) * sp.cos(k * x))
    return exact._driven_by(force, velocity=velocity, pressure=pressure, viscosity=mu * profile)


def solkz(contrast: sp.Expr) -> ExactSolution:
    """ψ = G(y) sin kx with k = 3π, and μ = exp(By). G is a sum of exponentials times sines and cosines."""
    k = 3 * sp.pi
    unknowns = sp.symbols("c:6")
    rate = sp.log(checked_contrast(contrast)).evalf(DIGITS)
    # exp(λy) solves the homogeneous equation if (λ² + Bλ − k²)² = −(Bk)². Without a contrast the roots are double.
    growth, turn = sp.sqrt(rate**2 / 4 + k**2 + sp.I * rate * k).evalf(DIGITS).as_real_imag()

    def factors(rate: sp.Expr, growth: sp.Expr, turn: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """G, the factor of sin kx in the shear stress, and the factor of cos kx in the pressure."""
        waves = (sp.cos(turn * y), sp.sin(turn * y) / turn if with_values(turn) else y)
        basis = [sp.exp((sign * growth - rate / 2) * y) * wave for sign in (1, -1) for wave in waves]
        basis += [sp.exp(-rate * y) * wave(2 * y) for wave in (sp.sin, sp.cos)]
        stream = sp.Matrix(unknowns).dot(basis)
        shear = sp.exp(rate * y) * (stream.diff(y, 2) + k**2 * stream)
        return stream, shear, (2 * k**2 * sp.exp(rate * y) * stream.diff(y) - shear.diff(y)) / k

    def fields(stream: sp.Expr, pressure: sp.Expr, values: dict[sp.Symbol, sp.Expr]) -> tuple[Vector, sp.Expr]:
        stream, pressure = (sp.expand(factor.xreplace(values), power_exp=False) for factor in (stream, pressure))
        return Vector([stream.diff(y) * sp.sin(k * x), -k * stream * sp.cos(k * x)]), mu * pressure * sp.cos(k * x)

    profile = sp.exp(rate * y)
    stream, shear, pressure = factors(rate, growth, turn)
    # This is the factor of cos kx in the vertical momentum equation.
    momentum = (2 * k * profile * stream.diff(y) + pressure).diff(y) - k * shear - sp.sin(2 * y)
    slip = [factor.subs(y, wall) for factor in (stream, shear) for wall in (0, 1)]
    forced = momentum.xreplace(dict.fromkeys(unknowns[:4], 0))
    values = _constants([*slip, forced.subs(y, 0), forced.subs(y, 1)], unknowns)
    velocity, pressure = fields(stream, pressure, values)
    exact = ExactSolution(velocity, pressure / profile, profile, stress="symmetric")

    rate = Parameter("rate", rate)
    stream, _, pressure = factors(rate, Parameter("growth", growth), Parameter("turn", turn))
    velocity, pressure = fields(stream, pressure, _as_parameters(values))
    force = (0, sp.sin(2 * y) * sp.cos(k * x))
    return exact._driven_by(force, velocity=velocity, pressure=pressure, viscosity=mu * sp.exp(rate * y))


def inclusion(contrast: sp.Expr) -> ExactSolution:
    """A disc of radius R and viscosity m in the pure shear (x, −y). With z = x + iy and A = (m − 1)/(m + 1):

    inside, u + iv = 2z̄/(m + 1) and P = 0; outside, u + iv = z̄ + A(−R²/z − R²z/z̄² + R⁴/z̄³) and P = −4AR² Re z⁻².
    """
    radius = sp.Rational(1, 5)
    r2 = x**2 + y**2

    def joined(inside: sp.Expr, outside: sp.Expr) -> sp.Expr:
        return sp.Piecewise((inside, r2 < radius**2), (outside, True))

    def fields(contrast: sp.Expr) -> tuple[Vector, sp.Expr, sp.Expr]:
        strength = (contrast - 1) / (contrast + 1) * radius**2

        def component(a: sp.Symbol, b: sp.Symbol) -> sp.Expr:
            disturbance = a / r2 + a * (a**2 - 3 * b**2) * (r2 - radius**2) / r2**3
            return joined(2 * a / (contrast + 1), a - strength * disturbance)

        # Exchanging the axes reverses the shear.
        velocity = Vector([component(x, y), sp.piecewise_fold(-component(y, x))])
        return velocity, mu * joined(sp.S.Zero, -4 * strength * (x**2 - y**2) / r2**2), joined(contrast, sp.S.One)

    velocity, pressure, profile = fields(checked_contrast(contrast))
    exact = ExactSolution(velocity, pressure, profile, domain=Inclusion(1.0, float(radius)), stress="symmetric")
    # Writing out mu multiplied the pressure by the profile, which is 1 wherever the pressure is not 0.
    exact._open = dataclasses.replace(exact._open, pressure=pressure)
    velocity, pressure, profile = fields(Parameter("contrast", contrast))
    return exact._driven_by((0, 0), velocity=velocity, pressure=pressure, viscosity=mu * profile)


def shell(slip: bool) -> ExactSolution:
    """ψ = F(r) sin 2φ under the outward force μ (r/R)² cos 2φ, with R the outer radius. Then Δ²ψ = 2r sin 2φ / R²."""
    inner, outer = sp.Rational(122, 100), sp.Rational(222, 100)
    r = sp.Symbol("r", positive=True)
    unknowns = sp.symbols("c:4")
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
    value = cartesian(radial)
    slope = cartesian(radial.diff(r) / r)
    exact = ExactSolution(
        (x * (value + y**2 * slope), -y * (value + x**2 * slope)),
        mu * (x**2 - y**2) * cartesian(pressure / r**2),
        domain=Annulus(0.0, float(outer), 0.0, float(inner)),
        stress="symmetric",
    )
    return exact._driven_by([c * (x**2 - y**2) * cartesian(1 / r) / outer**2 for c in (x, y)])
