"""One solve's row in a table, and the rates between rows. Nothing here needs Firedrake."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimators.goal.answer import Answer

#: A figure within this factor of the solution's algebraic error says nothing about the discretisation.
FLOOR_FACTOR = 10


@dataclass(frozen=True)
class Comparison:
    """The figures of one of several estimators. They mean what those of a `Record` do."""

    estimate: float
    bound: str
    error: float | None = None
    local_efficiency: float | None = None
    guaranteed: bool | None = None
    stand_in: str | None = None
    lower: float | None = None

    @property
    def effectivity(self) -> float | None:
        return self.estimate / self.error if self.error else None


@dataclass(frozen=True)
class Record:
    """The figures of one solve. Those that need an exact solution are None without one."""

    #: The number of solves before this one.
    step: int
    #: The degree p. For another solver, the highest degree of which its velocity's space holds every polynomial.
    degree: int
    #: For a variable viscosity, the geometric mean of its means in the cells, weighted by volume.
    viscosity: float
    cells: int
    dofs: int
    #: The largest cell diameter.
    h: float
    #: The smallest.
    h_min: float
    #: (volume / cells)^(1/d). Rates in h are taken against this: it halves when the largest diameter, in 3D, may not.
    h_mean: float
    #: η.
    estimate: float
    #: This, `shares` and `bound` are as in `Estimate`.
    terms: Mapping[str, float]
    shares: Mapping[str, float]
    bound: str
    #: ‖div u_h‖ / ‖∇_h u_h‖.
    divergence: float
    #: Whether the error, or without one η, has reached round-off.
    at_floor: bool
    solve_seconds: float
    estimate_seconds: float
    #: The norm that η estimates: the energy norm, or for the guaranteed bound the gradient's.
    error: float | None = None
    #: This and the next two are as in `Errors`.
    gradient_error: float | None = None
    velocity_l2_error: float | None = None
    pressure_l2_error: float | None = None
    #: The largest ratio of η_K to the error plus the oscillation on K and its neighbours.
    local_efficiency: float | None = None
    #: For the guaranteed bound, whether all its assumptions hold.
    guaranteed: bool | None = None
    #: The velocity's energy norm. An older file may lack it.
    energy_norm: float | None = None
    #: One for each goal.
    answers: tuple[Answer, ...] = ()
    #: If there are several estimators, the figures of each by its name. The first one's are also those above.
    estimators: Mapping[str, Comparison] = field(default_factory=dict)
    #: The estimator that η comes from, if the one that was asked for does not cover the velocity.
    stand_in: str | None = None
    #: In a study of a user's solver, or of several solvers, the name of this row's.
    solver: str | None = None
    #: The rate in h to which another solver's pressure space limits its velocity, if that is below `degree`.
    order: int | None = None
    #: 0 on the meshes that come from the given one. It rises when a run goes on from a better mesh of its geometry.
    remade: int = 0
    #: For the guaranteed bound, the one on the error from below.
    lower: float | None = None

    @property
    def relative_estimate(self) -> float | None:
        """η over the velocity's energy norm."""
        return self.estimate / self.energy_norm if self.energy_norm else None

    @property
    def effectivity(self) -> float | None:
        """η over the error."""
        return self.estimate / self.error if self.error else None


def by_estimator(record: Record) -> dict[str | None, Record | Comparison]:
    """The figures of each estimator, by its name. A run's only estimator has no name."""
    return dict(record.estimators.items()) if record.estimators else {None: record}


def is_on_first_mesh(records: Sequence[Record]) -> bool:
    """Whether the last row's mesh was not refined from another. No error bar is trusted on such a mesh."""
    return records[-1].step == 0 or len(records) > 1 and records[-2].remade != records[-1].remade


def goal_names(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(answer.name for record in records for answer in record.answers))


def goal_history(records: Sequence[Record], name: str) -> list[tuple[Record, Answer]]:
    """The rows that have this goal, each with its answer."""
    return [(record, answer) for record in records for answer in record.answers if answer.name == name]


def comparable(records: Sequence[Record], of: str) -> list[Record]:
    """The rows above the floor. η and its norm of the error compare only in rows with the last one's estimator."""
    rows = [row for row in records if not row.at_floor]
    return [row for row in rows if of not in ("estimate", "error") or row.stand_in == rows[-1].stand_in]


def fitted_rate(records: Sequence[Record], of: str, against: str) -> float | None:
    """The least-squares rate r in ``of`` ~ h^r, dofs^(−r) or exp(−r·degree). Rows at the floor are left out."""
    rows = [row for row in comparable(records, of) if getattr(row, of)]
    scale = {"h": math.log, "dofs": lambda n: -math.log(n), "degree": lambda p: -p}[against]
    xs = [scale(getattr(row, "h_mean" if against == "h" else against)) for row in rows]  # type: ignore[operator]
    if len(set(xs)) < 2:
        return None
    return float(np.polyfit(xs, [math.log(getattr(row, of)) for row in rows], 1)[0])


def last_rate(records: Sequence[Record], of: str, against: str, points: int = 3) -> float | None:
    """The rate over the last `points` rows above the floor."""
    return fitted_rate(comparable(records, of)[-points:], of, against)


def step_rates(records: Sequence[Record], of: str, against: str) -> list[float | None]:
    """The rate from each row's predecessor to it."""
    return [fitted_rate(records[max(i - 1, 0) : i + 1], of, against) for i in range(len(records))]


def last_decade(records: Sequence[Record]) -> list[Record]:
    """The rows that span the last tenfold growth in dofs, or all rows if there was less."""
    rows = [row for row in records if not row.at_floor]
    first = max((i for i, row in enumerate(rows) if 10 * row.dofs <= rows[-1].dofs), default=0)
    return rows[first:]
