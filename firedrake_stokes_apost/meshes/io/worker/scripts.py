"""Changes to the text of a .geo file. They keep its lines, so that Gmsh's messages still name the right ones."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping

from .session import fail, get, gmsh, note

#: The commands with which a file meshes itself.
MESHING = rb"\b(Mesh\s+\d|RefineMesh)\s*;"
_STRING_OR_COMMENT = rb""""[^"\n]*"|'[^'\n]*'|//[^\n]*|/\*.*?\*/"""
#: A parameter that differs from the file's own value by this factor is likely to be in another unit.
_UNLIKELY = 200
#: The requests for cells that are no simplices.
_NOT_SIMPLICES = b"|".join(
    [
        rb"\bRecombine(\s+(Surface|Volume)\b[^;]*)?\s*;",
        rb"\b(RecombineMesh|QuadTri\w+(\s+RecombLaterals)?)\s*;",
        rb"\bMesh\.(RecombineAll|Recombine3DAll)\s*=(?!\s*0\s*;)[^;]*;",
        rb"\bMesh\.SubdivisionAlgorithm\s*=\s*[12]\s*;",
        rb"\bMesh\.Algorithm\s*=\s*11\s*;",
        rb"\bField\s*\[[^\]]*\]\s*\.Quads\s*=(?!\s*0\s*;)[^;]*;",
    ]
)


def _blank(text: bytes) -> bytes:
    return re.sub(rb"[^\n]", b" ", text)


def without_comments(text: bytes) -> bytes:
    return re.sub(_STRING_OR_COMMENT, lambda m: _blank(m[0]) if m[0][:1] == b"/" else m[0], text, flags=re.DOTALL)


def _bare(text: bytes) -> bytes:
    """The text with blanks for its comments and its strings."""
    return re.sub(_STRING_OR_COMMENT, lambda match: _blank(match[0]), text, flags=re.DOTALL)


def replaced(pattern: bytes, change: Callable[[re.Match[bytes]], bytes], text: bytes) -> bytes:
    """`text`, with those matches changed that start in no comment and no string."""
    bare = _bare(text)
    for match in reversed(list(re.finditer(pattern, without_comments(text)))):
        if bare[match.start()] == text[match.start()] and (new := change(match)) != match[0]:
            text = text[: match.start()] + new + text[match.end() :]
    return text


def without(pattern: bytes, text: bytes) -> bytes:
    return replaced(pattern, lambda match: _blank(match[0]), text)


def for_simplices(text: bytes) -> bytes:
    return without(_NOT_SIMPLICES, text)


def works_on_its_mesh(code: bytes) -> bool:
    """Whether the file changes its mesh with a plugin, as Crack does. Another mesh would lack that change."""
    return bool(re.search(rb"\bPlugin\s*\(", code))


def _word(name: str) -> bytes:
    """The variable's name, but not that of a list or of h~{1}."""
    return rb"(?<![\w.])" + name.encode() + rb"\b(?!\s*[\[({~])"


def definitions(parameters: Mapping[str, float]) -> bytes:
    """Commands to put first. They do what Gmsh's -setnumber does, which DefineConstant heeds."""
    return "".join(f"{name} = {value!r}; " for name, value in parameters.items()).encode()


def with_parameters(text: bytes, parameters: Mapping[str, float]) -> bytes:
    """Have each assignment to a parameter give it our value. One that builds on its old value, as in a change of
    units, stays."""
    for name, value in parameters.items():

        def assignment(match: re.Match[bytes], name: str = name, value: float = value) -> bytes:
            before = _bare(match.string[: match.start()])
            if before.count(b"[") > before.count(b"]") or re.search(_word(name), _bare(match[1])):
                return match[0]
            return definitions({name: value}) + b"\n" * match[0].count(b"\n")

        text = replaced(_word(name) + rb'\s*=(?!=)((?:"[^"\n]*"|[^;"])*);', assignment, text)
    return text


def check_known(parameters: Mapping[str, float], code: bytes) -> None:
    """Fail if the file never mentions a parameter."""
    bare = _bare(code)
    known = sorted({name.decode() for name in re.findall(rb"(?<![\w.])([A-Za-z_]\w*)\s*=(?!=)", bare)})
    for name in parameters:
        if not re.search(_word(name), bare):
            close = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(name, known, 1))
            fail(f"it has no parameter {name!r}.{close} It sets {', '.join(known[:30]) or 'none'}")


def _is_updated(name: str, code: bytes) -> bool:
    return bool(re.search(_word(name) + rb"\s*([-+*/]=|\+\+|--|=(?!=)[^;]*" + _word(name) + b")", _bare(code)))


def check_units(parameters: Mapping[str, float], lengths: Collection[str], code: bytes) -> None:
    """Fail or warn if a parameter may be in another unit than the file has it in. The `lengths` were given with one."""
    as_number = "Give it as a plain number, in the file's own unit"
    for name, value in parameters.items():
        if name in lengths and (get("Mesh.ScalingFactor") != 1 or _is_updated(name, code)):
            fail(f"it scales its lengths itself, so the unit of its parameter {name!r} is not known. {as_number}")
        default = rb"\s*=\s*(?:\{|DefineNumber\s*\[)?\s*([0-9]*\.?[0-9]+\.?(?:e-?\d+)?)\s*[;,}\]]"
        own = re.search(_word(name) + default, _bare(code))
        if own and value and float(own[1]) and not 1 / _UNLIKELY < abs(value) / float(own[1]) < _UNLIKELY:
            advice = (
                f"Does the file have that in another unit than its coordinates? {as_number}"
                if name in lengths
                else "A plain number is in the file's own unit, and not in SI. Give a length its unit"
            )
            message = f"its parameter {name!r} becomes {value:g}, where the file has {own[1].decode()}. {advice}"
            note("mesh-units", name, message)


def check_taken(parameters: Mapping[str, float], code: bytes) -> None:
    """Fail if the file has run with another value for a parameter, unless it computes that from ours."""
    for name, value in parameters.items():
        word = _word(name)
        if not _is_updated(name, code) and list(gmsh.parser.getNumber(name)) != [value]:
            fail(f"its parameter {name!r} cannot be set: the file gives it a value of its own, as in a loop or a list")
        if (count := len(re.findall(word + rb"\s*=(?!=)(?![^;]*" + word + b")", _bare(code)))) > 1:
            note("ignored-setting", name, f"it sets {name!r} in {count} places, and all of them now give it {value:g}")
