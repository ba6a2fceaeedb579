"""Says when a mesh does not follow the viscosity, or when the estimate may depend on its contrast."""

import numpy as np

from ..coefficients.viscosity.samples import Samples
from ..elements.reference_cell import face_corners
from ..enclosure.jumps import find_jumps
from ..parallel.collectives import anywhere, first_point, largest, total
from ..parallel.distributed import global_range
from ..scheme.discretisation import Discretisation
from ..warnings import Checkerboard, Diagnostic, UnresolvedViscosity, ViscosityJump

#: The dip in the viscosity, on the way round a vertex, from which on it counts as a checkerboard.
_DIP = 10
#: A cell goes unmentioned unless it may be this many times too stiff.
_LOCKING = 1.3


def _inside_cells(samples: Samples) -> list[Diagnostic]:
    geometry = samples.geometry
    parts = samples.parts
    cut = np.zeros(geometry.size, dtype=bool)
    messages = []
    if parts.program.jumps and anywhere(geometry.comm, parts.subdivided):
        found = find_jumps(parts, slice(1))
        cut = parts.per_cell(found.seen) > 0
        if where := first_point(geometry.comm, found.places):
            messages.append(
                ViscosityJump.about(
                    "the viscosity",
                    f"the viscosity jumps inside {total(geometry.comm, cut):.0f} cells, as at {where}. Such a cell is"
                    " about as stiff as its stiffest part, so the flow converges only like the mesh's width there. Eta"
                    " allows for that, round a weak inclusion by far too much, and adapt refines there. A mesh that"
                    " follows the jump does far better",
                )
            )
    factors = samples.locking * ~cut
    if count := total(geometry.comm, factors > _LOCKING):
        messages.append(
            UnresolvedViscosity.about(
                "the viscosity",
                f"the viscosity varies too fast for {count:.0f} cells. Near {geometry.where_largest(factors)} one may"
                f" be {largest(geometry.comm, factors):.2g} times too stiff, and so may a thin layer as a whole."
                " Refine there, as adapt does",
            )
        )
    return messages


def _dips(discrete: Discretisation) -> np.ndarray:
    """How far the viscosity must fall on the way round each (cell, corner), to the stiffest cell there or to a wall."""
    geometry = discrete.geometry
    count = discrete.dimension + 1
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    own = np.repeat(np.log(discrete.viscosity.ratios)[:, None] + 1, count, axis=1)  # (cell, corner), and above 0
    # Both cells list the corners of a facet in the same order.
    corners = face_corners(count)  # (facet, its corner)
    at_wall = (discrete.boundary.wall[:, :, None] & ~np.eye(count, dtype=bool)).any(axis=1)
    stiffest = own >= vertices.read(vertices.maximum(own))
    # Of several cells that are stiffest, the way must lead to one.
    keys = np.where(stiffest, global_range(discrete.comm, geometry.size)[:, None], -1.0)
    is_goal = np.where(vertices.read(vertices.add(at_wall)) > 0, at_wall, keys == vertices.read(vertices.maximum(keys)))
    lowest = np.where(is_goal, own, 0.0)  # on the best way that is known so far
    while True:
        beyond = geometry.across(lowest[:, corners])
        better = lowest.copy()
        for facet in range(count):
            better[:, corners[facet]] = np.maximum(better[:, corners[facet]], beyond[:, facet])
        lowest, before = np.minimum(better, own), lowest
        if not anywhere(discrete.comm, lowest > before + 1e-9):
            return np.exp(np.where(lowest > 0.5, own - lowest, 0.0))  # 0 is a part that touches only at the vertex


def _checkerboard(discrete: Discretisation, samples: Samples) -> list[Diagnostic]:
    if largest(discrete.comm, samples.on_facets / samples.harmonic_means) < _DIP / 2:  # no jump is as large
        return []
    bad = (_dips(discrete) > _DIP) & ~samples.rough[:, None]
    if (where := first_point(discrete.comm, discrete.geometry.vertices[bad])) is None:
        return []
    return [
        Checkerboard.about(
            "the viscosity",
            f"at {where} a stiff zone touches another, or a wall, in just a point or an edge, as in a checkerboard. The"
            " flow is very singular there, and converges slowly. Eta is a smaller multiple of the error than elsewhere",
        )
    ]


def lost_film(samples: Samples) -> list[Diagnostic]:
    if (where := samples.lost_film) is None:
        return []
    return [
        UnresolvedViscosity.about(
            "a film in the viscosity",
            f"near {where} the viscosity has a film that is too thin to be told from the round-off in the mesh's"
            " coordinates, and it is left out. Move the mesh to the origin, or on a wall use a slip length",
        )
    ]


def viscosity_warnings(discrete: Discretisation) -> list[Diagnostic]:
    """Warnings on jumps and steep layers inside cells, and on checkerboards. All ranks must call this."""
    samples = discrete.viscosity.samples
    return [] if samples is None else _inside_cells(samples) + lost_film(samples) + _checkerboard(discrete, samples)
