"""Runs the experiments that are not yet finished, then writes the report."""

import dataclasses
import json
import time
from pathlib import Path

from firedrake import COMM_WORLD

from ..exceptions import InputError
from ..files import write_atomically, writing
from ..parallel.collectives import on_root, say
from ..reports.folder import hold
from ..reports.study import Study, joined
from .claims import claims
from .experiments import FULL, QUICK, Experiment, experiments, group
from .figures import draw_charts
from .page import page

FORMAT_VERSION = 1
#: The experiments whose degrees are also set in one table.
_JOINED = ("h-RT", "lshape", "cube")


def _files(folder: Path, experiment: Experiment) -> list[Path]:
    tables = [folder / "tables" / f"{name}.{kind}" for name in experiment.names for kind in ("csv", "tex", "json")]
    return tables + [folder / "figures" / f"{name}.png" for name in experiment.figures]


def _prepare(folder: Path, quick: bool, overwrite: bool) -> None:
    """Make sure that whatever is skipped as finished belongs to this version of the experiments."""
    marker = folder / "paper.json"
    mode = json.dumps({"format_version": FORMAT_VERSION, "quick": quick})
    ours = [folder / "index.html", folder / "claims.json", *(folder / "tables" / f"{name}.tex" for name in _JOINED)]
    ours += [path for experiment in experiments(FULL) for path in _files(folder, experiment)]
    with writing(f"to the folder {folder}"):
        if overwrite:
            for path in ours:
                path.unlink(missing_ok=True)
        elif any(map(Path.exists, ours)) and not (marker.exists() and marker.read_bytes() == mode.encode()):
            other = "the full" if quick else "the quick"
            raise InputError(
                f"{folder} holds other results, perhaps of {other} version. Pass --overwrite, or another --output"
            )
    write_atomically(marker, mode)


def run_paper(folder: Path, quick: bool, overwrite: bool) -> None:
    comm = COMM_WORLD
    studies: dict[str, Study] = {}
    with hold(folder, comm):
        on_root(comm, lambda: _prepare(folder, quick, overwrite))
        for experiment in experiments(QUICK if quick else FULL):
            title = " and ".join(experiment.names)
            start = time.perf_counter()
            if comm.bcast(all(map(Path.exists, _files(folder, experiment)))):
                say(comm, f"{title}: already finished")
            else:
                for name, study in zip(experiment.names, experiment.run(folder / "figures"), strict=True):
                    study.to_csv(folder / "tables" / f"{name}.csv")
                    study.to_latex(folder / "tables" / f"{name}.tex", label=f"tab:{name}")
                    study.to_json(folder / "tables" / f"{name}.json")
                say(comm, f"{title}: {time.perf_counter() - start:.0f} s")
            studies |= {name: Study.load(folder / "tables" / f"{name}.json") for name in experiment.names}

        for name in _JOINED:
            joined(group(studies, f"{name}-")).to_latex(folder / "tables" / f"{name}.tex", label=f"tab:{name}")
        verdicts = claims(studies)
        draw_charts(studies, folder / "figures")
        report = {"format_version": FORMAT_VERSION, "claims": list(map(dataclasses.asdict, verdicts))}
        on_root(comm, lambda: write_atomically(folder / "claims.json", json.dumps(report, indent=1) + "\n"))
        on_root(
            comm, lambda: write_atomically(folder / "index.html", page(studies, verdicts, folder / "figures", quick))
        )
    say(comm, "".join(f"\n{claim.verdict}: {claim.statement}\n    {claim.measured}" for claim in verdicts))
    say(comm, f"\nThe report is {(folder / 'index.html').resolve()}")
