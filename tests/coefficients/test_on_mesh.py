"""`problem.on(mesh)`: the data as a user's own forms see them."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, in_ufl, norm, problem_of

import firedrake_stokes_apost as fsa


@both
def test_the_data_of_an_exact_solution_satisfy_the_equations():
    mesh = fd.UnitSquareMesh(3, 3)
    data = problem_of("smooth", 1e-3).on(mesh)
    assert float(data.viscosity) == 1e-3 and data.stress == "gradient"
    residual = data.force + data.viscosity * fd.div(fd.grad(data.velocity)) - fd.grad(data.pressure)
    assert norm(residual) < 1e-13 < 1 < norm(data.force) and norm(data.wall_velocity - data.velocity) == 0


def test_zero_data_keep_their_test_function():
    mesh = fd.UnitSquareMesh(2, 2)
    data = fsa.StokesProblem(force=(0, 0)).on(mesh)
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))
    assert data.velocity is None and data.pressure is None
    for field in (data.force, data.wall_velocity, data.traction):
        assert not fd.assemble(fd.inner(field, test) * fd.ds).dat.data_ro.any()


@both
@pytest.mark.parametrize(
    "mesh", [lambda: fd.RectangleMesh(3, 1, 3e-6, 1e-6), lambda: fd.BoxMesh(2, 1, 1, 3e-6, 1e-6, 1e-6)]
)
def test_each_wall_has_its_own_velocity(mesh):
    """Side 2 is one cell wide, so all its vertices lie on other walls."""
    mesh = mesh()
    d = mesh.geometric_dimension
    one = np.eye(d)[0]
    walls = {1: fsa.Velocity(tuple(2 * one)), 2: fsa.Velocity(tuple(3 * one)), 4: fsa.Velocity(tuple(5 * one))}
    given = fsa.StokesProblem(boundary=walls).on(mesh).wall_velocity
    means = [
        fd.assemble(given[0] * fd.ds(tag, degree=4)) / fd.assemble(1 * fd.ds(tag, domain=mesh)) for tag in (1, 2, 3, 4)
    ]
    assert means == pytest.approx([2, 3, 0, 5])

    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    velocity = fd.Function(space)
    fd.DirichletBC(space, given, "on_boundary").apply(velocity)
    points = fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro.round(12)
    x, y = points.T[:2]
    at_rest = (y == 0) | (d == 3) & np.isin(points[:, -1], (0, 1e-6))
    expected = np.select([at_rest, y == 1e-6, x == 0, x == 3e-6], [0, 5, 2, 3], 0)
    assert velocity.dat.data_ro[:, 0] == pytest.approx(expected)


def test_a_function_on_the_walls_and_a_traction():
    mesh = fd.UnitSquareMesh(2, 2)
    x = fd.SpatialCoordinate(mesh)
    function = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(x)
    data = fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity(function), 2: fsa.Pressure(7)}).on(mesh)
    condition = fd.DirichletBC(fd.VectorFunctionSpace(mesh, "CG", 2), data.wall_velocity, 1)
    assert norm(condition.function_arg - x) < 1e-14
    assert fd.assemble(data.traction[0] * fd.ds) == pytest.approx(-7)


@both
@pytest.mark.parametrize("name", ["lshape", pytest.param("corner3d", marks=pytest.mark.slow)])
def test_a_singular_velocity_can_be_interpolated_at_its_corner(name):
    problem = problem_of(name)
    mesh = fsa.initial_mesh(problem.exact)
    data, space = problem.on(mesh), fd.VectorFunctionSpace(mesh, "CG", 1)
    at_corner = ~mesh.coordinates.dat.data_ro.any(axis=1)
    literal = fd.Function(space).interpolate(in_ufl(problem.exact.velocity, mesh)).dat.data_ro
    for field in (data.wall_velocity, data.velocity):
        values = fd.Function(space).interpolate(field).dat.data_ro
        assert values[~at_corner] == pytest.approx(literal[~at_corner], abs=1e-9)
        assert abs(values[at_corner]).max(initial=0) < {"lshape": 1e-4, "corner3d": 0.05}[name]


def test_a_formula_that_loses_its_digits_gets_no_wrong_limit():
    mesh = fd.UnitSquareMesh(2, 2)
    data = fsa.StokesProblem(boundary={3: fsa.Velocity(("(1 - cos(x))/x^2", 0)), "on_boundary": fsa.Traction()}).on(
        mesh
    )
    values = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(data.wall_velocity).dat.data_ro[:, 0]
    assert not (values < 0.4).any()
