"""Builds an integrand from operations, each only once, and differentiates it.

An axis is named by a label, which may be any integer. What is known beforehand is worked out at once.
"""

import functools
import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .operations import Node, evaluated

Labels = Sequence[int]


class Unsupported(Exception):
    """A form has a part that only Firedrake's kernels know. The message names it."""


@functools.cache
def _letters(first: tuple[int, ...], second: tuple[int, ...], result: tuple[int, ...]) -> tuple[str, str, str]:
    names = dict(zip(dict.fromkeys(first + second), string.ascii_letters, strict=False))
    a, b, c = ("".join(names[label] for label in labels) for labels in (first, second, result))
    return a, b, c


class Graph:
    """`gradient_of_leaf` differentiates the leaves that its caller has added."""

    def __init__(self, dimension: int, gradient_of_leaf: Callable[[Node], Node]) -> None:
        self.dimension = dimension
        self._gradient_of_leaf = gradient_of_leaf
        #: All nodes, each after its operands.
        self.nodes: dict[tuple, Node] = {}
        self._gradients: dict[Node, Node] = {}
        self._given_gradients: dict[Node, Callable[[], Node]] = {}
        self._one = self.literal(1.0)
        self.identity = self.literal(np.eye(dimension))

    def node(self, kind: str, operands: tuple[Node, ...], parameter: Any, shape: tuple[int, ...]) -> Node:
        key = kind, operands, parameter
        if (known := self.nodes.get(key)) is not None:
            return known
        if operands and all(operand.kind == "literal" for operand in operands):
            with np.errstate(all="ignore"):
                return self.literal(evaluated(kind, parameter, [each.parameter for each in operands])[..., 0, 0, 0])
        node = self.nodes[key] = Node(kind, operands, parameter, shape)
        return node

    def literal(self, value: Any) -> Node:
        array = np.asarray(value, dtype=float)
        key = "literal", array.shape, array.tobytes()
        if key not in self.nodes:
            self.nodes[key] = Node("literal", (), array[..., None, None, None], array.shape)
        return self.nodes[key]

    def zero(self, shape: tuple[int, ...]) -> Node:
        return self.literal(np.zeros(shape))

    def add(self, a: Node, b: Node) -> Node:
        if a.is_zero or b.is_zero:
            return b if a.is_zero else a
        return self.node("add", (a, b), None, a.shape)

    def permute(self, a: Node, labels: Labels, result: Labels) -> Node:
        order = tuple(labels.index(label) for label in result)
        if order == tuple(range(len(order))):
            return a
        return self.node("permute", (a,), order, tuple(a.shape[axis] for axis in order))

    def contract(self, a: Node, first: Labels, b: Node, second: Labels, result: Labels) -> Node:
        """The product, summed over the labels that `result` lacks. Both factors must have each of those."""
        sizes = dict(zip((*first, *second), a.shape + b.shape, strict=True))
        shape = tuple(sizes[label] for label in result)
        if a.is_zero or b.is_zero:
            return self.zero(shape)
        for unit, own, other, labels in ((a, first, b, second), (b, second, a, first)):
            if unit is self._one:
                return self.permute(other, labels, result)
            if unit is self.identity and len(kept := [label for label in own if label not in labels]) == 1:
                (summed,) = set(own) - set(kept)
                if summed not in result:
                    return self.permute(other, [kept[0] if label == summed else label for label in labels], result)
        return self.node("contract", (a, b), _letters(tuple(first), tuple(second), tuple(result)), shape)

    def times(self, scalar: Node | float, a: Node) -> Node:
        axes = range(len(a.shape))
        return self.contract(scalar if isinstance(scalar, Node) else self.literal(scalar), (), a, axes, axes)

    def dot(self, a: Node, b: Node) -> Node:
        """The sum over the last axis of `a` and the first of `b`."""
        first = range(len(a.shape))
        second = range(first[-1], first[-1] + len(b.shape))
        return self.contract(a, first, b, second, (*first[:-1], *second[1:]))

    def total(self, a: Node, axis: int) -> Node:
        """The sum over one axis. That of a product is taken as the product is formed."""
        if a.kind == "contract":
            first, second, result = ([ord(letter) for letter in letters] for letters in a.parameter)
            if (summed := result.pop(axis)) in first and summed in second:
                return self.contract(a.operands[0], first, a.operands[1], second, result)
        axes = range(len(a.shape))
        return self.contract(a, axes, self.literal(np.ones(a.shape[axis])), [axis], [i for i in axes if i != axis])

    def pick(self, a: Node, index: tuple[int, ...]) -> Node:
        """The entry with this index along the first axes."""
        if not index:
            return a
        if a.kind == "stack":
            return self.pick(a.operands[index[0]], index[1:])
        return self.node("pick", (a,), index, a.shape[len(index) :])

    def stack(self, parts: Sequence[Node]) -> Node:
        return self.node("stack", tuple(parts), None, (len(parts), *parts[0].shape))

    def function(self, name: str, *operands: Node) -> Node:
        """One of the `FUNCTIONS`. An operand is a scalar, or has the result's shape."""
        first, last = operands[0], operands[-1]
        if name == "Division" and (first.has_test or first.is_zero or last is self._one) and not last.is_zero:
            return self.times(self.power(last, -1), first)
        if any(operand.has_test for operand in operands):
            raise Unsupported(f"the test function in a {name}")
        if name == "Power" and last.kind == "literal":
            return self.power(first, last.parameter.item())
        if name == "Conditional" and (first.kind == "literal" or operands[1] is last):
            return last if first.is_zero else operands[1]
        return self.node(name, operands, None, max((operand.shape for operand in operands), key=len))

    def power(self, a: Node, exponent: float) -> Node:
        return a if exponent == 1 else self.node("power", (a,), exponent, a.shape) if exponent else self._one

    def norm(self, vector: Node) -> Node:
        return self.function("Sqrt", self.dot(vector, vector))

    def cofactors(self, matrix: Node) -> Node:
        size = matrix.shape[0]

        def cofactor(i: int, j: int) -> Node:
            if size == 2:
                return self.times((-1) ** (i + j), self.pick(matrix, (1 - i, 1 - j)))
            a, b, c, d = (self.pick(matrix, ((i + k) % 3, (j + n) % 3)) for k in (1, 2) for n in (1, 2))
            return self.add(self.times(a, d), self.times(-1, self.times(b, c)))

        return self.stack([self.stack([cofactor(i, j) for j in range(size)]) for i in range(size)])

    def determinant(self, matrix: Node) -> Node:
        return self.dot(self.pick(matrix, (0,)), self.pick(self.cofactors(matrix), (0,)))

    def inverse(self, matrix: Node) -> Node:
        adjugate = self.permute(self.cofactors(matrix), (0, 1), (1, 0))
        return self.function("Division", adjugate, self.determinant(matrix))

    def gradient(self, a: Node) -> Node:
        """The gradient in space. It has one more axis, at the end."""
        if a not in self._gradients:
            self._gradients[a] = self._given_gradients[a]() if a in self._given_gradients else self._gradient(a)
        return self._gradients[a]

    def set_gradient(self, a: Node, gradient: Callable[[], Node]) -> None:
        """Take this in place of the true gradient, when that is first wanted."""
        self._given_gradients[a] = gradient

    def _gradient(self, a: Node) -> Node:
        operands = a.operands
        if a.kind in ("literal", "Sign"):
            return self.zero((*a.shape, self.dimension))
        if not operands:
            return self._gradient_of_leaf(a)
        if a.kind == "Conditional":
            return self.function(a.kind, operands[0], *map(self.gradient, operands[1:]))
        slopes = [self.gradient(operand) for operand in operands]
        match a.kind:
            case "add":
                return self.add(*slopes)
            case "stack":
                return self.stack(slopes)
            case "pick":
                return self.pick(slopes[0], a.parameter)
            case "permute":
                return self.permute(slopes[0], range(len(a.shape) + 1), (*a.parameter, len(a.shape)))
            case "MaxValue" | "MinValue":
                is_first = self.function("GT" if a.kind == "MaxValue" else "LT", *operands)
                return self.function("Conditional", is_first, *slopes)
            case "contract":
                first, second, result = ([ord(letter) for letter in letters] for letters in a.parameter)
                left = self.contract(slopes[0], [*first, 0], operands[1], second, [*result, 0])
                return self.add(left, self.contract(operands[0], first, slopes[1], [*second, 0], [*result, 0]))
        gradient = self.zero((*a.shape, self.dimension))
        for place, (operand, slope) in enumerate(zip(operands, slopes, strict=True)):
            if not slope.is_zero:  # the chain rule
                outer = self._partial(a, place)
                labels = range(len(outer.shape)), (*range(len(operand.shape)), -1), (*range(len(a.shape)), -1)
                gradient = self.add(gradient, self.contract(outer, labels[0], slope, *labels[1:]))
        return gradient

    def _partial(self, a: Node, place: int) -> Node:
        """The derivative of a function with respect to its operand at `place`."""
        first, last = a.operands[0], a.operands[-1]
        function, times, power = self.function, self.times, self.power

        def one_and(sign: int, value: Node) -> Node:
            """1 ± value²."""
            return self.add(self._one, times(sign, power(value, 2)))

        def bessel(step: int) -> Node:
            return function(a.kind, self.add(first, self.literal(step)), last)

        match a.kind, place:
            case "power", _:
                return times(a.parameter, power(first, a.parameter - 1))
            case "Power", 0:
                return times(last, function("Power", first, self.add(last, self.literal(-1))))
            case "Power", 1:
                return times(function("Ln", first), a)
            case "Division", 0:
                return power(last, -1)
            case "Division", 1:
                return times(-1, function("Division", a, last))
            case "Atan2", _:
                square = self.add(power(first, 2), power(last, 2))
                return function("Division", times(-1, first) if place else last, square)
            case "BesselJ" | "BesselY", 1:
                return times(0.5, self.add(bessel(-1), times(-1, bessel(1))))
            case "BesselI" | "BesselK", 1:
                return times(0.5 if a.kind == "BesselI" else -0.5, self.add(bessel(-1), bessel(1)))
        derivatives: dict[str, Callable[[], Node]] = {
            "Sqrt": lambda: times(0.5, power(a, -1)),
            "Exp": lambda: a,
            "Ln": lambda: power(first, -1),
            "Sin": lambda: function("Cos", first),
            "Cos": lambda: times(-1, function("Sin", first)),
            "Tan": lambda: one_and(1, a),
            "Sinh": lambda: function("Cosh", first),
            "Cosh": lambda: function("Sinh", first),
            "Tanh": lambda: power(function("Cosh", first), -2),
            "Asin": lambda: power(one_and(-1, first), -0.5),
            "Acos": lambda: times(-1, power(one_and(-1, first), -0.5)),
            "Atan": lambda: power(one_and(1, first), -1),
            "Erf": lambda: times(2 / math.sqrt(math.pi), function("Exp", times(-1, power(first, 2)))),
            "Abs": lambda: function("Sign", first),
        }
        if a.kind not in derivatives:
            raise Unsupported(f"the derivative of a {a.kind}")
        return derivatives[a.kind]()
