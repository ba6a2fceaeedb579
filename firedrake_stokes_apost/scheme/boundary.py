"""A problem's boundary conditions, laid on the facets of one mesh."""

from typing import Any

import numpy as np
from firedrake import MeshGeometry

from manufactured.symbols import mu

from ..backend.parallel import anywhere, warn
from ..exceptions import InputError
from ..meshes.geometry import Geometry, check_cells
from ..meshes.lineage import unjoined
from ..meshes.tags import BoundaryTags
from ..problem.conditions import REST, Condition, FreeSlip, Traction, Velocity, field_of
from ..problem.fields import Field, FunctionField
from ..problem.stokes import StokesProblem
from .data import MeshField, by_label
from .viscosity import Viscosity


def _uses_mu(field: Field) -> bool:
    return not isinstance(field, FunctionField) and bool(field.formula.has(mu))


def mesh_for(problem: StokesProblem, mesh: MeshGeometry) -> tuple[MeshGeometry, str | None]:
    """`mesh`; or, with a warning, the mesh as its file has it, if a condition is on a boundary that was joined."""
    check_cells(mesh)
    if (apart := unjoined(mesh)) is not None and isinstance(problem, StokesProblem):
        for key in filter(BoundaryTags(Geometry(mesh)).is_joined, problem.boundary):
            return apart(), (
                f"boundary {key!r} has a condition, so all the mesh's periodic links are ignored, and those boundaries"
                " are ordinary ones. To say that this is meant, read the mesh with periodic = false"
            )
    return mesh, None


class Boundary:
    """Masks of the facets under each kind of condition, and their data in UFL.

    Forms pick their facets through functions on the facets, not through ``ds(tag)``.
    That reaches untagged facets too, and keeps a mesh's tags out of the kernels.
    """

    def __init__(self, problem: StokesProblem, geometry: Geometry, viscosity: Viscosity) -> None:
        self.geometry = geometry
        comm = geometry.comm
        self.tags = BoundaryTags(geometry)
        masks = {key: self.tags.mask(key) for key in problem.boundary if key != REST}
        rest = geometry.on_boundary.copy()
        for key, mask in masks.items():
            if anywhere(comm, mask & ~rest):
                other = next(k for k in masks if k != key and anywhere(comm, masks[k] & mask))
                raise InputError(f"boundaries {other!r} and {key!r} share facets, and both have a condition")
            rest &= ~mask
        self.rest = masks[REST] = rest
        for tag in self.tags.partly_interior:
            warn(self.tags.interior_warnings()[tag])
        self.parts: list[tuple[Condition, np.ndarray]] = [(c, masks[key]) for key, c in problem.boundary.items()]
        #: The no-slip walls that no condition names.
        self.default = rest & (REST not in problem.boundary)
        self.slip, self.traction = self._mask(FreeSlip), self._mask(Traction)
        self.wall = geometry.on_boundary & ~self.slip & ~self.traction
        self.has_slip, self.has_traction = anywhere(comm, self.slip), anywhere(comm, self.traction)

        labels = sum((k * mask for k, (_, mask) in enumerate(self.parts, start=1)), np.zeros(rest.shape))
        self._label = geometry.facet_function(labels)
        self.is_wall = geometry.facet_function(self.wall)
        self.is_traction = geometry.facet_function(self.traction)
        self.velocities, self.tractions = self._fields(Velocity, viscosity), self._fields(Traction, viscosity)
        self.velocity, self.stress = self._select(self.velocities), self._select(self.tractions)

    def _mask(self, kind: type) -> np.ndarray:
        masks = [mask for condition, mask in self.parts if isinstance(condition, kind)]
        return np.any([np.zeros_like(self.default), *masks], axis=0)

    def _fields(self, kind: type, viscosity: Viscosity) -> dict[int, MeshField]:
        """The data of this kind that are not zero, by label."""
        fields = {
            label: MeshField(field, self.geometry, viscosity.one_sided if _uses_mu(field) else viscosity.value)
            for label, (condition, _) in enumerate(self.parts, start=1)
            if isinstance(condition, kind) and (field := field_of(condition)) is not None
        }
        # A zero is dropped only now that its dimension has been checked.
        return {label: data for label, data in fields.items() if not data.field.is_zero}

    def _select(self, fields: dict[int, MeshField], gradient: bool = False) -> Any:
        values = {label: field.gradient if gradient else field.value for label, field in fields.items()}
        return by_label(self._label, values, (self.geometry.dimension,) * (1 + gradient))

    def velocity_gradient(self) -> Any:
        """∇g on the walls."""
        return self._select(self.velocities, gradient=True)

    def stress_gradient(self) -> Any:
        """∇t on the traction boundaries."""
        return self._select(self.tractions, gradient=True)

    def default_walls(self) -> list[str]:
        """Words for the boundaries that are no-slip walls because no condition names them."""
        comm = self.geometry.comm
        found = [
            self.tags.title(tag) for tag in self.tags.tags if anywhere(comm, self.tags.union([tag]) & self.default)
        ]
        if count := comm.allreduce(int((self.tags.untagged() & self.default).sum())):
            found.append(f"{count} untagged facets")
        return found
