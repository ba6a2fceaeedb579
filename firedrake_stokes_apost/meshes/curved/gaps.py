"""How far a mesh's walls and interfaces lie from the smooth ones that they stand for."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from firedrake import FunctionSpace

from ...backend.spaces import cell_nodes
from ...elements.reference_cell import face_corners
from ...parallel.collectives import anywhere, largest, total
from ..geometry import Geometry, centroids, search_tree
from ..lineage import first_mesh, flats_are_true, measured_gaps
from ..tags import BoundaryTags
from .ridges import FLAT, SHARP, Facets, curved_gaps, flat_gaps, ridge_points
from .rims import RimEdges, rim_edges


class Gap(NamedTuple):
    """The mean gap of the facets that stand for a curve, and its radius; 0 and 1 if there are none."""

    mean: float
    radius: float
    #: Whether it is mostly that of flat facets.
    is_flat: bool


class Rim(NamedTuple):
    """Where some boundary facets end inside a smooth wall."""

    gap: Gap
    #: The area between the rim's edges and the true curve, on each (cell, facet) that has such an edge.
    slivers: np.ndarray
    #: The rim's edges if it has a gap, and that area for each of them.
    edges: RimEdges | None = None
    areas: np.ndarray | float = 0.0


def first_geometry(geometry: Geometry) -> Geometry:
    """The geometry to estimate gaps on.

    Refinement keeps a curved mesh's shape, and only the first mesh shows where its polynomial pieces meet.
    """
    first = first_mesh(geometry.mesh) if geometry.order > 1 else geometry.mesh
    return geometry if first is geometry.mesh else Geometry(first)


def _has_gentle_angles(geometry: Geometry, normals: np.ndarray) -> bool:
    """Whether any two facets could meet at a gentle angle. A box's cannot, so it needs no estimate of gaps."""
    distinct = np.concatenate(geometry.comm.allgather(np.unique(normals.round(6), axis=0)[:200]))
    apart = np.linalg.norm(distinct[:1000, None] - distinct[:1000], axis=2)
    return len(distinct) >= 200 or bool(((apart > FLAT) & (apart < SHARP)).any())


def _middles(geometry: Geometry, mask: np.ndarray) -> np.ndarray:
    cells, facets = mask.nonzero()
    return centroids(geometry.vertices[cells[:, None], face_corners(geometry.dimension + 1)[facets]])


class Surface:
    """The gaps of the surface made of the facets in `mask`. Arrays are indexed (cell, facet).

    All ranks must make it together.
    """

    def __init__(self, geometry: Geometry, mask: np.ndarray) -> None:
        self.geometry = geometry
        d = geometry.dimension
        self._mask = mask
        self._flat = mask.copy()
        self.gaps, self.curvatures, self.kinks = np.zeros((3, *mask.shape))
        if geometry.order > 1:
            points = ridge_points(d)
            normals = geometry.normals(mask, points.reshape(-1, d)).reshape(-1, *points.shape)
            self._flat[mask] = abs(normals - geometry.normal[mask][:, None, None]).max(axis=(1, 2, 3)) < FLAT / 2
            found = self._on_root(mask, partial(curved_gaps, order=geometry.order), normals)
            self.gaps[mask], self.curvatures[mask], self.kinks[mask] = found
        if _has_gentle_angles(geometry, geometry.normal[self._flat]):
            self.gaps[self._flat], self.curvatures[self._flat] = self._on_root(self._flat, flat_gaps)
        if (measured := measured_gaps(geometry.mesh)) is not None:
            by_angles = self.gaps[mask], self.curvatures[mask]
            self.gaps[mask], self.curvatures[mask] = measured.facets.correct(_middles(geometry, mask), *by_angles)

    def _on_root(self, mask: np.ndarray, measure: Callable[..., tuple], *more: np.ndarray) -> np.ndarray:
        geometry = self.geometry
        own = face_corners(self.geometry.dimension + 1)
        vertices = cell_nodes(FunctionSpace(geometry.mesh, "CG", 1)).indices
        cells, facets = mask.nonzero()
        corners, vertices = (array[cells[:, None], own[facets]] for array in (geometry.vertices, vertices))
        shares = geometry.comm.gather((corners, vertices, geometry.normal[mask], geometry.facet_area[mask], *more))
        if shares is not None:
            whole = list(map(np.concatenate, zip(*shares, strict=True)))
            found = np.stack(measure(Facets(*whole[:4]), *whole[4:]))
            shares = np.split(found, np.cumsum([len(share[1]) for share in shares])[:-1], axis=1)
        return geometry.comm.scatter(shares)

    def on(self, geometry: Geometry, mask: np.ndarray) -> np.ndarray:
        """The gaps of the facets in `mask` of a finer mesh: each has that of the nearest facet here.

        A polygon that was drawn as one has none.
        """
        own_gaps = self.gaps * ~(self._flat & flats_are_true(geometry.mesh))
        if geometry is self.geometry or not anywhere(geometry.comm, own_gaps > 0):
            return own_gaps * mask if geometry is self.geometry else np.zeros(mask.shape)
        own = np.column_stack([_middles(self.geometry, self._mask), own_gaps[self._mask]])
        known = np.unique(np.concatenate(geometry.comm.allgather(own)), axis=0)  # in the same order on any ranks
        gaps = np.zeros(mask.shape)
        gaps[mask] = known[search_tree(known[:, :-1]).query(_middles(geometry, mask))[1], -1]
        return gaps

    def gap(self, mask: np.ndarray) -> Gap:
        comm = self.geometry.comm
        weights = self.geometry.facet_area * (mask & (self.gaps > 0))
        if not (area := total(comm, weights)):
            return Gap(0.0, 1.0, False)
        missed = total(comm, weights * self.gaps)
        by_flats = total(comm, weights * self.gaps * self._flat)
        return Gap(missed / area, area / total(comm, weights * self.curvatures), by_flats > missed / 2)


class Gaps:
    """The gaps of a mesh's boundary. Masks are indexed (cell, facet). All ranks must ask together."""

    def __init__(self, tags: BoundaryTags) -> None:
        self.tags = tags
        self.geometry = tags.geometry

    @cached_property
    def _first(self) -> tuple[BoundaryTags, Surface]:
        first = first_geometry(self.geometry)
        return self.tags if first is self.geometry else BoundaryTags(first), Surface(first, first.on_boundary)

    def _on_first(self, mask: np.ndarray) -> np.ndarray:
        tags = self.tags
        first = self._first[0]
        comm = self.geometry.comm
        if first is tags:
            return mask
        inside = first.union([tag for tag in tags.tags if not anywhere(comm, tags.union([tag]) & ~mask)])
        return inside | first.untagged() & anywhere(comm, mask & tags.untagged())

    def of(self, mask: np.ndarray) -> Gap:
        """The gap of the boundaries in `mask`."""
        surface = self._first[1]
        gap = surface.gap(self._on_first(mask))
        scale = 1.0
        if not 0.7 < (ratio := self.geometry.extent / surface.geometry.extent) < 1.4:  # only the fine mesh was scaled
            scale = ratio
        return Gap(scale * gap.mean, scale * gap.radius, gap.is_flat)

    @cached_property
    def per_facet(self) -> np.ndarray:
        return self._first[1].on(self.geometry, self.geometry.on_boundary)

    def rim(self, mask: np.ndarray) -> Rim:
        """The rim of the boundaries in `mask`. Each edge has the gap of the nearest one on the first mesh."""
        first = self._first[0].geometry
        slivers = np.zeros(mask.shape)
        if (fine := rim_edges(self.geometry, mask)) is None:
            return Rim(Gap(0.0, 1.0, False), slivers)
        coarse = fine if first is self.geometry else rim_edges(first, self._on_first(mask)) or fine
        gaps, curvatures = coarse.gaps(first.order)
        if (measured := measured_gaps(first.mesh)) is not None and measured.edges is not None:
            gaps, curvatures = measured.edges.correct(coarse.middles, gaps, curvatures)
        if not (lengths := coarse.edges.area * (gaps > 0)).any():
            return Rim(Gap(0.0, 1.0, False), slivers)
        areas = fine.edges.area * gaps[search_tree(coarse.middles).query(fine.middles)[1]]
        np.add.at(slivers, fine.places, areas[fine.own])
        missed = float(lengths @ gaps)
        radius = float(lengths.sum() / (lengths @ curvatures))
        is_flat = lengths @ (gaps * coarse.is_straight) > missed / 2
        return Rim(Gap(missed / float(lengths.sum()), radius, is_flat), slivers, fine, areas)

    def kink(self, mask: np.ndarray) -> float:
        """The largest angle between curved facets at a place where the true wall is smooth."""
        return max(largest(self.geometry.comm, self._first[1].kinks[self._on_first(mask)]), 0.0)

    @cached_property
    def by_tag(self) -> dict[str, tuple[np.ndarray, Gap]]:
        """The facets and the gap of each boundary, by its title."""
        tags = self.tags
        masks = {tags.title(tag): tags.union([tag]) for tag in tags.tags} | {"the untagged boundary": tags.untagged()}
        return {title: (mask, self.of(mask)) for title, mask in masks.items()}

    def share(self, gap: Gap) -> float:
        """The gap over the wall's radius, or over the domain's thickness if that is less."""
        geometry = self.geometry
        comm = self.geometry.comm
        volume = total(comm, geometry.volume)
        area = total(comm, geometry.facet_area[geometry.on_boundary])
        return gap.mean and gap.mean / min(gap.radius, geometry.dimension * volume / area)

    @cached_property
    def flux_share(self) -> float:
        """An estimate of the largest relative change that the gaps of curved facets can make to a flux or a torque."""
        return 10 * max(self.share(gap) * (not gap.is_flat) for _, gap in self.by_tag.values())

    @cached_property
    def reach(self) -> np.ndarray:
        """How far outside each facet the true wall may lie."""
        reach = np.zeros(self.geometry.on_boundary.shape)
        surface = self._first[1]
        for mask, gap in self.by_tag.values():
            widest = max(largest(self.geometry.comm, surface.gaps[self._on_first(mask)]), gap.mean)
            own = surface.gaps if surface.geometry is self.geometry and gap.is_flat else widest
            reach = np.maximum(reach, mask * own * (4 if gap.is_flat else 20))
        return reach
