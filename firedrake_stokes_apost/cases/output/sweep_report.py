"""A sweep's table, its plot and its page."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from ...adaptivity.stored import answer_to
from ...estimators.goal.answer import Answer
from ...exceptions import InputError
from ...files import write_atomically
from ...parallel.collectives import Comm, on_root
from ...reports.drawing.axes import escaped, save
from ...reports.drawing.ticks import linear_ticks, log_ticks
from ...reports.folder import REPORT
from ...reports.page import block, document, figure, text
from ...reports.study import package_versions
from ...reports.tables import Column, Table, csv_text
from ...reports.units import with_unit
from ..casefile import Case
from ..overrides import Sweep
from .report import BARS, STYLE, settings_table, warning_count, warning_list

FORMAT = "firedrake-stokes-apost sweep"
FORMAT_VERSION = 1
#: The abscissa is logarithmic if its values span this ratio; and then so is an ordinate whose values do.
_LOGARITHMIC = 30


@dataclass(frozen=True)
class Point:
    """The outcome for one value of a sweep."""

    value: float
    folder: str
    #: "converged", "not converged", "solved" if the case has no tolerance, or "failed"; and why the run ended.
    status: str
    reason: str
    #: These two are by the goal's name.
    answers: Mapping[str, Answer] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    dofs: int | None = None
    reynolds: float | None = None
    #: Each warning's message and code.
    warnings: tuple[tuple[str, str], ...] = ()

    @property
    def codes(self) -> str:
        return " ".join(dict.fromkeys(code for _, code in self.warnings))

    @property
    def is_in_doubt(self) -> bool:
        return self.status in ("failed", "not converged")


def _goal_units(points: Sequence[Point]) -> dict[str, str]:
    return {name: unit for point in points for name, unit in point.units.items()}


def _where(sweep: Sweep, values: Sequence[float]) -> str:
    return f"{sweep.name} = {', '.join(f'{value:.15g}' for value in values)} {sweep.unit}".strip()


def sweep_table(sweep: Sweep, points: Sequence[Point]) -> Table:
    columns = {with_unit(sweep.name, sweep.unit): [f"{point.value:.15g}" for point in points]}.items()
    goals = [
        (with_unit(name, unit), [" +/- ".join(p.answers[name].digits()) if p.answers else "" for p in points])
        for name, unit in _goal_units(points).items()
    ]
    others = {
        "status": [point.status for point in points],
        "dofs": [str(point.dofs or "") for point in points],
        "Reynolds number": ["" if point.reynolds is None else f"{point.reynolds:.3g}" for point in points],
        "warnings": [point.codes for point in points],
    }
    notes = [f"At {_where(sweep, [p.value])}: {p.reason.removesuffix('.')}." for p in points if p.is_in_doubt]
    shown = [Column(heading, "", cells) for heading, cells in (*columns, *goals, *others.items()) if any(cells)]
    return Table("The goals, with their error bars", shown, notes)


def _csv(sweep: Sweep, points: Sequence[Point]) -> str:
    units = _goal_units(points)
    goals = [with_unit(f"{name}{part}", unit) for name, unit in units.items() for part in ("", " error")]
    rows: list[list[Any]] = [
        [with_unit(sweep.name, sweep.unit), *goals, "status", "dofs", "reynolds", "warnings", "reason"]
    ]
    for point in points:
        values: list[Any] = [part for answer in point.answers.values() for part in (answer.value, answer.error)]
        rest = [point.status, point.dofs, point.reynolds, point.codes, point.reason]
        rows.append([point.value, *(values or [None] * len(goals)), *rest])
    return csv_text(rows)


def _json(case: Case, sweep: Sweep, points: Sequence[Point]) -> str:
    rows = [
        {key: getattr(point, key) for key in ("value", "folder", "status", "reason", "dofs", "reynolds")}
        | {"goals": [answer_to(answer) | {"unit": point.units[name]} for name, answer in point.answers.items()]}
        | {"warnings": [each[0] for each in point.warnings], "warning_codes": [each[1] for each in point.warnings]}
        for point in points
    ]
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "name": sweep.name, "unit": sweep.unit}
    fixed = {name: value for name, value in case.overrides.items() if name != sweep.name}
    return json.dumps(head | {"values": sweep.numbers, "set": fixed, "points": rows}, indent=1) + "\n"


def earlier_values(folder: Path, name: str) -> list[str]:
    """Those of the sweep that is in this folder, as text, but for the ones that failed."""
    if not (path := folder / "sweep.json").exists():
        return []
    try:
        stored = json.loads(path.read_text())
        failed = [point["value"] for point in stored["points"] if point["status"] == "failed"]
        values = [f"{float(value)!r} {stored['unit']}".strip() for value in stored["values"] if value not in failed]
        swept = stored["name"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path} ({error}). Pass --overwrite to start again") from None
    if swept != name:
        raise InputError(f"{folder} holds a sweep over {swept}. Pass --overwrite to replace it, or another --output")
    return values


def _spans_decades(values: np.ndarray) -> bool:
    return bool(0 < _LOGARITHMIC * values.min() <= values.max())


def _scale(ax: Axes, axis: Axis, values: np.ndarray, is_logarithmic: bool) -> None:
    if is_logarithmic:
        ax.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        log_ticks(axis)
    else:
        linear_ticks(axis, abs(values).max())


def _plot(sweep: Sweep, points: Sequence[Point]) -> Figure:
    units = _goal_units(points)
    figure, panels = plt.subplots(
        len(units), figsize=(6, 0.8 + 2.6 * len(units)), sharex=True, squeeze=False, layout="constrained"
    )
    solved = sorted((point for point in points if point.answers), key=lambda point: point.value)
    x = np.array([point.value for point in solved])
    is_in_doubt = np.array([point.is_in_doubt for point in solved])
    is_logarithmic = _spans_decades(np.array(sweep.numbers))
    for ax, (name, unit) in zip(panels[:, 0], units.items(), strict=True):
        y, errors = np.array([(point.answers[name].value, point.answers[name].error) for point in solved]).T
        label = name
        if is_logarithmic and _spans_decades(-y):  # which only a logarithmic axis can show
            y, label = -y, f"−{name}"
        ax.errorbar(x, y, np.where(np.isinf(errors), math.nan, errors), fmt="o-", markersize=4, linewidth=1, capsize=4)
        if (doubted := is_in_doubt | np.isinf(errors)).any():
            ax.plot(x[doubted], y[doubted], "o", color="C3", markersize=10, fillstyle="none", label="not converged")
        for index, value in enumerate(point.value for point in points if not point.answers):
            ax.axvline(value, color="C3", linestyle=":", label=None if index else "failed")
        if ax.get_legend_handles_labels()[0]:
            ax.legend(fontsize="small")
        ax.set_ylabel(escaped(with_unit(label, unit)))
        ax.grid(True, alpha=0.3)
        _scale(ax, ax.yaxis, y, is_logarithmic and _spans_decades(y))
    ax.set_xlabel(escaped(with_unit(sweep.name, sweep.unit)))
    _scale(ax, ax.xaxis, np.array(sweep.numbers), is_logarithmic)
    return figure


def _page(case: Case, sweep: Sweep, points: Sequence[Point], plot: bytes) -> str:
    counts = {status: sum(point.status == status for point in points) for status in (point.status for point in points)}
    counts["not run yet"] = len(sweep.numbers) - len(points)
    verdict = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
    style = "no" if counts["not run yet"] or any(p.is_in_doubt for p in points) else "yes" if case.has_tolerance else ""
    places = defaultdict(list)
    for point in points:
        for warning in point.warnings:
            places[warning].append(point.value)
    warnings = [(f"at {_where(sweep, values)}: {message}", code) for (message, code), values in places.items()]
    table = sweep_table(sweep, points)
    parts = [
        text("p", f"Of {len(sweep.numbers)} points: {verdict}.", f"verdict {style}"),
        "" if case.has_tolerance else text("p", "Convergence was not checked, since the case sets no tolerance."),
        warning_count(len(warnings)),
        text("h2", "Answers"),
        block("wide", [Table(table.title, table.columns, []).html().replace(" +/- ", " ± ")]),
        *(text("p", note, "no") for note in table.notes),
        text("p", BARS),
        figure(plot, f"Each goal against {sweep.name}. A bar that cannot be seen is smaller than its point."),
        text("h2", "Warnings"),
        warning_list(warnings),
        text("h2", "Set-up"),
        settings_table(case.written, f"The case file, at {sweep.name} = {case.overrides[sweep.name]}"),
        text("p", f"Each point has a report of its own, in a folder beside this page such as {points[0].folder}."),
    ]
    return document(f"{case.name}: a sweep over {sweep.name}", parts, package_versions(), STYLE)


def write_sweep(case: Case, sweep: Sweep, points: Sequence[Point], folder: Path, comm: Comm) -> None:
    """Write the points that have been run so far, at least one of which has answers."""
    on_root(comm, lambda: write_atomically(folder / "sweep.csv", _csv(sweep, points)))
    on_root(comm, lambda: write_atomically(folder / "sweep.json", _json(case, sweep, points)))
    save(_plot(sweep, points), plot := folder / "sweep.png", comm)
    on_root(comm, lambda: write_atomically(folder / REPORT, _page(case, sweep, points, plot.read_bytes())))
