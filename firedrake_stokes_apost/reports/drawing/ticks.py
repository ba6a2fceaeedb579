"""Ticks whose labels never overprint: they are measured against the room that the axis has when it is drawn."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter


def number(value: float, power: bool | None = None) -> str:
    """Mathematics for `value`, without dollars; with a power of ten if it is very large or small, or on demand."""
    if power is None:
        power = not 1e-3 <= abs(value) < 1e5
    if not power or value == 0:
        return f"{value + 0.0:.10g}"
    mantissa, exponent = f"{value:.9e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):.10g}{{\times}}"
    return f"{factor}10^{{{int(exponent)}}}"


def _font(axis: Any) -> Any:
    return axis.get_major_ticks(1)[0].label1.get_fontproperties()


def _fit(axis: Any, ticks: np.ndarray) -> bool:
    """Whether the labels of these ticks would leave a gap between them."""
    horizontal = axis.axis_name == "x"
    font = _font(axis)
    em = font.get_size_in_points()
    box = axis.axes.bbox
    length = (box.width if horizontal else box.height) * 72 / axis.axes.figure.dpi
    scaled = axis.get_transform().transform
    places = scaled(ticks) * length / np.ptp(scaled(axis.get_view_interval()))
    if not horizontal:
        return bool((np.diff(places) >= 1.7 * em).all())
    labels = axis.get_major_formatter().format_ticks(ticks)
    widths = np.array([text_to_path.get_text_width_height_descent(text, font, "$" in text)[0] for text in labels])
    return bool((np.diff(places) >= (widths[1:] + widths[:-1]) / 2 + em).all())


def _within(ticks: Any, low: float, high: float) -> np.ndarray:
    ticks = np.asarray(ticks)
    return ticks[(low - 1e-10 * abs(low) <= ticks) & (ticks <= high + 1e-10 * abs(high))]


def _even_ticks(low: float, high: float, steps: tuple[int, ...], integer: bool = False) -> Iterator[np.ndarray]:
    """Evenly spaced round numbers, from many to one."""
    for bins in range(9, 0, -1):
        locator = MaxNLocator(bins, steps=steps, integer=integer, min_n_ticks=1)
        yield (ticks := _within(locator.tick_values(low, high), low, high))
    yield ticks[:1]


def _remembered(choose: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For a locator's call. Matplotlib asks many times for the ticks of an axis that has not changed."""

    def call(locator: Any) -> np.ndarray:
        axis = locator.axis
        known = vars(locator).setdefault("_chosen", {})
        state = (*axis.get_view_interval(), *(axis.axes.bbox.size / axis.axes.figure.dpi), _font(axis).get_size())
        if state not in known:
            known[state] = choose(locator)
        return known[state]

    return call


class _LinearFormatter(ScalarFormatter):
    """Only the power of ten at the axis's end is set as mathematics, which is slow."""

    def get_offset(self) -> str:
        self.set_useMathText(True)
        offset = super().get_offset()
        self.set_useMathText(False)
        return offset


class _LinearLocator(MaxNLocator):
    def __init__(self, integer: bool) -> None:
        super().__init__(integer=integer)
        self.integer = integer

    @_remembered
    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return next(ticks for ticks in _even_ticks(low, high, (1, 2, 5), self.integer) if _fit(self.axis, ticks))


class _LogLocator(LogLocator):
    """Powers of ten where the axis spans three; otherwise the roundest numbers that give three labels."""

    @_remembered
    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        exponents = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        choices = [_within(10.0 ** exponents[exponents % n == 0], low, high) for n in range(1, len(exponents) + 1)]
        if len(choices[0]) < 3:
            multiples = [np.outer(10.0**exponents, m).ravel() for m in ((1, 3), (1, 2, 5), (1, 2, 3, 5))]
            choices += [_within(ticks, low, high) for ticks in multiples]
            choices += [ticks for steps in ((1, 2, 5), (3, 4)) for ticks in list(_even_ticks(low, high, steps))[::-1]]
        fitting = [ticks for ticks in choices if len(ticks) <= 10 and _fit(self.axis, ticks)]
        return max(fitting, key=lambda ticks: min(len(ticks), 3), default=choices[0][:1])

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        """Values that differ only by round-off are drawn as the level line that they are."""
        low, high = super().view_limits(vmin, vmax)
        return (low / 2, high * 2) if high < 1.01 * low else (low, high)


class _LogFormatter(Formatter):
    """Either all the labels of an axis have powers of ten, or none has."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"${number(x)}$"

    def format_ticks(self, values: Any) -> list[str]:
        decades = all(abs(math.log10(value) - round(math.log10(value))) < 1e-9 for value in values)
        power = decades or not all(1e-3 <= value < 1e5 for value in values)
        # Mathematics is slow to set, and plain digits need none.
        return [f"${number(value, power)}$" if power else number(value, power) for value in values]


def log_ticks(axis: Axis) -> None:
    """For an axis that already has a logarithmic scale."""
    axis.set_major_locator(_LogLocator())
    axis.set_major_formatter(_LogFormatter())
    axis.set_minor_formatter(NullFormatter())


def level_of(low: float, high: float) -> float:
    """A round number to take off values that vary little against their size, as a pressure may. Else it is zero."""
    if not 1e-10 * abs(low) < high - low < 0.01 * abs(low):
        return 0.0
    return round((low + high) / 2, -math.ceil(math.log10(high - low)))


def widened(low: float, high: float) -> tuple[float, float]:
    """These limits; or wider ones, if they differ by round-off alone."""
    margin = 0.1 * (abs(low) or 10) if high - low <= 1e-10 * abs(low) else 0.0
    return low - margin, high + margin


def less(words: str, level: float) -> str:
    """The label of values that have had `level` taken off."""
    return f"{words} {'−' if level > 0 else '+'} {abs(level):.12g}" if level else words


def linear_ticks(axis: Axis, size: float = 1.0, integer: bool = False) -> None:
    """If `size` is far from 1, a power of a thousand is taken out of the labels and shown at the axis's end."""
    exponent = 0 if size == 0 or 0.1 <= size < 1e4 else 3 * math.floor(math.log10(size) / 3 + 1e-9)
    formatter = _LinearFormatter()
    formatter.set_powerlimits((exponent, exponent) if exponent else (-5, 6))
    axis.set_major_locator(_LinearLocator(integer))
    axis.set_major_formatter(formatter)
