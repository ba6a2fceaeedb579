"""The patchwise Stokes reconstruction of Dong, Wang and Zhao.

On the patch of each vertex a, w_a is the continuous field with div w_a = div(ψ_a u_h) whose gradient
is nearest to ∇_h(ψ_a u_h) + L(ψ_a u_h), with L the lifting of the jumps. It vanishes on the patch's
rim, and is ψ_a g on the domain's boundary. Then w = Σ w_a is continuous and divergence-free.
"""

from functools import cached_property

import numpy as np
from firedrake import ConvergenceError, Function, VectorFunctionSpace

from ...backend.kernels import collector_paused
from ...backend.spaces import function_of
from ...elements import modes, reference_cell
from ...enclosure.jumps import limits_on_facets
from ...enclosure.partition import Partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...exceptions import InputError
from ...linalg.iterative import ConjugateGradients, dot_product
from ...parallel.collectives import anywhere, first_point, largest, warn
from ...parallel.distributed import Gather, components, global_range
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from ...scheme.wall_jumps import vertex_limits
from ...solvers.solution import Solution, flow_of
from ...warnings import AveragedReconstruction, NotGuaranteed
from .admissible import admissible
from .cells import Cells
from .energy import Energy
from .macro import Condensed, MacroElement, macro_element
from .patches import Batch, Patches

#: Slip facets and ports that meet at less than this angle count as flat, or the field would have to vanish there.
_FLAT = 1e-4


def _wall_values(discrete: Discretisation, macro: MacroElement, parts: Partition | None) -> np.ndarray:
    """g at the skeleton nodes of each wall facet, indexed (cell, facet, node, component). It may be NaN."""
    boundary = discrete.boundary
    d = discrete.dimension
    values = np.zeros((*boundary.wall.shape, len(macro.skeleton), d))
    if parts is None:
        space = VectorFunctionSpace(discrete.mesh, "CG", macro.element.degree, variant="alfeld")
        for label, field in discrete.data.velocities.items():
            dofs = Function(space).interpolate(field.value).dat.data_ro
            cells, facets = boundary.parts[label - 1][1].nonzero()
            values[cells, facets] = discrete.spaces.nodes(macro.element).read(dofs)[cells][:, macro.skeleton]
        return values
    velocity = parts.program.only(parts.program.outputs[:d])
    for facet, nodes in enumerate(macro.on_facet):
        pieces = Pieces.of_facets(discrete.geometry, boundary.wall & (np.arange(d + 1) == facet))
        points = np.delete(macro.hats, facet, axis=0)[:, nodes].T  # (node, barycentric coordinate in the facet)
        found = (sample if d == 2 else limits_on_facets)(velocity, pieces, points, parts.literal)  # (i, piece, node)
        values[pieces.cell[:, None], facet, nodes.nonzero()[0]] = found.transpose(1, 2, 0)
    cells, facets, vertices, limits, _ = vertex_limits(discrete, parts)
    values[cells, facets, vertices] = limits  # the vertices are the first nodes
    return values


def _boundary_values(
    discrete: Discretisation,
    macro: MacroElement,
    nodal: np.ndarray,
    weights: np.ndarray,
    parts: Partition | None,
    rough: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Which skeleton nodes of each cell lie on the boundary, and a continuous velocity there.

    It is g on the walls. Elsewhere, and where g is `rough` or has no finite value, it is the mean of u_h with the
    cells' `weights`, without the components that slip walls and ports forbid.
    """
    boundary = discrete.boundary
    nodes = discrete.spaces.nodes(macro.element)
    d = discrete.dimension
    skeleton = Gather(discrete.comm, nodes.size, nodes.indices[:, macro.skeleton])

    def summed(local: np.ndarray) -> np.ndarray:
        """At each skeleton node of each cell, the sum over the cells that share the node."""
        return skeleton.read(skeleton.add(local))

    shares = np.broadcast_to(weights[:, None], skeleton.indices.shape)
    values = summed(nodal[:, macro.skeleton] * (shares / summed(shares))[..., None])  # (cell, node, component)
    if boundary.has_slip or boundary.has_port:
        # The sum of the facets' projectors spans the forbidden directions. It is indexed (cell, node, i, j).
        forbidden = (np.eye(d) - Cells(discrete).free) * (boundary.slip | boundary.port)[..., None, None]
        forbidden = summed(np.einsum("fs,cfij->csij", macro.on_facet, forbidden))
        sizes, axes = np.linalg.eigh(forbidden[held := forbidden.any(axis=(2, 3))])
        parts_along = (values[held, None] @ axes) * (sizes > _FLAT**2 / 4 * sizes[:, -1:])[:, None]
        values[held] -= (parts_along @ axes.swapaxes(1, 2))[:, 0]
    given = _wall_values(discrete, macro, parts)
    walls = boundary.wall if rough is None else boundary.wall & ~rough
    known = walls[..., None] & macro.on_facet & np.isfinite(given).all(axis=3)  # (cell, facet, node)
    sums = summed(np.where(known[..., None], given, 0.0).sum(axis=1))
    counts = summed(known.sum(axis=1))
    values[counts > 0] = sums[counts > 0] / counts[counts > 0, None]
    boundary_facets = summed(discrete.geometry.on_boundary.astype(float) @ macro.on_facet)  # how many meet at each node
    return boundary_facets > 0, values


def _check_patches(discrete: Discretisation) -> None:
    """Raise if the cells round a vertex fall into groups that share no facet: no flux could pass between those."""
    geometry = discrete.geometry
    corners = discrete.dimension + 1
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    own = global_range(discrete.comm, corners * geometry.size).reshape(-1, corners)  # a number for each (cell, corner)
    # Both cells of a facet list its vertices in the same order.
    near = own[:, reference_cell.face_corners(corners)]  # (cell, facet, vertex of the facet)
    far = geometry.across(near).astype(np.int64)
    links = np.stack([near, far], axis=-1)[~geometry.on_boundary].reshape(-1, 2)
    leaders = components(discrete.comm, own.size, links).reshape(own.shape) == own  # one corner in each group
    groups = vertices.read(vertices.add(leaders))
    if where := first_point(discrete.comm, geometry.vertices[groups > 1]):
        raise InputError(
            f"the domain is pinched at the vertex {where}, where two boundaries touch, so there is no reconstruction"
            " and no guaranteed bound. Open a gap there, or close it; the estimator 'pressure-robust' still applies"
        )


def _weighted_jumps(
    discrete: Discretisation, macro: MacroElement, velocity: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """α|F| T[u_h] at the quadrature points of each facet, indexed (cell, facet, point, component)."""
    geometry = discrete.geometry
    traces = macro.facet_broken.transpose(0, 2, 1) @ velocity[:, None]
    given_traces = macro.facet_skeleton.transpose(0, 2, 1) @ given[:, None]
    outside = geometry.on_boundary[..., None, None]
    jumps = np.where(outside, traces - given_traces, (traces - geometry.across(traces)) / 2)
    normal = geometry.normal[:, :, None]
    jumps -= (jumps * normal).sum(axis=3, keepdims=True) * normal
    weights = geometry.facet_area * (~geometry.on_boundary | discrete.boundary.held)  # (cell, facet)
    return jumps * weights[..., None, None]


def _inverse(system: np.ndarray, velocities: int) -> np.ndarray:
    """The inverses of saddle point matrices. They are scaled first, or a stiff cell's round-off swamps a weak one."""
    scales = np.ones(system.shape[:2])
    scales[:, :velocities] = system.diagonal(axis1=1, axis2=2)[:, :velocities] ** -0.5
    rows = abs(system[:, velocities:]) * scales[:, None]
    rows[..., velocities:] = np.sqrt(rows[..., velocities:])
    sizes = rows.max(axis=2)
    scales[:, velocities:] = 1 / np.where(sizes > 0, sizes, 1.0)
    both = scales[:, :, None] * scales[:, None]
    return np.linalg.inv(system * both) * both


class Reconstruction:
    """Solves the patch problems. `values` is w at the nodes of each owned cell. The first outputs of `walls` are g.

    With an `energy`, the problems are posed in that norm, and their factors are kept for `approach` and `test_field`.
    """

    def __init__(
        self, flow: Flow, walls: Partition | None, rough: np.ndarray | None = None, energy: Energy | None = None
    ) -> None:
        discrete = self.discrete = flow.discrete
        discrete.geometry.check_unmoved()
        _check_patches(discrete)
        geometry = discrete.geometry
        macro = macro_element(discrete.dimension, discrete.degree)
        self.macro = macro
        self._energy = energy
        weights = np.ones(geometry.size) if energy is None else energy.weighing.means
        symmetric = energy is not None and energy.symmetric
        self.cells = Condensed.of(macro, geometry.jacobian, weights, symmetric)
        velocity = admissible(flow, weights)
        nodal = self._nodal = macro.from_broken @ velocity
        #: u_h at the nodes. `_nodal` differs from it if it had to be made divergence-free.
        self._target = nodal if flow.recovery is not None else macro.from_broken @ flow.cell_values()
        self._speed = max(largest(discrete.comm, abs(each)) for each in (nodal, self._target))
        self._fixed, given = _boundary_values(discrete, macro, nodal, weights, walls, rough)
        self._patches = patches = Patches(discrete, macro, self._fixed)
        size = discrete.spaces.nodes(macro.element).size
        self._skeleton = Gather(discrete.comm, size, discrete.spaces.nodes(macro.element).indices[:, macro.skeleton])
        self._patch_nodes = Gather(discrete.comm, size, patches.nodes)
        self._factors: list[tuple[Batch, np.ndarray]] = []

        # With δ = w_a − ψ_a u_h, each cell holds a problem for δ of zero divergence.
        # The indices are c for the cell, f the facet, s the skeleton node and i the component; a dof is a pair (s, i).
        own = nodal[:, macro.skeleton]
        per_facet = np.einsum("fs,cf,cfi->cfsi", macro.facet_means, geometry.facet_area, geometry.normal)
        fluxes = per_facet.sum(axis=1).reshape(geometry.size, macro.size)  # of each dof, out of its cell
        bubble_fluxes = geometry.facet_area * (macro.facet_means * macro.bubbles).sum(axis=1)  # (cell, facet)
        jumps = _weighted_jumps(discrete, macro, velocity, given)
        if symmetric or energy is not None and discrete.viscosity.varies:  # L belongs to the plain norm of the gradient
            jumps[:] = 0
        # For each corner: the fixed values of w_a, the right side that they leave, and their flux out of the cell.
        known = []
        sides = []
        excess = []
        for corner, hat in enumerate(macro.hats):
            delta = hat[:, None] * (np.where(self._fixed[..., None], given, 0.0) - own)
            # A bubble on each boundary facet gives w_a the flux of ψ_a u_h there.
            surplus = np.einsum("cfsi,csi->cf", per_facet, delta) * geometry.on_boundary
            delta -= np.einsum("cf,fs,cfi->csi", surplus / bubble_fluxes, macro.bubbles, geometry.normal)
            known.append(delta + hat[:, None] * own)
            delta = delta.reshape(geometry.size, macro.size)
            load = self.cells.lifted(geometry.normal, jumps * macro.facet_hats[:, corner, :, None])
            condensed_load = load[:, None] @ self.cells.extension
            sides.append((condensed_load - delta[:, None] @ self.cells.matrix)[:, 0])
            excess.append((fluxes * delta).sum(axis=1))

        inside = self._solve_patches(fluxes, np.stack(sides, axis=1), np.stack(excess, axis=1))
        on_boundary = self._skeleton.mean(np.sum(known, axis=0))
        delta = (self._skeleton.read(inside + on_boundary) - own).reshape(geometry.size, macro.size)
        self._fluxes = fluxes
        self._extend(delta, self.cells.lifted(geometry.normal, jumps))

    def _leaks(self, delta: np.ndarray, speed: float) -> bool:
        """Whether these skeleton values have a flux out of some cell, beyond their round-off and that of `speed`."""
        comm = self.discrete.comm
        delta = delta.reshape(-1, self.macro.size)
        speed += largest(comm, abs(delta))
        leak = abs((self._fluxes * delta).sum(axis=1)) - 1e-9 * speed * np.linalg.norm(self._fluxes, axis=1)
        return anywhere(comm, ~(leak <= 0))

    def _extend(self, delta: np.ndarray, load: np.ndarray | None) -> None:
        """Set w from the skeleton values of w − u_h."""
        if self._leaks(delta, self._speed):
            raise ConvergenceError(
                "round-off has left the reconstruction with a divergence: the cells are too flat for double precision,"
                f" with aspect ratios up to {self.discrete.geometry.aspect:.3g}"
            )
        self.values = self._nodal + self.cells.field(delta, load)

    def _solve_patches(self, fluxes: np.ndarray, sides: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The sum of the w_a at the owned nodes that are not on the boundary.

        `fluxes` is indexed (cell, dof), `sides` (cell, corner, dof) and `excess` (cell, corner).
        """
        matrices, fluxes, sides, excess = map(self._patches.cells.read, (self.cells.matrix, fluxes, sides, excess))
        sums = np.zeros((len(matrices), self.macro.size))
        for batch in self._patches.batches():
            system, scale = batch.system(matrices[batch.cells], fluxes[batch.cells])
            velocity_side = batch.add(sides[batch.cells, batch.corners])
            flux_side = -scale * excess[batch.cells, batch.corners]
            side = np.hstack([velocity_side, flux_side])[..., None]  # (patch, unknown, 1)
            if self._energy is not None:
                inverse = _inverse(system, batch.size)
                self._factors.append((batch, inverse[:, : batch.size, : batch.size].copy()))
                solutions = inverse @ side
                # On flat cells an inverse alone leaves a flux, which one correction removes.
                solutions += inverse @ (side - system @ solutions)
            else:
                solutions = np.linalg.solve(system, side)
            self._collect(sums, batch, solutions[..., 0])
        return self._patch_nodes.add(sums.reshape(*self._patches.nodes.shape, self.discrete.dimension))

    @staticmethod
    def _collect(sums: np.ndarray, batch: Batch, solutions: np.ndarray) -> None:
        """Add the patches' solutions to the cells, each node's value in equal shares among the cells that have it."""
        shares = solutions[:, : batch.size] / batch.cell_counts()
        places = batch.cells[..., None] * sums.shape[1] + np.arange(sums.shape[1])  # (patch, cell, dof), in flat `sums`
        np.add.at(sums.reshape(-1), places.ravel(), batch.read(shares).ravel())

    def _precondition(self, residual: np.ndarray) -> np.ndarray:
        """The sum of the divergence-free patch corrections for a residual on the owned nodes."""
        local = self._patch_nodes.read(residual).reshape(-1, self.macro.size)
        sums = np.zeros(local.shape)
        for batch, inverse in self._factors:
            side = batch.add(local[batch.cells]) / batch.cell_counts()
            self._collect(sums, batch, (inverse @ side[..., None])[..., 0])
        return self._patch_nodes.add(sums.reshape(*self._patches.nodes.shape, self.discrete.dimension))

    def _descended(self, delta: np.ndarray, load: np.ndarray | None, steps: int, speed: float) -> np.ndarray:
        """Lower ½ energy − `load` by `steps` of conjugate gradients, from the skeleton values `delta`.

        The steps have no divergence, and vanish on the boundary. `speed` is as for `_leaks`.
        """
        macro = self.macro
        cells = self.cells
        shape = delta.shape

        def apply(local: np.ndarray) -> np.ndarray:
            return self._skeleton.add((cells.matrix @ local.reshape(-1, macro.size, 1)).reshape(shape))

        def operator(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            local = self._skeleton.read(direction)
            return apply(local), local

        residual = -apply(delta)
        if load is not None:
            residual += self._skeleton.add((load[:, None] @ cells.extension).reshape(shape))
        cg = ConjugateGradients(residual, operator, self._precondition, dot_product(self.discrete.comm))
        for _ in range(steps):
            step = cg.step()
            if step is None or not 0.01 < step.length < 100:  # the residual is down to round-off
                break
            moved = delta + step.length * step.response
            if self._leaks(moved, speed):  # on flat cells, round-off can give the step a divergence
                break
            delta = moved
        return delta.reshape(-1, macro.size)

    def approach(self, steps: int) -> None:
        """Lower the energy of w − u_h. w stays divergence-free, with its boundary values."""
        assert self._energy is not None
        load = None
        if self._target is not self._nodal:
            strain = self._energy.strain(self.cells.gradient(self._target - self._nodal))
            load = self.cells.work(strain) * self._energy.weighing.means[:, None]
        # w − u_h has no divergence, so the skeleton values fix its extension of least energy.
        delta = (self.values - self._nodal)[:, self.macro.skeleton]
        self._extend(self._descended(delta, load, steps, self._speed), load)

    def test_field(self, stress: np.ndarray, steps: int) -> np.ndarray:
        """∇v, as `distance` is indexed, for a v on which this polynomial stress does much work.

        v is continuous and divergence-free, and vanishes on the boundary.
        """
        overlap = self.macro.overlap(modes.degree_of(self.macro.dimension, stress.shape[1]))
        load = self.cells.work(np.moveaxis(np.tensordot(stress, overlap, (1, 1)), -1, 1))
        rest = np.zeros_like(self.values[:, self.macro.skeleton])
        return self.cells.gradient(self.cells.field(self._descended(rest, load, steps, 0.0), load))

    @cached_property
    def distance(self) -> np.ndarray:
        """∇(w − u_h), indexed (cell, mode of the macro element, component, direction)."""
        return self.cells.gradient(self.values - self._target)

    @property
    def means(self) -> np.ndarray:
        """The mean of w over each cell."""
        return self.macro.means @ self.values

    @property
    def fluxes(self) -> np.ndarray:
        """The flux of w out of each (cell, facet)."""
        geometry = self.discrete.geometry
        means = self.macro.facet_means @ self.values[:, self.macro.skeleton]
        return (means * geometry.normal).sum(axis=2) * geometry.facet_area

    def caveats(self) -> list[str]:
        """A message, if a slight bend makes w break the condition on a slip wall or a port by more than round-off."""
        discrete = self.discrete
        values = self.values[:, self.macro.skeleton]
        cells, facets = (discrete.boundary.slip | discrete.boundary.port).nonzero()
        forbidden = values[cells] - values[cells] @ Cells(discrete).free[cells, facets]
        faults = abs(forbidden).max(axis=2) * self.macro.on_facet[facets]
        speed = largest(discrete.comm, abs(values))
        where = first_point(
            discrete.comm, discrete.geometry.vertices[cells[faults.max(axis=1) > 1e-9 * speed]].mean(axis=1)
        )
        share = largest(discrete.comm, faults) / (speed or 1.0)
        cause = (
            f"a slip wall or a port bends by about {share:.0e} near {where}, and is taken as flat. If the mesh's"
            " coordinates were rounded, write them with all their digits, near the origin"
        )
        return [NotGuaranteed.about("a slight bend", cause)] if where else []

    def on_facets(self) -> Function:
        """A broken polynomial that equals w on the facets."""
        macro = self.macro
        degree = self.macro.element.degree
        broken_basis = self.discrete.spaces.element("DG", degree).values(macro.nodes[macro.skeleton])
        return self.discrete.spaces.broken(degree, np.linalg.pinv(broken_basis.T) @ self.values[:, macro.skeleton])


def _continuous(discrete: Discretisation, element: reference_cell.Element, values: np.ndarray) -> Function:
    space = VectorFunctionSpace(discrete.mesh, "CG", element.degree, variant="alfeld")
    return function_of(space, discrete.spaces.nodes(element).mean(values), "reconstruction")


def _averaged(flow: Flow) -> Function:
    discrete = flow.discrete
    element = discrete.spaces.element("CG", max(discrete.degree + 1, discrete.dimension), "alfeld")
    values = discrete.spaces.element("DG", discrete.degree).values(element.nodes()).T @ flow.cell_values()
    return _continuous(
        discrete, element, discrete.geometry.maps.piola(reference_cell.barycentric(element.nodes()).T, values)
    )


@collector_paused()
def reconstruct(solution: Solution) -> Function:
    """A continuous, exactly divergence-free velocity close to the solution's, from problems on vertex patches.

    It is a vector Lagrange function of degree max(p + 1, d) on the cells' Alfeld splits
    (``variant="alfeld"``). On the walls it interpolates g and has the flux of u_h through each facet.
    On a curved mesh it is only continuous, and a warning says so.
    """
    flow = flow_of(solution)
    if flow.discrete.geometry.order > 1:
        message = (
            "on curved cells the reconstruction is only the average of the velocity: continuous, but not exactly"
            " divergence-free. For one that is, make the mesh with order=1"
        )
        warn(AveragedReconstruction.about("the velocity", message), flow.discrete.comm)
        return _averaged(flow)
    reconstruction = Reconstruction(flow, flow.discrete.quadrature.boundary)
    return _continuous(flow.discrete, reconstruction.macro.element, reconstruction.values)
