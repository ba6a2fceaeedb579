"""Cases with curved cells: from `init` to the pictures and VTK."""

import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, needs_gmsh, results

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

CASE = """\
mesh = "cylinder.msh"
viscosity = 1
boundary = {inlet.velocity = ["1.5*(1 - y^2/4)", 0], outlet.traction = [0, 0]}
stop.max_iterations = 2
output.points = [["cos(1)", "sin(1)"], [0, 1.5]]
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    for path in ROOT.glob("examples/cylinder.*"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def drawn_radii(path):
    """The distance from the origin of each point of the surface that ParaView draws."""
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    reader, surface = vtk.vtkXMLUnstructuredGridReader(), vtk.vtkDataSetSurfaceFilter()
    reader.SetFileName(str(path))
    surface.SetInputConnection(reader.GetOutputPort())
    surface.SetNonlinearSubdivisionLevel(3)
    surface.Update()
    return np.linalg.norm(vtk_to_numpy(surface.GetOutput().GetPoints().GetData()), axis=1)


def test_a_curved_case_is_round_in_its_results(here):
    (here / "case.toml").write_text(CASE.replace("= 2\n", "= 4\n"))
    assert main(["run", "case.toml", "--output", "parts"]) == 0
    summary = results(here / "parts")[1]
    gaps = {row["name"]: row["gap"] for row in summary["boundaries"]}
    assert summary["order"] == 2 and gaps["walls"] == 0 and 1e-7 < gaps["cylinder"] < 1e-6 and not summary["warnings"]
    assert np.linalg.norm(summary["points"][0]["velocity"]) < 2e-3 * summary["points"][1]["velocity"][0]
    # A chord's middle lies at 0.998.
    assert drawn_radii(here / "parts/solution/solution_0.vtu").min() == pytest.approx(1, abs=1e-6)
    cells = fsa.plot.mesh(fsa.read_mesh("cylinder.msh")).collections[0].get_paths()
    assert min(np.linalg.norm((path.vertices[1:] + path.vertices[:-1]) / 2, axis=1).min() for path in cells) > 0.9999


def test_a_straight_checkpoint_goes_on_straight_and_another_shape_is_refused(here, capfd):
    for text in ("order = 1\n" + CASE, CASE):
        (here / "case.toml").write_text(text)
        assert main(["run", "case.toml", "--resume"]) == 0
    assert "goes on as with order = 1" in capfd.readouterr().out and results(here / "case-results")[1]["order"] == 1
    (here / "case.toml").write_text(CASE + "shape.cylinder.formula = 'r - 1'")
    assert main(["run", "case.toml", "--resume"]) == 1 and "belongs to another" in capfd.readouterr().err


def test_init_offers_a_shape_for_a_faceted_wall_in_lines_that_work(here):
    assert main(["init", "cylinder.msh", "--order", "1", "--output", "case.toml"]) == 0
    text = (here / "case.toml").read_text()
    assert text.count("[shape.") == 1
    text = re.sub(r"(?m)^# (?=\[shape|circle)", "", text).replace("order = 1", "order = 2").replace("= 30", "= 1")
    (here / "case.toml").write_text(text.replace("radius = 1", 'radius = "U"'))
    assert main(["run", "case.toml"]) == 0
    assert max(row["gap"] for row in results(here / "case-results")[1]["boundaries"]) < 1e-6


@needs_gmsh
def test_init_meshes_a_geometry(here):
    assert main(["init", "cylinder.geo", "--size", "0.5", "--output", "case.toml"]) == 0
    assert re.search(r"# order = 2 .*\nsize = 0.5 .*\[boundary.cylinder\]", (here / "case.toml").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "line, cause",
    [
        ("order = 11", "order must be a whole number from 1 to 10"),
        ("size = 1", "a mesh already"),
        ("shape.cylinder.circle = {center = [0, 0], radius = 1}", r"write circle = \{ centre = \.\.\., radius"),
        ("shape.cylinder.circle = {centre = [0, 0, 0], radius = 1}", "centre needs 2 finite numbers"),
        ("shape.cylinder.circle = {centre = [0, 0], radius = -1}", "radius must be a positive"),
        ("shape.cylinder.circel = 1", "Did you mean 'circle'"),
        ("shape.cylinder.formula = 'r - R'", r"formula in \[shape.cylinder\]"),
        ("shape.7.formula = 'r - 1'", "7 has a shape, but is no boundary or region"),
    ],
)
def test_mistakes_are_named(here, capfd, line, cause):
    (here / "case.toml").write_text(CASE + line)
    assert main(["run", "case.toml"]) == 1 and re.search(cause, capfd.readouterr().err)
