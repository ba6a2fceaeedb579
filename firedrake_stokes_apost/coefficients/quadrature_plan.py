"""How a problem's data are integrated: the degree of the rule, and the partitions of the cells where no rule will do.

Each partition is made when it is first asked for, on all ranks.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ..backend.spaces import cell_nodes
from ..elements import reference_cell
from ..enclosure import quadrature
from ..enclosure.jumps import facets_that_may_jump
from ..enclosure.partition import SHALLOW, Partition, partition
from ..enclosure.pieces import Pieces
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.program import Program
from ..enclosure.translation import translate
from ..exceptions import not_finite
from ..meshes.curved.mapping import slightly_higher
from ..parallel.collectives import anywhere
from .data import GivenData
from .fields import InCells, is_zero
from .spaces import Spaces

#: By the dimension of the pieces, how close to a polynomial the data must be proved to be, relative to their size.
#: What is proved is about a thousand times the true distance.
#: Edges are cheap, and their fluxes must be right to round-off.
TOLERANCE = {1: 1e-13, 2: 1e-6, 3: 1e-3}
#: The same for what is only squared, in an estimate.
_ROUGHLY = 1e-4


class QuadraturePlan:
    """A partition is None if the data are zero, are polynomials that one rule integrates exactly, or are `opaque`."""

    def __init__(
        self, spaces: Spaces, data: GivenData, literal: bool, has_constant_boundary_data: bool = False
    ) -> None:
        self._spaces = spaces
        self._data = data
        self._geometry = spaces.geometry
        self._degree = spaces.degree
        self._has_constant_boundary_data = has_constant_boundary_data
        #: For data that cannot be enclosed: their name, and the part that is in the way.
        self.opaque: dict[str, str] = {}
        #: A user's comparison holds on a wall as written. An exact solution has its limit from inside there.
        self.literal = literal

    def program(self, name: str, expressions: Sequence[Any]) -> Program | None:
        """The data called `name` as a program, unless they are zero or opaque."""
        if all(is_zero(expression) for expression in expressions):
            return None
        try:
            return translate(self._geometry, expressions)
        except NotEnclosable as obstacle:
            self.opaque.setdefault(name, str(obstacle))
            return None

    def _in_cells(
        self, program: Program | None, degree: int, tolerance: float, closest: float = 0.0
    ) -> Partition | None:
        if program is None or (program.degree <= degree and program.compiles):
            return None
        return partition(program, Pieces.of_cells(self._geometry), degree, tolerance, closest=closest)

    def for_weight(self, weight: Any) -> Partition | None:
        """A partition of the cells for a goal's weight."""
        program = self.program("the goal's weight", [weight])
        return self._in_cells(program, self._degree + 8, TOLERANCE[self._geometry.dimension], SHALLOW)

    def on_boundary(
        self, expressions: Sequence[Any], degree: int, tolerance: float, closest: float = 0.0
    ) -> Partition | None:
        """A partition of the whole boundary for these data."""
        geometry = self._geometry
        program = self.program("the boundary data", expressions)
        if program is None:
            return None
        facets = Pieces.of_facets(geometry, geometry.on_boundary)
        return partition(program, facets, degree, tolerance, self.literal, closest)

    @cached_property
    def force_program(self) -> Program | None:
        return self.program("the force", [self._data.force])

    @cached_property
    def force(self) -> Partition | None:
        """The partition on which f is integrated against a test function."""
        degree = self.degree_for([self._data.force_field]) - self._degree - 1
        return self._in_cells(self.force_program, degree, TOLERANCE[self._geometry.dimension])

    @cached_property
    def boundary(self) -> Partition | None:
        """The partition on which g and t are integrated against a test function. The outputs are their components."""
        if self._has_constant_boundary_data:
            return None
        return self.on_boundary(
            [self._data.velocity, self._data.traction], self._degree + 11, TOLERANCE[self._geometry.dimension - 1]
        )

    @cached_property
    def force_and_curl(self) -> Partition | None:
        """The partition for the squares of f and curl f. The outputs are their components."""
        program = self.force_program and self.program("the force", [self._data.force, self._data.curl_force])
        return self._in_cells(program, self._degree + 8, max(_ROUGHLY, TOLERANCE[self._geometry.dimension]), SHALLOW)

    @cached_property
    def force_squares(self) -> Partition | None:
        """`force_and_curl`, unless f is so smooth that one rule will do."""
        return None if self.force is None or self.force.one_rule_suffices else self.force_and_curl

    @cached_property
    def boundary_squares(self) -> Partition | None:
        """The partition for the squares of g, t and their tangential derivatives, unless one rule will do."""
        if self.boundary is None or self.boundary.one_rule_suffices:
            return None
        slopes = [
            self._spaces.tangential(slope) for slope in (self._data.velocity_gradient(), self._data.traction_gradient())
        ]
        return self.on_boundary(
            [self._data.velocity, self._data.traction, *slopes], self._degree + 6, _ROUGHLY, SHALLOW
        )

    @cached_property
    def force_may_jump(self) -> np.ndarray:
        """The interior facets across which the force is not proved to be continuous, indexed (cell, facet)."""
        geometry, parts = self._geometry, self.force
        if self.force_program is None:
            return np.zeros_like(geometry.on_boundary)
        return facets_that_may_jump(self.force_program, parts)

    def _degree_of(self, field: InCells) -> int | None:
        """SymPy knows the degree of a formula, and the program that of a force in UFL."""
        if field.degree is not None or field is not self._data.force_field or self._geometry.order > 1:
            return field.degree
        program = self.force_program
        return None if program is None or program.degree > self._degree + 11 else int(program.degree)

    def degree_for(self, fields: Iterable[InCells | None], squared: bool = False, extra: int = 12) -> int:
        """The quadrature degree for data times a velocity or, if `squared`, for the square of their difference.

        It is exact for polynomials. Other data get 2p + `extra`: in the load, an error in (∇P, v)
        is divided by μ, and 12 leaves the velocity of a well-resolved force independent of μ.
        """
        p = self._degree
        degrees = [self._degree_of(data) for data in fields if data is not None]
        if None in degrees:
            return 2 * p + extra
        highest = max([p, *(degree or 0 for degree in degrees)])
        return min(2 * highest if squared else highest + p + 1, 2 * p + 24)

    def _rule_for_data(self, degree: int) -> int:
        """A polynomial in space has a higher degree on a curved cell."""
        return max(slightly_higher(degree), min(self._geometry.order * degree, 2 * self._degree + 14))

    def integrate(
        self, form: ufl.Form, data: str | None = "the data", *partitions: Partition | None, closely: bool = False
    ) -> np.ndarray:
        """The entries of a linear form in each owned cell, indexed (cell, node[, component]).

        An entry that is not finite is an error, which names the `data`. With None for those, it is left to the caller.
        `partitions` of the cells or of the boundary take over from the form's own rule in their subdivided cells.
        `closely` asks for round-off on curved cells too.
        """
        self._geometry.check_unmoved()
        comm = self._geometry.comm
        (test,) = form.arguments()
        nodes = cell_nodes(test.function_space())
        kinds = {self._geometry.dimension: "cell", self._geometry.dimension - 1: "exterior_facet"}
        by_partition: dict[Partition | None, list[ufl.Integral]] = {}
        partition_for = {kinds[parts.pieces.dimension]: parts for parts in partitions if parts is not None}
        for integral in form.integrals():
            parts = partition_for.get(integral.integral_type())
            is_needed = parts is not None and (not parts.program.compiles or anywhere(comm, parts.subdivided))
            by_partition.setdefault(parts if is_needed else None, []).append(integral)
        result = np.zeros((*nodes.indices.shape, *test.ufl_shape))
        for parts, integrals in by_partition.items():
            values = np.zeros(result.shape)
            if parts is None or parts.program.compiles:
                own = form if len(by_partition) == 1 else ufl.Form(integrals)
                assembler = self._geometry.mapping.assembler(own, self._rule_for_data if closely else slightly_higher)
                values = nodes.read(assembler.vector()).reshape(result.shape)
            if parts is not None and anywhere(comm, parts.subdivided):
                values[parts.subdivided] = quadrature.integrate(parts, integrals, test, self._degree + 1)
            result += values
        if data is not None and anywhere(comm, ~np.isfinite(result)):
            raise not_finite(data)
        return result

    def project(
        self, expression: Any, degree: int, measure: ufl.Measure, name: str | None, parts: Partition | None
    ) -> Any:
        """The L² projection onto `degree` in each cell, taken as straight; zero for a negative degree."""
        if degree < 0 or is_zero(expression):
            return ufl.zero(*expression.ufl_shape)
        if len(expression.ufl_shape) == 2:
            rows = [expression[i, :] for i in range(expression.ufl_shape[0])]
            return ufl.as_tensor([self.project(row, degree, measure, name, parts) for row in rows])
        test = self._spaces.test_function(degree, self._geometry.dimension if expression.ufl_shape else None)
        moments = self.integrate(
            ufl.inner(expression, test) / self._geometry.mapping.volume_ratio * measure, name, parts
        )
        modes = reference_cell.from_orthonormal(self._geometry.dimension, degree)
        values = np.moveaxis(moments, 1, -1) @ (modes.T @ modes)
        return self._spaces.broken(degree, (np.moveaxis(values, -1, 1).T / abs(self._geometry.determinant)).T)
