"""Curved meshes: where they come from, how they are mended and refined, and how far they lie from the true wall."""

import math
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both, mesh_from, needs_gmsh, needs_netgen, ring, run

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.elements.bernstein import increments, lattice
from firedrake_stokes_apost.enclosure.pieces import Pieces
from firedrake_stokes_apost.meshes.curved.gaps import Gaps
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.refine.refinement import advance
from firedrake_stokes_apost.meshes.tags import BoundaryTags
from firedrake_stokes_apost.parallel.collectives import largest, smallest, total


def volume(mesh):
    return total(mesh.comm, Geometry(mesh).cell_rule(8)[1])


def distances(mesh, key, shape):
    """The mean and the largest distance of a boundary from a shape, and the library's estimate of the mean."""
    geometry = Geometry(mesh)
    tags = BoundaryTags(geometry)
    facets = Pieces.of_facets(geometry, tags.mask(key))
    found = abs(shape.level(geometry.maps[facets.cell].at(lattice(geometry.dimension, 23)[0] @ facets.barycentric)))
    mean = total(mesh.comm, found.mean(axis=1) * facets.measure) / total(mesh.comm, facets.measure)
    return mean, largest(mesh.comm, found), Gaps(tags).of(tags.mask(key)).mean


def marks(mesh, rule):
    geometry = Geometry(mesh)
    return geometry.cell_function(rule(geometry.vertices))


@pytest.mark.quick
@both
@pytest.mark.parametrize("order, sides", [(2, 12), (2, 40), (3, 12), (4, 20), (6, 12)])
def test_the_estimated_gap_of_a_circle_is_near_the_true_one_and_outlasts_refinement(order, sides):
    mesh = ring(sides, 3e-4, 5e-4, order)
    mean, _, estimate = distances(mesh, "inner", fsa.Circle((0, 0), 3e-4))
    assert mean < 3e-4 * (math.pi / sides) ** (order + 1) / 5 and estimate == pytest.approx(mean, rel=0.3)
    assert distances(fsa.refine(mesh), "inner", fsa.Circle((0, 0), 3e-4))[2] == estimate


@needs_gmsh
@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize(
    "name, key, shape",
    [("pipe", "wall", fsa.Cylinder((0, 0, 0), 1e-3, (1, 0, 0))), ("sphere", "sphere", fsa.Sphere((0, 0, 0), 1))],
)
def test_gmsh_and_a_declared_shape_give_like_walls_in_3d(name, key, shape, order):
    read = fsa.read_mesh(DATA / f"{name}.geo", order=order)
    declared = fsa.curve(fsa.read_mesh(DATA / f"{name}.geo", order=1), {key: shape}, order=order)
    for mesh in (read, declared):
        mean, _, estimate = distances(mesh, key, shape)
        assert mean < shape.radius * 0.3 ** (order + 1) / 50 and 1 / 3 < estimate / mean < 3
    if name == "sphere":  # the planes that meet it stay planes
        geometry = Geometry(declared)
        assert smallest(declared.comm, geometry.nodes[..., :2]) > -1e-14


@pytest.mark.quick
@both
@pytest.mark.parametrize("seed", range(3))
def test_refinement_keeps_the_shape_and_only_curved_cells_have_curved_children(seed):
    mesh, wave = ring(order=2 + seed), np.random.default_rng(seed).uniform(5, 20, 2)
    first, curved_area = volume(mesh), total(mesh.comm, Geometry(mesh).cell_rule(8)[1][Geometry(mesh).curved])
    for _ in range(4):
        mesh = advance(mesh, marks(mesh, lambda corners: np.sin(np.sort(corners @ wave).sum(axis=1)) > 0.5))
    geometry = Geometry(mesh)
    geometry.check_domain()
    assert geometry.cell_count > 300 and volume(mesh) == pytest.approx(first, rel=1e-13)
    assert total(mesh.comm, geometry.cell_rule(8)[1][geometry.curved]) <= curved_area * (1 + 1e-12) < 0.6 * first


@pytest.mark.parallel(2)
def test_two_ranks_make_the_same_nodes_as_one_to_the_last_bit():
    def nodes(comm):
        exact = manufactured.get("wannier")
        mesh = fsa.initial_mesh(exact, order=3, comm=comm)
        for _ in range(3):
            mesh = advance(mesh, marks(mesh, lambda corners: corners[..., 0].min(axis=1) > 0.3))
        return np.unique(np.concatenate(comm.allgather(Geometry(mesh).nodes.reshape(-1, 2))), axis=0)

    assert np.array_equal(nodes(fd.COMM_WORLD), nodes(fd.COMM_SELF))


@both
def test_a_formula_curves_the_wall_of_a_periodic_mesh():
    mesh = fd.PeriodicRectangleMesh(12, 3, 2 * math.pi, 1, direction="x")
    x = mesh.coordinates.dat.data
    x[:, 1] *= 1 + 0.2 * np.cos(x[:, 0]) ** 2
    top = max(BoundaryTags(Geometry(mesh)).tags)
    curved = fsa.curve(mesh, {top: "y - 1 - 0.2*cos(x)^2"})
    fine = fsa.refine(curved, marks(curved, lambda corners: corners[..., 0].min(axis=1) < 1))
    assert volume(curved) == pytest.approx(2.2 * math.pi, rel=1e-7) and volume(fine) == pytest.approx(volume(curved))
    assert total(mesh.comm, Geometry(fine).facet_area[Geometry(fine).on_boundary]) < 4.1 * math.pi


@both
@needs_netgen
def test_a_netgen_mesh_with_a_degree_keeps_its_names_and_its_interior_circle():
    from netgen import geom2d

    shape = geom2d.SplineGeometry()
    shape.AddRectangle((-1, -1), (1, 1), bc="box")
    shape.AddCircle((0, 0), 0.4, leftdomain=2, rightdomain=1)
    mesh = fd.Mesh(shape.GenerateMesh(maxh=0.5), netgen_flags={"degree": 3})
    fine = fsa.refine(fsa.refine(mesh, marks(mesh, lambda corners: corners[..., 0].max(axis=1) > 0)))
    assert volume(fine) == pytest.approx(4, rel=1e-13) and Geometry(fine).order == 3
    assert total(mesh.comm, Geometry(fine).facet_area[BoundaryTags(Geometry(fine)).mask("box")]) == pytest.approx(8)


def layers(count, thickness):
    """Thin rings of cells round an octagon, each far thinner than the bulge of its arcs."""
    radii, turn = [*(1 + thickness * np.arange(count + 1)), 1.5, 2.5], np.exp(2j * np.pi * np.arange(8) / 8)
    points, here = np.outer(radii, turn).ravel(), np.arange(8 * len(radii)).reshape(-1, 8)
    ahead = np.roll(here, -1, axis=1)
    cells = np.vstack(
        [np.stack(c, -1).reshape(-1, 3) for c in ((here[:-1], here[1:], ahead[1:]), (here[:-1], ahead[1:], ahead[:-1]))]
    )
    return mesh_from(np.column_stack([points.real, points.imag]), cells)


@both
@pytest.mark.parametrize("count", [1, 3])
def test_a_boundary_layer_is_untangled_without_moving_the_wall(count):
    mesh, plain = (fsa.curve(layers(n, 0.02), {"on_boundary": "(r - 1)*(r - 2.5)"}, order=3) for n in (count, 0))
    assert smallest(mesh.comm, Geometry(mesh).maps.least_ratios) > 0.02
    assert volume(mesh) == pytest.approx(volume(plain), rel=1e-12)


@both
def test_a_cell_between_two_arcs_of_one_circle_is_split():
    corners = [(math.cos(a), math.sin(a)) for a in np.arange(8) * math.pi / 4]
    cells = [(0, 1, 2), (2, 3, 4), (4, 5, 6), (6, 7, 0), (0, 2, 4), (0, 4, 6)]
    mesh = fsa.curve(mesh_from(corners, cells), {"on_boundary": fsa.Circle((0, 0), 1)})
    assert Geometry(mesh).cell_count == 14 and volume(mesh) == pytest.approx(math.pi, rel=1e-5)


def test_a_cell_that_cannot_be_mended_is_flattened_with_a_warning():
    mesh = mesh_from([(0, 0), (1, 0), (0.5, 0.05)], [(0, 1, 2)])
    with pytest.warns(fsa.StokesWarning, match=r"tangled, as at \(0\.\d+, .*moved the wall there by up to 0\.[01]"):
        curved = fsa.curve(mesh, {"on_boundary": "(y - 0.4*x*(1 - x))*(y - 0.1*min(x, 1 - x))"}, order=2)
    assert Geometry(curved).maps.least_ratios.min() > 0.02


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "shapes, cause",
    [
        ({"iner": fsa.Circle((0, 0), 1)}, "Did you mean 'inner'"),
        ({"inner": fsa.Circle((0, 0), 1e-3)}, "'inner' does not lie on the shape.*units"),
        ({"inner": fsa.Circle((0, 0), 2)}, "'inner' does not lie on the shape"),
        ({"inner": "x^2 + y^2 + 1"}, "does not lie on the shape"),
        ({"inner": fsa.Sphere((0, 0, 0), 1)}, "a sphere, but the mesh has dimension 2"),
        ({"inner": "x^2 + z"}, "must vary with x, y alone"),
        ({"inner": (0, 0, 1)}, "a shape is a Circle"),
        ({}, "needs a dict"),
    ],
)
def test_bad_shapes_are_refused(shapes, cause):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.curve(ring(order=1), shapes)


def test_a_slightly_wrong_radius_is_warned_of():
    with pytest.warns(fsa.StokesWarning, match="'inner' lay up to 0.01 from the shape"):
        mesh = fsa.curve(ring(order=1), {"inner": fsa.Circle((0, 0), 1.01), "outer": "r - 2"})
    assert volume(mesh) == pytest.approx(math.pi * (4 - 1.01**2), rel=1e-7)


@needs_gmsh
@pytest.mark.parametrize("incomplete", [0, 1])
def test_a_file_keeps_its_order_unless_a_lower_one_is_asked_for(tmp_path, incomplete):
    script = f"import gmsh; gmsh.initialize(); gmsh.open({str(DATA / 'pipe.geo')!r}); gmsh.model.mesh.generate(3);"
    script += f"gmsh.option.setNumber('Mesh.SecondOrderIncomplete', {incomplete}); gmsh.model.mesh.setOrder(4);"
    script += "gmsh.write('pipe.msh'); m = gmsh.model.mesh; kind = m.getElementTypes(3)[0];"
    script += "x, w = m.getIntegrationPoints(kind, 'Gauss9');"
    script += "print((m.getJacobians(kind, x)[1].reshape(-1, len(w)) @ w).sum())"
    by_gmsh = float(run([sys.executable, "-c", script], cwd=tmp_path).stdout.split()[-1])
    meshes = [fsa.read_mesh(tmp_path / "pipe.msh", order=order) for order in (None, 9, 2, 1)]
    assert [Geometry(mesh).order for mesh in meshes] == [4, 4, 2, 1]
    errors = [abs(volume(mesh) / (math.pi * 4e-9) - 1) for mesh in meshes]
    assert errors[0] < 3e-5 and errors[2] < 1e-4 and errors[3] > 1e-2
    assert incomplete or volume(meshes[0]) == pytest.approx(by_gmsh, rel=1e-8, abs=0)
    with pytest.raises(fsa.InputError, match="a mesh already"):
        fsa.read_mesh(tmp_path / "pipe.msh", size=1)


@needs_gmsh
def test_the_map_of_an_arc_is_as_smooth_inside_the_cell_as_the_arc():
    """For an arc that turns by θ, each degree adds about θ/10 of what the one before did."""
    geometry = Geometry(fsa.read_mesh(ROOT / "examples" / "pillar.geo", order=4))
    quadratic, cubic, _ = (abs(step.T @ geometry.maps.offsets).max() for step in increments(3, 4))
    assert cubic < 0.2 * (2 * np.pi / 20) * quadratic
