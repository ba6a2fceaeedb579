"""Files that the releases wrote open whole. Where nothing reads a format, all of it is still written."""

import csv
import io
import itertools
import json
import re
import shutil

import pytest
from firedrake import COMM_WORLD
from helpers import DATA, both, needs_netgen, on_both
from recording import (
    FIRST,
    FOUR_STEPS,
    HERE,
    LONGER_CASE,
    RELEASES,
    SECOND,
    beside,
    cases,
    restore_checkpoint,
    small_study,
    steps,
    stored,
    write_case,
)

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.parallel.collectives import on_root
from manufactured import extent

NOT_CONVERGED = 3  # each case's tolerance is out of reach
GOALS, BUBBLE = HERE / SECOND / "goals.toml", HERE / SECOND / "bubble.toml"
WITHOUT_GOALS = [case for release in RELEASES for case in cases(release) if case not in (GOALS, BUBBLE)]
#: Each has a CSV file beside it.
STUDIES = [
    *(HERE / release / "study.json" for release in RELEASES),
    beside(GOALS, "table.json"),
    beside(BUBBLE, "table.json"),
]
PAPER = HERE / FIRST / "paper"
TIMES = ("solve_seconds", "estimate_seconds")
KEPT_STRESS = "the run goes on with the checkpoint's stress"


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


def check_keys(now, released, place=""):
    """Every key of `released` is in `now`, whatever its value. Of a list, the first entry stands for all."""
    if isinstance(released, dict):
        for key in released:
            assert key in now, f"{place}/{key}"
            check_keys(now[key], released[key], f"{place}/{key}")
    elif isinstance(released, list) and released and isinstance(released[0], dict):
        check_keys(now[0], released[0], place)


def check_within_bars(now, released):
    """A goal's bar, and the meshes that are made for it, may change. Its value must stay within the released bar."""
    assert [goal["name"] for goal in now] == [goal["name"] for goal in released]
    for new, old in zip(now, released, strict=True):
        assert abs(new["value"] - old["value"]) <= old["error"], old["name"]


def run_case(case, folder, *changes):
    """Run a stored case in `folder`, from the checkpoint in its `out` if there is one."""
    path = on_root(COMM_WORLD, lambda: write_case(case, folder, *changes))
    return main(["run", path, "--output", str(folder / "out"), "--resume"])


def name_of(path):
    return f"{path.parent.name} {path.stem}"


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


@pytest.mark.quick
@pytest.mark.parametrize("path", [*STUDIES, DATA / "study-format-1.json"], ids=name_of)
def test_a_study_loads_whole(path):
    check_holds(json.loads(fsa.Study.load(path).to_json()), read(path))


def test_a_stored_study_agrees_with_a_new_one():
    errors = [row.error for row in fsa.Study.load(DATA / "study-format-1.json").records]
    assert errors == pytest.approx([row.error for row in fsa.h_study("smooth", 2, 2).records])


def test_a_new_study_has_every_key_and_column():
    study, released = small_study(), stored(FIRST, "study.json")
    now = json.loads(study.to_json())
    unrepeatable = ("versions", *TIMES)
    # The first release's quadrature missed up to 5% of the error at the corner.
    errors = ("error", "gradient_error", "velocity_l2_error", "pressure_l2_error", "effectivity")
    check_holds(now, released, rel=1e-6, skip=unrepeatable + errors)
    check_holds(now, released, rel=0.06, skip=unrepeatable)
    check_holds(now, stored(SECOND, "study.json"), rel=1e-6, skip=unrepeatable)
    for release in RELEASES:
        assert set(rows((HERE / release / "study.csv").read_text())[0]) <= set(rows(study.to_csv())[0])


@pytest.mark.quick
@pytest.mark.parametrize("path", STUDIES, ids=name_of)
def test_a_loaded_study_gives_its_csv(path):
    now, released = fsa.Study.load(path).to_csv(), path.with_suffix(".csv").read_text()
    check_holds(rows(now), rows(released), rel=1e-12)


@pytest.mark.parametrize("resume", [False, True], ids=["afresh", "from the checkpoint"])
@pytest.mark.parametrize("case", WITHOUT_GOALS, ids=name_of)
def test_a_case_file_gives_its_summary(case, resume, tmp_path, capfd):
    if resume:
        restore_checkpoint(case, tmp_path / "out")
    assert run_case(case, tmp_path) == NOT_CONVERGED
    assert ("Resuming at step 0" in capfd.readouterr().out) == resume
    released = read(beside(case, "summary.json"))
    check_holds(read(tmp_path / "out" / "summary.json"), released, rel=1e-6, skip=("warnings",))


@pytest.mark.parametrize("resume", [False, *on_both(True)])
def test_goals_on_curved_cells_lie_within_their_released_bars(resume, folder):
    if resume:
        on_root(COMM_WORLD, lambda: restore_checkpoint(GOALS, folder / "out"))
    assert run_case(GOALS, folder) == NOT_CONVERGED
    summary, released = read(folder / "out" / "summary.json"), read(beside(GOALS, "summary.json"))
    check_within_bars(summary["goals"], released["goals"])
    check_keys(summary, released)
    assert (summary["order"], summary["stress"]) == (2, "gradient")
    table, released = read(folder / "out" / "table.json"), read(beside(GOALS, "table.json"))
    check_keys(table, released)
    columns = rows((folder / "out" / "table.csv").read_text())[0].keys()
    assert rows(beside(GOALS, "table.csv").read_text())[0].keys() <= columns
    if resume:  # the first row and the second mesh come from the file
        check_holds(table["records"][0], released["records"][0], rel=1e-9, skip=TIMES)
        assert table["records"][1]["dofs"] == released["records"][1]["dofs"]


@both
def test_a_checkpoint_with_a_curved_slip_wall_keeps_its_stress(folder, capfd):
    on_root(COMM_WORLD, lambda: restore_checkpoint(BUBBLE, folder / "out"))
    for _ in range(2):  # the second run reads the checkpoint that the first has written
        assert run_case(BUBBLE, folder) == NOT_CONVERGED
        summary = read(folder / "out" / "summary.json")
        assert summary["stress"] == "gradient"
        assert capfd.readouterr().err.count(KEPT_STRESS) == (COMM_WORLD.rank == 0)
        assert [KEPT_STRESS in message for message in summary["warnings"]].count(True) == 1
        check_within_bars(summary["goals"], read(beside(BUBBLE, "summary.json"))["goals"])


def test_that_case_has_the_symmetric_stress_afresh_and_keeps_it(tmp_path, capfd):
    one_plain_solve = ("goal.drag", "# goal.drag"), ("max_iterations = 2", "max_iterations = 1")
    for resumes in (False, True):
        assert run_case(BUBBLE, tmp_path, *one_plain_solve) == NOT_CONVERGED
        output, errors = capfd.readouterr()
        assert ("Resuming" in output) == resumes and KEPT_STRESS not in output + errors
        assert read(tmp_path / "out" / "summary.json")["stress"] == "symmetric"


@pytest.mark.parametrize(
    "line, status",
    [
        ('viscosity = 1\nstress = "gradient"', NOT_CONVERGED),
        ('viscosity = 1\nstress = "symmetric"', 1),
        ("viscosity = 2", 1),
    ],
)
def test_that_checkpoint_is_for_its_own_stress_and_problem_alone(line, status, tmp_path, capfd):
    restore_checkpoint(BUBBLE, tmp_path / "out")
    assert run_case(BUBBLE, tmp_path, ("viscosity = 1", line)) == status
    errors = capfd.readouterr().err
    assert ("belongs to another" in errors) == (status == 1) and KEPT_STRESS not in errors


def test_a_checkpoint_that_holds_a_deeply_nested_number_unrounded(tmp_path, monkeypatch, capfd):
    """The releases rounded none."""

    def run_with(number):
        return run_case(LONGER_CASE, tmp_path, ("= 7", "= 1"), ('["y*(1 - y)"', f'["{number}*y*(1 - y)"'))

    nested = "sin(" * 8 + "1" + ")" * 8
    with monkeypatch.context() as patch:
        patch.setattr(extent, "MAX_EXACT", extent.Extent(10**9, 10**9, 10**9))
        assert run_with(nested) == 0
    assert run_with(2) == 1 and "belongs to another" in capfd.readouterr().err
    assert run_with(nested) == 0 and "cannot be compared with the checkpoint's" in capfd.readouterr().err
    assert run_with(f"sin({nested})") == 1  # that run has stored the rounded number


def test_a_checkpoint_resumes_with_its_hierarchy(tmp_path, capfd):
    case = write_case(LONGER_CASE, tmp_path, FOUR_STEPS, ("degree = 2", 'degree = 2\nsolver = "multigrid"'))
    (tmp_path / "resumed").mkdir()
    shutil.copy(LONGER_CASE.with_name("format-1.h5"), tmp_path / "resumed" / "checkpoint.h5")
    assert main(["run", case, "--output", str(tmp_path / "resumed"), "--resume"]) == 0
    assert "Resuming at step 2" in capfd.readouterr().out
    now, released = steps(tmp_path / "resumed"), stored(FIRST, "unbroken.json")
    check_holds(now["estimate"][:2], released["estimate"][:2], rel=1e-12)  # these rows come from the file
    check_holds(now, released, rel=1e-4)  # the rest integrate the narrow force more closely than the release did


@needs_netgen
def test_the_papers_folder_is_taken_up(tmp_path, capfd, monkeypatch):
    for slow in ("draw_charts", "page"):  # tests/paper draws them, from tables without the newer settings too
        monkeypatch.setattr(f"firedrake_stokes_apost.paper.run.{slow}", lambda *_: "")
    shutil.copytree(PAPER, tmp_path, dirs_exist_ok=True)
    tables = sorted((PAPER / "tables").iterdir())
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
    check_holds(read(tmp_path / "paper.json"), read(PAPER / "paper.json"))

    # Which claims are judged, and in what words, is no part of the format.
    now, released = read(tmp_path / "claims.json"), read(PAPER / "claims.json")
    check_holds(now, released, skip=("claims",))
    kinds = {key: {type(claim[key]) for claim in released["claims"]} for key in released["claims"][0]}
    assert now["claims"] and all(type(claim[key]) in kinds[key] for claim in now["claims"] for key in kinds)
