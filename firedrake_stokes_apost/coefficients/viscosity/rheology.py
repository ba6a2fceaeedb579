"""A viscosity that depends on the strain rate, on one mesh."""

from typing import Any

import numpy as np
import ufl

from manufactured import FormulaError
from manufactured.rheology import index_range

from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...enclosure.polynomials import NotEnclosable
from ...enclosure.quadrature import rule
from ...enclosure.translation import translate
from ...exceptions import InputError
from ...meshes.geometry import Geometry
from ...problem.fields import ByRegion, LawField, Scalar, Viscous
from ..curved_switches import with_curved_switches
from ..fields import RegionChoice, scalar_on, viscosity_on
from ..one_sided import in_own_branch

#: The coefficients are checked at the points of a rule of this degree.
_SAMPLE_DEGREE = 4


class Rheology:
    """The laws and the plain viscosities of all regions, with their coefficients as they are now.

    All ranks must make it together.
    """

    def __init__(self, given: Viscous | ByRegion[Viscous], geometry: Geometry) -> None:
        self._geometry = geometry
        self._choice = RegionChoice(given, geometry) if isinstance(given, ByRegion) else None
        if self._choice is not None and self._choice.left_out:
            raise InputError(f"no viscosity is given for {self._choice.left_out}")
        parts = list(given.parts.values()) if isinstance(given, ByRegion) else [given]
        #: For each region: its law, or None; and the law's coefficients, or its viscosity.
        self._parts = [
            (part.law, [self._coefficient(own, part.name) for own in part.coefficients.values()])
            if isinstance(part, LawField)
            else (None, [viscosity_on(part, geometry)])
            for part in parts
        ]
        ranges = [self._checked(part, place) for place, part in enumerate(parts) if isinstance(part, LawField)]
        #: Bounds on the local index m = d ln(μγ)/d ln γ. They hold 1 between them.
        self.least_index = min(low for low, _ in ranges)
        self.greatest_index = max(high for _, high in ranges)
        self._one_sided = [(law, [in_own_branch(own, geometry) for own in values]) for law, values in self._parts]

    def _coefficient(self, given: Scalar | ByRegion[Scalar], name: str) -> Any:
        geometry = self._geometry
        if isinstance(given, ByRegion):
            return RegionChoice(given, geometry)([self._coefficient(part, name) for part in given.parts.values()])
        return with_curved_switches(scalar_on(given, geometry.mesh, None, name), geometry)

    def _checked(self, part: LawField, place: int) -> tuple[float, float]:
        """The `index_range` of a law in its own cells."""
        geometry = self._geometry
        cells = Pieces.of_cells(geometry)
        cells = cells if self._choice is None else cells[self._choice.places == place]
        try:
            program = translate(geometry, self._parts[place][1])
        except NotEnclosable as obstacle:
            raise InputError(f"{part.name} holds {obstacle}. Interpolate it into a DG or CG space first") from None
        if not program.compiles:
            raise InputError(f"{part.name} holds a special function that Firedrake lacks; interpolate it")
        values = sample(program, cells, rule(geometry.dimension, _SAMPLE_DEGREE)[0]).reshape(len(program.outputs), -1)
        values = np.unique(values, axis=1) if program.degree == 0 and values.size else values
        found: Any
        try:
            found = index_range(part.law, dict(zip(part.coefficients, values, strict=True)))
        except FormulaError as error:
            found = str(error)
        everywhere = geometry.comm.allgather(found)
        if faults := [own for own in everywhere if isinstance(own, str)]:
            by_region = any(isinstance(own, ByRegion) for own in part.coefficients.values())
            raise InputError(
                f"{part.name}: {faults[0]}" + (". A region that is left out has zero" if by_region else "")
            )
        return min(low for low, _ in everywhere), max(high for _, high in everywhere)

    def _at(self, parts: list[tuple[Any, list[Any]]], squared_rate: Any) -> tuple[Any, Any]:
        pairs = [(values[0], 1.0) if law is None else law.at(squared_rate, *values) for law, values in parts]
        viscosities, indices = ([ufl.as_ufl(own) for own in column] for column in zip(*pairs, strict=True))
        if self._choice is None:
            return viscosities[0], indices[0]
        return self._choice(viscosities), self._choice(indices)

    def at(self, squared_rate: Any, is_crossed: Any = None) -> tuple[Any, Any]:
        """μ and m at this γ², in UFL.

        With `is_crossed`, each cell has its own limit on a facet where a coefficient jumps. That DG0 function marks the
        cells that a switch runs through.
        """
        if is_crossed is None:
            return self._at(self._parts, squared_rate)
        parts = [
            (law, [a if a is b else ufl.conditional(is_crossed > 0.5, a, b) for a, b in zip(plain, own, strict=True)])
            for (law, plain), (_, own) in zip(self._parts, self._one_sided, strict=True)
        ]
        return self._at(parts, squared_rate)
