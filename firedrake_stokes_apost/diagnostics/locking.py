"""A curved cell's space lacks the rigid motions, so a stiff zone that moves there meets a false drag."""

from dataclasses import dataclass

import numpy as np

from ..elements import reference_cell
from ..meshes.curved.maps import cofactors
from ..parallel.collectives import total
from ..scheme.flow import Flow
from ..warnings import Diagnostic, Locking

#: The false energy, over μ (p + 1)⁴/h² times the square of what the space misses. On a disc it was 1.2 to 3.1.
_STIFFNESS = 2.5
#: A zone goes unmentioned unless it may be slowed by this share.
_SILENT = 1e-3


@dataclass(frozen=True)
class FalseDrag:
    #: The squared energy error that it causes, by cell.
    squares: np.ndarray
    message: Diagnostic | None


def _false_energies(flow: Flow) -> np.ndarray:
    """In each cell, about what it costs the scheme to follow the rigid motion that is nearest to u_h there."""
    discrete = flow.discrete
    geometry = flow.discrete.geometry
    d = flow.discrete.dimension
    p = flow.discrete.degree
    points, weights = reference_cell.quadrature(d, 2 * p + 4)
    maps = geometry.maps[geometry.curved]
    where = reference_cell.barycentric(points).T
    roots = np.sqrt(weights)
    speeds = flow.values_at(points)[geometry.curved]  # (cell, point, component)
    places = maps.at(where)
    drift, centre = ((weights / weights.sum() @ values)[:, None] for values in (speeds, places))
    # The best linear fit, indexed (cell, direction, component), and its skew part.
    slopes = np.linalg.pinv((places - centre) * roots[:, None]) @ ((speeds - drift) * roots[:, None])
    rigid = drift + (places - centre) @ (slopes - slopes.swapaxes(1, 2)) / 2
    straight = (cofactors(maps.gradient(where)) @ rigid[..., None])[..., 0] * roots[:, None]
    basis = reference_cell.orthonormal(d, p, points) * roots
    missed = np.zeros(geometry.size)
    missed[geometry.curved] = ((straight - basis.T @ (basis @ straight)) ** 2).sum(axis=(1, 2))
    stiffness = (
        (discrete.viscosity.in_cells - discrete.viscosity.least) * (p + 1) ** 4 / geometry.height.min(axis=1) ** 2
    )
    return _STIFFNESS * stiffness * missed * abs(geometry.determinant)


def locking(flow: Flow) -> FalseDrag:
    """Estimate the false drag on stiff zones, and warn if it matters.

    If the false energy is L times the true one, the zone is 1 + L times too slow. The indicators see only L ≪ 1.
    """
    discrete = flow.discrete
    if discrete.geometry.order == 1 or not discrete.viscosity.varies or not flow.energy_norm:
        return FalseDrag(np.zeros(discrete.geometry.size), None)
    cells = _false_energies(flow)
    false = total(discrete.comm, cells)
    # The false energy is known only roughly. Where it may be most of the whole, count on the weakest viscosity alone.
    true = max(flow.energy_norm**2 - 5 * false, discrete.viscosity.least * total(discrete.comm, flow.squared_slopes[0]))
    ratio = false / true
    squares = 4 * ratio * cells  # with a margin for that factor
    if ratio < _SILENT:
        return FalseDrag(squares, None)
    effect = f"{100 * ratio:.1g}%" if ratio < 0.095 else f"a factor {1 + ratio:.2g}"
    return FalseDrag(
        squares,
        Locking.about(
            "a stiff zone",
            f"a stiff zone moves near {discrete.geometry.where_largest(cells)}, and its curved cells cannot"
            " move quite rigidly."
            f" That may slow it by about {effect}, and put the forces out of balance. Cap its viscosity at some 1000"
            " times that round it, raise the degree, or refine as adapt does",
        ),
    )
