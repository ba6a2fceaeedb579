"""One self-contained HTML page with the claims, figures and tables."""

from html import escape
from pathlib import Path

from ..reports.page import document, figure
from ..reports.study import Study, full_tables
from .figures import captions
from .smooth import family_gap
from .verdicts import Claim

PAPER = (
    "Z. Dong, Z. Wang and L. Zhao, Pressure-robust hp-a posteriori error estimates of H(div)-conforming"
    " discontinuous Galerkin methods for the Stokes equations"
)

_STYLE = "#claims td:last-child { font-weight: 600; min-width: 7rem }"


def _row(claim: Claim) -> str:
    cells = "".join(f"<td>{escape(text)}</td>" for text in (claim.statement, claim.test, claim.measured))
    style = {True: "yes", False: "no", None: ""}[claim.holds]
    return f'<tr>{cells}<td class="{style}">{claim.verdict}</td></tr>'


def _tally(claims: list[Claim]) -> str:
    text = f"{sum(claim.holds is True for claim in claims)} of {len(claims)} hold"
    if late := sum(claim.late for claim in claims):
        text += f", {late} of them only after a pre-asymptotic range"
    if untested := sum(claim.holds is None for claim in claims):
        text += f"; {untested} could not be tested"
    return f"{text}."


def page(studies: dict[str, Study], claims: list[Claim], folder: Path, quick: bool) -> str:
    """The page. `folder` has the figures."""
    return document(
        "The paper's experiments, rerun",
        [
            f"<p>The paper is {escape(PAPER)}. It gives no penalty constant and no final mesh sizes;"
            " these runs use the default penalty. The tests that turn its words into verdicts are ours."
            " In the text, a first mesh's h is the size that Netgen is asked for.</p>",
            "<p><strong>This quick version is too coarse to judge asymptotic claims.</strong></p>" if quick else "",
            f"<h2>Claims</h2><p>{_tally(claims)}</p>",
            "<p>RT and BDM have the same divergence-free fields, and so the same velocity: each claim is counted once,"
            f" for both. On the smooth flow, their errors and their η differ by at most {family_gap(studies):.0e}"
            " of the value.</p>",
            '<div style="overflow-x: auto"><table id="claims">',
            "<tr><th>The paper reports</th><th>Test</th><th>Measured</th><th>Verdict</th></tr>",
            *map(_row, claims),
            "</table></div><h2>Figures</h2>",
            *(figure((folder / f"{name}.png").read_bytes(), caption) for name, caption in captions(studies).items()),
            "<h2>Tables</h2>",
            *(
                f"<details><summary>{escape(name)} — {escape(study.title)}</summary>"
                f"{''.join(table.html() for table in full_tables(study))}</details>"
                for name, study in studies.items()
            ),
        ],
        studies["degrees"].versions,
        _STYLE,
    )
