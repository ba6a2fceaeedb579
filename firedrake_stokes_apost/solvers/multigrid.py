"""Conjugate gradients with multigrid, for the augmented system.

Smoothing on vertex patches, whose functions span the divergence-free ones, and prolongation by
embedding, which keeps them divergence-free, make the cycle independent of γ.
"""

from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from ..backend import reference_cell
from ..backend.distributed import offsets
from ..backend.ksp import LinearSolver, cholesky_parameters, csr_matrix
from ..backend.parallel import anywhere
from ..backend.reference_cell import Element
from ..exceptions import InputError
from ..meshes.lineage import Parent, parent_of
from ..meshes.maps import Maps
from ..problem.conditions import Condition, Pressure, Traction, Velocity
from ..problem.stokes import StokesProblem
from ..scheme.discretisation import Discretisation
from ..scheme.system import System
from .augmented import AugmentedLagrangian
from .matrix import Unknowns
from .options import Options
from .smoother import PatchSmoother

#: A level with no more cells than this is factorised, and has none below it.
COARSE_CELLS = {2: 2000, 3: 400}
#: Beyond this contrast it may have ten times as many: a stiff body that no level resolves costs many iterations.
_HIGH_CONTRAST = 1e3

PARAMETERS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "ksp_rtol": 1e-4,
    "ksp_max_it": 1000,
    "pc_type": "mg",
    "pc_mg_cycle_type": "w",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 1,
}


@dataclass(frozen=True)
class _Level:
    grid: Discretisation
    unknowns: Unknowns

    def cell_unknowns(self) -> np.ndarray:
        return self.grid.nodes(self.grid.velocity_element).read(self.unknowns.numbers)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each owned unknown, a cell that has it and its place in that cell."""
        first = offsets(self.grid.comm, self.unknowns.size)[self.grid.comm.rank]
        numbers = self.cell_unknowns() - first  # (cell, place)
        cells, places = np.nonzero((numbers >= 0) & (numbers < self.unknowns.size))
        chosen = np.unique(numbers[cells, places], return_index=True)[1]
        return cells[chosen], places[chosen]


def _without_data(problem: StokesProblem, dimension: int) -> StokesProblem:
    """The same kinds of boundary. The data may live on the finest mesh only."""
    zero: dict[type, Condition] = {Velocity: Velocity((0,) * dimension), Traction: Traction(), Pressure: Pressure()}
    return StokesProblem(boundary={key: zero.get(type(c), c) for key, c in problem.boundary.items()})


def _child_matrices(element: Element, corners: np.ndarray) -> np.ndarray:
    """Takes a parent's dofs to those of children with these reference corners, indexed (child, fine, coarse)."""
    d = element.dimension
    points, weights = reference_cell.quadrature(d, 2 * element.degree)
    children, dofs = len(corners), element.size
    own = (element.values(points) * np.sqrt(weights)).reshape(dofs, -1)  # (dof, component and point)
    in_parent = reference_cell.barycentric(points).T @ corners  # (child, point, coordinate)
    values = element.values(in_parent.reshape(-1, d)).reshape(dofs, d, children, len(points))
    values = values.transpose(2, 0, 1, 3) * np.sqrt(weights)  # (child, coarse dof, component, point)
    jacobian = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    inverse_piola = np.linalg.inv(jacobian) * np.linalg.det(jacobian)[:, None, None]
    pulled_back = (inverse_piola[:, None] @ values).reshape(children, dofs, -1)
    matrices = (pulled_back @ np.linalg.pinv(own)).transpose(0, 2, 1)  # the fit is exact, as the spaces are nested
    round_off = 1e-13 * abs(matrices).max(axis=(1, 2), keepdims=True)
    return np.where(abs(matrices) > round_off, matrices, 0.0)


def _prolongation(coarse: _Level, fine: _Level, parent: Parent) -> PETSc.Mat:
    d, above, geometry = fine.grid.dimension, parent.gather(), coarse.grid.geometry
    parents = Maps(above.read(geometry.vertices), above.read(geometry.maps.offsets))
    # Each fine cell in its parent's reference cell, indexed (cell, corner, coordinate).
    corners = parents.inverse(fine.grid.geometry.vertices)[..., 1:]
    if anywhere(fine.grid.comm, ~(abs(corners - 0.5) <= 1)):
        raise InputError("the levels of the mesh's hierarchy are not nested; if one was moved, move them all")
    # Midpoints are dyadic. Rounding also undoes a move onto a curved boundary, and so keeps the fluxes.
    scale = 2.0 ** min(parent.steps, 30)
    rounded = np.round(corners * scale).reshape(-1, (d + 1) * d) / scale
    shapes, shape_of_cell = np.unique(rounded, axis=0, return_inverse=True)
    element = fine.grid.velocity_element
    blocks = [_child_matrices(element, shapes[i : i + 500].reshape(-1, d + 1, d)) for i in range(0, len(shapes), 500)]
    cells, places = fine.places()
    columns = above.read(coarse.cell_unknowns())[cells]  # (fine unknown, dof of the parent), as is `values`
    values = np.concatenate(blocks)[shape_of_cell.ravel()[cells], places] if blocks else np.zeros(columns.shape)
    return csr_matrix(fine.grid.comm, np.where(values != 0, columns, -1), values, coarse.unknowns.size)


def _smoother(level: _Level, matrix: PETSc.Mat) -> PatchSmoother:
    """Patches of the unknowns of the cells and facets around each owned vertex."""
    grid, element = level.grid, level.grid.velocity_element
    # Indexed (dof, corner). A facet's dofs touch every corner but the opposite one.
    touches = np.ones((element.size, grid.dimension + 1), dtype=bool)
    touches[element.facet_dofs(), np.arange(grid.dimension + 1)[:, None]] = False
    vertices = grid.nodes(grid.element("CG", 1))
    cells, places = level.places()
    columns = np.where(touches[places], vertices.indices[cells], -1)  # (unknown, corner)
    incidence = csr_matrix(grid.comm, columns, np.ones(columns.shape), vertices.size)  # (unknown, vertex)
    starts, members, _ = incidence.transpose().getValuesCSR()
    return PatchSmoother(matrix, starts, members)


class Multigrid(AugmentedLagrangian):
    """The augmented Lagrangian method with no factorisation but the coarsest level's."""

    name = "multigrid"
    factorises = False

    def _order(self, system: System, unknowns: Unknowns) -> Unknowns:
        return unknowns

    def _make_solver(self, system: System, matrix: PETSc.Mat, unknowns: Unknowns, options: Options) -> LinearSolver:
        grid = system.grid
        problem = _without_data(grid.problem, grid.dimension)
        levels, matrices = [_Level(grid, unknowns)], [matrix]
        coarse_cells = COARSE_CELLS[grid.dimension] * (10 if grid.viscosity.contrast > _HIGH_CONTRAST else 1)
        prolongations: list[PETSc.Mat] = []
        while (parent := parent_of(levels[0].grid.mesh)) is not None:
            below = Discretisation(problem, parent.mesh, grid.degree)
            levels.insert(0, _Level(below, Unknowns.of(grid.comm, ~below.constrained(below.velocity_element))))
            prolongations.insert(0, _prolongation(levels[0], levels[1], parent))
            # The Galerkin product inherits the fine penalty, so a coarse correction can never overshoot.
            matrices.insert(0, matrices[0].ptap(prolongations[0]))
            matrices[0].setOption(PETSc.Mat.Option.SPD, True)
            if below.geometry.cell_count <= coarse_cells:
                break

        def configure(ksp: PETSc.KSP) -> None:
            pc = ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(len(levels))
            for index, (level, operator) in enumerate(zip(levels, matrices, strict=True)):
                smoother = pc.getMGSmoother(index)
                smoother.setOperators(operator)
                if index > 0:
                    pc.setMGInterpolation(index, prolongations[index - 1])
                    smoother.getPC().setType("python")
                    smoother.getPC().setPythonContext(_smoother(level, operator))

        coarse = {f"mg_coarse_{key}": value for key, value in cholesky_parameters(grid.comm, grid.dimension).items()}
        return LinearSolver(matrix, options.over(PARAMETERS | coarse), options.prefix, configure)
