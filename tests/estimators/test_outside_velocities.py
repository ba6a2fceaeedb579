"""Estimates for velocities from other solvers."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, both, distorted, in_ufl, norm, problem_of

import firedrake_stokes_apost as fsa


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
    steps = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
    for field, cause in [
        (fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(steps), "jump of its normal component"),
        (fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(fd.SpatialCoordinate(mesh)), "its divergence"),
        (fd.Function(fd.FunctionSpace(mesh, "CG", 1)), "vector"),
        (fd.Function(fd.FunctionSpace(mesh, "N1curl", 1)), "not supported"),
        (fd.Function(fd.FunctionSpace(mesh, "BDM", 1)).assign(np.nan), "not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fsa.Solution.from_velocity(problem, field)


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
