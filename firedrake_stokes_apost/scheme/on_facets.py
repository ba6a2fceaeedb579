"""What a flow does on each boundary facet: its flux, its force, its pressure and its shear stress."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, TestFunction
from ufl import dot, grad

from ..elements import reference_cell
from ..exceptions import InputError
from .flow import Flow


def facet_fluxes(flow: Flow) -> np.ndarray:
    """The outward flux through each boundary facet."""
    grid, geometry = flow.grid, flow.grid.geometry
    geometry.check_unmoved()
    points, weights = reference_cell.facet_quadrature(grid.dimension, grid.degree)
    means = np.array([grid.element("DG", grid.degree).values(facet) @ weights for facet in points])  # (facet, node)
    # The Piola transform keeps fluxes, so the straight cells will do.
    return (means @ flow.cell_values() * geometry.normal).sum(axis=2) * geometry.facet_area * geometry.on_boundary


@dataclass(frozen=True)
class FacetStresses:
    """Integrals over each boundary facet, indexed (cell, facet[, component])."""

    #: Of the fluid's stress on the facet; of its tangential part; and of that part's size.
    force: np.ndarray
    shear: np.ndarray
    shear_size: np.ndarray
    #: Of P.
    pressure: np.ndarray


def _surface_derivatives(flow: Flow, u: Any) -> tuple[Any, Any]:
    """∇(u·n) and div u along the boundary, from the data where those give them. As div u = 0, they give ∇uᵀn."""
    grid, boundary, n = flow.grid, flow.grid.boundary, flow.grid.normal
    is_wall, is_port = (ufl.gt(grid.geometry.facet_function(mask), 0.5) for mask in (boundary.wall, boundary.port))
    along = grid.tangential(ufl.conditional(is_wall, boundary.velocity_gradient(), grad(u)))
    spreading = ufl.tr(along)
    if boundary.has_port:
        curvature = ufl.tr(grid.tangential(grad(grid.chart.wall_normal))) if grid.geometry.is_bent(boundary.port) else 0
        spreading = ufl.conditional(is_port, curvature * dot(u, n), spreading)
    return dot(n, along), spreading


def facet_stresses(flow: Flow) -> FacetStresses:
    """These are the stresses that the scheme itself balances, which converge faster than those of u_h and P_h."""
    if flow.recovery is None:
        raise InputError(
            "forces come from the scheme's own stresses, so they need a solution from solve or adapt, with its velocity"
            " unchanged"
        )
    grid, u, d = flow.grid, flow.broken_velocity(), flow.grid.dimension
    boundary, viscosity, n = grid.boundary, grid.viscosity, grid.normal
    (mu, degree), least = viscosity.weight_on_facets, Constant(viscosity.least)
    slope, spreading = _surface_derivatives(flow, u)
    viscous = flow.recovery.system.operator.wall_shear(u, boundary.velocity)
    if not viscosity.symmetric:
        viscous += mu * (slope - spreading * n)
    stress = least * viscous + boundary.stress
    shear = grid.tangential(stress)
    pressure = -(1 + viscosity.symmetric) * least * mu * spreading - dot(boundary.stress, n)

    columns = [*(-stress), *(-shear), ufl.sqrt(dot(shear, shear)), pressure]
    test = TestFunction(grid.geometry.space("HDiv Trace", 0, len(columns)))
    degree += grid.data_quadrature([*boundary.velocities.values(), *boundary.tractions.values()])
    form = ufl.inner(ufl.as_vector(columns), test) * ufl.ds(degree=degree)
    table = grid.integrate(form, "the boundary data", grid.survey.boundary_squares)
    normal = flow.recovery.normal_stress()
    return FacetStresses(
        table[..., :d] - normal[..., :d], table[..., d : 2 * d], table[..., -2], table[..., -1] - normal[..., d]
    )
