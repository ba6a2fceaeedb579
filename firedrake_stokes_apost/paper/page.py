"""The figures, and one self-contained HTML page with the claims, figures and tables."""

import base64
from html import escape
from pathlib import Path

import matplotlib.pyplot as plt

from ..reports import charts
from ..reports.axes import save
from ..reports.study import Study
from .claims import Claim
from .experiments import group

PAPER = (
    "Z. Dong, Z. Wang and L. Zhao, Pressure-robust hp-a posteriori error estimates of H(div)-conforming"
    " discontinuous Galerkin methods for the Stokes equations"
)

#: name -> (caption, the prefix of its studies)
_CHARTS = {
    "smooth-RT": ("Smooth flow under h-refinement, RT.", "h-RT-"),
    "smooth-BDM": ("Smooth flow under h-refinement, BDM. Its velocity is RT's, with fewer dofs.", "h-BDM-"),
    "viscosity": ("Smooth flow at p = 2 for four viscosities. The curves lie on top of each other.", "viscosity-"),
    "degrees": ("Smooth flow under p-refinement at h = 0.2.", "degrees"),
    "lshape": ("Adaptive refinement on the L-shape, θ = 0.3.", "lshape-"),
    "cube": ("Adaptive refinement on the cube, θ = 0.2.", "cube-"),
}
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #1a1a1a }
table { border-collapse: collapse } th, td { padding: .3rem .6rem; border-bottom: 1px solid #ccc; vertical-align: top }
#claims th, #claims td, caption { text-align: left } .yes { color: #0a6b2d } .no { color: #b00020 }
#claims td:last-child { font-weight: 600; white-space: nowrap }
details { overflow-x: auto } details table { font-size: 12px; text-align: right; white-space: nowrap }
figure { margin: 1.5rem 0 } img { max-width: 100% }
"""


def draw_charts(studies: dict[str, Study], folder: Path) -> None:
    for name, (_, prefix) in _CHARTS.items():
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
        for study in group(studies, prefix):
            first = study.records[0]
            label = {"viscosity": f"μ = {first.viscosity:g}", "degrees": None}.get(name, f"p = {first.degree}")
            charts.convergence(study, left, label, scaled=name == "viscosity")
            charts.effectivity(study, right, label)
            right.lines[-1].set_color(
                next(line for line in left.lines if line.get_label() == (label or "error")).get_color()
            )
        if name != "degrees":
            right.legend(fontsize=8)
        save(figure, folder / f"{name}.png")


def _figure(path: Path, caption: str) -> str:
    data = base64.b64encode(path.read_bytes()).decode()
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _row(claim: Claim) -> str:
    cells = "".join(f"<td>{escape(text)}</td>" for text in (claim.statement, claim.test, claim.measured))
    style = {True: "yes", False: "no", None: ""}[claim.holds]
    return f'<tr>{cells}<td class="{style}">{claim.verdict}</td></tr>'


def page(studies: dict[str, Study], claims: list[Claim], folder: Path, quick: bool) -> str:
    """The page. `folder` has the figures."""
    figures = [(name, caption) for name, (caption, _) in _CHARTS.items()]
    figures.insert(4, ("lshape-meshes", "The L-shape after 5 steps at p = 1, with each estimator."))
    figures += [
        (f"cube-mesh-p{s.records[0].degree}", "A section of the cube's last mesh.") for s in group(studies, "cube-")
    ]
    versions = ", ".join(f"{name} {version}" for name, version in studies["degrees"].versions.items())
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"<title>The paper's experiments, rerun</title><style>{_STYLE}</style></head><body>",
            "<h1>The paper's experiments, rerun</h1>",
            f"<p>The paper is {escape(PAPER)}. It gives no penalty constant and no final mesh sizes;"
            " these runs use the default penalty. The tests that turn its words into verdicts are ours.</p>",
            "<p><strong>This quick version is too coarse to judge asymptotic claims.</strong></p>" * quick,
            f"<h2>Claims</h2><p>{sum(claim.holds is True for claim in claims)} of {len(claims)} hold.</p>",
            '<table id="claims"><tr><th>The paper reports</th><th>Test</th><th>Measured</th><th>Verdict</th></tr>',
            *map(_row, claims),
            "</table><h2>Figures</h2>",
            *(_figure(folder / f"{name}.png", caption) for name, caption in figures),
            "<h2>Tables</h2>",
            *(
                f"<details><summary>{escape(study.title)}</summary>"
                f"{''.join(table.html() for table in study._tables(True))}</details>"
                for study in studies.values()
            ),
            f"<p>{escape(versions)}</p></body></html>\n",
        ]
    )
