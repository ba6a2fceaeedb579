"""The guaranteed bound μ‖∇_h(u − u_h)‖² ≤ Σ_K (residual + oscillation)²_K + (nonconformity + boundary_data)²_K.

docs/guaranteed.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ...backend import reference_cell
from ...backend.parallel import largest, total
from ...enclosure.partition import Partition
from ...exceptions import InputError
from ...meshes.geometry import is_periodic
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from . import lifting
from .equilibration import equilibration_squares
from .force import force_terms
from .reconstruction import Reconstruction

#: Steps that move the reconstruction towards u_h. Any number gives a bound; more make it sharper.
SMOOTHING_STEPS = 4


@dataclass(frozen=True)
class Bound:
    """Each part in each owned cell, not squared; and why the bound is not proved, if it is not."""

    parts: dict[str, np.ndarray]
    doubts: list[str]

    @property
    def squares(self) -> np.ndarray:
        parts = self.parts
        return (parts["residual"] + parts["oscillation"]) ** 2 + (parts["nonconformity"] + parts["boundary_data"]) ** 2


def check_scope(grid: Discretisation) -> None:
    """Refuse what the proof does not cover."""
    if grid.dimension != 2:
        cause = "it is proved in 2D only"
    elif grid.viscosity.varies:
        cause = "it is proved for one constant viscosity only"
    elif grid.viscosity.symmetric:
        cause = "it is proved for stress='gradient' only, which between walls gives the same flow"
    elif grid.boundary.has_open or grid.boundary.has_slip:
        kind = "pressure or flow-rate" if grid.boundary.has_port else "traction" if grid.boundary.has_open else "slip"
        cause = f"it needs the velocity on the whole boundary, and this problem has a {kind} boundary"
    elif is_periodic(grid.mesh):
        cause = "it is not proved on a periodic mesh"
    else:
        return
    raise InputError(f"there is no guaranteed bound here: {cause}. The estimator 'pressure-robust' still applies")


def _conforming(flow: Flow, velocity: np.ndarray, walls: Partition | None) -> tuple[np.ndarray, Function]:
    """‖∇(w − u_h)‖_K, and a broken polynomial that equals w on the facets."""
    grid, reconstruction = flow.grid, Reconstruction(flow, walls, keep_factors=True)
    macro, geometry = reconstruction.macro, grid.geometry
    reconstruction.approach(SMOOTHING_STEPS)
    slopes = np.tensordot(reconstruction.values - macro.from_broken @ velocity, macro.gradients, (1, 0)).swapaxes(2, 3)
    squares = ((slopes @ geometry.inverse[:, None]) ** 2).sum(axis=(1, 2, 3)) * abs(geometry.determinant)
    plain = reference_cell.Element("DG", 2, macro.element.degree).values(macro.nodes[macro.skeleton])
    return np.sqrt(squares), grid.broken(
        macro.element.degree, np.linalg.pinv(plain.T) @ reconstruction.values[:, macro.skeleton]
    )


def _with_missed(grid: Discretisation, cells: np.ndarray, missed: np.ndarray) -> np.ndarray:
    """Larger `cells`, whose root sum of squares has grown by the sum of `missed`, where that arose."""
    known, extra = math.sqrt(total(grid.comm, cells**2)), total(grid.comm, missed)
    return np.sqrt(cells**2 + (2 * known + extra) * missed)


def guaranteed_bound(flow: Flow) -> Bound:
    grid, root = flow.grid, math.sqrt(flow.grid.viscosity.least)
    velocity, walls = flow.cell_values(), lifting.wall_partition(grid)
    nonconformity, trace = _conforming(flow, velocity, walls)
    force, speed = force_terms(grid), largest(grid.comm, abs(velocity))
    residual = root * np.sqrt(equilibration_squares(grid, velocity, force.curl, force.along_edges))
    parts = {
        "residual": residual,
        "oscillation": np.maximum(
            _with_missed(grid, residual + force.oscillation / root, force.missed / root) - residual, 0
        ),
        "nonconformity": root * nonconformity,
        "boundary_data": root * lifting.lifting(grid, trace, walls, speed),
    }
    doubts = force.doubts + lifting.doubts(grid, walls, speed)
    return Bound(parts, [f"the bound is not guaranteed: {doubt}" for doubt in doubts])
