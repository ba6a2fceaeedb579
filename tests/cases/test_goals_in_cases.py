"""Goals, ports and scales in case files, and what the results say of them."""

import csv
import json
import math
import re
import shutil

import numpy as np
import pytest
from helpers import DATA, ROOT, needs_gmsh, results, resumed_on_two_ranks

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main

CASE = """\
mesh = "cylinder.msh"
scale = 1e-3
viscosity = 1e-3
constants = {Q = 4e-6, air = 101325}
boundary = {inlet.flow_rate = "Q", outlet.pressure = "air"}
stop.max_iterations = 2
goal.drag = {drag = "cylinder", direction = [1, 0]}
goal."=drop, in_Pa" = {mean_pressure = "1", relative_to = 2}
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "cylinder.msh", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run(folder, text, *flags):
    (folder / "case.toml").write_text(text)
    return main(["run", "case.toml", *flags])


def test_goals_resume_on_other_ranks_and_lead_the_results(here):
    summary = resumed_on_two_ranks(here, CASE)
    whole, parts = (fsa.Study.load(here / name / "table.json").records for name in ("whole", "parts"))
    first, second = ([(a.value, a.error) for r in rows for a in r.answers] for rows in (whole, parts))
    assert len(first) == 8 and np.array(second) == pytest.approx(np.array(first), rel=1e-6)
    (drag, drop), rows = summary["goals"], {row["name"]: row for row in summary["boundaries"]}
    assert abs(drag["value"] - 1.32357e-4) < drag["error"] < 3e-6
    assert drop["value"] == pytest.approx(rows["inlet"]["mean_pressure"] - 101325, rel=1e-8)
    assert rows["cylinder"]["area"] == pytest.approx(2e-3 * math.pi, rel=1e-6)
    assert (here / "whole/summary.txt").read_text().startswith(f"{whole[-1].answers[0]}\n{whole[-1].answers[1]}\n")
    last = list(csv.DictReader((here / "whole/table.csv").read_text().splitlines()))[-1]
    assert float(last["value of =drop, in_Pa"]) == drop["value"] and float(last["error of drag"]) == drag["error"]
    assert r"=drop, in\_Pa" in (here / "whole/table.tex").read_text() and (here / "whole/goals.png").exists()

    assert run(here, CASE.replace("[1, 0]", "[1, 1]").replace("= 2\n", "= 5\n"), "--resume", "--output", "whole") == 0
    names = [[a.name for a in r.answers] for r in fsa.Study.load(here / "whole/table.json").records]
    assert names == [["=drop, in_Pa"]] * 3 + [["drag", "=drop, in_Pa"]] * 2


def test_a_goal_keeps_its_greek_letter_in_latex(here):
    assert run(here, CASE.replace("=drop, in_Pa", "Δp").replace("max_iterations = 2", "max_iterations = 1")) == 0
    assert r"\ensuremath{\Delta}p" in (here / "case-results/table.tex").read_text()


@pytest.mark.quick
def test_the_summary_and_vtk_have_poiseuilles_wall_shear_stress(here):
    """A unit square in micrometres, with the mean speed 1 mm/s: τ = 6μU/H."""
    import vtk
    from vtk.util.numpy_support import vtk_to_numpy

    text = f"mesh = '{DATA / 'square-4.1-ascii.msh'}'\nscale = 1e-6\nviscosity = 1e-3\n"
    assert run(here, text + 'boundary = {"entrée gauche".flow_rate = 1e-9, outlet.pressure = 0}') == 0
    rows = {row["condition"]: row for row in results(here / "case-results")[1]["boundaries"]}
    assert [rows["no-slip"][key] for key in ("mean_shear", "max_shear", "mean_pressure")] == pytest.approx([6, 6, 6])
    assert rows["flow rate"]["mean_pressure"] == pytest.approx(12) and rows["pressure"]["mean_shear"] is None
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName("case-results/solution/solution_0.vtu")
    reader.Update()
    shear = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("wall_shear_stress"))
    assert np.unique(shear.round(8) + 0, axis=0).tolist() == [[0, 0, 0], [6, 0, 0]]


def test_an_infinite_error_is_stored_and_gives_status_3(here):
    text = CASE.replace('flow_rate = "Q"', "velocity = [1e-3, 0]").replace(
        "max_iterations = 2", "relative_tolerance = 0.1"
    )
    assert run(here, text) == 3
    assert json.loads((here / "case-results/summary.json").read_text())["goals"][1]["error"] is None
    assert fsa.Study.load(here / "case-results/table.json").records[-1].answers[1].error == math.inf


def test_init_writes_a_scale_a_goal_and_a_relative_tolerance_that_work(here):
    assert main(["init", "cylinder.msh", "--scale", "1e-3", "--output", "case.toml"]) == 0
    text = re.sub(r"(?m)^# (?=\[goal|drag =|direction)", "", (here / "case.toml").read_text())
    assert "x from -0.005 to -0.005" in text
    text = (
        text.replace('drag = "inlet"', 'drag = "cylinder"')
        + "[boundary.inlet]\nflow_rate = 4e-6\n[boundary.outlet]\npressure = 0"
    )
    assert run(here, text) == 0
    assert results(here / "case-results")[1]["goals"][0]["value"] == pytest.approx(0.132357, rel=1e-2)


def test_an_unused_constant_with_a_newer_keys_name_is_only_warned_of(here, capfd):
    assert run(here, "mesh = 'cylinder.msh'\nviscosity = 1\nconstants.scale = 1e-3") == 0
    assert "'scale' stands under [constants], where it has no effect" in capfd.readouterr().out


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("scale = 1e-3", "scale = 0", "scale must be a positive"),
        ('"Q",', '"Q*y",', "depends on y"),
        ('"Q",', "[1, 0],", "a flow rate must be a finite number"),
        ('"air"', "[1, 0]", r"pressure in \[boundary.outlet\]"),
        (", direction = [1, 0]", "", "drag needs a direction"),
        ("relative_to", "region", "region does not go with mean_pressure"),
        ("relative_to", "flux", "needs exactly one of"),
        ("direction", "directon", "Did you mean 'direction'"),
        ('{drag = "cylinder", direction = [1, 0]}', '"cylinder"', "each goal needs a name"),
        ('drag = "cylinder"', 'drag = "cylindre"', "the goal 'drag'.*Did you mean 'cylinder'"),
        ("max_iterations = 2", "relative_tolerance = 5", "at most 1"),
        ("max_iterations = 2", "overshoot = 0.2", "above 1"),
    ],
)
def test_mistakes_are_named(here, capfd, old, new, cause):
    assert run(here, CASE.replace(old, new)) == 1 and re.search(cause, capfd.readouterr().err)


@pytest.mark.slow
@needs_gmsh
@pytest.mark.parametrize(
    "text, share, true",
    [
        (
            f"mesh = '{ROOT / 'examples' / 'pillar.geo'}'\nboundary = {{inlet.flow_rate = 4e-6, outlet.pressure = 0}}\n"
            "goal.drag = {drag = 'pillar', direction = [1, 0]}",
            1e-6,
            132.357451e-6,
        ),
        (
            f"mesh = '{DATA / 'sphere.geo'}'\ngoal.drag = {{drag = 'sphere', direction = [0, 0, 1]}}\n"
            "boundary = {on_boundary.velocity = [0, 0, 1e-3], sphere.velocity = [0, 0, 0], symmetry.slip = true}",
            1e-3,
            1.5e-9 * math.pi * 5.947374,
        ),
    ],
    ids=["cylinder", "sphere"],
)
def test_a_drag_from_a_geometry_in_si_units(here, text, share, true):
    assert run(here, f"{text}\nscale = 1e-3\nviscosity = 1e-3\ndegree = 3\nstop.relative_tolerance = {share}") == 0
    (drag,) = results(here / "case-results")[1]["goals"]
    print(f"the drag is off by {drag['value'] / true - 1:.1e}")
    assert abs(drag["value"] - true) < drag["error"] < share * true


@pytest.mark.slow
def test_an_automatic_degree_resumes_where_it_was(here):
    text = f"mesh = '{DATA / 'square-4.1-ascii.msh'}'\nviscosity = 1e-3\ndegree = 'auto'\nforce = ['sin(3*y)', 0]\n"
    resumed_on_two_ranks(here, text + "stop.max_iterations = 1")
    degrees = [[r.degree for r in fsa.Study.load(here / name / "table.json").records] for name in ("whole", "parts")]
    assert degrees[0] == degrees[1] and degrees[0][-1] > degrees[0][0]
