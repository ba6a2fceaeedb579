"""Periodic meshes and regions: read, refined, rebalanced and solved on."""

import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, both, needs_netgen, norm, on_both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.periodic import periods
from firedrake_stokes_apost.meshes.refine.refinement import advance
from firedrake_stokes_apost.meshes.regions import Regions
from manufactured import ExactSolution

CHANNEL = DATA / "periodic-4.1-ascii.msh"
LAYERS = fsa.StokesProblem({"lower": 1, "upper": 3}, boundary={"top": fsa.Velocity((2, 0))})


def towards(mesh, point):
    """Marks the cells nearest to a point."""
    geometry = Geometry(mesh)
    return geometry.cell_function(np.linalg.norm(geometry.vertices - point, axis=2).min(axis=1) < 1e-9)


def volumes(mesh):
    geometry = Geometry(mesh)
    return {key: mesh.comm.allreduce(geometry.volume[cells].sum()) for key, cells in Regions(geometry).groups().items()}


@pytest.mark.parametrize("kind", ["2.2-ascii", "2.2-binary", "4.0-ascii", "4.1-binary", *on_both("4.1-ascii")])
def test_two_layers_in_a_channel_from_gmsh(kind):
    """Couette's flow, with a shear stress of 3."""
    mesh = fsa.read_mesh(DATA / f"periodic-{kind}.msh", periodic=True)
    for _ in range(5):  # on two ranks, this also rebalances
        mesh = advance(mesh, towards(mesh, (2, 0.5)))
    solution = fsa.solve(LAYERS, fsa.refine(mesh), solver="multigrid")
    assert volumes(solution.mesh) == pytest.approx({"lower": 1, "upper": 1, "all": 2})
    assert fsa.point_values(solution, [(0, 0.25), (1.9, 0.75)]).velocity[:, 0] == pytest.approx([0.75, 1.75])
    assert fsa.boundary_force(solution, "bottom") == pytest.approx((6, 0), abs=1e-9)
    assert fsa.estimate(solution).total < 1e-9 and not solution.warnings


@both
@pytest.mark.parametrize(
    "make, shifts",
    [
        (lambda: fsa.read_mesh(DATA / "periodic-hexagon.msh", periodic=True), [1, 1]),
        (lambda: fsa.read_mesh(DATA / "periodic-cube.msh", periodic=True), [1, 1]),
        (lambda: fd.PeriodicRectangleMesh(3, 6, 5e5, 1e6), [5e5, 1e6]),
        (lambda: fd.PeriodicUnitCubeMesh(3, 3, 3), [1, 1, 1]),
    ],
)
def test_cells_keep_their_shape_across_the_seam(make, shifts):
    mesh = make()
    first = Geometry(mesh)
    for _ in range(8 if first.dimension == 2 else 2):
        mesh = advance(mesh, towards(mesh, np.zeros(first.dimension)))
    last = Geometry(mesh)
    last.check_domain()
    assert np.linalg.norm(periods(last), axis=1) == pytest.approx(shifts) and last.cell_count > first.cell_count + 50
    (before, size), (after, same) = (
        (min(mesh.comm.allgather((g.volume / g.diameter**g.dimension).min())), mesh.comm.allreduce(g.volume.sum()))
        for g in (first, last)
    )
    # Bisection alone takes an equilateral triangle to a third of this measure.
    assert same == pytest.approx(size, rel=1e-13) and after > before / 5


@both
def test_an_adaptive_run_does_not_see_the_seam():
    """The same peak, on the seam and half a period from it."""

    def run(shift):
        problem = fsa.StokesProblem(force=(0, f"exp(20*(cos(2*pi*(x - {shift})) - 1) - 400*(y - 0.4)^2)"))
        mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
        first = last = fsa.estimate(fsa.solve(problem, mesh))
        for _ in range(5):
            mesh = advance(mesh, fsa.mark(last, 0.3, "maximum"))
            last = fsa.estimate(fsa.solve(problem, mesh))
        return first.total, Geometry(mesh).cell_count, last.total

    (first, cells, last), shifted = run("0"), run("1/2")
    assert (cells, last) == pytest.approx(shifted[1:], rel=1e-6)
    assert last < first / 20


def test_a_function_is_carried_across_the_seam():
    mesh = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    x, y = fd.SpatialCoordinate(mesh)
    viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < 0.25, 100, 1))
    fine = fsa.refine(fsa.refine(mesh, towards(mesh, (0, 0.5))))
    ours, theirs = (
        fsa.solve(fsa.StokesProblem(mu, (1, 0)), fine) for mu in (viscosity, "conditional(x < 1/4, 100, 1)")
    )
    assert norm(ours.velocity - theirs.velocity, 4) < 1e-12 * norm(theirs.velocity, 4)


@pytest.mark.quick
@both
def test_a_condition_on_the_seam_opens_it():
    ends = {"left": fsa.Velocity(("y*(1 - y)", 0)), "right": fsa.Traction()}
    mesh = fsa.refine(fsa.read_mesh(CHANNEL, periodic=True))
    with pytest.warns(fsa.StokesWarning, match="'left' has a condition, so all the mesh's periodic links are ignored"):
        solution = fsa.solve(fsa.StokesProblem(boundary=ends), mesh)
    assert fsa.flux(solution, "right") == pytest.approx(1 / 6) and volumes(solution.mesh)["upper"] == pytest.approx(1)
    assert not len(periods(Geometry(fsa.refine(mesh, fsa.mark(fsa.estimate(solution))))))
    assert not len(periods(Geometry(fsa.read_mesh(CHANNEL, periodic=False))))


@both
@pytest.mark.parametrize("family", ["DG", "CG"])
def test_functions_on_a_joined_mesh_go_with_it_when_the_seam_opens(family):
    """The force and the viscosity make u = (y(1 − y), 0) with no pressure."""
    mesh = fsa.refine(fsa.read_mesh(CHANNEL, periodic=True))
    y = fd.SpatialCoordinate(mesh)[1]
    force = fd.Function(fd.VectorFunctionSpace(mesh, family, 1)).interpolate(fd.as_vector([4 + 0 * y, 0]))
    viscosity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(2)
    ends = {"left": fsa.Velocity(fd.as_vector([y * (1 - y), 0])), "right": fsa.Traction()}
    problem = fsa.StokesProblem(viscosity, force, boundary=ends, stress="gradient")
    with pytest.warns(fsa.StokesWarning, match="periodic=False") as caught:
        solution = fsa.solve(problem, mesh)
        finer = fsa.solve(problem, fsa.refine(solution.mesh))
    assert any("both sides have the values of one" in str(w.message) for w in caught) == (family == "CG")
    for found in (solution, finer):
        values = fsa.point_values(found, [(0.01, 0.5), (1.99, 0.25)])
        assert values.velocity[:, 0] == pytest.approx([1 / 4, 3 / 16]) and abs(values.pressure).max() < 1e-9
    assert fsa.boundary_force(solution, "left") == pytest.approx([0, 0], abs=1e-9)
    with pytest.raises(fsa.InputError, match="lives on another mesh"):
        fsa.solve(problem, fsa.read_mesh(CHANNEL, periodic=False))


@both
def test_sides_are_joined_in_silence_only_on_request():
    def under_the_lid(mesh):
        solution = fsa.solve(fsa.StokesProblem(boundary={"top": fsa.Velocity((1, 0))}), mesh)
        return fsa.point_values(solution, [(1, 0.5)]).velocity[0, 0]

    with pytest.warns(fsa.StokesWarning, match="are joined.*periodic=False.*periodic=True"):
        unasked = fsa.read_mesh(CHANNEL)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fsa.StokesWarning)
        joined, apart = (fsa.read_mesh(CHANNEL, periodic=periodic) for periodic in (True, False))
        fsa.read_mesh(DATA / "square-4.1-ascii.msh")
    assert [under_the_lid(unasked), under_the_lid(joined)] == pytest.approx([0.5, 0.5])  # Couette's flow
    assert under_the_lid(apart) == pytest.approx(-0.247322958)  # a cavity's, as the first release gave it
    with pytest.raises(fsa.InputError, match="periodic is true, but it has no periodic links"):
        fsa.read_mesh(DATA / "square-4.1-ascii.msh", periodic=True)


@both
@pytest.mark.parametrize(
    "velocity, pressure, name", [(("x", "-y"), 0, "velocity"), (("y*(1 - y)", 0), "-2*x", "pressure")]
)
def test_an_exact_flow_that_does_not_repeat_opens_the_seam(velocity, pressure, name):
    mesh, problem = (
        fsa.read_mesh(CHANNEL, periodic=True),
        fsa.StokesProblem.from_exact(ExactSolution(velocity, pressure)),
    )
    with pytest.warns(fsa.StokesWarning, match=f"the exact {name} does not repeat.*periodic=False"):
        errors = fsa.errors(fsa.solve(problem, mesh))
    assert errors.energy < 1e-10 and errors.pressure_l2 < 1e-9
    assert fsa.solve(fsa.StokesProblem.from_exact(ExactSolution(("y*(1 - y)", 0))), mesh).mesh is mesh


@both
@pytest.mark.parametrize("family, order", [("CG", 1), ("CG", 2), ("DG", 2)])
def test_a_ring_that_is_wrapped_from_a_periodic_mesh_is_refined(family, order):
    strip = fd.PeriodicRectangleMesh(12, 2, 2 * np.pi, 1, direction="x")
    angle, height = fd.SpatialCoordinate(strip)
    space = fd.VectorFunctionSpace(strip, family, order, variant="equispaced")
    mesh = fd.Mesh(fd.Function(space).interpolate((1 + height) * fd.as_vector([fd.cos(angle), fd.sin(angle)])))
    area, uniform = fd.assemble(1 * fd.dx(mesh)), fsa.refine(mesh)
    for fine in (uniform, advance(advance(mesh, towards(mesh, (1, 0))), None)):
        Geometry(fine).check_domain()
        assert fd.assemble(1 * fd.dx(fine)) == pytest.approx(area, rel=1e-12)
        assert fd.assemble(1 * fd.ds(fine)) == pytest.approx(6 * np.pi, rel=0.012)  # so the seam is still closed
    assert Geometry(uniform).cell_count == 192


@both
@pytest.mark.parametrize("use", [fsa.refine, lambda mesh: fsa.solve(fsa.StokesProblem(), mesh)])
def test_two_cells_across_a_period_are_too_few(use):
    for mesh in (fd.PeriodicUnitSquareMesh(2, 4, direction="x"), fd.PeriodicBoxMesh(2, 3, 3, 1, 1, 1)):
        with pytest.raises(fsa.InputError, match="fewer than three cells across a period"):
            use(mesh)


def test_what_cannot_be_joined_or_is_not_periodic():
    for periodic in (None, True):
        with pytest.warns(fsa.StokesWarning, match="links are ignored.*turned or mirrored"):
            fsa.read_mesh(DATA / "periodic-sector.msh", periodic=periodic)
    solution = fsa.solve(LAYERS, fsa.read_mesh(CHANNEL, periodic=True))
    with pytest.raises(fsa.InputError, match="'left' is joined to the opposite side.*periodic=False"):
        fsa.boundary_force(solution, "left")
    with pytest.raises(fsa.InputError, match="MeshHierarchy.*periodic=False"):
        fsa.solve(LAYERS, fd.MeshHierarchy(solution.mesh, 1)[-1])
    with pytest.raises(fsa.InputError, match="does not repeat as the periodic mesh does"):
        fsa.errors(solution, ExactSolution(("x", "-y")))
    driven = fsa.StokesProblem.from_exact(ExactSolution(("y*(1 - y)", 0), "-2*x"))
    with pytest.raises(fsa.InputError, match="the exact pressure does not repeat"):
        fsa.errors(fsa.solve(driven, fd.PeriodicUnitSquareMesh(4, 4, direction="x")))
    twisted = fd.PeriodicUnitSquareMesh(4, 4, direction="x")
    twisted.coordinates.dat.data[:, 1] *= 1 + twisted.coordinates.dat.data[:, 0]
    with pytest.raises(fsa.InputError, match="not shifted copies"):
        fsa.solve(fsa.StokesProblem(), twisted)


@both
@needs_netgen
@pytest.mark.parametrize("d", [2, 3])
def test_regions_from_netgen(d):
    from netgen import occ

    lower, upper = (
        occ.Box((0, 0, a), (1, 1, b)) if d == 3 else occ.MoveTo(0, a).Rectangle(1, b - a).Face()
        for a, b in ((0, 0.25), (0.25, 1))
    )
    for shape, name in ((lower, "lower"), (upper, "upper")):
        (shape.solids if d == 3 else shape.faces).name = name
    mesh = fd.Mesh(occ.OCCGeometry(occ.Glue([lower, upper]), dim=d).GenerateMesh(maxh=0.5))
    mesh = advance(advance(mesh, towards(mesh, np.zeros(d))), None)
    assert volumes(mesh) == pytest.approx({"lower": 0.25, "upper": 0.75})


@both
@needs_netgen
def test_a_round_inclusion_from_netgen():
    """Its polygon is warned of, and refinement takes it towards the circle."""
    from netgen import occ

    disc, square = occ.Circle((0.5, 0.5), 0.2).Face(), occ.Rectangle(1, 1).Face()
    disc.name, square.name = "disc", "matrix"
    mesh = fd.Mesh(occ.OCCGeometry(occ.Glue([square - disc, disc]), dim=2).GenerateMesh(maxh=0.15))
    with pytest.warns(fsa.StokesWarning, match="curved interface, .* round region 'disc' by") as caught:
        fsa.solve(fsa.StokesProblem({"disc": 10, "matrix": 1}), mesh)
    share = float(re.search(r"([\d.]+)%", str(caught[0].message))[1]) / 100
    coarse, fine = (1 - volumes(each)["disc"] / (0.04 * np.pi) for each in (mesh, fsa.refine(mesh)))
    assert coarse == pytest.approx(2 * share, rel=0.1) and fine == pytest.approx(coarse / 4, rel=0.1)
