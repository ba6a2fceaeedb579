"""A write that fails part-way is said plainly, and costs no result that was there."""

import contextlib
import resource
import shutil
import signal

import pytest
from firedrake import COMM_WORLD
from helpers import DATA, both, results

from firedrake_stokes_apost.cases.checkpoint import read_checkpoint
from firedrake_stokes_apost.cli import main

CASE = (DATA / "resume" / "case.toml").read_text(encoding="utf-8").replace("../", "")


@contextlib.contextmanager
def files_of_at_most(size):
    usual, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture
def run_to(folder):
    """Runs the case, or resumes it, until it has so many steps."""

    def run(steps, output="out"):
        if COMM_WORLD.rank == 0:
            shutil.copy(DATA / "square-4.1-ascii.msh", folder)
            (folder / "case.toml").write_text(CASE.replace("= 7", f"= {steps}"), encoding="utf-8")
        COMM_WORLD.barrier()
        return main(["run", str(folder / "case.toml"), "--output", str(folder / output), "--resume"])

    return run


@both
@pytest.mark.parametrize("share", [0.5, 0.999])
def test_a_checkpoint_that_does_not_fit_leaves_the_last_one_whole(share, run_to, folder, capfd):
    assert run_to(3, "whole") == run_to(2) == 0
    path = folder / "out" / "checkpoint.h5"
    before = path.read_bytes()
    with files_of_at_most(int(share * (folder / "whole" / "checkpoint.h5").stat().st_size)):
        assert run_to(3) == 1
    assert COMM_WORLD.rank or f"error: cannot write {path}: File too large" in capfd.readouterr().err
    assert path.read_bytes() == before and len(read_checkpoint(path, COMM_WORLD).records) == 2
    assert not list(path.parent.glob("*.partial"))

    assert run_to(3) == 0
    assert results(folder / "out")[0] == pytest.approx(results(folder / "whole")[0], rel=1e-8)


@both
def test_the_summary_is_written_before_the_larger_files(run_to, folder, capfd):
    assert run_to(2) == 0
    table, summary = results(folder / "out")
    with files_of_at_most(12_000):
        assert run_to(2) == 1  # no step is left, so it only writes the results again
    assert COMM_WORLD.rank or "error: cannot write" in capfd.readouterr().err
    assert results(folder / "out")[0] == table and results(folder / "out")[1].keys() == summary.keys()
