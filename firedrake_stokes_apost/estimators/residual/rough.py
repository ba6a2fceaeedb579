"""What rough data add to the residual estimators: the force's jumps, and whatever quadrature cannot resolve."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import TensorFunctionSpace, VectorFunctionSpace

from ...backend.spaces import cell_nodes, function_of
from ...elements import reference_cell
from ...enclosure.jumps import across_facets, facet_values, find_jumps
from ...enclosure.partition import Partition
from ...enclosure.quadrature import rule
from ...enclosure.refining import refined_integrals
from ...enclosure.ties import TIE
from ...enclosure.translation import translate
from ...parallel.collectives import anywhere, first_point, total
from ...scheme.discretisation import Discretisation
from ...warnings import Diagnostic, ForceJump

#: A singular integral is taken to be finite once its quadrature error is at most this share of it.
_SETTLED = 0.02


@dataclass(frozen=True)
class RoughForce:
    """Where the force is not in H(curl)."""

    discrete: Discretisation
    #: The size of its tangential jump, indexed (cell, facet).
    jumps: np.ndarray
    #: In UFL, its jump on those facets, and its limit from inside on traction facets.
    on_facets: Any
    #: The cells inside which it jumps, and the first such place as text.
    cut: np.ndarray
    where: str | None

    def messages(self, negligible: float) -> list[Diagnostic]:
        """Warnings on the force's jumps.

        Jumps across facets get one only for the paper's equations, and only if their squared term is above
        `negligible`.
        """
        discrete = self.discrete
        geometry = discrete.geometry
        messages = []
        if self.where is not None:
            messages.append(
                ForceJump.about(
                    "inside cells",
                    f"the force may jump inside {total(discrete.comm, self.cut):.0f} cells, and does at {self.where}."
                    " They get the term (h/p)|f - Pf|, which is not pressure-robust and falls slowly. Make the mesh"
                    " follow the jump",
                )
            )
        squares = (geometry.facet_diameter / discrete.degree) ** 3 * geometry.facet_area * self.jumps**2
        if discrete.viscosity.is_laplacian and total(discrete.comm, squares) / discrete.viscosity.least > negligible:
            messages.append(
                ForceJump.about(
                    "across facets",
                    "the force's tangential part jumps across facets, so it is not in H(curl) and the theorem does not"
                    " cover it. The residual estimators add the jumps to tan_delta, which is checked numerically",
                )
            )
        return messages


def _in_trace_space(discrete: Discretisation, values: np.ndarray, degree: int) -> Any:
    """In UFL, f on one side of a facet less f on the other, from `facet_values` at the rule of twice `degree`."""
    d = discrete.dimension
    space = TensorFunctionSpace(discrete.mesh, "HDiv Trace", degree)
    to_dofs = reference_cell.to_trace(d, degree, *reference_cell.quadrature(d - 1, 2 * degree))
    # The sum of f ⊗ n over both sides does not depend on which side is which.
    dofs = np.einsum("cfqi,fqn,cfj->cfnij", values, to_dofs, discrete.geometry.normal, optimize=True)
    nodes = cell_nodes(space)
    summed = nodes.add(dofs.reshape(*nodes.indices.shape, d * d))
    normal = discrete.spaces.normal
    if discrete.geometry.order > 1:  # the straight facet's, on the same side
        one_way = discrete.geometry.normal * np.sign(discrete.geometry.normal @ np.sqrt([2, 3, 5][:d]))[..., None]
        straight = function_of(
            VectorFunctionSpace(discrete.mesh, "HDiv Trace", 0), discrete.geometry.facets.mean(one_way)
        )
        normal = ufl.conditional(ufl.gt(ufl.dot(straight, normal), 0), straight, -straight)
    return ufl.dot(function_of(space, summed.reshape(-1, d, d)), normal)


def rough_force(discrete: Discretisation) -> RoughForce:
    geometry = discrete.geometry
    program = discrete.quadrature.force_program
    parts = discrete.quadrature.force_squares
    jumps = np.zeros(geometry.on_boundary.shape)
    on_facets = discrete.data.force
    cut = np.zeros(geometry.size, dtype=bool)
    where = None
    if program is None:
        return RoughForce(discrete, jumps, on_facets, cut, where)
    if parts is not None and parts.program.jumps:
        found = find_jumps(parts, slice(discrete.dimension), tangential=True)
        cut = parts.per_cell(found.seen) > 0
        where = first_point(discrete.comm, found.places)
    facets = discrete.quadrature.force_may_jump
    degree = discrete.degree + 3
    one_sided = discrete.boundary.has_open and (program.jumps or not program.compiles)
    if one_sided or anywhere(discrete.comm, facets):
        points = rule(discrete.dimension - 1, 2 * degree)[0]
        values = facet_values(program, facets | discrete.boundary.open, points)
        normals = geometry.normal[:, :, None]
        if geometry.order > 1:
            normals = geometry.normals(np.ones_like(facets), points).reshape(values.shape)
        size = 0.0 if discrete.quadrature.force is None else discrete.quadrature.force.size.max()
        jumps = across_facets(program, values, size, normals)
        if one_sided or anywhere(discrete.comm, jumps):
            on_facets = _in_trace_space(discrete, values, degree)
    return RoughForce(discrete, jumps, on_facets, cut, where)


def singular_cells(discrete: Discretisation) -> np.ndarray:
    """The cells in which curl f has no bound, unless its square has a finite integral over them.

    It has one if halving the pieces next to the singularity keeps lowering the quadrature error.
    """
    parts = discrete.quadrature.force_squares
    curl = slice(discrete.dimension, None)
    comm = discrete.comm
    if parts is None:
        return np.zeros(discrete.geometry.size, dtype=bool)
    is_round_off = abs(parts.known.centre[curl]) <= TIE * parts.known.noise[curl]  # as the curl of a gradient is
    wild = (parts.singular[curl] & ~is_round_off).any(axis=0)
    if not anywhere(comm, wild):
        return np.zeros(discrete.geometry.size, dtype=bool)
    square = translate(discrete.geometry, [ufl.inner(discrete.data.curl_force, discrete.data.curl_force)])

    def integral_and_error(share: float) -> list[float]:
        """Subdivides until the error is at most this share of the integral, or a limit is met."""
        found = refined_integrals(square, parts.pieces[wild], 8, lambda sums: share * comm.allreduce(sums.sum(axis=1)))
        return [total(comm, cells) for cells in found]

    with np.errstate(all="ignore"):
        _, first_error = integral_and_error(np.inf)
        integral, error = integral_and_error(_SETTLED)
    converges = error <= max(_SETTLED * integral, first_error / 2) < np.inf
    return (parts.per_cell(wild) > 0) & (not converges)


def _unseen(parts: Partition, outputs: slice, switches: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The integral over each piece of the square of what its rule may miss: where that has a bound, and elsewhere.

    Without a bound, the samples' departure from a plane stands in. Both leave out a smooth part, such as ∇P.
    """
    known = parts.known
    measure = parts.pieces.measure
    with np.errstate(all="ignore"):
        switched = np.minimum(known.gap, 2 * known.half_width) * switches
        bounded = np.where(
            known.gap > 0, switched, np.where(parts.unresolved & ~parts.smooth, known.miss(parts.degree), 0.0)
        )
        sampled = abs(known.centre - np.nan_to_num(known.corners.mean(axis=0), nan=0.0, posinf=0.0, neginf=0.0))
    sampled = np.nan_to_num(sampled, nan=0.0, posinf=0.0)
    wild = parts.singular
    first = np.where(wild, 0.0, np.minimum(bounded, 1e100))
    second = np.where(wild, np.minimum(sampled, 1e100), 0.0)
    return (first[outputs] ** 2).sum(axis=0) * measure, (second[outputs] ** 2).sum(axis=0) * measure


def _unseen_force(discrete: Discretisation, parts: Partition, deep: Partition, without_curl: np.ndarray) -> np.ndarray:
    """μ⁻¹ (h_K/p)² ‖δf‖² + μ⁻¹ (h_K/p)⁴ ‖δ curl f‖², with δ what the rule may miss."""
    d = discrete.dimension
    h = discrete.geometry.diameter / discrete.degree
    force, singular = map(parts.per_cell, _unseen(parts, slice(d)))
    # A singularity that is square integrable has next to nothing in the small pieces of the load's partition.
    singular = np.minimum(singular, deep.per_cell(_unseen(deep, slice(d))[1]))
    curl = parts.per_cell(_unseen(parts, slice(d, None), switches=False)[0]) * ~without_curl
    return (h**2 * (force + singular) + h**4 * curl) / discrete.viscosity.in_cells


def _unseen_boundary(discrete: Discretisation, parts: Partition) -> tuple[np.ndarray, np.ndarray]:
    """μ (p²/h_F) ‖δg‖² + μ⁻¹ (h_F/p) ‖δt‖²; and μ⁻¹ (h_F/p) ‖t·n − its mean‖² on the facets inside which t jumps."""
    geometry = discrete.geometry
    pieces = parts.pieces
    d = discrete.dimension
    mu = discrete.viscosity.in_cells[:, None]
    h = geometry.facet_diameter / discrete.degree
    traction = slice(d, 2 * d)
    velocity, stress = (parts.per_facet(np.add(*_unseen(parts, outputs))) for outputs in (slice(d), traction))
    variation = np.zeros(h.shape)
    if discrete.boundary.has_open:
        normal = np.nan_to_num(
            np.einsum("ip,pi->p", parts.known.centre[traction], pieces.inward), posinf=0.0, neginf=0.0
        )
        mean = parts.per_facet(normal * pieces.measure) / geometry.facet_area
        variation = parts.per_facet((normal - mean[pieces.cell, pieces.facet]) ** 2 * pieces.measure)
        variation *= parts.per_facet(find_jumps(parts, traction).seen) > 0
    return (mu * discrete.degree / h * velocity + h / mu * stress).sum(axis=1), (h / mu * variation).sum(axis=1)


def unseen_terms(discrete: Discretisation, without_curl: np.ndarray) -> dict[str | None, np.ndarray]:
    """Squared indicators for what the forms miss, keyed by the name of the data that quadrature may miss, or None."""
    plan = discrete.quadrature
    terms: dict[str | None, np.ndarray] = {}
    if plan.force_squares is not None and plan.force is not None:
        terms["the force"] = _unseen_force(discrete, plan.force_squares, plan.force, without_curl)
    if plan.boundary_squares is not None:
        terms["the boundary data"], terms[None] = _unseen_boundary(discrete, plan.boundary_squares)
    return terms
