"""A round patch in a flat wall is a polygon on the mesh, though the wall itself has no gap."""

import math

import numpy as np
import pytest
from helpers import DATA, both, needs_gmsh, tagged

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.curved.ridges import Facets, flat_gaps

PORE = fsa.StokesProblem(1e-3, boundary={"pore": fsa.Pressure(0), "far": fsa.Pressure(1), "sym": fsa.FreeSlip()})
#: Sampson's a³ Δp/(3μ), for a quarter of a pore of radius 1 µm, with 1 Pa on either side.
SAMPSON = 1e-18 * 2 / 3e-3 / 4


def patch_in_a_lid(sides, radius, size=None):
    """A layer of prisms over a square, whose lid has a regular polygon with the tag 1.

    The other facets have 2; or, if the layer has a `size` of its own, the rest of the lid has 3.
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
def test_the_bar_of_a_pores_flow_rate_holds_sampsons_value():
    mesh = fsa.read_mesh(DATA / "pore.geo", order=1, scale=1e-6)
    with pytest.warns(fsa.StokesWarning, match="curved rim, .* round boundary 'pore'"):
        history = fsa.adapt(PORE, mesh, goal=fsa.Flux("pore"), relative_tolerance=3e-2, max_dofs=60000)
    answer = history.answer
    assert not history.converged
    assert answer.error - answer.gap < abs(answer.value - SAMPSON) < answer.error < 0.5 * SAMPSON
