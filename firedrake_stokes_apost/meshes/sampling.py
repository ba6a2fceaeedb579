"""Carries a Function to another mesh of the same domain, by its values at that mesh's nodes."""

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace

from ..backend.polynomials import broken_copy, highest_degree, is_polynomial, nodal_element
from ..backend.spaces import Space, cell_dofs, cell_nodes, function_of
from ..elements.reference_cell import Element, barycentric
from ..exceptions import InputError
from ..parallel.collectives import first_point
from .geometry import Geometry, check_cells
from .lineage import first_ancestor, is_unjoined_from, remaker_of
from .locating import near

#: A node is looked for this share of the way to its cell's centre, so that it takes its own side of a jump or a wall.
_INSIDE = 1e-6
#: By what share of a cell a node may lie outside the old mesh: if the meshes stand for one geometry, and if not.
_BEYOND = {True: 0.5, False: 1e-8}
#: The most nodes that are looked for at once.
_BATCH = 50_000
_ORIGIN = "_stokes_apost_geometry"


def tie_to(velocity: Function, geometry: Geometry) -> None:
    """Note the cells that an H(div) function was made on. Moving them changes its values."""
    vars(velocity)[_ORIGIN] = geometry


def _are_related(first: MeshGeometry, second: MeshGeometry) -> bool:
    """Whether they come from one first mesh, or from one file."""
    makers = remaker_of(first), remaker_of(second)
    if makers[0] is not None and makers[1] is not None and makers[0].source is makers[1].source:
        return True
    is_unjoined = is_unjoined_from(first, second) or is_unjoined_from(second, first)
    return is_unjoined or first_ancestor(first) is first_ancestor(second)


def _in_own_cells(geometry: Geometry, element: Element, dofs: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, how deep it lies in the best of this rank's cells, and then the function's components there.

    `points` is indexed (point, the node or its probe, coordinate). The depth is the least barycentric coordinate.
    """
    found = np.zeros((len(points), 1 + dofs.shape[2]))
    found[:, 0] = -np.inf
    left = np.arange(len(points))
    for margin in (0.0, 0.5 * geometry.diameter):  # the second search is for the few that lie outside
        if not len(left) or not geometry.size:
            break
        which, cells = near(geometry.maps, points[left, 1], margin)
        local = geometry.maps[cells].inverse(points[left[which]])
        depths = np.nan_to_num(local[:, 1].min(axis=1) + 0 * local[:, 0, 0], nan=-np.inf)
        order = np.lexsort((-depths, which))
        best = order[np.flatnonzero(np.diff(which[order], prepend=-1))]
        if len(best := best[np.isfinite(depths[best])]):
            values = np.einsum("np,pni->pi", element.values(local[best, 0, 1:]), dofs[cells[best]])
            found[left[which[best]]] = np.column_stack([depths[best], values])
        left = np.flatnonzero(found[:, 0] < -_BEYOND[False])
    return found


def _values_at(function: Function, element: Element, points: np.ndarray) -> np.ndarray:
    """`_in_own_cells` for the cells of all ranks. A point is sent only to the ranks whose box it lies in."""
    geometry = Geometry(function.function_space().mesh())
    comm = geometry.comm
    dofs = cell_dofs(function)
    dofs = dofs.reshape(*dofs.shape[:2], int(np.prod(function.ufl_shape)))
    reach = geometry.diameter[:, None, None]
    box = (geometry.nodes - reach).min((0, 1), initial=np.inf), (geometry.nodes + reach).max((0, 1), initial=-np.inf)
    sent = [
        np.flatnonzero(((low <= points[:, 0]) & (points[:, 0] <= high)).all(axis=1))
        for low, high in comm.allgather(box)
    ]
    answers = [
        np.vstack(
            [_in_own_cells(geometry, element, dofs, part) for part in np.array_split(own, 1 + len(own) // _BATCH)]
        )
        for own in comm.alltoall([points[which] for which in sent])
    ]
    found = np.full((len(points), 1 + dofs.shape[2]), -np.inf)
    for which, answer in zip(sent, comm.alltoall(answers), strict=True):
        is_better = answer[:, 0] > found[which, 0]
        found[which[is_better]] = answer[is_better]
    return found


def sampled(function: Function, space: Space) -> Function:
    """The interpolant in a Lagrange or DG `space` on any mesh. A node takes the mean of its cells' values."""
    home, mesh = function.function_space().mesh().unique(), space.mesh()
    if (element := nodal_element(function.ufl_element())) is None:
        return sampled(broken_copy(function, home), space)
    target = nodal_element(space.ufl_element())
    assert target is not None
    geometry = Geometry(mesh)
    d = geometry.dimension
    nodes = barycentric(target.nodes()).T
    points = np.stack([geometry.maps.at(own) for own in (nodes, (1 - _INSIDE) * nodes + _INSIDE / (d + 1))], axis=2)
    points = points.reshape(-1, 2, d)
    found = _values_at(function, element, points)
    if where := first_point(geometry.comm, points[found[:, 0] < -_BEYOND[_are_related(mesh, home)], 0]):
        raise InputError(f"the point {where} of the new mesh lies outside the mesh of the Function")
    dofs = cell_nodes(space).mean(found[:, 1:].reshape(geometry.size, target.size, found.shape[1] - 1))
    return function_of(space, dofs.reshape(len(dofs), *function.ufl_shape), function.name())


def broken_space(function: Function, mesh: MeshGeometry) -> Space:
    """The DG space on `mesh` that holds the polynomials of the function's element."""
    degree = highest_degree(function.ufl_element())
    shape = function.ufl_shape
    return TensorFunctionSpace(mesh, "DG", degree, shape=shape) if shape else FunctionSpace(mesh, "DG", degree)


def transfer(function: Function, mesh: MeshGeometry) -> Function:
    """A copy of `function` on `mesh`, in the same element, such as a temperature on the last mesh of `adapt`.

    `mesh` may be finer or coarser than the function's own, or come from another run. On a mesh that was refined from
    its own, a Lagrange or DG copy is the same field; so is one in RT or BDM, if the cells are straight. Any other is
    the interpolant, which need not keep the field's integral, its range or its divergence. All ranks must call this.

    Raises
    ------
    InputError
        If `mesh` reaches beyond the function's, or if the function is no polynomial in each cell.
    """
    if not isinstance(function, Function):
        raise InputError(f"transfer needs a Firedrake Function, not {function!r}")
    check_cells(mesh)
    space = function.function_space()
    home = space.mesh().unique()
    if (origin := vars(function).get(_ORIGIN)) is not None and origin.has_moved():
        raise InputError(
            "the mesh was moved after the solve, and that has changed this velocity. Interpolate it into DG or CG"
            " before you move the mesh"
        )
    if home is mesh:
        return Function(function, name=function.name())
    if home.geometric_dimension != mesh.geometric_dimension or home.comm.size != mesh.comm.size:
        raise InputError("the Function's mesh has another dimension than the new one, or lies on other ranks")
    result = Function(space.reconstruct(mesh=mesh), name=function.name())
    for old, new in zip(function.subfunctions, result.subfunctions, strict=True):
        element = old.ufl_element()
        if element.family() == "Real":
            new.dat.data_wo[...] = old.dat.data_ro
        elif not is_polynomial(old):
            raise InputError(
                f"a Function in {element.shortstr()} is no polynomial in each cell; interpolate it into DG"
            )
        elif nodal_element(element) is None:
            try:
                new.interpolate(sampled(old, broken_space(old, mesh)))
            except NotImplementedError:
                raise InputError(f"Firedrake cannot interpolate into {element.shortstr()}; transfer it in DG") from None
        else:
            new.dat.data_wo[...] = sampled(old, FunctionSpace(mesh, element)).dat.data_ro
    return result
