"""Netgen's bc numbers are not Firedrake's tags."""

import firedrake as fd
import pytest
from helpers import both, needs_netgen

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.tags import BoundaryTags

pytestmark = [needs_netgen, pytest.mark.filterwarnings("error::firedrake_stokes_apost.exceptions.StokesWarning")]


def plate(rim, hole):
    from netgen import geom2d

    geometry = geom2d.SplineGeometry()
    geometry.AddRectangle((0, 0), (2, 1), bc=rim)
    geometry.AddCircle((1, 0.5), 0.2, leftdomain=0, rightdomain=1, bc=hole)
    return fd.Mesh(geometry.GenerateMesh(maxh=0.5))


def block(rim, hole):
    from netgen import csg

    geometry = csg.CSGeometry()
    geometry.Add(csg.OrthoBrick((0, 0, 0), (1, 1, 1)).bc(rim) - csg.OrthoBrick((0.3,) * 3, (0.6,) * 3).bc(hole))
    return fd.Mesh(geometry.GenerateMesh(maxh=1))


def mask(mesh, key):
    return BoundaryTags(Geometry(mesh)).mask(key)


@both
def test_a_solve_says_that_the_key_is_not_the_hole():
    with pytest.warns(fsa.StokesWarning) as caught:  # of the faceted hole too
        fsa.solve(fsa.StokesProblem(boundary={2: fsa.FreeSlip()}), plate(1, 2))
    assert any("not Netgen's bc=2, whose tags are [5, 6, 7, 8]" in str(warning.message) for warning in caught)


@both
@pytest.mark.parametrize("make", [plate, block])
def test_the_warning_outlasts_refinement(make):
    fine = fsa.refine(make(1, 2))
    with pytest.warns(fsa.StokesWarning, match="not Netgen's bc=2"):
        mask(fine, 2)


@both
def test_numbers_that_are_no_tag_or_that_join_a_name():
    with pytest.raises(fsa.InputError, match=r"20 is not in the mesh.*bc=20, whose tags are \[5, 6, 7, 8\]"):
        mask(plate(1, 20), 20)
    with pytest.warns(fsa.StokesWarning, match=r"this name to the curves \[5, 6, 7, 8\]"):
        mask(plate("wall", 2), "wall")


def test_plain_tags_and_names_get_no_warning():
    from netgen import occ

    shapes = occ.OCCGeometry(occ.Rectangle(2, 1).Face(), dim=2), occ.OCCGeometry(occ.Box((0, 0, 0), (1, 1, 1)))
    named = plate("wall", "hole"), block("wall", "hole")
    for mesh in (*named, *(fd.Mesh(shape.GenerateMesh(maxh=1)) for shape in shapes)):
        assert all(mask(level, tag).any() for level in (mesh, fsa.refine(mesh)) for tag in (1, 2))
    assert all(mask(mesh, "hole").any() for mesh in named)
