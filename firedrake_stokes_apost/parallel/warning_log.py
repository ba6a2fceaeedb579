"""Which warnings are shown, and which a result keeps. This needs no Firedrake; `collectives.warn` is its entrance.

Python drops a repeated warning only if its text is the same, and ours hold figures that change from solve to solve.
So here a warning is a duplicate if its code and subject agree with an earlier one's.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from types import CodeType, FrameType
from typing import Any, ParamSpec, TypeVar

from ..warnings import Diagnostic, kind_of

P = ParamSpec("P")
T = TypeVar("T")

#: A warning is not reported at a line of these packages, but at the line that called them.
_NOT_THE_CALLER = (__name__.partition(".")[0], "contextlib", "functools")
#: The filter actions with which Python shows only the first of several equal warnings.
_FIRST_ONLY = ("default", "once", "module")

#: The keys that the current run has issued, or None outside a run.
_in_this_run: ContextVar[set[tuple[str, str]] | None] = ContextVar("in_this_run", default=None)
#: The lists of the `recorded` blocks that are open.
_records: ContextVar[tuple[list[Diagnostic], ...]] = ContextVar("records", default=())


class _CallingLines:
    """What each of the user's lines has been warned of, since `warnings.catch_warnings` last replaced the filters."""

    def __init__(self) -> None:
        self._filters: object = None
        self._seen: dict[tuple[tuple[str, str], int, int], CodeType] = {}

    def is_new(self, diagnostic: Diagnostic, caller: FrameType) -> bool:
        """Whether this line gets the warning for the first time. After this call, it has had it."""
        if self._filters is not warnings.filters:
            self._filters = warnings.filters
            self._seen.clear()
        # The file's name would not do: at the prompt, every statement is line 1 of "<stdin>".
        key = (diagnostic.key, id(caller.f_code), caller.f_lineno)
        is_new = key not in self._seen
        self._seen[key] = caller.f_code  # while it is held, no other code can get its id
        return is_new


_calling_lines = _CallingLines()


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "<string>")


def _caller() -> FrameType:
    """The innermost frame that is not the library's; or the outermost, if all are."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and _module_of(frame).partition(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
    return frame


def _matches(pattern: Any, text: str) -> bool:
    if pattern is None:
        return True
    return pattern == text if isinstance(pattern, str) else bool(pattern.match(text))


def _action(diagnostic: Diagnostic, caller: FrameType) -> str | None:
    """The action of the first of Python's filters that matches, if one does."""
    for action, message, category, module, line in warnings.filters:
        is_here = _matches(module, _module_of(caller)) and line in (0, caller.f_lineno)
        if is_here and issubclass(diagnostic.kind, category) and _matches(message, diagnostic):
            return action
    return None


def issue(diagnostic: Diagnostic, prints: bool = True) -> None:
    """Record a warning, and unless it is a duplicate hand it to Python, at the user's own line.

    A rank that does not print still raises it if a filter says so, and still lets `pytest.warns` see it.
    """
    for record in _records.get():
        record.append(diagnostic)
    in_this_run = _in_this_run.get()
    if in_this_run is not None and diagnostic.key in in_this_run:
        return
    caller = _caller()
    action = _action(diagnostic, caller)
    is_repeat = action in (None, *_FIRST_ONLY) and not _calling_lines.is_new(diagnostic, caller)
    if not is_repeat and (prints or action is not None):
        with contextlib.nullcontext() if prints else contextlib.redirect_stderr(io.StringIO()):
            # With no registry, Python does not drop a new subject's warning for having an earlier one's text.
            place = (caller.f_code.co_filename, caller.f_lineno, _module_of(caller))
            warnings.warn_explicit(diagnostic.kind(diagnostic), diagnostic.kind, *place)
    if in_this_run is not None:
        in_this_run.add(diagnostic.key)


@contextlib.contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """A run of many solves, which drops duplicates whatever the filters say. A run inside another is part of that."""
    outer = _in_this_run.get()
    with _set(_in_this_run, set() if outer is None else outer):
        yield


@contextlib.contextmanager
def outside_the_run() -> Iterator[None]:
    """For a user's code that a run calls. It may solve another problem, whose warnings are not the run's."""
    with _set(_in_this_run, None), _set(_records, ()):
        yield


@contextlib.contextmanager
def recorded() -> Iterator[list[Diagnostic]]:
    """A list of all the warnings of the block, with the duplicates and those that are ignored."""
    record: list[Diagnostic] = []
    with _set(_records, (*_records.get(), record)):
        yield record


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For a trial, whose warnings are neither shown nor kept."""
    with outside_the_run(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def distinct(messages: Iterable[str]) -> tuple[Diagnostic, ...]:
    """Without exact repeats."""
    return tuple({(each.key, str(each)): each for each in map(Diagnostic.of, messages)}.values())


def keeps_warnings(function: Callable[P, T]) -> Callable[P, T]:
    """Makes the `warnings` of the dataclass that `function` returns complete: they gain all that it has issued."""

    @functools.wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with recorded() as issued:
            result: Any = function(*arguments, **keywords)
        return dataclasses.replace(result, warnings=distinct([*result.warnings, *issued]))

    return wrapped


@contextlib.contextmanager
def filtered(ignore: Iterable[str], error: Iterable[str]) -> Iterator[None]:
    """Ignore the warnings with some codes, and raise those with others."""
    with warnings.catch_warnings():
        for code in ignore:
            warnings.simplefilter("ignore", kind_of(code))
        for code in error:
            warnings.simplefilter("error", kind_of(code))
        yield
