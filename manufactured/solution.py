"""An exact Stokes flow and the force that drives it."""

import copy
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from . import calculus
from .calculus import Vector
from .domains import Domain, unit_box
from .identities import cancelled, find_jump, vanishes
from .parser import Formula, Parameters, parse, parse_vector
from .polar import cut_outside, with_cut
from .symbols import FormulaError, mu, shorten, z


@dataclass(frozen=True)
class Formulas:
    """A flow with the viscosity left as the symbol ``mu``, and the cut of ``theta`` left open."""

    velocity: Vector
    pressure: sp.Expr
    force: Vector
    curl_force: sp.Expr | Vector


def check_viscosity(viscosity: object) -> float:
    """Return the viscosity as a float, or raise unless it is a positive, finite number."""
    is_number = isinstance(viscosity, numbers.Real) or (isinstance(viscosity, sp.Expr) and viscosity.is_comparable)
    if isinstance(viscosity, bool) or not is_number or not 1e-300 < viscosity < 1e300:  # type: ignore[operator]
        raise FormulaError(f"the viscosity must be a positive, finite number, not {shorten(repr(viscosity))}")
    return float(viscosity)  # type: ignore[arg-type]


def _derive(velocity: Vector, pressure: sp.Expr, domain: Domain, viscosity: sp.Expr) -> Formulas:
    """f = −μΔu + ∇P. Its curl never sees the pressure, so that cancels exactly."""
    dimension = len(velocity)
    if dimension == 2 and pressure.has(z):
        raise FormulaError("the velocity has 2 components, so the pressure cannot depend on z")
    # Terms that cancel to 12 digits pass, so that coefficients may be rounded to doubles.
    terms = calculus.jacobian(velocity).diagonal()
    if vanishes(sp.Add(*terms, evaluate=False), digits=12) is False:
        raise FormulaError(f"the velocity is not divergence-free: div u = {shorten(sum(terms), 400)}")
    fields = with_cut(Vector([*velocity, pressure, *calculus.jacobian(velocity)]), cut_outside(domain.arcs))
    if (where := find_jump(list(fields), domain)) is not None:
        place = ", ".join(f"{c:.4g}" for c in where)
        cut = ". If that is on the cut of theta or atan2, the domain must leave the cut out" * fields.has(sp.atan2)
        raise FormulaError(
            f"the velocity, its gradient or the pressure jumps at ({place}), inside the domain {domain},"
            f" so the force is no function{cut}"
        )

    inviscid, viscous = pressure.as_independent(mu, as_Add=True)
    friction = (-calculus.laplacian(velocity)).applyfunc(cancelled)
    remainder = (friction + calculus.gradient(viscous / mu, dimension)).applyfunc(cancelled)
    if all(c == 0 for c in remainder):
        return Formulas(velocity, pressure, calculus.gradient(inviscid, dimension), calculus.curl(remainder))
    force, curl_force = mu * remainder + calculus.gradient(inviscid, dimension), mu * calculus.curl(friction)
    # A singular pressure that is written without mu cancels the friction at this viscosity alone. Let that show.
    plain = sp.Add(*(term for term in sp.Add.make_args(inviscid) if calculus.degree(term) is not None))
    balance = calculus.gradient(inviscid - plain, dimension)
    if inviscid != plain and all(vanishes(part) for part in viscosity * remainder + balance):
        force = balance.applyfunc(lambda part: sp.Mul(1 / viscosity, viscosity - mu, part))
        force += calculus.gradient(plain, dimension)
    return Formulas(velocity, pressure, force, curl_force)


class ExactSolution:
    """A solution of −μΔu + ∇P = f, div u = 0, with f and curl f derived from u and P.

    Parameters
    ----------
    velocity
        Two or three formulas in x, y, z: strings, numbers or SymPy.
    pressure
        A formula. It may use ``mu`` for the viscosity, and need not have mean zero.
    viscosity
        μ.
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
        viscosity: float = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        source: str = "",
        regularity: str = "",
        parameters: Parameters | None = None,
    ) -> None:
        self._viscosity = check_viscosity(viscosity)
        vector = parse_vector(velocity, "the velocity", parameters)
        self.dimension = len(vector)
        self.domain = domain or unit_box(self.dimension)
        if self.dimension != len(self.domain.lower):
            raise FormulaError(f"a velocity with {self.dimension} components does not fit the domain {self.domain}")
        self.formulas = _derive(
            vector, parse(pressure, parameters, dimension=self.dimension), self.domain, parse(self._viscosity)
        )
        self.name, self.source, self.regularity = name, source, regularity

    @classmethod
    def from_stream_function(
        cls,
        stream_function: Formula,
        pressure: Formula = 0,
        viscosity: float = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
    ) -> "ExactSolution":
        """The plane flow u = (∂ψ/∂y, −∂ψ/∂x)."""
        psi = parse(stream_function, parameters)
        if psi.has(z):
            raise FormulaError("a stream function cannot depend on z; use from_vector_potential in 3D")
        psi_x, psi_y = calculus.gradient(psi, 2)
        return cls((psi_y, -psi_x), pressure, viscosity, domain=domain, name=name, parameters=parameters)

    @classmethod
    def from_vector_potential(
        cls,
        potential: Sequence[Formula] | Vector,
        pressure: Formula = 0,
        viscosity: float = 1.0,
        *,
        domain: Domain | None = None,
        name: str = "custom",
        parameters: Parameters | None = None,
    ) -> "ExactSolution":
        """The flow u = curl A in 3D."""
        vector = parse_vector(potential, "the vector potential", parameters)
        if len(vector) != 3:
            raise FormulaError("a vector potential needs 3 components; use from_stream_function in 2D")
        return cls(calculus.curl(vector), pressure, viscosity, domain=domain, name=name, parameters=parameters)

    def with_viscosity(self, viscosity: float) -> "ExactSolution":
        """The same formulas at another viscosity."""
        other = copy.copy(self)
        other._viscosity = check_viscosity(viscosity)
        return other

    def _in_full(self, formula: sp.Basic) -> sp.Basic:
        return with_cut(formula, cut_outside(self.domain.arcs)).xreplace({mu: parse(self._viscosity)})

    @property
    def viscosity(self) -> float:
        """μ."""
        return self._viscosity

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
        """f = −μΔu + ∇P, as a SymPy column."""
        return self._in_full(self.formulas.force)

    @property
    def curl_force(self) -> sp.Expr | Vector:
        """curl f: a scalar in 2D, a column in 3D."""
        return self._in_full(self.formulas.curl_force)

    def __repr__(self) -> str:
        return f"<ExactSolution {self.name!r} in {self.dimension}D, viscosity {self.viscosity:g}>"
