"""A folder of results, which one run holds at a time and never overwrites unasked."""

import contextlib
import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ..exceptions import InputError
from ..files import writing
from ..parallel import Comm, on_root
from . import charts, pictures
from .axes import save
from .study import Study

#: Everything that a run may write. Other files in its folder are left alone.
RESULTS = (
    *("checkpoint.h5", "table.csv", "table.json", "table.tex", "summary.txt", "summary.json"),
    *("convergence.png", "effectivity.png", "shares.png", "mesh.png", "streamlines.png"),
    *("solution.pvd", "solution", "solution-reconstruction.pvd", "solution-reconstruction"),
)


def results_in(folder: Path) -> list[str]:
    return [name for name in RESULTS if os.path.lexists(folder / name)]


def unused(folder: Path) -> Path:
    """`folder`, or else the first of folder-2, folder-3, ... that holds no results."""
    candidates = itertools.chain([folder], (folder.with_name(f"{folder.name}-{n}") for n in itertools.count(2)))
    return next(candidate for candidate in candidates if not results_in(candidate))


@contextlib.contextmanager
def hold(folder: Path, comm: Comm) -> Iterator[None]:
    """Make the folder, check that it can be written, and keep other runs out of it."""
    with contextlib.ExitStack() as stack:

        def take() -> None:
            with writing(f"to the folder {folder}"):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is writing to {folder} right now") from None
            except OSError:  # a file system without locks
                pass

        on_root(comm, take)
        yield


def refuse_if_used(folder: Path, comm: Comm, advice: str = "") -> None:
    if found := on_root(comm, lambda: results_in(folder)):
        raise InputError(
            f"{folder} already holds results ({found[0]})."
            f" Pass {advice}--overwrite to replace them, or another --output"
        )


def clear(folder: Path, comm: Comm, keep: str = "") -> None:
    """Remove an earlier run's results, so that none is taken for this run's."""

    def remove() -> None:
        with writing(f"to the folder {folder}"):
            for path in (folder / name for name in results_in(folder) if name != keep):
                if not path.is_dir() or path.is_symlink():
                    path.unlink()
                elif all(entry.suffix in (".vtu", ".pvtu") for entry in path.iterdir()):
                    shutil.rmtree(path)

    on_root(comm, remove)


def write_study(study: Study, folder: Path) -> None:
    """The study's tables and pictures."""
    study.to_json(folder / "table.json")
    study.to_csv(folder / "table.csv")
    study.to_latex(folder / "table.tex")
    drawings = {"convergence": charts.convergence, "shares": charts.shares} if len(study.records) > 1 else {}
    if drawings and study.quantity == "error":
        drawings["effectivity"] = charts.effectivity
    for name, draw in drawings.items():
        save(draw(study), folder / f"{name}.png", study._comm)
    if study.estimate is not None:
        save(pictures.mesh(study.estimate), folder / "mesh.png", study._comm)
