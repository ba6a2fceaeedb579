"""The columns, title and notes of a study's table."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from ..adaptivity.records import Record, by_estimator, comparable, fitted_rate, goal_names, last_decade
from .latex import latex_text, latex_value
from .names import estimator_words, term_names, term_symbol
from .tables import Column, Table

if TYPE_CHECKING:
    from .study import Study


class Phrase(NamedTuple):
    """The same words for the terminal and for LaTeX."""

    text: str
    latex: str


_SYMBOLS = {
    "h": Phrase("h", "$h$"),
    "p": Phrase("p", "$p$"),
    "eta": Phrase("eta", r"$\eta$"),
    "error": Phrase("the error", "the error"),
    "dofs": Phrase("1/dofs", r"$1/\mathrm{dofs}$"),
    "degree": Phrase("exp(-p)", r"$\mathrm{e}^{-p}$"),
}


#: Marks the rows in which another estimator stood in, if it did not in all.
_OTHER = "other estimator"


def _phrase(template: str, **values: Phrase | str) -> Phrase:
    """Fill in a template of ours with symbols and `values`. Text among these is escaped."""
    parts = _SYMBOLS | {key: Phrase(v, latex_value(v)) if isinstance(v, str) else v for key, v in values.items()}
    return Phrase(*(template.format_map({key: part[side] for key, part in parts.items()}) for side in (0, 1)))


def _degrees(study: "Study") -> list[str]:
    runs = [] if study.kind == "p" else study._runs()
    return list(dict.fromkeys(str(run.settings.get("degree", run.records[0].degree)) for run in runs))


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _schemes(study: "Study") -> list[str]:
    """The solvers' names, or else the family."""
    return list(dict.fromkeys(record.solver or str(study.settings["family"]) for record in study.records))


def _estimators(study: "Study") -> list[str]:
    """The names of several estimators. Of one, those of the estimators that η really comes from."""
    asked = str(study.settings["estimator"])
    return list(study.records[0].estimators or dict.fromkeys(record.stand_in or asked for record in study.records))


def _at_degrees(study: "Study") -> Phrase:
    text = "p = " + ", ".join(_degrees(study))
    return Phrase(text, f"${text}$")


def title(study: "Study") -> Phrase:
    words = {"h": "{h}-refinement", "p": "{p}-refinement", "viscosity": "viscosity sweep"}
    name = str(study.settings["name"])
    estimators = _estimators(study)
    size = f"{study.records[0].viscosity:g}"
    viscosity = Phrase(f"viscosity {size}", rf"$\mu = {latex_value(size)[1:]}")
    parts = ["{name}: " + words.get(study.kind, "{kind} refinement"), "{family}"]
    if study.kind != "p":
        parts.append("{degrees}")
    if study.kind != "viscosity":
        parts.append("{viscosity}")
    if study.settings.get("stress") == "symmetric":
        parts.append("symmetric stress")
    return _phrase(
        ", ".join([*parts, "{estimator} estimator" + ("s" if len(estimators) > 1 else "")]),
        name=Phrase(name, latex_text(name)),
        kind=study.kind,
        family=_listed(_schemes(study)),
        degrees=_at_degrees(study),
        viscosity="variable viscosity" if study.settings.get("variable_viscosity") else viscosity,
        estimator=Phrase(_listed(estimators), latex_text(_listed([*map(estimator_words, estimators)]))),
    )


def default_label(study: "Study", full: bool) -> str:
    """A key that tells the table from those of other flows, studies and methods."""
    settings = study.settings
    degrees = "-".join(_degrees(study))
    parts = [settings["name"], study.kind, *_schemes(study), degrees and f"p{degrees}"]
    estimators = _estimators(study)
    parts += [*(estimators if estimators != ["pressure-robust"] else []), full and "full"]
    return "tab:" + "-".join(str(part) for part in parts if part)


def _stand_ins(row: Record) -> dict[str | None, str]:
    """The estimators that stood in for others in this row, by the others' names."""
    return {name: each.stand_in for name, each in by_estimator(row).items() if each.stand_in}


def _flags(run: "Study") -> Iterator[str]:
    """What a reader must know before using each row's figures."""
    is_mixed = len({bool(_stand_ins(row)) for row in run.records}) > 1
    for row in run.records:
        flags = {
            "round-off": row.at_floor,
            "not guaranteed": any(each.guaranteed is False for each in by_estimator(row).values()),
            _OTHER: is_mixed and bool(_stand_ins(row)),
        }
        yield ", ".join(text for text, applies in flags.items() if applies)


def _columns(study: "Study", full: bool, in_print: bool) -> list[Column]:
    rows = study.records
    kind = study.kind

    def column(heading: str, latex: str, value: Callable[[Record], Any], style: str, block: str | None) -> Column:
        return Column(heading, latex, ["" if value(row) is None else format(value(row), style) for row in rows], block)

    def with_rate(heading: str, latex: str, name: str, block: str) -> Iterator[Column]:
        yield column(heading, latex, lambda r: getattr(r, name), ".3e", block)
        if study._abscissa:
            yield Column("rate", "rate", ["" if rate is None else f"{rate:.2f}" for rate in study.rates(name)], block)

    def scaled(heading: str, latex: str, name: str) -> Column:
        def value(row: Record) -> float | None:
            return getattr(row, name) and getattr(row, name) / math.sqrt(row.viscosity)

        return column(f"{heading}/sqrt(mu)", rf"{latex[:-1]}/\sqrt\mu$", value, ".6e", "other")

    def term(name: str, block: int) -> Column:
        return column(name, term_symbol(name), lambda r: r.terms.get(name), ".2e", f"terms {block}")

    def compared(name: str) -> list[Column]:
        def figure(part: str) -> Callable[[Record], Any]:
            return lambda r: (
                None if r.at_floor and part not in ("estimate", "lower") else getattr(r.estimators[name], part)
            )

        block = f"estimators {list(rows[0].estimators).index(name) // 2}"
        return [
            column("lower", "lower", figure("lower"), ".3e", block),
            column(name, latex_text(estimator_words(name)), figure("estimate"), ".3e", block),
            column("effectivity", "eff.", figure("effectivity"), ".2f", block),
            column("local", "local", figure("local_efficiency"), ".2f", block),
        ]

    is_bound = {row.guaranteed is not None for row in rows}
    bounded = r"\|(2\mu)^{1/2}\varepsilon_h" if study.settings.get("stress") == "symmetric" else r"\|\mu^{1/2}\nabla_h"
    error = rf"${bounded}(u-u_h)\|$" if is_bound == {True} else r"$\|u-u_h\|_{\mathrm{DG}}$"
    if len(is_bound) > 1:
        error = r"$\mathrm{error}$"
    columns = []
    if len(_schemes(study)) > 1:
        columns += [column("solver", "solver", lambda r: r.solver, "s", None)]
    if kind == "p" or len(_degrees(study)) > 1 or "degree" in study.settings:
        columns += [column("p", "$p$", lambda r: r.degree, "d", None)]
    if kind == "viscosity":
        columns += [column("mu", r"$\mu$", lambda r: r.viscosity, ".3g", None)]
    if kind in ("adaptive", "uniform") or (kind == "h" and not in_print):
        columns += [column("step", "step", lambda r: r.step, "d", None)]
    columns += [column("dofs", "dofs", lambda r: r.dofs, "d", "energy")]
    if kind == "h":
        columns += [column("h", "$h$", lambda r: r.h_mean, ".3e", None)]
    eta, *eta_rate = with_rate("eta", r"$\eta$", "estimate", "energy")
    norm, *norm_rate = with_rate("error", error, "error", "energy")
    effectivity = column("effectivity", "eff.", lambda r: None if r.at_floor else r.effectivity, ".2f", "energy")
    lower = column("lower", "lower", lambda r: r.lower, ".3e", "energy")
    if rows[0].estimators:
        columns += [norm, *norm_rate] if study.quantity == "error" else [eta, *eta_rate]
        columns += [each for name in rows[0].estimators for each in compared(name)]
    elif in_print or full or study.quantity == "estimate":
        columns += [lower, eta, *eta_rate, norm, *norm_rate, effectivity]
    else:  # the terminal's short form has one rate, the error's
        columns += [lower, eta, norm, effectivity, *norm_rate]
    if full or not rows[0].estimators:
        columns += [column("relative eta", r"rel.\ $\eta$", lambda r: r.relative_estimate, ".1e", "energy")]
    for name in goal_names(rows):
        cells = [next((a.digits() for a in row.answers if a.name == name), ("", "")) for row in rows]
        for side, heading in enumerate([Phrase(name, latex_text(name)), Phrase("+/-", r"$\pm$")]):
            columns += [Column(*heading, [cell[side] for cell in cells], f"goal {name}")]
    if kind == "viscosity":
        columns += [scaled("eta", r"$\eta$", "estimate"), scaled("error", error, "error")]
    if full or kind in ("h", "p"):
        columns += with_rate("u L2", r"$\|u-u_h\|_{L^2}$", "velocity_l2_error", "L2")
        columns += with_rate("P L2", r"$\|P-P_h\|_{L^2}$", "pressure_l2_error", "L2")
    if full:
        names = term_names(row.terms for row in rows)
        blocks = math.ceil(len(names) / 5)
        columns += [term(name, index * blocks // len(names)) for index, name in enumerate(names)]
        columns += [
            column("h max", r"$\max h_K$", lambda r: r.h, ".3e", "run"),
            column("local", "local", lambda r: None if r.at_floor else r.local_efficiency, ".2f", "run"),
            Column("bound", "bound", [row.bound for row in rows], "run", estimator_words),
            column("solve s", "solve (s)", lambda r: r.solve_seconds, ".2f", "run"),
            column("estimate s", "estimate (s)", lambda r: r.estimate_seconds, ".2f", "run"),
        ]
    flags = [text for run in study._runs() for text in _flags(run)]
    return [c for c in [*columns, Column("", "", flags, "energy")] if any(c.cells)]


def _expectation(run: "Study") -> str:
    """What the rate should be. It is called optimal only where it is known that this flow can have it."""
    optimal = run.optimal_rate
    smooth = run._smooth_rate
    if smooth is None:
        return ""
    if optimal is None:
        return f"; a smooth flow would give {smooth:.3g}"
    return f"; optimal: {optimal:.3g}" if optimal == smooth else f"; the flow's singularity limits it to {optimal:.3g}"


def _for_run(solver: str | None, degree: int | None) -> Phrase:
    """The start of a note on one of several runs, as in "For p = 2, "."""
    parts = [] if solver is None else [Phrase(solver, latex_text(solver))]
    parts += [] if degree is None else [Phrase(f"p = {degree}", f"$p = {degree}$")]
    return Phrase(*(f"For {' at '.join(words)}, " for words in zip(*parts, strict=True))) if parts else Phrase("", "")


def _sentence(start: Phrase, template: str, **values: Phrase | str) -> Phrase:
    return _phrase("{start}" + (template if start.text else template[0].upper() + template[1:]), start=start, **values)


def _estimator_notes(run: "Study", start: Phrase) -> Iterator[Phrase]:
    """Say where η is not from the estimator that was asked for."""
    found = {name: other for row in run.records for name, other in _stand_ins(row).items()}
    where = "" if all(map(_stand_ins, run.records)) else f" in the rows marked {_OTHER}"
    for name, other in found.items():
        what = {
            "guaranteed": "the guaranteed bound{where}, set against the error of the gradient alone",
            "classical": "the classical estimator{where}",
        }[other]
        yield _sentence(
            start,
            "the estimator asked for does not cover this solver's velocity, so {column} is " + what + ".",
            column=_SYMBOLS["eta"] if name is None else Phrase(f"the column {name}", f"the column {latex_text(name)}"),
            where=Phrase(where, where),
        )


def _rate_note(run: "Study", start: Phrase) -> Iterator[Phrase]:
    against = run._abscissa
    if against is None or (rate := run.rate()) is None:
        return
    rows = comparable(run.records, run.quantity)
    points = min(3, len(rows))
    decade = last_decade(rows)
    longer = ""
    if run.kind == "adaptive" and len(decade) > 3 and decade[-1].dofs >= 10 * decade[0].dofs:
        longer = f"; over the last tenfold growth in dofs: {fitted_rate(decade, run.quantity, against):.2f}"
    yield _sentence(
        start,
        "rate of {name} in {law}, over the last {points} points: {rate}{more}.",
        name=_SYMBOLS["error" if run.quantity == "error" else "eta"],
        law=_SYMBOLS[against],
        points=str(points),
        rate=f"{rate:.2f}",
        more=longer + _expectation(run),
    )


def study_table(study: "Study", full: bool, in_print: bool) -> Table:
    """The table of a study. `in_print` chooses the columns for LaTeX."""
    runs = study._runs()
    notes = []
    if study.kind == "h":
        d = int(study.settings["dimension"])
        formula = Phrase(f"h = (|domain|/cells)^(1/{d})", rf"$h = (|\Omega|/\mathrm{{cells}})^{{1/{d}}}$")
        notes.append(_phrase("The mesh size is {formula}.", formula=formula))
    starts = [_for_run(*names) for names in study._run_names()]
    for notes_on in (_rate_note, _estimator_notes):
        notes += [note for run, start in zip(runs, starts, strict=True) for note in notes_on(run, start)]
    compared = study.records[0].estimators.values()
    if len({each.guaranteed is None for each in compared}) > 1 and study.quantity == "error":
        notes.append(_phrase("The guaranteed bound is set against the error of the gradient, without the jumps."))
    if any(each.lower is not None for row in study.records for each in by_estimator(row).values()):
        notes.append(_phrase("The error lies between the column lower and the guaranteed bound beside it."))
    if any(record.at_floor for record in study.records):
        notes.append(_phrase("Rows at round-off are left out of the rates."))
    if study.settings.get("units"):
        notes.append(_phrase("The dimensional figures are in SI units."))
    heading = title(study)
    caption = " ".join([heading.latex + ".", *(note.latex for note in notes)])
    breaks = [index for index, record in enumerate(study.records) if index and record.step == 0]
    return Table(heading.text, _columns(study, full, in_print), [note.text for note in notes], caption, breaks)
