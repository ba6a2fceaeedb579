"""Runs a case: adapts, checkpoints each step, and writes the results."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, MeshGeometry

from ..adaptivity.loop import History, Loop
from ..adaptivity.records import Record
from ..adaptivity.stopping import Stopping
from ..coefficients.default_stress import GRADIENT_WITH_SLIP, with_stress_for
from ..coefficients.seams import mesh_for
from ..exceptions import InputError
from ..meshes.curved.curving import curve
from ..meshes.curved.gaps import Gaps
from ..meshes.curved.maps import order_of
from ..meshes.geometry import Geometry, is_periodic
from ..meshes.io.cad import has_units
from ..meshes.io.reading import Recipe, made_from
from ..meshes.lineage import adopt, remaker_of, unjoined
from ..meshes.locating import probes
from ..meshes.tags import BoundaryTags, Names, get_names, tag_of
from ..parallel.collectives import on_root, say, warn
from ..parallel.warning_log import distinct, each_warning_once, muted, recorded
from ..problem.conditions import Condition, FlowRate, FreeSlip, Friction, Pressure, Traction, Velocity
from ..problem.fields import Tag
from ..problem.goals import Flux, Functional, Goal, Multiple, tags_of
from ..problem.shapes import Shape, ZeroSet
from ..problem.stokes import StokesProblem, has_law, viscosity_of
from ..problem.terms import OnMesh, Term
from ..reports import folder as results
from ..reports.units import PER_DEPTH, kind_of_goal
from ..reports.values import checked_points
from ..studies.setup import Setup
from ..warnings import CheckpointDiffers, Diagnostic, MeshUnits
from .casefile import Case
from .checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from .fingerprint import agree, fingerprint_of, incomparable, named
from .output.lines import check_lines
from .output.summary import summarise
from .output.writing import write_results
from .units.conversion import check_on_mesh, length_parameters

CHECKPOINT = "checkpoint.h5"


class ForeignCheckpoint(InputError):
    """A run cannot be resumed, since its case has changed."""


def _by_tag(given: Mapping[str, Any], names: Names, what: str) -> dict[Tag, Any]:
    values: dict[Tag, Any] = {}
    for key, value in given.items():
        if (tag := tag_of(key, names)) in values:
            raise InputError(f"tag {tag} has two {what}")
        values[tag] = value
    return values


@dataclasses.dataclass(frozen=True)
class _ShallowChannel(Term):
    """The drag of a channel's floor and lid on its mean velocity."""

    depth: float

    def strong_form(self, u: Any, on: OnMesh) -> Any:
        return 12 / self.depth**2 * on.viscosity * u


def _condition(kind: str, data: Any, case: Case) -> Condition:
    constants = case.constants
    if kind in ("friction", "slip_length"):
        coefficient = {"beta" if kind == "friction" else kind: data[0]}
        return Friction(**coefficient, velocity=data[1:] or None, parameters=constants)
    if kind == "pressure":
        return Pressure(*data, parameters=constants)
    if kind == "flow_rate":
        return FlowRate(float(*data) / (case.depth or 1))
    return FreeSlip() if kind == "slip" else Velocity(data) if kind == "velocity" else Traction(data)


def _goal(goal: Goal, mesh: MeshGeometry) -> Goal:
    places: dict[str, Any] = {
        key: [tag_of(tag, get_names(mesh, of_regions=key == "region")) for tag in tags_of(place)]
        for key, place in vars(goal).items()
        if key in ("boundary", "relative_to", "region") and place is not None
    }
    return dataclasses.replace(goal, **places)


def _meaning(goal: Goal) -> str:
    """What a checkpoint knows a goal by. Those of format 1 had no mean on a boundary."""
    return f"rms speed in {goal.region}" if isinstance(goal, Functional) else repr(goal).replace(", boundary=None", "")


def _problem(case: Case, mesh: MeshGeometry) -> StokesProblem:
    d = mesh.geometric_dimension
    regions = get_names(mesh, of_regions=True)
    conditions = {
        f"{kind} in [boundary.{key}]": vector
        for key, (kind, vector) in case.boundary.items()
        if kind in ("velocity", "traction")
    } | {
        f"velocity in [boundary.{key}]": data[1:] or None
        for key, (kind, data) in case.boundary.items()
        if data and kind in ("friction", "slip_length")
    }
    for place, vector in (named("force", case.force) | conditions).items():
        if vector is not None and len(vector) != d:
            comma = ". A decimal comma splits a number in two; write 0.5" if len(vector) > d else ""
            raise InputError(f"{place} has {len(vector)} components, but the mesh has dimension {d}{comma}")
    boundary: dict[Tag, Condition] = {
        tag: _condition(kind, data, case)
        for tag, (kind, data) in _by_tag(case.boundary, get_names(mesh), "conditions").items()
    }
    viscosity, force, resistance = (
        _by_tag(own, regions, "values") if isinstance(own, dict) else own
        for own in (case.viscosity, case.force, case.resistance)
    )
    problem = StokesProblem(
        viscosity, force, boundary, parameters=case.constants, stress=case.stress, resistance=resistance
    )
    if case.depth is None:
        return problem
    if d != 2 or has_law(viscosity_of(problem)):
        raise InputError("a depth needs a plane mesh, and a viscosity that does not depend on the strain rate")
    return dataclasses.replace(problem, terms=[_ShallowChannel(case.depth)])


def _mesh(case: Case, order: int | None, plain: bool = False) -> MeshGeometry:
    """The case's first mesh. Interior facets that have a wall's condition are a wall."""
    held = tuple(
        key for key, (kind, _) in case.boundary.items() if kind in ("velocity", "slip", "friction", "slip_length")
    )
    recipe = Recipe(case.mesh, case.periodic, order, case.size, case.scale, case.parameters, case.walls, held, plain)
    mesh = made_from(
        dataclasses.replace(recipe, lengths=length_parameters(case.with_units) if case.with_units else None), COMM_WORLD
    )
    if not case.shapes:
        return mesh
    names = {**get_names(mesh), **get_names(mesh, of_regions=True)}
    d = mesh.geometric_dimension
    shapes = {
        key: own if isinstance(own, Shape) else ZeroSet(own, d, case.constants) for key, own in case.shapes.items()
    }
    return curve(mesh, _by_tag(shapes, names, "shapes"), order=order)


def _resumed_records(checkpoint: Checkpoint, goals: Mapping[str, str]) -> tuple[Record, ...]:
    """The checkpoint's records before its last, without the answers for goals that were changed or dropped."""
    kept = {name for name, meaning in goals.items() if checkpoint.goals.get(name) == meaning}
    return tuple(
        dataclasses.replace(record, answers=tuple(answer for answer in record.answers if answer.name in kept))
        for record in checkpoint.records[:-1]
    )


def _as_checkpoint_has_it(
    case: Case, problem: StokesProblem, mesh: MeshGeometry, checkpoint: Checkpoint, plain: bool = False
) -> tuple[StokesProblem, MeshGeometry, str, list[Diagnostic]]:
    """The problem, the first mesh and the fingerprint of a resumed run, and warnings where a new run would differ."""
    departures = []
    if plain:
        departures.append(
            CheckpointDiffers.about(
                "mesh", "the run goes on from the checkpoint's first mesh; a new run would make a better one"
            )
        )
    if order_of(mesh) > order_of(checkpoint.mesh) and not case.shapes and case.order is None:
        mesh = mesh_for(problem, _mesh(case, 1, plain))[0]
        departures.append(
            CheckpointDiffers.about(
                "order", "the checkpoint's cells are straight, so the run goes on as with order = 1"
            )
        )
    known_by = mesh
    if (apart := unjoined(mesh)) and not is_periodic(checkpoint.mesh):
        known_by = apart()
        departures.append(
            CheckpointDiffers.about(
                "periodic", "the checkpoint's mesh is not periodic, so the run goes on without the links"
            )
        )
    tags = BoundaryTags(Geometry(known_by))
    fingerprint = fingerprint_of(case, problem, tags)
    if with_stress_for(problem, tags.geometry)[1] and not agree(fingerprint, checkpoint.fingerprint):
        problem = dataclasses.replace(problem, stress="gradient")
        fingerprint = fingerprint_of(case, problem, tags)
        departures.append(
            CheckpointDiffers.about("stress", f"the run goes on with the checkpoint's stress: {GRADIENT_WITH_SLIP}")
        )
    for name in incomparable(fingerprint, checkpoint.fingerprint):
        departures.append(
            CheckpointDiffers.about(
                name,
                f"the {name} has a deeply nested number, and cannot be compared with the checkpoint's. If you have"
                " changed it, the earlier rows of the table are another problem's",
            )
        )
    return problem, mesh, fingerprint, departures


def _loop(case: Case, setup: Setup, goals: list[Goal]) -> Loop:
    rules = {key: value for key, value in case.stop.items() if key != "overshoot"}
    stopping = Stopping(**(rules or {"max_iterations": 1}))
    method = case.method
    return setup.loop(
        method["degree"],
        stopping,
        method["theta"],
        method["marking"],
        goals=[Multiple(own, case.depth) if case.depth and kind_of_goal(own) in PER_DEPTH else own for own in goals],
        overshoot=case.stop.get("overshoot"),
    )


def _unscaled_warning(case: Case, geometry: Geometry) -> Diagnostic | None:
    if not case.with_units or "scale" in case.written or has_units(case.mesh):
        return None
    return MeshUnits.about(
        "no scale",
        f"the case has units and its mesh file has none, so that is taken to be in metres: it is {geometry.extent:.3g}"
        ' m across. Say which unit it is drawn in, as in scale = "1 mm" or "1 m"',
    )


@each_warning_once()
def run_case(case: Case, folder: Path, resume: bool, overwrite: bool) -> dict[str, Any]:
    """Run `case` to its end, with its results in `folder`, and return its summary.

    The caller applies the case's filters of warnings.
    """
    with recorded() as issued:
        return _run(case, folder, resume, overwrite, issued)


def _run(case: Case, folder: Path, resume: bool, overwrite: bool, issued: list[Diagnostic]) -> dict[str, Any]:
    """The body of `run_case`. The list `issued` gains each warning as the run issues it."""
    comm = COMM_WORLD
    method = case.method
    for message in case.warnings:
        warn(message)
    mesh = _mesh(case, case.order)
    check_on_mesh(case.with_units, case.goals, case.units(mesh.geometric_dimension))
    problem = _problem(case, mesh)
    mesh, opened = mesh_for(problem, mesh)
    if opened:
        warn(opened)
    tags = BoundaryTags(Geometry(mesh))
    if unscaled := _unscaled_warning(case, tags.geometry):
        warn(unscaled)
    setup = Setup(problem, mesh, method["family"], method["estimator"], method["penalty"], method["solver"], True)
    if case.points:  # a point outside the mesh should not come to light only at the end of a long run
        probes(Gaps(tags), checked_points(case.points, mesh.geometric_dimension), quiet=True)
    check_lines(tags.geometry, case.lines)
    goals = [_goal(goal, mesh) for goal in case.goals]
    # An interior surface that a goal passes through is not mistaken for a wall.
    crossed = [
        tag for goal in goals if isinstance(goal, Flux) for key in tags_of(goal.boundary) for tag in tags.tags_of(key)
    ]
    interior = {tag: message for tag, message in tags.interior_warnings().items() if tag not in crossed}
    meanings = {str(goal): _meaning(goal) for goal in goals}
    loop = _loop(case, setup, goals)
    fingerprint = fingerprint_of(case, problem, tags)
    path = folder / CHECKPOINT
    del tags  # it would keep the first mesh alive

    with results.hold(folder, comm):
        done: tuple = ()
        reached = None
        if resume and on_root(comm, path.exists):
            checkpoint = read_checkpoint(path, comm)
            resumed = _as_checkpoint_has_it(case, problem, mesh, checkpoint)
            if not agree(resumed[2], checkpoint.fingerprint):
                with muted(), contextlib.suppress(InputError):
                    mesh = mesh_for(problem, _mesh(case, case.order, plain=True))[0]
                    resumed = _as_checkpoint_has_it(case, problem, mesh, checkpoint, plain=True)
            problem, mesh, fingerprint, departures = resumed
            if not agree(fingerprint, checkpoint.fingerprint):
                raise ForeignCheckpoint(
                    f"the checkpoint in {folder} belongs to another mesh, problem or method; only [stop], [output],"
                    " [warnings], the goals, the lines, the density and the solver may change on --resume."
                    " Pass --overwrite to start again, or another --output"
                )
            for message in departures:
                warn(message)
            setup = dataclasses.replace(setup, problem=problem)
            loop = _loop(case, setup, goals)
            if (level := checkpoint.records[-1].remade) and (remaker := remaker_of(mesh)):
                mesh = remaker.make(level)
            adopt(checkpoint.mesh, mesh)
            mesh = checkpoint.mesh
            done = _resumed_records(checkpoint, meanings)
            reached = checkpoint.records[-1].degree
            say(comm, f"Resuming at step {len(done)}.")
            del checkpoint
        elif not overwrite:
            results.refuse_if_used(folder, comm, "" if resume else "--resume to go on with them, ")

        of_one_mesh: set[tuple[str, str]] = set()  # refinement may cure these, so only the last step's are reported

        def save_step(history: History) -> None:
            of_one_mesh.update(each.key for each in distinct([*history.solution.warnings, *history.estimate.warnings]))
            write_checkpoint(path, Checkpoint(fingerprint, history.records, history.solution.mesh, meanings))
            if len(history.records) == len(done) + 1:  # only now is the input known to be good
                results.clear(folder, comm, keep=[CHECKPOINT])
                for message in interior.values():
                    warn(message)

        history = loop.run(mesh, done, save_step, reached)
        others = [each for each in issued if each.key not in of_one_mesh]
        summary = summarise(case, goals, history, others)
        write_results(case, setup, goals, loop.stopping, history, summary, folder)
    return summary
