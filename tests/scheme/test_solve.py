import math

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import both, distorted, mesh_from, norm, problem_of, ring, single_cell

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.solvers.solution import flow_of
from manufactured import Box, ExactSolution


def figures(problem, mesh, degree=2, **settings):
    solution = fsa.solve(problem, mesh, degree, **settings)
    return fsa.errors(solution).energy, fsa.estimate(solution).total


@pytest.mark.parametrize(
    "cells, degree, error",
    [
        (4, 1, 31.9814095),
        (4, 3, 2.38488776),
        (128, 2, 8.98259e-3),
        (64, 4, 6.3552e-6),
        (32, 6, 2.926e-8),
        (5, 10, 5.060e-8),
        pytest.param(5, 12, 1.4e-10, marks=pytest.mark.slow),
    ],
)
def test_smooth_errors_match_an_independent_code(cells, degree, error):
    solution = fsa.solve(problem_of("smooth"), fd.UnitSquareMesh(cells, cells), degree, penalty=10)
    digits = 0.01 if degree == 12 else 1e-3  # that value has two digits
    assert fsa.errors(solution).gradient == pytest.approx(error, rel=digits)
    assert solution.solver == "stream-function"


@pytest.mark.quick
@both
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_error_and_estimate_do_not_depend_on_the_viscosity(degree):
    mesh = fd.UnitSquareMesh(4, 4)
    scaled = np.array(
        [np.divide(figures(problem_of("smooth", mu), mesh, degree), mu**0.5) for mu in 10.0 ** np.arange(-6, 5, 2)]
    )
    assert abs(scaled / scaled[3] - 1).max() < 1e-7


@pytest.mark.quick
def test_the_classical_estimator_does():
    mesh = fd.UnitSquareMesh(4, 4)
    low, high = (
        fsa.estimate(fsa.solve(problem_of("smooth", mu), mesh), "classical").total / mu**0.5 for mu in (1, 1e-6)
    )
    assert high > 100 * low


@pytest.mark.quick
@both
@pytest.mark.parametrize("name", ["noflow", "noflow3d"])
def test_a_gradient_force_moves_nothing(name):
    problem = problem_of(name)
    solution = fsa.solve(problem, distorted(fsa.initial_mesh(problem.exact), 0.04), 2 if name == "noflow" else 1)
    errors = fsa.errors(solution)
    assert errors.energy < 1e-12 and fsa.estimate(solution).total < 1e-11  # the pressure is of size 1000
    assert errors.energy < 10 * solution.algebraic_error


@both
@pytest.mark.parametrize("family, dimension", [("RT", 2), ("BDM", 2), ("RT", 3)])
def test_solution_is_that_of_the_mixed_form_in_plain_firedrake(family, dimension):
    p = 4 - dimension
    mesh = distorted(fd.UnitSquareMesh(3, 3) if dimension == 2 else fd.UnitCubeMesh(2, 2, 2), 0.05)

    def force(mesh):
        x = fd.SpatialCoordinate(mesh)
        return fd.as_vector([x[1] ** 2, x[0] * x[1], x[0]][:dimension])

    solution = fsa.solve(fsa.StokesProblem(0.3, force), mesh, p, family, penalty=40)
    u, pressure, n = solution.velocity, solution.pressure, fd.FacetNormal(mesh)
    assert u.function_space().ufl_element() == fd.FunctionSpace(mesh, family, p + (family == "RT")).ufl_element()
    v, sigma = fd.TestFunction(u.function_space()), 40 * p**2 / flow_of(solution).discrete.spaces.facet_diameter
    ju, jv = (2 * fd.avg(fd.outer(w, n)) for w in (u, v))
    viscous = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    viscous += (
        sigma("+") * fd.inner(ju, jv) - fd.inner(fd.avg(fd.grad(u)), jv) - fd.inner(ju, fd.avg(fd.grad(v)))
    ) * fd.dS
    viscous += (sigma * fd.inner(u, v) - fd.inner(fd.grad(u) * n, v) - fd.inner(u, fd.grad(v) * n)) * fd.ds
    form = 0.3 * viscous - (pressure * fd.div(v) + fd.inner(force(mesh), v)) * fd.dx
    residual = fd.assemble(form, bcs=fd.DirichletBC(u.function_space(), 0, "on_boundary"))
    assert abs(residual.dat.data_ro).max() < 1e-13
    assert norm(fd.div(u)) < 1e-13 * norm(fd.grad(u)) and norm(u) > 1e-4
    assert abs(fd.assemble(pressure * fd.dx)) < 1e-14


@pytest.mark.parametrize("length", [1e-6, 1e6])
@pytest.mark.parametrize("viscosity", [1e-5, 1e21])
@pytest.mark.parametrize("name", ["smooth", "burstedde"])
def test_units_do_not_matter(name, length, viscosity):
    unit, mu = manufactured.get(name), sp.Symbol("mu")
    d, scale = unit.dimension, {c: c / length for c in sp.symbols("x y z")}
    pressure = mu * unit.pressure.xreplace(scale) / length
    exact = ExactSolution(unit.velocity.xreplace(scale), pressure, viscosity, domain=Box((0,) * d, (length,) * d))
    found, expected = (figures(fsa.StokesProblem.from_exact(e), fsa.initial_mesh(e), 4 - d) for e in (exact, unit))
    assert np.divide(found, (viscosity * length ** (d - 2)) ** 0.5) == pytest.approx(expected, rel=1e-8)


@both
@pytest.mark.parametrize("shape", ["thin domain", "thin cells", "graded", "thin slab"])
def test_default_penalty_on_cells_of_aspect_ratio_1000(shape):
    mesh = {
        "thin domain": lambda: fd.RectangleMesh(6, 6, 1, 1e-3),
        "thin cells": lambda: fd.UnitSquareMesh(1, 1000),
        "graded": lambda: fd.TensorRectangleMesh(np.linspace(0, 1, 5), np.append(0, np.geomspace(2.5e-4, 1, 13))),
        "thin slab": lambda: fd.BoxMesh(2, 2, 2, 1, 1, 1e-3),
    }[shape]()
    velocity = ("x^2 + y^2", "-2*x*y + x^2") if mesh.geometric_dimension == 2 else ("y^2 + z^2", "x*z", "x*y")
    solution = fsa.solve(fsa.StokesProblem.from_exact(ExactSolution(velocity, "x - y")), mesh, 2)
    assert fsa.errors(solution).gradient < 1e-7 * norm(fd.grad(solution.velocity), 4)


def test_default_penalty_is_coercive_on_random_slivers():
    generator = np.random.default_rng(0)
    exact = ExactSolution(("x^2 + y^2", "-2*x*y + x^2"), "x - y")
    for _ in range(15):
        corners = generator.uniform(-1, 1, (3, 2)) * [1, 10 ** generator.uniform(-2, 0)]
        inner = generator.dirichlet([0.5] * 3) * 0.97 + 0.01
        mesh = mesh_from(np.vstack([corners, inner @ corners]), [[0, 1, 3], [1, 2, 3], [2, 0, 3]])
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact), mesh, 2)
        assert fsa.errors(solution).gradient < 1e-7 * norm(fd.grad(solution.velocity), 4)


@both
@pytest.mark.parametrize("d", [2, 3])
def test_a_single_cell(d):
    mesh = single_cell(d)
    solution = fsa.solve(fsa.StokesProblem.from_exact(ExactSolution(("y", "x", 0)[:d], "x")), mesh, 1)
    errors = fsa.errors(solution)
    assert (
        max(errors.energy, errors.pressure_l2, fsa.estimate(solution, ["guaranteed", "nedelec"][d - 2]).total) < 1e-12
    )
    assert norm(fsa.reconstruct(solution) - solution.velocity, 2) < 1e-13
    assert fsa.errors(fsa.solve(solution.problem, fsa.refine(mesh), 1, solver="multigrid")).energy < 1e-10


def test_every_kind_of_data_gives_the_same_flow():
    mesh, x = fd.UnitSquareMesh(4, 4), sp.Symbol("x")

    def function(mesh):
        return fd.as_vector([0, fd.SpatialCoordinate(mesh)[0]])

    field = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(function(mesh))
    results = []
    for force in [("0", "x"), (0, x), sp.Matrix([0, x]), np.array([0, x]), function, field, ("1e6*y", "x + 1e6*x")]:
        solution = fsa.solve(fsa.StokesProblem(fd.Constant(2.0), force), mesh)
        results.append((norm(solution.velocity), fsa.estimate(solution).total))
    assert np.array(results) == pytest.approx(np.array([results[0]] * 7), rel=1e-6)
    assert results[0][0] > 1e-4


def test_no_data_no_flow():
    solution = fsa.solve(fsa.StokesProblem(), fd.UnitSquareMesh(2, 2))
    assert norm(solution.velocity) == norm(solution.pressure) == fsa.estimate(solution).total == 0


def test_periodic_channel():
    mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    solution = fsa.solve(fsa.StokesProblem(force=(2, 0)), mesh)
    y = fd.SpatialCoordinate(mesh)[1]
    assert norm(solution.velocity - fd.as_vector([y * (1 - y), 0])) < 1e-13


def test_a_run_compiles_nothing(monkeypatch, tmp_path):
    import pyop2.global_kernel
    from firedrake import tsfc_interface

    # Even a kernel that is on the disk from an earlier run would pass through one of these.
    for module, name in ((tsfc_interface, "tsfc_compile_form"), (pyop2.global_kernel, "load")):
        monkeypatch.setattr(module, name, lambda *args, **kwargs: pytest.fail("a kernel was needed"))
    problem = fsa.StokesProblem("2 + sin(1.2345*x)", ("y^2", 0), {"inner": fsa.Velocity(("-y", "x"))})
    history = fsa.adapt(problem, ring(order=3), 3, goal=fsa.Drag("inner", (1, 0)), max_iterations=2, verbose=False)
    fsa.write_vtk(tmp_path / "flow.pvd", history.solution, history.estimate)
    assert fsa.stream_function(history.solution).dat.data_ro.any()


def square():
    return fd.UnitSquareMesh(2, 2)


def tangled():
    x, y = fd.SpatialCoordinate(mesh := fd.UnitSquareMesh(1, 1))
    return fd.Mesh(
        fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x, y + 5 * x * (1 - x) * (1 - y)]))
    )


def walls(**velocities):
    return fsa.StokesProblem(boundary={int(tag[1:]): fsa.Velocity(value) for tag, value in velocities.items()})


PLAIN = fsa.StokesProblem(force=(0, "x"))
TWO_CELLS = [[0, 1, 2], [1, 2, 3]]


@both
@pytest.mark.parametrize(
    "attempt, cause",
    [
        (lambda: fsa.solve(PLAIN, fd.UnitSquareMesh(2, 2, quadrilateral=True)), "quadrilateral"),
        (lambda: fsa.solve(PLAIN, fd.UnitIntervalMesh(3)), "only triangles and tetrahedra"),
        (lambda: fsa.solve(PLAIN, fd.ExtrudedMesh(square(), 2)), "only triangles and tetrahedra"),
        (lambda: fsa.solve(PLAIN, tangled()), "tangled cell.* at \\(0\\."),
        (lambda: fsa.solve(PLAIN, fd.UnitIcosahedralSphereMesh()), "surface in 3D"),
        (lambda: fsa.solve(PLAIN, mesh_from([[0, 0], [1, 0], [0, 1], [0.5, 0.5]], TWO_CELLS)), "degenerate"),
        (lambda: fsa.solve(PLAIN, mesh_from([[0, 0], [1, 0], [0, 1], [0.3, 0.3]], TWO_CELLS)), "overlap"),
        (
            lambda: fsa.solve(PLAIN, mesh_from([[0, 0], [1, 0], [0, 1], [2, 0], [2, 1]], [[0, 1, 2], [1, 3, 4]])),
            "2 pieces",
        ),
        (lambda: fsa.solve(PLAIN, "mesh.msh"), "Firedrake mesh"),
        (lambda: fsa.solve(manufactured.get("smooth"), square()), "from_exact"),
        (lambda: fsa.solve(PLAIN, square(), 0), "degree"),
        (lambda: fsa.solve(PLAIN, square(), 2.5), "degree"),
        (lambda: fsa.solve(PLAIN, square(), 99), "degree"),
        (lambda: fsa.solve(PLAIN, square(), family="CG"), "family"),
        (lambda: fsa.solve(PLAIN, square(), penalty=-1), "penalty"),
        (lambda: fsa.solve(PLAIN, square(), solver="multigird"), "Did you mean 'multigrid'"),
        (lambda: fsa.StokesProblem(0), "viscosity"),
        (lambda: fsa.StokesProblem(math.inf), "viscosity"),
        (lambda: fsa.StokesProblem("-1"), "viscosity"),
        (lambda: fsa.StokesProblem(force=(math.nan, 0)), "finite"),
        (lambda: fsa.StokesProblem(boundary={1: (0, 0)}), "needs a Velocity"),
        (lambda: fsa.solve(fsa.StokesProblem(force=(0, 0, 1)), square()), "3 components"),
        (lambda: fsa.solve(walls(t1=(0, 0, 0)), square()), "3 components"),
        (lambda: fsa.solve(fsa.StokesProblem(force=lambda mesh: fd.Constant(1)), square()), "UFL vector"),
        (lambda: fsa.solve(fsa.StokesProblem(force=fd.SpatialCoordinate(square())), square()), "another mesh"),
        (lambda: fsa.solve(fsa.StokesProblem(force=("sqrt(x - 0.1)", 0)), square()), "force is not finite"),
        (lambda: fsa.solve(walls(t4=("log(x - 0.1)", 0)), square()), "velocity is not finite"),
        (lambda: fsa.solve(walls(t1=("y*(1 - y)", 0)), square()), "net flux of -0.167"),
        (lambda: fsa.solve(walls(t1=("y*(1 - y)", 0), t2=("1.000001*y*(1 - y)", 0)), square()), "do not balance"),
        (lambda: fsa.estimate(fsa.solve(PLAIN, square()), "nedlec"), "Did you mean 'nedelec'"),
        (lambda: fsa.errors(fsa.solve(PLAIN, square())), "ExactSolution"),
        (lambda: fsa.errors(fsa.solve(PLAIN, square()), manufactured.get("smooth", 2)), "another viscosity, 2,"),
    ],
)
def test_bad_input_is_named(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"penalty": 0.05}, "penalty 0.05 is too small"),
        ({"solver_parameters": {"pc_type": "none", "ksp_max_it": 2}}, "DIVERGED"),
        ({"solver_parameters": {"pc_type": "jacobi", "ksp_type": "preonly"}}, "stalled|not finite"),
    ],
)
def test_a_failed_solve_raises(settings, cause):
    with pytest.raises(fd.ConvergenceError, match=cause):
        fsa.solve(PLAIN, fd.UnitSquareMesh(4, 4), **settings)
