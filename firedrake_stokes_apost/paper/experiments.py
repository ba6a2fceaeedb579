"""The experiments, each from a Netgen mesh of the paper's size."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import MeshGeometry

import manufactured

from ..meshes.domains import initial_mesh
from ..meshes.geometry import centroids
from ..parallel.collectives import largest, total
from ..reports.drawing import pictures
from ..reports.drawing.axes import save
from ..reports.study import Study
from ..solvers.solution import flow_of
from ..studies.series import adaptive_study, h_study, p_study

VISCOSITIES = (1e4, 1e2, 1e-2, 1e-4)
ESTIMATORS = ("classical", "pressure-robust")
#: The mesh size at which the error stays above round-off up to high degrees.
COARSE_SIZE = 0.5
#: Cells whose centres are closer than this to the singular corner are near it.
NEAR = 0.25
#: Further smooth flows on the unit square: a polynomial between walls, and one driven through its boundary.
OTHER_FLOWS = {
    "donea-huerta": partial(manufactured.get, "donea-huerta"),
    "exp-sin": partial(manufactured.ExactSolution.from_stream_function, "exp(x)*sin(pi*y)", "x^2*y", name="exp-sin"),
}


@dataclass(frozen=True)
class Sizes:
    """How far each experiment goes. The paper does not say."""

    #: For each degree, the number of meshes or the dofs to reach.
    levels: dict[int, int]
    lshape: dict[int, int]
    cube: dict[int, int]
    degrees: int
    cube_size: float
    #: The highest degree on the coarse mesh, and further sizes that show how much the choice of that mesh matters.
    coarse_degrees: int
    between: tuple[float, ...]
    #: For each other flow, its highest degree and its number of meshes.
    others: dict[str, tuple[int, int]]


FULL = Sizes(
    levels={1: 6, 2: 5, 3: 5, 4: 4, 5: 4, 6: 4},
    lshape={1: 200_000, 2: 200_000, 3: 200_000},
    cube={1: 150_000, 2: 300_000},
    degrees=10,
    cube_size=0.2,
    coarse_degrees=14,
    between=(0.25, 0.3, 0.35, 0.4),
    others=dict.fromkeys(OTHER_FLOWS, (4, 4)),
)
QUICK = Sizes({1: 3, 2: 3}, {1: 5_000, 2: 5_000}, {1: 2_000}, 3, 0.5, 3, (0.4,), {"donea-huerta": (2, 3)})


@dataclass(frozen=True)
class Experiment:
    """`run` takes the folder for figures, and returns one study for each of `names`."""

    names: tuple[str, ...]
    run: Callable[[Path], list[Study]]
    figures: tuple[str, ...] = ()


def _mesh(name: str, size: float) -> MeshGeometry:
    return initial_mesh(manufactured.get(name), size, unstructured=True)


def _smooth(degree: int, levels: int, family: str, viscosity: float, _: Path) -> list[Study]:
    return [h_study(manufactured.get("smooth", viscosity), degree, levels, mesh=_mesh("smooth", 0.2), family=family)]


def _other(name: str, highest: int, levels: int, _: Path) -> list[Study]:
    return [h_study(OTHER_FLOWS[name](), range(1, highest + 1), levels, mesh=_mesh("smooth", 0.2))]


def _degrees(highest: int, size: float, _: Path) -> list[Study]:
    return [p_study("smooth", range(1, highest + 1), mesh=_mesh("smooth", size))]


def _with_corner(study: Study) -> Study:
    """Add the largest diameter among the last mesh's cells at the origin, and the share of all that are near it."""
    assert study.solution is not None
    geometry = flow_of(study.solution).discrete.geometry
    at_corner = geometry.diameter[(np.linalg.norm(geometry.vertices, axis=2) < 1e-14).any(axis=1)]
    near = np.linalg.norm(centroids(geometry.vertices), axis=1) < NEAR
    measures = {
        "corner_size": largest(geometry.comm, at_corner),
        "near_share": total(geometry.comm, near) / geometry.cell_count,
    }
    return dataclasses.replace(study, settings={**study.settings, **measures})


def _five_steps(folder: Path) -> list[Study]:
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
    studies = []
    for estimator, ax in zip(ESTIMATORS, panels, strict=True):
        study = adaptive_study(
            "lshape", 1, None, max_iterations=6, uniform=False, mesh=_mesh("lshape", 0.4), estimator=estimator
        )
        studies.append(study := _with_corner(study))
        assert study.solution is not None
        pictures.mesh(study.solution, ax).set_title(
            f"{estimator}: corner cells up to {study.settings['corner_size']:.3g}", fontsize="medium"
        )
    save(figure, folder / "lshape-meshes.png")
    return studies


def _lshape(degree: int, dofs: int, _: Path) -> list[Study]:
    return [adaptive_study("lshape", degree, dofs, theta=0.3, uniform=degree == 1, mesh=_mesh("lshape", 0.4))]


def _cube(degree: int, dofs: int, size: float, folder: Path) -> list[Study]:
    study = _with_corner(
        adaptive_study("corner3d", degree, dofs, theta=0.2, uniform=False, mesh=_mesh("corner3d", size))
    )
    assert study.solution is not None
    ax = pictures.cut(study.solution, point=(0, 0, 0), normal=(0, 1, 0))
    ax.set_title(f"$p = {degree}$, {study.records[-1].cells} cells: the face $y = 0$", fontsize="medium")
    save(ax, folder / f"cube-mesh-p{degree}.png")
    return [study]


def experiments(sizes: Sizes) -> Iterator[Experiment]:
    for family in ("RT", "BDM"):
        for p, levels in sizes.levels.items():
            yield Experiment((f"h-{family}-p{p}",), partial(_smooth, p, levels, family, 1.0))
    for mu in VISCOSITIES:
        yield Experiment((f"viscosity-{mu:.0e}",), partial(_smooth, 2, sizes.levels[2], "RT", mu))
    for name, (highest, levels) in sizes.others.items():
        yield Experiment((f"other-{name}",), partial(_other, name, highest, levels))
    yield Experiment(("degrees",), partial(_degrees, sizes.degrees, 0.2))
    yield Experiment(("degrees-coarse",), partial(_degrees, sizes.coarse_degrees, COARSE_SIZE))
    for size in sizes.between:
        yield Experiment((f"degrees-h{size}",), partial(_degrees, sizes.coarse_degrees, size))
    yield Experiment(tuple(f"steps-{estimator}" for estimator in ESTIMATORS), _five_steps, ("lshape-meshes",))
    for p, dofs in sizes.lshape.items():
        yield Experiment((f"lshape-p{p}",), partial(_lshape, p, dofs))
    for p, dofs in sizes.cube.items():
        yield Experiment((f"cube-p{p}",), partial(_cube, p, dofs, sizes.cube_size), (f"cube-mesh-p{p}",))


def group(studies: dict[str, Study], prefix: str) -> list[Study]:
    """The studies whose names start with `prefix`."""
    return [study for name, study in studies.items() if name.startswith(prefix)]
