"""The discrete equations, divided by the least viscosity μ₀. The solvers say how they are solved.

a(u_h, v) − (P_h/μ₀, div v) = l(v),    div u_h = 0
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..backend.spaces import nodes_per_cell
from ..coefficients.fields import is_zero
from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..parallel.collectives import total
from .discretisation import Discretisation
from .free_motions import FreeMotions
from .operator import Operator
from .wall_velocity import WallVelocity, wall_velocity


@dataclass(frozen=True, eq=False)
class System:
    """The operator, the load and the velocity on the walls, on one mesh."""

    discrete: Discretisation
    #: The RT or BDM element, and the constant of the penalty if one was given.
    family: Element
    penalty: float | None
    walls: WallVelocity
    operator: Operator
    free: FreeMotions
    is_dual: bool = False

    @classmethod
    def of(
        cls, discrete: Discretisation, family: str, penalty: float | None, earlier: "System | None" = None
    ) -> "System":
        """It shares the operator of an `earlier` one with the same settings, if that has not changed."""
        degree = discrete.degree + 1 if family == "RT" else discrete.degree  # Firedrake counts RT from 1
        element = discrete.spaces.element(family, degree)
        walls = wall_velocity(discrete, degree)
        is_same = earlier is not None and discrete.has_operator_of(earlier.discrete)
        operator = earlier.operator if earlier and is_same else Operator(discrete, penalty)
        return cls(discrete, element, penalty, walls, operator, FreeMotions(discrete))

    def with_viscosity_of(self, discrete: Discretisation) -> "System":
        """For `self.discrete.linearised(...)`. The data are not integrated again."""
        system = replace(self, discrete=discrete, operator=Operator(discrete, self.penalty), free=FreeMotions(discrete))
        vars(system)["_load_moments"] = self._load_moments * (self.discrete.viscosity.least / discrete.viscosity.least)
        return system

    def dual(self, discrete: Discretisation) -> "System":
        """The same operator for `discrete.with_data(...)`, whose data need not balance.

        A net flux is then taken up by a uniform divergence, and work on a free motion is dropped. That makes it the
        dual of a flow whose pressure has mean zero, and which has no free motion.
        """
        walls = wall_velocity(discrete, self.family.degree, balance=False)
        return replace(self, discrete=discrete, walls=walls, is_dual=True)

    def without_data(self) -> "System":
        return self.dual(self.discrete.with_data())

    @property
    def element(self) -> Element:
        """Both families have the same divergence-free functions, so the velocity is sought in a part of both."""
        return self.discrete.spaces.velocity_element

    @property
    def prestrain(self) -> Any:
        """The stress over μ at u = 0, or None. A dual takes only the tangent of a linearised law."""
        return self.discrete.data.prestrain if self.is_dual else self.discrete.viscosity.prestrain

    def action(self, velocity: np.ndarray, element: Element) -> np.ndarray:
        """a(u, ·), with this system's velocity on the walls and its prestrain, as a functional on an H(div) element."""
        return self.operator.apply(velocity, element, self.walls, self.prestrain)

    @cached_property
    def sources(self) -> np.ndarray | None:
        """The integral of the divergence in each cell, unless that is zero. A net flux is spread evenly."""
        discrete = self.discrete
        given = discrete.data.sources
        if not self.is_dual or discrete.boundary.fixes_pressure:
            return given
        outflow = self.flux_through(discrete.boundary.closed, self.element) @ self.walls.dofs
        own = 0.0 if given is None else given
        rest = total(discrete.comm, outflow - np.sum(own)) + float(discrete.data.outflows.sum())
        volume = discrete.geometry.volume
        return own + rest * volume / total(discrete.comm, volume) if rest else given

    def flux_through(self, facets: np.ndarray, element: Element) -> np.ndarray:
        """∫ v·n over these boundary facets, as a functional on an H(div) element."""
        nodes = self.discrete.spaces.nodes(element)
        orientation = np.sign(self.discrete.geometry.determinant)[:, None]
        values = np.zeros(nodes.indices.shape)
        values[:, element.facet_dofs()[:, 0]] = facets * orientation * reference_cell.unit_fluxes(element)
        return nodes.add(values)

    @property
    def is_on_arrays(self) -> bool:
        """Whether arrays/matrix.py has all of `matrix_form`."""
        return self.operator.is_on_arrays and not self.free.count

    def matrix_form(self, u: Any, v: Any) -> ufl.Form:
        """The operator with g = 0, made definite."""
        form = self.operator.form(u, v)
        return form + self.free.springs(u, v) if self.free.count else form

    def _work(self, field: Any, test: ufl.Argument) -> np.ndarray:
        """l(`field`) in each cell, for each basis function of the DG `test` function that it is linear in."""
        discrete, plan = self.discrete, self.discrete.quadrature
        moments = np.zeros((discrete.geometry.size, nodes_per_cell(test.function_space()), *test.ufl_shape))
        terms = (
            (discrete.data.force, ufl.dx, [discrete.data.force_field], "the force", plan.force),
            (discrete.data.traction, ufl.ds, discrete.data.tractions.values(), "the traction", plan.boundary),
        )
        for data, measure, fields, name, parts in terms:
            if not is_zero(data):
                form = ufl.inner(data, field) * measure(degree=discrete.quadrature.degree_for(fields))
                moments += discrete.quadrature.integrate(form, name, parts, closely=True) / discrete.viscosity.least
        return moments

    @cached_property
    def _load_moments(self) -> np.ndarray:
        """l on the basis of vector DG. It serves both the velocity's element and the family's."""
        discrete, degree = self.discrete, self.family.degree
        v = discrete.spaces.test_function(degree, discrete.dimension)
        one = discrete.spaces.test_function(0, None)
        moments = self._work(discrete.geometry.mapping.piola(v), v)
        if self.is_dual:
            return moments
        return self.free.balanced(moments, degree, lambda motion: total(discrete.comm, self._work(motion * one, one)))

    @cached_property
    def _loads(self) -> dict[Element, np.ndarray]:
        return {}

    def load(self, element: Element) -> np.ndarray:
        """l(v) = (f, v)/μ₀ + (t, v)/μ₀ on open boundaries, as a functional on an H(div) element."""
        if element not in self._loads:
            self._loads[element] = self.discrete.spaces.restrict(self._load_moments, self.family.degree, element)
        return self._loads[element].copy()
