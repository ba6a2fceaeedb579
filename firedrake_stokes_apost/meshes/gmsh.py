"""Parses Gmsh's formats 2.2 and 4.1, ASCII and binary, into arrays.

PETSc's reader drops the physical names and fails on one rank alone, which hangs the others.
"""

import re
import unicodedata
from dataclasses import dataclass, field

import numpy as np

from ..exceptions import InputError
from ..files import decode, marked_encoding

#: Gmsh's simplices: element type -> (dimension, number of nodes). The corners come first.
SIMPLICES = {
    15: (0, 1),
    **{kind: (1, nodes) for kind, nodes in {1: 2, 8: 3, 26: 4, 27: 5, 28: 6}.items()},
    **{kind: (2, nodes) for kind, nodes in {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}.items()},
    **{kind: (3, nodes) for kind, nodes in {4: 4, 11: 10, 29: 20, 30: 35, 31: 56}.items()},
}
_OTHERS = {
    "quadrilaterals": (3, 10, 16, 36, 37),
    "hexahedra": (5, 12, 17),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
}


@dataclass(frozen=True)
class Block:
    """Elements of one type, by the tags of their nodes, and the physical groups that they are in."""

    dimension: int
    nodes: np.ndarray
    groups: tuple[int, ...]


@dataclass
class GmshFile:
    node_tags: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    coordinates: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[Block] = field(default_factory=list)
    #: (dimension, physical tag) -> name
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _Numbers:
    """Takes the numbers of one section in order. Kinds are "i" for int, "s" for size_t and "d" for double."""

    def __init__(self, name: str, body: bytes, types: dict[str, np.dtype] | None) -> None:
        self.name, self.body, self.types, self.position = name, body, types, 0
        if types is None:
            self.values = self._parse(body.split())

    def _parse(self, words: list[bytes]) -> np.ndarray:
        try:
            return np.array(list(map(float, words)))
        except ValueError:
            number = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
            word = next(word for word in words if not number.fullmatch(word)).decode("latin-1")[:30]
            hint = "; numbers need a decimal point, not a decimal comma" if "," in word else ""
            raise InputError(f"its ${self.name} section has {word!r} where a number should be{hint}") from None

    def _advance(self, count: int, end: int) -> int:
        start, self.position = self.position, self.position + count
        if count < 0 or self.position > end:
            raise InputError(f"its ${self.name} section is truncated: it holds less than its counts say")
        return start

    def records(self, dtype: np.dtype, count: int) -> np.ndarray:
        return np.frombuffer(self.body, dtype, count, self._advance(count * dtype.itemsize, len(self.body)))

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.types is not None:
            return self.records(self.types[kind], count).astype(float if kind == "d" else np.int64)
        values = self.values[self._advance(count, len(self.values)) : self.position]
        if kind != "d" and not ((values == np.round(values)) & (abs(values) < 2**53)).all():
            raise InputError(f"its ${self.name} section is damaged: a tag or a count is not a whole number")
        return values if kind == "d" else values.astype(np.int64)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def line_count(self) -> int:
        """The count that opens a section of format 2, which is text even in a binary file."""
        if self.types is None:
            return self.integers("i", 1)[0]
        self.position = self.body.find(b"\n") + 1
        return int(self._parse([self.body[: self.position]])[0])

    def finish(self) -> None:
        if self.body[self.position :].strip() if self.types else self.position < len(self.values):
            raise InputError(f"its ${self.name} section is damaged: it holds more than its counts say")


def _simplex(kind: int) -> tuple[int, int]:
    if kind not in SIMPLICES:
        name = next((name for name, kinds in _OTHERS.items() if kind in kinds), f"elements of Gmsh's type {kind}")
        raise InputError(f"it has {name}; only triangles and tetrahedra are supported (turn off Recombine in Gmsh)")
    return SIMPLICES[kind]


def _nodes_2(numbers: _Numbers, mesh: GmshFile) -> None:
    count = numbers.line_count()
    if numbers.types is None:
        table = numbers.take("d", 4 * count).reshape(count, 4)
        mesh.node_tags, mesh.coordinates = table[:, 0].astype(np.int64), table[:, 1:]
    else:
        table = numbers.records(np.dtype([("tag", numbers.types["i"]), ("x", numbers.types["d"], 3)]), count)
        mesh.node_tags, mesh.coordinates = table["tag"].astype(np.int64), table["x"].astype(float)


def _elements_2(numbers: _Numbers, mesh: GmshFile) -> None:
    remaining, binary = numbers.line_count(), numbers.types is not None
    size = (len(numbers.body) - numbers.position) // 4 if binary else len(numbers.values) - numbers.position
    values, position = numbers.integers("i", size), 0
    found: dict[tuple[int, int], list[list[int]]] = {}
    try:
        while remaining > 0:
            # Binary files have a header for each run of like elements; text has one in each line.
            kind, count, tags = (
                values[position : position + 3] if binary else (values[position + 1], 1, values[position + 2])
            )
            position, nodes = position + 3, _simplex(kind)[1]
            if tags < 0 or not 0 < count <= remaining:
                raise IndexError
            for _ in range(count):
                start, position = position + binary, position + binary + tags + nodes
                found.setdefault((kind, abs(values[start]) if tags else 0), []).append(values[start + tags : position])
                remaining -= 1
    except (IndexError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        position = -1
    if position != len(values):
        raise InputError("its $Elements section is truncated or damaged: it does not hold what its count says")
    mesh.blocks = [Block(SIMPLICES[kind][0], np.array(rows), (tag,) * (tag > 0)) for (kind, tag), rows in found.items()]


def _entities_4(numbers: _Numbers) -> dict[tuple[int, int], tuple[int, ...]]:
    groups = {}
    for dimension, count in enumerate(numbers.integers("s", 4)):
        for _ in range(count):
            (tag,) = numbers.integers("i", 1)
            numbers.take("d", 6 if dimension else 3)
            groups[dimension, tag] = tuple(map(abs, numbers.integers("i", numbers.integers("s", 1)[0])))
            if dimension:
                numbers.take("i", numbers.integers("s", 1)[0])
    return groups


def _nodes_4(numbers: _Numbers, mesh: GmshFile) -> None:
    tags, coordinates = [mesh.node_tags], [mesh.coordinates]
    for _ in range(numbers.integers("s", 4)[0]):
        (dimension, _, parametric), (count,) = numbers.integers("i", 3), numbers.integers("s", 1)
        width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
        tags.append(numbers.take("s", count))
        coordinates.append(numbers.take("d", count * width).reshape(count, width)[:, :3])
    mesh.node_tags, mesh.coordinates = np.concatenate(tags), np.concatenate(coordinates)


def _elements_4(numbers: _Numbers, mesh: GmshFile, groups: dict[tuple[int, int], tuple[int, ...]]) -> None:
    for _ in range(numbers.integers("s", 4)[0]):
        (_, entity, kind), (count,) = numbers.integers("i", 3), numbers.integers("s", 1)
        dimension, nodes = _simplex(kind)
        table = numbers.take("s", count * (nodes + 1)).reshape(count, nodes + 1)
        if count:
            mesh.blocks.append(Block(dimension, table[:, 1:], groups.get((dimension, entity), ())))


def _names(body: bytes, mesh: GmshFile) -> None:
    text, guessed = decode(body)
    for line in filter(str.strip, re.split(r"[\r\n]+", text.strip())[1:]):
        if not (match := re.fullmatch(r'\s*(\d)\s+-?(\d+)\s+"(.*)"\s*', line)):
            raise InputError(
                f"its $PhysicalNames section has the line {line[:60]!r}, not a dimension, tag and quoted name"
            )
        mesh.names[int(match[1]), int(match[2])] = unicodedata.normalize("NFC", match[3])
    if guessed:
        odd = ", ".join(name for name in mesh.names.values() if not name.isascii())
        mesh.warnings.append(f"its names are not UTF-8, and were read as Windows-1252: {odd}")


def _sections(content: bytes) -> dict[str, bytes]:
    sections: dict[str, bytes] = {}
    opening, position = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\r|$)"), 0
    while match := opening.search(content, position):
        name = match[1].decode()
        end = content.find(b"$End" + match[1], match.end())
        if end < 0:
            raise InputError(f"it is truncated: the ${name} section has no end")
        if name in sections and name in ("MeshFormat", "Nodes", "Elements"):
            raise InputError(f"it has two ${name} sections; save it again from Gmsh as one mesh")
        sections[name], position = content[match.end() : end], end + 4
    return sections


def _format(header: bytes) -> tuple[bool, dict[str, np.dtype] | None]:
    """Whether the format is 2 rather than 4.1, and the types of a binary file."""
    words = header.split(maxsplit=3)
    if len(words) < 3 or words[0] not in (b"2", b"2.0", b"2.1", b"2.2", b"4.1") or words[2] not in (b"4", b"8"):
        version = header[:12].decode("latin-1").strip()
        raise InputError(f"its format line is {version!r}; save it in Gmsh's format 2.2 or 4.1")
    order = ">" if b"\0\0\0\1" in header else "<"
    types = {"i": np.dtype(order + "i4"), "s": np.dtype(f"{order}i{int(words[2])}"), "d": np.dtype(order + "f8")}
    return words[0] != b"4.1", None if words[1] == b"0" else types


def parse(content: bytes) -> GmshFile:
    """Read the bytes of a file. Messages go on from the words "cannot use the mesh:"."""
    if marked_encoding(content) not in (None, "utf-8-sig"):
        content = decode(content)[0].encode()
    sections, mesh = _sections(content), GmshFile()
    if "MeshFormat" not in sections:
        raise InputError("it is not a Gmsh mesh of format 2.2 or 4.1: it has no $MeshFormat section")
    old, types = _format(sections["MeshFormat"])
    for name in ("Nodes", "Elements"):
        if name not in sections:
            raise InputError(f"it has no ${name} section: it is truncated, or was saved before it was meshed")
    if "PartitionedEntities" in sections:
        raise InputError("it is partitioned; save it whole, and it will be partitioned as it is read")
    if "Periodic" in sections:
        mesh.warnings.append("its $Periodic section is ignored: those boundaries are ordinary ones")
    _names(sections.get("PhysicalNames", b""), mesh)
    nodes, elements = (_Numbers(name, sections[name], types) for name in ("Nodes", "Elements"))
    if old:
        _nodes_2(nodes, mesh)
        _elements_2(elements, mesh)
    else:
        groups = _entities_4(_Numbers("Entities", sections["Entities"], types)) if "Entities" in sections else {}
        _nodes_4(nodes, mesh)
        _elements_4(elements, mesh, groups)
    nodes.finish()
    elements.finish()
    return mesh
