"""The charts of the page, and the captions of all its figures."""

from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..reports.drawing import charts
from ..reports.drawing.axes import save
from ..reports.drawing.ticks import log_ticks
from ..reports.names import estimator_words
from ..reports.study import Study, joined
from .experiments import COARSE_SIZE, group
from .smooth import BOUNDS, effectivities


def _pair(studies: dict[str | None, Study], scaled: bool = False) -> Figure:
    """The convergence and the effectivity of the studies, each under its label."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    for label, study in studies.items():
        charts.convergence(study, left, label, scaled)
        charts.effectivity(study, right, label)
    return figure


def _bounds(ax: Axes, study: Study, size: float) -> None:
    for bound, style in zip(BOUNDS[:2], ("C0o", "C1s"), strict=True):
        p, values = effectivities(study, bound)
        for parity, line, word in ((1, "-", "odd"), (0, "--", "even")):
            rows = p % 2 == parity
            label = f"{estimator_words(bound)}, {word} $p$"
            ax.loglog(p[rows], values[rows], style + line, markersize=4, linewidth=1, label=label)
    p, values = effectivities(study, BOUNDS[-1])
    ax.plot(p, values, "ko", markersize=9, markerfacecolor="none", label=r"$\eta$, the smaller")
    late = p[len(p) // 3 :]
    ax.plot(late, 0.7 * (values / p)[len(p) // 3 :].min() * late, ":", color="0.25", label=r"$\propto p$")
    ax.set(xlabel="degree $p$", ylabel=r"effectivity: bound$\,/\,$error", title=f"$h = {size}$")
    ticks = [degree for degree in (1, 2, 3, 4, 6, 8, 10, 14) if degree <= p[-1]]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    log_ticks(ax.yaxis)
    ax.grid(True, alpha=0.3)


def _charts(studies: dict[str, Study]) -> Iterator[tuple[str, Figure]]:
    for name, prefix in (("smooth-RT", "h-RT-"), ("lshape", "lshape-"), ("cube", "cube-")):
        yield name, _pair({None: joined(group(studies, prefix))})
    for study in group(studies, "other-"):
        yield f"other-{study.settings['name']}", _pair({None: study})
    sweep: dict[str | None, Study] = {
        f"μ = {study.records[0].viscosity:g}": study for study in group(studies, "viscosity-")
    }
    yield "viscosity", _pair(sweep, scaled=True)
    yield "degrees", _pair({None: studies["degrees"]})
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
    _bounds(left, studies["degrees"], 0.2)
    _bounds(right, studies["degrees-coarse"], COARSE_SIZE)
    charts.legend(right)
    yield "bounds", figure


def draw_charts(studies: dict[str, Study], folder: Path) -> None:
    for name, figure in _charts(studies):
        save(figure, folder / f"{name}.png")


def captions(studies: dict[str, Study]) -> dict[str, str]:
    """For each figure's name, in the page's order. The experiments draw the meshes themselves."""
    others = {study.settings["name"]: ", ".join(study.settings["velocity"]) for study in group(studies, "other-")}
    cubes = [study.records[0].degree for study in group(studies, "cube-")]
    others = {name: formula.replace("**", "^") for name, formula in others.items()}
    return {
        "smooth-RT": "Smooth flow under h-refinement.",
        **{f"other-{name}": f"The flow {name} under h-refinement: u = ({u})." for name, u in others.items()},
        "viscosity": "Smooth flow at p = 2 for four viscosities. Pressure robustness makes the curves coincide.",
        "degrees": "Smooth flow under p-refinement at h = 0.2.",
        "bounds": "The effectivities of the two bounds under p-refinement, on the paper's mesh and a coarser one.",
        "lshape-meshes": "The L-shape after 5 steps at p = 1, with each estimator.",
        "lshape": "Adaptive refinement on the L-shape, θ = 0.3.",
        "cube": "Adaptive refinement on the cube, θ = 0.2.",
        **{f"cube-mesh-p{p}": f"A section of the cube's last mesh at p = {p}, through the corner." for p in cubes},
    }
