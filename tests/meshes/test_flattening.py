"""Where mending moves a wall, the move counts in the wall's gap."""

import math

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, both, needs_gmsh

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.build import MeshData, build_mesh
from firedrake_stokes_apost.meshes.curved import mending
from firedrake_stokes_apost.meshes.curved.gaps import Gaps
from firedrake_stokes_apost.meshes.curved.maps import at_order
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.io.reading import Recipe, made_from
from firedrake_stokes_apost.meshes.tags import BoundaryTags

PAST_THE_CYLINDER = fsa.StokesProblem(boundary={"in": fsa.FlowRate(4), "out": fsa.Pressure(0)})


def gaps_of(mesh):
    return Gaps(BoundaryTags(Geometry(mesh)))


def flattened(order):
    """A cylinder whose thin layers are not allowed to bend."""
    with pytest.warns(fsa.StokesWarning, match="flattened, which moved the wall"):
        return made_from(Recipe(DATA / "thin-layers.geo", order=order, plain=True), fd.COMM_WORLD)


def area_gap(mesh):
    """The area that the cylinder has lost, over its length."""
    return (fd.assemble(1 * fd.dx(mesh)) - (24 - math.pi)) / (2 * math.pi)


@both
@needs_gmsh
def test_a_flattened_wall_has_the_gap_that_its_area_shows():
    true_gap = area_gap(first := flattened(6))
    assert true_gap == pytest.approx(0.0067, rel=0.01)
    for mesh in (first, fsa.refine(first)):
        gaps = gaps_of(mesh)
        assert gaps.of(gaps.tags.mask("cyl")).mean == pytest.approx(true_gap, rel=0.01)
        assert gaps.of(gaps.tags.mask("in")).mean == 0


@both
@needs_gmsh
@pytest.mark.slow
def test_the_bar_of_a_drag_holds_what_flattening_has_changed():
    """The same cylinder without the layer has a drag of 132.36."""
    mesh = flattened(6)
    with pytest.warns(fsa.StokesWarning, match="seem to miss the true wall on average on .*cyl"):
        solution = fsa.solve(PAST_THE_CYLINDER, mesh)
    answer = fsa.evaluate(solution, fsa.Drag("cyl", (1, 0)))
    assert solution.wall_gap == pytest.approx(area_gap(mesh), rel=0.01)
    assert 1 < abs(answer.value - 132.36) < answer.gap < 15


@both
@needs_gmsh
def test_the_gap_outlasts_a_shape_that_is_declared_for_another_wall():
    mesh = fsa.curve(flattened(2), {"in": "x + 3"}, order=2)
    gaps = gaps_of(mesh)
    assert gaps.of(gaps.tags.mask("cyl")).mean == pytest.approx(area_gap(mesh), rel=0.01)


def disc_in_a_lid(sides):
    """Prisms whose lid has a round patch with the tag 1. Its rim bulges right across the thin ring of cells outside."""
    rays, this = np.exp(2j * np.pi * np.arange(sides) / sides), 1 + np.arange(sides)
    plane, after = np.append(0, np.outer([1, 1.01, 2], rays)), np.roll(this, -1)
    fans = [(0 * this, this, after)]
    for first in (0, sides):
        fans += [first + np.array(fan) for fan in ((this, after, this + sides), (after, this + sides, after + sides))]
    (a, b, c), top = np.sort(np.hstack(fans), axis=0), len(plane)
    cells = np.hstack([(a, b, c, c + top), (a, b, b + top, c + top), (a, a + top, b + top, c + top)]).T
    vertices = np.vstack([np.column_stack([plane.real, plane.imag, np.full(top, z)]) for z in (-1, 0)])
    nodes = at_order(vertices[cells], 2)
    radii = np.hypot(nodes[..., 0], nodes[..., 1])
    on_rim = np.isclose(radii, math.cos(math.pi / sides), rtol=1e-9) & (abs(nodes[..., 2]) < 1e-9)
    nodes[on_rim] /= radii[on_rim][:, None]
    return MeshData(vertices, cells, {1: top + np.transpose(fans[0])}, {}, nodes=nodes)


@both
def test_a_rim_that_is_flattened_within_a_flat_wall_has_a_gap():
    data, (warning,) = mending.flattened(mending.untangled(disc_in_a_lid(12), bends=False))
    mesh = build_mesh(data, fd.COMM_WORLD)
    gaps, true_gap = gaps_of(mesh), (math.pi - fd.assemble(1 * fd.ds(1, domain=mesh))) / (2 * math.pi)
    assert "moved the wall" in warning and true_gap > 0.01
    assert gaps.rim(gaps.tags.mask(1)).gap.mean == pytest.approx(true_gap, rel=0.03)
    assert gaps.of(gaps.tags.mask(1)).mean == 0
