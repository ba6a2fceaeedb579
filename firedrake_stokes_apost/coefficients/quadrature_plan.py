"""The partitions that a problem's data are integrated on. Each is made when it is first asked for, on all ranks."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from ufl.classes import Zero

from ..enclosure.jumps import facets_that_may_jump
from ..enclosure.partition import SHALLOW, Partition, partition
from ..enclosure.pieces import Pieces
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.program import Program
from ..enclosure.translation import translate
from ..problem.stokes import exact_velocity_of

if TYPE_CHECKING:
    from ..scheme.discretisation import Discretisation

#: By the dimension of the pieces, how close to a polynomial the data must be proved to be, relative to their size.
#: The bound is some thousand times too careful. Edges are cheap, and their fluxes must be right to round-off.
TOLERANCE = {1: 1e-13, 2: 1e-6, 3: 1e-3}
#: The same for what is only squared, in an estimate.
_ROUGHLY = 1e-4


class Survey:
    """A partition is None if the data are zero, are polynomials that the kernels integrate exactly, or are `opaque`."""

    def __init__(self, grid: "Discretisation", has_plain_boundary: bool = False) -> None:
        self._grid, self._has_plain_boundary = grid, has_plain_boundary
        #: For data that cannot be enclosed: their name, and the part that is in the way.
        self.opaque: dict[str, str] = {}
        #: A user's comparison holds on a wall as written. An exact solution has its limit from inside there.
        self.literal = exact_velocity_of(grid.problem, grid.problem.exact) is None

    def program(self, name: str, expressions: Sequence[Any]) -> Program | None:
        """The data called `name` as a program, unless they are zero or opaque."""
        if all(isinstance(expression, Zero) for expression in expressions):
            return None
        try:
            return translate(self._grid.geometry, expressions)
        except NotEnclosable as obstacle:
            self.opaque.setdefault(name, str(obstacle))
            return None

    def _in_cells(
        self, program: Program | None, degree: int, tolerance: float, closest: float = 0.0
    ) -> Partition | None:
        if program is None or (program.degree <= degree and program.compiles):
            return None
        return partition(program, Pieces.of_cells(self._grid.geometry), degree, tolerance, closest=closest)

    def on_boundary(
        self, expressions: Sequence[Any], degree: int, tolerance: float, closest: float = 0.0
    ) -> Partition | None:
        """A partition of the whole boundary for these data."""
        geometry, program = self._grid.geometry, self.program("the boundary data", expressions)
        if program is None:
            return None
        facets = Pieces.of_facets(geometry, geometry.on_boundary)
        return partition(program, facets, degree, tolerance, self.literal, closest)

    @cached_property
    def force_program(self) -> Program | None:
        return self.program("the force", [self._grid.force])

    @cached_property
    def force(self) -> Partition | None:
        """For f times a test function."""
        grid = self._grid
        degree = grid.data_quadrature([grid.force_field]) - grid.degree - 1
        return self._in_cells(self.force_program, degree, TOLERANCE[grid.dimension])

    @cached_property
    def boundary(self) -> Partition | None:
        """For g and t times a test function. The outputs are their components."""
        grid, boundary = self._grid, self._grid.boundary
        if self._has_plain_boundary:
            return None
        return self.on_boundary([boundary.velocity, boundary.stress], grid.degree + 11, TOLERANCE[grid.dimension - 1])

    @cached_property
    def force_and_curl(self) -> Partition | None:
        """For the squares of f and curl f. The outputs are their components."""
        grid = self._grid
        program = self.force_program and self.program("the force", [grid.force, grid.curl_force])
        return self._in_cells(program, grid.degree + 8, max(_ROUGHLY, TOLERANCE[grid.dimension]), SHALLOW)

    @cached_property
    def force_squares(self) -> Partition | None:
        """`force_and_curl`, unless f is so smooth that the kernels will do."""
        return None if self.force is None or self.force.is_plain else self.force_and_curl

    @cached_property
    def boundary_squares(self) -> Partition | None:
        """For the squares of g, t and their derivatives along the boundary, unless the kernels will do."""
        grid, boundary = self._grid, self._grid.boundary
        if self.boundary is None or self.boundary.is_plain:
            return None
        slopes = [grid.tangential(slope) for slope in (boundary.velocity_gradient(), boundary.stress_gradient())]
        return self.on_boundary([boundary.velocity, boundary.stress, *slopes], grid.degree + 6, _ROUGHLY, SHALLOW)

    @cached_property
    def force_may_jump(self) -> np.ndarray:
        """The interior facets across which the force is not proved to be continuous, indexed (cell, facet)."""
        geometry, parts = self._grid.geometry, self.force
        if self.force_program is None:
            return np.zeros_like(geometry.on_boundary)
        return facets_that_may_jump(self.force_program, parts)
