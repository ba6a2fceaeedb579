"""Runs the checks that a user has given a problem."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from ..exceptions import InputError
from ..parallel.collectives import Comm, warn
from ..parallel.failures import users_code
from ..parallel.warning_log import distinct
from ..problem.stokes import Check
from ..warnings import Diagnostic

P = ParamSpec("P")
T = TypeVar("T")

#: The checks that are running. One that solves its problem again, as on a finer mesh, must not call itself.
_running: ContextVar[tuple[Check, ...]] = ContextVar("running", default=())


def _findings(check: Check, solution: Any) -> list[Diagnostic]:
    """What the check finds on this rank."""
    token = _running.set((*_running.get(), check))
    try:
        result = check(solution)
        results = list(result) if isinstance(result, Iterable) and not isinstance(result, str) else [result]
    finally:
        _running.reset(token)
    findings = []
    for each in results:
        if isinstance(each, Diagnostic):
            findings.append(each)
        elif each is not None:
            raise InputError(
                f"the check {getattr(check, '__name__', check)} returned {each!r}. It must return None, or one or"
                " several of Kind.about(subject, message), where Kind is a subclass of StokesWarning with a code"
            )
    return findings


def _merged(comm: Comm, own: list[Diagnostic]) -> list[Diagnostic]:
    """The findings of all ranks, in one order. Of those that share a code and a subject, the lowest rank's are kept."""
    merged: list[Diagnostic] = []
    for rank, findings in enumerate(comm.allgather(own)):
        known = {each.key for each in merged}
        merged += [each for each in (own if rank == comm.rank else findings) if each.key not in known]
    return merged


def runs_user_checks(solve: Callable[P, T]) -> Callable[P, T]:
    """For a function that returns a Solution: run its problem's checks, and issue and keep their warnings."""

    @functools.wraps(solve)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        solution: Any = solve(*arguments, **keywords)
        checks = [check for check in solution.problem.checks if check not in _running.get()]
        if not checks:
            return solution
        comm = solution.mesh.comm
        own = []
        for check in checks:
            with users_code(comm):
                own += _findings(check, solution)
        findings = distinct(_merged(comm, own))
        for each in findings:
            warn(each, comm)
        return dataclasses.replace(solution, warnings=distinct([*solution.warnings, *findings]))

    return wrapped
