"""An interrupt, an exception or a lack of memory in mid-solve ends in that error, and never in a crash."""

import gc
import itertools
import os
import signal
import sys

import firedrake as fd
import pytest
from helpers import both, problem_of, run

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.linalg import patches


def fails():
    raise ZeroDivisionError("in the smoother")


def interrupts():
    os.kill(os.getpid(), signal.SIGINT)


@both
@pytest.mark.parametrize("only_first_rank", [False, True])
@pytest.mark.parametrize("fault, error", [(fails, ZeroDivisionError), (interrupts, KeyboardInterrupt)])
def test_a_fault_in_the_smoother_is_raised_and_the_next_solve_is_sound(fault, error, only_first_rank, monkeypatch):
    problem, mesh = problem_of("smooth"), fsa.refine(fsa.refine(fd.UnitSquareMesh(4, 4)))
    is_struck, call, calls = not only_first_rank or mesh.comm.rank == 0, patches.call, itertools.count()

    def struck(*arguments):
        if arguments[2] == "apply" and next(calls) == 7 and is_struck:
            fault()
        return call(*arguments)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    with monkeypatch.context() as patch:
        patch.setattr(patches, "call", struck)
        with pytest.raises(error):
            fsa.solve(problem, mesh, solver="multigrid")
    assert signal.signal(signal.SIGINT, usual) is signal.default_int_handler
    gc.collect()
    again, direct = (fsa.errors(fsa.solve(problem, mesh, solver=solver)).energy for solver in ("multigrid", "direct"))
    assert again == pytest.approx(direct, rel=1e-8)


UNDER_A_LIMIT = """
import resource, sys
import firedrake as fd
import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.solvers.memory import available_bytes

problem = fsa.StokesProblem(force=(0, "x"))
fsa.solve(problem, fd.UnitSquareMesh(4, 4))
mesh = fd.UnitSquareMesh(200, 200)
used = 1024 * next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmSize"))
resource.setrlimit(resource.RLIMIT_AS, (used + int(float(sys.argv[1])), resource.RLIM_INFINITY))
assert 0.9 < available_bytes(mesh.comm) / float(sys.argv[1]) <= 1.01
try:
    fsa.solve(problem, mesh, 3, solver=sys.argv[2])
except MemoryError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is read from /proc")
@pytest.mark.parametrize(
    "room, solver",
    [
        (4e8, "direct"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in itertools.product([1e8, 3e8, 6e8], ["auto", "direct", "multigrid"])
        ),
    ],
)
def test_a_limit_on_the_address_space_counts_as_the_memory(room, solver):
    result = run([sys.executable, "-c", UNDER_A_LIMIT, room, solver])
    assert result.returncode == 0, result.stderr
    assert "ran out of memory while" in result.stdout and "ulimit" in result.stdout
