"""The flux through tagged interior facets, or through a periodic mesh's seam.

Let χ be linear in each cell, 1 at the section's vertices on its upstream side, and 0 at all other vertices.
Since div u = 0, the flux is (∇χ, u) − ∫ χ u·n over the boundary. That gives the dual its force and its traction.
"""

from typing import NamedTuple

import numpy as np
import ufl

from ...backend.spaces import cell_nodes, function_of_cells
from ...coefficients.fields import DerivedField
from ...elements.reference_cell import face_corners
from ...exceptions import InputError
from ...meshes.curved.ridges import groups
from ...meshes.geometry import Geometry
from ...meshes.lineage import first_ancestor, unjoined
from ...meshes.tags import BoundaryTags
from ...parallel.collectives import anywhere, total
from ...problem.fields import Tag
from ...scheme.flow import Flow
from ...scheme.on_facets import facet_fluxes
from .quantities import GoalContext, Quantity


class _Patch(NamedTuple):
    """The cells of all ranks that touch a section. Arrays are indexed by cell, then by corner or by facet."""

    vertices: np.ndarray
    facets: np.ndarray
    is_section: np.ndarray
    #: The outward normal times the area, and that times the facet's middle.
    areas: np.ndarray
    moments: np.ndarray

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


def _upstream(patch: _Patch, towards: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Which facets of the patch are the section's upstream side, and χ at each corner.

    Each connected piece is passed in the direction `towards`, or else along the axis that it faces most.
    A closed piece is passed outwards. At a free rim the two sides meet, and χ is 0.
    """
    size = patch.vertices.size
    fans = groups(size, patch.corners(patch.pairs(~patch.is_section)).reshape(2, -1))
    sides = patch.pairs(patch.is_section)
    beside = fans[patch.corners(sides)]  # (side, facet, corner)
    is_parted = np.broadcast_to(beside[0] != beside[1], beside.shape)
    # A side of a facet is linked to the fans at its corners, and so to the same side of its neighbours.
    links = np.stack([np.broadcast_to(sides[..., None], beside.shape)[is_parted], size + beside[is_parted]])
    banks = groups(2 * size, links)
    own = banks[sides]
    known, facing = np.unique(np.hstack([own, own[::-1]]), axis=1)
    if (known == facing).any() or len(np.unique(known)) < len(known):
        raise InputError("its facets branch, so the flux through them has no one direction. Tag each branch by itself")
    areas = patch.areas.reshape(size, -1)
    upstream = []
    for bank, other in zip(known[known < facing], facing[known < facing], strict=True):
        facets = sides[own == bank]
        net = areas[facets].sum(axis=0)
        if np.linalg.norm(net) <= 1e-6 * np.linalg.norm(areas[facets], axis=1).sum():
            along = patch.moments.ravel()[facets].sum()
        else:
            along = net[(abs(net) >= (1 - 1e-6) * abs(net).max()).argmax()] if towards is None else net @ towards
        upstream.append(bank if along > 0 else other)
    shape = patch.vertices.shape
    return np.isin(banks[:size], upstream).reshape(shape), np.isin(banks[size + fans], upstream).reshape(shape)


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


def _sides(tags: BoundaryTags, key: Tag) -> np.ndarray:
    """Whether each (cell, facet) is the upstream side of the section, and χ at each (cell, corner)."""
    geometry = tags.geometry
    comm, count = geometry.comm, geometry.dimension + 1
    section = tags.inside(key)
    vertices = cell_nodes(geometry.space("CG", 1))
    touches = (vertices.read(vertices.add(section @ (1 - np.eye(count)))) > 0).any(axis=1)
    areas = geometry.normal * geometry.facet_area[..., None]
    moments = (areas * geometry.vertices[:, face_corners(count)].mean(axis=2)).sum(axis=2)
    shares = comm.allgather(
        [own[touches] for own in (vertices.indices, geometry.facets.indices, section, areas, moments)]
    )
    start = sum(len(share[0]) for share in shares[: comm.rank])
    sides = np.zeros((2, *section.shape))
    found = _upstream(_Patch(*map(np.concatenate, zip(*shares, strict=True))), _outwards(tags, key))
    sides[:, touches] = np.array(found)[:, start : start + touches.sum()]
    return sides


def flux_through(flow: Flow, key: Tag) -> float:
    upstream = _sides(flow.discrete.boundary.tags, key)[0]
    return total(flow.discrete.comm, upstream * facet_fluxes(flow, inside=True))


def section_flux(context: GoalContext, key: Tag, factor: float) -> Quantity:
    """`factor` times the flux through the interior facets with this tag or name."""
    geometry, comm, boundary = context.geometry, context.comm, context.boundary
    count = geometry.dimension + 1
    upstream, chi = _sides(boundary.tags, key)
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
