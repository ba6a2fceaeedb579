"""The estimator with a variable viscosity: zero on exact flows, and blind to contrast, pressure and units."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, on_both

import firedrake_stokes_apost as fsa
import manufactured
from manufactured import ExactSolution

SLIP = {"on_boundary": fsa.FreeSlip()}
SIDES = [1, 2, 3, 4]
#: Two layers under shear and stretching. The shear rate and the pressure jump at y = 1/2.
LAYERS = (
    ("x + conditional(y < 1/2, y - 1/2, (y - 1/2)/100)", "-y"),
    "x*y - 2*mu",
    "conditional(y < 1/2, 1, 100)",
)


@pytest.mark.parametrize(
    "flow, stress, traction",
    [
        *on_both(LAYERS, "symmetric", [2]),
        *on_both((("x^2 + y^2", "-2*x*y"), "x*y", "2 + sin(x*y)"), "symmetric", [2]),
        ((("x^2 + y^2", "-2*x*y"), "x*y", "1 + abs(x - 1/2)*y"), "gradient", [2]),
        ((("y + z", "x - 2*z", "x"), "x + z", "exp(x*z + y)"), "symmetric", [6]),
    ],
)
def test_it_is_zero_on_a_flow_that_the_scheme_has(flow, stress, traction):
    exact = ExactSolution(*flow, stress=stress)
    mesh, degree = (fd.UnitSquareMesh(4, 4), 2) if exact.dimension == 2 else (fd.UnitCubeMesh(2, 2, 2), 1)
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact, traction=traction), mesh, degree)
    errors = fsa.errors(solution)
    assert max(errors.energy, errors.pressure_l2, fsa.estimate(solution).total) < 1e-8


@both
def test_the_terms_are_those_of_the_docs():
    """Written out in plain Firedrake, for a velocity that solves nothing."""
    mesh, p = distorted(fd.UnitSquareMesh(3, 3), 0.05), 2
    (x, y), n, h = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)("+"), fd.FacetArea(mesh)
    steps = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(10 ** (3 * fd.sin(9 * x * y)))
    psi = fd.Function(fd.FunctionSpace(mesh, "CG", 3)).interpolate(x * y * (1 - x) * (1 - y) * fd.sin(5 * x + y))
    u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", p)).interpolate(fd.curl(psi))
    mu, t = steps * (2 + x * y), fd.perp(n)
    stress, small = 2 * mu * fd.sym(fd.grad(u)), 2 * mu("+") * mu("-") / (mu("+") + mu("-"))
    large, facets, walls = fd.max_value(mu("+"), mu("-")), fd.dS(degree=12), fd.ds(degree=12)
    rest = fd.jump(fd.div(stress)) - sum(n[i] * n[j] * fd.jump(fd.grad(stress[i, j])) for i, j in np.ndindex(2, 2))
    expected = {
        "nor": h / p / large * fd.dot(t, fd.jump(stress) * n) ** 2 * facets,
        "tan_delta": (h / p) ** 3 / large * fd.dot(t, rest) ** 2 * facets,
        "sta": p**2 / h * small * fd.jump(u) ** 2 * facets + p**2 / h * mu * u**2 * walls,
        "tan": h / p * small * (fd.jump(fd.grad(u)) * t) ** 2 * facets
        + h / p * mu * (fd.grad(u) * fd.perp(fd.FacetNormal(mesh))) ** 2 * walls,
        "cells": (fd.CellDiameter(mesh) / p) ** 4 / mu * fd.curl(fd.div(stress)) ** 2 * fd.dx(degree=12),
    }
    terms = dict(fsa.estimate(fsa.Solution.from_velocity(fsa.StokesProblem(mu), u)).terms)
    terms["cells"] = np.hypot(terms.pop("res"), terms.pop("osc"))
    assert terms == pytest.approx({name: fd.assemble(form) ** 0.5 for name, form in expected.items()}, rel=1e-7)


@pytest.mark.parametrize("name, contrasts", [("solcx", (1, 1e8)), ("solkz", (1, 1e6))])
def test_the_effectivity_does_not_depend_on_the_contrast(name, contrasts):
    found = []
    for contrast in contrasts:
        problem = fsa.StokesProblem.from_exact(manufactured.get(name, contrast=contrast), slip=SIDES)
        study = fsa.h_study(problem, 2, 2, mesh=fd.UnitSquareMesh(16, 16))
        fsa.assert_converges(study, effectivity=(10, 16), max_error=3e-4)
        found += [row.effectivity for row in study.records]
    assert max(found) < 1.5 * min(found) and "variable viscosity, symmetric stress" in study.table()


@both
@pytest.mark.parametrize("profile", ["conditional(x < L/2, 1, 1e8)", "10^(6*y/L)"])
def test_eta_depends_on_neither_the_pressure_nor_the_units(profile):
    def scaled_eta(length, viscosity, weight, gradient):
        force = ("w*k*2*x*y/L^2", "w*(sin(pi*y/L)*cos(pi*x/L) + k*(x/L)^2)")
        values = {"L": length, "m": viscosity, "w": weight, "k": gradient}
        problem = fsa.StokesProblem(f"m*{profile}", force, SLIP, parameters=values)
        eta = fsa.estimate(fsa.solve(problem, fd.SquareMesh(8, 8, length))).total
        return eta * viscosity**0.5 / (weight * length**2)

    assert scaled_eta(5e5, 1e21, 3e4, 1e4) == pytest.approx(scaled_eta(1, 1, 1, 0), rel=1e-8)


def test_a_jump_inside_cells_is_estimated_and_refined_towards():
    problem = fsa.StokesProblem.from_exact(manufactured.get("solcx", contrast=1e8), slip=SIDES)
    with pytest.warns(fsa.StokesWarning, match=r"viscosity jumps inside 6 cells, as at \(0\.5,"):
        history = fsa.adapt(
            problem, fd.TensorRectangleMesh([0, 0.3, 0.6, 1], [0, 0.3, 0.6, 1]), theta=0.5, max_dofs=9000
        )
    first, last = history.records[0], history.records[-1]
    assert all(1 < row.effectivity < 10 for row in history.records) and last.error < first.error / 2


def test_a_sweep_multiplies_a_variable_viscosity():
    rows = fsa.viscosity_study(ExactSolution(("y^3", "x^3"), "x^3", "1 + x"), [1, 1e-4]).records
    assert rows[1].viscosity / rows[0].viscosity == pytest.approx(1e-4)
    assert rows[1].effectivity == pytest.approx(rows[0].effectivity, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["solcx", "solkz"])
def test_rates_in_2d(name, degree):
    problem = fsa.StokesProblem.from_exact(manufactured.get(name), slip=SIDES)
    study = fsa.h_study(problem, degree, 3, mesh=fd.UnitSquareMesh(16, 16))
    print(study.table())
    fsa.assert_converges(study, points=2, effectivity=(1, 25))


@pytest.mark.slow
@pytest.mark.parametrize("degree, sizes", [(1, (12, 16)), (2, (8, 12))])
def test_rates_in_3d(degree, sizes):
    problem = fsa.StokesProblem.from_exact(manufactured.get("burstedde-variable"))
    solutions = (fsa.solve(problem, fd.UnitCubeMesh(n, n, n), degree, solver="direct") for n in sizes)
    coarse, fine = ((fsa.errors(s).energy, fsa.estimate(s).total) for s in solutions)
    rate = np.log(coarse[0] / fine[0]) / np.log(sizes[1] / sizes[0])
    print(f"Burstedde, p = {degree}: rate {rate:.3f}; error and eta {coarse}, {fine}")
    assert rate == pytest.approx(degree, abs=0.15) and 1 < fine[1] / fine[0] < 30
