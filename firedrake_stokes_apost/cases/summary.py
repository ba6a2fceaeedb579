"""What a run reports at its end: the boundaries, the points, and how it stopped."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..adaptivity.loop import History
from ..adaptivity.stored import answer_to
from ..estimators.goal.answer import Answer
from ..meshes.periodic import periods
from ..parallel.collectives import anywhere, largest, total, warn
from ..parallel.warning_log import distinct, recorded
from ..problem.conditions import FlowRate, FreeSlip, Pressure, Traction, Velocity
from ..reports.tables import Column, Table
from ..reports.values import beside_a_jump, unbounded_message, values_at
from ..scheme.flow import Flow
from ..scheme.on_facets import FacetStresses, facet_fluxes, facet_stresses
from ..solvers.solution import flow_of
from ..warnings import Diagnostic
from .casefile import Case

FORMAT = "firedrake-stokes-apost summary"
FORMAT_VERSION = 1
_MARK = "beside a jump"
_KINDS = {Velocity: "velocity", Traction: "traction", FreeSlip: "slip", Pressure: "pressure", FlowRate: "flow rate"}
#: The tables of the text: the list that each is made from, and the keys of its columns.
_TABLES = {
    "Boundaries: the outward flux, and the force of the fluid on each": ("boundaries", "name condition flux force gap"),
    "Their areas, mean pressures and wall shear stresses": (
        "boundaries",
        "name area mean_pressure mean_shear max_shear",
    ),
    "Points": ("points", "point velocity pressure"),
}


def _means(flow: Flow, stresses: FacetStresses, mask: np.ndarray) -> dict[str, float | None]:
    """The area, the mean pressure and the wall shear stress of one boundary.

    The shear stress is taken on its walls only, and its largest value is a mean over one facet.
    """
    comm = flow.discrete.comm
    areas = flow.discrete.geometry.boundary_integrals[..., -1]
    wall = mask & flow.discrete.boundary.wall
    area = total(comm, areas[mask])
    wall_area = total(comm, areas[wall])
    shear = stresses.shear_size[wall]
    return {
        "area": area,
        "mean_pressure": total(comm, stresses.pressure[mask]) / area,
        "mean_shear": total(comm, shear) / wall_area if wall_area else None,
        "max_shear": largest(comm, shear / areas[wall]) if wall_area else None,
    }


def summarise(case: Case, history: History, others: Sequence[Diagnostic] = ()) -> dict[str, Any]:
    """The figures of summary.json. Its warnings are those of the last step, and the `others` of the run."""
    solution = history.solution
    last = history.records[-1]
    flow = flow_of(solution)
    boundary = flow.discrete.boundary
    comm = solution.mesh.comm
    fluxes = facet_fluxes(flow)
    stresses = facet_stresses(flow)
    conditions = [(_KINDS[type(condition)], mask) for condition, mask in boundary.parts] + [
        ("no-slip", boundary.default)
    ]
    groups = [*boundary.tags.groups().items(), (None, boundary.tags.untagged())]
    boundaries = [
        {
            "name": key,
            "condition": " and ".join(
                dict.fromkeys([kind for kind, facets in conditions if anywhere(comm, facets & mask)])
            ),
            "flux": total(comm, fluxes[mask]),
            "force": comm.allreduce(stresses.force[mask].sum(axis=0)).tolist(),
            **_means(flow, stresses, mask),
            "gap": max(flow.discrete.boundary.gaps.of(mask).mean, flow.discrete.boundary.gaps.rim(mask).gap.mean),
            "beside_a_jump": anywhere(comm, mask & flow.wall_jumps.facets),
        }
        for key, mask in groups
        if anywhere(comm, mask)
    ]
    points = []
    late: list[Diagnostic] = []
    if case.points:
        with recorded() as late:
            values = values_at(flow, np.array(case.points))
        assert values.pressure is not None
        flags = beside_a_jump(flow, np.array(case.points)).tolist()
        rows = zip(map(list, case.points), values.velocity.tolist(), values.pressure.tolist(), flags, strict=True)
        points = [dict(zip(("point", "velocity", "pressure", "beside_a_jump"), row, strict=True)) for row in rows]
    found = [*solution.warnings, *history.estimate.warnings, *history.warnings]
    if any(row["beside_a_jump"] for row in boundaries + points):
        unbounded = unbounded_message(flow, f"the forces and pressures marked {_MARK!r}")
        found.append(unbounded)
        warn(unbounded, comm)
    warnings = distinct([*found, *others, *late])
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "goals": list(map(answer_to, history.answers)),
        "converged": history.converged,
        "reason": history.reason,
        "estimate": last.estimate,
        "relative_estimate": last.relative_estimate,
        "guaranteed": last.guaranteed,
        "dofs": last.dofs,
        "stress": solution.problem.stress,
        "order": flow.discrete.geometry.order,
        "periods": periods(flow.discrete.geometry).tolist(),
        "default_walls": boundary.default_walls(),
        "boundaries": boundaries,
        "points": points,
        "warnings": list(warnings),
        "warning_codes": [warning.code for warning in warnings],
    }


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "(" + ", ".join(map(_text, value)) + ")"
    return f"{value:.7g}" if isinstance(value, float) else "(untagged)" if value is None else str(value)


def _columns(rows: list[dict[str, Any]], keys: list[str]) -> list[Column]:
    def cell(key: str, value: Any) -> str:
        if key == "gap":
            return f"{value:.1g}" if value else ""
        return ("" if value is None else f"{value:.4g}") if key.endswith("shear") else _text(value)

    headings = ["gap to the true wall" if key == "gap" else key.replace("_", " ") for key in keys]
    columns = [
        Column(title, "", [cell(key, row[key]) for row in rows]) for title, key in zip(headings, keys, strict=True)
    ]
    marks = [_MARK if row["beside_a_jump"] else "" for row in rows]
    return [*(c for c in columns if any(c.cells)), Column("", "", marks)]


def answers_text(answers: Sequence[Answer]) -> str:
    lines = []
    for answer in answers:
        line = f"{answer}, guaranteed" if answer.guaranteed else str(answer)
        if answer.gap > 0.1 * answer.error:
            line += f", of which {answer.gap:.1e} is from the gap to the true wall"
        lines.append(line)
    return "\n".join(lines)


def summary_text(summary: dict[str, Any], ignored: Collection[str] = ()) -> str:
    """The summary as text for a reader, without the warnings whose codes are `ignored`."""
    blocks = [
        Table(title, _columns(rows, keys.split()), []).text()
        for title, (source, keys) in _TABLES.items()
        if (rows := summary[source])
    ]
    lines = [f"No-slip walls because they have no condition: {', '.join(summary['default_walls']) or 'none'}."]
    if summary["periods"]:
        lines += [f"The mesh is periodic: it repeats after {' and '.join(map(_text, summary['periods']))}."]
    warnings = zip(summary["warnings"], summary["warning_codes"], strict=True)
    lines += [f"Warning: {message}. [{code}]" for message, code in warnings if code not in ignored]
    lines += [f"Stopped: {summary['reason']}."]
    if summary["guaranteed"]:
        norm = "sqrt(viscosity) |grad" if summary["stress"] == "gradient" else "sqrt(2 viscosity) |strain"
        lines += [f"Guaranteed: {norm}(u - u_h)| is at most {summary['estimate'] * 1.0005:.3e}."]
    return "\n\n".join([*blocks, "\n".join(lines)])
