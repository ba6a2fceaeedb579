"""One table of text cells, set for the terminal, HTML or LaTeX."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "š": r"\v{s}",
    "–": "--",
    **dict.fromkeys("µμ", r"\ensuremath{\mu}"),
}


def latex_text(text: str) -> str:
    """`text` with nothing left that LaTeX would act on. What pdflatex cannot set becomes a question mark."""
    return "".join(_LATEX.get(c, c if " " <= c <= "~" or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else "?") for c in text)


def latex_value(text: str) -> str:
    """A number as mathematics, and anything else as text."""
    match = re.fullmatch(r"(-?[0-9]+\.?[0-9]*)(?:e([+-][0-9]+))?", text)
    if match is None:
        return latex_text(text)
    mantissa, exponent = match.groups()
    if exponent is None:
        return f"${mantissa}$"
    return "$" + ("" if mantissa == "1" else rf"{mantissa}{{\cdot}}") + f"10^{{{int(exponent)}}}$"


def latex_label(text: str) -> str:
    """A key for \\label. LaTeX cannot escape within one, so what it might act on becomes a hyphen."""
    return re.sub(r"[^A-Za-z0-9:._+-]+", "-", text)


@dataclass(frozen=True)
class Column:
    """A heading in plain text and in LaTeX, and the cells under it."""

    heading: str
    latex: str
    cells: Sequence[str]
    #: To fit a page, LaTeX sets each block of columns below the one before. A column of no block is in all.
    block: str | None = None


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

    def _tabular(self, block: str | None) -> str:
        columns = [column for column in self.columns if column.block in (None, block)]
        rows = zip(*(map(latex_value, column.cells) for column in columns), strict=True)
        return "\n".join(
            [
                rf"\begin{{tabular}}{{{'r' * len(columns)}}}",
                r"\toprule",
                " & ".join(column.latex for column in columns) + r" \\",
                *(
                    "\\midrule\n" * (index in (0, *self.breaks)) + " & ".join(cells) + r" \\"
                    for index, cells in enumerate(rows)
                ),
                r"\bottomrule",
                r"\end{tabular}",
            ]
        )

    def latex(self, label: str) -> str:
        """A table float. It needs the booktabs package."""
        blocks = dict.fromkeys(column.block for column in self.columns if column.block)
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering\small\setlength{\tabcolsep}{4pt}",
                rf"\caption{{{self.caption}}}",
                rf"\label{{{latex_label(label)}}}",
                r"\smallskip",
                "\n\\par\\medskip\n".join(map(self._tabular, blocks)),
                r"\end{table}",
                "",
            ]
        )
