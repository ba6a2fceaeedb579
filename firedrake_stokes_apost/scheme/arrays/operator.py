"""A fast path for scheme/operator.py: its viscous, consistency and penalty terms, on straight cells.

A basis function is v = J v̂/det J. Each term is a few numbers of the cell times tables of the reference cell.
So it takes no quadrature. `make benchmark BENCHMARKS=operator` measures what this saves, and
tests/scheme/test_operator.py checks it against the UFL form.

Below, c is the cell and m one of its modes; f is a facet, t a tangent of it and s one of its modes; a and b are
reference directions. The cell comes last, so that NumPy's inner loops are long.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...elements import modes, reference_cell
from ...elements.reduced_element import REDUCED
from ...elements.reference_cell import Element
from ...meshes.geometry import Geometry
from ..discretisation import Discretisation

#: The number of entries in a batch of cells.
_BATCH = 200_000


class Basis(NamedTuple):
    """An H(div) element on the reference cell, or the curls of a stream function's element."""

    #: ∂_b v̂_a, indexed (m, ab, dof).
    gradients: np.ndarray
    #: v̂ and ∇̂v̂ on the facets, indexed (f, a, s, dof) and (f, ab, s, dof).
    values: np.ndarray
    slopes: np.ndarray


@functools.cache
def basis(element: Element, degree: int) -> Basis:
    """Tabulate `element`. Its traces are expanded in each facet's orthonormal modes, up to `degree`."""
    d = element.dimension
    if element.family == "CG":
        curls = basis(Element(REDUCED, d, degree), degree)
        return Basis(*(table @ reference_cell.curl(degree).T for table in curls))
    facets = reference_cell.facet_quadrature(d, 2 * degree)[0]
    _, weights, table = modes.rule(d - 1, degree, 2 * degree)

    def dofs_last(values: np.ndarray, *shape: int) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(values, 0, -1).reshape(*shape, element.size))

    values, slopes = (
        np.stack([tabulate(points) @ (table * weights[:, None]) for points in facets], axis=1)
        for tabulate in (element.values, element.gradients)
    )
    return Basis(
        dofs_last(reference_cell.gradient_moments(element), -1, d * d),
        dofs_last(values, d + 1, d, -1),
        dofs_last(slopes, d + 1, d * d, -1),
    )


def _tangents(geometry: Geometry) -> np.ndarray:
    """Orthonormal tangents that both cells of a facet agree on, indexed (c, f, t, component)."""
    corners = geometry.vertices[:, reference_cell.face_corners(geometry.dimension + 1)]
    tangents = corners[:, :, 1:] - corners[:, :, :1]
    if geometry.dimension == 3:
        tangents[:, :, 1] = np.cross(np.cross(tangents[:, :, 0], tangents[:, :, 1]), tangents[:, :, 0])
    return tangents / np.sqrt(np.einsum("cfti,cfti->cft", tangents, tangents))[..., None]


def _cells_last(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _at_dofs(table: np.ndarray, dofs: np.ndarray) -> np.ndarray:
    """Evaluate a table of `Basis` for the function with `dofs`, indexed (c, dof). The result's last index is c."""
    return np.tensordot(table, dofs, (-1, 1))


def _tested(moments: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The transpose of `_at_dofs`."""
    summed = list(range(table.ndim - 1))
    return np.tensordot(moments, table, (summed, summed))


class ArrayOperator:
    """The geometric factors of each cell, and the operator's action. The penalty `sigma` is indexed (c, f)."""

    def __init__(self, discrete: Discretisation, sigma: np.ndarray) -> None:
        geometry = discrete.geometry
        d = discrete.dimension
        self.geometry = geometry
        self.degree = discrete.degree
        self.sigma = _cells_last(sigma)
        tangents = _tangents(geometry)
        jacobian = _cells_last(geometry.jacobian)
        inverse = _cells_last(geometry.inverse)
        self._wall_tangents = tangents[geometry.on_boundary]
        #: These take v̂ to v·t, indexed (f, t, a, c); and ∇̂v̂ to ∂v/∂n·t, indexed (f, t, ab, c).
        self.to_value = np.einsum("ftic,iac->ftac", _cells_last(tangents), jacobian / geometry.determinant)
        across = np.einsum("fic,bic->fbc", _cells_last(geometry.normal), inverse)
        to_slope = self.to_value[:, :, :, None] * across[:, None, None]
        self.to_slope = to_slope.reshape(d + 1, d - 1, d * d, geometry.size)
        piola = np.einsum("iac,bjc->ijabc", jacobian / np.sqrt(abs(geometry.determinant)), inverse)
        self._piola = piola.reshape(d * d, d * d, geometry.size)
        #: |F| on the facets that have terms, and zero on the others; indexed (f, c).
        self.area = _cells_last(geometry.facet_area * (~geometry.on_boundary | discrete.boundary.held))
        #: This cell's weight in the mean {·} on each facet, indexed (f, c).
        self.share = _cells_last(np.where(geometry.on_boundary, 1.0, 0.5))

    def to_gradient(self, cells: slice, gamma: float) -> np.ndarray:
        """Takes a mode of ∇̂û to numbers whose squares add up to ‖∇u‖²_K + γ ‖div u‖²_K; indexed (number, ab, c).

        Applying it and then its transpose keeps the digits that their product would lose on a flat cell.
        """
        if not gamma:
            return self._piola[..., cells]
        trace = np.eye(self.geometry.dimension).reshape(1, -1, 1)
        return np.concatenate([self._piola[..., cells], trace * np.sqrt(gamma / abs(self.geometry.determinant[cells]))])

    def batches(self, entries: int) -> list[slice]:
        """Ranges of cells so short that an array with this many `entries` for each cell stays in the cache."""
        step = max(_BATCH // entries, 16)
        return [slice(start, start + step) for start in range(0, self.geometry.size, step)]

    def apply(
        self, dofs: np.ndarray, trial: Basis, test: Basis, g: np.ndarray | None = None, gamma: float = 0
    ) -> np.ndarray:
        """Each cell's part of a(u, v) + γ (div u, div v), as (c, dof) like `dofs`. `g` is `WallVelocity.modes`."""
        geometry = self.geometry
        count = trial.values.shape[2]
        batches = self.batches(4 * trial.slopes[..., 0].size)
        traces = np.empty((*geometry.on_boundary.shape, 2, geometry.dimension - 1, count))  # of u·t, and of ∂u/∂n·t
        for c in batches:
            value = np.einsum("ftac,fasc->ftsc", self.to_value[..., c], _at_dofs(trial.values, dofs[c]))
            slope = np.einsum("ftxc,fxsc->ftsc", self.to_slope[..., c], _at_dofs(trial.slopes, dofs[c]))
            traces[c, :, 0] = np.moveaxis(value, -1, 0)
            traces[c, :, 1] = np.moveaxis(slope, -1, 0)
        far = geometry.beyond(traces)
        far[geometry.on_boundary] = 0
        if g is not None:
            far[geometry.on_boundary, 0] = self._wall_tangents @ g[..., :count]

        result = np.empty((geometry.size, test.values.shape[-1]))
        for c in batches:
            area, share, sigma = (part[:, None, None, c] for part in (self.area, self.share, self.sigma))
            # The neighbour's normal is opposite, so the mean slope is a difference too.
            jump, slopes = area * _cells_last(traces[c] - far[c]).swapaxes(0, 1)
            # σ (T[u], v) − ({∂u/∂n}, T v) − (T[u], this cell's share of {∂v/∂n})
            times_value = np.einsum("ftac,ftsc->fasc", self.to_value[..., c], sigma * jump - share * slopes)
            times_slope = np.einsum("ftxc,ftsc->fxsc", self.to_slope[..., c], share * jump)
            to_gradient = self.to_gradient(c, gamma)
            gradient = np.einsum("yxc,mxc->myc", to_gradient, _at_dofs(trial.gradients, dofs[c]))
            stress = np.einsum("yxc,myc->mxc", to_gradient, gradient)
            result[c] = _tested(stress, test.gradients[: len(stress)]) + _tested(times_value, test.values)
            result[c] -= _tested(times_slope, test.slopes)
        return result
