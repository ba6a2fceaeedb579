"""The fast paths and multigrid must all give the scheme's one answer."""

import re
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc
from helpers import ROOT, both, distorted, needs_netgen, norm, on_both, problem_of, run

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.linalg.patches import PatchSmoother
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.solvers import choice
from firedrake_stokes_apost.solvers.direct import hybrid
from firedrake_stokes_apost.solvers.memory import MEMORY_VARIABLE
from firedrake_stokes_apost.solvers.multigrid import cycle
from manufactured import ExactSolution


def gap(first, second):
    return norm(fd.grad(first.velocity - second.velocity), 4) / norm(fd.grad(first.velocity), 4)


def channel():
    inflow = fsa.Velocity(("1 - (y/2)^2", 0))
    boundary = {"inlet": inflow, "outlet": fsa.Traction(), "cylinder": fsa.FreeSlip()}
    return fsa.StokesProblem(force=(0, "x"), boundary=boundary), fsa.read_mesh(
        ROOT / "examples" / "cylinder.msh", order=1
    )


@both
@pytest.mark.parametrize(
    "flow", ["smooth", "lshape", "burstedde", "channel", pytest.param("curved", marks=needs_netgen)]
)
def test_multigrid_agrees_with_the_direct_solver(flow):
    if flow == "channel":
        problem, mesh = channel()
    else:
        problem = problem_of("wannier" if flow == "curved" else flow)
        mesh = fsa.initial_mesh(problem.exact, unstructured=flow == "curved", order=1)
    mesh = fsa.refine(mesh)
    direct, multigrid = (fsa.solve(problem, mesh, 2, solver=solver) for solver in ("direct", "multigrid"))
    assert direct.solver == ("stream-function" if mesh.geometric_dimension == 2 else "augmented-lagrangian")
    assert multigrid.solver == "multigrid" and multigrid.krylov_iterations < 150
    assert gap(direct, multigrid) < 1e-10
    assert norm(direct.pressure - multigrid.pressure, 4) < 1e-8 * norm(direct.pressure, 4)


@pytest.mark.quick
@both
def test_multigrid_iterations_depend_on_neither_the_level_nor_the_viscosity():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(16, 16), 2)
    coarse, fine, thin = (
        fsa.solve(problem_of("smooth", mu), hierarchy[level], 2, solver="multigrid")
        for level, mu in ((1, 1), (2, 1), (2, 1e-8))
    )
    assert fine.iterations == coarse.iterations == thin.iterations
    assert fine.krylov_iterations <= 1.25 * coarse.krylov_iterations
    assert abs(thin.krylov_iterations - fine.krylov_iterations) <= 2
    assert fsa.errors(thin).gradient * 1e4 == pytest.approx(fsa.errors(fine).gradient, rel=1e-6)


@both
@pytest.mark.parametrize("cells, uniform", [(33, False), (23, True)])
def test_multigrids_work_does_not_grow_with_the_local_refinements(cells, uniform, monkeypatch):
    """The work is the number of unknowns that have been smoothed."""
    smoothed, apply = [], PatchSmoother.apply
    monkeypatch.setattr(PatchSmoother, "apply", lambda *given: smoothed.append(given[-1].size) or apply(*given))
    problem, mesh, work = fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(cells, cells), {}
    mesh = fsa.refine(mesh) if uniform else mesh
    for k in range(1, 46):
        geometry = Geometry(mesh)
        mesh = fsa.refine(mesh, geometry.cell_function((geometry.vertices == 0).all(axis=2).any(axis=1)))
        if k in (1, 6, 45):
            smoothed.clear()
            solution = fsa.solve(problem, mesh, solver="multigrid")
            work[k] = sum(smoothed) / solution.dofs
            assert solution.solver == "multigrid" and 0 < work[k] < 2 * work[1]
    assert gap(fsa.solve(problem, mesh, solver="direct"), solution) < 1e-10


@both
@pytest.mark.parametrize("flow", ["channel", "layer", "box"])
def test_multigrid_needs_no_hierarchy(flow, monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "1e-4")
    if flow == "channel":
        problem, mesh = channel()
    elif flow == "layer":  # it is free to slide
        walls = {"on_boundary": fsa.FreeSlip()}
        problem = fsa.StokesProblem("1e21*exp(7*y)", (0, "3e4*sin(2*pi*x)"), walls)
        mesh = fd.PeriodicUnitSquareMesh(12, 12, direction="x")
    else:
        problem, mesh = problem_of("burstedde"), distorted(fd.UnitCubeMesh(4, 4, 4), 0.04)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.StokesWarning)
        direct, multigrid = (fsa.solve(problem, mesh, solver=solver) for solver in ("direct", "auto"))
    assert multigrid.solver == "multigrid" and multigrid.krylov_iterations < 200 and gap(direct, multigrid) < 1e-9


@both
@pytest.mark.parametrize("flow", ["channel", "two rims", "periodic", "flat cells", "box"])
def test_the_hybrid_preconditioner_gives_the_schemes_answer(flow, monkeypatch):
    monkeypatch.setattr(choice, "HYBRID_BYTES", 0)
    monkeypatch.setattr(choice, "HYBRID_DEGREE", 1)
    problem, mesh = channel()
    if flow == "two rims":
        problem = fsa.StokesProblem(force=(0, "x"), boundary=problem.boundary | {"cylinder": fsa.Traction()})
    elif flow == "periodic":
        problem, mesh = fsa.StokesProblem(force=(1, "x*x")), fd.PeriodicUnitSquareMesh(5, 4, direction="x")
    elif flow == "flat cells":
        problem, mesh = fsa.StokesProblem(1e-3, (0, "x")), fd.RectangleMesh(6, 6, 1e-3, 1e-5)
    elif flow == "box":
        problem, mesh = problem_of("burstedde"), distorted(fd.UnitCubeMesh(3, 3, 3), 0.04)
    quick, own = fsa.solve(problem, mesh), fsa.solve(problem, mesh, solver_parameters={"ksp_type": "preonly"})
    assert "hybrid" in quick.method and "hybrid" not in own.method
    assert quick.solver == own.solver and gap(own, quick) < 1e-10
    assert own.krylov_iterations < quick.krylov_iterations < 30


@pytest.mark.parametrize("unit", [1e-12, 1e7])
def test_single_precision_leaves_no_trace_in_any_units(unit, monkeypatch):
    """Poiseuille's flow lies in the space, so only round-off is left."""
    precisions, make = [], hybrid.cellwise_cholesky
    monkeypatch.setattr(hybrid, "cellwise_cholesky", lambda *given: precisions.append(given[-1]) or make(*given))
    exact = ExactSolution((f"y*({unit} - y) + z*({unit} - z)", 0, 0), "-4*x")
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact, traction=2), fd.CubeMesh(4, 4, 4, unit))
    assert precisions == [True]
    assert fsa.errors(solution).gradient < 1e-11 * norm(fd.grad(solution.velocity), 2)


def test_a_factorisation_that_single_precision_cannot_bear_is_done_again(monkeypatch):
    problem, mesh = problem_of("burstedde"), fd.UnitCubeMesh(4, 4, 4)
    expected, precisions, make = fsa.solve(problem, mesh), [], hybrid.cellwise_cholesky
    monkeypatch.setattr(hybrid, "cellwise_cholesky", lambda *given: precisions.append(given[-1]) or make(*given))
    monkeypatch.setattr(choice, "_SINGLE_GAMMA", 1e11)
    again = fsa.solve(problem, mesh)
    assert gap(expected, again) < 1e-10 and precisions == [True, False]
    assert expected.method == "augmented-lagrangian, hybrid, single precision" and expected.attempts == ()
    assert expected.linear_solver == "cg, hybrid (own Cholesky in single precision)"
    assert again.method == "augmented-lagrangian, hybrid"
    assert again.linear_solver == "cg, hybrid (own Cholesky in double precision)"
    assert again.attempts == ((expected.method, True, "the matrix is not positive definite"),)


@both
def test_the_residual_keeps_its_digits_on_cells_that_are_flat_either_way():
    """Poiseuille's flow, on cells with aspect ratios over 5,000."""
    mesh = fd.UnitSquareMesh(20, 20)
    mesh.coordinates.dat.data[:] **= 3.5
    solution = fsa.solve(fsa.StokesProblem(boundary={1: fsa.FlowRate(1), 2: fsa.Pressure(0)}), mesh)
    assert fsa.point_values(solution, [(0.5, 0.5)]).pressure[0] == pytest.approx(6, rel=1e-8)


@both
@pytest.mark.parametrize("length, is_spoilt", [(1e-4, False), (1e-5, False), (2e-6, True), (7.0, False)])
def test_round_off_on_flat_cells_is_taken_out_of_the_pressure_or_warned_of(length, is_spoilt):
    mesh = fd.RectangleMesh(50, 12, length, 1e-3)
    problem = fsa.StokesProblem(1e-3, boundary={1: fsa.FlowRate(1e-9), 2: fsa.Pressure(0)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.StokesWarning)
        solution = fsa.solve(problem, mesh, 3)
    exact = 12e-3 * (length - fd.SpatialCoordinate(mesh)[0])
    miss = norm(solution.pressure - exact, 6) / norm(exact - 6e-3 * length, 6)
    shares = [float(share) for share in re.findall(r"pressure field by a share of (\S+)", str(solution.warnings))]
    assert (miss > 1e-4) == is_spoilt and len(shares) == is_spoilt
    assert miss < 0.02 and all(miss / 3 < share < 2 * miss for share in shares)


@both
def test_multigrid_takes_few_iterations_on_flat_cells_and_names_them_if_it_is_stopped():
    problem, mesh = fsa.StokesProblem(force=(0, "x")), fd.MeshHierarchy(fd.RectangleMesh(16, 16, 40, 1), 2)[-1]
    direct, multigrid = (fsa.solve(problem, mesh, 1, solver=solver) for solver in ("direct", "multigrid"))
    assert multigrid.krylov_iterations < 40
    assert norm(multigrid.velocity - direct.velocity, 2) < 1e-9 * norm(direct.velocity, 2)
    with pytest.raises(fd.ConvergenceError, match='40 times as long.*solver="direct"'):
        fsa.solve(problem, mesh, 1, solver="multigrid", solver_parameters={"ksp_max_it": 1})


@pytest.mark.parametrize("is_refined", [*on_both(False), pytest.param(True, marks=pytest.mark.slow)])
def test_auto_iterates_on_flat_tetrahedra_that_are_too_many_to_factorise(is_refined, monkeypatch):
    mesh = fsa.refine(fd.BoxMesh(4, 4, 2, 200, 200, 1)) if is_refined else fd.BoxMesh(6, 6, 3, 200, 200, 1)
    problem = fsa.StokesProblem(boundary={1: fsa.Pressure(1), 2: fsa.Pressure(0)})
    direct = fsa.solve(problem, mesh)
    monkeypatch.setenv(MEMORY_VARIABLE, "0.1")
    iterated = fsa.solve(problem, mesh)
    assert (iterated.solver, direct.solver) == ("multigrid", "augmented-lagrangian")
    assert iterated.krylov_iterations < 300
    assert norm(iterated.velocity - direct.velocity, 6) < 1e-8 * norm(direct.velocity, 6)


@both
def test_auto_factorises_if_multigrid_fails_and_the_factors_fit(monkeypatch):
    monkeypatch.setattr(choice, "_SLOW_BYTES", 0)
    monkeypatch.setitem(cycle.PARAMETERS, "ksp_max_it", 1)
    solution = fsa.solve(fsa.StokesProblem(boundary={1: fsa.Pressure(1), 2: fsa.Pressure(0)}), fd.UnitCubeMesh(3, 3, 3))
    assert solution.solver == "augmented-lagrangian"
    assert [each.method for each in solution.attempts if each.failed] == ["multigrid"]


@both
@pytest.mark.parametrize("penalty", [0.01, 0.5])
def test_the_hybrid_does_not_hide_too_small_a_penalty(penalty, monkeypatch):
    monkeypatch.setattr(choice, "HYBRID_BYTES", 0)
    with pytest.raises(fd.ConvergenceError, match="too small"):
        fsa.solve(problem_of("smooth"), fd.UnitSquareMesh(4, 4), 4, penalty=penalty)


@pytest.mark.parallel(2)
def test_multigrid_on_an_adaptive_hierarchy():
    problem = problem_of("lshape")
    direct, multigrid = (
        fsa.adapt(problem, fsa.initial_mesh(problem.exact), max_dofs=50_000, solver=solver, verbose=False)
        for solver in ("direct", "multigrid")
    )
    assert [r.dofs for r in multigrid.records] == [r.dofs for r in direct.records]
    assert multigrid.records[-1].estimate == pytest.approx(direct.records[-1].estimate, rel=1e-7)
    assert multigrid.solution.solver == "multigrid" and multigrid.solution.krylov_iterations < 150


@both
def test_flow_between_two_open_rims_has_no_stream_function_and_falls_back():
    exact = ExactSolution(("1 + y", "x^2"), "x")
    mesh = fsa.read_mesh(ROOT / "examples" / "cylinder.msh", order=1)
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact, traction=["outlet", "cylinder"]), mesh)
    errors = fsa.errors(solution)
    assert solution.solver == "augmented-lagrangian"
    (passed_over,) = (attempt for attempt in solution.attempts if attempt.method == "stream-function")
    assert not passed_over.failed and "no single-valued stream function" in passed_over.reason
    assert errors.energy < 1e-9 and errors.pressure_l2 < 1e-8


@both
def test_a_source_in_a_hole():
    source = ExactSolution(("x/(x^2 + y^2)", "y/(x^2 + y^2)"))
    mesh = fsa.read_mesh(ROOT / "examples" / "cylinder.msh", order=1)
    solution = fsa.solve(fsa.StokesProblem.from_exact(source), mesh)
    assert fsa.flux(solution, "cylinder") == pytest.approx(-2 * np.pi, rel=1e-12)
    assert 2 < fsa.estimate(solution).total / fsa.errors(solution).energy < 10
    with pytest.raises(ValueError, match="single-valued"):
        fsa.stream_function(solution)


@both
def test_a_duct_a_thousand_times_as_long_as_wide():
    """Its inf-sup constant is so small that Uzawa's update of the pressure would take thousands of steps."""
    exact = ExactSolution(("y*(1 - y) + z*(1 - z)", 0, 0), "4*(1000 - x)")
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact, traction=2), fd.BoxMesh(100, 1, 1, 1000, 1, 1))
    assert fsa.errors(solution).gradient < 1e-8 * norm(fd.grad(solution.velocity), 4)


@pytest.mark.quick
@both
def test_auto_heeds_the_memory(monkeypatch):
    problem, mesh = problem_of("smooth"), fd.UnitSquareMesh(8, 8)
    assert fsa.solve(problem, fsa.refine(mesh)).solver == "stream-function"
    monkeypatch.setenv(MEMORY_VARIABLE, "1e-4")
    assert fsa.solve(problem, fsa.refine(mesh)).solver == "multigrid"
    assert fsa.solve(problem, fd.UnitSquareMesh(16, 16)).solver == "multigrid"


@both
def test_options_reach_petsc(monkeypatch):
    problem, mesh = problem_of("smooth"), fd.UnitSquareMesh(4, 4)
    default = fsa.solve(problem, mesh)
    iterative = fsa.solve(problem, mesh, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi"})
    assert iterative.krylov_iterations > 20 * default.krylov_iterations and gap(default, iterative) < 1e-10
    assert (
        gap(
            default, fsa.solve(problem, mesh, solver_parameters={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
        )
        < 1e-10
    )
    options = {"mine_ksp_type": "cg", "mine_pc_type": "none", "mine_ksp_max_it": 1}
    for key, value in options.items():
        PETSc.Options()[key] = value
    try:
        with pytest.raises(fd.ConvergenceError, match="after 1 iterations"):
            fsa.solve(problem, mesh, options_prefix="mine")
    finally:
        for key in options:
            del PETSc.Options()[key]


@pytest.mark.quick
@both
def test_a_prefix_changes_the_algorithm_only_with_options_under_it(monkeypatch):
    monkeypatch.setattr(choice, "HYBRID_BYTES", 0)
    monkeypatch.setattr(choice, "HYBRID_DEGREE", 1)
    problem, mesh = problem_of("smooth"), fd.UnitSquareMesh(4, 4)
    options = {"ours_ksp_type": "cg", "ours_pc_type": "jacobi", "ours_ksp_rtol": 1e-8}
    for key, value in options.items():
        PETSc.Options()[key] = value
    try:
        default, unused, used = (fsa.solve(problem, mesh, options_prefix=prefix) for prefix in (None, "our", "ours"))
    finally:
        for key in options:
            del PETSc.Options()[key]
    assert unused.method == default.method == "stream-function, hybrid"
    assert (unused.linear_solver, unused.krylov_iterations) == (default.linear_solver, default.krylov_iterations)
    assert (used.method, used.linear_solver) == ("stream-function", "cg, jacobi") and gap(default, used) < 1e-10
    assert "options for PETSc" in used.attempts[0].reason


@both
def test_a_solution_names_the_method_that_failed_and_the_one_that_ran(monkeypatch):
    monkeypatch.setattr(choice, "HYBRID_BYTES", 0)
    monkeypatch.setattr(choice, "HYBRID_DEGREE", 1)
    monkeypatch.setattr(hybrid, "_MOST_ITERATIONS", 1)
    mesh = fd.UnitSquareMesh(4, 4)
    solution = fsa.solve(problem_of("smooth"), mesh)
    (attempt,) = solution.attempts
    assert attempt.method == "stream-function, hybrid" and attempt.failed and "did not converge" in attempt.reason
    assert solution.method == "stream-function"
    assert solution.linear_solver == f"preonly, cholesky ({'cholmod' if mesh.comm.size == 1 else 'mumps'})"
    outside = fsa.Solution.from_velocity(solution.problem, solution.velocity)
    assert (outside.method, outside.linear_solver, outside.attempts) == ("external", "", ())


@both
def test_a_solution_says_why_it_is_or_is_not_from_multigrid(monkeypatch):
    problem, mesh = problem_of("smooth"), fd.UnitSquareMesh(4, 4)
    small = fsa.solve(problem, mesh, solver="multigrid")
    assert small.method == "stream-function" and small.attempts[0][:2] == ("multigrid", False)
    assert "its own coarsest level" in small.attempts[0].reason
    monkeypatch.setenv(MEMORY_VARIABLE, "1e-5")
    forced = fsa.solve(problem, fsa.refine(mesh))
    assert (forced.method, forced.linear_solver) == ("multigrid", "cg, mg (2 levels, own patch smoother)")
    assert forced.attempts[0][:2] == ("direct", False) and "1e-05 GB that can be used" in forced.attempts[0].reason
    replaced = fsa.solve(problem, fsa.refine(mesh), solver_parameters={"mg_levels_pc_type": "redundant"})
    assert replaced.linear_solver == "cg, mg"


def test_stages_show_in_the_log():
    program = (
        "import firedrake, firedrake_stokes_apost as fsa, manufactured\n"
        "exact = manufactured.get('smooth')\n"
        "solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact))\n"
        "fsa.estimate(solution), solution.pressure"
    )
    log = run([sys.executable, "-c", program, "-log_view"]).stdout
    assert all(f"Stokes{name}" in log for name in ("Load", "Matrix", "Factor", "Iterate", "Estimate", "Pressure"))


@pytest.mark.quick
def test_the_pressure_waits_until_it_is_asked_for():
    exact = manufactured.get("smooth")
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact))
    fsa.estimate(solution)
    assert "pressure" not in solution.times
    assert solution.pressure is solution.pressure and "pressure" in solution.times
