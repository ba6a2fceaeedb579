"""Assembles a bilinear form on chosen unknowns, straight into a matrix of the right pattern.

Firedrake's own allocation visits every entry of every facet matrix twice before assembly,
which takes longer than the factorisation. Here the pattern is one sparse product.
"""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import ufl
from firedrake.matrix import Matrix
from firedrake.petsc import PETSc
from pyop2 import op2

from ..backend.assembly import assemble
from ..backend.distributed import Gather, global_range
from ..backend.ksp import csr_matrix
from ..backend.parallel import Comm
from ..backend.reference_cell import Element
from ..scheme.discretisation import Discretisation
from .ordering import nested_dissection


@dataclass(frozen=True)
class Unknowns:
    """The global unknown of each owned dof, or −1 for a dof that is fixed. This rank owns `size` unknowns."""

    numbers: np.ndarray
    size: int

    @classmethod
    def of(cls, comm: Comm, free: np.ndarray) -> "Unknowns":
        """One unknown for each free dof."""
        numbers = np.full(len(free), -1)
        numbers[free] = global_range(comm, free.sum())
        return cls(numbers, int(free.sum()))

    def for_cholesky(self, grid: Discretisation, element: Element) -> "Unknowns":
        """On one rank, the same unknowns in an order that keeps the factor sparse."""
        if grid.comm.size > 1:
            return self
        numbers = nested_dissection(grid.geometry, grid.nodes(element).read(self.numbers), self.size)
        return Unknowns(np.append(numbers, -1)[self.numbers], self.size)

    def gather(self, comm: Comm) -> Gather:
        """The unknowns of the dofs that are not fixed."""
        return Gather(comm, self.size, self.numbers[self.numbers >= 0])


class _Allocated(op2.Mat):
    """Lets Firedrake's kernels add to a PETSc matrix that it did not allocate."""

    def __init__(self, handle: PETSc.Mat, dofs: op2.DataSet) -> None:
        self.handle, self.comm, self.assembly_state = handle, dofs.comm, self.ASSEMBLED
        self._sparsity = SimpleNamespace(dsets=(dofs, dofs), shape=(1, 1), nested=False, _dims=(((1, 1),),))
        self._blocks, self._datatype, self._name = [[self]], np.dtype(PETSc.ScalarType), "stokes_apost"


def _pattern(grid: Discretisation, cell_unknowns: np.ndarray, size: int) -> PETSc.Mat:
    """A matrix that couples the unknowns of each cell to those of its neighbours."""
    geometry = grid.geometry
    patches = np.column_stack([global_range(grid.comm, geometry.size), geometry.neighbours])
    adjacency = csr_matrix(grid.comm, patches, np.ones(patches.shape), geometry.size)
    incidence = csr_matrix(grid.comm, cell_unknowns, np.ones(cell_unknowns.shape), size)
    product = adjacency.ptap(incidence)
    return product


def assemble_matrix(
    grid: Discretisation, form: ufl.Form, element: Element, unknowns: Unknowns, upper: bool
) -> PETSc.Mat:
    """The positive definite matrix of `form`, or only its `upper` triangle. Dofs that share an unknown are summed."""
    dofs = form.arguments()[0].function_space().dof_dset
    matrix = _pattern(grid, grid.nodes(element).read(unknowns.numbers), unknowns.size)
    if upper:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix = matrix.convert("sbaij")
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    with_halo = Gather(grid.comm, dofs.size, dofs.lgmap.indices).read(unknowns.numbers)
    numbering = PETSc.LGMap().create(with_halo.astype(PETSc.IntType), comm=grid.comm)
    matrix.setLGMap(numbering, numbering)
    assemble(form, tensor=Matrix(form, _Allocated(matrix, dofs)))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix
