"""Turns UFL into a graph of operations.

A node has the axes of its expression's shape, and then one for each free index. The former get negative labels.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra

from .graph import Graph, Unsupported
from .leaves import Leaf, Source
from .operations import FUNCTIONS, Node

#: For some Functions, what stands in for their n-th derivatives, as a function of n. The 0-th is the value.
StandIns = Mapping[Function, Callable[[int], Any]]

_LOWERING = LowerCompoundAlgebra()


def _labels(expression: Any, first: int = 0) -> list[int]:
    return [*range(-1 - first, -1 - first - len(expression.ufl_shape), -1), *expression.ufl_free_indices]


class Translator:
    """Translates integrands on one mesh. Unless it `is_curved`, each cell is the straight one with the same corners."""

    def __init__(self, mesh: MeshGeometry, is_curved: bool, stand_ins: StandIns) -> None:
        self._mesh = mesh
        self._dimension = mesh.geometric_dimension
        self._stand_ins = stand_ins
        self._coordinates = Source.of(mesh.coordinates) if is_curved else Source.of_corners(self._dimension)
        self._sources: dict[Any, Source] = {}
        #: The nodes and their expressions, by id and side. The expressions are kept so that the ids stay theirs.
        self._done: dict[tuple[int, int], tuple[Node, Any]] = {}
        self._maps: dict[int, tuple[Node, Node, Node]] = {}
        self.graph = Graph(self._dimension, self._gradient_of_leaf)

    def value(self, expression: Any) -> Node:
        return self._node(expression, 0)

    def integrand(self, expression: Any, on_facets: bool) -> Node:
        """The expression, times the measure of the cell or facet over that of the reference one."""
        graph = self.graph
        scale = self._facet_scale(0) if on_facets else graph.function("Abs", self._map(0)[1])
        return graph.times(scale, self.value(expression))

    def _leaf(self, kind: str, source: Source, side: int, order: int) -> Node:
        """The derivatives of this `order` on the reference cell."""
        shape = source.shape + (self._dimension,) * order
        if order > source.element.degree:
            return self.graph.zero(shape)
        if order and source.element.family == "HDiv Trace":
            raise Unsupported("the gradient of a function on the facets")
        return self.graph.node(kind, (), Leaf(source, side, order), shape)

    def _map(self, side: int) -> tuple[Node, Node, Node]:
        """The Jacobian J of the map from the reference cell, its determinant, and its inverse."""
        if side not in self._maps:
            jacobian = self._leaf("position", self._coordinates, side, 1)
            self._maps[side] = jacobian, self.graph.determinant(jacobian), self.graph.inverse(jacobian)
        return self._maps[side]

    def _outwards(self, side: int) -> Node:
        """The gradient of the barycentric coordinate that vanishes on the facet, with its sign changed."""
        return self.graph.dot(self.graph.node("outwards", (), side, (self._dimension,)), self._map(side)[2])

    def _facet_scale(self, side: int) -> Node:
        return self.graph.times(self.graph.function("Abs", self._map(side)[1]), self.graph.norm(self._outwards(side)))

    def _gradient_of_leaf(self, node: Node) -> Node:
        if not isinstance(node.parameter, Leaf):
            return self.graph.zero((*node.shape, self._dimension))
        source, side, order = node.parameter
        if node.kind == "position" and not order:
            return self.graph.identity
        return self.graph.dot(self._leaf(node.kind, source, side, order + 1), self._map(side)[2])

    def _stand_in(self, function: Function, side: int, order: int) -> Node:
        node = self._node(self._stand_ins[function](order), side)
        self.graph.set_gradient(node, lambda: self._stand_in(function, side, order + 1))
        return node

    def _field(self, field: Any, side: int) -> Node:
        space = field.function_space()
        if space.mesh() is not self._mesh:
            raise Unsupported("a function on another mesh, or in a mixed space")
        if field not in self._sources:
            self._sources[field] = Source.of(field)
        source = self._sources[field]
        kind = "function" if isinstance(field, Function) else "trial" if field.number() else "test"
        leaf = self._leaf(kind, source, side, 0)
        if not source.is_piola:
            return leaf
        jacobian, determinant, _ = self._map(side)
        return self.graph.dot(self.graph.function("Division", jacobian, determinant), leaf)

    def _terminal(self, expression: Any, side: int) -> Node:
        graph = self.graph
        match expression:
            case Constant():
                return graph.literal(expression.values().reshape(expression.ufl_shape))
            case classes.Zero():
                return graph.zero(expression.ufl_shape + expression.ufl_index_dimensions)
            case classes.ScalarValue():
                return graph.literal(float(expression))
            case classes.Identity():
                return graph.literal(np.eye(expression.ufl_shape[0]))
            case Function() if expression.ufl_element().family() == "Real":
                return graph.literal(expression.dat.data_ro.reshape(expression.ufl_shape))
            case Function() if expression in self._stand_ins:
                return self._stand_in(expression, side, 0)
            case Function() | classes.Argument():
                return self._field(expression, side)
            case classes.SpatialCoordinate():
                return self._leaf("position", self._coordinates, side, 0)
            case classes.FacetNormal():
                return graph.function("Division", self._outwards(side), graph.norm(self._outwards(side)))
            case classes.CellDiameter() | classes.MaxCellEdgeLength():
                return graph.node("diameter", (), side, ())
            case classes.CellVolume():
                return graph.node("volume", (), side, ())
            case classes.FacetArea() if self._coordinates.element.degree == 1:
                return graph.times(1 / math.factorial(self._dimension - 1), self._facet_scale(side))
        raise Unsupported(f"UFL's {type(expression).__name__}")

    def _node(self, expression: Any, side: int) -> Node:
        key = id(expression), side
        if key not in self._done:
            translate = self._terminal if isinstance(expression, classes.Terminal) else self._operator
            self._done[key] = translate(expression, side), expression
        return self._done[key][0]

    def _indexed(self, tensor: Any, indices: Any, result: list[int], side: int) -> Node:
        graph = self.graph
        node = self._node(tensor, side)
        labels = _labels(tensor)
        fixed = {labels[axis]: int(i) for axis, i in enumerate(indices) if isinstance(i, classes.FixedIndex)}
        kept = [label for label in labels if label not in fixed]
        node = graph.pick(graph.permute(node, labels, [*fixed, *kept]), tuple(fixed.values()))
        named = [i.count() for i in indices if not isinstance(i, classes.FixedIndex)] + list(tensor.ufl_free_indices)
        while len(named) > len(result):  # an index is repeated, so take the diagonal
            axis = next(axis for axis, label in enumerate(named) if label in named[:axis])
            label, named[axis] = named[axis], -1
            diagonal = graph.literal(np.eye(node.shape[axis]))
            node = graph.contract(node, named, diagonal, [label, -1], named[:axis] + named[axis + 1 :])
            del named[axis]
        return graph.permute(node, named, result)

    def _operator(self, expression: Any, side: int) -> Node:
        graph = self.graph
        name = type(expression).__name__
        first, last = expression.ufl_operands[0], expression.ufl_operands[-1]
        node = functools.partial(self._node, side=side)
        if name in FUNCTIONS:
            return graph.function(name, *map(node, expression.ufl_operands))
        result = _labels(expression)
        rank = len(first.ufl_shape)
        match name:
            case "Sum":
                return graph.add(node(first), node(last))
            case "Product" | "Inner":
                return graph.contract(node(first), _labels(first), node(last), _labels(last), result)
            case "Outer":
                return graph.contract(node(first), _labels(first), node(last), _labels(last, rank), result)
            case "Dot":
                summed = -99
                left, right = _labels(first), _labels(last, rank - 2)
                left[rank - 1] = right[0] = summed
                return graph.contract(node(first), left, node(last), right, result)
            case "Indexed":
                return self._indexed(first, last, result, side)
            case "ComponentTensor":
                return graph.permute(node(first), _labels(first), [*(i.count() for i in last), *result[len(last) :]])
            case "IndexSum":
                return graph.total(node(first), _labels(first).index(last[0].count()))
            case "ListTensor":
                return graph.stack([node(part) for part in expression.ufl_operands])
            case "Transposed":
                return graph.permute(node(first), _labels(first), [-2, -1, *result[2:]])
            case "Grad":
                return graph.permute(graph.gradient(node(first)), [*_labels(first), -1 - rank], result)
            case "Div":
                labels = [*_labels(first), -1 - rank]
                return graph.contract(graph.gradient(node(first)), labels, graph.identity, [-rank, -1 - rank], result)
            case "PositiveRestricted" | "NegativeRestricted":
                return self._node(first, int(name == "NegativeRestricted"))
            case "Variable" | "Conj" | "Real":
                return node(first)
            case "Determinant" | "Inverse" | "Cofactor" if first.ufl_shape[0] in (2, 3):
                of_matrix = {"Determinant": graph.determinant, "Inverse": graph.inverse, "Cofactor": graph.cofactors}
                return of_matrix[name](node(first))
            case "VariableDerivative":
                return node(expand_derivatives(expression))
        if isinstance(expression, classes.CompoundTensorOperator | classes.CompoundDerivative):
            lowered = ufl.as_ufl(_LOWERING(expression, *expression.ufl_operands))
            if type(lowered) is not type(expression):
                return node(lowered)
        raise Unsupported(f"UFL's {name}")
