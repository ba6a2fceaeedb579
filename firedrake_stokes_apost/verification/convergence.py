"""The errors of a smooth flow on a series of meshes, and their rates."""

import math
from dataclasses import dataclass
from typing import Any

from ufl import grad

from .problems import smooth_flow
from .trial import Trial

#: By dimension and degree, the cubes along a side of each mesh. The first two are always solved on.
#: They keep the errors well above what an iterative solver leaves, and a direct solver within seconds.
_SIZES = {
    2: {1: (16, 32, 64, 128), 2: (8, 16, 32, 64), 3: (6, 12, 24, 48), 4: (6, 12, 24)},
    3: {1: (4, 8, 12), 2: (4, 6, 8), 3: (2, 4, 6), 4: (2, 4)},
}
#: No further mesh is tried if it would have more unknowns than this.
_MOST_DOFS = {2: 200_000, 3: 120_000}


@dataclass(frozen=True)
class Errors:
    """The errors on one mesh, over the norm of the exact gradient."""

    n: int
    dofs: int
    gradient: float
    velocity: float
    pressure: float | None
    #: The same for the best approximations in the solver's own spaces. The pressure's is zero if it is not known.
    best_gradient: float
    best_pressure: float


class Convergence:
    """`rows` has the errors on each mesh that has been solved on."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self._sizes = _SIZES[trial.dimension][min(trial.degree, 4)]
        # A high degree needs a flow with more waves, or its error would be round-off.
        self._problem = smooth_flow(trial.dimension, math.ceil(trial.degree / 3) if trial.dimension == 2 else 1)
        self.rows = [self._errors(n) for n in self._sizes[:2]]

    def _errors(self, n: int) -> Errors:
        found = self._trial.solve(self._problem, self._trial.box(n))
        exact: Any = self._problem.on(found.mesh)
        size = found.norm(grad(exact.velocity))
        dofs = found.velocity.function_space().dim()
        pressure = None
        best_pressure = 0.0
        if found.pressure is not None:
            dofs += found.pressure.function_space().dim()
            pressure = found.norm_without_mean(found.pressure - exact.pressure) / size
            best_pressure = found.best_error(found.pressure, exact.pressure, of_gradient=False) / size
        return Errors(
            n=n,
            dofs=dofs,
            gradient=found.norm(grad(found.velocity - exact.velocity)) / size,
            velocity=found.norm(found.velocity - exact.velocity) / size,
            pressure=pressure,
            best_gradient=found.best_error(found.velocity, exact.velocity, of_gradient=True) / size,
            best_pressure=best_pressure,
        )

    def reaches(self, level: int) -> bool:
        """Whether the mesh of this level can be afforded. If so, `rows` has it afterwards."""
        if level == len(self.rows) < len(self._sizes):
            last = self.rows[-1]
            dimension = self._trial.dimension
            if last.dofs * (self._sizes[level] / last.n) ** dimension <= _MOST_DOFS[dimension]:
                self.rows.append(self._errors(self._sizes[level]))
        return level < len(self.rows)

    def rate(self, name: str, level: int) -> float:
        """The rate of one of the `Errors`, from the mesh before this level to it."""
        coarse, fine = self.rows[level - 1 : level + 1]
        return math.log(getattr(coarse, name) / getattr(fine, name), fine.n / coarse.n)
