"""Quantities that a flow is computed for: point values, fluxes, forces and the stream function."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, VectorFunctionSpace
from firedrake.petsc import PETSc
from ufl import dot, grad

from ..backend import reference_cell
from ..backend.assembly import assemble
from ..backend.ksp import LinearSolver, cholesky_parameters
from ..backend.parallel import anywhere, total, warn
from ..backend.spaces import cell_dofs
from ..exceptions import InputError
from ..meshes.geometry import is_periodic, search_tree
from ..problem.conditions import REST
from ..problem.fields import Tag
from ..scheme.flow import Flow
from ..solvers.solution import Solution, flow_of


@dataclass(frozen=True)
class PointValues:
    """One row for each point. On a facet or vertex, the mean over the cells that meet there."""

    velocity: np.ndarray
    pressure: np.ndarray | None


def locate(vertices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every pair of a point and a cell that holds it, and the point's reference coordinates there."""
    centres = vertices.mean(axis=1)
    near = search_tree(points).query_ball_point(
        centres, 1.001 * np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1)
    )
    cells = np.repeat(np.arange(len(vertices)), [len(found) for found in near])
    which = np.array([index for found in near for index in found], dtype=int)
    inverse = np.linalg.inv(vertices[cells, 1:] - vertices[cells, :1])
    local = np.einsum("ci,cij->cj", points[which] - vertices[cells, 0], inverse)
    inside = reference_cell.barycentric(local).min(axis=0) >= -1e-9
    return which[inside], cells[inside], local[inside]


def sample(function: Function, vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A DG or CG function at `points`, on every rank; NaN outside the mesh. `vertices` are its cells' corners."""
    space, comm = function.function_space(), function.comm
    element = (space.ufl_element().sub_elements or [space.ufl_element()])[0]
    which, cells, local = locate(vertices, points)
    sums = np.zeros((len(points), *function.ufl_shape))
    dofs = cell_dofs(function)[cells]
    if len(cells):
        basis = reference_cell.Element(element.family(), points.shape[1], element.degree(), element.variant()).values(
            local
        )
        np.add.at(sums, which, np.einsum("nc,cn...->c...", basis, dofs))
    counts = comm.allreduce(np.bincount(which, minlength=len(points)))
    return (comm.allreduce(sums).T / np.where(counts, counts, np.nan)).T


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
    grid, jumps = flow.grid, flow.wall_jumps
    if jumps.where is None:
        return np.zeros(len(points), dtype=bool)
    which, cells, local = locate(grid.geometry.vertices, points)
    reaching = jumps.facets.copy()
    for mask in (*grid.boundary.tags.groups().values(), grid.boundary.tags.untagged()):
        reaching |= mask & anywhere(grid.comm, mask & jumps.facets)
    near = jumps.cells[cells] | (reaching[cells] & (reference_cell.barycentric(local).T <= 1e-9)).any(axis=1)
    return grid.comm.allreduce(np.bincount(which[near], minlength=len(points))) > 0


def unbounded_message(flow: Flow, what: str) -> str:
    return (
        f"{what} may not converge: the boundary velocity jumps at {flow.wall_jumps.where}, and the stress and"
        " pressure grow without limit towards such a jump. So do the force and the mean pressure on a boundary that"
        " ends there, as the mesh is refined. Give the velocity a profile that meets its neighbours'"
    )


def values_at(flow: Flow, points: np.ndarray) -> PointValues:
    """`point_values`, for checked points and without its warning."""
    vertices, pressure = flow.grid.geometry.vertices, flow.pressure
    velocity = sample(flow.broken_velocity(), vertices, points)
    if (outside := np.isnan(velocity[:, 0])).any():
        raise InputError(f"the point {tuple(points[outside][0].tolist())} lies outside the mesh")
    return PointValues(velocity, None if pressure is None else sample(pressure, vertices, points))


def point_values(solution: Solution, points: Sequence[Sequence[float]] | np.ndarray) -> PointValues:
    """The velocity and pressure at `points`, which all ranks must pass alike. A point outside the mesh is an error."""
    flow = flow_of(solution)
    points = checked_points(points, flow.grid.dimension)
    values = values_at(flow, points)
    if values.pressure is not None and (near := beside_a_jump(flow, points)).any():
        warn(unbounded_message(flow, f"the pressure near {tuple(points[near][0].tolist())}"))
    return values


def _facets(flow: Flow, boundary: Tag) -> np.ndarray:
    grid = flow.grid
    return grid.boundary.rest if boundary == REST else grid.boundary.tags.mask(boundary)


def _facet_integrals(flow: Flow, integrand: ufl.core.expr.Expr, degree: int) -> np.ndarray:
    """The integral of a vector over each boundary facet, indexed (cell, facet, component)."""
    test = TestFunction(VectorFunctionSpace(flow.grid.mesh, "HDiv Trace", 0))
    return flow.grid.integrate(
        ufl.inner(integrand, test) * ufl.ds(degree=degree), "the boundary data", flow.grid.survey.boundary_squares
    )


def facet_fluxes(flow: Flow) -> np.ndarray:
    """The outward flux through each boundary facet."""
    return (_facet_integrals(flow, flow.broken_velocity(), flow.grid.degree) * flow.grid.geometry.normal).sum(2)


def facet_forces(flow: Flow) -> np.ndarray:
    """The force of the fluid on each boundary facet, indexed (cell, facet, component)."""
    if flow.recovery is None:
        raise InputError("forces come from the scheme's own stresses, so they need a solution from solve or adapt")
    grid, u = flow.grid, flow.broken_velocity()
    boundary, viscosity, n = grid.boundary, grid.viscosity, grid.normal
    mu, degree = viscosity.weight_on_facets
    # The scheme's own shear stress, with the penalty's share, converges faster than that of u_h.
    viscous = flow.recovery.system.operator.wall_shear(u, boundary.velocity)
    if not viscosity.symmetric:
        # Where div u = 0, tangential derivatives alone give ∇uᵀn; on a wall they are those of the data.
        along = grid.tangential(ufl.conditional(ufl.gt(boundary.is_wall, 0.5), boundary.velocity_gradient(), grad(u)))
        viscous += mu * (dot(n, along) - ufl.tr(along) * n)
    stress = Constant(viscosity.least) * viscous + boundary.stress
    degree += grid.data_quadrature([*boundary.velocities.values(), *boundary.tractions.values()])
    normal = flow.recovery.normal_stress() * (boundary.wall | boundary.slip)
    return -_facet_integrals(flow, stress, degree) - normal[..., None] * grid.geometry.normal


def flux(solution: Solution, boundary: Tag) -> float:
    """∫ u·n over the boundary with this tag or name. Outflow is positive.

    As in the problem, ``"on_boundary"`` stands for the facets that no other of its keys names.
    """
    flow = flow_of(solution)
    mask = _facets(flow, boundary)
    return total(flow.grid.comm, facet_fluxes(flow)[mask])


def boundary_force(solution: Solution, boundary: Tag) -> np.ndarray:
    """The force of the fluid on the boundary with this tag or name: −∫ (μ(∇u + ∇uᵀ) − P I) n."""
    flow = flow_of(solution)
    mask = _facets(flow, boundary)
    force = flow.grid.comm.allreduce(facet_forces(flow)[mask].sum(axis=0))
    if anywhere(flow.grid.comm, mask & flow.wall_jumps.facets):
        warn(unbounded_message(flow, f"the force on boundary {boundary!r}"))
    return force


def stream_function(solution: Solution) -> Function:
    """The continuous ψ with u_h = (∂ψ/∂y, −∂ψ/∂x), zero at the lowest of the leftmost vertices. In 2D only."""
    flow = flow_of(solution)
    grid, u = flow.grid, flow.broken_velocity()
    if grid.dimension != 2:
        raise InputError("a stream function exists only in 2D")
    grid.geometry.check_unmoved()
    space = grid.space(grid.element("CG", flow.grid.degree + 1))
    test, measure = TestFunction(space), ufl.dx(degree=2 * flow.grid.degree)
    matrix = assemble(ufl.inner(grad(TrialFunction(space)), grad(test)) * measure).petscmat
    diagonal = matrix.getDiagonal()
    diagonal.array[: int(diagonal.owner_range[0] == 0)] *= 2  # ties one dof down
    matrix.setDiagonal(diagonal)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solver, psi = LinearSolver(matrix, cholesky_parameters(grid.comm, 2)), Function(space, name="stream_function")
    miss = ufl.as_vector([-u[1], u[0]]) - grad(psi)
    for _ in range(2):
        # In two steps: asking for the data marks the halo as stale, and assembly would mark it fresh again.
        change = solver.solve(assemble(ufl.inner(miss, grad(test)) * measure).dat.data_ro)
        psi.dat.data[:] += change
    solver.destroy()
    if math.sqrt(assemble(ufl.inner(miss, miss) * measure)) > 1e-7 * math.sqrt(assemble(ufl.inner(u, u) * measure)):
        where = "the rim of a hole" + ", or across the periodic mesh" * is_periodic(grid.mesh)
        raise InputError(f"the flow has no single-valued stream function: there is a net flux through {where}")
    corners = grid.geometry.vertices.reshape(-1, 2)
    origin = min(sum(grid.comm.allgather(corners[np.lexsort(corners.T[::-1])[:1]].tolist()), []))
    return psi.assign(psi - float(sample(psi, grid.geometry.vertices, np.array([origin]))[0]))
