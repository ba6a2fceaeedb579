"""Curves a mesh onto the shapes that its boundaries and interfaces are declared to have."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import MeshGeometry

from ...elements.reference_cell import face_corners
from ...exceptions import InputError, check_integer, nearest
from ...parallel.collectives import on_root, point_text, warn
from ...problem.conditions import REST
from ...problem.shapes import Shape, ZeroSet
from ...settings import DEFAULT_ORDER, MAX_ORDER
from ...warnings import Diagnostic, MovedVertices
from ..build import MeshData, build_mesh, gathered
from ..geometry import Geometry, centroids, check_cells, set_thin_walls, thin_walls
from ..lineage import remaker_of, set_remaker, set_unjoined, unjoined
from ..tags import title
from .gap_tables import GapTable, MeasuredGaps
from .maps import at_order, order_of
from .mending import mended
from .nodes import Nodes


def _facets(data: MeshData, nodes: Nodes, key: Any) -> np.ndarray:
    """The facets with this tag or name; or else those between the region with it and the other regions."""
    for names, members, of_region in ((data.names, data.facets, False), (data.region_names, data.regions, True)):
        named = names.get(key.strip(), ()) if isinstance(key, str) else (key,)
        if tags := [tag for tag in named if len(members.get(tag, ()))]:
            if not of_region:
                return np.any([nodes.tagged(tag) for tag in tags], axis=0)
            if not (rim := nodes.rim(np.concatenate([members[tag] for tag in tags]))).any():
                raise InputError(f"region {key!r} has a shape, but meets no other region. Name a boundary instead")
            return rim
    found = [title(tag, data.names) for tag in data.facets] + [
        f"region {title(t, data.region_names)}" for t in data.regions
    ]
    hint = nearest(key, [*data.names, *data.region_names])
    raise InputError(
        f"{key!r} has a shape, but is no boundary or region.{hint} The mesh has: {', '.join(found) or 'none'}"
    )


def _normals(shape: Shape, points: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The approximate signed distance of each point from the shape, and the direction in which that grows."""
    step = np.maximum(1e-4 * sizes, 1e-10 * abs(points).max(axis=1))[:, None]
    shifts = step[..., None] * np.eye(points.shape[1])
    with np.errstate(all="ignore"):
        slopes = (shape.level(points[:, None] + shifts) - shape.level(points[:, None] - shifts)) / (2 * step)
        size = np.linalg.norm(slopes, axis=1)
        return shape.level(points) / size, slopes / size[:, None]


def _within_planes(nodes: Nodes, others: np.ndarray) -> np.ndarray:
    """For each node, the projector onto the directions that keep it in the planes of the `others` facets."""
    d = nodes.corners - 1
    squares = np.zeros((nodes.count, nodes.corners - 1, nodes.corners - 1))
    for facet, cells in enumerate(others.T):
        normals = nodes.maps[cells].hat_gradients[:, facet]
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        on_it = nodes.numbers[cells][:, nodes.exponents[:, facet] == 0]
        np.add.at(squares, on_it, (normals[:, :, None] * normals[:, None])[:, None])
    return np.eye(d) - np.linalg.pinv(squares, 1e-10, hermitian=True) @ squares


def _project(nodes: Nodes, walls: Mapping[Any, tuple[Shape, np.ndarray]], chosen: np.ndarray) -> dict[Any, float]:
    """Move the `chosen` nodes of each wall onto its shape. Return each wall's largest move."""
    start = nodes.by_number(nodes.points)
    d = nodes.corners - 1
    members = np.array([nodes.on(facets) & chosen for _, facets in walls.values()]).T  # (node, wall)
    which = np.flatnonzero(members.any(axis=1))
    sizes = np.zeros(nodes.count)
    np.maximum.at(sizes, nodes.numbers, np.linalg.norm(np.ptp(nodes.points, axis=1), axis=1)[:, None])
    planes = _within_planes(nodes, nodes.surfaces & ~np.any([facets for _, facets in walls.values()], axis=0))[which]
    points = start[which]
    members = members[which]
    sizes = sizes[which]
    distances = np.zeros(members.shape)
    normals = np.zeros((*members.shape, d))
    for step in range(50):  # Newton's method, with the shortest step
        for k, (shape, _) in enumerate(walls.values()):
            own = members[:, k]
            distances[own, k], normals[own, k] = _normals(shape, points[own], sizes[own])
        lost = ~(abs(distances) < sizes[:, None]) | ~np.isfinite(normals).all(axis=2)
        if lost.any() or (abs(distances).max(axis=1) <= 1e-15 * (abs(points).max(axis=1) + sizes)).all():
            break
        if not step:  # a plane that the shape runs into smoothly cannot be kept
            planes[np.linalg.norm(normals @ planes, axis=(1, 2)) < 0.2] = np.eye(d)
        points -= (np.linalg.pinv(normals @ planes, 1e-2) @ distances[..., None])[..., 0]
    # What it leaves is an error if it is large, and else counts in `_measured_gaps`.
    moved = np.linalg.norm(points - start[which], axis=1)
    lost = lost if lost.any() else members & (moved > 0.4 * sizes)[:, None] | (abs(distances) > 1e-3 * sizes[:, None])
    for node, wall in np.argwhere(lost)[:1]:
        raise InputError(
            f"{list(walls)[wall]!r} does not lie on the shape that it was given: its point"
            f" {point_text(start[which[node]])} is far from that. Check the shape's numbers and their units"
        )
    moves = np.zeros(start.shape)
    moves[which] = points - start[which]
    nodes.move(moves, np.isin(np.arange(nodes.count), which))
    return {key: float(moved[own].max(initial=0.0)) for key, own in zip(walls, members.T, strict=True)}


def _walls(data: MeshData, nodes: Nodes, shapes: Mapping[Any, Shape]) -> dict[Any, tuple[Shape, np.ndarray]]:
    walls = {key: (shape, _facets(data, nodes, key)) for key, shape in shapes.items() if key != REST}
    if REST in shapes:
        walls[REST] = shapes[REST], nodes.on_boundary & ~np.any([own for _, own in walls.values()], axis=0)
    return walls


def _measured_gaps(data: MeshData, shapes: Mapping[Any, Shape]) -> MeasuredGaps:
    """Measure the gap between each wall facet and its shape.

    A wavy shape can pass through every node, so the samples are scattered between the nodes.
    """
    nodes = Nodes(data)
    d = nodes.corners - 1
    maps = nodes.maps
    gaps = np.zeros(data.cells.shape)
    scattered = np.random.default_rng(0).dirichlet(np.ones(d), 12)
    weights = np.vstack([scattered[:, order] for order in itertools.permutations(range(d))])
    corners = maps.corners[:, face_corners(d + 1)]  # (cell, facet, corner, coordinate)
    widths = np.linalg.norm(np.ptp(corners, axis=2), axis=2)
    earlier = data.gaps if isinstance(data.gaps, MeasuredGaps) else None  # curving replaces the chords
    if earlier is not None:
        gaps[nodes.surfaces] = earlier.facets.nearest(centroids(corners[nodes.surfaces]))[1]
    for shape, facets in _walls(data, nodes, shapes).values():
        for facet, own in enumerate(face_corners(d + 1)):
            cells = facets[:, facet]
            points = maps[cells].at(weights @ np.eye(d + 1)[own]).reshape(-1, d)
            distances = _normals(shape, points, np.repeat(widths[cells, facet], len(weights)))[0]
            gaps[cells, facet] = np.fmin(abs(distances).reshape(-1, len(weights)).mean(axis=1), widths[cells, facet])
    gaps[gaps < 1e-13 * abs(corners).max()] = 0
    return MeasuredGaps(GapTable(corners[nodes.surfaces], gaps[nodes.surfaces]), earlier.edges if earlier else None)


def curved_data(data: MeshData, shapes: Mapping[Any, Shape], order: int) -> tuple[MeshData, list[Diagnostic]]:
    """The mesh curved onto the `shapes`, and warnings."""
    nodes = Nodes(dataclasses.replace(data, nodes=at_order(data.cell_nodes, order)))
    walls = _walls(data, nodes, shapes)
    is_vertex = np.bincount(nodes.numbers[:, : nodes.corners].ravel(), minlength=nodes.count) > 0
    warnings = []
    for key, moved in _project(nodes, walls, is_vertex).items():
        on_wall = nodes.by_number(nodes.points)[nodes.on(walls[key][1])]
        if moved and moved > 1e-5 * np.ptp(on_wall, axis=0).max():
            warnings.append(
                MovedVertices.about(
                    key,
                    f"the vertices of {key!r} lay up to {moved:.2g} from the shape that it was given, and were moved"
                    " onto it. Check the shape's numbers",
                )
            )
    _project(nodes, walls, ~is_vertex)
    data, flattened = mended(nodes.data())
    return dataclasses.replace(data, gaps=_measured_gaps(data, shapes)), warnings + flattened


def curve(mesh: MeshGeometry, shapes: Mapping[Any, Any], *, order: int | None = None) -> MeshGeometry:
    """A copy of `mesh` whose boundaries and interfaces are curved onto their true shapes. Refinement keeps them.

    Parameters
    ----------
    shapes
        For the tag or name of a boundary, of tagged interior facets, or of a region whose rim is meant: a `Circle`,
        a `Cylinder`, a `Sphere`, or a formula in x, y and z that is zero on it.
    order
        The degree of the cells' maps. The default is 6 in 2D and 4 in 3D.
    """
    check_cells(mesh)
    d = mesh.geometric_dimension
    if not isinstance(shapes, Mapping) or not shapes:
        raise InputError(f"curve needs a dict such as {{'pillar': Circle((0, 0), 1)}}, not {shapes!r}")
    own = {key: shape if isinstance(shape, Shape) else ZeroSet(shape, d) for key, shape in shapes.items()}
    for key, shape in own.items():
        if shape.dimension != d:
            raise InputError(
                f"the shape of {key!r} is a {type(shape).__name__.lower()}, but the mesh has dimension {d}"
            )
    order = max(DEFAULT_ORDER[d], order_of(mesh)) if order is None else order
    check_integer("order", order, 1, MAX_ORDER)
    data = gathered(mesh)

    def work() -> list[Diagnostic]:
        nonlocal data
        assert data is not None
        data, warnings = curved_data(data, own, order)
        return warnings

    warnings = on_root(mesh.comm, work)
    result = build_mesh(data, mesh.comm)
    set_thin_walls(result, thin_walls(mesh))
    Geometry(result).check_domain()
    if apart := unjoined(mesh):
        set_unjoined(result, lambda: curve(apart(), own, order=order))
    if remaker := remaker_of(mesh):
        set_remaker(result, remaker._replace(make=lambda level: curve(remaker.make(level), own, order=order)))
    for message in warnings:
        warn(message, mesh.comm)
    return result
