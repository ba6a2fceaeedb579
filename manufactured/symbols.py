"""The symbols that formulas are written in, and the error that a bad formula raises."""

import sympy as sp

x, y, z = COORDINATES = sp.symbols("x y z")
mu = sp.Symbol("mu")

#: Digits carried by constants that have no exact form, such as a corner's exponent.
DIGITS = 70


class FormulaError(ValueError):
    """A formula cannot be read, or does not describe a Stokes flow."""


def shorten(value: object, length: int = 120) -> str:
    """Return the text of `value`, cut to fit in a message."""
    text = str(value)
    return text if len(text) <= length else text[: length - 3] + "..."
