"""The force and the traction as polynomial loads, and bounds on all that those leave out.

In each cell f = y + ∇q + z. The polynomial y has nearly the curl of f, and z is as small as the rest of that curl.
On divergence-free fields ∇q acts as the load [q] n on the facets, where the pressure cancels.
docs/theory/guaranteed-bound.md derives the bounds.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ...coefficients.fields import is_zero
from ...coefficients.quadrature_plan import TOLERANCE
from ...elements import modes
from ...enclosure.jumps import find_jumps
from ...enclosure.partition import Partition, partition
from ...enclosure.pieces import Pieces
from ...enclosure.program import Program
from ...enclosure.projection import Projection, project
from ...enclosure.translation import translate
from ...parallel.collectives import anywhere, first_point
from ...scheme.discretisation import Discretisation
from ...scheme.wall_velocity import on_boundary_facets
from ...warnings import NotGuaranteed
from .cells import Cells

#: By dimension, how far the degree of y exceeds that of the stress.
_IN_CELLS = {2: 4, 3: 4}
#: By dimension, how far the degree of the data on facets exceeds that of the stress.
_ON_FACETS = {2: 12, 3: 9}
#: How closely data are integrated when the result is only squared.
_ROUGHLY = 1e-9


@dataclass(frozen=True)
class Loads:
    """Polynomial loads, divided by the least mean viscosity.

    For divergence-free v that meet the conditions, the true load differs from these by at most

    Σ_K oscillation_K ‖∇v‖_K + lost_K |mean_K v|.

    If they keep the torques, the first term may also take v less any rigid motion of each cell. The second then takes
    that motion's largest speed in the cell.
    """

    #: The degree of a stress that balances them.
    degree: int
    #: The modes of y.
    in_cells: np.ndarray
    #: Each cell's share of the load on its facets, indexed (cell, facet, mode, component).
    on_facets: np.ndarray
    oscillation: np.ndarray
    lost: np.ndarray
    #: The projection of the given traction, if there is one.
    traction: Projection | None
    #: Why the bounds are not proved, if they are not.
    caveats: list[str]


@dataclass(frozen=True)
class _InCells:
    """The splitting f̃ = y + ∇q + z in each cell.

    In the `rough` cells, where f may jump or its curl is not resolved, f̃ is the projection of f. Elsewhere it is f.
    """

    program: Program
    rough: np.ndarray
    y: np.ndarray
    #: The modes of q up to the degree of the stress, indexed (cell, facet, mode).
    q: np.ndarray
    #: f̃ − y in the rough cells, and −y in the others.
    known: np.ndarray
    oscillation: np.ndarray
    lost: np.ndarray
    caveats: list[str]


def _unbounded(parts: Partition, outputs: slice, name: str) -> list[str]:
    where = first_point(parts.program.geometry.comm, parts.pieces.centre[parts.unbounded[outputs].any(axis=0)])
    cause = f"no bound on {name} is found near {where}; is it singular there?"
    return [NotGuaranteed.about(f"{name} is unbounded", cause)] if where else []


def _force_partition(discrete: Discretisation, degree: int) -> tuple[Partition, list[str]]:
    """The partition for f and curl f, and its caveats. A force that cannot be enclosed gives way to its projection."""
    if parts := discrete.quadrature.force_and_curl:
        return parts, _unbounded(parts, slice(discrete.dimension), "the force")
    fields = [discrete.data.force, discrete.data.curl_force]
    caveats = []
    if obstacle := discrete.quadrature.opaque.get("the force"):
        force = discrete.quadrature.project(
            discrete.data.force, degree, ufl.dx(discrete.mesh, degree=2 * degree + 8), "the force", None
        )
        fields = [force, ufl.curl(force)]
        caveats = [f"the force can only be sampled, since it holds {obstacle}"]
    program = translate(discrete.geometry, fields)
    return partition(program, Pieces.of_cells(discrete.geometry), int(program.degree), 1.0), caveats


def _curl_constant(cells: Cells, lifting: np.ndarray) -> np.ndarray:
    """What ‖curl z‖_K adds to the oscillation: through (z, v − E v), and through the traces of z in ∇[q]."""
    on_facets = cells.geometry.facet_diameter / math.pi * cells.trace_constant**2 * ~cells.discrete.boundary.closed
    return cells.poincare * (cells.poincare + lifting) + on_facets.sum(axis=1)


def _missed_torque(cells: Cells, rest: np.ndarray, k: int) -> np.ndarray:
    """A linear load with the torque that is lost in moving `rest` to the facets, where the lifting bends a rotation."""
    d = cells.dimension
    points, weights, table = modes.rule(d, k, k + 1)
    offsets = (table.T * weights) @ (points - 1 / (d + 1)) @ cells.sides  # the modes of x less the cell's centre
    turns = [offsets[..., ::-1] * [-1, 1]] if d == 2 else [np.cross(axis, offsets) for axis in np.eye(3)]
    torques = [cells.products(rest, turn - cells.lifted(cells.moments(turn, k), k)) for turn in turns]
    gram = np.array([[cells.products(first, second) for first in turns] for second in turns])
    return np.einsum("ct,tcmi->cmi", np.linalg.solve(gram.T, np.transpose(torques)[..., None])[..., 0], np.array(turns))


def _in_cells(cells: Cells, k: int, m: int, keep_torques: bool) -> _InCells:
    """Split the force, for a stress of degree k and a y of degree m."""
    d = cells.dimension
    size = cells.geometry.size
    parts, caveats = _force_partition(cells.discrete, m)
    own = slice(d)
    shape = (size, modes.count(d, m), d)
    rough = parts.per_cell(parts.unbounded.any(axis=0) | find_jumps(parts, own, tangential=True).possible) > 0
    low = project(parts, own, k, ~rough, with_rest=False)
    curl = project(parts, slice(d, None), m - 1, ~rough, _ROUGHLY)
    lifting = cells.lifting_constant(k)
    constant = _curl_constant(cells, lifting)
    # In 2D, z can have no tangential trace, but for the errors of quadrature.
    of_curl = cells.poincare**2 * curl.rest + constant * curl.error if d == 2 else constant * curl.rest
    # A layer that is much thinner than the cell is better taken as a jump. So is a force whose curl has no samples.
    steep = (curl.rest > 0.5 * cells.norms(curl.modes)) | curl.guessed
    direct = project(parts, own, m, rough | steep, _ROUGHLY)
    rough |= steep & (cells.poincare * direct.rest < 0.5 * of_curl)
    low = low.only(~rough)
    curl = curl.only(~rough)
    direct = direct.only(rough)

    to_curl, from_curl = modes.curl(d, m)
    ratio = np.linalg.det(cells.from_regular)[:, None, None]
    to_regular = cells.to_regular.swapaxes(1, 2) if d == 3 else np.ones((size, 1, 1))
    wanted = (curl.modes @ to_regular * ratio).reshape(size, len(to_curl))
    wanted[rough] = (direct.modes @ cells.from_regular)[rough].reshape(-1, len(from_curl)) @ to_curl.T
    regular = wanted @ from_curl.T
    y = regular.reshape(shape) @ cells.to_regular
    # The modes of q follow from (q, v·n)_∂K = (f̃ − y, v)_K for the lifted v.
    known = direct.modes - y
    gradient = low.modes + known[:, : modes.count(d, k)]
    _, q = cells.split((gradient @ cells.from_regular).reshape(size, modes.count(d, k) * d) @ modes.lifting(d, k), k)

    oscillation = cells.poincare * direct.rest + lifting * low.error + np.where(rough, 0.0, of_curl)
    if d == 3:  # the projected curl may have a divergence
        unmet = (wanted - regular @ to_curl.T).reshape(curl.modes.shape) @ cells.from_regular.swapaxes(1, 2) / ratio
        oscillation += constant * cells.norms(unmet)
    if keep_torques:
        missed = _missed_torque(cells, gradient, k)
        y[:, : missed.shape[1]] += missed
        oscillation += cells.poincare * cells.norms(missed)
    force = parts.program.only(parts.program.outputs[own])
    return _InCells(force, rough, y, q, known, oscillation, low.lost + direct.lost, caveats)


def _on_facets(program: Program, facets: np.ndarray, degree: int, literal: bool = False) -> Partition:
    geometry = program.geometry
    return partition(program, Pieces.of_facets(geometry, facets), degree, TOLERANCE[geometry.dimension - 1], literal)


def _jump(cells: Cells, values: np.ndarray) -> np.ndarray:
    """Each cell's value less its neighbour's; on the boundary, its own."""
    return values - cells.geometry.across(values)


def _jump_of_q(cells: Cells, force: _InCells, k: int, m: int, top: int) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The modes of [q] up to the degree `top`; a bound on the norm of the rest; and why that is not proved.

    Above k the modes come from ∇[q].
    """
    discrete = cells.discrete
    geometry = cells.geometry
    d = cells.dimension
    beside = np.broadcast_to(force.rough[:, None], geometry.on_boundary.shape)
    may_jump = (
        discrete.quadrature.force_may_jump
        | ("the force" in discrete.quadrature.opaque)
        | (beside + geometry.across(beside) > 0)
    )
    sampled = np.where(geometry.on_boundary, discrete.boundary.open, may_jump) & ~beside
    size = modes.count(d - 1, top)
    traces = np.moveaxis(np.tensordot(modes.traces(d, m), force.known, (2, 1)), 2, 0)  # (cell, facet, mode, component)
    slopes = modes.padded(traces @ cells.tangents, size, 2)
    rest = np.zeros(sampled.shape)
    caveats = []
    if anywhere(discrete.comm, sampled):
        parts = _on_facets(force.program, sampled, top)
        found = project(parts, slice(None), top - 1)
        caveats = _unbounded(parts, slice(None), "the force")
        slopes += modes.padded(found.modes @ cells.tangents, size, 2)
        rest = found.rest + geometry.across(found.rest)
    slopes = _jump(cells, slopes).reshape(*sampled.shape, size * (d - 1))
    jump = slopes @ modes.potential(d - 1, top).T
    unmet = (slopes - jump @ modes.slopes(d - 1, top).reshape(-1, size).T).reshape(*sampled.shape, size, d - 1)
    metric = np.linalg.inv(cells.tangents.swapaxes(2, 3) @ cells.tangents)
    rest += np.sqrt(geometry.facet_area * abs(((unmet @ metric) * unmet).sum(axis=(2, 3))))
    jump[discrete.boundary.closed] = 0
    rest[discrete.boundary.closed] = 0
    jump[..., : modes.count(d - 1, k)] = _jump(cells, force.q)
    return jump, geometry.facet_diameter / math.pi * rest, caveats


def enclosable(discrete: Discretisation, data: Any, degree: int) -> tuple[Any, str | None]:
    """Return the boundary `data` and None; or, if they cannot be enclosed, their projection and the obstacle."""
    if is_zero(data) or discrete.quadrature.program("the boundary data", [data]) is not None:
        return data, None
    return on_boundary_facets(discrete, data, degree), discrete.quadrature.opaque["the boundary data"]


def _traction(discrete: Discretisation, degree: int) -> tuple[Projection, list[str]]:
    traction, obstacle = enclosable(discrete, discrete.data.traction, discrete.degree + 4)
    loaded = discrete.boundary.open | discrete.boundary.slip  # a dual may pull along a slip wall
    parts = _on_facets(translate(discrete.geometry, [traction]), loaded, degree, discrete.quadrature.literal)
    caveats = [f"the traction can only be sampled, since it holds {obstacle}"] if obstacle else []
    return project(parts, slice(None), degree), caveats + _unbounded(parts, slice(None), "the traction")


def loads_of(cells: Cells, k: int, keep_torques: bool) -> Loads:
    """The loads for a stress whose global part has the degree k."""
    discrete = cells.discrete
    geometry = cells.geometry
    d = cells.dimension
    m = k + _IN_CELLS[d]
    top = k + _ON_FACETS[d]
    area = geometry.facet_area
    y = np.zeros((geometry.size, modes.count(d, m), d))
    oscillation, lost = np.zeros((2, geometry.size))
    on_facets = np.zeros((*area.shape, modes.count(d - 1, top), d))
    rest = np.zeros(area.shape)
    traction = None
    caveats = []
    if not is_zero(discrete.data.force):
        force = _in_cells(cells, k, m, keep_torques)
        y = force.y
        oscillation = force.oscillation
        lost = force.lost
        jump, rest, on_traces = _jump_of_q(cells, force, k, m, top)
        caveats = force.caveats or on_traces
        on_facets = jump[..., None] * geometry.normal[:, :, None]
    if not is_zero(discrete.data.traction):
        traction, more = _traction(discrete, top)
        on_facets = on_facets + traction.modes
        rest = rest + traction.rest
        caveats = caveats + more
        lost = lost + traction.lost.sum(axis=1)
    kept = modes.count(d - 1, m + 1)
    share = np.where(geometry.on_boundary, 1.0, 0.5)
    mu = discrete.viscosity.least
    rest = rest + np.sqrt(area * (on_facets[:, :, kept:] ** 2).sum(axis=(2, 3)))
    oscillation = oscillation + (share * cells.trace_constant * rest).sum(axis=1)
    shares = on_facets[:, :, :kept] * (share / mu)[..., None, None]
    return Loads(m + 1, y / mu, shares, oscillation / mu, lost / mu, traction, caveats)
