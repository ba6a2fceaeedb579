"""Assembles a form: on arrays, or by Firedrake's kernels if it holds something that only those know.

A kernel takes a second or more to compile, and on curved tetrahedra up to a minute. Even a cached one costs more in
processing its form than a small mesh takes on arrays. On a large mesh the two are about as fast.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..backend.kernels import assemble_by_kernels
from ..backend.spaces import global_nodes, owned_node_count
from ..parallel.distributed import Gather, csr_matrix
from .graph import Unsupported
from .integrals import Integral
from .leaves import Entities, LocalMesh, Rule
from .translation import StandIns, Translator


class Part(NamedTuple):
    """Some of a mesh's cells and facets, and how a form is taken on them."""

    #: For each of UFL's types of integral.
    entities: dict[str, Entities]
    is_curved: bool = False
    stand_ins: StandIns = {}
    #: Takes an integral's type and its quadrature degree to the degree that is used.
    rule: Callable[[str, int], int] = lambda _, degree: degree


def _integrals(form: ufl.Form, local: LocalMesh, part: Part) -> list[Integral]:
    translator = Translator(local.mesh, part.is_curved, part.stand_ins)
    graph = translator.graph
    terms: dict[tuple[str, int], list] = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        degree = part.rule(kind, integral.metadata()["quadrature_degree"])
        terms.setdefault((kind, degree), []).append(translator.integrand(integral.integrand(), kind != "cell"))
    found = []
    for (kind, degree), own in terms.items():
        if not (root := functools.reduce(graph.add, own)).is_zero:
            rule = Rule(local.dimension, kind != "cell", degree)
            found.append(Integral(root, graph.nodes.values(), local, part.entities[kind], rule))
    return found


def at_points(scalar: Any, local: LocalMesh, rule: Rule, is_curved: bool) -> np.ndarray:
    """The values at the `Rule.points` of each owned cell, indexed (cell, facet, point). All ranks must call this."""
    translator = Translator(local.mesh, is_curved, {})
    count, facets = local.entities["cell"].size, len(rule.points)
    entities = Entities(np.tile(np.arange(count), facets)[None], np.repeat(np.arange(facets), count)[None])
    values = Integral(translator.value(scalar), translator.graph.nodes.values(), local, entities, rule).values()
    return values.reshape(facets, count, values.shape[1]).swapaxes(0, 1)


class Assembler:
    """A linear or bilinear form, ready to be assembled over the `parts`, with its Constants as they are now.

    `for_kernels` gives the same form as Firedrake needs it. All ranks must use it together.
    """

    def __init__(
        self, form: ufl.Form, local: LocalMesh, parts: Sequence[Part], for_kernels: Callable[[], ufl.Form]
    ) -> None:
        self._space = form.arguments()[0].function_space()
        self._integrals: list[Integral] = []
        self._kernels: ufl.Form | None = None
        try:
            self._integrals = [integral for part in parts for integral in _integrals(form, local, part)]
        except (Unsupported, RecursionError):
            self._kernels = for_kernels()

    @functools.cached_property
    def _local_nodes(self) -> Gather:
        return Gather(self._space.comm, owned_node_count(self._space), global_nodes(self._space))

    def vector(self) -> np.ndarray:
        """The owned entries of a linear form, indexed (node[, component]), with its Functions as they are now."""
        space = self._space
        is_serial = space.comm.size == 1
        count = owned_node_count(space) if is_serial else len(self._local_nodes.indices)
        entries = np.zeros((count, space.block_size))
        for integral in self._integrals:
            integral.add_to(entries)
        entries = (entries if is_serial else self._local_nodes.add(entries)).reshape(-1, *space.shape)
        if self._kernels is not None and (assembled := assemble_by_kernels(self._kernels)) is not None:
            return assembled.dat.data_ro.reshape(entries.shape).copy()
        return entries

    def add_to(self, matrix: PETSc.Mat, numbers: np.ndarray) -> None:
        """Add a bilinear form to `matrix`. `numbers` has the row of each owned dof, or −1. Dofs may share a row."""
        rows = self._local_nodes.read(numbers).astype(PETSc.IntType)
        for integral in self._integrals:
            for nodes, blocks in integral.blocks():
                own = rows[nodes]
                matrix.setValuesRCV(own, own, blocks.reshape(len(own), -1), addv=True)
        if self._kernels is not None and (assembled := assemble_by_kernels(self._kernels)) is not None:
            size = matrix.getLocalSize()[0]
            selection = csr_matrix(self._space.comm, numbers[:, None], np.ones((len(numbers), 1)), size)
            own = assembled.petscmat.ptap(selection)
            for row in range(*own.getOwnershipRange()):
                matrix.setValues(row, *own.getRow(row), addv=True)
