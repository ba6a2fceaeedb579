"""The right-hand sides on one mesh: the force, and the velocities, tractions and flow rates on the boundary."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
import ufl

from manufactured.symbols import mu

from ..problem.conditions import field_of, is_wall, motion_of
from ..problem.fields import Field, PressureField, SymbolicField
from ..problem.stokes import StokesProblem, force_of, has_exact_force
from .boundary import Boundary
from .fields import (
    DerivedField,
    InCells,
    MeshField,
    OnBoundary,
    RegionalField,
    SumOfFields,
    by_label,
    force_on,
)
from .reactions import Reactions
from .viscosity.field import Viscosity


def _uses_mu(field: Field) -> bool:
    formula = field.pressure if isinstance(field, PressureField) else getattr(field, "formula", None)
    return isinstance(formula, sp.Basic) and bool(formula.has(mu))


def _boundary_fields(boundary: Boundary, viscosity: Viscosity) -> dict[int, MeshField]:
    """The conditions' data that are not zero, by label."""
    fields = {
        label: MeshField(field, boundary.geometry, viscosity.for_data(on_boundary=_uses_mu(field)))
        for label, (condition, _) in enumerate(boundary.parts, start=1)
        if (field := field_of(condition)) is not None
    }
    # A zero is dropped only now that its dimension has been checked.
    return {label: data for label, data in fields.items() if not data.field.is_zero}


def _force(problem: StokesProblem, viscosity: Viscosity, reactions: Reactions) -> InCells | None:
    if (force := force_of(problem)) is None:
        return None
    geometry = viscosity.geometry
    field = force_on(force, geometry, viscosity.for_data())
    if not (reactions.terms and has_exact_force(problem)):
        return field
    assert problem.exact is not None and isinstance(field, MeshField)
    velocity = MeshField(
        SymbolicField("the exact velocity", problem.exact.parametric.velocity), geometry, viscosity.value
    )
    return SumOfFields([field, DerivedField.varying(ufl.dot(reactions.in_cells, velocity.value))])


@dataclass(frozen=True, eq=False)
class GivenData:
    """The right-hand sides. A flow and the dual problems of its goals differ only in these."""

    dimension: int
    force_field: InCells | None
    #: A function on the facets, whose value is the key to `velocities` and `tractions`.
    labels: Any
    velocities: Mapping[int, OnBoundary]
    tractions: Mapping[int, OnBoundary]
    #: The flux out of the domain through each of the boundary's `flow_rate_ports`.
    outflows: np.ndarray
    #: Only a dual has these: a stress over μ that it has at rest, and the integral of its divergence in each cell.
    prestrain: Any = None
    sources: np.ndarray | None = None

    @classmethod
    def of(cls, problem: StokesProblem, boundary: Boundary, viscosity: Viscosity, reactions: Reactions) -> "GivenData":
        """The problem's data, as they are now."""
        velocities: dict[int, OnBoundary] = {}
        tractions: dict[int, OnBoundary] = {}
        for label, field in _boundary_fields(boundary, viscosity).items():
            condition, _ = boundary.parts[label - 1]
            (velocities if is_wall(condition) else tractions)[label] = field
        for label, reaction in reactions.conditions.items():
            if (motion := motion_of(boundary.parts[label - 1][0])) is not None:  # so σ n + B (u − w) = 0
                velocities[label] = MeshField(motion, boundary.geometry, viscosity.for_data(_uses_mu(motion)))
                tractions[label] = DerivedField.varying(ufl.dot(reaction.matrix, velocities[label].value))
        force = _force(problem, viscosity, reactions)
        return cls(boundary.geometry.dimension, force, boundary.labels, velocities, tractions, -boundary.flow_rates)

    @cached_property
    def force(self) -> Any:
        """The force f."""
        return ufl.zero(self.dimension) if self.force_field is None else self.force_field.value

    @property
    def curl_force(self) -> Any:
        """curl f in each cell."""
        if self.force_field is None:
            return ufl.zero() if self.dimension == 2 else ufl.zero(3)
        return self.force_field.curl

    @property
    def regions_without_force(self) -> str | None:
        """A description of the regions that a force by region leaves out, if it leaves any."""
        return self.force_field.left_out if isinstance(self.force_field, RegionalField) else None

    @cached_property
    def velocity(self) -> Any:
        """The velocity g on the walls. On one with friction, only its normal part is imposed."""
        return self._select(self.velocities)

    @cached_property
    def traction(self) -> Any:
        """The traction t, where the conditions leave a part of the velocity free."""
        return self._select(self.tractions)

    def velocity_gradient(self) -> Any:
        """∇g on the walls."""
        return self._select(self.velocities, gradient=True)

    def traction_gradient(self) -> Any:
        """∇t, where the traction is given."""
        return self._select(self.tractions, gradient=True)

    def _select(self, fields: Mapping[int, OnBoundary], gradient: bool = False) -> Any:
        values = {label: field.gradient if gradient else field.value for label, field in fields.items()}
        shape = (self.dimension, self.dimension) if gradient else (self.dimension,)
        return by_label(self.labels, values, shape)
