"""The directions in which a run with goals refines, as a metric at each vertex.

The highest modes of the next degree are about what the solution misses. Along a direction in which they are constant,
a shorter cell would gain nothing. So an edge is as long in the metric as they vary along it.
"""

from collections.abc import Sequence

import numpy as np

from ..elements import modes
from ..elements.reference_cell import edge_corners
from ..estimators.goal.local_errors import LocalErrors
from ..meshes.geometry import Geometry
from ..scheme.discretisation import Discretisation

#: Cells do not become much longer than this many times their thickness, which the solvers can bear.
_FLATTEST = 3000.0
#: Directions whose lengths differ by less than this factor count alike, so a round flow keeps round cells.
_ROUND = 2.0
#: A curved cell keeps its shape once an edge bends by this share of its thickness.
_MOST_BENT = 0.2


def _variation(errors: LocalErrors, dimension: int) -> np.ndarray:
    """The mean of ∇q ∇qᵀ for the highest modes q, in the axes in which a cell is regular. Its trace is at most 1.

    A layer at a facet varies along that facet's normal.
    """
    degree = errors.difference.degree
    below, first = modes.count(dimension, degree - 2), modes.count(dimension, degree - 1)
    slopes = np.einsum("kam,cmi->caki", modes.slopes(dimension, degree)[below:first, :, first:], errors.shape)
    slopes /= np.maximum(abs(slopes).max(axis=(1, 2, 3), keepdims=True), 1e-300)
    products = np.einsum("caki,cbki->cab", slopes, slopes)
    products /= np.maximum(np.einsum("caa->c", products), 1e-300)[:, None, None]
    normals = modes.axes(dimension) / np.linalg.norm(modes.axes(dimension)[0])
    inside = errors.growth * errors.squares
    both = inside[:, None, None] * products + np.einsum("cf,fa,fb->cab", errors.layers, normals, normals)
    return both / np.maximum(inside + errors.layers.sum(axis=1), 1e-300)[:, None, None]


def _bends(geometry: Geometry) -> np.ndarray:
    """How far the middle of an edge lies off the straight one, in each cell's barycentric coordinates."""
    count = geometry.dimension + 1
    bends = np.zeros(geometry.size)
    if (curved := geometry.curved).any():
        offsets = geometry.maps[curved].offsets_at(np.eye(count)[edge_corners(count)].mean(axis=1))
        bends[curved] = abs(offsets @ geometry.hat_gradients[curved].swapaxes(1, 2)).max(axis=(1, 2))
    return bends


def _in_cells(geometry: Geometry, variation: np.ndarray) -> np.ndarray:
    """Each cell's metric in space, with a trace of 1. Where nothing varies, the cell itself is round in it."""
    values, axes = np.linalg.eigh(variation)
    least = np.clip((_bends(geometry) / _MOST_BENT) ** 2, 1e-6, 1)
    # The square stretches the cells in fewer steps.
    values = np.maximum((np.maximum(values, 0) / np.maximum(values[:, -1:], 1e-300)) ** 2, least[:, None])
    slopes = axes.swapaxes(1, 2) @ modes.axes(geometry.dimension).T @ geometry.hat_gradients  # (cell, axis, direction)
    metrics = np.einsum("cai,ca,caj->cij", slopes, values, slopes)
    return metrics / np.einsum("cii->c", metrics)[:, None, None]


def vertex_metrics(
    discrete: Discretisation, shares: np.ndarray, parts: Sequence[tuple[LocalErrors, np.ndarray]]
) -> np.ndarray:
    """The `Cuts.metrics`, for cells with these `shares` of the error.

    Each of the `parts` is the error of a flow or a dual, with the part of the shares that it accounts for.
    """
    d = discrete.dimension
    variation = sum(_variation(errors, d) * own[:, None, None] for errors, own in parts)
    metrics = _in_cells(discrete.geometry, np.asarray(variation))
    # What rough data add falls only with a cell's diameter.
    metrics[sum(own for _, own in parts) < 0.45 * shares] = np.eye(d) / d
    vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
    weights = np.repeat(shares[:, None], d + 1, axis=1) + 1e-15  # the shares sum to 1, and less than this is round-off
    values, axes = np.linalg.eigh(vertices.add(weights[..., None, None] * metrics[:, None]))
    values = np.clip(_ROUND**2 * values / values[:, -1:], _FLATTEST**-2, 1)
    return vertices.read(np.einsum("via,va,vja->vij", axes, values, axes)) / discrete.geometry.extent**2  # of no unit
