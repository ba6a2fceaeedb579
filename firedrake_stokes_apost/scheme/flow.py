"""A computed flow as the later stages see it."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function

from ..backend.assembly import collector_paused
from ..backend.spaces import cell_dofs
from ..elements import reference_cell
from ..meshes.alfeld import Split
from ..meshes.curved.maps import cofactors, determinants
from ..parallel.collectives import anywhere, largest, total
from ..parallel.progress import stage
from .discretisation import Discretisation
from .pressure import Recovery
from .wall_jumps import WallJumps, wall_jumps


def cell_values(grid: Discretisation, velocity: Function, degree: int, split: Split | None = None) -> np.ndarray:
    """A velocity at the nodes of DG of `degree`, indexed (cell, node, component)."""
    if split is not None:
        return split.cell_values(velocity)
    element, dofs = velocity.ufl_element(), cell_dofs(velocity)
    if element.mapping() != "identity":
        return grid.from_piola(grid.element(element.family(), element.degree(), element.variant()), dofs, degree)
    scalar = grid.element(element.family(), element.degree(), element.sub_elements[0].variant())
    return reference_cell.embedding(scalar, grid.element("DG", degree)).T @ dofs


def gradient_modes(grid: Discretisation, values: np.ndarray, degree: int) -> np.ndarray:
    """A broken field's gradient in each cell's orthonormal basis, indexed (cell, mode, component, direction)."""
    basis_slopes = reference_cell.gradient_moments(grid.element("DG", degree))  # (node, mode, reference direction)
    reference_slopes = np.tensordot(values, basis_slopes, (1, 0)).swapaxes(1, 2)
    to_space = grid.geometry.inverse * np.sqrt(abs(grid.geometry.determinant))[:, None, None]
    return reference_slopes @ to_space[:, None]


def _digest(velocity: Function) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(velocity.dat.data_ro).ravel().data).digest()


@dataclass(frozen=True, eq=False)
class Flow:
    """All ranks must ask for each of its properties together."""

    grid: Discretisation
    velocity: Function
    #: What round-off and the solver may have left in the velocity, in the energy norm.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float]
    #: What the scheme's own solve leaves behind for the pressure and the forces. None for another solver's velocity.
    recovery: Recovery | None = None
    given_pressure: Function | None = None
    #: For a macro element's velocity: `grid` is then on the split mesh.
    split: Split | None = None
    #: In each cell, μ (p²/h_F) ‖mean (u_h − g)·n‖²_F over the boundary facets. The scheme's own velocity has none.
    missed_flux: np.ndarray | float = 0.0
    #: The `cell_values`, where they are not those of `velocity`.
    given_values: np.ndarray | None = None
    #: How far it is from divergence-free, in words, if it is not: as a Taylor–Hood or Crouzeix–Raviart velocity is.
    not_divergence_free: str | None = None
    #: For another solver's Raviart–Thomas velocity, ‖∇‖_K of the part that `cell_values` lack. Its divergence has one.
    top_degree: np.ndarray | float = 0.0
    _digest: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_digest", _digest(self.velocity))

    def is_of(self, velocity: Any) -> bool:
        """Whether `velocity` is the field that this flow was made from, as it was then. A user can change it."""
        if not isinstance(velocity, Function) or velocity.function_space() != self.velocity.function_space():
            return False
        return not anywhere(self.grid.comm, _digest(velocity) != self._digest)

    def cell_values(self) -> np.ndarray:
        """The velocity, taken to the straight cells, at the nodes of DG of its degree: (cell, node, component)."""
        if self.given_values is not None:
            return self.given_values
        return cell_values(self.grid, self.velocity, self.grid.degree, self.split)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """The velocity itself at these points of the reference cell, indexed (cell, point, component)."""
        geometry = self.grid.geometry
        values = self.grid.element("DG", self.grid.degree).values(points).T @ self.cell_values()
        if geometry.curved.any():
            where = reference_cell.barycentric(points).T
            values[geometry.curved] = geometry.maps[geometry.curved].piola(where, values[geometry.curved])
        return values

    def gradient_modes(self) -> np.ndarray:
        return gradient_modes(self.grid, self.cell_values(), self.grid.degree)

    def straight_velocity(self) -> Function:
        """Those in vector DG, whose forms compile fastest and are the same for every family."""
        return self.grid.broken(self.grid.degree, self.cell_values())

    def broken_velocity(self) -> Any:
        """The velocity itself, in UFL."""
        return self.grid.chart.piola(self.straight_velocity())

    def _curved_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """∇u_h in the curved cells, by central differences, indexed (cell, point, i, j); and the points' weights."""
        grid, geometry, step = self.grid, self.grid.geometry, 1e-5
        points, weights = reference_cell.quadrature(grid.dimension, 2 * grid.degree + 2)
        maps, dofs = geometry.maps[geometry.curved], self.cell_values()[geometry.curved]

        def at(shifted: np.ndarray) -> np.ndarray:
            straight = grid.element("DG", grid.degree).values(shifted).T @ dofs
            return maps.piola(reference_cell.barycentric(shifted).T, straight)

        changes = np.stack([at(points + shift) - at(points - shift) for shift in step * np.eye(grid.dimension)], axis=3)
        gradient = maps.gradient(reference_cell.barycentric(points).T)
        ratios = determinants(gradient)
        to_space = geometry.inverse[geometry.curved, None] @ cofactors(gradient) / ratios[..., None, None]
        return changes @ to_space / (2 * step), weights * ratios * abs(geometry.determinant[geometry.curved, None])

    @cached_property
    def squared_slopes(self) -> np.ndarray:
        """‖∇u_h‖² and ‖∇u_h + ∇u_hᵀ‖²/2, in each cell."""

        def both(slopes: np.ndarray, weights: np.ndarray | float) -> list[np.ndarray]:
            strain = (slopes + slopes.swapaxes(2, 3)) / np.sqrt(2)
            return [(np.einsum("cqij,cqij->cq", each, each) * weights).sum(axis=1) for each in (slopes, strain)]

        squares, curved = np.array(both(self.gradient_modes(), 1.0)), self.grid.geometry.curved
        if curved.any():
            squares[:, curved] = both(*self._curved_slopes())
        return squares

    @cached_property
    def energy_norm(self) -> float:
        """‖μ^½ ∇_h u_h‖. With the symmetric stress, a stiff zone's turning does not count."""
        viscosity, (slopes, strains) = self.grid.viscosity, self.squared_slopes
        stiff = (viscosity.in_cells - viscosity.least) * (strains if viscosity.symmetric else slopes)
        return math.sqrt(total(self.grid.comm, viscosity.least * slopes + stiff))

    @cached_property
    def pressure(self) -> Function | None:
        with stage("pressure", self.times), collector_paused():
            return self.given_pressure if self.recovery is None else self.recovery.pressure()

    @cached_property
    def wall_jumps(self) -> WallJumps:
        """Where the boundary velocity jumps by enough to matter in this flow."""
        speed = largest(self.grid.comm, abs(self.cell_values()))
        return wall_jumps(self.grid, self.grid.survey.boundary, 1e-5 * speed)
