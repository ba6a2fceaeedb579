"""The result of a study: its rows, its rates, and the files that it is saved as."""

import contextlib
import dataclasses
import importlib.metadata
import itertools
import json
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from firedrake import COMM_WORLD

from manufactured import FormulaError, parse

from .. import __version__
from ..adaptivity.records import Record, by_estimator, last_rate, step_rates
from ..adaptivity.smoothness import is_analytic
from ..adaptivity.stored import DERIVED, NESTED, record_from, record_to, stored_fields
from ..estimators.estimates import Estimate
from ..exceptions import InputError, check_choice, check_integer
from ..files import PathLike, decode, read_bytes, write_atomically
from ..parallel.collectives import Comm, on_root
from ..solvers.solution import Solution
from .study_tables import default_label, study_table, title
from .tables import Table, csv_text

FORMAT = "firedrake-stokes-apost study"
FORMAT_VERSION = 1

#: What rates are taken against, for each kind of study.
AGAINST = {"h": "h", "p": "degree", "viscosity": None, "adaptive": "dofs", "uniform": "dofs"}
QUANTITIES = ("error", "estimate", "gradient_error", "velocity_l2_error", "pressure_l2_error")
#: The fields whose columns come after the others, which keep their places in a CSV file.
_LAST = ("energy_norm", "lower")


def package_versions() -> dict[str, str]:
    versions = {"firedrake-stokes-apost": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "sympy", "numpy", "netgen-mesher"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


@dataclass(frozen=True, repr=False)
class Study:
    """Rows of figures from a series of solves. Printing it, or showing it in a notebook, gives a table."""

    #: "h", "p", "viscosity", "adaptive", or "uniform" for an adaptive study's comparison.
    kind: str
    #: With several solvers or degrees, one's rows follow another's, and each starts again at step 0.
    records: tuple[Record, ...]
    settings: Mapping[str, Any]
    versions: Mapping[str, str] = field(default_factory=package_versions)
    #: For an adaptive study, the same problem under uniform refinement, if that was asked for.
    uniform: "Study | None" = None
    #: The last solution and its estimate. They are not saved.
    solution: Solution | None = field(default=None, compare=False)
    estimate: Estimate | None = field(default=None, compare=False)
    _comm: Comm = field(default_factory=lambda: COMM_WORLD, compare=False)

    @property
    def title(self) -> str:
        return title(self).text

    @property
    def quantity(self) -> str:
        """What rates refer to by default: the error, or η where there is no exact solution."""
        return "error" if self.records[0].error is not None else "estimate"

    def _part(self, chosen: Sequence[int]) -> "Study":
        """The study of some of its runs."""
        starts = self._starts
        spans = list(itertools.pairwise([*starts, len(self.records)]))
        records = tuple(record for run in chosen for record in self.records[slice(*spans[run])])
        settings = dict(self.settings)
        if len(solvers := {record.solver for record in records}) == 1:
            settings |= settings.get("solvers", {}).get(solvers.pop(), {})
        has_last = len(starts) - 1 in chosen
        # Not every run need have a uniform comparison.
        keys = [self._keys[run] for run in chosen]
        compared = [run for run, key in enumerate(self.uniform._keys if self.uniform else []) if key in keys]
        return dataclasses.replace(
            self,
            records=records,
            settings=settings,
            uniform=self.uniform._part(compared) if self.uniform and compared else None,
            solution=self.solution if has_last else None,
            estimate=self.estimate if has_last else None,
        )

    @property
    def _starts(self) -> list[int]:
        return [index for index, record in enumerate(self.records) if index == 0 or record.step == 0]

    @property
    def _keys(self) -> list[tuple[str | None, int]]:
        """The solver and the first degree of each run."""
        return [(self.records[start].solver, self.records[start].degree) for start in self._starts]

    def _runs(self) -> list["Study"]:
        """The study of each solver at each degree. A p-study has one run for each solver."""
        count = len(self._starts)
        return [self] if count == 1 else [self._part([run]) for run in range(count)]

    def _grouped(self, name: str) -> dict[Any, "Study"]:
        keys = [getattr(self.records[start], name) for start in self._starts]
        if len(set(keys)) == 1:
            return {keys[0]: self}
        return {key: self._part([run for run, own in enumerate(keys) if own == key]) for key in dict.fromkeys(keys)}

    def by_degree(self) -> dict[int, "Study"]:
        """A study of several degrees, as one study for each. Only the last has its solution."""
        if self.kind == "p":
            raise InputError("a p-study has one row for each degree; they are its records")
        return self._grouped("degree")

    def by_solver(self) -> dict[str, "Study"]:
        """A study of several solvers, as one study for each name. Only the last has its solution."""
        return {name or self.settings["solver"]: part for name, part in self._grouped("solver").items()}

    def _run_names(self) -> list[tuple[str | None, int | None]]:
        """What tells each run from the others: its solver's name and its degree, or None for what all share."""
        keys = self._keys
        solvers = len({solver for solver, _ in keys})
        return [(solver if solvers > 1 else None, degree if len(keys) > solvers else None) for solver, degree in keys]

    @property
    def _abscissa(self) -> str | None:
        return AGAINST[self.kind]

    @cached_property
    def _rate_limit(self) -> float | None:
        """The best rate in h that the flow's smoothness allows at any of the study's degrees, if that is known."""
        if "rate_limit" in self.settings:
            return self.settings["rate_limit"]
        # A file without it has the formulas but not the domain, so it can only show a flow to be smooth everywhere.
        with contextlib.suppress(KeyError, FormulaError):
            if is_analytic(map(parse, [*self.settings["velocity"], self.settings["pressure"]])):
                return math.inf
        return None

    @property
    def _smooth_rate(self) -> float | None:
        """The optimal rate of a smooth flow: p against h, and p/d against dofs."""
        if "degree" in self.settings:  # it was raised on the way
            return None
        p = self.records[-1].order or self.records[0].degree
        return {"h": float(p), "dofs": p / self.settings["dimension"]}.get(self._abscissa or "")

    @property
    def optimal_rate(self) -> float | None:
        """The best rate that this flow's error can have under this refinement.

        It is p against h and p/d against dofs, but less where a singular flow is refined uniformly.
        It is None if the flow's smoothness is not known, or the study has several solvers or degrees.
        Another solver's p is the degree of its own velocity's space, or less if its pressure's space limits it.
        """
        smooth = self._smooth_rate
        if smooth is None or self._rate_limit is None or len(self._runs()) > 1:
            return None
        if self.kind == "adaptive":  # a known limit comes from single points, which grading makes up for
            return smooth
        return min(smooth, self._rate_limit / (1 if self.kind == "h" else self.settings["dimension"]))

    def _against(self, of: str | None, against: str | None) -> tuple[str, str]:
        check_choice("the quantity", of or self.quantity, QUANTITIES)
        if (against := against or self._abscissa) is None:
            raise InputError("a viscosity sweep stays on one mesh, so it has no rates")
        check_choice("against", against, ("h", "dofs", "degree"))
        return of or self.quantity, against

    def rates(self, of: str | None = None, against: str | None = None) -> list[float | None]:
        """The rate from each row's predecessor to it; None for each degree's first row and at round-off.

        A rate r means h^r in an h-study, dofs^(−r) in an adaptive one and exp(−r p) in a p-study,
        unless `against` is "h", "dofs" or "degree".
        """
        return [rate for run in self._runs() for rate in step_rates(run.records, *self._against(of, against))]

    def rate(self, of: str | None = None, against: str | None = None, points: int = 3) -> float | None:
        """The least-squares rate over the last `points` rows above the floor; None if there are not two."""
        check_integer("points", points, 2)
        if len(self._runs()) > 1:
            if len(self.by_solver()) > 1:
                raise InputError(
                    "each of this study's solvers has its own rate; ask for study.by_solver()[name].rate()"
                )
            raise InputError("each of this study's degrees has its own rate; ask for study.by_degree()[p].rate()")
        return last_rate(self.records, *self._against(of, against), points)

    def _tables(self, full: bool, in_print: bool = False) -> list[Table]:
        return [study_table(study, full, in_print) for study in (self, self.uniform) if study is not None]

    def table(self, full: bool = False) -> str:
        """The table as text. `full` adds all rates, the terms, the bound, local efficiency and times."""
        return "\n\n".join(table.text() for table in self._tables(full))

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self._tables(False))

    def _emit(self, text: str, path: PathLike | None) -> str:
        if path is not None:
            on_root(self._comm, lambda: write_atomically(path, text))
        return text

    def to_latex(self, path: PathLike | None = None, full: bool = False, *, label: str | None = None) -> str:
        """A booktabs table. Like the other formats, it is returned and, given a `path`, written by one rank.

        `label` is the key for \\ref, by default like ``tab:smooth-h-RT-p2``. A uniform comparison adds ``-uniform``.
        """
        if label is not None and not (isinstance(label, str) and label):
            raise InputError(f"the label must be text such as 'tab:rates', not {label!r}")
        label = label or default_label(self, full)
        tables = zip(self._tables(full, in_print=True), (label, f"{label}-uniform"), strict=False)
        return self._emit("\n".join(table.latex(key) for table, key in tables), path)

    def _flat_rows(self) -> list[dict[str, Any]]:
        rates = {of: self.rates(of) for of in QUANTITIES} if self._abscissa else {}
        return [
            {"format_version": FORMAT_VERSION, "study": self.kind}
            | {name: value for name, value in stored_fields(record).items() if name not in (*NESTED, *_LAST)}
            | {"effectivity": record.effectivity, **record.terms}
            | {f"{of}_rate": values[index] for of, values in rates.items()}
            | {"energy_norm": record.energy_norm, "relative_estimate": record.relative_estimate}
            | {f"{part} of {a.name}": getattr(a, part) for a in record.answers for part in ("value", "error")}
            | {
                f"{part} of {name}": getattr(figures, part)
                for name, figures in record.estimators.items()
                for part in ("estimate", "bound", "error", "effectivity", "local_efficiency")
            }
            | {
                "lower" if name is None else f"lower of {name}": figures.lower
                for name, figures in ({None: record} | by_estimator(record)).items()
                if figures.lower is not None
            }
            for index, record in enumerate(self.records)
        ]

    def to_csv(self, path: PathLike | None = None) -> str:
        """Every figure at full precision, one line for each solve."""
        rows = self._flat_rows() + (self.uniform._flat_rows() if self.uniform else [])
        names = list(dict.fromkeys(name for row in rows for name in row))  # a term may be in some rows only
        return self._emit(csv_text([names, *(map(row.get, names) for row in rows)]), path)

    def _as_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "settings": dict(self.settings),
            "versions": dict(self.versions),
            "records": [
                record_to(record) | {name: getattr(record, name) for name in DERIVED} for record in self.records
            ],
            "uniform": self.uniform and self.uniform._as_dict(),
        }

    def to_json(self, path: PathLike | None = None) -> str:
        """The rows, the settings and the packages' versions. `Study.load` reads it back."""
        return self._emit(json.dumps(self._as_dict(), indent=1, allow_nan=False) + "\n", path)

    @classmethod
    def _from_dict(cls, data: Mapping[str, Any], comm: Comm) -> "Study":
        if data["format"] != FORMAT or data["kind"] not in AGAINST or not data["records"]:
            raise ValueError("it is not a study's JSON file")
        if data["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"it has format {data['format_version']}, and this release reads {FORMAT_VERSION}; upgrade"
            )
        uniform = cls._from_dict(data["uniform"], comm) if data["uniform"] else None
        study = cls(
            data["kind"],
            tuple(map(record_from, data["records"])),
            data["settings"],
            data["versions"],
            uniform,
            _comm=comm,
        )
        study.table(full=True)  # fails now, rather than later, if something is missing
        return study

    @classmethod
    def load(cls, path: PathLike, comm: Comm = COMM_WORLD) -> "Study":
        """Read what `to_json` wrote."""
        content = on_root(comm, lambda: read_bytes(path, "the study"))
        try:
            return cls._from_dict(json.loads(decode(content)[0]), comm)
        except KeyError as error:
            raise InputError(f"cannot load the study {path}: it lacks {error}") from None
        except (ValueError, TypeError, AttributeError, ArithmeticError, RecursionError) as error:
            raise InputError(f"cannot load the study {path}: {error}") from None


def joined(studies: Sequence[Study]) -> Study:
    """Studies of one flow by different solvers or at different degrees, as one. It has the solution of the last."""
    uniforms = [study.uniform for study in studies if study.uniform is not None]
    settings = dict(studies[-1].settings)
    if limits := [study.settings["rate_limit"] for study in studies if "rate_limit" in study.settings]:
        # A degree's limit is no higher than the degree, so only the highest tells of all.
        settings["rate_limit"] = None if None in limits or len(limits) < len(studies) else max(limits)
    solvers = {name: own for study in studies for name, own in study.settings.get("solvers", {}).items()}
    if len(solvers) > 1:
        # What differs between the solvers is kept for `by_solver`.
        for study in studies:
            outcome = {name: study.settings[name] for name in ("converged", "reason") if name in study.settings}
            solvers[study.records[0].solver] = solvers[study.records[0].solver] | outcome
        settings["solvers"] = solvers
        settings |= {name: ", ".join(own[name] for own in solvers.values()) for name in ("family", "solver")}
    if "converged" in settings:
        settings["converged"] = all(study.settings["converged"] for study in studies)
        if len({study.settings["reason"] for study in studies}) > 1:
            names = [s.records[0].solver if len(solvers) > 1 else f"p = {s.records[0].degree}" for s in studies]
            settings["reason"] = "; ".join(
                f"{name}: {s.settings['reason']}" for name, s in zip(names, studies, strict=True)
            )
    return dataclasses.replace(
        studies[-1],
        records=tuple(record for study in studies for record in study.records),
        settings=settings,
        uniform=joined(uniforms) if uniforms else None,
    )


def full_tables(study: Study) -> list[Table]:
    """The tables that ``study.table(full=True)`` prints."""
    return study._tables(full=True)
