"""The discrete equations, divided by the least viscosity μ₀. The solvers say how they are solved.

a(u_h, v) − (P_h/μ₀, div v) = l(v),    div u_h = 0
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..backend.reference_cell import Element
from ..backend.spaces import nodes_per_cell
from .discretisation import Discretisation, is_zero
from .free_motions import FreeMotions
from .operator import Operator
from .wall_velocity import wall_velocity


class System:
    """The operator, the load and the velocity on the walls, on one mesh."""

    def __init__(self, grid: Discretisation, family: str, penalty: float | None) -> None:
        self.grid, self.penalty = grid, penalty
        self.family = Element(family, grid.dimension, grid.degree + (family == "RT"))  # Firedrake counts RT from 1
        #: Both families have the same divergence-free functions, so the velocity is sought in a part of both.
        self.element = grid.velocity_element
        self.walls = wall_velocity(grid, self.family.degree)
        self.operator = Operator(grid, penalty, self.walls)
        self.free = FreeMotions(grid)

    def matrix_form(self, u: Any, v: Any) -> ufl.Form:
        """The operator with g = 0, made definite."""
        form = self.operator.form(u, v)
        return form + self.free.springs(u, v) if self.free.count else form

    @cached_property
    def _load_moments(self) -> np.ndarray:
        """l on the basis of vector DG. Broken test functions compile much faster than H(div) ones."""
        grid, boundary, survey = self.grid, self.grid.boundary, self.grid.survey
        v = grid.test_function(self.family.degree, grid.dimension)
        moments = np.zeros((grid.geometry.size, nodes_per_cell(v.function_space()), grid.dimension))
        terms = (
            (grid.force, ufl.dx, [grid.force_field], "the force", survey.force),
            (boundary.stress, ufl.ds, boundary.tractions.values(), "the traction", survey.boundary),
        )
        for data, measure, fields, name, parts in terms:
            if not is_zero(data):
                form = ufl.inner(data, v) * measure(degree=grid.data_quadrature(fields))
                moments += grid.integrate(form, name, parts) / grid.viscosity.least
        return self.free.balanced(moments, self.family.degree)

    def load(self, element: Element) -> np.ndarray:
        """l(v) = (f, v)/μ₀ + (t, v)/μ₀ on traction boundaries, as a functional on an H(div) element."""
        return self.grid.restrict(self._load_moments, self.family.degree, element)
