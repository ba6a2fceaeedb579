import threading

import firedrake as fd
import pytest
from helpers import both, problem_of

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.parallel import progress

pytestmark = pytest.mark.quick


def test_only_the_innermost_long_stage_speaks(monkeypatch):
    said, heard = [], threading.Event()
    monkeypatch.setenv(progress.PATIENCE_VARIABLE, "0.01")
    monkeypatch.setattr(progress, "_tell", lambda words: (said.append(words), "inner" in words and heard.set()))
    with progress.activity("outer"), progress.activity("inner"):
        assert heard.wait(60)
        said.clear(), heard.clear()
        assert heard.wait(60) and {words.partition(",")[0] for words in said} == {"inner"}


@both
def test_one_rank_announces_a_long_factorisation_unless_the_run_is_quiet(monkeypatch, capfd):
    problem, mesh = problem_of("smooth"), fd.UnitSquareMesh(4, 4)
    monkeypatch.setenv(progress.PATIENCE_VARIABLE, "1e-4")
    fsa.adapt(problem, mesh, max_iterations=2, verbose=False)
    assert capfd.readouterr().err == ""
    fsa.solve(problem, mesh)
    out, err = capfd.readouterr()
    assert out == "" and err.count("factorising on 32 cells") == (mesh.comm.rank == 0)
    monkeypatch.setenv(progress.PATIENCE_VARIABLE, "soon")
    with pytest.raises(fsa.InputError, match="number of seconds"):
        fsa.solve(problem, mesh)
