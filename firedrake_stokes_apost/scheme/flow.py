"""A computed flow as the later stages see it."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function

from ..backend.kernels import collector_paused
from ..backend.spaces import function_of, space_on
from ..coefficients.fields import is_zero
from ..elements import reference_cell
from ..meshes.alfeld import Split
from ..meshes.curved.derivatives import piola_gradients
from ..meshes.curved.maps import determinants
from ..parallel.collectives import anywhere, largest, total
from ..parallel.progress import stage
from .discretisation import Discretisation
from .outside.fields import cell_values, pressure_in_cells
from .pressure import Recovery
from .wall_jumps import WallJumps, wall_jumps


def gradient_modes(discrete: Discretisation, values: np.ndarray, degree: int) -> np.ndarray:
    """A broken field's gradient in each cell's orthonormal basis, indexed (cell, mode, component, direction)."""
    element = discrete.spaces.element("DG", degree)
    basis_slopes = reference_cell.gradient_moments(element)  # (node, mode, reference direction)
    reference_slopes = np.tensordot(values, basis_slopes, (1, 0)).swapaxes(1, 2)
    to_space = discrete.geometry.inverse * np.sqrt(abs(discrete.geometry.determinant))[:, None, None]
    return reference_slopes @ to_space[:, None]


def gradient_squares(slopes: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """‖∇u‖² in each cell, from ∇u indexed (cell, m, i, j).

    The index m runs over an orthonormal basis, or over quadrature points that have the `weights` (cell, m).
    """
    return (np.einsum("cmij,cmij->cm", slopes, slopes) * weights).sum(axis=1)


def strain_squares(slopes: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """‖∇u + ∇uᵀ‖²/2 in each cell, from the same arguments as `gradient_squares`."""
    return gradient_squares(slopes + slopes.swapaxes(2, 3), weights) / 2


def energy_squares(ratios: np.ndarray, gradients: np.ndarray, strains: np.ndarray) -> np.ndarray:
    """The squared energy norm in each cell, over the least viscosity. `ratios` is each cell's viscosity over that.

    The least viscosity weighs the `gradient_squares`, and the rest of it weighs the `strains`. With the symmetric
    stress those are the `strain_squares`, so that the rigid rotation of a stiff zone does not swamp the norm.
    """
    return gradients + (ratios - 1) * strains


def _digest(velocity: Function) -> bytes:
    return hashlib.blake2b(np.ascontiguousarray(velocity.dat.data_ro).ravel().data).digest()


@dataclass(frozen=True, eq=False)
class Flow:
    """A velocity with its discretisation. All ranks must ask for each of its properties together."""

    discrete: Discretisation
    velocity: Function
    #: What round-off and the solver may have left in the velocity, in the energy norm.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float]
    #: What the scheme's own solve leaves behind for the pressure and the forces. None for another solver's velocity.
    recovery: Recovery | None = None
    given_pressure: Function | None = None
    #: For a macro element's velocity or pressure: `discrete` is then on the split mesh.
    split: Split | None = None
    #: In each cell, μ (p²/h_F) ‖mean (u_h − g)·n‖²_F over the boundary facets. The scheme's own velocity has none.
    missed_flux: np.ndarray | float = 0.0
    #: The `cell_values`, where they are not those of `velocity`.
    given_values: np.ndarray | None = None
    #: How far it is from divergence-free, in words, if it is not: as a Taylor–Hood or Crouzeix–Raviart velocity is.
    not_divergence_free: str | None = None
    #: Another solver's Raviart–Thomas velocity has a part of degree p + 1, unless it is divergence-free.
    #: `cell_values` leave that part out, and this is the norm of its gradient in each cell.
    top_degree: np.ndarray | float = 0.0
    #: By how much the scheme's degree lies below that of `discrete`, which must hold its bubbles too.
    enrichment: int = 0
    _digest: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_digest", _digest(self.velocity))

    @property
    def degree(self) -> int:
        """p, the highest degree of which the velocity's space holds every polynomial; at least 1."""
        return self.discrete.degree - self.enrichment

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
        """The module's `gradient_modes` of this velocity. A curved cell is taken as straight."""
        return gradient_modes(self.discrete, self.cell_values(), self.discrete.degree)

    def straight_velocity(self) -> Function:
        """The `cell_values` in vector DG, whose forms are the same for every family."""
        return self.discrete.spaces.broken(self.discrete.degree, self.cell_values())

    def nodal_velocity(self) -> Function:
        """The velocity itself, interpolated in vector DG."""
        spaces = self.discrete.spaces
        return spaces.broken(spaces.degree, self.values_at(spaces.element("DG", spaces.degree).nodes()))

    def broken_velocity(self) -> Any:
        """The velocity itself, in UFL."""
        return self.discrete.geometry.mapping.piola(self.straight_velocity())

    def curved_gradients(self, points: np.ndarray) -> np.ndarray:
        """∇u_h in the curved cells, at these points of the reference cell; indexed (curved cell, point, i, j)."""
        geometry = self.discrete.geometry
        basis = self.discrete.spaces.element("DG", self.discrete.degree)
        straight = self.cell_values()[geometry.curved, None]
        return piola_gradients(geometry.maps[geometry.curved], basis, straight, points)[:, 0]

    @cached_property
    def squared_slopes(self) -> np.ndarray:
        """‖∇u_h‖² and ‖∇u_h + ∇u_hᵀ‖²/2 in each cell, as two rows."""
        geometry = self.discrete.geometry
        modes = self.gradient_modes()
        squares = np.array([gradient_squares(modes), strain_squares(modes)])
        if geometry.order > 1:
            points, weights = reference_cell.quadrature(geometry.dimension, 2 * self.discrete.degree + 2)
            ratios = determinants(geometry.maps[geometry.curved].gradient(reference_cell.barycentric(points).T))
            volumes = weights * ratios * abs(geometry.determinant[geometry.curved, None])  # (cell, point)
            slopes = self.curved_gradients(points)
            squares[:, geometry.curved] = gradient_squares(slopes, volumes), strain_squares(slopes, volumes)
        return squares

    def cell_energies(self) -> np.ndarray:
        """Each cell's part of the squared `energy_norm`."""
        viscosity = self.discrete.viscosity
        gradients, strains = self.squared_slopes
        squares = energy_squares(viscosity.ratios, gradients, strains if viscosity.symmetric else gradients)
        return viscosity.least * squares

    @cached_property
    def energy_norm(self) -> float:
        """‖μ^½ ∇_h u_h‖. With the symmetric stress, the rotation of a stiff zone counts at the least viscosity."""
        return math.sqrt(total(self.discrete.comm, self.cell_energies()))

    @cached_property
    def reaction_energies(self) -> np.ndarray:
        """(A u_h, u_h) in each cell, and (B u_h, u_h) on its boundary facets."""
        discrete, reactions = self.discrete, self.discrete.reactions
        if not reactions:
            return np.zeros(discrete.geometry.size)
        u = self.broken_velocity()
        one = discrete.spaces.test_function(0, None)
        rule = 2 * discrete.degree + reactions.degree
        pairs = (reactions.in_cells, ufl.dx), (reactions.on_boundary, ufl.ds)
        forms = [ufl.dot(ufl.dot(matrix, u), u) * one * dx(degree=rule) for matrix, dx in pairs if not is_zero(matrix)]
        return abs(discrete.quadrature.integrate(sum(forms[1:], forms[0]), None)[:, 0])

    @property
    def whole_norm(self) -> float:
        """`energy_norm`, with the work of the resistance, the friction and any other terms."""
        return math.sqrt(self.energy_norm**2 + total(self.discrete.comm, self.reaction_energies))

    @property
    def prestrain(self) -> Any:
        """The stress over μ at u = 0, or None."""
        return self.discrete.viscosity.prestrain if self.recovery is None else self.recovery.system.prestrain

    @cached_property
    def pressure(self) -> Function | None:
        """P_h, on the cells of `discrete`."""
        with stage("pressure", self.times), collector_paused():
            if self.recovery is not None:
                return self.recovery.pressure()
            if self.given_pressure is None:
                return None
            return pressure_in_cells(self.discrete, self.given_pressure, self.split)

    def on_own_mesh(self, squares: np.ndarray, name: str) -> Function:
        """The root of each cell's square, in DG0 on the velocity's own mesh. That joins the cells of each split."""
        values = np.sqrt(np.maximum(self.split.parents.add(squares) if self.split else squares, 0))
        return function_of(space_on(self.velocity.function_space().mesh(), "DG", 0), values, name)

    @cached_property
    def wall_jumps(self) -> WallJumps:
        """Where the boundary velocity jumps by enough to matter in this flow."""
        speed = largest(self.discrete.comm, abs(self.cell_values()))
        return wall_jumps(self.discrete, self.discrete.quadrature.boundary, 1e-5 * speed)
