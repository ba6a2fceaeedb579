"""The flow along the lines that a case names, as a table and as plots."""

from collections.abc import Mapping
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ...exceptions import InputError
from ...meshes.geometry import Geometry
from ...meshes.locating import Places, locate
from ...reports.drawing.charts import legend
from ...reports.drawing.ticks import less, level_of, linear_ticks, widened
from ...reports.tables import csv_text
from ...reports.units import Units
from ...scheme.flow import Flow
from ..casefile import Line


class Profile(NamedTuple):
    """One row for each point of a line. Outside the fluid, the velocity and the pressure are NaN."""

    distances: np.ndarray
    points: np.ndarray
    velocity: np.ndarray
    pressure: np.ndarray


def _located(geometry: Geometry, name: str, line: Line) -> tuple[np.ndarray, Places]:
    if {len(line.start), len(line.end)} != {geometry.dimension}:
        raise InputError(f"each end of [line.{name}] needs {geometry.dimension} coordinates, as the mesh has")
    points = np.linspace(line.start, line.end, line.samples)
    return points, locate(geometry, points)


def check_lines(geometry: Geometry, lines: Mapping[str, Line]) -> None:
    for name, line in lines.items():
        if not _located(geometry, name, line)[1].counts().any():
            raise InputError(
                f"none of the {line.samples} points of [line.{name}], from {line.start} to {line.end}, lies in the"
                f" mesh, which is {geometry.extent:.3g} across"
            )


def profiles(flow: Flow, lines: Mapping[str, Line]) -> dict[str, Profile]:
    found = {}
    for name, line in lines.items():
        points, places = _located(flow.discrete.geometry, name, line)
        distances = np.linalg.norm(points - points[0], axis=1)
        velocity = places.sample(flow.straight_velocity(), piola=True)
        found[name] = Profile(distances, points, velocity, places.sample(flow.pressure))
    return found


def profiles_csv(found: Mapping[str, Profile], units: Units) -> str:
    axes = "xyz"[: units.dimension]
    head = [units.label(name, "length") for name in ("distance", *axes)]
    head += [*(units.label(f"velocity_{axis}", "velocity") for axis in axes), units.label("pressure", "pressure")]
    rows = [
        [name, *(None if np.isnan(value) else value for value in row)]
        for name, profile in found.items()
        for row in np.column_stack(profile).tolist()
    ]
    return csv_text([["line", *head], *rows])


def profile_plot(profile: Profile, units: Units) -> Figure:
    figure, (upper, lower) = plt.subplots(2, figsize=(6, 4.5), sharex=True, layout="constrained")
    for axis, values, style in zip("xyz", profile.velocity.T, ("-", "--", ":"), strict=False):
        upper.plot(profile.distances, values, style, label=f"$u_{axis}$")
    legend(upper)
    low, high = np.nanmin(profile.pressure), np.nanmax(profile.pressure)
    level = level_of(low, high)
    lower.plot(profile.distances, profile.pressure - level, "k")
    lower.update_datalim([(0, limit - level) for limit in widened(low, high)])
    lower.autoscale_view()
    upper.set_ylabel(units.label("velocity", "velocity"))
    lower.set_ylabel(units.label(less("pressure", level), "pressure"))
    for ax in (upper, lower):
        ax.set_xlim(*profile.distances[[0, -1]])
        ax.grid(True, alpha=0.3)
        linear_ticks(ax.yaxis, max(map(abs, ax.get_ylim())))
    lower.set_xlabel(units.label("distance along the line", "length"))
    linear_ticks(lower.xaxis, profile.distances[-1])
    return figure
