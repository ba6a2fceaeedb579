"""Runs a case for each value of a constant or a parameter. A point that fails does not lose the others."""

import re
from collections.abc import Callable
from pathlib import Path

from firedrake import COMM_WORLD

from ..exceptions import InputError, is_expected
from ..parallel.collectives import on_root, say
from ..reports import folder as results
from .casefile import Case
from .output.summary import answers_of
from .output.sweep_report import Point, sweep_table, write_sweep
from .overrides import Sweep
from .run import CHECKPOINT, run_case


def _point(
    sweep: Sweep, index: int, case_at: Callable[[str], Case], folder: Path, resume: bool, overwrite: bool
) -> Point:
    number = sweep.numbers[index]
    name = re.sub(r"[^\w.=+-]", "_", f"{sweep.name}={number:.15g}{sweep.unit}")
    try:
        case = case_at(sweep.texts[index])
        summary = run_case(case, folder / name, resume, overwrite)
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
        for index, text in enumerate(sweep.texts):
            say(comm, f"\n{sweep.name} = {text}: point {index + 1} of {len(sweep.texts)}")
            points.append(_point(sweep, index, case_at, folder, resume, overwrite))
            if any(point.answers for point in points):  # only then is the input known to be good
                results.clear(folder, comm, keep=results.OF_A_SWEEP)
                write_sweep(case, sweep, points, folder, comm)
        if not any(point.answers for point in points):
            raise InputError(f"every point of the sweep failed. At {sweep.texts[0]}: {points[0].reason}")
        say(comm, f"\n{sweep_table(sweep, points).text()}")
        say(comm, f"\nResults are in {folder}: {', '.join(results.OF_A_SWEEP)}, and a folder for each point")
    return points
