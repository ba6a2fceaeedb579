"""Open and slip boundaries, data outside the theory, and three classic flows."""

import runpy
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both, norm, on_both, problem_of

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.reports.fields import vorticity
from firedrake_stokes_apost.solvers.solution import flow_of
from manufactured import ExactSolution

# Both have u·n = 0 and no shear on x = 0 and y = 0.
CELLULAR = {
    2: ("sin(2*x)*cos(2*y)", "-cos(2*x)*sin(2*y)"),
    3: ("sin(x)*cos(y)*cos(z)", "cos(x)*sin(y)*cos(z)", "-2*cos(x)*cos(y)*sin(z)"),
}
KINDS = {"traction": {"traction": [2, 4]}, "slip": {"slip": [1, 3]}, "mixed": {"traction": [2], "slip": [1, 3]}}
CLASSIC = runpy.run_path(str(ROOT / "benchmarks" / "accuracy.py"))


def cellular(d, kind, viscosity=1.0):
    return fsa.StokesProblem.from_exact(ExactSolution(CELLULAR[d], "5 + cos(x + 2*y)", viscosity), **KINDS[kind])


@pytest.mark.parametrize(
    "d, degree, kind",
    [
        (2, 1, "mixed"),
        (2, 2, "traction"),
        (2, 2, "slip"),
        *on_both(2, 2, "mixed"),
        (2, 3, "mixed"),
        *on_both(3, 1, "mixed"),
        pytest.param(3, 2, "mixed", marks=pytest.mark.slow),
    ],
)
def test_open_and_slip_boundaries_converge_with_a_robust_effectivity(d, degree, kind):
    meshes = [fd.UnitSquareMesh(n, n) for n in (16, 32)] if d == 2 else [fd.UnitCubeMesh(n, n, n) for n in (4, 8)]
    # The pressure stays as μ falls, so it grows to a million times the viscous stress.
    sweep = fsa.viscosity_study(cellular(d, kind), [1, 1e3, 1e-6], degree, mesh=meshes[0]).records
    coarse, (fine,) = sweep[0], fsa.p_study(cellular(d, kind), [degree], mesh=meshes[1]).records
    assert np.log2(coarse.error / fine.error) == pytest.approx(degree, abs=0.1) and fine.error < 2 * fine.h**degree
    assert 2 < fine.effectivity < min(15, 1.05 * coarse.effectivity)
    assert [row.effectivity for row in sweep] == pytest.approx([coarse.effectivity] * 3, rel=1e-5)
    # With a traction, the pressure keeps its constant 5.
    assert np.log2(coarse.pressure_l2_error / fine.pressure_l2_error) > degree - 0.3


def test_the_traction_term_sees_a_force_that_no_other_does():
    """A constant force along an open side has no curl, and the field of zero has no jumps."""
    mesh = fd.UnitSquareMesh(4, 4)
    problem = fsa.StokesProblem(2.0, (3, 0), {4: fsa.Traction()})
    rest = fsa.Solution.from_velocity(problem, fd.Function(fd.FunctionSpace(mesh, "BDM", 2)))
    for estimator in ("babuska-suri", "nedelec"):
        with pytest.warns(fsa.StokesWarning, match="does not seem to be a Galerkin solution"):
            estimate = fsa.estimate(rest, estimator)
        assert estimate.total**2 - estimate.terms["distance"] ** 2 == pytest.approx((0.25 / 2) ** 3 * 3**2 / 2)


@both
@pytest.mark.parametrize("length", [4, 1000])
def test_poiseuille_with_an_outflow_is_exact(length):
    mesh = fd.RectangleMesh(20, 3, length, 1)
    problem = fsa.StokesProblem(0.5, boundary={1: fsa.Velocity(("y*(1 - y)", 0)), 2: fsa.Traction((0, 0))})
    solution = fsa.solve(problem, mesh, 2)
    errors = fsa.errors(solution, ExactSolution(("y*(1 - y)", 0), f"2*mu*({length} - x)", 0.5))
    size = norm(fd.grad(solution.velocity), 4)
    assert errors.energy < 1e-11 * size and fsa.estimate(solution).total < 1e-9 * size
    assert errors.pressure_l2 < 1e-11 * norm(solution.pressure, 4)
    assert [fsa.flux(solution, tag) for tag in (1, 2, 3)] == pytest.approx([-1 / 6, 1 / 6, 0], abs=1e-12)
    assert fsa.boundary_force(solution, "on_boundary")[0] == pytest.approx(length)  # both walls, and neither end
    assert fsa.boundary_force(solution, 3) == pytest.approx([0.5 * length, -0.5 * length**2], rel=1e-9)
    values = fsa.point_values(solution, [[0, 0], [length / 2, 1 / 3], [0.7, 0.45]])
    assert values.velocity[:, 0] == pytest.approx([0, 2 / 9, 0.45 * 0.55], abs=1e-11)
    assert values.pressure == pytest.approx([length, length / 2, length - 0.7], rel=1e-10)
    with pytest.raises(ValueError, match="outside the mesh"):
        fsa.point_values(solution, [[1, 1.001]])


@pytest.mark.quick
@both
def test_forces_use_the_symmetric_stress_and_balance_the_body_force():
    solution = fsa.solve(fsa.StokesProblem.from_exact(ExactSolution(("y", "2*x"), 0, 3.0)), fd.UnitSquareMesh(2, 2))
    assert fsa.boundary_force(solution, 3) == pytest.approx([9, 0], abs=1e-11)
    driven = fsa.solve(fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(3, 3))
    assert fsa.boundary_force(driven, "on_boundary") == pytest.approx([0, 0.5], abs=1e-13)


@both
@pytest.mark.parametrize(
    "boundary, cause",
    [
        ({"outlett": fsa.Traction()}, r"not in the mesh. Did you mean 'outlet'.*'lid' \(tag 3\)"),
        ({9: fsa.FreeSlip()}, "9 is not in the mesh"),
        ({"diagonal": fsa.FreeSlip()}, "interior facets only.*'outlet'"),
        ({4: fsa.FreeSlip()}, "interior facets only"),
        ({"ends": fsa.FreeSlip(), "outlet": fsa.Traction()}, "'ends' and 'outlet' share facets"),
    ],
)
def test_bad_boundaries(boundary, cause):
    with pytest.raises(ValueError, match=cause):
        fsa.solve(fsa.StokesProblem(boundary=boundary), fsa.read_mesh(DATA / "square-4.1-ascii.msh"))


def test_a_formula_counts_only_on_its_own_boundary():
    problem = fsa.StokesProblem(boundary={4: fsa.Velocity(("x*(1 - x)*sqrt(2*y - 1)", 0))})
    same = fsa.StokesProblem(boundary={4: fsa.Velocity(("x*(1 - x)", 0))})
    first, second = (fsa.estimate(fsa.solve(p, fd.UnitSquareMesh(4, 4))).total for p in (problem, same))
    assert first == pytest.approx(second, rel=1e-12)


@both
@pytest.mark.parametrize(
    "boundary, jumps",
    [
        ({4: fsa.Velocity((1, 0))}, True),
        ({"on_boundary": fsa.Velocity(("conditional(y >= 1, 1, 0)", 0))}, True),
        ({1: fsa.Velocity((1, 1)), 2: fsa.Traction(), "on_boundary": fsa.FreeSlip()}, True),
        ({1: fsa.Velocity((1, 0)), 2: fsa.Traction(), "on_boundary": fsa.FreeSlip()}, False),
        ({4: fsa.Velocity(("x*(1 - x)", 0))}, False),
    ],
)
def test_jumps_in_the_boundary_velocity_are_found(boundary, jumps):
    solution = fsa.solve(fsa.StokesProblem(boundary=boundary), fd.UnitSquareMesh(4, 4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = fsa.estimate(solution)
    assert any("infinite energy" in str(w.message) for w in caught) == bool(estimate.warnings) == jumps


def step_field(mesh):
    step = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.sign(fd.SpatialCoordinate(mesh)[0] - 0.5))
    return fd.as_vector([0, step])


STEPS = {
    "piecewise": (0, "Piecewise((-1, x < 0.5), (1, True))"),
    "quotient": (0, "(x - 0.5)/abs(x - 0.5)"),
    "inverse quotient": (0, "abs(x - 0.5)/(x - 0.5)"),
    "root of a square": (0, "sqrt((x - 0.5)^2)/(x - 0.5)"),
    "conditional": lambda mesh: fd.as_vector([0, fd.conditional(fd.SpatialCoordinate(mesh)[0] <= 0.5, -1, 1)]),
    "field": step_field,
}


@both
@pytest.mark.parametrize("form", STEPS)
def test_a_force_that_jumps_on_facets_gets_its_term(form):
    rest = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "BDM", 2))
    solution = fsa.Solution.from_velocity(fsa.StokesProblem(2.0, STEPS[form]), rest)
    with pytest.warns(fsa.StokesWarning, match=r"not in H\(curl\)") as caught:
        estimate = fsa.estimate(solution)
    assert len(caught) == 1
    assert [estimate.terms["tan_delta"] ** 2, estimate.total**2] == pytest.approx(
        [(0.25 / 2) ** 3 * 2**2 / 2.0] * 2, rel=1e-6
    )


@pytest.mark.parametrize("force", [(0, "sign(y - 0.5)"), (0, "conditional(x < 0.4, 0, x - 0.4)"), (0, "abs(x - 0.4)")])
def test_a_force_in_h_curl_gets_no_warning(force):
    assert not fsa.estimate(fsa.solve(fsa.StokesProblem(force=force), fd.UnitSquareMesh(4, 4))).warnings


@pytest.mark.parametrize("cells, message", [(4, r"H\(curl\)"), (5, "may jump inside")])
def test_eta_is_not_falsely_small_for_a_force_that_jumps(cells, message):
    """The exact flow is piecewise quadratic, with f = (0, ∓2). The scheme has it only at p = 2 on an even mesh."""
    exact = ExactSolution((0, "conditional(x < 0.5, -(x - 0.5)^2, (x - 0.5)^2)"))
    for degree in (1, 2) if cells % 2 else (1,):
        solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(cells, cells), degree)
        with pytest.warns(fsa.StokesWarning, match=message):
            assert fsa.estimate(solution).total > max(fsa.errors(solution).energy, 1e-2)


def test_a_force_that_jumps_across_a_periodic_seam():
    rest = fd.Function(fd.FunctionSpace(fd.PeriodicUnitSquareMesh(4, 4, direction="x"), "BDM", 2))
    solution = fsa.Solution.from_velocity(fsa.StokesProblem(force=(0, "x")), rest)
    with pytest.warns(fsa.StokesWarning, match=r"not in H\(curl\)"):
        assert fsa.estimate(solution).terms["tan_delta"] ** 2 == pytest.approx((0.25 / 2) ** 3)


def test_quadrature_cannot_excuse_a_large_imbalance():
    boundary = {1: fsa.Velocity(("conditional(0.3 < y < 0.7, 1, 0)", 0)), 2: fsa.Velocity((0.15, 0))}
    with pytest.raises(ValueError, match="inflow 0.4 and outflow 0.15 do not balance"):
        fsa.solve(fsa.StokesProblem(boundary=boundary), fd.UnitSquareMesh(4, 4))


def test_a_baffle_is_not_silently_dropped(tmp_path):
    text = (DATA / "square-2.2-ascii.msh").read_text(encoding="utf-8")
    (tmp_path / "baffle.msh").write_text(text.replace(" 1 2 4 5 ", " 1 2 3 5 "), encoding="utf-8")
    with pytest.warns(fsa.StokesWarning, match="'lid'.*also has interior facets"):
        fsa.solve(fsa.StokesProblem(), fsa.read_mesh(tmp_path / "baffle.msh"))


def test_a_branch_cut_in_the_force_is_found():
    solution = fsa.solve(fsa.StokesProblem(force=("atan2(y - 0.4, x - 2)", 0)), fd.UnitSquareMesh(4, 4))
    with pytest.warns(fsa.StokesWarning, match="may jump inside 8 cells"):
        fsa.estimate(solution)


@both
def test_buoyant_square():
    """scikit-fem's example 30 gives 0.162/128."""
    assert CLASSIC["buoyant_square"]() == pytest.approx(0.162 / 128, abs=1e-6)


def test_lid_driven_cavity():
    """Published: 0.1000763 in the main vortex, and 2.227e-6 in the first corner eddies."""
    main, *eddies = CLASSIC["cavity"]()
    assert main == pytest.approx(-0.1000763, abs=1e-5) and eddies == pytest.approx([2.227e-6] * 2, rel=0.02)


@both
def test_drag_on_a_cylinder():
    """Curved Taylor–Hood elements of degree 5 in NGSolve give 132.357."""
    drag, lift = CLASSIC["cylinder"]()
    assert drag == pytest.approx(132.357, rel=1e-3) and abs(lift) < 1e-2


@both
def test_the_stream_function_gives_the_velocity():
    solution = fsa.solve(fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(6, 6), 3)
    psi = fsa.stream_function(solution)
    assert norm(fd.as_vector([psi.dx(1), -psi.dx(0)]) - solution.velocity) < 1e-14


@both
def test_vtk_reads_back_the_flow(folder):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

    def read(name):
        parallel = fd.COMM_WORLD.size > 1
        reader = vtkXMLPUnstructuredGridReader() if parallel else vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(folder / name / f"{name}_0.{'p' * parallel}vtu"))
        reader.Update()
        grid, data = reader.GetOutput(), reader.GetOutput().GetPointData()
        arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
        return grid, vtk_to_numpy(grid.GetPoints().GetData()).T, arrays

    exact = ExactSolution(("x^2 + y^2", "-2*x*y"), "x*y - 1/4")
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact), fd.UnitSquareMesh(3, 3))
    estimate = fsa.estimate(solution)
    estimate.indicators.interpolate(fd.SpatialCoordinate(solution.mesh)[0])
    fsa.write_vtk(folder / "flow.pvd", solution, estimate, fsa.reconstruct(solution))
    fd.COMM_WORLD.barrier()
    grid, (x, y, _), arrays = read("flow")
    assert grid.GetCell(0).GetNumberOfPoints() == 6 and grid.GetNumberOfCells() >= 18
    assert pytest.approx(np.array([x**2 + y**2, -2 * x * y, 0 * x]), abs=1e-11) == arrays["velocity"].T
    assert arrays["pressure"] == pytest.approx(x * y - 1 / 4, abs=1e-10)
    assert arrays["vorticity"] == pytest.approx(-4 * y, abs=1e-10)
    assert pytest.approx(np.array([2 * x, 0 * x, -2 * x]), abs=1e-10) == arrays["strain_rate"].T[[0, 1, 4]]
    ids = [[grid.GetCell(c).GetPointId(k) for k in range(3)] for c in range(grid.GetNumberOfCells())]
    assert arrays["indicator"][ids].mean(axis=1) == pytest.approx(x[ids].mean(axis=1))
    _, (x, y, _), arrays = read("flow-reconstruction")
    assert pytest.approx(np.array([x**2 + y**2, -2 * x * y, 0 * x]), abs=1e-11) == arrays["reconstruction"].T
    layered = fsa.StokesProblem("conditional(x < 1/3, 1, 1e6)*exp(9*y)")
    fsa.write_vtk(folder / "layers.pvd", fsa.solve(layered, solution.mesh))
    fd.COMM_WORLD.barrier()
    _, (x, y, _), arrays = read("layers")
    is_stiff = np.repeat(x.reshape(-1, 6).mean(axis=1) > 1 / 3, 6)
    assert arrays["viscosity"] == pytest.approx(np.where(is_stiff, 1e6, 1) * np.exp(9 * y), rel=1e-8)
    with pytest.raises(ValueError, match="cannot write"):
        fsa.write_vtk(ROOT / "setup.cfg" / "flow.pvd", solution)


def test_vorticity_in_3d():
    problem = problem_of("burstedde")
    solution = fsa.solve(problem, fsa.initial_mesh(problem.exact), 1)
    found = vorticity(flow_of(solution))
    assert norm(found - fd.curl(solution.velocity), 2) < 1e-11 < norm(found, 2)
