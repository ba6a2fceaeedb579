"""Finds points in a mesh, and samples functions there."""

from typing import NamedTuple

import numpy as np
from firedrake import Function

from ..backend.spaces import cell_dofs
from ..elements.reference_cell import Element, face_corners
from ..exceptions import InputError
from ..parallel.collectives import warn
from ..warnings import PointBeyondWall
from .curved.gaps import Gaps, first_geometry
from .curved.maps import Maps
from .geometry import Geometry, search_tree


class Places(NamedTuple):
    """Where `total` points lie: each pair of a point and an owned cell that holds it, with barycentric coordinates."""

    geometry: Geometry
    total: int
    which: np.ndarray
    cells: np.ndarray
    local: np.ndarray

    def counts(self) -> np.ndarray:
        """How many cells hold each point, on all ranks."""
        return self.geometry.comm.allreduce(np.bincount(self.which, minlength=self.total))

    def sample(self, function: Function, piola: bool = False) -> np.ndarray:
        """A DG or CG function, or its Piola transform, at the points; on every rank. It is NaN outside the mesh."""
        own = function.ufl_element()
        geometry = self.geometry
        scalar = (own.sub_elements or [own])[0]
        dofs = cell_dofs(function)[self.cells]
        sums = np.zeros((self.total, *function.ufl_shape))
        counts = self.counts()
        if len(self.cells):
            element = Element(scalar.family(), geometry.dimension, scalar.degree(), scalar.variant())
            values = np.einsum("nc,cn...->c...", element.values(self.local[:, 1:]), dofs)
            if piola and geometry.order > 1:
                bent = geometry.curved[self.cells]
                values[bent] = geometry.maps[self.cells[bent]].piola(self.local[bent, None], values[bent, None])[:, 0]
            np.add.at(sums, self.which, values)
        return (geometry.comm.allreduce(sums).T / np.where(counts, counts, np.nan)).T


def near(maps: Maps, points: np.ndarray, margin: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and a cell that it may lie in, or within `margin` of."""
    centres = maps.corners.mean(axis=1)
    radii = np.linalg.norm(maps.corners - centres[:, None], axis=2).max(axis=1)
    radii += np.linalg.norm(maps.coefficients, axis=2).max(axis=1)
    found_near = search_tree(points).query_ball_point(centres, 1.001 * radii + margin)
    cells = np.repeat(np.arange(len(centres)), [len(found) for found in found_near])
    return np.array([index for found in found_near for index in found], dtype=int), cells


def _inside(geometry: Geometry, maps: Maps, points: np.ndarray) -> Places:
    which, cells = near(maps, points)
    local = maps[cells].inverse(points[which, None])[:, 0]
    inside = local.min(axis=1) >= -1e-9
    return Places(geometry, len(points), which[inside], cells[inside], local[inside])


def locate(geometry: Geometry, points: np.ndarray) -> Places:
    """The cells that hold these points."""
    return _inside(geometry, geometry.maps, points)


def _nearest(geometry: Geometry, margins: np.ndarray, points: np.ndarray) -> tuple[Places, np.ndarray]:
    """The nearest points of the facets, if they lie within their `margins`; and each point's distance, or infinity."""
    cells, facets = margins.nonzero()
    which, pairs = near(geometry.maps[cells], points, margins[cells, facets])
    cells = cells[pairs]
    facets = facets[pairs]
    count = geometry.dimension + 1
    maps = geometry.maps[cells]
    corners = np.eye(count)[face_corners(count)[facets]]  # (pair, facet's corner, cell's corner)
    weights = np.full((len(cells), 1, count - 1), 1 / (count - 1))
    for _ in range(12):  # Gauss–Newton steps, kept on the facet
        local = weights @ corners
        edges = maps.gradient(local)[:, 0] @ ((corners[:, 1:] - corners[:, :1]) @ maps.corners).swapaxes(1, 2)
        step = (points[which, None] - maps.at(local)) @ np.linalg.pinv(edges).swapaxes(1, 2)
        weights = np.maximum(weights + np.concatenate([-step.sum(axis=2, keepdims=True), step], axis=2), 0)
        weights /= weights.sum(axis=2, keepdims=True)
    # Whether or not that has settled, it gives points of the facets, and these are their true distances.
    distances = np.linalg.norm(points[which] - maps.at(weights @ corners)[:, 0], axis=1)
    within = distances <= margins[cells, facets]
    least = np.full(len(points), np.inf)
    np.minimum.at(least, which[within], distances[within])
    least = np.min(geometry.comm.allgather(least), axis=0)
    best = within & (distances <= least[which] + 1e-13 * geometry.extent)
    return Places(geometry, len(points), which[best], cells[best], (weights @ corners)[best, 0]), least


def probes(gaps: Gaps, points: np.ndarray, quiet: bool = False) -> Places:
    """`locate`, but a point on a true wall is moved onto the mesh, and any other outside it is an error."""
    geometry = gaps.geometry
    found = locate(geometry, points)
    if not len(missing := np.flatnonzero(found.counts() == 0)):
        return found
    moved, distances = _nearest(geometry, gaps.reach, points[missing])
    if (far := np.isinf(distances)).any():
        # With order=1 a point between a curved wall and its chord is in the mesh, so that is no error.
        first = first_geometry(geometry)
        in_polygon = _inside(first, Maps.of(first.vertices), points[missing]).counts() > 0
        bulge = 2 * max(first.comm.allgather(abs(first.maps.offsets).max(initial=0.0)))
        moved, distances = _nearest(geometry, np.maximum(gaps.reach, bulge * geometry.on_boundary), points[missing])
        if (outside := far & ~(in_polygon & np.isfinite(distances))).any():
            raise InputError(f"the point {tuple(points[missing[outside]][0].tolist())} lies outside the mesh")
        if not quiet:
            point = tuple(points[missing[far]][0].tolist())
            message = (
                f"the point {point} lies {distances[far][0]:.2g} beyond a curved wall, and gets the values on that wall"
            )
            warn(PointBeyondWall.about(point, message), geometry.comm)
    own = (missing[moved.which], moved.cells, moved.local)
    return Places(geometry, len(points), *map(np.concatenate, zip(found[2:], own, strict=True)))
