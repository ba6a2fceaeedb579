"""The error against an exact solution."""

import math
from dataclasses import dataclass

import numpy as np
import ufl

from manufactured import ExactSolution, calculus

from .estimator.terms import facet_terms
from .exceptions import InputError
from .fields import SymbolicField, to_ufl
from .parallel import total
from .problem import REST
from .solution import Solution


@dataclass(frozen=True)
class Errors:
    """Norms of the error e = u − u_h and of the pressure's."""

    #: (μ‖∇_h e‖² + μ Σ (p²/h_F) ‖T[u_h]‖²_F)^½, which the residual estimators estimate.
    energy: float
    #: μ^½ ‖∇_h e‖.
    gradient: float
    velocity_l2: float
    #: With both pressures at mean zero, unless a traction boundary fixes them.
    pressure_l2: float | None


def _cell_integrals(solution: Solution, integrands: list, degree: int, name: str) -> np.ndarray:
    grid = solution._grid
    w = grid.test_function(0, len(integrands))
    return grid.integrate(ufl.inner(ufl.as_vector(integrands), w) * ufl.dx(degree=degree), name)[:, 0].T


def velocity_errors(solution: Solution, exact: ExactSolution) -> tuple[np.ndarray, np.ndarray]:
    """μ‖∇e‖²_K and ‖e‖²_K in each owned cell."""
    grid, u = solution._grid, solution._broken_velocity()
    # A problem made from this solution has already differentiated it.
    field = getattr(solution.problem.boundary.get(REST), "_field", None)
    if not (isinstance(field, SymbolicField) and field.formula is exact.formulas.velocity):
        field = SymbolicField("the exact velocity", exact.formulas.velocity)
    error = field.on(grid.mesh, grid.viscosity) - u
    slope = field.gradient(grid.mesh, grid.viscosity) - ufl.grad(u)
    degree = grid.data_quadrature([field], squared=True)
    gradient, value = _cell_integrals(solution, [ufl.inner(slope, slope), ufl.inner(error, error)], degree, field.name)
    return solution.problem.viscosity * gradient, value


def pressure_error(solution: Solution, exact: ExactSolution) -> float:
    """‖P − P_h‖, after removing its mean unless a traction boundary fixes that."""
    grid, pressure = solution._grid, solution.pressure.copy(deepcopy=True)
    error = to_ufl(exact.formulas.pressure, grid.mesh, grid.viscosity) - pressure
    polynomial = calculus.degree(exact.formulas.pressure)
    degree = 2 * grid.degree + 12 if polynomial is None else 2 * min(max(polynomial, grid.degree), grid.degree + 12)
    first, second = _cell_integrals(solution, [error, error**2], degree, "the exact pressure")
    if not grid.boundary.has_traction:
        # Shift and integrate again: subtracting the squared mean would lose half the digits.
        pressure.dat.data[:] += total(grid.comm, first) / total(grid.comm, grid.geometry.volume)
        _, second = _cell_integrals(solution, [error, error**2], degree, "the exact pressure")
    return math.sqrt(total(grid.comm, second))


def errors(solution: Solution, exact: ExactSolution | None = None) -> Errors:
    """Measure `solution` against `exact`, by default the solution that its problem was made from."""
    exact = solution.problem.exact if exact is None else exact
    if not isinstance(exact, ExactSolution):
        raise InputError("errors needs an ExactSolution: pass one, or make the problem with StokesProblem.from_exact")
    if exact.viscosity != solution.problem.viscosity:
        raise InputError(
            f"the exact solution has viscosity {exact.viscosity:g}, but the problem has {solution.problem.viscosity:g}"
        )
    grid = solution._grid
    gradient, value = (total(grid.comm, cells) for cells in velocity_errors(solution, exact))
    jumps = total(grid.comm, facet_terms(solution, solution._broken_velocity(), grid.force)["sta"])
    pressure = None if solution.pressure is None else pressure_error(solution, exact)
    return Errors(math.sqrt(gradient + jumps), math.sqrt(gradient), math.sqrt(value), pressure)
