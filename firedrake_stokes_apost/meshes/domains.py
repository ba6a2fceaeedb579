"""First meshes for the domains of exact solutions."""

import itertools
import math
from typing import Any

import firedrake
import numpy as np
from firedrake import COMM_WORLD, Mesh, MeshGeometry

from manufactured import ExactSolution
from manufactured.domains import Annulus, Box, Corner, Domain, Inclusion

from ..exceptions import InputError, check_integer, check_positive
from ..parallel.collectives import Comm
from ..problem.shapes import Circle
from ..settings import MAX_ORDER
from .build import MeshData, build_mesh
from .curved.curving import curve
from .tags import set_names

_SIDES = {2: ("left", "right", "bottom", "top"), 3: ("left", "right", "front", "back", "bottom", "top")}


def _box(box: Box, size: float | None, comm: Comm) -> MeshGeometry:
    lengths = np.subtract(box.upper, box.lower)
    size = size or max(lengths.min() / (4 if len(lengths) == 2 else 2), lengths.max() / 64)
    counts = [max(1, math.ceil(length / size - 1e-9)) for length in lengths]
    make = firedrake.TensorRectangleMesh if len(lengths) == 2 else firedrake.TensorBoxMesh
    mesh = make(*(np.linspace(a, b, n + 1) for a, b, n in zip(box.lower, box.upper, counts, strict=True)), comm=comm)
    return set_names(mesh, {name: (tag,) for tag, name in enumerate(_SIDES[len(lengths)], start=1)})


def _rim(corner: Corner) -> np.ndarray:
    """The points where rays from the corner meet the square: every 45°, and along the last wall."""
    angles = [k * math.pi / 4 for k in range(8) if k * math.pi / 4 < corner.angle - 1e-9]
    if len(angles) % 2 and corner.angle - angles[-1] < math.pi / 8:  # a sliver, and no corner of the square
        angles.pop()
    rays = np.array([(math.cos(a), math.sin(a)) for a in [*angles, corner.angle]])
    return np.round(rays / abs(rays).max(axis=1, keepdims=True), 15) + 0.0


def _corner(corner: Corner, size: float | None) -> MeshData:
    """A fan of triangles about the corner, each cut into n² like itself."""
    rim = _rim(corner)
    n = math.ceil(1 / (size or 0.5) - 1e-9)
    numbers: dict[tuple[float, ...], int] = {}

    def vertex(k: int, i: int, j: int) -> int:
        return numbers.setdefault(tuple((i * rim[k] + j * rim[k + 1]) / n + 0.0), len(numbers))

    cells = []
    outer = []
    for k, i, j in itertools.product(range(len(rim) - 1), range(n), range(n)):
        if i + j < n:
            cells.append([vertex(k, i, j), vertex(k, i + 1, j), vertex(k, i, j + 1)])
        if i + j < n - 1:
            cells.append([vertex(k, i + 1, j), vertex(k, i + 1, j + 1), vertex(k, i, j + 1)])
        elif i + j == n - 1:
            outer.append(cells[-1][1:])
    walls = [[vertex(0, i, 0), vertex(0, i + 1, 0)] for i in range(n)]
    walls += [[vertex(len(rim) - 2, 0, j), vertex(len(rim) - 2, 0, j + 1)] for j in range(n)]
    facets = {1: np.array(walls), 2: np.array(outer)}
    return MeshData(np.array(list(numbers)), np.array(cells), facets, {"walls": (1,), "outer": (2,)})


def _rings(count: int, around: int) -> np.ndarray:
    """The triangles between `count` rings of vertices, numbered ring by ring."""
    here = np.arange(count * around).reshape(count, around)
    ahead = np.roll(here, -1, axis=1)
    halves = ((here[:-1], here[1:], ahead[1:]), (here[:-1], ahead[1:], ahead[:-1]))
    return np.vstack([np.stack(corners, axis=-1).reshape(-1, 3) for corners in halves])


def _annulus(annulus: Annulus, size: float | None) -> MeshData:
    """Rings of triangles between two polygons inscribed in the circles."""
    size = size or annulus.outer_radius / 4
    around = max(12, math.ceil(2 * math.pi * annulus.outer_radius / size))
    across = max(2, math.ceil((annulus.outer_radius - annulus.inner_radius) / size))
    turn = np.exp(2j * np.pi * np.arange(around) / around)
    inner = 1j * annulus.inner_centre + annulus.inner_radius * turn
    outer = 1j * annulus.outer_centre + annulus.outer_radius * turn
    points = np.linspace(inner, outer, across + 1).ravel()
    here = np.arange(len(points)).reshape(across + 1, around)
    ahead = np.roll(here, -1, axis=1)
    facets = {tag: np.column_stack([here[ring], ahead[ring]]) for tag, ring in ((1, 0), (2, -1))}
    return MeshData(
        np.column_stack([points.real, points.imag]), _rings(across + 1, around), facets, {"inner": (1,), "outer": (2,)}
    )


def _inclusion(domain: Inclusion, size: float | None) -> MeshData:
    """Rings of triangles: a fan in the disc, and then a change from its circle to the square that keeps their shape."""
    radius = domain.radius
    side = domain.half_side
    around = 8 * max(2, math.ceil(side / (size or side) - 1e-9))
    turn = np.exp(2j * np.pi * np.arange(around) / around)
    square = np.round(turn / np.maximum(abs(turn.real), abs(turn.imag)), 15) * side
    outside = np.linspace(0, 1, 1 + math.ceil(around * math.log(side / radius) / 7))[1:-1, None]
    inside = np.linspace(0, radius, 1 + around // 8)[1:, None] * turn
    rings = np.vstack([inside, radius * turn * (abs(square) / radius) ** outside, square])
    cells = _rings(*rings.shape)
    here = np.arange(around)
    cells = np.vstack([np.column_stack([here, np.roll(here, -1), np.full(around, rings.size)]), cells])
    points = np.append(rings, 0)
    rim = np.column_stack([here, np.roll(here, -1)]) + rings.size - around
    in_disc = abs(points[cells]).mean(axis=1) < radius
    regions = {1: np.flatnonzero(in_disc), 2: np.flatnonzero(~in_disc)}
    vertices = np.column_stack([points.real, points.imag])
    return MeshData(vertices, cells, {1: rim}, {"outer": (1,)}, regions, {"inclusion": (1,), "matrix": (2,)})


def _circles(domain: Domain) -> dict[Any, Circle]:
    """The curved walls and interfaces, by their names."""
    if isinstance(domain, Annulus):
        return {
            "inner": Circle((0, domain.inner_centre), domain.inner_radius),
            "outer": Circle((0, domain.outer_centre), domain.outer_radius),
        }
    return {"inclusion": Circle((0, 0), domain.radius)} if isinstance(domain, Inclusion) else {}


def _netgen_geometry(domain: Domain) -> Any:
    try:
        from netgen import geom2d, occ
    except ImportError:
        raise InputError("an unstructured mesh needs Netgen: pip install ngsPETSc") from None
    if isinstance(domain, Box) and len(domain.lower) == 3:
        solid = occ.Box(tuple(domain.lower), tuple(domain.upper))
        for axis, low, high in zip((occ.X, occ.Y, occ.Z), _SIDES[3][::2], _SIDES[3][1::2], strict=True):
            solid.faces.Min(axis).name = low
            solid.faces.Max(axis).name = high
        return occ.OCCGeometry(solid)
    geometry = geom2d.SplineGeometry()
    if isinstance(domain, Box):
        geometry.AddRectangle(domain.lower, domain.upper, bcs=("bottom", "right", "top", "left"))
    elif isinstance(domain, Inclusion):
        geometry.AddRectangle(domain.lower, domain.upper, bc="outer", leftdomain=2, rightdomain=0)
        geometry.AddCircle((0, 0), domain.radius, leftdomain=1, rightdomain=2, maxh=domain.radius / 2)
        geometry.SetMaterial(1, "inclusion")
        geometry.SetMaterial(2, "matrix")
    elif isinstance(domain, Annulus):
        geometry.AddCircle((0, domain.inner_centre), domain.inner_radius, leftdomain=0, rightdomain=1, bc="inner")
        geometry.AddCircle((0, domain.outer_centre), domain.outer_radius, bc="outer")
    else:
        rim = _rim(domain)
        turns = [point for k, point in enumerate(rim) if k in (0, len(rim) - 1) or abs(point).min() == 1]
        points = [geometry.AppendPoint(*point) for point in [(0, 0), *turns]]
        for k, point in enumerate(points):
            name = "walls" if k in (0, len(points) - 1) else "outer"
            geometry.Append(["line", point, points[(k + 1) % len(points)]], bc=name)
    return geometry


def initial_mesh(
    exact: ExactSolution,
    size: float | None = None,
    *,
    unstructured: bool = False,
    comm: Comm = COMM_WORLD,
    order: int | None = None,
) -> MeshGeometry:
    """A coarse mesh of the domain of `exact`, with named boundaries.

    Parameters
    ----------
    size
        The spacing of the vertices. The default gives a few dozen cells.
    unstructured
        Whether Netgen makes the mesh, with `size` as its ``maxh``.
    order
        The degree of the cells' maps, if the domain has circles. The default is 8, and 1 gives polygons.
    """
    if not isinstance(exact, ExactSolution):
        raise InputError(f"initial_mesh needs an ExactSolution, such as manufactured.get('lshape'), not {exact!r}")
    domain = exact.domain
    if size is not None:
        check_positive("the mesh size", size)
    order = 8 if order is None else order
    check_integer("order", order, 1, MAX_ORDER)
    extent = np.subtract(domain.upper, domain.lower)
    if size is not None and np.prod(extent / size) > 1e7:
        raise InputError(f"a first mesh of size {size:g} would have over ten million cells; refine a coarser one")
    if unstructured:
        mesh = Mesh(_netgen_geometry(domain).GenerateMesh(maxh=size or extent.min() / 5), comm=comm)
    elif isinstance(domain, Box):
        mesh = _box(domain, size, comm)
    else:
        makers: dict[type, Any] = {Corner: _corner, Annulus: _annulus, Inclusion: _inclusion}
        mesh = build_mesh(makers[type(domain)](domain, size), comm)
    return curve(mesh, _circles(domain), order=order) if _circles(domain) and order > 1 else mesh
