"""The stress, the viscosity and the traction as Functions, against exact ones."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, ring

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution

#: Convection in a box whose viscosity falls with depth. All its sides are free of shear stress.
MANTLE = ExactSolution.from_stream_function("sin(pi*x)*sin(pi*y)", "cos(pi*x)*exp(y)", "exp(2*y)")


def exact_stress(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.curl(fd.sin(fd.pi * x) * fd.sin(fd.pi * y))
    return 2 * fd.exp(2 * y) * fd.sym(fd.grad(u)) - fd.cos(fd.pi * x) * fd.exp(y) * fd.Identity(2)


def size(expression, measure):
    return np.sqrt(fd.assemble(fd.inner(expression, expression) * measure(degree=12)))


def integral(traction, measure):
    return [fd.assemble(part * measure(degree=16)) for part in traction]


@pytest.mark.parametrize("degree, family", [(2, "RT"), (2, "BDM"), pytest.param(3, "RT", marks=pytest.mark.slow)])
def test_the_traction_on_a_slip_top_gives_the_dynamic_topography(degree, family):
    errors = []
    for n in (8, 16, 32):
        mesh = distorted(fd.UnitSquareMesh(n, n), 0.1 / n)
        solution = fsa.solve(fsa.StokesProblem.from_exact(MANTLE, slip=[4]), mesh, degree, family=family)
        traction, stress = fsa.boundary_traction(solution, 4), exact_stress(mesh)
        assert integral(traction, fd.ds) == pytest.approx(fsa.boundary_force(solution, 4), abs=1e-10)
        top = size(traction + stress[:, 1], fd.ds(4)) / size(stress[:, 1], fd.ds(4))
        errors.append([top, size(fsa.stress_field(solution) - stress, fd.dx) / size(stress, fd.dx)])
    rates = np.log2(np.divide(errors[-2], errors[-1]))
    assert (rates > degree - 0.15).all() and max(errors[-1]) < 5e-3
    assert size(fsa.viscosity_field(solution) / fd.exp(2 * mesh.coordinates[1]) - 1, fd.dx) < 1e-5


@both
@pytest.mark.quick
def test_poiseuilles_tractions_are_exact_in_si_units():
    mesh = fd.RectangleMesh(4, 3, 2e-4, 1e-4)
    solution = fsa.solve(fsa.StokesProblem(1e-3, boundary={1: fsa.Pressure(5.0), 2: fsa.Pressure(0)}), mesh)
    x, y = fd.SpatialCoordinate(mesh)
    pressure, shear = 5 * (1 - x / 2e-4), 2.5e4 * (5e-5 - y)
    stress = fd.as_matrix([[-pressure, shear], [shear, -pressure]])
    assert size(fsa.stress_field(solution) - stress, fd.dx) < 1e-10 * size(stress, fd.dx)
    traction = fsa.boundary_traction(solution, [1, 3])
    assert size(traction + stress * fd.FacetNormal(mesh), fd.ds((1, 3))) < 1e-10 * size(traction, fd.ds)
    assert size(traction, fd.ds((2, 4))) == 0 and set(fsa.viscosity_field(solution).dat.data_ro) <= {1e-3}


@both
def test_the_traction_on_a_turning_cylinder_is_couettes():
    mesh = fsa.refine(ring(order=4))
    solution = fsa.solve(fsa.StokesProblem(boundary={"inner": fsa.Velocity(("-y", "x"))}), mesh, 3)
    x, y = fd.SpatialCoordinate(mesh)
    traction = fsa.boundary_traction(solution, "inner")
    assert fd.assemble((x * traction[1] - y * traction[0]) * fd.ds(degree=12)) == pytest.approx(-16 * np.pi / 3, 1e-4)
    assert np.allclose(integral(traction, fd.ds), fsa.boundary_force(solution, "inner"), atol=1e-8)
    assert size(traction, fd.ds) == pytest.approx(8 / 3 * np.sqrt(2 * np.pi), rel=1e-3)


def test_the_traction_in_3d_holds_a_hydrostatic_pressure_and_a_shear():
    mesh = fd.UnitCubeMesh(2, 2, 2)
    problem = fsa.StokesProblem(2, (0, 0, -3), {"on_boundary": fsa.Velocity(("z", 0, 0))})
    solution = fsa.solve(problem, mesh)
    stress = 3 * (mesh.coordinates[2] - 0.5) * fd.Identity(3) + fd.as_matrix([[0, 0, 2], [0, 0, 0], [2, 0, 0]])
    assert size(fsa.boundary_traction(solution, "on_boundary") + stress * fd.FacetNormal(mesh), fd.ds) < 1e-10
    assert size(fsa.stress_field(solution) - stress, fd.dx) < 1e-10


def test_the_field_of_a_steep_viscosity_stays_positive():
    solution = fsa.solve(fsa.StokesProblem("1 + 1e3*exp(40*(y - 1))", (0, "x")), fd.UnitSquareMesh(4, 4))
    field = fsa.viscosity_field(solution)
    values = fd.Function(fd.FunctionSpace(solution.mesh, "DG", 7, variant="equispaced")).interpolate(field).dat.data_ro
    assert (values.min(), values.max()) == pytest.approx((1, 1001), rel=0.02)


def test_another_solvers_velocity_has_a_stress_only_with_a_pressure_and_no_traction():
    mesh = fd.UnitSquareMesh(2, 2)
    x, y = fd.SpatialCoordinate(mesh)
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([y**2, 0]))
    problem = fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity(("y^2", 0))})
    solution = fsa.Solution.from_velocity(
        problem, velocity, fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(2 * x)
    )
    assert size(fsa.stress_field(solution) - fd.as_matrix([[-2 * x, 2 * y], [2 * y, -2 * x]]), fd.dx) < 1e-12
    with pytest.raises(fsa.InputError, match="needs a pressure"):
        fsa.stress_field(fsa.Solution.from_velocity(problem, velocity))
    with pytest.raises(fsa.InputError, match="scheme's own stresses"):
        fsa.boundary_traction(solution, 1)
