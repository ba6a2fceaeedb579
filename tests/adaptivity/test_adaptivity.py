import contextlib
import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake.mg.utils import get_level
from helpers import DATA, both, by_centre, distorted, needs_netgen, norm, problem_of, single_cell

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.adaptivity.loop import Loop
from firedrake_stokes_apost.adaptivity.records import fitted_rate, last_decade
from firedrake_stokes_apost.adaptivity.stopping import Stopping
from firedrake_stokes_apost.backend.spaces import function_of
from firedrake_stokes_apost.meshes.geometry import cell_vertices, centroids
from firedrake_stokes_apost.meshes.refine.refinement import advance


def indicators(mesh, of_centres):
    return function_of(fd.FunctionSpace(mesh, "DG", 0), of_centres(centroids(cell_vertices(mesh))))


def waves(seed, levels=None):
    def values(centres):
        field = np.sin(centres @ np.random.default_rng(seed).uniform(50, 500, centres.shape[1])) ** 2
        return field if levels is None else np.round(levels * field)

    return values


@pytest.mark.quick
@both
@pytest.mark.parametrize("levels", [None, 3, 1], ids=["distinct", "ties", "ties and zeros"])
@pytest.mark.parametrize("theta", [1e-9, 0.3, 0.5, 0.999])
def test_dorfler_takes_a_smallest_set_and_the_same_on_any_ranks(theta, levels):
    shared, alone = fd.UnitSquareMesh(6, 6), fd.UnitSquareMesh(6, 6, comm=fd.COMM_SELF)
    for seed in range(4):
        eta = indicators(shared, waves(seed, levels))
        squares, marked = by_centre(eta)[1] ** 2, by_centre(fsa.mark(eta, theta))[1]
        needed = np.searchsorted(np.cumsum(np.sort(squares)[::-1]), theta * squares.sum() * (1 - 1e-12)) + 1
        assert marked.sum() == needed and squares @ marked >= theta * squares.sum() * (1 - 1e-12)
        assert (marked == by_centre(fsa.mark(indicators(alone, waves(seed, levels)), theta))[1]).all()


@both
def test_round_off_does_not_break_ties():
    mesh = fd.UnitSquareMesh(4, 4)
    marks = [by_centre(fsa.mark(indicators(mesh, lambda c, s=s: 1 + 1e-14 * waves(s)(c)), 0.5))[1] for s in range(3)]
    assert marks[0].sum() == 16 and (marks == marks[0]).all()


@pytest.mark.quick
@both
def test_marking_at_its_edges():
    mesh = fd.UnitSquareMesh(3, 3)
    wide = indicators(mesh, lambda c: 10.0 ** (-200 * c[:, 0]) * (c[:, 1] > 1 / 3))
    assert (by_centre(fsa.mark(wide, 1))[1] == (by_centre(wide)[1] > 0)).all()
    assert not by_centre(fsa.mark(indicators(mesh, lambda c: 0 * c[:, 0])))[1].any()
    assert by_centre(fsa.mark(indicators(single_cell(2), lambda c: c[:, 0])))[1].tolist() == [1]  # an empty rank
    eta = indicators(mesh, waves(0))
    values = by_centre(eta)[1]
    assert (by_centre(fsa.mark(eta, 0.6, "maximum"))[1] == (values >= 0.6 * values.max())).all()
    for bad in (0, 1.1, np.nan):
        with pytest.raises(ValueError, match="theta"):
            fsa.mark(eta, bad)
    with pytest.raises(ValueError, match="finite"):
        fsa.mark(indicators(mesh, lambda c: np.where(c[:, 0] < 0.2, np.nan, 1)))


@both
@pytest.mark.parametrize("uniform", [False, True])
def test_refinement_follows_moved_coordinates_and_makes_a_hierarchy(uniform):
    mesh = distorted(fd.UnitSquareMesh(3, 3), 0.05)
    mesh.coordinates.dat.data[:] *= 1e-3
    fine = fsa.refine(mesh, None if uniform else indicators(mesh, lambda c: c[:, 0] < 3e-4))
    assert fd.assemble(1 * fd.dx(fine)) == pytest.approx(1e-6, rel=1e-12)
    assert list(get_level(fine)[0]) == [mesh, fine]
    coarse, prolonged = (fd.Function(fd.FunctionSpace(m, "CG", 1)) for m in (mesh, fine))
    fd.prolong(coarse.interpolate(fd.SpatialCoordinate(mesh)[0] ** 2), prolonged)
    assert norm(prolonged) == pytest.approx(norm(coarse), rel=1e-12)


@both
@pytest.mark.parametrize("step", [fsa.refine, advance])
@pytest.mark.parametrize("uniform", [False, True])
def test_the_hierarchy_has_submeshes(step, uniform):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(4, 4), 1, refinements_per_level=2)[-1]
    for seed in range(2):  # scattered marks keep the ranks in balance, and so the hierarchy whole
        mesh = step(mesh, None if uniform else indicators(mesh, lambda c, seed=seed: waves(seed)(c) > 0.9))
    whole = get_level(mesh)[0]
    sides = fd.SubmeshHierarchy(whole, subdim=1, subdomain_id=1)
    assert len(sides) == len(whole) == (3 if step is advance and not uniform else 4)
    coarse, fine = (fd.Function(fd.FunctionSpace(side, "CG", 2)) for side in (sides[0], sides[-1]))
    fd.prolong(coarse.interpolate(fd.SpatialCoordinate(sides[0])[1] ** 2), fine)
    assert norm(fine - fd.SpatialCoordinate(sides[-1])[1] ** 2) < 1e-13


def test_refinement_refuses_what_are_not_marks():
    mesh = fd.UnitSquareMesh(2, 2)
    with pytest.raises(ValueError, match="0 or 1"):
        fsa.refine(mesh, indicators(mesh, lambda c: 30 * c[:, 0]))
    with pytest.raises(ValueError, match="on the mesh"):
        fsa.refine(mesh, indicators(fd.UnitSquareMesh(2, 2), lambda c: c[:, 0] > 0))


@both
@needs_netgen
@pytest.mark.parametrize("kind", ["disc", "box", "cylinder"])
def test_netgen_vertices_land_on_the_geometry(kind):
    from netgen import csg, geom2d

    if kind == "disc":
        geometry = geom2d.SplineGeometry()
        geometry.AddCircle((0, 0), 1, bc="rim")
    elif kind == "box":
        geometry = csg.unit_cube
    else:
        geometry = csg.CSGeometry()
        rod = csg.Cylinder(csg.Pnt(0, 0, 0), csg.Pnt(0, 0, 1), 1)
        geometry.Add(rod * csg.OrthoBrick(csg.Pnt(-2, -2, 0), csg.Pnt(2, 2, 1)))
    coarse = fd.Mesh(geometry.GenerateMesh(maxh=0.8))
    fine = coarse
    for _ in range(coarse.geometric_dimension - 1):  # one step does not halve every edge of a tetrahedron
        fine = fsa.refine(fine, indicators(fine, lambda c: c[:, 0] > -9))
    gaps = [(1 if kind == "box" else np.pi) - fd.assemble(1 * fd.dx(mesh)) for mesh in (coarse, fine, fsa.refine(fine))]
    # Chords miss a share of the volume that falls like h², or none of a box.
    assert gaps[2] == pytest.approx(gaps[1] / 4, rel=0.02, abs=1e-12) and abs(gaps[1]) < gaps[0] / 3 + 1e-12


@both
@needs_netgen
@pytest.mark.filterwarnings("error::firedrake_stokes_apost.exceptions.StokesWarning")
@pytest.mark.parametrize("height, settles", [(0.5, True), (0.98, False)])
def test_vertices_that_do_not_reach_the_edge_of_two_surfaces_are_warned_of(height, settles):
    """A plane cuts a cap off the unit sphere. The thinner that is, the smaller is the angle at its rim."""
    from netgen import csg

    geometry = csg.CSGeometry()
    geometry.Add(csg.Sphere(csg.Pnt(0, 0, 0), 1) * csg.Plane(csg.Pnt(0, 0, height), csg.Vec(0, 0, -1)))
    coarse = fd.Mesh(geometry.GenerateMesh(maxh=0.8))
    with contextlib.nullcontext() if settles else pytest.warns(fsa.StokesWarning, match="still up to .* 500 rounds"):
        points = fsa.refine(coarse).coordinates.dat.data_ro
    depth = np.maximum(np.linalg.norm(points, axis=1) - 1, height - points[:, 2])  # below −10⁻⁴ at inner vertices
    assert (max(coarse.comm.allgather(abs(depth[depth > -1e-4]).max())) < 1e-10) == settles


@pytest.mark.parametrize(
    "name, degree, dofs, share",
    [
        pytest.param("lshape", 1, 50_000, 0.9, marks=pytest.mark.slow),
        ("lshape", 2, 50_000, 0.9),
        pytest.param("lshape", 3, 50_000, 0.9, marks=pytest.mark.slow),
        pytest.param("corner3d", 1, 80_000, 0.85, marks=pytest.mark.slow),
        pytest.param("corner3d", 2, 80_000, 0.85, marks=pytest.mark.slow),
    ],
)
def test_adaptive_rates(name, degree, dofs, share):
    problem = problem_of(name)
    d = problem.exact.dimension
    history = fsa.adapt(
        problem, fsa.initial_mesh(problem.exact), degree, {2: 0.3, 3: 0.2}[d], max_dofs=dofs, verbose=False
    )
    rows = last_decade(history.records)
    assert rows[-1].dofs >= max(dofs, 10 * rows[0].dofs) and history.records[-2].dofs < dofs
    assert share <= fitted_rate(rows, "error", "dofs") / (degree / d) < 1.2
    ratios = [row.effectivity for row in rows]
    assert min(ratios) > 3 and max(ratios) < min(8, 1.25 * min(ratios))
    assert max(row.divergence for row in history.records) < 1e-9
    velocity = history.solution.velocity
    assert norm(fd.div(velocity), 2 * degree) < 1e-9 * norm(fd.grad(velocity), 2 * degree)
    sizes = velocity.comm.allgather(history.solution.mesh.cell_set.size)
    assert max(sizes) <= 1.3 * np.mean(sizes)


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "name, unstructured, steps",
    [
        ("lshape", False, 12),
        ("smooth", False, 8),
        pytest.param("wannier", True, 6, marks=needs_netgen),
        ("corner3d", False, 5),
    ],
)
def test_two_ranks_take_the_same_steps_as_one(name, unstructured, steps):
    problem = problem_of(name)
    shared, alone = (
        fsa.adapt(
            problem,
            fsa.initial_mesh(problem.exact, unstructured=unstructured, comm=comm, order=1),
            4 - problem.exact.dimension,
            max_iterations=steps,
            verbose=False,
        )
        for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    )
    assert [r.cells for r in shared.records] == [r.cells for r in alone.records]
    assert [r.estimate for r in shared.records] == pytest.approx([r.estimate for r in alone.records], rel=1e-6)


@pytest.mark.quick
@both
def test_stopping_rules_and_progress(capfd):
    problem = problem_of("lshape")
    mesh = fsa.initial_mesh(problem.exact)
    history = fsa.adapt(problem, mesh, tolerance=0.05)
    assert history.converged and history.records[-1].estimate <= 0.05 < history.records[-2].estimate
    assert capfd.readouterr().out.count("step") == len(history.records) * (mesh.comm.rank == 0)
    short = fsa.adapt(problem, mesh, tolerance=0.05, max_iterations=2, verbose=False)
    assert len(short.records) == 2 and not short.converged and "max_iterations" in short.reason
    assert short.solution.dofs == short.records[-1].dofs
    for rules, cause in (({}, "stopping rule"), ({"tolerance": -1}, "tolerance"), ({"max_dofs": 0}, "max_dofs")):
        with pytest.raises(ValueError, match=cause):
            fsa.adapt(problem, mesh, **rules)


@both
def test_a_run_that_cannot_converge_says_why():
    cavity = fsa.StokesProblem(boundary={4: fsa.Velocity((1, 0))})
    with pytest.warns(fsa.StokesWarning) as caught:
        history = fsa.adapt(cavity, fd.UnitSquareMesh(4, 4), tolerance=1e-3, verbose=False)
    assert not history.converged and "stalled" in history.reason and "infinite energy" in history.reason
    assert len(history.records) < 40 and len([w for w in caught if issubclass(w.category, fsa.StokesWarning)]) == 2
    poiseuille = problem_of("poiseuille")
    with pytest.warns(fsa.StokesWarning, match="round-off"):
        assert (
            len(fsa.adapt(poiseuille, fsa.initial_mesh(poiseuille.exact), tolerance=1e-30, verbose=False).records) == 1
        )


@both
def test_old_meshes_are_let_go_and_the_users_hierarchy_is_left_alone():
    problem, seen = problem_of("lshape"), []
    hierarchy = fd.MeshHierarchy(fsa.initial_mesh(problem.exact), 1)

    def solve(mesh, **options):
        seen.append(weakref.ref(mesh.topology))
        return fsa.solve(problem, mesh, **options)

    history = Loop(solve, 2, "auto", "pressure-robust", Stopping(max_iterations=14), 0.3, verbose=False).run(
        hierarchy[-1]
    )
    gc.collect()
    alive = [reference() for reference in seen if reference() is not None]
    assert len(alive) <= 6 and history.solution.mesh.topology in alive
    assert len(hierarchy) == 2 and get_level(hierarchy[-1]) == (hierarchy, 1)


@pytest.mark.quick
@both
def test_names_survive_refinement_and_rebalancing():
    boundary = {"entrée gauche": fsa.Velocity(("y*(1 - y)", 0)), "outlet": fsa.Traction()}
    problem = fsa.StokesProblem(force=(0, "100*exp(-50*(x^2 + y^2))"), boundary=boundary)
    history = fsa.adapt(problem, fsa.read_mesh(DATA / "square-4.1-ascii.msh"), max_iterations=7, verbose=False)
    assert fsa.flux(history.solution, "outlet") == pytest.approx(1 / 6, rel=1e-11)


@pytest.mark.parametrize(
    "name",
    [*(pytest.param(name, marks=pytest.mark.slow) for name in ("corner", "wannier")), "boundary-layer", "donea-huerta"],
)
def test_catalogue_domains_and_flows_fit_each_other(name):
    exact = manufactured.get(name)
    history = fsa.adapt(fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact), max_dofs=20_000, verbose=False)
    assert history.records[-1].error < 0.2 * history.records[0].error
    assert 2 < history.records[-1].effectivity < 12


@both
def test_interpolation_carries_a_field_from_the_first_mesh_of_a_run_to_the_last():
    """On two ranks the run rebalances, after which no hierarchy of Firedrake's holds both meshes."""
    problem = problem_of("lshape")
    first = fsa.initial_mesh(problem.exact)
    last = fsa.adapt(problem, first, max_iterations=8, verbose=False).solution.mesh
    coarse = fd.Function(fd.FunctionSpace(first, "CG", 1)).interpolate(fd.SpatialCoordinate(first)[0] ** 2)
    fine = fd.Function(fd.FunctionSpace(last, "CG", 1)).interpolate(coarse)
    assert [norm(fine), norm(fd.grad(fine))] == pytest.approx([norm(coarse), norm(fd.grad(coarse))], rel=1e-12)
