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
from ..parallel import largest
from ..reports import pictures
from ..reports.axes import save
from ..reports.study import Study
from ..studies import adaptive_study, h_study, p_study

VISCOSITIES = (1e4, 1e2, 1e-2, 1e-4)
ESTIMATORS = ("classical", "pressure-robust")


@dataclass(frozen=True)
class Sizes:
    """How far each experiment goes. The paper does not say."""

    #: For each degree, the number of meshes or the dofs to reach.
    levels: dict[int, int]
    lshape: dict[int, int]
    cube: dict[int, int]
    degrees: int
    cube_size: float


FULL = Sizes(
    {1: 6, 2: 5, 3: 5, 4: 4, 5: 4, 6: 4}, {1: 200_000, 2: 200_000, 3: 200_000}, {1: 150_000, 2: 300_000}, 10, 0.2
)
QUICK = Sizes({1: 3, 2: 3}, {1: 5_000, 2: 5_000}, {1: 2_000}, 3, 0.5)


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


def _degrees(highest: int, _: Path) -> list[Study]:
    return [p_study("smooth", range(1, highest + 1), mesh=_mesh("smooth", 0.2))]


def _with_corner_size(study: Study) -> Study:
    """Add the largest diameter among the last mesh's cells at the origin."""
    assert study.solution is not None
    geometry = study.solution._grid.geometry
    at_corner = (np.linalg.norm(geometry.vertices, axis=2) < 1e-14).any(axis=1)
    return dataclasses.replace(
        study, settings={**study.settings, "corner_size": largest(geometry.comm, geometry.diameter[at_corner])}
    )


def _five_steps(folder: Path) -> list[Study]:
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
    studies = []
    for estimator, ax in zip(ESTIMATORS, panels, strict=True):
        study = adaptive_study(
            "lshape", 1, None, max_iterations=6, uniform=False, mesh=_mesh("lshape", 0.4), estimator=estimator
        )
        studies.append(study := _with_corner_size(study))
        assert study.solution is not None
        pictures.mesh(study.solution, ax).set_title(
            f"{estimator}: corner cells up to {study.settings['corner_size']:.3g}"
        )
    save(figure, folder / "lshape-meshes.png")
    return studies


def _lshape(degree: int, dofs: int, _: Path) -> list[Study]:
    return [adaptive_study("lshape", degree, dofs, theta=0.3, uniform=degree == 1, mesh=_mesh("lshape", 0.4))]


def _cube(degree: int, dofs: int, size: float, folder: Path) -> list[Study]:
    study = _with_corner_size(
        adaptive_study("corner3d", degree, dofs, theta=0.2, uniform=False, mesh=_mesh("corner3d", size))
    )
    assert study.solution is not None
    ax = pictures.cut(study.solution, point=(0, 0, 0), normal=(1, -1, 0))
    ax.set_title(f"p = {degree}: the plane x = y, {study.records[-1].cells} cells in all")
    save(ax, folder / f"cube-mesh-p{degree}.png")
    return [study]


def experiments(sizes: Sizes) -> Iterator[Experiment]:
    for family in ("RT", "BDM"):
        for p, levels in sizes.levels.items():
            yield Experiment((f"h-{family}-p{p}",), partial(_smooth, p, levels, family, 1.0))
    for mu in VISCOSITIES:
        yield Experiment((f"viscosity-{mu:.0e}",), partial(_smooth, 2, sizes.levels[2], "RT", mu))
    yield Experiment(("degrees",), partial(_degrees, sizes.degrees))
    yield Experiment(tuple(f"steps-{estimator}" for estimator in ESTIMATORS), _five_steps, ("lshape-meshes",))
    for p, dofs in sizes.lshape.items():
        yield Experiment((f"lshape-p{p}",), partial(_lshape, p, dofs))
    for p, dofs in sizes.cube.items():
        yield Experiment((f"cube-p{p}",), partial(_cube, p, dofs, sizes.cube_size), (f"cube-mesh-p{p}",))


def group(studies: dict[str, Study], prefix: str) -> list[Study]:
    """The studies whose names start with `prefix`."""
    return [study for name, study in studies.items() if name.startswith(prefix)]
