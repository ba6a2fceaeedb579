"""Reading text as people save it, and writing results so that none is ever half there."""

import codecs
import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from .exceptions import InputError

PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
PARTIAL = ".partial"
_BLOCK = 1 << 20


def read_bytes(path: PathLike, what: str) -> bytes:
    """The contents of a file that is not empty. `what` names it in an error."""
    try:
        content = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {what} {path}: {getattr(error, 'strerror', None) or error}") from None
    if not content.strip():
        raise InputError(f"{what} {path} is empty")
    return content


def marked_encoding(content: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark shows, or the zero bytes of UTF-16."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    return {(False, True): "utf-16-le", (True, False): "utf-16-be"}.get((content[:1] == b"\0", content[1:2] == b"\0"))


def decode(content: bytes, code_page: str = "cp1252") -> tuple[str, bool]:
    """The text, and whether it was no Unicode and had to be read in the Windows `code_page`."""
    encoding = marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff"), False
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"the file starts as {encoding.upper()} but is cut short or damaged") from None
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode(code_page), True
    except UnicodeDecodeError:
        return content.decode("latin-1"), True


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure to write `path` into an InputError."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def partial_path(path: Path) -> Path:
    """Where a file is written before `commit` gives it its name."""
    return path.with_name(path.name + PARTIAL)


@contextlib.contextmanager
def _partial_file(path: Path) -> Iterator[Path]:
    """Open the partial file for writing. If writing fails it is removed, since it may be what fills the disk."""
    with writing(path):
        partial_path(path).unlink(missing_ok=True)
        try:
            yield partial_path(path)
        except OSError:
            with contextlib.suppress(OSError):
                partial_path(path).unlink()
            raise


def check_room(path: Path, size: int) -> None:
    """Raise unless the partial file could take so many bytes: on the disk, within a quota, and under ulimit -f."""
    with _partial_file(path) as partial, partial.open("wb") as file:
        # Writing them is the one way that works on every file system.
        for start in range(0, size, _BLOCK):
            file.write(bytes(min(_BLOCK, size - start)))
    partial.unlink()


def commit(path: Path) -> None:
    """Flush the partial file to the disk and put it in place, in one step."""
    with writing(path), partial_path(path).open("rb") as file:
        os.fsync(file.fileno())
        os.replace(partial_path(path), path)


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a file, and the folders above it."""
    path = Path(path)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with _partial_file(path) as partial:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
    commit(path)
