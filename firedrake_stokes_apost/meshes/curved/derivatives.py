"""The derivatives of a Piola-mapped field on curved cells: exactly at points, and as polynomials close to them."""

import functools
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function, TensorFunctionSpace

from ...backend.spaces import cell_dofs, function_of_cells
from ...elements import reference_cell
from ...elements.reference_cell import Element
from .maps import Maps, cofactors, determinants

if TYPE_CHECKING:
    from ..geometry import Geometry

#: A field of degree p is differentiated through its interpolant of degree p plus this.
_SURPLUS = 3


def piola_gradients(maps: Maps, basis: Element, straight: np.ndarray, points: np.ndarray) -> np.ndarray:
    """∇u at these points of the reference cell, for u = F ũ/det F; indexed (cell, field, point, i, j).

    `straight` holds ũ at the nodes of the DG `basis`, indexed (cell, field, node, component). Both F and ũ are
    polynomials, and the derivative along the reference cell is ∂u = (F ∂ũ + ∂F ũ − tr(F⁻¹ ∂F) F ũ)/det F.
    """
    of_map = Element("DG", maps.dimension, maps.order - 1)
    at_nodes = maps.gradient(reference_cell.barycentric(of_map.nodes()).T)
    stretch = np.einsum("cnij,nq->cqij", at_nodes, of_map.values(points), optimize=True)  # F
    stretch_slopes = np.einsum("cnij,nbq->cqijb", at_nodes, of_map.gradients(points), optimize=True)
    determinant = determinants(stretch)[..., None, None]
    inverse = cofactors(stretch) / determinant
    trace = np.einsum("cqji,cqijb->cqb", inverse, stretch_slopes)
    piola_slopes = stretch_slopes - stretch[..., None] * trace[:, :, None, None]

    values = np.einsum("cfnj,nq->cfqj", straight, basis.values(points), optimize=True)
    slopes = stretch[:, None] @ np.einsum("cfnj,nbq->cfqjb", straight, basis.gradients(points), optimize=True)
    slopes += np.einsum("cqijb,cfqj->cfqib", piola_slopes, values, optimize=True)
    edges = (maps.corners[:, 1:] - maps.corners[:, :1]).swapaxes(1, 2)
    to_space = np.linalg.inv(edges)[:, None] @ inverse / determinant
    return slopes @ to_space[:, None]


def _degree(p: int, n: int) -> int:
    """The degree of the polynomial that stands for the n-th derivative of a field of degree p."""
    return max(p + 2 - n, 1)


@functools.cache
def _tables(d: int, p: int) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
    """The reference tables for differentiating by repeated interpolation.

    First come the nodes of the field's interpolant, and DG's basis there. Then each derivative has three matrices. One
    takes the previous values to reference gradients at this derivative's nodes, one interpolates from the first nodes
    to those, and one turns values at those into dofs.
    """
    first = Element("CG", d, p + _SURPLUS)
    steps = []
    before = first
    for n in (1, 2, 3):
        # CG has nodes on the facets, so the jump of the interpolants is the interpolant of the jump.
        own, result = Element("CG", d, _degree(p, n) + (n < 3)), Element("CG", d, _degree(p, n))
        slopes = before.gradients(own.nodes()).transpose(1, 2, 0)  # (direction, own node, node before)
        to_dofs = reference_cell.embedding(result, result._replace(family="DG")).T @ own.values(result.nodes()).T
        steps.append((slopes.reshape(-1, before.size), first.values(own.nodes()).T, to_dofs))
        before = own
    return reference_cell.barycentric(first.nodes()).T, Element("DG", d, p).values(first.nodes()).T, steps


def piola_derivatives(geometry: "Geometry", straight: Function, cells: np.ndarray) -> list[Function]:
    """∇u, ∇∇u and ∇∇∇u in these `cells`, and zero elsewhere, for the u that is the transform of `straight`."""
    d = geometry.dimension
    p = straight.ufl_element().degree()
    dofs = cell_dofs(straight)
    points, basis, steps = _tables(d, p)
    results = [np.zeros((geometry.size, len(to_dofs), *[d] * (n + 2))) for n, (*_, to_dofs) in enumerate(steps)]
    for batch in np.array_split(np.flatnonzero(cells), 1 + cells.sum() * len(points) // 20_000):
        gradient = geometry.maps[batch].gradient(points)  # (cell, point, coordinate, direction)
        count = len(batch)
        ratio = determinants(gradient)[..., None]
        to_space = (geometry.inverse[batch, None] @ cofactors(gradient)).reshape(count, len(points), d * d) / ratio
        values = np.einsum("cqij,cqj->cqi", gradient, basis @ dofs[batch]) / ratio  # (cell, point, entry)
        for result, (slopes, from_first, to_dofs) in zip(results, steps, strict=True):
            size = len(from_first)
            entries = values.shape[2]
            reference = (slopes @ values).reshape(count, d, size, entries).transpose(0, 2, 3, 1)
            values = (reference @ (from_first @ to_space).reshape(count, size, d, d)).reshape(count, size, entries * d)
            result[batch] = (to_dofs @ values).reshape(count, *result.shape[1:])
    return [
        function_of_cells(TensorFunctionSpace(geometry.mesh, "DG", _degree(p, n), shape=result.shape[2:]), result)
        for n, result in enumerate(results, start=1)
    ]
