"""A geometry gets a sound first mesh, and a better one if a run needs that."""

import math
import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both, needs_gmsh, on_both, resumed_on_two_ranks, run_gmsh, written

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.elements.bernstein import lattice
from firedrake_stokes_apost.meshes.curved.maps import Maps, determinants
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.io.reading import Recipe, made_from

UNIFORM = fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity((1, 0))})
CHANNEL = fsa.StokesProblem(boundary={"inlet": fsa.FlowRate(4), "outlet": fsa.Pressure(0)})
DRAG = fsa.Drag("cylinder", (1, 0))
#: That of a cylinder in a channel twice as wide, for a mean speed of 1.
TRUE_DRAG = 132.358


def volume(mesh):
    return mesh.comm.allreduce(Geometry(mesh).cell_rule(0)[1].sum())


@pytest.mark.quick
@pytest.mark.parametrize("d, order", [(2, 2), (2, 6), (3, 4)])
def test_the_bound_on_the_jacobian_agrees_with_dense_samples(d, order):
    random = np.random.default_rng(order)
    points = lattice(d + 1, order)[0]
    corners = np.vstack([np.zeros(d), np.eye(d)]) + 0.1 * random.normal(size=(200, d + 1, d))
    offsets = random.normal(size=(200, len(points), d)) * random.uniform(0, 1 / order**2.5, (200, 1, 1))
    offsets[:, : d + 1] = 0
    maps = Maps(corners, offsets)
    least = determinants(maps.gradient(dense(d))).min(axis=1)
    for floor in (1e-6, 0.5):
        holds = maps.stays_above(floor)
        assert 10 < holds.sum() < 190 and (least[holds] > floor).all() and (least[~holds] < floor + 0.02).all()


def dense(d):
    count = {2: 100, 3: 30}[d]
    steps = np.array([row for row in np.ndindex(*[count + 1] * d) if sum(row) <= count]) / count
    return np.column_stack([1 - steps.sum(axis=1), steps])


@pytest.mark.quick
def test_a_fold_between_the_samples_is_seen():
    """x goes to x³/3 − a x² + (a² − ε) x, whose slope is negative within √ε of a."""
    corners = np.array([[[0.0, 0], [1, 0], [0, 1]]])
    x, y = (lattice(3, 3)[0] @ corners[0]).T
    for epsilon, holds in ((1e-4, False), (-1e-4, True)):
        maps = Maps.of(np.column_stack([x**3 / 3 - 0.31 * x**2 + (0.31**2 - epsilon) * x, y])[None])
        assert maps.least_ratios[0] > 0.02 and maps.stays_above(1e-6)[0] == holds


@needs_gmsh
@pytest.mark.parametrize("path", ["examples/cylinder", "examples/pillar", "tests/data/bearing", "tests/data/sphere"])
def test_a_sound_mesh_is_gmshs_first(path):
    own, plain = (made_from(Recipe(ROOT / f"{path}.geo", plain=plain), fd.COMM_WORLD) for plain in (False, True))
    assert np.array_equal(Geometry(own).nodes, Geometry(plain).nodes)


@needs_gmsh
@pytest.mark.slow
def test_a_cylinder_near_a_wall_has_jeffrey_and_onishis_forces():
    xi = math.acosh(1.01)
    problem = fsa.StokesProblem(1e-3, boundary={"cyl": fsa.Velocity((1e-3, 1e-3))})
    goals = [fsa.Drag("cyl", direction) for direction in ((1, 0), (0, 1))]
    mesh = fsa.read_mesh(DATA / "wall.geo", scale=1e-5)
    history = fsa.adapt(problem, mesh, 3, goal=goals, relative_tolerance=1e-3, max_dofs=80_000)
    assert history.converged
    for answer, resistance in zip(history.answers, (1 / xi, 1 / (xi - math.tanh(xi))), strict=True):
        assert abs(answer.value + 4e-6 * math.pi * resistance) < answer.error


@both
@needs_gmsh
def test_an_array_of_cylinders_that_nearly_touch_has_its_permeability():
    """The true value is from a Goursat series."""
    mesh = fsa.read_mesh(DATA / "touch.geo", scale=1e-4, periodic=True)
    problem = fsa.StokesProblem(1e-3, force=(1e3, 0))
    history = fsa.adapt(problem, mesh, goal=fsa.MeanVelocity((1, 0)), relative_tolerance=1e-2, max_dofs=50_000)
    assert history.converged and abs(history.answer.value - 1.46329483054e-10) < history.answer.error


@needs_gmsh
def test_a_gap_beside_the_copied_side_of_a_period_gets_small_cells(tmp_path):
    text = (
        (DATA / "touch.geo").read_text().replace("{0,0,0,0.4995}", "{0.2995,0,0,0.2}").replace("Physical Curve", "//")
    )
    geometry = Geometry(fsa.read_mesh(written(tmp_path, text), periodic=True))
    assert not geometry.maps.is_bulging.any() and geometry.aspect < 40


@needs_gmsh
def test_a_ball_that_nearly_fills_a_tube_is_meshed(tmp_path):
    """Gmsh alone fails on it, with or without the file's own Mesh command."""
    text = 'SetFactory("OpenCASCADE");\nCylinder(1) = {0, 0, -15, 0, 0, 30, 5}; Sphere(2) = {0, 0, 0, 4.9};\n'
    text += "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}\nMesh.MeshSizeFromCurvature = 12;\nMesh 3;\n"
    with pytest.warns(fsa.warnings.Remeshed):
        mesh = fsa.read_mesh(written(tmp_path, text), scale=1e-3)
    assert volume(mesh) == pytest.approx(1e-9 * math.pi * (750 - 4 / 3 * 4.9**3), rel=1e-5)


@needs_gmsh
def test_solids_that_cut_one_another_are_refused_with_a_place(tmp_path):
    text = 'SetFactory("OpenCASCADE");\nBox(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.8, 0.4, 0.4, 0.4, 0.2, 0.2};\n'
    text += "Delete{Volume{1, 2};}\nSurface Loop(5) = {1:6}; Surface Loop(6) = {7:12}; Volume(3) = {5, 6};\n"
    with pytest.raises(fsa.InputError, match=r"Gmsh cannot mesh it near \(0.001, 0.000[456]"):
        fsa.read_mesh(written(tmp_path, text), scale=1e-3)


@needs_gmsh
@pytest.mark.parametrize("as_mesh", [*on_both(False), True])
def test_thin_layers_bend_with_their_wall(as_mesh, folder):
    path = DATA / "layers.geo"
    if as_mesh:
        run_gmsh(
            f"gmsh.open({str(path)!r}); m = gmsh.model.mesh; m.generate(2); m.setOrder(6); gmsh.write('a.msh')", folder
        )
    mesh = fsa.read_mesh(folder / "a.msh" if as_mesh else path)
    assert Geometry(mesh).cell_count == 434 and volume(mesh) == pytest.approx(64 - math.pi, rel=1e-11)
    history = fsa.adapt(CHANNEL, mesh, goal=DRAG, relative_tolerance=1e-2, max_dofs=10_000)
    assert history.converged and abs(history.answer.value - TRUE_DRAG) < history.answer.error


@both
@needs_gmsh
def test_a_bent_layer_is_refined_where_it_is_marked_and_no_further():
    mesh = fsa.read_mesh(DATA / "thin-layers.geo")
    x, y = fd.SpatialCoordinate(mesh)
    marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional((x - 1) ** 2 + y**2 < 0.1, 1, 0))
    fine = Geometry(fsa.refine(mesh, marked))
    fine.check_domain()
    assert 1100 < fine.cell_count < 2500 and volume(fine.mesh) == pytest.approx(24 - math.pi, rel=1e-11)


PIPE_WITH_LAYERS = """
Point(1) = {0, 0, 0}; h = 0.5;
For i In {0:3}
  Point(2 + i) = {Cos(i*Pi/2), Sin(i*Pi/2), 0, h};
EndFor
For i In {0:3}
  Circle(1 + i) = {2 + i, 1, 2 + (i + 1) % 4};
EndFor
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Field[1] = BoundaryLayer; Field[1].CurvesList = {1:4}; Field[1].Size = 0.004; Field[1].Ratio = 3;
Field[1].Thickness = 0.02; Field[1].Quads = 1; BoundaryLayer Field = 1;
out[] = Extrude{0, 0, 0.5}{Surface{1}; Layers{1}; Recombine;};
Physical Surface("inlet") = {1}; Physical Surface("outlet") = {out[0]}; Physical Volume(1) = {out[1]};
"""


@needs_gmsh
@pytest.mark.slow
def test_layers_in_a_pipe_give_poiseuilles_drop(tmp_path):
    with pytest.warns(fsa.warnings.IgnoredSetting):
        mesh = fsa.read_mesh(written(tmp_path, PIPE_WITH_LAYERS))
    assert Geometry(mesh).maps.bulges.max() > 3
    answer = fsa.evaluate(fsa.solve(CHANNEL, mesh), fsa.MeanPressure("inlet", relative_to="outlet"))
    assert abs(answer.value - 16 / math.pi) < answer.error < 0.05 * answer.value
    Geometry(fsa.refine(mesh)).check_domain()


def outline(seed):
    """A spline through noisy points round a ball that nearly touches a flat floor; and the spline's own crossing."""
    random = np.random.default_rng(seed)
    count = random.integers(10, 30)
    angles = np.sort(np.pi * (np.arange(count) + 0.5 + random.uniform(-0.45, 0.45, count)) / count)
    points = np.column_stack([1.5 * np.cos(angles), np.sin(angles)]) + random.choice([0.01, 0.04]) * random.normal(
        size=(count, 2)
    )
    points = np.vstack([(1.5, -0.5), points, (-1.5, -0.5)]).round(4)
    radius, gap = 0.25, 0.25 * 10 ** random.uniform(-3, -1)
    text = "".join(f"Point({i + 1}) = {{{x}, {y}, 0, 0.3}};\n" for i, (x, y) in enumerate(points))
    x, y, last = random.uniform(-0.5, 0.5), -0.5 + gap + radius, len(points)
    for i, side in enumerate((0, 1, -1)):
        text += f"Point({101 + i}) = {{{x + side * radius}, {y}, 0, 0.3}};\n"
    text += f"Spline(1) = {{1:{last}}}; Line(2) = {{{last}, 1}};\n"
    text += "Circle(3) = {102, 101, 103}; Circle(4) = {103, 101, 102};\n"
    text += "Curve Loop(1) = {1, 2}; Curve Loop(2) = {3, 4}; Plane Surface(1) = {1, 2};\n"
    return text, crossings(catmull_rom(points))


def catmull_rom(points):
    """Gmsh's spline, as complex numbers."""
    z = points @ [1, 1j]
    z = np.concatenate([[2 * z[0] - z[1]], z, [2 * z[-1] - z[-2]]])
    a, b, c, d = (z[i : len(z) - 3 + i, None] for i in range(4))
    t = np.linspace(0, 1, 60, endpoint=False)
    return (b + t * ((c - a) + t * ((2 * a - 5 * b + 4 * c - d) + t * (3 * (b - c) + d - a))) / 2).ravel()


def crossings(z):
    start, step = z[:-1], np.diff(z)
    left = [((end - start[:, None]) / step[:, None]).imag > 0 for end in (z[:-1], z[1:])]
    straddles = left[0] != left[1]
    return start[np.triu(straddles & straddles.T, 2).nonzero()[0]]


@needs_gmsh
@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 4)) for n in range(40)])
def test_a_noisy_outline_with_a_narrow_gap_is_solved_or_refused_with_a_place(seed, tmp_path):
    text, crossed = outline(seed)
    if len(crossed):
        with pytest.raises(fsa.InputError, match="curve 1 crosses itself at") as error:
            fsa.read_mesh(written(tmp_path, text))
        place = complex(*map(float, re.search(r"at \((.*), (.*)\)", str(error.value)).groups()))
        assert abs(crossed - place).min() < 0.01
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsa.warnings.FacetedWall)
        history = fsa.adapt(UNIFORM, fsa.read_mesh(written(tmp_path, text)), max_iterations=3, verbose=False)
    assert len(history.records) == 3
    assert np.allclose(fsa.point_values(history.solution, [(0, 0.4)]).velocity, (1, 0), atol=2e-3)


POLYGON = (DATA / "layers.geo").read_text().partition("Field")[0]


@both
@needs_gmsh
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.FacetedWall")
def test_a_run_goes_on_from_a_better_first_mesh(folder):
    """The first polygon changes the drag by 2%."""
    mesh = fsa.read_mesh(written(folder, POLYGON), order=1)
    history = fsa.adapt(CHANNEL, mesh, goal=DRAG, relative_tolerance=5e-3, max_dofs=60_000)
    assert history.converged and abs(history.answer.value - TRUE_DRAG) < history.answer.error
    first, *_, before, last = history.records
    assert first.remade == 0 < before.remade == last.remade


@needs_gmsh
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.FacetedWall")
@pytest.mark.parametrize("obstacle", ["moved", "function", "transfinite", "changed"])
def test_a_run_keeps_a_mesh_that_no_other_can_replace(obstacle, tmp_path):
    path = written(tmp_path, POLYGON + "Transfinite Curve{5, 6} = 12;\n" * (obstacle == "transfinite"))
    mesh = fsa.read_mesh(path, order=1)
    mesh.coordinates.dat.data[:] += 0.1 * (obstacle == "moved")
    path.write_text(path.read_text().replace("8, ", "9, " if obstacle == "changed" else "8, "))
    force = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)) if obstacle == "function" else None
    problem = fsa.StokesProblem(force=force, boundary=CHANNEL.boundary)
    history = fsa.adapt(problem, mesh, goal=DRAG, relative_tolerance=5e-3, max_iterations=2)
    assert [record.remade for record in history.records] == [0, 0]


@needs_gmsh
@pytest.mark.filterwarnings("ignore::firedrake_stokes_apost.warnings.FacetedWall")
def test_a_case_is_resumed_on_its_better_first_mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, POLYGON)
    case = (
        'mesh = "a shape.geo"\norder = 1\nviscosity = 1\nboundary.inlet.flow_rate = 4\nboundary.outlet.pressure = 0\n'
    )
    case += 'goal.drag = { drag = "cylinder", direction = [1, 0] }\n[stop]\nrelative_tolerance = 2e-3\nmax_dofs = 1\n'
    resumed_on_two_ranks(tmp_path, case, statuses=(0, 3))
    assert '"remade"' in (tmp_path / "parts" / "table.json").read_text()


@needs_gmsh
@pytest.mark.slow
def test_a_traced_pond_has_uniform_flow():
    history = fsa.adapt(UNIFORM, fsa.read_mesh(DATA / "pond.geo"), max_iterations=4)
    assert np.allclose(fsa.point_values(history.solution, [(0, 0)]).velocity, (1, 0), atol=1e-3)


@needs_gmsh
def test_a_polygon_that_is_drawn_as_one_is_warned_of_but_has_no_gap(tmp_path):
    text = "For i In {0:11}\n Point(i + 1) = {Cos(i*Pi/6), Sin(i*Pi/6), 0, 0.5};\nEndFor\n"
    text += "For i In {1:12}\n Line(i) = {i, i % 12 + 1};\nEndFor\nCurve Loop(1) = {1:12}; Plane Surface(1) = {1};\n"
    with pytest.warns(fsa.warnings.FacetedWall):
        solution = fsa.solve(fsa.StokesProblem(force=("y", 0)), fsa.read_mesh(written(tmp_path, text)))
    assert solution.wall_gap > 0.01 and fsa.evaluate(solution, fsa.Integral("velocity", ("y", 0))).gap == 0
