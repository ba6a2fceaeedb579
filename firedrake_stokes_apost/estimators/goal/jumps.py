"""A flow's jumps across the facets, and its slip along the walls. The true flow has neither."""

import numpy as np

from ...coefficients.viscosity.linearised import Linearised
from ...elements import modes, reference_cell
from ...parallel.collectives import anywhere
from ...scheme.flow import Flow

#: A cell is long if it reaches further behind a facet than this many times the facet's width.
_DEEP = 3


def _jump_modes(flow: Flow) -> np.ndarray:
    """Indexed (cell, facet, the facet's mode, component)."""
    assert flow.recovery is not None
    geometry, walls = flow.discrete.geometry, flow.recovery.system.walls
    d, outer = geometry.dimension, geometry.on_boundary
    where, weights, table = modes.rule(d - 1, flow.degree, 2 * flow.degree)
    points = reference_cell.facet_quadrature(d, 2 * flow.degree)[0]
    own = flow.values_at(points.reshape(-1, d)).reshape(geometry.size, *points.shape)
    jumps = own - geometry.beyond(own)
    slip = own[outer]
    if walls.modes is not None:
        slip -= modes.at(walls.degree, where) @ walls.modes.swapaxes(1, 2)
    normals = geometry.normals(outer, where)
    slip -= (slip * normals).sum(axis=2, keepdims=True) * normals
    jumps[outer] = slip * flow.discrete.boundary.held[outer][:, None, None]
    return (table.T * weights) @ jumps


def _shear_rates(flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """The shear stress over the viscosity, indexed (cell, facet, point, component); and the points' weights."""
    geometry = flow.discrete.geometry
    d, degree = geometry.dimension, flow.degree - 1
    points, weights = reference_cell.facet_quadrature(d, 2 * degree)
    slopes = flow.gradient_modes() / np.sqrt(abs(geometry.determinant))[:, None, None, None]
    rates = np.empty((geometry.size, *points.shape))
    for facet, own in enumerate(points):
        gradients = np.einsum("cmij,mq->cqij", slopes, reference_cell.orthonormal(d, degree, own), optimize=True)
        if geometry.curved.any():
            gradients[geometry.curved] = flow.curved_gradients(own)
        if flow.discrete.viscosity.symmetric:
            gradients = gradients + gradients.swapaxes(2, 3)
        normal = geometry.normal[:, facet, None]
        across = (gradients * normal[:, :, None]).sum(axis=3)
        rates[:, facet] = across - (across * normal).sum(axis=2, keepdims=True) * normal
    return rates, weights


class Jumps:
    """Measures of the jumps in each owned cell. All ranks must make it together."""

    def __init__(self, flow: Flow) -> None:
        geometry = flow.discrete.geometry
        self._flow = flow
        self._modes = _jump_modes(flow)
        self._means = (self._modes**2).sum(axis=(2, 3))
        fluidity = np.broadcast_to(1 / flow.discrete.viscosity.in_cells[:, None], geometry.height.shape)
        self._viscosity = 1 / geometry.facets.read(geometry.facets.mean(fluidity))
        corners = geometry.vertices[:, reference_cell.face_corners(geometry.dimension + 1)]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=2), axis=3).max(axis=2)
        #: Each facet's least width; and from 0 to 1, how far it is the end of a long cell.
        self._width = longest if geometry.dimension == 2 else 2 * geometry.facet_area / longest
        self._long = np.maximum(1 - _DEEP * self._width / geometry.height, 0)

    def penalised(self) -> np.ndarray:
        """μ (p²/h) ‖[u]‖², as in the scheme's norm. It falls with the degree as the squared error does."""
        geometry = self._flow.discrete.geometry
        steepness = geometry.facets.read(geometry.facets.mean(self._flow.degree**2 / geometry.height))
        weights = self._viscosity * steepness * geometry.facet_area * np.where(geometry.on_boundary, 1, 1 / 2)
        return (weights * self._means).sum(axis=1)

    def layer_viscosities(self) -> np.ndarray:
        """Indexed (cell, facet). A fluid that thickens is far stiffer in a porous medium's layer than in the cell."""
        discrete = self._flow.discrete
        viscosity, law = discrete.viscosity, discrete.viscosity.rheology
        if not (isinstance(viscosity, Linearised) and law and law.greatest_index > 1 and discrete.reactions.terms):
            return self._viscosity
        stiff = viscosity.in_layers(np.sqrt(self._means.max(axis=1)), discrete.reactions.resistance())
        return np.maximum(self._viscosity, stiff[:, None])

    def closing(self, viscosity: np.ndarray) -> np.ndarray:
        """The energy of a layer that would close the jumps, indexed (cell, facet) as its `viscosity` is.

        A jump that varies along its facet with the wave number k dies away within 1/k, which takes μ k ‖[u]‖².
        A reaction A adds A/μ to k². At the side wall of a flat cell this layer is too thin for any degree to show.
        """
        discrete, geometry = self._flow.discrete, self._flow.discrete.geometry
        d = geometry.dimension
        sides = modes.axes(d - 1).T @ geometry.vertices[:, reference_cell.face_corners(d + 1)]  # (cell, facet, axis, i)
        slopes = np.einsum("kam,cfmi->cfaki", modes.slopes(d - 1, self._flow.degree), self._modes, optimize=True)
        slopes = np.linalg.pinv(sides) @ slopes.reshape(*sides.shape[:3], -1)
        reaction = np.reshape(discrete.reactions.strength, (-1, 1)) / viscosity
        # A wall may end with its facet, and the slip with it.
        ending = geometry.on_boundary * (self._long / self._width) ** 2
        energies = np.sqrt(self._means * ((slopes**2).sum(axis=(2, 3)) + (reaction + ending) * self._means))
        return viscosity * geometry.facet_area * energies * np.where(geometry.on_boundary, 1, 1 / 4)

    def relieving(self) -> np.ndarray:
        """The energy of a layer that would take up the jump in the shear stress, at the end of a long cell.

        It is indexed (cell, facet), and is about 1.5 w ‖[τ]‖²/μ on a facet of width w. No degree can bend a flow in
        so short a part of the cell. So the smaller cells beyond the facet bear it all, and seem to have converged.
        """
        flow, geometry = self._flow, self._flow.discrete.geometry
        weights = self._long * ~geometry.on_boundary
        if not anywhere(geometry.comm, weights > 0):
            return weights
        shears, rule = _shear_rates(flow)
        stresses = shears * flow.discrete.viscosity.in_cells[:, None, None, None]
        # The stress must not jump. Where the viscosity is continuous but varies, the rate shows that more sharply.
        of_stress, of_rate = (((each + geometry.beyond(each)) ** 2).sum(axis=3) @ rule for each in (stresses, shears))
        mu = flow.discrete.viscosity.in_cells[:, None]
        return 1.5 * weights * self._width * geometry.facet_area * np.minimum(of_stress / mu, of_rate * mu)
