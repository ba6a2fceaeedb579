"""Meshes a geometry, checks the cells, and meshes it again with smaller ones where they will not do."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...elements.bernstein import lagrange, powers
from ...elements.reference_cell import edge_corners
from ...exceptions import InputError
from ..build import MeshData
from ..curved.mending import is_tangled
from ..curved.nodes import Nodes
from ..geometry import search_tree
from . import cad, gmsh
from .narrows import Facets, narrows

#: By dimension, the most times that a geometry is meshed.
_ROUNDS = {2: 10, 3: 6}
#: A mesh is made again if a facet is this many times as wide as its gap asks for.
_EXCESS = 4
#: By dimension, the `Maps.roughness` from which a mesh is made again; and the one that is then aimed at.
_TOO_ROUGH = {2: 0.08, 3: 0.2}
_SMOOTH = {2: 0.02, 3: 0.1}
#: No further mesh is made after one with more cells than the first one's so many times, plus so many.
_MOST_CELLS = (10, 10_000)
#: How often all curved facets are halved if Gmsh fails, and no narrow gap shows why.
_BLIND_TRIES = 2


@dataclass(frozen=True)
class Attempt:
    """One mesh of a geometry."""

    request: cad.Request
    meshed: cad.Meshed
    file: gmsh.GmshFile
    #: Its cells, untangled as far as that goes without moving a wall.
    data: MeshData
    #: Whether the cells will be made straight. Their curves then only show where the walls are.
    is_straight: bool


def _rows(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rows of x, y, z and a size."""
    return np.column_stack([points, np.zeros((len(points), 3 - points.shape[1])), sizes])


def _spots(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The `_rows`, without those that a smaller one nearby makes needless."""
    rows = _rows(points, sizes)[np.argsort(sizes, kind="stable")]
    is_needed = np.ones(len(rows), dtype=bool)
    tree = search_tree(rows[:, :3])
    for index, row in enumerate(rows):
        if is_needed[index]:
            is_needed[[other for other in tree.query_ball_point(row[:3], 0.4 * row[3]) if other > index]] = False
    return rows[is_needed]


def _smaller(facets: Facets, factor: float) -> np.ndarray:
    """Spots that divide the curved ones of these facets by `factor`."""
    curved = Facets(facets.nodes[facets.is_curved])
    d = curved.nodes.shape[2]
    if not len(curved.nodes):
        return np.zeros((0, 4))
    # The cells grow between the spots, so those must lie closer than the size that they ask for.
    steps = max(2, int(np.ceil(factor * (2 if d == 2 else 1))))
    points = lagrange(2, 2 * powers(d, steps) / steps) @ curved.nodes
    return _spots(points.reshape(-1, d), np.repeat(0.9 * curved.bent_lengths / factor, points.shape[1]))


def _in_gaps(facets: Facets) -> np.ndarray:
    """Spots for the narrow gaps. In 3D they come down by steps, so that the number of cells cannot leap."""
    found = narrows(facets, 1.3)
    least = found.shorter / (4 if facets.nodes.shape[2] == 3 else 20)
    return _spots(found.points, np.maximum(0.9 * found.sizes, least))


def _faults(attempt: Attempt, was_rough: bool) -> tuple[np.ndarray, float, bool]:
    """Spots for all that is wrong with a mesh; the volume that this affects; and whether any mesh so far was rough."""
    nodes = Nodes(attempt.data)
    maps = nodes.maps
    d = maps.dimension
    boundary = Facets.of_cells(maps, nodes.on_boundary)
    too_wide = np.unique(narrows(boundary, _EXCESS).facets)
    spots = [_in_gaps(boundary) if len(too_wide) else np.zeros((0, 4))]
    volume = (boundary.widths[too_wide] ** d).sum()
    if not attempt.is_straight:
        tangled = is_tangled(maps)
        distorted = tangled | maps.is_bulging
        was_rough |= bool((maps.roughness > _TOO_ROUGH[d]).any())
        rough = nodes.surfaces.any(axis=1) & (maps.roughness > (_SMOOTH[d] if was_rough else np.inf))
        touches = np.isin(attempt.data.cells, attempt.data.cells[distorted]).sum(axis=1) > 1
        spots.append(_smaller(Facets.of_cells(maps, nodes.surfaces & (touches | rough)[:, None]), 2))
        diameters = np.linalg.norm(np.ptp(maps.corners, axis=1), axis=1)
        volume += ((rough * maps.roughness + distorted + 100 * tangled) * diameters**d).sum()
    return np.vstack(spots), float(volume), was_rough


def _with_spots(request: cad.Request, spots: np.ndarray, corners: np.ndarray) -> cad.Request:
    """The request with further spots. The first cells or facets whose `corners` come here set the sizes elsewhere."""
    ends = corners[:, edge_corners(corners.shape[1])]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    sizes = np.maximum(lengths.mean(axis=1), 0.8 * lengths.max(axis=1))  # a thin cell counts by its length
    earlier = request.earlier if len(request.earlier) else _rows(corners.mean(axis=1), sizes) / request.scale
    return dataclasses.replace(request, spots=np.vstack([request.spots, spots / request.scale]), earlier=earlier)


def finer_walls(attempt: Attempt, factor: float) -> cad.Request:
    """The request for a mesh whose curved walls and interfaces have facets that are `factor` times as short."""
    nodes = Nodes(attempt.data)
    spots = _smaller(Facets.of_cells(nodes.maps, nodes.surfaces), factor)
    return _with_spots(attempt.request, spots, nodes.maps.corners)


def wall_nodes(attempt: Attempt) -> int:
    """A count of the nodes on the curved facets of the walls and interfaces."""
    nodes = Nodes(attempt.data)
    return int(Facets.of_cells(nodes.maps, nodes.surfaces).is_curved.sum()) * nodes.order


def sound_mesh(make: Callable[[cad.Request], Attempt], request: cad.Request) -> Attempt:
    """The first attempt with no fault. Failing that, the one with the least product of faulty volume and cells."""
    faulty: list[tuple[float, Attempt]] = []
    failure = None
    blind_tries = 0
    was_rough = False
    for turn in range(max(_ROUNDS.values())):
        try:
            attempt = make(request)
        except cad.NotMeshed as error:
            failure = failure or error
            facets = Facets.of_gmsh(error.facets * request.scale)
            corners = facets.corners
            if not len(spots := _in_gaps(facets)) and (blind_tries := blind_tries + 1) <= _BLIND_TRIES:
                spots = _smaller(facets, 2)
        except InputError:
            if not faulty:
                raise
            break
        else:
            if not attempt.meshed.has_geometry or request.plain:
                return attempt
            spots, volume, was_rough = _faults(attempt, was_rough)
            if not volume:
                return attempt
            corners = attempt.data.vertices[attempt.data.cells]
            cells = len(corners)
            if faulty and attempt.meshed.content == faulty[-1][1].meshed.content:  # the file fixes the sizes
                break
            faulty.append((volume * cells, attempt))
            if cells > _MOST_CELLS[0] * len(faulty[0][1].data.cells) + _MOST_CELLS[1]:
                break
        if not len(spots) or turn + 1 >= _ROUNDS[corners.shape[2]]:
            break
        request = _with_spots(request, spots, corners)
    if not faulty:
        raise InputError(f"{failure}" + (". Smaller cells there did not help" if len(request.spots) else ""))
    return min(faulty, key=lambda pair: pair[0])[1]
