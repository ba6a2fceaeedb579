"""Limits on a formula once it is written out, which bound the time and the stack that SymPy needs for it."""

import math
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from .symbols import DIGITS, FormulaError


class Extent(NamedTuple):
    """The nodes and the levels of a formula's tree, and how often SymPy may visit one node to answer one question."""

    size: int
    depth: int
    visits: int


MAX_EXTENT = Extent(size=50_000, depth=140, visits=2500)
#: SymPy evaluates an exact number anew for each question about it, so a larger one is rounded to DIGITS digits.
MAX_EXACT = Extent(size=500, depth=20, visits=2500)
#: SymPy splits a condition that holds conditionals into one case for each choice of their branches.
MAX_CASES = 128
#: It simplifies the logic of a condition that was split so, at a cost that is exponential in its comparisons.
MAX_SPLIT_COMPARISONS = 12

#: To tell whether one of these is real, SymPy visits its argument about this many times.
_VISITS = {sp.sinh: 2, sp.cosh: 2, sp.tanh: 3, sp.csch: 5, sp.sech: 7}
#: The same for any function of a number, whose argument is evaluated at several precisions.
_VISITS_IN_A_NUMBER = 4


def extent(expression: sp.Basic, is_number: bool = False) -> Extent:
    """Measure without recursion, and no further than just beyond the largest size."""
    size = deepest = most = 0
    waiting = [(expression, 1, 1)]
    while waiting and size <= MAX_EXTENT.size:
        node, depth, visits = waiting.pop()
        size = size + 1
        deepest = max(deepest, depth)
        most = max(most, visits)
        visits *= _VISITS_IN_A_NUMBER if is_number and node.is_Function else _VISITS.get(node.func, 1)
        waiting += [(part, depth + 1, visits) for part in node.args]
    return Extent(size, deepest, most)


def check_depth(found: Extent) -> None:
    if found.depth > MAX_EXTENT.depth:
        raise FormulaError(f"written out, with its constants, it is nested more than {MAX_EXTENT.depth} levels deep")


def check_condition(condition: sp.Basic) -> None:
    """Refuse a condition that holds more conditionals than SymPy can untangle."""
    choices = set()
    nodes = sp.preorder_traversal(condition)
    for node in nodes:
        if isinstance(node, sp.Piecewise):
            choices.add(frozenset(node.atoms(Relational)))
            nodes.skip()
    cases = math.prod(len(comparisons) + 1 for comparisons in choices)
    split = max((node.count(Relational) for node in condition.atoms(sp.ITE)), default=0)
    if cases > MAX_CASES or split > MAX_SPLIT_COMPARISONS:
        raise FormulaError("a condition holds too many conditionals of its own; join comparisons with 'and' and 'or'")


def within_limits(expression: sp.Expr) -> sp.Expr:
    """Return `expression`, rounded if it is an unwieldy number. Refuse any other that is unwieldy."""
    found = extent(expression, expression.is_number)
    if expression.is_number:
        is_exact = all(own <= limit for own, limit in zip(found, MAX_EXACT, strict=True))
        return expression if is_exact else expression.evalf(DIGITS)
    check_depth(found)
    if found.size > MAX_EXTENT.size:
        raise FormulaError(
            f"written out, with its constants, it is too long: it has more than {MAX_EXTENT.size} terms and factors."
            " Each abs doubles what it holds"
        )
    if found.visits > MAX_EXTENT.visits:
        raise FormulaError("too many hyperbolic functions are nested in one another")
    return expression
