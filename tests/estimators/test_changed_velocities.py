"""A field is judged by its values: one that was changed after its solve, or that solves no discrete problem."""

import dataclasses

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, in_ufl, norm, problem_of

import firedrake_stokes_apost as fsa

CHANNEL = {1: fsa.FlowRate(1), 2: fsa.Pressure(0)}
NOT_GALERKIN = "does not seem to be a Galerkin solution"


def poiseuille(mesh):
    _, y = fd.SpatialCoordinate(mesh)
    return fd.as_vector([6 * y * (1 - y), 0])


def curl_in(space, psi):
    """A divergence-free member of an H(div) space of degree 2."""
    stream = fd.Function(fd.FunctionSpace(space.mesh(), "CG", 3)).interpolate(psi)
    return fd.Function(space).interpolate(fd.curl(stream))


@pytest.mark.quick
@both
@pytest.mark.parametrize("way", ["assign", "replace", "problem"])
def test_a_doubled_velocity(way):
    solution = fsa.solve(fsa.StokesProblem(boundary=CHANNEL), fd.UnitSquareMesh(4, 4))
    assert fsa.estimate(solution, "guaranteed").total < 1e-11
    rate = 1
    if way == "assign":
        solution.velocity.assign(2 * solution.velocity)
    elif way == "replace":
        solution = dataclasses.replace(solution, velocity=solution.velocity.copy(deepcopy=True))
        solution.velocity.dat.data[:] *= 2
    else:
        rate = 2
        solution = dataclasses.replace(solution, problem=fsa.StokesProblem(boundary=CHANNEL | {1: fsa.FlowRate(2)}))
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and 12**0.5 <= bound.total * (1 + 1e-12) < 3 * 12**0.5
    assert fsa.estimate(solution).total >= 12**0.5
    answer = fsa.evaluate(solution, fsa.MeanPressure(1), "guaranteed")
    assert answer.guaranteed and abs(answer.value - 12 * rate) <= answer.error
    for needs_the_scheme in (lambda: fsa.boundary_force(solution, 3), lambda: fsa.evaluate(solution, fsa.Flux(2))):
        with pytest.raises(fsa.InputError, match="with its velocity unchanged"):
            needs_the_scheme()


@both
def test_a_velocity_that_is_put_back_is_the_schemes_own_again():
    solution = fsa.solve(fsa.StokesProblem(boundary=CHANNEL), fd.UnitSquareMesh(4, 4))
    kept = solution.velocity.copy(deepcopy=True)
    if solution.mesh.comm.rank == 0:  # a change on one rank counts on all
        solution.velocity.dat._data[:5] += 1
    with pytest.raises(fsa.InputError, match="not divergence-free"):
        fsa.estimate(solution)
    copy = dataclasses.replace(solution, velocity=kept)
    solution.velocity.assign(kept)
    for each in (solution, copy):
        assert fsa.boundary_force(each, 3)[0] == pytest.approx(6)


@both
@pytest.mark.parametrize("is_divergence_free", [True, False])
def test_a_changed_velocity_is_judged_by_the_data_of_its_solve(is_divergence_free):
    """As in a time loop, the data move on. Those of the solve drive the flux (8 + 4)/12."""
    mesh = fd.UnitSquareMesh(4, 4)
    mu, drop = fd.Constant(1), fd.Constant(8)
    force = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(fd.Constant((4, 0)))
    solution = fsa.solve(fsa.StokesProblem(mu, force, {1: fsa.Pressure(drop), 2: fsa.Pressure(0)}), mesh)
    mu.assign(5)
    drop.assign(2)
    force.assign(fd.Constant((6, 0)))
    change = 1e-3 * (poiseuille(mesh) if is_divergence_free else fd.SpatialCoordinate(mesh))
    solution.velocity.assign(solution.velocity + fd.Function(solution.velocity.function_space()).interpolate(change))
    answer = fsa.evaluate(solution, fsa.Flux(2), "guaranteed")
    assert answer.guaranteed and abs(answer.value - 1) <= answer.error < 0.01
    error = norm(fd.grad(change))
    assert error * (1 - 1e-9) <= fsa.estimate(solution, "guaranteed").total < 20 * error
    if not is_divergence_free:
        with pytest.raises(fsa.InputError, match="no stream function, since the velocity is not divergence-free"):
            fsa.stream_function(solution)


def test_a_velocity_on_another_mesh_needs_a_solution_of_its_own():
    first, second = (fsa.solve(fsa.StokesProblem(boundary=CHANNEL), fd.UnitSquareMesh(n, n)) for n in (2, 4))
    with pytest.raises(fsa.InputError, match="on other cells; use Solution.from_velocity"):
        fsa.estimate(dataclasses.replace(first, velocity=second.velocity))


@both
@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_the_top_degree_of_a_nearly_divergence_free_field_counts(stress):
    """The change is in RT of degree 3, and is zero at the nodes of DG of degree 2."""
    problem = fsa.StokesProblem(boundary=CHANNEL, stress=stress)
    mesh = fd.UnitSquareMesh(4, 4)
    space, ratios = fd.FunctionSpace(mesh, "RT", 3), []
    x, y = fd.SpatialCoordinate(mesh)
    for wave in (9, 25, 51):
        change = fd.Function(space).interpolate(
            fd.as_vector([fd.sin(fd.Constant(wave) * y), fd.cos(fd.Constant(wave) * x * y)])
        )
        change -= fd.Function(space).interpolate(fd.Function(fd.FunctionSpace(mesh, "BDM", 2)).interpolate(change))
        velocity = fd.Function(space).interpolate(poiseuille(mesh))
        velocity += fd.Constant(0.9e-8 * 12**0.5 / norm(fd.div(change))) * change
        bound = fsa.estimate(fsa.Solution.from_velocity(problem, velocity), "guaranteed")
        slopes = fd.grad(velocity - poiseuille(mesh))
        ratios.append(bound.total / (norm(slopes) if stress == "gradient" else 2**0.5 * norm(fd.sym(slopes))))
        assert bound.guaranteed
    assert min(ratios) >= 1 and max(ratios) < 10


@both
@pytest.mark.parametrize("estimator", ["pressure-robust", "nedelec", "babuska-suri"])
def test_a_field_at_rest_under_a_force(estimator):
    problem, mesh = fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(8, 8)
    solution = fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))
    with pytest.warns(fsa.StokesWarning, match=NOT_GALERKIN):
        estimate = fsa.estimate(solution, estimator)
    # u is the curl of a clamped plate's deflection under a unit load, whose integral is 3.8912e-4.
    assert estimate.total == pytest.approx(3.8912e-4**0.5, rel=0.1)
    assert estimate.terms["distance"] == pytest.approx(3.8912e-4**0.5, rel=0.01)
    assert estimate.total**2 == pytest.approx(mesh.comm.allreduce((estimate.indicators.dat.data_ro**2).sum()))


def changed_case(seed, comm=fd.COMM_WORLD):
    """The bound and the usual eta over the error, for a velocity that is changed in place or handed in."""
    generator = np.random.default_rng(seed)
    problem = problem_of("donea-huerta", 10 ** generator.uniform(-3, 3))
    mesh = distorted(fd.UnitSquareMesh(*generator.integers(3, 9, 2), comm=comm), 0.02, seed)
    solution = fsa.solve(problem, mesh, 2, ["RT", "BDM"][seed % 2])
    space, (x, y) = solution.velocity.function_space(), fd.SpatialCoordinate(mesh)
    wave = fd.sin(fd.dot(fd.Constant(generator.uniform(-9, 9, 2)), fd.as_vector([x, y])) + 1)
    kind = seed // 2 % 3
    if kind == 0:  # smooth, divergence-free and zero on the walls
        change = curl_in(space, (x * (1 - x) * y * (1 - y)) ** 2 * wave)
    elif kind == 1:
        change = curl_in(space, wave)
    else:
        change = fd.Function(space).interpolate(fd.as_vector([wave, x * wave]))
    size = fsa.errors(solution).gradient / problem.viscosity**0.5 * 10 ** generator.uniform(-1, 3)
    solution.velocity.assign(solution.velocity + fd.Constant(size / norm(fd.grad(change))) * change)
    if kind < 2 and generator.random() < 0.5:
        solution = fsa.Solution.from_velocity(problem, solution.velocity)
    error = problem.viscosity**0.5 * norm(fd.grad(solution.velocity - in_ufl(problem.exact.velocity, mesh)), 14)
    assert fsa.errors(solution).gradient == pytest.approx(error, rel=1e-7), seed
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and bound.total >= error, seed
    if kind == 2:
        with pytest.raises(fsa.InputError, match="not divergence-free"):
            fsa.estimate(solution)
        return bound.total / error, 1.0
    return bound.total / error, fsa.estimate(solution).total / error


@pytest.mark.filterwarnings(f"ignore:the velocity {NOT_GALERKIN}")
@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 132), marks=pytest.mark.slow)], ids=str)
def test_no_estimate_of_a_changed_field_is_too_small(seeds):
    bounds, etas = np.transpose([changed_case(seed) for seed in seeds])
    assert np.median(bounds) < 3 and etas.min() > 0.9


@pytest.mark.filterwarnings(f"ignore:the velocity {NOT_GALERKIN}")
@pytest.mark.parallel(2)
@pytest.mark.parametrize("seed", [0, 4])
def test_two_ranks_agree_with_one(seed):
    assert changed_case(seed) == pytest.approx(changed_case(seed, fd.COMM_SELF), rel=1e-6)
