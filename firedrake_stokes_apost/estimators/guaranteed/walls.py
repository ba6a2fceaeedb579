"""The boundary velocity g as the bound takes it, and the checks that it has a lifting of finite energy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ...coefficients.fields import is_zero
from ...coefficients.quadrature_plan import TOLERANCE
from ...enclosure.partition import SHALLOW, Partition, at_resolution, partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import at
from ...enclosure.ranges import enclose
from ...enclosure.ties import TIE
from ...enclosure.translation import translate
from ...parallel.collectives import first_point, largest
from ...scheme.discretisation import Discretisation
from ...scheme.wall_jumps import wall_jumps
from ...warnings import NotGuaranteed
from .loads import enclosable

#: The rules on facets are exact for the square of a polynomial of this degree more than p.
_EXTRA = 10
#: In 3D, g must be a polynomial of this degree on each facet, to round-off.
RESOLVED_DEGREE = 40


@dataclass(frozen=True)
class Walls:
    """The boundary velocity g, with enclosures of it on the walls."""

    #: g and its gradient, in UFL.
    velocity: Any
    gradient: Any
    #: A partition of the walls, whose outputs are g and its gradient along them.
    parts: Partition
    #: What keeps g from being enclosed, if anything does. The fields above then belong to its projection.
    obstacle: str | None
    #: The speed of the flow, or of g if that is more.
    size: float
    #: In 3D, the facets on which g is not a polynomial of `RESOLVED_DEGREE` to round-off.
    rough: np.ndarray

    @classmethod
    def of(cls, discrete: Discretisation, speed: float) -> "Walls | None":
        """Enclose g, for a flow with this largest `speed`. Return None if g is zero."""
        if is_zero(discrete.data.velocity):
            return None
        geometry = discrete.geometry
        d = discrete.dimension
        velocity, obstacle = enclosable(discrete, discrete.data.velocity, discrete.degree + 4)
        gradient = ufl.grad(velocity) if obstacle else discrete.data.velocity_gradient()
        along = ufl.dot(gradient, ufl.perp(discrete.spaces.normal)) if d == 2 else discrete.spaces.tangential(gradient)
        program = translate(geometry, [velocity, along])
        facets = Pieces.of_facets(geometry, discrete.boundary.wall)
        closest = 0.0 if d == 2 else SHALLOW
        parts = partition(
            program, facets, discrete.degree + _EXTRA, TOLERANCE[d - 1], discrete.quadrature.literal, closest
        )
        size = max(speed, largest(discrete.comm, parts.size[:d]))
        rough = np.zeros_like(discrete.boundary.wall)
        if d == 3:
            miss = enclose(program, facets, parts.literal).miss(RESOLVED_DEGREE)
            change = np.maximum(miss[:d].max(axis=0), miss[d:].max(axis=0) * facets.diameter)
            rough[facets.cell, facets.facet] = ~(change <= 1e-13 * size)
        return cls(velocity, gradient, parts, obstacle, size, rough)


def point_like(parts: Partition) -> np.ndarray:
    """The pieces of edges that are too small to look into, as at a singular corner. There g counts as linear."""
    return parts.unresolved.any(axis=0) & at_resolution(parts.program, parts.pieces)


def _settles(parts: Partition, which: np.ndarray, size: float, rounding: np.ndarray) -> np.ndarray:
    """Whether g seems to have a limit at these points, as x/√r has at a corner though no enclosure shows it.

    Its samples round each must vary little, and far less than they do a thousand times farther out.
    """
    pieces = parts.pieces[which]
    offsets = np.array([-3, -1, -0.3, 0.3, 1, 3])
    spreads = []
    for shares in (0.5 + offsets, 0.5 + 1000 * offsets):
        where, barycentric = pieces.points(parts.program.geometry, np.stack([1 - shares, shares], axis=1))
        values = at(parts.program, pieces, where, barycentric, parts.literal)[:2, :, :-2]
        values = np.where((barycentric[:, :-2] >= 0).all(axis=2) & np.isfinite(values), values, np.nan)
        spreads.append(np.fmax.reduce(values, axis=2) - np.fmin.reduce(values, axis=2))
    near, far = spreads
    return (near <= rounding) | ((near <= 1e-3 * size) & (near <= 0.5 * far))


def _on_edges(discrete: Discretisation, parts: Partition, size: float) -> list[str]:
    """In 2D, g must be continuous, with a bounded derivative but at single points."""
    known = parts.known
    own = slice(2)
    width = known.half_width[own]
    rounding = 1e-13 * size + 10 * TIE * parts.noise[own]
    closing = (width <= rounding) | ((width <= 1e-3 * size) & (width <= 0.9 * parts.earlier[own]))
    unknown = np.isinf(parts.earlier[own]).any(axis=0) & point_like(parts)
    closing[:, unknown] = _settles(parts, unknown, size, 1e-13 * size + np.minimum(rounding[:, unknown], 1e-10 * size))
    regular = ~parts.unbounded.any(axis=0) & ~(np.minimum(known.gap[own], width) > rounding).any(axis=0)
    where = first_point(discrete.comm, parts.pieces.centre[~np.where(point_like(parts), closing.all(axis=0), regular)])
    cause = f"the boundary velocity may jump, or be too steep for a bound, near {where}"
    return [NotGuaranteed.about("the boundary velocity is steep", cause)] if where else []


def jump_message(where: str) -> str:
    cause = f"the boundary velocity jumps at {where}, so the flow has infinite energy"
    return NotGuaranteed.about("the boundary velocity jumps", cause)


def wall_caveats(discrete: Discretisation, walls: Walls) -> list[str]:
    """Why g is not proved to have a lifting."""
    if walls.obstacle:
        return [f"the boundary velocity can only be sampled, since it holds {walls.obstacle}"]
    if (where := wall_jumps(discrete, walls.parts, 1e-13 * walls.size).where) is not None:
        return [jump_message(where)]
    if where := first_point(discrete.comm, Pieces.of_facets(discrete.geometry, walls.rough).centre):
        cause = (
            f"the boundary velocity is not smooth on the scale of the facet at {where}, so in 3D its term is only"
            " estimated. Unless it is singular, refine there, or put edges of the mesh on its kinks"
        )
        return [NotGuaranteed.about("the boundary velocity is rough", cause)]
    return _on_edges(discrete, walls.parts, walls.size) if discrete.dimension == 2 else []
