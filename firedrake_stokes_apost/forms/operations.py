"""The operations that an integrand is made of, on arrays, and the transposes of the linear ones.

An array has its tensor's axes first, and then three more: (entry of the trial function, point, cell or facet).
Each of those three has length 1 where the value does not depend on it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


class Node:
    """An operation on the results of others, or a leaf, which has no operands."""

    __slots__ = ("has_test", "is_zero", "kind", "operands", "parameter", "shape")

    def __init__(self, kind: str, operands: tuple["Node", ...], parameter: Any, shape: tuple[int, ...]) -> None:
        self.kind = kind
        self.operands = operands
        self.parameter = parameter
        self.shape = shape
        #: Whether it holds the test function. It is then linear in that.
        self.has_test: bool = kind == "test" or any(operand.has_test for operand in operands)
        self.is_zero = kind == "literal" and not parameter.any()


def power(base: Any, exponent: float) -> Any:
    """NumPy's own is slow for a whole exponent and a negative base."""
    if exponent % 1 or not 2 < abs(exponent) <= 16:
        return base**exponent
    half = power(base, abs(exponent) // 2)
    value = half * half * base if exponent % 2 else half * half
    return value if exponent > 0 else 1 / value


#: The functions that act on each entry alone. Those that UFL has go by the names of its classes.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name.lower()) for name in "Sqrt Exp Sin Cos Tan Sinh Cosh Tanh Abs Sign".split()},
    **{f"A{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "Ln": np.log,
    "Erf": special.erf,
    "Power": np.power,
    "Division": np.divide,
    "MaxValue": np.fmax,
    "MinValue": np.fmin,
    "BesselJ": special.jv,
    "BesselY": special.yv,
    "BesselI": special.iv,
    "BesselK": special.kv,
    "LT": np.less,
    "LE": np.less_equal,
    "GT": np.greater,
    "GE": np.greater_equal,
    "EQ": np.equal,
    "NE": np.not_equal,
    "AndCondition": np.logical_and,
    "OrCondition": np.logical_or,
    "NotCondition": np.logical_not,
    "Conditional": np.where,
}


def _contracted(first: str, a: np.ndarray, second: str, b: np.ndarray, result: str) -> np.ndarray:
    if result == first + second and not (first and second):  # one of them is a scalar
        return a * b
    return np.einsum(f"{first}...,{second}...->{result}...", a, b)


def _permuted(array: np.ndarray, order: Any) -> np.ndarray:
    return array.transpose(*order, -3, -2, -1)


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    stack = np.empty((len(parts), *map(max, *(part.shape for part in (parts[0], *parts)))))
    for index, part in enumerate(parts):
        stack[index] = part
    return stack


def evaluated(kind: str, parameter: Any, operands: list[np.ndarray]) -> np.ndarray:
    """The result of an operation, given those of its operands."""
    first = operands[0]
    match kind:
        case "contract":
            return _contracted(parameter[0], first, parameter[1], operands[1], parameter[2])
        case "add":
            return first + operands[1]
        case "pick":
            return first[parameter]
        case "stack":
            return _stacked(operands)
        case "permute":
            return _permuted(first, parameter)
        case "power":
            return power(first, parameter)
    return FUNCTIONS[kind](*operands)


def transposed(node: Node, place: int, factor: np.ndarray, values: dict[Node, np.ndarray]) -> np.ndarray:
    """What multiplies the operand at `place` in the integrand, given the `factor` that multiplies the node."""
    match node.kind:
        case "contract":
            letters = node.parameter
            other = 1 - place
            return _contracted(letters[2], factor, letters[other], values[node.operands[other]], letters[place])
        case "add":
            return factor
        case "stack":
            return factor[place]
        case "permute":
            return _permuted(factor, np.argsort(node.parameter))
    padded = np.zeros(node.operands[0].shape + factor.shape[-3:])
    padded[node.parameter] = factor
    return padded
