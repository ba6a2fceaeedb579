"""Opens a file in Gmsh, so that it neither writes beside the file nor runs more than the file itself."""

import html
import os
import re
import tempfile
from pathlib import Path

from . import scripts
from .outlines import note_fused_gaps
from .session import (
    SCRIPTS,
    TOO_SMALL,
    UNKNOWN_OPTION,
    check,
    extents,
    fail,
    failures,
    get,
    gmsh,
    model,
    note,
    put,
    report,
    request,
    upgrade,
)

#: The start of a .vtk file that is binary, or in the layout of VTK 9. Gmsh reads neither, and does not say why.
_UNREADABLE_VTK = rb"# vtk DataFile Version [5-9]|(.*\n){2}\s*BINARY"


def restart() -> None:
    """Start Gmsh, or start it again. Nothing less makes it forget an error."""
    if gmsh.isInitialized():
        gmsh.logger.stop()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False)
    for name, value in {"General.Terminal": 0, "General.NoPopup": 1, "General.AbortOnError": 0}.items():
        put(name, value)
    put("Mesh.Format", -1)  # so that a Save command fails
    put("Mesh.MeshSizeFromCurvature", -1)  # off, and unlike anything that a file would set


def _check_known(suffix: str) -> None:
    """Refuse a suffix that Gmsh does not know, since it would run the file as a script.

    Which suffixes it knows depends on its version and build.
    """
    (probe := Path("probe" + suffix)).write_text("Mesh.RandomSeed = 2;\n")
    gmsh.open(str(probe))
    probe.unlink()
    if get("Mesh.RandomSeed") == 2:
        fail(f"this Gmsh cannot read a {suffix} file, and would run it as a script{upgrade()}")
    gmsh.clear()


def data_copy(path: Path, folder: Path = Path()) -> Path:
    """A copy in an empty folder. After part.step, Gmsh would run a part.step.opt that lies beside it."""
    copy = folder / (path.stem + path.suffix.lower())
    _check_known(copy.suffix)
    content = path.read_bytes()
    if copy.suffix == ".xao":  # its shape may be in a file of its own, which is only read
        home = html.escape(f"{path.parent}/").encode(errors="surrogateescape")
        content = re.sub(rb"""<shape\s[^>]*\bfile=["'](?!/)""", lambda match: match[0] + home, content)
    copy.write_bytes(content)
    return copy


def _new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=Path.cwd()))


class _Script:
    """A .geo file and those that it includes, each changed in a copy where it has to be."""

    def __init__(self, path: Path, without_meshing: bool) -> None:
        self._without_meshing = without_meshing
        #: The commands of all these files as they were written, without comments.
        self.code = b""
        self.readable = self._readable(path, (), scripts.definitions(request["parameters"]))

    def _referred_to(self, match: re.Match[bytes], callers: tuple[Path, ...]) -> bytes:
        """An Include or a Merge command, changed to take a copy if need be."""
        other = callers[-1].parent / os.fsdecode(match[2])
        readable = other
        if not os.path.isfile(other) or other.resolve() in map(Path.resolve, callers):
            return match[0]
        if match[1] == b"Include" or other.suffix.lower() in SCRIPTS:
            readable = self._readable(other, callers)
        elif os.path.exists(f"{other}.opt"):
            readable = data_copy(other, _new_folder())
        return match[0] if readable == other else match[1] + b' "' + bytes(readable) + b'"'

    def _readable(self, path: Path, callers: tuple[Path, ...], start: bytes = b"") -> Path:
        as_written = path.read_bytes()
        self.code += scripts.without_comments(as_written) + b"\n"
        text = scripts.with_parameters(scripts.for_simplices(as_written), request["parameters"])
        if self._without_meshing:
            text = scripts.without(scripts.MESHING, text)
        if re.search(rb"\bSave\b", text):
            text = scripts.without(rb"\bMesh\.Format *=[^;\n]*;", text)
        text = scripts.replaced(rb"\bExit\s*;", lambda _: b"Abort;", text)  # which ends only the file
        references = rb'\b(Include|Merge)\s*"([^"\n]*)"'
        text = start + scripts.replaced(references, lambda match: self._referred_to(match, (*callers, path)), text)
        is_cut = text.rpartition(b"\n")[2].count(b";") > 1  # Gmsh reads one command of a last line that has no end
        if text == as_written and not is_cut:
            return path
        home = bytes(path.parent) + b"/"
        text = scripts.replaced(rb'\b(Include|Merge|ShapeFromFile\s*\()\s*"(?!/)', lambda match: match[0] + home, text)
        # A name that the file computes is put in that folder too, unless it starts with a slash.
        choice = rb'\1 StrChoice(StrCmp(StrSub(\2, 0, 1), "/"), StrCat(CurrentDir, \2), \2);'
        text = scripts.replaced(rb"\b(Include|Merge)\s+([A-Za-z_][^;\n]*);", lambda match: match.expand(choice), text)
        text = scripts.replaced(rb"\bCurrentDir(ectory)?\b", lambda _: b'"' + home + b'"', text)
        copy = _new_folder() / (path.stem + path.suffix.lower())
        copy.write_bytes(text + b"\n")
        return copy


def _note_unknown_options(code: bytes) -> None:
    names = dict.fromkeys(re.findall(UNKNOWN_OPTION, "\n".join(gmsh.logger.get())))
    for name in names:
        if "." in name and re.search(re.escape(name.encode()) + rb"\b(?!\s*=[^=])", code):
            fail(f"it uses the value of {name}, and Gmsh {gmsh.GMSH_API_VERSION} has no such option")
    if names:
        listed = ", ".join(names)
        note(
            "ignored-setting",
            "options",
            f"Gmsh {gmsh.GMSH_API_VERSION} does not know these, and ignores them: {listed}",
        )


def open_script(path: Path) -> bytes:
    """Run a .geo file, and return its commands. If its own Mesh command fails, the meshing is left to us."""
    script = _Script(path, without_meshing=False)
    scripts.check_known(request["parameters"], script.code)
    gmsh.logger.start()
    gmsh.open(str(script.readable))
    if failures() and re.search(scripts.MESHING, script.code) and not scripts.works_on_its_mesh(script.code):
        restart()
        script = _Script(path, without_meshing=True)
        gmsh.logger.start()
        gmsh.open(str(script.readable))
        note("remeshed", "geometry", "its own Mesh command failed, so it is meshed without that and RefineMesh")
    if model.occ.getEntities() and model.getEntities() and max(extents()) < 1e-3:
        report["advice"] = TOO_SMALL
    check("read")
    note_fused_gaps()
    scripts.check_taken(request["parameters"], script.code)
    if request["lengths"] is not None:
        scripts.check_units(request["parameters"], request["lengths"], script.code)
    _note_unknown_options(script.code)
    if scripts.for_simplices(script.code) != script.code:
        note(
            "ignored-setting",
            "quadrilaterals",
            "it asks for quadrilaterals, prisms or hexahedra. It gets triangles or tetrahedra, which the method needs",
        )
    return script.code


def open_data(path: Path) -> None:
    if request["parameters"]:
        fail("only a .geo file has parameters")
    readable = data_copy(path)
    gmsh.logger.start()
    gmsh.open(str(readable))
    if readable.suffix == ".vtk" and re.match(_UNREADABLE_VTK, readable.read_bytes()) and not model.getEntities():
        fail("Gmsh reads a .vtk file only as ASCII text, in version 4.2 or older. Save it so, or as a .msh file")
    check("read")
