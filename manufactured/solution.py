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
from .identities import cancelled, checked_parametric, find_jump, vanishes
from .parameters import Parameter, parameters_in, with_values
from .parser import Formula, Parameters, parse, parse_parametric, parse_parametric_vector, parse_vector
from .polar import cut_outside, with_cut
from .rheology import Law, coefficients_of
from .symbols import FormulaError, mu, shorten, z
from .viscosity import check_viscosity, chosen_stress, parse_parametric_viscosity, parse_viscosity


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
    slopes = calculus.jacobian(velocity)
    if vanishes(sp.Add(*slopes.diagonal(), evaluate=False), digits=12) is False:
        raise FormulaError(f"the velocity is not divergence-free: div u = {shorten(slopes.trace(), 400)}")
    cut = cut_outside(domain.arcs)
    if viscous_stress is None:
        what = "the velocity, its gradient or the pressure"
        fields = with_cut(Vector([*velocity, pressure, *slopes]), cut)
        where = find_jump(list(fields), domain)
    else:
        what = "the velocity or the traction"
        fields = with_cut(velocity, cut)
        where = find_jump(list(fields), domain, with_cut(viscous_stress - pressure * sp.eye(len(velocity)), cut))
    if where is not None:
        place = ", ".join(f"{c:.4g}" for c in where)
        hint = ""
        if fields.has(sp.atan2):
            hint = ". If that is on the cut of theta or atan2, the domain must leave the cut out"
        raise FormulaError(f"{what} jumps at ({place}), inside the domain {domain}, so the force is no function{hint}")


def _polynomial_part(formula: sp.Expr) -> sp.Expr:
    return sp.Add(*(term for term in sp.Add.make_args(formula) if calculus.degree(term) is not None))


def _derive_variable(velocity: Vector, pressure: sp.Expr, profile: sp.Expr, stress: str) -> Formulas:
    """f = −div S + ∇P for the viscosity ``mu`` times `profile`."""
    dimension = len(velocity)
    unit_stress = calculus.stress(velocity, profile, stress)
    pressure = pressure.xreplace({mu: mu * profile})
    friction = Vector([cancelled(-calculus.divergence(Vector(row))) for row in unit_stress.tolist()])
    # If the pressure gradient balances the viscous force, cancel them here: each alone may be singular.
    balance = calculus.gradient(pressure - _polynomial_part(pressure), dimension).xreplace({mu: sp.S.One})
    if all(vanishes(part) for part in friction + balance):
        friction = -balance
        curl_friction = calculus.curl(sp.zeros(dimension, 1))
    else:
        curl_friction = calculus.curl(friction)
    force = mu * friction + calculus.gradient(pressure, dimension)
    return Formulas(velocity, pressure, force, mu * curl_friction, mu * profile)


def _derive_constant(velocity: Vector, pressure: sp.Expr, viscosity: sp.Expr) -> Formulas:
    """f = −μΔu + ∇P, under either stress. Its curl never sees the pressure, so that cancels exactly."""
    dimension = len(velocity)
    inviscid, viscous = pressure.as_independent(mu, as_Add=True)
    friction = (-calculus.laplacian(velocity)).applyfunc(cancelled)
    remainder = (friction + calculus.gradient(viscous / mu, dimension)).applyfunc(cancelled)
    if all(c == 0 for c in remainder):
        return Formulas(velocity, pressure, calculus.gradient(inviscid, dimension), calculus.curl(remainder))
    force = mu * remainder + calculus.gradient(inviscid, dimension)
    curl_force = mu * calculus.curl(friction)
    # A singular pressure that is written without mu balances the viscous force at this viscosity alone.
    # The factor (viscosity − mu) makes their sum an exact zero there.
    polynomial = _polynomial_part(inviscid)
    balance = calculus.gradient(inviscid - polynomial, dimension)
    if inviscid != polynomial and all(vanishes(part) for part in viscosity * remainder + balance):
        force = balance.applyfunc(lambda part: sp.Mul(1 / viscosity, viscosity - mu, part))
        force += calculus.gradient(polynomial, dimension)
    return Formulas(velocity, pressure, force, curl_force)


def _derive(velocity: Vector, pressure: sp.Expr, viscosity: float | sp.Expr, stress: str) -> Formulas:
    if isinstance(viscosity, float):
        return _derive_constant(velocity, pressure, parse(viscosity))
    return _derive_variable(velocity, pressure, viscosity, stress)


def _in_this_flow(law: Law, velocity: Vector, parameters: Parameters | None) -> tuple[Law, sp.Expr]:
    """The law with its coefficients parsed, and its viscosity at the strain rate of `velocity`."""
    values = [parse(given, parameters, dimension=len(velocity)) for given in coefficients_of(law).values()]
    strain = calculus.stress(velocity, sp.S.One, "symmetric")
    squared_rate = sp.Add(*(entry**2 for entry in strain)) / 2
    parsed = type(law)(*(float(value) if value.is_number else value for value in values))
    return parsed, law.at(squared_rate, *values)[0]


def _with_scale(formulas: Formulas, scale: sp.Expr) -> Formulas:
    """With `scale` written in for ``mu``, if the viscosity varies."""
    if formulas.viscosity == mu:
        return formulas
    return Formulas(*(formula.xreplace({mu: scale}) for formula in vars(formulas).values()))


@dataclass(frozen=True)
class _Curl:
    """The curl of a potential, which is taken once with the parameters' values and once with their symbols."""

    numeric: Vector
    parametric: Vector


def _rotated_gradient(stream_function: sp.Expr) -> Vector:
    along_x, along_y = calculus.gradient(stream_function, 2)
    return Vector([along_y, -along_x])


class ExactSolution:
    """A solution of −div S + αu + ∇P = f, div u = 0, with f and curl f derived from u and P.

    Parameters
    ----------
    velocity
        Two or three formulas in x, y, z: strings, numbers or SymPy.
    pressure
        A formula. It may use ``mu`` for the viscosity, and need not have mean zero.
    viscosity
        μ: a number, a formula, or a `PowerLaw`, `Carreau` or `Glen` of those.
        Where it jumps, so may ∇u and P, but not the traction.
    resistance
        α: a number or a formula, which may use ``mu``. By default there is none.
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
        viscosity: Formula | Law = 1.0,
        *,
        resistance: Formula | None = None,
        domain: Domain | None = None,
        name: str = "custom",
        source: str = "",
        regularity: str = "",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> None:
        if isinstance(velocity, _Curl):
            vector = parse_vector(velocity.numeric, "the velocity", parameters)
            parametric = checked_parametric(velocity.parametric, vector)
        else:
            vector = parse_vector(velocity, "the velocity", parameters)
            parametric = parse_parametric_vector(velocity, "the velocity", parameters)
        self.dimension = len(vector)
        self.domain = domain or unit_box(self.dimension)
        if self.dimension != len(self.domain.lower):
            raise FormulaError(f"a velocity with {self.dimension} components does not fit the domain {self.domain}")
        self._given = vector, parse(pressure, parameters, dimension=self.dimension)
        self._given_parametric = parametric, parse_parametric(pressure, parameters, dimension=self.dimension)
        #: α in SymPy, or None.
        self.resistance = None if resistance is None else parse(resistance, parameters, dimension=self.dimension)
        self._set_up(viscosity, parameters, stress)
        self.name = name
        self.source = source
        self.regularity = regularity

    def _set_up(self, given_viscosity: Formula | Law, parameters: Parameters | None, stress: str | None) -> None:
        """Check the flow and derive its force: from numbers, and again from symbols if there are parameters."""
        velocity, pressure = self._given
        #: The law, if the viscosity depends on the strain rate. `viscosity` is then its value in this flow.
        self.law: Law | None = None
        if isinstance(given_viscosity, Law):
            if stress == "gradient":
                raise FormulaError("a viscosity that depends on the strain rate needs stress='symmetric'")
            self.law, given_viscosity = _in_this_flow(given_viscosity, velocity, parameters)
            stress = "symmetric"
        viscosity = parse_viscosity(given_viscosity, parameters, self.dimension)
        self.stress = chosen_stress(stress, varies=not isinstance(viscosity, float))
        if isinstance(viscosity, float):
            _check_flow(velocity, pressure, None, self.domain)
        else:
            viscous = calculus.stress(velocity, viscosity, self.stress)
            _check_flow(velocity, pressure.xreplace({mu: viscosity}), viscous, self.domain)
        self._scale = viscosity if isinstance(viscosity, float) else 1.0
        #: Whether `scaled` has set the size of a variable viscosity, which makes that size a parameter.
        self._is_scaled = False
        self._open = self._open_parametric = _derive(velocity, pressure, viscosity, self.stress)
        given = (*self._given_parametric, parse_parametric_viscosity(given_viscosity, parameters, self.dimension))
        if any(parameters_in(part) for part in given if isinstance(part, sp.Basic)):
            self._set_parametric(_derive(*given, self.stress))

    def _set_parametric(self, formulas: Formulas) -> None:
        """Take each of these formulas that is seen to equal the one derived from numbers."""
        self._open_parametric = Formulas(*map(checked_parametric, vars(formulas).values(), vars(self._open).values()))

    def _copy(self) -> "ExactSolution":
        other = copy.copy(self)
        vars(other).pop("formulas", None)
        vars(other).pop("parametric", None)
        return other

    def _driven_by(self, force: Sequence[Formula], **parametric: sp.Basic) -> "ExactSolution":
        """With the derived force replaced by a shorter formula, once they are seen to be equal.

        `parametric` gives other fields of `Formulas` again, with their parameters as symbols.
        """
        short = mu * parse_vector(force)
        other = self._copy()
        if not all(vanishes(sp.Add(a, -b, evaluate=False), 30) for a, b in zip(self._open.force, short, strict=True)):
            raise FormulaError(f"the flow is not driven by the force {force}")
        other._open = dataclasses.replace(self._open, force=short, curl_force=calculus.curl(short))
        other._set_parametric(dataclasses.replace(other._open, **parametric))
        return other

    @classmethod
    def from_stream_function(
        cls,
        stream_function: Formula,
        pressure: Formula = 0,
        viscosity: Formula | Law = 1.0,
        *,
        resistance: Formula | None = None,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> "ExactSolution":
        """The plane flow u = (∂ψ/∂y, −∂ψ/∂x)."""
        psi = parse(stream_function, parameters)
        if psi.has(z):
            raise FormulaError("a stream function cannot depend on z; use from_vector_potential in 3D")
        velocity = _Curl(_rotated_gradient(psi), _rotated_gradient(parse_parametric(stream_function, parameters)))
        settings: dict[str, Any] = {"resistance": resistance, "parameters": parameters, "stress": stress}
        return cls(velocity, pressure, viscosity, domain=domain, name=name, **settings)

    @classmethod
    def from_vector_potential(
        cls,
        potential: Sequence[Formula] | Vector,
        pressure: Formula = 0,
        viscosity: Formula | Law = 1.0,
        *,
        resistance: Formula | None = None,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
        stress: str | None = None,
    ) -> "ExactSolution":
        """The flow u = curl A in 3D."""
        vector = parse_vector(potential, "the vector potential", parameters)
        if len(vector) != 3:
            raise FormulaError("a vector potential needs 3 components; use from_stream_function in 2D")
        parametric = parse_parametric_vector(potential, "the vector potential", parameters)
        curl = calculus.curl(vector)
        velocity = _Curl(curl, curl if parametric == vector else calculus.curl(parametric))
        settings: dict[str, Any] = {"resistance": resistance, "parameters": parameters, "stress": stress}
        return cls(velocity, pressure, viscosity, domain=domain, name=name, **settings)

    def with_viscosity(self, viscosity: Formula | Law) -> "ExactSolution":
        """The same velocity and pressure at another viscosity."""
        other = self._copy()
        new = None if isinstance(viscosity, Law) else parse_viscosity(viscosity, dimension=self.dimension)
        if isinstance(new, float) and self._open.viscosity == mu and self.law is None:
            other._scale = new
        else:
            other._set_up(viscosity, None, None if isinstance(viscosity, Law) else self.stress)
        return other

    @cached_property
    def formulas(self) -> Formulas:
        """With ``mu`` standing for a constant viscosity. A variable one is written out. The force lacks αu."""
        return _with_scale(self._open, parse(self._scale))

    @cached_property
    def parametric(self) -> Formulas:
        """`formulas` with the parameters as symbols, from which the solver makes kernels that serve every value."""
        scale = parse(self._scale)
        return _with_scale(self._open_parametric, Parameter("mu", scale) if self._is_scaled else scale)

    @property
    def parametric_viscosity(self) -> Any:
        """`viscosity`, with the parameters as symbols."""
        return self._scale if self._open.viscosity == mu else self._in_full(self.parametric.viscosity)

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
        """f = −div S + αu + ∇P, as a SymPy column."""
        return self._in_full(self.formulas.force + self._drag)

    @property
    def _drag(self) -> Vector:
        """α u."""
        alpha = sp.S.Zero if self.resistance is None else self.resistance.xreplace({mu: self.formulas.viscosity})
        return alpha * self.formulas.velocity

    @property
    def curl_force(self) -> sp.Expr | Vector:
        """curl f: a scalar in 2D, a column in 3D."""
        curl = self.formulas.curl_force
        return self._in_full(curl if self.resistance is None else curl + calculus.curl(self._drag))

    def __repr__(self) -> str:
        return f"<ExactSolution {self.name!r} in {self.dimension}D, viscosity {viscosity_text(self.viscosity)}>"


def viscosity_text(viscosity: float | sp.Expr) -> str:
    if isinstance(viscosity, float):
        return f"{viscosity:g}"
    formula = with_values(viscosity)
    return shorten(formula.xreplace({number: sp.Float(number, 6) for number in formula.atoms(sp.Float)}))


def scaled(exact: ExactSolution, size: float) -> ExactSolution:
    """The flow with its variable viscosity multiplied by `size`. A constant one becomes `size`."""
    if isinstance(exact.viscosity, float):
        return exact.with_viscosity(size)
    other = exact._copy()
    other._scale = check_viscosity(size * exact._scale)
    other._is_scaled = True
    # A pressure that is written without mu may balance a jump at one size alone.
    viscous = calculus.stress(other.formulas.velocity, other.formulas.viscosity, exact.stress)
    _check_flow(other.formulas.velocity, other.formulas.pressure, viscous, exact.domain)
    return other
