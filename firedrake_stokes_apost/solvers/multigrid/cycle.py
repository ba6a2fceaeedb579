"""Conjugate gradients with multigrid, for the augmented system.

Smoothing on vertex patches, whose functions span the divergence-free ones, and prolongation by
embedding, which keeps them divergence-free, make the cycle independent of γ.
"""

import math
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from ...elements.reference_cell import Element, edge_corners
from ...linalg.ksp import LinearSolver, cholesky_parameters, upper_triangle
from ...linalg.patches import PatchSmoother, TinyASM, WithLines, patch_smoother
from ...parallel.collectives import anywhere
from ...parallel.distributed import Gather, components, csr_matrix
from ...parallel.progress import stage
from ...scheme.discretisation import Discretisation
from ...scheme.divergence import Divergence
from ...scheme.system import System
from ..augmented import GAMMA, AugmentedLagrangian, augmented_form
from ..matrix import Unknowns, assemble_matrix
from ..options import Options
from .auxiliary import auxiliary_level
from .levels import Level, coarser_meshes, level_on

#: A level with no more cells than this is factorised, and has none below it.
COARSE_CELLS = {2: 2000, 3: 400}
#: Beyond this contrast it may have ten times as many: a stiff body that no level resolves costs many iterations.
_HIGH_CONTRAST = 1e3
#: If the hierarchy ends at a mesh with over this many times as many, the auxiliary level goes below that.
_TOO_FINE = 10
#: An edge is short if its cell's diameter is this many times its length.
_SHORT = 6.5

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


def _share_of(vertices: Gather) -> np.ndarray:
    """The vertices whose patches this rank smooths.

    Those between ranks are dealt out pseudo-randomly, since Firedrake would give them all to the same side.
    """
    comm = vertices.comm
    priority = np.floor(vertices.indices * ((comm.rank + 1) * (5**0.5 - 1) / 2) % 1 * 1024) * comm.size + comm.rank
    return np.unique(vertices.indices[vertices.read(vertices.maximum(priority)) == priority])


def _lines(discrete: Discretisation) -> tuple[Gather, np.ndarray]:
    """Join the vertices along the short edges of flat cells, into lines or sheets. Round cells join none.

    Return the first vertex of the group at each (cell, corner), and whether that group has others.
    """
    geometry = discrete.geometry
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    edges = edge_corners(discrete.dimension + 1)
    lengths = np.linalg.norm(np.subtract(*geometry.vertices[:, edges.T].swapaxes(0, 1)), axis=2)
    links = vertices.indices[:, edges][lengths < geometry.diameter[:, None] / _SHORT]
    firsts = vertices.read(components(discrete.comm, vertices.size, links))
    groups = Gather(discrete.comm, vertices.size, firsts)
    return groups, groups.read(groups.add(firsts != vertices.indices)) > 0


def _smoother(level: Level, matrix: PETSc.Mat) -> PatchSmoother | TinyASM | WithLines:
    """Patches of the unknowns of the cells and facets around each vertex, or each group of vertices."""
    discrete = level.discrete
    element = level.discrete.spaces.velocity_element
    # Indexed (dof, corner). A facet's dofs touch every corner but the opposite one.
    touches = np.ones((element.size, discrete.dimension + 1), dtype=bool)
    touches[element.facet_dofs(), np.arange(discrete.dimension + 1)[:, None]] = False
    groups, is_line = _lines(discrete)
    cells, places = level.places()
    columns = np.where(touches[places], groups.indices[cells], -1)  # (unknown, corner)
    incidence = csr_matrix(discrete.comm, columns, np.ones(columns.shape), groups.size).transpose()  # (group, unknown)
    own = _share_of(groups)

    def patches(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        selection = csr_matrix(discrete.comm, chosen[:, None], np.ones((len(chosen), 1)), groups.size)
        return selection.matMult(incidence).getValuesCSR()[:2]

    if not anywhere(discrete.comm, is_line):
        return patch_smoother(matrix, *patches(own))
    lines = np.isin(own, groups.indices[is_line])
    others = None if not anywhere(discrete.comm, ~lines) else patch_smoother(matrix, *patches(own[~lines]))
    return WithLines(matrix, *patches(own[lines]), others)


def _compact(matrix: PETSc.Mat, element: Element) -> PETSc.Mat:
    """If the dofs come in blocks, keep only the upper triangle of blocks: reading the matrix is half a cycle's time."""
    if (size := math.gcd(element.facet_dofs().shape[1], len(element.interior_dofs()))) == 1:
        return matrix
    matrix.setBlockSize(size)
    return upper_triangle(matrix)


class Multigrid(AugmentedLagrangian):
    """The augmented Lagrangian method with no factorisation but the coarsest level's."""

    name = "multigrid"

    def renew(self, system: System, divergence: Divergence, times: dict[str, float]) -> bool:
        """The levels and the patches depend on the viscosity, so none is kept."""
        return False

    def _make_solver(
        self, system: System, unknowns: Unknowns, gamma: float, options: Options, times: dict[str, float]
    ) -> tuple[LinearSolver, Unknowns]:
        with stage("matrix", times):
            matrix = assemble_matrix(
                system, partial(augmented_form, system, gamma), system.element, unknowns, False, gamma
            )
        with stage("factor", times):
            return self._cycle(system, matrix, unknowns, options), unknowns

    def _cycle(self, system: System, matrix: PETSc.Mat, unknowns: Unknowns, options: Options) -> LinearSolver:
        discrete = system.discrete
        levels = [Level.finest(discrete, unknowns)]
        matrices = [matrix]
        coarse_cells = COARSE_CELLS[discrete.dimension] * (10 if discrete.viscosity.contrast > _HIGH_CONTRAST else 1)
        prolongations: list[PETSc.Mat] = []
        most_factorised = _TOO_FINE * COARSE_CELLS[discrete.dimension]
        for mesh in coarser_meshes(discrete.mesh, coarse_cells, most_factorised):
            level, prolongation = level_on(mesh, levels[0])
            levels.insert(0, level)
            prolongations.insert(0, prolongation)
            # The Galerkin product inherits the fine penalty, so a coarse correction can never overshoot.
            matrices.insert(0, matrices[0].ptap(prolongations[0]))
            matrices[0].setOption(PETSc.Mat.Option.SPD, True)
        needs_auxiliary = len(levels) == 1 or levels[0].discrete.geometry.cell_count > most_factorised
        if needs_auxiliary:
            embedding, coarsest = auxiliary_level(levels[0], matrices[0], GAMMA, system.penalty)
            prolongations = [embedding, *prolongations]
            matrices = [coarsest, *matrices]

        smoothed = levels if needs_auxiliary else levels[1:]
        smoothers = [_smoother(level, own) for level, own in zip(smoothed, matrices[1:], strict=True)]
        if options.untouched:
            matrices[-1] = _compact(matrix, system.element)

        def configure(ksp: PETSc.KSP) -> None:
            pc = ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(len(matrices))
            pc.getMGSmoother(0).setOperators(matrices[0])
            for index, patches in enumerate(smoothers, start=1):
                smoother = pc.getMGSmoother(index)
                smoother.setOperators(matrices[index])
                pc.setMGInterpolation(index, prolongations[index - 1])
                smoother.getPC().setType("python")
                smoother.getPC().setPythonContext(patches)

        coarse = cholesky_parameters(discrete.comm, discrete.dimension, ordered=needs_auxiliary)
        parameters = PARAMETERS | {f"mg_coarse_{key}": value for key, value in coarse.items()}
        if needs_auxiliary:  # its correction may overshoot, and then only a V-cycle is sure to be positive definite
            parameters["pc_mg_cycle_type"] = "v"
        solver = LinearSolver(matrices[-1], options.over(parameters), options.prefix, configure)
        if solver.calls_python_smoother:
            solver.description += f" ({len(matrices)} levels, {smoothers[0].name})"
        return solver
