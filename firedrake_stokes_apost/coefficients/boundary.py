"""A problem's boundary conditions, laid on the facets of one mesh."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from firedrake import MeshGeometry

from manufactured.symbols import mu

from ..enclosure.jumps import across_facets, facet_values
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.quadrature import rule
from ..enclosure.translation import translate
from ..exceptions import InputError
from ..meshes.geometry import KEEP_APART, Geometry, check_cells
from ..meshes.lineage import unjoined
from ..meshes.periodic import seam_facets
from ..meshes.tags import BoundaryTags
from ..parallel.collectives import anywhere, first_point, largest, warn
from ..problem.conditions import REST, Condition, FlowRate, FreeSlip, Pressure, Traction, Velocity, field_of
from ..problem.fields import Field, PressureField
from ..problem.stokes import StokesProblem, exact_velocity_of
from .conversion import to_ufl
from .fields import MeshField, PlainField, by_label
from .viscosity import Viscosity

OnBoundary = MeshField | PlainField


def _uses_mu(field: Field) -> bool:
    formula = field.pressure if isinstance(field, PressureField) else getattr(field, "formula", None)
    return isinstance(formula, sp.Basic) and bool(formula.has(mu))


def seam_jump(geometry: Geometry, field: Any) -> str | None:
    """A place where this UFL differs between the two sides of a periodic mesh's seam, if there is one."""
    program, d = translate(geometry, [field]), geometry.dimension
    size = largest(geometry.comm, abs(np.nan_to_num(sample(program, Pieces.of_cells(geometry), rule(d, 4)[0]))))
    jumps = across_facets(program, facet_values(program, seam_facets(geometry), rule(d - 1, 4)[0]), 1e5 * size)
    return first_point(geometry.comm, Pieces.of_facets(geometry, jumps > 0).centre)


def _against_joining(problem: StokesProblem, geometry: Geometry) -> str | None:
    """What makes the problem need the joined sides as boundaries, if anything does."""
    for key in filter(BoundaryTags(geometry).is_joined, problem.boundary):
        return f"boundary {key!r} has a condition"
    exact = problem.exact
    if exact is not None and exact.dimension == geometry.dimension and exact_velocity_of(problem, exact):
        fields = {"velocity": exact.velocity}
        if isinstance(exact.viscosity, float):  # else the pressure may jump where the viscosity does
            fields["pressure"] = exact.pressure
        for name, formula in fields.items():
            if seam_jump(geometry, to_ufl(formula, geometry.mesh, None)):
                return f"the exact {name} does not repeat"
    return None


def mesh_for(problem: StokesProblem, mesh: MeshGeometry) -> tuple[MeshGeometry, str | None]:
    """`mesh`; or, with a warning, the mesh as its file has it, if the problem needs sides that were joined."""
    check_cells(mesh)
    apart = unjoined(mesh)
    if apart and isinstance(problem, StokesProblem) and (cause := _against_joining(problem, Geometry(mesh))):
        return apart(), (
            f"{cause}, so all the mesh's periodic links are ignored, and those boundaries are ordinary ones."
            f" The solution lies on a mesh of its own, solution.mesh. {KEEP_APART}"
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
        self.slip, self.port, self.metered = self._mask(FreeSlip), self._mask(Pressure | FlowRate), self._mask(FlowRate)
        #: Where u·n is free; where it is given; where the whole velocity is; and where its tangential part is.
        self.open = self.port | self._mask(Traction)
        self.closed = geometry.on_boundary & ~self.open
        self.wall = self.closed & ~self.slip
        self.held = self.wall | self.port
        self.has_slip, self.has_port, self.has_open = (
            anywhere(comm, mask) for mask in (self.slip, self.port, self.open)
        )
        #: Whether the pressure has no free constant.
        self.fixes_pressure = anywhere(comm, self.open & ~self.metered)
        #: The facets of each FlowRate, and the flux out of the domain through them.
        metered = [(c.value, mask) for c, mask in self.parts if isinstance(c, FlowRate) and anywhere(comm, mask)]
        self.meters, self.outflows = [mask for _, mask in metered], np.array([-float(rate) for rate, _ in metered])
        if isinstance(problem.boundary.get(REST), FlowRate) and not anywhere(comm, rest):
            raise InputError(f"{REST!r} has a flow rate, but every facet has another condition")

        labels = sum((k * mask for k, (_, mask) in enumerate(self.parts, start=1)), np.zeros(rest.shape))
        self._label = geometry.facet_function(labels)
        self.is_held = geometry.facet_function(self.held)
        self.is_open = geometry.facet_function(self.open)
        self._take(self._fields(Velocity, viscosity), self._fields(Traction | Pressure, viscosity))

    def _take(self, velocities: Mapping[int, OnBoundary], tractions: Mapping[int, OnBoundary]) -> None:
        self.velocities, self.tractions = velocities, tractions
        self.velocity, self.stress = self._select(velocities), self._select(tractions)

    def with_data(self, velocity: PlainField | None, traction: PlainField | None, outflows: np.ndarray) -> "Boundary":
        """The same kinds of condition, with data that hold all round. On slip facets, `velocity` gives u·n."""
        other = copy.copy(self)
        other._label, other.outflows = self.geometry.facet_function(self.geometry.on_boundary), outflows
        other._take(*({} if data is None else {1: data} for data in (velocity, traction)))
        return other

    def facets(self, key: int | str) -> np.ndarray:
        """Those with this tag or name. As in the problem, "on_boundary" is those that no other of its keys names."""
        return self.rest if key == REST else self.tags.mask(key)

    def _mask(self, kind: Any) -> np.ndarray:
        masks = [mask for condition, mask in self.parts if isinstance(condition, kind)]
        return np.any([np.zeros_like(self.default), *masks], axis=0)

    def _fields(self, kind: Any, viscosity: Viscosity) -> dict[int, MeshField]:
        """The data of this kind that are not zero, by label."""
        fields = {
            label: MeshField(field, self.geometry, viscosity.one_sided if _uses_mu(field) else viscosity.value)
            for label, (condition, _) in enumerate(self.parts, start=1)
            if isinstance(condition, kind) and (field := field_of(condition)) is not None
        }
        # A zero is dropped only now that its dimension has been checked.
        return {label: data for label, data in fields.items() if not data.field.is_zero}

    def _select(self, fields: Mapping[int, OnBoundary], gradient: bool = False) -> Any:
        values = {label: field.gradient if gradient else field.value for label, field in fields.items()}
        return by_label(self._label, values, (self.geometry.dimension,) * (1 + gradient))

    def velocity_gradient(self) -> Any:
        """∇g on the walls."""
        return self._select(self.velocities, gradient=True)

    def stress_gradient(self) -> Any:
        """∇t on the open boundaries."""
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
