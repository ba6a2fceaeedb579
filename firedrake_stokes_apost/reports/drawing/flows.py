"""Pictures of a flow's speed and pressure. Every rank draws the whole of each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize

from ...exceptions import InputError, check_integer
from ...meshes.geometry import search_tree
from ...meshes.locating import locate
from ...problem.goals import Place
from ...scheme.flow import Flow
from ...solvers.solution import Solution, flow_of
from ..units import Units
from ..values import facets_of, stream_function
from .frames import colour_bar, in_metres, size_on_paper
from .ticks import less, level_of, widened
from .views import Samples, View

#: The gap, in points, that keeps two streamlines apart in print; and that between two arrows.
_LINE_GAP = 4.0
_ARROW_GAP = 15.0
#: The colour map of the speed, without its dark end, on which the streamlines would be lost.
_SPEED_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.65, 256)))
#: The share of the picture, at either end of the pressure's range, that a singular corner may take up.
_PEAK = 0.002


def _line_count(ax: Axes, paper: np.ndarray, samples: Samples, velocity: np.ndarray, flux: float) -> int:
    """As many streamlines, up to 25, as stay apart in all but the fastest twentieth of the picture."""
    u, v = velocity[samples.triangles.triangles].mean(axis=1).T
    x_scale, y_scale = paper / ax.viewLim.size
    (steep,) = samples.quantiles(np.hypot(v / x_scale, u / y_scale), [0.95])  # |∇ψ| on paper
    return max(3, int(flux / max(_LINE_GAP * steep, flux / 25.5)))


def _draw_streamlines(
    ax: Axes, paper: np.ndarray, solution: Solution, samples: Samples, velocity: np.ndarray, count: int | None
) -> None:
    try:
        psi = samples.of(stream_function(solution))
    except InputError:  # flow out of a hole, or round a periodic mesh: trace the lines instead
        flow = flow_of(solution)
        x, y = np.meshgrid(np.linspace(*ax.get_xlim(), 150), np.linspace(*ax.get_ylim(), 150))
        places = locate(flow.discrete.geometry, np.column_stack([x.ravel(), y.ravel()]))
        u, v = places.sample(flow.straight_velocity(), piola=True).T.reshape(2, *x.shape)
        room = paper / (2 * _LINE_GAP)  # lines that fit along x and along y
        density = np.clip(room, 3, 30) / 30 if count is None else (count / 25,) * 2
        ax.streamplot(x, y, u, v, color="0.15", linewidth=0.6, density=(density[0], density[1]), arrowsize=0.7)
        return
    if (flux := np.ptp(seen := psi[samples.seen])) > 0:
        count = count or _line_count(ax, paper, samples, velocity, flux)
        levels = np.linspace(seen.min(), seen.max(), 2 * count + 1)[1::2]
        ax.tricontour(samples.triangles, psi, levels, colors="0.15", linewidths=0.6, linestyles="solid")


def _draw_arrows(
    ax: Axes, paper: np.ndarray, samples: Samples, velocity: np.ndarray, top: float, gap: float = _ARROW_GAP
) -> None:
    """Arrows of the velocity within the plane, at the samples nearest to a grid. The speed `top` has the longest."""
    counts = np.maximum(paper // gap, 3).astype(int)
    places = (samples.points - ax.viewLim.min) / ax.viewLim.size * counts
    distances, nearest = search_tree(places).query(np.array(list(np.ndindex(*counts))) + 0.5)
    nearest = nearest[(distances < 0.4) & (np.linalg.norm(velocity[nearest], axis=1) > 0.04 * top)]
    if len(nearest):
        style: dict[str, Any] = {"units": "inches", "width": 0.009, "headwidth": 4, "color": "0.15", "pivot": "middle"}
        ax.quiver(*samples.points[nearest].T, *velocity[nearest].T, angles="xy", scale=top * 80 / _ARROW_GAP, **style)


def view_of(
    flow: Flow, around: Place | None, point: Sequence[float] | None = None, normal: Sequence[float] | None = None
) -> View:
    flow.discrete.geometry.check_unmoved()
    return View(flow.discrete.geometry, None if around is None else facets_of(flow, around, True), point, normal)


def draw_speed(
    solution: Solution, view: View, ax: Axes | None, is_si: bool, count: int | None = None, arrows: bool = True
) -> Axes:
    flow = flow_of(solution)
    ax = view.axes(ax)
    samples = view.subdivided()
    velocity = samples.of(flow.straight_velocity(), piola=True)
    sizes = np.linalg.norm(velocity, axis=1)
    top = sizes[samples.seen].max()
    shading = ax.tripcolor(
        samples.triangles, sizes, shading="gouraud", cmap=_SPEED_COLOURS, vmin=0, vmax=top or 1.0, rasterized=True
    )
    shading.set_in_layout(False)  # measuring it would make a path of each triangle
    colour_bar(ax, shading, Units(flow.discrete.dimension, is_si).label("speed $|u_h|$", "velocity"))
    paper = size_on_paper(ax)
    if flow.discrete.dimension == 2:
        _draw_streamlines(ax, paper, solution, samples, velocity, count)
        if arrows:  # which show only the direction
            _draw_arrows(
                ax, paper, samples, velocity / np.where(sizes > 1e-3 * top, sizes, np.inf)[:, None], 1.3, 3 * _ARROW_GAP
            )
    else:
        _draw_arrows(ax, paper, samples, velocity @ view.frame.T, top)
    view.draw_outline(ax)
    return in_metres(ax) if is_si else ax


def draw_pressure(solution: Solution, view: View, ax: Axes | None, is_si: bool) -> Axes:
    flow = flow_of(solution)
    if flow.pressure is None:
        raise InputError("the solution has no pressure; give one to Solution.from_velocity")
    ax = view.axes(ax)
    samples = view.subdivided()
    values = samples.of(flow.pressure)
    least, most = values[samples.seen].min(), values[samples.seen].max()
    low, high = samples.quantiles(values[samples.triangles.triangles].mean(axis=1), [_PEAK, 1 - _PEAK])
    # The scale leaves a peak out only if that would take up much of it.
    low, high = max(least, low - 0.3 * (high - low)), min(most, high + 0.3 * (high - low))
    level = level_of(low, high)
    low, high = widened(low, high)
    limits = Normalize(low - level, high - level)
    shading = ax.tripcolor(
        samples.triangles, values - level, shading="gouraud", norm=limits, cmap="viridis", rasterized=True
    )
    shading.set_in_layout(False)
    extend = [["neither", "max"], ["min", "both"]][int(low > least)][int(high < most)]
    colour_bar(
        ax, shading, Units(flow.discrete.dimension, is_si).label(less("pressure $P_h$", level), "pressure"), extend
    )
    view.draw_outline(ax)
    return in_metres(ax) if is_si else ax


def streamlines(solution: Solution, ax: Axes | None = None, count: int | None = None) -> Axes:
    """Streamlines over the speed, in 2D: `count` level lines of the stream function, with equal flux between them.

    By default there are as many as the picture has room for, up to 25.
    """
    flow = flow_of(solution)
    if count is not None:
        check_integer("count", count)
    if flow.discrete.dimension != 2:
        raise InputError("streamlines are drawn in 2D only; for 3D, use plot.speed, or open the VTK output in ParaView")
    return draw_speed(solution, view_of(flow, None), ax, False, count, arrows=False)


def speed(
    solution: Solution,
    ax: Axes | None = None,
    *,
    around: Place | None = None,
    point: Sequence[float] | None = None,
    normal: Sequence[float] | None = None,
    si: bool = False,
) -> Axes:
    """The speed, with arrows of the flow. In 2D it has streamlines too, and in 3D it is on a section, as in `cut`.

    `around` names a boundary or several, for a close-up. With `si`, the labels have SI units.
    """
    return draw_speed(solution, view_of(flow_of(solution), around, point, normal), ax, si)


def pressure(
    solution: Solution,
    ax: Axes | None = None,
    *,
    around: Place | None = None,
    point: Sequence[float] | None = None,
    normal: Sequence[float] | None = None,
    si: bool = False,
) -> Axes:
    """The pressure, with the arguments of `speed`. A pointed end of the colour bar means that a peak goes beyond it."""
    return draw_pressure(solution, view_of(flow_of(solution), around, point, normal), ax, si)
