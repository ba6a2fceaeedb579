"""The Hellan–Herrmann–Johnson tensor M nearest to μ∇²ψ_h with div div M = Π curl f, in 2D.

The problem is hybridised. Its unknowns are a continuous φ of degree r + 1 and, on each interior edge,
a polynomial λ of degree r for ∂φ/∂n. Their discrete Hessian G(φ, λ), of degree r in each cell, is

    (G, τ)_K = (∇²φ, τ)_K − (∂φ/∂n − λ, n·τ n)_∂K.

Asking (M, G(φ, λ)) = l(φ) for all (φ, λ) says that n·M n is continuous and that M is in equilibrium.
The nearest such M is μ∇²ψ_h + G(x), for the solution x of a positive definite system.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend import reference_cell
from ...backend.distributed import Gather, global_range, offsets
from ...backend.ksp import LinearSolver, cholesky_parameters, csr_matrix
from ...backend.parallel import Comm, total
from ...backend.reference_cell import Element
from ...scheme.discretisation import Discretisation
from ...scheme.flow import gradient_modes
from ...solvers.matrix import Unknowns
from ...solvers.ordering import nested_dissection
from ...solvers.stream import stream_unknowns


def tensor_degree(p: int) -> int:
    """r. At least 3, so that the oscillation is orthogonal to linear functions."""
    return max(3, p + 1)


def _symmetric(tensor: np.ndarray) -> np.ndarray:
    """The coordinates of the symmetric part, in a basis that is orthonormal for the Frobenius product."""
    off_diagonal = (tensor[..., 0, 1] + tensor[..., 1, 0]) / math.sqrt(2)
    return np.stack([tensor[..., 0, 0], tensor[..., 1, 1], off_diagonal], axis=-1)


class _Tables(NamedTuple):
    """Integrals on the reference cell. A mode is a function of its orthonormal basis of degree r."""

    #: ∇²φ against the modes, indexed (pair of directions, mode, dof of φ).
    hessian: np.ndarray
    #: ∇φ against the modes on each edge, indexed (edge and direction, mode, dof of φ).
    slopes: np.ndarray
    #: λ against the modes on each edge, indexed (edge, mode, dof of λ).
    multipliers: np.ndarray
    #: (q, φ) for q in DG of degree r − 2, indexed (dof of q, dof of φ).
    mass: np.ndarray


@functools.cache
def _tables(r: int) -> _Tables:
    element = Element("CG", 2, r + 1)
    points, weights = reference_cell.quadrature(2, 2 * r)
    modes = reference_cell.orthonormal(2, r, points) * weights  # (mode, point)
    hessian = modes @ element.hessians(points).reshape(4, element.size, -1).transpose(0, 2, 1)
    mass = Element("DG", 2, r - 2).values(points) * weights @ element.values(points).T

    edges, edge_weights = reference_cell.facet_quadrature(2, 2 * r)
    traces = np.array([reference_cell.orthonormal(2, r, edge) * edge_weights for edge in edges])  # (edge, mode, point)
    gradients = np.array([element.gradients(edge) for edge in edges])  # (edge, dof, direction, point)
    slopes = np.einsum("fmq,fnbq->fbmn", traces, gradients).reshape(6, *hessian.shape[1:])
    line_points, _ = reference_cell.quadrature(1, 2 * r)
    multipliers = traces @ reference_cell.orthonormal(1, r, line_points).T
    return _Tables(hessian, slopes, multipliers, mass)


def _discrete_hessian(grid: Discretisation, r: int) -> np.ndarray:
    """G in each cell's orthonormal basis, indexed (cell, tensor component and mode, dof of φ then of λ)."""
    # The indices are c for the cell, f the edge, s the tensor component, m the mode and k the dof of λ;
    # a and b are directions in the reference cell, and i and j in space.
    geometry, tables = grid.geometry, _tables(r)
    inverse, normal, root = geometry.inverse, geometry.normal, np.sqrt(abs(geometry.determinant))
    chain_rule = _symmetric(np.einsum("cai,cbj->cabij", inverse, inverse)).reshape(-1, 4, 3)  # (c, ab, s)
    in_cell = (chain_rule * root[:, None, None]).transpose(0, 2, 1)
    normal_squares = _symmetric(normal[..., None] * normal[:, :, None])  # (c, f, s)
    edge_weights = normal_squares * (geometry.facet_area / root[:, None])[..., None]
    reference_normal = normal @ inverse.transpose(0, 2, 1)
    on_edges = -np.einsum("cfs,cfb->csfb", edge_weights, reference_normal).reshape(-1, 3, 6)
    factors = np.concatenate([in_cell, on_edges], axis=2)  # (c, s, ab then fb)
    of_phi = np.tensordot(factors, np.concatenate([tables.hessian, tables.slopes]), 1)  # (c, s, m, dof of φ)

    # The two cells of an edge see opposite signs. Dividing by its length gives λ the units of φ.
    sign = np.sign(geometry.determinant)[:, None] * np.array([1, -1, 1]) / geometry.facet_area
    of_lambda = np.einsum("cfs,fmk->csmfk", edge_weights * sign[..., None], tables.multipliers)
    of_both = np.concatenate([of_phi, of_lambda.reshape(*of_phi.shape[:3], 3 * (r + 1))], axis=3)
    cells, components, modes, dofs = of_both.shape
    return of_both.reshape(cells, components * modes, dofs)


def _numbering(grid: Discretisation, r: int) -> tuple[np.ndarray, int]:
    """The unknown of each dof of each cell, or −1, and how many this rank owns. φ is constant on each hole's rim."""
    geometry, comm, element = grid.geometry, grid.comm, grid.element("CG", r + 1)
    phi = stream_unknowns(grid, element, geometry.on_boundary)
    edges = Unknowns.of(comm, geometry.facets.counts == 2)
    of_phi = grid.nodes(element).read(phi.numbers)  # (cell, dof of φ)
    edge_numbers = geometry.facets.read(edges.numbers).repeat(r + 1, axis=1)  # (cell, dof of λ)
    of_edges = (r + 1) * edge_numbers + np.tile(np.arange(r + 1), 3)
    # Each rank's φ come first, then its λ. So a φ follows the λ of earlier ranks, and a λ the φ of its own rank too.
    first_phi, first_edge = offsets(comm, phi.size), (r + 1) * offsets(comm, edges.size)
    phi_owner = np.searchsorted(first_phi, of_phi, "right") - 1
    edge_owner = np.searchsorted(first_edge, of_edges, "right") - 1
    of_phi = np.where(of_phi < 0, -1, of_phi + first_edge[phi_owner])
    of_edges = np.where(of_edges < 0, -1, of_edges + first_phi[edge_owner + 1])
    numbers, size = np.hstack([of_phi, of_edges]), phi.size + (r + 1) * edges.size
    if comm.size == 1:
        reordered = nested_dissection(geometry, numbers, size, across_facets=False)
        numbers = np.append(reordered, -1)[numbers]  # −1 stays −1
    return numbers, size


def _load(grid: Discretisation, r: int, curl: np.ndarray, along_edges: np.ndarray) -> np.ndarray:
    """l(φ)/μ in each cell, with l(φ) = (c, φ) − ∮ s φ round the cell."""
    geometry, element = grid.geometry, grid.element("CG", r + 1)
    edges, weights = reference_cell.facet_quadrature(2, 2 * r)
    load = abs(geometry.determinant)[:, None] * (curl @ _tables(r).mass)
    traces = np.array([element.values(edge) * weights for edge in edges])  # (edge, function, point)
    load -= np.tensordot(along_edges * geometry.facet_area[..., None], traces, ((1, 2), (0, 2)))
    return np.pad(load, ((0, 0), (0, 3 * (r + 1)))) / grid.viscosity.least


def _stream_hessian(grid: Discretisation, velocity: np.ndarray, modes: int) -> np.ndarray:
    """∇²ψ_h in the first `modes` of each cell's orthonormal basis, indexed (cell, tensor component, mode)."""
    slopes = gradient_modes(grid, velocity, grid.degree)  # (cell, mode, component, direction)
    second = np.stack([-slopes[:, :, 1], slopes[:, :, 0]], axis=2)  # since ∇ψ_h = (−u₂, u₁)
    padded = np.zeros((len(slopes), 3, modes))
    padded[:, :, : slopes.shape[1]] = _symmetric(second).transpose(0, 2, 1)
    return padded


def _matrix(comm: Comm, hessian: np.ndarray, numbers: np.ndarray, size: int) -> PETSc.Mat:
    """(G, G) on the unknowns: a block for each cell, summed by the map from the unknowns to the cells' dofs."""
    count, width = numbers.shape
    rows = count * width
    row_starts = np.arange(rows + 1, dtype=PETSc.IntType) * width
    columns = global_range(comm, rows).astype(PETSc.IntType).reshape(count, 1, width).repeat(width, axis=1)
    blocks = hessian.transpose(0, 2, 1) @ hessian  # (cell, dof, dof)
    by_cell = PETSc.Mat().createAIJ(((rows, None),) * 2, csr=(row_starts, columns.ravel(), blocks.ravel()), comm=comm)
    matrix = by_cell.ptap(csr_matrix(comm, numbers.reshape(-1, 1), np.ones((rows, 1)), size))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


def equilibration_squares(
    grid: Discretisation, velocity: np.ndarray, curl: np.ndarray, along_edges: np.ndarray
) -> np.ndarray:
    """‖M/μ − ∇²ψ_h‖²_K in each owned cell, from the cell values of u_h and the loads c and s of force.py."""
    r, comm = tensor_degree(grid.degree), grid.comm
    hessian = _discrete_hessian(grid, r)
    numbers, size = _numbering(grid, r)
    count, coefficients, _ = hessian.shape
    given = _stream_hessian(grid, velocity, coefficients // 3).reshape(count, 1, coefficients)
    solver = LinearSolver(_matrix(comm, hessian, numbers, size), cholesky_parameters(comm, 2, ordered=True))
    free = numbers >= 0
    unknowns = Gather(comm, size, numbers[free])

    # The system is of fourth order and loses digits, so correct until nothing is left.
    cell_load = _load(grid, r, curl, along_edges) - (given @ hessian)[:, 0]  # (cell, dof)
    load = unknowns.add(cell_load[free])
    difference, x = np.zeros(given.shape), np.zeros(numbers.shape)
    try:
        for _ in range(20):
            residual = load - unknowns.add((difference @ hessian)[:, 0][free])
            x[free] = unknowns.read(solver.solve(residual))
            change = x[:, None] @ hessian.transpose(0, 2, 1)
            difference += change
            if total(comm, change**2) <= 1e-14 * total(comm, difference**2):
                return (difference**2).sum(axis=(1, 2))
    finally:
        solver.destroy()
    raise ConvergenceError(
        "the equilibration did not converge; the cells may be too flat or too graded for double precision"
    )
