"""The names of a STEP file's faces.

Gmsh does not read them, but it does read colours. So each name becomes a colour in a copy of the file.
"""

import itertools
import re
from pathlib import Path

import numpy as np

from .session import gmsh, model

_STRING = r"'(?:[^']|'')*'"
_FACE = rf"#(\d+)\s*=\s*(?:ADVANCED_FACE|FACE_SURFACE)\s*\(\s*({_STRING})"
_ALL_STYLES = "MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION"
_OLD_STYLE = rf"(#\d+\s*=\s*)(?:\w*STYLED_ITEM|{_ALL_STYLES})\s*\((?:{_STRING}|[^;'])*;"
#: The values of a channel, out of 255; and the same in linear light, as some versions of Gmsh give them back.
_LEVELS = np.arange(110, 170, 5)
_LINEAR = 255 * ((_LEVELS / 255 + 0.055) / 1.055) ** 2.4
_COLOURS = list(itertools.product(range(len(_LEVELS)), repeat=3))
#: The entities that make a style of a colour. Each refers to the one before it.
_STYLE = (
    "FILL_AREA_STYLE_COLOUR('',#{})",
    "FILL_AREA_STYLE('',(#{}))",
    "SURFACE_STYLE_FILL_AREA(#{})",
    "SURFACE_SIDE_STYLE('',(#{}))",
    "SURFACE_STYLE_USAGE(.BOTH.,#{})",
    "PRESENTATION_STYLE_ASSIGNMENT((#{}))",
)


def _decoded(string: str) -> str:
    """A STEP string as a name. It is empty for one that names nothing, or that would be taken for a tag."""
    text = re.sub(r"[\r\n]", "", string[1:-1]).replace("''", "'")
    text = re.sub(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\", lambda m: bytes.fromhex(m[1]).decode("utf-16-be", "replace"), text)
    text = re.sub(r"\\X\\([0-9A-F]{2})", lambda match: chr(int(match[1], 16)), text)
    text = " ".join(text.replace('"', "'").split())
    return "" if text.upper() == "NONE" or text.isdigit() else text


def _coloured(text: str, colours: dict[str, int]) -> str:
    """The file with no other styles than these colours, by the numbers of its faces."""
    first = max(map(int, re.findall(r"#(\d+)\s*=", text))) + 1
    entities: list[str] = []

    def add(entity: str) -> int:
        entities.append(f"#{first + len(entities)}={entity};\n")
        return first + len(entities) - 1

    styles = {}
    for colour in set(colours.values()):
        styles[colour] = add("COLOUR_RGB('',{:.6f},{:.6f},{:.6f})".format(*_LEVELS[list(_COLOURS[colour])] / 255))
        for entity in _STYLE:
            styles[colour] = add(entity.format(styles[colour]))
    items = ",\n".join("#" + str(add(f"STYLED_ITEM('',(#{styles[own]}),#{face})")) for face, own in colours.items())
    context = add("REPRESENTATION_CONTEXT('','')")
    add(f"{_ALL_STYLES}('',({items}),#{context})")
    data, end, rest = re.sub(_OLD_STYLE, r"\1COLOUR_RGB('',0.,0.,0.);", text).rpartition("ENDSEC")
    return data + "".join(entities) + end + rest


def face_names(path: Path) -> tuple[dict[int, str], set[str]]:
    """The name of each face by its number in Gmsh, and the names that could not be placed. This clears the model."""
    text = path.read_bytes().decode(errors="replace")
    given = {face: _decoded(string) for face, string in re.findall(_FACE, text)}
    names = sorted(set(given.values()))
    if len(names) < 2:  # a name that all faces have tells nothing
        return {}, set()
    found = {}
    if len(names) <= len(_COLOURS):
        copy = Path("coloured.step")
        copy.write_bytes(_coloured(text, {face: names.index(name) for face, name in given.items()}).encode())
        gmsh.open(str(copy))
        for _, face in model.getEntities(2):
            misses = abs(np.array(model.getColor(2, face))[:3, None] - np.concatenate([_LEVELS, _LINEAR]))
            if misses.min(axis=1).max() < 1.5:
                found[face] = names[_COLOURS.index(tuple(misses.argmin(axis=1) % len(_LEVELS)))]
        gmsh.clear()
    return {face: name for face, name in found.items() if name}, set(names) - {"", *found.values()}
