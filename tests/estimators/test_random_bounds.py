"""The guaranteed bound and its intervals in seeded random cases, against exact solutions."""

import functools

import firedrake as fd
import numpy as np
import pytest
from helpers import cubes, distorted, in_ufl, norm, tagged

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution

SLIP, PORT, TRACTION, BODY, WALL = range(1, 6)
KINDS = ("pressure", "flow rate", "walls", "no walls", "symmetric")

pytestmark = pytest.mark.filterwarnings("ignore:the conditions leave a translation")


@functools.cache
def flow(d, kind):
    """It slips on x = 0, and crosses y = 0 at a right angle. For a FlowRate the pressure is uniform there."""
    pressure = "3 + y*sin(x + 2*y)" + " + cos(2*x)" * (kind != "flow rate")
    stress = "symmetric" if kind == "symmetric" else "gradient"
    if d == 2:
        return ExactSolution.from_stream_function("sin(2*x + x*y^2)*cos(3*y) + x^3", pressure, stress=stress)
    return ExactSolution.from_vector_potential(
        ("z*cos(2*y) + x^2*z^2", "x*y*exp(z)", "sin(2*x)*y^2"), pressure, stress=stress
    )


def random_mesh(generator, d, kind, comm):
    """A stretched and distorted box. Half have a hole, a cavity or a tunnel. Each condition has part of a side."""
    hole = generator.choice(["none", "closed"] if d == 2 else ["none", "none", "closed", "tunnel"])
    counts = generator.integers(*{2: (1, 7), 3: (1, 4)}[d], d)
    counts = counts if hole == "none" else np.maximum(counts, [3, 3, 3 * (hole == "closed")][:d])
    reach = [np.inf if kind == "no walls" else (generator.integers(n) + 1) / n for n in counts]

    def tag_of(centre):
        if min(centre.min(), 1 - centre.max()) > 1e-9:
            return TRACTION if kind == "no walls" else BODY if hole == "closed" else WALL
        if centre[0] < 1e-9 and centre[1] < reach[1]:
            return SLIP
        if centre[1] < 1e-9 and centre[0] < reach[0]:
            return PORT
        return TRACTION if kind == "no walls" or centre[0] > 1 - 1e-9 and centre[1] < reach[1] else WALL

    mesh = tagged(
        *cubes(counts, lambda cube: hole != "none" and set(cube[: 2 + (hole == "closed")]) == {1}), tag_of, comm
    )
    distorted(mesh, generator.uniform(0, 0.09) / counts.max(), generator.integers(100))
    mesh.coordinates.dat.data[:] *= 10 ** generator.uniform(-0.7, 0.1, d)
    return mesh, hole == "closed" and kind != "no walls"


def problem_on(mesh, exact, kind):
    if kind == "walls":
        return fsa.StokesProblem.from_exact(exact)
    problem = fsa.StokesProblem.from_exact(exact, slip=SLIP, traction=[TRACTION] * (kind != "symmetric"))
    port = fsa.Pressure(exact.pressure)
    if kind == "flow rate":
        port = fsa.FlowRate(fd.assemble(in_ufl(exact.velocity, mesh)[1] * fd.ds(PORT, degree=24)))
    return fsa.StokesProblem(
        exact.viscosity, problem.force, {**problem.boundary, PORT: port}, exact=exact, stress=exact.stress
    )


def perturbed(solution, generator):
    """With noise from a tenth of the error to a hundred times it, which spoils g and the divergence."""
    mesh, degree = solution.mesh, solution.degree
    space = fd.VectorFunctionSpace(mesh, "CR" if degree == 1 else "CG", degree)
    noise, velocity = fd.Function(space), fd.project(solution.velocity, space)
    noise.interpolate(
        fd.as_vector(
            [
                fd.sin(fd.dot(fd.Constant(k), fd.SpatialCoordinate(mesh)))
                for k in generator.uniform(-40, 40, (mesh.geometric_dimension,) * 2)
            ]
        )
    )
    size = fsa.errors(solution).gradient / solution.problem.viscosity**0.5 * 10 ** generator.uniform(-1, 2)
    velocity.assign(velocity + fd.Constant(size / norm(fd.grad(noise), 2 * degree)) * noise)
    return fsa.Solution.from_velocity(solution.problem, velocity)


def random_goal(generator, mesh, exact, kind, has_body):
    """A goal and its true value."""
    u, pressure, n = in_ufl(exact.velocity, mesh), in_ufl(exact.pressure, mesh), fd.FacetNormal(mesh)
    direction = generator.standard_normal(mesh.geometric_dimension)
    e, one, ds = fd.Constant(direction / np.linalg.norm(direction)), fd.Constant(1), fd.ds(domain=mesh, degree=24)
    choice = generator.integers(3)
    if has_body:
        stress = fd.Constant(exact.viscosity) * (fd.grad(u) + fd.grad(u).T) * n - pressure * n
        return fsa.Drag(BODY, direction), -fd.assemble(fd.dot(stress, e) * ds(BODY))
    if choice == 0:
        return fsa.Flux([PORT, TRACTION]), fd.assemble(fd.dot(u, n) * ds((PORT, TRACTION)))
    if choice == 1 and kind != "walls":
        return fsa.MeanPressure(PORT), fd.assemble(pressure * ds(PORT)) / fd.assemble(one * ds(PORT))
    return fsa.MeanVelocity(direction), fd.assemble(fd.dot(u, e) * fd.dx(degree=20)) / fd.assemble(one * fd.dx(mesh))


def figures(seed, d, kind, degree, comm=fd.COMM_WORLD):
    """The bound over the error, and an interval's half-width over its error."""
    generator = np.random.default_rng(seed)
    exact = flow(d, kind).with_viscosity(10 ** generator.uniform(-6, 4))
    mesh, has_body = random_mesh(generator, d, kind, comm)
    solution = fsa.solve(problem_on(mesh, exact, kind), mesh, degree)
    goal, truth = random_goal(generator, mesh, exact, kind, has_body)
    if generator.random() < 0.5:
        solution = perturbed(solution, generator)
    bound, error = fsa.estimate(solution, "guaranteed"), fsa.errors(solution).gradient
    assert bound.guaranteed and bound.total >= error, seed
    if kind == "no walls":  # a translation is free
        return bound.total / error, 0.0
    answer = fsa.evaluate(solution, goal, "guaranteed")
    assert answer.guaranteed and abs(answer.value - truth) <= answer.error + 1e-14 * abs(truth), (seed, answer, truth)
    return bound.total / error, answer.error / max(abs(answer.value - truth), 1e-3 * answer.error, 1e-300)


def check(cases):
    bounds, widths = np.transpose([figures(*case) for case in cases])
    print(f"{len(cases)} cases; least, median and greatest effectivity: {np.percentile(bounds, [0, 50, 100])}")
    print(f"half-width over error: {np.percentile(widths[widths > 0], [0, 50])}")
    assert np.median(bounds) < 3


def test_a_sample():
    check([*((seed, 2, KINDS[seed % 5], 2) for seed in range(10)), *((seed, 3, "flow rate", 1) for seed in range(3))])


@pytest.mark.slow
@pytest.mark.parametrize("d, count, degrees", [(2, 160, 4), (3, 80, 2)])
def test_many(d, count, degrees):
    check([(100 + seed, d, KINDS[seed % 5], 1 + seed // 5 % degrees) for seed in range(count)])


@pytest.mark.parallel(2)
@pytest.mark.parametrize("case", [(1, 2, "flow rate", 2), (3, 2, "no walls", 2), (0, 3, "flow rate", 1)], ids=str)
def test_two_ranks_agree_with_one(case):
    assert figures(*case) == pytest.approx(figures(*case, fd.COMM_SELF), rel=1e-6)
