"""Quantities that a flow is computed for: point values, fluxes, forces and the stream function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Function, TestFunction, TrialFunction
from firedrake.petsc import PETSc
from ufl import grad

from ..backend.spaces import function_of
from ..estimators.goal.sections import flux_through, sections_in
from ..exceptions import InputError
from ..linalg.ksp import LinearSolver, cholesky_parameters
from ..meshes.geometry import is_periodic
from ..meshes.locating import probes
from ..parallel.collectives import anywhere, total, warn
from ..parallel.distributed import csr_matrix, global_range
from ..problem.conditions import REST
from ..problem.goals import Place, tags_of
from ..scheme.flow import Flow
from ..scheme.on_facets import facet_fluxes, facet_stresses, facet_tractions
from ..solvers.solution import Solution, flow_of
from ..warnings import AmbiguousTags, Diagnostic, UnboundedStress


@dataclass(frozen=True)
class PointValues:
    """One row for each point. On a facet or vertex, the mean over the cells that meet there."""

    velocity: np.ndarray
    pressure: np.ndarray | None


def checked_points(points: Sequence[Sequence[float]] | np.ndarray, dimension: int) -> np.ndarray:
    try:
        array = np.atleast_2d(np.array(points, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] != dimension or not np.isfinite(array).all():
        raise InputError(f"each point needs {dimension} finite coordinates, as in [[{', '.join(['0.5'] * dimension)}]]")
    return array


def beside_a_jump(flow: Flow, points: np.ndarray) -> np.ndarray:
    """Which points lie in a cell at a jump of the boundary velocity, or on a boundary that reaches one."""
    discrete = flow.discrete
    jumps = flow.wall_jumps
    if jumps.where is None:
        return np.zeros(len(points), dtype=bool)
    _, _, which, cells, local = probes(discrete.boundary.gaps, points, quiet=True)
    reaching = jumps.facets.copy()
    for mask in (*discrete.boundary.tags.groups().values(), discrete.boundary.tags.untagged()):
        reaching |= mask & anywhere(discrete.comm, mask & jumps.facets)
    near = jumps.cells[cells] | (reaching[cells] & (local <= 1e-9)).any(axis=1)
    return discrete.comm.allreduce(np.bincount(which[near], minlength=len(points))) > 0


def unbounded_message(flow: Flow, what: str) -> Diagnostic:
    return UnboundedStress.about(
        what,
        f"{what} may not converge: the boundary velocity jumps at {flow.wall_jumps.where}, and the stress and"
        " pressure grow without limit towards such a jump. So do the force and the mean pressure on a boundary that"
        " ends there, as the mesh is refined. Give the velocity a profile that meets its neighbours'",
    )


def values_at(flow: Flow, points: np.ndarray) -> PointValues:
    """`point_values`, for checked points and without its warning."""
    places = probes(flow.discrete.boundary.gaps, points)
    pressure = flow.pressure
    velocity = places.sample(flow.straight_velocity(), piola=True)
    return PointValues(velocity, None if pressure is None else places.sample(pressure))


def point_values(solution: Solution, points: Sequence[Sequence[float]] | np.ndarray) -> PointValues:
    """The velocity and pressure at `points`, which all ranks must pass alike.

    A point on a curved wall that the mesh just misses gets the values at the mesh's nearest point. Any other point
    outside the mesh is an error.
    """
    flow = flow_of(solution)
    points = checked_points(points, flow.discrete.dimension)
    values = values_at(flow, points)
    if values.pressure is not None and (near := beside_a_jump(flow, points)).any():
        warn(unbounded_message(flow, f"the pressure near {tuple(points[near][0].tolist())}"), flow.discrete.comm)
    return values


def facets_of(flow: Flow, boundary: Place, or_inside: bool = False) -> np.ndarray:
    """The mask of one boundary or several, and if `or_inside` of sections. A facet in two of them counts once."""
    tags = flow.discrete.boundary.tags
    if not tags_of(boundary):
        raise InputError("at least one boundary is needed")
    masks = []
    for tag in tags_of(boundary):
        masks.append(tags.inside(tag) if or_inside and tags.is_section(tag) else flow.discrete.boundary.facets(tag))
        if tag == REST and not anywhere(flow.discrete.comm, masks[-1]):
            message = f"{REST!r} stands for the facets that no other condition names. There are none, so it adds zero"
            warn(AmbiguousTags.about(REST, message), flow.discrete.comm)
    return np.any(masks, axis=0)


def flux(solution: Solution, boundary: Place) -> float:
    """∫ u·n over the boundary with this tag or name, or over a list of them. Outflow is positive.

    As in the problem, ``"on_boundary"`` stands for the facets that no other of its keys names.
    A seam's side and an interior surface count as in `Flux`.
    """
    flow = flow_of(solution)
    sections, others = sections_in(flow.discrete.boundary.tags, boundary)
    through = sum(flux_through(flow, keys) for keys in sections)
    if sections and not others:
        return through
    return through + total(flow.discrete.comm, facet_fluxes(flow)[facets_of(flow, others)])


def boundary_force(solution: Solution, boundary: Place) -> np.ndarray:
    """The force of the fluid on the boundary with this tag or name, or a list of them: −∫ (μ(∇u + ∇uᵀ) − P I) n."""
    flow = flow_of(solution)
    mask = facets_of(flow, boundary)
    force = flow.discrete.comm.allreduce(facet_stresses(flow).force[mask].sum(axis=0))
    _warn_if_unbounded(flow, mask, f"the force on boundary {boundary!r}")
    return force


def boundary_traction(solution: Solution, boundary: Place) -> Function:
    """The force of the fluid on each unit of a boundary's area, −σ n. Its integral is `boundary_force`.

    It is a vector in HDiv Trace of the solution's degree, which is zero on all other facets.
    """
    flow = flow_of(solution)
    mask = facets_of(flow, boundary)
    traction = facet_tractions(flow, mask)
    _warn_if_unbounded(flow, mask, f"the traction on boundary {boundary!r}")
    return traction


def _warn_if_unbounded(flow: Flow, mask: np.ndarray, what: str) -> None:
    if anywhere(flow.discrete.comm, mask & flow.wall_jumps.facets):
        warn(unbounded_message(flow, what), flow.discrete.comm)


def stream_function(solution: Solution) -> Function:
    """The continuous ψ with u_h = (∂ψ/∂y, −∂ψ/∂x), zero at the lowest of the leftmost vertices. In 2D only.

    Each piece that thin walls cut the fluid into has such a zero.
    """
    flow = flow_of(solution)
    discrete = flow.discrete
    if discrete.dimension != 2:
        raise InputError("a stream function exists only in 2D")
    discrete.geometry.check_unmoved()
    geometry, comm = discrete.geometry, discrete.comm
    element = discrete.spaces.element("CG", discrete.degree + 1)
    space, nodes = discrete.spaces.space(element), discrete.spaces.nodes(element)
    # The Piola transform turns a curl on the straight cells into the curl of the same function on the curved ones.
    assembler = geometry.mapping.straight_assembler
    u = flow.straight_velocity()
    test = TestFunction(space)
    measure = ufl.dx(degree=2 * discrete.degree)
    incidence = csr_matrix(comm, nodes.indices, np.ones(nodes.indices.shape), nodes.size)
    matrix = incidence.transposeMatMult(incidence)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)
    matrix.zeroEntries()
    assembler(ufl.inner(grad(TrialFunction(space)), grad(test)) * measure).add_to(
        matrix, global_range(comm, nodes.size)
    )
    matrix.assemble()
    diagonal = matrix.getDiagonal()
    is_first = (geometry.pieces == global_range(comm, geometry.size))[:, None] & (np.arange(element.size) == 0)
    diagonal.array[nodes.add(is_first.astype(float)) > 0] *= 2  # this fixes each piece's free constant, at one dof
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver = LinearSolver(matrix, cholesky_parameters(comm, 2))
    psi = Function(space, name="stream_function")
    miss = ufl.as_vector([-u[1], u[0]]) - grad(psi)
    residual = assembler(ufl.inner(miss, grad(test)) * measure)
    for _ in range(2):
        # In two steps: asking for the data marks the halo as stale, and assembly would mark it fresh again.
        change = solver.solve(residual.vector())
        psi.dat.data[:] += change
    solver.destroy()
    one = discrete.spaces.test_function(0, None)
    missed, whole = (total(comm, assembler(ufl.inner(each, each) * one * measure).vector()) for each in (miss, u))
    if math.sqrt(missed) > 1e-7 * math.sqrt(whole):
        if flow.not_divergence_free:
            raise InputError(f"the flow has no stream function, since {flow.not_divergence_free}")
        where = "the rim of a hole" + (", or across the periodic mesh" if is_periodic(discrete.mesh) else "")
        raise InputError(f"the flow has no single-valued stream function: there is a net flux through {where}")
    at_corners = nodes.read(psi.dat.data_ro) @ element.values(np.eye(3)[:, 1:])
    levels = np.zeros(nodes.indices.shape)
    for piece in geometry.piece_numbers:
        own = np.dstack([geometry.vertices, at_corners])[geometry.pieces == piece].reshape(-1, 3)
        lowest = min(sum(discrete.comm.allgather(own[np.lexsort(own.T[::-1])[:1]].tolist()), []))
        levels[geometry.pieces == piece] = lowest[2]
    return function_of(discrete.spaces.space(element), psi.dat.data_ro - nodes.maximum(levels), psi.name())
