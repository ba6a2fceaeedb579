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

    @classmethod
    def of(cls, form: ufl.Form, subsets: Mapping[str, Any]) -> "Part":
        """Give the form a made-up tag, so that Firedrake asks which entities have it. Integrals of zero are dropped."""
        integrals = [own for own in form.integrals() if not isinstance(own.integrand(), ufl.classes.Zero)]
        return cls(ufl.Form([own.reconstruct(subdomain_id=1) for own in integrals]), subsets)


def split_entities(flags: Function) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """The entities with no cell that the DG0 `flags` mark, and the others. None if this Firedrake cannot tell."""
    mesh = flags.function_space().mesh()
    marked = flags.dat.data_ro_with_halos > 0
    subset = internals.find("pyop2.op2", "Subset")
    sets = {"cell": (internals.find(mesh, "cell_set"), marked)}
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
def restricted(part: Part) -> Iterator[None]:
    """Hand Firedrake the part's subsets, when it asks what to loop over."""
    mesh = part.form.ufl_domain()
    subsets = part.subsets
    if subsets is not None:
        mesh.measure_set = lambda kind, *_: subsets[kind]
    try:
        yield
    finally:
        vars(mesh).pop("measure_set", None)
