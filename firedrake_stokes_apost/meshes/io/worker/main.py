"""Reads request.json in the working folder, and writes mesh.msh and report.json there."""

import re
from pathlib import Path

from . import parts, scripts
from .face_names import face_names
from .formats import check_tags, sort_by_vtk_tags
from .opening import open_data, open_script, restart
from .outlines import check_outlines
from .session import (
    CAD,
    SCRIPTS,
    WITH_UNITS,
    Key,
    check,
    fail,
    finish,
    get,
    gmsh,
    is_discrete,
    model,
    note,
    put,
    report,
    request,
    unit,
    upgrade,
)
from .sizing import mesh

#: These override the file's own options. The high-order optimiser can abort, or move nodes off the walls.
_OPTIONS = {
    **dict.fromkeys("General.AbortOnError Mesh.HighOrderOptimize Mesh.NbPartitions".split(), 0),
    **dict.fromkeys("Mesh.SecondOrderLinear Mesh.SecondOrderIncomplete".split(), 0),
    **dict.fromkeys("Mesh.ElementOrder Mesh.Binary".split(), 1),
    "General.Verbosity": 2,
    "Mesh.MshFileVersion": 4.1,
}


def _open(path: Path) -> tuple[bytes, dict[Key, str]]:
    """Open the file. Return its commands, if it is a script, and the names of its entities."""
    suffix = path.suffix.lower()
    restart()
    if suffix in SCRIPTS:
        return open_script(path), {}
    names = {}
    if suffix in (".step", ".stp") and not request["plain"]:
        found, lost = face_names(path)
        names = {(2, face): name for face, name in found.items()}
        if lost:
            note("missing-tags", "names", f"these names of its faces could not be read: {', '.join(sorted(lost)[:20])}")
        restart()
    open_data(path)
    return b"", names


def _note_units(d: int, suffix: str, code: bytes) -> None:
    points = model.mesh.getNodes(d, -1, includeBoundary=True, returnParametricCoord=False)[1].reshape(-1, 3)
    extent = " x ".join(f"{length:.4g}" for length in unit() * (points.max(axis=0) - points.min(axis=0))[:d])
    merged = re.search(rb'\b(Merge|ShapeFromFile)\b[^;]*\.(step|stp|iges|igs)"', code, re.IGNORECASE)
    if suffix in WITH_UNITS:
        note("mesh-units", "geometry", f"its lengths are converted to metres, in which it measures {extent}")
    elif merged and unit() == request["scale"] == 1 and not gmsh.option.getString("Geometry.OCCTargetUnit"):
        note(
            "mesh-units",
            "geometry",
            f"it merges a CAD file, which Gmsh reads in millimetres, and it measures {extent}. That file alone would"
            ' come in metres. For metres, give scale = 1e-3, or set Geometry.OCCTargetUnit = "M" before the Merge',
        )


def _note_loose_sheets() -> None:
    """A script's sheets are left as they are: gluing them in would lose its sizes and its periodic links."""
    for key in parts.loose_sheets(3):
        if not len(model.getPhysicalGroupsForEntity(*key)):  # the reader refuses one that is in a group
            note(
                "stray-facets",
                f"surface {key[1]}",
                f"its surface {key[1]} lies in the fluid, but is not embedded in it, and is ignored. For a thin wall,"
                " embed it with BooleanFragments, and name it in walls",
            )


def _convert(path: Path) -> None:
    suffix = path.suffix.lower()
    code, names = _open(path)
    model.mesh.unpartition()
    own_order = int(get("Mesh.ElementOrder"))
    for name, value in _OPTIONS.items():
        put(name, value)
    if suffix in WITH_UNITS:
        # OpenCASCADE's tolerances are absolute, and spoil small parts in metres. So mesh in its millimetres.
        put("Mesh.ScalingFactor", 1e-3)
    if not unit() > 0:
        fail(f"its Mesh.ScalingFactor must be positive, not {unit():g}")
    if model.getDimension() < 2:
        fail("Gmsh finds no surface or volume in it")
    if suffix in CAD and model.getDimension() == 2 and parts.is_bent():
        parts.sew()
        if names:
            note("missing-tags", "names", "its faces were sewn into a solid, which has lost their names")
        names = {}
    d = model.getDimension()
    sheets: list[Key] = []
    origins: dict[Key, Key] = {}
    if suffix in CAD:
        names = {entity: parts.name_of(entity) for entity in model.getEntities()} | names
        sheets = [] if request["plain"] else parts.loose_sheets(d)
        origins = parts.glue(d, sheets)
    elif d == 3 and set(model.occ.getEntities(3)) == set(model.getEntities(3)):
        _note_loose_sheets()
    if is_mesh := all(map(is_discrete, model.getEntities(d))):
        if request["size"] is not None:
            fail("it is a mesh with no geometry, so it cannot be given a cell size")
    else:
        if d == 2 and not request["plain"]:
            check_outlines()
        order = request["orders"].get(str(d)) or (own_order if own_order > 1 else request["default_orders"][str(d)])
        mesh(d, order, may_remesh=not scripts.works_on_its_mesh(code))
        sheets = [] if request["plain"] else parts.inner_sheets(d, origins, sheets)
    report["has_geometry"] = not is_mesh
    report["is_faceted"] = any(map(is_discrete, model.getEntities(d - 1)))
    if suffix == ".vtk":
        sort_by_vtk_tags(path, d)
    added = parts.add_groups(d, is_mesh, origins, sheets)
    report["sheets"] = sorted(key[1] for key in {origins.get(sheet, sheet) for sheet in sheets} if key in added)
    check_tags(path, d)
    _note_units(d, suffix, code)
    gmsh.write("mesh.msh")
    check("save")
    # Gmsh would give a name to one group only, where a CAD file may give it to many faces.
    if lines := [f'{key[0]} {key[1]} "{names[key]}"' for key in added if names.get(key)]:
        with open("mesh.msh", "ab") as file:
            file.write("\n".join(["$PhysicalNames", str(len(lines)), *lines, "$EndPhysicalNames\n"]).encode())


if __name__ == "__main__":
    try:
        _convert(Path(request["path"]))
    except Exception as error:  # Gmsh raises nothing more specific
        check("use")
        fail(f"Gmsh cannot use it: {error}{upgrade()}")
    finish()
