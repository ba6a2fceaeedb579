"""Integrates a graph over cells or facets, into a vector or into the blocks of a matrix.

The parts without the test function are evaluated from the leaves up. Then the factor that multiplies the test function
is carried down to its leaves, and only there does it meet the basis. The trial function goes up as one unit vector for
each entry of its leaves, so the result is the integrand's matrix of coefficients.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .leaves import Batch, Entities, LocalMesh, Rule, Source, table
from .operations import Node, evaluated, transposed

#: About how many points a batch has, each counted once for each entry of the trial function. Its arrays fit the cache.
_BATCH = 12_000
_ONE = np.ones((1, 1, 1))


def _needed_for(root: Node, nodes: Any) -> list[Node]:
    """Those of the `nodes` that the root depends on, in their order."""
    needed = {root}
    for node in reversed(nodes):
        if node in needed:
            needed.update(node.operands)
    return [node for node in nodes if node in needed]


class Integral:
    """The integral of `root` with one rule. `nodes` has all of its graph's, each after its operands."""

    def __init__(self, root: Node, nodes: Any, local: LocalMesh, entities: Entities, rule: Rule) -> None:
        self._root = root
        self._local = local
        self._entities = entities
        self._rule = rule
        nodes = _needed_for(root, nodes)
        self._down = [node for node in reversed(nodes) if node.has_test]
        self._tests = [node for node in nodes if node.kind == "test"]
        self._trials = [node for node in nodes if node.kind == "trial"]
        self._functions: list[Source] = list(dict.fromkeys(n.parameter.source for n in nodes if n.kind == "function"))
        self._given = {node: node.parameter for node in nodes if node.kind == "literal"} | self._unit_vectors()
        last_user = {operand: node for node in nodes for operand in node.operands}
        kept = {operand for node in self._down for operand in node.operands}
        #: Each node that is evaluated, with the results that are no longer needed after it.
        self._up = [
            (node, [each for each in set(node.operands) if last_user[each] is node and each not in kept])
            for node in nodes
            if not node.has_test and node not in self._given
        ]
        for node in nodes:  # so that a table which cannot be made is found on every rank
            if node.kind in ("test", "trial", "function"):
                table(node.parameter.source.element, rule, node.parameter.order)

    def _unit_vectors(self) -> dict[Node, np.ndarray]:
        sizes = [math.prod(node.shape) for node in self._trials]
        rows = np.split(np.eye(sum(sizes)), np.cumsum(sizes, dtype=int))
        return {node: own.reshape(*node.shape, -1, 1, 1) for node, own in zip(self._trials, rows, strict=False)}

    def _batches(self) -> Iterator[tuple[Batch, dict[Node, np.ndarray]]]:
        """Each batch, with the factor that multiplies each leaf of the test function; or the root's value."""
        dofs = {source: source.field.dat.data_ro_with_halos for source in self._functions}
        entries = max(sum(math.prod(node.shape) for node in self._trials) // 2, 1)
        step = max(_BATCH // (entries * len(self._rule.weights)), 16)
        for start in range(0, self._entities.size, step):
            batch = Batch(self._local, self._entities.chosen(slice(start, start + step)), self._rule, dofs)
            with np.errstate(all="ignore"):
                factors = self._factors(batch)
            yield batch, factors

    def _factors(self, batch: Batch) -> dict[Node, np.ndarray]:
        values = dict(self._given)
        for node, finished in self._up:
            if node.operands:
                values[node] = evaluated(node.kind, node.parameter, [values[operand] for operand in node.operands])
            else:
                values[node] = batch.values(node)
            for operand in finished:
                del values[operand]
        factors = {self._root: _ONE if self._root.has_test else values[self._root]}
        for node in self._down:
            factor = factors.pop(node) if node.operands else None
            for place, operand in enumerate(node.operands):
                if operand.has_test and factor is not None:
                    own = transposed(node, place, factor, values)
                    factors[operand] = factors[operand] + own if operand in factors else own
        return factors

    def values(self) -> np.ndarray:
        """A scalar that holds no test function, indexed (entity, point). All ranks must call this."""
        count = len(self._rule.weights)
        parts = [np.broadcast_to(own[self._root][0], (count, batch.entities.size)).T for batch, own in self._batches()]
        return np.concatenate([np.zeros((0, count)), *parts])

    def add_to(self, vector: np.ndarray) -> None:
        """Add a linear form to the entries of all local nodes, indexed (node, component). All ranks must call this."""
        width = vector.shape[1]
        for batch, factors in self._batches():
            for side in range(len(self._entities.cells)):
                if leaves := [node for node in self._tests if node.parameter.side == side]:
                    with np.errstate(all="ignore"):
                        moments = sum(batch.moments(node, factors[node]) for node in leaves)
                        places = batch.nodes(leaves[0].parameter.source, side)[..., None] * width + np.arange(width)
                        np.add.at(vector.reshape(-1), places.ravel(), np.ravel(moments))

    def _basis(self, leaves: list[Node]) -> np.ndarray:
        """The leaves' tables for all sides' functions, indexed (facet of each side, point, entry, function)."""
        sides = len(self._entities.cells)
        tables = [table(node.parameter.source.element, self._rule, node.parameter.order) for node in leaves]
        facets, _, _, size = tables[0].shape
        starts = np.cumsum([0, *(own.shape[1] for own in tables)])
        basis = np.zeros((*[facets] * sides, len(self._rule.weights), starts[-1], sides, size))
        for node, own, start, end in zip(leaves, tables, starts, starts[1:], strict=False):
            side = node.parameter.side
            own = own.swapaxes(1, 2)
            basis[..., start:end, side, :] = own[:, None] if side < sides - 1 else own
        return basis.reshape(*basis.shape[:-2], sides * size)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A bilinear form's local nodes (entity, node), and its blocks (entity, test function, trial function).

        Both functions must be in one space, with one dof at each node. All ranks must call this.
        """
        tests = self._basis(self._tests) * self._rule.weights[:, None, None]
        trials = self._basis(self._trials)
        source = self._tests[0].parameter.source
        for batch, factors in self._batches():
            entities = batch.entities
            shape = trials.shape[-2], max(factor.shape[-2] for factor in factors.values()), entities.size
            rows = [np.broadcast_to(factors[node], node.shape + shape).reshape(-1, *shape) for node in self._tests]
            coefficients = np.ascontiguousarray(np.concatenate(rows).transpose(3, 2, 0, 1))  # (entity, point, i, j)
            facets = tuple(own[0][0] for own in batch.groups)
            if any(len(own) > 1 for own in batch.groups):
                facets = tuple(entities.facets)
            weighted = (coefficients @ trials[facets]).reshape(entities.size, -1, trials.shape[-1])
            own = tests[facets]
            blocks = own.reshape(*own.shape[:-3], -1, own.shape[-1]).swapaxes(-1, -2) @ weighted
            yield np.hstack([batch.nodes(source, side) for side in range(len(entities.cells))]), blocks
