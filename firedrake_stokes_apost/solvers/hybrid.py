"""Conjugate gradients for the scheme's matrix, with the factors of its hybridised relative as the preconditioner.

The hybrid form has one more unknown, a tangential field λ on each facet. With the mean of the two sides for λ it is the
scheme. With the best λ it is less by ‖[∂u/∂n]‖²/(4σ), which is small beside the rest; so few iterations are needed.
Cells meet only through their facets, so their interiors are eliminated, and the factors are several times smaller.
"""

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..backend import modes
from ..backend.distributed import Gather, global_range, offsets
from ..backend.ksp import LinearSolver, NotPositiveDefinite, cholesky_parameters, csr_matrix
from ..backend.matrices import upper_triangle
from ..backend.parallel import anywhere
from ..backend.progress import stage
from ..backend.reference_cell import Element
from ..scheme.discretisation import Discretisation
from ..scheme.matrix_on_arrays import hybrid_blocks
from ..scheme.system import System
from .matrix import Unknowns
from .ordering import nested_dissection

PARAMETERS = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-4, "ksp_max_it": 60}


def _skeleton(grid: Discretisation, numbers: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Number the owned unknowns that are `kept`, and λ. `numbers` are each cell's kept ones, or −1.

    Return the new numbers of the former; those of each cell, with λ last; and how many this rank owns.
    """
    comm, geometry, d = grid.comm, grid.geometry, grid.dimension
    is_inner, width = geometry.facets.counts > 1, (d - 1) * modes.count(d - 1, grid.degree)
    size = int(kept.sum() + width * is_inner.sum())
    new, of_unknowns, of_facets = global_range(comm, size), np.full(len(kept), -1), np.full(len(is_inner), -1)
    of_unknowns[kept], of_facets[is_inner] = new[: kept.sum()], new[kept.sum() :: width]
    own = np.full(numbers.shape, -1)
    own[numbers >= 0] = Gather(comm, len(kept), numbers[numbers >= 0]).read(of_unknowns)
    firsts = geometry.facets.read(of_facets)[..., None]
    of_lambda = np.where(firsts >= 0, firsts + np.arange(width), -1).reshape(geometry.size, (d + 1) * width)
    in_cells, order = np.hstack([own, of_lambda]), new
    if comm.size == 1:
        order = nested_dissection(geometry, in_cells, size, across_facets=False)
        in_cells = np.append(order, -1)[in_cells]
    return order[: kept.sum()], in_cells, size


class _Condensed:
    """The inverse of the hybrid form on the scheme's unknowns, as the context of a PETSc preconditioner."""

    def __init__(
        self, system: System, element: Element, unknowns: Unknowns, gamma: float, times: dict[str, float]
    ) -> None:
        grid, comm, inside = system.grid, system.grid.comm, element.interior_dofs()
        with stage("spaces", times):
            numbers, outside = grid.nodes(element).read(unknowns.numbers), np.delete(np.arange(element.size), inside)
            self._inside = numbers[:, inside] - offsets(comm, unknowns.size)[comm.rank]
            self._kept = np.ones(unknowns.size, bool)
            self._kept[self._inside] = False
            places, columns, size = _skeleton(grid, numbers[:, outside], self._kept)
            self._places, self._is_free = places - offsets(comm, size)[comm.rank], columns >= 0
            self._skeleton = Gather(comm, size, columns[self._is_free])
        with stage("matrix", times):
            incidence = csr_matrix(comm, columns, np.ones(columns.shape), size)
            matrix, columns = upper_triangle(incidence.transposeMatMult(incidence)), columns.astype(PETSc.IntType)
            matrix.zeroEntries()
            #: Each cell's interior block, inverted; and that times its coupling to the skeleton.
            self._inverses = np.empty((len(columns), len(inside), len(inside)))
            self._responses = np.empty((len(columns), len(inside), columns.shape[1]))
            n, of_lambda = len(outside), np.arange(len(outside), columns.shape[1])
            blocks = hybrid_blocks(grid, system.operator.sigma_per_facet, element != system.element, gamma)
            failed = False
            for cells, own, coupling, diagonal in blocks:
                links = np.concatenate([own[:, outside], coupling], axis=1)  # (cell, skeleton, dof)
                try:
                    root = np.linalg.inv(np.linalg.cholesky(own[:, inside][:, :, inside]))
                except np.linalg.LinAlgError:
                    failed = True
                    break
                self._inverses[cells] = root.swapaxes(1, 2) @ root
                self._responses[cells] = self._inverses[cells] @ links[:, :, inside].swapaxes(1, 2)
                schur = -links[:, :, inside] @ self._responses[cells]
                schur[:, :, :n] += links[:, :, outside]
                schur[:, :n, n:] += coupling[:, :, outside].swapaxes(1, 2)
                schur[:, of_lambda, of_lambda] += diagonal
                matrix.setValuesRCV(columns[cells], columns[cells], schur.reshape(len(own), -1), addv=True)
            matrix.assemble()
            if anywhere(comm, failed):
                matrix.destroy()
                raise NotPositiveDefinite("the matrix of a cell is not positive definite")
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        with stage("factor", times):
            self._factors = LinearSolver(matrix, cholesky_parameters(comm, grid.dimension, ordered=True))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        inside = x.array_r[self._inside]
        side = -self._skeleton.add((inside[:, None] @ self._responses)[:, 0][self._is_free])
        side[self._places] += x.array_r[self._kept]
        solution, around = self._factors.solve(side), np.zeros(self._is_free.shape)
        around[self._is_free] = self._skeleton.read(solution)
        y.array_w[self._kept] = solution[self._places]
        y.array_w[self._inside] = (self._inverses @ inside[..., None] - self._responses @ around[..., None])[..., 0]

    def destroy(self, pc: PETSc.PC) -> None:
        self._factors.destroy()


class _Action:
    def __init__(self, action: Callable[[np.ndarray], np.ndarray]) -> None:
        self._action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r)


def hybrid_solver(
    system: System,
    element: Element,
    unknowns: Unknowns,
    action: Callable[[np.ndarray], np.ndarray],
    times: dict[str, float],
    gamma: float = 0,
) -> LinearSolver:
    """For the matrix with this `action`, which is that of `assemble_matrix` for the same arguments."""
    condensed = _Condensed(system, element, unknowns, gamma, times)
    matrix = PETSc.Mat().createPython(((unknowns.size, None),) * 2, _Action(action), comm=system.grid.comm)

    def configure(ksp: PETSc.KSP) -> None:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(condensed)

    return LinearSolver(matrix.setUp(), PARAMETERS, configure=configure)
