"""Firedrake's `assemble`, without the costs around the kernels that rival their own."""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import firedrake
import loopy
import ufl


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """The form compiler makes millions of small objects, and scanning them for cycles is a fifth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _list_facet_nodes(space: firedrake.FunctionSpace) -> None:
    """Fill in the nodes of each interior facet's two cells, which Firedrake would copy one at a time."""
    facets = space.mesh().interior_facets
    with contextlib.suppress(AttributeError):  # a Firedrake that keeps them elsewhere finds them itself
        lists = space.topological._shared_data.entity_node_lists
        if facets.set not in lists:
            nodes = space.cell_node_list[facets.facet_cell]
            nodes[facets.facet_cell < 0] = -1
            lists[facets.set] = nodes.reshape(len(nodes), 2 * nodes.shape[2])


def assemble(form: ufl.Form, tensor: Any = None) -> Any:
    """Assemble `form`."""
    if form.integrals_by_type("interior_facet"):
        for function in (*form.arguments(), *form.coefficients(), form.ufl_domain().coordinates):
            space = function.function_space()
            if len(space) == 1 and space.ufl_element().family() != "Real":
                _list_facet_nodes(space)
    # Firedrake caches the finished kernels, so loopy's cache of the steps before them only costs time.
    with collector_paused(), loopy.CacheMode(False):
        return firedrake.assemble(form, tensor=tensor)
