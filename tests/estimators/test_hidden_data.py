"""Features that hide behind something else: a margin, a heavy background, a flat level, or a pole."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import both, norm

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution


def box(cells, size, origin=0.0, d=2):
    mesh = fd.UnitSquareMesh(cells, cells) if d == 2 else fd.UnitCubeMesh(cells, cells, cells)
    mesh.coordinates.dat.data[:] = origin + size * mesh.coordinates.dat.data_ro
    return mesh


def at_rest(problem, mesh):
    return fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))


@both
@pytest.mark.parametrize(
    "size, origin, tag, holds",
    [
        (1, 0, 4, lambda x, y: y > 1 - 3e-16),
        (1, 0, 4, lambda x, y: y - 1 > -1e-14),
        (100, 0, 1, lambda x, y: x < 1e-14),
        (100, 0, 1, lambda x, y: fd.Not(x >= 1e-14)),
        (1e6, 0, 4, lambda x, y: y > 1e6 - 1e-8),
        (1, 4e6, 4, lambda x, y: y > 4000001 - 1e-7),
        (math.pi, 0, 4, lambda x, y: y > math.pi - 1e-14),
        (1.414213562373095, 0, 4, lambda x, y: y >= math.sqrt(2)),  # as Gmsh writes it
        (5.1, -5, 4, lambda x, y: y >= 0.1),  # the wall is at 0.09999999999999964
        (5.1, -5, 4, lambda x, y: fd.Not(y < 0.1)),
    ],
)
def test_a_margin_picks_out_its_wall_and_so_does_no_margin(size, origin, tag, holds):
    mesh = box(3, size, origin)
    along = fd.as_vector((1, 0) if tag == 4 else (0, 1))
    tagged, compared = (
        fsa.solve(fsa.StokesProblem(boundary={key: fsa.Velocity(value * along)}), mesh, 1).velocity
        for key, value in ((tag, 1.0), ("on_boundary", fd.conditional(holds(*fd.SpatialCoordinate(mesh)), 1, 0)))
    )
    assert norm(tagged - compared, 2) < 1e-8 * norm(tagged, 2)


@both
@pytest.mark.parametrize("density", ["3300", "3300*(1.2 - 0.2*z/1e6)", "3300*exp(-z/2e6)"])
def test_a_faint_plume_is_found_in_a_heavy_mantle(density):
    plume, mesh = "exp(-((x - 4.1e5)^2 + (y - 6.3e5)^2 + (z - 3e5)^2)/1e4^2)", box(2, 1e6, d=3)
    alone, buried = (
        fsa.solve(fsa.StokesProblem(1e21, force=(0, 0, f"-10*({rho} - {plume})")), mesh) for rho in (0, density)
    )
    assert fsa.boundary_force(alone, "on_boundary")[2] == pytest.approx(10 * math.pi**1.5 * 1e12, rel=1e-5)
    assert norm(alone.velocity - buried.velocity, 4) < 1e-4 * norm(alone.velocity, 4)
    assert not alone.warnings and not buried.warnings


@both
@pytest.mark.filterwarnings("ignore:quadrature cannot resolve")
def test_a_layer_is_integrated_or_the_solve_says_so():
    generator, outcomes = np.random.default_rng(0), []
    for width in np.geomspace(1e-6, 1e-2, 16):
        layer = fsa.StokesProblem(
            force=(0, "1e3 + exp(-((x - c)/w)^2)"), parameters={"c": generator.uniform(0.1, 0.9), "w": width}
        )
        solution = fsa.solve(layer, box(4, 1), 1)
        error = abs((fsa.boundary_force(solution, "on_boundary")[1] - 1e3) / (math.sqrt(math.pi) * width) - 1)
        assert error < 0.01 or "cannot resolve the force" in solution.warnings[0], width
        assert error > 1e-6 or not solution.warnings, width
        outcomes.append(error < 0.01)
    assert 4 < sum(outcomes) < 12


def test_the_solve_warns_of_a_slit_that_it_misses():
    inflow = fsa.Velocity(("1e-3*exp(-((y - 37e-6)/1e-8)^2)*z*(1e-4 - z)/1e-8", 0, 0))
    with pytest.warns(fsa.StokesWarning, match="cannot resolve the boundary velocity"):
        fsa.solve(fsa.StokesProblem(1e-3, boundary={1: inflow, 2: fsa.Traction((0, 0, 0))}), box(2, 1e-4, d=3), 1)


@both
@pytest.mark.parametrize(
    "hidden, plain",
    [
        ("sign(Max(0, x - 0.3))", "Heaviside(x - 0.3)"),
        ("conditional(Max(0, 1e-6 - (x-0.3)^2 - (y-0.4)^2) > 0, 1, 0)", "Heaviside(1e-6 - (x-0.3)^2 - (y-0.4)^2)"),
        ("conditional((x - 0.5)*log(abs(x - 0.5)) < 0, 1, 0)", "Heaviside(x - 0.5)"),
        ("atan(tan(3*x)) - 3*x", "-pi*Heaviside(x - pi/6)"),
        ("sqrt(q^2*(1 + x^2)) + q*sqrt(1 + x^2)", "2*Max(q, 0)*sqrt(1 + x^2)"),
        ("acos(cos(q)) + q", "2*Max(q, 0)"),
    ],
)
@pytest.mark.filterwarnings("ignore:quadrature cannot resolve")
def test_the_bound_sees_a_force_however_it_is_spelt(hidden, plain):
    """The error of a fluid at rest is the flow's own norm."""
    hidden, plain = (
        fsa.StokesProblem(force=(0, formula), parameters={"q": "0.01 - (x - 0.3)^2 - (y - 0.4)^2"})
        for formula in (hidden, plain)
    )
    bound = fsa.estimate(at_rest(hidden, box(4, 1)), "guaranteed")
    assert bound.guaranteed and bound.total > 1.01 * norm(fd.grad(fsa.solve(plain, box(16, 1)).velocity), 2) > 0


@both
@pytest.mark.parametrize(
    "factor",
    [
        "log(abs(x - 0.3))",
        "log(abs(x - 0.5))",
        "abs(x - 0.3)^(-1/4)",
        "1 + 1e-4*(x - 0.3)/sqrt((x - 0.3)^2 + (y - 1)^2)",
    ],
)
def test_a_lid_of_infinite_energy_has_no_guarantee(factor):
    solution = fsa.solve(fsa.StokesProblem(boundary={4: fsa.Velocity((f"x*(1 - x)*({factor})", 0))}), box(4, 1))
    with pytest.warns(fsa.StokesWarning, match="not guaranteed"):
        assert fsa.estimate(solution, "guaranteed").guaranteed is False


@both
@pytest.mark.parametrize("width", [1e-3, 1e-4, 1e-6])
def test_the_error_against_a_layer_that_the_problem_lacks(width):
    exact = ExactSolution(("tanh((y - 0.37)/w)", 0), parameters={"w": width})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = fsa.errors(at_rest(fsa.StokesProblem(), box(4, 1)), exact).gradient
    warned = any("not integrated to 0.1%" in str(warning.message) for warning in caught)
    assert error == pytest.approx(math.sqrt(4 / 3 / width), rel=1e-3) or (warned and width < 1e-3)


def test_a_list_within_a_list_is_not_a_boundary():
    with pytest.raises(fsa.InputError, match="one tag or name"):
        fsa.boundary_force(fsa.solve(fsa.StokesProblem(), box(1, 1), 1), [[1, 2]])
