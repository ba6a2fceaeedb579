"""Where slip walls and ports meet at such an angle that together they bar a direction which each nearly allows.

The velocity must then vanish there, but at a bend of θ it does so only like r^(θ/π). No mesh resolves that, and the
energy that is left in the last cell is about μ θ |u|², where the indicators see μ θ² |u|².
"""

import math

import numpy as np

from ..elements.reference_cell import face_corners, vertices
from ..meshes.curved.ridges import FLAT
from ..parallel.collectives import first_point
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from ..warnings import Diagnostic, SlightBend

#: A bend of less than this is warned of.
_SLIGHT = math.radians(25)
#: The energy over μ θ |u|², with a margin.
_ENERGY = 3.0


class Bends:
    """The vertices at which slip walls and ports bend. Arrays are indexed (cell, vertex).

    All ranks must make it together.
    """

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        geometry = discrete.geometry
        boundary = discrete.boundary
        d = discrete.dimension
        self._nodes = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
        partly_free = boundary.slip | boundary.port
        self._cells, self._facets = partly_free.nonzero()
        self._corners = face_corners(d + 1)[self._facets]
        normals = geometry.normals(partly_free, np.eye(d))
        across = normals[..., None] * normals[..., None, :]
        #: For each such facet and corner, the projector onto the directions in which u is given.
        self._given = np.where(boundary.slip[partly_free][:, None, None, None], across, np.eye(d) - across)
        self._counts = self._at_vertices(np.ones(self._corners.shape))
        self._near = self._counts > 0
        # Two projectors that differ by θ have a mean with the eigenvalue sin²(θ/2).
        self._values, self._directions = np.linalg.eigh(self._mean(self._given))
        angles = 2 * np.arcsin(np.sqrt(self._values.clip(0, 1)))
        # Facets that approximate a smooth wall meet at small angles too. Those are no bends: `faceting` reports them.
        on_curve = (
            self._at_vertices(np.repeat(discrete.boundary.gaps.per_facet[partly_free][:, None], d, axis=1))[self._near]
            > 0
        )
        false = 3 * discrete.boundary.gaps.kink(geometry.on_boundary) if geometry.order > 1 else math.pi
        is_true = (angles > np.where(on_curve, max(false, FLAT), FLAT)[:, None]) & (self._values < 0.75)
        self._angles = angles * is_true  # (such a cell and vertex, direction)

    def _at_vertices(self, values: np.ndarray) -> np.ndarray:
        """The sum over each vertex's facets, of values indexed (such a facet, corner, ...)."""
        shape = self._nodes.indices.shape
        size = math.prod(values.shape[2:])
        spread = np.zeros((*shape, size))
        np.add.at(spread, (self._cells[:, None], self._corners), values.reshape(*self._corners.shape, size))
        return self._nodes.read(self._nodes.add(spread)).reshape(*shape, *values.shape[2:])

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return (self._at_vertices(values)[self._near].T / self._counts[self._near]).T

    def errors(self, flow: Flow, data: np.ndarray | None = None) -> np.ndarray:
        """The energy error that the bends leave in each cell.

        `data` is the given velocity, indexed (cell, facet, i).
        """
        geometry = self.discrete.geometry
        d = self.discrete.dimension
        misses = np.einsum("vi,vik->vk", flow.values_at(vertices(d))[self._near], self._directions)
        if data is not None:  # the velocity that fits all the facets' data at a vertex
            wanted = self._mean((self._given @ data[self._cells, self._facets][:, None, :, None])[..., 0])
            misses -= np.einsum("vi,vik->vk", wanted, self._directions) / np.where(self._angles > 0, self._values, 1)
        squares = np.zeros(self._near.shape)
        squares[self._near] = (self._angles * misses**2).sum(axis=1)
        squares /= self._nodes.read(self._nodes.counts)
        return np.sqrt(_ENERGY * self.discrete.viscosity.in_cells * geometry.diameter ** (d - 2) * squares.sum(axis=1))

    def slight(self) -> str | None:
        """The first place where the bend is slight."""
        slight = ((self._angles > 0) & (self._angles < _SLIGHT)).any(axis=1)
        return first_point(self.discrete.comm, self.discrete.geometry.vertices[self._near][slight])


def bends_of(discrete: Discretisation) -> Bends | None:
    return Bends(discrete) if discrete.boundary.has_slip or discrete.boundary.has_port else None


def slight_bends(discrete: Discretisation) -> list[Diagnostic]:
    if (bends := bends_of(discrete)) is None or (where := bends.slight()) is None:
        return []
    return [
        SlightBend.about(
            "the boundary",
            f"at {where}, slip walls or ports meet at nearly, but not quite, a straight or a right angle. Any flow past"
            " such a bend sticks there more and more as the mesh is refined, so results drift slowly, by more than eta"
            " shows. Make the angle exact, or round the bend",
        )
    ]
