"""General functionals and the torque, against integrals of exact flows."""

import math

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from firedrake import ds, dx, grad, inner, sym
from helpers import both, ring

import firedrake_stokes_apost as fsa
import manufactured

EXACT = manufactured.ExactSolution.from_stream_function("sin(2*x + y)*exp(y)", "x*x*y + cos(3*x)", viscosity="1 + x*y")
X, Y = sorted(EXACT.velocity.free_symbols, key=str)
U, P, MU = EXACT.velocity, EXACT.pressure, EXACT.viscosity
SLOPES = U.jacobian([X, Y])


def integral(density):
    """Over the unit square, by Gauss's rule."""
    points, weights = np.polynomial.legendre.leggauss(30)
    values = sp.lambdify((X, Y), density)(*np.meshgrid((points + 1) / 2, (points + 1) / 2))
    return weights @ values @ weights / 4


def dissipation(u, _, on):
    return 2 * on.viscosity * inner(sym(grad(u)), sym(grad(u))) * dx


KNOWN = {
    "dissipation": (dissipation, MU * sum(e**2 for e in SLOPES + SLOPES.T) / 2),
    "pressure": (lambda u, P, on: (P**2 + on.x[0] * P * u[1] ** 2 + P) * dx, P**2 + X * P * U[1] ** 2 + P),
    "vorticity": (lambda u, P: fd.curl(u) * u[0] * dx, (SLOPES[1, 0] - SLOPES[0, 1]) * U[0]),
    "boundary": (lambda u, P: (P * u[0] + u[1] ** 2) * ds(2), (P * U[0] + U[1] ** 2).subs(X, 1) + 1e-300 * X),
}


@both
@pytest.mark.parametrize("name", [pytest.param("dissipation", marks=pytest.mark.quick), *list(KNOWN)[1:]])
def test_every_bar_holds_and_falls(name):
    form, density = KNOWN[name]
    problem = fsa.StokesProblem.from_exact(EXACT, traction=[2])
    goal = fsa.Functional(form)
    history = fsa.adapt(problem, fd.UnitSquareMesh(2, 2), 3, goal=goal, relative_tolerance=0.003, verbose=False)
    answers = [record.answers[0] for record in history.records]
    assert all(abs(answer.value - integral(density)) < answer.error for answer in answers)
    assert history.converged and len(answers) > 1


@both
def test_a_root_mean_square_on_curved_cells():
    problem = fsa.StokesProblem(boundary={"inner": fsa.Velocity(("-y", "x"))})
    goal = fsa.Functional(lambda u, P: inner(u, u) * dx, mean=True, then=math.sqrt)
    answer = fsa.evaluate(fsa.solve(problem, fsa.refine(ring(order=5)), 3), goal)
    expected = math.sqrt(2 * (16 * math.log(2) - 12 + 15 / 4) / 27)  # of the speed (4/r − r)/3
    assert abs(answer.value - expected) < answer.error < 1e-3 * expected


def test_the_dissipation_of_a_power_law_is_the_work_of_the_pressure():
    ports = {1: fsa.Pressure(2.0), 2: fsa.Pressure(0)}
    solution = fsa.solve(fsa.StokesProblem(fsa.PowerLaw(1, 0.4), boundary=ports), fd.UnitSquareMesh(2, 8), 3)
    answer = fsa.evaluate(solution, fsa.Functional(dissipation))
    assert abs(answer.value - 2 * 0.8 / 1.8 * 2**2.5 * 0.5**4.5) < answer.error < 0.01 * answer.value


def test_a_corner_far_away_is_in_the_bar():
    exact = manufactured.get("lshape")
    problem, mesh = fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact)
    goal = fsa.Functional(
        lambda u, P, on: fd.exp(-9 * ((on.x[0] - 0.6) ** 2 + (on.x[1] - 0.6) ** 2)) * u[0].dx(1) ** 2 * dx
    )
    history = fsa.adapt(problem, mesh, 3, goal=goal, relative_tolerance=1e-4, verbose=False)
    last = history.answer
    assert all(abs(row.answers[0].value - last.value) < row.answers[0].error for row in history.records)


@pytest.mark.parametrize(
    "boundary, form",
    [
        ({4: fsa.Velocity((1, 0))}, lambda u, P: inner(grad(u), grad(u)) * dx),
        ({4: fsa.Velocity((1, 0))}, lambda u, P: P**2 * dx),
        ({1: fsa.Pressure("1 + y"), 2: fsa.Pressure(0)}, lambda u, P: 1 / fd.sqrt(inner(u, u)) * dx),
    ],
)
def test_an_integral_that_diverges_keeps_a_wide_bar(boundary, form):
    problem = fsa.StokesProblem(boundary=boundary)
    with pytest.warns(fsa.StokesWarning) as caught:
        history = fsa.adapt(
            problem, fd.UnitSquareMesh(3, 3), goal=fsa.Functional(form), max_iterations=5, verbose=False
        )
    assert all(record.answers[0].relative_error > 0.5 for record in history.records)
    assert any("may have no finite value" in str(each.message) for each in caught)


@both
def test_the_torque_in_3d_about_any_point():
    """Couette's flow puts a uniform shear of μ on the floor."""
    solution = fsa.solve(
        fsa.StokesProblem(2.0, boundary={"on_boundary": fsa.Velocity(("z", 0, 0))}), fd.UnitCubeMesh(1, 1, 2), 1
    )
    answer = fsa.evaluate(solution, fsa.Torque(5, about=(0, 3, 1), axis=(0, 3, 4)))
    assert answer.value == pytest.approx(np.cross([0.5, -2.5, -1], [2, 0, 0]) @ [0, 0.6, 0.8], rel=1e-10)


@pytest.mark.quick
@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: fsa.Functional(lambda u, P: u[0].dx(1) ** 2 * ds), "gradient of u on a boundary.*no dual"),
        (lambda: fsa.Functional(lambda u, P: P.dx(0) * dx), "derivative of P.*no dual"),
        (lambda: fsa.Functional(lambda u, P: fd.div(grad(u))[0] * dx), "second one of u.*no dual"),
        (lambda: fsa.Functional(lambda u, P: fd.avg(P) * fd.dS), "dx and ds only"),
        (lambda: fsa.Functional(lambda u, P: inner(u, u)), "must return an integral"),
        (lambda: fsa.Functional(lambda u, P: -inner(u, u) * dx, then=math.sqrt), "no finite value at"),
        (lambda: fsa.Functional(lambda u, P: u[0] * dx, boundary=4), "a boundary, but has no integral over ds"),
        (lambda: fsa.Torque(1, about=(0, 0, 0)), "with an axis"),
        (lambda: fsa.Torque(1, axis=(0, 0, 1)), "none in 2D"),
    ],
)
def test_what_is_refused(make, words):
    with pytest.raises(fsa.InputError, match=words):
        fsa.evaluate(fsa.solve(fsa.StokesProblem(force=("y", 0)), fd.UnitSquareMesh(2, 2)), make())
