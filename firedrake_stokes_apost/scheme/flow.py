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


def cell_values(discrete: Discretisation, velocity: Function, degree: int, split: Split | None = None) -> np.ndarray:
    """A velocity at the nodes of DG of `degree`, indexed (cell, node, component)."""
    if split is not None:
        return split.cell_values(velocity)
    element, dofs = velocity.ufl_element(), cell_dofs(velocity)
    if element.mapping() != "identity":
        return discrete.spaces.from_piola(
            discrete.spaces.element(element.family(), element.degree(), element.variant()), dofs, degree
        )
    scalar = discrete.spaces.element(element.family(), element.degree(), element.sub_elements[0].variant())
    return reference_cell.embedding(scalar, discrete.spaces.element("DG", degree)).T @ dofs


def gradient_modes(discrete: Discretisation, values: np.ndarray, degree: int) -> np.ndarray:
    """A broken field's gradient in each cell's orthonormal basis, indexed (cell, mode, component, direction)."""
    basis_slopes = reference_cell.gradient_moments(
        discrete.spaces.element("DG", degree)
    )  # (node, mode, reference direction)
    reference_slopes = np.tensordot(values, basis_slopes, (1, 0)).swapaxes(1, 2)
    to_space = discrete.geometry.inverse * np.sqrt(abs(discrete.geometry.determinant))[:, None, None]
    return reference_slopes @ to_space[:, None]


def _digest(velocity: Function) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(velocity.dat.data_ro).ravel().data).digest()


@dataclass(frozen=True, eq=False)
class Flow:
    """All ranks must ask for each of its properties together."""

    discrete: Discretisation
    velocity: Function
    #: What round-off and the solver may have left in the velocity, in the energy norm.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float]
    #: What the scheme's own solve leaves behind for the pressure and the forces. None for another solver's velocity.
    recovery: Recovery | None = None
    given_pressure: Function | None = None
    #: For a macro element's velocity: `discrete` is then on the split mesh.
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
        return not anywhere(self.discrete.comm, _digest(velocity) != self._digest)

    def cell_values(self) -> np.ndarray:
        """The velocity, taken to the straight cells, at the nodes of DG of its degree: (cell, node, component)."""
        if self.given_values is not None:
            return self.given_values
        return cell_values(self.discrete, self.velocity, self.discrete.degree, self.split)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """The velocity itself at these points of the reference cell, indexed (cell, point, component)."""
        geometry = self.discrete.geometry
        values = self.discrete.spaces.element("DG", self.discrete.degree).values(points).T @ self.cell_values()
        if geometry.curved.any():
            where = reference_cell.barycentric(points).T
            values[geometry.curved] = geometry.maps[geometry.curved].piola(where, values[geometry.curved])
        return values

    def gradient_modes(self) -> np.ndarray:
        return gradient_modes(self.discrete, self.cell_values(), self.discrete.degree)

    def straight_velocity(self) -> Function:
        """Those in vector DG, whose forms compile fastest and are the same for every family."""
        return self.discrete.spaces.broken(self.discrete.degree, self.cell_values())

    def broken_velocity(self) -> Any:
        """The velocity itself, in UFL."""
        return self.discrete.geometry.mapping.piola(self.straight_velocity())

    def _curved_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """∇u_h in the curved cells, by central differences, indexed (cell, point, i, j); and the points' weights."""
        discrete, geometry, step = self.discrete, self.discrete.geometry, 1e-5
        points, weights = reference_cell.quadrature(discrete.dimension, 2 * discrete.degree + 2)
        maps, dofs = geometry.maps[geometry.curved], self.cell_values()[geometry.curved]

        def at(shifted: np.ndarray) -> np.ndarray:
            straight = discrete.spaces.element("DG", discrete.degree).values(shifted).T @ dofs
            return maps.piola(reference_cell.barycentric(shifted).T, straight)

        changes = np.stack(
            [at(points + shift) - at(points - shift) for shift in step * np.eye(discrete.dimension)], axis=3
        )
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

        squares, curved = np.array(both(self.gradient_modes(), 1.0)), self.discrete.geometry.curved
        if curved.any():
            squares[:, curved] = both(*self._curved_slopes())
        return squares

    @cached_property
    def energy_norm(self) -> float:
        """‖μ^½ ∇_h u_h‖. With the symmetric stress, a stiff zone's turning does not count."""
        viscosity, (slopes, strains) = self.discrete.viscosity, self.squared_slopes
        stiff = (viscosity.in_cells - viscosity.least) * (strains if viscosity.symmetric else slopes)
        return math.sqrt(total(self.discrete.comm, viscosity.least * slopes + stiff))

    @property
    def reaction_norm(self) -> float:
        """About (A u_h, u_h)^½ at most, with B's part: what the problem's own terms add to the operator's norm."""
        if not self.discrete.reactions:
            return 0.0
        squares = (self.cell_values() ** 2).sum(axis=2).mean(axis=1) * self.discrete.geometry.volume
        return math.sqrt(total(self.discrete.comm, self.discrete.reactions.strength * squares))

    @cached_property
    def pressure(self) -> Function | None:
        with stage("pressure", self.times), collector_paused():
            return self.given_pressure if self.recovery is None else self.recovery.pressure()

    @cached_property
    def wall_jumps(self) -> WallJumps:
        """Where the boundary velocity jumps by enough to matter in this flow."""
        speed = largest(self.discrete.comm, abs(self.cell_values()))
        return wall_jumps(self.discrete, self.discrete.quadrature.boundary, 1e-5 * speed)
