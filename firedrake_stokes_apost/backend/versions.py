"""Checks that this Python's Firedrake will do. Importing this module does not import Firedrake."""

import functools
import importlib.metadata
import importlib.util
import re

from ..warnings import UntestedFiredrake

#: The oldest release that has what the library needs, and the newest that its tests were run with.
OLDEST = TESTED = (2026, 10)


def _installed_version() -> str:
    if importlib.util.find_spec("firedrake") is None:
        return "none"
    try:
        return importlib.metadata.version("firedrake")
    except importlib.metadata.PackageNotFoundError:  # a source tree on the path
        return "unknown"


def _check_scalars() -> None:
    """Raise unless PETSc has real numbers in double precision, which the method's tolerances and arrays assume."""
    import numpy as np
    from firedrake.petsc import PETSc

    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(
            "firedrake_stokes_apost needs a Firedrake whose PETSc is built for real numbers in double precision, and"
            f" this one's scalars are {scalar}. Activate such a build, which is Firedrake's default.",
            name="firedrake",
        )


@functools.cache
def _warn_once(version: str) -> None:
    from ..parallel.collectives import warn

    warn(
        UntestedFiredrake.about(
            version,
            f"this Firedrake ({version}) is untested: the library's tests were run with {TESTED[0]}.{TESTED[1]}."
            " It may be slower here. Run 'make test' in a checkout before you rely on its numbers",
        )
    )


def require_firedrake() -> None:
    """Raise an ImportError if Firedrake is missing or too old, and warn if it is newer than any that was tested."""
    version = _installed_version()
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if version != "unknown" and release < OLDEST:
        raise ModuleNotFoundError(
            f"firedrake_stokes_apost needs Firedrake {OLDEST[0]}.{OLDEST[1]} or later, and this Python has {version}."
            " Activate a recent one's environment (https://www.firedrakeproject.org/install.html), or run your command"
            " through scripts/with-firedrake in a checkout, which builds one. The package 'manufactured' works without"
            " it.",
            name="firedrake",
        )
    _check_scalars()
    if version == "unknown" or release > TESTED:
        _warn_once(version)
