"""What is to be solved. A problem holds no mesh, so it survives refinement."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import sympy as sp
from firedrake import Constant

from manufactured import ExactSolution, calculus
from manufactured.parser import Parameters
from manufactured.solution import check_viscosity
from manufactured.symbols import mu

from ..exceptions import InputError
from .conditions import REST, Condition, FreeSlip, Tag, Traction, Velocity, field_of
from .fields import Data, Field, NormalStress, SymbolicField, as_field


class _Viscosity:
    """Reads as a number: for a Constant, the one that it holds now."""

    def __get__(self, problem: Any, _: type | None = None) -> float:
        if problem is None:
            return 1.0
        given = problem._viscosity
        return check_viscosity(float(given) if isinstance(given, Constant) and given.ufl_shape == () else given)

    def __set__(self, problem: Any, value: float | Constant) -> None:
        object.__setattr__(problem, "_viscosity", value)


@dataclass(frozen=True, eq=False)
class StokesProblem:
    """−μΔu + ∇P = f and div u = 0, with conditions on the boundary.

    Parameters
    ----------
    viscosity
        μ, a positive number, or a Constant that each solve reads anew.
    force
        f: numbers, strings or SymPy in x, y, z and mu, one for each component; a UFL
        vector or Function; or a function that returns one, from the mesh or from x, y and z.
        The default is zero.
    boundary
        A condition for each tag or name. ``"on_boundary"`` stands for all other boundary
        facets, which are no-slip walls unless it is given.
    exact
        The solution, if it is known; `from_exact` fills it in.
    parameters
        Further names for the force's formulas, such as ``{"rho": 1e3}``.
    """

    viscosity: _Viscosity = _Viscosity()
    force: Data | Field | None = None
    boundary: Mapping[Any, Condition] = field(default_factory=dict)
    exact: ExactSolution | None = field(default=None, kw_only=True)
    parameters: Parameters | None = field(default=None, kw_only=True)
    _force: Field | None = field(init=False, repr=False)

    def __post_init__(self) -> None:
        viscosity = self.viscosity
        boundary = {} if self.boundary is None else self.boundary
        if not isinstance(boundary, Mapping):
            raise InputError(f"boundary must be a dict such as {{{REST!r}: Velocity((0, 0))}}, not {boundary!r}")
        for key, condition in boundary.items():
            if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
                raise InputError(f"a boundary is named by one tag or one name, not by {key!r}")
            if not isinstance(condition, Condition):
                raise InputError(
                    f"boundary {key!r} needs a Velocity(...), Traction(...) or FreeSlip(), not {condition!r}"
                )
        if self.exact is not None and self.exact.viscosity != viscosity:
            raise InputError("the exact solution has another viscosity; use from_exact(exact.with_viscosity(...))")
        object.__setattr__(self, "boundary", MappingProxyType(dict(boundary)))
        object.__setattr__(
            self, "_force", None if self.force is None else as_field(self.force, "the force", self.parameters)
        )

    @classmethod
    def from_exact(
        cls, exact: ExactSolution, *, traction: Iterable[Tag] = (), slip: Iterable[Tag] = ()
    ) -> "StokesProblem":
        """The problem that `exact` solves.

        Its velocity is prescribed on the whole boundary, except that its traction is
        prescribed on the boundaries in `traction`, and those in `slip` are free-slip walls.
        """
        if not isinstance(exact, ExactSolution):
            raise InputError(f"from_exact needs an ExactSolution, such as manufactured.get('smooth'), not {exact!r}")
        formulas = exact.formulas
        boundary: dict[Tag, Condition] = {REST: Velocity(SymbolicField("the exact velocity", formulas.velocity))}
        for tag in [traction] if isinstance(traction, Tag) else traction:
            stress = mu * calculus.jacobian(formulas.velocity) - formulas.pressure * sp.eye(exact.dimension)
            boundary[tag] = Traction(NormalStress("the exact traction", sp.ImmutableMatrix(stress)))
        boundary |= dict.fromkeys([slip] if isinstance(slip, Tag) else slip, FreeSlip())
        force = SymbolicField("the force", formulas.force, formulas.curl_force)
        return cls(exact.viscosity, force, boundary, exact=exact)


def as_it_is_now(problem: StokesProblem) -> StokesProblem:
    """The problem with the viscosity that it has now."""
    if not isinstance(problem, StokesProblem):
        raise InputError(f"a StokesProblem is needed, not {problem!r}; see StokesProblem.from_exact")
    return dataclasses.replace(problem) if isinstance(vars(problem)["_viscosity"], Constant) else problem


def force_of(problem: StokesProblem) -> Field | None:
    return problem._force


def exact_velocity_of(problem: StokesProblem, exact: ExactSolution | None) -> SymbolicField | None:
    """The velocity of `exact`, if the problem was made from it and so has it on its walls."""
    given = field_of(problem.boundary.get(REST))
    return given if exact and isinstance(given, SymbolicField) and given.formula is exact.formulas.velocity else None
