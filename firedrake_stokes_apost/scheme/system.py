"""The discrete equations, divided by the least viscosity μ₀. The solvers say how they are solved.

a(u_h, v) − (P_h/μ₀, div v) = l(v),    div u_h = 0
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..backend.spaces import nodes_per_cell
from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..parallel.collectives import total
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
        self.is_dual = False

    def dual(self, grid: Discretisation) -> "System":
        """The same operator for `grid.with_data(...)`, whose data need not balance.

        A net flux is then taken up by a uniform divergence, and work on a free motion is dropped. That makes it the
        dual of a flow whose pressure has mean zero, and which has no free motion.
        """
        other = System.__new__(System)
        other.grid, other.penalty, other.family, other.element = grid, self.penalty, self.family, self.element
        other.walls = wall_velocity(grid, self.family.degree, balance=False)
        other.operator, other.free, other.is_dual = self.operator.with_data(grid, other.walls), self.free, True
        return other

    @cached_property
    def source(self) -> float:
        """The net flux out of the domain, if the data fix it."""
        boundary = self.grid.boundary
        if not self.is_dual or boundary.fixes_pressure:
            return 0.0
        own = self.flux_through(boundary.closed, self.element) @ self.walls.dofs
        return total(self.grid.comm, own) + float(boundary.outflows.sum())

    def flux_through(self, facets: np.ndarray, element: Element) -> np.ndarray:
        """∫ v·n over these boundary facets, as a functional on an H(div) element."""
        nodes, orientation = self.grid.nodes(element), np.sign(self.grid.geometry.determinant)[:, None]
        values = np.zeros(nodes.indices.shape)
        values[:, element.facet_dofs()[:, 0]] = facets * orientation * reference_cell.unit_fluxes(element)
        return nodes.add(values)

    @property
    def is_on_arrays(self) -> bool:
        """Whether matrix_on_arrays.py has all of `matrix_form`."""
        return self.operator.is_on_arrays and not self.free.count

    def matrix_form(self, u: Any, v: Any) -> ufl.Form:
        """The operator with g = 0, made definite."""
        form = self.operator.form(u, v)
        return form + self.free.springs(u, v) if self.free.count else form

    def _work(self, field: Any, test: ufl.Argument) -> np.ndarray:
        """l(`field`) in each cell, for each basis function of the DG `test` function that it is linear in."""
        grid, boundary, survey = self.grid, self.grid.boundary, self.grid.survey
        moments = np.zeros((grid.geometry.size, nodes_per_cell(test.function_space()), *test.ufl_shape))
        terms = (
            (grid.force, ufl.dx, [grid.force_field], "the force", survey.force),
            (boundary.stress, ufl.ds, boundary.tractions.values(), "the traction", survey.boundary),
        )
        for data, measure, fields, name, parts in terms:
            if not is_zero(data):
                form = ufl.inner(data, field) * measure(degree=grid.data_quadrature(fields))
                moments += grid.integrate(form, name, parts, closely=True) / grid.viscosity.least
        return moments

    @cached_property
    def _load_moments(self) -> np.ndarray:
        """l on the basis of vector DG. Broken test functions compile much faster than H(div) ones."""
        grid, degree = self.grid, self.family.degree
        v, one = grid.test_function(degree, grid.dimension), grid.test_function(0, None)
        moments = self._work(grid.chart.piola(v), v)
        if self.is_dual:
            return moments
        return self.free.balanced(moments, degree, lambda motion: total(grid.comm, self._work(motion * one, one)))

    def load(self, element: Element) -> np.ndarray:
        """l(v) = (f, v)/μ₀ + (t, v)/μ₀ on open boundaries, as a functional on an H(div) element."""
        return self.grid.restrict(self._load_moments, self.family.degree, element)
