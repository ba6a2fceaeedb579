"""A problem's fields on one mesh, in UFL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import sympy as sp
import ufl
from firedrake import Constant, FacetNormal, MeshGeometry
from ufl.domain import extract_domains

from manufactured.symbols import COORDINATES, mu

from ..exceptions import InputError
from ..meshes.geometry import Geometry
from ..meshes.regions import Regions
from ..parallel.collectives import anywhere
from ..problem.fields import ByRegion, Field, FunctionField, NormalStress, PressureField, Scalar, SymbolicField
from .conversion import to_ufl
from .curved_switches import with_curved_switches
from .transfer import called, frozen_copy


def is_zero(expression: Any) -> bool:
    """Whether UFL has reduced `expression` to a literal zero."""
    return isinstance(expression, ufl.classes.Zero)


def curl_of(slopes: Any) -> Any:
    """The curl of the vector with this gradient: a scalar in 2D. ufl.curl fails on a literal component."""
    if slopes.ufl_shape == (2, 2):
        return slopes[1, 0] - slopes[0, 1]
    return ufl.as_vector([slopes[i, j] - slopes[j, i] for i, j in ((2, 1), (0, 2), (1, 0))])


def _gradient_of(vector: Any) -> Any:
    """The gradient, also of a vector that is on no mesh, for which ufl.grad fails."""
    return ufl.grad(vector) if extract_domains(vector) else ufl.zero(*vector.ufl_shape * 2)


def by_label(labels: Any, values: Mapping[int, Any], shape: tuple[int, ...]) -> Any:
    """The value for the number that the function `labels` has at each place, or zero."""
    # A conditional, unlike a factor of zero, hides a formula that is NaN elsewhere.
    result = ufl.zero(*shape)
    for label, value in values.items():
        result = ufl.conditional(ufl.lt(abs(labels - label), 0.5), value, result)
    return result


def scalar_on(scalar: Scalar, mesh: MeshGeometry, viscosity: Any, name: str) -> Any:
    """The scalar in UFL. A number becomes a Constant, so that its value is in no kernel of a user's."""
    if isinstance(scalar, FunctionField):
        return frozen_copy(called(scalar.function, mesh, name, scalar=True), mesh, name)
    if isinstance(scalar, sp.Expr):
        if mesh.geometric_dimension == 2 and scalar.has(COORDINATES[2]):
            raise InputError(f"{name} depends on z, but the mesh has dimension 2")
        return to_ufl(scalar, mesh, viscosity)
    return Constant(scalar)


class MeshField:
    """A field as it is now. Later changes to what it is made of do not reach it. All ranks must make it alike."""

    def __init__(self, field: Field, geometry: Geometry, viscosity: Any) -> None:
        self.field = field
        self._geometry = geometry
        self._viscosity = viscosity
        mesh = geometry.mesh
        #: The field, if SymPy knows all that it depends on.
        self._symbolic: SymbolicField | None = None
        if isinstance(field, FunctionField):
            given = called(field.function, mesh, field.name)
            self._check_size(given.ufl_shape[0])
            self.value = frozen_copy(given, mesh, field.name)
        elif isinstance(field, PressureField):
            if geometry.dimension == 3 and field.not_in_3d:
                raise InputError(f"{field.name}: {field.not_in_3d}")
            self.value = -scalar_on(field.pressure, mesh, viscosity, field.name) * FacetNormal(mesh)
        else:
            self._check_size(field.formula.rows)
            self.value = to_ufl(field.formula, mesh, viscosity)
            if isinstance(field, NormalStress):
                self.value = ufl.dot(self.value, FacetNormal(mesh))
            elif isinstance(viscosity, Constant) or not field.formula.has(mu):
                self._symbolic = field
        self.value = with_curved_switches(self.value, geometry)

    def _check_size(self, size: int) -> None:
        if size != (dimension := self._geometry.dimension):
            raise InputError(f"{self.field.name} has {size} components, but the mesh has dimension {dimension}")

    def _in_ufl(self, formula: Any) -> Any:
        return with_curved_switches(to_ufl(formula, self._geometry.mesh, self._viscosity), self._geometry)

    @property
    def degree(self) -> int | None:
        """Its polynomial degree, if it is known to have one."""
        return None if self._symbolic is None else self._symbolic.degree

    @cached_property
    def gradient(self) -> Any:
        """The gradient inside each cell."""
        if self._symbolic is not None:
            return self._in_ufl(self._symbolic.jacobian)
        return _gradient_of(self.value)

    @cached_property
    def curl(self) -> Any:
        """The curl inside each cell, which is a scalar in 2D."""
        if self._symbolic is not None:
            return self._in_ufl(self._symbolic.curl)
        return curl_of(self.gradient)


class RegionChoice:
    """Picks for each cell the value of its region, or zero."""

    def __init__(self, data: ByRegion, geometry: Geometry) -> None:
        regions = Regions(geometry)
        #: For each cell, the place of its region among the data, or −1.
        self.places = places = regions.places(list(data.parts), data.name)
        #: The regions that have no value, in words.
        self.left_out = regions.words(places < 0) if anywhere(geometry.comm, places < 0) else None
        self._places = geometry.cell_function(places)

    def __call__(self, values: Sequence[Any]) -> Any:
        return by_label(self._places, dict(enumerate(values)), values[0].ufl_shape)


class RegionalField:
    """A MeshField in each region, and zero in those that are `left_out`."""

    def __init__(self, data: ByRegion[Field], geometry: Geometry, viscosity: Any) -> None:
        self._choice = RegionChoice(data, geometry)
        self._parts = [MeshField(part, geometry, viscosity) for part in data.parts.values()]
        self.value = self._choice([part.value for part in self._parts])
        self.left_out = self._choice.left_out
        self.degree = _highest_degree(self._parts)

    @cached_property
    def curl(self) -> Any:
        return self._choice([part.curl for part in self._parts])


@dataclass(frozen=True, eq=False)
class DerivedField:
    """A vector that is built in UFL from others, as the data of a dual problem are."""

    value: Any
    gradient: Any
    #: 0 for a constant in each cell or on each facet, or such a multiple of the normal. None if it is not known.
    degree: int | None = 0

    @classmethod
    def piecewise_constant(cls, value: Any) -> "DerivedField":
        return cls(value, ufl.zero(*value.ufl_shape * 2))

    @classmethod
    def varying(cls, value: Any) -> "DerivedField":
        return cls(value, _gradient_of(value), None)

    @property
    def curl(self) -> Any:
        return curl_of(self.gradient)


class SumOfFields:
    """A sum whose parts are differentiated one by one, so that a curl which SymPy has cancelled stays zero."""

    def __init__(self, parts: Sequence[MeshField | DerivedField]) -> None:
        self._parts = parts
        self.value = sum(part.value for part in parts)
        self.degree = _highest_degree(parts)

    @cached_property
    def gradient(self) -> Any:
        return sum(part.gradient for part in self._parts)

    @cached_property
    def curl(self) -> Any:
        return sum(part.curl for part in self._parts)


def _highest_degree(fields: Sequence[MeshField | DerivedField]) -> int | None:
    degrees = [field.degree for field in fields]
    return None if None in degrees else max(degree or 0 for degree in degrees)


OnBoundary: TypeAlias = MeshField | DerivedField | SumOfFields
InCells: TypeAlias = OnBoundary | RegionalField


def force_on(force: Field | ByRegion[Field], geometry: Geometry, viscosity: Any) -> MeshField | RegionalField:
    if isinstance(force, ByRegion):
        return RegionalField(force, geometry, viscosity)
    return MeshField(force, geometry, viscosity)


def viscosity_on(viscosity: Any, geometry: Geometry) -> Any:
    """A viscosity with no law, in UFL."""
    if isinstance(viscosity, ByRegion):
        choice = RegionChoice(viscosity, geometry)
        if choice.left_out:
            raise InputError(f"no viscosity is given for {choice.left_out}")
        return choice([viscosity_on(part, geometry) for part in viscosity.parts.values()])
    name = viscosity.name if isinstance(viscosity, FunctionField) else "the viscosity"
    return with_curved_switches(scalar_on(viscosity, geometry.mesh, None, name), geometry)
