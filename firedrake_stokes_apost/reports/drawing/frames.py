"""What the pictures of meshes and of flows share: axes in the domain's shape, colour bars, and the plane of a cut."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm

from ...exceptions import InputError
from ...parallel.collectives import Comm
from ..values import checked_points
from .axes import axes
from .sections import Section, section
from .ticks import linear_ticks, log_ticks, number

#: A domain more slender than this is stretched, or nothing would show.
_MAX_ASPECT = 25


def everywhere(comm: Comm, array: np.ndarray) -> np.ndarray:
    return np.concatenate(comm.allgather(np.asarray(array)))


def framed(ax: Axes | None, points: np.ndarray, labels: Sequence[str] = ("$x$", "$y$")) -> Axes:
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


def size_on_paper(ax: Axes) -> np.ndarray:
    """The width and height of the axes, in points."""
    figure: Any = ax.figure.figure  # the whole one, if the axes are in a subfigure
    if (layout := figure.get_layout_engine()) is not None:
        layout.execute(figure)
    ax.apply_aspect()
    return np.array(ax.bbox.size) * 72 / figure.dpi


def colour_bar(ax: Axes, artist: ScalarMappable, label: str, extend: str = "neither") -> None:
    wide = ax.viewLim.width > 2 * ax.viewLim.height
    place = {"location": "bottom", "shrink": 0.6, "aspect": 35} if wide else {"location": "right", "shrink": 0.85}
    bar = ax.figure.colorbar(artist, ax=ax, label=label, extend=extend, **place)  # type: ignore[arg-type]
    axis = bar.ax.xaxis if wide else bar.ax.yaxis
    if isinstance(artist.norm, LogNorm):
        log_ticks(axis)
    else:
        linear_ticks(axis, max(map(abs, artist.get_clim())))


def coordinate(direction: np.ndarray) -> str:
    """The distance along a unit vector, as mathematics: "z", or "0.707x - 0.707y"."""
    terms = [f"{c:+.3g}{name}" for c, name in zip(direction.round(3), "xyz", strict=True) if c]
    return "".join(terms).replace("+1", "+").replace("-1", "-").removeprefix("+")


def plane_words(plane: Section) -> str:
    sign = np.sign(plane.normal[abs(plane.normal) > 1e-2][0])
    offset = round(sign * plane.offset, 12 - int(np.log10(abs(plane.polygons).max())))
    offset = offset if abs(plane.normal).max() == 1 else float(f"{offset:.3g}")  # as many digits as the normal has
    return f"section ${coordinate(sign * plane.normal)} = {number(offset)}$"


def checked_section(cells: np.ndarray, point: Sequence[float] | None, normal: Sequence[float] | None) -> Section:
    origin, across = (None if given is None else checked_points([given], 3)[0] for given in (point, normal))
    if across is not None and not across.any():
        raise InputError("the normal of the cut must not be zero")
    plane = section(cells, origin, across)
    if not len(plane.cells):
        raise InputError("the plane of the cut misses the mesh")
    return plane


def in_metres(ax: Axes) -> Axes:
    """Add the unit to the labels of a picture's coordinates, and to the plane of its section."""
    for axis in (ax.xaxis, ax.yaxis):
        name, *remark = axis.get_label_text().split("\n")
        axis.set_label_text("\n".join([f"{name} (m)", *remark]))
    if ax.get_title():
        ax.set_title(f"{ax.get_title()} m", fontsize="medium")
    return ax
