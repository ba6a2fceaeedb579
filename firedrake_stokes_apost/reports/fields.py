"""Fields that are derived from a flow, for output."""

import numpy as np
from firedrake import Function, TensorFunctionSpace

from ..backend import reference_cell
from ..backend.spaces import function_of_cells
from ..enclosure.pieces import Pieces
from ..enclosure.points import sample
from ..scheme.flow import Flow, gradient_modes


def _slopes(flow: Flow) -> np.ndarray:
    """∇u_h at the nodes of DG of degree p − 1, indexed (cell, node, component, direction)."""
    grid, p = flow.grid, flow.grid.degree
    modes = gradient_modes(grid, flow.cell_values(), p) / np.sqrt(abs(grid.geometry.determinant))[:, None, None, None]
    return np.einsum("cmij,mn->cnij", modes, reference_cell.from_orthonormal(grid.dimension, p - 1), optimize=True)


def vorticity(flow: Flow) -> Function:
    """curl u_h in each cell: a scalar in 2D."""
    grid, slopes = flow.grid, _slopes(flow)
    parts = [slopes[..., i, j] - slopes[..., j, i] for i, j in ((2, 1), (0, 2), (1, 0)) if max(i, j) < grid.dimension]
    return grid.broken(grid.degree - 1, parts[0] if grid.dimension == 2 else np.stack(parts, -1), "vorticity")


def strain_rate(flow: Flow) -> Function:
    """The tensor ε(u_h) = (∇u_h + ∇u_hᵀ)/2 in each cell."""
    slopes, space = _slopes(flow), TensorFunctionSpace(flow.grid.mesh, "DG", flow.grid.degree - 1)
    return function_of_cells(space, (slopes + slopes.swapaxes(2, 3)) / 2, "strain_rate")


def viscosity(flow: Flow) -> Function:
    """μ at the points that a VTK file holds, from inside each cell. Between them a steep one may overshoot."""
    grid, samples = flow.grid, flow.grid.viscosity.samples
    if samples is None:
        return grid.geometry.cell_function(grid.viscosity.in_cells, "viscosity")
    element = grid.element("DG", grid.degree, "equispaced")
    points = (1 - 1e-10) * reference_cell.barycentric(element.nodes()).T + 1e-10 / (grid.dimension + 1)
    values = sample(samples.program, samples.inside(Pieces.of_cells(grid.geometry)), points)[0]
    return function_of_cells(grid.space(element), values, "viscosity")
