"""Fields that are derived from a flow, for output."""

import numpy as np
from firedrake import Function, FunctionSpace, TensorFunctionSpace, VectorFunctionSpace

from ..backend.spaces import cell_dofs, function_of_cells
from ..elements import reference_cell
from ..elements.bernstein import lattice
from ..elements.reference_cell import Element
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..enclosure.translation import translate
from ..exceptions import InputError
from ..scheme.flow import Flow
from ..scheme.on_facets import facet_stresses
from ..solvers.solution import Solution, flow_of


def _element(flow: Flow, degree: int) -> Element:
    """DG of `degree`. On a curved mesh, the fields are no polynomials, and are sampled where a VTK file has points."""
    discrete = flow.discrete
    order = flow.discrete.geometry.order
    return (
        discrete.spaces.element("DG", degree)
        if order == 1
        else discrete.spaces.element("DG", max(discrete.degree, order), "equispaced")
    )


def _function(flow: Flow, element: Element, values: np.ndarray, name: str) -> Function:
    """The DG function with these values, which are indexed (cell, node, ...)."""
    scalar = flow.discrete.spaces.space(element).ufl_element()
    shape = values.shape[2:]
    if len(shape) == 1:
        return function_of_cells(VectorFunctionSpace(flow.discrete.mesh, scalar), values, name)
    return function_of_cells(
        (TensorFunctionSpace if shape else FunctionSpace)(flow.discrete.mesh, scalar), values, name
    )


def velocity(flow: Flow) -> Function:
    element = _element(flow, flow.discrete.degree)
    return _function(flow, element, flow.values_at(element.nodes()), "velocity")


def _slopes(flow: Flow, element: Element | None = None) -> tuple[Element, np.ndarray]:
    """∇u_h at the nodes of an element, by default of its own degree; indexed (cell, node, i, j)."""
    discrete = flow.discrete
    geometry = flow.discrete.geometry
    p = flow.discrete.degree
    element = element or _element(flow, flow.discrete.degree - 1)
    modes = flow.gradient_modes() / np.sqrt(abs(geometry.determinant))[:, None, None, None]
    basis = reference_cell.orthonormal(discrete.dimension, p - 1, element.nodes())
    slopes = np.einsum("cmij,mn->cnij", modes, basis, optimize=True)
    if geometry.order > 1:
        slopes[geometry.curved] = flow.curved_gradients(element.nodes())
    return element, slopes


def vorticity(flow: Flow) -> Function:
    """curl u_h in each cell: a scalar in 2D."""
    d = flow.discrete.dimension
    element, slopes = _slopes(flow)
    parts = [slopes[..., i, j] - slopes[..., j, i] for i, j in ((2, 1), (0, 2), (1, 0)) if max(i, j) < d]
    return _function(flow, element, parts[0] if d == 2 else np.stack(parts, -1), "vorticity")


def strain_rate(flow: Flow) -> Function:
    """The tensor ε(u_h) = (∇u_h + ∇u_hᵀ)/2 in each cell."""
    element, slopes = _slopes(flow)
    return _function(flow, element, (slopes + slopes.swapaxes(2, 3)) / 2, "strain_rate")


def wall_shear_stress(flow: Flow) -> Function:
    """The mean shear stress that the fluid puts on each cell's wall facets; zero in the other cells."""
    geometry = flow.discrete.geometry
    wall = flow.discrete.boundary.wall
    areas = (geometry.boundary_integrals[..., -1] * wall).sum(axis=1)
    means = (facet_stresses(flow).shear * wall[..., None]).sum(axis=1) / np.where(areas > 0, areas, 1.0)[:, None]
    return _function(flow, flow.discrete.spaces.element("DG", 0), means[:, None], "wall_shear_stress")


def _sampling_element(flow: Flow) -> Element:
    """DG with the points that a VTK file holds."""
    return flow.discrete.spaces.element("DG", max(flow.discrete.degree, flow.discrete.geometry.order), "equispaced")


def _viscosity_at(flow: Flow, element: Element) -> np.ndarray:
    """μ at an element's nodes, from inside each cell; indexed (cell, node)."""
    discrete = flow.discrete
    if (samples := discrete.viscosity.samples) is None:
        return np.repeat(discrete.viscosity.in_cells[:, None], element.size, axis=1)
    program = (
        translate(discrete.geometry, [discrete.viscosity.value]) if discrete.viscosity.is_pointwise else samples.program
    )
    points = (1 - 1e-10) * reference_cell.barycentric(element.nodes()).T + 1e-10 / (discrete.dimension + 1)
    return sample(program, samples.inside(Pieces.of_cells(discrete.geometry)), points)[0]


def viscosity(flow: Flow) -> Function:
    is_cellwise = flow.discrete.viscosity.samples is None
    element = flow.discrete.spaces.element("DG", 0) if is_cellwise else _sampling_element(flow)
    return function_of_cells(flow.discrete.spaces.space(element), _viscosity_at(flow, element), "viscosity")


def viscosity_field(solution: Solution) -> Function:
    """The viscosity, interpolated in DG. Where that would dip far below its nodes' values, it is linear instead."""
    flow = flow_of(solution)
    field = viscosity(flow)
    if flow.discrete.viscosity.samples is None:
        return field
    element, values, d = _sampling_element(flow), cell_dofs(field), flow.discrete.dimension
    between = values @ element.values(lattice(d + 1, 4 * element.degree)[0][:, 1:])
    dips = between.min(axis=1) < 0.5 * values.min(axis=1)
    weights = reference_cell.barycentric(element.nodes())  # (corner, node)
    values[dips] = values[dips][:, weights.argmax(axis=1)] @ weights
    return function_of_cells(field.function_space(), values, "viscosity")


def stress_field(solution: Solution) -> Function:
    """σ = μ (∇u_h + ∇u_hᵀ) − P_h I, as a tensor in DG. On a boundary, `boundary_traction` is more accurate."""
    flow = flow_of(solution)
    if flow.pressure is None:
        raise InputError("the stress needs a pressure; give one to Solution.from_velocity")
    element, slopes = _slopes(flow, _sampling_element(flow))
    own = flow.pressure.ufl_element()
    basis = Element(own.family(), flow.discrete.dimension, own.degree(), own.variant()).values(element.nodes())
    pressure = (cell_dofs(flow.pressure) @ basis)[..., None, None] * np.eye(flow.discrete.dimension)
    viscous = _viscosity_at(flow, element)[..., None, None] * (slopes + slopes.swapaxes(2, 3))
    return _function(flow, element, viscous - pressure, "stress")
