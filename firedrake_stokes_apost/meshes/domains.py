"""First meshes for the domains of exact solutions."""

import itertools
import math
from typing import Any

import firedrake
import numpy as np
from firedrake import COMM_WORLD, Mesh, MeshGeometry

from manufactured import ExactSolution
from manufactured.domains import Annulus, Box, Corner, Domain

from ..backend.parallel import Comm
from ..exceptions import InputError, check_positive
from .build import MeshData, build_mesh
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
    rim, n = _rim(corner), math.ceil(1 / (size or 0.5) - 1e-9)
    numbers: dict[tuple[float, ...], int] = {}

    def vertex(k: int, i: int, j: int) -> int:
        return numbers.setdefault(tuple((i * rim[k] + j * rim[k + 1]) / n + 0.0), len(numbers))

    cells, outer = [], []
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


def _annulus(annulus: Annulus, size: float | None) -> MeshData:
    """Rings of triangles between two polygons inscribed in the circles."""
    size = size or annulus.outer_radius / 4
    around = max(12, math.ceil(2 * math.pi * annulus.outer_radius / size))
    across = max(2, math.ceil((annulus.outer_radius - annulus.inner_radius) / size))
    turn = np.exp(2j * np.pi * np.arange(around) / around)
    inner, outer = (
        1j * annulus.inner_centre + annulus.inner_radius * turn,
        1j * annulus.outer_centre + annulus.outer_radius * turn,
    )
    points = np.linspace(inner, outer, across + 1).ravel()
    here = np.arange(len(points)).reshape(across + 1, around)
    ahead = np.roll(here, -1, axis=1)
    cells = [
        np.stack(c, axis=-1).reshape(-1, 3)
        for c in ((here[:-1], here[1:], ahead[1:]), (here[:-1], ahead[1:], ahead[:-1]))
    ]
    facets = {tag: np.column_stack([here[ring], ahead[ring]]) for tag, ring in ((1, 0), (2, -1))}
    return MeshData(
        np.column_stack([points.real, points.imag]), np.vstack(cells), facets, {"inner": (1,), "outer": (2,)}
    )


def _netgen_geometry(domain: Domain) -> Any:
    try:
        from netgen import geom2d, occ
    except ImportError:
        raise InputError("an unstructured mesh needs Netgen: pip install ngsPETSc") from None
    if isinstance(domain, Box) and len(domain.lower) == 3:
        solid = occ.Box(tuple(domain.lower), tuple(domain.upper))
        for axis, low, high in zip((occ.X, occ.Y, occ.Z), _SIDES[3][::2], _SIDES[3][1::2], strict=True):
            solid.faces.Min(axis).name, solid.faces.Max(axis).name = low, high
        return occ.OCCGeometry(solid)
    geometry = geom2d.SplineGeometry()
    if isinstance(domain, Box):
        geometry.AddRectangle(domain.lower, domain.upper, bcs=("bottom", "right", "top", "left"))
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
    exact: ExactSolution, size: float | None = None, *, unstructured: bool = False, comm: Comm = COMM_WORLD
) -> MeshGeometry:
    """A coarse mesh of the domain of `exact`, with named boundaries.

    Parameters
    ----------
    size
        The spacing of the vertices. The default gives a few dozen cells.
    unstructured
        Whether Netgen makes the mesh, with `size` as its ``maxh``.
    """
    if not isinstance(exact, ExactSolution):
        raise InputError(f"initial_mesh needs an ExactSolution, such as manufactured.get('lshape'), not {exact!r}")
    domain = exact.domain
    if size is not None:
        check_positive("the mesh size", size)
    extent = np.subtract(domain.upper, domain.lower)
    if size is not None and np.prod(extent / size) > 1e7:
        raise InputError(f"a first mesh of size {size:g} would have over ten million cells; refine a coarser one")
    if unstructured:
        geometry = _netgen_geometry(domain)
        return Mesh(geometry.GenerateMesh(maxh=size or extent.min() / 5), comm=comm)
    if isinstance(domain, Box):
        return _box(domain, size, comm)
    return build_mesh(_corner(domain, size) if isinstance(domain, Corner) else _annulus(domain, size), comm)
