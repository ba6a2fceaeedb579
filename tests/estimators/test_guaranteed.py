"""The reconstruction, the guaranteed bound, and velocities from other solvers."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, both, distorted, in_ufl, norm, on_both, problem_of

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.adaptivity.records import fitted_rate, last_decade
from firedrake_stokes_apost.backend import reference_cell
from manufactured import ExactSolution


@both
@pytest.mark.parametrize(
    "name, degree, sizes", [("smooth", 1, (8, 16, 32)), ("smooth", 2, (4, 8, 16)), ("burstedde", 2, (3, 6))]
)
def test_reconstruction_is_conforming_close_and_optimal(name, degree, sizes):
    problem, errors, ratios = problem_of(name), [], []
    for n in sizes:
        mesh = distorted(fsa.initial_mesh(problem.exact, 1 / n), 0.15 / n)
        solution = fsa.solve(problem, mesh, degree)
        w, terms = fsa.reconstruct(solution), fsa.estimate(solution).terms
        assert w.ufl_element().sobolev_space == fd.H1 and w.ufl_element().degree() == max(
            degree + 1, mesh.geometric_dimension
        )
        assert norm(fd.div(w), 4) < 1e-11 * norm(fd.grad(w), 4)
        ratios.append(norm(fd.grad(w - solution.velocity), 4) / np.hypot(terms["tan"], terms["sta"]))
        errors.append(norm(fd.grad(w - in_ufl(problem.exact.velocity, mesh)), 6))
    assert min(ratios) > 0.3 and max(ratios) < min(3, 1.3 * min(ratios))
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(degree, abs=0.25)
    assert errors[-1] < 2 * fsa.errors(solution).energy


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name, degree", [("lshape", 2), ("corner3d", 1)])
def test_reconstruction_is_the_same_on_two_ranks(name, degree):
    problem = problem_of(name)
    solutions = [
        fsa.solve(problem, fsa.initial_mesh(problem.exact, comm=comm), degree) for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    ]
    shared, alone = (norm(fd.grad(fsa.reconstruct(s) - s.velocity), 4) for s in solutions)
    assert shared == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("velocity", [("y + x^2", "x - 2*x*y"), ("y*z", "x^2", "x - y")])
def test_a_conforming_velocity_is_its_own_reconstruction(velocity):
    exact = ExactSolution(velocity)
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact), distorted(fsa.initial_mesh(exact), 0.05))
    assert norm(fd.grad(fsa.reconstruct(solution) - solution.velocity), 4) < 1e-11


def test_reconstruction_does_not_cross_a_slip_wall():
    problem = fsa.StokesProblem(force=(0, "x"), boundary={1: fsa.FreeSlip(), 3: fsa.FreeSlip(), 4: fsa.Traction()})
    solution = fsa.solve(problem, fd.UnitSquareMesh(8, 8))
    w, n = fsa.reconstruct(solution), fd.FacetNormal(solution.mesh)
    assert fd.assemble(fd.dot(w, n) ** 2 * fd.ds((1, 2, 3))) < 1e-28 and norm(fd.div(w), 4) < 1e-13
    assert norm(w - solution.velocity, 4) < 0.01 * norm(w, 4)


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


@pytest.mark.parametrize("seed", range(5))
def test_inf_sup_constant_of_a_triangle_is_above_the_bound_used(seed):
    """The constant for polynomials of degree 6 is only a check on the cited bound, not a proof of it."""
    corners = np.random.default_rng(seed).uniform(-1, 1, (3, 2))
    (points, weights), element = reference_cell.quadrature(2, 28), reference_cell.Element("CG", 2, 14)
    slopes = np.einsum(
        "nbq,bj->njq", element.gradients(points)[element.interior_dofs()], np.linalg.inv((corners[1:] - corners[0]).T)
    )
    stiffness, modes = (
        np.einsum("njq,mjq,q->nm", slopes, slopes, weights),
        reference_cell.orthonormal(2, 6, points)[1:] * weights,
    )
    schur = sum(modes @ slopes[:, j].T @ np.linalg.solve(stiffness, slopes[:, j] @ modes.T) for j in range(2))
    sides = np.linalg.norm(np.roll(corners, 1, 0) - np.roll(corners, 2, 0), axis=1)
    rho = abs(np.linalg.det(corners[1:] - corners[0])) / sides.sum()
    assert scipy.linalg.eigvalsh(schur)[0] ** 0.5 > rho / (
        2 * np.linalg.norm(corners - sides @ corners / sides.sum(), axis=1).max()
    )


@pytest.mark.parametrize(
    "problem, cause",
    [
        (fsa.StokesProblem(force=(0, "x"), boundary={2: fsa.Traction()}), "traction"),
        (fsa.StokesProblem(force=(0, "x"), boundary={2: fsa.FreeSlip()}), "slip"),
        (problem_of("noflow3d"), "2D only"),
    ],
)
def test_no_guarantee_is_given_outside_the_proof(problem, cause):
    mesh = fsa.initial_mesh(problem.exact) if problem.exact else fd.UnitSquareMesh(4, 4)
    with pytest.raises(ValueError, match=f"no guaranteed bound.*{cause}"):
        fsa.estimate(fsa.solve(problem, mesh, 1), "guaranteed")


def test_a_point_vortex_in_the_force_loses_the_guarantee():
    """Its curl is zero wherever it can be evaluated."""
    problem = fsa.StokesProblem(
        force=("-(y - 0.5)/((x - 0.5)^2 + (y - 0.5)^2)", "(x - 0.5)/((x - 0.5)^2 + (y - 0.5)^2)")
    )
    with pytest.warns(fsa.StokesWarning, match="no bound on the force"):
        history = fsa.adapt(problem, fd.UnitSquareMesh(4, 4), 1, estimator="guaranteed", tolerance=100, verbose=False)
    assert history.estimate.guaranteed is False and not history.converged and "not guaranteed" in history.reason


@both
@pytest.mark.parametrize("family", ["RT", "BDM"])
def test_our_own_velocity_gives_the_same_figures_from_outside(family):
    problem = problem_of("lshape")
    own = fsa.solve(problem, fsa.initial_mesh(problem.exact), 2, family)
    wrapped = fsa.Solution.from_velocity(problem, own.velocity, own.pressure)
    assert (wrapped.degree, wrapped.family, wrapped.dofs) == (2, family, own.dofs)
    for estimator in ("pressure-robust", "classical", "guaranteed"):
        assert fsa.estimate(wrapped, estimator).total == pytest.approx(fsa.estimate(own, estimator).total, rel=1e-9)
    assert vars(fsa.errors(wrapped)) == pytest.approx(vars(fsa.errors(own)), rel=1e-9)


def lagrange_solution(problem, mesh, pressure_family, variant):
    space = fd.VectorFunctionSpace(mesh, "CG", 2, variant=variant) * fd.FunctionSpace(
        mesh, pressure_family, 1, variant=variant
    )
    (u, p), (v, q), w = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    a = (fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-11 * p * q) * fd.dx
    load = fd.inner(in_ufl(problem.exact.force, mesh), v) * fd.dx(degree=8)
    fd.solve(a == load, w, bcs=fd.DirichletBC(space.sub(0), 0, "on_boundary"))
    return w.subfunctions[0]


@both
def test_scott_vogelius_is_estimated_and_taylor_hood_refused():
    problem, mesh = problem_of("donea-huerta"), distorted(fd.UnitSquareMesh(6, 6), 0.02)
    velocity = lagrange_solution(problem, mesh, "DG", "alfeld")
    solution = fsa.Solution.from_velocity(problem, velocity)
    errors, estimate = fsa.errors(solution), fsa.estimate(solution)
    exact = in_ufl(problem.exact.velocity, mesh)
    assert errors.gradient == pytest.approx(norm(fd.grad(velocity - exact)), rel=1e-8) and errors.pressure_l2 is None
    assert 2 < estimate.total / errors.energy < 20 and estimate.terms["sta"] < 1e-12
    assert 1 <= fsa.estimate(solution, "guaranteed").total / errors.gradient < 1.2
    assert fsa.mark(estimate).function_space().mesh() is mesh
    with pytest.raises(ValueError, match="not divergence-free: its divergence.*Taylor-Hood"):
        fsa.Solution.from_velocity(problem, lagrange_solution(problem, mesh, "CG", None))


def test_other_fields_that_are_no_velocities_are_refused():
    mesh, problem = fd.UnitSquareMesh(3, 3), fsa.StokesProblem()
    steps = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
    for field, cause in [
        (fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(steps), "jump of its normal component"),
        (fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(fd.SpatialCoordinate(mesh)), "its divergence"),
        (fd.Function(fd.FunctionSpace(mesh, "CG", 1)), "vector"),
        (fd.Function(fd.FunctionSpace(mesh, "N1curl", 1)), "not supported"),
        (fd.Function(fd.FunctionSpace(mesh, "BDM", 1)).assign(np.nan), "not finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fsa.Solution.from_velocity(problem, field)


def test_a_field_that_ignores_the_inflow_is_not_taken_for_exact():
    mesh = fsa.read_mesh(ROOT / "examples" / "cylinder.msh", order=1)
    problem = fsa.StokesProblem(
        boundary={"inlet": fsa.Velocity((1, 0)), "outlet": fsa.Traction(), "walls": fsa.FreeSlip()}
    )
    assert fsa.estimate(fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))).total > 1


@both
@pytest.mark.parametrize("name", ["smooth", "burstedde"])
def test_a_reconstruction_can_be_estimated_in_its_turn(name):
    """It is a macro element's function, so this goes through the split mesh."""
    problem = problem_of(name)
    w = fsa.reconstruct(fsa.solve(problem, fsa.initial_mesh(problem.exact, 1 / 2), 2))
    solution = fsa.Solution.from_velocity(problem, w)
    exact = in_ufl(problem.exact.velocity, solution.mesh)
    assert fsa.errors(solution).gradient == pytest.approx(norm(fd.grad(w - exact), 14), rel=1e-6)
    assert solution.divergence < 1e-12
