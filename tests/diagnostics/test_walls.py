"""What η cannot see: a polygon that stands for a curve, and forces beside a jump in the boundary velocity."""

import json
import math
import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, both, mesh_from, needs_netgen, problem_of

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

STIRRED = fsa.StokesProblem(force=(0, "x"))


def fan(points):
    return mesh_from(
        [*points, np.mean(points, axis=0)], [(k, (k + 1) % len(points), len(points)) for k in range(len(points))]
    )


def polygon(sides, radius=1.0):
    return fan([(radius * math.cos(a), radius * math.sin(a)) for a in 2 * math.pi * np.arange(sides) / sides])


def gap(problem, mesh):
    with pytest.warns(fsa.StokesWarning, match="curved wall") as caught:
        solution = fsa.solve(problem, mesh, 1)
    assert (solution.warnings[0], __file__) in [(str(warning.message), warning.filename) for warning in caught]
    return float(re.search(r" by ([-+.e\d]+),", solution.warnings[0])[1])


@pytest.mark.quick
@both
@pytest.mark.parametrize("sides, radius", [(7, 0.1), (8, 1), (20, 5e-5), (100, 6e6)])
def test_the_gap_of_a_polygon_is_the_area_that_it_misses(sides, radius):
    missed = (math.pi - sides / 2 * math.sin(2 * math.pi / sides)) * radius / (2 * math.pi)
    mesh = polygon(sides, radius)
    assert gap(STIRRED, mesh) == gap(STIRRED, fsa.refine(mesh)) == pytest.approx(missed, rel=0.05)


@both
@needs_netgen
@pytest.mark.parametrize("shape", ["pipe", "ball"])
def test_the_gap_in_3d_is_the_volume_that_it_misses(shape):
    from netgen import occ

    solid = occ.Cylinder((0, 0, 0), occ.X, r=0.01, h=0.04) if shape == "pipe" else occ.Sphere((0, 0, 0), 0.01)
    mesh = fd.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.005, curvaturesafety=1))
    area = 2 * math.pi * 0.01 * 0.04 if shape == "pipe" else 4 * math.pi * 0.01**2
    assert gap(fsa.StokesProblem(), mesh) == pytest.approx((solid.mass - fd.assemble(1 * fd.dx(mesh))) / area, rel=0.2)


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "make",
    [
        lambda: polygon(6),
        lambda: polygon(400),
        lambda: fan([(0, 0), (1, 0), (1, 0.8), (0.8, 1), (0, 1)]),
        lambda: fan([(0, 0), (5, 0), (5, 2), (4, 2), (3, 1.8), (2, 1.8), (1, 2), (0, 2)]),
    ],
    ids=["hexagon", "fine circle", "chamfer", "throat"],
)
def test_true_polygons_and_fine_ones_pass(make):
    assert not fsa.solve(STIRRED, make(), 1).warnings


def test_slip_is_warned_of_however_fine_and_an_exact_solution_is_not():
    with pytest.warns(fsa.StokesWarning, match="With slip"):
        fsa.solve(fsa.StokesProblem(boundary={"on_boundary": fsa.FreeSlip()}), polygon(400), 1)
    assert not fsa.solve(problem_of("wannier"), fsa.initial_mesh(problem_of("wannier").exact, order=1)).warnings


def test_a_loop_warns_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        history = fsa.adapt(STIRRED, polygon(12), max_iterations=3, verbose=False)
    assert (
        [str(w.message) for w in caught if w.category is fsa.warnings.FacetedWall]
        == list(history.solution.warnings)
        != []
    )


@both
def test_a_plug_inflow_is_flagged_where_it_spoils_the_result():
    problem = fsa.StokesProblem(boundary={1: fsa.Velocity((1, 0)), 2: fsa.Traction()})
    solutions = [fsa.solve(problem, fd.RectangleMesh(2 * n, n, 2, 1)) for n in (4, 8, 16)]
    with pytest.warns(fsa.StokesWarning, match=r"force on boundary 3 may not converge.*jumps at \(0, 0\)"):
        drags = np.diff([fsa.boundary_force(solution, 3)[0] for solution in solutions])
    assert drags[1] == pytest.approx(drags[0], rel=0.1) and drags[1] > 0.5  # it grows like log h
    for point in ((0, 0.5), (0.01, 0.01)):
        with pytest.warns(fsa.StokesWarning, match="pressure near"):
            fsa.point_values(solutions[0], [(1, 0.5), point])
    with warnings.catch_warnings():
        warnings.simplefilter("error", fsa.StokesWarning)
        fsa.boundary_force(solutions[0], 2), fsa.point_values(solutions[0], [(1, 0.5), (2, 0.5)])


def test_the_summary_has_both(tmp_path, capfd):
    case = f"""mesh = {json.dumps(str(ROOT / "examples" / "cylinder.msh"))}
order = 1
viscosity = 1
boundary = {{inlet.velocity = [1, 0], outlet.traction = [0, 0]}}
output.points = [[-5, 0], [3, 0]]"""
    (tmp_path / "plug.toml").write_text(case)
    assert main(["run", str(tmp_path / "plug.toml")]) == 0 and "curved wall" in capfd.readouterr().err
    summary, text = (
        read((tmp_path / "plug-results" / name).read_text())
        for name, read in (("summary.json", json.loads), ("summary.txt", str))
    )
    assert [row["name"] for row in summary["boundaries"] if row["beside_a_jump"]] == ["inlet", "walls"]
    assert [row["beside_a_jump"] for row in summary["points"]] == [True, False]
    assert "on 'cylinder' (tag 4) by 0.0014" in summary["warnings"][0] and summary["warnings"][0] in text
    assert len(re.findall(r"beside a jump\n", text)) == 7  # two boundaries in three tables, and a point
