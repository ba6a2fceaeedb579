"""The guaranteed bound."""

import contextlib

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from helpers import both, distorted, norm, on_both

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.adaptivity.records import fitted_rate, last_decade
from firedrake_stokes_apost.elements import reference_cell
from firedrake_stokes_apost.estimators.guaranteed import equilibration
from firedrake_stokes_apost.estimators.guaranteed.lifting import divergence_constant
from manufactured import ExactSolution


@pytest.mark.parametrize("degree", [1, *on_both(2), 3, 4])
def test_bound_is_sharp_and_robust_on_a_smooth_flow(degree):
    sweep = fsa.viscosity_study("smooth", [1e4, 1e-6], degree, mesh=fd.UnitSquareMesh(16, 16), estimator="guaranteed")
    first, second = sweep.records
    assert first.guaranteed and second.guaranteed and first.error == first.gradient_error
    assert 1 <= first.effectivity < 1.2 and second.effectivity == pytest.approx(first.effectivity, rel=1e-4)


@pytest.mark.slow
@both
def test_bound_drives_the_lshape_at_the_optimal_rate():
    study = fsa.adaptive_study("lshape", 2, 15_000, uniform=False, estimator="guaranteed")
    assert all(row.guaranteed and 1 <= row.effectivity < 1.5 for row in study.records)
    assert fitted_rate(last_decade(study.records), "error", "dofs") == pytest.approx(1, abs=0.1)


def random_mesh(generator):
    """From two cells up; sheared, stretched and distorted; a third of them with a hole."""
    if generator.random() < 1 / 3:
        mesh = fsa.initial_mesh(manufactured.get("wannier"), generator.uniform(0.4, 2), order=1)
        mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro / 2.7 + (0.5, -0.1)
    else:
        nx, ny = map(int, generator.integers(1, 7, 2))
        mesh = fd.UnitSquareMesh(nx, ny, diagonal=str(generator.choice(["left", "right", "crossed"])))
        distorted(mesh, generator.uniform(0, 0.11) / max(nx, ny), generator.integers(100))
    shape = np.array([[1, generator.uniform(-0.7, 0.7)], [0, 10 ** generator.uniform(-1, 0.2)]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ shape.T
    return mesh


FLOWS = [
    manufactured.get("smooth"),
    ExactSolution.from_stream_function("exp(x)*sin(3*y + x^2) + x*y^3", "sin(x + 2*y)"),
    manufactured.get("donea-huerta"),
]


def check_random_case(seed):
    generator = np.random.default_rng(seed)
    degree, exact = 1 + seed % 4, FLOWS[seed % 3].with_viscosity(10 ** generator.uniform(-6, 4))
    problem, mesh = fsa.StokesProblem.from_exact(exact), random_mesh(generator)
    solution = fsa.solve(problem, mesh, degree)
    if generator.random() < 0.5:  # add the curl of a rough stream function, which also spoils the boundary values
        psi = fd.Function(fd.FunctionSpace(mesh, "CG", degree + 1))
        psi.dat.data[:] = generator.standard_normal(psi.dat.data.shape)
        noise = fd.Function(solution.velocity.function_space()).interpolate(fd.as_vector([psi.dx(1), -psi.dx(0)]))
        size = (
            fsa.errors(solution).gradient
            / exact.viscosity**0.5
            * 10 ** generator.uniform(-1, 2)
            / norm(fd.grad(noise) if degree > 1 else noise)
        )
        solution = fsa.Solution.from_velocity(
            problem, fd.Function(noise).assign(solution.velocity + fd.Constant(size) * noise)
        )
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.total >= fsa.errors(solution).gradient
    return bound.guaranteed, bound.total / fsa.errors(solution).gradient


@pytest.mark.filterwarnings("ignore:the bound is not guaranteed", "ignore:the mesh barely resolves")
@pytest.mark.parametrize(
    "seeds", [range(24), pytest.param(range(24, 264), marks=pytest.mark.slow)], ids=["sample", "rest"]
)
def test_bound_holds_in_random_cases(seeds):
    flags, ratios = zip(*map(check_random_case, seeds), strict=True)
    print(f"{len(flags)} cases, {sum(flags)} guaranteed; effectivity {np.percentile(ratios, [0, 50, 100])}")
    assert np.mean(flags) > 0.9 and np.median(ratios) < 3


@pytest.mark.quick
@both
def test_bound_sees_a_force_that_only_circles_a_hole():
    """f = ∇θ has no curl, yet drives a flow. The field of zero has the whole flow for its error."""
    mesh = fsa.initial_mesh(manufactured.get("wannier"), 0.2, order=1)
    problem = fsa.StokesProblem(force=("-(y - 1.25)/(x^2 + (y - 1.25)^2)", "x/(x^2 + (y - 1.25)^2)"))
    flow = fsa.solve(problem, mesh).velocity
    bound = fsa.estimate(fsa.Solution.from_velocity(problem, fd.Function(flow.function_space())), "guaranteed")
    assert bound.guaranteed and bound.total == pytest.approx(norm(fd.grad(flow), 4), rel=0.02)


def test_bound_sees_boundary_data_that_the_mesh_cannot():
    """The lid's velocity vanishes at every node of the reconstruction, and has no flux."""
    exact = ExactSolution.from_stream_function(
        "(y - 1)*exp(2*pi*(y - 1))*sin(2*pi*x)", "-4*pi*exp(2*pi*(y - 1))*cos(2*pi*x)*mu"
    )
    problem, mesh = fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(1, 1)
    assert list(exact.force) == [0, 0]
    rest = fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 1)))
    bound, error = fsa.estimate(rest, "guaranteed"), fsa.errors(rest).gradient
    assert bound.total > error > bound.terms["residual"] + bound.terms["nonconformity"]


@pytest.mark.parametrize("d, degree", [(2, 6), (3, 3)])
def test_inf_sup_constant_of_a_simplex_is_above_the_bound_used(d, degree):
    """The constant for polynomials is only a check on the bound, not a proof of it."""
    points, weights = reference_cell.quadrature(d, 4 * degree + 4)
    element, modes = reference_cell.Element("CG", d, 2 * degree + 2), reference_cell.orthonormal(d, degree, points)[1:]
    gradients = element.gradients(points)[element.interior_dofs()]
    for corners in np.random.default_rng(0).uniform(-1, 1, (5, d + 1, d)):
        inverse = np.linalg.inv((corners[1:] - corners[0]).T)
        slopes = np.einsum("nbq,bj->jnq", gradients, inverse)
        stiffness, divergences = (slopes * weights @ slopes.swapaxes(1, 2)).sum(axis=0), slopes * weights @ modes.T
        schur = sum(part.T @ np.linalg.solve(stiffness, part) for part in divergences)
        heights = 1 / np.linalg.norm(np.vstack([inverse.sum(axis=0), inverse]), axis=1)
        assert scipy.linalg.eigvalsh(schur)[0] ** -0.5 < divergence_constant(corners[None], heights[None])[0]


@pytest.mark.quick
@both
def test_bound_is_sharp_and_robust_with_an_outlet_and_a_slip_wall():
    """The pressure is the same at both viscosities."""
    ratios = []
    for viscosity in (1, 1e-6):
        exact = flow_beside_a_slip_wall().with_viscosity(viscosity)
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact, slip=1, traction=2), fd.UnitSquareMesh(8, 8))
        bound = fsa.estimate(solution, "guaranteed")
        ratios.append(bound.total / fsa.errors(solution).gradient)
        assert bound.guaranteed
    assert 1 <= ratios[0] < 1.5 and ratios[1] == pytest.approx(ratios[0], rel=1e-5)


def flow_beside_a_slip_wall():
    return ExactSolution.from_stream_function("sin(2*x + x*y^2)*cos(3*y) + x^3", "3 + y*sin(x + 2*y) + cos(2*x)")


@pytest.mark.parametrize(
    "degree, cells", [(1, 4), *(pytest.param(degree, 8, marks=pytest.mark.slow) for degree in (1, 2))]
)
def test_bound_is_sharp_and_robust_in_3d(degree, cells):
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    first, second = fsa.viscosity_study("smooth3d", [1, 1e-6], degree, mesh=mesh, estimator="guaranteed").records
    assert first.guaranteed and second.guaranteed and 1 <= first.effectivity < 1.5
    assert second.estimate / 1e-3 == pytest.approx(first.estimate, rel=1e-5)


@pytest.mark.parametrize(
    "lid, cause",
    [
        ("sin(pi*x)*sin(pi*y)", None),
        ("x*(1 - x)", r"jumps at \(0.5, 0, 1\)"),
        ("sqrt(x*(1 - x))*y*(1 - y)", "only estimated"),
    ],
)
def test_a_lid_in_3d_is_guaranteed_only_if_it_has_a_lifting(lid, cause):
    """The second lid is continuous at every vertex."""
    problem = fsa.StokesProblem(boundary={6: fsa.Velocity((lid, 0, 0))})
    rest = fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 1), "BDM", 1)))
    with pytest.warns(fsa.StokesWarning, match=cause) if cause else contextlib.nullcontext():
        bound = fsa.estimate(rest, "guaranteed")
    # The harmonic extension of the first lid has the energy k coth(k)/4, with k² = 2π², and no flow has less.
    assert bound.guaranteed == (cause is None) and (cause or bound.total**2 > np.pi * 2**0.5 / 4)


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:the force may jump", "ignore:quadrature cannot resolve")
def test_what_quadrature_loses_is_priced_without_a_wall():
    """Of a source at the centre, the cosine modes of a slip box have this much energy."""
    source = "conditional((x - 0.5)^2 + (y - 0.5)^2 < 1e-6, 1e6/pi, 0)"
    problem = fsa.StokesProblem(force=(0, source), boundary={"on_boundary": fsa.FreeSlip()})
    m, n = np.meshgrid(np.arange(2, 4000, 2), np.arange(1, 4000, 2))
    k = np.pi * np.hypot(m, n)
    energy = (4 * (np.pi * m) ** 2 / k**4 * (2 * scipy.special.j1(k / 1000) / (k / 1000)) ** 2).sum()
    history = fsa.adapt(problem, fd.UnitSquareMesh(3, 3), estimator="guaranteed", tolerance=0.2, verbose=False)
    assert history.converged and history.records[0].estimate ** 2 > energy
    assert norm(fd.grad(history.solution.velocity), 4) ** 2 == pytest.approx(energy, abs=0.2**2)


@both
def test_an_oblique_slip_wall_with_rounded_coordinates_is_taken_as_flat_and_flagged():
    """Half of a channel, whose pressure drop is 3."""
    problem = fsa.StokesProblem(boundary={1: fsa.FlowRate(1), 2: fsa.Pressure(0), 4: fsa.FreeSlip()})
    for digits in (16, 7):
        mesh = fd.UnitSquareMesh(3, 3)
        mesh.coordinates.dat.data[:] = (mesh.coordinates.dat.data_ro @ [[0.8, 0.6], [-0.6, 0.8]]).round(digits)
        with pytest.warns(fsa.StokesWarning, match="bends by about") if digits == 7 else contextlib.nullcontext():
            answer = fsa.evaluate(fsa.solve(problem, mesh), fsa.MeanPressure(1), "guaranteed")
        assert answer.guaranteed == (digits == 16) and max(abs(answer.value - 3), answer.error) < 1e-5


@pytest.mark.filterwarnings("ignore:quadrature cannot resolve")
def test_a_thin_layer_in_the_force_costs_no_more_than_a_few_jumps():
    jump, layer = (
        fsa.estimate(fsa.solve(fsa.StokesProblem(force=(0, force)), fd.UnitSquareMesh(8, 8)), "guaranteed")
        for force in ("sign(x - 0.37)", "tanh((x - 0.37)/1e-3)")
    )
    assert layer.guaranteed and layer.total < 10 * jump.total


@pytest.mark.quick
@both
def test_bound_on_a_periodic_mesh():
    """The force has a part that is a gradient only in the unrolled channel."""
    problem, mesh = fsa.StokesProblem(force=(2, 0)), fd.PeriodicRectangleMesh(5, 5, 2, 1, direction="x")
    rest = fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))
    bound = fsa.estimate(rest, "guaranteed")
    assert bound.guaranteed and bound.total == pytest.approx((2 / 3) ** 0.5, rel=1e-9)


def test_a_point_vortex_in_the_force_loses_the_guarantee():
    """Its curl is zero wherever it can be evaluated."""
    problem = fsa.StokesProblem(
        force=("-(y - 0.5)/((x - 0.5)^2 + (y - 0.5)^2)", "(x - 0.5)/((x - 0.5)^2 + (y - 0.5)^2)")
    )
    with pytest.warns(fsa.StokesWarning, match="no bound on the force"):
        history = fsa.adapt(problem, fd.UnitSquareMesh(4, 4), 1, estimator="guaranteed", tolerance=100, verbose=False)
    assert history.estimate.guaranteed is False and not history.converged and "not guaranteed" in history.reason


def long_channel(inlet):
    """Poiseuille's flow, which lies in the space."""
    problem = fsa.StokesProblem(boundary={1: inlet, 2: fsa.Pressure(0)})
    return fsa.solve(problem, fd.RectangleMesh(100, 3, 2e4, 1))


@both
@pytest.mark.parametrize("inlet", [fsa.FlowRate(1), fsa.Pressure(12 * 2e4)], ids=["flow rate", "pressure"])
def test_the_bound_in_a_very_long_channel_is_round_off(inlet):
    """That of the stress, whose pressure is 40,000 times the velocity's gradient."""
    solution = long_channel(inlet)
    bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed and not bound.warnings and bound.total < 1e-12 * norm(solution.pressure)


def test_a_search_for_the_pressure_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(equilibration, "_MOST_STEPS", 20)
    solution = long_channel(fsa.FlowRate(1))
    with pytest.warns(fsa.StokesWarning, match="stopped at its limit of steps"):
        answer = fsa.evaluate(solution, fsa.MeanPressure(1), "guaranteed")
    assert answer.guaranteed and abs(answer.value - 12 * 2e4) <= answer.error
