"""Stokes flow with H(div)-conforming DG, pressure-robust error estimates and adaptive refinement."""

import importlib
from typing import TYPE_CHECKING

# This is not in __all__, where `import *` would make it hide Python's own module.
from . import warnings as warnings

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Answer", "Carreau", "Circle", "Condition", "Cylinder", "Drag", "Errors", "Estimate", "FlowRate", "Flux",
    "FreeSlip", "Friction", "Functional", "Glen", "Goal", "History", "InputError", "Integral", "MeanPressure",
    "MeanVelocity", "PowerLaw", "Pressure", "Record", "Solution", "Solver", "Sphere", "StokesProblem", "StokesWarning",
    "Study", "Term", "Torque", "Traction", "Velocity", "Verification", "adapt", "adaptive_study", "assert_converges",
    "assert_verified", "boundary_force", "boundary_traction", "curve", "errors", "estimate", "evaluate", "flux",
    "h_study", "initial_mesh", "mark", "p_study", "plot", "point_values", "read_mesh", "reconstruct", "refine", "solve",
    "stream_function", "stress_field", "transfer", "verify", "viscosity_field", "viscosity_study", "write_vtk",
]
# fmt: on

# Firedrake takes seconds to import, so each name is loaded when it is first used. Editors and mypy read the imports
# instead. A test holds the two lists together.
if TYPE_CHECKING:
    from . import plot
    from .adaptivity.loop import History, adapt
    from .adaptivity.marking import mark
    from .adaptivity.records import Record
    from .estimators.answers import evaluate
    from .estimators.estimates import Estimate, estimate
    from .estimators.goal.answer import Answer
    from .estimators.guaranteed.reconstruction import reconstruct
    from .estimators.true_error import Errors, errors
    from .exceptions import InputError, StokesWarning
    from .meshes.curved.curving import curve
    from .meshes.domains import initial_mesh
    from .meshes.io.reading import read_mesh
    from .meshes.refine.refinement import refine
    from .meshes.sampling import transfer
    from .problem.conditions import Condition, FlowRate, FreeSlip, Friction, Pressure, Traction, Velocity
    from .problem.fields import Carreau, Glen, PowerLaw
    from .problem.goals import Drag, Flux, Functional, Goal, Integral, MeanPressure, MeanVelocity, Torque
    from .problem.shapes import Circle, Cylinder, Sphere
    from .problem.stokes import StokesProblem
    from .problem.terms import Term
    from .reports.assertion import assert_converges
    from .reports.fields import stress_field, viscosity_field
    from .reports.study import Study
    from .reports.values import boundary_force, boundary_traction, flux, point_values, stream_function
    from .reports.vtk import write_vtk
    from .solvers.solution import Solution
    from .solvers.solve import solve
    from .solvers.solver import Solver
    from .studies.series import adaptive_study, h_study, p_study, viscosity_study
    from .verification.report import Verification
    from .verification.run import assert_verified, verify
else:
    _MODULES = {
        "plot": "plot",
        "adaptivity.loop": "History adapt",
        "adaptivity.marking": "mark",
        "adaptivity.records": "Record",
        "estimators.answers": "evaluate",
        "estimators.estimates": "Estimate estimate",
        "estimators.goal.answer": "Answer",
        "estimators.guaranteed.reconstruction": "reconstruct",
        "estimators.true_error": "Errors errors",
        "exceptions": "InputError StokesWarning",
        "meshes.curved.curving": "curve",
        "meshes.domains": "initial_mesh",
        "meshes.io.reading": "read_mesh",
        "meshes.refine.refinement": "refine",
        "meshes.sampling": "transfer",
        "problem.conditions": "Condition FlowRate FreeSlip Friction Pressure Traction Velocity",
        "problem.goals": "Drag Flux Functional Goal Integral MeanPressure MeanVelocity Torque",
        "problem.fields": "Carreau Glen PowerLaw",
        "problem.terms": "Term",
        "problem.shapes": "Circle Cylinder Sphere",
        "problem.stokes": "StokesProblem",
        "reports.assertion": "assert_converges",
        "reports.fields": "stress_field viscosity_field",
        "reports.study": "Study",
        "reports.values": "boundary_force boundary_traction flux point_values stream_function",
        "reports.vtk": "write_vtk",
        "solvers.solution": "Solution",
        "solvers.solve": "solve",
        "solvers.solver": "Solver",
        "studies.series": "adaptive_study h_study p_study viscosity_study",
        "verification.report": "Verification",
        "verification.run": "assert_verified verify",
    }
    _HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _HOMES[name] != "exceptions":
            importlib.import_module(".backend.versions", __name__).require_firedrake()
        module = importlib.import_module(f".{_HOMES[name]}", __name__)
        globals()[name] = module if _HOMES[name] == name else getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return __all__
