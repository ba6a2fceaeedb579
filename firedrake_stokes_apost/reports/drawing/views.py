"""The part of a flow that a picture shows, cut into triangles that are small on paper."""

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.tri import Triangulation

from ...elements.reference_cell import face_corners
from ...exceptions import InputError
from ...meshes.curved.maps import Maps
from ...meshes.geometry import Geometry, search_tree
from ...meshes.locating import Places
from .frames import checked_section, coordinate, everywhere, framed, plane_words
from .sections import plane_axes

#: About this many triangles lie across a picture, and at most this many along a cell's edge.
_ACROSS = 70
_PER_EDGE = 16
#: A close-up has this share of its boundary's extent as a margin on each side.
_MARGIN = 0.8


def _lattice(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A triangle cut into n² of them: the barycentric coordinates of the points, and each one's three points."""
    steps = {(i, j): index for index, (i, j) in enumerate((i, j) for i in range(n + 1) for j in range(n + 1 - i))}
    small = [((i, j), (i + 1, j), (i, j + 1)) for i, j in steps if i + j < n]
    small += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in steps if i + j < n - 1]
    weights = np.array([(n - i - j, i, j) for i, j in steps]) / n
    return weights, np.array([[steps[corner] for corner in triangle] for triangle in small])


def facet_points(geometry: Geometry, mask: np.ndarray) -> np.ndarray:
    """The corners of these facets and points between them, from all ranks."""
    cells, facets = mask.nonzero()
    d = geometry.dimension
    weights = np.linspace((1, 0), (0, 1), 5) if d == 2 else _lattice(2)[0]
    points = geometry.maps[cells].at(weights @ np.eye(d + 1)[face_corners(d + 1)[facets]])
    return everywhere(geometry.comm, points.reshape(-1, d))


class View:
    """A 2D mesh or a plane section of a 3D one; with the facets `around`, only the part near those.

    All ranks make it together, and each then has all of its points.
    """

    def __init__(
        self,
        geometry: Geometry,
        around: np.ndarray | None = None,
        point: Sequence[float] | None = None,
        normal: Sequence[float] | None = None,
    ) -> None:
        self._geometry = geometry
        #: In 3D, the words for the plane.
        self.title = ""
        #: The directions to the right and upwards.
        self.frame = np.eye(2)
        near = None if around is None else facet_points(geometry, around)
        if geometry.dimension == 3:
            if point is None and near is not None:
                point = (near.min(axis=0) + near.max(axis=0)) / 2
            cells, corners = self._section(point, normal)
        elif point is not None or normal is not None:
            raise InputError("point and normal give the plane of a section, which only a 3D flow has")
        else:
            cells = np.arange(len(geometry.vertices))
            corners = np.broadcast_to(np.eye(3), (len(cells), 3, 3))
        outlines = self._on_paper(cells, _lattice(4)[0] @ corners)
        whole = everywhere(geometry.comm, np.vstack([outlines.min(axis=1), outlines.max(axis=1)]))
        #: The lower left and the upper right corner.
        self.window = np.array([whole.min(axis=0), whole.max(axis=0)])
        #: By what factor the picture is enlarged, along the axis on which that is most.
        self.zoom = 1.0
        if near is not None:
            self._close_in(near @ self.frame.T, np.ptp(near, axis=0).max())
        is_seen = ((outlines.max(axis=1) >= self.window[0]) & (outlines.min(axis=1) <= self.window[1])).all(axis=1)
        self._cells, self._corners = cells[is_seen], corners[is_seen]
        self._sizes = (np.ptp(outlines[is_seen], axis=1) / np.ptp(self.window, axis=0)).max(axis=1)

    def _section(self, point: Sequence[float] | None, normal: Sequence[float] | None) -> tuple[np.ndarray, np.ndarray]:
        """The triangles that the plane cuts from this rank's cells: their cells, and their corners in those."""
        geometry = self._geometry
        vertices = everywhere(geometry.comm, geometry.vertices)
        plane = checked_section(vertices, point, normal)
        self.frame = plane_axes(vertices, plane)
        self.title = plane_words(plane)
        cells = plane.cells - (geometry.comm.exscan(len(geometry.vertices)) or 0)
        is_own = (cells >= 0) & (cells < len(geometry.vertices))
        cells, polygons = cells[is_own], plane.polygons[is_own]
        corners = Maps.of(geometry.vertices[cells]).inverse(polygons)
        has_four = (polygons[:, 2] != polygons[:, 3]).any(axis=1)
        return np.append(cells, cells[has_four]), np.vstack([corners[:, :3], corners[has_four][:, [0, 2, 3]]])

    def _close_in(self, near: np.ndarray, extent: float) -> None:
        whole = np.ptp(self.window, axis=0)
        box = np.array([near.min(axis=0) - _MARGIN * extent, near.max(axis=0) + _MARGIN * extent])
        self.window = box.clip(*self.window)
        if not np.ptp(self.window, axis=0).all():
            raise InputError("the plane of the cut passes nowhere near that boundary")
        self.zoom = float((whole / np.ptp(self.window, axis=0)).max())

    def _on_paper(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        return self._geometry.maps[cells].at(local) @ self.frame.T

    def subdivided(self) -> "Samples":
        comm = self._geometry.comm
        counts = 2 ** np.ceil(np.log2(np.clip(_ACROSS * self._sizes, 1, _PER_EDGE))).astype(int)
        cells: list[np.ndarray] = []
        local, points, triangles = [], [], []
        for count in sorted({1, *counts.tolist()}):
            weights, small = _lattice(count)
            own = counts == count
            starts = sum(map(len, cells)) + len(weights) * np.arange(own.sum())
            triangles.append((starts[:, None, None] + small).reshape(-1, 3))
            cells.append(np.repeat(self._cells[own], len(weights)))
            local.append(np.reshape(within := weights @ self._corners[own], (-1, self._corners.shape[2])))
            points.append(self._on_paper(self._cells[own], within).reshape(-1, 2))
        start = comm.exscan(size := sum(map(len, cells))) or 0
        places = Places(
            self._geometry, comm.allreduce(size), start + np.arange(size), np.hstack(cells), np.vstack(local)
        )
        x, y = everywhere(comm, np.vstack(points)).T
        return Samples(places, Triangulation(x, y, everywhere(comm, start + np.vstack(triangles))), self.window)

    def _outline(self) -> np.ndarray:
        """The triangles' edges that lie on the boundary, unless the whole triangle does."""
        ends = self._corners[:, face_corners(3)]  # (triangle, edge, end, weight)
        crossed = self._geometry.on_boundary[self._cells] & (self._corners > 1e-9).any(axis=1)
        is_outline = ((ends < 1e-9).all(axis=2) & crossed[:, None]).any(axis=2)
        if self._geometry.dimension == 3:
            # A plane along the mesh's facets may meet the boundary in an edge of a cell that has no facet there.
            middles = (ends.mean(axis=2) @ self._geometry.vertices[self._cells]).reshape(-1, 3)
            tree = search_tree(everywhere(self._geometry.comm, middles))
            is_single = (
                tree.query_ball_point(middles, 1e-9 * np.ptp(self.window, axis=0).max(), return_length=True) == 1
            )
            is_outline |= is_single.reshape(-1, 3)
        triangle, edge = is_outline.nonzero()
        along = np.linspace((1, 0), (0, 1), 2 if self._geometry.order == 1 else 13)
        return everywhere(self._geometry.comm, self._on_paper(self._cells[triangle], along @ ends[triangle, edge]))

    def axes(self, ax: Axes | None) -> Axes:
        """Axes that show the window, with its coordinates and its plane named."""
        directions = np.pad(self.frame, ((0, 0), (0, 3 - self.frame.shape[1])))
        ax = framed(ax, self.window, [f"${coordinate(direction)}$" for direction in directions])
        ax.set_autoscale_on(False)
        if self.title:
            ax.set_title(self.title, fontsize="medium")
        return ax

    def draw_outline(self, ax: Axes) -> None:
        ax.add_collection(LineCollection(list(self._outline()), colors="black", linewidths=1), autolim=False)


class Samples:
    """The points of a view, and the triangles between them."""

    def __init__(self, places: Places, triangles: Triangulation, window: np.ndarray) -> None:
        self._places = places
        self.triangles = triangles
        self.points = np.column_stack([triangles.x, triangles.y])
        corners = self.points[triangles.triangles]
        is_inside = ((corners.mean(axis=1) >= window[0]) & (corners.mean(axis=1) <= window[1])).all(axis=1)
        #: Each triangle's area, or next to nothing if it lies outside the window.
        self.areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) * np.where(is_inside, 1, 1e-30)
        #: The points of the triangles within the window.
        self.seen = np.unique(triangles.triangles[is_inside if is_inside.any() else slice(None)])

    def of(self, function: Function, piola: bool = False) -> np.ndarray:
        return self._places.sample(function, piola)

    def quantiles(self, values: np.ndarray, shares: Sequence[float]) -> np.ndarray:
        """The values, one for each triangle, below which these shares of the picture lie."""
        order = np.argsort(values)
        covered = np.cumsum(self.areas[order])
        return values[order[np.searchsorted(covered, np.multiply(shares, covered[-1]))]]
