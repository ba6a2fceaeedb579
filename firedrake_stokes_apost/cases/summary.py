"""What a run reports at its end: the boundaries, the points, and how it stopped."""

from typing import Any

from ..adaptivity import History
from ..parallel import anywhere, total
from ..postprocess import facet_fluxes, facet_forces, point_values
from ..problem import FreeSlip, Traction, Velocity
from ..reports.tables import Column, Table
from .casefile import Case

FORMAT, FORMAT_VERSION = "firedrake-stokes-apost summary", 1
_KINDS = {Velocity: "velocity", Traction: "traction", FreeSlip: "slip"}


def summarise(case: Case, history: History) -> dict[str, Any]:
    """The figures of summary.json."""
    solution, last = history.solution, history.records[-1]
    boundary, comm = solution._grid.boundary, solution.mesh.comm
    fluxes, forces = facet_fluxes(solution), facet_forces(solution)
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
        }
        for key, mask in groups
        if anywhere(comm, mask)
    ]
    points = []
    if case.points:
        values = point_values(solution, case.points)
        assert values.pressure is not None
        rows = zip(case.points, values.velocity.tolist(), values.pressure.tolist(), strict=True)
        points = [
            {"point": list(point), "velocity": velocity, "pressure": pressure} for point, velocity, pressure in rows
        ]
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "converged": history.converged,
        "reason": history.reason,
        "estimate": last.estimate,
        "guaranteed": last.guaranteed,
        "dofs": last.dofs,
        "default_walls": boundary.default_walls(),
        "boundaries": boundaries,
        "points": points,
        "warnings": list(history.estimate.warnings),
    }


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "(" + ", ".join(map(_text, value)) + ")"
    return f"{value:.7g}" if isinstance(value, float) else "(untagged)" if value is None else str(value)


def summary_text(summary: dict[str, Any]) -> str:
    """The same for reading."""
    titles = {"boundaries": "Boundaries: the outward flux, and the force of the fluid on each", "points": "Points"}
    blocks = [
        Table(title, [Column(name, "", [_text(row[name]) for row in rows]) for name in rows[0]], []).text()
        for key, title in titles.items()
        if (rows := summary[key])
    ]
    lines = [f"No-slip walls because they have no condition: {', '.join(summary['default_walls']) or 'none'}."]
    lines += [f"Warning: {message}." for message in summary["warnings"]]
    lines += [f"Stopped: {summary['reason']}."]
    if summary["guaranteed"]:
        lines += [f"Guaranteed: sqrt(viscosity) |grad(u - u_h)| is at most {summary['estimate'] * 1.0005:.3e}."]
    return "\n\n".join([*blocks, "\n".join(lines)])
