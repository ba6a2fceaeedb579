"""A user's own solver: a function of a problem, a mesh and a degree."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from firedrake import Function, MeshGeometry

from manufactured.symbols import shorten

from ..exceptions import InputError, check_choice
from ..problem.stokes import StokesProblem

#: It returns a velocity, a velocity and a pressure, a mixed Function of the two, or a Solution.
OutsideSolver: TypeAlias = Callable[[StokesProblem, MeshGeometry, int], Any]
#: The name of one of the library's solvers, or a user's own.
SolverChoice: TypeAlias = str | OutsideSolver
Solvers: TypeAlias = SolverChoice | Sequence[SolverChoice] | Mapping[str, SolverChoice]


def name_of(choice: Any) -> str:
    """What to call a solver or an estimator that was given no name."""
    if isinstance(choice, str):
        return choice
    function = getattr(choice, "func", choice)  # that of a functools.partial
    return getattr(function, "__name__", type(function).__name__).strip("<>")


def check_name_or_function(what: str, choice: Any, names: Iterable[str]) -> None:
    if isinstance(choice, str):
        check_choice(what, choice, names)
    elif not callable(choice):
        raise InputError(f"{what} must be one of {', '.join(names)}, or a function, not {shorten(choice)}")


def by_name(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """Solvers or estimators by name, from one of them, a list or a dict. `names` are those of the library's own."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(name_of(each), each) for each in (given if isinstance(given, list | tuple) else [given])]
    if not pairs:
        raise InputError(f"at least one {what} is needed")
    for name, choice in pairs:
        check_name_or_function(what, choice, names)
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"the name of each {what} must be one line of text, not {name!r}")
        if [other for other, _ in pairs].count(name) > 1:
            raise InputError(f"more than one {what} is called {name!r}; give them in a dict, each under its own name")
    return dict(pairs)


def fields_of(result: Any, mesh: MeshGeometry) -> tuple[Function, Function | None]:
    """The velocity and the pressure in what a solver has returned for `mesh`."""
    if hasattr(result, "velocity") and hasattr(result, "pressure"):
        parts = [result.velocity, result.pressure]
    elif isinstance(result, Function):
        parts = list(result.subfunctions) if len(result.function_space()) > 1 else [result]
    else:
        parts = list(result) if isinstance(result, list | tuple) else [result]
    velocity, pressure, *_ = [*parts, None, None]  # a mixed space may go on with multipliers

    def is_field(part: Any, shape: tuple[int, ...]) -> bool:
        return isinstance(part, Function) and len(part.function_space()) == 1 and part.ufl_shape == shape

    if not is_field(velocity, (mesh.geometric_dimension,)) or not (pressure is None or is_field(pressure, ())):
        found = ", ".join(
            f"a Function of shape {part.ufl_shape}" if isinstance(part, Function) else type(part).__name__
            for part in parts
        )
        raise InputError(
            "a solver must return a velocity, or a velocity and then a pressure, as Firedrake Functions; of a mixed"
            f" function w, those are w.subfunctions. This one returned: {found or 'nothing'}"
        )
    if any(part.function_space().mesh() is not mesh for part in (velocity, pressure) if part is not None):
        raise InputError(
            "the solver returned a Function on another mesh than the one that it was given. For cells that are split at"
            " their centres, make the spaces on the given mesh, with variant='alfeld'"
        )
    return velocity, pressure
