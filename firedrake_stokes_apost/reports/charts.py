"""Charts of a study's or an adaptive run's rows."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from ..adaptivity import History
from ..exceptions import InputError
from ..records import Record
from .axes import axes, plain
from .study import Study

Rows = Study | History


def _abscissa(rows: Rows, ax: Axes) -> np.ndarray:
    """Set up the x axis, and return each row's place on it."""
    if not isinstance(rows, Rows):
        raise InputError(f"a chart needs a Study or the History of adapt, not {rows!r}")
    kind = rows.kind if isinstance(rows, Study) else "adaptive"
    name, label = {"p": ("degree", "degree $p$"), "viscosity": ("viscosity", r"viscosity $\mu$")}.get(
        kind, ("dofs", "dofs")
    )
    ax.set(xlabel=label, xscale="linear" if kind == "p" else "log")
    if kind == "p":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(True, alpha=0.3)
    return np.array([getattr(record, name) for record in rows.records], dtype=float)


def _values(records: Sequence[Record], name: str) -> np.ndarray:
    return np.array([getattr(record, name) or math.nan for record in records])


def _reference_slope(ax: Axes, x: np.ndarray, y: np.ndarray, slope: Fraction, colour: ColorType) -> None:
    known = np.isfinite(y)
    if known.sum() > 1:
        x, y = x[known], y[known]
        ends = np.array([max(x[0], x[-1] / 10), x[-1]])
        line = 0.5 * y[-1] * (ends / x[-1]) ** -float(slope)
        ax.plot(ends, line, ":", color=colour, linewidth=1.2)
        place = (math.sqrt(ends.prod()), math.sqrt(line.prod()))
        ax.annotate(f"$-{slope}$", place, xytext=(-2, -2), textcoords="offset points", ha="right", va="top", fontsize=8)


def convergence(rows: Rows, ax: Axes | None = None, label: str | None = None, scaled: bool = False) -> Axes:
    """The error (solid) and η (dashed), with the optimal slope dofs^(−p/d) (dotted). Crosses are at round-off.

    Call it again with the same axes and a `label` for each study to compare. `scaled`, and any
    viscosity sweep, divides by √μ.
    """
    ax = axes(ax)
    x, records = _abscissa(rows, ax), rows.records
    kind = rows.kind if isinstance(rows, Study) else "adaptive"
    scaled = scaled or kind == "viscosity"
    scale = np.sqrt(_values(records, "viscosity")) if scaled else 1.0
    error, eta, floor = (
        _values(records, "error") / scale,
        _values(records, "estimate") / scale,
        [r.at_floor for r in records],
    )
    has_error = records[0].error is not None
    eta_label = r"$\eta$" if label is None else None if has_error else plain(label)
    (line,) = ax.plot(x, eta, "--s", markersize=3, markerfacecolor="none", linewidth=1, label=eta_label)
    colour = line.get_color()
    own = "error, adaptive" if isinstance(rows, Study) and rows.uniform else "error"
    if has_error:
        ax.plot(x, error, "-o", markersize=3, color=colour, label=own if label is None else plain(label))
    lower = error if has_error else eta
    ax.plot(x[floor], lower[floor], "kx")
    if kind in ("h", "adaptive"):
        d = rows.settings["dimension"] if isinstance(rows, Study) else rows.solution.mesh.geometric_dimension
        _reference_slope(ax, x, np.where(floor, math.nan, lower), Fraction(records[0].degree, d), colour)
    if isinstance(rows, Study) and rows.uniform is not None:
        convergence(rows.uniform, ax, f"{rows.quantity}, uniform" if label is None else f"{label}, uniform", scaled)
    name = r"error (solid) and $\eta$ (dashed)" if has_error else r"$\eta$"
    ax.set(
        yscale="log" if np.isfinite(eta).any() else "linear", ylabel=name + (r", over $\sqrt{\mu}$" if scaled else "")
    )
    ax.legend(fontsize=8)
    return ax


def effectivity(rows: Rows, ax: Axes | None = None, label: str | None = None) -> Axes:
    """η over the error, in the rows above round-off."""
    if isinstance(rows, Rows) and rows.records[0].error is None:
        raise InputError("there is no effectivity without an exact solution")
    ax = axes(ax)
    x = _abscissa(rows, ax)
    values = np.where([record.at_floor for record in rows.records], math.nan, _values(rows.records, "effectivity"))
    ax.plot(x, values, "-o", markersize=3, label=label and plain(label))
    ax.set(ylabel="effectivity", ylim=(0, 1.1 * max(ax.dataLim.ymax, 1)))
    if label is not None:
        ax.legend(fontsize=8)
    return ax


def shares(rows: Rows, ax: Axes | None = None) -> Axes:
    """Each term's share of η², with its weight in the bound that won."""
    ax = axes(ax)
    x = _abscissa(rows, ax)
    names = list(dict.fromkeys(name for record in rows.records for name in record.shares))
    ax.stackplot(
        x, [[record.shares.get(name, 0.0) for record in rows.records] for name in names], labels=map(plain, names)
    )
    ax.set(ylabel=r"share of $\eta^2$", ylim=(0, 1))
    ax.margins(x=0)
    ax.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return ax
