"""Which polynomials a Firedrake element holds, and a copy of any function in discontinuous Lagrange elements."""

import functools
from typing import Any

import numpy as np
import ufl
from firedrake import (
    COMM_SELF,
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    TrialFunction,
    UnitTetrahedronMesh,
    UnitTriangleMesh,
    assemble,
)

from ..elements.reference_cell import Element
from .spaces import is_macro

#: For the common families, by how much the complete degree lies below the degree in Firedrake's name for the element.
_SHORTFALL = {
    "Lagrange": 0,
    "Discontinuous Lagrange": 0,
    "Crouzeix-Raviart": 0,
    "Brezzi-Douglas-Marini": 0,
    "Raviart-Thomas": 1,
}


def highest_degree(element: Any) -> int:
    """The highest degree of the element's functions, in a cell or in each part of a macro element's cell."""
    return element.embedded_superdegree


@functools.cache
def complete_degree(element: Any) -> int:
    """The highest degree of which the element holds every polynomial, which sets its order of approximation.

    It is 1 for MINI, whose bubbles are cubic. UFL's own figure is wrong for some families, so it is measured.
    """
    if element.family() in _SHORTFALL:
        return element.degree() - _SHORTFALL[element.family()]
    cell = {"triangle": UnitTriangleMesh, "tetrahedron": UnitTetrahedronMesh}[element.cell.cellname](comm=COMM_SELF)
    space = FunctionSpace(cell, element)
    test = TestFunction(space)
    highest = highest_degree(element)
    dx = ufl.dx(degree=2 * highest)
    mass = assemble(ufl.inner(TrialFunction(space), test) * dx).M.values
    # The powers of linear functions span the polynomials. So a space that holds a random one holds them all.
    slopes = np.random.default_rng(0).uniform(1, 3, (space.value_size, cell.geometric_dimension))
    exponent = Constant(0.0)
    powers = [(0.1 + ufl.dot(Constant(slope), SpatialCoordinate(cell))) ** exponent for slope in slopes]
    polynomial = ufl.as_vector(powers) if space.value_shape else powers[0]
    nearest = Function(space)
    for degree in range(highest + 1):
        exponent.assign(degree)
        moments = assemble(ufl.inner(polynomial, test) * dx).dat.data_ro
        nearest.dat.data_wo[...] = np.linalg.lstsq(mass, moments.ravel(), rcond=None)[0].reshape(moments.shape)
        rest, whole = (assemble(ufl.inner(each, each) * dx) for each in (polynomial - nearest, polynomial))
        if rest > 1e-18 * whole:
            return degree - 1
    return highest


def nodal_element(element: Any) -> Element | None:
    """The element of each component, if that is a Lagrange, DG or trace element."""
    scalar = (element.sub_elements or [element])[0]
    if element.family() not in ("Lagrange", "Discontinuous Lagrange", "HDiv Trace"):
        return None
    if getattr(element, "symmetry", dict)():
        return None
    return Element(scalar.family(), scalar.cell.topological_dimension, scalar.degree(), scalar.variant())


def is_polynomial(function: Function) -> bool:
    """Whether it is one polynomial in each cell."""
    family = function.ufl_element().family()
    return "Quadrature" not in family and family != "HDiv Trace" and not is_macro(function.function_space())


def broken_copy(function: Function, mesh: object, variant: str | None = None) -> Function:
    """The same polynomials in DG, on `mesh`. A macro element's function needs the `variant` of its split."""
    degree = highest_degree(function.ufl_element())
    if shape := function.ufl_shape:
        return Function(TensorFunctionSpace(mesh, "DG", degree, shape=shape, variant=variant)).interpolate(function)
    return Function(FunctionSpace(mesh, "DG", degree, variant=variant)).interpolate(function)
