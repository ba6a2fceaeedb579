"""How a result shows at the prompt and in a notebook: as a short table."""

from collections.abc import Iterable, Mapping
from html import escape

from .warnings import Diagnostic


class Shown:
    """A result that shows its `_summary`. That must not need the other ranks, since one alone may print."""

    def _summary(self) -> Mapping[str, object]:
        raise NotImplementedError

    def _rows(self) -> list[tuple[str, str]]:
        rows = self._summary().items()
        return [
            (key, f"{value:.4g}" if isinstance(value, float) else str(value))
            for key, value in rows
            if value is not None
        ]

    def __repr__(self) -> str:
        width = max(len(key) for key, _ in self._rows())
        return "\n".join([type(self).__name__, *(f"  {key:<{width}}  {value}" for key, value in self._rows())])

    def _repr_html_(self) -> str:
        cells = [
            f'<tr><th>{escape(key)}</th><td style="text-align: left">{escape(value)}</td></tr>'
            for key, value in self._rows()
        ]
        return f"<table><caption>{type(self).__name__}</caption>{''.join(cells)}</table>"


def codes(warnings: Iterable[Diagnostic]) -> str:
    return ", ".join(dict.fromkeys(warning.code for warning in warnings)) or "none"
