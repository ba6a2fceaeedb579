"""The force as the equilibration takes it, and bounds on all that this leaves out. docs/guaranteed.md derives them.

Let f̃ be f in the cells where it is proved to be in H(curl), and its projection onto degree r − 1 in the others.
The loads are c = Π curl f̃ in the cells, and s = Π of the jump of f̃·t on the edges.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ...backend import reference_cell
from ...backend.parallel import anywhere, first_point, largest, smallest, total
from ...backend.spaces import cell_dofs
from ...enclosure.jumps import facet_values, find_jumps
from ...enclosure.partition import Partition, partition
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...enclosure.program import Program
from ...enclosure.quadrature import rule
from ...enclosure.ranges import enclose
from ...enclosure.translation import translate
from ...scheme.discretisation import Discretisation, is_zero
from .equilibration import tensor_degree

_FORCE, _CURL = slice(2), 2


@dataclass(frozen=True)
class ForceTerms:
    #: c at the nodes of each cell, and each cell's share of s at the points of its edges' rule of degree 2r.
    curl: np.ndarray
    along_edges: np.ndarray
    #: What each cell adds to ‖M − μH‖_K in the bound on ‖R‖.
    oscillation: np.ndarray
    #: What the errors of quadrature add to ‖R‖ as a whole, shared among the cells that they arise in.
    missed: np.ndarray
    doubts: list[str]


def _rough_cells(grid: Discretisation, parts: Partition | None) -> np.ndarray:
    """The cells in which f may jump, or curl f has no bound."""
    if parts is None:
        return np.full(grid.geometry.size, "the force" in grid.survey.opaque)
    return parts.per_cell(parts.unbounded.any(axis=0) | find_jumps(parts, _FORCE, tangential=True).possible) > 0


def _errors(parts: Partition | None, outputs: slice | int, degree: int) -> tuple[Any, Any]:
    """The L¹ and L² norms, in each cell, of the distance from polynomials of `degree` on its pieces."""
    if parts is None:
        return 0.0, 0.0
    miss = np.linalg.norm(
        np.atleast_2d(np.where(parts.unbounded, 0.0, np.minimum(parts.miss(degree), 1e100))[outputs]), axis=0
    )
    return parts.per_cell(miss * parts.pieces.measure), np.sqrt(parts.per_cell(miss**2 * parts.pieces.measure))


def _has_holes(grid: Discretisation) -> bool:
    """By Euler's formula."""
    vertices, edges = grid.nodes(grid.element("CG", 1)).size, grid.geometry.facets.size
    return total(grid.comm, vertices - edges + grid.geometry.size) != 1


def _tangential(values: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """f·t with the cell on the left, from f indexed (..., point, component) and n indexed (..., component)."""
    return values[..., 1] * normal[..., :1] - values[..., 0] * normal[..., 1:]


def _one_side(program: Program, edges: np.ndarray, r: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On each cell's side of these edges: the modes of f̃·t below degree r, a bound on the root mean square of the
    rest, and the mean distance of f̃ from what the rule integrates exactly."""
    geometry, (points, weights) = program.geometry, rule(1, 2 * degree)
    parts = partition(program, Pieces.of_facets(geometry, edges), degree, 1e-13)
    pieces = parts.pieces
    share = pieces.measure / geometry.facet_area[pieces.cell, pieces.facet]
    values = np.nan_to_num(sample(program, pieces, points), posinf=0.0, neginf=0.0)
    values = _tangential(values.transpose(1, 2, 0), -pieces.inward)
    # The barycentric coordinate of an edge's last vertex runs along it.
    places = pieces.barycentric[np.arange(len(pieces)), :, np.where(pieces.facet == 2, 1, 2)] @ points.T
    basis = np.polynomial.legendre.legvander(2 * places - 1, r - 1) * np.sqrt(2 * np.arange(r) + 1)
    modes = np.stack([parts.per_facet((values * mode) @ weights * share) for mode in np.moveaxis(basis, 2, 0)], axis=2)
    rest = values - np.einsum("pqm,pm->pq", basis, modes[pieces.cell, pieces.facet])
    miss = np.where(parts.unbounded, 0.0, np.minimum(parts.known.miss(degree), 1e100)).sum(axis=0)
    rest = np.sqrt(parts.per_facet(rest**2 @ weights * share)) + 2 * np.sqrt(parts.per_facet(miss**2 * share))
    return modes, rest, parts.per_facet(miss * share)


def _edge_terms(grid: Discretisation, force: Any, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On these edges: each cell's share of s; C_F ‖that share's remainder‖_F; and the L¹ norm of its missed moments."""
    geometry, r, degree = grid.geometry, tensor_degree(grid.degree), grid.degree + 12
    program = translate(geometry, [force])

    def shared(own: np.ndarray) -> np.ndarray:
        """Half the sum of both sides. Their tangents are opposite, so for f̃·t that is half its jump."""
        return np.where(geometry.on_boundary.T, own.T, (own + geometry.across(own)).T / 2).T

    def at_points(modes: np.ndarray, rule_degree: int) -> np.ndarray:
        places = reference_cell.quadrature(1, rule_degree)[0][:, 0]
        return np.polynomial.legendre.legval(2 * places - 1, np.moveaxis(modes * np.sqrt(2 * np.arange(r) + 1), 2, 0))

    modes, apart, miss = map(shared, _one_side(program, edges, r, degree))
    # On an edge that needs no splitting the two sides can be taken together, and then a gradient cancels.
    whole = np.zeros(edges.shape)
    whole[edges] = np.minimum(enclose(program, Pieces.of_facets(geometry, edges)).miss(degree).sum(axis=0), 1e100)
    points, weights = rule(1, 2 * degree)
    rest = shared(_tangential(facet_values(program, edges, points), geometry.normal)) - at_points(modes, 2 * degree)
    together = np.sqrt(rest**2 @ weights) + 2 * shared(whole)
    remainder = np.minimum(apart, together) * geometry.facet_area * ~geometry.on_boundary
    # ‖φ − a linear function‖²_F ≤ (|F|/|K|) h⁴ (1/π⁴ + 1/π³) ‖∇²φ‖²_K
    constant = geometry.diameter**2 * np.sqrt((math.pi**-4 + math.pi**-3) / geometry.volume)
    return at_points(modes, 2 * r), constant * remainder.sum(axis=1), 4 * (geometry.facet_area * miss).sum(axis=1)


def _doubts(grid: Discretisation, parts: Partition | None) -> list[str]:
    if obstacle := grid.survey.opaque.get("the force"):
        return [f"the force can only be sampled, since it holds {obstacle}"]
    where = parts and first_point(grid.comm, parts.pieces.centre[parts.unbounded[_FORCE].any(axis=0)])
    return [f"no bound on the force is found near {where}; is it singular there?"] if where else []


def force_terms(grid: Discretisation) -> ForceTerms:
    geometry, r, parts = grid.geometry, tensor_degree(grid.degree), grid.survey.force_and_curl
    degree = max(2 * grid.degree + 16, grid.data_quadrature([grid.force_field], squared=True))
    measure, rough, doubts = ufl.dx(grid.mesh, degree=degree), _rough_cells(grid, parts), _doubts(grid, parts)
    force, curl, h = grid.force, grid.curl_force, geometry.diameter / math.pi
    squares = [0.0, 0.0]
    if anywhere(grid.comm, rough):
        is_rough = ufl.gt(geometry.cell_function(rough), 0.5)
        smoothed = grid.project(force, r - 1, measure, "the force", parts)
        squares[1] = ufl.conditional(is_rough, ufl.inner(force - smoothed, force - smoothed), 0.0)
        opaque = "the force" in grid.survey.opaque
        force, curl = (
            (smoothed if opaque else ufl.conditional(is_rough, smoothed, force)),
            ufl.conditional(is_rough, ufl.curl(smoothed), curl),
        )
    values, norms = np.zeros((geometry.size, math.comb(r, 2))), np.zeros((2, geometry.size))
    if not is_zero(curl):
        projected = grid.project(curl, r - 2, measure, "the curl of the force", parts)
        values, squares[0] = cell_dofs(projected), (curl - projected) ** 2
        form = ufl.inner(ufl.as_vector(squares), grid.test_function(0, 2)) * measure
        norms = np.sqrt(grid.integrate(form, "the force or its curl", parts)[:, 0].T)

    # A rule that is exact for the square of degree n is off by at most twice the distance from that degree.
    (_, curl_error), (_, force_error) = (_errors(parts, outputs, degree // 2) for outputs in (_CURL, _FORCE))
    (curl_mass, _), (force_mass, _) = (_errors(parts, outputs, degree - 1) for outputs in (_CURL, _FORCE))
    oscillation = np.where(rough, h * (norms[1] + 2 * force_error), h**2 * (norms[0] + 2 * curl_error))
    mass, means = np.where(rough, 0.0, 6 * curl_mass), np.where(rough, 2 * force_mass, 0.0)

    beside, holes = np.broadcast_to(rough[:, None], geometry.on_boundary.shape), _has_holes(grid)
    edges = np.where(geometry.on_boundary, holes, grid.survey.force_may_jump | (beside + geometry.across(beside) > 0))
    along_edges = np.zeros((*edges.shape, r + 1))
    if not is_zero(force) and anywhere(grid.comm, edges):
        along_edges, on_edges, edge_mass = _edge_terms(grid, force, edges)
        oscillation, mass = oscillation + on_edges, mass + edge_mass

    # On the bounding box, max |φ| ≤ √(ab/32) ‖∇²φ‖. The mean of v on a cell is at most that on a disc in a disc.
    box = math.prod(largest(grid.comm, c) - smallest(grid.comm, c) for c in geometry.vertices.T)
    capacity = (np.log(total(grid.comm, geometry.volume) / geometry.volume) + 0.5) / (4 * math.pi)
    missed = (1 + holes) * math.sqrt(box / 32) * mass + np.sqrt(capacity) * means
    return ForceTerms(values, along_edges, oscillation, missed, doubts)
