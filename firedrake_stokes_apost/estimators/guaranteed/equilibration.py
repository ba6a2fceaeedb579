"""The Hellan–Herrmann–Johnson tensor M nearest to μ∇²ψ_h with div div M = Π curl f, in 2D.

The problem is hybridised. Its unknowns are a continuous φ of degree r + 1 and, on each interior edge,
a polynomial λ of degree r for ∂φ/∂n. Their discrete Hessian G(φ, λ), of degree r in each cell, is

    (G, τ)_K = (∇²φ, τ)_K − (∂φ/∂n − λ, n·τ n)_∂K.

Asking (M, G(φ, λ)) = l(φ) for all (φ, λ) says that n·M n is continuous and that M is in equilibrium.
The nearest such M is μ∇²ψ_h + G(x), for the solution x of a positive definite system.
"""

import functools
import math

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ...backend import reference_cell
from ...backend.distributed import Gather, global_range, offsets
from ...backend.ksp import LinearSolver, cholesky_parameters, csr_matrix
from ...backend.parallel import total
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
    return np.stack(
        [tensor[..., 0, 0], tensor[..., 1, 1], (tensor[..., 0, 1] + tensor[..., 1, 0]) / math.sqrt(2)], axis=-1
    )


@functools.cache
def _tables(r: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Moments against the orthonormal basis: of ∇²φ in the cell, of ∇φ and λ on each edge; and (q, φ) for q in DG."""
    element, (points, weights) = Element("CG", 2, r + 1), reference_cell.quadrature(2, 2 * r)
    modes = reference_cell.orthonormal(2, r, points) * weights
    hessian = modes @ element.hessians(points).reshape(4, element.size, -1).transpose(0, 2, 1)
    edges, edge_weights = reference_cell.facet_quadrature(2, 2 * r)
    traces = [reference_cell.orthonormal(2, r, edge) * edge_weights for edge in edges]
    slopes = np.array(
        [np.einsum("mq,nbq->bmn", t, element.gradients(edge)) for t, edge in zip(traces, edges, strict=True)]
    )
    multipliers = np.array(traces) @ reference_cell.orthonormal(1, r, reference_cell.quadrature(1, 2 * r)[0]).T
    return (
        hessian,
        slopes.reshape(6, *hessian.shape[1:]),
        multipliers,
        Element("DG", 2, r - 2).values(points) * weights @ element.values(points).T,
    )


def _discrete_hessian(grid: Discretisation, r: int) -> np.ndarray:
    """G in each cell's orthonormal basis, indexed (cell, tensor component and mode, dof of φ then of λ)."""
    geometry, (hessian, slopes, multipliers, _) = grid.geometry, _tables(r)
    inverse, normal, root = geometry.inverse, geometry.normal, np.sqrt(abs(geometry.determinant))
    cell = _symmetric(np.einsum("cai,cbj->cabij", inverse, inverse)).reshape(-1, 4, 3) * root[:, None, None]
    edge = _symmetric(normal[..., None] * normal[:, :, None]) * (geometry.facet_area / root[:, None])[..., None]
    across = -np.einsum("cfs,cfb->csfb", edge, normal @ inverse.transpose(0, 2, 1)).reshape(-1, 3, 6)
    of_phi = np.tensordot(
        np.concatenate([cell.transpose(0, 2, 1), across], axis=2), np.concatenate([hessian, slopes]), 1
    )
    # The two cells of an edge see opposite signs. Dividing by its length gives λ the units of φ.
    sign = np.sign(geometry.determinant)[:, None] * np.array([1, -1, 1]) / geometry.facet_area
    of_lambda = np.einsum("cfs,fmk->csmfk", edge * sign[..., None], multipliers).reshape(*of_phi.shape[:3], 3 * (r + 1))
    return np.concatenate([of_phi, of_lambda], axis=3).reshape(
        geometry.size, 3 * of_phi.shape[2], of_phi.shape[3] + 3 * (r + 1)
    )


def _numbering(grid: Discretisation, r: int) -> tuple[np.ndarray, int]:
    """The unknown of each dof of each cell, or −1, and how many this rank owns. φ is constant on each hole's rim."""
    geometry, comm, element = grid.geometry, grid.comm, grid.element("CG", r + 1)
    phi, edges = stream_unknowns(grid, element, geometry.on_boundary), Unknowns.of(comm, geometry.facets.counts == 2)
    first_phi, first_edge = offsets(comm, phi.size), (r + 1) * offsets(comm, edges.size)
    of_phi = grid.nodes(element).read(phi.numbers)
    of_edges = (r + 1) * geometry.facets.read(edges.numbers).repeat(r + 1, axis=1) + np.tile(np.arange(r + 1), 3)
    # Each rank's φ come first, then its λ.
    of_phi = np.where(of_phi < 0, -1, of_phi + first_edge[np.searchsorted(first_phi, of_phi, "right") - 1])
    of_edges = np.where(of_edges < 0, -1, of_edges + first_phi[np.searchsorted(first_edge, of_edges, "right")])
    numbers, size = np.hstack([of_phi, of_edges]), phi.size + (r + 1) * edges.size
    if comm.size == 1:
        numbers = np.append(nested_dissection(geometry, numbers, size, across_facets=False), -1)[numbers]
    return numbers, size


def _load(grid: Discretisation, r: int, curl: np.ndarray, along_edges: np.ndarray) -> np.ndarray:
    """l(φ)/μ in each cell, with l(φ) = (c, φ) − ∮ s φ round the cell."""
    geometry, element = grid.geometry, grid.element("CG", r + 1)
    edges, weights = reference_cell.facet_quadrature(2, 2 * r)
    load = abs(geometry.determinant)[:, None] * (curl @ _tables(r)[3])
    traces = np.array([element.values(edge) * weights for edge in edges])  # (edge, function, point)
    load -= np.tensordot(along_edges * geometry.facet_area[..., None], traces, ((1, 2), (0, 2)))
    return np.pad(load, ((0, 0), (0, 3 * (r + 1)))) / grid.problem.viscosity


def equilibration_squares(
    grid: Discretisation, velocity: np.ndarray, curl: np.ndarray, along_edges: np.ndarray
) -> np.ndarray:
    """‖M/μ − ∇²ψ_h‖²_K in each owned cell, from the cell values of u_h and the loads c and s of force.py."""
    r, comm = tensor_degree(grid.degree), grid.comm
    hessian, (numbers, size) = _discrete_hessian(grid, r), _numbering(grid, r)
    count, width = numbers.shape
    slopes = gradient_modes(grid, velocity, grid.degree)
    given = np.zeros((count, 3, hessian.shape[1] // 3))
    given[:, :, : slopes.shape[1]] = _symmetric(np.stack([-slopes[:, :, 1], slopes[:, :, 0]], axis=2)).transpose(
        0, 2, 1
    )
    given = given.reshape(count, 1, hessian.shape[1])

    columns = global_range(comm, count * width).astype(PETSc.IntType).reshape(count, 1, width)
    blocks = (
        np.arange(count * width + 1, dtype=PETSc.IntType) * width,
        columns.repeat(width, axis=1).ravel(),
        (hessian.transpose(0, 2, 1) @ hessian).ravel(),
    )
    matrix = PETSc.Mat().createAIJ(((count * width, None),) * 2, csr=blocks, comm=comm)
    matrix = matrix.ptap(csr_matrix(comm, numbers.reshape(-1, 1), np.ones((count * width, 1)), size))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver, free = LinearSolver(matrix, cholesky_parameters(comm, 2, ordered=True)), numbers >= 0
    unknowns = Gather(comm, size, numbers[free])

    # The system is of fourth order and loses digits, so correct until nothing is left.
    load = unknowns.add((_load(grid, r, curl, along_edges) - (given @ hessian)[:, 0])[free])
    difference, x = np.zeros(given.shape), np.zeros(numbers.shape)
    try:
        for _ in range(20):
            x[free] = unknowns.read(solver.solve(load - unknowns.add((difference @ hessian)[:, 0][free])))
            change = x[:, None] @ hessian.transpose(0, 2, 1)
            difference += change
            if total(comm, change**2) <= 1e-14 * total(comm, difference**2):
                return (difference**2).sum(axis=(1, 2))
    finally:
        solver.destroy()
    raise ConvergenceError(
        "the equilibration did not converge; the cells may be too flat or too graded for double precision"
    )
