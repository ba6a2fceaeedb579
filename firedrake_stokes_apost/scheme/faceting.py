"""Finds walls and interfaces that are curves cut into flat facets, and measures how far the facets lie from the curve.

A flat is a largest set of joined facets in one plane, so refining a polygon changes nothing here. Flats meet in
ridges: vertices in 2D, edges in 3D. A curve is a run of flats whose gentle ridges all turn the same way.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..backend.netgen import netgen_source
from ..backend.parallel import anywhere, total
from ..backend.reference_cell import face_corners
from ..enclosure.pieces import Pieces
from ..meshes.regions import Regions
from ..problem.fields import ByRegion
from ..problem.stokes import force_of
from .discretisation import Discretisation

#: A ridge is gentle between these angles: a heptagon, Gmsh's coarsest circle, is a curve, and a hexagon is not.
_FLAT, _SHARP = 1e-4, math.radians(55)
#: A gap goes unmentioned below this share of the curve's radius, or of the domain's thickness if that is less.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class _Facets:
    """The facets of one surface, from all ranks."""

    corners: np.ndarray
    vertices: np.ndarray
    normal: np.ndarray
    area: np.ndarray


def _ridges(facets: _Facets) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each ridge: its two facets; the unit vector from each across it; its length; and its angle, + if convex."""
    count, d = facets.vertices.shape
    others = face_corners(d)
    keys = np.sort(facets.vertices[:, others], axis=2).reshape(count * d, d - 1)
    order = np.lexsort(keys.T)
    first = np.flatnonzero((keys[order[1:]] == keys[order[:-1]]).all(axis=1))
    pair, opposite = np.divmod(np.stack([order[first], order[first + 1]]), d)  # (side, ridge)
    ends = facets.corners[pair[..., None], others[opposite]]
    across, length = ends[:, :, 0] - facets.corners[pair, opposite], np.ones(len(first))
    if d == 3:
        along = ends[:, :, 1] - ends[:, :, 0]
        length = np.linalg.norm(along[0], axis=1)
        across -= along * (across * along).sum(axis=2, keepdims=True) / length[:, None] ** 2
    across /= np.linalg.norm(across, axis=2, keepdims=True)
    near, far = facets.normal[pair]
    return pair, across, length, np.arctan2((far * across[0]).sum(axis=1), (far * near).sum(axis=1))


def _groups(count: int, pairs: np.ndarray) -> np.ndarray:
    graph = scipy.sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def _covariances(facets: _Facets, flat: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """The covariance of the points of each flat."""
    d, centres = facets.corners.shape[1], facets.corners.mean(axis=1)
    middles, moments = np.zeros((len(areas), d)), np.zeros((len(areas), d, d))
    np.add.at(middles, flat, centres * (facets.area / areas[flat])[:, None])
    spokes, offsets = facets.corners - centres[:, None], centres - middles[flat]
    own = np.einsum("fci,fcj->fij", spokes, spokes) / (d * (d + 1)) + offsets[:, :, None] * offsets[:, None]
    np.add.at(moments, flat, own * (facets.area / areas[flat])[:, None, None])
    return moments


def _gaps(facets: _Facets) -> tuple[np.ndarray, np.ndarray]:
    """The mean distance of each facet's flat from the curve, and the curvature there. Both are 0 off a curve.

    A chord of length h between two turns of θ lies hθ/12 from its arc. In general the gap is the curvature, taken
    from the ridges, times the flat's variance across them; for a triangle it is half as much again.
    """
    pair, across, length, angle = _ridges(facets)
    flat = _groups(len(facets.area), pair[:, abs(angle) <= _FLAT])
    areas = np.bincount(flat, facets.area)
    borders = np.unique(np.hstack([flat[pair], flat[pair[::-1]]])[:, np.tile(abs(angle) > _FLAT, 2)], axis=1)
    is_triangle = np.bincount(borders[0], minlength=len(areas)) == 3
    gentle = (abs(angle) > _FLAT) & (abs(angle) <= _SHARP)
    sides, across, turn = flat[pair[:, gentle]], across[:, gentle], (angle * length)[gentle] / 2

    def per_flat(values: np.ndarray) -> np.ndarray:
        return np.bincount(sides.ravel(), np.broadcast_to(values, sides.shape).ravel(), len(areas))

    joined = np.unique(np.hstack([sides, sides[::-1]]), axis=1)
    bent = (np.bincount(joined[0], minlength=len(areas)) > 1) & (abs(per_flat(turn)) >= 0.5 * per_flat(abs(turn)))
    surface = _groups(len(areas), sides)
    # A chamfer has one bent flat, and a nozzle none. In 3D a tapered duct has four.
    runs = np.unique(sides[:, bent[sides].all(axis=0)])
    curved = np.bincount(surface[runs], minlength=len(areas))[surface] >= (2 if across.shape[2] == 2 else 5)

    variance = np.einsum("sri,srij,srj->sr", across, _covariances(facets, flat, areas)[sides], across)
    # A long flat beside a short one is a straight wall that the curve runs into.
    straight = per_flat(abs(turn) * (variance > 25 * variance[::-1])) > 0.5 * per_flat(abs(turn))
    curved &= ~straight | (across.shape[2] == 3) & is_triangle
    gaps = abs(per_flat(turn * variance)) * np.where(is_triangle, 1.5, 1.0) / areas
    return (gaps * curved)[flat], (abs(per_flat(turn)) / areas * curved)[flat]


def _has_gentle_angles(grid: Discretisation, normals: np.ndarray) -> bool:
    """Whether any two facets could make a gentle ridge. A box's cannot, and is spared the rest."""
    distinct = np.concatenate(grid.comm.allgather(np.unique(normals.round(6), axis=0)[:200]))
    apart = np.linalg.norm(distinct[:1000, None] - distinct[:1000], axis=2)
    return len(distinct) >= 200 or bool(((apart > _FLAT) & (apart < _SHARP)).any())


def _gaps_of(grid: Discretisation, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`_gaps` for the surface that these facets make, indexed (cell, facet)."""
    comm, pieces, (gaps, curvatures) = grid.comm, Pieces.of_facets(grid.geometry, mask), np.zeros((2, *mask.shape))
    if _has_gentle_angles(grid, pieces.inward):
        vertices = grid.nodes(grid.element("CG", 1)).indices[pieces.cell[:, None], pieces.barycentric.argmax(axis=2)]
        shares = comm.gather((pieces.corners, vertices, -pieces.inward, pieces.measure))
        if shares is not None:
            found = np.stack(_gaps(_Facets(*map(np.concatenate, zip(*shares, strict=True)))))
            shares = np.split(found, np.cumsum([len(share[1]) for share in shares])[:-1], axis=1)
        gaps[mask], curvatures[mask] = comm.scatter(shares)
    return gaps, curvatures


def _means(grid: Discretisation, mask: np.ndarray, gaps: np.ndarray, curvatures: np.ndarray) -> tuple[float, float]:
    """The mean gap and the radius of the curved facets in `mask`; 0 and 1 if there are none."""
    comm, weights = grid.comm, grid.geometry.facet_area * (mask & (gaps > 0))
    area = total(comm, weights)
    return (total(comm, weights * gaps) / area, area / total(comm, weights * curvatures)) if area else (0.0, 1.0)


def _remedy(grid: Discretisation) -> str:
    if netgen_source(grid.mesh) is not None:
        return "Refinement moves new vertices onto Netgen's geometry, so the gap shrinks"
    return "Refinement keeps the polygon, so give the curve more facets in the first mesh"


def faceted_walls(grid: Discretisation) -> str | None:
    """A warning that names the faceted curves, if their gap to the mesh can matter. All ranks must call this."""
    geometry, boundary, comm = grid.geometry, grid.boundary, grid.comm
    gaps, curvatures = _gaps_of(grid, geometry.on_boundary)
    if not anywhere(comm, gaps):
        return None
    # An exact solution's own data make it the flow in the polygon too.
    matters = geometry.on_boundary if grid.survey.literal else boundary.slip
    thickness = grid.dimension * total(comm, geometry.volume) / total(comm, geometry.facet_area[geometry.on_boundary])
    groups = {boundary.tags.title(tag): boundary.tags.union([tag]) for tag in boundary.tags.tags}
    findings, slips = [], False
    for title, mask in (groups | {"the untagged boundary": boundary.tags.untagged()}).items():
        gap, radius = _means(grid, mask & matters, gaps, curvatures)
        slip = anywhere(comm, gaps * (mask & boundary.slip)) and gap > 1e-7 * radius
        if slip or gap > _NEGLIGIBLE * min(radius, thickness):
            findings.append(f"on {title} by {gap:.2g}, or {100 * gap / min(radius, thickness):.2g}%")
            slips |= slip
    if not findings:
        return None
    return (
        f"the mesh's flat facets seem to stand for a curved wall, and miss it on average {'; '.join(findings)}"
        " (of the wall's radius, or of the domain's thickness if that is less). Eta does not see this gap, and a flow"
        f" rate or a force can be off by several times that share. {_remedy(grid)}"
        + ". With slip the error is far larger, and more facets do not cure it: the flow sticks at every vertex"
        * slips
    )


def faceted_interfaces(grid: Discretisation) -> str | None:
    """The same for the interfaces between the regions that the viscosity or the force is given for."""
    geometry, findings = grid.geometry, []
    by_region = [data for data in (grid.viscosity.given, force_of(grid.problem)) if isinstance(data, ByRegion)]
    if not by_region:
        return None
    regions = Regions(geometry)
    for key in dict.fromkeys(key for data in by_region for key in data.parts):
        inside = np.broadcast_to(regions.mask(key)[:, None], geometry.on_boundary.shape)
        rim = inside & ~geometry.on_boundary & (geometry.across(inside) == 0)
        gap, radius = _means(grid, rim, *_gaps_of(grid, rim))
        if gap > _NEGLIGIBLE * radius:
            findings.append(f"round region {key!r} by {gap:.2g}, or {100 * gap / radius:.2g}% of its radius")
    return (
        f"the mesh's flat facets seem to stand for a curved interface, and miss it on average {'; '.join(findings)}."
        f" Eta does not see this gap, and a weight or a speed can be off by a few times that share. {_remedy(grid)}"
        if findings
        else None
    )
