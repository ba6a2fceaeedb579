"""Integrates a linear form over the pieces of a partition, where Firedrake's one rule for each cell would not do."""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..elements import reference_cell
from ..elements.bernstein import bernstein
from ..elements.reference_cell import Element
from .partition import Partition
from .points import at, batches, on_lattice
from .polynomials import in_bernstein
from .program import Program
from .translation import translate_integrand


def rule(dimension: int, degree: int, compact: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Points as weights on a simplex's corners, and their own weights, which sum to 1."""
    points, weights = (reference_cell.compact_quadrature if compact else reference_cell.quadrature)(dimension, degree)
    return reference_cell.barycentric(points).T, weights / weights.sum()


def bernstein_moments(
    parts: Partition, program: Program, test_degree: int, degree: int, fields: int, compact: bool = False
) -> np.ndarray:
    """The outputs' Bernstein moments in the subdivided cells, taken as straight: (cell, facet, output, function)."""
    geometry = program.geometry
    k = parts.pieces.dimension
    count = len(bernstein(test_degree, np.ones((1, geometry.dimension + 1))))
    row = np.cumsum(parts.subdivided) - 1
    moments = np.zeros((parts.subdivided.sum(), 1 if k == geometry.dimension else k + 2, len(program.outputs), count))
    # A piece on which the data are a polynomial, or are rough, needs no more than a rule for the square of one.
    orders = np.where(parts.rough, 0, parts.known.degree.max(axis=0))
    degrees = np.minimum(2 * np.maximum(orders, fields) + 2, degree)
    degrees += np.where(geometry.curved[parts.pieces.cell] & ~parts.rough, 2 * min(geometry.order, 4), 0)
    for own_degree in np.unique(degrees[parts.subdivided[parts.pieces.cell]]):
        points, weights = rule(k, int(own_degree), compact)
        chosen = parts.pieces[parts.subdivided[parts.pieces.cell] & (degrees == own_degree)]
        for batch in batches(len(chosen), len(weights)):
            pieces = chosen[batch]
            where, barycentric = pieces.points(geometry, points)
            values = at(program, pieces, where, barycentric, parts.literal, points)[..., :-2]
            # Round-off can carry a point of a minute piece past the edge of a formula's domain.
            minute = pieces.measure < 1e-10 * geometry.diameter[pieces.cell] ** k
            values[~np.isfinite(values) & minute[:, None]] = 0
            nodes, spread = on_lattice(test_degree, pieces, points)
            with np.errstate(all="ignore"):
                at_nodes = values @ (spread * weights).T * pieces.measure[:, None]  # (output, piece, node)
                own = at_nodes.swapaxes(0, 1) @ bernstein(test_degree, nodes).transpose(1, 2, 0)
                np.add.at(moments, (row[pieces.cell], pieces.facet), own)
    return moments


def integrate(parts: Partition, integrals: Sequence[ufl.Integral], test: ufl.Argument, fields: int) -> np.ndarray:
    """The sum of `integrals` in the subdivided cells, indexed (cell, node[, component]).

    Besides the data, the integrands may hold polynomials of degree `fields`. All ranks must call this.
    """
    geometry = parts.program.geometry
    element = test.ufl_element()
    scalar = (element.sub_elements or [element])[0]
    basis = in_bernstein(Element(scalar.family(), geometry.dimension, scalar.degree(), scalar.variant()))
    result = np.zeros((parts.subdivided.sum(), basis.shape[1], int(np.prod(test.ufl_shape))))
    degrees = [integral.metadata()["quadrature_degree"] for integral in integrals]
    in_cells = parts.pieces.dimension == geometry.dimension
    for degree in sorted(set(degrees)):
        integrand = sum(integral.integrand() for integral, own in zip(integrals, degrees, strict=True) if own == degree)
        if geometry.order > 1:
            integrand = geometry.mapping.resolved(expand_derivatives(integrand), parts.subdivided)
            integrand *= expand_derivatives(geometry.mapping.volume_ratio if in_cells else geometry.mapping.area_ratio)
        moments = bernstein_moments(
            parts, translate_integrand(geometry, integrand, test.ufl_shape), scalar.degree(), degree, fields
        )
        result += np.einsum("cfob,fnb->cno", moments, np.broadcast_to(basis, (moments.shape[1], *basis.shape[1:])))
    return result.reshape(*result.shape[:2], *test.ufl_shape)
