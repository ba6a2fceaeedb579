"""The normal velocity on the boundary: the L² projection of g·n on each facet, with no net flux."""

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
from .parallel import largest, total


@dataclass(frozen=True)
class Inflow:
    """`dofs` is the function that has the boundary's normal velocity and is otherwise zero."""

    dofs: np.ndarray
    #: Whether it seems to be only the round-off of a formula that vanishes on the boundary.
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


def inflow(grid: Discretisation) -> Inflow:
    """Project g·n. On a closed domain, remove the net flux that quadrature leaves, and refuse a true one."""
    element, geometry, boundary, comm = grid.velocity_element, grid.geometry, grid.boundary, grid.comm
    nodes, facet_dofs = grid.nodes(element), element.facet_dofs()
    if is_zero(boundary.velocity):
        return Inflow(np.zeros(nodes.size), True)

    g, n, degree = boundary.velocity, grid.normal, grid.data_quadrature(boundary.velocities.values())
    test = TestFunction(VectorFunctionSpace(grid.mesh, "HDiv Trace", grid.degree, dim=3))
    # A second, coarser rule measures the quadrature error of the first.
    form = (ufl.dot(g, n) * test[0] + ufl.sqrt(ufl.dot(g, g)) * test[2]) * ufl.ds(degree=degree)
    form += ufl.dot(g, n) * test[1] * ufl.ds(degree=max(degree - 4, degree // 2 + 1))
    cells, facets = np.nonzero(boundary.wall)
    moments = grid.integrate(form, "the boundary velocity")
    moments = moments.reshape(geometry.size, *facet_dofs.shape, 3)[cells, facets]
    flux, coarse_flux, speed = moments.sum(axis=1).T  # the trace basis sums to one
    area, sign = geometry.facet_area[cells, facets], np.sign(geometry.determinant[cells])
    values = sign[:, None] * np.einsum("fi,fij->fj", moments[..., 0], reference.from_normal_moments(element)[facets])

    round_off = 1e-13 * _size_inside(grid) * total(comm, area)
    if not boundary.has_traction and (net := total(comm, flux)):
        doubt = abs(flux - coarse_flux)
        if abs(net) > 10 * total(comm, doubt) + 1e-10 * total(comm, speed) + round_off:
            raise InputError(
                f"the boundary velocity has a net flux of {net:.3g}: inflow {total(comm, -flux[flux < 0]):.9g} and"
                f" outflow {total(comm, flux[flux > 0]):.9g} do not balance, so no incompressible flow fits it."
                " Correct the data, or give an outlet a Traction"
            )
        share = doubt + 1e-14 * abs(flux)
        unit_flux = sign * reference.unit_fluxes(element)[facets]
        values[:, 0] -= net * share / total(comm, share) / unit_flux
    dofs = np.zeros(nodes.indices.shape)
    dofs[cells[:, None], facet_dofs[facets]] = values
    return Inflow(nodes.add(dofs), total(comm, abs(values)) <= round_off)
