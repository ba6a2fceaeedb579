"""Data whose formulas, or whose derivatives, are NaN or overflow where the data themselves are harmless."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, norm

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.enclosure.partition import partition
from firedrake_stokes_apost.enclosure.pieces import Pieces
from firedrake_stokes_apost.enclosure.projection import project
from firedrake_stokes_apost.enclosure.ranges import enclose
from firedrake_stokes_apost.enclosure.translation import translate
from firedrake_stokes_apost.meshes.geometry import Geometry
from manufactured import ExactSolution

PORTS = {1: fsa.Pressure(0), 2: fsa.Pressure(0)}
MEAN = fsa.MeanVelocity((1, 0))
NO_CURL = "the curl of the force is not square integrable"


def friction(mesh):
    """|c| c with c still zero, as in the first step of an iteration. Its derivative is 0/0."""
    c = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    return fd.sqrt(fd.dot(c, c)) * c


def holds(solution, truth, error):
    """Both kinds of bar hold the mean velocity, and both kinds of eta are near the `error`."""
    for estimator in ("guaranteed", "pressure-robust"):
        answer = fsa.evaluate(solution, MEAN, estimator)
        assert abs(answer.value - truth) <= answer.error < truth
        assert answer.guaranteed == (estimator == "guaranteed")
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and error <= bound.total < 3 * error
    with pytest.warns(fsa.StokesWarning, match=NO_CURL):
        assert error < fsa.estimate(solution).total < 30 * error


@both
def test_a_friction_that_is_still_zero():
    mesh = fd.UnitSquareMesh(4, 4)
    _, y = fd.SpatialCoordinate(mesh)
    solution = fsa.solve(fsa.StokesProblem(force=fd.as_vector([y**4, 0]) - friction(mesh), boundary=PORTS), mesh)
    holds(solution, 1 / 84, norm(fd.grad(solution.velocity - fd.as_vector([(y - y**6) / 30, 0]))))


@both
def test_a_step_whose_exponential_overflows():
    mesh = fd.UnitSquareMesh(2, 2)
    points = mesh.coordinates.dat.data
    points[(abs(points - 0.5) < 0.1).all(axis=1)] += (0.2, 0.1)
    solution = fsa.solve(fsa.StokesProblem(force=("y + 1/(1 + exp((y + 1)/1e-3))", 0), boundary=PORTS), mesh)
    _, y = fd.SpatialCoordinate(mesh)
    holds(solution, 1 / 24, norm(fd.grad(solution.velocity - fd.as_vector([(y - y**3) / 6, 0]))))


def nothings(mesh, generator):
    """Scalars that are zero, or too small to matter. Some or all of their derivatives have no finite value."""
    x = fd.SpatialCoordinate(mesh)
    across = fd.dot(fd.Constant(generator.uniform(0.1, 1, 2)), x)
    # The exponent passes 355, where the square of its exponential overflows, or 709, in some cells or in all.
    step = 1 / (1 + fd.exp(fd.Constant(generator.uniform(60, 800)) + fd.Constant(generator.uniform(1, 900)) * across))
    return {"zero field": friction(mesh)[0], "overflow": step, "root of zero": fd.sqrt(fd.max_value(-1 - across, 0))}


def channel_case(seed, kind, place, comm=fd.COMM_WORLD):
    """u = (a (y − y⁶)/30 + b y³, 0) between ports, with one of the `nothings` added to the force or to the lid."""
    generator = np.random.default_rng(seed)
    mesh = distorted(fd.UnitSquareMesh(*generator.integers(2, 5, 2), comm=comm), 0.05, seed)
    a, b = map(fd.Constant, generator.uniform(-1, 1, 2) * [30, 1])
    mu, (_, y) = 10 ** generator.uniform(-3, 3), fd.SpatialCoordinate(mesh)
    nothing = nothings(mesh, generator)[kind]
    force = fd.Constant(mu) * (a * y**4 - 6 * b * y)
    exact = fd.as_vector([a * (y - y**6) / 30 + b * y**3, 0])
    lid = exact + fd.as_vector([nothing, 0]) * (place == "lid")
    problem = fsa.StokesProblem(
        mu, fd.as_vector([force + nothing * (place == "force"), 0]), PORTS | {4: fsa.Velocity(lid)}
    )
    solution = fsa.solve(problem, mesh)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", fsa.StokesWarning)
        answer = fsa.evaluate(solution, MEAN, "guaranteed")
    if not answer.guaranteed:
        assert place == "lid" and "not guaranteed" in str(said[0].message)
        return None
    assert abs(answer.value - float(a) / 84 - float(b) / 4) <= answer.error, seed
    bound, error = fsa.estimate(solution, "guaranteed"), mu**0.5 * norm(fd.grad(solution.velocity - exact))
    assert bound.guaranteed and error <= bound.total < 4 * error, seed
    return bound.total


@pytest.mark.parametrize("place", ["force", "lid"])
@pytest.mark.parametrize("kind", ["zero field", "overflow", "root of zero"])
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 30), marks=pytest.mark.slow)], ids=str)
def test_no_guarantee_is_false(seeds, kind, place):
    for seed in seeds:
        channel_case(seed, kind, place)


@pytest.mark.parallel(2)
def test_two_ranks_agree_with_one():
    assert channel_case(1, "overflow", "force") == pytest.approx(channel_case(1, "overflow", "force", fd.COMM_SELF))
    assert channel_case(1, "zero field", "lid") is None


def test_an_enclosure_holds_what_overflow_and_underflow_lose():
    mesh = fd.UnitSquareMesh(2, 2)
    geometry, (x, _) = Geometry(mesh), fd.SpatialCoordinate(mesh)
    for formula, value in [
        (fd.exp(800 + x) * fd.exp(-800 - x), 1),
        (fd.exp(700 + x) * fd.exp(-750 - x) * 1e22, 1e22 * np.exp(-50)),
        ((800 + x) / fd.ln(1 + fd.exp(800 + x)), 1),
    ]:
        known = enclose(translate(geometry, [formula]), Pieces.of_cells(geometry))
        assert (known.low <= value).all() and (value <= known.high).all()


def test_a_projection_counts_the_pieces_that_have_no_samples():
    """The argument of tanh is ∞ − ∞, where its true value is −∞."""
    mesh = fd.UnitSquareMesh(2, 2)
    geometry, (x, y) = Geometry(mesh), fd.SpatialCoordinate(mesh)
    program = translate(geometry, [5 + fd.tanh(fd.exp(800 + x) - fd.exp(900 + y))])
    found = project(partition(program, Pieces.of_cells(geometry), 2, 10.0), slice(None), 2)
    assert (abs(found.modes[:, 0, 0] - 4) * geometry.volume <= found.lost).all() and (found.lost < 1).all()


@both
def test_a_force_whose_curl_is_not_square_integrable():
    exact = ExactSolution.from_stream_function("((x - 0.3)^2 + (y - 0.4)^2)^1.3", 0)
    ratios = []
    for count in (3, 4, 5, 7, 8):  # with 5, the singular point is on an edge
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(count, count), 4)
        with pytest.warns(fsa.StokesWarning, match=rf"{NO_CURL} near"):
            ratios.append(fsa.estimate(solution).total / fsa.errors(solution).energy)
    assert min(ratios) > 2 and max(ratios) < 25


def test_a_curl_that_is_unbounded_but_square_integrable_keeps_the_papers_terms():
    force = ("0", "((x - 0.3)^2 + (y - 0.4)^2)^0.25")
    estimate = fsa.estimate(fsa.solve(fsa.StokesProblem(force=force), fd.UnitSquareMesh(4, 4)))
    assert not any(NO_CURL in message for message in estimate.warnings)
