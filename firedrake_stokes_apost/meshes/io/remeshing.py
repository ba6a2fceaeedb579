"""Meshes a geometry, checks the cells, and meshes it again with smaller ones where they will not do."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...elements.bernstein import lagrange, powers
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


def _spots(points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Rows of x, y, z and a size, without those that a smaller one nearby makes needless."""
    rows = np.column_stack([points, np.zeros((len(points), 3 - points.shape[1])), sizes])[
        np.argsort(sizes, kind="stable")
    ]
    is_needed = np.ones(len(rows), dtype=bool)
    tree = search_tree(rows[:, :3])
    for index, row in enumerate(rows):
        if is_needed[index]:
            is_needed[[other for other in tree.query_ball_point(row[:3], 0.4 * row[3]) if other > index]] = False
    return rows[is_needed]


def _smaller(facets: Facets, factor: float) -> np.ndarray:
    """Spots that divide the curved ones of these facets by `factor`."""
    curved = Facets(facets.nodes[facets.curvatures * facets.lengths > 1e-7])
    d = curved.nodes.shape[2]
    # The cells grow between the spots, so those must lie closer than the size that they ask for.
    steps = max(2, int(np.ceil(factor * (2 if d == 2 else 1))))
    points = lagrange(2, 2 * powers(d, steps) / steps) @ curved.nodes
    return _spots(points.reshape(-1, d), np.repeat(0.9 * curved.widths / factor, points.shape[1]))


def _in_gaps(facets: Facets) -> np.ndarray:
    """Spots for the narrow gaps. In 3D they come down by steps, so that the number of cells cannot leap."""
    found = narrows(facets, 1.3)
    least = found.shorter / (4 if facets.nodes.shape[2] == 3 else 20)
    return _spots(found.points, np.maximum(0.9 * found.sizes, least))


def _faults(attempt: Attempt) -> tuple[np.ndarray, float]:
    """Spots for all that is wrong with a mesh, and the volume that is affected. A tangled cell counts for more."""
    nodes = Nodes(attempt.data)
    maps = nodes.maps
    d = maps.dimension
    boundary = Facets.of_cells(maps, nodes.on_boundary)
    too_wide = np.unique(narrows(boundary, _EXCESS).facets)
    spots = [_in_gaps(boundary)] if len(too_wide) else []
    volume = (boundary.widths[too_wide] ** d).sum()
    if not attempt.is_straight and (bad := (tangled := is_tangled(maps)) | maps.is_bulging).any():
        vertices = attempt.data.cells
        beside = nodes.surfaces & (np.isin(vertices, vertices[bad]).sum(axis=1, keepdims=True) > 1)
        spots.append(_smaller(Facets.of_cells(maps, beside), 2))
        diameters = np.linalg.norm(np.ptp(maps.corners, axis=1), axis=1)
        volume += ((bad + 100 * tangled) * diameters**d).sum()
    return np.vstack([np.zeros((0, 4)), *spots]), float(volume)


def with_spots(request: cad.Request, spots: np.ndarray) -> cad.Request:
    """The request with further spots, which are in the units of the scaled mesh."""
    return dataclasses.replace(request, spots=np.vstack([request.spots, spots / request.scale]))


def finer_walls(attempt: Attempt, factor: float) -> cad.Request:
    """The request for a mesh whose curved walls and interfaces have facets that are `factor` times as short."""
    nodes = Nodes(attempt.data)
    return with_spots(attempt.request, _smaller(Facets.of_cells(nodes.maps, nodes.surfaces), factor))


def sound_mesh(make: Callable[[cad.Request], Attempt], request: cad.Request) -> Attempt:
    """The first attempt with no fault. Failing that, the one with the least product of faulty volume and cells."""
    faulty: list[tuple[float, Attempt]] = []
    failure = None
    blind_tries = 0
    for turn in range(max(_ROUNDS.values())):
        try:
            attempt = make(request)
        except cad.NotMeshed as error:
            failure = failure or error
            facets = Facets.of_gmsh(error.facets * request.scale)
            d = facets.nodes.shape[2]
            if not len(spots := _in_gaps(facets)) and (blind_tries := blind_tries + 1) <= _BLIND_TRIES:
                spots = _smaller(facets, 2)
        except InputError:
            if not faulty:
                raise
            break
        else:
            if not attempt.meshed.has_geometry or request.plain:
                return attempt
            spots, volume = _faults(attempt)
            if not volume:
                return attempt
            cells, d = len(attempt.data.cells), attempt.data.vertices.shape[1]
            if faulty and attempt.meshed.content == faulty[-1][1].meshed.content:  # the file fixes the sizes
                break
            faulty.append((volume * cells, attempt))
            if cells > _MOST_CELLS[0] * len(faulty[0][1].data.cells) + _MOST_CELLS[1]:
                break
        if not len(spots) or turn + 1 >= _ROUNDS[d]:
            break
        request = with_spots(request, spots)
    if not faulty:
        raise InputError(f"{failure}" + (". Smaller cells there did not help" if len(request.spots) else ""))
    return min(faulty, key=lambda pair: pair[0])[1]
