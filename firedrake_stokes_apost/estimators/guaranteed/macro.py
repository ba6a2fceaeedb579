"""Scott–Vogelius on the Alfeld split of one cell, condensed onto the nodes of the cell's boundary.

The divergence of the interior functions reaches every piecewise polynomial of mean zero. So each
set of boundary values extends to a field of constant divergence, and does so in exactly one way
for each choice of the divergence-free bubbles.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...backend import reference_cell
from ...backend.reference_cell import Element


class MacroElement:
    """Reference matrices for a velocity of degree p. Vectors are in reference components: w = J ŵ.

    The reduced basis has one function for each (skeleton node, component), then the bubbles.
    """

    def __init__(self, d: int, p: int) -> None:
        self.dimension = d
        self.element = element = Element("CG", d, max(p + 1, d), "alfeld")
        k, interior = element.degree, element.interior_dofs()
        self.nodes = element.nodes()
        self.skeleton = np.setdiff1d(np.arange(len(self.nodes)), interior)
        #: Each hat function at the skeleton nodes, and which of those lie on each facet.
        self.hats = reference_cell.tidy(reference_cell.barycentric(self.nodes[self.skeleton]))
        self.on_facet = self.hats == 0
        self.bubbles = np.array([np.delete(self.hats, i, axis=0).prod(axis=0) for i in range(d + 1)]) * self.on_facet
        #: Takes the DG dofs of the velocity to its values at the nodes.
        self.from_broken = Element("DG", d, p).values(self.nodes).T

        points, weights = reference_cell.quadrature(d, 2 * k)
        corners, centre = reference_cell.vertices(d), np.full((1, d), 1 / (d + 1))
        pieces = [np.vstack([np.delete(corners, i, axis=0), centre]) for i in range(d + 1)]
        everywhere = np.vstack([reference_cell.barycentric(points).T @ piece for piece in pieces])
        modes = scipy.linalg.block_diag(
            *[reference_cell.orthonormal(d, k - 1, points) * weights / np.sqrt(d + 1)] * (d + 1)
        )
        slopes = element.gradients(everywhere)
        #: The gradient in an orthonormal basis of the piecewise polynomials, indexed (node, direction, mode).
        self.gradients = gradients = slopes @ modes.T
        constant = modes.sum(axis=1) / np.sqrt(d + 1)
        divergence = gradients.reshape(-1, len(modes))
        varying = divergence - np.outer(divergence @ constant, constant) / (constant @ constant)
        outer, inner = ((nodes[:, None] * d + np.arange(d)).ravel() for nodes in (self.skeleton, interior))
        free = scipy.linalg.null_space(varying[inner].T, 1e-10).T
        basis = np.zeros((len(outer) + len(free), len(divergence)))
        basis[np.arange(len(outer)), outer] = 1
        basis[: len(outer), inner] = -varying[outer] @ np.linalg.pinv(varying[inner], 1e-10)
        basis[len(outer) :, inner] = free
        #: The reduced basis at the nodes, indexed (function, node, component).
        self.basis = basis.reshape(len(basis), -1, d)
        self.size = len(outer)
        reduced = np.einsum("fna,nbm->abfm", self.basis, gradients)
        self.stiffness = np.einsum("acfm,bdgm->abcdfg", reduced, reduced, optimize=True).reshape(d**4, -1)

        facet_points, self.facet_weights = reference_cell.facet_quadrature(d, 2 * p + 2)
        self.facet_hats = np.array([reference_cell.barycentric(facet) for facet in facet_points])
        self.facet_broken = np.array([Element("DG", d, p).values(facet) for facet in facet_points])
        self.facet_skeleton = np.array([element.values(facet)[self.skeleton] for facet in facet_points])
        exact_points, exact_weights = reference_cell.facet_quadrature(d, k)
        #: The mean of each skeleton function over each facet.
        self.facet_means = (
            np.array([element.values(f)[self.skeleton] @ exact_weights for f in exact_points]) * self.on_facet
        )
        # The lifting lives in P_p of the whole cell, so it sees the projection of the test function's gradient.
        smooth = reference_cell.orthonormal(d, p, everywhere) * np.tile(weights, d + 1) / (d + 1)
        projected = np.einsum("fna,nbm->fabm", self.basis, slopes @ smooth.T)
        traces = np.array([reference_cell.orthonormal(d, p, facet) * self.facet_weights for facet in facet_points])
        self.lifting = np.einsum("fabm,imq->iqabf", projected, traces).reshape(-1, len(basis))


macro_element = functools.cache(MacroElement)


@dataclass(frozen=True)
class Condensed:
    """‖∇δ‖² in each cell as a function of the physical values of δ on the skeleton, with the bubbles eliminated."""

    macro: MacroElement
    jacobian: np.ndarray
    inverse: np.ndarray
    #: Takes skeleton values to the reduced coefficients of their extension of least energy.
    extension: np.ndarray
    bubble_matrix: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, macro: MacroElement, jacobian: np.ndarray) -> "Condensed":
        d, size, count = macro.dimension, macro.size, len(macro.basis)
        inverse = np.linalg.inv(jacobian)
        metric = np.einsum(
            "nia,nib,ncj,ndj,n->nabcd",
            jacobian,
            jacobian,
            inverse,
            inverse,
            abs(np.linalg.det(jacobian)),
            optimize=True,
        )
        full = (metric.reshape(-1, d**4) @ macro.stiffness).reshape(-1, count, count)
        pull = np.zeros((len(jacobian), size, size))
        for a, b in itertools.product(range(d), repeat=2):
            pull[:, np.arange(a, size, d), np.arange(b, size, d)] = inverse[:, a, b, None]
        bubble_matrix = full[:, size:, size:].copy()
        extension = np.concatenate([pull, -np.linalg.solve(bubble_matrix, full[:, size:, :size] @ pull)], axis=1)
        matrix = pull.transpose(0, 2, 1) @ (full[:, :size] @ extension)
        return cls(macro, jacobian, inverse, extension, bubble_matrix, matrix)

    def lifted(self, normal: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """(L, ∇φ) = −Σ_F (j, (Π∇φ) n)_F for the reduced basis, with α|F| already in the `jumps` j."""
        across = normal @ self.inverse.transpose(0, 2, 1)
        products = (jumps @ self.jacobian[:, None])[..., None] * across[:, :, None, None]
        return -products.reshape(len(jumps), len(self.macro.lifting)) @ self.macro.lifting

    def field(self, skeleton: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """The values at all nodes of the minimiser of ½‖∇δ‖² − `load` with these skeleton values."""
        size = self.macro.size
        coefficients = (self.extension @ skeleton[..., None])[..., 0]
        if load is not None:
            coefficients[:, size:] += np.linalg.solve(self.bubble_matrix, load[:, size:, None])[..., 0]
        return np.tensordot(coefficients, self.macro.basis, 1) @ self.jacobian.transpose(0, 2, 1)
