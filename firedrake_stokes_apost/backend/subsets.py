"""Lets the kernels of a form run on some of a mesh's cells and facets, without a tag on them."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function

from . import internals


class Part(NamedTuple):
    """A form, and for each type of integral the entities to take it over. None stands for all."""

    form: ufl.Form
    subsets: Mapping[str, Any] | None = None


def split_entities(flags: Function) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The entities with no cell that the DG0 `flags` mark, and the others. None if this Firedrake cannot tell."""
    mesh, marked = flags.function_space().mesh(), flags.dat.data_ro_with_halos > 0
    subset, sets = internals.find("pyop2.op2", "Subset"), {"cell": (internals.find(mesh, "cell_set"), marked)}
    if subset is None or internals.find(mesh, "measure_set") is None:
        return None
    for kind in ("interior_facet", "exterior_facet"):
        entities, cells = (internals.find(mesh, f"{kind}s.{name}") for name in ("set", "facet_cell"))
        if entities is None or cells is None:
            return None
        sets[kind] = entities, np.append(marked, False)[cells].any(axis=1)
    plain, rest = (
        {kind: subset(entities, np.flatnonzero(own == side)) for kind, (entities, own) in sets.items()}
        for side in (False, True)
    )
    return plain, rest


@contextlib.contextmanager
def restricted(form: ufl.Form, subsets: Mapping[str, Any] | None) -> Iterator[ufl.Form]:
    """`form` over a made-up tag. When Firedrake asks what has that tag, it is handed the `subsets`."""
    if subsets is None:
        yield form
        return
    mesh = form.ufl_domain()
    mesh.measure_set = lambda kind, *_: subsets[kind]
    try:
        yield ufl.Form([integral.reconstruct(subdomain_id=1) for integral in form.integrals()])
    finally:
        del mesh.measure_set
