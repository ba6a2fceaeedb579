"""Has the optional gmsh package mesh a geometry, or convert another program's mesh."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from ...exceptions import InputError, check_integer, check_positive
from ...files import PathLike
from ...warnings import Diagnostic, kind_of

_SCRIPTS = [".geo", ".geo_unrolled"]
_DATA = [
    *".step .stp .brep .rle .iges .igs .xao".split(),
    *".med .mmed .rmed .unv .vtk .mesh .bdf .nas .cgns .diff .stl .off .obj .ply .ply2 .wrl .vrml".split(),
]
#: With these, the PETSc inside Gmsh would take our options, or the child would take itself for one of our ranks.
_PARALLEL = ("OMPI_", "OPAL_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "HYDRA_", "I_MPI_", "MPICH_", "PETSC_")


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


def meshed(
    path: PathLike, order: int | None, size: float | None, orders: Mapping[int, int] | None = None
) -> tuple[bytes, list[Diagnostic]]:
    """The bytes of a .msh file, and warnings. Messages go on from the words "cannot use the mesh:".

    `size` bounds the cells, in the file's units, or in metres for STEP and IGES. Call this on one rank.
    `orders` gives one for each dimension, in place of `order`.
    """
    if order is not None:
        check_integer("the order", order, 1, 10)
    if size is not None:
        check_positive("the cell size", size)
    request = [os.path.abspath(path), order and int(order), size and float(size), orders]
    # Without -P, the gmsh.py beside the script would hide the package.
    command = [sys.executable, "-P", str(Path(__file__).with_name("cad_worker.py")), json.dumps(request)]
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.run(
            command, cwd=folder, env=_environment(folder), stdin=subprocess.DEVNULL, capture_output=True
        )
        if process.returncode or not Path(folder, "report.json").exists():
            raise InputError(_cause(process))
        report = json.loads(Path(folder, "report.json").read_text())
        if "error" in report:
            raise InputError(report["error"])
        warnings = [kind_of(code).about("geometry", message) for code, message in report["warnings"]]
        return Path(folder, "mesh.msh").read_bytes(), warnings
