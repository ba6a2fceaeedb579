"""The command, as a user runs it."""

import contextlib
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import COMMAND, DATA, ENVIRONMENT, ROOT, in_parallel, run

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cases import checkpoint
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.reports.folder import LOCK

CASE = (DATA / "resume" / "case.toml").read_text(encoding="utf-8")


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Writes a case file, with changes, beside its mesh, and works from another folder."""
    home = tmp_path / "mön cas"
    home.mkdir()
    shutil.copy(DATA / "square-4.1-ascii.msh", home)
    monkeypatch.chdir(tmp_path)

    def write(*changes):
        text = CASE.replace("../", "")
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (home / "case.toml").write_text(text, encoding="utf-8")
        return str(home / "case.toml")

    return write


def table(folder):
    return [
        figure
        for row in fsa.Study.load(f"{folder}/table.json").records
        for figure in (row.step, row.dofs, row.estimate)
    ]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(["run", str(DATA / "resume" / "case.toml"), "--output", str(folder)]) == 0
    return folder


def test_help_and_mistakes_do_not_import_firedrake(case):
    for arguments, status in (
        (["--help"], 0),
        (["list"], 0),
        (["adapt", "--nonsense"], 2),
        (["adapt", "lshap"], 1),
        (["run", case("degree", "degre")], 1),
    ):
        result = run([sys.executable, "-X", "importtime", *COMMAND[1:], *arguments])
        assert result.returncode == status and "| firedrake\n" not in result.stderr and "Traceback" not in result.stderr
        assert arguments != ["list"] or all(f"{name} (" in result.stdout for name in manufactured.names())


def test_adapt_prints_its_table_and_keeps_earlier_results(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    command = ["adapt", "lshape", "--degree", "2", "--max-dofs", "1e3"]
    assert main(command) == main(command) == 0
    output = capfd.readouterr().out
    assert "step dofs eta error effectivity rate relative eta".split() in [line.split() for line in output.splitlines()]
    for name in ("lshape-adaptive", "lshape-adaptive-2"):
        assert (tmp_path / "results" / name / "mesh.png").exists() and str(tmp_path / "results" / name) in output
    assert main([*command, "--output", "results/lshape-adaptive"]) == 1
    assert main([*command, "--tolerance", "1e-9"]) == 3


def test_study_of_a_users_formula(tmp_path):
    arguments = [
        "--velocity",
        "y^3",
        " -a*x^3",
        "--set",
        "a=2/2",
        "--pressure",
        "x",
        "--levels",
        "3",
        "--family",
        "BDM",
        "--output",
        str(tmp_path),
    ]
    assert main(["study", "h", *arguments]) == 0
    fsa.assert_converges(fsa.Study.load(tmp_path / "table.json"), max_error=2e-3)


@pytest.mark.quick
def test_summary(unbroken):
    summary = json.loads((unbroken / "summary.json").read_text())
    rows = {row["name"]: row for row in summary["boundaries"]}
    assert [rows[name]["flux"] for name in ("entrée gauche", "outlet", None)] == pytest.approx(
        [-1 / 6, 1 / 6, 0], abs=1e-12
    )
    assert [rows[name]["condition"] for name in ("outlet", "lid", None)] == ["traction", "no-slip", "no-slip"]
    assert summary["default_walls"][0] == "'lid' (tag 3)" and "untagged facets" in summary["default_walls"][1]
    assert summary["points"][0]["velocity"] == pytest.approx([0.21, 0], abs=1e-3)


def test_results_are_overwritten_only_when_told(case, capfd):
    path = case("max_iterations = 7", "max_iterations = 2")
    assert main(["run", path, "--output", "out"]) == 0
    first = table("out")
    assert main(["run", path, "--output", "out"]) == 1 and "--overwrite" in capfd.readouterr().err
    assert main(["run", case("viscosity = 1", "viscosity = 2"), "--output", "out", "--resume"]) == 1
    assert "belongs to another" in capfd.readouterr().err
    assert main(["run", case('"outlet"', '"outlett"'), "--output", "out", "--overwrite"]) == 1
    assert table("out") == first  # a run that fails on its input takes nothing away
    mesh = Path(path).with_name("square-4.1-ascii.msh")
    original = mesh.read_bytes()
    mesh.write_bytes(original.replace(b" 1 3 2 3 -4", b" 0 2 3 -4"))  # the lid loses its tag
    assert main(["run", case(), "--output", "out", "--resume"]) == 1 and "belongs to another" in capfd.readouterr().err
    mesh.write_bytes(original)
    with open(Path("out", LOCK), "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert main(["run", case(), "--output", "out", "--overwrite"]) == 1 and "right now" in capfd.readouterr().err
    assert main(["run", case("max_iterations = 7", "max_iterations = 1"), "--output", "out", "--overwrite"]) == 0
    assert table("out") == first[:3] and not os.path.exists("out/convergence.png")


@pytest.mark.parametrize("writes", [0, 3])
def test_resume_after_a_stop_in_the_middle_of_a_write(writes, case, unbroken, monkeypatch):
    commit, left = checkpoint.commit, iter(range(writes))

    def fail_halfway(path):
        if next(left, None) is None:
            os.truncate(f"{path}.partial", 5000)
            raise KeyboardInterrupt
        commit(path)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "commit", fail_halfway)
        assert main(["run", case(), "--output", "out"]) == 130
    assert main(["run", case(), "--output", "out", "--resume"]) == 0
    assert table("out") == pytest.approx(table(unbroken), rel=1e-9)


def test_resume_after_kills_on_changing_ranks(case, unbroken):
    command = [*COMMAND, "run", case(), "--output", "out", "--resume"]
    for launch, step in ((command, 2), (in_parallel(*command), 4)):
        with subprocess.Popen(
            launch, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True, start_new_session=True
        ) as process:
            assert any(line.startswith(f"step   {step}") for line in process.stdout)
            time.sleep(0.02)  # the checkpoint is being written now
            for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):  # mpiexec and its ranks, all at once
                with contextlib.suppress(ProcessLookupError):
                    if os.getsid(pid) == process.pid:
                        os.kill(pid, signal.SIGKILL)
    result = run(command)
    assert result.returncode == 0 and "Resuming at step" in result.stdout, result.stderr
    assert table("out") == pytest.approx(table(unbroken), rel=1e-9)


@pytest.mark.quick
def test_a_truncated_checkpoint_is_called_damaged(case, capfd):
    os.mkdir("out")
    shutil.copy(DATA / "resume" / "format-1.h5", "out/checkpoint.h5")
    os.truncate("out/checkpoint.h5", 4000)
    assert main(["run", case(), "--output", "out", "--resume"]) == 1 and "damaged" in capfd.readouterr().err


def test_a_locked_checkpoint_is_in_use_and_not_damaged(case, unbroken, capfd):
    shutil.copytree(unbroken, "out")
    command = ["run", case(), "--output", "out", "--resume"]
    with open("out/checkpoint.h5", "r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert main(command) == 1
    message = capfd.readouterr().err
    assert "is in use" in message and "damaged" not in message and "--overwrite" not in message
    assert main(command) == 0 and table("out") == pytest.approx(table(unbroken), rel=1e-9)


def test_an_unreadable_checkpoint_is_not_called_damaged(case, capfd):
    os.makedirs("out/checkpoint.h5")
    assert main(["run", case(), "--output", "out", "--resume"]) == 1
    assert "cannot read the checkpoint" in capfd.readouterr().err


BAD = {
    "missing mesh": (("square-4.1", "none"), "No such file"),
    "unbalanced": (("traction = [0, 0]", "velocity = [0, 0]"), "do not balance"),
    "unknown symbol": (("y*(1 - y)", "q*y"), "unknown symbol 'q'"),
    "not a number": (("y*(1 - y)", "sqrt(y - 0.2)"), "not finite"),
    "point outside": (("[[0, 0.3]]", "[[2, 0]]"), "outside the mesh"),
    "decimal comma": (("traction = [0, 0]", "traction = [0,5, 0]"), "decimal comma"),
    "folder": (("[output]", '[output]\nfolder = "case.toml/out"'), "cannot write"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_gets_one_message(name, case, capfd):
    changes, cause = BAD[name]
    assert main(["run", case(*changes)]) == 1
    message = capfd.readouterr().err
    assert cause in message and message.count("\n") == 1


@pytest.mark.parametrize(
    "name",
    ["unknown symbol", "not a number", *(pytest.param(n, marks=pytest.mark.slow) for n in ("missing mesh", "folder"))],
)
def test_bad_input_gets_one_message_on_two_ranks(name, case):
    changes, cause = BAD[name]
    result = run(in_parallel(*COMMAND, "run", case(*changes)))
    assert result.returncode == 1 and result.stderr.count(cause) == 1 and "Traceback" not in result.stderr


def test_init_writes_a_case_that_runs(tmp_path, capfd):
    path, command = (
        tmp_path / "new.toml",
        ["init", str(DATA / "square-2.2-binary.msh"), "--output", str(tmp_path / "new.toml")],
    )
    assert main(command) == 0 and main(command) == 1
    text = path.read_text(encoding="utf-8")
    assert "[boundary.diagonal]" not in text and "x from 0 to 1, y from 0 to 0, have no tag" in text
    text = text.replace(
        '# [boundary."entrée gauche"]\n# velocity = ["U", 0]',
        '[boundary."entrée gauche"]\nvelocity = ["U*y*(1 - y)", 0]',
    )
    path.write_text(
        text.replace('# [boundary.outlet]\n# velocity = ["U", 0]\n# ', "[boundary.outlet]\n").replace(
            "# points", "points"
        ),
        encoding="utf-8",
    )
    assert main(["run", str(path)]) == 0
    assert fsa.Study.load(tmp_path / "new-results" / "table.json").records[-1].at_floor  # Poiseuille


@pytest.mark.parametrize(
    "launch",
    [list, pytest.param(lambda command: in_parallel(*command), marks=pytest.mark.slow)],
    ids=["one rank", "two ranks"],
)
def test_an_interior_plate_is_said_to_be_no_wall(launch, tmp_path):
    words, path = "'plate' (tag 3) is interior, and no wall", tmp_path / "plate.toml"
    for arguments in (["init", DATA / "embedded-plate.msh", "--output", path], ["run", path]):
        result = run(launch([*COMMAND, *arguments]))
        assert result.returncode == 0 and result.stderr.count(words) == 1, result.stderr
    assert words in path.read_text() and words in (tmp_path / "plate-results" / "summary.txt").read_text()
    assert words in json.loads((tmp_path / "plate-results" / "summary.json").read_text())["warnings"][-1]


def test_the_summary_keeps_the_warnings_about_the_mesh(tmp_path):
    (tmp_path / "case.toml").write_text(f"mesh = '{DATA / 'stray-group.msh'}'\nviscosity = 1")
    assert main(["run", str(tmp_path / "case.toml")]) == 0
    assert "'solid_top' (tag 3) lies outside" in (tmp_path / "case-results" / "summary.txt").read_text()


@pytest.mark.parametrize("arguments", [["list"], ["adapt", "lshape", "--max-iterations", "1", "--output", "out"]])
def test_a_reader_that_leaves_is_met_with_silence(arguments, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    result = subprocess.run(
        [*COMMAND, *arguments], env=ENVIRONMENT, cwd=tmp_path, stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (result.returncode, result.stderr) == (0, b"")
    assert (tmp_path / "out" / "table.json").exists() == ("adapt" in arguments)


def test_example_in_3d(tmp_path):
    assert main(["run", str(ROOT / "examples" / "duct.toml"), "--output", str(tmp_path)]) == 0
    rows = json.loads((tmp_path / "summary.json").read_text())["boundaries"]
    assert rows[1]["flux"] == pytest.approx(-rows[0]["flux"], rel=1e-9) and rows[1]["flux"] > 0.005
    assert sum(row["force"][0] for row in rows) == pytest.approx(2.4 * 1260 * 9.81 * 0.0871557, rel=0.02)
