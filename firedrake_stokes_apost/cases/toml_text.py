"""Reads TOML as people type it, and says how to mend a line that is not TOML."""

import re
import tomllib
import unicodedata
from collections.abc import Collection
from typing import Any

from manufactured.numerals import NUMERAL, exponent_hint, numeral_hint
from manufactured.symbols import shorten

from ..exceptions import InputError

#: The most dots in a key, and the most brackets round a value. A case needs four of each.
MAX_NESTING = 16
#: Hints look at this many characters on each side of a mistake.
_REACH = 200

_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^\\]|\\.?)*?(?:"{3,5}|\Z)|"(?:[^"\\\n]|\\.)*"?|#[^\n]*|''' + r"'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?", re.DOTALL
)
_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{MAX_NESTING + 1}}}")
_TRUTHS = {"true": "true", "yes": "true", "on": "true", "false": "false", "no": "false", "off": "false"}
_HINTS = {
    r"^\s*```": "Remove the lines with ```, which mark code in Markdown.",
    "[“”‘’„]": "Use straight quotes.",
    r"\\": "Write / in paths.",
    r"^\s*\[[^\"']*[^\w.\]\[\"' -]|^\s*\[[^\"'\]]*\w \w": "Put a name with spaces or accents in quotes.",
    r"=\s*\([^()]*,[^()]*\)\s*(?:[,}#]|$)": "Write a vector in square brackets.",
    r"=\s*[0-9.]+\s*[kM]\s*(?:[,}#]|$)": "Write a multiple with an exponent: 3e3 for 3k, and 3e6 for 3M.",
    r"=[^\"']*(?:[A-DF-Za-df-z*/^(]|(?<![0-9.])[eE])": "Put formulas and words in quotes.",
}


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)).replace("\xa0", " ")


def _check_nesting(text: str) -> None:
    """Refuse what would exhaust the stack, or take tomllib a time that grows as the square of its length."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    depth = 0
    for number, line in enumerate(bare.split("\n"), 1):
        if _DOTTED_KEY.search(line):
            raise InputError(f"the key in line {number} is nested too deeply: it has more than {MAX_NESTING} dots")
        for bracket in re.findall(r"[][{}]", line):
            depth += 1 if bracket in "[{" else -1
            if depth > MAX_NESTING:
                raise InputError(f"line {number} is nested too deeply: more than {MAX_NESTING} brackets are open")


def _value_hint(line: str, column: int, counts: Collection[str]) -> str:
    """Advice on a number or a truth value at `column`, where tomllib has stopped."""
    if "=" not in line[:column] and not re.match(r"\s*\[*[-+.0-9][^=]*$", line):
        return ""  # it is neither after a key, nor in a list that goes on from the line above
    word = re.match(r"(\w+)\s*(?:[,}#]|$)", line[column:])
    if word and word[1].lower() in _TRUTHS and re.search(r"=\s*$", line[:column]):
        return f"Write {_TRUTHS[word[1].lower()]}, in lower case and without quotes."
    if hint := exponent_hint(line.partition("#")[0]):
        return hint + "."
    for numeral in NUMERAL.finditer(line):
        stands_alone = re.match(r"\s*(?:[],}#]|$)", line[numeral.end() :])
        is_toml = re.fullmatch(r"[-+]?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE].*)?", numeral[0])
        # In an inline table, tomllib takes the digits after a comma for a key, and stops behind them.
        if stands_alone and not is_toml and numeral.start() <= column <= stands_alone.end() + numeral.end():
            key = re.search(r"(\w+)[\"']?\s*=\s*$", line[: numeral.start()])
            return numeral_hint(numeral, whole=key is not None and key[1] in counts) + "."
    return ""


def load(text: str, counts: Collection[str]) -> dict[str, Any]:
    """The tables of `text`. The keys in `counts` take whole numbers."""
    text = _normalised(text)
    _check_nesting(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"line (\d+), column (\d+)\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        column = int(place[2]) - 1 if place else len(line)
        start = max(column - _REACH, 0)
        near = line[start : column + _REACH]
        hint = _value_hint(near, column - start, counts) or next(
            (hint for pattern, hint in _HINTS.items() if re.search(pattern, near, re.ASCII)), ""
        )
        raise InputError(f"{shorten(error, _REACH)}: {shorten(line.strip(), 80)!r}. {hint}".rstrip()) from None


def written_value(key: str, text: str) -> str:
    """The digits that `text` gives `key`, without quotes. Once it is read, 50.000 cannot be told from 50.0."""
    code = _STRING_OR_COMMENT.sub(lambda found: "" if found[0][0] == "#" else found[0], _normalised(text))
    written = re.search(rf"""\b{key}["']?[ \t]*=[ \t]*([-+.\w]+)""", code)
    return written[1] if written else ""
