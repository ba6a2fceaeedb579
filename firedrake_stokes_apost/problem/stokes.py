"""What is to be solved. A problem holds no mesh, so it survives refinement."""

import dataclasses
import importlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import MappingProxyType
from typing import Any

import sympy as sp
import ufl

from manufactured import ExactSolution, calculus
from manufactured.identities import vanishes
from manufactured.parser import Parameters
from manufactured.solution import scaled, viscosity_text
from manufactured.viscosity import check_viscosity, chosen_stress

from ..exceptions import InputError
from ..warnings import Diagnostic
from .conditions import REST, Condition, FreeSlip, Friction, Traction, Velocity, check_condition, field_of
from .fields import (
    ByRegion,
    Data,
    Field,
    LawField,
    NormalStress,
    SymbolicField,
    Tag,
    Viscous,
    as_field,
    as_viscosity,
    check_not_negative,
    check_tag,
)
from .terms import Resistance, Term, checked_terms

#: A user's check of a Solution.
Check = Callable[[Any], Diagnostic | Iterable[Diagnostic | None] | None]


def _as_checks(given: Any) -> tuple[Check, ...]:
    """A tuple of checks, from None, one check or a list of them."""
    if given is None:
        return ()
    checks = tuple(given) if isinstance(given, list | tuple) else (given,)
    for check in checks:
        if not callable(check) or (isinstance(check, type) and issubclass(check, Warning)):
            raise InputError(f"a check must be a function that takes a Solution, not {check!r}")
    return checks


class _Viscosity:
    """The attribute `viscosity`. A constant one reads as its present number, and any other as it was given."""

    def __get__(self, problem: Any, _: type | None = None) -> Any:
        if problem is None:
            return 1.0
        viscosity = viscosity_of(problem)
        return viscosity if isinstance(viscosity, float) else vars(problem)["_given_viscosity"]

    def __set__(self, problem: Any, value: Any) -> None:
        given = MappingProxyType(dict(value)) if isinstance(value, Mapping) else value
        object.__setattr__(problem, "_given_viscosity", given)


@dataclass(frozen=True, eq=False)
class StokesProblem:
    """−div S + ∇P = f and div u = 0, with conditions on the boundary.

    Parameters
    ----------
    viscosity
        μ: a positive number; a string or SymPy in x, y and z; a Constant, a Function or other UFL, which each solve
        reads anew; a function that returns UFL, from the mesh or from x, y and z; a `PowerLaw`, `Carreau` or `Glen`;
        or a dict with one of these for the tag or name of each region.
    force
        f: numbers, strings or SymPy in x, y, z and mu, one for each component; a UFL vector or Function; a function
        that returns one; or a dict with one of these for each region. The default is zero.
    boundary
        A condition for each tag or name. ``"on_boundary"`` stands for all other boundary
        facets, which are no-slip walls unless it is given.
    exact
        The solution, if it is known; `from_exact` fills it in.
    parameters
        Further names for the formulas of the force and the viscosity, such as ``{"rho": 1e3}``.
    stress
        ``"gradient"`` for S = μ∇u, or ``"symmetric"`` for S = μ(∇u + ∇uᵀ). Left out, it is the first for one constant
        viscosity, and else the second. With a `Friction`, or a curved slip wall, it is the second too.
    resistance
        α ≥ 0, which adds α u to the first equation: μ over a permeability, or 12μ/H² in a shallow channel of depth H.
        It is given as a viscosity is, and may hold mu. In the regions that a dict leaves out, it is zero.
    terms
        Further terms L(u) on the left-hand side of the first equation; see `Term`.
    checks
        Functions that all ranks call with the `Solution` after each solve. Each returns None, or one or several
        warnings made by `StokesWarning.about`, which are shown and join ``solution.warnings``.
    """

    viscosity: _Viscosity = _Viscosity()
    force: Data | Field | Mapping[Any, Data] | None = None
    boundary: Mapping[Any, Condition] = field(default_factory=dict)
    exact: ExactSolution | None = field(default=None, kw_only=True)
    parameters: Parameters | None = field(default=None, kw_only=True)
    stress: str | None = field(default=None, kw_only=True)
    resistance: Any = field(default=None, kw_only=True)
    terms: Sequence[Term] = field(default=(), kw_only=True)
    checks: Sequence[Check] = field(default=(), kw_only=True)
    _force: Field | ByRegion[Field] | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.parameters, Mapping):
            object.__setattr__(self, "parameters", dict(self.parameters))  # the viscosity is parsed in each solve
        boundary = {} if self.boundary is None else self.boundary
        if not isinstance(boundary, Mapping):
            raise InputError(f"boundary must be a dict such as {{{REST!r}: Velocity((0, 0))}}, not {boundary!r}")
        for key, condition in boundary.items():
            check_tag(key, "boundary")
            check_condition(key, condition)
        has_friction = self.exact is None and any(isinstance(own, Friction) for own in boundary.values())
        varies = not isinstance(viscosity_of(self), float)
        object.__setattr__(self, "stress", chosen_stress(self.stress, varies or has_friction))
        if self.stress == "gradient" and has_law(viscosity_of(self)):
            raise InputError(
                "a viscosity that depends on the strain rate needs stress='symmetric', which is its default"
            )
        if self.resistance is not None:
            check_not_negative(self.resistance, "the resistance", self.parameters)
        if isinstance(self.resistance, Mapping):
            object.__setattr__(self, "resistance", dict(self.resistance))
        object.__setattr__(self, "terms", checked_terms(self.terms))
        object.__setattr__(self, "checks", _as_checks(self.checks))
        if self.exact is not None:
            check_same_viscosity(self, self.exact, "; use from_exact(exact.with_viscosity(...))")
        object.__setattr__(self, "boundary", MappingProxyType(dict(boundary)))
        wrap = partial(as_field, parameters=self.parameters)
        given = self.force
        force: Field | ByRegion[Field] | None = None
        if given is not None:
            force = ByRegion.of(given, "the force", wrap) if isinstance(given, Mapping) else wrap(given, "the force")
        object.__setattr__(self, "_force", force)

    @classmethod
    def from_exact(
        cls,
        exact: ExactSolution,
        *,
        traction: Iterable[Tag] = (),
        slip: Iterable[Tag] = (),
        terms: Sequence[Term] = (),
        checks: Sequence[Check] = (),
    ) -> "StokesProblem":
        """The problem that `exact` solves.

        Its velocity is prescribed on the whole boundary, except that its traction is
        prescribed on the boundaries in `traction`, and those in `slip` are free-slip walls.
        The force includes what the `terms` make of the exact velocity.
        """
        if not isinstance(exact, ExactSolution):
            raise InputError(f"from_exact needs an ExactSolution, such as manufactured.get('smooth'), not {exact!r}")
        formulas = exact.parametric
        boundary: dict[Tag, Condition] = {REST: Velocity(SymbolicField("the exact velocity", formulas.velocity))}
        for tag in [traction] if isinstance(traction, Tag) else traction:
            stress = calculus.stress(formulas.velocity, formulas.viscosity, exact.stress)
            stress -= formulas.pressure * sp.eye(exact.dimension)
            boundary[tag] = Traction(NormalStress("the exact traction", sp.ImmutableMatrix(stress)))
        boundary |= dict.fromkeys([slip] if isinstance(slip, Tag) else slip, FreeSlip())
        force = SymbolicField("the force", formulas.force, formulas.curl_force)
        settings: dict[str, Any] = {"stress": exact.stress, "resistance": exact.resistance}
        return cls(exact.law or exact.viscosity, force, boundary, exact=exact, terms=terms, checks=checks, **settings)

    def on(self, mesh: Any) -> Any:
        """The data on `mesh` as UFL, for a solver or an indicator of your own.

        The result has `viscosity`, `force`, `wall_velocity`, `traction`, `stress`, and the matrices `resistance` and
        `friction`. It has the exact `velocity` and `pressure` too, which are None if they are not known.
        Constants and Functions are read as they are now.
        """
        # A problem is the first stage, and this is its one call into a later one. So that is loaded only here.
        return importlib.import_module("..coefficients.on_mesh", __package__).problem_on(self, mesh)


def viscosity_of(problem: StokesProblem, dimension: int | None = None) -> Viscous | ByRegion[Viscous]:
    """The viscosity as it is now. It is a float only if it is one constant."""
    given = vars(problem)["_given_viscosity"]
    wrap = partial(as_viscosity, parameters=problem.parameters, dimension=dimension)
    return ByRegion.of(given, "the viscosity", wrap) if isinstance(given, Mapping) else wrap(given, "the viscosity")


def has_law(viscosity: Viscous | ByRegion[Viscous]) -> bool:
    """Whether it depends on the strain rate anywhere."""
    parts = viscosity.parts.values() if isinstance(viscosity, ByRegion) else [viscosity]
    return any(isinstance(part, LawField) for part in parts)


def terms_of(problem: StokesProblem) -> dict[str, Term]:
    """All further terms, by what a message calls them."""
    terms: dict[str, Term] = {} if problem.resistance is None else {"the resistance": Resistance(problem.resistance)}
    for number, term in enumerate(problem.terms, start=1):
        name = f"the term {type(term).__name__}"
        terms[f"{name} (number {number})" if name in terms else name] = term
    return terms


def check_same_viscosity(problem: StokesProblem, exact: ExactSolution, advice: str = "") -> None:
    """Raise if the two differ. A function, or a value for each region, is taken on trust."""
    own = viscosity_of(problem)
    if not isinstance(own, float | sp.Expr) or own == exact.viscosity:
        return
    if isinstance(own, float) or not vanishes(sp.Add(own / exact.viscosity, -1, evaluate=False), digits=12):
        raise InputError(
            f"the exact solution has another viscosity, {viscosity_text(exact.viscosity)}, than the problem's"
            f" {viscosity_text(own)}{advice}"
        )


def as_it_is_now(problem: StokesProblem) -> StokesProblem:
    """The problem with the viscosity that it has now, if that is one Constant."""
    if not isinstance(problem, StokesProblem):
        raise InputError(f"a StokesProblem is needed, not {problem!r}; see StokesProblem.from_exact")
    is_ufl = isinstance(vars(problem)["_given_viscosity"], ufl.core.expr.Expr)
    return dataclasses.replace(problem) if is_ufl and isinstance(problem.viscosity, float) else problem


def at_viscosity(problem: StokesProblem, size: float) -> StokesProblem:
    """The problem with the constant viscosity `size`, or with its variable one multiplied by that."""
    own = viscosity_of(problem)
    exact = problem.exact
    size = check_viscosity(size)
    if isinstance(own, float):
        return dataclasses.replace(problem, viscosity=size, exact=exact and exact.with_viscosity(size))
    if has_law(own):
        raise InputError("a viscosity that depends on the strain rate cannot be swept by one factor")
    if exact is None or exact_velocity_of(problem, exact) is None:
        raise InputError("a variable viscosity can be swept only in a problem that was made by from_exact")
    traction = [key for key, condition in problem.boundary.items() if type(condition) is Traction]
    slip = [key for key, condition in problem.boundary.items() if type(condition) is FreeSlip]
    if problem.boundary.keys() - {REST, *traction, *slip}:
        raise InputError("a variable viscosity can be swept only with the conditions that from_exact gave the problem")
    swept = StokesProblem.from_exact(scaled(exact, size), traction=traction, slip=slip)
    changes = {name: getattr(swept, name) for name in ("viscosity", "force", "boundary", "exact")}
    return dataclasses.replace(problem, **changes)


def force_of(problem: StokesProblem) -> Field | ByRegion[Field] | None:
    return problem._force


def has_exact_force(problem: StokesProblem) -> bool:
    """Whether the force is the one that `from_exact` derived. That is without the resistance and the terms."""
    force = problem._force
    exact = problem.exact
    return (
        exact is not None
        and isinstance(force, SymbolicField)
        and force.formula is exact.parametric.force
        and force is problem.force
    )


def exact_velocity_of(problem: StokesProblem, exact: ExactSolution | None) -> SymbolicField | None:
    """The velocity of `exact`, if the problem was made from it and so has it on its walls."""
    given = field_of(problem.boundary.get(REST))
    return given if exact and isinstance(given, SymbolicField) and given.formula is exact.parametric.velocity else None
