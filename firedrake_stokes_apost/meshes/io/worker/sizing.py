"""Has Gmsh make the cells, at the sizes that the file, the user and the request's spots ask for."""

import math
import re
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from .session import (
    check,
    extents,
    fail,
    failures,
    get,
    has_cells,
    is_discrete,
    model,
    note,
    place,
    put,
    report,
    request,
    unit,
    upgrade,
)

#: The number of cells around a circle.
_PER_CIRCLE = {2: 16, 3: 12}
#: The number of cells in a square or cube of side `size`.
_DENSITY = {2: 2.31, 3: 4.6}
_MOST_CELLS = 1e7
#: A geometry is far from the origin if it lies this many times its extent away.
_FAR = 100
#: Away from a spot, the cells grow by this share of the distance.
_GROWTH = 0.5


def _coordinates(nodes: np.ndarray) -> np.ndarray:
    tags, points, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return points.reshape(-1, 3)[order[np.searchsorted(tags[order], nodes)]]


def _give_up(d: int, cause: str) -> NoReturn:
    """Fail with the place. The report gets the boundary's facets at order 2, which may show a narrow gap."""
    where = ""
    if given := re.search(r"\(([-+.\de]+), ?([-+.\de]+), ?([-+.\de]+)\)", " ".join(failures())):
        where = f" near {place(np.array(given.groups(), dtype=float))}"
    elif len(nodes := np.intersect1d(model.mesh.getLastNodeError(), model.mesh.getNodes()[0])):
        where = f" near {place(_coordinates(nodes[:1])[0])}"
    elif entities := model.mesh.getLastEntityError() or [key for key in model.getEntities(d) if not has_cells(key)]:
        box = np.reshape(model.getBoundingBox(*entities[0]), (2, 3))
        where = f" in its {('point', 'curve', 'surface', 'volume')[entities[0][0]]} {entities[0][1]}"
        where += f", between {place(box[0])} and {place(box[1])}"
    model.mesh.clear(model.getEntities(d))
    model.mesh.setOrder(2)
    nodes = model.mesh.getElementsByType(model.mesh.getElementType("Line" if d == 2 else "Triangle", 2))[1]
    report["facets"] = (unit() * _coordinates(nodes).reshape(-1, 3 * (d - 1), 3)).tolist()
    fail(f"Gmsh cannot mesh it{where}: {cause}{upgrade()}")


def _generate(d: int) -> None:
    model.mesh.generate(d)
    for cause in failures():
        _give_up(d, cause)


def _limit_size(d: int, size: float) -> None:
    def cells(measure: float) -> float:
        return _DENSITY[d] * measure * math.prod([unit() / size] * d)

    if cells(math.prod(sorted(extents())[-d:])) > _MOST_CELLS:
        _generate(d)  # the bounding box may be nearly empty, and only a mesh measures every kind of geometry
        volumes = (model.mesh.getElementQualities(tags, "volume") for tags in model.mesh.getElements(d)[1])
        if (count := cells(float(sum(sum(map(abs, part)) for part in volumes)))) > _MOST_CELLS:
            extent = max(extents()) * unit()
            fail(f"a size of {size:g} would give about {count:.0e} cells, over ten million; it is {extent:g} across")
    put("Mesh.MeshSizeMax", min(get("Mesh.MeshSizeMax"), size / unit() / get("Mesh.MeshSizeFactor")))
    if not any(model.mesh.getSizes(model.getEntities(0))):
        put("Mesh.MeshSizeFromPoints", 0)  # or no cell would exceed a tenth of the model


def _with_periodic_images(d: int, spots: np.ndarray) -> np.ndarray:
    """Gmsh meshes one side of a periodic pair and copies that, so a spot beside the copy must act on the original."""
    entities = model.getEntities(d - 1)
    for shift in {tuple(model.mesh.getPeriodicNodes(*key)[3]) for key in entities} - {()}:
        back = np.linalg.inv(np.reshape(shift, (4, 4)))
        spots = np.vstack([spots, np.column_stack([spots[:, :3] @ back[:3, :3].T + back[:3, 3], spots[:, 3]])])
    return spots


def _size_near(spots: np.ndarray, earlier: np.ndarray) -> Callable[..., float]:
    """Gmsh's size callback, for rows of a place and a size. It lifts the file's least size near the spots."""
    from scipy.spatial import KDTree  # which is slow to load

    least, factor = get("Mesh.MeshSizeMin"), get("Mesh.MeshSizeFactor")
    put("Mesh.MeshSizeMin", 0)
    put("Mesh.LcIntegrationPrecision", 1e-4)  # the default calls back far more often
    # Gmsh would spread a wall's small cells right across the domain. The earlier mesh's sizes take the place of that.
    put("Mesh.MeshSizeExtendFromBoundary", 0)
    tree = KDTree(earlier[:, :3])
    xs, ys, zs, sizes = spots.T.copy()

    def size(dimension: int, _tag: int, x: float, y: float, z: float, usual: float) -> float:
        near = (sizes + _GROWTH * np.sqrt((xs - x) ** 2 + (ys - y) ** 2 + (zs - z) ** 2)).min()
        if dimension > 1:
            near = min(near, earlier[tree.query((x, y, z))[1], 3])
        return min(max(usual, least), float(near) / factor)

    return size


def _note_longer_edges(size: float) -> None:
    """Warn of curves whose edges the file fixes, so that `size` has not reached them."""
    longest = {}
    for _, curve in model.getEntities(1):
        edges = model.mesh.getElementsByType(model.mesh.getElementType("Line", 1), curve)[0]
        if len(edges) and (length := unit() * max(model.mesh.getElementQualities(edges, "volume"))) > 1.3 * size:
            longest[curve] = length
    if longest:
        curves = ", ".join(map(str, list(longest)[:8])) + (" and more" if len(longest) > 8 else "")
        note(
            "ignored-setting",
            "size",
            f"size does not act on transfinite curves or on layers, so the curves {curves} have edges of up to"
            f" {max(longest.values()) / size:.2g} times that. Raise their numbers of nodes or layers in the file",
        )


def _size_by_curvature(d: int) -> None:
    """Have the cells follow the curves, unless the file gives sizes for that."""
    curved = [curve for curve in model.getEntities(1) if model.getType(*curve) != "Line"]
    ends = model.getBoundary(curved, combined=False, oriented=False, recursive=True)
    is_wanted = not len(model.mesh.field.list()) and not any(model.mesh.getSizes(ends))
    own = set(curved) - set(model.occ.getEntities(1))
    # Gmsh's own kernel finds a spline's curvature by differences. Far from the origin, it never ends for their noise.
    if any(model.getType(*curve) not in ("Circle", "Ellipse") and not is_discrete(curve) for curve in own):
        is_wanted &= request["plain"] or max(map(abs, model.getBoundingBox(-1, -1))) < _FAR * max(extents())
    put("Mesh.MeshSizeFromCurvature", _PER_CIRCLE[d] if is_wanted else 0)


def _drop_a_mesh_left_behind() -> None:
    """Gmsh keeps the mesh of a file's own Mesh command, though later commands have moved the geometry."""
    for key in model.getEntities(0):
        node = model.mesh.getNodes(*key)[1][:3]
        if len(node) and not is_discrete(key) and abs(node - model.getValue(*key, [])).max() > 1e-6 * max(extents()):
            model.mesh.clear()
            note("remeshed", "geometry", "it moves the geometry after its own Mesh command, so it is meshed anew")
            return


def mesh(d: int, order: int, may_remesh: bool) -> None:
    """Mesh the model, unless its file has done so and no other sizes are asked for."""
    size = request["size"]
    if get("Mesh.MeshSizeFromCurvature") < 0:
        _size_by_curvature(d)
    if may_remesh:
        _drop_a_mesh_left_behind()
    is_meshed = all(map(has_cells, model.getEntities(d)))
    spots = request["spots"] if may_remesh or not is_meshed else []
    model.mesh.setOrder(1)
    if size is not None:
        _limit_size(d, size)
    if spots:
        model.mesh.setSizeCallback(
            _size_near(_with_periodic_images(d, np.array(spots) / unit()), np.array(request["earlier"]) / unit())
        )
    if size is not None or spots:
        if is_meshed:
            how = "with smaller cells where it needs them" if size is None else "at the given size"
            note("remeshed", "geometry", f"it is meshed anew {how}, without its own Mesh and RefineMesh commands")
        _generate(1)  # which discards an earlier mesh
    if size is not None or spots or not is_meshed:
        _generate(d)
    for entity in model.getEntities(d):
        is_saved = len(model.getPhysicalGroupsForEntity(*entity)) or not model.getPhysicalGroups(d)
        if is_saved and not has_cells(entity):
            _give_up(d, f"it made no cells in its {'surface' if d == 2 else 'volume'} {entity[1]}")
    if size is not None:
        _note_longer_edges(size)
    model.mesh.setOrder(order)
    check("mesh")
