"""Parses Gmsh's formats 1, 2, 4.0 and 4.1, ASCII and binary, into arrays.

PETSc's reader drops the physical names and fails on one rank alone, which hangs the others.
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...exceptions import InputError
from ...files import decode, marked_encoding
from ...warnings import Diagnostic, GuessedEncoding, MissingTags, PartialMesh, PeriodicIgnored
from .gmsh_sections import Numbers, Section, sections

#: Gmsh's element types for the orders 1 to 10, in each dimension. Incomplete ones have nodes on their edges only.
COMPLETE = {
    1: (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    2: (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    3: (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
}
INCOMPLETE = {2: (2, 9, 20, 22, 24, 52, 53, 54, 55, 56), 3: (4, 11, 137, 32, 33, 79, 80, 81, 82, 83)}

#: Element type -> (dimension, number of nodes). The corners come first.
SIMPLICES = {
    15: (0, 1),
    **{kind: (d, math.comb(order + d, d)) for d, kinds in COMPLETE.items() for order, kind in enumerate(kinds, 1)},
    **{
        kind: (d, d + 1 + math.comb(d + 1, 2) * (order - 1))
        for d, kinds in INCOMPLETE.items()
        for order, kind in enumerate(kinds, 1)
    },
}
_OTHERS = {
    "quadrilaterals": (3, 10, 16, *range(36, 42), *range(47, 52), *range(57, 62)),
    "hexahedra": (5, 12, 17, *range(92, 106)),
    "prisms": (6, 13, 18, 90, 91, *range(106, 118)),
    "pyramids": (7, 14, 19, *range(118, 132)),
}
_NODE_SECTIONS = ("Nodes", "ParametricNodes", "NOD", "NOE")
_ELEMENT_SECTIONS = ("Elements", "ELM")
_SAVE_WHOLE = "save it as one file, with Mesh.PartitionSplitMeshFiles = 0"

SAVE_ALL = "Gmsh's Mesh.SaveAll (-save_all) drops the tags in format 2.2: turn it off, or save in format 4.1"

#: A dimension and a tag.
Key = tuple[int, int]


@dataclass(frozen=True)
class Block:
    """Elements of one type, by the tags of their nodes, and the physical groups that they are in."""

    dimension: int
    #: Gmsh's element type.
    kind: int
    nodes: np.ndarray
    groups: tuple[int, ...]
    #: The partition that they are in, or 0.
    partition: int = 0


@dataclass(frozen=True)
class Entity:
    """A point, curve, surface or volume of format 4."""

    groups: tuple[int, ...] = ()
    partition: int = 0


@dataclass
class GmshFile:
    node_tags: np.ndarray
    coordinates: np.ndarray
    blocks: list[Block] = field(default_factory=list)
    #: The name of each physical group.
    names: dict[Key, str] = field(default_factory=dict)
    #: For each periodic link, its dimension and the tags of its nodes, indexed (pair, image or original).
    links: list[tuple[int, np.ndarray]] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    #: Whether there are links, even if none could be read.
    has_links: bool = False


def _simplex(kind: int) -> tuple[int, int]:
    if kind not in SIMPLICES:
        name = next((name for name, kinds in _OTHERS.items() if kind in kinds), f"elements of Gmsh's type {kind}")
        raise InputError(f"it has {name}; only triangles and tetrahedra are supported (turn off Recombine in Gmsh)")
    return SIMPLICES[kind]


def _nodes_1_2(numbers: Numbers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    count = numbers.line_count()
    # Format 1 has no name of its own for a section of parametric nodes.
    if numbers.name != "ParametricNodes" and (numbers.version > 1 or len(numbers.values) <= 1 + 4 * count):
        yield numbers.tagged_rows(count, 3)
        return
    for _ in range(count):
        yield numbers.tagged_rows(1, 3)
        dimension = numbers.integers("i", 2)[0]
        numbers.take("d", dimension if dimension in (1, 2) else 0)


def _elements_1_2(numbers: Numbers) -> Iterator[Block]:
    remaining = numbers.line_count()
    values = numbers.remaining_integers()
    position = 0
    miscounted = numbers.damaged("it does not hold what its count says")
    binary = numbers.types is not None
    found: dict[tuple[int, int, int], list[list[int]]] = {}
    while remaining > 0:
        if position + 3 > len(values):
            raise miscounted
        if numbers.version == 1:  # number, type, and three tags: group, entity and the count of nodes
            kind = values[position + 1]
            count = 1
            tag_count = 3
            position = position + 2
        elif binary:  # a header for each run of like elements, and then a number before each
            kind, count, tag_count = values[position : position + 3]
            position = position + 3
        else:
            kind = values[position + 1]
            count = 1
            tag_count = values[position + 2]
            position = position + 3
        width = binary + tag_count + _simplex(kind)[1]
        if tag_count < 0 or not 0 < count <= remaining or position + count * width > len(values):
            raise miscounted
        for start in range(position, position + count * width, width):
            row = values[start + binary : start + width]
            group = abs(row[0]) if tag_count else 0
            partition = row[3] if tag_count > 3 and row[2] > 0 else 0
            found.setdefault((kind, group, partition), []).append(row[tag_count:])
        position = position + count * width
        remaining = remaining - count
    if position != len(values):
        raise miscounted
    for (kind, group, partition), rows in found.items():
        yield Block(SIMPLICES[kind][0], kind, np.array(rows), (group,) * (group > 0), partition)


def _entities_4(numbers: Numbers) -> Iterator[tuple[Key, Entity]]:
    partitioned = numbers.name == "PartitionedEntities"
    if partitioned:
        ghosts = numbers.integers("s", 2)[1]
        numbers.take("i", 2 * ghosts)
    for dimension, count in enumerate(numbers.integers("s", 4)):
        for _ in range(count):
            (tag,) = numbers.integers("i", 1)
            parent_dimension = numbers.integers("i", 2)[0] if partitioned else dimension
            partitions = numbers.counted() if partitioned else []
            numbers.take("d", 3 if dimension == 0 and numbers.version == 4.1 else 6)
            groups = tuple(map(abs, numbers.counted()))
            if dimension:
                numbers.counted()
            # A cut between partitions may carry the groups of what it cuts, which are of another dimension.
            yield (dimension, tag), Entity(groups if parent_dimension == dimension else (), min(partitions, default=0))


def _block_headers_4(numbers: Numbers) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, type and length. The caller takes the block's numbers."""
    for _ in range(numbers.integers("s", 4 if numbers.version == 4.1 else 2)[0]):
        (first, second, kind), (count,) = numbers.integers("i", 3), numbers.integers("s", 1)
        yield (first, second, kind, count) if numbers.version == 4.1 else (second, first, kind, count)


def _nodes_4(numbers: Numbers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for dimension, _, parametric, count in _block_headers_4(numbers):
        width = 3 + (min(max(dimension, 0), 3) if parametric else 0)
        if numbers.version == 4.1:
            tags = numbers.take("s", count)
            values = numbers.take("d", count * width).reshape(count, width)
        else:
            tags, values = numbers.tagged_rows(count, width)
        yield tags, values[:, :3]


def _elements_4(numbers: Numbers, entities: dict[Key, Entity]) -> Iterator[Block]:
    for _, tag, kind, count in _block_headers_4(numbers):
        dimension, nodes = _simplex(kind)
        table = numbers.take("s" if numbers.version == 4.1 else "i", count * (nodes + 1)).reshape(count, nodes + 1)
        entity = entities.get((dimension, tag), Entity())
        if count:
            yield Block(dimension, kind, table[:, 1:], entity.groups, entity.partition)


def _links(section: Section) -> Iterator[tuple[int, np.ndarray]]:
    if section.version < 4.1:  # text, even in a binary file of format 2
        section = replace(section, body=re.sub(rb"Affine(\s+\S+){16}", b"", section.body), types=None)
    numbers = Numbers(section)
    for _ in range(numbers.integers("s", 1)[0]):
        dimension = numbers.integers("i", 3)[0]
        if section.version == 4.1:  # the affine map, which the nodes tell too
            numbers.take("d", numbers.integers("s", 1)[0])
        yield dimension, numbers.take("s", 2 * numbers.integers("s", 1)[0]).reshape(-1, 2)
    numbers.finish()


def _names(body: bytes, mesh: GmshFile) -> None:
    text, guessed = decode(body)
    for line in filter(str.strip, re.split(r"[\r\n]+", text.strip())[1:]):
        if not (match := re.fullmatch(r'\s*(\d)\s+-?(\d+)\s+"(.*)"\s*', line)):
            raise InputError(
                f"its $PhysicalNames section has the line {line[:60]!r}, not a dimension, tag and quoted name"
            )
        key = (int(match[1]), int(match[2]))
        name = unicodedata.normalize("NFC", match[3]).strip()  # MED pads names
        if name and mesh.names.setdefault(key, name) != name:
            raise InputError(f"its physical tag {key[1]} is named both {mesh.names[key]!r} and {name!r}")
    if guessed:
        odd = ", ".join(name for name in mesh.names.values() if not name.isascii())
        mesh.warnings.append(
            GuessedEncoding.about("names", f"its names are not UTF-8, and were read as Windows-1252: {odd}")
        )


def _join_partitioned_groups(mesh: GmshFile) -> None:
    """Merge the groups that format 2 has split by partition. Only the pieces' names tell which group they were."""
    whole: dict[Key, tuple[int, ...]] = {}
    for key, name in list(mesh.names.items()):
        if match := re.fullmatch(r"_part\{([\d,]+)\}_physical\{(\d+)\}_dim\{\d\}", name):
            is_cut = "," in match[1]
            group = int(match[2])
            whole[key] = (group,) * (group > 0 and not is_cut)
            del mesh.names[key]
    mesh.blocks = [
        replace(block, groups=sum((whole.get((block.dimension, tag), (tag,)) for tag in block.groups), ()))
        for block in mesh.blocks
    ]


def _check_whole(mesh: GmshFile, entities: dict[Key, Entity]) -> None:
    """Refuse one file of a split mesh, which would pass for a smaller domain with walls along the cuts."""
    d = max((block.dimension for block in mesh.blocks), default=0)
    present = {block.partition for block in mesh.blocks if block.dimension == d}
    # Gmsh saves the entities that are in a group, or else all.
    declared = [entity for (dimension, _), entity in entities.items() if dimension == d and entity.partition]
    expected = {entity.partition for entity in [entity for entity in declared if entity.groups] or declared}
    if missing := expected - present:
        raise InputError(f"it is a piece of a partitioned mesh, and lacks partition {min(missing)}; {_SAVE_WHOLE}")
    if not entities and len(present) == 1 and (partition := max(present)) > 0:  # format 2 does not list the others
        mesh.warnings.append(
            PartialMesh.about(
                "cells", f"all its cells are in partition {partition}. If it is a piece of a mesh, {_SAVE_WHOLE}"
            )
        )


def parse(content: bytes, periodic: bool = True) -> GmshFile:
    """Read the bytes of a file, with its links if `periodic`. Messages go on from the words "cannot use the mesh:"."""
    if marked_encoding(content) not in (None, "utf-8-sig"):
        content = decode(content)[0].encode()
    found = sections(content)

    def each(names: tuple[str, ...]) -> Iterator[Numbers]:
        for numbers in (Numbers(section) for section in found if section.name in names):
            yield numbers
            numbers.finish()

    present = {section.name for section in found}
    for names in (_NODE_SECTIONS, _ELEMENT_SECTIONS):
        if present.isdisjoint(names):
            raise InputError(f"it has no {names[0].lower()}: it is truncated, or was saved before it was meshed")
    nodes = [(np.empty(0, dtype=np.int64), np.empty((0, 3)))]
    for numbers in each(_NODE_SECTIONS):
        nodes += _nodes_4(numbers) if numbers.version >= 4 else _nodes_1_2(numbers)
    mesh = GmshFile(np.concatenate([tags for tags, _ in nodes]), np.concatenate([points for _, points in nodes]))

    entities: dict[Key, Entity] = {}
    for section in found:
        is_list = section.name in ("Entities", "PartitionedEntities") and section.version >= 4
        for key, entity in _entities_4(Numbers(section)) if is_list else ():
            if entities.setdefault(key, entity) != entity:
                raise InputError(f"its entity {key[1]} of dimension {key[0]} is defined twice, in different groups")
    for numbers in each(_ELEMENT_SECTIONS):
        mesh.blocks += _elements_4(numbers, entities) if numbers.version >= 4 else _elements_1_2(numbers)
    for section in found:
        if section.name == "PhysicalNames":
            _names(section.body, mesh)
        elif section.name == "Periodic" and periodic:
            if is_unreadable := section.version == 4.0 and section.types is not None:
                mesh.warnings.append(
                    PeriodicIgnored.about(
                        "format", "its periodic links are ignored in binary format 4.0; save it in format 4.1"
                    )
                )
            else:
                mesh.links += _links(section)
            mesh.has_links |= is_unreadable or bool(mesh.links)

    _join_partitioned_groups(mesh)
    _check_whole(mesh, entities)
    if mesh.names and not any(block.groups for block in mesh.blocks):
        mesh.warnings.append(
            MissingTags.about("groups", f"it names physical groups, but no element is in one. {SAVE_ALL}")
        )
    return mesh
