"""A coarse level that needs no coarser mesh: continuous linear velocities, and one flux for each facet.

The fluxes let it follow a divergence-free field closely with a divergence-free one, as the augmentation demands. Its
operator has the exact divergence. The viscous part keeps the linear functions and the fluxes apart, and takes only the
diagonal of the fluxes. So unknowns meet only within a cell, and the factor is far sparser than the scheme's at p = 1.
"""

import numpy as np
from firedrake.petsc import PETSc

from ...elements import reference_cell
from ...parallel.distributed import Gather, csr_matrix, offsets
from ...scheme.discretisation import Discretisation
from ...scheme.operator import penalty_per_facet
from ..ordering import nested_dissection
from .levels import Level


def _numbering(discrete: Discretisation) -> tuple[np.ndarray, int]:
    """Return each cell's unknowns, (corner, component) and then one for each facet, and how many this rank owns."""
    geometry = discrete.geometry
    d = discrete.dimension
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    size = d * vertices.size + geometry.facets.size
    first = offsets(discrete.comm, size)[discrete.comm.rank]
    linear = vertices.read(first + np.arange(d * vertices.size).reshape(-1, d)).reshape(geometry.size, d * (d + 1))
    numbers = np.hstack([linear, geometry.facets.read(first + np.arange(d * vertices.size, size))])
    if discrete.comm.size == 1:
        numbers = nested_dissection(geometry, numbers, size, across_facets=False)[0][numbers]
    return numbers, size


def _embedding(level: Level, numbers: np.ndarray, size: int) -> PETSc.Mat:
    """The embedding into the level's unknowns. A linear function loses its normal part where that is fixed."""
    discrete = level.discrete
    geometry = level.discrete.geometry
    element = level.discrete.spaces.velocity_element
    d = discrete.dimension
    cells, places = level.places()
    points, weights = reference_cell.quadrature(d, 2 * element.degree)
    linear = (reference_cell.barycentric(points)[:, None, None] * np.eye(d)[..., None]).reshape(d * (d + 1), d, -1)
    table = reference_cell.tidy(reference_cell.fit(linear, element.values(points), weights).round(13))
    inverse_piola = geometry.inverse * geometry.determinant[:, None, None]
    values = table.T.reshape(-1, d + 1, d)[places] @ inverse_piola[cells]  # (unknown, corner, component)
    values = np.hstack([values.reshape(len(cells), d * (d + 1)), places[:, None] == element.facet_dofs()[:, 0]])
    return csr_matrix(discrete.comm, np.where(values != 0, numbers[cells], -1), values, size)


def _linear_matrices(discrete: Discretisation, penalty: float | None) -> np.ndarray:
    """The operator on the linear functions of each cell, with the penalty for the conditions lumped at the corners."""
    geometry = discrete.geometry
    boundary = discrete.boundary
    d = discrete.dimension
    slopes = discrete.geometry.hat_gradients
    matrices = np.einsum("cak,cbk,ij->caibj", slopes, slopes, np.eye(d))
    if discrete.viscosity.symmetric:
        matrices += np.einsum("caj,cbi->caibj", slopes, slopes)
    matrices *= geometry.volume[:, None, None, None, None]
    across = geometry.normal[..., None] * geometry.normal[:, :, None]
    # The normal part that the embedding takes off has far more energy in a flat cell.
    closed = boundary.closed * np.maximum(geometry.aspects[:, None] / 3, 1) ** 2
    held = across * closed[..., None, None] + (np.eye(d) - across) * boundary.held[..., None, None]
    held *= (penalty_per_facet(discrete, penalty) * geometry.facet_area / d)[..., None, None]
    for corner in range(d + 1):
        matrices[:, corner, :, corner] += held.sum(axis=1) - held[:, corner]
    return matrices.reshape(geometry.size, d * (d + 1), d * (d + 1))


def auxiliary_level(
    level: Level, matrix: PETSc.Mat, gamma: float, penalty: float | None
) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The prolongation and the operator below a level with this augmented `matrix`."""
    discrete = level.discrete
    geometry = level.discrete.geometry
    comm = level.discrete.comm
    element = level.discrete.spaces.velocity_element
    numbers, size = _numbering(discrete)
    width = discrete.dimension * (discrete.dimension + 1)
    embedding = _embedding(level, numbers, size)

    viscosity, stiffness, resistance = level.ratios.T
    fluxes = level.cell_unknowns()[:, element.facet_dofs()[:, 0]]
    flux_dofs = element.facet_dofs()[:, 0]
    rows = (
        np.sqrt(gamma * stiffness / abs(geometry.determinant))[:, None]
        * reference_cell.divergence(element)[flux_dofs, 0]
    )
    divergence = csr_matrix(comm, fluxes, rows, level.unknowns.size).matMult(embedding)

    # A flux's own viscous energy is what the augmentation leaves of its diagonal entry.
    own = Gather(comm, level.unknowns.size, fluxes[fluxes >= 0])
    energies = np.ones(fluxes.shape)
    energies[fluxes >= 0] = own.read(matrix.getDiagonal().array_r - own.add(rows[fluxes >= 0] ** 2))
    blocks = np.zeros((geometry.size, *numbers.shape[1:] * 2))
    blocks[:, :width, :width] = _linear_matrices(discrete, penalty) * viscosity[:, None, None]
    diagonal = np.arange(numbers.shape[1])
    lumped = resistance * geometry.volume / (discrete.dimension + 1)
    blocks[:, diagonal[:width], diagonal[:width]] += lumped[:, None]
    blocks[:, diagonal[width:], diagonal[width:]] = energies
    blocks[:, diagonal, diagonal] *= 1 + 1e-8  # a motion may be free

    columns = np.where(blocks != 0, numbers[:, None], -1).reshape(-1, numbers.shape[1])
    by_cell = csr_matrix(comm, numbers.reshape(-1, 1), np.ones((numbers.size, 1)), size)
    operator = by_cell.transposeMatMult(csr_matrix(comm, columns, blocks.reshape(columns.shape), size))
    operator.axpy(1.0, divergence.transposeMatMult(divergence))
    operator.setOption(PETSc.Mat.Option.SPD, True)
    return embedding, operator
