"""Runs a case for each value of a constant or a parameter. A point that fails does not lose the others."""

import re
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from firedrake import COMM_WORLD

from ..exceptions import InputError, is_expected
from ..parallel.collectives import on_root, say
from ..reports import folder as results
from .casefile import Case
from .output.summary import answers_of
from .output.sweep_report import Point, earlier_values, sweep_table, write_sweep
from .overrides import Sweep, sweep_of
from .run import CHECKPOINT, ForeignCheckpoint, run_case


def _point(
    sweep: Sweep, index: int, case_at: Callable[[str], Case], folder: Path, resume: bool, overwrite: bool
) -> Point:
    number = sweep.numbers[index]
    name = re.sub(r"[^\w.=+-]", "_", f"{sweep.name}={number:.15g}{sweep.unit}")
    try:
        case = case_at(sweep.texts[index])
        summary = run_case(case, folder / name, resume, overwrite)
    except ForeignCheckpoint:  # the table would mix two flows
        raise
    except Exception as error:
        # An error that is not the library's own may be on one rank alone, and the others could not go on.
        if COMM_WORLD.size > 1 and not is_expected(error):
            raise
        cause = str(error) if is_expected(error) else f"{type(error).__name__}: {error}"
        say(COMM_WORLD, f"This point failed: {cause}")
        return Point(number, name, "failed", cause)
    status = "solved" if not case.has_tolerance else "converged" if summary["converged"] else "not converged"
    return Point(
        number,
        name,
        status,
        summary["reason"],
        answers={answer.name: answer for answer, _ in answers_of(summary)},
        units={answer.name: unit for answer, unit in answers_of(summary)},
        dofs=summary["dofs"],
        reynolds=summary["reynolds"][0]["number"] if "reynolds" in summary else None,
        warnings=tuple(zip(summary["warnings"], summary["warning_codes"], strict=True)),
    )


def _clear_others(folder: Path, kept: list[str]) -> None:
    """Remove an earlier run's results, and those of an earlier sweep's points."""
    results.clear(folder, COMM_WORLD, keep=results.OF_A_SWEEP)
    for other in on_root(COMM_WORLD, lambda: sorted(path.parent for path in folder.glob(f"*=*/{results.LOCK}"))):
        if other.name not in kept:
            results.clear(other, COMM_WORLD)
            on_root(COMM_WORLD, partial(_remove_if_empty, other))


def _remove_if_empty(folder: Path) -> None:
    if [path.name for path in folder.iterdir()] == [results.LOCK]:
        shutil.rmtree(folder, ignore_errors=True)


def run_sweep(
    case: Case, sweep: Sweep, case_at: Callable[[str], Case], folder: Path, resume: bool, overwrite: bool
) -> list[Point]:
    """`case_at` gives the case with a value's text, and `case` is any such. Each point has a folder in `folder`."""
    comm = COMM_WORLD
    points: list[Point] = []
    with results.hold(folder, comm):
        if on_root(comm, (folder / CHECKPOINT).exists) and not overwrite:
            raise InputError(f"{folder} holds a single run's results. Pass --overwrite, or another --output")
        if not resume and not overwrite:
            results.refuse_if_used(folder, comm, "--resume to go on with them, ")
        if resume:
            earlier = on_root(comm, lambda: earlier_values(folder, sweep.name))
            sweep = sweep_of(f"{sweep.name}={','.join(sweep.texts)}", earlier)
        for index, text in enumerate(sweep.texts):
            say(comm, f"\n{sweep.name} = {text}: point {index + 1} of {len(sweep.texts)}")
            points.append(_point(sweep, index, case_at, folder, resume, overwrite))
            if any(point.answers for point in points):  # only then is the input known to be good
                if overwrite:
                    _clear_others(folder, [point.folder for point in points if point.answers])
                write_sweep(case, sweep, points, folder, comm)
        if not any(point.answers for point in points):
            raise InputError(f"every point of the sweep failed. At {sweep.texts[0]}: {points[0].reason}")
        say(comm, f"\n{sweep_table(sweep, points).text()}")
        say(comm, f"\nResults are in {folder}: {', '.join(results.OF_A_SWEEP)}, and a folder for each point")
    return points
