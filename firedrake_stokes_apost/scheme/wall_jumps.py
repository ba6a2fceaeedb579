"""Where the boundary velocity jumps: at a vertex, inside a facet, or by crossing a slip wall."""

from dataclasses import dataclass

import numpy as np

from ..elements.reference_cell import face_corners
from ..enclosure.jumps import corner_values, find_jumps
from ..enclosure.partition import Partition
from ..enclosure.ties import TIE
from ..parallel.collectives import first_point, largest
from ..parallel.distributed import Gather
from ..warnings import Diagnostic, VelocityJump
from .discretisation import Discretisation


@dataclass(frozen=True)
class WallJumps:
    #: The first place, as text; None if there is no jump.
    where: str | None
    #: The boundary facets that hold a jump or touch one, indexed (cell, facet); and the cells that do.
    facets: np.ndarray
    cells: np.ndarray

    def message(self) -> Diagnostic | None:
        if self.where is None:
            return None
        return VelocityJump.about(
            "the boundary velocity",
            f"the boundary velocity jumps at {self.where}, so the flow has infinite energy. It converges away from the"
            " jump, but the energy error and eta do not fall, and refinement piles up there. Smooth the data to reach"
            " a tolerance",
        )


def vertex_limits(
    discrete: Discretisation, parts: Partition, facets: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """The limits of g at the vertices of the walls or these `facets`, from a partition whose first outputs are g.

    One row for each: the cell, the facet, the cell's vertex, the limit, and how far off it may be.
    """
    pieces = parts.pieces
    own = slice(discrete.dimension)
    values, slack = corner_values(parts, own)
    slack = slack + TIE * parts.noise[own]
    # Deep in a corner, barycentric coordinates have no digits left.
    at_vertex = (pieces.corners[:, :, None] == discrete.geometry.vertices[pieces.cell, None]).all(axis=3)
    facets = discrete.boundary.wall if facets is None else facets
    piece, corner, vertex = (at_vertex & facets[pieces.cell, pieces.facet, None, None]).nonzero()
    return pieces.cell[piece], pieces.facet[piece], vertex, values[corner, :, piece], slack[corner, :, piece]


def _at_vertices(discrete: Discretisation, parts: Partition, least: float) -> np.ndarray:
    """Which of each cell's vertices get different values from their facets, or one that a slip wall or a port bars."""
    geometry = discrete.geometry
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    cells, _, corners, values, slack = vertex_limits(discrete, parts)
    known = np.isfinite(values + slack).all(axis=1)
    given = Gather(discrete.comm, vertices.size, vertices.indices[cells, corners][known])
    values = values[known]
    slack = slack[known]
    spread = [
        given.maximum(value - error) + given.maximum(-value - error)
        for value, error in zip(values.T, slack.T, strict=True)
    ]
    mean = vertices.read(given.mean(values))
    error = vertices.read(given.mean(slack.sum(axis=1)))
    normals = np.repeat(geometry.normal[:, :, None], discrete.dimension + 1, axis=2)  # (cell, facet, vertex, component)
    if geometry.order > 1:
        cells, facets = (mask := discrete.boundary.slip | discrete.boundary.port).nonzero()
        own = face_corners(discrete.dimension + 1)[facets]
        normals[cells[:, None], facets[:, None], own] = geometry.normals(mask, np.eye(discrete.dimension))
        error = error + 2 * discrete.boundary.gaps.kink(geometry.on_boundary) * np.linalg.norm(mean, axis=2)
    normal = (mean[:, None] * normals).sum(axis=3)
    # A wall with friction may move across itself.
    cells, facets, corners, motion, slack = vertex_limits(discrete, parts, discrete.boundary.slip)
    relative = normal.copy()
    relative[cells, facets, corners] -= np.nan_to_num((motion * normals[cells, facets, corners]).sum(axis=1))
    crossing = (abs(relative) - error[:, None]) * vertices.read(given.counts > 0)[:, None]
    crossing[cells, facets, corners] -= np.nan_to_num(slack.sum(axis=1))
    on_slip = discrete.boundary.slip[..., None] & ~np.eye(discrete.dimension + 1, dtype=bool)
    along = np.linalg.norm(mean[:, None] - normal[..., None] * normals, axis=3) - error[:, None]
    on_port = discrete.boundary.port[..., None] & ~np.eye(discrete.dimension + 1, dtype=bool)
    clashes = (on_slip & (crossing > least) | on_port & (along > least)).any(axis=1)
    return vertices.read((np.max(spread, axis=0) > least) | (vertices.add(clashes) > 0))


def wall_jumps(discrete: Discretisation, parts: Partition | None, least: float) -> WallJumps:
    """The jumps of the first outputs of `parts`, which are g. Those up to `least` do not count at a vertex."""
    geometry, d = discrete.geometry, discrete.dimension
    if parts is None:
        return WallJumps(None, np.zeros_like(geometry.on_boundary), np.zeros(geometry.size, dtype=bool))
    least = max(least, 1e-13 * largest(discrete.comm, parts.size[:d]))
    at_vertices = _at_vertices(discrete, parts, least)
    inside = find_jumps(parts, slice(d))
    where = first_point(discrete.comm, np.concatenate([geometry.vertices[at_vertices], inside.places]))
    facets = (at_vertices[:, None] & ~np.eye(d + 1, dtype=bool)).any(axis=2) & geometry.on_boundary
    facets |= parts.per_facet(inside.seen) > 0
    return WallJumps(where, facets, at_vertices.any(axis=1) | facets.any(axis=1))
