"""Finds the jumps of a program by its values: between the pieces of a partition, and inside them."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..exceptions import not_finite
from ..meshes.geometry import is_periodic
from ..parallel.collectives import first_point, largest
from .partition import Partition
from .pieces import Pieces
from .points import at, sample
from .program import Program
from .quadrature import rule
from .ranges import enclose
from .ties import TIE

#: By the dimension of a face, the degree of the polynomials that its two sides are compared through.
_FACE_DEGREE = {1: 30, 2: 4}
#: How many pieces of a cell are searched for a jump along a curve.
_TRIED = 200


@dataclass(frozen=True)
class Jumps:
    """Arrays are indexed by the pieces of a partition."""

    #: Where a jump was met, in the piece or on a face that it shares with another piece of its cell or facet.
    seen: np.ndarray
    #: Where it is not proved that there is none beyond round-off.
    possible: np.ndarray
    #: Points on the jumps that were met, in no order.
    places: np.ndarray


class _Crossings(NamedTuple):
    """Places where a switch was crossed: the piece that each is in or on, the size of the jump, and the point."""

    pieces: np.ndarray
    sizes: np.ndarray
    points: np.ndarray


def _threshold(parts: Partition, outputs: slice, which: np.ndarray) -> np.ndarray:
    """The largest jump that round-off could cause on these pieces."""
    noise = np.zeros(parts.program.geometry.size)  # a zero branch has no round-off, so take the cell's largest
    np.maximum.at(noise, parts.pieces.cell, parts.noise[outputs].max(axis=0))
    return 10 * TIE * noise[parts.pieces.cell[which]] + 1e-13 * parts.size[outputs].max()


def _inner_faces(parts: Partition) -> tuple[np.ndarray, Pieces]:
    """The faces that a switch lies on, but for those on the rim of a cell or facet; and the piece of each."""
    pieces = parts.pieces
    mask = parts.known.touching.T
    faces = pieces.faces(mask)
    owners = mask.nonzero()[0]
    zeros = (abs(faces.barycentric) < 1e-14).all(axis=1).sum(axis=1)
    inner = zeros <= parts.program.geometry.dimension - pieces.dimension
    return owners[inner], faces[inner]


def _across_faces(parts: Partition, outputs: slice, tangential: bool) -> tuple[_Crossings, np.ndarray]:
    """The root mean square of the sampled jump on each inner face, and a bound on what the samples miss."""
    program = parts.program.only(parts.program.outputs[outputs])
    owners, faces = _inner_faces(parts)
    degree = _FACE_DEGREE[faces.dimension]
    points, weights = rule(faces.dimension, 2 * degree)
    if parts.pieces.dimension == program.geometry.dimension:
        sides = [faces, dataclasses.replace(faces, inward=-faces.inward)]
        missed = 2 * np.sum([enclose(program, side).miss(degree) for side in sides], axis=(0, 1))
        jump = sample(program, sides[0], points) - sample(program, sides[1], points)
    else:  # `inward` already selects the side of the facet, so move the face itself to either side
        whole = parts.pieces[owners]
        missed = np.full(len(owners), np.inf)
        step = (TIE / 10 * whole.rounding[:, None] * faces.inward)[:, None]
        sides = [dataclasses.replace(faces, corners=faces.corners + s, inward=whole.inward) for s in (step, -step)]
        jump = sample(program, sides[0], points, parts.literal) - sample(program, sides[1], points, parts.literal)
    if tangential:
        normal = faces.inward.T[..., None]
        jump = jump - (jump * normal).sum(axis=0) * normal
    return _Crossings(owners, np.sqrt((jump**2).sum(axis=0) @ weights), faces.centre), missed


def _widest(parts: Partition, outputs: slice) -> np.ndarray:
    """The undecided pieces whose branches may differ most, up to `_TRIED` in each cell."""
    which = parts.known.undecided.nonzero()[0]
    cells = parts.pieces.cell[which]
    gaps = parts.known.gap[outputs][:, which].max(axis=0)
    order = np.lexsort((-gaps, cells))
    return which[order][np.arange(len(order)) - np.searchsorted(cells[order], cells[order]) < _TRIED]


def _across_curves(parts: Partition, outputs: slice) -> _Crossings:
    """Bisect from the centre of undecided pieces towards every corner that is in another branch."""
    program = parts.program
    count = parts.pieces.dimension + 1
    chosen = _widest(parts, outputs)
    switches = program.only(program.jumps)
    wanted = program.only(program.outputs[outputs])
    least = np.array([0.5 if program.steps[index].name == "test" else np.pi for index in program.jumps])[:, None, None]
    pieces = parts.pieces[chosen]
    # In space and barycentric: points just inside the corners, then the centre and the probe.
    frames = pieces.points(program.geometry, 0.98 * np.eye(count) + 0.02 / count)

    def along(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points at these shares of the way from the centre to each corner."""
        moved = (f[:, -2:-1] + shares[..., None] * (f[:, :-2] - f[:, -2:-1]) for f in frames)
        where, barycentric = (np.concatenate([new, f[:, -2:]], axis=1) for new, f in zip(moved, frames, strict=True))
        return where, barycentric

    def is_beyond(shares: np.ndarray) -> np.ndarray:
        states = at(switches, pieces, *along(shares), literal=parts.literal)
        return (abs(states[..., :-2] - states[..., -2:-1]) > least).any(axis=0)

    near = np.zeros((len(pieces), count))
    far = np.ones((len(pieces), count))
    crosses = is_beyond(far)
    if not crosses.any():
        return _Crossings(chosen[:0], np.zeros(0), pieces.centre[:0])
    for _ in range(48):
        beyond = is_beyond(middle := (near + far) / 2)
        near, far = np.where(beyond, near, middle), np.where(beyond, middle, far)
    # The two points lie a rounding apart, over which a steep branch changes too. That much is no jump.
    step = (TIE * pieces.rounding / pieces.diameter)[:, None]
    values = [
        at(wanted, pieces, *along(shares), literal=parts.literal)[..., :-2]
        for shares in (near - step, near, far, far + step)
    ]
    before, across, after = np.linalg.norm(np.diff(values, axis=0), axis=1)
    sizes = across - np.nan_to_num(before + after, posinf=0)
    return _Crossings(chosen[crosses.nonzero()[0]], sizes[crosses], along(near)[0][:, :-2][crosses])


def corner_values(parts: Partition, outputs: slice) -> tuple[np.ndarray, np.ndarray]:
    """The limit at each corner from inside its piece, and how far off it may be; indexed (corner, output, piece)."""
    known = parts.known
    corners = known.corners[:, outputs]
    centre = known.centre[outputs]
    # A formula such as x/√r has no value at one corner. The piece is then tiny, and its centre stands in.
    uncertain = ~np.isfinite(corners) | (known.gap[outputs] > 0)
    with np.errstate(all="ignore"):
        sampled = 20 * np.fmin.reduce(abs(corners - centre), axis=0)
    slack = np.where(parts.unbounded[outputs], sampled, 2 * known.half_width[outputs])
    return np.where(np.isfinite(corners), corners, centre), np.where(uncertain, slack, 0.0)


def _along_edges(parts: Partition, outputs: slice) -> _Crossings:
    """The jump from each piece of an edge to the next."""
    pieces = parts.pieces
    values, slack = corner_values(parts, outputs)
    places = pieces.corners[..., 0] * pieces.inward[:, 1:] - pieces.corners[..., 1] * pieces.inward[:, :1]
    order = np.lexsort((places.mean(axis=1), pieces.facet, pieces.cell))
    same = (np.diff(pieces.cell[order]) == 0) & (np.diff(pieces.facet[order]) == 0)
    before = order[:-1][same]
    after = order[1:][same]
    end = (places[before].argmax(axis=1), slice(None), before)
    start = (places[after].argmin(axis=1), slice(None), after)
    sizes = (abs(values[end] - values[start]) - slack[end] - slack[start]).max(axis=1, initial=0.0)
    return _Crossings(before, sizes, pieces.corners[before, end[0]])


def find_jumps(parts: Partition, outputs: slice, tangential: bool = False) -> Jumps:
    """The jumps of these outputs. If they are a vector and `tangential`, a jump across a plane counts only along it."""
    seen = np.zeros(len(parts.pieces), dtype=bool)
    places = [parts.pieces.centre[:0]]
    possible = parts.known.undecided & (parts.known.gap[outputs] > 0).any(axis=0)
    with np.errstate(all="ignore"):
        found = [_across_curves(parts, outputs)] if parts.program.jumps else []
        if parts.pieces.dimension == 1:
            found.append(_along_edges(parts, outputs))
        elif parts.program.jumps:
            faces, missed = _across_faces(parts, outputs, tangential)
            possible[faces.pieces[~(faces.sizes + missed <= _threshold(parts, outputs, faces.pieces))]] = True
            found.append(faces)
        for pieces, sizes, points in found:
            real = sizes > _threshold(parts, outputs, pieces)
            seen[pieces[real]] = True
            places.append(points[real])
    return Jumps(seen, seen | possible, np.concatenate(places))


def facets_that_may_jump(program: Program, parts: Partition | None) -> np.ndarray:
    """The interior facets, indexed (cell, facet), on which a switch lies; or all, if the data may jump on any.

    `parts` is its partition of the cells, which a polynomial does not need. All ranks must call this.
    """
    geometry = program.geometry
    if is_periodic(geometry.mesh) or any(step.name == "polynomial" for step in program.steps):
        return ~geometry.on_boundary
    if parts is None or not program.jumps:
        return np.zeros_like(geometry.on_boundary)
    faces = parts.pieces.faces(parts.known.touching.T)
    mask = np.zeros(geometry.on_boundary.shape)
    face, facet = np.nonzero(abs(faces.barycentric).max(axis=1) < 1e-14)
    mask[faces.cell[face], facet] = 1
    return (mask + geometry.across(mask) > 0) & ~geometry.on_boundary


def facet_values(program: Program, mask: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The limits from inside each cell at `points`, which are weights on a facet's corners; zero outside `mask`.

    They are indexed (cell, facet, point, output). One is not finite only if the value just inside is not either.
    """
    facets = Pieces.of_facets(program.geometry, mask)
    found = sample(program, facets, points)
    if (undefined := ~np.isfinite(found).all(axis=(0, 2))).any():  # as x/√(x² + x⁴) is on x = 0
        inside = facets.corners + 1e-9 * (facets.diameter[:, None] * facets.inward)[:, None]
        found[:, undefined] = sample(program, dataclasses.replace(facets, corners=inside)[undefined], points)
    values = np.zeros((*mask.shape, len(points), len(program.outputs)))
    values[mask] = found.transpose(1, 2, 0)
    return values


def limits_on_facets(program: Program, facets: Pieces, points: np.ndarray, literal: bool) -> np.ndarray:
    """As `sample`, but a point on the rim of a facet gets the limit from inside, whatever a comparison says."""
    near, far = (
        sample(program, facets, points + step * (1 / points.shape[1] - points), literal) for step in (1e-9, 2e-9)
    )
    with np.errstate(all="ignore"):
        return 2 * near - far


def across_facets(program: Program, values: np.ndarray, size: float, normal: np.ndarray | None = None) -> np.ndarray:
    """The largest jump of `facet_values` on each interior facet, or zero if it is round-off in data of this size.

    With the `normal` at each point, only the tangential part counts.
    """
    geometry = program.geometry
    if where := first_point(geometry.comm, Pieces.of_facets(geometry, ~np.isfinite(values).all(axis=(2, 3))).centre):
        raise not_finite("a formula", f"on the facet at {where}")
    beyond = geometry.across(values)
    jump = values - beyond
    if normal is not None:
        jump -= (jump * normal).sum(axis=3, keepdims=True) * normal
    # Each side has its own round-off, that of its points included.
    sizes = np.maximum(abs(values), abs(beyond)).max(axis=(2, 3))
    jumps = abs(jump).max(axis=(2, 3))
    noise = 1e-11 * sizes + 1e-13 * max(size, largest(geometry.comm, sizes))
    found = (jumps > noise) & ~geometry.on_boundary
    return np.where(found + geometry.across(found) > 0, jumps, 0.0)
