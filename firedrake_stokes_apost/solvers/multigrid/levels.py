"""The levels of multigrid that come from the mesh's hierarchy, and the way up from one to the next."""

from dataclasses import dataclass

import numpy as np
from firedrake import MeshGeometry
from firedrake.petsc import PETSc

from ...elements import reference_cell
from ...elements.reference_cell import Element
from ...exceptions import InputError
from ...meshes.curved.maps import Maps
from ...meshes.lineage import Parent, parent_of
from ...meshes.refine.refinement import LEVEL_GROWTH, MOST_STEPS, bridged, cell_count
from ...parallel.collectives import anywhere
from ...parallel.distributed import csr_matrix, offsets
from ...problem.conditions import Traction, Velocity
from ...problem.stokes import StokesProblem
from ...scheme.discretisation import Discretisation
from ..matrix import Unknowns


@dataclass(frozen=True)
class Level:
    """One mesh of the cycle, with its unknowns."""

    discrete: Discretisation
    unknowns: Unknowns
    #: The means in each cell of the finest level's viscosity, `stiffness` and resistance, over its least viscosity.
    #: They are indexed (cell, those three).
    ratios: np.ndarray

    @classmethod
    def finest(cls, discrete: Discretisation, unknowns: Unknowns) -> "Level":
        viscosity = discrete.viscosity
        reactions = discrete.reactions.resistance() / viscosity.least
        return cls(discrete, unknowns, np.column_stack([viscosity.ratios, discrete.stiffness, reactions]))

    def cell_unknowns(self) -> np.ndarray:
        return self.discrete.spaces.nodes(self.discrete.spaces.velocity_element).read(self.unknowns.numbers)

    def below(self, parent: Parent) -> "Level":
        discrete = self.discrete
        volume = self.discrete.geometry.volume[:, None]
        coarse = Discretisation.of(_without_data(discrete.problem, discrete.dimension), parent.mesh, discrete.degree)
        ratios = parent.gather().add(self.ratios * volume) / parent.gather().add(volume)
        return Level(coarse, Unknowns.of(discrete.comm, ~coarse.constrained(coarse.spaces.velocity_element)), ratios)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each owned unknown, a cell that has it and its place in that cell."""
        first = offsets(self.discrete.comm, self.unknowns.size)[self.discrete.comm.rank]
        numbers = self.cell_unknowns() - first  # (cell, place)
        cells, places = np.nonzero((numbers >= 0) & (numbers < self.unknowns.size))
        chosen = np.unique(numbers[cells, places], return_index=True)[1]
        return cells[chosen], places[chosen]


def _without_data(problem: StokesProblem, dimension: int) -> StokesProblem:
    """A problem with the same unknowns. The data and the terms may live on the finest mesh only."""
    wall = Velocity((0,) * dimension)
    outlet = Traction()
    return StokesProblem(
        boundary={key: wall if condition.fixes_normal else outlet for key, condition in problem.boundary.items()},
        stress=problem.stress,
    )


def _child_matrices(element: Element, corners: np.ndarray) -> np.ndarray:
    """Takes a parent's dofs to those of children with these reference corners, indexed (child, fine, coarse)."""
    d = element.dimension
    points, weights = reference_cell.quadrature(d, 2 * element.degree)
    children = len(corners)
    dofs = element.size
    own = (element.values(points) * np.sqrt(weights)).reshape(dofs, -1)  # (dof, component and point)
    in_parent = reference_cell.barycentric(points).T @ corners  # (child, point, coordinate)
    values = element.values(in_parent.reshape(-1, d)).reshape(dofs, d, children, len(points))
    values = values.transpose(2, 0, 1, 3) * np.sqrt(weights)  # (child, coarse dof, component, point)
    jacobian = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    inverse_piola = np.linalg.inv(jacobian) * np.linalg.det(jacobian)[:, None, None]
    on_child = (inverse_piola[:, None] @ values).reshape(children, dofs, -1)
    matrices = (on_child @ np.linalg.pinv(own)).transpose(0, 2, 1)  # the fit is exact, as the spaces are nested
    round_off = 1e-13 * abs(matrices).max(axis=(1, 2), keepdims=True)
    return np.where(abs(matrices) > round_off, matrices, 0.0)


def _prolongation(coarse: Level, fine: Level, parent: Parent) -> PETSc.Mat:
    d = fine.discrete.dimension
    above = parent.gather()
    geometry = coarse.discrete.geometry
    parents = Maps(above.read(geometry.vertices), above.read(geometry.maps.offsets))
    # Each fine cell in its parent's reference cell, indexed (cell, corner, coordinate).
    corners = parents.inverse(fine.discrete.geometry.vertices)[..., 1:]
    if anywhere(fine.discrete.comm, ~(abs(corners - 0.5) <= 1)):
        raise InputError("the levels of the mesh's hierarchy are not nested; if one was moved, move them all")
    # Midpoints are dyadic. Rounding also undoes a move onto a curved boundary, and so keeps the fluxes.
    scale = 2.0 ** min(parent.steps, MOST_STEPS)
    rounded = np.round(corners * scale).reshape(-1, (d + 1) * d) / scale
    shapes, shape_of_cell = np.unique(rounded, axis=0, return_inverse=True)
    element = fine.discrete.spaces.velocity_element
    blocks = [_child_matrices(element, shapes[i : i + 500].reshape(-1, d + 1, d)) for i in range(0, len(shapes), 500)]
    cells, places = fine.places()
    columns = above.read(coarse.cell_unknowns())[cells]  # (fine unknown, dof of the parent), as is `values`
    values = np.concatenate(blocks)[shape_of_cell.ravel()[cells], places] if blocks else np.zeros(columns.shape)
    return csr_matrix(fine.discrete.comm, np.where(values != 0, columns, -1), values, coarse.unknowns.size)


def coarser_meshes(mesh: MeshGeometry, coarse_cells: int, most_factorised: int) -> list[MeshGeometry]:
    """The meshes that multigrid is to use, the finest first, down to one with at most `coarse_cells` if there is one.

    A W-cycle visits each level twice as often as the one above, so each must have well over twice the cells of the
    one below. Local refinement leaves many that have not.
    """
    ancestors: list[MeshGeometry] = []
    while (parent := parent_of(ancestors[-1] if ancestors else mesh)) is not None:
        ancestors.append(parent.mesh)
        if cell_count(parent.mesh) <= coarse_cells:
            break
    kept = ancestors[-1:]
    for ancestor in reversed(ancestors[:-1]):
        if (count := cell_count(ancestor)) < min(LEVEL_GROWTH * cell_count(ancestors[-1]), most_factorised):
            kept = [ancestor]  # it costs little more to factorise than the coarsest, and leaves less to smooth
        elif count >= LEVEL_GROWTH * cell_count(kept[0]):
            kept.insert(0, ancestor)
    return kept


def level_on(mesh: MeshGeometry, fine: Level) -> tuple[Level, PETSc.Mat]:
    """The level on a mesh that `fine` was refined from, in any number of steps, and the prolongation from it."""
    parent = parent_of(fine.discrete.mesh)
    assert parent is not None
    while parent.mesh is not mesh and (bridge := bridged(fine.discrete.mesh, parent)):
        parent = bridge
    below = fine.below(parent)
    upper = _prolongation(below, fine, parent)
    if parent.mesh is mesh:
        return below, upper
    coarse, lower = level_on(mesh, below)
    return coarse, upper.matMult(lower)
