"""The leaves of an integrand: functions, their derivatives and the cells' shapes, at a rule's points."""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..backend.spaces import is_macro, nodes_with_halo, owned_cell_count, owned_node_count, space_on
from ..elements import reference_cell
from ..elements.reduced_element import REDUCED
from ..elements.reference_cell import Element
from .graph import Unsupported
from .operations import Node

_PLAIN = ("Lagrange", "Discontinuous Lagrange", "HDiv Trace", "Crouzeix-Raviart")
_PIOLA = ("Raviart-Thomas", "Brezzi-Douglas-Marini", REDUCED)


@dataclass(frozen=True, eq=False)
class Source:
    """A Function, a test or a trial function; or None, for the corners of the cells."""

    field: Any
    #: The element of each component; or of them all, if it `is_piola`.
    element: Element
    shape: tuple[int, ...]
    is_piola: bool = False

    @classmethod
    def of(cls, field: Any) -> "Source":
        whole = field.ufl_element()
        own = (whole.sub_elements or [whole])[0]
        is_piola = own is whole and own.family() in _PIOLA
        is_plain = whole.family() in _PLAIN and not getattr(whole, "symmetry", dict)()
        space = field.function_space()
        if not (is_piola or is_plain) or not hasattr(own, "variant") or own.variant() and is_macro(space):
            raise Unsupported(f"a function in {whole.shortstr()}")
        element = Element(own.family(), space.mesh().geometric_dimension, own.degree(), own.variant())
        return cls(field, element, field.ufl_shape, is_piola)

    @classmethod
    def of_corners(cls, dimension: int) -> "Source":
        return cls(None, Element("Lagrange", dimension, 1), (dimension,))


class Leaf(NamedTuple):
    """The derivatives of one order on the reference cell. `side` is 1 for the second cell of an interior facet."""

    source: Source
    side: int
    order: int


class Rule(NamedTuple):
    """The quadrature rule that Firedrake would take."""

    dimension: int
    on_facets: bool
    degree: int

    @property
    def weights(self) -> np.ndarray:
        return reference_cell.default_quadrature(self.dimension - self.on_facets, self.degree)[1]

    @property
    def points(self) -> np.ndarray:
        """In the reference cell, indexed (facet, point, coordinate). A cell's rule has one "facet"."""
        d = self.dimension
        points = reference_cell.default_quadrature(d - self.on_facets, self.degree)[0]
        if not self.on_facets:
            return points[None]
        return reference_cell.barycentric(points).T @ reference_cell.vertices(d)[reference_cell.face_corners(d + 1)]


@functools.cache
def _tabulated(element: Element, rule: Rule, order: int) -> dict[tuple[int, ...], np.ndarray]:
    """FIAT's tables up to this order, at the points of one facet after the other."""
    d = rule.dimension
    if element.family == "HDiv Trace":
        if not rule.on_facets:
            raise Unsupported("a function on the facets, in a cell")
        points = reference_cell.default_quadrature(d - 1, rule.degree)[0]
        return {(0,) * d: np.hstack([element.facet_values(facet, points) for facet in range(d + 1)])}
    return element.derivatives(order, rule.points.reshape(-1, d))


@functools.cache
def table(element: Element, rule: Rule, order: int) -> np.ndarray:
    """The derivatives of the basis, indexed (facet, [component and] directions, point, function).

    A cell's rule has one "facet". Derivatives that are constant have one point.
    """
    d = rule.dimension
    known = _tabulated(element, rule, order)
    counts = (tuple(np.bincount(axes, minlength=d).tolist()) for axes in itertools.product(range(d), repeat=order))
    values = np.stack([known[count] for count in counts], axis=-2)
    values = values.reshape(len(values), -1, d + 1 if rule.on_facets else 1, len(rule.weights)).transpose(2, 1, 3, 0)
    if not order:  # then a coordinate that is constant on a facet is exact there
        values = reference_cell.tidy(values)
    return np.ascontiguousarray(values[:, :, :1] if order == element.degree else values)


class Entities(NamedTuple):
    """Cells or facets, each as the cells on its sides and its number in each of those; indexed (side, entity)."""

    cells: np.ndarray
    facets: np.ndarray

    def chosen(self, which: np.ndarray | slice) -> "Entities":
        return Entities(self.cells[:, which], self.facets[:, which])

    @property
    def size(self) -> int:
        return self.cells.shape[1]


class LocalMesh:
    """The cells that this rank has, with its halo, and the cells and facets that it owns. All ranks must make it."""

    def __init__(self, mesh: MeshGeometry) -> None:
        self.mesh = mesh
        self.dimension = mesh.geometric_dimension
        coordinates = mesh.coordinates
        #: The dofs of the coordinates, indexed (cell, node, coordinate).
        self.coordinates = coordinates.dat.data_ro_with_halos[nodes_with_halo(coordinates.function_space())]
        at_corners = Source.of(coordinates).element.values(reference_cell.vertices(self.dimension)).T
        self.corners = np.where(abs(at_corners - at_corners.round()) < 1e-11, at_corners.round(), at_corners)
        self.corners = self.corners @ self.coordinates
        cells = np.arange(owned_cell_count(mesh))[None]
        #: For each of UFL's types of integral.
        self.entities = {"cell": Entities(cells, 0 * cells), **self._facets()}

    def _facets(self) -> dict[str, Entities]:
        space = space_on(self.mesh, "HDiv Trace", 0)
        numbers = nodes_with_halo(space).ravel()
        owned = np.flatnonzero(numbers < owned_node_count(space))
        owned = owned[np.argsort(numbers[owned], kind="stable")]  # so the two sides of a facet follow each other
        first = np.flatnonzero(np.diff(numbers[owned]) == 0)
        places = {
            "interior_facet": owned[np.stack([first, first + 1])],
            "exterior_facet": np.delete(owned, np.append(first, first + 1))[None],
        }
        found = {}
        for kind, own in places.items():
            entities = Entities(*np.divmod(own, self.dimension + 1))
            found[kind] = entities.chosen(np.lexsort(entities.facets))  # then most batches need one table a side
        return found

    @cached_property
    def diameter(self) -> np.ndarray:
        first, second = reference_cell.edge_corners(self.dimension + 1).T
        return np.linalg.norm(self.corners[:, first] - self.corners[:, second], axis=2).max(axis=1)

    @cached_property
    def volume(self) -> np.ndarray:
        return abs(np.linalg.det(self.corners[:, 1:] - self.corners[:, :1])) / math.factorial(self.dimension)


class Batch:
    """Some cells or facets, with a rule. `dofs` has those of each Function, with its halo."""

    def __init__(self, local: LocalMesh, entities: Entities, rule: Rule, dofs: dict[Source, np.ndarray]) -> None:
        self._local = local
        self.entities = entities
        self._rule = rule
        self._dofs = dofs
        self._in_cells: dict[tuple[Source, int], np.ndarray] = {}
        #: For each side, the facet numbers that occur, each with the entities that have it.
        self.groups: list[list[tuple[int, Any]]] = [
            [(own[0], slice(None))]
            if (own == own[0]).all()
            else [(f, np.flatnonzero(own == f)) for f in set(own.tolist())]
            for own in entities.facets
        ]

    def nodes(self, source: Source, side: int) -> np.ndarray:
        """The local numbers of the nodes, indexed (entity, node)."""
        return nodes_with_halo(source.field.function_space())[self.entities.cells[side]]

    def _origin(self, side: int) -> np.ndarray:
        """A corner of each cell or facet. Positions are taken from there, so that a small cell keeps its digits."""
        corner = (self.entities.facets[side] == 0) * self._rule.on_facets
        return self._local.corners[self.entities.cells[side], corner.astype(int)]

    def _coefficients(self, node: Node) -> np.ndarray:
        """The dofs, indexed (component, function, entity)."""
        source, side, _ = node.parameter
        if (source, side) not in self._in_cells:
            if node.kind == "position":
                everywhere = self._local.corners if source.field is None else self._local.coordinates
                dofs = everywhere[self.entities.cells[side]] - self._origin(side)[:, None]
            else:
                dofs = self._dofs[source][self.nodes(source, side)]
            self._in_cells[source, side] = np.ascontiguousarray(dofs.reshape(*dofs.shape[:2], -1).T)
        return self._in_cells[source, side]

    def values(self, node: Node) -> np.ndarray:
        """The array of a leaf that is no test or trial function."""
        if node.kind == "outwards":
            normals = -reference_cell.hat_gradients(self._local.dimension).T
            return normals[:, None, None, self.entities.facets[node.parameter]]
        if node.kind in ("diameter", "volume"):
            return getattr(self._local, node.kind)[None, None, self.entities.cells[node.parameter]]
        source, side, order = node.parameter
        dofs = self._coefficients(node)
        tables = table(source.element, self._rule, order)
        points = tables.shape[2]
        tables = tables.reshape(len(tables), -1, tables.shape[3])
        groups = self.groups[side]
        if len(groups) == 1:
            values = tables[groups[0][0]] @ dofs
        else:
            values = np.empty((len(dofs), tables.shape[1], self.entities.size))
            for facet, own in groups:
                values[..., own] = tables[facet] @ dofs[..., own]
        if node.kind == "position" and not order:
            values += self._origin(side).T[:, None]
        return values.reshape(*node.shape, 1, points, self.entities.size)

    def moments(self, node: Node, factor: np.ndarray) -> np.ndarray:
        """The integrals of `factor` against the test function's leaf, indexed (entity, node, component)."""
        source, side, order = node.parameter
        weighted = table(source.element, self._rule, order) * self._rule.weights[:, None]
        if factor.shape[-2] == 1:
            weighted = weighted.sum(axis=2, keepdims=True)
        weighted = weighted.reshape(len(weighted), -1, weighted.shape[3]).swapaxes(1, 2)
        factor = np.broadcast_to(factor, (*factor.shape[:-1], self.entities.size))
        factor = factor.reshape(-1, weighted.shape[2], self.entities.size)
        moments = np.empty((len(factor), weighted.shape[1], self.entities.size))
        for facet, own in self.groups[side]:
            moments[..., own] = weighted[facet] @ factor[..., own]
        return moments.T
