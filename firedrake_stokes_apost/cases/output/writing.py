"""Writes a finished run's files. The small ones that hold the answers come first, in case the disk fills."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ...adaptivity.loop import History
from ...adaptivity.stopping import Stopping
from ...estimators.guaranteed.reconstruction import reconstruct
from ...files import write_atomically
from ...meshes.geometry import Geometry
from ...meshes.tags import BoundaryTags
from ...parallel.collectives import on_root, say
from ...parallel.progress import activity
from ...problem.goals import Goal
from ...reports import folder as results
from ...reports.drawing.axes import for_files, save
from ...reports.units import Units
from ...reports.vtk import write_vtk
from ...solvers.solution import flow_of
from ...studies.setup import Setup
from ..casefile import Case
from ..fingerprint import formulas_of
from .boundary_picture import boundary_picture
from .gallery import Picture, flow_pictures
from .lines import Profile, profile_plot, profiles, profiles_csv
from .report import Results, report
from .summary import answers_text, point_text, summary_text

#: The captions of those of a study's pictures that the report shows.
_OF_THE_STUDY = {
    "goals": "Each goal as the mesh is refined, within its error bars.",
    "convergence": "The estimate η of the velocity's error.",
    "mesh": "The last mesh, coloured by the estimate of the velocity's error in each cell.",
}


def _line_plots(case: Case, found: dict[str, Profile], units: Units) -> Iterator[Picture]:
    for number, (name, line) in enumerate(case.lines.items(), 1):
        ends = f"from {point_text(line.start)} to {point_text(line.end)} {units.of('length')}".strip()
        yield Picture(f"line-{number}", f"Along {name}, {ends}.", profile_plot(found[name], units))


def write_results(
    case: Case,
    setup: Setup,
    goals: Sequence[Goal],
    stopping: Stopping,
    history: History,
    summary: dict[str, Any],
    folder: Path,
) -> None:
    comm = setup.mesh.comm
    solution = history.solution
    units = case.units(setup.mesh.geometric_dimension)
    settings: dict[str, Any] = {"name": case.name, "mesh": case.mesh.name, "formulas": formulas_of(case)}
    settings |= {"reason": history.reason, "theta": case.method["theta"], "marking": case.method["marking"]}
    if units.is_si:
        settings["units"] = {
            "estimate": units.of("energy norm"),
            "goals": {row["name"]: row["unit"] for row in summary["goals"]},
        }
    study = setup.study("adaptive", history, **settings, **case.stop)
    table = study.table()
    answers = [answers_text(summary)] if history.answers else []
    # A terminal is read from its end, and a file from its start.
    say(comm, "\n" + "\n\n".join([table, summary_text(summary, units, case.ignored_warnings), *answers]))

    def write(name: str, content: str) -> None:
        on_root(comm, lambda: write_atomically(folder / name, content))

    write("summary.txt", "\n\n".join([*answers, table, summary_text(summary, units)]) + "\n")
    write("summary.json", json.dumps(summary, indent=1) + "\n")
    if found := profiles(flow_of(solution), case.lines):
        write("lines.csv", profiles_csv(found, units))
    drawn = results.write_study(study, folder)
    write_vtk(
        folder / "solution.pvd", solution, history.estimate, reconstruct(solution) if case.reconstruction else None
    )
    shown = defaultdict(list, Refinement=[(name, words) for name, words in _OF_THE_STUDY.items() if name in drawn])
    with activity("drawing"), for_files():
        boundaries = boundary_picture(BoundaryTags(Geometry(setup.mesh)), units.is_si)
        for heading, pictures in {
            "Boundaries": [Picture("boundaries", "The boundaries, by name or tag.", boundaries)],
            "Flow": flow_pictures(solution, goals, units.is_si),
            "Lines": _line_plots(case, found, units),
        }.items():
            for picture in pictures:
                save(picture.drawing, folder / f"{picture.name}.png", comm)
                shown[heading].append((picture.name, picture.caption))

    def write_report() -> None:
        files = {
            heading: [((folder / f"{name}.png").read_bytes(), caption) for name, caption in own]
            for heading, own in shown.items()
        }
        write_atomically(folder / results.REPORT, report(Results(case, history, stopping, study, summary, files)))

    on_root(comm, write_report)
    say(comm, f"\nResults are in {folder}: {', '.join(on_root(comm, lambda: results.results_in(folder)))}")
