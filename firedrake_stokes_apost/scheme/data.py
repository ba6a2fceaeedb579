"""A problem's fields on one mesh, in UFL."""

from functools import cached_property
from typing import Any

import ufl
from firedrake import Constant, FacetNormal, MeshGeometry
from ufl.domain import extract_domains

from ..exceptions import InputError
from ..problem.fields import Field, FunctionField, NormalStress, SymbolicField
from .conversion import to_ufl
from .snapshot import called, snapshot


class MeshField:
    """A field as it is now. Later changes to what it is made of do not reach it. All ranks must make it alike."""

    def __init__(self, field: Field, mesh: MeshGeometry, viscosity: Constant) -> None:
        self.field, self._mesh, self._viscosity = field, mesh, viscosity
        if isinstance(field, FunctionField):
            given = called(field.function, mesh, field.name)
            self._check_size(given.ufl_shape[0])
            self.value = snapshot(given, mesh, field.name)
        else:
            self._check_size(field.formula.rows)
            value = to_ufl(field.formula, mesh, viscosity)
            self.value = ufl.dot(value, FacetNormal(mesh)) if isinstance(field, NormalStress) else value

    def _check_size(self, size: int) -> None:
        if size != (dimension := self._mesh.geometric_dimension):
            raise InputError(f"{self.field.name} has {size} components, but the mesh has dimension {dimension}")

    @cached_property
    def gradient(self) -> Any:
        """Inside each cell."""
        if isinstance(self.field, SymbolicField):
            return to_ufl(self.field.jacobian, self._mesh, self._viscosity)
        return ufl.grad(self.value) if extract_domains(self.value) else ufl.zero(*self.value.ufl_shape * 2)

    @cached_property
    def curl(self) -> Any:
        """Inside each cell: a scalar in 2D."""
        if isinstance(self.field, SymbolicField):
            return to_ufl(self.field.curl, self._mesh, self._viscosity)
        slopes = self.gradient  # ufl.curl fails on a vector with a literal component
        if self._mesh.geometric_dimension == 2:
            return slopes[1, 0] - slopes[0, 1]
        return ufl.as_vector([slopes[i, j] - slopes[j, i] for i, j in ((2, 1), (0, 2), (1, 0))])
