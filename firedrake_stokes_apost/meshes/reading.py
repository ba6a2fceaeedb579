"""Turns a Gmsh file into a checked mesh."""

import itertools

import numpy as np
from firedrake import COMM_WORLD, MeshGeometry

from ..exceptions import InputError
from ..files import PathLike, read_bytes
from ..geometry import Geometry
from ..parallel import Comm, on_root, warn
from . import gmsh
from .build import MeshData, build_mesh


def _rows(table: np.ndarray) -> np.ndarray:
    """One comparable item for each row, whatever the order of its entries."""
    table = np.ascontiguousarray(np.sort(table, axis=1), dtype=np.int64)
    return table.view(f"V{8 * table.shape[1]}").ravel()


def _cells(file: gmsh.GmshFile) -> np.ndarray:
    """The node tags of each cell's corners."""
    d = max((block.dimension for block in file.blocks), default=0)
    if d < 2:
        raise InputError(
            "it has no triangles or tetrahedra. Once there are physical groups Gmsh saves only those,"
            " so give the domain a Physical Surface or Volume too"
        )
    blocks = [block for block in file.blocks if block.dimension == d]
    if any(block.nodes.shape[1] > d + 1 for block in blocks):
        file.warnings.append(
            "it has cells of second or higher order; only their corners are read, so they are straight"
        )
    cells = np.concatenate([block.nodes[:, : d + 1] for block in blocks])
    # Format 2 repeats a cell for each physical group that it is in.
    return cells[np.sort(np.unique(_rows(cells), return_index=True)[1])]


def _vertices(file: gmsh.GmshFile, used: np.ndarray, d: int) -> np.ndarray:
    tags, places, counts = np.unique(file.node_tags, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"node {tags[counts > 1][0]} is defined twice")
    if len(missing := np.setdiff1d(used, tags)):
        raise InputError(f"a cell uses node {missing[0]}, which is not in the file")
    vertices = file.coordinates[places[np.searchsorted(tags, used)]]
    if not np.isfinite(vertices).all():
        raise InputError(f"node {used[~np.isfinite(vertices).all(axis=1)][0]} has a coordinate that is not finite")
    if d == 2 and np.ptp(vertices[:, 2]) > 1e-10 * np.ptp(vertices, axis=0).max():
        raise InputError(
            "it is a surface in 3D: its triangles do not lie in a plane z = constant. For a 3D flow, mesh the"
            " volume and give it a Physical Volume"
        )
    return vertices[:, :d]


def mesh_data(file: gmsh.GmshFile) -> MeshData:
    """The cells, the nodes that they use, and the tagged facets."""
    corners = _cells(file)
    d, used = corners.shape[1] - 1, np.unique(corners)
    vertices = _vertices(file, used, d)
    if (repeated := (np.diff(np.sort(corners, axis=1)) == 0).any(axis=1)).any():
        raise InputError(f"it has a degenerate cell, with the nodes {corners[repeated][0].tolist()}")
    sides = corners[:, list(itertools.combinations(range(d + 1), d))].reshape(-1, d)
    known, first, counts = np.unique(_rows(sides), return_index=True, return_counts=True)
    if (counts > 2).any():
        raise InputError(f"more than two cells share the facet with the nodes {sides[first[counts > 2][0]].tolist()}")

    facets: dict[int, list[np.ndarray]] = {}
    for block in (block for block in file.blocks if block.dimension == d - 1):
        for tag in block.groups:
            nodes = block.nodes[:, :d]
            if tag >= 2**31 or (stray := ~np.isin(_rows(nodes), known)).any():
                which = (
                    "too large"
                    if tag >= 2**31
                    else f"on the nodes {nodes[stray][0].tolist()}, which are no cell's facet"
                )
                raise InputError(f"its physical tag {tag} is {which}")
            facets.setdefault(tag, []).append(np.searchsorted(used, nodes))
    names: dict[str, tuple[int, ...]] = {}
    for (dimension, tag), name in file.names.items():
        if dimension == d - 1:
            names[name] = (*names.get(name, ()), tag)
    tagged = {tag: np.concatenate(parts) for tag, parts in sorted(facets.items())}
    return MeshData(vertices, np.searchsorted(used, corners), tagged, names)


def read_mesh(path: PathLike, comm: Comm = COMM_WORLD) -> MeshGeometry:
    """Read a Gmsh file of format 2.2 or 4.1, ASCII or binary, made of triangles or tetrahedra.

    The physical tags and names of its facets can name boundaries, on it and on all meshes refined from it.
    """
    data = None

    def load() -> list[str]:
        nonlocal data
        file = gmsh.parse(content[0])
        data = mesh_data(file)
        return file.warnings

    content: list[bytes] = []
    on_root(comm, lambda: content.append(read_bytes(path, "the mesh file")))
    try:
        warnings = on_root(comm, load)
        mesh = build_mesh(data, comm)
        Geometry(mesh).check_domain()
    except InputError as error:
        raise InputError(f"cannot use the mesh {path}: {error}") from None
    for message in warnings:
        warn(f"the mesh {path}: {message}")
    return mesh
