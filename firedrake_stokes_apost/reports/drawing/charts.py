"""Charts of a study's or an adaptive run's rows."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from ...adaptivity.loop import History
from ...adaptivity.records import Comparison, Record, by_estimator, goal_history, goal_names
from ...adaptivity.smoothness import is_analytic
from ...exceptions import InputError, check_choice
from ...problem.goals import Goal
from ..names import estimator_words, term_colour, term_names, term_symbol, term_words
from ..study import Study
from ..units import with_unit
from .axes import axes, escaped
from .ticks import linear_ticks, log_ticks

Rows = Study | History

#: What a chart may be drawn against -> (the record's field, the axis's label)
_ABSCISSAE = {
    "h": ("h_mean", r"mesh size $h = (|\Omega|\,/\,\mathrm{cells})^{1/%d}$"),
    "dofs": ("dofs", "degrees of freedom"),
    "degree": ("degree", "degree $p$"),
    "viscosity": ("viscosity", r"viscosity $\mu$"),
}
_MARKERS = "osD^vPX<>"
#: The starts of the legend's entries that belong to no single curve.
_FLOOR = "at round-off"
_BRACKET = "proved bracket", "bracket, not proved"
_SLOPE = r"$\propto"


def _as_study(rows: Rows) -> Study:
    if isinstance(rows, Study):
        return rows
    if not isinstance(rows, History):
        raise InputError(f"a chart needs a Study or the History of adapt, not {rows!r}")
    exact = rows.solution.problem.exact
    smooth = exact is not None and is_analytic([*exact.velocity, exact.pressure])
    settings = {"dimension": rows.solution.mesh.geometric_dimension, "rate_limit": math.inf if smooth else None}
    return Study("adaptive", rows.records, settings, {})


def _abscissa(study: Study, ax: Axes, against: str | None) -> str:
    """Set up the x axis, and return what it shows. Axes that already hold a chart keep theirs."""
    taken = ax.xaxis.get_gid() if ax.has_data() and ax.xaxis.get_gid() in _ABSCISSAE else None
    if against is not None:
        check_choice("against", against, _ABSCISSAE)
        if taken not in (None, against):
            raise InputError(
                f"these axes already hold a chart against {taken}, so this one cannot be against {against}"
            )
    against = against or taken or study._abscissa or "viscosity"
    if taken is None:
        ax.xaxis.set_gid(against)
        ax.set_xlabel(_ABSCISSAE[against][1].replace("%d", str(int(study.settings["dimension"]))))
        if against == "degree":
            linear_ticks(ax.xaxis, integer=True)
        else:
            ax.set_xscale("log")
            log_ticks(ax.xaxis)
    ax.update_datalim([(x, 1) for x in _places(study, against)], updatey=False)  # also rows with nothing to draw
    return against


def _values(records: Sequence[Record | Comparison], name: str) -> np.ndarray:
    return np.array([getattr(record, name) or math.nan for record in records], dtype=float)


def _places(run: Study, against: str) -> np.ndarray:
    return _values(run.records, _ABSCISSAE[against][0])


def _joined(*words: str | None) -> str | None:
    """A legend's entry from those of its parts that are given."""
    return ", ".join(filter(None, words)) or None


def _labelled_runs(study: Study, label: str | None) -> list[tuple[Study, str | None]]:
    return [
        (run, _joined(escaped(label or ""), escaped(solver or ""), f"$p = {degree}$" if degree else None))
        for run, (solver, degree) in zip(study._runs(), study._run_names(), strict=True)
    ]


def _by_estimator(run: Study, figure: str) -> dict[str, np.ndarray]:
    """A figure of each estimator that needs a label: one of several, or one for which another stood in."""
    found = {}
    for name in by_estimator(run.records[0]):
        rows = [by_estimator(record)[name] for record in run.records]
        stand_ins = [row.stand_in for row in rows if row.stand_in]
        label = r"$\eta$" if name is None else escaped(name)
        if stand_ins:
            label += f" ({'here' if len(stand_ins) == len(rows) else 'in part'}: {stand_ins[0]})"
        if stand_ins or name is not None:
            found[label] = _values(rows, figure)
    return found


def _next_marker(ax: Axes) -> str:
    """A marker that the axes do not have yet, so that the curves differ without colour too."""
    used = {line.get_marker() for line in ax.lines}
    return next((marker for marker in _MARKERS if marker not in used), _MARKERS[len(ax.lines) % len(_MARKERS)])


def legend(ax: Axes) -> None:
    """The curves, then the slopes and marks; beside the axes if there are so many that they would hide something."""
    last = (_SLOPE, _FLOOR, *_BRACKET)
    entries = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1].startswith(last))
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
    if entries:
        ax.legend(*zip(*entries, strict=True), fontsize="small", **(place if len(entries) > 4 else {}))


def _is_new(ax: Axes, label: str) -> bool:
    return all(line.get_label() != label for line in ax.lines)


def _reference_slope(ax: Axes, run: Study, against: str, y: np.ndarray, curve: Line2D) -> None:
    """A dotted line below the end of `y`. A flow of unknown smoothness gets one only if it is refined adaptively."""
    rate = run.optimal_rate or (run._smooth_rate if run.kind == "adaptive" else None)
    known = np.isfinite(y)
    if rate is None or against not in ("h", "dofs") or known.sum() < 2:
        return
    d = run.settings["dimension"]
    x = _places(run, against)[known]
    y = y[known]
    in_h = rate if run.kind == "h" else rate * d
    base, slope, reach = ("h", in_h, 4.0) if against == "h" else (r"\mathrm{dofs}", -in_h / d, 10.0)
    fraction = Fraction(slope).limit_denominator(3)
    power = "" if slope == 1 else f"^{{{fraction}}}" if abs(fraction - slope) < 1e-9 else f"^{{{slope:.3g}}}"
    meaning = "smooth flow" if not run.optimal_rate else "optimal" if rate == run._smooth_rate else "singular limit"
    if _is_new(ax, label := f"{_SLOPE} {base}{power}$ ({meaning})"):
        ends = np.array([np.clip(x[0], x[-1] / reach, x[-1] * reach), x[-1]])
        spanned = (ends.min() <= x) & (x <= ends.max())
        line = (y / x**slope)[spanned].min() * ends**slope
        gap = np.clip((y.max() / y.min()) ** 0.1, 1.15, 2)  # near enough to be seen to belong to the curve
        ax.plot(ends, line / gap, ":", color=curve.get_color(), alpha=curve.get_alpha(), linewidth=1.4, label=label)


def _bracket(ax: Axes, run: Study, against: str, scales: np.ndarray | float, colour: ColorType) -> None:
    """Shade what lies between the guaranteed bounds, each over its row's scale."""
    for name in by_estimator(run.records[0]):
        rows = [by_estimator(record)[name] for record in run.records]
        lower, upper = (_values(rows, figure) / scales for figure in ("lower", "estimate"))
        if np.isfinite(lower).any():
            label = _BRACKET[any(row.guaranteed is False for row in rows)]
            is_new = all(each.get_label() != label for each in ax.collections)
            ax.fill_between(
                _places(run, against), lower, upper, color=colour, alpha=0.2, linewidth=0, label=label * is_new
            )


def _curves(ax: Axes, run: Study, against: str, scaled: bool, run_name: str | None, **style: Any) -> ColorType:
    """Draw each η and the error, and return their colour. A run among others has a name, and one entry for both."""
    labels: tuple[str | None, str | None] = (r"estimate $\eta$", "error")
    if run_name is not None:
        labels = (None, run_name) if run.quantity == "error" else (run_name, None)
    x = _places(run, against)
    floor = np.array([record.at_floor for record in run.records])
    scale = np.sqrt(_values(run.records, "viscosity")) if scaled else 1.0
    eta, error = (_values(run.records, name) / scale for name in ("estimate", "error"))
    (line,) = ax.plot(x, eta, "--", markerfacecolor="none", linewidth=1, label=labels[0], **style)
    style["color"] = line.get_color()
    if run.quantity == "error":
        ax.plot(x, error, "-", label=labels[1], **style)
    for index, (name, values) in enumerate(_by_estimator(run, "estimate").items()):
        words = _joined(name, run_name)
        if index == 0:
            line.set_label(words)
        else:
            own: dict[str, Any] = style | {"marker": _next_marker(ax), "linestyle": (0, (6, 2, *(1, 2) * index))}
            ax.plot(x, values / scale, markerfacecolor="none", linewidth=1, label=words, **own)
    _bracket(ax, run, against, scale, line.get_color())
    measured = error if run.quantity == "error" else eta
    ax.plot(
        x[floor], measured[floor], "kx", markersize=8, label=_FLOOR if floor.any() and _is_new(ax, _FLOOR) else None
    )
    _reference_slope(ax, run, against, np.where(floor, math.nan, np.fmin(eta, error)), line)
    return line.get_color()


def convergence(
    rows: Rows, ax: Axes | None = None, label: str | None = None, scaled: bool = False, *, against: str | None = None
) -> Axes:
    """The error (solid) and η (dashed) for each solver and degree, with the optimal slope (dotted).

    Crosses are at round-off. Further estimators have dash-dotted lines. The guaranteed bounds have a band between them.
    An h-study is drawn against h and an adaptive one against the dofs, unless `against` is "h" or "dofs".
    Call it again with the same axes and a `label` for each study to compare. `scaled`, and any
    viscosity sweep, divides by √μ.
    """
    study = _as_study(rows)
    ax = axes(ax, (7.5, 4.5) if len(study._runs()) > 1 or study.uniform else (6, 4.5))
    against = _abscissa(study, ax, against)
    scaled = scaled or study.kind == "viscosity"
    has_error = study.quantity == "error"

    for run, name in _labelled_runs(study, label):
        style = {"marker": _next_marker(ax), "markersize": 4 if len(run.records) < 15 else 2.5}
        colour = _curves(ax, run, against, scaled, _joined(name, "adaptive" if run.uniform else None), **style)
        if run.uniform is not None:
            paler = {"color": colour, "alpha": 0.45, "markersize": 6}
            _curves(ax, run.uniform, against, scaled, _joined(name, "uniform"), **style | paler)
    if any(record.estimate for record in study.records):
        ax.set_yscale("log")
        log_ticks(ax.yaxis)
    ylabel = r"error (solid) and estimate $\eta$ (dashed)" if has_error else r"estimate $\eta$"
    ylabel = with_unit(ylabel, study.settings.get("units", {}).get("estimate", ""))
    ax.set_ylabel(ylabel + (r", over $\sqrt{\mu}$" if scaled else ""))
    ax.grid(True, alpha=0.3)
    legend(ax)
    return ax


def effectivity(rows: Rows, ax: Axes | None = None, label: str | None = None, *, against: str | None = None) -> Axes:
    """η over the error, in the rows above round-off. The arguments are those of `convergence`."""
    study = _as_study(rows)
    if study.quantity != "error":
        raise InputError("there is no effectivity without an exact solution")
    ax = axes(ax)
    against = _abscissa(study, ax, against)
    for run, name in _labelled_runs(study, label):
        floor = [record.at_floor for record in run.records]
        size = 4 if len(run.records) < 15 else 2.5
        curves = _by_estimator(run, "effectivity") or {"": _values(run.records, "effectivity")}
        for estimator, values in curves.items():
            words = _joined(estimator, name)
            shown = np.where(floor, math.nan, values)
            ax.plot(_places(run, against), shown, marker=_next_marker(ax), markersize=size, label=words)
        errors = np.where(floor, math.nan, _values(run.records, "gradient_error"))
        _bracket(ax, run, against, errors, ax.lines[-1].get_color())
    ax.set(ylabel=r"effectivity $\eta\,/\,$error", ylim=(0, 1.1 * max(ax.dataLim.y1, 1)))
    ax.grid(True, alpha=0.3)
    legend(ax)
    return ax


def _settling(ax: Axes, study: Study, name: str) -> None:
    rows, answers = zip(*goal_history(study.records, name), strict=True)
    _abscissa(study, ax, "dofs")
    x = _values(rows, "dofs")
    last = answers[-1]
    change, errors = np.array([[answer.value - last.value, answer.error] for answer in answers]).T
    errors[np.isinf(errors)] = math.nan
    ax.fill_between(x, change - errors, change + errors, alpha=0.25, label="error bar")
    ax.plot(x, change, "o-", markersize=3, label="value")
    if (sizes := errors[errors > 0]).size:
        ax.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(sizes.min())), linscale=0.7)
        ax.set_ylim(np.array([-2, 2]) * max(sizes.max(), abs(change).max()))
        ax.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
    unit = study.settings.get("units", {}).get("goals", {}).get(name, "")
    ax.set(title=escaped(last.text(unit).replace("+/-", "±")), ylabel=with_unit("value less the last value", unit))
    ax.grid(True, alpha=0.3)
    legend(ax)


def goals(rows: Rows, ax: Axes | None = None, *, goal: Goal | str | None = None) -> Axes:
    """How each goal settles on its last value, within its error bars, on an axis that is logarithmic both ways.

    Several goals get a new figure with a panel for each, and the last is returned. `goal` picks one.
    """
    study = _as_study(rows)
    if not (names := goal_names(study.records)):
        raise InputError("the run has no goal; pass one to adapt")
    if goal is not None:
        check_choice("the goal", str(goal), names)
        names = [str(goal)]
    if len(names) == 1:
        panels = [axes(ax)]
    elif ax is None:
        panels = plt.subplots(len(names), figsize=(6, 0.5 + 2.8 * len(names)), sharex=True, layout="constrained")[1]
    else:
        raise InputError("one pair of axes holds one goal; say which with goal=, or pass no axes")
    for panel, name in zip(panels, names, strict=True):
        _settling(panel, study, name)
    for panel in panels[:-1]:
        panel.set_xlabel("")
    return panels[-1]


def _stack(ax: Axes, run: Study, names: list[str], bounds: list[str]) -> None:
    against = _abscissa(run, ax, None)
    places = _places(run, against)
    order = np.argsort(places, kind="stable")
    x = places[order]
    records = [run.records[index] for index in order]
    if len(records) == 1:  # a band, for there is nothing to join
        x = x + (-0.5, 0.5) if against == "degree" else x * (0.8, 1.25)
        records = records * 2
    ax.stackplot(
        x,
        [[record.shares.get(name, 0.0) for record in records] for name in names],
        labels=[f"{term_symbol(name)}: {escaped(term_words(name))}" for name in names],
        colors=list(map(term_colour, names)),
        edgecolor="white",
        linewidth=0.4,
    )
    for bound in bounds:
        rows = places[[record.bound == bound for record in run.records]]
        fill = "white" if bound == "nedelec" else "black"
        words = escaped(estimator_words(bound))
        style: dict[str, Any] = {"markerfacecolor": fill, "markersize": 5, "clip_on": False, "in_layout": False}
        ax.plot(rows, np.ones(len(rows)), "kv", label=rf"$\eta$ is the {words} bound", **style)
    ax.set(ylim=(0, 1))
    ax.margins(x=0)


def shares(rows: Rows, ax: Axes | None = None) -> Axes:
    """Each term's share of η², with its weight in the bound that won. Marks along the top show which that was.

    A study of several solvers or degrees gets a new figure with a panel for each, and the last is returned.
    """
    study = _as_study(rows)
    runs = _labelled_runs(study, None)
    if not any(record.shares for record in study.records):
        raise InputError("an estimator of your own has no terms, so there are no shares to draw")
    if len(runs) == 1:
        panels = [axes(ax, (7.5, 4))]
    elif ax is None:
        panels = plt.subplots(len(runs), figsize=(7.5, 1 + 1.7 * len(runs)), sharex=True, layout="constrained")[1]
    else:
        raise InputError(
            "one pair of axes holds the shares of one degree and one solver; pass a part of study.by_degree() or"
            " study.by_solver(), or no axes"
        )
    names = term_names(record.shares for record in study.records)
    names = [name for name in names if any(record.shares.get(name) for record in study.records)] or names
    for panel, (run, name) in zip(panels, runs, strict=True):
        _stack(panel, run, names, sorted({record.bound for record in study.records}))
        panel.set_ylabel(r"share of $\eta^2$" + (f",\n{name}" if name else ""))
    for panel in panels[:-1]:
        panel.set_xlabel("")
    place: dict[str, Any] = {"fontsize": "small", "reverse": True, "frameon": False}
    if len(runs) == 1:
        panels[0].legend(loc="center left", bbox_to_anchor=(1.01, 0.5), **place)
    else:
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", **place)
    return panels[-1]
