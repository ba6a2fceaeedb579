"""Firedrake's `assemble`, without the costs around the kernels that rival their own."""

import contextlib
import gc
import resource
from collections.abc import Iterator, Sequence
from typing import Any

import firedrake
import loopy
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from . import internals
from .subsets import Part, restricted

#: Linux leaves a running process 128 MB for its stack to grow into.
_STACK = 120 << 20
_vanishing: dict[str, bool] = {}


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector.

    The form compiler makes millions of small objects, and scanning them for cycles is a fifth of its time.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _deep_stack() -> Iterator[None]:
    """Raise the stack's limit. Kernels keep their tables there, and in 3D from p = 6 those overflow the usual 8 MB."""
    soft, hard = resource.getrlimit(resource.RLIMIT_STACK)
    wanted = _STACK if hard == resource.RLIM_INFINITY else min(_STACK, hard)
    with contextlib.ExitStack() as undo:
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with contextlib.suppress(ValueError, OSError):  # macOS may refuse
                resource.setrlimit(resource.RLIMIT_STACK, (wanted, hard))
                undo.callback(resource.setrlimit, resource.RLIMIT_STACK, (soft, hard))
        yield


def _list_facet_nodes(space: firedrake.FunctionSpace) -> None:
    """Fill in the nodes of each interior facet's two cells. Otherwise Firedrake copies them, one at a time."""
    lists = internals.find(space, "topological._shared_data.entity_node_lists")
    facets, cells = (internals.find(space.mesh(), f"interior_facets.{name}") for name in ("set", "facet_cell"))
    if lists is not None and facets is not None and cells is not None and facets not in lists:
        nodes = space.cell_node_list[cells]
        nodes[cells < 0] = -1
        lists[facets] = nodes.reshape(len(nodes), 2 * nodes.shape[2])


def vanishes(form: ufl.Form) -> bool:
    """Whether the form is zero once its derivatives are expanded. Firedrake cannot assemble such a form."""
    if form.signature() not in _vanishing:
        with collector_paused():
            integrands = [integral.integrand() for integral in expand_derivatives(form).integrals()]
        _vanishing[form.signature()] = all(isinstance(integrand, ufl.classes.Zero) for integrand in integrands)
    return _vanishing[form.signature()]


def assemble(form: ufl.Form | Part, tensor: Any = None, mat_type: str | None = None, as_it_is: bool = False) -> Any:
    """Assemble `form`.

    Pass `as_it_is` for a linear form that never `vanishes`. UFL then processes it only the first time that it is seen.
    """
    part = form if isinstance(form, Part) else Part(form)
    form = part.form
    if form.integrals_by_type("interior_facet"):
        for function in (*form.arguments(), *form.coefficients(), form.ufl_domain().coordinates):
            space = function.function_space()
            if len(space) == 1 and space.ufl_element().family() != "Real":
                _list_facet_nodes(space)
    # Firedrake caches the finished kernels, so loopy's cache of the steps before them only costs time.
    with collector_paused(), loopy.CacheMode(False), _deep_stack(), restricted(part):
        if as_it_is and (assembler := internals.find("firedrake.assemble", "get_assembler")) is not None:
            return assembler(form, is_base_form_preprocessed=True).assemble()
        return firedrake.assemble(form, tensor=tensor, mat_type=mat_type)


def assemble_vector(parts: Sequence[Part], as_it_is: bool = False) -> np.ndarray:
    """The owned entries of the sum of linear forms."""
    return np.sum([assemble(part, as_it_is=as_it_is).dat.data_ro for part in parts], axis=0)
