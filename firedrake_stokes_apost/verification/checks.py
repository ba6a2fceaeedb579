"""The checks. Each measures one property that a right solver has, or may claim."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from firedrake import (
    CellDiameter,
    FacetNormal,
    Function,
    TestFunction,
    TrialFunction,
    VectorFunctionSpace,
    assemble,
    solve,
)
from ufl import avg, div, dS, dx, grad, inner, jump

from ..problem.stokes import StokesProblem
from .convergence import Convergence
from .problems import Frame, polynomial_flow, rough_flow, rough_force, rough_potential
from .trial import Fields, Trial

# tests/verification/test_verify.py holds these limits between the right solvers and those with a bug.
#: A relative difference that counts as none. It leaves room for an iterative solver with a tolerance of 1e-8.
TOLERANCE = 1e-5
#: The same where a solver's residual is ruled by the walls' velocity, or is scaled otherwise, and so tells less.
WIDER_TOLERANCE = 5e-5
#: By how much a rate may fall short, on meshes as coarse as these.
RATE_SHORTFALL = 0.35
#: The most that the error may be, over that of the best approximation.
BEST_RATIO = 6.0
#: The number of solves in the search for a force that does negative work.
STABILITY_STEPS = 8


@dataclass(frozen=True)
class Measurement:
    """What a check found, in words, and whether that is the property. `holds` is None if it cannot be told."""

    words: str
    holds: bool | None


def _negligible(what: str, size: float, tolerance: float = TOLERANCE) -> Measurement:
    return Measurement(f"{what} {size:.0e}", size <= tolerance)


def _ratio(part: float, whole: float) -> float:
    """A solver that returns zero where a flow is due does not pass."""
    return part / whole if whole else math.inf


class Checks:
    """The measurements on one solver. Those that share solves make them once."""

    def __init__(self, trial: Trial, symmetric: bool) -> None:
        self._trial = trial
        self._symmetric = symmetric

    def polynomial(self) -> Measurement:
        """A flow in the solver's spaces is reproduced."""
        trial = self._trial
        # The stabilisation of an equal-order pair need not vanish for a pressure of the full degree.
        pressure_degree = min(trial.pressure_degree or 0, trial.highest_degree - 1)
        problem = polynomial_flow(trial.dimension, trial.degree, pressure_degree)
        found = trial.solve(problem, trial.box())
        exact = problem.on(found.mesh)
        size = found.norm(grad(exact.velocity))
        error = found.velocity - exact.velocity
        errors = {"u": (found.norm(error) + found.norm(grad(error))) / size}
        if found.pressure is not None:
            errors["P"] = found.norm_without_mean(found.pressure - exact.pressure) / (10 * size)
        words = ", ".join(f"{name} {error:.0e}" for name, error in errors.items())
        return Measurement(f"error of {words}", max(errors.values()) <= WIDER_TOLERANCE)

    @cached_property
    def _convergence(self) -> Convergence:
        return Convergence(self._trial)

    def _rate(self, name: str, gain: int = 0, shortfall: float = RATE_SHORTFALL) -> Measurement:
        """The rate of one error. It must be `gain` above the order of the solver's spaces.

        A large penalty or a weak inf-sup constant costs up to one order on coarse meshes. So a rate that falls short by
        no more than that is measured on finer ones, for as long as it does not fall.
        """
        series = self._convergence
        if (error := getattr(series.rows[1], name)) is None:
            return Measurement("no pressure was returned", None)
        if error < TOLERANCE / 1000:
            return Measurement(f"the error is only {error:.0e}", True)
        order = self._trial.order
        rates: list[float] = []
        for level in itertools.count(1):
            rates.append(series.rate(name, level))
            # On a coarse mesh, even the best approximation may not have its full rate yet.
            missing = min(order, series.rate("best_gradient", level)) + gain - rates[-1]
            is_falling = len(rates) > 1 and rates[-1] < rates[-2] - 0.05
            if missing <= shortfall or missing > 1 + shortfall or is_falling or not series.reaches(level + 1):
                break
        measured = " then ".join(f"{rate:.2f}" for rate in rates[-2:])
        return Measurement(f"{measured} at n = {series.rows[level].n}; optimal: {order + gain}", missing <= shortfall)

    def gradient_rate(self) -> Measurement:
        return self._rate("gradient")

    def velocity_rate(self) -> Measurement:
        """Only a symmetric scheme is sure to gain an order in L²."""
        return self._rate("velocity", gain=int(self._symmetric))

    def pressure_rate(self) -> Measurement:
        """The pressure is the last to reach its rate."""
        return self._rate("pressure", shortfall=2 * RATE_SHORTFALL)

    def best_approximation(self) -> Measurement:
        """Céa's lemma: ‖∇_h(u − u_h)‖ ≤ C (inf ‖∇_h(u − v)‖ + inf ‖P − q‖/μ)."""
        ratio = max(each.gradient / (each.best_gradient + each.best_pressure) for each in self._convergence.rows[:2])
        return Measurement(f"{ratio:.3g} times the best error", ratio <= BEST_RATIO)

    def _asymmetry(self, forces: list[Function], flows: list[Fields]) -> tuple[float, np.ndarray]:
        """The works (f_i, u_j) and their relative asymmetry, under the rule that makes that least.

        The solver's own rule for the load is not known, and it need not be exact for bubbles.
        """
        trial = self._trial
        exact_degree = forces[0].ufl_element().degree() + trial.highest_degree
        found = []
        for degree in range(exact_degree, min(2 * trial.degree, exact_degree) - 1, -1):
            works = np.array([[assemble(inner(f, u.velocity) * dx(degree=degree)) for u in flows] for f in forces])
            found.append((_ratio(abs(works - works.T).max(), abs(works).max()), works))
            if found[-1][0] <= TOLERANCE:
                break
        return min(found, key=lambda each: each[0])

    def reciprocity(self) -> Measurement:
        """(f₁, u₂) = (f₂, u₁), between walls at rest."""
        mesh = self._trial.box()
        forces = [rough_force(mesh, Frame(), seed) for seed in (1, 2, 3)]
        flows = [self._trial.solve(StokesProblem(1.0, force), mesh) for force in forces]
        return _negligible("asymmetry", self._asymmetry(forces, flows)[0])

    def _lanczos(self, family: str) -> tuple[list[Function], list[Fields]]:
        """Orthonormal forces in this family, and their flows.

        Each new force has (f, v) = (∇_h u_h, ∇_h v) for the last flow. That is Lanczos's method for the eigenvalues of
        a(u, u)/‖∇_h u‖² that lie nearest to zero. The mesh is regular, so that no sound penalty is too small for it.
        """
        trial = self._trial
        mesh = trial.box(distorted=False)
        space = VectorFunctionSpace(mesh, family, trial.degree)
        test = TestFunction(space)
        source = Function(space).interpolate(rough_force(mesh, Frame(), seed=1))
        forces: list[Function] = []
        flows: list[Fields] = []
        for _ in range(STABILITY_STEPS):
            force = source.copy(deepcopy=True)
            for earlier in 2 * forces:  # the second pass removes the round-off of the first
                force.dat.data[:] -= assemble(inner(force, earlier) * dx) * earlier.dat.data_ro
            rest, whole = (math.sqrt(assemble(inner(each, each) * dx)) for each in (force, source))
            if rest <= 100 * TOLERANCE * whole:
                break
            force.dat.data[:] /= rest
            forces.append(force)
            flows.append(last := trial.solve(StokesProblem(1.0, force), mesh))
            solve(inner(TrialFunction(space), test) * dx == inner(grad(last.velocity), grad(test)) * last.dx, source)
        return forces, flows

    def stability(self) -> Measurement:
        """Every force does positive work on its own flow, since (f, u_h) = a(u_h, u_h).

        That needs the load to be (f, v), which shows in the symmetry of the works.
        """
        for family in ("DG", "CG"):  # a solver that interpolates the force keeps only continuous ones
            asymmetry, works = self._asymmetry(*self._lanczos(family))
            if asymmetry <= 100 * TOLERANCE:
                extremes = np.linalg.eigvalsh(works + works.T)[[0, -1]]
                if extremes[0] > -10 * max(asymmetry, TOLERANCE) * abs(extremes).max():
                    return Measurement("no force does negative work", True)
                return Measurement("a force does negative work", False)
        return Measurement("it needs a symmetric scheme", None)

    def linearity(self) -> Measurement:
        """Flows add up, and scale with their data. An absolute tolerance shows in the small one."""
        trial = self._trial
        mesh = trial.box()
        whole, small, rest = (
            trial.solve(rough_flow(mesh, Frame(), weights), mesh)
            for weights in ((1.0, 1.0, 1.0), (0.01, 0.0, 0.02), (0.0, 1.0, -1.0))
        )
        defect = whole.norm(grad(100 * small.velocity + rest.velocity - whole.velocity))
        return _negligible("defect", _ratio(defect, whole.norm(grad(whole.velocity))))

    @cached_property
    def _first_means(self) -> tuple[np.ndarray, np.ndarray]:
        return self._trial.first.cell_means(Frame())

    def unchanged(self, frame: Frame) -> Measurement:
        """The same flow, posed in another way, has the same solution."""
        slopes, pressures = self._first_means
        other_slopes, other_pressures = self._trial.rough(frame).cell_means(frame)
        size = float(np.linalg.norm(slopes))
        of_velocity = _ratio(float(np.linalg.norm(other_slopes - slopes)), size)
        of_pressure = _ratio(
            float(np.linalg.norm(other_pressures - pressures)), 10 * (size + np.linalg.norm(pressures))
        )
        tolerance = TOLERANCE if frame.viscosity == frame.length == 1 else WIDER_TOLERANCE
        return _negligible("change", max(of_velocity, of_pressure), tolerance)

    def pressure_robustness(self) -> Measurement:
        """A force ∇φ moves nothing."""
        trial = self._trial
        mesh = trial.box()
        potential = rough_potential(mesh, trial.degree + 1)
        found = trial.solve(StokesProblem(1.0, grad(potential)), mesh)
        return _negligible("flow from a gradient", found.norm(grad(found.velocity)) / found.norm(potential))

    def divergence(self) -> Measurement:
        """div u_h = 0 in each cell, and u_h·n does not jump."""
        found = self._trial.first
        u = found.velocity
        size = found.norm(grad(u))
        facets = dS(degree=2 * self._trial.highest_degree)
        jumps = assemble(jump(u, FacetNormal(found.mesh)) ** 2 / avg(CellDiameter(found.mesh)) * facets)
        in_cells = _ratio(found.norm(div(u)), size)
        on_facets = _ratio(math.sqrt(abs(jumps)), size)
        return Measurement(f"div u {in_cells:.0e}, jump of u.n {on_facets:.0e}", max(in_cells, on_facets) <= TOLERANCE)


@dataclass(frozen=True)
class Check:
    name: str
    measure: Callable[[Checks], Measurement]
    #: What a failure usually means.
    meaning: str
    #: The argument of `verify` that claims the property, unless every right solver has it.
    claim: str | None = None


def _invariance(name: str, frame: Frame, meaning: str) -> Check:
    return Check(name, partial(Checks.unchanged, frame=frame), meaning)


CHECKS = (
    Check("polynomial flow", Checks.polynomial, "a term, sign or factor is wrong; boundary data; a loose tolerance"),
    Check("linearity", Checks.linearity, "a loose or an absolute tolerance; a nonlinear term"),
    Check("gradient rate", Checks.gradient_rate, "an inconsistent term; too little quadrature; an unstable pair"),
    Check("velocity rate", Checks.velocity_rate, "too little quadrature; lost adjoint consistency; locking"),
    Check("pressure rate", Checks.pressure_rate, "the pressure's sign or scale; an unstable pair"),
    Check("best approximation", Checks.best_approximation, "too small a penalty; locking"),
    Check("stability", Checks.stability, "too small a penalty; a wrong sign"),
    Check("reciprocity", Checks.reciprocity, "the symmetry term's sign; too little quadrature", "symmetric"),
    # Powers of two change no digit, so a factorisation of the singular matrix meets no new round-off in its last pivot.
    _invariance(
        "scaled viscosity", Frame(viscosity=1 / 16), "a term or the pressure lacks its viscosity; a loose tolerance"
    ),
    _invariance("scaled domain", Frame(length=1 / 4), "a term has the wrong power of h; a loose tolerance"),
    _invariance("turned mesh", Frame(is_turned=True), "components are mixed up; coordinates are built in"),
    _invariance("renumbered mesh", Frame(is_renumbered=True), "a term depends on which side of a facet is '+'"),
    Check(
        "pressure robustness",
        Checks.pressure_robustness,
        "test functions with a divergence; an inexact load",
        "pressure_robust",
    ),
    Check("divergence", Checks.divergence, "too small a pressure space; a loose tolerance", "divergence_free"),
)
