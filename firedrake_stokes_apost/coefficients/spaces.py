"""The finite element spaces on one mesh, and the maps between their degrees of freedom."""

from typing import Any

import numpy as np
import ufl
from firedrake import FacetNormal, Function, FunctionSpace, TestFunction

from ..backend.spaces import cell_nodes, function_of_cells
from ..elements import reference_cell
from ..elements.reduced_element import REDUCED
from ..elements.reference_cell import Element
from ..exceptions import check_degree
from ..meshes.geometry import Geometry
from ..parallel.distributed import Gather


class Spaces:
    """The spaces of a scheme of this degree. They know nothing of the problem."""

    def __init__(self, geometry: Geometry, degree: int) -> None:
        check_degree(degree, geometry.dimension)
        self.geometry = geometry
        self.dimension = geometry.dimension
        self.degree = int(degree)
        self.normal = FacetNormal(geometry.mesh)
        self.facet_diameter = geometry.facet_function(geometry.facet_diameter)
        #: The part of RT and of BDM that holds their divergence-free functions.
        self.velocity_element = self.element(REDUCED, self.degree)
        self._nodes: dict[Element, Gather] = {}

    def element(self, family: str, degree: int, variant: str | None = None) -> Element:
        return Element(family, self.dimension, degree, variant)

    def space(self, element: Element) -> FunctionSpace:
        return self.geometry.space(element.family, element.degree, variant=element.variant)

    def nodes(self, element: Element) -> Gather:
        """The global dofs of `element` in each cell."""
        if element not in self._nodes:
            self._nodes[element] = cell_nodes(self.space(element))
        return self._nodes[element]

    def broken(self, degree: int, values: np.ndarray, name: str | None = None) -> Function:
        """The DG function with these values at each cell's nodes, indexed (cell, node[, component])."""
        return function_of_cells(self.geometry.space("DG", degree, *values.shape[2:]), values, name)

    def from_piola(self, element: Element, dofs: np.ndarray, degree: int) -> np.ndarray:
        """The values at the DG nodes of the H(div) function with these dofs in each cell, taken as straight."""
        matrix = reference_cell.to_components(element, degree)
        values = (dofs @ matrix.reshape(len(matrix), -1)).reshape(len(dofs), *matrix.shape[1:])
        return values @ (self.geometry.jacobian / self.geometry.determinant[:, None, None]).transpose(0, 2, 1)

    def to_piola(self, values: np.ndarray) -> np.ndarray:
        """The owned dofs of a function in the velocity's element that is close to these `from_piola` values."""
        element, geometry = self.velocity_element, self.geometry
        to_dofs = np.linalg.pinv(reference_cell.to_components(element, self.degree).reshape(element.size, -1))
        pulled_back = values @ (geometry.inverse * geometry.determinant[:, None, None]).transpose(0, 2, 1)
        return self.nodes(element).mean(pulled_back.reshape(geometry.size, len(to_dofs)) @ to_dofs)

    def restrict(self, moments: np.ndarray, degree: int, element: Element) -> np.ndarray:
        """A functional on an H(div) element, from its values on the basis of vector DG: `from_piola` transposed."""
        matrix = reference_cell.to_components(element, degree)
        pulled_back = moments @ (self.geometry.jacobian / self.geometry.determinant[:, None, None])
        return self.nodes(element).add(
            pulled_back.reshape(len(moments), matrix[0].size) @ matrix.reshape(len(matrix), -1).T
        )

    def test_function(self, degree: int, size: int | None) -> ufl.Argument:
        """A DG test function with `size` components, or a scalar one."""
        return TestFunction(self.geometry.space("DG", degree, size))

    def tangential(self, vector: Any, normal: Any = None) -> Any:
        """T w = w − (w·n) n; for a matrix, W T."""
        normal = self.normal if normal is None else normal
        along = ufl.dot(vector, normal)
        return vector - (ufl.outer(along, normal) if along.ufl_shape else along * normal)
