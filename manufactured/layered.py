"""Geodynamics' flows through a viscosity that varies along one axis: SolCx and SolKz.

Both have slip all round the unit square, and a stream function with one sine factor. So the curl of the momentum
equation is an ordinary differential equation, and the conditions are a linear system for its constants.
"""

from collections.abc import Sequence

import sympy as sp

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
