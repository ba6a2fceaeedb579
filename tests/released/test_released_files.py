"""Files that the release wrote open whole. Where nothing reads a format, all of it is still written."""

import csv
import io
import itertools
import json
import re
import shutil

import pytest
from helpers import DATA, needs_netgen
from recording import FOUR_STEPS, LONGER_CASE, STORED, small_study, steps, stored, write_case

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main


def check_holds(now, released, rel=0.0, skip=(), place=""):
    """Every key and value of `released` is in `now`. Of the keys in `skip`, the values may differ."""
    if isinstance(released, dict):
        assert [key for key in released if key not in now] == [], place
        for key in released.keys() - skip:
            check_holds(now[key], released[key], rel, skip, f"{place}/{key}")
    elif isinstance(released, list):
        assert len(now) == len(released), place
        for index, (new, old) in enumerate(zip(now, released, strict=True)):
            check_holds(new, old, rel, skip, f"{place}/{index}")
    elif isinstance(released, float) and rel:
        assert now == pytest.approx(released, rel=rel, abs=1e-10), place
    else:
        assert now == released, place


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


def rows(text):
    """A CSV file's rows, with numbers where it has them."""

    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(io.StringIO(text))]


@pytest.mark.parametrize("path", [STORED / "study.json", DATA / "study-format-1.json"], ids=["adaptive", "h"])
def test_a_study_loads_whole(path):
    check_holds(json.loads(fsa.Study.load(path).to_json()), read(path))


def test_a_stored_study_agrees_with_a_new_one():
    errors = [row.error for row in fsa.Study.load(DATA / "study-format-1.json").records]
    assert errors == pytest.approx([row.error for row in fsa.h_study("smooth", 2, 2).records])


def test_a_new_study_has_every_key_and_column():
    study, released = small_study(), stored("study.json")
    now = json.loads(study.to_json())
    unrepeatable = ("versions", "solve_seconds", "estimate_seconds")
    # The release's quadrature missed up to 5% of the error at the corner.
    errors = ("error", "gradient_error", "velocity_l2_error", "pressure_l2_error", "effectivity")
    check_holds(now, released, rel=1e-6, skip=unrepeatable + errors)
    check_holds(now, released, rel=0.06, skip=unrepeatable)
    assert set(rows((STORED / "study.csv").read_text())[0]) <= set(rows(study.to_csv())[0])


def test_a_loaded_study_gives_its_csv():
    now = fsa.Study.load(STORED / "study.json").to_csv()
    released = (STORED / "study.csv").read_text()
    check_holds(rows(now), rows(released), rel=1e-12)


@pytest.mark.parametrize("resume", [False, True], ids=["afresh", "from the checkpoint"])
def test_the_case_file_gives_its_summary(resume, tmp_path, capfd):
    if resume:
        (tmp_path / "out").mkdir()
        shutil.copy(STORED / "checkpoint.h5", tmp_path / "out")
    assert main(["run", write_case(tmp_path), "--resume"]) == 3  # the tolerance is out of reach
    assert ("Resuming at step 0" in capfd.readouterr().out) == resume
    check_holds(read(tmp_path / "out" / "summary.json"), stored("summary.json"), rel=1e-6, skip=("warnings",))


def test_a_checkpoint_resumes_with_its_hierarchy(tmp_path, capfd):
    case = write_case(tmp_path, FOUR_STEPS, ("degree = 2", 'degree = 2\nsolver = "multigrid"'), source=LONGER_CASE)
    (tmp_path / "resumed").mkdir()
    shutil.copy(LONGER_CASE.with_name("format-1.h5"), tmp_path / "resumed" / "checkpoint.h5")
    assert main(["run", case, "--output", str(tmp_path / "resumed"), "--resume"]) == 0
    assert "Resuming at step 2" in capfd.readouterr().out
    now, released = steps(tmp_path / "resumed"), stored("unbroken.json")
    check_holds(now["estimate"][:2], released["estimate"][:2], rel=1e-12)  # these rows come from the file
    check_holds(now, released, rel=1e-4)  # the rest integrate the narrow force more closely than the release did


@needs_netgen
def test_the_papers_folder_is_taken_up(tmp_path, capfd, monkeypatch):
    for slow in ("draw_charts", "page"):  # tests/paper draws them, from tables without the newer settings too
        monkeypatch.setattr(f"firedrake_stokes_apost.paper.run.{slow}", lambda *_: "")
    shutil.copytree(STORED / "paper", tmp_path, dirs_exist_ok=True)
    tables = sorted((STORED / "paper" / "tables").iterdir())
    # The release wrote these too. They only have to exist, so they are not stored.
    (tmp_path / "figures").mkdir()
    for name in ("lshape-meshes", "cube-mesh-p1"):
        (tmp_path / "figures" / f"{name}.png").touch()
    for path, suffix in itertools.product(tables, (".csv", ".tex")):
        (tmp_path / "tables" / path.name).with_suffix(suffix).touch()

    assert main(["paper", "--quick", "--output", str(tmp_path)]) == 0
    finished = " and ".join(re.findall("(.*): already finished", capfd.readouterr().out)).split(" and ")
    assert sorted(finished) == sorted(path.stem for path in tables)
    for path in tables:
        check_holds(json.loads(fsa.Study.load(tmp_path / "tables" / path.name).to_json()), read(path))
    check_holds(read(tmp_path / "paper.json"), stored("paper/paper.json"))

    # Which claims are judged, and in what words, is no part of the format.
    now, released = read(tmp_path / "claims.json"), stored("paper/claims.json")
    check_holds(now, released, skip=("claims",))
    kinds = {key: {type(claim[key]) for claim in released["claims"]} for key in released["claims"][0]}
    assert now["claims"] and all(type(claim[key]) in kinds[key] for claim in now["claims"] for key in kinds)
