"""Solving a problem on a mesh, and the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from firedrake import Function, MeshGeometry
from firedrake.petsc import PETSc

from . import reference
from .assembly import collector_paused
from .discretisation import Discretisation
from .divergence import Divergence
from .exceptions import check_choice, check_positive
from .inflow import inflow
from .linear import Parameters
from .parallel import stage
from .problem import StokesProblem
from .scheme import FAMILIES, Scheme
from .solvers.choice import SOLVERS, choose, solve_velocity
from .solvers.options import Options
from .transfer import Transfer


@dataclass(frozen=True, eq=False)
class Solution:
    """A divergence-free velocity and its pressure. Make one with `solve` or `from_velocity`."""

    problem: StokesProblem
    velocity: Function
    degree: int
    family: str
    #: The dimension of the velocity space plus that of the pressure space.
    dofs: int
    #: ‖div u_h‖ / ‖∇_h u_h‖, or 0 if both are round-off.
    divergence: float
    #: The method that found the velocity, its outer steps, and the Krylov iterations in all of them.
    solver: str
    iterations: int
    krylov_iterations: int
    #: What round-off and the solver may have left in the velocity, in the energy norm. An estimate.
    algebraic_error: float
    #: Seconds spent in each stage on this rank.
    times: dict[str, float] = field(repr=False)
    _grid: Discretisation = field(repr=False)
    _find_pressure: Callable[[], Function | None] = field(repr=False)

    @property
    def mesh(self) -> MeshGeometry:
        return self.velocity.function_space().mesh()

    @cached_property
    def pressure(self) -> Function:
        """P_h, of mean zero unless there is a traction boundary. All ranks must ask for it the first time."""
        with stage("pressure", self.times):
            return self._find_pressure()

    def _cell_values(self) -> np.ndarray:
        """The velocity at the nodes of DG of its degree, indexed (cell, node, component)."""
        grid, space = self._grid, self.velocity.function_space()
        element = space.ufl_element()
        dofs = self.velocity.dat.data_ro_with_halos[space.cell_node_map().values]
        if element.mapping() != "identity":
            return grid.from_piola(grid.element(element.family(), element.degree(), element.variant()), dofs, self.degree)
        scalar = grid.element(element.family(), element.degree(), element.sub_elements[0].variant())
        return reference.embedding(scalar, grid.element("DG", self.degree)).T @ dofs

    def _broken_velocity(self) -> Function:
        """The velocity in vector DG, whose forms compile fastest and are the same for every family."""
        return self._grid.broken(self.degree, self._cell_values())


def _pressure(scheme: Scheme, velocity: np.ndarray, divergence: Divergence, load: np.ndarray) -> Function:
    """(P_h, div v) = μ (a(u_h, v) − l(v)) for every v of the family."""
    grid, degree = scheme.grid, scheme.family.degree
    residual = scheme.restrict(scheme.action(velocity) - load, scheme.family)
    modes = grid.problem.viscosity * divergence.on(scheme.family).potential(residual)
    return grid.broken(degree - 1, modes @ reference.from_orthonormal(grid.dimension, degree - 1), "pressure")


@collector_paused()
def solve(
    problem: StokesProblem,
    mesh: MeshGeometry,
    degree: int = 2,
    family: str = "RT",
    penalty: float | None = None,
    solver: str = "auto",
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
) -> Solution:
    """Solve `problem` on `mesh` by the H(div)-conforming interior penalty method.

    Parameters
    ----------
    degree
        p: the energy error of a smooth flow falls like h^p.
    family
        ``"RT"`` or ``"BDM"``. Both give the same velocity; RT's pressure has degree p and BDM's p − 1.
    penalty
        C in σ = C p²/h_F. The default σ is worked out facet by facet, and is coercive on any mesh.
    solver
        ``"direct"``, ``"multigrid"``, or ``"auto"``, which is direct while the factors fit in memory.
    solver_parameters, options_prefix
        For PETSc's KSP on the positive definite system.

    Raises
    ------
    InputError
        If the problem, the mesh or a setting cannot be used.
    firedrake.ConvergenceError
        If the residual or the divergence is not at round-off in the end.
    """
    check_choice("family", family, FAMILIES)
    check_choice("solver", solver, SOLVERS)
    if penalty is not None:
        check_positive("the penalty", penalty)
    times: dict[str, float] = {}
    with stage("mesh", times):
        grid = Discretisation(problem, mesh, degree)
        solver = choose(grid, solver)
    with stage("load", times):
        scheme = Scheme(grid, family, penalty)
        element, load, boundary_values = scheme.family, scheme.load(), inflow(grid)
        divergence = Divergence(grid, scheme.element)
        restricted = scheme.restrict(load, scheme.element)
    options = Options(solver_parameters, options_prefix)
    result, method, krylov = solve_velocity(scheme, divergence, boundary_values, restricted, solver, options, times)
    with stage("spaces", times):
        dofs = Transfer.embedding(grid, scheme.element, element).apply(result.velocity)
        velocity = Function(grid.space(element), val=dofs, name="velocity")
    PETSc.garbage_cleanup(grid.comm)

    sizes = result.sizes
    return Solution(
        problem=problem,
        velocity=velocity,
        degree=grid.degree,
        family=family,
        dofs=velocity.function_space().dim() + grid.geometry.cell_count * math.comb(element.degree - 1 + grid.dimension, grid.dimension),
        divergence=sizes.relative_divergence,
        solver=method,
        iterations=result.iterations,
        krylov_iterations=krylov,
        algebraic_error=math.sqrt(problem.viscosity) * (result.error + sizes.rounding + divergence.rounding(restricted)),
        times=times,
        _grid=grid,
        _find_pressure=partial(_pressure, scheme, result.velocity, divergence, load),
    )
