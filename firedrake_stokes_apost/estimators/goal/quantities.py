"""A goal on one mesh: its value, and the data of its dual problem. With σ = S − P I, a goal is

Q(u) = (j, u) + ∫ t·u − ∫ σ(u) n·g,

and its dual z solves the same equations with the force j, the traction t and the boundary velocity g.
Where a condition has a reaction, σ n holds −B u, so that t gains B g.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ...coefficients.fields import DerivedField, OnBoundary, SumOfFields
from ...exceptions import InputError
from ...parallel.collectives import anywhere, total
from ...problem.conditions import REST
from ...problem.goals import Place, tags_of
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from ...scheme.on_facets import FacetStresses, facet_stresses


@dataclass(frozen=True)
class Quantity:
    """One integral, or a sum of them. Arrays are indexed (cell, facet) unless they say otherwise.

    The functions are called only if they are needed: another solver's velocity has no stresses.
    """

    #: Each gives what the cells or the facets add to the value.
    parts: tuple[Callable[[], np.ndarray], ...]
    #: The terms of the dual's j, g and t.
    forces: tuple[DerivedField, ...] = ()
    velocities: tuple[DerivedField, ...] = ()
    tractions: tuple[DerivedField, ...] = ()
    #: The terms of its prestress, and the integral of its divergence in each cell.
    stresses: tuple[Any, ...] = ()
    sources: np.ndarray | float = 0.0
    #: Each gives what the dual leaves of the error in each cell, from the flow's own `LocalErrors`; and what the
    #: cells add in which the integral may not be finite.
    remainders: tuple[Callable[[Any], tuple[np.ndarray, np.ndarray]], ...] = ()
    #: A function that is applied to the value last.
    then: Callable[[float], float] | None = None
    #: The weights of P that are constant on each facet. They add that multiple of the normal to g.
    pressures: np.ndarray | float = 0.0
    #: The constant weights of u·n where the conditions give it, so that the dual leaves it out.
    given_fluxes: np.ndarray | float = 0.0
    #: ∫ g·n, and about the mean of g, indexed (cell, facet, i).
    dual_fluxes: np.ndarray | float = 0.0
    dual_velocity: np.ndarray | float = 0.0
    #: The weight of μ∇u on the facets where the value takes it from u_h, and not from a stress that the dual covers.
    direct: np.ndarray | float = 0.0
    #: The weight of the boundary velocity, where the value takes it from the data.
    given: np.ndarray | float = 0.0
    #: Each gives what the gap round an integral's own boundary or region may change in the value, in each cell.
    rims: tuple[Callable[[], np.ndarray], ...] = ()
    #: Why the dual is no flow of finite energy with the goal as its data, if it is not. Then no interval is proved.
    obstacles: tuple[str, ...] = ()
    takes_stress: bool = False
    has_varying_weight: bool = False
    #: Whether the stress has no finite integral, as at a jump of the boundary velocity.
    unbounded: bool = False
    #: Whether the value changes in proportion to the domain's size, besides through the flow.
    grows_with_domain: bool = False

    def __add__(self, other: "Quantity") -> "Quantity":
        """Arrays add up, tuples are joined, and a flag holds if it does for either."""
        pairs = [(getattr(self, field.name), getattr(other, field.name)) for field in dataclasses.fields(self)]
        sums: list[Any] = [a or b if a is None or isinstance(a, bool) else a + b for a, b in pairs]
        return Quantity(*sums)


def _summed(fields: Sequence[DerivedField]) -> OnBoundary | None:
    return None if not fields else fields[0] if len(fields) == 1 else SumOfFields(fields)


class GoalContext:
    """What the goals of one flow share."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.discrete = flow.discrete
        self.boundary = flow.discrete.boundary
        self.geometry = flow.discrete.geometry
        self.comm = flow.discrete.comm

    @cached_property
    def stresses(self) -> FacetStresses:
        return facet_stresses(self.flow)

    def facets(self, place: Place) -> np.ndarray:
        mask = np.any([self.boundary.facets(tag) for tag in tags_of(place)], axis=0)
        if not anywhere(self.comm, mask):
            raise InputError(f"{REST!r} stands for the facets that no other condition names, and there are none")
        return mask

    def along_normal(self, weights: np.ndarray) -> DerivedField:
        """The normal, times a number for each facet."""
        factor = self.geometry.facet_function(weights)
        normal = self.discrete.spaces.normal
        if self.geometry.is_bent(weights != 0):
            return DerivedField(factor * normal, factor * ufl.grad(self.geometry.mapping.wall_normal))
        return DerivedField.piecewise_constant(factor * normal)

    def _reaction_to(self, field: DerivedField) -> DerivedField:
        """B g: the traction that the conditions' reactions add to the dual, for its boundary velocity g."""
        matrix = self.discrete.reactions.on_boundary
        i, j, k = ufl.indices(3)
        gradient = ufl.dot(matrix, field.gradient) + ufl.as_tensor(ufl.grad(matrix)[i, j, k] * field.value[j], (i, k))
        return DerivedField(ufl.dot(matrix, field.value), gradient, None)

    def dual(self, quantity: Quantity, discrete: Discretisation) -> Discretisation | None:
        """The dual problem, at the degree of `discrete`; None if the conditions give the value."""
        if not (quantity.takes_stress or quantity.forces or quantity.tractions):
            return None
        velocities, tractions = list(quantity.velocities), list(quantity.tractions)
        stress_weights = list(quantity.velocities)
        if isinstance(quantity.pressures, np.ndarray):
            velocities.append(self.along_normal(quantity.pressures * self.boundary.closed))
            stress_weights.append(self.along_normal(quantity.pressures))
        if self.discrete.reactions.conditions:
            tractions += map(self._reaction_to, stress_weights)
        fluxes = np.broadcast_to(quantity.dual_fluxes, self.boundary.closed.shape)
        outflows = np.array([total(self.comm, fluxes[port]) for port in self.boundary.flow_rate_ports])
        prestrain = -sum(quantity.stresses) / self.discrete.viscosity.one_sided if quantity.stresses else None
        sources = quantity.sources if isinstance(quantity.sources, np.ndarray) else None
        fields = map(_summed, (quantity.forces, velocities, tractions))
        return discrete.with_data(*fields, outflows=outflows, prestrain=prestrain, sources=sources)
