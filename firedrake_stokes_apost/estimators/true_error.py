"""The error against an exact solution."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from firedrake import Constant, Function

from manufactured import ExactSolution, calculus

from ..coefficients.conversion import to_ufl
from ..coefficients.curved_switches import with_curved_switches
from ..coefficients.fields import MeshField
from ..coefficients.seams import seam_jump
from ..enclosure.jumps import across_facets, facet_values, facets_that_may_jump, find_jumps
from ..enclosure.partition import SHALLOW, Partition, partition
from ..enclosure.pieces import Pieces
from ..enclosure.polynomials import NotEnclosable
from ..enclosure.quadrature import rule as rule_of
from ..enclosure.ranges import enclose
from ..enclosure.refining import refined_integrals
from ..enclosure.translation import translate
from ..exceptions import InputError, not_finite
from ..meshes.geometry import is_periodic
from ..parallel.collectives import anywhere, first_point, largest, total, warn
from ..parallel.progress import activity
from ..problem.fields import SymbolicField
from ..problem.stokes import check_same_viscosity, exact_velocity_of
from ..scheme.discretisation import Discretisation
from ..scheme.flow import Flow
from ..scheme.free_motions import FreeMotions
from ..solvers.solution import Solution, flow_of
from ..warnings import InexactError
from .residual.indicators import IndicatorFields
from .residual.rough import rough_force
from .residual.terms import facet_terms

#: The relative accuracy that squared norms are integrated to.
_ACCURACY = 2e-5


@dataclass(frozen=True)
class Errors:
    """Norms of the error e = u − u_h and of the pressure's. `cells` has each cell's `energy`, as a DG0 function."""

    # `cells` is no field, so that the four figures can still be compared, pickled and turned into a dict.
    __slots__ = ("__dict__", "__weakref__", "cells")

    #: (gradient² + Σ μ_H (p²/h_F) ‖T[u_h]‖²_F)^½, which the residual estimators estimate.
    energy: float
    #: ‖μ^½ ∇_h e‖, or with the symmetric stress ‖(2μ)^½ ε_h(e)‖. A resistance adds ‖α^½ e‖ in squares.
    #: Under a viscosity law, μ is the solution's geometric mean in each cell.
    gradient: float
    #: Without the rigid motions that the conditions leave free.
    velocity_l2: float
    #: With both pressures at mean zero, unless a Traction or a Pressure fixes them.
    pressure_l2: float | None

    if TYPE_CHECKING:

        @property
        def cells(self) -> Function: ...

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def _features(discrete: Discretisation, exact: ExactSolution, field: Any) -> Partition | None:
    """Pieces that follow the peaks and layers of a `field` of `exact`, which could hide from any two rules."""
    fields = [field]
    if (samples := discrete.viscosity.samples) is not None and anywhere(discrete.comm, samples.rough):
        fields.append(samples.value)
    elif exact_velocity_of(discrete.problem, exact) is not None:  # the force, which has them too, is enclosed
        return discrete.quadrature.force_squares
    cells = Pieces.of_cells(discrete.geometry)
    return partition(translate(discrete.geometry, fields), cells, discrete.degree + 8, 1e-3, closest=SHALLOW)


def _cell_integrals(
    discrete: Discretisation, integrands: list, degree: int | None, data: Partition | None, noise: np.ndarray, name: str
) -> np.ndarray:
    """Integrals in each cell, indexed (integrand, cell). `degree` is that of the integrands, if they are polynomials.

    The last integrands are squares, of quantities whose norms have the round-off `noise`. Where `data` has split
    a cell, the integration starts from its pieces.
    """
    vector = ufl.as_vector(integrands)
    count = len(integrands)
    if degree is not None:
        return discrete.quadrature.integrate(
            ufl.inner(vector, discrete.spaces.test_function(0, count)) * ufl.dx(degree=degree), name
        )[:, 0].T

    def allowed(integrals: np.ndarray) -> np.ndarray:
        sums = discrete.comm.allreduce(integrals.sum(axis=1))[-len(noise) :]
        return np.append([np.inf] * (count - len(noise)), _ACCURACY * sums + noise * (np.sqrt(sums) + noise))

    try:
        program = translate(discrete.geometry, [vector * discrete.geometry.mapping.volume_ratio])
    except NotEnclosable:
        program = None
    fine, uncertainty = np.zeros((2, count, discrete.geometry.size))
    needs_pieces = np.ones(discrete.geometry.size, dtype=bool)
    if program is None or program.compiles:
        tests = list(discrete.spaces.test_function(0, 2 * count))
        rules = ((tests[:count], 2 * discrete.degree + 12), (tests[count:], 2 * discrete.degree + 8))
        first, second = (ufl.inner(vector, ufl.as_vector(w)) * ufl.dx(degree=rule) for w, rule in rules)
        fine, coarse = np.split(discrete.quadrature.integrate(first + second, name)[:, 0].T, 2)
        uncertainty = abs(fine - coarse)
        needs_pieces = (uncertainty > allowed(fine)[:, None] / discrete.geometry.cell_count).any(axis=0)
    pieces = Pieces.of_cells(discrete.geometry)
    if data is not None:
        pieces = data.pieces
        needs_pieces = needs_pieces | data.subdivided
    if program is not None and anywhere(discrete.comm, needs_pieces):
        discrete.geometry.check_unmoved()
        fine[:, needs_pieces] = uncertainty[:, needs_pieces] = 0
        degree = 2 * discrete.degree + 14 - 2 * discrete.dimension
        more, more_uncertainty = refined_integrals(
            program, pieces[needs_pieces[pieces.cell]], degree, lambda found: allowed(np.hstack([fine, found]))
        )
        fine = fine + more
        uncertainty = uncertainty + more_uncertainty
        if anywhere(discrete.comm, ~np.isfinite(fine)):
            raise not_finite(name)
    worst = (uncertainty / np.maximum(allowed(fine), np.finfo(float).tiny)[:, None]).max(axis=0)
    if not total(discrete.comm, worst) <= 200:
        where = discrete.geometry.where_largest(worst)
        message = f"the error against {name} is not integrated to 0.1%: near {where} it is too singular, or too fine"
        warn(InexactError.about(name, message), discrete.comm)
    return fine


def _check_continuous(discrete: Discretisation, field: Any, name: str) -> None:
    """Raise if an exact solution jumps on this mesh. It was checked only on its own domain, which may be another."""
    program = translate(discrete.geometry, [field])
    cells = Pieces.of_cells(discrete.geometry)
    if not program.jumps:
        return
    switches = enclose(program.only(program.jumps), cells)
    near = switches.undecided | switches.touching.any(axis=0)
    if anywhere(discrete.comm, near):
        parts = partition(program, cells[near], 4, 1e-2, closest=SHALLOW)
        values = facet_values(program, facets_that_may_jump(program, parts), rule_of(discrete.dimension - 1, 4)[0])
        # A curved interface lies only close to the true one.
        jumps = across_facets(program, values, 1e4 * parts.size.max()) * ~discrete.geometry.curved[:, None]
        on_facets = Pieces.of_facets(discrete.geometry, jumps * discrete.geometry.across(jumps) > 0).centre
        if where := first_point(discrete.comm, np.concatenate([on_facets, find_jumps(parts, slice(None)).places])):
            raise InputError(
                f"{name} jumps at {where}, inside the mesh, so it solves no Stokes problem there."
                " If that is on the cut of theta or atan2, the mesh must leave the cut out"
            )


def _check_periodic(discrete: Discretisation, field: Any, name: str) -> None:
    if where := seam_jump(discrete.geometry, field):
        raise InputError(f"{name} does not repeat as the periodic mesh does: it jumps across the seam at {where}")


def _polynomial_rule(discrete: Discretisation, degree: int | None) -> int | None:
    if degree is None or degree > discrete.degree + 12 or discrete.geometry.order > 1:
        return None
    if discrete.viscosity.varies or discrete.reactions.degree:
        return None
    return 2 * max(degree, discrete.degree)


def _without_free_part(discrete: Discretisation, error: Any, data: Partition | None) -> Any:
    """`error`, made orthogonal to the motions that the conditions leave free."""
    if not (free := FreeMotions(discrete)).count:
        return error
    motions = ufl.as_matrix([list(motion) for motion in free.in_ufl()])
    form = ufl.inner(ufl.dot(motions, error), discrete.spaces.test_function(0, free.count)) * ufl.dx(
        degree=2 * discrete.degree + 12
    )
    moments = discrete.comm.allreduce(discrete.quadrature.integrate(form, "the exact velocity", data)[:, 0].sum(axis=0))
    points, weights = discrete.geometry.cell_rule(2)
    values = free.at(discrete.geometry.maps.at(points))  # (cell, point, motion, component)
    gram = discrete.comm.allreduce(np.einsum("cq,cqmi,cqki->mk", weights, values, values))
    return error - ufl.dot(Constant(np.linalg.solve(gram, moments)), motions)


@activity("measuring the true error")
def velocity_errors(flow: Flow, exact: ExactSolution) -> tuple[np.ndarray, np.ndarray]:
    """The squares of `Errors.gradient` and `Errors.velocity_l2` in each owned cell."""
    discrete = flow.discrete
    u = flow.broken_velocity()
    viscosity = flow.discrete.viscosity
    # A problem made from this solution has already differentiated it.
    field = exact_velocity_of(discrete.problem, exact) or SymbolicField("the exact velocity", exact.parametric.velocity)
    given = MeshField(field, discrete.geometry, viscosity.value)
    velocity = given.value
    gradient = given.gradient
    if is_periodic(discrete.mesh):
        _check_periodic(discrete, velocity, field.name)
        # A force that was derived from a pressure with a drop across the seam would not drive this flow.
        if exact_velocity_of(discrete.problem, exact) is not None and not viscosity.varies:
            _check_periodic(
                discrete, to_ufl(exact.parametric.pressure, discrete.mesh, viscosity.value), "the exact pressure"
            )
    if viscosity.varies:
        _check_continuous(discrete, velocity, field.name)
    elif field.degree is None:
        slopes = (discrete.geometry.extent * gradient[i] for i in np.ndindex(gradient.ufl_shape))
        _check_continuous(discrete, ufl.as_vector([*velocity, *slopes]), "the exact velocity or its gradient")
    rule = _polynomial_rule(discrete, field.degree)
    data = _features(discrete, exact, gradient) if rule is None else None
    error = _without_free_part(discrete, velocity - u, data)
    mu = discrete.geometry.cell_function(viscosity.in_cells) if viscosity.is_pointwise else viscosity.value
    energy = mu * viscosity.energy(gradient - ufl.grad(u)) + ufl.dot(ufl.dot(discrete.reactions.in_cells, error), error)
    squares = [energy, ufl.inner(error, error)]
    noise = flow.algebraic_error * np.array([1, discrete.geometry.extent / math.sqrt(viscosity.least)])
    energies, values = _cell_integrals(discrete, squares, rule, data, noise, field.name)
    return energies, values


def pressure_error(flow: Flow, computed: Function, exact: ExactSolution) -> float:
    """‖P − P_h‖, after removing its mean unless a Traction or a Pressure fixes that."""
    discrete = flow.discrete
    pressure = computed.copy(deepcopy=True)
    name = "the exact pressure"
    given = with_curved_switches(
        to_ufl(exact.parametric.pressure, discrete.mesh, discrete.viscosity.value), discrete.geometry
    )
    rule = _polynomial_rule(discrete, calculus.degree(exact.parametric.pressure))
    volume = total(discrete.comm, discrete.geometry.cell_rule(0)[1])
    if rule is None and not discrete.viscosity.varies:
        _check_continuous(discrete, given, name)
    data = _features(discrete, exact, given) if rule is None else None
    # Where there is a mean to remove, shift and integrate again: subtracting its square would lose half the digits.
    for _ in range(1 if discrete.boundary.fixes_pressure else 2):
        noise = np.array([1e-13 * largest(discrete.comm, abs(pressure.dat.data_ro)) * math.sqrt(volume)])
        noise += 100 * flow.algebraic_error * math.sqrt(discrete.viscosity.typical)
        integrals = _cell_integrals(discrete, [given - pressure, (given - pressure) ** 2], rule, data, noise, name)
        first, second = (total(discrete.comm, cells) for cells in integrals)
        pressure.dat.data[:] += first / volume
    return math.sqrt(second if discrete.boundary.fixes_pressure else max(second - first**2 / volume, 0.0))


def errors(solution: Solution, exact: ExactSolution | None = None) -> Errors:
    """Measure `solution` against `exact`, by default the solution that its problem was made from."""
    flow = flow_of(solution)
    exact = flow.discrete.problem.exact if exact is None else exact
    if not isinstance(exact, ExactSolution):
        raise InputError("errors needs an ExactSolution: pass one, or make the problem with StokesProblem.from_exact")
    check_same_viscosity(flow.discrete.problem, exact)
    discrete = flow.discrete
    gradient, value = velocity_errors(flow, exact)
    energy = gradient + facet_terms(flow, IndicatorFields(flow), rough_force(discrete))["sta"]
    pressure = None if flow.pressure is None else pressure_error(flow, flow.pressure, exact)
    energy_error, gradient_error, l2_error = (math.sqrt(total(discrete.comm, s)) for s in (energy, gradient, value))
    result = Errors(energy_error, gradient_error, l2_error, pressure)
    object.__setattr__(result, "cells", flow.on_own_mesh(energy, "error"))
    return result
