"""Pictures of meshes and flows. They gather the mesh, so every rank draws the whole of it."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from firedrake import Function, MeshGeometry
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.tri import Triangulation

from ..backend.spaces import cell_dofs
from ..elements import reference_cell
from ..enclosure.pieces import Pieces
from ..estimators.estimates import Estimate
from ..exceptions import InputError, check_integer
from ..meshes.curved.maps import Maps, map_nodes
from ..meshes.geometry import Geometry, check_cells
from ..meshes.locating import locate
from ..parallel.collectives import Comm
from ..solvers.solution import Solution, flow_of
from .axes import axes, escaped
from .sections import Section, plane_axes, section
from .ticks import linear_ticks, log_ticks, number
from .values import checked_points, stream_function

Drawable: TypeAlias = MeshGeometry | Solution | Estimate | Function

#: A domain more slender than this is stretched, or nothing would show.
_MAX_ASPECT = 25
#: The gap, in points, that keeps two streamlines apart in print.
_LINE_GAP = 4.0
#: The colour map of the speed, without its dark end, on which the streamlines would be lost.
_SPEED_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.65, 256)))


def _everywhere(comm: Comm, array: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(np.asarray(array)))


def _cells(source: Drawable) -> tuple[Maps, np.ndarray | None]:
    """The maps of all cells, and the value in each if there is one."""
    if isinstance(source, Estimate):
        source = source.indicators
    if not isinstance(source, Function):
        drawn = source.mesh if isinstance(source, Solution) else source
        check_cells(drawn)
        return Maps.of(_everywhere(drawn.comm, map_nodes(drawn))), None
    element = source.ufl_element()
    if source.ufl_shape or (element.family(), element.degree()) != ("Discontinuous Lagrange", 0):
        raise InputError(f"only a scalar Function in DG0 can colour the cells, not one in {element}")
    maps, _ = _cells(source.function_space().mesh())
    values = _everywhere(source.comm, source.dat.data_ro)
    if len(values) != len(maps.corners) or not np.isfinite(values).all():
        raise InputError("the Function must have one finite value in each cell")
    return maps, values


def _label(source: Drawable) -> str:
    """The words beside the colour bar: a Function's name, if it was given one."""
    name = source.name() if isinstance(source, Function) else "indicator"
    if name == "indicator":
        return r"error indicator $\eta_K$"
    return "" if re.fullmatch(r"function_\d+", name) else escaped(name)


def _bent(maps: Maps, polygons: np.ndarray) -> np.ndarray:
    """A polygon in each straight cell, indexed (cell, corner, coordinate), as it lies in the curved one."""
    if maps.order == 1:
        return polygons
    sides = np.linspace(polygons, np.roll(polygons, -1, axis=1), 8, endpoint=False, axis=2)
    points = sides.reshape(len(polygons), 8 * polygons.shape[1], polygons.shape[2])
    return maps.at(Maps.of(maps.corners).inverse(points))


def _frame(ax: Axes | None, points: np.ndarray, labels: Sequence[str] = ("$x$", "$y$")) -> Axes:
    """Axes about the points, in true proportions if possible. A new figure takes their shape."""
    width, height = extent = np.ptp(points, axis=0)
    to_scale = extent.max() < _MAX_ASPECT * extent.min()
    shape = width / height if to_scale else 6 if width > height else 1 / 6
    inches = min(7.5, 4.2 * shape**0.5, 6 * shape)
    margins = (0.8, 1.5) if shape > 2 else (1.8, 0.7)  # for the labels and the colour bar
    ax = axes(ax, (inches + margins[0], inches / shape + margins[1]))
    ax.update_datalim(points)
    ax.margins(0)
    ax.autoscale_view()
    ylabel = labels[1] if to_scale else f"{labels[1]}\n(not to scale)"
    ax.set(aspect="equal" if to_scale else "auto", xlabel=labels[0], ylabel=ylabel)
    for axis, size in zip((ax.xaxis, ax.yaxis), (extent.min(),) * 2 if to_scale else extent, strict=True):
        linear_ticks(axis, size)
    return ax


def _size_on_paper(ax: Axes) -> np.ndarray:
    """The width and height of the axes, in points."""
    figure: Any = ax.figure.figure  # the whole one, if the axes are in a subfigure
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    ax.apply_aspect()
    return np.array(ax.bbox.size) * 72 / figure.dpi


def _colour_bar(ax: Axes, artist: ScalarMappable, label: str, extend: str = "neither") -> None:
    wide = ax.dataLim.width > 2 * ax.dataLim.height
    place = {"location": "bottom", "shrink": 0.6, "aspect": 35} if wide else {"location": "right", "shrink": 0.85}
    bar = ax.figure.colorbar(artist, ax=ax, label=label, extend=extend, **place)  # type: ignore[arg-type]
    axis = bar.ax.xaxis if wide else bar.ax.yaxis
    if isinstance(artist.norm, LogNorm):
        log_ticks(axis)
    else:
        linear_ticks(axis, artist.get_clim()[1])


def _polygons(ax: Axes, polygons: np.ndarray, values: np.ndarray | None, label: str) -> Axes:
    cell_size = np.sqrt(_size_on_paper(ax).prod() / len(polygons))  # in points
    collection = PolyCollection(list(polygons), edgecolors="0.1", linewidths=min(0.5, cell_size / 22))
    ax.add_collection(collection)
    if values is None or not values.any():
        collection.set_facecolor("white")
        return ax
    top = abs(values).max()
    if values.min() < 0:
        collection.set(array=values, cmap="RdBu_r", norm=Normalize(-top, top))
    else:
        low = np.clip(values.min(), 1e-4 * top, top / 2)
        collection.set(array=np.maximum(values, low), cmap="YlOrRd", norm=LogNorm(low, top))
    _colour_bar(ax, collection, label, "min" if values.min() < collection.get_clim()[0] else "neither")
    return ax


def mesh(source: Drawable, ax: Axes | None = None) -> Axes:
    """The cells of a mesh or a solution, or those coloured by an Estimate's η_K or a DG0 Function. In 3D, `cut`."""
    maps, values = _cells(source)
    if maps.dimension == 3:
        return cut(source, ax)
    polygons = _bent(maps, maps.corners)
    return _polygons(_frame(ax, polygons.reshape(-1, 2)), polygons, values, _label(source))


def _coordinate(direction: np.ndarray) -> str:
    """The distance along a unit vector, as mathematics: "z", or "0.707x - 0.707y"."""
    terms = [f"{c:+.3g}{name}" for c, name in zip(direction.round(3), "xyz", strict=True) if c]
    return "".join(terms).replace("+1", "+").replace("-1", "-").removeprefix("+")


def _plane_words(plane: Section) -> str:
    sign = np.sign(plane.normal[abs(plane.normal) > 1e-2][0])
    offset = round(sign * plane.offset, 12 - int(np.log10(abs(plane.polygons).max())))
    offset = offset if abs(plane.normal).max() == 1 else float(f"{offset:.3g}")  # as many digits as the normal has
    return f"section ${_coordinate(sign * plane.normal)} = {number(offset)}$"


def cut(
    source: Drawable,
    ax: Axes | None = None,
    point: Sequence[float] | None = None,
    normal: Sequence[float] | None = None,
) -> Axes:
    """A 3D mesh's section by the plane through `point` with this `normal`. The title names the plane.

    By default it runs lengthwise through the domain's middle, or through the smallest cell if that shows as much.
    """
    maps, values = _cells(source)
    if (vertices := maps.corners).shape[2] != 3:
        raise InputError("a cut needs a 3D mesh; plot.mesh draws a 2D one")
    origin, across = (None if given is None else checked_points([given], 3)[0] for given in (point, normal))
    if across is not None and not across.any():
        raise InputError("the normal of the cut must not be zero")
    plane = section(vertices, origin, across)
    if not len(plane.cells):
        raise InputError("the plane of the cut misses the mesh")
    frame = plane_axes(vertices, plane)
    polygons = _bent(maps[plane.cells], plane.polygons) @ frame.T
    ax = _frame(ax, polygons.reshape(-1, 2), [f"${_coordinate(direction)}$" for direction in frame])
    ax.set_title(_plane_words(plane), fontsize="medium")
    return _polygons(ax, polygons, None if values is None else values[plane.cells], _label(source))


def _lattice(geometry: Geometry, n: int) -> tuple[np.ndarray, Triangulation]:
    """Each cell cut into n² triangles: their corners in the reference cell, and all of them in space."""
    steps = [(i, j) for i in range(n + 1) for j in range(n + 1 - i)]
    small = [((i, j), (i + 1, j), (i, j + 1)) for i, j in steps if i + j < n]
    small += [((i + 1, j), (i + 1, j + 1), (i, j + 1)) for i, j in steps if i + j < n - 1]
    local = np.array(steps) / n
    points = _everywhere(geometry.comm, geometry.maps.at(reference_cell.barycentric(local).T))
    triangles = (
        np.array([[steps.index(c) for c in t] for t in small]) + len(steps) * np.arange(len(points))[:, None, None]
    )
    return local, Triangulation(points[..., 0].ravel(), points[..., 1].ravel(), triangles.reshape(-1, 3))


def _line_count(ax: Axes, triangles: Triangulation, velocity: np.ndarray, flux: float) -> int:
    """As many streamlines, up to 25, as stay apart in all but the fastest twentieth of the picture."""
    u, v = velocity[triangles.triangles].mean(axis=1).T
    x_scale, y_scale = _size_on_paper(ax) / ax.viewLim.size
    steepness = np.hypot(v / x_scale, u / y_scale)  # |∇ψ| on paper
    corners = np.column_stack([triangles.x, triangles.y])[triangles.triangles]  # (triangle, corner, coordinate)
    order = np.argsort(steepness)
    covered = np.cumsum(abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))[order])
    steep = steepness[order[np.searchsorted(covered, 0.95 * covered[-1])]]
    return max(3, int(flux / max(_LINE_GAP * steep, flux / 25.5)))


def streamlines(solution: Solution, ax: Axes | None = None, count: int | None = None) -> Axes:
    """Streamlines over the speed, in 2D: `count` level lines of the stream function, with equal flux between them.

    By default there are as many as the picture has room for, up to 25.
    """
    flow = flow_of(solution)
    if count is not None:
        check_integer("count", count)
    geometry = flow.discrete.geometry
    comm = flow.discrete.comm
    if geometry.dimension != 2:
        raise InputError("streamlines are drawn in 2D only; for 3D, open the VTK output in ParaView")
    rim = Pieces.of_facets(geometry, geometry.on_boundary)
    n = int(np.clip((2e4 / geometry.cell_count) ** 0.5, 1, 12))
    along = np.linspace((1, 0), (0, 1), 2 if geometry.order == 1 else 13)
    outline = _everywhere(comm, geometry.maps[rim.cell].at(along @ rim.barycentric))
    local, triangles = _lattice(geometry, n)
    ax = _frame(ax, np.array([[triangles.x.min(), triangles.y.min()], [triangles.x.max(), triangles.y.max()]]))
    values = _everywhere(comm, flow.values_at(local)).reshape(-1, 2)  # (point, component)
    speed = np.linalg.norm(values, axis=1)
    shading = ax.tripcolor(triangles, speed, shading="gouraud", cmap=_SPEED_COLOURS, vmin=0, rasterized=True)
    _colour_bar(ax, shading, "speed $|u_h|$")
    try:
        basis = flow.discrete.spaces.element("CG", flow.discrete.degree + 1).values(local)
        psi = _everywhere(comm, cell_dofs(stream_function(solution)) @ basis).ravel()
    except InputError:  # flow out of a hole, or round a periodic mesh: trace the lines instead
        x, y = np.meshgrid(*(np.linspace(c.min(), c.max(), 150) for c in (triangles.x, triangles.y)))
        places = locate(geometry, np.column_stack([x.ravel(), y.ravel()]))
        u, v = places.sample(flow.straight_velocity(), piola=True).T.reshape(2, *x.shape)
        room = _size_on_paper(ax) / (2 * _LINE_GAP)  # lines that fit along x and along y
        density = np.clip(room, 3, 30) / 30 if count is None else (count / 25,) * 2
        ax.streamplot(x, y, u, v, color="0.15", linewidth=0.6, density=(density[0], density[1]), arrowsize=0.7)
    else:
        if np.ptp(psi) > 0:
            count = count or _line_count(ax, triangles, values, np.ptp(psi))
            levels = np.linspace(psi.min(), psi.max(), 2 * count + 1)[1::2]
            ax.tricontour(triangles, psi, levels, colors="0.15", linewidths=0.6, linestyles="solid")
    ax.add_collection(LineCollection(list(outline), colors="black", linewidths=1))
    return ax
