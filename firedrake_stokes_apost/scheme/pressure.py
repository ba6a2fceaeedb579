"""The pressure, and the normal stress on the walls, recovered from the velocity's residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function

from ..backend import reference_cell
from .divergence import Divergence
from .system import System


@dataclass(frozen=True, eq=False)
class Recovery:
    """What a solve leaves behind for the pressure to be found later."""

    system: System
    divergence: Divergence
    velocity: np.ndarray

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """P_h with (P_h, div v) = μ₀ (a(u_h, v) − l(v)) for the family's free v, and what is left for the others."""
        system, divergence = self.system, self.divergence.on(self.system.family)
        imbalance = system.operator.apply(self.velocity, system.family) - system.load(system.family)
        residual = system.grid.viscosity.least * imbalance
        modes = divergence.potential(residual)
        return modes, residual - divergence.transpose(modes)

    def pressure(self) -> Function:
        grid, degree = self.system.grid, self.system.family.degree - 1
        return grid.broken(degree, self._parts[0] @ reference_cell.from_orthonormal(grid.dimension, degree), "pressure")

    def normal_stress(self) -> np.ndarray:
        """∫ n·(S n − P n) over each wall and slip facet, as the scheme itself balances it."""
        element, geometry = self.system.family, self.system.grid.geometry
        flux_dofs = element.facet_dofs()[:, 0]
        reactions = self.system.grid.nodes(element).read(self._parts[1])[:, flux_dofs]  # (cell, facet)
        # The basis function of that dof has a constant normal component on its facet.
        unit_fluxes = np.sign(geometry.determinant)[:, None] * reference_cell.unit_fluxes(element)
        return reactions * geometry.facet_area / unit_fluxes
