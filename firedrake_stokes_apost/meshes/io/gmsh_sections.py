"""Cuts a Gmsh file into sections, and takes the numbers out of each, from text or binary."""

import re
from dataclasses import dataclass

import numpy as np

from ...exceptions import InputError

_FORMAT_1_SECTIONS = ("NOD", "NOE", "ELM")


@dataclass(frozen=True)
class Section:
    """What stands between ``$name`` and its end, with the format that is in force there."""

    name: str
    body: bytes
    #: 1, 2, 4.0 or 4.1. The formats 2.0 to 2.2 have one layout.
    version: float
    #: The type of each kind of number in a binary file; None in a text file.
    types: dict[str, np.dtype] | None


def _format(header: bytes) -> tuple[float, dict[str, np.dtype] | None]:
    """The version and the types that a $MeshFormat section declares."""
    match = re.match(rb"\s*(2(?:\.[0-2]0*)?|4(?:\.[01]0*)?)\s+([01])\s+([48])\b", header)
    if not match:
        line = header.strip()[:20].decode("latin-1").partition("\n")[0].strip()
        raise InputError(f"its format line is {line!r}; save it in Gmsh's format 2.2 or 4.1")
    order = ">" if b"\0\0\0\1" in header else "<"
    types = {"i": np.dtype(order + "i4"), "s": np.dtype(f"{order}i{int(match[3])}"), "d": np.dtype(order + "f8")}
    return 2 if match[1].startswith(b"2") else float(match[1]), types if match[2] == b"1" else None


def sections(content: bytes) -> list[Section]:
    """All sections, in order. Any of them may come more than once."""
    found: list[tuple[str, bytes]] = []
    opening = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\r|$)")
    position = 0
    while match := opening.search(content, position):
        name = match[1].decode()
        end = content.find((b"$END" if name in _FORMAT_1_SECTIONS else b"$End") + match[1], match.end())
        if end < 0:
            raise InputError(f"it is truncated: the ${name} section has no end")
        found.append((name, content[match.end() : end]))
        position = end + len("$End")
    headers = [body for name, body in found if name == "MeshFormat"]
    if not headers and not any(name in _FORMAT_1_SECTIONS for name, _ in found):
        raise InputError("it is not a Gmsh mesh: it has no $MeshFormat section")
    version, types = _format(headers[0]) if headers else (1, None)
    result = []
    for name, body in found:
        if name == "MeshFormat":
            version, types = _format(body)
        result.append(Section(name, body, version, types))
    return result


class Numbers:
    """Takes the numbers of one section in order. Kinds are "i" for int, "s" for size_t and "d" for double."""

    def __init__(self, section: Section) -> None:
        self.name = section.name
        self.body = section.body
        self.types = section.types
        self.version = section.version
        self.position = 0
        if self.types is None:
            self.values = self._parse(self.body.split())

    def damaged(self, cause: str) -> InputError:
        return InputError(f"its ${self.name} section is truncated or damaged: {cause}")

    def _parse(self, words: list[bytes]) -> np.ndarray:
        try:
            return np.array(list(map(float, words)))
        except ValueError:
            number = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
            word = next(word for word in words if not number.fullmatch(word)).decode("latin-1")[:30]
            hint = "; numbers need a decimal point, not a decimal comma" if "," in word else ""
            raise InputError(f"its ${self.name} section has {word!r} where a number should be{hint}") from None

    def _advance(self, count: int, end: int) -> int:
        start = self.position
        self.position = self.position + count
        if count < 0 or self.position > end:
            raise self.damaged("it holds less than its counts say")
        return start

    def _records(self, dtype: np.dtype, count: int) -> np.ndarray:
        return np.frombuffer(self.body, dtype, count, self._advance(count * dtype.itemsize, len(self.body)))

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if not ((values == np.round(values)) & (abs(values) < 2**53)).all():
            raise self.damaged("a tag or a count is not a whole number")
        return values.astype(np.int64)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.types is not None:
            return self._records(self.types[kind], count).astype(float if kind == "d" else np.int64)
        values = self.values[self._advance(count, len(self.values)) : self.position]
        return values if kind == "d" else self._whole(values)

    def integers(self, kind: str, count: int) -> list[int]:
        return self.take(kind, count).tolist()

    def counted(self) -> list[int]:
        """A count, and then that many tags."""
        return self.integers("i", self.integers("s", 1)[0])

    def remaining_integers(self) -> list[int]:
        size = (len(self.body) - self.position) // 4 if self.types else len(self.values) - self.position
        return self.integers("i", size)

    def tagged_rows(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The tags (count,) and the values (count, width) of rows that each hold an int and then doubles."""
        if self.types is None:
            table = self.take("d", count * (1 + width)).reshape(count, 1 + width)
            return self._whole(table[:, 0]), table[:, 1:]
        table = self._records(np.dtype([("tag", self.types["i"]), ("values", self.types["d"], width)]), count)
        return table["tag"].astype(np.int64), table["values"].astype(float)

    def line_count(self) -> int:
        """The count that opens a section of format 1 or 2, which is text even in a binary file."""
        if self.types is None:
            return self.integers("i", 1)[0]
        self.position = self.body.find(b"\n") + 1
        return int(self._whole(self._parse([self.body[: self.position]]))[0])

    def finish(self) -> None:
        if self.body[self.position :].strip() if self.types else self.position < len(self.values):
            raise self.damaged("it holds more than its counts say")
