"""report.html: one page with all that a run has found."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ...adaptivity.loop import History
from ...adaptivity.records import is_on_first_mesh
from ...adaptivity.stopping import Stopping
from ...estimators.goal.answer import Answer
from ...problem.goals import Functional, Goal
from ...reports.page import block, document, figure, text
from ...reports.study import Study
from ...reports.study_tables import study_table
from ...reports.tables import Column, Table
from ...reports.units import Units
from ..casefile import Case
from .reynolds import reynolds_text
from .summary import answers_of, gap_remark, guarantee_text, summary_notes, summary_tables

STYLE = """
.answer { font-size: 1.35rem; margin: 1rem 0 0 } .answer + p { margin: 0 } .verdict { font-weight: 600 }
.keys td { overflow-wrap: anywhere } .keys td:first-child { color: #555; min-width: 8rem }
"""
BARS = (
    "Each bar is an estimate of the error in solving Stokes' equations on this geometry, unless it is marked as"
    " guaranteed. It leaves out any error in the data, and inertia."
)


@dataclass(frozen=True)
class Results:
    """A finished run. The pictures are PNG files and their captions, under the heading that they are shown under."""

    case: Case
    history: History
    stopping: Stopping
    study: Study
    summary: Mapping[str, Any]
    pictures: Mapping[str, Sequence[tuple[bytes, str]]]

    @property
    def units(self) -> Units:
        return self.case.units(self.history.solution.mesh.geometric_dimension)


def sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].removesuffix('.')}."


def _verdict(results: Results) -> str:
    history = results.history
    if not results.stopping.has_tolerance:
        words, style = "Convergence was not checked, since the case sets no tolerance.", ""
        if history.answers and is_on_first_mesh(history.records):
            words += " This is the first mesh, on which an error bar may be too small."
    elif history.converged:
        words, style = f"Converged: {history.reason}.", "yes"
    else:
        words, style = f"Not converged: {history.reason}.", "no"
    return text("p", words, f"verdict {style}") + warning_count(len(results.summary["warnings"]))


def warning_count(count: int) -> str:
    words = "Read the warning below" if count == 1 else f"Read the {count} warnings below"
    return text("p", f"{words} before you use these numbers.", "no") if count else ""


def _answer(results: Results, goal: Goal, answer: Answer, unit: str) -> Iterator[str]:
    yield text("p", answer.text(unit).replace("+/-", "±"), "answer")
    words = str(replace(goal, name=None))
    if isinstance(goal, Functional):
        words = "root mean square of the speed" + ("" if goal.region is None else f" in {goal.region}")
    remarks = [sentence(words)]
    if results.stopping.has_tolerance:
        remarks += [f"Its bar is {'within' if results.stopping.is_met(answer) else 'wider than'} the tolerance."]
    remarks += ["It is guaranteed."] if answer.guaranteed else []
    remarks += [sentence(f"Of the bar, {gap}")] if (gap := gap_remark(answer, unit)) else []
    yield text("p", " ".join(remarks), "aside")


def _answers(results: Results) -> Iterator[str]:
    summary = results.summary
    for goal, (answer, unit) in zip(results.case.goals, answers_of(summary), strict=True):
        yield from _answer(results, goal, answer, unit)
    if summary["goals"]:
        yield text("p", BARS)
    else:
        estimate = results.units.text(summary["estimate"], "energy norm")
        yield text("p", f"The case has no goal. The estimate of the velocity's error is η = {estimate}.")
    if summary["guaranteed"]:
        yield text("p", guarantee_text(summary, results.units))
    if "reynolds" in summary:
        yield text("p", reynolds_text(summary["reynolds"], results.units))


def warning_list(warnings: Sequence[tuple[str, str]]) -> str:
    """From each warning's message and code."""
    items = [text("li", f"{sentence(message)} [{code}]") for message, code in warnings]
    return "\n".join(["<ul>", *items, "</ul>"]) if items else text("p", "None.")


def _settings(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _settings(part, f"{key}.{name}" if key else name)
    else:
        yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def settings_table(written: Mapping[str, Any], title: str) -> str:
    keys, values = zip(*_settings(written), strict=True)
    return block("keys", [Table(title, [Column("key", "", keys), Column("value", "", values)], []).html()])


def _set_up(results: Results) -> Iterator[str]:
    case, summary, last = results.case, results.summary, results.history.records[-1]
    changes = ", ".join(f"{name} = {value}" for name, value in case.overrides.items())
    yield settings_table(case.written, "The case file" + (f", with {changes} from the command line" if changes else ""))
    shape = "straight cells" if summary["order"] == 1 else f"curved cells of order {summary['order']}"
    yield text(
        "p",
        f"The last solve has {last.dofs:,} degrees of freedom, with {case.method['family']} elements of degree"
        f" {last.degree} on {last.cells:,} {shape}, and the {summary['stress']} form of the stress.",
    )
    if case.parameters:
        values = ", ".join(f"{name} = {value:.10g}" for name, value in case.parameters.items())
        unit = f" The unit of its coordinates is {case.scale:g} m." if results.units.is_si else ""
        yield text("p", f"The geometry is drawn with {values}, in its own units.{unit}")
    if results.units.is_si:
        is_plane = results.units.dimension == 2 and case.depth is None
        depth = " The flow is plane, so areas, fluxes and forces are per unit depth." if is_plane else ""
        yield text(
            "p", f"{'Any other' if case.parameters else 'A'} number that is written without a unit is in SI.{depth}"
        )
    else:
        yield text("p", "The case names no units, so every number is in those of its input.")


def _gallery(results: Results, heading: str) -> str:
    return block("gallery", [figure(*picture) for picture in results.pictures.get(heading, ())])


def report(results: Results) -> str:
    summary = results.summary
    parts = [_verdict(results), text("h2", "Answers"), *_answers(results)]
    parts += [
        text("h2", "Warnings"),
        warning_list(list(zip(summary["warnings"], summary["warning_codes"], strict=True))),
    ]
    for heading in ("Flow", "Lines"):
        if results.pictures.get(heading):
            parts += [text("h2", heading), _gallery(results, heading)]
    parts += [text("h2", "Boundaries"), _gallery(results, "Boundaries")]
    parts += [block("wide", [table.html()]) for table in summary_tables(summary, results.units)]
    parts += [text("p", " ".join(summary_notes(summary, results.units)))]
    parts += [text("p", "Only the goals have error bars. A mesh that is refined for them can be coarse elsewhere.")]
    parts += [text("h2", "Set-up"), *_set_up(results), text("h2", "Refinement"), _gallery(results, "Refinement")]
    parts += [f"<details>{text('summary', 'Each step')}{study_table(results.study, False, False).html()}</details>"]
    return document(results.case.name, parts, results.study.versions, STYLE)
