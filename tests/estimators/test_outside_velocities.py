"""Estimates for velocities from other solvers."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
import schemes
from helpers import ROOT, both, distorted, in_ufl, norm, on_both, problem_of, ring

import firedrake_stokes_apost as fsa
import manufactured


@both
@pytest.mark.parametrize("family", ["RT", "BDM"])
def test_our_own_velocity_gives_the_same_figures_from_outside(family):
    problem = problem_of("lshape")
    own = fsa.solve(problem, fsa.initial_mesh(problem.exact), 2, family)
    wrapped = fsa.Solution.from_velocity(problem, own.velocity, own.pressure)
    assert (wrapped.degree, wrapped.family, wrapped.dofs) == (2, family, own.dofs)
    for estimator in ("pressure-robust", "classical", "guaranteed"):
        assert fsa.estimate(wrapped, estimator).total == pytest.approx(fsa.estimate(own, estimator).total, rel=1e-9)
    assert vars(fsa.errors(wrapped)) == pytest.approx(vars(fsa.errors(own)), rel=1e-9)


def mixed_solution(problem, mesh, family, degree, pressure_family, variant=None):
    space = fd.VectorFunctionSpace(mesh, family, degree, variant=variant) * fd.FunctionSpace(
        mesh, pressure_family, degree - 1, variant=variant
    )
    (u, p), (v, q), w = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    a = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-11 * p * q) * fd.dx
    load = fd.inner(in_ufl(problem.exact.force, mesh), v) * fd.dx(degree=8)
    fd.solve(a == load, w, bcs=fd.DirichletBC(space.sub(0), 0, "on_boundary"))
    return w.subfunctions[0]


@both
def test_scott_vogelius_is_estimated():
    problem, mesh = problem_of("donea-huerta"), distorted(fd.UnitSquareMesh(6, 6), 0.02)
    velocity = mixed_solution(problem, mesh, "CG", 2, "DG", "alfeld")
    solution = fsa.Solution.from_velocity(problem, velocity)
    errors, estimate = fsa.errors(solution), fsa.estimate(solution)
    exact = in_ufl(problem.exact.velocity, mesh)
    assert errors.gradient == pytest.approx(norm(fd.grad(velocity - exact)), rel=1e-8) and errors.pressure_l2 is None
    assert 2 < estimate.total / errors.energy < 20 and estimate.terms["sta"] < 1e-12
    assert 1 <= fsa.estimate(solution, "guaranteed").total / errors.gradient < 1.2
    assert fsa.mark(estimate).function_space().mesh() is mesh


@both
@pytest.mark.parametrize("elements", [("CG", 2, "CG"), ("CR", 1, "DG")], ids=["Taylor-Hood", "Crouzeix-Raviart"])
def test_velocities_with_a_divergence_get_the_bound_and_no_other(elements):
    problem, ratios = problem_of("donea-huerta"), []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        velocity = mixed_solution(problem, distorted(fd.UnitSquareMesh(6, 6, comm=comm), 0.02), *elements)
        solution, exact = fsa.Solution.from_velocity(problem, velocity), problem.exact.velocity
        bound = fsa.estimate(solution, "guaranteed")
        ratios.append(bound.total / norm(fd.grad(velocity - in_ufl(exact, solution.mesh))))
    assert bound.guaranteed and 1 <= ratios[0] < 1.5 and ratios[0] == pytest.approx(ratios[1], rel=1e-6)
    with pytest.raises(fsa.InputError, match="not divergence-free.*use the estimator 'guaranteed'"):
        fsa.estimate(solution)


def test_other_fields_that_are_no_velocities_are_refused():
    mesh, problem = fd.UnitSquareMesh(3, 3), fsa.StokesProblem()
    for field, cause in [
        (fd.Function(fd.FunctionSpace(mesh, "CG", 1)), "vector"),
        (fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1, variant="iso")), "only those on Alfeld's split"),
        (fd.Function(fd.FunctionSpace(mesh, "BDM", 1)).assign(np.nan), "not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fsa.Solution.from_velocity(problem, field)


def inexact(problem, mesh, degree):
    velocity, pressure = schemes.interior_penalty(problem, mesh, degree, family="RT")
    x = fd.SpatialCoordinate(mesh)
    return velocity.assign(
        velocity + fd.Function(velocity.function_space()).interpolate(0.05 * x[0] ** 3 * x)
    ), pressure


slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("solver", "dimension", "degree", "is_robust"),
    [
        *on_both(schemes.mini, 2, 1, False),
        *on_both(schemes.guzman_neilan, 2, 1, False),
        slow(schemes.bernardi_raugel, 2, 1, False),
        (schemes.scott_vogelius, 2, 2, True),
        slow(schemes.mardal_tai_winther, 2, 1, False),
        slow(partial(schemes.interior_penalty, family="DG"), 2, 2, False),
        slow(inexact, 2, 2, False),
        slow(schemes.mini, 3, 1, False),
        slow(schemes.bernardi_raugel, 3, 1, False),
        slow(schemes.guzman_neilan, 3, 1, False),
        slow(schemes.mardal_tai_winther, 3, 1, False),
    ],
)
def test_any_element_has_its_errors_and_its_bound(solver, dimension, degree, is_robust):
    problem = problem_of("smooth" if dimension == 2 else "smooth3d")
    mesh = distorted(fd.UnitSquareMesh(8, 8) if dimension == 2 else fd.UnitCubeMesh(3, 3, 3), 0.02)
    solution = fsa.solve(problem, mesh, 2, solver=solver)
    data, errors = problem.on(mesh), fsa.errors(solution)
    pressure_error = data.pressure - solution.pressure
    pressure_error -= fd.Constant(fd.assemble(pressure_error * fd.dx(degree=12)))
    expected = [norm(each) for each in (fd.grad(data.velocity - solution.velocity), data.velocity - solution.velocity)]
    assert [errors.gradient, errors.velocity_l2] == pytest.approx(expected, rel=1e-4)
    assert errors.pressure_l2 == pytest.approx(norm(pressure_error), rel=1e-4) and solution.degree == degree
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and 1 <= bound.total / errors.gradient < 1.1
    assert bound.indicators.function_space().mesh() is errors.cells.function_space().mesh() is mesh
    estimate = fsa.estimate(solution, "pressure-robust" if is_robust else "classical")
    assert 1 < estimate.total / errors.energy < 20 and "distance" not in estimate.terms
    if not is_robust:
        with pytest.raises(fsa.InputError, match="use the estimator 'guaranteed'"):
            fsa.estimate(solution)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_for_a_random_field(seed):
    generator = np.random.default_rng(seed)
    problem = problem_of("donea-huerta", 10 ** generator.uniform(-3, 3))
    mesh = distorted(fd.UnitSquareMesh(3, 4), 0.02, seed)
    spaces = [fd.VectorFunctionSpace(mesh, "DG", degree) for degree in (0, 2)]
    for space in (*spaces, *(fd.FunctionSpace(mesh, family, 2) for family in ("RT", "BDM", "N1curl"))):
        velocity = fd.Function(space)
        velocity.dat.data[:] = 10 ** generator.uniform(-4, 0) * generator.standard_normal(velocity.dat.data.shape)
        solution = fsa.Solution.from_velocity(problem, velocity)
        error = problem.viscosity**0.5 * norm(fd.grad(velocity - in_ufl(problem.exact.velocity, mesh)), 14)
        bound = fsa.estimate(solution, "guaranteed")
        assert bound.guaranteed and bound.total >= error == pytest.approx(fsa.errors(solution).gradient, rel=1e-8)


@pytest.mark.parametrize(
    ("solver", "stress", "p"),
    [*on_both(schemes.taylor_hood, "gradient", 2), (schemes.p2_p0, "symmetric", 2), (schemes.mini, "gradient", 1)],
)
def test_the_classical_estimator_against_its_textbook_form(solver, stress, p):
    problem = fsa.StokesProblem(1e-3, ("y^2", "x^3"), stress=stress)
    mesh = distorted(fd.UnitSquareMesh(4, 4), 0.02)
    solution = fsa.solve(problem, mesh, 2, solver=solver)
    u, data, n = solution.velocity, problem.on(mesh), fd.FacetNormal(mesh)
    mu, w = data.viscosity, fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    sigma = mu * (fd.grad(u) + fd.grad(u).T if stress == "symmetric" else fd.grad(u)) - solution.pressure * fd.Identity(
        2
    )
    residual, jump = data.force + fd.div(sigma), fd.jump(sigma, n)
    forms = {
        "momentum": (fd.CellDiameter(mesh) / p) ** 2 / mu * fd.inner(residual, residual) * w * fd.dx,
        "nor": fd.FacetArea(mesh) / p / mu * fd.inner(jump, jump) * fd.avg(w) * fd.dS,
        "divergence": mu * fd.div(u) ** 2 * w * fd.dx,
    }
    squares = {name: fd.assemble(form).dat.data_ro for name, form in forms.items()}
    estimate = fsa.estimate(solution, "classical")
    for name, expected in squares.items():
        assert estimate.cells[name].dat.data_ro ** 2 == pytest.approx(expected, rel=1e-8), name
    assert estimate.indicators.dat.data_ro**2 == pytest.approx(sum(squares.values()), rel=1e-8)


@pytest.mark.slow
def test_taylor_hood_on_curved_cells_keeps_its_own_error():
    mesh = fsa.refine(ring())
    problem = fsa.StokesProblem.from_exact(manufactured.ExactSolution(("sin(y)", "cos(x)"), "x*y"))
    solution = fsa.solve(problem, mesh, solver=schemes.taylor_hood)
    error = norm(fd.grad(problem.on(mesh).velocity - solution.velocity))
    assert fsa.errors(solution).gradient == pytest.approx(error, rel=1e-4) and not solution.warnings
    assert 1 < fsa.estimate(solution, "classical").total / error < 10


def test_a_field_that_ignores_the_inflow_is_not_taken_for_exact():
    mesh = fsa.read_mesh(ROOT / "examples" / "cylinder.msh", order=1)
    problem = fsa.StokesProblem(
        boundary={"inlet": fsa.Velocity((1, 0)), "outlet": fsa.Traction(), "walls": fsa.FreeSlip()}
    )
    assert fsa.estimate(fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))).total > 1


@both
@pytest.mark.parametrize("name", ["smooth", "burstedde"])
def test_a_reconstruction_can_be_estimated_in_its_turn(name):
    """It is a macro element's function, so this goes through the split mesh."""
    problem = problem_of(name)
    w = fsa.reconstruct(fsa.solve(problem, fsa.initial_mesh(problem.exact, 1 / 2), 2))
    solution = fsa.Solution.from_velocity(problem, w)
    exact = in_ufl(problem.exact.velocity, solution.mesh)
    assert fsa.errors(solution).gradient == pytest.approx(norm(fd.grad(w - exact), 14), rel=1e-6)
    assert solution.divergence < 1e-12
