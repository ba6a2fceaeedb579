"""The solids, faces and sheets of a CAD model: how they are joined, and their tags and names."""

import itertools
import re

import numpy as np

from .session import Key, boundary, check, extents, fail, model

#: By the dimension of a sheet, the points along each of its parameters that tell whether it lies in the fluid.
_SAMPLES = {1: 100, 2: 12}


def name_of(entity: Key) -> str:
    """The last part of a CAD label such as Shapes/assembly/part, unless OpenCASCADE made that up."""
    name = " ".join(model.getEntityName(*entity).rpartition("/")[2].replace('"', "'").split())
    return "" if re.match(r"Open CASCADE|(SOLID|COMPOUND|COMPSOLID|SHELL|FACE|EDGE)$", name) else name


def is_bent() -> bool:
    """Whether the model leaves its plane. OpenCASCADE pads bounding boxes by its tolerance, so that much is allowed."""
    return min(extents()) > max(1e-4 * max(extents()), 1e-6)


def sew() -> None:
    """Join loose faces into a solid. IGES often holds one that way, with faces that meet only roughly."""
    model.occ.healShapes(tolerance=1e-5 * max(extents()), fixSmallEdges=False, fixSmallFaces=False)
    model.occ.synchronize()
    if model.getDimension() < 3:
        fail("its faces are not in one plane, and do not close into a solid; export it as a solid, in STEP")


def _embedded(d: int) -> list[Key]:
    return sorted({key for part in model.getEntities(d) for key in model.mesh.getEmbedded(*part) if key[0] == d - 1})


def _reaches_into(sheet: Key, parts: list[Key]) -> bool:
    """Whether the parts lie on both sides of some of the sheet's points."""
    dimension = sheet[0]
    step = 1e-4 * max(extents())
    ranges = zip(*model.getParametrizationBounds(*sheet), strict=True)
    for at in itertools.product(*(np.linspace(a, b, 2 * _SAMPLES[dimension] + 1)[1::2] for a, b in ranges)):
        if dimension == 2 and not model.isInside(*sheet, at, parametric=True):
            continue
        point = model.getValue(*sheet, at)
        normal = (
            model.getNormal(sheet[1], at) if dimension == 2 else np.cross(model.getDerivative(*sheet, at), (0, 0, 1))
        )
        offset = step * normal / (np.linalg.norm(normal) or 1)
        if all(any(model.isInside(*part, side) for part in parts) for side in (point + offset, point - offset)):
            return True
    return False


def loose_sheets(d: int) -> list[Key]:
    """The surfaces, or in 2D the curves, that lie in the fluid but are no part of it. A mesh would not follow them."""
    attached = {*boundary(d, combined=False), *_embedded(d)}
    parts = model.getEntities(d)
    return [key for key in model.getEntities(d - 1) if key not in attached and _reaches_into(key, parts)]


def glue(d: int, sheets: list[Key]) -> dict[Key, Key]:
    """Make parts that touch share their walls, and keep the groups. Return the entity that each piece comes from."""
    if len(model.getEntities(d) + sheets) < 2:
        return {}
    old = boundary(d, combined=False) + model.getEntities(d) + sheets
    groups = [
        (*key, model.getPhysicalName(*key), model.getEntitiesForPhysicalGroup(*key))
        for key in model.getPhysicalGroups(d) + model.getPhysicalGroups(d - 1)
    ]
    # If Gmsh removes the originals itself, it mixes up the numbers of their walls.
    pieces = dict(zip(old, model.occ.fragment(old, [], removeObject=False, removeTool=False)[1], strict=True))
    model.occ.remove([key for key in model.getEntities(d) if key not in pieces[key]], recursive=True)
    model.removePhysicalGroups()
    model.occ.synchronize()
    check("glue the parts of")
    for dimension, tag, name, members in groups:
        tags = {piece for member in members for _, piece in pieces.get((dimension, member), [(dimension, member)])}
        model.addPhysicalGroup(dimension, sorted(tags), tag, name)
    # Where parts overlap, the one in fewer pieces wins, so that an inclusion keeps its number. A sheet never does.
    in_turn = sorted(old, key=lambda key: (key not in sheets, -len(pieces[key])))
    return {piece: entity for entity in in_turn for piece in pieces[entity]}


def inner_sheets(d: int, origins: dict[Key, Key], sheets: list[Key]) -> list[Key]:
    """The pieces of these sheets that have fluid on both sides, and all that the file itself embeds."""
    between = set(boundary(d, combined=False)) - set(boundary(d))
    return sorted({*_embedded(d), *(piece for piece in between if origins.get(piece) in sheets)})


def add_groups(d: int, is_mesh: bool, origins: dict[Key, Key], sheets: list[Key]) -> list[Key]:
    """Where the file has no tags, tag entities by the numbers that they have in it."""
    entities = [] if model.getPhysicalGroups(d) else model.getEntities(d)
    if not model.getPhysicalGroups():  # a mesh has no topology, but lists the facets that it marks
        entities += [key for key in model.getEntities(d - 1) if key[1] > 0] if is_mesh else boundary(d) + sheets
    groups: dict[Key, list[int]] = {}
    for entity in entities:
        groups.setdefault(origins.get(entity, entity), []).append(entity[1])
    for (dimension, tag), members in groups.items():
        model.addPhysicalGroup(dimension, members, tag if tag > 0 else max(tag for _, tag in groups) + 1)
    return list(groups)
