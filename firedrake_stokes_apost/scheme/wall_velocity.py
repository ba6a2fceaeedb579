"""The velocity on the walls as the scheme takes it: projected on each facet, and with no net flux."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction

from ..backend.spaces import cell_nodes, function_of
from ..coefficients.fields import is_zero
from ..elements import modes, reference_cell
from ..enclosure.ties import TIE
from ..exceptions import InputError
from ..parallel.collectives import total, warn
from ..warnings import UnbalancedFlux
from .discretisation import Discretisation


@dataclass(frozen=True, eq=False)
class WallVelocity:
    """The L² projection of g onto `degree` on each wall facet, which is all that the scheme sees of g."""

    discrete: Discretisation
    degree: int
    #: Its dofs in HDiv Trace, indexed (cell, facet, node, component); None if g is zero.
    projection: np.ndarray | None
    #: The function in the velocity element that has the normal velocity of g, and is otherwise zero.
    dofs: np.ndarray
    #: Whether g seems to be only the round-off of a formula that vanishes on the boundary.
    negligible: bool

    @cached_property
    def modes(self) -> np.ndarray | None:
        """In the modes of each boundary facet, indexed (facet, component, mode)."""
        if self.projection is None:
            return None
        on_boundary = self.discrete.geometry.on_boundary
        basis = reference_cell.trace_tables(
            self.discrete.spaces.velocity_element, self.degree
        ).basis  # (facet, node, point)
        _, weights, table = modes.rule(self.discrete.dimension - 1, self.degree, 2 * self.degree)
        return self.projection[on_boundary].swapaxes(1, 2) @ (basis * weights @ table)[on_boundary.nonzero()[1]]

    @cached_property
    def in_ufl(self) -> Any:
        if self.projection is None:
            return ufl.zero(self.discrete.dimension)
        return _trace_function(self.discrete, self.degree, self.projection)


def _trace_function(discrete: Discretisation, degree: int, dofs: np.ndarray) -> Function:
    space = discrete.geometry.space("HDiv Trace", degree, discrete.dimension)
    nodes = cell_nodes(space)
    return function_of(space, nodes.add(dofs.reshape(*nodes.indices.shape, discrete.dimension)))


def on_boundary_facets(discrete: Discretisation, data: Any, degree: int) -> Function:
    """The projection of a vector onto `degree` on each straight boundary facet."""
    d = discrete.dimension
    test = TestFunction(discrete.geometry.space("HDiv Trace", degree, discrete.dimension))
    moments = discrete.quadrature.integrate(ufl.inner(data, test) * ufl.ds(degree=2 * degree + 8), "the boundary data")
    inverse_mass = reference_cell.trace_tables(discrete.spaces.velocity_element, degree).inverse_mass
    moments = moments.reshape(discrete.geometry.size, d + 1, inverse_mass.shape[1], d)
    return _trace_function(discrete, degree, inverse_mass @ moments / discrete.geometry.facet_area[..., None, None])


def _uncertainty(discrete: Discretisation) -> tuple[np.ndarray, float]:
    """What quadrature may have missed of the flux through each (cell, facet), and the round-off in all the flux."""
    parts = discrete.quadrature.boundary
    if parts is None:
        return np.zeros(discrete.geometry.on_boundary.shape), 0.0
    own = slice(discrete.dimension)
    measure = parts.pieces.measure
    missed = np.where(parts.unbounded, abs(parts.known.centre), 2 * parts.miss(parts.degree))[own].sum(axis=0)
    noise = parts.noise[own].sum(axis=0)
    return parts.per_facet(np.nan_to_num(missed * measure, posinf=0.0)), TIE * total(discrete.comm, noise * measure)


def _excess(
    discrete: Discretisation, flux: np.ndarray, uncertainty: np.ndarray, size: float, round_off: float
) -> np.ndarray:
    """What to take off the flux of each wall facet, so that none is left in all, with the flow rates.

    The net flux is shared out by `uncertainty`, the quadrature error that each facet's flux may have.
    A net flux that quadrature cannot explain is refused.
    `size` is ∫|g|.
    """
    comm, rates = discrete.comm, discrete.data.outflows
    if not (net := total(comm, flux) + rates.sum()):
        return np.zeros_like(flux)
    inflow, outflow = (total(comm, np.maximum(s * flux, 0)) + np.maximum(s * rates, 0).sum() for s in (-1, 1))
    balance = f"inflow {inflow:.9g} and outflow {outflow:.9g}"
    size = size + abs(rates).sum()
    if abs(net) > min(total(comm, uncertainty) + 1e-10 * size, 0.01 * size) + round_off:
        hint = ". If the data jump, put vertices at the jumps" if total(comm, uncertainty) > 1e-3 * size else ""
        if len(rates) > 1 and ((rates <= 0).all() or (rates >= 0).all()):
            hint += ". A flow rate counts into the domain, so that of an outflow is negative"
        subject = "flow rates and the boundary velocity have" if len(rates) else "boundary velocity has"
        raise InputError(
            f"the {subject} a net flux of {net:.3g}: {balance} do not balance, so no incompressible"
            f" flow fits it. Correct the data, or give an outlet a Traction or a Pressure{hint}"
        )
    if abs(net) > 1e-4 * size + round_off:
        message = f"the mesh barely resolves the boundary velocity: {balance} differ, and were made equal"
        warn(UnbalancedFlux.about("the boundary velocity", message), comm)
    share = uncertainty + 1e-13 * abs(flux)
    return net * share / (total(comm, share) or 1.0)


def _moments(discrete: Discretisation, degree: int) -> tuple[np.ndarray, ...]:
    """The moments of g and of g·n against HDiv Trace, indexed (cell, facet, node, ...); ∫|g|; and a coarser ∫ g·n.

    Those of g are over the straight facet.
    """
    g = discrete.data.velocity
    d = discrete.dimension
    rule = discrete.quadrature.degree_for(discrete.data.velocities.values())
    is_curved = discrete.geometry.order > 1
    normal = ufl.dot(g, discrete.spaces.normal)
    columns = [
        *(part / discrete.geometry.mapping.area_ratio for part in g),
        ufl.sqrt(ufl.dot(g, g)),
        0,
        *[normal] * is_curved,
    ]
    test = TestFunction(discrete.geometry.space("HDiv Trace", degree, len(columns)))
    form = ufl.inner(ufl.as_vector(columns), test) * ufl.ds(degree=rule)
    form += normal * test[d + 1] * ufl.ds(degree=max(rule - 4, rule // 2 + 1))
    moments = discrete.quadrature.integrate(form, "the boundary velocity", discrete.quadrature.boundary, closely=True)
    moments = moments.reshape(discrete.geometry.size, d + 1, moments.shape[1] // (d + 1), len(columns))
    fluxes = moments[..., -1] if is_curved else np.einsum("cfni,cfi->cfn", moments[..., :d], discrete.geometry.normal)
    # The trace basis sums to one.
    return moments[..., :d], fluxes, moments[..., d].sum(axis=2), moments[..., d + 1].sum(axis=2)


def wall_velocity(discrete: Discretisation, degree: int, balance: bool = True) -> WallVelocity:
    """Project g onto `degree`. To `balance` a closed domain, remove quadrature's net flux and refuse a true one."""
    element, geometry, wall = discrete.spaces.velocity_element, discrete.geometry, discrete.boundary.closed
    nodes = discrete.spaces.nodes(element)
    balance = balance and not discrete.boundary.fixes_pressure
    if is_zero(discrete.data.velocity):
        if balance:
            _excess(discrete, np.zeros(0), np.zeros(0), 0.0, 0.0)
        return WallVelocity(discrete, degree, None, np.zeros(nodes.size), True)
    tables = reference_cell.trace_tables(element, degree)
    moments, normal_moments, speed, coarse_flux = _moments(discrete, degree)
    projection = np.zeros(moments.shape)
    outer = geometry.on_boundary.any(axis=1)
    projection[outer] = tables.inverse_mass @ moments[outer] / geometry.facet_area[outer, :, None, None]

    # From here on, arrays have one row for each wall or slip facet.
    cells, facets = np.nonzero(wall)
    orientation = np.sign(geometry.determinant[cells])
    normal_moments = normal_moments[wall]
    facet_dofs = orientation[:, None] * np.einsum("wn,wnd->wd", normal_moments, tables.to_normal_dofs[facets])
    flux = normal_moments.sum(axis=1)
    size = total(discrete.comm, speed[wall])
    missed, round_off = _uncertainty(discrete)
    if balance:
        uncertainty = 10 * abs(flux - coarse_flux[wall]) + missed[wall]
        if geometry.order > 1:  # what balances on the true walls need not on the mesh's
            uncertainty += discrete.boundary.gaps.flux_share * np.where(geometry.curved[cells], speed[wall], abs(flux))
        flux_of_first_dof = orientation * reference_cell.unit_fluxes(element)[facets]
        facet_dofs[:, 0] -= _excess(discrete, flux, uncertainty, size, round_off) / flux_of_first_dof

    dofs = np.zeros(nodes.indices.shape)
    dofs[cells[:, None], element.facet_dofs()[facets]] = facet_dofs
    return WallVelocity(discrete, degree, projection, nodes.add(dofs), size <= round_off)
