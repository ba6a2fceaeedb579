"""What a run reports at its end: the boundaries, the points, and how it stopped."""

from typing import Any

import numpy as np

from ..adaptivity.loop import History
from ..backend.parallel import anywhere, total
from ..meshes.periodic import periods
from ..problem.conditions import FreeSlip, Traction, Velocity
from ..reports.tables import Column, Table
from ..reports.values import beside_a_jump, facet_fluxes, facet_forces, unbounded_message, values_at
from ..solvers.solution import flow_of
from .casefile import Case

FORMAT, FORMAT_VERSION = "firedrake-stokes-apost summary", 1
_MARK = "beside a jump"
_KINDS = {Velocity: "velocity", Traction: "traction", FreeSlip: "slip"}


def summarise(case: Case, history: History) -> dict[str, Any]:
    """The figures of summary.json."""
    solution, last = history.solution, history.records[-1]
    flow = flow_of(solution)
    boundary, comm = flow.grid.boundary, solution.mesh.comm
    fluxes, forces = facet_fluxes(flow), facet_forces(flow)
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
            "force": comm.allreduce(forces[mask].sum(axis=0)).tolist(),
            "gap": flow.grid.gaps.of(mask).mean,
            "beside_a_jump": anywhere(comm, mask & flow.wall_jumps.facets),
        }
        for key, mask in groups
        if anywhere(comm, mask)
    ]
    points = []
    if case.points:
        values = values_at(flow, np.array(case.points))
        assert values.pressure is not None
        flags = beside_a_jump(flow, np.array(case.points)).tolist()
        rows = zip(map(list, case.points), values.velocity.tolist(), values.pressure.tolist(), flags, strict=True)
        points = [dict(zip(("point", "velocity", "pressure", "beside_a_jump"), row, strict=True)) for row in rows]
    warnings = [*solution.warnings, *history.estimate.warnings]
    if any(row["beside_a_jump"] for row in boundaries + points):
        warnings.append(unbounded_message(flow, f"the forces and pressures marked {_MARK!r}"))
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "converged": history.converged,
        "reason": history.reason,
        "estimate": last.estimate,
        "guaranteed": last.guaranteed,
        "dofs": last.dofs,
        "stress": solution.problem.stress,
        "order": flow.grid.geometry.order,
        "periods": periods(flow.grid.geometry).tolist(),
        "default_walls": boundary.default_walls(),
        "boundaries": boundaries,
        "points": points,
        "warnings": warnings,
    }


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "(" + ", ".join(map(_text, value)) + ")"
    return f"{value:.7g}" if isinstance(value, float) else "(untagged)" if value is None else str(value)


def _columns(rows: list[dict[str, Any]]) -> list[Column]:
    names = [name for name in rows[0] if name not in ("gap", "beside_a_jump")]
    columns = [Column(name, "", [_text(row[name]) for row in rows]) for name in names]
    if any(row.get("gap") for row in rows):
        columns.append(Column("gap to the true wall", "", [f"{row['gap']:.1g}" * bool(row["gap"]) for row in rows]))
    return [*columns, Column("", "", [_MARK * row["beside_a_jump"] for row in rows])]


def summary_text(summary: dict[str, Any]) -> str:
    """The same for reading."""
    titles = {"boundaries": "Boundaries: the outward flux, and the force of the fluid on each", "points": "Points"}
    blocks = [Table(title, _columns(rows), []).text() for key, title in titles.items() if (rows := summary[key])]
    lines = [f"No-slip walls because they have no condition: {', '.join(summary['default_walls']) or 'none'}."]
    if summary["periods"]:
        lines += [f"The mesh is periodic: it repeats after {' and '.join(map(_text, summary['periods']))}."]
    lines += [f"Warning: {message}." for message in summary["warnings"]]
    lines += [f"Stopped: {summary['reason']}."]
    if summary["guaranteed"]:
        lines += [f"Guaranteed: sqrt(viscosity) |grad(u - u_h)| is at most {summary['estimate'] * 1.0005:.3e}."]
    return "\n\n".join([*blocks, "\n".join(lines)])
