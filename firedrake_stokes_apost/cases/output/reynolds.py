"""The Reynolds number, which tells whether Stokes' equations hold for a fluid of a given density."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...elements.bernstein import lattice
from ...parallel.collectives import largest, total
from ...problem.goals import Drag, Goal, tags_of
from ...reports.drawing.views import facet_points
from ...reports.units import Units
from ...reports.values import facets_of
from ...scheme.flow import Flow
from ...warnings import Diagnostic, ReynoldsNumber


def _hydraulic_diameter(flow: Flow) -> float:
    """Four times the volume over the area of the no-slip walls, but no more than the domain's extent."""
    geometry, comm = flow.discrete.geometry, flow.discrete.comm
    area = total(comm, geometry.boundary_integrals[flow.discrete.reactions.rubbing, -1])
    volume = total(comm, geometry.cell_rule(0)[1])
    return min(4 * volume / area, geometry.extent) if area else geometry.extent


def reynolds_numbers(flow: Flow, density: float, goals: Sequence[Goal], depth: float | None) -> list[dict[str, Any]]:
    """ρ U L/μ for the domain, and then for each smaller body whose drag is a goal.

    U is the largest speed, and μ the least viscosity.
    """
    discrete = flow.discrete
    points = lattice(discrete.dimension + 1, 2 * discrete.degree)[0][:, 1:]
    speed = largest(discrete.comm, np.linalg.norm(flow.values_at(points), axis=2))
    diameter = _hydraulic_diameter(flow)
    if depth is not None:  # a floor and a lid add to the walls, and the speed half way between them is 3/2 of the mean
        diameter = 1 / (1 / diameter + 1 / (2 * depth))
        speed *= 1.5
    lengths = {"the hydraulic diameter": diameter}
    for goal in (goal for goal in goals if isinstance(goal, Drag)):
        extent = float(np.ptp(facet_points(discrete.geometry, facets_of(flow, goal.boundary)), axis=0).max())
        if extent < diameter:
            lengths[f"the extent of {' + '.join(map(str, tags_of(goal.boundary)))}"] = extent
    return [
        {"number": density * speed * length / discrete.viscosity.least, "speed": speed, "length": length, "of": name}
        for name, length in lengths.items()
    ]


def reynolds_text(numbers: Sequence[dict[str, Any]], units: Units) -> str:
    parts = [f"{row['number']:.3g} by {row['of']}, {units.text(row['length'], 'length')}" for row in numbers]
    speed = units.text(numbers[0]["speed"], "velocity")
    return f"The Reynolds number at the largest speed, {speed}, is {'; and '.join(parts)}."


def reynolds_warning(numbers: Sequence[dict[str, Any]]) -> Diagnostic | None:
    """The domain's number decides: even round a small body, inertia acts from the distance at which that is 1."""
    if (number := numbers[0]["number"]) <= 1:
        return None
    bodies = "".join(f", though only {row['number']:.3g} by {row['of']}" for row in numbers[1:2] if row["number"] < 1)
    return ReynoldsNumber.about(
        "flow",
        f"the Reynolds number is {number:.3g}{bodies}. Stokes' equations hold only below about 1, except along a"
        " straight duct. Inertia may change every result, and no error bar includes that",
    )
