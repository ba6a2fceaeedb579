"""Resistance, friction, viscosity laws and their goals in case files, against closed forms."""

import json
import math
import shutil

import pytest
from helpers import DATA, needs_gmsh

from firedrake_stokes_apost.cli import main

pytestmark = needs_gmsh

# A channel 2 mm long and 1 mm wide, whose left half is a region of its own.
GEOMETRY = """\
Point(1) = {0, 0, 0, 0.4}; Point(2) = {1, 0, 0, 0.4}; Point(3) = {2, 0, 0, 0.4};
Point(4) = {2, 1, 0, 0.4}; Point(5) = {1, 1, 0, 0.4}; Point(6) = {0, 1, 0, 0.4};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 3, 4, -7}; Plane Surface(2) = {2};
Physical Curve("inlet") = {6}; Physical Curve("outlet") = {3}; Physical Curve("sides") = {1, 2, 4, 5};
Physical Surface("filter") = {1}; Physical Surface("open") = {2};
"""
CHANNEL = """\
mesh = "channel.geo"
scale = "1 mm"
degree = 3
boundary.inlet.pressure = "20 Pa"
boundary.outlet.pressure = 0
goal.q = {flux = "outlet"}
stop.relative_tolerance = 1e-4
"""
WATER = 'viscosity = "1 mPa s"\n'
THINNING = 'viscosity.power_law = {consistency = "2 Pa s^0.5", index = 0.5}\n'
GRADIENT, WIDTH, MU = 1e4, 1e-3, 1e-3
POISEUILLE = GRADIENT * WIDTH**3 / (12 * MU)
THINNED = 0.5 * (GRADIENT / 2) ** 2 * (WIDTH / 2) ** 4


def run_case(folder, text, *flags):
    (folder / "channel.geo").write_text(GEOMETRY)
    (folder / "case.toml").write_text(text)
    return main(["run", str(folder / "case.toml"), *flags])


def summary_in(folder):
    return json.loads((folder / "case-results" / "summary.json").read_text())


def assert_holds(goal, expected):
    assert abs(goal["value"] - expected) <= goal["error"] <= 1e-4 * abs(goal["value"])


@pytest.mark.parametrize(
    "lines, expected",
    [
        (WATER + 'permeability.filter = "1 um^2"\nboundary.sides.slip = true', 20 / 1e-3 * 1e-12 / MU * WIDTH),
        (WATER + 'resistance = "1e5 Pa s/m^2"', GRADIENT / 1e5 * (WIDTH - 2e-4 * math.tanh(5))),
        (WATER + 'boundary.sides.slip_length = "0.1 mm"', 1.6 * POISEUILLE),
        (WATER + 'boundary.sides = {friction = "10 Pa s/m", velocity = ["1 m/s", 0]}', 1.6 * POISEUILLE + WIDTH),
        (THINNING, THINNED),
    ],
    ids=["permeability", "resistance", "slip length", "friction", "power law"],
)
def test_a_channels_flow_rate(tmp_path, lines, expected):
    assert run_case(tmp_path, CHANNEL + lines) == 0
    assert_holds(summary_in(tmp_path)["goals"][0], expected)


def test_a_shallow_channels_figures_are_for_its_depth(tmp_path):
    depth, layer = 1e-4, 1e-4 / math.sqrt(12)
    goals = 'goal.mean = {mean_velocity = [1, 0], on = "outlet"}\ngoal.drag = {drag = "sides", direction = [1, 0]}'
    assert run_case(tmp_path, CHANNEL + WATER + 'depth = "0.1 mm"\n' + goals) == 0
    summary = summary_in(tmp_path)
    slowed = 2 * layer * math.tanh(WIDTH / 2 / layer)
    speed = GRADIENT * layer**2 / MU * (1 - slowed / WIDTH)
    for goal, expected in zip(summary["goals"], (speed * WIDTH * depth, speed, 20 * slowed * depth), strict=True):
        assert_holds(goal, expected)
    outlet = next(row for row in summary["boundaries"] if row["name"] == "outlet")
    assert [outlet["area"], outlet["flux"]] == pytest.approx([WIDTH * depth, speed * WIDTH * depth], rel=1e-4)
    assert "shallow-model" in summary["warning_codes"]


def test_a_run_under_a_law_resumes(tmp_path):
    text = CHANNEL.replace("degree = 3", "degree = 2").replace("1e-4", "1e-3") + THINNING
    assert run_case(tmp_path, text + "stop.max_iterations = 1") == 3
    assert run_case(tmp_path, text, "--resume") == 0
    goal = summary_in(tmp_path)["goals"][0]
    assert abs(goal["value"] - THINNED) < goal["error"] < 1e-3 * THINNED


def test_a_journal_bearing_has_wanniers_torque_and_load(tmp_path):
    shutil.copy(DATA / "bearing.geo", tmp_path)
    text = """\
mesh = "bearing.geo"
scale = 1e-3
viscosity = 0.1
degree = 3
boundary.shaft.velocity = ["-100*y", "100*(x - 0.9e-3)"]
goal.load = {drag = "shaft", direction = [0, 1]}
goal.torque = {torque = "shaft", about = [0.9e-3, 0]}
stop.relative_tolerance = 1e-4
"""
    assert run_case(tmp_path, text) == 0
    summary = summary_in(tmp_path)
    assert_holds(summary["goals"][0], 0.3932039459)
    assert_holds(summary["goals"][1], -4.084487666e-4)
    shaft = next(row for row in summary["boundaries"] if row["name"] == "shaft")
    assert [*shaft["centre"], shaft["torque"]] == pytest.approx([0.9e-3, 0, -4.084487666e-4], rel=1e-4, abs=1e-9)


@pytest.mark.parametrize(
    "lines, words",
    [
        (WATER + 'permeability = "1 um"', "permeability"),
        (WATER + "permeability = -1e-12", "permeability"),
        (WATER + "permeability = 1e-12\nresistance = 1", "resistance"),
        (WATER + "depth = 0", "depth"),
        (WATER + 'boundary.sides.friction = "1 mm"', "friction"),
        ('viscosity.power_law = {consistency = "2 Pa s", index = 0.5}', "consistency"),
        ("viscosity.power_law = {consistency = 2, index = -0.5}", "index"),
    ],
)
def test_a_wrong_value_is_refused_by_name(tmp_path, capsys, lines, words):
    assert run_case(tmp_path, CHANNEL + lines) == 1
    assert words in capsys.readouterr().err and not (tmp_path / "case-results" / "summary.json").exists()
