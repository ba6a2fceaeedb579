"""`Solver` gives what a fresh `solve` does, whatever has changed between its calls."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, ring

import firedrake_stokes_apost as fsa


def distance(first, second):
    """Between two Functions of one space, relative to the second."""
    a, b = first.dat.data_ro, second.dat.data_ro
    sizes = [fd.COMM_WORLD.allreduce(abs(each).max(initial=0), max) for each in (a - b, b)]
    return sizes[0] and sizes[0] / sizes[1]


def assert_is_fresh(solution, problem, mesh, **settings):
    fresh = fsa.solve(problem, mesh, **settings)
    assert distance(solution.velocity, fresh.velocity) < 1e-9 and distance(solution.pressure, fresh.pressure) < 1e-7
    assert solution.warnings == fresh.warnings


class Darcy(fsa.Term):
    def __init__(self, alpha):
        self.alpha = alpha

    def strong_form(self, u, on):
        return on.coefficient(self.alpha) * u


@pytest.mark.quick
@both
def test_poiseuille_follows_its_pressure_and_viscosity_with_one_factorisation():
    pressure, viscosity = fd.Constant(5.0), fd.Constant(1e-3)
    problem = fsa.StokesProblem(viscosity, boundary={1: fsa.Pressure(pressure), 2: fsa.Pressure(0)})
    solver = fsa.Solver(problem, fd.RectangleMesh(4, 3, 2e-4, 1e-4))
    values = [(5.0, 1e-3), (-2e-20, 1e-3), (0.0, 1e-3), (7.0, 30.0)]
    solutions = []
    for drop, mu in values:
        pressure.assign(drop), viscosity.assign(mu)
        solutions.append(solver.solve())
    assert ["factor" in each.times for each in solutions] == [True, False, False, False]
    for (drop, mu), solution in zip(values, solutions, strict=True):  # the earlier ones have kept their values
        assert fsa.flux(solution, 2) == pytest.approx(drop / 2e-4 * 1e-4**3 / (12 * mu), rel=1e-10, abs=0)
        assert fsa.point_values(solution, [(1e-4, 5e-5)]).pressure[0] == pytest.approx(drop / 2, rel=1e-9, abs=0)


@both
@pytest.mark.parametrize(
    "name, method", [("plane", "auto"), ("plane", "multigrid"), ("space", "auto"), ("ring", "auto")]
)
def test_seeded_changes_of_every_kind(name, method):
    meshes = {
        "plane": lambda: fsa.refine(fd.UnitSquareMesh(3, 3)),
        "space": lambda: fd.UnitCubeMesh(2, 2, 1),
        "ring": ring,
    }
    mesh = meshes[name]()
    d, x = mesh.geometric_dimension, fd.SpatialCoordinate(mesh)
    temperature, weight = (fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1) for _ in range(2))
    drag, lid, python = fd.Constant(1.0), fd.Constant(1.0), {"power": 1}
    along = fd.as_vector([-x[1], x[0]] if name == "ring" else [x[0] * (1 - x[0])] + [0] * (d - 1))
    moving = "inner" if name == "ring" else 4
    problem = fsa.StokesProblem(
        lambda mesh: fd.exp(temperature ** python["power"]),
        fd.as_vector([0] * (d - 1) + [weight * x[0]]),
        {moving: fsa.Velocity(lid * along)} | ({} if name == "ring" else {2: fsa.Traction()}),
        terms=[Darcy(drag)],
    )
    random = np.random.default_rng(1)

    def perturb(function):
        if mesh.comm.rank == mesh.comm.size - 1:  # one rank alone may see a change
            function.dat.data[-1] += 0.3
        else:
            assert function.dat.data is not None

    def move():
        mesh.coordinates.dat.data[:] *= 1.01

    changes = [
        (lambda: perturb(temperature), True),
        (lambda: python.update(power=3 - python["power"]), True),
        (lambda: drag.assign(random.uniform(1, 100)), True),
        (move, True),
        (lambda: perturb(weight), False),
        (lambda: lid.assign(random.normal()), False),
        (lambda: None, False),
    ]
    solver = fsa.Solver(problem, mesh, solver=method)
    solver.solve()
    for index in random.permutation(len(changes)):
        change, is_in_operator = changes[index]
        change()
        solution = solver.solve()
        assert ("factor" in solution.times) == is_in_operator
        assert_is_fresh(solution, problem, mesh, solver=method)


@both
def test_new_tags_are_noticed():
    mesh = fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)

    def mark(limit):
        mesh.mark_entities(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < limit, 1, 0)), 7)

    mark(0.25)
    problem = fsa.StokesProblem(force={7: (0, 1)})
    solver = fsa.Solver(problem, mesh)
    first = solver.solve()
    mark(0.5)
    second = solver.solve()
    assert_is_fresh(second, problem, mesh)
    assert distance(first.velocity, second.velocity) > 0.1


@both
def test_multigrid_starts_from_the_last_solution_and_a_bad_one_does_no_harm():
    mesh = fsa.refine(fd.UnitSquareMesh(4, 4), None)
    size, shape = fd.Constant(1.0), fd.Constant(0.0)
    problem = fsa.StokesProblem(force=lambda x, y: (size * (y * y + shape * x * y**3), 0))
    solver = fsa.Solver(problem, mesh, solver="multigrid")
    cold = solver.solve().krylov_iterations
    shape.assign(1e-7)
    assert solver.solve().krylov_iterations < 0.75 * cold
    size.assign(1e-30), shape.assign(-5.0)
    assert_is_fresh(solution := solver.solve(), problem, mesh)
    assert solution.krylov_iterations <= 1.1 * cold


@both
def test_an_earlier_solution_has_its_own_error_bar_once_the_factors_have_changed():
    mesh = fd.UnitSquareMesh(4, 4)
    slope = fd.Constant(1.0)
    problem = fsa.StokesProblem(lambda x, y: fd.exp(slope * y), boundary={1: fsa.FlowRate(1.0), 2: fsa.Pressure(0)})
    goal = fsa.MeanPressure(1)
    expected = fsa.evaluate(fsa.solve(problem, mesh), goal)
    solver = fsa.Solver(problem, mesh)
    first = solver.solve()
    for change in (lambda: None, lambda: (slope.assign(3.0), solver.solve()), solver.release):
        change()
        found = fsa.evaluate(first, goal)
        assert (found.value, found.error) == pytest.approx((expected.value, expected.error), rel=1e-6)
    assert_is_fresh(solver.solve(), problem, mesh)


@both
def test_a_solver_goes_on_after_an_error():
    mesh = fd.UnitSquareMesh(3, 3)
    viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
    problem = fsa.StokesProblem(viscosity, ("y^2", 0))
    solver = fsa.Solver(problem, mesh)
    solver.solve()
    viscosity.assign(-1)
    with pytest.raises(fsa.InputError, match="negative"):
        solver.solve()
    viscosity.assign(2)
    assert_is_fresh(solver.solve(), problem, mesh)
    with pytest.raises(fsa.InputError, match="to solve instead"):
        fsa.Solver(problem, mesh, solver=print)


@both
def test_a_component_of_a_vector_function_may_be_data_and_may_change():
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    state = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    solver = fsa.Solver(fsa.StokesProblem(state.sub(0), (0, state.sub(1))), mesh)
    for slope in (1, 3):
        state.interpolate(fd.as_vector([1 + slope * y, x]))
        expected = fsa.solve(fsa.StokesProblem(f"1 + {slope}*y", (0, "x")), mesh).velocity
        assert fd.errornorm(expected, solver.solve().velocity) < 1e-8 * fd.norm(expected)


def test_a_force_at_quadrature_points_is_refused_by_name():
    mesh = fd.UnitSquareMesh(2, 2)
    element = fd.VectorElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
    with pytest.raises(fsa.InputError, match="quadrature"):
        fsa.solve(fsa.StokesProblem(force=fd.Function(fd.FunctionSpace(mesh, element)).assign(1)), mesh)
