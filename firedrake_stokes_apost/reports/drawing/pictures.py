"""Pictures of meshes. They gather the mesh, so every rank draws the whole of it."""

import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from firedrake import Function, MeshGeometry
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize

from ...estimators.estimates import Estimate
from ...exceptions import InputError
from ...meshes.curved.maps import Maps, map_nodes
from ...meshes.geometry import check_cells
from ...solvers.solution import Solution
from .axes import escaped
from .frames import checked_section, colour_bar, coordinate, everywhere, framed, plane_words, size_on_paper
from .sections import plane_axes

Drawable: TypeAlias = MeshGeometry | Solution | Estimate | Function


def _cells(source: Drawable) -> tuple[Maps, np.ndarray | None]:
    """The maps of all cells, and the value in each if there is one."""
    if isinstance(source, Estimate):
        source = source.indicators
    if not isinstance(source, Function):
        drawn = source.mesh if isinstance(source, Solution) else source
        check_cells(drawn)
        return Maps.of(everywhere(drawn.comm, map_nodes(drawn))), None
    element = source.ufl_element()
    if source.ufl_shape or (element.family(), element.degree()) != ("Discontinuous Lagrange", 0):
        raise InputError(f"only a scalar Function in DG0 can colour the cells, not one in {element}")
    maps, _ = _cells(source.function_space().mesh())
    values = everywhere(source.comm, source.dat.data_ro)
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


def _polygons(ax: Axes, polygons: np.ndarray, values: np.ndarray | None, label: str) -> Axes:
    cell_size = np.sqrt(size_on_paper(ax).prod() / len(polygons))  # in points
    collection = PolyCollection(list(polygons), edgecolors="0.1", linewidths=min(0.5, cell_size / 22))
    ax.add_collection(collection).set_in_layout(False)
    if values is None or not values.any():
        collection.set_facecolor("white")
        return ax
    top = abs(values).max()
    if values.min() < 0:
        collection.set(array=values, cmap="RdBu_r", norm=Normalize(-top, top))
    else:
        low = np.clip(values.min(), 1e-4 * top, top / 2)
        collection.set(array=np.maximum(values, low), cmap="YlOrRd", norm=LogNorm(low, top))
    colour_bar(ax, collection, label, "min" if values.min() < collection.get_clim()[0] else "neither")
    return ax


def mesh(source: Drawable, ax: Axes | None = None) -> Axes:
    """The cells of a mesh or a solution, or those coloured by an Estimate's η_K or a DG0 Function. In 3D, `cut`."""
    maps, values = _cells(source)
    if maps.dimension == 3:
        return cut(source, ax)
    polygons = _bent(maps, maps.corners)
    return _polygons(framed(ax, polygons.reshape(-1, 2)), polygons, values, _label(source))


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
    plane = checked_section(vertices, point, normal)
    frame = plane_axes(vertices, plane)
    polygons = _bent(maps[plane.cells], plane.polygons) @ frame.T
    ax = framed(ax, polygons.reshape(-1, 2), [f"${coordinate(direction)}$" for direction in frame])
    ax.set_title(plane_words(plane), fontsize="medium")
    return _polygons(ax, polygons, None if values is None else values[plane.cells], _label(source))
