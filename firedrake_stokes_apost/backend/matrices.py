"""Assembles a bilinear form on chosen unknowns."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..parallel.distributed import Gather, csr_matrix
from . import internals
from .assembly import assemble
from .spaces import global_nodes
from .subsets import Part


def upper_triangle(matrix: PETSc.Mat) -> PETSc.Mat:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix = matrix.convert("sbaij")
    matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    return matrix


def _as_pyop2(base: Any, handle: PETSc.Mat, dofs: Any) -> Any:
    """A PyOP2 matrix that lets Firedrake's kernels add to a PETSc matrix that it did not allocate."""

    class Allocated(base):
        def __init__(self) -> None:
            self.handle = handle
            self.comm = dofs.comm
            self.assembly_state = self.ASSEMBLED
            self._sparsity = SimpleNamespace(dsets=(dofs, dofs), shape=(1, 1), nested=False, _dims=(((1, 1),),))
            self._blocks = [[self]]
            self._datatype = np.dtype(PETSc.ScalarType)
            self._name = "stokes_apost"

        def zero(self) -> None:
            """Each part of a form adds to what is there."""

    return Allocated()


def assemble_on_unknowns(
    parts: Sequence[Part], numbers: np.ndarray, size: int, pattern: Callable[[], PETSc.Mat], upper: bool
) -> PETSc.Mat:
    """The symmetric matrix of the sum of `parts`, or its `upper` triangle. This rank owns `size` unknowns.

    `numbers` has the unknown of each owned dof, or −1; dofs that share one are summed. Firedrake's own allocation
    visits every entry of every facet matrix twice, which takes longer than the factorisation. So where PyOP2 allows
    it, the kernels add straight to the matrix that `pattern` makes.
    """
    space = parts[0].form.arguments()[0].function_space()
    base = internals.find("pyop2.op2", "Mat")
    wrapper = internals.find("firedrake.matrix", "Matrix")
    dofs = internals.find(space, "dof_dset")
    if base is None or wrapper is None or dofs is None:
        selection = csr_matrix(space.comm, numbers[:, None], np.ones((len(numbers), 1)), size)
        first, *others = (assemble(part, mat_type="aij").petscmat for part in parts)
        matrix = sum(others, first).ptap(selection)
        return upper_triangle(matrix) if upper else matrix
    matrix = upper_triangle(pattern()) if upper else pattern()
    with_halo = Gather(space.comm, len(numbers), global_nodes(space)).read(numbers)
    numbering = PETSc.LGMap().create(with_halo.astype(PETSc.IntType), comm=space.comm)
    matrix.setLGMap(numbering, numbering)
    matrix.zeroEntries()
    for part in parts:
        assemble(part, tensor=wrapper(part.form, _as_pyop2(base, matrix, dofs)))
    return matrix
