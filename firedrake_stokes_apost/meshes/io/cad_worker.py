"""The script that `cad.meshed` runs. It writes mesh.msh and report.json into the working folder."""

import html
import json
import math
import os
import re
import sys
import tempfile
from pathlib import Path
from typing import NoReturn

import numpy as np

Key = tuple[int, int]

_SCRIPTS = (".geo", ".geo_unrolled")
_WITH_UNITS = (".step", ".stp", ".iges", ".igs")
_CAD = (*_WITH_UNITS, ".brep", ".rle", ".xao")
#: The formats that hold no numbers for their boundaries, so that Gmsh makes some up.
_UNNUMBERED = (".med", ".mmed", ".rmed", ".cgns", ".wrl", ".vrml")
#: How Gmsh starts a Nastran or Medit file.
_SAVED_BY_GMSH = (
    b"$ Created by Gmsh",
    b" MeshVersionFormatted 2\n Dimension\n",
    b" MeshVersionFormatted 2\r\n Dimension\r",
)
#: What comes before the cells' tags in a .vtk file, as scalars or as a field.
_VTK_TAGS = rb"\sCellEntityIds (?:\w+[ \d]*\s+LOOKUP_TABLE \S+|1 \d+ \w+)[ \r]*\n"
#: The start of a .vtk file that is binary, or in the layout of VTK 9. Gmsh reads neither, and does not say why.
_UNREADABLE_VTK = rb"# vtk DataFile Version [5-9]|(.*\n){2}\s*BINARY"
#: The oldest Gmsh that is supported, as in setup.cfg.
_OLDEST_GMSH = (4, 14)
_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libfontconfig1 libgomp1"
#: The default order of the cells, by dimension.
_ORDER = {2: 6, 3: 4}
#: The number of cells around a circle.
_PER_CIRCLE = {2: 16, 3: 12}
#: The number of cells in a square or cube of side `size`.
_DENSITY = {2: 2.31, 3: 4.6}
_MOST_CELLS = 1e7
#: What a Save command says, instead of overwriting the user's files, while Mesh.Format is no format.
_NOT_SAVED = "Unknown output file format"
#: These override the file's own options. The high-order optimiser can abort, or move nodes off the walls.
_OPTIONS = {
    **dict.fromkeys("General.AbortOnError Mesh.HighOrderOptimize Mesh.NbPartitions".split(), 0),
    **dict.fromkeys("Mesh.SecondOrderLinear Mesh.SecondOrderIncomplete".split(), 0),
    **dict.fromkeys("Mesh.ElementOrder Mesh.Binary".split(), 1),
    "General.Verbosity": 2,
    "Mesh.MshFileVersion": 4.1,
}
#: The code and the text of each. This script does not import the package, so `cad.meshed` looks the codes up.
warnings: list[tuple[str, str]] = []


def _fail(message: str) -> NoReturn:
    Path("report.json").write_text(json.dumps({"error": message}))
    sys.exit()


try:
    import gmsh
except ImportError:
    _fail("a file of this kind needs the gmsh package: pip install gmsh")
except OSError as error:
    _fail(f"the gmsh package cannot load a library ({error}). On Debian or Ubuntu: apt-get install {_LIBRARIES}")

model = gmsh.model
get = gmsh.option.getNumber
put = gmsh.option.setNumber


def _upgrade() -> str:
    """Advice, if this Gmsh is older than those that are supported."""
    if (gmsh.GMSH_API_VERSION_MAJOR, gmsh.GMSH_API_VERSION_MINOR) >= _OLDEST_GMSH:
        return ""
    oldest = ".".join(map(str, _OLDEST_GMSH))
    return f". Gmsh {gmsh.GMSH_API_VERSION} is older than {oldest}: pip install --upgrade gmsh"


def _check(action: str) -> None:
    """Fail if Gmsh has logged a failure. It goes on after an error, and takes some failures for mere warnings."""
    for line in [*gmsh.logger.get(), f"Error: {gmsh.logger.getLastError()}"]:
        level, _, text = line.strip().partition(": ")
        if text and _NOT_SAVED not in text and (level == "Error" or "remain invalid" in text):
            _fail(f"Gmsh cannot {action} it: {text}{_upgrade()}")


def _extents() -> list[float]:
    box = model.getBoundingBox(-1, -1)
    return [box[axis + 3] - box[axis] for axis in range(3)]


def _is_discrete(entity: Key) -> bool:
    return model.getType(*entity).startswith("Discrete")


def _has_cells(entity: Key) -> bool:
    return len(model.mesh.getElementTypes(*entity)) > 0


def _boundary(d: int, combined: bool = True) -> list[Key]:
    """The entities that bound these. If `combined`, the interfaces between them are left out."""
    return sorted(set(model.getBoundary(model.getEntities(d), combined=combined, oriented=False)))


def _name(entity: Key) -> str:
    """The last part of a CAD label such as Shapes/assembly/part, unless OpenCASCADE made that up."""
    name = " ".join(model.getEntityName(*entity).rpartition("/")[2].replace('"', "'").split())
    return "" if re.match(r"Open CASCADE|(SOLID|COMPOUND|COMPSOLID|SHELL|FACE|EDGE)$", name) else name


def _is_bent() -> bool:
    """Whether the model leaves its plane. OpenCASCADE pads bounding boxes by its tolerance, so that much is allowed."""
    return min(_extents()) > max(1e-4 * max(_extents()), 1e-6)


def _sew() -> None:
    """Join loose faces into a solid. IGES often holds one that way, with faces that meet only roughly."""
    model.occ.healShapes(tolerance=1e-5 * max(_extents()), fixSmallEdges=False, fixSmallFaces=False)
    model.occ.synchronize()
    if model.getDimension() < 3:
        _fail("its faces are not in one plane, and do not close into a solid; export it as a solid, in STEP")


def _glue(d: int) -> dict[Key, Key]:
    """Make parts that touch share their walls, and keep the groups. Return the entity that each piece comes from."""
    if len(model.getEntities(d)) < 2:
        return {}
    old = _boundary(d, combined=False) + model.getEntities(d)
    groups = [
        (*key, model.getPhysicalName(*key), model.getEntitiesForPhysicalGroup(*key))
        for key in model.getPhysicalGroups(d) + model.getPhysicalGroups(d - 1)
    ]
    # If Gmsh removes the originals itself, it mixes up the numbers of their walls.
    pieces = dict(zip(old, model.occ.fragment(old, [], removeObject=False, removeTool=False)[1], strict=True))
    model.occ.remove([key for key in model.getEntities(d) if key not in pieces[key]], recursive=True)
    model.removePhysicalGroups()
    model.occ.synchronize()
    _check("glue the parts of")
    for dimension, tag, name, members in groups:
        tags = {piece for member in members for _, piece in pieces.get((dimension, member), [(dimension, member)])}
        model.addPhysicalGroup(dimension, sorted(tags), tag, name)
    # Where parts overlap, the one in fewer pieces wins, so that an inclusion keeps its number.
    return {piece: entity for entity in sorted(old, key=lambda key: -len(pieces[key])) for piece in pieces[entity]}


def _generate(d: int) -> None:
    model.mesh.generate(d)
    _check("mesh")


def _limit_size(d: int, size: float, unit: float) -> None:
    def cells(measure: float) -> float:
        return _DENSITY[d] * measure * math.prod([unit / size] * d)

    if cells(math.prod(sorted(_extents())[-d:])) > _MOST_CELLS:
        _generate(d)  # the bounding box may be nearly empty, and only a mesh measures every kind of geometry
        volumes = (model.mesh.getElementQualities(tags, "volume") for tags in model.mesh.getElements(d)[1])
        if (count := cells(float(sum(sum(map(abs, part)) for part in volumes)))) > _MOST_CELLS:
            extent = max(_extents()) * unit
            _fail(f"a size of {size:g} would give about {count:.0e} cells, over ten million; it is {extent:g} across")
    put("Mesh.MeshSizeMax", min(get("Mesh.MeshSizeMax"), size / unit / get("Mesh.MeshSizeFactor")))
    if not any(model.mesh.getSizes(model.getEntities(0))):
        put("Mesh.MeshSizeFromPoints", 0)  # or no cell would exceed a tenth of the model
    _generate(1)  # which discards an earlier mesh


def _mesh(d: int, order: int, size: float | None, unit: float) -> None:
    curved = [curve for curve in model.getEntities(1) if model.getType(*curve) != "Line"]
    ends = model.getBoundary(curved, combined=False, oriented=False, recursive=True)
    if get("Mesh.MeshSizeFromCurvature") < 0:
        is_sized = len(model.mesh.field.list()) or any(model.mesh.getSizes(ends))
        put("Mesh.MeshSizeFromCurvature", 0 if is_sized else _PER_CIRCLE[d])
    is_meshed = all(map(_has_cells, model.getEntities(d)))
    model.mesh.setOrder(1)
    if size is not None:
        if is_meshed:
            warnings.append(
                ("remeshed", "it is meshed anew at the given size, without its own Mesh and RefineMesh commands")
            )
        _limit_size(d, size, unit)
    if size is not None or not is_meshed:
        _generate(d)
    model.mesh.setOrder(order)
    _check("mesh")


def _add_groups(d: int, is_mesh: bool, origins: dict[Key, Key]) -> list[Key]:
    """Where the file has no tags, tag entities by the numbers that they have in it."""
    entities = [] if model.getPhysicalGroups(d) else model.getEntities(d)
    if not model.getPhysicalGroups():  # a mesh has no topology, but lists the facets that it marks
        entities += [key for key in model.getEntities(d - 1) if key[1] > 0] if is_mesh else _boundary(d)
    groups: dict[Key, list[int]] = {}
    for entity in entities:
        groups.setdefault(origins.get(entity, entity), []).append(entity[1])
    for (dimension, tag), members in groups.items():
        model.addPhysicalGroup(dimension, members, tag if tag > 0 else max(tag for _, tag in groups) + 1)
    return list(groups)


def _vtk_tags(path: Path, count: int) -> np.ndarray:
    """The CellEntityIds of the file's `count` elements, which Gmsh writes but does not read. 0 is no tag."""
    content = path.read_bytes()
    if match := re.search(_VTK_TAGS, content):
        words = content[match.end() :].split(maxsplit=count)[:count]
        if len(words) == count and all(re.fullmatch(rb"-?\d{1,9}", word) for word in words):
            return np.maximum(list(map(int, words)), 0)
    warnings.append(
        ("missing-tags", "its boundaries have no tags, as it has no CellEntityIds with a whole number for each cell")
    )
    return np.zeros(count, dtype=int)


def _sort_by_vtk_tags(path: Path, d: int) -> None:
    """Make the model anew, with an entity for each tag. Gmsh has put all elements of one dimension into one."""
    nodes = model.mesh.getNodes()[:2]
    kinds, numbers, corners = model.mesh.getElements()
    in_file = np.sort(np.concatenate(numbers))  # Gmsh numbers the elements as it reads them
    tags = _vtk_tags(path, len(in_file))
    model.add("tagged")
    for kind, own, members in sorted(
        zip(kinds, numbers, corners, strict=True), key=lambda block: -_dimension(block[0])
    ):
        dimension = _dimension(kind)
        own_tags = tags[np.searchsorted(in_file, own)]
        if dimension == d:  # cells without a tag are kept, under the next number
            own_tags[own_tags == 0] = tags.max() + 1
        for tag in np.unique(own_tags[own_tags > 0]).tolist():
            if (dimension, tag) not in (entities := model.getEntities()):
                model.addDiscreteEntity(dimension, tag)
            if not entities:
                model.mesh.addNodes(dimension, tag, *nodes)
            model.mesh.addElementsByType(tag, kind, [], members.reshape(len(own), -1)[own_tags == tag].ravel())


def _dimension(kind: int) -> int:
    return model.mesh.getElementProperties(kind)[1]


def _check_tags(path: Path, d: int) -> None:
    """Warn where the boundaries' tags may not be those that the file's author gave."""
    suffix = path.suffix.lower()
    groups = model.getPhysicalGroups(d - 1)
    if suffix == ".diff":
        warnings.append(
            ("missing-tags", "its boundaries have no tags, as Gmsh does not read Diffpack's boundary indicators")
        )
    elif groups and suffix in _UNNUMBERED:
        listed = ", ".join(f"{key[1]} {model.getPhysicalName(*key)}".strip() for key in groups)
        warnings.append(
            (
                "ambiguous-tags",
                f"a {suffix} file has no numbers for its boundaries, so Gmsh has made these up: {listed}",
            )
        )
    elif groups and suffix in (".mesh", ".bdf", ".nas") and path.read_bytes().startswith(_SAVED_BY_GMSH):
        warnings.append(
            (
                "ambiguous-tags",
                "Gmsh seems to have saved it. If so, its tags number the curves or surfaces, and are not the physical"
                " tags, unless Mesh.SaveElementTagType was 2. A .msh file keeps those",
            )
        )


def _check_known(suffix: str) -> None:
    """Refuse a suffix that Gmsh does not know, since it would run the file as a script.

    Which suffixes it knows depends on its version and build.
    """
    (probe := Path("probe" + suffix)).write_text("Mesh.RandomSeed = 2;\n")
    gmsh.open(str(probe))
    probe.unlink()
    if get("Mesh.RandomSeed") == 2:
        _fail(f"this Gmsh cannot read a {suffix} file, and would run it as a script{_upgrade()}")
    gmsh.clear()


def _data_copy(path: Path, folder: Path = Path()) -> Path:
    """A copy in an empty folder. After part.step, Gmsh would run a part.step.opt that lies beside it."""
    copy = folder / (path.stem + path.suffix.lower())
    _check_known(copy.suffix)
    content = path.read_bytes()
    if copy.suffix == ".xao":  # its shape may be in a file of its own, which is only read
        home = html.escape(f"{path.parent}/").encode(errors="surrogateescape")
        content = re.sub(rb"""<shape\s[^>]*\bfile=["'](?!/)""", lambda match: match[0] + home, content)
    copy.write_bytes(content)
    return copy


def _merging_copies(text: bytes, folder: Path) -> bytes:
    """A script's text, changed to merge a copy of each data file that has an .opt file beside it."""

    def replaced(match: re.Match[bytes]) -> bytes:
        merged = folder / os.fsdecode(match[1])
        if merged.suffix.lower() in _SCRIPTS or not (os.path.isfile(merged) and os.path.exists(f"{merged}.opt")):
            return match[0]
        return b'Merge "' + bytes(_data_copy(merged, Path(tempfile.mkdtemp(dir=Path.cwd())))) + b'"'

    return re.sub(rb'\bMerge\s*"([^"\n]*)"', replaced, text)


def _script(path: Path) -> Path:
    """The .geo file, or a copy in the working folder where Gmsh would misread it, write beside it or run more."""
    copy = Path(path.stem + path.suffix.lower())
    as_written = path.read_bytes()
    merging = _merging_copies(as_written, path.parent)
    text, formats = re.subn(rb"\bMesh\.Format *=[^;\n]*;", b"", merging)
    is_cut = text.rpartition(b"\n")[2].count(b";") > 1  # Gmsh reads one command of a last line that has no end
    if not (is_cut or merging != as_written or formats and re.search(rb"\bSave\b", text)):
        return path
    relative = rb'\b(Include|Merge|ShapeFromFile\s*\()\s*"(?!/)'
    copy.write_bytes(re.sub(relative, lambda match: match[0] + bytes(path.parent) + b"/", text) + b"\n")
    return copy


def _open(path: Path) -> None:
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, "General.AbortOnError": 0}.items():
        put(name, value)
    put("Mesh.Format", -1)  # see _NOT_SAVED
    put("Mesh.MeshSizeFromCurvature", -1)  # off, and unlike anything that a file would set
    readable = _script(path) if path.suffix.lower() in _SCRIPTS else _data_copy(path)
    gmsh.logger.start()
    gmsh.open(str(readable))
    if readable.suffix == ".vtk" and re.match(_UNREADABLE_VTK, readable.read_bytes()) and not model.getEntities():
        _fail("Gmsh reads a .vtk file only as ASCII text, in version 4.2 or older. Save it so, or as a .msh file")
    _check("read")
    model.mesh.unpartition()


def _convert(path: Path, order: int | None, size: float | None, orders: dict[str, int] | None) -> None:
    _open(path)
    suffix = path.suffix.lower()
    own_order = int(get("Mesh.ElementOrder"))
    for name, value in _OPTIONS.items():
        put(name, value)
    if model.getDimension() < 2:
        _fail("Gmsh finds no surface or volume in it")
    if suffix in _CAD and model.getDimension() == 2 and _is_bent():
        _sew()
    d = model.getDimension()
    # OpenCASCADE's tolerances are absolute, and spoil small parts in metres. So mesh in its millimetres.
    unit = 1e-3 if suffix in _WITH_UNITS else 1
    names = {entity: _name(entity) for entity in model.getEntities() if suffix in _CAD}
    origins = _glue(d) if suffix in _CAD else {}
    if is_mesh := all(map(_is_discrete, model.getEntities(d))):
        if size is not None:
            _fail("it is a mesh with no geometry, so it cannot be given a cell size")
    else:
        order = orders[str(d)] if orders else order
        _mesh(d, order or (own_order if own_order > 1 else _ORDER[d]), size, unit)
    if suffix == ".vtk":
        _sort_by_vtk_tags(path, d)
    added = _add_groups(d, is_mesh, origins)
    _check_tags(path, d)
    for entity in model.getEntities(d):
        if not is_mesh and len(model.getPhysicalGroupsForEntity(*entity)) and not _has_cells(entity):
            _fail(f"Gmsh made no cells in its {'surface' if d == 2 else 'volume'} {entity[1]}")
    if unit != 1:
        put("Mesh.ScalingFactor", unit)
        points = model.mesh.getNodes(d, -1, includeBoundary=True, returnParametricCoord=False)[1].reshape(-1, 3)
        extent = " x ".join(f"{length:.4g}" for length in unit * (points.max(axis=0) - points.min(axis=0))[:d])
        warnings.append(("mesh-units", f"its lengths are converted to metres, in which it measures {extent}"))
    gmsh.write("mesh.msh")
    _check("save")
    # Gmsh would give a name to one group only, where a CAD file may give it to many faces.
    if lines := [f'{key[0]} {key[1]} "{names[key]}"' for key in added if names.get(key)]:
        with open("mesh.msh", "ab") as file:
            file.write("\n".join(["$PhysicalNames", str(len(lines)), *lines, "$EndPhysicalNames\n"]).encode())


if __name__ == "__main__":
    source, *settings = json.loads(sys.argv[1])
    gmsh.initialize(readConfigFiles=False)
    try:
        _convert(Path(source), *settings)
    except Exception as error:  # Gmsh raises nothing more specific
        _check("use")
        _fail(f"Gmsh cannot use it: {error}{_upgrade()}")
    Path("report.json").write_text(json.dumps({"warnings": warnings}))
