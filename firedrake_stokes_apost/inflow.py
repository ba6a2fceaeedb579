"""The velocity on the walls as the scheme takes it: projected on each facet, and with no net flux."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import TestFunction, VectorFunctionSpace
from ufl.algorithms import extract_coefficients

from . import reference
from .discretisation import Discretisation, is_zero
from .exceptions import InputError
from .geometry import centroids
from .parallel import largest, total, warn


@dataclass(frozen=True)
class Inflow:
    """`dofs` is the function that has the boundary's normal velocity and is otherwise zero."""

    dofs: np.ndarray
    #: The L² projection of g on each wall facet, which is all that the scheme sees of it; see `viscous_action`.
    projected: np.ndarray | float
    #: Whether g seems to be only the round-off of a formula that vanishes on the boundary.
    negligible: bool


def _size_inside(grid: Discretisation) -> float:
    """The size of the boundary formulas at a few cell centres, which sets the size of their round-off."""
    sizes = [0.0]
    cells = np.linspace(0, grid.geometry.size, 5)[1:-1].astype(int)[: grid.geometry.size]
    for field in grid.boundary.velocities.values():
        value = field.on(grid.mesh, grid.viscosity)
        for point in [] if extract_coefficients(value) else centroids(grid.geometry.vertices[cells]):
            with contextlib.suppress(Exception):  # the formula need not make sense off the boundary
                sizes += [abs(float(component(tuple(point.tolist())))) for component in value]
    return largest(grid.comm, [size for size in sizes if math.isfinite(size)])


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
    moments = grid.integrate(form, "the boundary velocity")
    moments = moments.reshape(geometry.size, d + 1, moments.shape[1] // (d + 1), d + 2)
    at_points, from_normal = reference.trace_matrices(element, degree)
    projected = (at_points @ moments[..., :d] / geometry.facet_area[..., None, None]).transpose(0, 3, 1, 2)

    cells, facets = np.nonzero(boundary.wall)
    area, sign = geometry.facet_area[cells, facets], np.sign(geometry.determinant[cells])
    normal_moments = np.einsum("fki,fi->fk", moments[cells, facets, :, :d], geometry.normal[cells, facets])
    values = sign[:, None] * np.einsum("fk,fkj->fj", normal_moments, from_normal[facets])
    # The trace basis sums to one.
    flux, (speed, coarse_flux) = normal_moments.sum(axis=1), moments[cells, facets, :, d:].sum(axis=1).T

    round_off = 1e-13 * _size_inside(grid) * total(comm, area)
    if not boundary.has_traction and (net := total(comm, flux)):
        doubt = abs(flux - coarse_flux)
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
        unit_flux = sign * reference.unit_fluxes(element)[facets]
        values[:, 0] -= net * share / total(comm, share) / unit_flux
    dofs = np.zeros(nodes.indices.shape)
    dofs[cells[:, None], facet_dofs[facets]] = values
    return Inflow(nodes.add(dofs), projected, total(comm, speed) <= round_off)
