"""A user's function, named on the command line as MODULE:FUNCTION or FILE.py:FUNCTION."""

import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from ..exceptions import InputError, nearest


def is_reference(text: str) -> bool:
    place, _, name = text.rpartition(":")
    return name.isidentifier() and (place.endswith(".py") or all(map(str.isidentifier, place.split("."))))


def _module(place: str) -> ModuleType:
    """Import it as Python would a neighbour of the script: a module from the current folder, or a file from its own."""
    path = Path(place).resolve() if place.endswith(".py") else None
    if path is not None and not path.is_file():
        raise InputError(f"there is no file {place}")
    sys.path.insert(0, str(path.parent) if path else os.getcwd())
    importlib.invalidate_caches()
    module = importlib.import_module(path.stem if path else place)
    if path is not None and Path(getattr(module, "__file__", None) or "").resolve() != path:
        raise InputError(f"{place} has the name of another module that is in use; rename the file")
    return module


def loaded(reference: str, comm: Any) -> Callable[..., Any]:
    """The function. Its module is run on all ranks."""
    from ..parallel.failures import PATIENCE, cause_of, together

    place, _, name = reference.rpartition(":")

    def reworded(error: Exception) -> Exception:
        return error if isinstance(error, InputError) else InputError(f"cannot import {place}: {cause_of(error)}")

    with together(comm, reworded, PATIENCE):
        module = _module(place)
        if not callable(function := getattr(module, name, None)):
            raise InputError(f"{place} has no function {name!r}.{nearest(name, vars(module))}")
    return function


def chosen(text: str, comm: Any, auto: str) -> Any:
    """What `solver=` or `estimator=` takes, from names and functions that are joined by commas.

    Among several solvers, "auto" goes by the name `auto`.
    """
    parts = text.split(",")
    choices = [loaded(part, comm) if is_reference(part) else part for part in parts]
    if len(parts) == 1 and not is_reference(text):
        return text
    # A function goes by the name that it has in its module, or by its whole reference if two share that.
    names = [part.rpartition(":")[2] for part in parts]
    if len(set(parts)) < len(parts):
        raise InputError(f"each name may be given only once, not as in {text}")
    names = names if len(set(names)) == len(names) else parts
    return {auto if name == "auto" else name: choice for name, choice in zip(names, choices, strict=True)}
