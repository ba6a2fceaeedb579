"""The pressure, and the normal stress on the walls, recovered from the velocity's residual."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import Function

from ..elements import reference_cell
from ..parallel.collectives import total
from .divergence import Divergence
from .system import System

#: The aspect ratio from which the pressure's round-off is measured.
_FLAT = 30


@dataclass(frozen=True, eq=False)
class Recovery:
    """What a solve leaves behind for the pressure to be found later."""

    system: System
    divergence: Divergence
    velocity: np.ndarray
    #: The pressure that each FlowRate was found to need, over −μ₀.
    pulls: np.ndarray

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """P_h with (P_h, div v) = μ₀ (a(u_h, v) − l(v)) for the family's free v, and what is left for the others."""
        system, divergence = self.system, self.divergence.on(self.system.family)
        imbalance = system.operator.apply(self.velocity, system.family) - system.load(system.family)
        residual = system.grid.viscosity.least * imbalance
        grid, driven = system.grid, residual.copy()
        for pull, facets in zip(self.pulls, grid.boundary.meters, strict=True):
            driven -= grid.viscosity.least * pull * system.flux_through(facets, system.family)
        modes = divergence.potential(driven)
        if not grid.boundary.fixes_pressure and (grid.geometry.order > 1 or grid.boundary.meters):  # for a mean of zero
            points, weights = grid.geometry.cell_rule(system.family.degree - 1)
            integrals = weights @ reference_cell.orthonormal(grid.dimension, system.family.degree - 1, points[:, 1:]).T
            modes[:, 0] -= total(grid.comm, integrals * modes) / total(grid.comm, integrals[:, 0])
        return modes, residual - divergence.transpose(modes)

    def pressure(self) -> Function:
        grid, degree = self.system.grid, self.system.family.degree - 1
        return grid.broken(degree, self._parts[0] @ reference_cell.from_orthonormal(grid.dimension, degree), "pressure")

    def leftover_divergence(self) -> float:
        """‖div u_h‖, but for a dual's uniform part."""
        return self.divergence.norm(self.divergence.balanced(self.divergence.apply(self.velocity)))

    def driven_pressure(self) -> float:
        """The norm of the pressure that takes up the load's gradient part. It moves no fluid, so no energy shows it."""
        system, divergence = self.system, self.divergence
        modes = system.grid.viscosity.least * divergence.potential(system.load(system.element))
        return math.sqrt(total(system.grid.comm, modes**2 * divergence.mass))

    def doubt(self, energy: float) -> str | None:
        """That flat cells magnify round-off until it shows in the pressure. `energy` is as in `Sizes`."""
        grid, mass = self.system.grid, self.divergence.mass
        if grid.geometry.aspect < _FLAT:
            return None
        # This factor rounds every dof anew, and changes nothing else that could be seen.
        modes, again = self._parts[0], replace(self, velocity=self.velocity * (1 + 3 * np.finfo(float).eps))._parts[0]
        noise = math.sqrt(total(grid.comm, (again - modes) ** 2 * mass))
        varying = modes.copy()
        varying[:, 0] -= total(grid.comm, modes[:, :1] * mass) / total(grid.comm, mass)
        size = math.sqrt(total(grid.comm, varying**2 * mass))
        if noise <= max(1e-4 * size, 1e-7 * grid.viscosity.least * energy):
            return None
        return (
            f"the cells are up to {grid.geometry.aspect:.0f} times as long as they are thick, so round-off changes the"
            f" pressure field by a share of {noise / max(size, noise):.1g} of its variation, or a few times that."
            " Use less flat cells"
        )

    def normal_stress(self) -> np.ndarray:
        """∫ σ n and then ∫ σ, indexed (cell, facet, i), for the σ = n·S n − P that the scheme itself balances.

        It is zero on the facets where σ is given.
        """
        element, grid = self.system.family, self.system.grid
        geometry, d, closed = grid.geometry, grid.dimension, grid.boundary.closed | grid.boundary.metered
        cells, facets = closed.nonzero()
        # It is the reaction to the function that has the normal part of each unit vector.
        points, weights = reference_cell.quadrature(d - 1, element.degree + (d - 1) * (geometry.order - 1))
        normals = geometry.area_vectors(closed, reference_cell.barycentric(points).T)  # (closed facet, point, i)
        normals = np.concatenate([normals, np.linalg.norm(normals, axis=2, keepdims=True)], axis=2)
        basis = grid.element("HDiv Trace", element.degree).facet_values(0, points).reshape(d + 1, -1, len(weights))[0]
        moments = (basis * weights / weights.sum()) @ normals * geometry.facet_area[closed][:, None, None]
        to_dofs = reference_cell.trace_tables(element, element.degree).to_normal_dofs[facets]  # (facet, node, dof)
        reactions = grid.nodes(element).read(self._parts[1])[cells[:, None], element.facet_dofs()[facets]]
        stress = np.zeros((*closed.shape, d + 1))
        stress[closed] = np.einsum(
            "f,fd,fnd,fni->fi", np.sign(geometry.determinant[cells]), reactions, to_dofs, moments
        )
        return stress
