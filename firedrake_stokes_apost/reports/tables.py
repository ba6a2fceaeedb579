"""One table of text cells, set for the terminal, HTML or LaTeX."""

import html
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
}


def latex_text(text: str) -> str:
    """`text` with nothing left that LaTeX would act on. What pdflatex cannot set becomes a question mark."""
    return "".join(_LATEX.get(c, c if " " <= c <= "~" or "À" <= c <= "ÿ" and c not in "ÐÞðþ" else "?") for c in text)


@dataclass(frozen=True)
class Column:
    """A heading in plain text and in LaTeX, and the cells under it."""

    heading: str
    latex: str
    cells: Sequence[str]


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    notes: Sequence[str]

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    def text(self) -> str:
        lines = [tuple(column.heading for column in self.columns), *self.rows()]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        body = ["  ".join(map(str.rjust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *body, *self.notes])

    def html(self) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head = row("th", [column.heading for column in self.columns])
        body = "\n".join(row("td", cells) for cells in self.rows())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        caption = f"<caption>{html.escape(self.title)}</caption>"
        return f"<table>{caption}\n<thead>{head}</thead>\n<tbody>{body}</tbody></table>{notes}"

    def latex(self) -> str:
        """A table float. It needs the booktabs package."""

        def cell(text: str) -> str:
            mantissa, _, exponent = text.partition("e")
            if mantissa.replace(".", "").isdigit() and exponent[1:].isdigit() and exponent[0] in "+-":
                return rf"${mantissa}\cdot10^{{{int(exponent)}}}$"
            return "$-$" + latex_text(text[1:]) if text[:1] == "-" else latex_text(text)

        caption = " ".join(map(latex_text, [self.title + ".", *self.notes]))
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering\small",
                rf"\caption{{{caption}}}",
                rf"\begin{{tabular}}{{{'r' * len(self.columns)}}}",
                r"\toprule",
                " & ".join(column.latex for column in self.columns) + r" \\",
                r"\midrule",
                *(" & ".join(map(cell, cells)) + r" \\" for cells in self.rows()),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{table}",
                "",
            ]
        )
