"""Gmsh, what is asked of it, and the report on how that went."""

import json
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

Key = tuple[int, int]

SCRIPTS = (".geo", ".geo_unrolled")
WITH_UNITS = (".step", ".stp", ".iges", ".igs")
CAD = (*WITH_UNITS, ".brep", ".rle", ".xao")
#: What Gmsh says of an option that it does not have. The group is its name.
UNKNOWN_OPTION = r"Unknown (?:(?:number|string|color) option|option(?=.* in field)) '([^']*)'"
TOO_SMALL = (
    ". OpenCASCADE joins whatever lies within about 1e-7 of the file's units. Draw it in smaller ones, such as"
    " micrometres, and give scale = 1e-6"
)
#: The oldest Gmsh that is supported, as in setup.cfg.
_OLDEST_GMSH = (4, 14)
_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libfontconfig1 libgomp1"
#: What a Save command says, instead of overwriting the user's files, while Mesh.Format is no format.
_NOT_SAVED = "Unknown output file format"

#: The fields of `cad.Request`.
request: dict[str, Any] = json.loads(Path("request.json").read_text())
report: dict[str, Any] = {"warnings": [], "sheets": []}


def note(code: str, subject: str, message: str) -> None:
    """Add a warning to the report. `cad.meshed` looks its code up."""
    report["warnings"].append((code, subject, message))


def finish() -> NoReturn:
    Path("report.json").write_text(json.dumps(report))
    sys.exit()


def fail(message: str) -> NoReturn:
    report["error"] = message + (report.get("advice", "") if message.startswith("Gmsh cannot") else "")
    finish()


try:
    import gmsh as gmsh
except ImportError:
    fail("a file of this kind needs the gmsh package: pip install gmsh")
except OSError as error:
    fail(f"the gmsh package cannot load a library ({error}). On Debian or Ubuntu: apt-get install {_LIBRARIES}")

model = gmsh.model
get = gmsh.option.getNumber
put = gmsh.option.setNumber


def upgrade() -> str:
    """Advice, if this Gmsh is older than those that are supported."""
    if (gmsh.GMSH_API_VERSION_MAJOR, gmsh.GMSH_API_VERSION_MINOR) >= _OLDEST_GMSH:
        return ""
    oldest = ".".join(map(str, _OLDEST_GMSH))
    return f". Gmsh {gmsh.GMSH_API_VERSION} is older than {oldest}: pip install --upgrade gmsh"


def failures() -> list[str]:
    """Those that Gmsh has logged. It goes on after an error, and takes some failures for mere warnings."""
    lines = (line.strip().partition(": ") for line in [*gmsh.logger.get(), f"Error: {gmsh.logger.getLastError()}"])
    found = [text for level, _, text in lines if text and (level == "Error" or "remain invalid" in text)]
    return [text for text in found if _NOT_SAVED not in text and not re.search(UNKNOWN_OPTION, text)]


def check(action: str) -> None:
    """Fail if Gmsh has logged a failure."""
    for text in failures():
        fail(f"Gmsh cannot {action} it: {text}{upgrade()}")


def unit() -> float:
    """The length in the saved mesh of one of the model's units."""
    return float(get("Mesh.ScalingFactor"))


def place(point: np.ndarray) -> str:
    """A point of the model as text, where it would lie in the mesh that the user gets."""
    point = np.where(abs(point) > 1e-7 * max(extents()), point, 0)[: 3 if point[2] else model.getDimension()]
    return "(" + ", ".join(f"{c * unit() * request['scale']:.6g}" for c in point) + ")"


def extents() -> list[float]:
    box = model.getBoundingBox(-1, -1)
    return [box[axis + 3] - box[axis] for axis in range(3)]


def is_discrete(entity: Key) -> bool:
    return model.getType(*entity).startswith("Discrete")


def has_cells(entity: Key) -> bool:
    return len(model.mesh.getElementTypes(*entity)) > 0


def boundary(d: int, combined: bool = True) -> list[Key]:
    """The entities that bound these. If `combined`, the interfaces between them are left out."""
    return sorted(set(model.getBoundary(model.getEntities(d), combined=combined, oriented=False)))
