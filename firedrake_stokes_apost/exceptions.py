"""What the library raises and warns. A failed solve raises Firedrake's ConvergenceError."""

import difflib
import math
import numbers
import sys
from collections.abc import Iterable

from .settings import AUTO, MAX_DEGREE


class InputError(ValueError):
    """A problem, mesh, file or setting cannot be used. The message names the cause."""


class StokesWarning(UserWarning):
    """The run goes on, but its input or its result needs a second look."""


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
