"""The pressure, and the normal stress on the walls, recovered from the velocity's residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from firedrake import Function

from ..backend import reference_cell
from .divergence import Divergence
from .system import Scheme


@dataclass(frozen=True, eq=False)
class Recovery:
    """What a solve leaves behind for the pressure to be found later."""

    scheme: Scheme
    divergence: Divergence
    velocity: np.ndarray
    load: np.ndarray

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """P_h with (P_h, div v) = μ (a(u_h, v) − l(v)) for the family's free v, and what is left for the others."""
        scheme, divergence = self.scheme, self.divergence.on(self.scheme.family)
        residual = scheme.grid.problem.viscosity * scheme.restrict(
            scheme.action(self.velocity) - self.load, scheme.family
        )
        modes = divergence.potential(residual)
        return modes, residual - divergence.transpose(modes)

    def pressure(self) -> Function:
        grid, degree = self.scheme.grid, self.scheme.family.degree - 1
        return grid.broken(degree, self._parts[0] @ reference_cell.from_orthonormal(grid.dimension, degree), "pressure")

    def normal_stress(self) -> np.ndarray:
        """∫ n·(μ∇u n − P n) over each wall and slip facet, as the scheme itself balances it."""
        element, geometry = self.scheme.family, self.scheme.grid.geometry
        reactions = self.scheme.grid.nodes(element).read(self._parts[1])[:, element.facet_dofs()[:, 0]]
        return (
            reactions
            * geometry.facet_area
            * np.sign(geometry.determinant)[:, None]
            / reference_cell.unit_fluxes(element)
        )
