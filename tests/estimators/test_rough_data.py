"""Data that samples would get wrong: small sources, jumps, singular points, and comparisons on a wall."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import both, mesh_from, norm

import firedrake_stokes_apost as fsa
import manufactured
from manufactured import ExactSolution

DISC = fsa.StokesProblem(force=(0, "conditional((x-0.42)^2+(y-0.61)^2<0.01^2, -1/(pi*0.01^2), 0)"))
PEAK = fsa.StokesProblem(force=(0, "20*x + exp(-((x-0.592)^2+(y-0.37)^2)/(2*0.005^2))/(2*pi*0.005^2)"))

pytestmark = pytest.mark.filterwarnings("ignore:the force may jump inside", "ignore:quadrature cannot resolve")


def square(n=4):
    return fd.UnitSquareMesh(n, n)


def at_rest(problem, mesh, degree=2):
    return fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", degree)))


@pytest.mark.parametrize("estimator", ["guaranteed", "pressure-robust"])
def test_adapt_finds_a_small_disc(estimator):
    """An independent computation gives 0.504 for the flow's energy norm. An error e takes e² off its square."""
    history = fsa.adapt(DISC, square(), estimator=estimator, tolerance=0.1, verbose=False)
    assert history.converged and history.records[0].estimate > 0.504
    assert norm(fd.grad(history.solution.velocity), 4) ** 2 == pytest.approx(0.504**2, abs=0.1**2)
    assert history.records[-1].h_min < 0.01 and history.records[-1].cells < 3000
    assert not fsa.adapt(DISC, square(), estimator=estimator, tolerance=0.1, max_iterations=3, verbose=False).converged


@both
@pytest.mark.parametrize("problem, error", [(DISC, 0.504), (PEAK, 0.544)], ids=["disc", "peak"])
def test_the_bound_sees_a_small_source_that_a_solver_missed(problem, error):
    """Those errors are from independent computations."""
    blind = fsa.solve(fsa.StokesProblem(force=(0, "20*x" if problem is PEAK else 0)), square())
    bound = fsa.estimate(fsa.Solution.from_velocity(problem, blind.velocity), "guaranteed")
    assert bound.guaranteed and bound.total > error


@pytest.mark.parallel(2)
@pytest.mark.parametrize("problem", [DISC, PEAK], ids=["disc", "peak"])
def test_two_ranks_split_the_cells_alike(problem):
    solutions = [fsa.solve(problem, fd.UnitSquareMesh(4, 4, comm=comm)) for comm in (fd.COMM_WORLD, fd.COMM_SELF)]
    for estimator in ("pressure-robust", "guaranteed"):
        shared, alone = (fsa.estimate(solution, estimator).total for solution in solutions)
        assert shared == pytest.approx(alone, rel=1e-8)


@both
@pytest.mark.parametrize(
    "lid, cells, degree, place",
    [
        ("conditional(0.4<x<0.5,1,conditional(0.5<=x<0.6,-1,0))", 3, 1, "0.4"),
        ("sin(pi*x)^2+conditional(0.3<x<0.6,0.0002,0)", 4, 2, "0.3"),
        ("sin(pi*x)^2+conditional((x-0.4)^2<1e-10,1e-7,0)", 4, 2, "0.39999"),
        ("x*(1-x)*(1+1e-6*atan2(y-1,x-0.3))", 4, 2, "0.3"),
        ("sin(pi*x)^2+1e-9", 4, 2, "0"),
        ("1", 4, 2, "0"),
    ],
)
def test_a_lid_that_jumps_has_no_guarantee(lid, cells, degree, place):
    solution = fsa.solve(fsa.StokesProblem(boundary={4: fsa.Velocity((lid, 0))}), square(cells), degree)
    with pytest.warns(fsa.StokesWarning, match=rf"not guaranteed.*jump.*\({place}, 1\)"):
        assert fsa.estimate(solution, "guaranteed").guaranteed is False


@both
@pytest.mark.parametrize(
    "lid", ["sqrt(x*(1-x))", "min(x/0.3, (1-x)/0.7)", "conditional(x^2<0.1, x*(0.1-x^2), 0)", "x*(1-x)*sign(x-0.5)^2"]
)
def test_a_lid_that_is_continuous_has_one(lid):
    problem = fsa.StokesProblem(boundary={4: fsa.Velocity((lid, 0))})
    coarse = fsa.solve(problem, square(), 1)
    bound, fine = fsa.estimate(coarse, "guaranteed"), fsa.solve(problem, square(16), 2).velocity
    assert bound.guaranteed and norm(fd.grad(fine), 2) - norm(fd.grad(coarse.velocity), 2) < bound.total < 50


def chambers():
    """Two unit squares whose end walls are single edges, joined by a channel 10 × 0.001."""
    low, high, count = 0.4995, 0.5005, 40
    points = [(x, y) for x in np.linspace(1, 11, count + 1) for y in (low, high)]
    cells = [cell for k in range(0, 2 * count, 2) for cell in ((k, k + 2, k + 3), (k, k + 3, k + 1))]
    for mouth, near, far in ((0, 1, 0), (2 * count, 11, 12)):
        ring = [mouth + 1, *range(len(points), len(points) + 4), mouth]
        points += [(near, 1), (far, 1), (far, 0), (near, 0), ((near + far) / 2, 0.5)]
        cells += [(a, b, len(points) - 1) for a, b in zip(ring, np.roll(ring, 1), strict=True)]
    return mesh_from(points, cells)


@both
def test_a_flux_that_a_plain_rule_would_invent():
    """g has no flux. A flux Q through the channel has the energy 12 Q² L/H³, which is 34,641² for Q = 0.1."""
    wave, mesh = "conditional(abs(x - 6) >= 6, cos(10*pi*y) - cos(2*pi*y) + Q, 0)", chambers()
    problem, leaking = (
        fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity((wave, 0), parameters={"Q": q})}) for q in (0, 0.1)
    )
    solution = fsa.solve(problem, mesh)
    assert abs(fsa.point_values(solution, [(6, 0.5)]).velocity).max() < 1e-11
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and bound.total < 1e4
    bound = fsa.estimate(fsa.Solution.from_velocity(problem, fsa.solve(leaking, mesh).velocity), "guaranteed")
    assert bound.guaranteed and 34_641 < bound.total < 50_000


@pytest.mark.filterwarnings("ignore:the mesh barely resolves")
def test_a_flux_that_cannot_be_resolved_is_added():
    """Too many waves for any rule. The flux through the channel is then whatever the samples make of them."""
    wave = "conditional(abs(x - 6) >= 6, y*sin(2e6*pi*y^2), 0)"
    solution = fsa.solve(fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity((wave, 0))}), chambers())
    flux = 2 / 3 * 0.001 * fsa.point_values(solution, [(6, 0.5)]).velocity[0, 0]
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and bound.total > 346_410 * abs(flux) > 10


@both
def test_a_weak_point_vortex_is_not_dropped():
    problem = fsa.StokesProblem(
        force=("-k*(y - 0.51)/s", "x + k*(x - 0.47)/s"),
        parameters={"k": "0.003/(2*pi)", "s": "(x - 0.47)^2 + (y - 0.51)^2"},
    )
    flow = fsa.solve(problem, square(16), 3).velocity
    with pytest.warns(fsa.StokesWarning, match=r"no bound on the force is found near \(0.4"):
        bound = fsa.estimate(at_rest(problem, square(8)), "guaranteed")
    assert bound.guaranteed is False and 1 <= bound.total / norm(fd.grad(flow), 4) < 1.1


@both
def test_a_narrow_traction_drives_a_flow():
    problem = fsa.StokesProblem(boundary={4: fsa.Traction((0, "conditional(0.43 < x < 0.45, -1, 0)"))})
    lines = np.union1d(np.linspace(0, 1, 11), [0.42, 0.43, 0.44, 0.45, 0.46])
    coarse, fine = (
        fsa.solve(problem, mesh) for mesh in (square(), fd.TensorRectangleMesh(lines, np.linspace(0, 1, 21)))
    )
    assert fsa.boundary_force(coarse, 4)[1] == pytest.approx(0.02, abs=2e-3)
    assert fsa.estimate(coarse).total > norm(fd.grad(fine.velocity), 2) > norm(fd.grad(coarse.velocity), 2) > 0.005


@both
@pytest.mark.parametrize(
    "velocity", [("conditional(y > 1/2, (y - 1/2)^2, 0)", 0), ("max(0, x - y)^2", "max(0, x - y)^2")]
)
def test_a_flow_that_the_scheme_has_exactly_has_no_estimate(velocity):
    solution = fsa.solve(
        fsa.StokesProblem.from_exact(ExactSolution(velocity, "x^3")), fd.UnitSquareMesh(4, 4, diagonal="right")
    )
    with pytest.warns(fsa.StokesWarning, match=r"not in H\(curl\)"):
        assert max(fsa.estimate(solution, name).total for name in ("babuska-suri", "nedelec")) < 1e-12
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and bound.total < 1e-10


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "psi", ["max(0, 0.1 - (x - 0.5)^2 - (y - 0.45)^2)^3", "abs(x + y/3 - 0.6)^3", "abs(y - 0.5)^3*sin(3*x)"]
)
def test_the_bound_holds_for_a_force_that_jumps(psi, degree):
    exact = ExactSolution.from_stream_function(psi)
    for row in fsa.h_study(exact, degree, 2, estimator="guaranteed").records:
        assert row.guaranteed and 1 <= row.effectivity < 30


@both
@pytest.mark.parametrize(
    "lid",
    [
        "conditional(y >= 1, 16*x^2*(1-x)^2, 0)",
        "conditional(y == 1, 16*x^2*(1-x)^2, 0)",
        "conditional(y < 1, 0, 16*x^2*(1-x)^2)",
        "Heaviside(y - 1)*16*x^2*(1-x)^2",
        sp.Heaviside(sp.Symbol("y") - 1, 1) * manufactured.parse("16*x^2*(1-x)^2"),
        "(1 - sign(1 - y^2))*16*x^2*(1-x)^2",
        "conditional(y > 1 - 1e-14, 16*x^2*(1-x)^2, 0)",
        "conditional(y <= 1 - 1e-14, 0, 16*x^2*(1-x)^2)",
        "conditional(abs(y - 1) < 1e-14, 16*x^2*(1-x)^2, 0)",
        "ufl",
    ],
    ids=str,
)
def test_a_comparison_holds_on_a_wall_despite_round_off(lid):
    mesh = square(10)
    x, y = fd.SpatialCoordinate(mesh)
    lid = fd.conditional(y >= 1, 16 * x**2 * (1 - x) ** 2, 0) if lid == "ufl" else lid
    tagged, compared = (
        fsa.solve(fsa.StokesProblem(boundary={key: fsa.Velocity((value, 0))}), mesh)
        for key, value in ((4, "16*x^2*(1-x)^2"), ("on_boundary", lid))
    )
    assert norm(tagged.velocity - compared.velocity, 4) < 1e-13
    assert fsa.point_values(compared, [(0.5, 0.5)]).velocity[0, 0] == pytest.approx(-0.1655, abs=2e-3)
    assert fsa.boundary_force(compared, 4) == pytest.approx(fsa.boundary_force(tagged, 4), abs=1e-10)
    for estimator in ("pressure-robust", "guaranteed"):
        first, second = (fsa.estimate(solution, estimator) for solution in (tagged, compared))
        assert second.total == pytest.approx(first.total, rel=1e-8) and not second.warnings


@both
@pytest.mark.parametrize("d", [2, 3])
def test_a_comparison_holds_on_a_slanted_wall_in_si_units(d):
    mesh, scale = square(5) if d == 2 else fd.UnitCubeMesh(3, 3, 3), 1e-4
    mesh.coordinates.dat.data[:, :2] = scale * (mesh.coordinates.dat.data_ro[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]] + 7.3)
    mesh.coordinates.dat.data[:, 2:] *= scale
    lid = "conditional(0.8*y - 0.6*x >= 2.46e-4, 1e-3, 0)"
    solution = fsa.solve(
        fsa.StokesProblem(1e-3, boundary={"on_boundary": fsa.Velocity((f"0.8*{lid}", f"0.6*{lid}", 0)[:d])}), mesh, 1
    )
    tagged = fsa.solve(fsa.StokesProblem(1e-3, boundary={4: fsa.Velocity((0.8e-3, 0.6e-3, 0)[:d])}), mesh, 1)
    assert norm(solution.velocity - tagged.velocity, 2) < 1e-11 * norm(tagged.velocity, 2)


@both
@pytest.mark.parametrize("cells", [5, 4], ids=["inside cells", "on facets"])
@pytest.mark.parametrize(
    "spelling", ["cos(2*atan2(y,x))", "1 - 2*sin(atan2(y,x))^2", "cos(2*theta)", "cos(4*Mod(atan2(y,x)/2, pi/2))"]
)
def test_jumps_are_told_by_the_values(spelling, cells):
    mesh, figures = square(cells), []
    mesh.coordinates.dat.data[:] -= (2, 0.5)
    for wave in ("(x^2 - y^2)/r^2", f"1e4 + {spelling}"):
        solution = fsa.solve(fsa.StokesProblem(force=("c*x/r", "c*y/r"), parameters={"c": wave}), mesh)
        with warnings.catch_warnings():
            warnings.simplefilter("error", fsa.StokesWarning)
            figures.append([fsa.estimate(solution, name).total for name in ("pressure-robust", "guaranteed")])
    assert figures[1] == pytest.approx(figures[0], rel=1e-4)
    assert cells == 4 or figures[1][0] == pytest.approx(0.00480, abs=5e-6)


@pytest.mark.parametrize(
    "force", [(0, "conditional(r < 0.7, 0.49 - r^2, 0)"), (0, "Heaviside(x - 0.4)*sin(x - 0.4)"), (0, "r")]
)
def test_a_kink_is_no_jump(force):
    problem = fsa.StokesProblem(force=force)
    assert not fsa.estimate(fsa.solve(problem, square())).warnings
    bound, flow = fsa.estimate(at_rest(problem, square(8)), "guaranteed"), fsa.solve(problem, square(16)).velocity
    assert bound.guaranteed and 1 <= bound.total / norm(fd.grad(flow), 2) < 1.2


@pytest.mark.quick
@both
def test_layers_at_rest_stay_at_rest_though_the_mesh_ignores_them():
    solution = fsa.solve(fsa.StokesProblem(1e-3, (0, "conditional(y < 0.37, -9810, -12)")), square())
    assert norm(fd.grad(solution.velocity), 2) < 1e-8
    assert fsa.estimate(solution).total < 1e-8 and not fsa.estimate(solution).warnings


def test_data_that_cannot_be_enclosed_say_so():
    mesh = square()
    x = fd.SpatialCoordinate(mesh)
    macro = fd.Function(fd.FunctionSpace(mesh, "CG", 2, variant="alfeld")).interpolate(x[0] * (1 - x[0]))
    for name, make in (
        ("force", lambda v: {"force": (v, v)}),
        ("boundary", lambda v: {"boundary": {4: fsa.Velocity((v, 0))}}),
    ):
        plain, opaque = (fsa.solve(fsa.StokesProblem(**make(v)), mesh) for v in (x[0] * (1 - x[0]), macro))
        for estimator in ("pressure-robust", "guaranteed"):
            with pytest.warns(fsa.StokesWarning, match=f"{name}.* can only be sampled, since it holds a Function"):
                result = fsa.estimate(opaque, estimator)
            assert not result.guaranteed and result.total == pytest.approx(
                fsa.estimate(plain, estimator).total, rel=1e-6
            )


@both
def test_a_periodic_channel_with_a_constant_force():
    solution = fsa.solve(fsa.StokesProblem(force=(2, 0)), fd.PeriodicRectangleMesh(5, 5, 2, 1, direction="x"))
    assert fsa.estimate(solution).total < 1e-12 and not fsa.estimate(solution).warnings


@both
def test_a_hole_that_touches_a_wall_is_named():
    points = [(i / 3, j / 3) for j in range(4) for i in range(4)]
    cells = [c for k in range(11) if k % 4 < 3 for c in ((k, k + 1, k + 5), (k, k + 5, k + 4)) if c != (1, 6, 5)]
    solution = fsa.solve(fsa.StokesProblem(force=(0, "x")), mesh_from(points, cells))
    for attempt in (fsa.reconstruct, lambda s: fsa.estimate(s, "guaranteed")):
        with pytest.raises(fsa.InputError, match=r"pinched at the vertex \(0.333333, 0\)"):
            attempt(solution)
