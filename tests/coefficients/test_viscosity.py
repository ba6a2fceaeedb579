"""A variable viscosity and the symmetric stress: reference values, another method, and what is refused."""

import dataclasses
import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, both, distorted, norm, on_both

import firedrake_stokes_apost as fsa
import manufactured
from manufactured import ExactSolution

SLIP = {"on_boundary": fsa.FreeSlip()}
SOLCX = (0, "sin(pi*y)*cos(pi*x)")


def halves(mesh):
    """The mesh with the regions 1, left of x = 1/2, and 2."""
    x, space = fd.SpatialCoordinate(mesh)[0], fd.FunctionSpace(mesh, "DG", 0)
    marks = [fd.Function(space).interpolate(fd.conditional(side, 1, 0)) for side in (x < 0.5, x > 0.5)]
    return fd.RelabeledMesh(mesh, marks, [1, 2])


@pytest.mark.parametrize(
    "viscosity, force, cells, tolerance, expected",
    [
        (
            "conditional(x < 1/2, 1, 1e6)",
            SOLCX,
            8,
            1e-8,
            (1.261888636e-3, -1.120671646e-3, -4.432088293e-4, -0.1685599699),
        ),
        (
            "10^(6*y)",
            (0, "sin(2*y)*cos(3*pi*x)"),
            24,
            1e-7,
            (2.52142035e-5, 1.85994685e-5, -2.23016127e-5, -0.022070185),
        ),
    ],
)
def test_solcx_and_solkz_give_the_reference_values(viscosity, force, cells, tolerance, expected):
    solution = fsa.solve(fsa.StokesProblem(viscosity, force, SLIP), fd.UnitSquareMesh(cells, cells), 7)
    values = fsa.point_values(solution, [(0.25, 0.25)])
    found = (norm(solution.velocity, 14), *values.velocity[0], values.pressure[0])
    assert found == pytest.approx(expected, rel=tolerance, abs=0) and not solution.warnings


@both
def test_every_way_to_give_a_viscosity_gives_one_flow():
    mesh = halves(fd.UnitSquareMesh(4, 4))
    x = fd.SpatialCoordinate(mesh)[0]
    ways = [
        {1: 1, 2: fd.Constant(1e3)},
        "conditional(x <= 0.5, 1, 1e3)",
        "1 + 999*Heaviside(x - 1/2)",
        lambda x, y: fd.conditional(x < 0.5, 1, 1e3),
        fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.5, 1, 1e3)),
    ]
    fine = fsa.refine(mesh)
    first, *others = (fsa.solve(fsa.StokesProblem(way, SOLCX, SLIP), fine) for way in ways)
    assert norm(first.velocity, 4) == pytest.approx(1.2694e-3, rel=1e-4) and first.problem.stress == "symmetric"
    for other in others:
        assert norm(other.velocity - first.velocity, 4) < 1e-14 and not other.warnings
        assert fsa.estimate(other).total == pytest.approx(fsa.estimate(first).total, rel=1e-9)


@both
@pytest.mark.parametrize("miss", [-1.3e-12, 1.3e-12])
def test_a_mesh_line_that_misses_the_jump_as_gmsh_would(miss):
    problem = fsa.StokesProblem("conditional(x < 1/2, 1, 1e8)", SOLCX, SLIP)
    lines = np.linspace(0, 1, 5)
    on, off = (fsa.solve(problem, fd.TensorRectangleMesh(lines + [0, 0, m, 0, 0], lines)) for m in (0, miss))
    assert norm(off.velocity, 4) == pytest.approx(norm(on.velocity, 4), rel=1e-9) and not off.warnings
    assert fsa.estimate(off).total == pytest.approx(fsa.estimate(on).total, rel=1e-9)


@pytest.mark.parametrize("stress, drag", [(None, 0.0), ("symmetric", 6.0)])
def test_the_stress_says_what_a_traction_is(stress, drag):
    """Couette's flow has no traction μ∇u n on its ends, but the symmetric stress has μ there."""
    ends = {1: fsa.Traction((0, -drag)), 2: fsa.Traction((0, drag)), 4: fsa.Velocity((2, 0))}
    solution = fsa.solve(fsa.StokesProblem(3.0, boundary=ends, stress=stress), fd.UnitSquareMesh(2, 2))
    assert fsa.errors(solution, ExactSolution(("2*y", 0), 0, 3.0)).energy < 1e-11
    assert [*fsa.boundary_force(solution, 3), *fsa.boundary_force(solution, 2)] == pytest.approx(
        [6, 0, 0, -6], abs=1e-10
    )


@pytest.mark.quick
def test_the_default_stress_follows_the_viscosity():
    constant = fsa.StokesProblem("rho*nu", parameters={"rho": 2, "nu": 3})
    assert (constant.viscosity, constant.stress) == (6.0, "gradient")
    assert dataclasses.replace(constant, viscosity="1 + x").stress == "symmetric"
    assert dataclasses.replace(fsa.StokesProblem(stress="gradient"), viscosity="1 + x").stress == "gradient"
    assert fsa.StokesProblem({1: 2.0, 2: 2.0}).stress == "symmetric"


@both
def test_a_free_surface_agrees_with_taylor_hood():
    problem = fsa.StokesProblem("exp(2*y)", (0, "cos(pi*x)*y"), {**SLIP, 4: fsa.Traction()})
    mesh = fd.UnitSquareMesh(32, 32)
    (x, y), space = fd.SpatialCoordinate(mesh), fd.VectorFunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "CG", 2)
    (u, p), (v, q), theirs = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    form = 2 * fd.exp(2 * y) * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) - p * fd.div(v) - q * fd.div(u)
    slip = [fd.DirichletBC(space.sub(0).sub(0), 0, (1, 2)), fd.DirichletBC(space.sub(0).sub(1), 0, 3)]
    fd.solve(form * fd.dx(degree=8) == fd.cos(fd.pi * x) * y * v[1] * fd.dx, theirs, slip)

    points = [(0.1, 1.0), (0.3, 1.0), (0.8, 1.0), (0.4, 0.6)]
    velocity, pressure = (fd.PointEvaluator(mesh, points).evaluate(part) for part in theirs.subfunctions)
    coarse, fine = (fsa.point_values(fsa.solve(problem, fd.UnitSquareMesh(n, n)), points) for n in (20, 40))
    assert abs(fine.velocity - velocity).max() < 1e-4 * abs(velocity).max()
    # The pressure at a vertex is off by a multiple of h², which this removes.
    assert abs((4 * fine.pressure - coarse.pressure) / 3 - pressure).max() < 1e-3 * abs(pressure).max()


@pytest.mark.parametrize("stress", ["gradient", "symmetric"])
def test_forces_hold_the_variable_viscosity(stress):
    """For u = (y² + x, x − y) on y = 1, the full stress times n is (3μ, −2μ − P), with ∫μ = e − 1 and ∫P = 0."""
    exact = ExactSolution(("y^2 + x", "x - y"), "x - 1/2", "exp(x*y)", stress=stress)
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(3, 3))
    assert fsa.boundary_force(solution, 4) == pytest.approx(np.array([-3, 2]) * (np.e - 1), rel=1e-10)


def test_mu_in_a_formula_is_the_variable_viscosity():
    mesh = fd.UnitSquareMesh(3, 3)
    short, long = (fsa.solve(fsa.StokesProblem("1 + x^2", (0, f)), mesh) for f in ("mu", "1 + x^2"))
    assert norm(short.velocity - long.velocity, 4) < 1e-12 * norm(long.velocity, 4)
    assert fsa.estimate(short).total == pytest.approx(fsa.estimate(long).total, rel=1e-9)


def test_mu_on_a_wall_is_that_of_the_fluid():
    problem = fsa.StokesProblem("conditional(y < 1, 1, 100)", boundary={4: fsa.Traction(("mu", 0))})
    solution = fsa.solve(problem, fd.PeriodicUnitSquareMesh(3, 3, direction="x"))
    assert fsa.point_values(solution, [(0.5, 0.8)]).velocity[0] == pytest.approx((0.8, 0), abs=1e-11)


@pytest.mark.quick
@both
def test_random_contrasts_leave_the_scheme_coercive():
    """Discs that cut the cells anyhow. With a penalty that is too small, the matrix would be indefinite."""
    generator, mesh = np.random.default_rng(3), distorted(fd.UnitSquareMesh(4, 4), 0.05)
    for _ in range(5):
        (a, b), size, power = generator.uniform(0, 1, 2), generator.uniform(0.02, 0.4), generator.uniform(-7, 7)
        disc = f"conditional((x - {a})^2 + (y - {b})^2 < {size}^2, 10^({power}), 1)"
        with pytest.warns(fsa.StokesWarning, match="viscosity jumps inside"):
            solution = fsa.solve(fsa.StokesProblem(disc, (0, "x")), mesh)
        assert solution.divergence < 1e-12
        # The walls carry the load.
        assert fsa.boundary_force(solution, "on_boundary") == pytest.approx((0, 0.5), abs=1e-6)


@pytest.mark.parametrize(
    "viscosity, words",
    [
        *on_both("x - 0.2", r"negative near \(0\.[01]"),
        *on_both("(x - 0.31)^2 + (y - 0.62)^2", r"zero (at|near) \(0\.31, 0\.62\)"),
        ("x", r"zero (at|near) \((0|[\d.]+e-\d+),"),
        ("abs(x - 0.31)", r"zero (at|near) \(0\.31,"),
        ("1 - 2*exp(-((x - 0.31)^2 + (y - 0.62)^2)/1e-8)", r"negative near \(0\.(31|3099)"),
        ("1/((x - 0.31)^2 + (y - 0.62)^2)", r"infinity at \(0\.31, 0\.62\)"),
        ("1 + sqrt(x - 0.5)", "not finite near"),
        ("conditional(x < 0.5, 0, 1)", "zero near"),
        ("1 + z", "cannot depend on z"),
        ("mu*x", "in terms of mu"),
        ({1: 1.0}, "no viscosity is given for region tag 2"),
        ({1: 1.0, 2: -1.0}, "region 2: the viscosity must be a positive"),
        ({1: 1.0, "rock": 2.0}, "region 'rock' is not in the mesh. The regions are: tag 1, tag 2"),
        ({}, "empty"),
        (lambda x, y: (x, y), "must return a UFL scalar"),
        (lambda x, y: np.exp(x), "failed"),
        (fd.Constant((1, 2)), "must be a scalar"),
    ],
)
def test_a_bad_viscosity_is_an_error_that_says_where(viscosity, words):
    with pytest.raises(ValueError, match=words):
        fsa.solve(fsa.StokesProblem(viscosity), halves(fd.UnitSquareMesh(4, 4)))


@pytest.mark.parametrize(
    "viscosity",
    [
        "x^2 - 0.62*x + 0.0962",
        "conditional(x > 0, 1, 0)",
        "1 + 9/(1 + exp((x - 0.5)/0.1))",
        "max(1e-3, (x - 0.31)^2)",
    ],
)
def test_a_viscosity_that_only_its_bounds_take_to_zero_is_solved(viscosity):
    """A rigid turn is the flow for any viscosity."""
    problem = fsa.StokesProblem(viscosity, boundary={"on_boundary": fsa.Velocity(("-y", "x"))})
    solution = fsa.solve(problem, fd.UnitSquareMesh(4, 4))
    assert fsa.point_values(solution, [(0.3, 0.4)]).velocity[0] == pytest.approx((-0.4, 0.3), abs=1e-11)


def test_regions_that_overlap_or_are_left_out():
    mesh = fsa.read_mesh(DATA / "square-4.1-ascii.msh")
    with pytest.raises(fsa.InputError, match="regions 'fluid' and 'half' share cells"):
        fsa.solve(fsa.StokesProblem({"fluid": 1, "half": 2}), mesh)
    with pytest.warns(fsa.StokesWarning, match="no force is given for region 'fluid'"):
        solution = fsa.solve(fsa.StokesProblem(force={"half": (0, "6*x")}), mesh)
    assert fsa.boundary_force(solution, "on_boundary") == pytest.approx((0, 2), abs=1e-10)


@pytest.mark.parametrize(
    "viscosity, words",
    [
        *on_both("conditional((x - 1/2)*(y - 1/2) > 0, 1e4, 1)", r"at \(0\.5, 0\.5\) a stiff zone touches another"),
        ("conditional(x + y > 1/2 and y > x - 1/2 and y < 1/2, 1e4, 1)", r"at \(0, 0\.5\) a stiff zone"),
        ("1 + 1e4*exp(-(x - 0.4)^2/1e-5)", "varies too fast"),
        ("10^(-4*exp(-((y - 0.43)/0.06)^2))", "varies too fast"),
        ("10^(-6*exp(-((y - 0.43)/1e-5)^2))", "varies too fast"),
        ("10^(3*y)", None),
        ("conditional(x > 1/2 and y > 1/2, 1e4, 1)", None),
        ("conditional(x > 1/2 and y > 1/2, 1e-4, 1)", None),
    ],
)
def test_limits_are_warned_of(viscosity, words):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solution = fsa.solve(fsa.StokesProblem(viscosity, (0, "x")), fd.UnitSquareMesh(4, 4, diagonal="crossed"))
    assert len(solution.warnings) == (words is not None)
    for message in solution.warnings:
        assert re.search(words, message)


@both
def test_a_weak_mesh_line_is_no_crack():
    """Couette's flow, whose force is 1/∫dy/μ. The cells are too stiff, by no more than the warning says."""
    problem = fsa.StokesProblem("10^(-5*max(0, 1 - 8*abs(y - 1/2)))", boundary={4: fsa.Velocity((1, 0))})
    with pytest.warns(fsa.StokesWarning, match="varies too fast for 16 cells") as caught:
        solution = fsa.solve(problem, fd.PeriodicUnitSquareMesh(4, 8, direction="x"))
    factor = float(re.search(r"may be (\S+) times", str(caught[0].message))[1])
    assert 1 < fsa.boundary_force(solution, 3)[0] * (0.75 + 0.25 * (1e5 - 1) / np.log(1e5)) < factor


@pytest.mark.parametrize("contrast", [1e6, 1e12])
def test_round_off_in_a_moving_lid_is_warned_of(contrast):
    problem = fsa.StokesProblem(f"conditional(y < 1/2, 1, {contrast})", boundary={4: fsa.Velocity((1, 0))})
    solution = fsa.solve(problem, fd.PeriodicUnitSquareMesh(4, 4, direction="x"))
    is_off = abs(fsa.boundary_force(solution, 4)[0] + 2) > 2e-4
    assert is_off == any("round-off" in message for message in solution.warnings) == (contrast > 1e9)


@both
def test_multigrid_copes_with_a_stiff_disc():
    mesh, counts = fd.MeshHierarchy(fd.UnitSquareMesh(8, 8), 2)[-1], []
    for contrast in (1.001, 1e6):
        disc = "(1 - tanh(40*(hypot(x - 0.4, y - 0.55) - 0.2)))/2"
        problem = fsa.StokesProblem(f"{contrast}^({disc})", (0, "x"))
        direct, multigrid = (fsa.solve(problem, mesh, solver=solver) for solver in ("direct", "multigrid"))
        assert norm(direct.velocity - multigrid.velocity, 4) < 1e-8 * norm(direct.velocity, 4)
        counts.append(multigrid.krylov_iterations)
    assert counts[1] < 3 * counts[0]


def test_another_viscosity_than_the_exact_one_is_refused():
    solution = fsa.solve(fsa.StokesProblem("10^(5*y)"), fd.UnitSquareMesh(2, 2))
    with pytest.raises(fsa.InputError, match="another viscosity"):
        fsa.errors(solution, manufactured.get("solkz"))
