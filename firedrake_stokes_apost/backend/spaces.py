"""Firedrake's functions as arrays over the owned cells, and back."""

import functools
from typing import Any, TypeAlias

import numpy as np
import ufl
from firedrake import FiniteElement, Function, FunctionSpace, MeshGeometry, VectorElement
from firedrake.functionspaceimpl import WithGeometry

from ..parallel.distributed import Gather, global_range
from . import internals

Space: TypeAlias = WithGeometry

_descriptions: list[Any] = []


@functools.cache
def _element(cell: ufl.Cell, family: str, degree: int, size: int | None, variant: str | None) -> Any:
    element = FiniteElement(family, cell, degree, variant=variant)
    return element if size is None else VectorElement(element, dim=size)


def space_on(
    mesh: MeshGeometry, family: str, degree: int, size: int | None = None, variant: str | None = None
) -> Space:
    """A function space, with `size` components if that is given. It is made once for each mesh."""
    known = vars(mesh).setdefault("_stokes_apost_spaces", {})
    if (name := (family, degree, size, variant)) not in known:
        known[name] = FunctionSpace(mesh, _element(mesh.ufl_cell(), *name))
        # FInAT forgets an element when the first description that it saw dies, which may be that of an old mesh.
        made = internals.find("finat.element_factory", "_cache") or ()
        if len(made) != len(_descriptions):
            _descriptions[:] = made
    return known[name]


def owned_cell_count(mesh: MeshGeometry) -> int:
    count = internals.find(mesh, "cell_set.size")
    return len(Function(FunctionSpace(mesh, "DG", 0)).dat.data_ro) if count is None else int(count)


def owned_node_count(space: Space) -> int:
    count = internals.find(space, "dof_dset.size")
    return len(Function(space).dat.data_ro) if count is None else int(count)


def global_nodes(space: Space) -> np.ndarray:
    """The global number of each node that this rank has, its halo's too. All ranks must call this."""
    if (numbers := internals.find(space, "dof_dset.lgmap.block_indices")) is not None:
        return numbers
    numbered = Function(space)
    numbered.dat.data_wo.T[...] = global_range(space.comm, owned_node_count(space))
    with_halo = numbered.dat.data_ro_with_halos
    return with_halo[(slice(None), *[0] * (with_halo.ndim - 1))].astype(np.int64)


def nodes_with_halo(space: Space) -> np.ndarray:
    """The local numbers of the nodes in each cell that this rank has, the owned cells first."""
    return space.cell_node_list


def _local_nodes(space: Space) -> np.ndarray:
    return space.cell_node_list[: owned_cell_count(space.mesh().unique())]


def cell_nodes(space: Space) -> Gather:
    """The nodes of `space` in each owned cell, in the element's order."""
    nodes = _local_nodes(space)
    return Gather(space.comm, owned_node_count(space), global_nodes(space)[nodes] if space.comm.size > 1 else nodes)


def cell_dofs(function: Function) -> np.ndarray:
    """A function's dofs, indexed (owned cell, node[, component]). All ranks must call this."""
    return function.dat.data_ro_with_halos[_local_nodes(function.function_space())]


def function_of(space: Space, owned: np.ndarray, name: str | None = None) -> Function:
    """The function with these owned dofs."""
    function = Function(space, name=name)
    function.dat.data_wo[:] = owned
    return function


def function_of_cells(space: Space, dofs: np.ndarray, name: str | None = None) -> Function:
    """The discontinuous function with these `cell_dofs`."""
    function = Function(space, name=name)
    function.dat.data_wo[_local_nodes(space)] = dofs
    return function


def nodes_per_cell(space: Space) -> int:
    return space.cell_node_list.shape[1]


def is_macro(space: Space) -> bool:
    """Whether its functions are polynomials only on parts of each cell."""
    if (test := internals.find(space, "finat_element.complex.is_macrocell")) is not None:
        return test()
    element = space.ufl_element()
    variant = (element.sub_elements or [element])[0].variant() or ""
    plain = ("Lagrange", "Discontinuous Lagrange", "Raviart-Thomas", "Brezzi-Douglas-Marini", "Nedelec", "Crouzeix")
    return not element.family().startswith(plain) or any(
        name in variant for name in ("alfeld", "iso", "powell", "worsey")
    )


def is_alfeld(space: Space) -> bool:
    """Whether it is a macro element on cells that are split at their centres, and no further."""
    if (parts := internals.find(space, "finat_element.complex")) is not None:
        return type(parts).__name__ == "AlfeldSplit"
    words = repr(space.ufl_element()).lower()
    return ("alfeld" in words or "guzman" in words) and not any(name in words for name in ("iso(", "iso,", "iso'"))
