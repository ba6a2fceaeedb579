"""A run's page, its lines and its Reynolds number; and sweeps."""

import csv
import html
import json
import math
import os
import re
import shutil

import numpy as np
import pytest
from helpers import COMMAND, DATA, ROOT, in_parallel, needs_gmsh, results, run

from firedrake_stokes_apost.cli import main

NAME = "<img src=x>&$a_$"
PLAIN = f"""\
mesh = "cylinder.msh"
scale = 1e-3
viscosity = "eta"
density = 1200
constants = {{eta = 0.25, Q = 4e-6}}
boundary = {{inlet.flow_rate = "Q", outlet.pressure = 101325}}
goal."{NAME}" = {{drag = "cylinder", direction = [1, 0]}}
line."=across" = {{from = [-5e-3, -3e-3], to = [-5e-3, 3e-3], samples = 13}}
output.points = [[0, 1.5e-3]]
stop.relative_tolerance = 0.02
"""
IN_UNITS = f"""\
mesh = "cylinder.msh"
scale = "1 mm"
viscosity = "eta"
density = "1.2 g/cm³"
constants = {{eta = "250 mPa s", Q = "12 uL/min", depth = "50 um"}}
boundary = {{inlet.flow_rate = "Q/depth", outlet.pressure = "1 atm"}}
goal."{NAME}" = {{drag = "cylinder", direction = [1, 0]}}
line."=across" = {{from = ["-0.5 cm", "-3 mm"], to = ["-5 mm", 3e-3], samples = 13}}
output.points = [[0, "1500 µm"]]
stop.relative_tolerance = "2 %"
"""
DRAG = 132.357451 * 0.25e-3
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def case_in(folder, text, *flags):
    shutil.copy(ROOT / "examples" / "cylinder.msh", folder)
    (folder / "case.toml").write_text(text)
    return ["run", str(folder / "case.toml"), *flags]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    assert main(case_in(folder, IN_UNITS)) == 0
    return folder / "case-results"


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """The second point cannot be read, and the last is too fast."""
    folder = tmp_path_factory.mktemp("sweep")
    assert main(case_in(folder, IN_UNITS, "--sweep", "eta=250,-1,1 cP", "--set", "Q=24 uL/min")) == 1
    return folder / "case-results-eta"


def test_a_case_in_units_has_the_numbers_of_plain_si_and_names_their_units(done, tmp_path):
    assert main(case_in(tmp_path, PLAIN)) == 0
    (table, summary), (plain_table, plain) = results(done), results(tmp_path / "case-results")
    assert table == pytest.approx(plain_table, rel=1e-9) and "units" not in plain
    (goal,) = summary["goals"]
    assert goal["unit"] == summary["units"]["force"] == "N/m"
    assert goal["value"] == pytest.approx(plain["goals"][0]["value"], rel=1e-9)
    assert abs(goal["value"] - DRAG) < goal["error"] and summary["warning_codes"] == []
    assert summary["points"][0]["pressure"] == pytest.approx(plain["points"][0]["pressure"], rel=1e-12)
    assert re.match(rf"{re.escape(NAME)} = \S+ \+/- \S+ N/m ", (done / "summary.txt").read_text())
    assert "N/m" not in (tmp_path / "case-results" / "summary.txt").read_text()


def test_a_line_has_poiseuilles_profile_and_is_blank_outside_the_fluid(done):
    table = rows(done / "lines.csv")
    assert {row["line"] for row in table} == {"'=across"} and float(table[-1]["distance (m)"]) == pytest.approx(6e-3)
    assert [bool(row["pressure (Pa)"]) for row in table] == [False] * 2 + [True] * 9 + [False] * 2
    y, u = np.array([(row["y (m)"], row["velocity_x (m/s)"]) for row in table[2:-2]], dtype=float).T
    assert u == pytest.approx(1.5e-3 * (1 - (y / 2e-3) ** 2), abs=5e-6)


def test_the_reynolds_number_is_the_channels_and_then_the_cylinders(done):
    channel, cylinder = results(done)[1]["reynolds"]
    assert channel["length"] == pytest.approx(4e-3 * (48 - math.pi) / (24 + 2 * math.pi), rel=1e-4)
    assert cylinder["number"] == pytest.approx(1200 * 2.95e-3 * 2e-3 / 0.25, rel=0.02)


def test_a_sweep_goes_on_past_a_point_that_fails(swept):
    first, failed, last = table = rows(swept / "sweep.csv")
    assert [(row["eta (cP)"], row["status"]) for row in table] == [
        ("250.0", "converged"),
        ("-1.0", "failed"),
        ("1.0", "converged"),
    ]
    for row, share in ((first, 2), (last, 2 / 250)):
        assert abs(float(row[f"{NAME} (N/m)"]) - share * DRAG) < float(row[f"{NAME} error (N/m)"]) < 0.02 * share * DRAG
    assert "positive" in failed["reason"] and (first["warnings"], last["warnings"]) == ("", "reynolds-number")
    stored = json.loads((swept / "sweep.json").read_text())
    assert stored["set"] == {"Q": "24 uL/min"} and stored["format_version"] == 1
    assert results(swept / stored["points"][2]["folder"])[1]["goals"] == stored["points"][2]["goals"]


def test_a_sweep_is_not_overwritten_unasked_and_resumes_on_two_ranks(swept, tmp_path, capsys):
    folder = shutil.copytree(swept, tmp_path / "again")
    arguments = ["run", str(swept.parent / "case.toml"), "--set", "Q=24 uL/min", "--output", str(folder)]
    assert main([*arguments, "--sweep", "eta=250 cP"]) == 1 and "already holds" in capsys.readouterr().err
    before = (folder / "sweep.csv").read_text()
    changed = [part.replace("24 uL", "25 uL") for part in arguments]
    assert (
        main([*changed, "--sweep", "eta=9 cP", "--resume"]) == 1 and "another mesh, problem" in capsys.readouterr().err
    )
    assert (folder / "sweep.csv").read_text() == before
    result = run(in_parallel(*COMMAND, *arguments, "--sweep", "eta=-2,250 cP", "--resume"))
    assert result.returncode == 1 and result.stdout.count("Resuming") == 2, result.stderr
    key = f"{NAME} (N/m)"
    again = rows(folder / "sweep.csv")
    assert [float(row["eta (cP)"]) for row in again] == [250, 1, -2]
    assert float(again[0][key]) == pytest.approx(float(rows(swept / "sweep.csv")[0][key]), rel=1e-9)
    one, two = (
        [float(row["pressure (Pa)"] or 0) for row in rows(own / "eta=250cP/lines.csv")] for own in (swept, folder)
    )
    assert one == pytest.approx(two, rel=1e-11)
    assert main([*arguments, "--sweep", "eta=9 cP", "--overwrite"]) == 0
    assert [path.name for path in folder.glob("*=*")] == ["eta=9cP"]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('"Q/depth"', '"Q"', "per unit depth"),
        ('"-0.5 cm", "-3 mm"], to = ["-5 mm"', '"-1.2 m", 0], to = [-1', "none of the 13 points of [line.=across]"),
        ('"-3 mm"]', "0, 0]", "needs 2 coordinates"),
        ('scale = "1 mm"', 'warnings.fail_on = ["mesh-units"]', "taken to be in metres: it is 12 m"),
    ],
)
def test_a_mistake_that_only_the_mesh_shows_ends_the_run_before_it_solves(old, new, message, tmp_path, capsys):
    assert main(case_in(tmp_path, IN_UNITS.replace(old, new))) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "case-results").exists()


def in_browser(page, width, folder):
    """What a browser shows of a page in a window of this width."""
    script = """const page = this.contentDocument, root = page.documentElement;
        document.body.textContent = JSON.stringify({text: root.innerText, overflow: root.scrollWidth - root.clientWidth,
            images: [...page.images].map(image => image.naturalWidth),
            loaded: [...page.querySelectorAll("[src], [href]")].map(link => (link.src || link.href).slice(0, 9))})"""
    frame = f'<iframe width="{width}" srcdoc="{html.escape(page.read_text())}" onload="{html.escape(script)}"></iframe>'
    (folder / "frame.html").write_text(f'<meta charset="utf-8">{frame}')
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + (" no-sandbox" if os.geteuid() == 0 else "")
    options = [*(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'profile'}"]
    result = run([BROWSER, *options, (folder / "frame.html").as_uri()], timeout=200)
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", result.stdout, re.DOTALL)[1]))


@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium or Chrome")
@pytest.mark.parametrize("width", [360, 1400])
def test_the_pages_open_in_a_browser_with_their_pictures_and_their_names_as_text(done, swept, width, tmp_path):
    run_words = [
        "Converged",
        f"{NAME} = 3.3",
        "force (N/m)",
        "250 mPa s",
        "near cylinder",
        "Along =across",
        "firedrake",
    ]
    sweep_words = ["2 converged, 1 failed", f"{NAME} (N/m)", "At eta = 1 cP: the Reynolds number"]
    for folder, words, pictures in ((done, run_words, 9), (swept, sweep_words, 1)):
        seen = in_browser(folder / "report.html", width, tmp_path)
        assert [word for word in words if word not in seen["text"]] == []
        assert len(seen["images"]) == pictures and min(seen["images"]) > 500
        assert seen["overflow"] == 0 and set(seen["loaded"]) == {"data:imag"}


def test_a_run_that_falls_short_says_so(tmp_path):
    assert main(case_in(tmp_path, PLAIN.replace("= 0.02", "= 1e-6\nstop.max_iterations = 1"))) == 3
    page = (tmp_path / "case-results" / "report.html").read_text()
    assert "Not converged" in page and "wider than the tolerance" in page


WALL = """\
mesh = "wall.geo"
scale = "10 um"
viscosity = "1 mPa s"
boundary.cyl.velocity = ["1 mm/s", "1 mm/s"]
goal.along = { drag = "cyl", direction = [1, 0] }
goal.away = { drag = "cyl", direction = [0, 1] }
"""


@needs_gmsh
@pytest.mark.parametrize(
    "gaps, tolerance", [("1,10 um", 2e-2), pytest.param("0.03,0.1,0.3,1,3,10 um", 1e-3, marks=pytest.mark.slow)]
)
def test_a_sweep_over_a_cylinders_gap_follows_jeffrey_and_onishi(gaps, tolerance, tmp_path):
    shutil.copy(DATA / "wall.geo", tmp_path)
    text = f"{WALL}degree = {2 + (tolerance < 1e-2)}\nstop.relative_tolerance = {tolerance}"
    assert main(case_in(tmp_path, text, "--sweep", f"gap={gaps}")) == 0
    assert len(table := rows(tmp_path / "case-results-gap" / "sweep.csv")) == len(gaps.split(","))
    for row in table:
        xi = math.acosh(1 + float(row["gap (um)"]) / 10)
        for name, resistance in (("along", 1 / xi), ("away", 1 / (xi - math.tanh(xi)))):
            assert abs(float(row[f"{name} (N/m)"]) + 4e-6 * math.pi * resistance) < float(row[f"{name} error (N/m)"])


@needs_gmsh
@pytest.mark.parametrize(
    "line, gap, message",
    [
        ("Mesh.ScalingFactor = 2;", "1 um", "scales its lengths"),
        ("gap /= 2;", "1 um", "scales its lengths"),
        ("", "1 mm", "the file has 0.01"),
        ("", "1e-5", "not in SI"),
    ],
)
def test_a_length_is_not_put_into_a_geometry_that_may_have_it_in_another_unit(line, gap, message, tmp_path, capsys):
    (tmp_path / "wall.geo").write_text((DATA / "wall.geo").read_text() + line + "\n")
    assert main(case_in(tmp_path, WALL, "--set", f"gap={gap}", "--fail-on-warning", "mesh-units")) == 1
    assert message in capsys.readouterr().err
