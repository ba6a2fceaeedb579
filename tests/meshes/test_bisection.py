"""Local refinement of tetrahedra, and by several levels at once."""

import firedrake as fd
import numpy as np
import pytest
from firedrake.mg.utils import get_level
from helpers import DATA, both, by_centre, distorted, needs_netgen, norm, single_cell

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.elements.reference_cell import face_corners
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.refine.bisection import Cuts
from firedrake_stokes_apost.meshes.refine.refinement import advance
from firedrake_stokes_apost.meshes.regions import Regions
from firedrake_stokes_apost.meshes.tags import BoundaryTags
from firedrake_stokes_apost.parallel.collectives import largest, smallest, total


def scattered(mesh, seed):
    """About a seventh of the cells, the same on any ranks."""
    geometry, wave = Geometry(mesh), np.random.default_rng(seed).uniform(50, 500, mesh.geometric_dimension)
    return geometry.cell_function(np.sin(geometry.vertices.mean(axis=1) @ wave) > 0.9)


def measures(mesh):
    """Of the cells, the boundary, and each named part. A hanging vertex would add to the boundary's."""
    geometry = Geometry(mesh)
    tags = BoundaryTags(geometry)
    parts = [geometry.volume, geometry.facet_area[geometry.on_boundary]]
    parts += [geometry.facet_area[tags.mask(key)] for key in (*tags.tags, *tags.names)]
    parts += [geometry.volume[cells] for cells in Regions(geometry).groups().values()]
    return [total(mesh.comm, part) for part in parts]


def quality(mesh):
    geometry = Geometry(mesh)
    return smallest(mesh.comm, geometry.volume / geometry.diameter**geometry.dimension)


@both
@pytest.mark.parametrize("name", ["duct-4.1-binary", "periodic-cube"])
def test_tetrahedra_keep_their_parts_and_their_hierarchy(name):
    mesh = first = fsa.read_mesh(DATA / f"{name}.msh", periodic="periodic" in name)
    for seed in range(2):
        marked = scattered(mesh, seed)
        mesh = fsa.refine(coarse := mesh, marked)
        assert measures(mesh) == pytest.approx(measures(first), rel=1e-12)
    assert list(get_level(mesh)[0])[-2:] == [coarse, mesh]
    cells, coarse_cells = Geometry(mesh), Geometry(coarse)
    assert 1.3 < cells.cell_count / coarse_cells.cell_count < 4.5
    below, above = (fd.Function(fd.FunctionSpace(m, "DG", 0)) for m in (coarse, mesh))
    below.dat.data[:] = marked.dat.data_ro / coarse_cells.volume
    fd.prolong(below, above)
    assert norm(above, 0) == pytest.approx(norm(below, 0), rel=1e-12)
    assert largest(mesh.comm, above.dat.data_ro * cells.volume) == pytest.approx(1 / 4)  # a marked cell's largest part


@pytest.mark.parallel(2)
@pytest.mark.parametrize("amount", [0, 0.05], ids=["ties", "distorted"])
def test_two_ranks_make_the_same_tetrahedra_as_one(amount):
    def cells(comm):
        mesh = distorted(fd.UnitCubeMesh(3, 3, 3, comm=comm), amount)
        for seed in range(3):
            mesh = advance(mesh, scattered(mesh, seed))
        return np.column_stack(by_centre(Geometry(mesh).cell_function(Geometry(mesh).volume)))

    assert cells(fd.COMM_WORLD) == pytest.approx(cells(fd.COMM_SELF), abs=1e-14)


@pytest.mark.quick
@both
@pytest.mark.parametrize("d, seed", [(2, 0), (2, 1), (3, 0), (3, 1)])
def test_twenty_levels_at_a_vertex_add_few_cells_and_keep_their_shapes(d, seed):
    mesh = distorted(fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(3, 3, 3), 0.06, seed)
    at_origin = ~Geometry(mesh).vertices.any(axis=2)
    half, fine = (advance(mesh, Cuts(levels * d * at_origin)) for levels in (10, 20))
    first, middle, last = (Geometry(each) for each in (mesh, half, fine))
    touching = (~last.vertices.any(axis=2)).any(axis=1)
    assert largest(mesh.comm, last.volume[touching]) <= 1.01 * largest(mesh.comm, first.volume) / 2 ** (20 * d)
    assert last.cell_count - first.cell_count < 2.3 * (middle.cell_count - first.cell_count)
    assert measures(fine) == pytest.approx(measures(mesh), rel=1e-12) and quality(fine) > quality(mesh) / 5


@needs_netgen
def test_edges_of_equal_length_do_not_carry_the_splits_far():
    """Netgen's cube has many. Refining a corner again and again must add about as many cells each time."""
    mesh, counts = fsa.initial_mesh(manufactured.get("corner3d"), 0.2, unstructured=True), []
    for _ in range(8):
        geometry = Geometry(mesh)
        counts.append(geometry.cell_count)
        mesh = fsa.refine(mesh, geometry.cell_function((abs(geometry.vertices).max(axis=2) < 1e-14).any(axis=1)))
    assert np.diff(counts).max() < counts[0] / 2


@pytest.mark.parallel(2)
def test_a_rank_may_have_no_cells():
    mesh = single_cell(3)
    fine = fsa.refine(mesh, Geometry(mesh).cell_function(np.ones(Geometry(mesh).size)))
    assert Geometry(fine).cell_count >= 4 and measures(fine) == pytest.approx(measures(mesh))


@both
@needs_netgen
def test_vertices_stay_where_two_cylinders_meet():
    from netgen import occ

    tee = occ.Cylinder((-2, 0, 0), occ.X, r=1, h=4) + occ.Cylinder((0, 0, 0), occ.Z, r=0.6, h=2)
    mesh = fd.Mesh(occ.OCCGeometry(tee).GenerateMesh(maxh=0.8))
    for _ in range(4):  # on two ranks, this also rebalances
        geometry = Geometry(mesh)
        near = np.linalg.norm(geometry.vertices - (0, 0.6, 0.8), axis=2).min(axis=1) < geometry.diameter
        mesh = advance(mesh, geometry.cell_function(near))
    geometry = Geometry(mesh)
    geometry.check_domain()
    x, y, z = geometry.vertices[:, face_corners(4)][geometry.on_boundary].reshape(-1, 3).T
    pipe, branch = np.maximum(np.hypot(y, z) - 1, abs(x) - 2), np.maximum(np.hypot(x, y) - 0.6, abs(z - 1) - 1)
    assert largest(mesh.comm, abs(np.minimum(pipe, branch))) < 1e-7  # OpenCASCADE's tolerance
