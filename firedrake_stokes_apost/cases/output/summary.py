"""What a run reports at its end: the boundaries, the points, and how it stopped."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, SpatialCoordinate

from ...adaptivity.loop import History
from ...adaptivity.stored import answer_from, answer_to
from ...estimators.goal.answer import Answer
from ...meshes.periodic import periods
from ...parallel.collectives import anywhere, largest, total, warn
from ...parallel.warning_log import distinct, recorded
from ...problem.conditions import FlowRate, FreeSlip, Friction, Pressure, Traction, Velocity
from ...problem.goals import Goal
from ...reports.tables import Column, Table
from ...reports.units import PER_DEPTH, Units, kind_of_goal
from ...reports.values import beside_a_jump, unbounded_message, values_at
from ...scheme.flow import Flow
from ...scheme.on_facets import (
    FacetStresses,
    FacetWeight,
    facet_fluxes,
    facet_integrals,
    facet_stresses,
    weighted_stresses,
)
from ...solvers.solution import flow_of
from ...warnings import Diagnostic
from ..casefile import Case
from .reynolds import reynolds_numbers, reynolds_text, reynolds_warning
from .shallow import shallow_warning

FORMAT = "firedrake-stokes-apost summary"
FORMAT_VERSION = 1
_MARK = "beside a jump"
_KINDS: dict[type, str] = {Friction: "friction"}
_KINDS |= {Velocity: "velocity", Traction: "traction", FreeSlip: "slip", Pressure: "pressure", FlowRate: "flow rate"}
#: The tables of the text: the list that each is made from, and the keys of its columns.
_TABLES = {
    "Boundaries: the outward flux, and the force of the fluid on each": ("boundaries", "name condition flux force gap"),
    "Their areas, mean pressures and wall shear stresses": (
        "boundaries",
        "name area mean_pressure mean_shear max_shear",
    ),
    "The torque of the fluid on each wall, about its centre": ("boundaries", "name centre torque"),
    "Points": ("points", "point velocity pressure"),
}


#: The kind of quantity in each column.
_QUANTITIES = {
    **{key: key for key in ("flux", "force", "torque", "area", "velocity", "pressure")},
    **dict.fromkeys(("mean_pressure", "mean_shear", "max_shear"), "pressure"),
    **dict.fromkeys(("gap", "point", "centre"), "length"),
}


def _means(flow: Flow, stresses: FacetStresses, mask: np.ndarray) -> dict[str, float | None]:
    """The area, the mean pressure and the wall shear stress of one boundary.

    The shear stress is taken on its walls only, and its largest value is a mean over one facet.
    """
    comm = flow.discrete.comm
    areas = flow.discrete.geometry.boundary_integrals[..., -1]
    wall = mask & flow.discrete.reactions.rubbing
    area = total(comm, areas[mask])
    wall_area = total(comm, areas[wall])
    shear = stresses.shear_size[wall]
    return {
        "area": area,
        "mean_pressure": total(comm, stresses.pressure[mask]) / area,
        "mean_shear": total(comm, shear) / wall_area if wall_area else None,
        "max_shear": largest(comm, shear / areas[wall]) if wall_area else None,
    }


def _torques(flow: Flow, stresses: FacetStresses, masks: Sequence[np.ndarray]) -> list[dict[str, Any]]:
    """The centroid of each boundary that is a wall, and the torque about that; a vector in 3D."""
    discrete, geometry, comm = flow.discrete, flow.discrete.geometry, flow.discrete.comm
    d = discrete.dimension
    # Arms are taken from the mesh's middle, which keeps their digits in a map's coordinates.
    middle = comm.allreduce(geometry.vertices.sum(axis=(0, 1))) / ((d + 1) * geometry.cell_count)
    arm = SpatialCoordinate(geometry.mesh) - Constant(middle)
    turns = [ufl.perp(arm)] if d == 2 else [ufl.cross(Constant(axis), arm) for axis in np.eye(3)]
    parts = discrete.quadrature.boundary_squares
    about_middle = np.stack([weighted_stresses(flow, FacetWeight(turn, parts))[0] for turn in turns], axis=-1)
    arms = facet_integrals(discrete, list(arm), FacetWeight(1, None))[:, :, 0]
    found: list[dict[str, Any]] = []
    for mask in masks:
        if anywhere(comm, mask & ~discrete.boundary.closed):
            found.append({"centre": None, "torque": None})
            continue
        offset, force, torque = (comm.allreduce(own[mask].sum(axis=0)) for own in (arms, stresses.force, about_middle))
        offset /= total(comm, geometry.boundary_integrals[mask, -1])
        torque = (
            torque[0] - (offset[0] * force[1] - offset[1] * force[0]) if d == 2 else torque - np.cross(offset, force)
        )
        centre = middle + offset
        found.append(
            {"centre": np.where(abs(centre) > 1e-9 * geometry.extent, centre, 0).tolist(), "torque": torque.tolist()}
        )
    return found


def _for_depth(row: dict[str, Any], depth: float | None) -> dict[str, Any]:
    return row | {key: np.multiply(row[key], depth).tolist() for key in PER_DEPTH if depth and row[key] is not None}


def summarise(case: Case, goals: Sequence[Goal], history: History, others: Sequence[Diagnostic] = ()) -> dict[str, Any]:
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
    groups = [(key, mask) for key, mask in groups if anywhere(comm, mask)]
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
    ]
    torques = _torques(flow, stresses, [mask for _, mask in groups])
    boundaries = [_for_depth(row | own, case.depth) for row, own in zip(boundaries, torques, strict=True)]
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
    optional: dict[str, Any] = {"set": dict(case.overrides)} if case.overrides else {}
    if last.lower is not None:
        optional["lower"] = last.lower
    if case.depth is not None:
        optional["depth"] = case.depth
        if rough := shallow_warning(flow, case.depth, history.answers):
            found.append(rough)
            warn(rough, comm)
    if case.density is not None:
        optional["reynolds"] = reynolds_numbers(flow, case.density, goals, case.depth)
        if too_fast := reynolds_warning(optional["reynolds"]):
            found.append(too_fast)
            warn(too_fast, comm)
    answers = list(map(answer_to, history.answers))
    if (units := case.units(flow.discrete.dimension)).is_si:
        optional["units"] = units.table()
        answers = [row | {"unit": units.of(kind_of_goal(goal))} for goal, row in zip(goals, answers, strict=True)]
    warnings = distinct([*found, *others, *late])
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "goals": answers,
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
    } | optional


def point_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(point_text, value)) + ")"
    return f"{value:.7g}" if isinstance(value, float) else "(untagged)" if value is None else str(value)


def _columns(rows: list[dict[str, Any]], keys: list[str], units: Units) -> list[Column]:
    def cell(key: str, value: Any) -> str:
        if key == "gap":
            return f"{value:.1g}" if value else ""
        return ("" if value is None else f"{value:.4g}") if key.endswith("shear") else point_text(value)

    def heading(key: str) -> str:
        words = "gap to the true wall" if key == "gap" else key.replace("_", " ")
        return units.label(words, _QUANTITIES.get(key, "pure number"))

    columns = [Column(heading(key), "", [cell(key, row[key]) for row in rows]) for key in keys]
    marks = [_MARK if row["beside_a_jump"] else "" for row in rows]
    return [*(c for c in columns if any(c.cells)), Column("", "", marks)]


def answers_of(summary: Mapping[str, Any]) -> list[tuple[Answer, str]]:
    """Each goal's answer, and its unit."""
    return [
        (answer_from({key: row[key] for key in row.keys() - {"unit"}}), row.get("unit", "")) for row in summary["goals"]
    ]


def gap_remark(answer: Answer, unit: str) -> str:
    gap = f"{answer.gap:.1e} {unit}".strip()
    return f"{gap} is from the gap to the true wall" if answer.gap > 0.1 * answer.error else ""


def answers_text(summary: Mapping[str, Any]) -> str:
    lines = []
    for answer, unit in answers_of(summary):
        parts = [answer.text(unit), "guaranteed"] if answer.guaranteed else [answer.text(unit)]
        parts += [f"of which {gap}"] if (gap := gap_remark(answer, unit)) else []
        lines.append(", ".join(parts))
    return "\n".join(lines)


def summary_tables(summary: Mapping[str, Any], units: Units) -> list[Table]:
    return [
        Table(title, _columns(rows, keys.split(), units), [])
        for title, (source, keys) in _TABLES.items()
        if (rows := [row for row in summary[source] if "torque" not in keys or row["torque"] is not None])
    ]


def summary_notes(summary: Mapping[str, Any], units: Units) -> list[str]:
    """What holds on the boundaries that have no condition, and for a depth."""
    lines = [f"No-slip walls because they have no condition: {', '.join(summary['default_walls']) or 'none'}."]
    if "depth" in summary:
        depth = units.text(summary["depth"], "length")
        lines += [f"Areas, fluxes, forces and torques are for the depth {depth}, over which velocities are means."]
    if summary["periods"]:
        shifts = f"{' and '.join(map(point_text, summary['periods']))} {units.of('length')}".strip()
        lines += [f"The mesh is periodic: it repeats after {shifts}."]
    return lines


def guarantee_text(summary: Mapping[str, Any], units: Units) -> str:
    if not summary["guaranteed"]:
        return ""
    norm = "|sqrt(viscosity) grad" if summary["stress"] == "gradient" else "|sqrt(2 viscosity) strain"
    # Both are rounded outwards.
    bounds = f"{summary['lower'] * 0.9995:.3e} and {summary['estimate'] * 1.0005:.3e} {units.of('energy norm')}"
    return f"Guaranteed: {norm}(u - u_h)| lies between {bounds.strip()}."


def summary_text(summary: Mapping[str, Any], units: Units, ignored: Collection[str] = ()) -> str:
    """The summary as text for a reader, without the warnings whose codes are `ignored`."""
    lines = summary_notes(summary, units)
    lines += [reynolds_text(summary["reynolds"], units)] if "reynolds" in summary else []
    warnings = zip(summary["warnings"], summary["warning_codes"], strict=True)
    lines += [f"Warning: {message}. [{code}]" for message, code in warnings if code not in ignored]
    lines += [f"Stopped: {summary['reason']}.", guarantee_text(summary, units)]
    return "\n\n".join([*(table.text() for table in summary_tables(summary, units)), "\n".join(filter(None, lines))])
