"""The pressure, and the normal stress on the walls, recovered from the velocity's residual."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from firedrake import ConvergenceError, Function

from ..elements import reference_cell
from ..parallel.collectives import total
from ..warnings import Diagnostic, RoundOff
from .divergence import Divergence
from .embedding import Transfer
from .system import System

#: The aspect ratio from which the pressure's round-off is measured.
_FLAT = 30
#: The shares of the pressure's variation from which its round-off is corrected, and from which it is warned of.
_CORRECTED = 1e-8
_WARNED = 1e-4

#: Takes a load to the velocity and the multipliers that it drives, with all other data zero.
Response = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Recovery:
    """What a solve leaves behind for the pressure to be found later."""

    system: System
    divergence: Divergence
    velocity: np.ndarray
    #: The pressure that each FlowRate was found to need, over −μ₀.
    multipliers: np.ndarray
    #: A velocity that is too small to be added to the other, but that takes up its round-off. See `settled`.
    correction: np.ndarray | None = None

    def _without_ports(self, residual: np.ndarray) -> np.ndarray:
        """A residual on the family's element, less the work of the pressures that the flow rates need."""
        system, discrete = self.system, self.system.discrete
        for multiplier, facets in zip(self.multipliers, discrete.boundary.flow_rate_ports, strict=True):
            residual = residual - discrete.viscosity.least * multiplier * system.flux_through(facets, system.family)
        return residual

    @cached_property
    def _parts(self) -> tuple[np.ndarray, np.ndarray]:
        """P_h with (P_h, div v) = μ₀ (a(u_h, v) − l(v)) for the family's free v, and what is left for the others."""
        system = self.system
        divergence = self.divergence.on(self.system.family)
        imbalance = system.action(self.velocity, system.family) - system.load(system.family)
        if self.correction is not None:
            imbalance += system.without_data().action(self.correction, system.family)
        residual = system.discrete.viscosity.least * imbalance
        discrete = system.discrete
        modes = divergence.potential(self._without_ports(residual))
        if not discrete.boundary.fixes_pressure and (discrete.geometry.order > 1 or discrete.boundary.flow_rate_ports):
            # Shift the pressure to a mean of zero.
            points, weights = discrete.geometry.cell_rule(system.family.degree - 1)
            integrals = (
                weights @ reference_cell.orthonormal(discrete.dimension, system.family.degree - 1, points[:, 1:]).T
            )
            modes[:, 0] -= total(discrete.comm, integrals * modes) / total(discrete.comm, integrals[:, 0])
        return modes, residual - divergence.transpose(modes)

    def pressure(self) -> Function:
        discrete = self.system.discrete
        degree = self.system.family.degree - 1
        return discrete.spaces.broken(
            degree, self._parts[0] @ reference_cell.from_orthonormal(discrete.dimension, degree), "pressure"
        )

    def leftover_divergence(self) -> float:
        """‖div u_h‖, but for a dual's uniform part."""
        return self.divergence.norm(self.divergence.balanced(self.divergence.apply(self.velocity)))

    def driven_pressure(self) -> float:
        """The norm of the pressure that takes up the load's gradient part. It moves no fluid, so no energy shows it."""
        system, divergence = self.system, self.divergence
        modes = system.discrete.viscosity.least * divergence.potential(system.load(system.element))
        return math.sqrt(total(system.discrete.comm, modes**2 * divergence.mass))

    def _corrected(self, respond: Response) -> "Recovery":
        system, discrete = self.system, self.system.discrete
        rest = self._without_ports(self._parts[1]) * ~discrete.constrained(system.family) / discrete.viscosity.least
        correction, multipliers = respond(-Transfer.embedding(discrete, system.element, system.family).transpose(rest))
        return replace(self, correction=correction, multipliers=self.multipliers + multipliers)

    def _noise(self, other: "Recovery", energy: float) -> float:
        """The pressure's distance from the other's, over its variation; or, if that is less, over a small stress."""
        discrete, mass = self.system.discrete, self.divergence.mass
        modes = self._parts[0]
        noise = math.sqrt(total(discrete.comm, (other._parts[0] - modes) ** 2 * mass))
        varying = modes.copy()
        varying[:, 0] -= total(discrete.comm, modes[:, :1] * mass) / total(discrete.comm, mass)
        size = math.sqrt(total(discrete.comm, varying**2 * mass))
        return noise and noise / max(size, 1e-3 * discrete.viscosity.least * energy, noise)

    def settled(self, respond: Response, energy: float) -> tuple["Recovery", Diagnostic | None]:
        """Take the round-off that flat cells magnify out of the pressure, and warn of what is left.

        Rounding the velocity leaves a residual that is no gradient. Fitted by a pressure, it grows like the square of
        the aspect ratio. One more solve finds the tiny velocity that balances it. `energy` is as in `Sizes`.
        """
        aspect = self.system.discrete.geometry.aspect
        if aspect < _FLAT:
            return self, None
        # This factor rounds every dof anew, and changes nothing else that could be seen.
        own, again = self, replace(self, velocity=self.velocity * (1 + 3 * np.finfo(float).eps))
        if own._noise(again, energy) > _CORRECTED:
            with contextlib.suppress(ConvergenceError):
                own, again = own._corrected(respond), again._corrected(respond)
        # The geometry's round-off is the same in both. With it, the error was three to five times their distance.
        if (noise := min(4 * own._noise(again, energy), 1.0)) <= _WARNED:
            return own, None
        return own, RoundOff.about(
            "flat cells",
            f"the cells are up to {aspect:.0f} times as long as they are thick, so round-off changes the pressure field"
            f" by a share of {noise:.1g} of its variation, roughly. Use less flat cells",
        )

    def _unit_moments(self, facets: np.ndarray) -> np.ndarray:
        """The moments of n's components and then of 1 against HDiv Trace, indexed (facet in `facets`, node, i)."""
        element, spaces, geometry = self.system.family, self.system.discrete.spaces, self.system.discrete.geometry
        d = geometry.dimension
        points, weights = reference_cell.quadrature(d - 1, element.degree + (d - 1) * (geometry.order - 1))
        normals = geometry.area_vectors(facets, reference_cell.barycentric(points).T)  # (facet, point, i)
        normals = np.concatenate([normals, np.linalg.norm(normals, axis=2, keepdims=True)], axis=2)
        basis = spaces.element("HDiv Trace", element.degree).facet_values(0, points).reshape(d + 1, -1, len(weights))[0]
        return (basis * weights / weights.sum()) @ normals * geometry.facet_area[facets][:, None, None]

    def normal_stress(self, moments: np.ndarray | None = None) -> np.ndarray:
        """∫ σ φ, indexed (cell, facet, φ), for the σ = n·S n − P that the scheme itself balances.

        The functions φ are given by their `moments` against HDiv Trace of the family's degree, indexed
        (cell, facet, node, φ). The default is the components of n, and then 1.
        The result is zero on the facets where σ is given.
        """
        closed, values = self.normal_stress_at_nodes()
        moments = self._unit_moments(closed) if moments is None else moments[closed]
        stress = np.zeros((*closed.shape, moments.shape[2]))
        stress[closed] = np.einsum("fn,fni->fi", values, moments)
        return stress

    def normal_stress_at_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The facets on which σ is not given; and σ on them in HDiv Trace, indexed (facet, node)."""
        element, discrete = self.system.family, self.system.discrete
        closed = discrete.boundary.closed | discrete.boundary.flow_rate
        cells, facets = closed.nonzero()
        # Its moment against φ is the reaction to the test function whose normal part is φ.
        to_dofs = reference_cell.trace_tables(element, element.degree).to_normal_dofs[facets]  # (facet, node, dof)
        reactions = discrete.spaces.nodes(element).read(self._parts[1])[cells[:, None], element.facet_dofs()[facets]]
        orientation = np.sign(discrete.geometry.determinant[cells])
        return closed, np.einsum("f,fd,fnd->fn", orientation, reactions, to_dofs)
