"""A round patch in a flat wall is a polygon on the mesh, though the wall itself has no gap."""

import math

import numpy as np
import pytest
from firedrake import COMM_WORLD
from helpers import DATA, both, needs_gmsh, tagged

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.curved.gaps import Gaps
from firedrake_stokes_apost.meshes.curved.ridges import Facets, flat_gaps
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.tags import BoundaryTags

PORE = fsa.StokesProblem(1e-3, boundary={"pore": fsa.Pressure(0), "far": fsa.Pressure(1), "sym": fsa.FreeSlip()})
#: Sampson's a³ Δp/(3μ), for a quarter of a pore of radius 1 µm, with 1 Pa on either side.
SAMPSON = 1e-18 * 2 / 3e-3 / 4


def patch_in_a_lid(sides, radius, size=None, quadrants=False):
    """A layer of prisms over a square, whose lid has a regular polygon with the tag 1.

    The other facets have 2; or, if the layer has a `size` of its own, the rest of the lid has 3.
    With `quadrants`, those of the polygon have 10 to 13.
    """
    half = size or radius
    angles = 2 * np.pi * np.arange(sides) / sides
    rays = np.transpose([np.cos(angles), np.sin(angles)])
    plane = np.vstack([[0, 0], radius * rays, 2 * half * rays / abs(rays).max(axis=1, keepdims=True)])
    this, after = 1 + np.arange(sides), 1 + (np.arange(sides) + 1) % sides
    fans = (0 * this, this, after), (this, after, this + sides), (after, this + sides, after + sides)
    a, b, c = np.sort(np.hstack(fans), axis=0)
    top = len(plane)
    cells = np.hstack([(a, b, c, c + top), (a, b, b + top, c + top), (a, a + top, b + top, c + top)]).T
    vertices = np.vstack([np.column_stack([plane, np.full(top, z)]) for z in (-half, 0)])

    def tag_of(centre):
        if abs(centre[2]) > 1e-9 * radius:
            return 2
        if quadrants and math.hypot(*centre[:2]) < 0.9 * radius:
            return 10 + 2 * int(centre[0] > 0) + int(centre[1] > 0)
        return 1 if math.hypot(*centre[:2]) < 0.9 * radius else 3 if size else 2

    return tagged(vertices, cells, tag_of)


@both
@pytest.mark.parametrize("sides, radius", [(8, 1.0), (16, 1e-5)])
def test_the_gap_of_a_polygon_in_a_lid(sides, radius):
    """It is the area between the polygon and its circle, over the circle's length."""
    gap = radius * (math.pi - sides / 2 * math.sin(2 * math.pi / sides)) / (2 * math.pi)
    problem = fsa.StokesProblem(boundary={1: fsa.Traction((1, 0, 0))})
    with pytest.warns(fsa.StokesWarning, match="curved rim, .* round boundary 1 by"):
        solution = fsa.solve(problem, fsa.refine(patch_in_a_lid(sides, radius)), degree=1)
    assert solution.wall_gap == pytest.approx(gap, rel=0.1)


def test_a_square_patch_and_a_rim_between_like_walls_have_no_gap():
    for sides, boundary in [(4, {1: fsa.Traction((1, 0, 0))}), (8, {})]:
        problem = fsa.StokesProblem(force=("y", 0, 0), boundary=boundary)
        solution = fsa.solve(problem, patch_in_a_lid(sides, 1.0), degree=1)
        assert solution.wall_gap == 0 and not solution.warnings


@both
@pytest.mark.parametrize("sides", [8, 24])
@pytest.mark.parametrize("lid", [fsa.Traction(), fsa.FreeSlip()], ids=["free", "slip"])
def test_the_bar_holds_the_force_on_a_patch_far_smaller_than_the_cells_round_it(sides, lid):
    """The walls bear all of the traction on the true disc."""
    problem = fsa.StokesProblem(1e-3, boundary={1: fsa.Traction((5, 0, 0)), 3: lid})
    with pytest.warns(fsa.StokesWarning, match="curved rim"):
        solution = fsa.solve(problem, patch_in_a_lid(sides, 1e-8, 1e-6), degree=1)
    answer = fsa.evaluate(solution, fsa.Drag(2, (1, 0, 0)))
    missed = abs(answer.value - 5 * math.pi * 1e-16)
    assert missed < answer.gap < 10 * missed


@pytest.mark.parametrize("count", [7, 8, 11])
@pytest.mark.parametrize("minor", [0.8, 0.5, 0.2])
def test_a_coarse_ellipse_is_a_curve(count, minor):
    """Its vertices are spaced evenly along it, as Gmsh's are. The gaps make up the area that the polygon lacks."""
    angles = np.linspace(0, 2 * np.pi, 2001)
    curve = np.transpose([np.cos(angles), minor * np.sin(angles)])
    arc = np.cumsum([0, *np.linalg.norm(np.diff(curve, axis=0), axis=1)])
    starts = curve[np.searchsorted(arc, arc[-1] * np.arange(count) / count)]
    ends = np.roll(starts, -1, axis=0)
    lengths = np.linalg.norm(ends - starts, axis=1)
    normals = (ends - starts)[:, ::-1] * (1, -1) / lengths[:, None]
    numbers = (np.arange(count)[:, None] + (0, 1)) % count
    gaps, _ = flat_gaps(Facets(np.stack([starts, ends], axis=1), numbers, normals, lengths))
    lacking = np.pi * minor - lengths @ (starts * normals).sum(axis=1) / 2
    assert 1 / 1.5 < gaps @ lengths / lacking < 2


@both
@needs_gmsh
@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(".6", ".6"), (".58", ".62")], ids=["equal edges", "unequal edges"])
def test_the_bar_of_a_pores_flow_rate_holds_sampsons_value(sizes, folder):
    text = (DATA / "pore.geo").read_text()
    for point, size in zip(("{1,0,0,", "{0,1,0,"), sizes, strict=True):
        assert point + ".6}" in text
        text = text.replace(point + ".6}", point + size + "}")
    mesh = fsa.read_mesh(geometry_file(folder, text), order=1, scale=1e-6)
    with pytest.warns(fsa.StokesWarning, match="curved rim, .* round boundary 'pore'"):
        history = fsa.adapt(PORE, mesh, goal=fsa.Flux("pore"), relative_tolerance=3e-2, max_dofs=200000)
    answer = history.answer
    assert not history.converged
    assert answer.error - answer.gap < abs(answer.value - SAMPSON) < answer.error < 0.5 * SAMPSON


@pytest.mark.parametrize(
    "angles, is_arc", [((30, 30, 30), True), ((29, 30, 31), True), ((22, 30, 38), True), ((40, 10, 40), False)]
)
def test_three_like_chords_are_an_arc(angles, is_arc):
    """A short chord between two long ones is a chamfer."""
    spans = np.radians(angles)
    polar = np.cumsum([0, *spans])
    points = np.transpose([np.cos(polar), np.sin(polar)])
    numbers = np.arange(3)[:, None] + (0, 1)
    normals = np.transpose([np.cos(polar[1:] - spans / 2), np.sin(polar[1:] - spans / 2)])
    lengths = 2 * np.sin(spans / 2)
    gaps, _ = flat_gaps(Facets(points[numbers], numbers, normals, lengths))
    lacking = (spans - np.sin(spans)).sum() / 2
    assert 1 / 2 < gaps @ lengths / lacking < 1.5 if is_arc else not gaps.any()


#: A layer whose lid has a patch, which is the surface s(). Gmsh gives its arcs as few edges as it will.
LID = """SetFactory("OpenCASCADE"); Box(1) = {-4, -4, -3, 8, 8, 3};
%s
BooleanFragments{Volume{1}; Delete;}{Surface{s()}; Delete;}
patch() = Surface In BoundingBox{-3.5, -3.5, -.01, 3.5, 3.5, .01};
lid() = Surface In BoundingBox{-5, -5, -.01, 5, 5, .01};
wall() = Surface{:}; wall() -= lid(); lid() -= patch();
Physical Surface("patch") = patch(); Physical Surface("lid") = lid(); Physical Surface("wall") = wall();
Physical Volume("fluid") = Volume{:};
Mesh.MeshSizeFromCurvature = 0; Mesh.MeshSizeMax = 4; Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromPoints = 0;
"""
HALF_DISC = """Disk(20) = {0, 0, 0, 1}; Rectangle(21) = {-2, -2, 0, 4, 2};
s() = BooleanDifference{Surface{20}; Delete;}{Surface{21}; Delete;};"""
LENS = """Disk(20) = {-1.5, 0, 0, 2}; Disk(21) = {1.5, 0, 0, 2};
s() = BooleanIntersection{Surface{20}; Delete;}{Surface{21}; Delete;};"""


def geometry_file(folder, text):
    if COMM_WORLD.rank == 0:
        (folder / "part.geo").write_text(text)
    COMM_WORLD.barrier()
    return folder / "part.geo"


@both
@needs_gmsh
@pytest.mark.parametrize(
    "patch, area", [(HALF_DISC, math.pi / 2), (LENS, 8 * math.acos(0.75) - 1.5 * 7**0.5)], ids=["half disc", "lens"]
)
def test_a_geometry_gives_the_gap_of_a_rim_too_coarse_for_its_angles_to_show(patch, area, folder):
    mesh = fsa.refine(fsa.read_mesh(geometry_file(folder, LID % patch), order=1, scale=1e-6))
    problem = fsa.StokesProblem(1e-3, boundary={"patch": fsa.Traction((5, 0, 0)), "lid": fsa.Traction()})
    with pytest.warns(fsa.StokesWarning, match="curved rim"):
        solution = fsa.solve(problem, mesh, degree=1)
    answer = fsa.evaluate(solution, fsa.Drag("wall", (1, 0, 0)))
    missed = abs(answer.value - 5e-12 * area)
    assert missed < answer.gap < 10 * missed


@both
@needs_gmsh
def test_a_geometry_gives_the_gap_of_an_arc_of_two_edges_and_none_to_the_sides_beside_it(folder):
    text = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
    Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1}; Curve Loop(1) = {1:3}; Plane Surface(1) = {1};
    Transfinite Curve{2} = 3; Transfinite Curve{1, 3} = 2;
    """
    mesh = fsa.refine(fsa.refine(fsa.read_mesh(geometry_file(folder, text), order=1)))
    gaps = {title: gap.mean for title, (_, gap) in Gaps(BoundaryTags(Geometry(mesh))).by_tag.items() if gap.mean}
    lacking = math.pi / 4 - math.sin(math.pi / 4)
    assert list(gaps.values()) == [pytest.approx(lacking / (4 * math.sin(math.pi / 8)), rel=0.02)]


@needs_gmsh
def test_a_geometry_gives_the_gap_of_an_edge_that_its_curve_crosses_in_the_middle(folder):
    """The curve is y = 1 + x (1 − x)(1 − 2x), which lies 1/16 from its chord on average."""
    text = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0}; Point(4) = {0, 1, 0};
    Point(5) = {2/3, 2/3, 0}; Point(6) = {1/3, 4/3, 0};
    Line(1) = {1, 2}; Line(2) = {2, 3}; Bezier(3) = {3, 5, 6, 4}; Line(4) = {4, 1};
    Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Transfinite Curve{1:4} = 2;
    """
    mesh = fsa.read_mesh(geometry_file(folder, text), order=1)
    gaps = [gap.mean for _, gap in Gaps(BoundaryTags(Geometry(mesh))).by_tag.values() if gap.mean]
    assert gaps == [pytest.approx(1 / 16, rel=0.1)]


@both
def test_a_rim_that_several_boundaries_share():
    mesh = patch_in_a_lid(8, 1.0, quadrants=True)
    problem = fsa.StokesProblem(boundary={tag: fsa.Traction((1, 0, 0)) for tag in range(10, 14)})
    with pytest.warns(fsa.StokesWarning, match="curved rim, .* round the tractions together"):
        solution = fsa.solve(problem, mesh, degree=1)
    assert solution.wall_gap == pytest.approx((math.pi - 8**0.5) / (2 * math.pi), rel=0.1)
