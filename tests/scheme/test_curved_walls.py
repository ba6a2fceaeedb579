"""Flows on curved cells, against exact solutions and independent values."""

import math
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both, needs_gmsh, problem_of, ring

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.meshes.io.reading import Recipe, made_from

CYLINDER_DRAG, SPHERE_DRAG = 132.357451, 6 * math.pi * 5.947374
SHELL_VRMS = {"shell-slip": 0.0119565118, "shell-no-slip": 0.00281798619}
SLIP = {"on_boundary": fsa.FreeSlip()}
COUETTE = fsa.StokesProblem(2.0, boundary={"inner": fsa.Velocity(("-y", "x"))})
pytestmark = pytest.mark.filterwarnings("ignore:the conditions leave a rotation")


def fine_ring(order=2):
    return ring(24, order=order)


def mean(expression, mesh):
    return fd.assemble(expression * fd.dx(mesh, degree=10)) / fd.assemble(1 * fd.dx(mesh, degree=10))


def study(problem, mesh, degree, levels):
    """The last rate, the last error, and the effectivities."""
    errors, effectivities = [], []
    for level in range(levels):
        mesh = fsa.refine(mesh) if level else mesh
        solution = fsa.solve(problem, mesh, degree)
        errors.append(fsa.errors(solution).energy)
        effectivities.append(fsa.estimate(solution).total / errors[-1])
        assert solution.divergence < 1e-13
    print(f"p = {degree}: errors", *(f"{e:.3e}" for e in errors), "effectivities", np.round(effectivities, 1))
    return math.log2(errors[-2] / errors[-1]), errors[-1], effectivities


@both
def test_couette_flow_has_its_speed_on_and_off_the_true_walls_and_no_force():
    """u = (4/r − r)/3 along the circles."""
    solution = fsa.solve(COUETTE, fsa.refine(fsa.refine(fine_ring())))
    radii, angle = np.array([1, 1.02, 1.5, 1.99, 2]), 0.07
    values = fsa.point_values(solution, radii[:, None] * [math.cos(angle), math.sin(angle)])
    expected = (4 / radii - radii)[:, None] / 3 * [-math.sin(angle), math.cos(angle)]
    assert values.velocity == pytest.approx(expected, abs=2e-4)
    coarser = fsa.solve(COUETTE, fsa.refine(fine_ring()))  # the true pressure is zero
    assert mean(solution.pressure**2, solution.mesh) < mean(coarser.pressure**2, coarser.mesh) / 12 < 0.002
    assert fsa.boundary_force(solution, "inner") == pytest.approx([0, 0], abs=1e-9)
    assert abs(mean(solution.pressure, solution.mesh)) < 1e-13 and not solution.warnings
    psi = fsa.stream_function(solution)
    assert mean((fd.as_vector([psi.dx(1), -psi.dx(0)]) - solution.velocity) ** 2, solution.mesh) < 1e-24
    with pytest.raises(fsa.InputError, match="outside the mesh"):
        fsa.point_values(solution, [(2.001 * math.cos(angle), 2.001 * math.sin(angle))])
    with pytest.warns(fsa.StokesWarning, match="0.005 beyond a curved wall"):  # it is inside the polygon
        fsa.point_values(solution, [(0.995 * math.cos(math.pi / 24), 0.995 * math.sin(math.pi / 24))])


@pytest.mark.filterwarnings("ignore:the mesh's flat facets")
def test_a_probe_on_the_true_wall_of_a_polygon_gets_the_walls_value():
    solution = fsa.solve(fsa.StokesProblem(force=("-y", "x")), fsa.refine(fine_ring(order=1)))
    values = fsa.point_values(solution, [(2 * math.cos(0.13), 2 * math.sin(0.13)), (1.5, 0)]).velocity
    assert np.linalg.norm(values[0]) < 0.02 * np.linalg.norm(values[1])


@both
def test_a_hydrostatic_pressure_drives_no_flow_and_gives_archimedes_force():
    """Water in a ring of millimetres. The weight is 10⁶ times the force that stirs it."""
    mesh = ring(24, 1e-3, 2e-3)
    stirred, heavy = (fsa.solve(fsa.StokesProblem(1e-3, ("10*y", f"-{weight}")), mesh) for weight in (0, 1e4))
    difference = mean((heavy.velocity - stirred.velocity) ** 2, mesh) / mean(stirred.velocity**2, mesh)
    assert math.sqrt(difference) < 1e-7 and heavy.divergence < 1e-14
    assert fsa.estimate(heavy).total == pytest.approx(fsa.estimate(stirred).total, rel=1e-7)
    lift = fsa.boundary_force(heavy, "inner") - fsa.boundary_force(stirred, "inner")
    assert lift == pytest.approx([0, 1e4 * math.pi * 1e-6], abs=2e-5 * 1e4 * math.pi * 1e-6)


def on_the_ring(viscosity=1.0, stress=None):
    return manufactured.ExactSolution.from_stream_function(
        "sin(x + y/2)*exp(y/3)", "cos(x)*y", viscosity, stress=stress
    )


@pytest.mark.parametrize(
    "viscosity, stress",
    [(1.0, None), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1.0, "symmetric"), ("exp(x)", None)])],
)
def test_an_open_curved_boundary_converges_with_a_steady_effectivity(viscosity, stress):
    problem = fsa.StokesProblem.from_exact(on_the_ring(viscosity, stress), traction="outer")
    rate, error, effectivities = study(problem, fsa.refine(ring()), 2, 3)
    assert rate == pytest.approx(2, abs=0.15) and error < 0.0125
    assert max(effectivities) < 1.5 * min(effectivities) and 3 < min(effectivities) < 20


@pytest.mark.slow
def test_error_and_estimate_do_not_depend_on_the_viscosity():
    found = []
    for viscosity in (1, 1e-6):
        solution = fsa.solve(fsa.StokesProblem.from_exact(on_the_ring(viscosity), traction="outer"), ring(order=4), 3)
        found.append(np.array([fsa.errors(solution).energy, fsa.estimate(solution).total]) / math.sqrt(viscosity))
    print("change with the viscosity:", found[1] / found[0] - 1)
    assert found[1] == pytest.approx(found[0], rel=1e-5)


@both
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_slip_shell_turns_freely_and_has_its_speed(solver):
    problem = fsa.StokesProblem(force=manufactured.get("shell-slip").force, boundary=SLIP, stress="symmetric")
    mesh = fsa.refine(fsa.refine(ring(24, 1.22, 2.22)))
    solution, (x, y) = fsa.solve(problem, mesh, solver=solver), fd.SpatialCoordinate(mesh)
    assert "a rotation about (0, 0) free" in solution.warnings[0]
    assert math.sqrt(mean(solution.velocity**2, mesh)) == pytest.approx(SHELL_VRMS["shell-slip"], rel=3e-4)
    assert abs(mean(x * solution.velocity[1] - y * solution.velocity[0], mesh)) < 1e-9


def test_a_torque_on_the_slip_shell_is_refused():
    with pytest.raises(fsa.InputError, match="net torque of 23.6 "):  # ∫ r² = 15π/2
        fsa.solve(fsa.StokesProblem(force=("-y", "x"), boundary=SLIP, stress="symmetric"), fine_ring())


@both
@pytest.mark.parametrize("slip, moving", [("inner", "on_boundary"), ("on_boundary", "outer")])
def test_a_bubble_is_free_of_shear_stress_unless_the_gradient_form_is_asked_for(slip, moving):
    """The drag is that of ψ = (A r³ + B r ln r + C r + D/r) sin θ."""
    boundary, drag = {slip: fsa.FreeSlip(), moving: fsa.Velocity((1e-3, 0))}, fsa.Drag("inner", (1, 0))
    mesh = ring(24, 1e-4, 2e-4)
    with pytest.warns(fsa.StokesWarning, match="no stress was given, so it is the symmetric one"):
        solution = fsa.solve(fsa.StokesProblem(1e-3, boundary=boundary), mesh)
    answer = fsa.evaluate(solution, drag)
    assert solution.problem.stress == "symmetric"
    assert abs(answer.value - 4.9872346733e-5) < answer.error < 0.05 * answer.value

    asked_for = fsa.solve(fsa.StokesProblem(1e-3, boundary=boundary, stress="gradient"), mesh)
    assert not asked_for.warnings and abs(fsa.evaluate(asked_for, drag).value / answer.value - 1) > 0.2


def test_the_default_stress_changes_only_where_the_slip_wall_is_curved():
    assert fsa.solve(COUETTE, fine_ring()).problem.stress == "gradient"
    with pytest.warns(fsa.StokesWarning, match="the stress is the gradient form"):  # its data are for that form
        problem = fsa.StokesProblem.from_exact(manufactured.ExactSolution(("-y", "x"), 0), slip="outer")
        assert fsa.solve(problem, fine_ring()).problem.stress == "gradient"


def test_a_coarse_curved_wall_is_warned_of_with_its_gap():
    with pytest.warns(
        fsa.StokesWarning, match=r"curved facets seem to miss the true wall .* 'outer' \(tag 2\) by 0.0001"
    ):
        assert fsa.solve(COUETTE, ring(12)).wall_gap == pytest.approx(1.3e-4, rel=0.3)


@both
def test_the_families_and_solvers_agree_and_multigrid_is_no_slower_than_on_the_polygon():
    curved, straight = (fsa.refine(fsa.refine(fsa.refine(fine_ring(order)))) for order in (2, 1))
    direct, multigrid = fsa.solve(COUETTE, curved, family="BDM"), fsa.solve(COUETTE, curved, solver="multigrid")
    assert mean((direct.velocity - multigrid.velocity) ** 2, curved) < 1e-20
    with pytest.warns(fsa.StokesWarning, match="flat facets"):
        plain = fsa.solve(COUETTE, straight, solver="multigrid")
    assert multigrid.krylov_iterations <= 1.5 * plain.krylov_iterations
    outside = fsa.Solution.from_velocity(COUETTE, direct.velocity)
    assert fsa.estimate(outside).total == pytest.approx(fsa.estimate(direct).total, rel=1e-6)


@pytest.mark.parallel(2)
def test_an_adaptive_run_is_the_same_on_two_ranks():
    problem, runs = fsa.StokesProblem(force=("y*x", "x")), []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        mesh = fsa.initial_mesh(manufactured.get("wannier"), order=2, comm=comm)
        runs.append([(r.dofs, r.estimate) for r in fsa.adapt(problem, mesh, max_iterations=5, verbose=False).records])
    assert np.array(runs[0]) == pytest.approx(np.array(runs[1]), rel=1e-9)


def test_what_is_proved_on_straight_cells_only_gives_the_best_there_is():
    solution = fsa.solve(COUETTE, fine_ring())
    with pytest.warns(fsa.StokesWarning, match="not guaranteed.*order=1"):
        bound = fsa.estimate(solution, "guaranteed")
    assert bound.guaranteed is False and bound.total == fsa.estimate(solution).total
    assert math.hypot(*(bound.terms[name] for name in bound.shares)) == pytest.approx(bound.total)
    with pytest.warns(fsa.StokesWarning, match="reconstruction.*order=1"):
        continuous = fsa.reconstruct(solution)
    assert mean((continuous - solution.velocity) ** 2, solution.mesh) < 1e-5 * mean(solution.velocity**2, solution.mesh)


def test_firedrakes_own_refinement_is_warned_of():
    with pytest.warns(fsa.StokesWarning) as caught:
        fsa.solve(COUETTE, fd.MeshHierarchy(fine_ring(), 1)[1], solver="multigrid")
    assert any("drops the curvature" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("seed", range(4))
def test_strongly_curved_cells_leave_the_scheme_coercive(seed):
    """The factorisation refuses a matrix that is not positive definite."""
    mesh, random = fd.UnitSquareMesh(3, 3), np.random.default_rng(seed)
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.SpatialCoordinate(mesh))
    coordinates.dat.data[:] += random.uniform(-0.033, 0.033, coordinates.dat.data.shape)
    exact = fsa.solve(fsa.StokesProblem(force=("x", "y"), stress="symmetric"), fd.Mesh(coordinates), solver="direct")
    assert exact.solver == "stream-function" and mean(exact.velocity**2, exact.mesh) < 1e-30


@pytest.mark.slow
def test_the_false_drag_on_a_stiff_curved_disc_is_warned_of_and_lies_within_the_bar():
    """A rigid disc of radius 0.2 turns under the torque of the force (−y, x). The square is nearly a circle of 1.08."""
    mesh, true = fsa.initial_mesh(manufactured.get("inclusion"), order=2), 0.2**4 / 8 * (0.2**-2 - 1.08**-2)

    def solved(contrast):
        force = {"inclusion": ("-y", "x"), "matrix": (0, 0)}
        solution = fsa.solve(fsa.StokesProblem({"inclusion": contrast, "matrix": 1}, force), mesh)
        return solution, fsa.point_values(solution, [(0.15, 0)]).velocity[0, 1] / 0.15

    with pytest.warns(fsa.StokesWarning, match="cannot move quite rigidly") as caught:
        solution, spin = solved(1e7)
    factor = float(re.search(r"by about a factor (\S+),", str(caught[-1].message))[1])
    assert true / spin > 10 and 0.5 < factor * spin / true < 2
    # All of the true flow is missing, and its energy is the torque times its spin.
    assert 1 < fsa.estimate(solution).total / math.sqrt(math.pi * 0.2**4 / 2 * true) < 10
    assert not solved(10)[0].warnings


def test_the_energy_norm_on_curved_cells_is_that_of_the_velocity_itself():
    record = fsa.adapt(COUETTE, fine_ring(), max_iterations=1, verbose=False)
    slopes = fd.assemble(fd.grad(record.solution.velocity) ** 2 * fd.dx(degree=10))
    assert record.records[0].energy_norm == pytest.approx(math.sqrt(2 * slopes), rel=1e-6)


def test_a_wavy_wall_that_passes_through_every_node_has_its_gap():
    mesh = fsa.curve(fd.UnitSquareMesh(4, 4), {4: "y - 1 - 0.02*sin(8*pi*x)"}, order=2)
    for own in (mesh, fsa.refine(mesh)):
        with pytest.warns(fsa.StokesWarning, match="miss it on average on tag 4"):
            assert fsa.solve(fsa.StokesProblem(), own).wall_gap == pytest.approx(0.02 * 2 / math.pi, rel=0.3)


@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.FacetedWall")
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.FlatCells")
@pytest.mark.filterwarnings("error::firedrake_stokes_apost.warnings.BulgingCells")
def test_thin_cells_that_bend_as_a_whole_hold_the_flow_and_can_be_refined():
    mesh = ring(16, 0.99, 1.0)
    torque = fsa.evaluate(fsa.solve(COUETTE, mesh), fsa.Integral("force", ("-y", "x"), boundary="inner"))
    assert torque.value == pytest.approx(-8 * math.pi * 0.99**2 / (1 - 0.99**2), rel=5e-3)
    history = fsa.adapt(COUETTE, mesh, max_iterations=4, verbose=False)
    assert history.records[-1].estimate < history.records[0].estimate / 2


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("name", ["wannier", "inclusion"])
def test_rates_and_effectivities(name, degree):
    problem = problem_of(name)
    # On the first mesh the inclusion's error is still below its asymptote.
    rate, error, effectivities = study(problem, fsa.refine(fsa.initial_mesh(problem.exact)), degree, 3)
    assert rate == pytest.approx(degree, abs=0.15) and error < 20.0 ** (0.5 - degree) * 3
    assert max(effectivities) < 1.5 * min(effectivities)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(SHELL_VRMS))
def test_the_shells_speed(name):
    problem = problem_of(name, slip=["inner", "outer"] * (name == "shell-slip"))
    solution = fsa.solve(problem, fsa.refine(fsa.refine(fsa.initial_mesh(problem.exact))), 3)
    error = math.sqrt(mean(solution.velocity**2, solution.mesh)) / SHELL_VRMS[name] - 1
    print(f"{name}: vrms is off by {error:.1e} at {solution.dofs} dofs")
    assert abs(error) < 1e-5


@pytest.mark.quick
@needs_gmsh
@pytest.mark.parametrize("order, degree, limit", [(2, 2, 1e-4), pytest.param(None, 4, 1e-6, marks=pytest.mark.slow)])
def test_the_cylinders_drag(order, degree, limit):
    inflow = fsa.Velocity(("1.5*(1 - y^2/4)", 0))
    problem = fsa.StokesProblem(boundary={"inlet": inflow, "outlet": inflow})
    mesh = fsa.read_mesh(ROOT / "examples" / "pillar.geo", order=order)
    solution = fsa.adapt(problem, mesh, degree, theta=0.8, max_dofs=60_000, verbose=False).solution
    error = fsa.boundary_force(solution, "pillar")[0] / CYLINDER_DRAG - 1
    print(f"order {order}: the drag is off by {error:.1e} at {solution.dofs} dofs; the gap is {solution.wall_gap:.1e}")
    assert abs(error) < limit


@needs_gmsh
@pytest.mark.parametrize("degree, limit", [(2, 1e-3), pytest.param(3, 5e-4, marks=pytest.mark.slow)])
def test_hagen_and_poiseuilles_flow_rate_in_metres(degree, limit):
    problem = fsa.StokesProblem(1e-3, boundary={"inlet": fsa.Traction((1, 0, 0)), "outlet": fsa.Traction()})
    solution = fsa.solve(problem, fsa.read_mesh(DATA / "pipe.geo", order=2), degree)
    error = fsa.flux(solution, "outlet") / (math.pi * 1e-12 / (8 * 1e-3 * 4e-3)) - 1
    print(f"p = {degree}: the flow rate is off by {error:.1e} at {solution.dofs} dofs")
    assert abs(error) < limit and solution.divergence < 1e-14


@pytest.mark.slow
@needs_gmsh
def test_the_spheres_drag_from_a_quarter():
    problem = fsa.StokesProblem(
        boundary={"on_boundary": fsa.Velocity((0, 0, 1)), "sphere": fsa.Velocity((0, 0, 0)), "symmetry": fsa.FreeSlip()}
    )
    solution = fsa.adapt(problem, fsa.read_mesh(DATA / "sphere.geo"), 3, max_dofs=200_000).solution
    error = 4 * fsa.boundary_force(solution, "sphere")[2] / SPHERE_DRAG - 1
    print(f"the drag is off by {error:.1e} at {solution.dofs} dofs")
    assert abs(error) < 5e-4


@needs_gmsh
def test_a_layer_that_does_not_bend_with_its_wall_is_warned_of():
    mesh = made_from(Recipe(DATA / "layers.geo", plain=True), fd.COMM_WORLD)
    with pytest.warns(fsa.warnings.BulgingCells):
        fsa.solve(fsa.StokesProblem(), mesh)
