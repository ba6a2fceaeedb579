"""Takes in the user's UFL: a private copy of it, on the mesh that is being solved on."""

import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, FunctionSpace, MeshGeometry, SpatialCoordinate, TestFunction
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_unique_domain

from manufactured.symbols import shorten

from ..backend.polynomials import highest_degree, is_polynomial, nodal_element
from ..exceptions import InputError
from ..meshes.geometry import KEEP_APART, Geometry
from ..meshes.lineage import first_ancestor, is_remade_from, is_unjoined_from
from ..meshes.sampling import broken_space, sampled
from ..parallel.collectives import anywhere, total, warn
from ..warnings import PeriodicFunction


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


def called(function: Callable[..., Any], mesh: MeshGeometry, name: str, scalar: bool = False) -> Any:
    """The UFL vector, or `scalar`, that `function` makes of the mesh, or of the coordinates if it takes them all."""
    d = mesh.geometric_dimension
    kind = "scalar" if scalar else "vector"
    try:
        value = function(*(SpatialCoordinate(mesh) if _required_arguments(function) == d else [mesh]))
        value = ufl.as_vector(list(value)) if isinstance(value, tuple | list | np.ndarray) else value
        value = ufl.as_ufl(value) if scalar and isinstance(value, numbers.Real) else value
    except (TypeError, AttributeError, ValueError, NotImplementedError) as error:
        names = ", ".join("xyz"[:d])
        example = "exp(y)" if scalar else f"(sin(y), {', '.join('0' * (d - 1))})"
        raise InputError(
            f"the function given as {name} failed: {shorten(error)}. It must take {names} or the mesh, and build a"
            f" {kind} from Firedrake's sin, conditional and the like, not from NumPy's or math's or with if:"
            f" lambda {names}: {example}. Formulas in quotes will do too"
        ) from error
    if not hasattr(value, "ufl_shape") or len(value.ufl_shape) != 1 - scalar:
        raise InputError(f"the function given as {name} must return a UFL {kind}, not {shorten(value)}")
    return value


def _integrals(function: Function) -> np.ndarray:
    """The domain's volume, and the integral of the function's square."""
    geometry = Geometry(function.function_space().mesh().unique())
    one = TestFunction(geometry.space("DG", 0))
    measure = ufl.dx(degree=2 * highest_degree(function.ufl_element()) + geometry.dimension * (geometry.order - 1))
    forms = (each * one * measure for each in (1, ufl.inner(function, function)))
    return np.array([total(geometry.comm, geometry.mapping.assembler(form).vector()) for form in forms])


def _carried(function: Function, mesh: MeshGeometry, name: str) -> Any:
    """A function on a coarser mesh, as the same polynomials on `mesh`."""
    space = function.function_space()
    if len(space) > 1:
        parts = [_carried(part, mesh, name) for part in function.subfunctions]
        return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])
    if function.ufl_element().family() == "Real":
        return Constant(function.dat.data_ro.reshape(function.ufl_shape))
    if is_polynomial(function):
        is_continuous = function.ufl_element().family() == "Lagrange"
        space = FunctionSpace(mesh, function.ufl_element()) if is_continuous else broken_space(function, mesh)
        copy = sampled(function, space if nodal_element(space.ufl_element()) else broken_space(function, mesh))
        (old_volume, old), (volume, new) = _integrals(function), _integrals(copy)
        # A boundary that moved onto its geometry has changed both.
        if math.isclose(old, new, rel_tol=1e-9) or not math.isclose(old_volume, volume, rel_tol=1e-12):
            return copy
    raise InputError(
        f"{name} holds a Function that the cells of this mesh cannot take over exactly."
        " Give a function that builds it on the mesh that it is passed"
    )


def _copied(function: Function) -> Function:
    """Firedrake's own copy fails on a vector's component."""
    space = function.function_space()
    if space.component is None:
        return function.copy(deepcopy=True)
    return Function(space.collapse(), val=np.array(function.dat.data_ro_with_halos))


def _check_home(node: Any, home: MeshGeometry, mesh: MeshGeometry, name: str) -> None:
    """Raise unless a terminal on the mesh `home` can be carried over to `mesh`."""
    if first_ancestor(home) is first_ancestor(mesh) or not isinstance(node, Function) and is_remade_from(mesh, home):
        return
    if not is_unjoined_from(mesh, home):
        raise InputError(
            f"{name} lives on another mesh, which this one was not refined from."
            " Give a function that builds it on the mesh that it is passed"
        )
    element = node.ufl_element() if isinstance(node, Function) else None
    if element is not None and element.family() not in ("Discontinuous Lagrange", "Real"):
        message = (
            f"{name} holds a Function that was made while the mesh's linked sides were joined, so both sides have the"
            f" values of one. If it should differ between them, it is wrong in the cells beside them. {KEEP_APART}"
        )
        warn(PeriodicFunction.about(name, message), mesh.comm)


def frozen_copy(expression: Any, mesh: MeshGeometry, name: str, keep: Collection[Function] = ()) -> Any:
    """`expression` with copies of its Constants and Functions, but for those to `keep`.

    Those of a coarser mesh are carried over to `mesh`.
    """
    changes = {}
    # In the order of their counts, so that the copies give the same kernels every time.
    for node in sorted(traverse_unique_terminals(expression), key=lambda node: getattr(node, "count", int)()):
        is_function = isinstance(node, Function)
        if any(node is own for own in keep):
            continue
        if isinstance(node, Constant):
            changes[node] = Constant(node.values().reshape(node.ufl_shape).copy())
        elif is_function or isinstance(node, ufl.classes.GeometricQuantity):
            home = node.function_space().mesh().unique() if is_function else extract_unique_domain(node)
            if home is not mesh:
                _check_home(node, home, mesh, name)
            if is_function:
                changes[node] = _copied(node) if home is mesh else _carried(node, mesh, name)
            elif home is not mesh:
                changes[node] = type(node)(mesh)
    return ufl.replace(expression, changes) if changes else expression


def _is_same_terminal(first: Any, second: Any) -> bool:
    if isinstance(first, Constant):
        return first.ufl_shape == second.ufl_shape and np.array_equal(first.values(), second.values())
    if isinstance(first, Function):
        return first.function_space() == second.function_space() and all(
            np.array_equal(a.dat.data_ro, b.dat.data_ro)
            for a, b in zip(first.subfunctions, second.subfunctions, strict=True)
        )
    return bool(first == second)


def have_same_values(first: Any, second: Any, mesh: MeshGeometry) -> bool:
    """Whether two frozen copies are the same expression, with equal Constants and Functions. All ranks must ask."""
    indices: dict[Any, Any] = {}
    seen = set()
    pairs = [(first, second)]
    is_same = True
    while pairs and is_same:
        a, b = pairs.pop()
        if (id(a), id(b)) in seen:
            continue
        seen.add((id(a), id(b)))
        if type(a) is not type(b):
            is_same = False
        elif isinstance(a, ufl.classes.MultiIndex):  # each free index is made anew, so they need only pair off
            is_same = len(a) == len(b) and all(
                indices.setdefault((0, i), j) == j and indices.setdefault((1, j), i) == i
                if isinstance(i, ufl.Index) and isinstance(j, ufl.Index)
                else i == j
                for i, j in zip(a, b, strict=True)
            )
        elif isinstance(a, ufl.classes.Terminal):
            is_same = _is_same_terminal(a, b)
        else:
            is_same = len(a.ufl_operands) == len(b.ufl_operands)
            pairs += zip(a.ufl_operands, b.ufl_operands, strict=False)
    return not anywhere(mesh.comm, not is_same)
