"""What the library raises and warns. A failed solve raises Firedrake's ConvergenceError."""

import difflib
import math
import numbers
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

from .settings import AUTO, MAX_DEGREE


class InputError(ValueError):
    """A problem, mesh, file or setting cannot be used. The message names the cause."""


class StokesWarning(UserWarning):
    """The run goes on, but its input or its result needs a second look.

    Each kind of warning is a subclass with its own `code`. The library's are in `firedrake_stokes_apost.warnings`.
    """

    #: A short name for the kind: words in lower case, joined by hyphens.
    code: ClassVar[str] = "other"

    @classmethod
    def about(cls, subject: object, message: str) -> "Diagnostic":
        """A warning of this kind.

        `subject` says what it is about, such as a boundary's name. A loop shows one warning for each code and subject,
        so leave out of the subject any figure that changes from solve to solve.
        """
        if not isinstance(cls.code, str) or not re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", cls.code):
            raise InputError(f"the code of {cls.__name__} must be in lower case, as in 'too-fast', not {cls.code!r}")
        if cls is not StokesWarning and cls.code == StokesWarning.code:
            raise InputError(f"the warning {cls.__name__} needs a code of its own, as in code = 'too-fast'")
        for own in StokesWarning.__subclasses__():
            if own.__module__ == f"{__package__}.warnings" and own.code == cls.code and not issubclass(cls, own):
                raise InputError(f"{cls.__name__} needs another code: {cls.code!r} is that of {own.__name__}")
        if not isinstance(message, str) or not message.strip():
            raise InputError(f"a warning's message must be some text, not {message!r}")
        return Diagnostic(message, cls, str(subject))


class Diagnostic(str):
    """The text of a warning, which also knows its `kind`, `code` and `subject`. Make one with `StokesWarning.about`.

    It compares, prints and goes into JSON as its text does.
    """

    kind: type[StokesWarning]
    subject: str

    def __new__(cls, message: str, kind: type[StokesWarning] = StokesWarning, subject: str = "") -> "Diagnostic":
        self = super().__new__(cls, message)
        self.kind = kind
        self.subject = subject
        return self

    @classmethod
    def of(cls, message: str) -> "Diagnostic":
        """`message`, if it is one. Other text has no kind, and is its own subject."""
        return message if isinstance(message, cls) else cls(message, StokesWarning, message)

    @property
    def code(self) -> str:
        return self.kind.code

    @property
    def key(self) -> tuple[str, str]:
        """The code and the subject. Two warnings that share them are duplicates."""
        return self.code, self.subject

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle could not import a kind that was defined inside a function, or in another program's script.
        return _unpickled, (str(self), self.kind.__module__, self.kind.__qualname__, self.code, self.subject)


def _descendants(kind: type[StokesWarning]) -> Iterator[type[StokesWarning]]:
    yield kind
    for subclass in kind.__subclasses__():
        yield from _descendants(subclass)


def _unpickled(message: str, module: str, name: str, code: str, subject: str) -> Diagnostic:
    """Its kind is the newest class of that name and code, or a stand-in if this process has none."""
    wanted = (module, name, code)
    found = [kind for kind in _descendants(StokesWarning) if (kind.__module__, kind.__qualname__, kind.code) == wanted]
    kind = found[-1] if found else type(name, (StokesWarning,), {"code": code, "__module__": module})
    return Diagnostic(message, kind, subject)


def not_finite(name: str, where: str = "somewhere on the domain") -> InputError:
    """The error for data that have no value."""
    return InputError(
        f"{name} is not finite (NaN or infinite) {where}. If exp or cosh of over 709 is the cause, as in a steep"
        " 1/(1 + exp(a)), write it with tanh"
    )


def nearest(word: object, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" if a choice is spelt much like `word`, or else nothing."""
    close = difflib.get_close_matches(str(word).lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_expected(error: Exception) -> bool:
    """Whether the error is about the input or the machine, and not a fault that needs its traceback."""
    from manufactured import FormulaError

    failed_solve = sys.modules.get("firedrake") and isinstance(error, sys.modules["firedrake"].ConvergenceError)
    no_firedrake = isinstance(error, ImportError) and error.name == "firedrake"
    return bool(failed_solve) or no_firedrake or isinstance(error, InputError | FormulaError | StokesWarning)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{nearest(value, choices)}")


def check_integer(name: str, value: object, low: int = 1, high: float = math.inf) -> None:
    """Raise unless `value` is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")


def check_degree(degree: object, dimension: int) -> None:
    """Raise unless `degree` is one that can be solved with."""
    hint = f', which only an adaptive run can leave to "{AUTO}",' if isinstance(degree, str) else ""
    check_integer(f"the degree in {dimension}D{hint}", degree, 1, MAX_DEGREE[dimension])


def check_positive(name: str, value: object, high: float = math.inf) -> None:
    """Raise unless `value` is a finite number above 0 and at most `high`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < value <= high and value <= sys.float_info.max):  # type: ignore[operator]
        kind = "a positive, finite number" if high == math.inf else f"a number above 0 and at most {high:g}"
        raise InputError(f"{name} must be {kind}, not {value!r}")


def check_finite(name: str, value: object) -> None:
    """Raise unless `value` is a finite number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(value) <= sys.float_info.max:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number, not {value!r}")


def check_overshoot(value: object) -> None:
    if not isinstance(value, numbers.Real) or not float(value) > 1:
        raise InputError(f"overshoot is a multiple of max_dofs, so it must be a number above 1, not {value!r}")
