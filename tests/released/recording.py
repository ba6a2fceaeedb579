"""What the tests of this folder observe, and the program that recorded it from each release.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/recording.py COMMIT

A release's folder is named after its commit, and holds the case files to run.
Its `demos/` has those of the release's demos whose code is new or changed.
Never record from later code: a test that fails here has found a break.
"""

import argparse
import contextlib
import dataclasses
import gzip
import inspect
import json
import re
import runpy
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from firedrake import COMM_WORLD

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.cli.arguments import make_parser

HERE = Path(__file__).parent
#: The oldest is first.
RELEASES = FIRST, SECOND = ("e916436", "33892a1")
#: A case with a checkpoint of several levels beside it.
LONGER_CASE = HERE.parent / "data" / "resume" / "case.toml"
FOUR_STEPS = ("max_iterations = 7", "max_iterations = 4")
#: The arguments that make each demo small.
DEMOS = {
    "corner3d": {"max_dofs": 1},
    "drag": {"relative_tolerance": 1e-3},
    "exponential": {"digits": 1, "max_dofs": 600},
    "first_steps": {"cells": 3},
    "guaranteed_tolerance": {"tolerance": 0.035, "degree": 2},
    "lshape": {"max_dofs": 600},
    "own_solution": {"levels": 3},
    "pressure_robustness": {"cells": 2},
    "scott_vogelius": {"max_dofs": 400},
    "sinking_block": {"max_dofs": 1},
}


def stored(release, name):
    return json.loads((HERE / release / name).read_text(encoding="utf-8"))


def demos(release):
    """The path of each demo, as that release had it."""
    folders = [HERE / each / "demos" for each in RELEASES[: RELEASES.index(release) + 1]]
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.py"))}


def cases(release):
    return sorted((HERE / release).glob("*.toml"))


def beside(case, name):
    """Where the file `name` of a case's results is stored."""
    return case.with_name(f"{case.stem}-{name}")


def parameters(function):
    """Each parameter as "name" or "name=default", with "*" before the first that is keyword-only."""
    found = []
    for each in inspect.signature(function).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        default = "COMM_WORLD" if each.default is COMM_WORLD else repr(each.default)
        name = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        found.append(name if each.default is each.empty else f"{name}={default}")
    return found


def _describe_class(cls, example):
    if issubclass(cls, Exception):
        return {"bases": [base.__name__ for base in cls.__mro__[1:]]}
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    members = [name for name in sorted({*dir(example or cls), *fields}) if not name.startswith("_")]
    methods = {name: parameters(getattr(cls, name)) for name in members if callable(getattr(cls, name, None))}
    # A class with a private field that has no default is made by the library alone.
    internal = any(each.startswith("_") and "=" not in each for each in parameters(cls))
    return {
        "parameters": [] if internal else [each for each in parameters(cls) if not each.startswith("_")],
        "fields": [name for name in fields if not name.startswith("_")],
        "attributes": [name for name in members if name not in fields and name not in methods],
        "methods": methods,
    }


def names():
    """A description of each public name."""
    examples = {manufactured.ExactSolution: manufactured.get("smooth")}  # its attributes are set on the instance
    found = {}
    for module in (fsa, fsa.plot, manufactured):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value):
                description = _describe_class(value, examples.get(value))
            else:
                description = {"parameters": parameters(value)} if callable(value) else {}
            found[f"{module.__name__}.{name}"] = description
    return found


def _readings(convert):
    """What a flag makes of those sample texts that it accepts."""
    found = {}
    for text in ("3", "1e2", "word"):
        with contextlib.suppress(ValueError, argparse.ArgumentTypeError):
            found[text] = repr(convert(text))
    return found


def flags(parser=None, command="stokes-apost"):
    """A description of each flag, as "stokes-apost run --resume"; a positional argument goes by its place."""
    parser, found = parser or make_parser(), {}
    rivals = [group._group_actions for group in parser._mutually_exclusive_groups]
    places = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, below in action.choices.items():
                found |= flags(below, f"{command} {name}")
            continue
        convert = action.type or str
        default = convert(action.default) if isinstance(action.default, str) else action.default  # as argparse does
        excluded = [other for group in rivals if action in group for other in group if other is not action]
        for flag in action.option_strings or [f"argument {places.index(action) + 1}"]:
            found[f"{command} {flag}"] = {
                "nargs": action.nargs,
                "reads": _readings(convert),
                "default": default,
                "required": action.required,
                "choices": action.choices and list(action.choices),
                "excludes": [other.option_strings[0] for other in excluded],
            }
    return found


def _figures(result):
    if isinstance(result, fsa.Study):
        return _figures(result.records) + (_figures(result.uniform) if result.uniform else [])
    if isinstance(result, fsa.Record):
        return [result.dofs, result.error, result.estimate]
    if dataclasses.is_dataclass(result):  # an Answer, which the first release lacks
        return [{"value": result.value, "error": result.error}]
    parts = list(result.values()) if isinstance(result, dict) else result
    return [x for part in parts for x in _figures(part)] if isinstance(parts, list | tuple) else [result]


def run_demo(path, folder):
    """The numbers that a demo returns, and the files that it writes."""
    demo = runpy.run_path(str(path))["main"]
    output = {"folder": folder} if "folder" in inspect.signature(demo).parameters else {}
    figures = _figures(demo(**DEMOS[path.stem], **output))
    return {"figures": figures, "files": sorted(path.name for path in folder.glob("*.*"))}


def small_study():
    return fsa.adaptive_study("lshape", degree=2, max_dofs=600)


def write_case(source, folder, *changes):
    """A copy of a case file and its mesh in `folder`, with each (old, new) of `changes` made."""
    text = source.read_text(encoding="utf-8")
    shutil.copy(source.parent / tomllib.loads(text)["mesh"], folder)
    text = re.sub(r'mesh = ".*/', 'mesh = "', text)
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return str(folder / "case.toml")


def restore_checkpoint(case, folder):
    """Put the stored checkpoint of a case into a folder of results. It is mostly zeros, so it is stored compressed."""
    folder.mkdir(exist_ok=True)
    (folder / "checkpoint.h5").write_bytes(gzip.decompress(beside(case, "checkpoint.h5.gz").read_bytes()))


def steps(folder):
    """The main columns of a run's table."""
    records = fsa.Study.load(folder / "table.json").records
    return {name: [getattr(row, name) for row in records] for name in ("step", "dofs", "estimate")}


def _write_by_line(path, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _record_case(case, scratch):
    """Store the checkpoint of a run that stops early, and the results of the whole run."""
    settings, out = tomllib.loads(case.read_text(encoding="utf-8")), scratch / "out"
    count, flags = settings["stop"]["max_iterations"], ["--output", str(out), "--overwrite"]
    # With goals it stops one step short, so that a long enough case stores a refined mesh.
    early = (f"max_iterations = {count}", f"max_iterations = {count - 1 if 'goal' in settings else 1}")
    assert main(["run", write_case(case, scratch, early), *flags]) == 3
    beside(case, "checkpoint.h5.gz").write_bytes(gzip.compress((out / "checkpoint.h5").read_bytes(), mtime=0))
    assert main(["run", write_case(case, scratch), *flags]) == 3
    for name in ["summary.json"] + ["table.json", "table.csv"] * ("goal" in settings):
        shutil.copy(out / name, beside(case, name))


def _record_paper(target, scratch):
    (target / "paper" / "tables").mkdir(parents=True, exist_ok=True)
    assert main(["paper", "--quick", "--output", str(scratch / "paper")]) == 0
    for path in (scratch / "paper").rglob("*.json"):
        shutil.copy(path, target / path.relative_to(scratch))


def record(release, scratch):
    target = HERE / release
    _write_by_line(target / "names.json", names())
    _write_by_line(target / "catalogue.json", {"names": list(manufactured.names())})
    _write_by_line(target / "flags.json", flags())
    _write_by_line(
        target / "demos.json", {name: run_demo(path, scratch / name) for name, path in demos(release).items()}
    )
    study = small_study()
    study.to_json(target / "study.json")
    study.to_csv(target / "study.csv")

    for case in cases(release):
        _record_case(case, scratch)
    if release == FIRST:  # it wrote the checkpoint beside this case
        folder = scratch / "unbroken"
        assert main(["run", write_case(LONGER_CASE, scratch, FOUR_STEPS), "--output", str(folder)]) == 0
        _write_by_line(target / "unbroken.json", steps(folder))
        _record_paper(target, scratch)  # a later one's tables are studies, whose format study.json holds


if __name__ == "__main__":
    print("Recording", fsa.__file__)
    with tempfile.TemporaryDirectory() as temporary:
        record(sys.argv[1], Path(temporary))
