"""Turns UFL into a program."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import LowerCompoundAlgebra

from ..meshes.geometry import Geometry
from .points import FUNCTIONS
from .polynomials import NotEnclosable, Polynomial, components
from .program import Program, Step

#: The signs of left − right for which a comparison holds.
_SIGNS = {
    classes.LT: (-1,),
    classes.LE: (-1, 0),
    classes.EQ: (0,),
    classes.NE: (-1, 1),
    classes.GE: (0, 1),
    classes.GT: (1,),
}
_LOGIC = {
    classes.AndCondition: "and",
    classes.OrCondition: "or",
    classes.NotCondition: "not",
    classes.Conditional: "select",
}
_LOWERING = LowerCompoundAlgebra()


class _Builder:
    """Collects steps, each only once, and folds the constant ones."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._known: dict[Step, int] = {}

    def step(self, name: str, *operands: int, parameter: Any = None) -> int:
        step = Step(name, operands, parameter)
        if name in FUNCTIONS and None not in (values := [self.value(operand) for operand in operands]):
            with np.errstate(all="ignore"):
                return self.constant(FUNCTIONS[name](*map(np.float64, values), *[parameter] * (parameter is not None)))
        if step not in self._known:
            self._known[step] = len(self.steps)
            self.steps.append(step)
        return self._known[step]

    def constant(self, value: Any) -> int:
        return self.step("constant", parameter=float(value))

    def value(self, index: int) -> float | None:
        return self.steps[index].parameter if self.steps[index].name == "constant" else None

    def scale(self, a: int, factor: float) -> int:
        if (step := self.steps[a]).name == "scale":
            a = step.operands[0]
            factor = factor * step.parameter
        return self.constant(0) if factor == 0 else a if factor == 1 else self.step("scale", a, parameter=factor)

    def shift(self, a: int, amount: float) -> int:
        step = self.steps[a]
        # UFL lacks erfc, asinh and atanh, and their usual spellings lose digits. So those are recognised.
        if step.name == "scale" and step.parameter == -amount and self.steps[step.operands[0]].name == "erf":
            return self.scale(self.step("erfc", *self.steps[step.operands[0]].operands), amount)
        return self.step("shift", a, parameter=amount) if amount else a

    def add(self, a: int, b: int) -> int:
        for first, second in ((a, b), (b, a)):
            if (value := self.value(first)) is not None:
                return self.shift(second, value)
        return self.step("add", *sorted((a, b)))

    def subtract(self, a: int, b: int) -> int:
        return self.add(a, self.scale(b, -1.0))

    def multiply(self, a: int, b: int) -> int:
        for first, second in ((a, b), (b, a)):
            if (value := self.value(first)) is not None:
                return self.scale(second, value)
        return self.power(a, 2.0) if a == b else self.step("multiply", *sorted((a, b)))

    def divide(self, a: int, b: int) -> int:
        for signed, size in ((a, b), (b, a)):
            if self.steps[size] == Step("abs", (signed,)):
                return self.step("select", self.step("test", signed, parameter=(0, 1)), *map(self.constant, (1, -1)))
        return self.multiply(a, self.power(b, -1.0))

    def power(self, a: int, exponent: float) -> int:
        return a if exponent == 1 else self.step("power", a, parameter=exponent) if exponent else self.constant(1)

    def log(self, a: int) -> int:
        for term in self.steps[a].operands if self.steps[a].name in ("add", "multiply") else ():
            if a == self.add(term, self.power(self.shift(self.power(term, 2.0), 1.0), 0.5)):
                return self.step("asinh", term)
            for inner in self.steps[term].operands if self.steps[term].name == "shift" else ():
                if a == self.divide(self.shift(inner, 1.0), self.shift(self.scale(inner, -1.0), 1.0)):
                    return self.scale(self.step("atanh", inner), 2.0)
        return self.step("log", a)

    def atan2(self, y: int, x: int) -> int:
        for angle in self.steps[self.scale(y, -1.0)].operands[:1]:  # how Mod is spelt in UFL
            if (y, x) == tuple(self.scale(self.step(name, angle), -1.0) for name in ("sin", "cos")):
                return self.step("wrap", angle)
        return self.step("atan2", y, x)

    def maximum(self, a: int, b: int) -> int:
        return self.step("max", self.subtract(a, b), a, b)


class _Translator(_Builder):
    """Walks UFL. `indices` holds the value of each free index."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry
        #: The component of the test function that is 1, while the others are 0.
        self.tested: tuple[int, ...] = ()
        self._done: dict[tuple, int] = {}
        #: The keys in `_done` of the nodes that hold the test function.
        self._keys_with_test: set[tuple] = set()
        #: How often such a node has been visited.
        self._test_visits = 0
        #: The keys hold the ids of nodes, so the expressions must stay alive.
        self._alive: list[Any] = []
        self._lowered: dict[int, Any] = {}
        self._polynomials: dict[Any, list[Polynomial]] = {}
        self._slopes: dict[tuple[int, int], int] = {}

    def outputs(self, expression: Any) -> list[int]:
        self._done = {key: index for key, index in self._done.items() if key not in self._keys_with_test}
        self._alive.append(expression)
        return [self.scalar(expression, component, {}) for component in np.ndindex(expression.ufl_shape)]

    def scalar(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[index] for index in free))
        if key not in self._done or isinstance(node, classes.Condition):
            translate = self._terminal if isinstance(node, classes.Terminal) else self._tensor
            before = self._test_visits
            self._done[key] = translate(node, component, indices)
            if self._test_visits > before or isinstance(node, classes.Argument):
                self._keys_with_test.add(key)
        self._test_visits += key in self._keys_with_test
        return self._done[key]

    def _polynomial(self, node: Any, index: int) -> int:
        if isinstance(node, Function) and node not in self._polynomials:
            self._polynomials[node] = components(node, self.geometry)
        elif node not in self._polynomials:
            self._polynomials[node] = [Polynomial(0, part[..., None]) for part in self._geometric(node)]
        return self.step("polynomial", parameter=self._polynomials[node][index])

    @functools.cached_property
    def _normal(self) -> Any:
        return expand_derivatives(self.geometry.mapping.wall_normal)

    @functools.cached_property
    def _inverse_gradient(self) -> Any:
        return expand_derivatives(ufl.inv(self.geometry.mapping.gradient))

    def _slope(self, index: int, axis: int) -> int:
        """The derivative, in the straight cell, of a step that is rational in polynomials."""
        if (index, axis) not in self._slopes:
            name, operands, parameter = self.steps[index]
            slopes = [self._slope(operand, axis) for operand in operands]
            if name == "polynomial" and parameter.degree:
                slope = self.step(name, parameter=parameter.derivative(self.geometry, axis))
            elif name == "multiply":
                slope = self.add(self.multiply(slopes[0], operands[1]), self.multiply(operands[0], slopes[1]))
            elif name == "power":
                slope = self.multiply(self.scale(self.power(operands[0], parameter - 1), parameter), slopes[0])
            else:
                slope = functools.reduce(self.add, slopes, self.constant(0))
            self._slopes[index, axis] = self.scale(slope, parameter) if name == "scale" else slope
        return self._slopes[index, axis]

    def _derivative(self, index: int, axis: int) -> int:
        """The derivative of a step along an axis of space, also in a curved cell."""
        if self.geometry.order == 1:
            return self._slope(index, axis)
        factors = [self.scalar(self._inverse_gradient, (b, axis), {}) for b in range(self.geometry.dimension)]
        return functools.reduce(self.add, (self.multiply(self._slope(index, b), f) for b, f in enumerate(factors)))

    def _geometric(self, node: Any) -> list[np.ndarray]:
        """Each component of a quantity that is constant in each cell or on each facet, indexed (cell, facet)."""
        geometry = self.geometry
        if isinstance(node, classes.FacetNormal):
            return list(np.moveaxis(geometry.normal, 2, 0))
        if isinstance(node, classes.FacetArea):
            return [geometry.facet_area]
        if isinstance(node, classes.CellDiameter | classes.MaxCellEdgeLength | classes.CellVolume):
            return [(geometry.volume if isinstance(node, classes.CellVolume) else geometry.diameter)[:, None]]
        raise NotEnclosable(f"UFL's {type(node).__name__}")

    def _terminal(self, node: Any, component: tuple[int, ...], _: dict[int, int]) -> int:
        index = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if isinstance(node, Constant):
            return self.constant(node.values()[index])
        if isinstance(node, classes.Zero | classes.ScalarValue):
            return self.constant(float(node) if isinstance(node, classes.ScalarValue) else 0)
        if isinstance(node, classes.Identity | classes.PermutationSymbol):
            return self.constant(float(node[component]))
        if isinstance(node, classes.Argument):
            return self.constant(component == self.tested)
        if isinstance(node, classes.SpatialCoordinate):
            return self.step("coordinate", parameter=index)
        if isinstance(node, classes.FacetNormal) and self.geometry.order > 1:
            return self.scalar(self._normal, component, {})
        return self._polynomial(node, index)

    def _lower(self, node: Any) -> Any:
        """Rewrite one node in index notation. Rewriting the whole expression at once would copy all its data."""
        if id(node) not in self._lowered:
            is_derivative = isinstance(node, classes.Derivative)
            self._lowered[id(node)] = expand_derivatives(node) if is_derivative else _LOWERING(node, *node.ufl_operands)
        return self._lowered[id(node)]

    def _tensor(self, node: Any, component: tuple[int, ...], indices: dict[int, int]) -> int:
        first, last = node.ufl_operands[0], node.ufl_operands[-1]
        if isinstance(node, classes.Indexed):
            place = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in last)
            return self.scalar(first, tuple(place), indices)
        if isinstance(node, classes.ComponentTensor):
            return self.scalar(first, (), indices | {i.count(): c for i, c in zip(last, component, strict=True)})
        if isinstance(node, classes.IndexSum):
            terms = (self.scalar(first, component, indices | {last[0].count(): i}) for i in range(node.dimension()))
            return functools.reduce(self.add, terms)
        if isinstance(node, classes.ListTensor):
            return self.scalar(node.ufl_operands[component[0]], component[1:], indices)
        if isinstance(node, classes.Variable | classes.Conj | classes.Real):
            return self.scalar(first, component, indices)
        if isinstance(node, classes.Grad):
            while isinstance(first, classes.Grad):
                first = first.ufl_operands[0]
            if isinstance(first, Function):
                own = component[: len(first.ufl_shape)]
                axes = component[len(first.ufl_shape) :]
                return functools.reduce(self._derivative, sorted(axes), self._terminal(first, own, {}))
        if isinstance(node, classes.Derivative | classes.CompoundTensorOperator):
            if bool(self._lower(node) == node):
                raise NotEnclosable(f"the gradient of UFL's {type(first).__name__}")
            return self.scalar(self._lower(node), component, indices)
        operands = [
            self.scalar(part, component if not isinstance(part, classes.Condition) and part.ufl_shape else (), indices)
            for part in node.ufl_operands
        ]
        return self._operation(node, *operands)

    def _operation(self, node: Any, *operands: int) -> int:
        kind = type(node)
        a = operands[0]
        b = operands[-1]
        arithmetic = {
            classes.Sum: self.add,
            classes.Product: self.multiply,
            classes.Division: self.divide,
            classes.MaxValue: self.maximum,
            classes.Atan2: self.atan2,
        }
        if kind in arithmetic:
            return arithmetic[kind](a, b)
        if kind in _SIGNS:
            return self.step("test", self.subtract(a, b), parameter=_SIGNS[kind])
        if kind in _LOGIC:
            return b if kind is classes.Conditional and operands[1] == b else self.step(_LOGIC[kind], *operands)
        if kind is classes.MinValue:
            return self.scale(self.maximum(self.scale(a, -1.0), self.scale(b, -1.0)), -1.0)
        if kind in (classes.Power, classes.Sqrt):
            exponent = 0.5 if kind is classes.Sqrt else self.value(b)
            return self.step("exp", self.multiply(b, self.log(a))) if exponent is None else self.power(a, exponent)
        if kind is classes.Tan:
            return self.divide(self.step("sin", a), self.step("cos", a))
        if kind is classes.Ln:
            return self.log(a)
        if isinstance(node, classes.BesselFunction):
            return self.step(kind.__name__.lower(), b, parameter=self.value(a))
        if (name := kind.__name__.lower()) in (*FUNCTIONS, "abs"):
            return self.step(name, *operands)
        raise NotEnclosable(f"UFL's {kind.__name__}")


def _translated(geometry: Geometry, work: Iterable[tuple[Any, tuple[int, ...]]]) -> Program:
    translator = _Translator(geometry)
    outputs = []
    try:
        for expression, translator.tested in work:
            outputs += translator.outputs(expression)
    except RecursionError:
        raise NotEnclosable("an expression that is nested too deeply") from None
    return Program.needed_for(geometry, translator.steps, outputs)


def translate(geometry: Geometry, expressions: Sequence[Any]) -> Program:
    """The program whose outputs are the components of all `expressions`, in turn. All ranks must call this."""
    return _translated(geometry, [(ufl.as_ufl(expression), ()) for expression in expressions])


def translate_integrand(geometry: Geometry, integrand: Any, shape: tuple[int, ...]) -> Program:
    """The factor of each component of the test function in an integrand."""
    return _translated(geometry, zip(itertools.repeat(integrand), np.ndindex(shape)))
