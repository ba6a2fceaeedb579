"""The lower bound, and both bounds with a variable viscosity or a free surface. See also test_random_bounds.py."""

import json

import firedrake as fd
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from helpers import both, distorted, norm, on_both, single_cell

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.elements import modes, reference_cell
from firedrake_stokes_apost.estimators.guaranteed.bound import Proof
from firedrake_stokes_apost.estimators.guaranteed.loads import loads_of
from firedrake_stokes_apost.estimators.guaranteed.means import lost_work
from firedrake_stokes_apost.solvers.solution import flow_of
from manufactured import ExactSolution

SLIP = dict.fromkeys((1, 2, 3, 4), fsa.FreeSlip())
FREE_SURFACE = SLIP | {4: fsa.Traction()}
BLOCK = "max(abs(x - 1/2), abs(y - 5/8)) < 1/8"

pytestmark = pytest.mark.filterwarnings("ignore:the viscosity", "ignore:the force may jump", "ignore:quadrature cannot")


def benchmark(name, **options):
    return fsa.StokesProblem.from_exact(manufactured.get(name, **options), slip=list(SLIP))


def with_a_free_surface(name, tag):
    exact = manufactured.get(name)
    return fsa.StokesProblem.from_exact(ExactSolution(exact.velocity, "x*y", stress="symmetric"), traction=[tag])


def at_rest(problem, mesh, degree=2):
    return fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", degree)))


def width(solution):
    """The upper bound over the lower one, once they are seen to hold."""
    bound = fsa.estimate(solution, "guaranteed")
    error = fsa.errors(solution).gradient if solution.problem.exact else bound.total
    assert bound.guaranteed and 0 < bound.lower <= error <= bound.total
    return bound.total / bound.lower


@pytest.mark.parametrize("degree", [1, *on_both(2), 3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: fsa.StokesProblem.from_exact(manufactured.get("smooth")),
        lambda: with_a_free_surface("smooth", 4),
        lambda: benchmark("solkz"),
    ],
    ids=["walls", "free surface", "solkz"],
)
def test_the_bracket_is_narrow_on_smooth_flows(make, degree):
    assert width(fsa.solve(make(), fd.UnitSquareMesh(16, 16), degree)) < 1.3


@pytest.mark.quick
@both
def test_solcx_has_one_bracket_at_any_contrast():
    first, second = (width(fsa.solve(benchmark("solcx", contrast=c), fd.UnitSquareMesh(4, 4))) for c in (1e4, 1e8))
    assert first < 1.5 and second == pytest.approx(first, rel=1e-3)


@pytest.mark.parametrize("contrast", [10, 1e6])
def test_a_jump_through_cells_leaves_the_upper_bound_sharp(contrast):
    solution = fsa.solve(benchmark("solcx", contrast=contrast), fd.UnitSquareMesh(5, 5))
    assert width(solution) and fsa.estimate(solution, "guaranteed").total < 1.5 * fsa.errors(solution).gradient


@pytest.mark.parametrize("contrast", [1e-8, *on_both(1e8)])
def test_a_block_under_a_free_surface_in_si_units(contrast):
    """Neither the units nor the weight of the mantle change the bracket."""

    def figures(length, viscosity, weight, background):
        inside = BLOCK.replace("(x", "(x/L").replace("(y", "(y/L")
        problem = fsa.StokesProblem(
            f"{viscosity}*conditional({inside}, {contrast}, 1)",
            (0, f"-{background} - conditional({inside}, {weight}, 0)"),
            FREE_SURFACE,
            parameters={"L": length},
        )
        bound = fsa.estimate(fsa.solve(problem, fd.SquareMesh(8, 8, length)), "guaranteed")
        assert bound.guaranteed
        return np.array([bound.lower, bound.total]) * viscosity**0.5 / (weight * length**2)

    plain = figures(1, 1, 1, 0)
    assert plain[1] < 1.6 * plain[0] and figures(512e3, 1e21, 320, 32000) == pytest.approx(plain, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_the_bracket_in_3d(degree):
    assert width(fsa.solve(with_a_free_surface("smooth3d", 6), fd.UnitCubeMesh(8, 8, 8), degree)) < 2.5


@both
@pytest.mark.parametrize("stress", ["symmetric", "gradient"])
@pytest.mark.parametrize(
    "viscosity, function",
    [
        ("exp(9*y)", lambda y: np.exp(9 * y)),
        ("conditional(abs(y - 0.3) < 1e-3, 1e-4, 1)", lambda y: 1e-4 if abs(y - 0.3) < 1e-3 else 1.0),
    ],
    ids=["smooth", "a weak layer inside cells"],
)
def test_a_sheared_layer_has_the_energy_and_speed_of_its_integrals(viscosity, function, stress):
    """A unit shear stress gives the strain rate 1/μ."""
    energy, speed = (
        scipy.integrate.quad(lambda y, n: (1 - y) ** n / function(y), 0, 1, args=n, points=[0.299, 0.301])[0]
        for n in (0, 1)
    )
    mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    problem = fsa.StokesProblem(viscosity, boundary={4: fsa.Traction((1, 0))}, stress=stress)
    bound = fsa.estimate(at_rest(problem, mesh), "guaranteed")
    assert bound.guaranteed and bound.lower <= energy**0.5 <= bound.total * (1 + 1e-9) < 1.25 * energy**0.5
    answer = fsa.evaluate(fsa.solve(problem, mesh), fsa.MeanVelocity((1, 0)), "guaranteed")
    assert answer.guaranteed and abs(answer.value - speed) <= answer.error < 1.05 * speed


@pytest.mark.parametrize("stress", ["symmetric", "gradient"])
def test_an_exact_flow_has_no_lower_bound_and_a_divergence_counts_in_full(stress):
    problem, mesh = fsa.StokesProblem("1 + x", stress=stress), fd.UnitSquareMesh(4, 4)
    heavy = fsa.StokesProblem("1 + x", ("1e6*y", "1e6*x"), stress=stress)
    assert fsa.estimate(fsa.solve(heavy, mesh), "guaranteed").lower == 0
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 4)).interpolate(fd.as_vector([x * (1 - x) * y * (1 - y), 0]))
    strain = 2**0.5 * fd.sym(fd.grad(u)) if stress == "symmetric" else fd.grad(u)
    bound, error = fsa.estimate(fsa.Solution.from_velocity(problem, u), "guaranteed"), norm(fd.sqrt(1 + x) * strain)
    assert 0.95 * error < bound.lower <= error <= bound.total < 1.05 * error


@pytest.mark.parametrize("viscosity", ["1", "exp(12*x)"])
def test_a_pure_expansion_is_all_in_the_lower_bound(viscosity):
    mesh = fd.UnitSquareMesh(4, 4)
    x = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 2)).interpolate(x)
    bound = fsa.estimate(fsa.Solution.from_velocity(fsa.StokesProblem(viscosity, stress="gradient"), u), "guaranteed")
    error = (2 if viscosity == "1" else np.expm1(12) / 6) ** 0.5
    assert bound.guaranteed and (1 - 1e-6) * error < bound.lower <= error <= bound.total * (1 + 1e-14)


def test_a_jump_that_misses_a_facet_by_round_off_does_not_move_the_rest_of_the_viscosity():
    """The velocity is exact wherever the jump lies."""
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:, 1] += 1e5
    problem = fsa.StokesProblem(
        "conditional(x < 0.5 + 1e-7, 1, 2) + (y - 1e5)^2",
        ("-2*(y - 1e5)", 0),
        {"on_boundary": fsa.Velocity(("y - 1e5", 0))},
        stress="gradient",
    )
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2))
    u.interpolate(fd.as_vector([fd.SpatialCoordinate(mesh)[1] - 1e5, 0]))
    bound = fsa.estimate(fsa.Solution.from_velocity(problem, u), "guaranteed")
    assert bound.guaranteed and bound.lower < 1e-10


@pytest.mark.parametrize("d, degree", [(2, 8), (3, 4)])
def test_korns_constant_holds_for_polynomials(d, degree):
    """That is a check on the constant, and no proof."""
    mesh = single_cell(d)
    mesh.coordinates.dat.data[:] = np.random.default_rng(d).uniform(-1, 1, (d + 1, d))
    with Proof(flow_of(at_rest(fsa.StokesProblem("2 + x"), mesh, 1))) as proof:
        (korn,), (inverse,) = proof.energy.korn, proof.discrete.geometry.inverse
    points, weights = reference_cell.quadrature(d, 2 * degree)
    slopes = np.einsum("bnq,bj->nqj", reference_cell.orthonormal_gradients(d, degree, points)[:, 1:], inverse)
    fields = np.einsum("ai,nqj->naqij", np.eye(d), slopes).reshape(-1, len(weights), d, d)
    fields = np.tensordot(scipy.linalg.null_space(np.einsum("fqii->qf", fields), 1e-10).T, fields, 1)
    skew = fields - fields.swapaxes(2, 3)
    skew -= np.einsum("fqij,q->fij", skew, weights / weights.sum())[:, None]
    turning, straining = (np.einsum("fqij,gqij,q->fg", a, a, weights) for a in (skew, fields + fields.swapaxes(2, 3)))
    found = np.linalg.eigvals(np.linalg.pinv(straining, 1e-12) @ turning).real.max() ** 0.5
    assert korn / 30 < found < korn


def test_the_polynomial_loads_keep_a_cells_torque():
    mesh = single_cell(3)
    x = fd.SpatialCoordinate(mesh)
    force = fd.as_vector([fd.sin(9 * x[1] + 5 * x[2]), fd.cos(8 * x[2] * x[0]), fd.exp(3 * x[0] - x[1])])
    problem = fsa.StokesProblem(1, force)
    with Proof(flow_of(at_rest(problem, mesh))) as proof:
        geometry, loads = proof.discrete.geometry, loads_of(proof.cells, 2, keep_torques=True)
    points, weights, table = modes.rule(3, 1, 2)
    torque = geometry.volume[0] * weights @ np.cross(points @ geometry.vertices[0], table @ loads.in_cells[0, :4])
    points, weights, table = modes.rule(2, 1, 2)
    for facet, corners in enumerate(reference_cell.face_corners(4)):
        arms = points @ geometry.vertices[0, corners]
        torque += geometry.facet_area[0, facet] * weights @ np.cross(arms, table @ loads.on_facets[0, facet, :3])
    assert torque == pytest.approx([fd.assemble(each * fd.dx(degree=40)) for each in fd.cross(x, force)], abs=1e-11)


@both
@pytest.mark.parametrize("end", [fsa.Velocity((0, 0)), fsa.FreeSlip()], ids=["wall", "slip"])
def test_what_quadrature_loses_is_priced_on_a_bending_beam(end):
    """Its cells turn far more than they strain."""
    mesh = fd.RectangleMesh(200, 1, 200, 1)
    problem = fsa.StokesProblem(boundary={1: end} | dict.fromkeys((2, 3, 4), fsa.Traction()), stress="symmetric")
    x, y = fd.SpatialCoordinate(mesh)
    v = fd.as_vector([-3 * x**2 * (y - 0.5), x**3 + 3 * x * (y - 0.5) ** 2])
    if isinstance(end, fsa.FreeSlip):
        v = fd.as_vector([-2 * x * (y - 0.5), x**2 + (y - 0.5) ** 2])
    with Proof(flow_of(at_rest(problem, mesh))) as proof:
        bound = lost_work(proof.energy, proof.discrete.geometry.volume)
    work = fd.assemble(abs(v[1]) * fd.dx(degree=4)) / (2**0.5 * norm(fd.sym(fd.grad(v))))
    assert work < bound < 1000 * work


@both
@pytest.mark.parametrize("top", [fsa.FreeSlip(), fsa.Traction()], ids=["slip", "free surface"])
def test_the_speed_of_a_surface_is_proved(top):
    """A film runs down a slope, and its shear stress is 1 − y."""
    problem = fsa.StokesProblem("exp(3*y)", (1, -5), {4: top})
    solution = fsa.solve(problem, fd.PeriodicUnitSquareMesh(4, 4, direction="x"))
    answer = fsa.evaluate(solution, fsa.MeanVelocity((1, 0), boundary=4), "guaranteed")
    assert answer.guaranteed and abs(answer.value - (2 + np.exp(-3)) / 9) <= answer.error < 1e-3


@both
def test_a_film_that_passes_for_round_off_is_flagged():
    """It would take five sixths of the shear."""
    mesh = fd.RectangleMesh(4, 4, 100, 10)
    mesh.coordinates.dat.data[:, 0] += 5e6
    ends = dict.fromkeys((1, 2), fsa.Pressure(0))
    problem = fsa.StokesProblem("conditional(y < 5e-5, 1e7, 1e13)", boundary=ends | {4: fsa.Velocity((1e-6, 0))})
    with pytest.warns(fsa.StokesWarning, match="has a film"):
        solution = fsa.solve(problem, mesh)
    with pytest.warns(fsa.StokesWarning, match="not guaranteed: .*has a film"):
        assert fsa.estimate(solution, "guaranteed").guaranteed is False


def test_an_unresolved_load_under_a_free_surface_is_said_to_widen_the_bound():
    problem = fsa.StokesProblem("1 + y", (0, "conditional((x - 0.5)^2 + (y - 0.6)^2 < 0.04, -1, 0)"), FREE_SURFACE)
    with pytest.warns(fsa.StokesWarning, match="with a Traction what it misses weighs heavily"):
        assert fsa.estimate(fsa.solve(problem, fd.UnitSquareMesh(4, 4), 1), "guaranteed").guaranteed


def test_a_viscosity_that_is_not_proved_positive_is_flagged():
    problem = fsa.StokesProblem("1e-9 + sin(40*x)^2 - sin(40*x)*sin(40*x + 1e-12*y)", (0, "x"))
    with pytest.warns(fsa.StokesWarning, match="not proved to be positive"):
        assert fsa.estimate(at_rest(problem, fd.UnitSquareMesh(2, 2), 1), "guaranteed").guaranteed is False


def test_the_drag_on_a_moving_wall_is_not_claimed_under_a_variable_gradient_stress():
    """The force has a part μ∇uᵀn, which the dual of that stress does not see."""
    problem = fsa.StokesProblem("1 + x", boundary={"on_boundary": fsa.Velocity(("-y", "x"))}, stress="gradient")
    with pytest.warns(fsa.StokesWarning, match="its boundary moves, and the viscosity varies"):
        answer = fsa.evaluate(
            fsa.solve(problem, fd.UnitSquareMesh(2, 2)), fsa.Drag("on_boundary", (0, 1)), "guaranteed"
        )
    assert not answer.guaranteed


@pytest.mark.filterwarnings("ignore:the conditions leave")
def test_a_free_rotation_is_refused():
    problem = fsa.StokesProblem(boundary={"on_boundary": fsa.Traction()}, stress="symmetric")
    with pytest.raises(fsa.InputError, match="no guaranteed bound here: the conditions leave a rotation free"):
        fsa.estimate(fsa.solve(problem, distorted(fd.UnitSquareMesh(2, 2), 0.1)), "guaranteed")


@pytest.mark.parametrize("estimator", ["guaranteed", {"paper": "pressure-robust", "bound": "guaranteed"}], ids=str)
def test_a_study_shows_and_keeps_the_bracket(estimator, tmp_path):
    study = fsa.h_study("smooth", 2, 2, mesh=fd.UnitSquareMesh(4, 4), estimator=estimator)
    rows = [row.estimators.get("bound", row) for row in study.records]
    assert all(0.9 * row.error < row.lower < row.error for row in rows)
    assert all(f"{row.lower:.3e}" in study.table() and repr(row.lower) in study.to_csv() for row in rows)
    assert study.to_csv().splitlines()[0].endswith(("lower", "lower of bound"))
    study.to_json(tmp_path / "study.json")
    assert fsa.Study.load(tmp_path / "study.json").records == study.records
    for draw, scales in ((fsa.plot.convergence, [1, 1]), (fsa.plot.effectivity, [row.error for row in rows])):
        (band,) = draw(study).collections
        heights = band.get_paths()[0].vertices[:, 1]
        assert heights.min() == pytest.approx(min(row.lower / scale for row, scale in zip(rows, scales, strict=True)))


def test_the_other_estimators_have_no_lower_bound():
    study = fsa.h_study("smooth", 2, 1, mesh=fd.UnitSquareMesh(4, 4))
    assert study.estimate.lower is None and "lower" not in study.table() + study.to_csv()
    assert "lower" not in json.loads(study.to_json())["records"][0]
