"""Polynomial vectors and tensors in each cell, by their modes; and the constants of each cell's inequalities.

A vector is indexed (cell, mode, component), and a tensor (cell, mode, component, direction).
"""

import math
from functools import cached_property

import numpy as np

from ...elements import modes, reference_cell
from ...parallel.collectives import anywhere
from ...scheme.discretisation import Discretisation
from .macro import MacroElement, macro_element


def deviator(tensor: np.ndarray) -> np.ndarray:
    d = tensor.shape[-1]
    return tensor - np.trace(tensor, axis1=-2, axis2=-1)[..., None, None] * np.eye(d) / d


def symmetric_part(tensor: np.ndarray) -> np.ndarray:
    return (tensor + tensor.swapaxes(-1, -2)) / 2


def skew_part(tensor: np.ndarray) -> np.ndarray:
    return (tensor - tensor.swapaxes(-1, -2)) / 2


def divergence_constant(sides: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """A bound on 1/β, the inf-sup constant's reciprocal, for simplices with these corners and heights."""
    inradius = 1 / (1 / heights).sum(axis=1)
    incentre = (inradius[:, None] / heights)[:, None] @ sides
    reach = np.linalg.norm(sides - incentre, axis=2).max(axis=1) / inradius
    if sides.shape[2] == 2:
        return 2 * reach  # Costabel and Dauge
    diameter = np.linalg.norm(sides[:, :, None] - sides[:, None], axis=3).max(axis=(1, 2)) / inradius
    return 2 * (9 / 8 * reach + np.sqrt((9 / 8 * reach) ** 2 + 10 * (diameter / math.pi) ** 2))


def has_traction(discrete: Discretisation) -> bool:
    """Whether some boundary is wholly free. If none is, ‖∇v‖² = 2‖ε(v)‖² for every test field."""
    return anywhere(discrete.comm, discrete.boundary.open & ~discrete.boundary.port)


def needs_korn(discrete: Discretisation) -> bool:
    """Whether the flow differs from that of the gradient stress."""
    return discrete.viscosity.symmetric and (discrete.viscosity.varies or has_traction(discrete))


class Cells:
    """The geometry that the bound needs of each owned cell, and operations on fields that are given by modes."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete = discrete
        self.geometry = discrete.geometry
        self.dimension = discrete.dimension
        #: ∂ξ/∂x and ∂x/∂ξ, for the coordinates in which the cell is regular.
        self.to_regular = modes.axes(self.dimension).T @ self.geometry.hat_gradients
        self.from_regular = self.sides.swapaxes(1, 2) @ modes.axes(self.dimension)

    @property
    def macro(self) -> MacroElement:
        return macro_element(self.dimension, self.discrete.degree)

    @cached_property
    def sides(self) -> np.ndarray:
        """The vectors from each cell's first corner to all of its corners."""
        return self.geometry.vertices - self.geometry.vertices[:, :1]

    @cached_property
    def tangents(self) -> np.ndarray:
        """∂x/∂ξ of each facet, indexed (cell, facet, component, axis)."""
        corners = self.sides[:, reference_cell.face_corners(self.dimension + 1)]
        return corners.swapaxes(2, 3) @ modes.axes(self.dimension - 1)

    @cached_property
    def free(self) -> np.ndarray:
        """The projector onto the directions that the conditions leave free on each facet."""
        boundary = self.discrete.boundary
        normal = self.geometry.normal
        whole = np.eye(self.dimension)
        across = normal[..., None] * normal[..., None, :]
        return across * (~boundary.closed)[..., None, None] + (whole - across) * (~boundary.held)[..., None, None]

    @cached_property
    def poincare(self) -> np.ndarray:
        """‖v − mean v‖_K ≤ (h_K/π) ‖∇v‖_K, by Payne and Weinberger."""
        return self.geometry.diameter / math.pi

    @cached_property
    def trace_constant(self) -> np.ndarray:
        """‖v − mean_K v‖_F ≤ C_F ‖∇v‖_K, with C_F² = h_K² (|F|/|K|) (1/π² + 2/(dπ))."""
        geometry = self.geometry
        factor = math.pi**-2 + 2 / (self.dimension * math.pi)
        return geometry.diameter[:, None] * np.sqrt(factor * geometry.facet_area / geometry.volume[:, None])

    def lifting_constant(self, degree: int) -> np.ndarray:
        """‖E v‖_K ≤ this times ‖∇v‖_K, for a divergence-free v of mean zero. E lifts the normal moments of v."""
        geometry = self.geometry
        inside = modes.count(self.dimension, degree - 1)
        on_regular = np.linalg.norm(modes.lifting(self.dimension, degree)[:, inside:], 2)
        stretch = np.linalg.norm(self.from_regular, 2, axis=(1, 2))
        return on_regular * stretch * np.sqrt((geometry.facet_area * self.trace_constant**2).sum(1) / geometry.volume)

    def norms(self, field: np.ndarray) -> np.ndarray:
        """The L² norm in each cell."""
        return np.sqrt(self.products(field, field))

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        flat = (field.reshape(len(field), math.prod(field.shape[1:])) for field in (first, second))
        return np.einsum("cn,cn->c", *flat) * self.geometry.volume

    def smoothed(self, split: np.ndarray, degree: int) -> np.ndarray:
        """The projection of a field on the Alfeld split onto the whole cell's modes of `degree`."""
        return np.moveaxis(np.tensordot(split, self.macro.overlap(degree), (1, 0)), -1, 1)

    def work(self, plain: np.ndarray, split: np.ndarray) -> np.ndarray:
        """The `products` of a field in the cell's modes with one on its Alfeld split."""
        return self.products(plain, self.smoothed(split, modes.degree_of(self.dimension, plain.shape[1])))

    def moments(self, field: np.ndarray, degree: int) -> np.ndarray:
        """`modes.moments` of a vector, or of each row of a tensor; indexed (cell, row[, component])."""
        matrix = modes.moments(self.dimension, degree)
        to_regular = self.to_regular.swapaxes(1, 2)
        regular = self._mapped(field, to_regular * self.geometry.volume[:, None, None])
        return np.moveaxis(np.tensordot(regular, matrix, ((1, -1), (1, 2))), -1, 1)

    def weak_gradient(self, multipliers: np.ndarray, degree: int) -> np.ndarray:
        """The tensor whose product with any other is that of `multipliers` with the other's `moments`."""
        regular = np.tensordot(multipliers, modes.moments(self.dimension, degree), (1, 0)).swapaxes(1, 2)
        return self._mapped(regular, self.to_regular)

    def lifted(self, moments: np.ndarray, degree: int) -> np.ndarray:
        """A vector or tensor that has these `moments`."""
        matrix = modes.lifting(self.dimension, degree).reshape(-1, self.dimension, moments.shape[1])
        regular = np.moveaxis(np.tensordot(moments, matrix, (1, 2)), -2, 1)
        return self._mapped(regular, self.from_regular.swapaxes(1, 2) / self.geometry.volume[:, None, None])

    def lifted_symmetrically(self, moments: np.ndarray, degree: int) -> np.ndarray:
        """A nearly symmetric tensor that has these `moments`. Mapping both of its indices keeps it so."""
        matrix = modes.symmetric_lifting(self.dimension, degree)
        regular = np.tensordot(moments @ self.to_regular.swapaxes(1, 2), matrix, ((1, 2), (3, 4)))
        back = self.from_regular[:, None]
        return back @ regular @ back.swapaxes(2, 3) / self.geometry.volume[:, None, None, None]

    def _mapped(self, field: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        rows = field.reshape(len(field), math.prod(field.shape[1:-1]), self.dimension)
        return (rows @ matrices).reshape(field.shape)

    def split(self, moments: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Split `moments` into those inside the cell and those on its facets, indexed (cell, facet, mode, ...)."""
        inside = modes.count(self.dimension, degree - 1)
        per_facet = modes.count(self.dimension - 1, degree)
        shape = (len(moments), self.dimension + 1, per_facet, *moments.shape[2:])
        return moments[:, :inside], moments[:, inside:].reshape(shape)

    @staticmethod
    def joined(inside: np.ndarray, on_facets: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        return np.concatenate([inside, *on_facets.swapaxes(0, 1)], axis=1)
