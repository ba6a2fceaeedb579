"""The cells and the tags in a parsed Gmsh file, checked."""

import dataclasses
import itertools

import numpy as np

from ...exceptions import InputError
from ...settings import MAX_ORDER
from ...warnings import StrayFacets
from ..build import MeshData
from ..curved.maps import at_order, in_lattice_order
from ..curved.nodes import rows
from ..geometry import search_tree
from ..tags import Names, title
from . import gmsh
from .gmsh_nodes import node_indices

#: For the plane on which x or y is constant: Gmsh's arguments of the rotation into the x-y plane, and what it does.
_ROTATIONS = {"x": ("{0, 1, 0}, {0, 0, 0}, Pi/2", "z into x"), "y": ("{1, 0, 0}, {0, 0, 0}, -Pi/2", "z into y")}
#: By dimension, the order at which a mesh of order 1 samples its file's curves. Order 2 would miss an S-shaped edge.
SAMPLED_ORDER = {2: 5, 3: 3}


def _cells(file: gmsh.GmshFile) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The node tags of each cell's corners, its place among the file's cells, and the cells in each physical group."""
    d = max((block.dimension for block in file.blocks), default=0)
    if d < 2:
        raise InputError(
            "it has no triangles or tetrahedra. Once there are physical groups Gmsh saves only those,"
            " so give the domain a Physical Surface or Volume too"
        )
    blocks = [block for block in file.blocks if block.dimension == d]
    cells = np.concatenate([block.nodes[:, : d + 1] for block in blocks])
    # Format 2 repeats a cell for each physical group that it is in.
    _, first, same = np.unique(rows(cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    numbers = np.split(np.searchsorted(kept, first[same]), np.cumsum([len(block.nodes) for block in blocks])[:-1])
    regions = {
        tag: np.concatenate([own for own, block in zip(numbers, blocks, strict=True) if tag in block.groups])
        for tag in {tag for block in blocks for tag in block.groups if tag < 2**31}
    }
    return cells[kept], kept, regions


def _names(file: gmsh.GmshFile, dimension: int) -> Names:
    names: dict[str, tuple[int, ...]] = {}
    for (own, tag), name in file.names.items():
        if own == dimension:
            names[name] = (*names.get(name, ()), tag)
    return names


def coordinates(file: gmsh.GmshFile, nodes: np.ndarray) -> np.ndarray:
    """The three coordinates of each of `nodes`, an array of node tags."""
    tags, first, copies = np.unique(file.node_tags, return_index=True, return_inverse=True)
    points = file.coordinates[first]
    moved = ~np.isclose(file.coordinates, points[copies], rtol=0, atol=0, equal_nan=True).all(axis=1)
    if moved.any():
        raise InputError(f"node {file.node_tags[moved][0]} is defined twice, in different places")
    if len(missing := np.setdiff1d(nodes, tags)):
        raise InputError(f"an element uses node {missing[0]}, which is not in the file")
    points = points[np.searchsorted(tags, nodes)]
    if len(infinite := nodes[~np.isfinite(points).all(axis=-1)]):
        raise InputError(f"node {infinite[0]} has a coordinate that is not finite")
    return points


def _check_plane(vertices: np.ndarray) -> None:
    """Refuse triangles in another plane than z = constant. Turning them would change what the user's axes mean."""
    extents = np.ptp(vertices, axis=0)
    constant = [axis for axis, extent in zip("xyz", extents, strict=True) if extent <= 1e-10 * extents.max()]
    if "z" in constant:
        return
    volume = "For a 3D flow, mesh the volume and give it a Physical Volume"
    if constant:
        rotation, effect = _ROTATIONS[constant[0]]
        raise InputError(
            f"its triangles lie in a plane {constant[0]} = constant. For a 2D flow, turn it into the x-y plane: in"
            f" Gmsh, 'Rotate {{{rotation}}} {{ Surface{{:}}; }}' turns {effect}. {volume}"
        )
    spreads = np.linalg.svd((vertices - vertices[0]) / extents.max(), compute_uv=False)
    if spreads[-1] <= 1e-6 * spreads[0]:
        raise InputError(f"its triangles lie in a tilted plane. For a 2D flow, turn it into the x-y plane. {volume}")
    raise InputError(f"it is a surface in 3D: its triangles do not lie in a plane z = constant. {volume}")


def _touch(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether each of `points` (point, coordinate) lies in or just beside one of `cells` (cell, corner, coordinate)."""
    nearest = search_tree(cells.mean(axis=1)).query(points, k=range(1, min(32, len(cells)) + 1))[1]
    near = cells[nearest]  # (point, neighbour, corner, coordinate)
    edges = near[:, :, 1:] - near[:, :, :1]
    offsets = points[:, None] - near[:, :, 0]
    weights = np.einsum("pnx,pnxe->pne", offsets, np.linalg.pinv(edges))
    least_barycentric = np.minimum(weights.min(axis=2), 1 - weights.sum(axis=2))
    return (least_barycentric > -0.02).any(axis=1)


def _tagged_facets(file: gmsh.GmshFile, corners: np.ndarray, sides: np.ndarray, names: Names) -> dict[int, np.ndarray]:
    """The node tags of the facets in each physical group. `sides` has the `rows` of all the cells' facets."""
    d = corners.shape[1] - 1
    parts: dict[int, list[np.ndarray]] = {}
    for block in (block for block in file.blocks if block.dimension == d - 1):
        for tag in block.groups:
            parts.setdefault(tag, []).append(block.nodes[:, :d])
    facets = {}
    for tag in sorted(parts):
        if tag >= 2**31:
            raise InputError(f"its physical tag {tag} is too large")
        nodes = np.concatenate(parts[tag])
        stray = ~np.isin(rows(nodes), sides)
        if stray.any():
            touching = _touch(coordinates(file, nodes[stray]).mean(axis=1), coordinates(file, corners))
            if touching.any():  # to drop these would change the problem
                raise InputError(
                    f"{title(tag, names)} has an element in the domain, on the nodes"
                    f" {nodes[stray][touching][0].tolist()}, which is no cell's facet. In Gmsh, embed it in the"
                    " domain, or merge duplicates with Coherence"
                )
            share = "" if stray.all() else "a part of "
            file.warnings.append(
                StrayFacets.about(
                    title(tag, names), f"{share}{title(tag, names)} lies outside the cells, and is ignored"
                )
            )
        facets[tag] = nodes[~stray]
    return facets


def _maps(file: gmsh.GmshFile, d: int, order: int | None) -> np.ndarray | None:
    """The nodes of all the file's cells, at their highest order but at most `order`. None if that is 1."""
    blocks = [(node_indices(block.kind), block.nodes) for block in file.blocks if block.dimension == d]
    highest = min(max(exponents.max() for exponents, _ in blocks), order or MAX_ORDER)
    if highest == 1:
        return None
    points = [coordinates(file, nodes) for _, nodes in blocks]
    if d == 2:
        _check_plane(np.concatenate([part.reshape(-1, 3) for part in points]))
    own = (in_lattice_order(exponents, part[..., :d]) for (exponents, _), part in zip(blocks, points, strict=True))
    return np.concatenate([at_order(nodes, highest) for nodes in own])


def mesh_data(file: gmsh.GmshFile, order: int | None = None) -> MeshData:
    """The cells, the nodes that they use, and the tagged facets and cells. Nothing is mended yet."""
    corners, kept, regions = _cells(file)
    d = corners.shape[1] - 1
    used = np.unique(corners)
    vertices = coordinates(file, used)
    if d == 2:
        _check_plane(vertices)
    if (repeated := (np.diff(np.sort(corners, axis=1)) == 0).any(axis=1)).any():
        raise InputError(f"it has a degenerate cell, with the nodes {corners[repeated][0].tolist()}")
    sides = corners[:, list(itertools.combinations(range(d + 1), d))].reshape(-1, d)
    known, first, counts = np.unique(rows(sides), return_index=True, return_counts=True)
    if (counts > 2).any():
        raise InputError(f"more than two cells share the facet with the nodes {sides[first[counts > 2][0]].tolist()}")

    names = _names(file, d - 1)
    facets = {tag: np.searchsorted(used, nodes) for tag, nodes in _tagged_facets(file, corners, known, names).items()}
    data = MeshData(vertices[:, :d], np.searchsorted(used, corners), facets, names, regions, _names(file, d))
    nodes = _maps(file, d, SAMPLED_ORDER[d] if order == 1 else order)
    return data if nodes is None else dataclasses.replace(data, nodes=nodes[kept])
