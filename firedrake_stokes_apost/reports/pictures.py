"""Pictures of meshes and flows. They gather the mesh, so every rank draws the whole of it."""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from firedrake import Function, MeshGeometry
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.tri import Triangulation

from .. import reference
from ..estimator.estimates import Estimate
from ..exceptions import InputError
from ..geometry import cell_vertices, centroids, check_cells
from ..parallel import Comm
from ..postprocess import checked_points, sample, stream_function
from ..solution import Solution, check_solution
from .axes import axes

Drawable: TypeAlias = MeshGeometry | Solution | Estimate


def _everywhere(comm: Comm, array: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(np.asarray(array)))


def _cells(source: Drawable) -> tuple[np.ndarray, np.ndarray | None]:
    """The corners of all cells, and η_K if there is an estimate."""
    if isinstance(source, Estimate):
        grid = source.indicators.function_space().mesh()
        return _everywhere(grid.comm, cell_vertices(grid)), _everywhere(grid.comm, source.indicators.dat.data_ro)
    grid = source.mesh if isinstance(source, Solution) else source
    check_cells(grid)
    return _everywhere(grid.comm, cell_vertices(grid)), None


def _frame(ax: Axes, points: np.ndarray) -> None:
    """True proportions, unless the domain is so slender that nothing would show."""
    extent = np.ptp(points, axis=0)
    ax.update_datalim(points)
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal" if extent.max() < 25 * extent.min() else "auto")


def _colour_bar(ax: Axes, artist: object, label: str) -> None:
    wide = ax.get_aspect() == 1 and ax.dataLim.width > 2 * ax.dataLim.height
    ax.figure.colorbar(artist, ax=ax, label=label, location="bottom" if wide else "right", shrink=0.8)  # type: ignore[arg-type]


def _polygons(ax: Axes, polygons: Sequence[np.ndarray], values: np.ndarray | None) -> Axes:
    collection = PolyCollection(polygons, edgecolors="0.1", linewidths=min(0.6, 12 / len(polygons) ** 0.5))
    ax.add_collection(collection)
    _frame(ax, np.concatenate(polygons))
    if values is None or values.max() == 0:
        collection.set_facecolor("white")
    else:
        low = max(values.min(), 1e-4 * values.max())
        collection.set(array=np.maximum(values, low), cmap="YlOrRd", norm=LogNorm(low, max(values.max(), 1.01 * low)))
        _colour_bar(ax, collection, r"$\eta_K$")
    return ax


def mesh(source: Drawable, ax: Axes | None = None) -> Axes:
    """The cells of a mesh or a solution; for an Estimate, coloured by η_K. In 3D this is `cut`."""
    vertices, values = _cells(source)
    if vertices.shape[2] == 3:
        return cut(source, ax)
    ax = _polygons(axes(ax), list(vertices), values)
    ax.set(xlabel="$x$", ylabel="$y$")
    return ax


def _default_plane(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upright plane through the domain's middle and its smallest cell."""
    middle = (vertices.min(axis=(0, 1)) + vertices.max(axis=(0, 1))) / 2
    sizes, centres = abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])), centroids(vertices)
    point = np.array(min(centres[sizes <= (1 + 1e-6) * sizes.min()].tolist()))
    normal = np.cross(middle - point, (0, 0, 1))
    return point, normal if np.linalg.norm(normal) > 1e-6 * np.ptp(vertices) else np.array([0.0, -1.0, 0.0])


def cut(
    source: Drawable,
    ax: Axes | None = None,
    point: Sequence[float] | None = None,
    normal: Sequence[float] | None = None,
) -> Axes:
    """A 3D mesh's section by the plane through `point` with this `normal`; by default, through its smallest cell."""
    vertices, values = _cells(source)
    if vertices.shape[2] != 3:
        raise InputError("a cut needs a 3D mesh; plot.mesh draws a 2D one")
    origin, across = (
        d if given is None else checked_points([given], 3)[0]
        for given, d in zip((point, normal), _default_plane(vertices), strict=True)
    )
    if not across.any():
        raise InputError("the normal of the cut must not be zero")
    across = across / np.linalg.norm(across)
    right = np.cross((0, 0, 1), across) if abs(across[2]) < 0.99 else np.cross((0, 1, 0), across)
    right /= np.linalg.norm(right)
    frame = np.array([right, np.cross(across, right)])
    heights = (vertices - origin) @ across
    above = heights > 1e-9 * np.ptp(heights, axis=1, keepdims=True)
    crossed = np.nonzero(above.any(axis=1) & ~above.all(axis=1))[0]
    if not len(crossed):
        raise InputError("the plane of the cut misses the mesh")
    polygons = []
    for corners, height, side in zip(vertices[crossed] @ frame.T, heights[crossed], above[crossed], strict=True):
        edges = itertools.product(np.nonzero(side)[0], np.nonzero(~side)[0])
        points = np.array(
            [(height[a] * corners[b] - height[b] * corners[a]) / (height[a] - height[b]) for a, b in edges]
        )
        polygons.append(points[[0, 1, 3, 2]] if len(points) == 4 else points)
    ax = _polygons(axes(ax), polygons, None if values is None else values[crossed])
    ax.set(
        **{
            name: "along ({:.2f}, {:.2f}, {:.2f})".format(*axis.round(2) + 0.0)
            for name, axis in zip(("xlabel", "ylabel"), frame, strict=True)
        }
    )
    return ax


def _lattice(function: Function, vertices: np.ndarray, n: int) -> tuple[Triangulation, np.ndarray]:
    """Each cell cut into n² triangles, and a Lagrange function's values at their corners."""
    steps = [(i, j) for i in range(n + 1) for j in range(n + 1 - i)]
    small = [((i, j), (i + 1, j), (i, j + 1)) for i, j in steps if i + j < n]
    small += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in steps if i + j < n - 1]
    local, element = np.array(steps) / n, function.ufl_element()
    dofs = function.dat.data_ro_with_halos[function.cell_node_map().values]
    values = np.tensordot(dofs, reference.Element(element.family(), 2, element.degree()).values(local), (1, 0))
    points = _everywhere(function.comm, reference.barycentric(local).T @ vertices)
    triangles = (
        np.array([[steps.index(c) for c in t] for t in small]) + len(steps) * np.arange(len(points))[:, None, None]
    )
    return Triangulation(points[..., 0].ravel(), points[..., 1].ravel(), triangles.reshape(-1, 3)), _everywhere(
        function.comm, values
    )


def streamlines(solution: Solution, ax: Axes | None = None, count: int = 25) -> Axes:
    """Streamlines over the speed, in 2D: `count` level lines of the stream function, with equal flux between them."""
    check_solution(solution)
    geometry, velocity = solution._grid.geometry, solution._broken_velocity()
    if geometry.dimension != 2:
        raise InputError("streamlines are drawn in 2D only; for 3D, open the VTK output in ParaView")
    ax, n = axes(ax), int(np.clip((2e4 / geometry.cell_count) ** 0.5, 1, 12))
    triangles, values = _lattice(velocity, geometry.vertices, n)
    shading = ax.tripcolor(
        triangles, np.linalg.norm(values, axis=1).ravel(), shading="gouraud", cmap="YlGnBu", vmin=0, rasterized=True
    )
    try:
        psi = _lattice(stream_function(solution), geometry.vertices, n)[1].ravel()
    except InputError:  # flow out of a hole: trace the lines instead
        x, y = np.meshgrid(*(np.linspace(c.min(), c.max(), 150) for c in (triangles.x, triangles.y)))
        u, v = sample(velocity, geometry.vertices, np.column_stack([x.ravel(), y.ravel()])).T.reshape(2, *x.shape)
        ax.streamplot(x, y, u, v, color="0.15", linewidth=0.6, density=count / 25)
    else:
        if np.ptp(psi) > 0:
            levels = np.linspace(psi.min(), psi.max(), 2 * count + 1)[1::2]
            ax.tricontour(triangles, psi, levels, colors="0.15", linewidths=0.6, linestyles="solid")
    cells, facets = np.nonzero(geometry.on_boundary)
    outline = _everywhere(geometry.comm, geometry.vertices[cells[:, None], (facets[:, None] + np.arange(1, 3)) % 3])
    ax.add_collection(LineCollection(list(outline), colors="black", linewidths=1))
    _frame(ax, outline.reshape(-1, 2))
    _colour_bar(ax, shading, "speed")
    ax.set(xlabel="$x$", ylabel="$y$")
    return ax
