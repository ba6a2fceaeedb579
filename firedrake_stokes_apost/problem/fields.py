"""Vector data in any of the forms that users give."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import sympy as sp
import ufl
from firedrake import Constant, FacetNormal, MeshGeometry
from ufl.domain import extract_domains

from manufactured import calculus
from manufactured.parser import Formula, Parameters, parse_vector

from ..exceptions import InputError
from ..scheme.conversion import to_ufl
from ..scheme.snapshot import called, snapshot

Data: TypeAlias = Sequence[Formula] | sp.MatrixBase | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Field:
    """A vector field that belongs to no mesh. `name` is what messages call it."""

    name: str

    @property
    def is_zero(self) -> bool:
        return False

    @property
    def degree(self) -> int | None:
        """Its polynomial degree, if it is known to have one."""
        return None

    def fixed(self, mesh: MeshGeometry) -> "Field":
        """The field as it is now, on this mesh. Later changes to what it is made of do not reach it."""
        return self

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """The field, in UFL."""
        raise NotImplementedError

    def gradient(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """Its gradient inside each cell."""
        value = self.on(mesh, viscosity)
        return ufl.grad(value) if extract_domains(value) else ufl.zero(*value.ufl_shape * 2)

    def curl(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        """Its curl inside each cell: a scalar in 2D."""
        # ufl.curl fails on a vector with a literal component.
        slopes = self.gradient(mesh, viscosity)
        if mesh.geometric_dimension == 2:
            return slopes[1, 0] - slopes[0, 1]
        return ufl.as_vector([slopes[i, j] - slopes[j, i] for i, j in ((2, 1), (0, 2), (1, 0))])

    def _check_size(self, size: int, mesh: MeshGeometry) -> None:
        if size != mesh.geometric_dimension:
            raise InputError(
                f"{self.name} has {size} components, but the mesh has dimension {mesh.geometric_dimension}"
            )


@dataclass(frozen=True, eq=False)
class SymbolicField(Field):
    """A field of SymPy formulas, differentiated by SymPy."""

    formula: sp.ImmutableMatrix
    known_curl: sp.Basic | None = None

    @property
    def is_zero(self) -> bool:
        return all(entry == 0 for entry in self.formula)

    @functools.cached_property
    def degree(self) -> int | None:
        return calculus.degree(self.formula)

    @functools.cached_property
    def _jacobian(self) -> sp.ImmutableMatrix:
        return calculus.jacobian(self.formula)

    @functools.cached_property
    def _curl(self) -> sp.Basic:
        return calculus.curl(self.formula) if self.known_curl is None else self.known_curl

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        self._check_size(self.formula.rows, mesh)
        return to_ufl(self.formula, mesh, viscosity)

    def gradient(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return to_ufl(self._jacobian, mesh, viscosity)

    def curl(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return to_ufl(self._curl, mesh, viscosity)


@dataclass(frozen=True, eq=False)
class NormalStress(Field):
    """S n on facets, for a matrix S of SymPy formulas."""

    stress: sp.ImmutableMatrix

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        self._check_size(self.stress.rows, mesh)
        return ufl.dot(to_ufl(self.stress, mesh, viscosity), FacetNormal(mesh))


@dataclass(frozen=True, eq=False)
class _FixedField(Field):
    value: Any

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return self.value


@dataclass(frozen=True, eq=False)
class FunctionField(Field):
    """A field given as a function that returns UFL, from the mesh or from the coordinates."""

    function: Callable[..., Any]

    def fixed(self, mesh: MeshGeometry) -> Field:
        value = called(self.function, mesh, self.name)
        self._check_size(value.ufl_shape[0], mesh)
        return _FixedField(self.name, snapshot(value, mesh, self.name))

    def on(self, mesh: MeshGeometry, viscosity: Constant) -> Any:
        return self.fixed(mesh).on(mesh, viscosity)


def as_field(data: Data | Field, name: str, parameters: Parameters | None = None) -> Field:
    """Wrap numbers, strings, SymPy, UFL, or a function that returns UFL."""
    if isinstance(data, Field):
        return data
    if isinstance(data, ufl.core.expr.Expr) or (
        isinstance(data, tuple | list) and any(isinstance(entry, ufl.core.expr.Expr) for entry in data)
    ):
        return FunctionField(name, lambda mesh: data)
    if callable(data) and not isinstance(data, sp.Basic | sp.MatrixBase):
        return FunctionField(name, data)
    return SymbolicField(name, parse_vector(data, name, parameters))
