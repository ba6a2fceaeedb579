"""Runs a case: adapts, checkpoints each step, and writes the results."""

import hashlib
import json
import re
from pathlib import Path

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from ..adaptivity.loop import History, Stopping
from ..backend.parallel import anywhere, on_root, say, warn
from ..estimators.guaranteed.reconstruction import reconstruct
from ..exceptions import InputError
from ..files import write_atomically
from ..meshes.geometry import Geometry, cell_vertices, centroids
from ..meshes.reading import read_with_warnings
from ..meshes.tags import BoundaryTags, get_names
from ..problem.conditions import Condition, FreeSlip, Tag, Traction, Velocity
from ..problem.stokes import StokesProblem
from ..reports import folder as results
from ..reports.axes import save
from ..reports.pictures import streamlines
from ..reports.values import checked_points, locate
from ..reports.vtk import write_vtk
from ..studies.series import Setup
from .casefile import Case
from .checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from .summary import summarise, summary_text

CHECKPOINT = "checkpoint.h5"


def _problem(case: Case, mesh: MeshGeometry) -> StokesProblem:
    names, d = get_names(mesh), mesh.geometric_dimension
    for place, vector in [
        ("force", case.force),
        *((f"{kind} in [boundary.{key}]", v) for key, (kind, v) in case.boundary.items()),
    ]:
        if vector is not None and len(vector) != d:
            comma = ". A decimal comma splits a number in two; write 0.5" if len(vector) > d else ""
            raise InputError(f"{place} has {len(vector)} components, but the mesh has dimension {d}{comma}")
    boundary: dict[Tag, Condition] = {}
    for key, (kind, data) in case.boundary.items():
        tag = int(key) if key not in names and key.isascii() and key.isdigit() and len(key) < 10 else key
        if tag in boundary:
            raise InputError(f"tag {tag} has two conditions")
        boundary[tag] = FreeSlip() if data is None else Velocity(data) if kind == "velocity" else Traction(data)
    return StokesProblem(case.viscosity, case.force, boundary)


def _check_points(case: Case, mesh: MeshGeometry) -> None:
    """A point outside the mesh should not come to light only at the end of a long run."""
    if case.points:
        found = locate(cell_vertices(mesh), checked_points(case.points, mesh.geometric_dimension))[0]
        for index, point in enumerate(case.points):
            if not anywhere(mesh.comm, found == index):
                raise InputError(f"the point {point} lies outside the mesh")


def _fingerprint(case: Case, tags: BoundaryTags) -> str:
    """What a resumed run must share with the first: all but the stopping rule, the solver and the output."""
    geometry, cells = tags.geometry, centroids(tags.geometry.vertices)
    rows = [cells]
    for tag in tags.tags:  # a tagged facet is known by its cell and the vertex opposite it
        cell, facet = tags.mask(tag).nonzero()
        rows.append(np.column_stack([cells[cell], geometry.vertices[cell, facet], np.full(len(cell), tag)]))
    digests = [
        int.from_bytes(hashlib.sha256(row.astype("<f8").tobytes()).digest()[:8]) for part in rows for row in part
    ]
    problem = [case.viscosity, {key: value for key, value in case.method.items() if key != "solver"}, tags.names]
    return json.dumps(
        {"mesh": geometry.comm.allreduce(sum(digests)) % 2**64, "problem": problem, "formulas": _formulas(case)},
        sort_keys=True,
    )


def _unpadded(fingerprint: str) -> str:
    """A checkpoint may hold names with the blanks that the mesh file pads them with."""
    return re.sub(' +"', '"', fingerprint)


def _formulas(case: Case) -> dict[str, list[str]]:
    vectors = {"force": case.force} | {f"{kind} {key}": data for key, (kind, data) in case.boundary.items()}
    return {name: list(map(str, vector or ())) for name, vector in vectors.items()}


def _write_results(case: Case, setup: Setup, history: History, folder: Path, warnings: list[str]) -> None:
    comm, solution = setup.mesh.comm, history.solution
    settings = {"name": case.name, "mesh": case.mesh.name, "formulas": _formulas(case), "reason": history.reason}
    study = setup.study(
        "adaptive", history, theta=case.method["theta"], marking=case.method["marking"], **settings, **case.stop
    )
    summary = summarise(case, history)
    summary["warnings"] += warnings
    text = f"{study.table()}\n\n{summary_text(summary)}"
    say(comm, "\n" + text)
    results.write_study(study, folder)
    write_vtk(
        folder / "solution.pvd", solution, history.estimate, reconstruct(solution) if case.reconstruction else None
    )
    if setup.mesh.geometric_dimension == 2:
        save(streamlines(solution), folder / "streamlines.png", comm)
    on_root(comm, lambda: write_atomically(folder / "summary.txt", text + "\n"))
    on_root(comm, lambda: write_atomically(folder / "summary.json", json.dumps(summary, indent=1) + "\n"))
    say(comm, f"\nResults are in {folder}: {', '.join(on_root(comm, lambda: results.results_in(folder)))}")


def run_case(case: Case, folder: Path, resume: bool, overwrite: bool) -> History:
    """Run `case` to its end, with its results in `folder`."""
    comm, method = COMM_WORLD, case.method
    for message in case.warnings:
        warn(message)
    mesh, mesh_warnings = read_with_warnings(case.mesh, comm)
    tags = BoundaryTags(Geometry(mesh))
    interior = tags.interior_warnings()
    # The solve itself warns of a boundary that is partly interior.
    unsaid = [message for tag, message in interior.items() if tag not in tags.partly_interior]
    setup = Setup(
        _problem(case, mesh), mesh, method["family"], method["estimator"], method["penalty"], method["solver"], True
    )
    _check_points(case, mesh)
    loop = setup.loop(
        method["degree"], Stopping(**(case.stop or {"max_iterations": 1})), method["theta"], method["marking"]
    )
    fingerprint, path = _fingerprint(case, tags), folder / CHECKPOINT
    del tags  # it would keep the first mesh alive

    with results.hold(folder, comm):
        done: tuple = ()
        if resume and on_root(comm, path.exists):
            checkpoint = read_checkpoint(path, comm)
            if _unpadded(checkpoint.fingerprint) != _unpadded(fingerprint):
                raise InputError(
                    f"the checkpoint in {folder} belongs to another mesh, problem or method; only [stop], [output] and"
                    " the solver may change on --resume. Pass --overwrite to start again, or another --output"
                )
            mesh, done = checkpoint.mesh, checkpoint.records[:-1]
            say(comm, f"Resuming at step {len(done)}.")
            del checkpoint
        elif not overwrite:
            results.refuse_if_used(folder, comm, "" if resume else "--resume to go on with them, ")

        def save_step(history: History) -> None:
            write_checkpoint(path, Checkpoint(fingerprint, history.records, history.solution.mesh))
            if len(history.records) == len(done) + 1:  # only now is the input known to be good
                results.clear(folder, comm, keep=CHECKPOINT)
                for message in unsaid:
                    warn(message)

        history = loop.run(mesh, done, save_step)
        _write_results(case, setup, history, folder, [*case.warnings, *mesh_warnings, *interior.values()])
    return history
