"""Corrects another solver's velocity to have no divergence, and the fluxes that the conditions give."""

import numpy as np

from ...elements import modes, reference_cell
from ...parallel.collectives import total
from ...scheme.cell_graph import CellGraph
from ...scheme.flow import Flow
from ...scheme.wall_velocity import wall_velocity
from .cells import Cells


def admissible(flow: Flow, weights: np.ndarray) -> np.ndarray:
    """The cell values of a divergence-free H(div) field near the velocity. The scheme's own needs no change.

    The cells with large `weights` are changed least.
    """
    discrete = flow.discrete
    values = flow.cell_values()
    if flow.recovery is not None:
        return values
    cells = Cells(discrete)
    geometry = discrete.geometry
    boundary = discrete.boundary
    p = discrete.degree
    to_values = modes.at(p, reference_cell.barycentric(discrete.spaces.element("DG", p).nodes()).T)
    to_modes = np.linalg.inv(to_values)
    element = discrete.spaces.velocity_element
    given = discrete.spaces.from_piola(element, discrete.spaces.nodes(element).read(wall_velocity(discrete, p).dofs), p)
    inside, own = cells.split(cells.moments(to_modes @ values, p), p)

    sides = np.broadcast_to(weights[:, None], geometry.on_boundary.shape)
    weighted = own * (sides / (sides + geometry.across(sides)))[..., None]
    wanted = np.where(geometry.on_boundary[..., None], own, weighted - geometry.across(weighted))
    wanted[boundary.closed] = cells.split(cells.moments(to_modes @ given, p), p)[1][boundary.closed]
    fluxes = wanted[..., 0]
    for facets, outflow in zip(boundary.flow_rate_ports, discrete.data.outflows, strict=True):
        area = geometry.facet_area[facets]
        fluxes[facets] += (outflow - total(discrete.comm, fluxes[facets])) * area / total(discrete.comm, area)
    graph = CellGraph(geometry, boundary.open & ~boundary.flow_rate, weights)
    for _ in range(2):  # the second pass removes the round-off of the first
        excess = fluxes.sum(axis=1)
        if not boundary.fixes_pressure:
            excess -= geometry.volume * total(discrete.comm, excess) / total(discrete.comm, geometry.volume)
        fluxes -= graph.outflows(excess)
    return values + to_values @ cells.lifted(cells.joined(-inside, wanted - own), p)
