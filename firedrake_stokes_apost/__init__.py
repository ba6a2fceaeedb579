"""Stokes flow with H(div)-conforming DG, pressure-robust error estimates and adaptive refinement."""

import importlib
import importlib.metadata
import importlib.util
import re
from typing import Any

__version__ = "0.1.0"

# Firedrake takes seconds to import, so each name is loaded when it is first used.
_MODULES = {
    "exceptions": "InputError StokesWarning",
    "problem": "StokesProblem Velocity Traction FreeSlip",
    "meshes.domains": "initial_mesh",
    "solution": "solve Solution",
    "estimator.estimates": "estimate Estimate",
    "norms": "errors Errors",
    "marking": "mark",
    "meshes.refinement": "refine",
    "adaptivity": "adapt History",
    "records": "Record",
    "meshes.reading": "read_mesh",
    "postprocess": "point_values flux boundary_force stream_function",
    "vtk": "write_vtk",
    "guaranteed.reconstruction": "reconstruct",
    "studies": "h_study p_study viscosity_study adaptive_study",
    "reports.study": "Study",
    "reports.assertion": "assert_converges",
    "plot": "plot",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
_WITHOUT_FIREDRAKE = {"exceptions"}

__all__ = sorted(_HOMES)


def _check_version() -> None:
    found = "none"
    if importlib.util.find_spec("firedrake") is not None:
        try:
            found = importlib.metadata.version("firedrake")
        except importlib.metadata.PackageNotFoundError:  # a source tree on the path
            return
        if tuple(map(int, re.findall(r"\d+", found)[:2])) >= (2026, 10):
            return
    raise ModuleNotFoundError(
        f"firedrake_stokes_apost needs Firedrake 2026.10 or later, and this Python has {found}. Activate a recent"
        " one's environment (https://www.firedrakeproject.org/install.html), or run your command through"
        " scripts/with-firedrake in a checkout, which builds one. The package 'manufactured' works without it.",
        name="firedrake",
    )


def _check_scalars() -> None:
    """The method's tolerances, and its arrays, are those of real numbers in double precision."""
    import numpy as np
    from firedrake.petsc import PETSc

    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(
            "firedrake_stokes_apost needs a Firedrake whose PETSc is built for real numbers in double precision, and"
            f" this one's scalars are {scalar}. Activate such a build, which is Firedrake's default.",
            name="firedrake",
        )


def _require_firedrake() -> None:
    _check_version()
    _check_scalars()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if _HOMES[name] not in _WITHOUT_FIREDRAKE:
        _require_firedrake()
    module = importlib.import_module(f".{_HOMES[name]}", __name__)
    globals()[name] = module if _HOMES[name] == name else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
