"""Further terms of the momentum equation, which a problem can be given."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from manufactured.symbols import shorten

from ..exceptions import InputError


class OnMesh(Protocol):
    """What a term, or a condition's reaction, may use of the mesh that it is put on. All of it is UFL."""

    mesh: Any
    #: The coordinates, the viscosity μ, and the outward unit normal. Only a condition may use the normal.
    x: Any
    viscosity: Any
    normal: Any

    def coefficient(self, data: Any) -> Any:
        """A scalar, from any form that a viscosity may take. A formula may hold mu and the problem's parameters.

        A dict gives one for each region, and zero in those that it leaves out.
        """


class Term:
    """A term L(u) of the equation −div S + L(u) + ∇P = f. Subclass it, and pass it in `StokesProblem(terms=[...])`.

    L(u) = A u for a matrix A that may vary in space, and is symmetric and not negative. Each solve checks that.
    The weak form, the estimator's residual and the rigid motions that the term holds all follow from `strong_form`.
    """

    def strong_form(self, u: Any, on: OnMesh) -> Any:
        """L(u) as a UFL vector: a force per unit volume, which is linear in u and holds no derivative of it."""
        raise InputError(f"the term {type(self).__name__} needs a method strong_form(self, u, on)")


@dataclass(frozen=True)
class Resistance(Term):
    """α u: what `StokesProblem(resistance=α)` adds."""

    alpha: Any

    def strong_form(self, u: Any, on: OnMesh) -> Any:
        return on.coefficient(self.alpha) * u


def checked_terms(given: Term | Iterable[Term] | None) -> tuple[Term, ...]:
    """None, one or several terms."""
    terms = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for term in terms:
        if not isinstance(term, Term):
            raise InputError(f"a term must be an instance of a subclass of Term, not {shorten(term)}")
    return terms  # type: ignore[return-value]
