"""Has the optional gmsh package mesh a geometry, or convert another program's mesh."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...exceptions import InputError
from ...files import PathLike
from ...settings import DEFAULT_ORDER
from ...warnings import Diagnostic, kind_of

_SCRIPTS = [".geo", ".geo_unrolled"]
_DATA = [
    *".step .stp .brep .rle .iges .igs .xao".split(),
    *".med .mmed .rmed .unv .vtk .mesh .bdf .nas .cgns .diff .stl .off .obj .ply .ply2 .wrl .vrml".split(),
]
#: With these, the PETSc inside Gmsh would take our options, or the child would take itself for one of our ranks.
_PARALLEL = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "I_MPI_", "MPICH_", "PETSC_")
#: Runs the folder that is its argument as a package of its own, so that the child does not load this one.
_START = """
import runpy, sys, types
sys.modules["worker"] = types.ModuleType("worker")
sys.modules["worker"].__path__ = sys.argv[1:]
runpy.run_module("worker.main", run_name="__main__")
"""


@dataclass(frozen=True)
class Request:
    """How to mesh a geometry. Lengths are those of the saved mesh: metres for STEP and IGES."""

    #: The order of the cells for each dimension. Without one, it is the file's or the default.
    orders: Mapping[int, int] = field(default_factory=dict)
    size: float | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)
    #: Each row has x, y, z and the size of the cells there.
    spots: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    #: Rows of the same kind for an earlier mesh, whose sizes hold away from the spots.
    earlier: np.ndarray = field(default_factory=lambda: np.zeros((0, 4)))
    #: What the mesh will be scaled by, for the places in messages.
    scale: float = 1.0
    #: Whether to leave out a CAD file's sheets and the names of its faces, and not to check the outlines.
    plain: bool = False
    #: For a case with units: the parameters that are taken to be lengths in the unit of the mesh's coordinates.
    lengths: tuple[str, ...] | None = None


class Meshed(NamedTuple):
    """The bytes of a .msh file, and what Gmsh has to say of it."""

    content: bytes
    warnings: list[Diagnostic]
    #: The tags that were given to sheets in the fluid.
    sheets: list[int]
    #: Whether another request could give other cells. It cannot for a mesh that was only converted.
    has_geometry: bool
    #: Whether some of its walls were given as facets, as in an STL file.
    is_faceted: bool


class NotMeshed(InputError):
    """Gmsh could not fill the boundary. `facets` are its facets at order 2, indexed (facet, node, coordinate)."""

    facets: np.ndarray


def is_geometry(path: PathLike) -> bool:
    """Whether it takes Gmsh to make a .msh file of this one."""
    return Path(path).suffix.lower() in _SCRIPTS + _DATA


def has_units(path: PathLike) -> bool:
    """Whether the file says what its lengths are in."""
    return Path(path).suffix.lower() in (".step", ".stp", ".iges", ".igs")


def _environment(folder: str) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_PARALLEL)}
    if kept.get("PYTHONPATH"):  # the child works in another folder
        kept["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, kept["PYTHONPATH"].split(os.pathsep)))
    return kept | {"GMSH_HOME": folder, "OMP_NUM_THREADS": "1", "OMP_THREAD_LIMIT": "1"}


def _cause(process: subprocess.CompletedProcess[bytes]) -> str:
    """Why the child left no report."""
    if process.returncode == 0:
        return "Gmsh quit before the mesh was saved; if the file has an Exit command, remove it"
    how = signal.strsignal(-process.returncode) if process.returncode < 0 else f"exit status {process.returncode}"
    return ": ".join([f"Gmsh stopped ({how})", *process.stderr.decode(errors="replace").strip().splitlines()[-1:]])


def meshed(path: PathLike, request: Request) -> Meshed:
    """Call this on one rank. Its messages go on from the words "cannot use the mesh:"."""
    fields = vars(request) | {
        "path": os.path.abspath(path),
        "spots": request.spots.tolist(),
        "earlier": request.earlier.tolist(),
        "default_orders": DEFAULT_ORDER,
    }
    command = [sys.executable, "-P", "-c", _START, str(Path(__file__).with_name("worker"))]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "request.json").write_text(json.dumps(fields))
        process = subprocess.run(
            command, cwd=folder, env=_environment(folder), stdin=subprocess.DEVNULL, capture_output=True
        )
        if process.returncode or not Path(folder, "report.json").exists():
            raise InputError(_cause(process))
        report = json.loads(Path(folder, "report.json").read_text())
        if "error" in report:
            message = re.sub(re.escape(os.path.realpath(folder)) + r"/\w+/", "", report["error"])  # a copy's folder
            if not report.get("facets"):
                raise InputError(message)
            error = NotMeshed(message)
            error.facets = np.array(report["facets"])
            raise error
        warnings = [kind_of(code).about(subject, message) for code, subject, message in report["warnings"]]
        return Meshed(
            Path(folder, "mesh.msh").read_bytes(),
            warnings,
            report["sheets"],
            report["has_geometry"],
            report["is_faceted"],
        )
