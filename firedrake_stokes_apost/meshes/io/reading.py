"""Turns a mesh file or a geometry into a checked mesh."""

import contextlib
import dataclasses
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from ...exceptions import InputError, check_integer, check_positive, nearest
from ...files import PathLike, read_bytes
from ...parallel.collectives import Comm, on_root, warn
from ...parallel.progress import activity
from ...problem.fields import Tag
from ...settings import DEFAULT_ORDER, MAX_ORDER
from ...warnings import Diagnostic, FusedGap, MeshUnits, PeriodicIgnored, PeriodicJoined
from ..build import MeshData, build_mesh
from ..curved.mending import flattened, straightened, untangled
from ..geometry import KEEP_APART, Geometry, is_periodic, set_thin_walls
from ..lineage import Remaker, set_remaker, set_unjoined, unjoined
from ..slits import is_interior, piece_count, slit
from ..tags import BoundaryTags, tag_of, title
from . import cad, gmsh
from .cells import SAMPLED_ORDER, coordinates, mesh_data
from .joining import Link, NotJoined, joined
from .remeshing import Attempt, finer_walls, sound_mesh, wall_nodes


@dataclass(frozen=True)
class Recipe:
    """How to make a first mesh. The fields up to `walls` are the arguments of `read_mesh`."""

    path: PathLike
    periodic: bool | None = None
    order: int | None = None
    size: float | None = None
    scale: float = 1.0
    parameters: Mapping[str, float] = field(default_factory=dict)
    walls: tuple[Tag, ...] = ()
    #: Further tags and names, which are walls if all their facets are interior.
    perhaps_walls: tuple[Tag, ...] = ()
    #: Whether to take Gmsh's first mesh, and bend no layer. A checkpoint may have been made from such a mesh.
    plain: bool = False
    #: For a case with units: the parameters that were given in metres, and have been divided by `scale`.
    lengths: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            check_integer("order", self.order, 1, MAX_ORDER)
        if self.size is not None:
            check_positive("size", self.size)
        if self.periodic not in (None, True, False):
            raise InputError(f"periodic must be True, False or left out, not {self.periodic!r}")
        check_positive("scale", self.scale)
        if not 1e-20 <= self.scale <= 1e20:
            raise InputError(
                f"scale is the length of the file's unit, as 1e-3 for millimetres, and cannot be {self.scale:g}"
            )
        if not isinstance(self.parameters, Mapping):
            raise InputError(f"parameters must be a dict such as {{'gap': 0.02}}, not {self.parameters!r}")
        for name, value in self.parameters.items():
            if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
                raise InputError(f"a geometry's parameter is named as its variable is, and so cannot be {name!r}")
            if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -1e30 < value < 1e30:
                raise InputError(f"the geometry's parameter {name!r} must be a finite number, not {value!r}")
        for key in self.walls:
            if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
                raise InputError(f"walls must be a list of tags or names, such as ['baffle'], and cannot hold {key!r}")


def _periodic(file: gmsh.GmshFile, data: MeshData, was_asked: bool) -> MeshData | None:
    """The mesh with its linked boundaries joined, if it has such and they can be."""
    if was_asked and not file.has_links:
        raise InputError(
            "periodic is true, but it has no periodic links. In Gmsh, link the opposite sides with Periodic Curve or"
            " Periodic Surface, and save a .msh file; or leave periodic out"
        )
    d = data.vertices.shape[1]
    links = []
    for dimension, nodes in file.links:
        saved = nodes[np.isin(nodes, file.node_tags).all(axis=1)]
        links.append(Link(dimension, coordinates(file, saved)[..., :d]))
    if not links:
        return None
    try:
        data = joined(data, links)
    except NotJoined as cause:
        file.warnings.append(
            PeriodicIgnored.about(
                "links", f"its periodic links are ignored, so those boundaries are ordinary ones: {cause}"
            )
        )
        return None
    if not was_asked:
        file.warnings.append(
            PeriodicJoined.about(
                "links",
                "the sides that its periodic links pair are joined, and are no walls, unless one is given a condition."
                f" {KEEP_APART}. To join them without this warning, say periodic=True (in a case file, periodic ="
                " true)",
            )
        )
    return data


def _wall_tags(recipe: Recipe, data: MeshData, as_saved: MeshData) -> list[int]:
    """The tags that the mesh is cut along. One on a periodic seam must be named in `walls`."""

    def tags_of(key: Tag) -> list[int]:
        key = tag_of(key, data.names)
        own = data.names.get(key, data.names.get(key.strip(), ())) if isinstance(key, str) else [int(key)]
        return [tag for tag in own if len(data.facets.get(tag, ()))]

    for key in (key for key in recipe.walls if not tags_of(key)):
        interior = ", ".join(title(tag, data.names) for tag in data.facets if is_interior(data, tag).any())
        raise InputError(
            f"its wall {key!r} is not in the mesh.{nearest(key, data.names)} "
            + (f"The tags on interior facets are: {interior}" if interior else "No interior facets are tagged")
        )
    others = [key for key in recipe.perhaps_walls if all(is_interior(as_saved, tag).all() for tag in tags_of(key))]
    return sorted({tag for key in (*recipe.walls, *others) for tag in tags_of(key) if is_interior(data, tag).any()})


class _Origin(NamedTuple):
    """What all ranks need to know of the geometry that a mesh was made from."""

    sheets: list[int]
    flats_are_true: bool


class _Reader:
    """Makes the first meshes of one file. All ranks call `mesh`, and rank 0 does the work."""

    def __init__(self, recipe: Recipe, comm: Comm) -> None:
        self._recipe = recipe
        self._comm = comm
        #: On rank 0: the file as it was first read, and a geometry's sound mesh of each level.
        self._content = b""
        self._levels: dict[int, Attempt] = {}

    def _parsed(self, content: bytes) -> tuple[gmsh.GmshFile, MeshData]:
        recipe = self._recipe
        file = gmsh.parse(content, recipe.periodic is None or bool(recipe.periodic))
        file.coordinates = file.coordinates * recipe.scale
        data = mesh_data(file, recipe.order)
        return file, data if data.nodes is None or recipe.order == 1 else untangled(data, bends=not recipe.plain)

    def _attempt(self, request: cad.Request) -> Attempt:
        """At order 1, Gmsh adds nodes between the vertices if it can: they show the gaps."""
        meshed = None
        if self._recipe.order == 1:
            with contextlib.suppress(InputError):
                meshed = cad.meshed(self._recipe.path, dataclasses.replace(request, orders=SAMPLED_ORDER))
        meshed = meshed or cad.meshed(self._recipe.path, request)
        return Attempt(request, meshed, *self._parsed(meshed.content), is_straight=self._recipe.order == 1)

    def _read(self) -> None:
        content = read_bytes(self._recipe.path, "the mesh file")
        if self._levels and content != self._content:
            raise InputError(f"{self._recipe.path} has changed since it was read")
        self._content = content

    def _request(self, level: int) -> cad.Request:
        """Each level halves the curved facets. If the file has set a low order, the first level raises that instead."""
        recipe = self._recipe
        if not level:
            return cad.Request(
                orders={} if recipe.order is None else dict.fromkeys((2, 3), int(recipe.order)),
                size=recipe.size and float(recipe.size / recipe.scale),
                parameters={name: float(value) for name, value in recipe.parameters.items()},
                scale=float(recipe.scale),
                plain=recipe.plain,
                lengths=recipe.lengths,
            )
        first = self._meshed(0)
        _, nodes, d = first.data.cell_nodes.shape
        if recipe.order is None and nodes < math.comb(DEFAULT_ORDER[d] + d, d):
            request = finer_walls(first, 2 ** (level - 1)) if level > 1 else first.request
            return dataclasses.replace(request, orders=DEFAULT_ORDER)
        return finer_walls(first, 2**level)

    def _meshed(self, level: int) -> Attempt:
        if level not in self._levels:
            self._levels[level] = sound_mesh(self._attempt, self._request(level))
        if level and wall_nodes(self._levels[level]) <= wall_nodes(self._levels[0]):
            raise InputError("it fixes the sizes on its curved walls, so they cannot be followed more closely")
        return self._levels[level]

    def _cells(self, level: int) -> tuple[gmsh.GmshFile, MeshData, _Origin | None]:
        """The file, with all that there is to warn of; its cells, mended; and the geometry, if they come from one."""
        recipe = self._recipe
        meshed = None
        if cad.is_geometry(recipe.path):
            attempt = self._meshed(level)
            meshed, data = attempt.meshed, attempt.data
            file = dataclasses.replace(attempt.file, warnings=[*attempt.file.warnings, *meshed.warnings])
        elif recipe.size is not None:
            raise InputError("it is a mesh already, so size has no effect. Give its geometry, such as a .geo file")
        elif recipe.parameters:
            raise InputError("it is a mesh already, so it has no parameters. Give its .geo file")
        else:
            file, data = self._parsed(self._content)
        if recipe.scale != 1 and cad.has_units(recipe.path):
            extent = np.ptp(file.coordinates, axis=0).max()
            message = f"it came in metres already, and scale makes it {extent:.4g} long. Leave scale out"
            file.warnings.append(MeshUnits.about("scale", message))
        has_all_curves = recipe.order != 1
        if data.nodes is not None and recipe.order == 1:
            data = straightened(data)
            has_all_curves = data.gaps is None
        else:
            data, warnings = flattened(data)
            file.warnings += warnings
        if meshed is None or not meshed.has_geometry:
            return file, data, None
        return file, data, _Origin(meshed.sheets, has_all_curves and not meshed.is_faceted)

    def _built(self, data: MeshData | None, walls: list[int]) -> MeshGeometry:
        """The mesh, cut along the walls. It may fall into pieces by that alone."""
        cut = data

        def cut_open() -> bool:
            nonlocal cut
            assert data is not None
            cut = slit(data, walls)
            return piece_count(data) == 1

        is_whole = bool(walls) and on_root(self._comm, cut_open)
        mesh = build_mesh(cut, self._comm)
        set_thin_walls(mesh, tuple(walls) if is_whole else ())
        Geometry(mesh).check_domain()
        return mesh

    def mesh(self, level: int = 0) -> tuple[MeshGeometry, list[Diagnostic]]:
        """The first mesh, and its warnings. With each `level`, a geometry's mesh follows its walls more closely."""
        recipe, comm = self._recipe, self._comm
        data = as_saved = None

        def load() -> tuple[list[Diagnostic], list[int], _Origin | None]:
            nonlocal data, as_saved
            file, as_saved, origin = self._cells(level)
            data = _periodic(file, as_saved, bool(recipe.periodic)) or as_saved
            return file.warnings, _wall_tags(recipe, data, as_saved), origin

        def built(apart: bool) -> MeshGeometry:
            mesh = self._built(as_saved if apart else data, walls)
            if origin is not None:
                set_remaker(mesh, Remaker(partial(self._remade, apart=apart), level, self, origin.flats_are_true))
            return mesh

        on_root(comm, self._read)
        try:
            warnings, walls, origin = on_root(comm, load)
            mesh = built(apart=False)
        except InputError as error:
            made = [each for attempt in self._levels.values() for each in attempt.meshed.warnings]
            cause = comm.bcast("".join(f"; {each}" for each in made if each.kind is FusedGap))
            raise InputError(f"cannot use the mesh {recipe.path}: {error}{cause}") from None
        if is_periodic(mesh):
            set_unjoined(mesh, partial(built, apart=True))
        path = recipe.path
        warnings = [each.kind.about(f"{path}: {each.subject}", f"the mesh {path}: {each}") for each in warnings]
        if origin is not None and origin.sheets:  # the user has not tagged these, and may not know of them
            interior = BoundaryTags(Geometry(mesh)).interior_warnings()
            warnings += [interior[tag] for tag in origin.sheets if tag in interior]
        return mesh, warnings

    def _remade(self, level: int, apart: bool) -> MeshGeometry:
        mesh = self.mesh(level)[0]
        return make() if apart and (make := unjoined(mesh)) else mesh


@activity("making the mesh")
def made_from(recipe: Recipe, comm: Comm) -> MeshGeometry:
    mesh, warnings = _Reader(recipe, comm).mesh()
    for message in warnings:
        warn(message, comm)
    return mesh


def read_mesh(
    path: PathLike,
    comm: Comm = COMM_WORLD,
    *,
    periodic: bool | None = None,
    order: int | None = None,
    size: float | None = None,
    scale: float = 1.0,
    parameters: Mapping[str, float] | None = None,
    walls: Iterable[Tag] = (),
) -> MeshGeometry:
    """Read a Gmsh file of triangles or tetrahedra, or have Gmsh mesh a geometry such as a .geo or .step file.

    The physical tags and names of its facets and cells name boundaries and regions, on it and on all meshes refined
    from it. A .geo file is a program, and is run. A geometry gets smaller cells where its gaps and bends need them.

    Parameters
    ----------
    periodic
        Whether the boundaries that the file links are joined. Left out, they are, with a warning.
        True is an error if the file has no links.
    order
        The degree of the cells' maps. A mesh keeps its own if that is lower, and 1 takes only its corners.
        A geometry's default is 6 in 2D and 4 in 3D.
    size
        For a geometry, the size of the largest cells, after scaling.
    scale
        What all coordinates are multiplied by: 1e-3 turns millimetres into metres.
    parameters
        Values for the variables of a .geo file, in the file's own units.
    walls
        The tags or names of interior curves or surfaces that are thin walls, with fluid on both sides.
    """
    listed = tuple(walls) if isinstance(walls, Iterable) and not isinstance(walls, str) else (walls,)
    return made_from(Recipe(path, periodic, order, size, scale, {} if parameters is None else parameters, listed), comm)
