"""Advice for numbers that are written in another notation, such as 50,000 or 0,5."""

import re
from decimal import Decimal

from .symbols import shorten

#: Besides points and commas, these group digits: blanks of any width, apostrophes and underscores.
_MARKS = " \u00a0\u2009\u202f'’_"
#: Digits, with all that may stand between them in some notation.
NUMERAL = re.compile(
    rf"(?<![\w.])(?P<sign>[-+]?)(?P<digits>\.?[0-9]+(?:[.,{_MARKS}][0-9]+)*\.?)(?:[eEdD](?P<exponent>[-+]?[0-9]+))?"
)


def _readings(digits: str) -> list[str]:
    """What the digits may stand for, with a decimal point and then with a decimal comma."""
    found = []
    for point, mark in (".,", ",."):
        # The groups have three digits, or in India two before the last.
        whole = rf"[0-9]*|[1-9][0-9]{{0,2}}(?P<mark>[{mark}{_MARKS}])(?:[0-9]{{2,3}}(?P=mark))*[0-9]{{3}}"
        fraction = rf"(?:[0-9]{{3}}[{_MARKS}])*[0-9]*"
        if re.fullmatch(rf"(?:{whole})(?:[{point}]{fraction})?", digits):
            number = f"{Decimal(re.sub(f'[{mark}{_MARKS}]', '', digits).replace(point, '.')):f}"
            found.append(number.rstrip("0").rstrip(".") if "." in number else number)
    return list(dict.fromkeys(found))


def is_standard(numeral: re.Match[str]) -> bool:
    """Whether a match of NUMERAL is a number as formulas write it."""
    return re.fullmatch(r"[-+]?[0-9]*\.?[0-9]*(?:[eE].*)?", numeral[0]) is not None


def numeral_hint(numeral: re.Match[str], whole: bool = False) -> str:
    """A sentence on how to write a match of NUMERAL. It names both numbers if two could be meant.

    If the number must be `whole`, a mark before three digits groups them.
    """
    text = shorten(numeral[0], 40)
    digits = numeral["digits"]
    exponent = f"e{numeral['exponent']}" if numeral["exponent"] else ""
    readings = _readings(digits)
    if whole and not exponent:
        readings = sorted((reading for reading in readings if "." not in reading), key=len)[-1:]
    elif "," not in digits:  # a lone point is a decimal point
        readings = readings[:1]
    spellings = [numeral["sign"] + shorten(reading, 40) + exponent for reading in readings]
    if not spellings:
        kind = "a whole number in digits alone" if whole else "a number with no decimal comma and no groups of digits"
        return f"Write {kind}, not as {text}"
    first, *other = spellings
    if other:
        return f"If the comma in {text} groups thousands, write {first}; if it is a decimal comma, {other[0]}"
    if "." in readings[0] and re.search(r",[^.]*$", digits):
        return f"If {text} has a decimal comma, write {first}"
    if re.fullmatch(r"[0-9]*\.?[0-9]*", digits) and Decimal(digits) == Decimal(readings[0]):
        return f"Write {text} as {first}"
    return f"If {text} is one number with its digits in groups, write {first}"


def exponent_hint(text: str) -> str:
    """The hint for a number with a blank before its exponent. As a product, 2.4 e+1 would be 2.4 times e, plus 1."""
    found = re.search(r"(?<![\w.])([0-9]+\.?[0-9]*)\s+([eE][-+]?[0-9]+)(?![\w.])", text)
    return f"If {shorten(found[0], 40)} is one number, write {shorten(found[1] + found[2], 40)}" if found else ""


def count_hint(text: str) -> str:
    """The hint for a whole number that has marks between its digits, as 50,000 and 50.000 do. Others get none."""
    numeral = NUMERAL.fullmatch(text.strip())
    if numeral is None or is_standard(numeral) and (numeral["exponent"] or len(_readings(numeral["digits"])) < 2):
        return ""
    return numeral_hint(numeral, whole=True)
