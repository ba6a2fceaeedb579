"""What a flow does on each boundary facet: its flux, its force, its pressure and its shear stress."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from ufl import dot, grad

from ..backend.spaces import cell_nodes, function_of
from ..elements import reference_cell
from ..enclosure.partition import Partition
from ..exceptions import InputError
from .discretisation import Discretisation
from .flow import Flow
from .pressure import Recovery


def facet_fluxes(flow: Flow, inside: bool = False) -> np.ndarray:
    """The outward flux through each boundary facet, or if `inside` through each facet of each cell."""
    discrete, geometry = flow.discrete, flow.discrete.geometry
    geometry.check_unmoved()
    points, weights = reference_cell.facet_quadrature(discrete.dimension, discrete.degree)
    element = discrete.spaces.element("DG", discrete.degree)
    means = np.array([element.values(facet) @ weights for facet in points])  # (facet, node)
    # The Piola transform keeps fluxes, so the straight cells will do.
    return (
        (means @ flow.cell_values() * geometry.normal).sum(axis=2)
        * geometry.facet_area
        * (inside | geometry.on_boundary)
    )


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
    discrete, boundary, n = flow.discrete, flow.discrete.boundary, flow.discrete.spaces.normal
    is_wall, is_port = (ufl.gt(discrete.geometry.facet_function(mask), 0.5) for mask in (boundary.wall, boundary.port))
    along = discrete.spaces.tangential(ufl.conditional(is_wall, discrete.data.velocity_gradient(), grad(u)))
    spreading = ufl.tr(along)
    if boundary.has_port:
        curvature = 0
        if discrete.geometry.is_bent(boundary.port):
            curvature = ufl.tr(discrete.spaces.tangential(grad(discrete.geometry.mapping.wall_normal)))
        spreading = ufl.conditional(is_port, curvature * dot(u, n), spreading)
    return dot(n, along), spreading


class FacetWeight(NamedTuple):
    """A vector in UFL that varies along the boundary, and a partition on which it and the data are smooth."""

    value: Any
    partition: Partition | None


def facet_integrals(
    discrete: Discretisation, integrands: list[Any], weight: FacetWeight, degree: int = 0
) -> np.ndarray:
    """The moments against HDiv Trace of integrands that hold `weight`, indexed (cell, facet, node, integrand)."""
    test = TestFunction(discrete.geometry.space("HDiv Trace", degree, len(integrands)))
    rule = 2 * discrete.degree + 12 + discrete.reactions.degree + discrete.viscosity.weight_on_facets.degree
    form = ufl.inner(ufl.as_vector(integrands), test) * ufl.ds(degree=rule)
    moments = discrete.quadrature.integrate(form, "the goal's weight", weight.partition, closely=True)
    facets = discrete.dimension + 1
    return moments.reshape(len(moments), facets, moments.shape[1] // facets, len(integrands))


def _recovery_of(flow: Flow) -> Recovery:
    if flow.recovery is None:
        raise InputError(
            "forces come from the scheme's own stresses, so they need a solution from solve or adapt, with its velocity"
            " unchanged"
        )
    return flow.recovery


def _pointwise_stresses(flow: Flow) -> tuple[Any, Any]:
    """σ n and P on the boundary in UFL, but for the reaction to a given u·n, which is known only by its moments."""
    operator = _recovery_of(flow).system.operator
    discrete = flow.discrete
    u = flow.broken_velocity()
    viscosity, n = discrete.viscosity, discrete.spaces.normal
    mu = viscosity.weight_on_facets.value
    least = Constant(viscosity.least)
    slope, spreading = _surface_derivatives(flow, u)
    viscous = operator.wall_shear(u, discrete.data.velocity)  # it holds a condition's −B u too
    if not viscosity.symmetric:
        viscous += mu * (slope - spreading * n)
    stress = least * viscous + discrete.data.traction
    pressure = -(2 if viscosity.symmetric else 1) * least * mu * spreading - dot(discrete.traction(u), n)
    return stress, pressure


def facet_stresses(flow: Flow) -> FacetStresses:
    """These are the stresses that the scheme itself balances, which converge faster than those of u_h and P_h."""
    discrete, data, d = flow.discrete, flow.discrete.data, flow.discrete.dimension
    stress, pressure = _pointwise_stresses(flow)
    shear = discrete.spaces.tangential(stress)
    columns = [*(-stress), *(-shear), ufl.sqrt(dot(shear, shear)), pressure]
    test = TestFunction(discrete.geometry.space("HDiv Trace", 0, len(columns)))
    degree = discrete.quadrature.degree_for([*data.velocities.values(), *data.tractions.values()])
    degree += discrete.viscosity.weight_on_facets.degree + discrete.reactions.degree
    form = ufl.inner(ufl.as_vector(columns), test) * ufl.ds(degree=degree)
    table = discrete.quadrature.integrate(form, "the boundary data", discrete.quadrature.boundary_squares)
    normal = _recovery_of(flow).normal_stress()
    return FacetStresses(
        table[..., :d] - normal[..., :d], table[..., d : 2 * d], table[..., -2], table[..., -1] - normal[..., d]
    )


def facet_tractions(flow: Flow, mask: np.ndarray) -> Function:
    """−σ n by the same stresses, projected onto HDiv Trace of the solution's degree on each facet in `mask`."""
    discrete, geometry, d = flow.discrete, flow.discrete.geometry, flow.discrete.dimension
    recovery = _recovery_of(flow)
    degree = recovery.system.family.degree
    weight = FacetWeight(1, discrete.quadrature.boundary_squares)
    moments = facet_integrals(discrete, list(_pointwise_stresses(flow)[0]), weight, degree)  # (cell, facet, node, i)
    closed, at_nodes = recovery.normal_stress_at_nodes()
    reaction = np.zeros(moments.shape[:3])
    reaction[closed] = at_nodes
    points, weights = reference_cell.quadrature(d - 1, 2 * degree + 4 * (geometry.order - 1))
    basis = discrete.spaces.element("HDiv Trace", degree).facet_values(0, points).reshape(d + 1, -1, len(weights))[0]
    areas = geometry.area_vectors(mask, reference_cell.barycentric(points).T)  # (facet, point, i)
    areas = areas * (geometry.facet_area[mask][:, None] * weights / weights.sum())[..., None]
    masses = basis * np.linalg.norm(areas, axis=2)[:, None] @ basis.T
    values = np.zeros(moments.shape)
    values[mask] = -np.linalg.solve(masses, moments[mask] + basis @ ((reaction[mask] @ basis)[..., None] * areas))
    dofs = values.reshape(len(values), (d + 1) * len(basis), d)
    space = geometry.space("HDiv Trace", degree, d)
    return function_of(space, cell_nodes(space).mean(dofs), "traction")


def weighted_stresses(flow: Flow, weight: FacetWeight) -> tuple[np.ndarray, np.ndarray]:
    """−∫ σn·w and ∫ P w·n over each boundary facet, by the same stresses."""
    recovery = _recovery_of(flow)
    stress, pressure = _pointwise_stresses(flow)
    across = dot(weight.value, flow.discrete.spaces.normal)
    integrands = [across, -dot(stress, weight.value), pressure * across]
    moments = facet_integrals(flow.discrete, integrands, weight, recovery.system.family.degree)
    reaction = recovery.normal_stress(moments[..., :1])[..., 0]
    integrals = moments.sum(axis=2)  # the trace basis sums to one
    return integrals[..., 1] - reaction, integrals[..., 2] - reaction
