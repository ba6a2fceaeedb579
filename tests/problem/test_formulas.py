"""Formulas and UFL as users give them, taken through a solve."""

import math

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import sympy as sp
from helpers import both, norm

import firedrake_stokes_apost as fsa
import manufactured
from manufactured import Box, Corner, ExactSolution, FormulaError

x, y = sp.symbols("x y")
L_SHAPE = manufactured.get("lshape", 1.0)
PSI = "r^(1+l)*(sin((1+l)*t)*c/(1+l) - cos((1+l)*t) - sin((1-l)*t)*c/(1-l) + cos((1-l)*t))"


def verfuerth(angle, domain):
    parameters = {"l": 0.54448373678246, "c": "cos(l*3*pi/2)", "t": angle}
    pressure = "r^(l-1)*4*l*(c*cos((1-l)*t)/(1-l) + sin((1-l)*t))"
    return ExactSolution.from_stream_function(PSI, pressure, domain=domain, parameters=parameters)


@pytest.mark.parametrize(
    "angle",
    [
        "theta",
        pytest.param("Piecewise((atan2(y,x), y>=0), (atan2(y,x) + 2*pi, True))", marks=pytest.mark.slow),
        "conditional(y>0, 0, 2*pi) + atan2(y,x)",
        pytest.param("Mod(atan2(y,x), 2*pi)", marks=pytest.mark.slow),
    ],
)
def test_the_lshape_as_it_is_typed(angle):
    mesh = fsa.initial_mesh(L_SHAPE)
    typed, known = (
        fsa.solve(fsa.StokesProblem.from_exact(e), mesh) for e in (verfuerth(angle, Corner(1.5 * math.pi)), L_SHAPE)
    )
    assert norm(typed.velocity - known.velocity, 4) < 1e-11
    assert fsa.errors(typed).gradient == pytest.approx(1.08994, rel=1e-5)
    assert fsa.estimate(typed).total == pytest.approx(fsa.estimate(known).total, rel=1e-6)
    bound = fsa.estimate(typed, "guaranteed")
    assert bound.guaranteed and bound.total == pytest.approx(fsa.estimate(known, "guaranteed").total, rel=1e-5)


def test_singular_terms_that_cancel_do_not_swell_the_estimate():
    """In UFL nothing cancels symbolically, so the enclosure of this force is as wide as its terms."""
    mesh = fsa.initial_mesh(L_SHAPE)

    def force(x, y):
        return (0, x + (fd.sin(x) ** 2 + fd.cos(x) ** 2 - 1) * (x**2 + y**2) ** -0.7)

    noisy, plain = (fsa.estimate(fsa.solve(fsa.StokesProblem(force=f), mesh)) for f in (force, (0, "x")))
    assert noisy.total == pytest.approx(plain.total, rel=1e-6) and not noisy.warnings


@both
@pytest.mark.parametrize("turn, low", [(0, 0), (1, 0.5), (2, -1), (3, -0.5), (0.37, 0.185)])
def test_the_cut_of_theta_misses_the_mesh(turn, low):
    """On the L-shape turned by these quarters, theta runs from `low` π."""
    mesh, (cos, sin) = fsa.initial_mesh(L_SHAPE), (f(turn * math.pi / 2) for f in (math.cos, math.sin))
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ np.array([[cos, sin], [-sin, cos]])
    solution = fsa.solve(fsa.StokesProblem(force=(0, "theta")), mesh, 1)
    assert fsa.boundary_force(solution, "on_boundary")[1] == pytest.approx(3 * math.pi * (low + 0.75), rel=1e-9)


def test_a_cut_inside_the_domain_is_refused():
    box = Box((-1, -1), (1, 1))
    for angle in ("atan2(y,x)", "theta"):
        with pytest.raises(FormulaError, match=r"jumps at \(-0.\d+, 0\).*cut"):
            ExactSolution.from_stream_function(f"(x^2+y^2)^(5/4)*cos({angle}/2)", domain=box)
    assert ExactSolution.from_stream_function("r^6*cos(2*theta)", domain=box).curl_force != 0


@both
@pytest.mark.parametrize("cells", [4, 5])
def test_a_cut_inside_a_mesh_is_refused(cells):
    """The solution's own domain, the unit square, does not hold the cut."""
    problem = fsa.StokesProblem.from_exact(ExactSolution.from_stream_function("r^(5/2)*cos(atan2(y,x)/2)"))
    mesh = fd.RectangleMesh(cells, cells, 1, 1, -1, -1)
    with pytest.raises(fsa.InputError, match=r"jumps at \(-0.\d+, .*cut"):
        fsa.h_study(problem, 1, 1, mesh=mesh)


@pytest.mark.parametrize(
    "psi",
    [
        sp.besselj(0, 3 * x + y),
        sp.erfc(2 * x - y),
        sp.sech(x + 2 * y),
        "besseli(1, x - y) + besselk(0, 1 + x + y)",
        "besselj(0.5, 1 + x) + bessely(1, 1 + y)",
        "besselj(0, 4*r)",
    ],
    ids=str,
)
def test_special_functions_converge(psi):
    study = fsa.h_study(ExactSolution.from_stream_function(psi), 2, 3)
    fsa.assert_converges(study, 2, max_error=0.03)
    assert not study.estimate.warnings


@pytest.mark.parametrize(
    "formula, value",
    [
        ("asinh(x - 7.5e6)", math.asinh(0.5 - 7.5e6)),
        ("asinh(x - 7.5e8)", math.asinh(0.5 - 7.5e8)),
        ("asinh(1e-12*x)", 5e-13),
        ("atanh(1e-12*x)", 5e-13),
        ("acosh(1e100*(1 + x))", math.log(2e100) + 2 * math.log(2) - 1),
        ("erfc(10 + 1e-9*x)", scipy.special.erfc(10 + 5e-10)),
        ("e^((x-1)/1e-3)", 1e-3),
        ("exp(x/1e-3)*exp(-1/1e-3) - exp(-1/1e-5)", 1e-3),
        ("10²³*x²³", 1e23 / 24),
    ],
)
def test_functions_keep_their_digits(formula, value):
    solution = fsa.solve(fsa.StokesProblem(force=(0, formula)), fd.UnitSquareMesh(4, 4), 1)
    assert fsa.boundary_force(solution, "on_boundary")[1] == pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.quick
def test_an_unknown_function_is_named():
    with pytest.raises(fsa.InputError, match="the function gamma"):
        fsa.solve(fsa.StokesProblem(force=(0, sp.gamma(1 + x))), fd.UnitSquareMesh(1, 1))


@pytest.mark.quick
@both
def test_a_constant_viscosity_is_read_in_each_solve():
    mesh, mu = fd.UnitSquareMesh(4, 4), fd.Constant(1)
    problem = fsa.StokesProblem(mu, (0, "x"))
    first = fsa.solve(problem, mesh)
    before = fsa.estimate(first).total
    mu.assign(10)
    assert problem.viscosity == 10 and norm(10 * fsa.solve(problem, mesh).velocity - first.velocity) < 1e-15
    assert first.problem.viscosity == 1 and fsa.estimate(first).total == before
    mu.assign(-1)
    with pytest.raises(ValueError, match="viscosity"):
        fsa.solve(problem, mesh)


@both
def test_a_solution_keeps_the_state_that_was_solved():
    mesh, size, state = fd.UnitSquareMesh(4, 4), fd.Constant(1), {"lid": 1}
    across = fd.SpatialCoordinate(mesh)[0]
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(across**2)
    lid = fsa.Velocity(lambda x, y: (state["lid"] * x * (1 - x), 0))
    problem = fsa.StokesProblem(force=fd.as_vector([0, 100 * size * field]), boundary={4: lid})

    def figures(solution):
        return [
            *(fsa.estimate(solution, e).total for e in ("pressure-robust", "guaranteed")),
            *fsa.boundary_force(solution, 4),
        ]

    expected, solution = figures(fsa.solve(problem, mesh)), fsa.solve(problem, mesh)
    size.assign(5), field.assign(0), state.update(lid=7)
    assert figures(solution) == pytest.approx(expected, rel=1e-12)
    assert figures(fsa.solve(problem, mesh))[0] > 2 * expected[0]
    mesh.coordinates.dat.data[:] *= 2
    for attempt in (
        fsa.estimate,
        fsa.reconstruct,
        fsa.stream_function,
        lambda s: fsa.flux(s, 4),
        lambda s: fsa.errors(s, L_SHAPE),
    ):
        with pytest.raises(fsa.InputError, match="moved after the solve"):
            attempt(solution)


@both
@pytest.mark.parametrize("kind", ["ufl", "CG", "DG", "RT", "mixed", "lambda"])
def test_a_force_follows_refinement(kind):
    mesh = fd.UnitSquareMesh(3, 3)
    force = fd.as_vector([fd.SpatialCoordinate(mesh)[1] ** 2, 3 * fd.SpatialCoordinate(mesh)[0]])
    if kind in ("CG", "DG", "RT"):
        force = fd.Function(
            fd.FunctionSpace(mesh, kind, 3) if kind == "RT" else fd.VectorFunctionSpace(mesh, kind, 2)
        ).interpolate(force)
    elif kind == "mixed":
        both_parts = fd.Function(fd.FunctionSpace(mesh, "R", 0) * fd.VectorFunctionSpace(mesh, "CG", 2))
        both_parts.sub(0).assign(0.5), both_parts.sub(1).interpolate(2 * force)
        force = fd.split(both_parts)[0] * fd.split(both_parts)[1]
    elif kind == "lambda":
        force = lambda x, y: (y**2, 3 * x)  # noqa: E731
    problems = [fsa.StokesProblem(force=data) for data in (force, ("y^2", "3*x"))]
    for run in (
        lambda p: fsa.adapt(p, mesh, max_iterations=5, verbose=False),
        lambda p: fsa.h_study(p, 2, 2, mesh=mesh),
    ):
        carried, typed = map(run, problems)
        assert [r.estimate for r in carried.records] == pytest.approx([r.estimate for r in typed.records], rel=1e-8)
        assert not carried.estimate.warnings


def test_a_function_of_a_finer_mesh_is_not_coarsened():
    mesh = fd.UnitSquareMesh(2, 2)
    fine = fsa.refine(mesh)
    force = fd.Function(fd.VectorFunctionSpace(fine, "CG", 1)).interpolate(
        fd.sin(9 * fd.SpatialCoordinate(fine)[0]) * fd.Constant((0, 1))
    )
    with pytest.raises(fsa.InputError, match="cannot take over exactly"):
        fsa.solve(fsa.StokesProblem(force=force), mesh)


@pytest.mark.quick
@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: (np.sin(y), 0),
        lambda x, y: (math.sin(y), 0),
        lambda x, y: (1 if x > 0.5 else 0, 0),
        lambda x: (x[1], 0),
        lambda x, y, z: (0, 0, x),
    ],
)
def test_a_function_that_makes_no_ufl_is_told_what_to_write(function):
    with pytest.raises(fsa.InputError, match=r"the force.*lambda x, y: \(sin\(y\), 0\)"):
        fsa.solve(fsa.StokesProblem(force=function), fd.UnitSquareMesh(1, 1))
