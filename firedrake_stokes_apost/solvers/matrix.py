"""The unknowns of a linear system, and its matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..elements.reference_cell import Element
from ..forms.assembly import Assembler
from ..linalg.ksp import upper_triangle
from ..parallel.collectives import Comm
from ..parallel.distributed import Gather, csr_matrix, global_range
from ..scheme.arrays.matrix import rows
from ..scheme.discretisation import Discretisation
from ..scheme.system import System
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

    def for_cholesky(self, discrete: Discretisation, element: Element) -> "Unknowns":
        """On one rank, the same unknowns in an order that keeps the factor sparse."""
        if discrete.comm.size > 1:
            return self
        numbers, _ = nested_dissection(discrete.geometry, discrete.spaces.nodes(element).read(self.numbers), self.size)
        return Unknowns(np.append(numbers, -1)[self.numbers], self.size)

    def gather(self, comm: Comm) -> Gather:
        """The unknowns of the dofs that are not fixed."""
        return Gather(comm, self.size, self.numbers[self.numbers >= 0])


def _pattern(discrete: Discretisation, cell_unknowns: np.ndarray, size: int) -> PETSc.Mat:
    """A matrix that couples the unknowns of each cell to those of its neighbours."""
    geometry = discrete.geometry
    patches = np.column_stack([global_range(discrete.comm, geometry.size), geometry.neighbours])
    adjacency = csr_matrix(discrete.comm, patches, np.ones(patches.shape), geometry.size)
    incidence = csr_matrix(discrete.comm, cell_unknowns, np.ones(cell_unknowns.shape), size)
    reach = adjacency.matMult(incidence)
    pattern = incidence.transpose().matMult(reach)  # on several ranks, `ptap` would make the result twice over
    pattern.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)
    return pattern


def _add_from_arrays(system: System, element: Element, numbers: np.ndarray, gamma: float, matrix: PETSc.Mat) -> None:
    discrete = system.discrete
    geometry = system.discrete.geometry
    far = Gather(discrete.comm, geometry.size, geometry.neighbours).read(numbers)
    columns = np.hstack([numbers[:, None], np.where(geometry.on_boundary[..., None], -1, far)]).astype(PETSc.IntType)
    for cells, blocks in rows(system.operator.on_arrays, element, gamma):
        own = columns[cells]
        count = len(blocks)
        matrix.setValuesRCV(own[:, 0], own.reshape(count, -1), blocks.reshape(count, -1), addv=True)


def fill_matrix(
    matrix: PETSc.Mat,
    system: System,
    form: Callable[[], Sequence[Assembler]],
    element: Element,
    unknowns: Unknowns,
    gamma: float,
) -> None:
    """Give a matrix from `assemble_matrix` the entries of this system."""
    matrix.zeroEntries()
    if system.is_on_arrays:
        _add_from_arrays(system, element, system.discrete.spaces.nodes(element).read(unknowns.numbers), gamma, matrix)
    else:
        for assembler in form():
            assembler.add_to(matrix, unknowns.numbers)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)


def assemble_matrix(
    system: System,
    form: Callable[[], Sequence[Assembler]],
    element: Element,
    unknowns: Unknowns,
    upper: bool,
    gamma: float = 0,
) -> PETSc.Mat:
    """The positive definite matrix of `form`, or its `upper` triangle. Dofs that share an unknown are summed.

    The form must be the system's, on the velocity's element or on stream functions, plus γ (div u, div v).
    """
    matrix = _pattern(system.discrete, system.discrete.spaces.nodes(element).read(unknowns.numbers), unknowns.size)
    matrix = upper_triangle(matrix) if upper else matrix
    fill_matrix(matrix, system, form, element, unknowns, gamma)
    return matrix
