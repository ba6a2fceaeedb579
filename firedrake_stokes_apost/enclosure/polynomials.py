"""Firedrake functions as polynomials in each cell or on each facet, in the Bernstein basis."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ..backend.polynomials import broken_copy, is_polynomial, nodal_element
from ..backend.spaces import cell_dofs
from ..elements import reference_cell
from ..elements.bernstein import bernstein, powers, raised_places
from ..elements.reference_cell import Element
from ..meshes.geometry import Geometry


class NotEnclosable(Exception):
    """An expression has a part that cannot be evaluated on arrays. The message names it."""


@functools.cache
def in_bernstein(element: Element) -> np.ndarray:
    """A scalar element's basis, indexed (facet, dof, Bernstein function). A cell's element has just one "facet"."""
    d = element.dimension
    degree = element.degree
    if element.family != "HDiv Trace":
        points, weights = reference_cell.quadrature(d, 2 * degree)
        return reference_cell.fit(
            element.values(points), bernstein(degree, reference_cell.barycentric(points).T), weights
        )[None]
    points, weights = reference_cell.quadrature(d - 1, 2 * degree)
    on_facet = bernstein(degree, reference_cell.barycentric(points).T)
    exponents = powers(d + 1, degree)
    matrices = np.zeros((d + 1, element.size, len(exponents)))
    for i, matrix in enumerate(matrices):
        table = element.facet_values(i, points)
        matrix[:, exponents[:, i] == 0] = reference_cell.fit(table, on_facet, weights)
    return matrices


@dataclass(frozen=True, eq=False)
class Polynomial:
    """`coefficients` are indexed (cell, facet, Bernstein function), with one "facet" if it lives in the cells."""

    degree: int
    coefficients: np.ndarray

    def on(self, cell: np.ndarray, facet: np.ndarray) -> np.ndarray:
        return self.coefficients[cell, facet if self.coefficients.shape[1] > 1 else 0]

    def derivative(self, geometry: Geometry, axis: int) -> "Polynomial":
        if self.degree == 0:
            return Polynomial(0, 0 * self.coefficients)
        raised = raised_places(geometry.dimension + 1, self.degree)
        slopes = np.einsum("cfbv,cv->cfb", self.coefficients[:, :, raised], geometry.hat_gradients[:, :, axis])
        return Polynomial(self.degree - 1, self.degree * slopes)


def components(function: Function, geometry: Geometry) -> list[Polynomial]:
    """One polynomial for each component, in row-major order. All ranks must call this."""
    space = function.function_space()
    if len(space) > 1:
        return [part for sub in function.subfunctions for part in components(sub, geometry)]
    family = function.ufl_element().family()
    if family == "Real":
        return [Polynomial(0, np.full((geometry.size, 1, 1), value)) for value in function.dat.data_ro.ravel()]
    if family != "HDiv Trace" and not is_polynomial(function):
        raise NotEnclosable(f"a Function of {function.ufl_element().shortstr()}, which is no polynomial in each cell")
    if (element := nodal_element(function.ufl_element())) is None:
        return components(broken_copy(function, geometry.mesh), geometry)
    dofs = cell_dofs(function)
    dofs = dofs.reshape(*dofs.shape[:2], math.prod(function.ufl_shape))
    table = np.tensordot(dofs, in_bernstein(element), (1, 1))  # (cell, component, facet, Bernstein function)
    return [Polynomial(element.degree, part) for part in table.swapaxes(0, 1)]
