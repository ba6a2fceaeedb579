"""The velocity on the walls as the scheme takes it: projected on each facet, and with no net flux."""

from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import TestFunction, VectorFunctionSpace

from ..backend import reference_cell
from ..backend.parallel import total, warn
from ..enclosure.points import TIE
from ..exceptions import InputError
from .discretisation import Discretisation, is_zero


@dataclass(frozen=True)
class Inflow:
    """`dofs` is the function that has the boundary's normal velocity and is otherwise zero."""

    dofs: np.ndarray
    #: The L² projection of g on each wall facet, which is all that the scheme sees of it; see `viscous_action`.
    projected: np.ndarray | float
    #: Whether g seems to be only the round-off of a formula that vanishes on the boundary.
    negligible: bool


def _uncertainty(grid: Discretisation) -> tuple[np.ndarray, float]:
    """What quadrature may have missed of the flux through each (cell, facet), and the round-off in all the flux."""
    parts = grid.survey.boundary
    if parts is None:
        return np.zeros(grid.geometry.on_boundary.shape), 0.0
    own, measure = slice(grid.dimension), parts.pieces.measure
    missed = np.where(parts.unbounded, abs(parts.known.centre), 2 * parts.miss(parts.degree))[own].sum(axis=0)
    noise = parts.noise[own].sum(axis=0)
    return parts.per_facet(np.nan_to_num(missed * measure, posinf=0.0)), TIE * total(grid.comm, noise * measure)


def inflow(grid: Discretisation, degree: int) -> Inflow:
    """Project g onto `degree`. On a closed domain, remove the net flux of quadrature, and refuse a true one."""
    element, geometry, boundary, comm = grid.velocity_element, grid.geometry, grid.boundary, grid.comm
    nodes, facet_dofs, d = grid.nodes(element), element.facet_dofs(), grid.dimension
    if is_zero(boundary.velocity):
        return Inflow(np.zeros(nodes.size), 0.0, True)

    g, n, rule = boundary.velocity, grid.normal, grid.data_quadrature(boundary.velocities.values())
    test = TestFunction(VectorFunctionSpace(grid.mesh, "HDiv Trace", degree, dim=d + 2))
    # A second, coarser rule measures the quadrature error of the first.
    form = ufl.inner(ufl.as_vector([*g, ufl.sqrt(ufl.dot(g, g)), 0]), test) * ufl.ds(degree=rule)
    form += ufl.dot(g, n) * test[d + 1] * ufl.ds(degree=max(rule - 4, rule // 2 + 1))
    moments = grid.integrate(form, "the boundary velocity", grid.survey.boundary)
    moments = moments.reshape(geometry.size, d + 1, moments.shape[1] // (d + 1), d + 2)
    at_points, from_normal = reference_cell.trace_matrices(element, degree)
    projected = (at_points @ moments[..., :d] / geometry.facet_area[..., None, None]).transpose(0, 3, 1, 2)

    cells, facets = np.nonzero(boundary.wall)
    sign = np.sign(geometry.determinant[cells])
    normal_moments = np.einsum("fki,fi->fk", moments[cells, facets, :, :d], geometry.normal[cells, facets])
    values = sign[:, None] * np.einsum("fk,fkj->fj", normal_moments, from_normal[facets])
    # The trace basis sums to one.
    flux, (speed, coarse_flux) = normal_moments.sum(axis=1), moments[cells, facets, :, d:].sum(axis=1).T

    missed, round_off = _uncertainty(grid)
    if not boundary.has_traction and (net := total(comm, flux)):
        doubt = abs(flux - coarse_flux) + missed[cells, facets] / 10
        size = total(comm, speed)
        balance = f"inflow {total(comm, -flux[flux < 0]):.9g} and outflow {total(comm, flux[flux > 0]):.9g}"
        if abs(net) > min(10 * total(comm, doubt) + 1e-10 * size, 0.01 * size) + round_off:
            hint = ". If the data jump, put vertices at the jumps" if total(comm, doubt) > 1e-4 * size else ""
            raise InputError(
                f"the boundary velocity has a net flux of {net:.3g}: {balance} do not balance, so no incompressible"
                f" flow fits it. Correct the data, or give an outlet a Traction{hint}"
            )
        if abs(net) > 1e-4 * size + round_off:
            warn(f"the mesh barely resolves the boundary velocity: {balance} differ, and were made equal")
        share = doubt + 1e-14 * abs(flux)
        unit_flux = sign * reference_cell.unit_fluxes(element)[facets]
        values[:, 0] -= net * share / total(comm, share) / unit_flux
    dofs = np.zeros(nodes.indices.shape)
    dofs[cells[:, None], facet_dofs[facets]] = values
    return Inflow(nodes.add(dofs), projected, total(comm, speed) <= round_off)
