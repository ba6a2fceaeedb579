"""Where the nodes of Gmsh's triangles and tetrahedra lie."""

from functools import cache

import numpy as np

from .gmsh import COMPLETE, INCOMPLETE

#: The corners of each edge and face, in Gmsh's order and orientation.
_EDGES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)]}
_FACES = {2: [], 3: [(0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)]}


def _indices(d: int, order: int, complete: bool = True) -> np.ndarray:
    """The corners, then the insides of the edges, of the faces and of the cell. An inside is a smaller simplex."""
    if order <= 0:
        return np.zeros((int(order == 0), d + 1), dtype=int)
    corners = np.eye(d + 1, dtype=int)
    steps = np.arange(1, order)[:, None]
    parts = [order * corners, *((order - steps) * corners[a] + steps * corners[b] for a, b in _EDGES[d])]
    if complete:
        parts += [(_indices(2, order - 3) + 1) @ corners[list(face)] for face in _FACES[d]]
        parts.append(_indices(d, order - d - 1) + 1)
    return np.concatenate(parts)


@cache
def node_indices(kind: int) -> np.ndarray:
    """The barycentric coordinates times the order, indexed (node, corner), as a file lists an element's nodes."""
    for d in (2, 3):
        for kinds, complete in ((COMPLETE[d], True), (INCOMPLETE[d], False)):
            if kind in kinds:
                indices = _indices(d, kinds.index(kind) + 1, complete)
                indices.flags.writeable = False  # all callers share it
                return indices
    raise ValueError(f"Gmsh's element type {kind} is no triangle or tetrahedron")
