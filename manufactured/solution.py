"""An exact Stokes flow and the force that drives it."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from . import calculus
from .calculus import Vector
from .domains import Domain, unit_box
from .identities import cancelled, find_jump, vanishes
from .parser import Formula, Parameters, parse, parse_vector
from .polar import cut_outside, with_cut
from .symbols import FormulaError, mu, shorten, z
from .viscosity import check_viscosity, chosen_stress, parse_viscosity


@dataclass(frozen=True)
class Formulas:
    """A flow with the size of its viscosity left as the symbol ``mu``, and the cut of ``theta`` left open."""

    velocity: Vector
    pressure: sp.Expr
    force: Vector
    curl_force: sp.Expr | Vector
    viscosity: sp.Expr = mu


def _check_flow(velocity: Vector, pressure: sp.Expr, viscous_stress: sp.MatrixBase | None, domain: Domain) -> None:
    """Raise if there is a divergence or a jump. Given the stress, only the velocity and the traction may not jump."""
    if len(velocity) == 2 and pressure.has(z):
        raise FormulaError("the velocity has 2 components, so the pressure cannot depend on z")
    # Terms that cancel to 12 digits pass, so that coefficients may be rounded to doubles.
    slopes, cut = calculus.jacobian(velocity), cut_outside(domain.arcs)
    if vanishes(sp.Add(*slopes.diagonal(), evaluate=False), digits=12) is False:
        raise FormulaError(f"the velocity is not divergence-free: div u = {shorten(slopes.trace(), 400)}")
    if viscous_stress is None:
        what, fields = (
            "the velocity, its gradient or the pressure",
            with_cut(Vector([*velocity, pressure, *slopes]), cut),
        )
        where = find_jump(list(fields), domain)
    else:
        what, fields = "the velocity or the traction", with_cut(velocity, cut)
        where = find_jump(list(fields), domain, with_cut(viscous_stress - pressure * sp.eye(len(velocity)), cut))
    if where is not None:
        place = ", ".join(f"{c:.4g}" for c in where)
        hint = ". If that is on the cut of theta or atan2, the domain must leave the cut out" * fields.has(sp.atan2)
        raise FormulaError(f"{what} jumps at ({place}), inside the domain {domain}, so the force is no function{hint}")


def _polynomial_part(formula: sp.Expr) -> sp.Expr:
    return sp.Add(*(term for term in sp.Add.make_args(formula) if calculus.degree(term) is not None))


def _derive_variable(velocity: Vector, pressure: sp.Expr, domain: Domain, profile: sp.Expr, stress: str) -> Formulas:
    """f = −div S + ∇P for the viscosity ``mu`` times `profile`."""
    dimension, unit_stress = len(velocity), calculus.stress(velocity, profile, stress)
    _check_flow(velocity, pressure.xreplace({mu: profile}), unit_stress, domain)
    pressure = pressure.xreplace({mu: mu * profile})
    friction = Vector([cancelled(-calculus.divergence(Vector(row))) for row in unit_stress.tolist()])
    # Where the pressure balances the friction, let that show: their terms may be singular.
    balance = calculus.gradient(pressure - _polynomial_part(pressure), dimension).xreplace({mu: sp.S.One})
    if all(vanishes(part) for part in friction + balance):
        friction, curl_friction = -balance, calculus.curl(sp.zeros(dimension, 1))
    else:
        curl_friction = calculus.curl(friction)
    force = mu * friction + calculus.gradient(pressure, dimension)
    return Formulas(velocity, pressure, force, mu * curl_friction, mu * profile)


def _derive(velocity: Vector, pressure: sp.Expr, domain: Domain, viscosity: sp.Expr) -> Formulas:
    """f = −μΔu + ∇P, under either stress. Its curl never sees the pressure, so that cancels exactly."""
    dimension = len(velocity)
    _check_flow(velocity, pressure, None, domain)
    inviscid, viscous = pressure.as_independent(mu, as_Add=True)
    friction = (-calculus.laplacian(velocity)).applyfunc(cancelled)
    remainder = (friction + calculus.gradient(viscous / mu, dimension)).applyfunc(cancelled)
    if all(c == 0 for c in remainder):
        return Formulas(velocity, pressure, calculus.gradient(inviscid, dimension), calculus.curl(remainder))
    force, curl_force = mu * remainder + calculus.gradient(inviscid, dimension), mu * calculus.curl(friction)
    # A singular pressure that is written without mu cancels the friction at this viscosity alone. Let that show.
    plain = _polynomial_part(inviscid)
    balance = calculus.gradient(inviscid - plain, dimension)
    if inviscid != plain and all(vanishes(part) for part in viscosity * remainder + balance):
        force = balance.applyfunc(lambda part: sp.Mul(1 / viscosity, viscosity - mu, part))
        force += calculus.gradient(plain, dimension)
    return Formulas(velocity, pressure, force, curl_force)


class ExactSolution:
    """A solution of −div S + ∇P = f, div u = 0, with f and curl f derived from u and P.

    Parameters
    ----------
    velocity
        Two or three formulas in x, y, z: strings, numbers or SymPy.
    pressure
        A formula. It may use ``mu`` for the viscosity, and need not have mean zero.
    viscosity
        μ: a number or a formula. Where it jumps, so may ∇u and P, but not the traction.
    stress
        ``"gradient"`` for S = μ∇u, or ``"symmetric"`` for μ(∇u + ∇uᵀ). The default is the first for a constant μ.
    domain
        Where the flow lives, if not on the unit square or cube.
    name, source, regularity
        Words for tables and listings.
    parameters
        Further names for the formulas, such as ``{"k": 2, "w": "k*pi"}``.
    """

    def __init__(
        self,
        velocity: Sequence[Formula] | Vector,
        pressure: Formula = 0,
        viscosity: Formula = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        source: str = "",
        regularity: str = "",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> None:
        vector = parse_vector(velocity, "the velocity", parameters)
        self.dimension = len(vector)
        self.domain = domain or unit_box(self.dimension)
        if self.dimension != len(self.domain.lower):
            raise FormulaError(f"a velocity with {self.dimension} components does not fit the domain {self.domain}")
        self._given = vector, parse(pressure, parameters, dimension=self.dimension)
        self._set_up(parse_viscosity(viscosity, parameters, self.dimension), stress)
        self.name, self.source, self.regularity = name, source, regularity

    def _set_up(self, viscosity: float | sp.Expr, stress: str | None) -> None:
        self.stress = chosen_stress(stress, varies=not isinstance(viscosity, float))
        if isinstance(viscosity, float):
            self._scale, self._open = viscosity, _derive(*self._given, self.domain, parse(viscosity))
        else:
            self._scale, self._open = 1.0, _derive_variable(*self._given, self.domain, viscosity, self.stress)

    def _copy(self) -> "ExactSolution":
        other = copy.copy(self)
        vars(other).pop("formulas", None)
        return other

    def _driven_by(self, force: Sequence[Formula]) -> "ExactSolution":
        """With the derived force replaced by a shorter formula, once they are seen to be equal."""
        short, other = mu * parse_vector(force), self._copy()
        if not all(vanishes(sp.Add(a, -b, evaluate=False), 30) for a, b in zip(self._open.force, short, strict=True)):
            raise FormulaError(f"the flow is not driven by the force {force}")
        other._open = dataclasses.replace(self._open, force=short, curl_force=calculus.curl(short))
        return other

    @classmethod
    def from_stream_function(
        cls,
        stream_function: Formula,
        pressure: Formula = 0,
        viscosity: Formula = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> "ExactSolution":
        """The plane flow u = (∂ψ/∂y, −∂ψ/∂x)."""
        psi = parse(stream_function, parameters)
        if psi.has(z):
            raise FormulaError("a stream function cannot depend on z; use from_vector_potential in 3D")
        psi_x, psi_y = calculus.gradient(psi, 2)
        return cls((psi_y, -psi_x), pressure, viscosity, domain=domain, name=name, parameters=parameters, stress=stress)

    @classmethod
    def from_vector_potential(
        cls,
        potential: Sequence[Formula] | Vector,
        pressure: Formula = 0,
        viscosity: Formula = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> "ExactSolution":
        """The flow u = curl A in 3D."""
        vector = parse_vector(potential, "the vector potential", parameters)
        if len(vector) != 3:
            raise FormulaError("a vector potential needs 3 components; use from_stream_function in 2D")
        return cls(
            calculus.curl(vector), pressure, viscosity, domain=domain, name=name, parameters=parameters, stress=stress
        )

    def with_viscosity(self, viscosity: Formula) -> "ExactSolution":
        """The same velocity and pressure at another viscosity."""
        other, new = self._copy(), parse_viscosity(viscosity, dimension=self.dimension)
        if isinstance(new, float) and self._open.viscosity == mu:
            other._scale = new
        else:
            other._set_up(new, self.stress)
        return other

    @cached_property
    def formulas(self) -> Formulas:
        """With ``mu`` standing for a constant viscosity. A variable one is written out."""
        if self._open.viscosity == mu:
            return self._open
        return Formulas(*(formula.xreplace({mu: parse(self._scale)}) for formula in vars(self._open).values()))

    def _in_full(self, formula: sp.Basic) -> sp.Basic:
        return with_cut(formula, cut_outside(self.domain.arcs)).xreplace({mu: parse(self._scale)})

    @property
    def viscosity(self) -> Any:
        """μ: a float, or SymPy if it varies."""
        return self._scale if self._open.viscosity == mu else self._in_full(self._open.viscosity)

    @property
    def velocity(self) -> Vector:
        """u, as a SymPy column."""
        return self._in_full(self.formulas.velocity)

    @property
    def pressure(self) -> sp.Expr:
        """P."""
        return self._in_full(self.formulas.pressure)

    @property
    def force(self) -> Vector:
        """f = −div S + ∇P, as a SymPy column."""
        return self._in_full(self.formulas.force)

    @property
    def curl_force(self) -> sp.Expr | Vector:
        """curl f: a scalar in 2D, a column in 3D."""
        return self._in_full(self.formulas.curl_force)

    def __repr__(self) -> str:
        return f"<ExactSolution {self.name!r} in {self.dimension}D, viscosity {viscosity_text(self.viscosity)}>"


def viscosity_text(viscosity: float | sp.Expr) -> str:
    return (
        f"{viscosity:g}"
        if isinstance(viscosity, float)
        else shorten(viscosity.xreplace({number: sp.Float(number, 6) for number in viscosity.atoms(sp.Float)}))
    )


def scaled(exact: ExactSolution, size: float) -> ExactSolution:
    """The flow with its variable viscosity multiplied by `size`. A constant one becomes `size`."""
    if isinstance(exact.viscosity, float):
        return exact.with_viscosity(size)
    other = exact._copy()
    other._scale = check_viscosity(size * exact._scale)
    # A pressure that is written without mu may balance a jump at one size alone.
    viscous = calculus.stress(other.formulas.velocity, other.formulas.viscosity, exact.stress)
    _check_flow(other.formulas.velocity, other.formulas.pressure, viscous, exact.domain)
    return other
