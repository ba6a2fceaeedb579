"""The tags in other programs' mesh files."""

import re
from pathlib import Path

import numpy as np

from .session import model, note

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


def _vtk_tags(path: Path, count: int) -> np.ndarray:
    """The CellEntityIds of the file's `count` elements, which Gmsh writes but does not read. 0 is no tag."""
    content = path.read_bytes()
    if match := re.search(_VTK_TAGS, content):
        words = content[match.end() :].split(maxsplit=count)[:count]
        if len(words) == count and all(re.fullmatch(rb"-?\d{1,9}", word) for word in words):
            return np.maximum(list(map(int, words)), 0)
    note(
        "missing-tags",
        "geometry",
        "its boundaries have no tags, as it has no CellEntityIds with a whole number for each cell",
    )
    return np.zeros(count, dtype=int)


def sort_by_vtk_tags(path: Path, d: int) -> None:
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


def check_tags(path: Path, d: int) -> None:
    """Warn where the boundaries' tags may not be those that the file's author gave."""
    suffix = path.suffix.lower()
    groups = model.getPhysicalGroups(d - 1)
    if suffix == ".diff":
        note(
            "missing-tags",
            "geometry",
            "its boundaries have no tags, as Gmsh does not read Diffpack's boundary indicators",
        )
    elif groups and suffix in _UNNUMBERED:
        listed = ", ".join(f"{key[1]} {model.getPhysicalName(*key)}".strip() for key in groups)
        note(
            "ambiguous-tags",
            "geometry",
            f"a {suffix} file has no numbers for its boundaries, so Gmsh has made these up: {listed}",
        )
    elif groups and suffix in (".mesh", ".bdf", ".nas") and path.read_bytes().startswith(_SAVED_BY_GMSH):
        note(
            "ambiguous-tags",
            "geometry",
            "Gmsh seems to have saved it. If so, its tags number the curves or surfaces, and are not the physical"
            " tags, unless Mesh.SaveElementTagType was 2. A .msh file keeps those",
        )
