"""The flux through tagged interior facets, or through a periodic mesh's seam.

Let χ be linear in each cell, 1 at the section's vertices on its upstream side, and 0 at all other vertices.
Since div u = 0, the flux is (∇χ, u) − ∫ χ u·n over the boundary. That gives the dual its force and its traction.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from ...backend.spaces import cell_nodes, function_of_cells
from ...coefficients.fields import DerivedField
from ...elements.reference_cell import face_corners
from ...exceptions import InputError
from ...meshes.curved.ridges import groups
from ...meshes.geometry import Geometry, search_tree
from ...meshes.lineage import first_ancestor, unjoined
from ...meshes.tags import BoundaryTags
from ...parallel.collectives import anywhere, total
from ...problem.fields import Tag
from ...problem.goals import Place, tags_of
from ...scheme.flow import Flow
from ...scheme.on_facets import facet_fluxes
from .quantities import GoalContext, Quantity

#: The most that the unit vectors of two edges differ by, if they stand for one curve on the two sides of a thin wall.
_SAME_DIRECTION = 0.4
_BRANCHES = "its facets branch, so the flux through them has no one direction. Take each branch by itself"


class _Patch(NamedTuple):
    """The cells of all ranks that touch a section. Arrays are indexed by cell, then by corner or by facet."""

    vertices: np.ndarray
    points: np.ndarray
    facets: np.ndarray
    is_section: np.ndarray
    #: The outward normal times the area.
    areas: np.ndarray

    def pairs(self, mask: np.ndarray) -> np.ndarray:
        """The two sides of each of these facets, as places in the flattened arrays, indexed (side, facet)."""
        places = np.flatnonzero(mask)
        places = places[np.argsort(self.facets.ravel()[places], kind="stable")]
        first = np.flatnonzero(np.diff(self.facets.ravel()[places]) == 0)
        return np.stack([places[first], places[first + 1]])

    def corners(self, places: np.ndarray) -> np.ndarray:
        """The places of these facets' corners, in the order of their vertices."""
        count = self.vertices.shape[1]
        own = (places - places % count)[..., None] + face_corners(count)[places % count]
        return np.take_along_axis(own, np.argsort(self.vertices.ravel()[own], axis=-1), axis=-1)


def _neighbours(vertices: np.ndarray, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of facets that meet at a ridge, indexed (side, pair); and whether their normals are to one side.

    The arguments are indexed by facet and then by corner. Facets meet through a thin wall too, though its two sides
    have vertices of their own, and in 3D may be refined differently. So a ridge is known by an end and a direction.
    """
    d = vertices.shape[1]
    orders = np.array(list(itertools.permutations(range(d))))  # the ridge's ends, and then the other corner
    vertices, points = vertices[:, orders].reshape(-1, d), points[:, orders].reshape(-1, d, d)
    edges = points[:, 1:] - points[:, :1]
    turns = np.sign(np.linalg.det(np.concatenate([edges, np.repeat(normals, len(orders), axis=0)[:, None]], axis=1)))
    _, ridges, counts = np.unique(vertices[:, :-1], axis=0, return_inverse=True, return_counts=True)
    ridges = ridges.ravel()
    inner = np.flatnonzero(counts[ridges] == 2)
    ends = np.flatnonzero(counts[ridges] == 1)
    directions = (edges[ends, :-1] / np.linalg.norm(edges[ends, :-1], axis=2, keepdims=True)).reshape(
        len(ends), 3 * (d - 2)
    )
    known_by = np.hstack([points[ends, 0] / (1e-12 * abs(points).max()), directions / _SAME_DIRECTION])
    through = ends[search_tree(known_by).query_pairs(1, output_type="ndarray")]
    through = through[np.not_equal(*vertices[through.T, 0])]
    if counts.max() > 2 or len(np.unique(through)) < through.size:
        raise InputError(_BRANCHES)
    pairs = np.vstack([inner[np.argsort(ridges[inner], kind="stable")].reshape(-1, 2), through]).T
    return pairs // len(orders), turns[pairs[0]] != turns[pairs[1]]


def _upstream(patch: _Patch, towards: np.ndarray | None) -> np.ndarray:
    """The upstream and the downstream side of each facet of the section, as `_Patch.pairs` has them.

    Each connected piece is passed in the direction `towards`, or else along the axis that it faces most.
    A closed piece is passed outwards.
    """
    sides = patch.pairs(patch.is_section)
    corners = patch.corners(sides[0])
    points = patch.points.reshape(patch.vertices.size, -1)[corners]
    areas = patch.areas.reshape(patch.vertices.size, -1)[sides[0]]
    (first, second), agree = _neighbours(patch.vertices.ravel()[corners], points, areas)
    links = [np.stack([2 * first + side, 2 * second + (side ^ ~agree)]) for side in (False, True)]
    banks = groups(2 * len(areas), np.hstack(links)).reshape(-1, 2)  # each side of each piece is one
    if (banks[:, 0] == banks[:, 1]).any():
        raise InputError(_BRANCHES)
    signs = np.where(banks[:, 0] < banks[:, 1], 1, -1)
    for piece in np.unique(banks.min(axis=1)):
        own = banks.min(axis=1) == piece
        net = signs[own] @ areas[own]
        if np.linalg.norm(net) <= 1e-6 * np.linalg.norm(areas[own], axis=1).sum():
            along = signs[own] @ (areas[own] * (points[own].mean(axis=1) - points[own][0, 0])).sum(axis=1)
        else:
            along = net[(abs(net) >= (1 - 1e-6) * abs(net).max()).argmax()] if towards is None else net @ towards
        signs[own] *= 1 if along > 0 else -1
    return np.where(signs > 0, sides, sides[::-1])


def _indicators(patch: _Patch, towards: np.ndarray | None) -> np.ndarray:
    """Whether each facet is the section's upstream side, and χ at each corner. At a free rim χ is 0."""
    sides = _upstream(patch, towards)
    fans = groups(patch.vertices.size, patch.corners(patch.pairs(~patch.is_section)).reshape(2, -1))
    chi = np.isin(fans, np.setdiff1d(*fans[patch.corners(sides)]))
    return np.reshape([np.isin(np.arange(len(fans)), sides[0]), chi], (2, *patch.vertices.shape))


def _outwards(tags: BoundaryTags, key: Tag) -> np.ndarray | None:
    """For a side of a mesh file that was joined, its outward direction."""
    if not tags.is_joined(key) or not (apart := unjoined(first_ancestor(tags.geometry.mesh))):
        return None
    geometry = Geometry(apart())
    integrals = geometry.boundary_integrals[BoundaryTags(geometry).mask(key)]
    *net, area = (total(geometry.comm, part) for part in integrals.T)
    if np.linalg.norm(net) < 1e-6 * area:
        raise InputError(f"{key!r} names both sides of the seam, and what leaves by one enters by the other. Name one")
    return np.array(net)


def _sides(tags: BoundaryTags, keys: Sequence[Tag]) -> np.ndarray:
    """The `_indicators` of the section that these make up, for this rank's cells."""
    geometry = tags.geometry
    comm, count = geometry.comm, geometry.dimension + 1
    section = np.any([tags.inside(key) for key in keys], axis=0)
    vertices = cell_nodes(geometry.space("CG", 1))
    touches = (vertices.read(vertices.add(section @ (1 - np.eye(count)))) > 0).any(axis=1)
    areas = geometry.normal * geometry.facet_area[..., None]
    shares = comm.allgather(
        [own[touches] for own in (vertices.indices, geometry.vertices, geometry.facets.indices, section, areas)]
    )
    start = sum(len(share[0]) for share in shares[: comm.rank])
    sides = np.zeros((2, *section.shape))
    found = _indicators(_Patch(*map(np.concatenate, zip(*shares, strict=True))), _outwards(tags, keys[0]))
    sides[:, touches] = found[:, start : start + touches.sum()]
    return sides


def sections_in(tags: BoundaryTags, place: Place) -> tuple[list[list[Tag]], list[Tag]]:
    """The sections among these keys, and the other keys.

    Each side of a seam keeps its own direction, so it is a section by itself. All interior keys make up one.
    """
    keys = list(dict.fromkeys(tags_of(place)))
    sections = list(filter(tags.is_section, keys))
    inner = [key for key in sections if not tags.is_joined(key)]
    seams = [[key] for key in sections if key not in inner]
    return [inner, *seams] if inner else seams, [key for key in keys if key not in sections]


def flux_through(flow: Flow, keys: Sequence[Tag]) -> float:
    upstream = _sides(flow.discrete.boundary.tags, keys)[0]
    return total(flow.discrete.comm, upstream * facet_fluxes(flow, inside=True))


def section_flux(context: GoalContext, keys: Sequence[Tag], factor: float) -> Quantity:
    """`factor` times the flux through the interior facets with these tags or names."""
    geometry, comm, boundary = context.geometry, context.comm, context.boundary
    count = geometry.dimension + 1
    upstream, chi = _sides(boundary.tags, keys)
    function = function_of_cells(geometry.space("DG", 1, variant="equispaced"), factor * chi)
    d = geometry.dimension
    force = DerivedField(ufl.grad(function), ufl.zero(d, d), 0 if geometry.order == 1 else None)
    on_facets = chi[:, face_corners(count)]
    is_open = boundary.open & on_facets.any(axis=2)
    traction = -geometry.facet_function(is_open) * function * context.discrete.spaces.normal
    # Along a free rim the dual misses a strip. There the error of u is bounded by that of its gradient.
    strip = upstream * ~on_facets.all(axis=2) * geometry.facet_diameter / context.discrete.viscosity.in_cells[:, None]
    return Quantity(
        (lambda: factor * upstream * facet_fluxes(context.flow, inside=True),),
        forces=(force,),
        tractions=(DerivedField.varying(traction),) if anywhere(comm, is_open) else (),
        direct=abs(factor) * strip,
        obstacles=("a flux is covered on the boundary only",),
    )
