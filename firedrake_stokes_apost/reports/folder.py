"""A folder of results, which one run holds at a time and never overwrites unasked."""

import contextlib
import fcntl
import glob
import itertools
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from ..exceptions import InputError
from ..files import writing
from ..parallel.collectives import Comm, on_root, warn
from ..warnings import UnlockedFolder
from .drawing import charts, pictures
from .drawing.axes import for_files, save
from .drawing.frames import in_metres
from .study import Study

REPORT = "report.html"
OF_A_SWEEP = (REPORT, "sweep.csv", "sweep.json", "sweep.png")
#: Everything that a run may write, but for the numbered pictures. Other files in its folder are left alone.
RESULTS = (
    *("checkpoint.h5", *OF_A_SWEEP, "lines.csv", "table.csv", "table.json", "table.tex", "summary.txt", "summary.json"),
    *("convergence.png", "effectivity.png", "shares.png", "goals.png", "mesh.png", "streamlines.png"),
    *("boundaries.png", "speed.png", "pressure.png", "speed-across.png"),
    *("solution.pvd", "solution", "solution-reconstruction.pvd", "solution-reconstruction"),
)
_NUMBERED = re.compile(r"(speed|pressure|line)-[0-9]+\.png")
#: A file, since a lock on a folder does not reach other NFS clients. It is never removed, or two runs could each
#: lock a different file of this name.
LOCK = ".stokes-apost.lock"


def results_in(folder: Path) -> list[str]:
    numbered = sorted(filter(_NUMBERED.fullmatch, glob.glob("*.png", root_dir=folder)))
    return [name for name in RESULTS if os.path.lexists(folder / name)] + numbered


def unused(folder: Path) -> Path:
    """`folder`, or else the first of folder-2, folder-3, ... that holds no results."""
    candidates = itertools.chain([folder], (folder.with_name(f"{folder.name}-{n}") for n in itertools.count(2)))
    return next(candidate for candidate in candidates if not results_in(candidate))


def _open_lock(folder: Path) -> int:
    try:  # NFS locks only what is open for writing
        return os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:  # another user's, in a shared folder
        return os.open(folder / LOCK, os.O_RDONLY)


@contextlib.contextmanager
def hold(folder: Path, comm: Comm) -> Iterator[None]:
    """Make the folder, check that it can be written, and keep other runs out of it.

    The system lifts the lock when the process ends, however it ends.
    """
    with contextlib.ExitStack() as stack:

        def take() -> str | None:
            with writing(f"to the folder {folder}"):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                handle = _open_lock(folder)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is writing to {folder} right now") from None
            except OSError as error:
                return error.strerror
            return None

        if cause := on_root(comm, take):
            message = f"{folder} cannot be locked ({cause}), so nothing keeps a second run from writing to it"
            warn(UnlockedFolder.about(folder, message), comm)
        yield


def refuse_if_used(folder: Path, comm: Comm, advice: str = "") -> None:
    if found := on_root(comm, lambda: results_in(folder)):
        raise InputError(
            f"{folder} already holds results ({found[0]})."
            f" Pass {advice}--overwrite to replace them, or another --output"
        )


def clear(folder: Path, comm: Comm, keep: Collection[str] = ()) -> None:
    """Remove an earlier run's results, so that none is taken for this run's."""

    def remove() -> None:
        with writing(f"to the folder {folder}"):
            for path in (folder / name for name in results_in(folder) if name not in keep):
                if not path.is_dir() or path.is_symlink():
                    path.unlink()
                elif all(entry.suffix in (".vtu", ".pvtu") for entry in path.iterdir()):
                    shutil.rmtree(path)

    on_root(comm, remove)


def _last_mesh(study: Study) -> Any:
    assert study.estimate is not None
    ax = pictures.mesh(study.estimate)
    return in_metres(ax) if "units" in study.settings else ax


def write_study(study: Study, folder: Path) -> list[str]:
    """Write the study's tables and pictures, and return the pictures' names."""
    study.to_json(folder / "table.json")
    study.to_csv(folder / "table.csv")
    study.to_latex(folder / "table.tex")
    drawings: dict[str, Callable[[Study], Any]] = {"convergence": charts.convergence} if len(study.records) > 1 else {}
    if drawings and study.records[0].shares:
        drawings["shares"] = charts.shares
    if drawings and study.quantity == "error":
        drawings["effectivity"] = charts.effectivity
    if drawings and study.records[-1].answers:
        drawings["goals"] = charts.goals
    if study.estimate is not None:
        drawings["mesh"] = _last_mesh
    for name, draw in drawings.items():
        with for_files():
            save(draw(study), folder / f"{name}.png", study._comm)
    return list(drawings)
