"""One table of text cells, set for the terminal, HTML or LaTeX."""

import csv
import html
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .latex import latex_label, latex_value

_SCIENTIFIC = re.compile(r"[0-9]\.[0-9]+e[+-][0-9]+")
#: The rows that a page of LaTeX's article class holds, with a few to spare.
_PAGE_LINES = 44


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + value if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return text.getvalue()


@dataclass(frozen=True)
class Column:
    """A heading in plain text and in LaTeX, and the cells under it."""

    heading: str
    latex: str
    cells: Sequence[str]
    #: To fit a page, LaTeX sets each block of columns below the one before. A column of no block is in all.
    block: str | None = None
    #: How a cell is worded in LaTeX.
    in_print: Callable[[str], str] = str


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    notes: Sequence[str]
    #: The title and the notes in LaTeX.
    caption: str = ""
    #: The rows that start a new group.
    breaks: Sequence[int] = ()

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def text(self) -> str:
        lines = [tuple(column.heading for column in self.columns), *self.rows()]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        body = ["  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]
        for row in reversed(self.breaks):
            body.insert(row + 1, "")
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", [column.heading for column in self.columns])
        body = "\n".join(row("td", cells) for cells in self.rows())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}\n<thead>{head}</thead>\n<tbody>{body}</tbody></table>{notes}"

    def _tabular(self, block: str | None, rows: range) -> str:
        columns = [column for column in self.columns if column.block in (None, block)]
        # Powers of ten differ in width, so only on the left do their digits line up.
        alignment = "".join("l" if all(map(_SCIENTIFIC.fullmatch, filter(None, c.cells))) else "r" for c in columns)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", " & ".join(c.latex for c in columns) + r" \\"]
        for row in rows:
            if row in (rows.start, *self.breaks):
                lines += [r"\midrule"]
            lines += [" & ".join(latex_value(c.in_print(c.cells[row])) for c in columns) + r" \\"]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def _pages(self) -> list[list[str]]:
        """The tabulars of each float. A float cannot break, and what is too long would fall off the page."""
        pages: list[list[str]] = [[]]
        count = len(self.rows())
        room = _PAGE_LINES - len(self.caption) // 60
        size = math.ceil(count / math.ceil(count / max(room - 3 - len(self.breaks) // 2, 10)))
        for block in dict.fromkeys(column.block for column in self.columns if column.block):
            for rows in (range(start, min(start + size, count)) for start in range(0, count, size)):
                height = len(rows) + 3 + len(self.breaks) // 2
                if pages[-1] and height > room:
                    pages = [*pages, []]
                    room = _PAGE_LINES
                pages[-1].append(self._tabular(block, rows))
                room -= height
        return pages

    def latex(self, label: str) -> str:
        """A table float, continued in others if it is longer than a page. It needs the booktabs package."""
        heads = itertools.chain(
            [[rf"\caption{{{self.caption}}}", rf"\label{{{latex_label(label)}}}"]],
            itertools.repeat([rf"Table~\ref{{{latex_label(label)}}}, continued.\par"]),
        )
        lines = []
        for head, tabulars in zip(heads, self._pages(), strict=False):
            lines += [r"\begin{table}", r"\centering\small\setlength{\tabcolsep}{4pt}", *head, r"\smallskip"]
            lines += ["\n\\par\\medskip\n".join(tabulars), r"\end{table}"]
        return "\n".join([*lines, ""])
