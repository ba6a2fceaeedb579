"""The result of a study: its rows, its rates, and the files that it is saved as."""

import contextlib
import csv
import dataclasses
import importlib.metadata
import io
import json
import math
import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from firedrake import COMM_WORLD

from .. import __version__
from ..estimator.estimates import Estimate
from ..exceptions import InputError, check_choice, check_integer
from ..files import PathLike, decode, read_bytes, write_atomically
from ..parallel import Comm, on_root
from ..records import Record, fitted_rate, last_decade, last_rate, step_rates
from ..solution import Solution
from .tables import Column, Table

FORMAT, FORMAT_VERSION = "firedrake-stokes-apost study", 1

#: What rates are taken against, for each kind of study.
AGAINST = {"h": "h", "p": "degree", "viscosity": None, "adaptive": "dofs", "uniform": "dofs"}
QUANTITIES = ("error", "estimate", "gradient_error", "velocity_l2_error", "pressure_l2_error")
_LAWS = {"h": "h", "dofs": "1/dofs", "degree": "exp(-p)"}


def package_versions() -> dict[str, str]:
    versions = {"firedrake-stokes-apost": __version__, "python": platform.python_version()}
    for name in ("firedrake", "petsc4py", "sympy", "numpy", "netgen-mesher"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions


def record_from(values: Mapping[str, Any]) -> Record:
    """A record from its JSON form, with every value's type checked."""
    record = Record(**{name: value for name, value in values.items() if name != "effectivity"})
    figures = {name: value for name, value in vars(record).items() if name not in ("terms", "shares", "bound")}
    optional = {f.name for f in dataclasses.fields(Record) if f.default is None}
    for name, value in [*figures.items(), *record.terms.items(), *record.shares.items()]:
        if not (isinstance(value, int | float) and 0 <= value < math.inf or value is None and name in optional):
            raise ValueError(f"{name} is {value!r}, which is no finite number of at least 0")
    return dataclasses.replace(record, bound=str(record.bound))


@dataclass(frozen=True, repr=False)
class Study:
    """Rows of figures from a series of solves. Printing it, or showing it in a notebook, gives a table."""

    #: "h", "p", "viscosity", "adaptive", or "uniform" for an adaptive study's comparison.
    kind: str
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
        words = {"h": "h-refinement", "p": "p-refinement", "viscosity": "viscosity sweep"}
        degree = "" if self.kind == "p" else f", p = {self.records[0].degree}"
        viscosity = "" if self.kind == "viscosity" else f", viscosity {self.records[0].viscosity:g}"
        what = words.get(self.kind, f"{self.kind} refinement")
        name, family, estimator = (self.settings[key] for key in ("name", "family", "estimator"))
        return f"{name}: {what}, {family}{degree}{viscosity}, {estimator} estimator"

    @property
    def quantity(self) -> str:
        """What rates refer to by default: the error, or η where there is no exact solution."""
        return "error" if self.records[0].error is not None else "estimate"

    @property
    def optimal_rate(self) -> float | None:
        """p against h, and p/d against dofs."""
        p = self.records[0].degree
        return {"h": float(p), "dofs": p / self.settings["dimension"]}.get(AGAINST[self.kind] or "")

    def _against(self, of: str | None, against: str | None) -> tuple[str, str]:
        check_choice("the quantity", of or self.quantity, QUANTITIES)
        if (against := against or AGAINST[self.kind]) is None:
            raise InputError("a viscosity sweep stays on one mesh, so it has no rates")
        check_choice("against", against, _LAWS)
        return of or self.quantity, against

    def rates(self, of: str | None = None, against: str | None = None) -> list[float | None]:
        """The rate from each row's predecessor to it; None for the first row and at the round-off floor.

        A rate r means h^r in an h-study, dofs^(−r) in an adaptive one and exp(−r p) in a p-study,
        unless `against` is "h", "dofs" or "degree".
        """
        return step_rates(self.records, *self._against(of, against))

    def rate(self, of: str | None = None, against: str | None = None, points: int = 3) -> float | None:
        """The least-squares rate over the last `points` rows above the floor; None if there are not two."""
        check_integer("points", points, 2)
        return last_rate(self.records, *self._against(of, against), points)

    def _columns(self, full: bool) -> list[Column]:
        rows = self.records

        def column(heading: str, latex: str, value: Callable[[Record], Any], style: str = ".3e") -> Column:
            return Column(heading, latex, ["" if value(row) is None else format(value(row), style) for row in rows])

        first = {
            "p": column("p", "$p$", lambda r: r.degree, "d"),
            "viscosity": column("mu", r"$\mu$", lambda r: r.viscosity, ".3g"),
        }
        columns = [
            first.get(self.kind, column("step", "step", lambda r: r.step, "d")),
            column("dofs", "dofs", lambda r: r.dofs, "d"),
        ]
        columns += [column("h", "$h$", lambda r: r.h, ".3g")] * (full or self.kind == "h")
        columns += [column("eta", r"$\eta$", lambda r: r.estimate), column("error", "error", lambda r: r.error)]
        columns += [column("effectivity", "eff.", lambda r: None if r.at_floor else r.effectivity, ".2f")]
        if self.kind == "viscosity":
            columns += [
                column("eta/sqrt(mu)", r"$\eta/\sqrt\mu$", lambda r: r.estimate / math.sqrt(r.viscosity), ".6e"),
                column(
                    "error/sqrt(mu)", r"error$/\sqrt\mu$", lambda r: r.error and r.error / math.sqrt(r.viscosity), ".6e"
                ),
            ]
        else:
            columns += [Column("rate", "rate", ["" if rate is None else f"{rate:.2f}" for rate in self.rates()])]
        if full:
            columns += [
                column("u L2", r"$\|u-u_h\|$", lambda r: r.velocity_l2_error),
                column("P L2", r"$\|P-P_h\|$", lambda r: r.pressure_l2_error),
                column("local", "local", lambda r: None if r.at_floor else r.local_efficiency, ".2f"),
                *(Column(name, _term_heading(name), [f"{r.terms[name]:.2e}" for r in rows]) for name in rows[0].terms),
                column("bound", "bound", lambda r: r.bound, "s"),
                column("solve s", "solve (s)", lambda r: r.solve_seconds, ".2f"),
                column("estimate s", "estimate (s)", lambda r: r.estimate_seconds, ".2f"),
            ]
        flags = [", ".join(["round-off"] * r.at_floor + ["not guaranteed"] * (r.guaranteed is False)) for r in rows]
        return [c for c in [*columns, Column("", "", flags)] if any(c.cells)]

    def _table(self, full: bool = False) -> Table:
        notes, against = [], AGAINST[self.kind]
        if against is not None and (rate := self.rate()) is not None:
            name = "the error" if self.quantity == "error" else "eta"
            points = min(3, sum(not record.at_floor for record in self.records))
            fit = f"Rate of {name} in {_LAWS[against]}, over the last {points} points: {rate:.2f}"
            decade = last_decade(self.records)
            if self.kind == "adaptive" and len(decade) > 3 and decade[-1].dofs >= 10 * decade[0].dofs:
                fit += f"; over the last tenfold growth in dofs: {fitted_rate(decade, self.quantity, against):.2f}"
            optimal = "" if self.optimal_rate is None else f"; optimal: {self.optimal_rate:.3g}"
            notes.append(f"{fit}{optimal}.")
        if any(record.at_floor for record in self.records):
            notes.append("Rows at round-off are left out of the rates.")
        return Table(self.title, self._columns(full), notes)

    def _tables(self, full: bool) -> list[Table]:
        return [study._table(full) for study in (self, self.uniform) if study is not None]

    def table(self, full: bool = False) -> str:
        """The table as text. `full` adds the other errors, the terms, the bound, local efficiency and times."""
        return "\n\n".join(table.text() for table in self._tables(full))

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return "\n".join(table.html() for table in self._tables(False))

    def _emit(self, text: str, path: PathLike | None) -> str:
        if path is not None:
            on_root(self._comm, lambda: write_atomically(path, text))
        return text

    def to_latex(self, path: PathLike | None = None, full: bool = False) -> str:
        """A booktabs table. Like the other formats, it is returned and, given a `path`, written by one rank."""
        return self._emit("\n".join(table.latex() for table in self._tables(full)), path)

    def _flat_rows(self) -> list[dict[str, Any]]:
        rates = {of: self.rates(of) for of in QUANTITIES} if AGAINST[self.kind] else {}
        return [
            {"format_version": FORMAT_VERSION, "study": self.kind}
            | {name: value for name, value in vars(record).items() if name not in ("terms", "shares")}
            | {"effectivity": record.effectivity, **record.terms}
            | {f"{of}_rate": values[index] for of, values in rates.items()}
            for index, record in enumerate(self.records)
        ]

    def to_csv(self, path: PathLike | None = None) -> str:
        """Every figure at full precision, one line for each solve."""
        rows, text = self._flat_rows() + (self.uniform._flat_rows() if self.uniform else []), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows(map(_inert, line) for line in [list(rows[0]), *(list(row.values()) for row in rows)])
        return self._emit(text.getvalue(), path)

    def _as_dict(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "settings": dict(self.settings),
            "versions": dict(self.versions),
            "records": [vars(record) | {"effectivity": record.effectivity} for record in self.records],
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


def _term_heading(name: str) -> str:
    return rf"$\eta_{{\mathrm{{{''.join(c if c.isascii() and c.isalnum() else ',' for c in name)}}}}}$"


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return "'" + value if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
