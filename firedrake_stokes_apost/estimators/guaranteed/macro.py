"""Scott–Vogelius on the Alfeld split of one cell, condensed onto the nodes of the cell's boundary.

The divergence of the interior functions reaches every piecewise polynomial of mean zero. So each
set of boundary values extends to a field of constant divergence, and does so in exactly one way
for each choice of the divergence-free bubbles.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ...elements import modes as cell_modes
from ...elements import reference_cell
from ...elements.reference_cell import Element


def alfeld_parts(d: int) -> np.ndarray:
    """The barycentric corners of the split's parts, indexed (part, corner, coordinate). Part i lies on facet i."""
    return np.array(
        [np.vstack([np.delete(np.eye(d + 1), i, axis=0), np.full(d + 1, 1 / (d + 1))]) for i in range(d + 1)]
    )


def _reduced_basis(divergence: np.ndarray, constant: np.ndarray, outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The fields of constant divergence, indexed (function, dof): one for each `outer` dof, then the bubbles.

    `divergence` is indexed (dof, mode), and `constant` holds the modes of a constant.
    """
    varying = divergence - np.outer(divergence @ constant, constant) / (constant @ constant)
    bubbles = scipy.linalg.null_space(varying[inner].T, 1e-10).T
    basis = np.zeros((len(outer) + len(bubbles), len(divergence)))
    basis[np.arange(len(outer)), outer] = 1
    basis[: len(outer), inner] = -varying[outer] @ np.linalg.pinv(varying[inner], 1e-10)
    basis[len(outer) :, inner] = bubbles
    return basis


class MacroElement:
    """Reference matrices for a velocity of degree p. Vectors are in reference components: w = J ŵ.

    The reduced basis has one function for each (skeleton node, component), then the bubbles.
    In the contractions, f and g are its functions, n a node, m a mode, i a facet and q a point;
    a to d are reference components and directions.
    """

    def __init__(self, d: int, p: int) -> None:
        self.dimension = d
        self.element = element = Element("CG", d, max(p + 1, d), "alfeld")
        k = element.degree
        interior = element.interior_dofs()
        self.nodes = element.nodes()
        self.skeleton = np.setdiff1d(np.arange(len(self.nodes)), interior)
        #: Each hat function at the skeleton nodes, and which of those lie on each facet.
        self.hats = reference_cell.tidy(reference_cell.barycentric(self.nodes[self.skeleton]))
        self.on_facet = self.hats == 0
        #: Each facet's bubble, the product of its vertices' hats, indexed (facet, skeleton node).
        self.bubbles = np.array([np.delete(self.hats, i, axis=0).prod(axis=0) for i in range(d + 1)]) * self.on_facet
        #: Takes the DG dofs of the velocity to its values at the nodes.
        self.from_broken = Element("DG", d, p).values(self.nodes).T

        points, weights = reference_cell.quadrature(d, 2 * k)
        pieces = alfeld_parts(d) @ reference_cell.vertices(d)
        self._overlaps: dict[int, np.ndarray] = {}
        everywhere = np.vstack([reference_cell.barycentric(points).T @ piece for piece in pieces])
        piece_modes = reference_cell.orthonormal(d, k - 1, points) * weights / np.sqrt(d + 1)
        modes = scipy.linalg.block_diag(*[piece_modes] * (d + 1))  # (mode, point of `everywhere`)
        slopes = element.gradients(everywhere)  # (node, direction, point)
        #: The gradient in an orthonormal basis of the piecewise polynomials, indexed (node, direction, mode).
        self.gradients = gradients = slopes @ modes.T
        #: The mean of each node's function over the cell.
        self.means = element.values(everywhere) @ np.tile(weights, d + 1) / ((d + 1) * weights.sum())
        constant = modes.sum(axis=1) / np.sqrt(d + 1)
        divergence = gradients.reshape(-1, len(modes))  # a dof is a pair (node, component)
        outer, inner = ((nodes[:, None] * d + np.arange(d)).ravel() for nodes in (self.skeleton, interior))
        basis = _reduced_basis(divergence, constant, outer, inner)
        #: The reduced basis at the nodes, indexed (function, node, component).
        self.basis = basis.reshape(len(basis), -1, d)
        self.size = len(outer)
        #: Its gradient, indexed (component, direction, function, mode).
        self.slopes = reduced = np.einsum("fna,nbm->abfm", self.basis, gradients)
        #: (∂_c f_a, ∂_d g_b), indexed (abcd, fg).
        self.stiffness = np.einsum("acfm,bdgm->abcdfg", reduced, reduced, optimize=True).reshape(d**4, -1)

        facet_points, self.facet_weights = reference_cell.facet_quadrature(d, 2 * p + 2)
        #: The hats, the DG basis and the skeleton functions on the facets, each indexed (facet, function, point).
        self.facet_hats = np.array([reference_cell.barycentric(facet) for facet in facet_points])
        self.facet_broken = np.array([Element("DG", d, p).values(facet) for facet in facet_points])
        self.facet_skeleton = np.array([element.values(facet)[self.skeleton] for facet in facet_points])
        exact_points, exact_weights = reference_cell.facet_quadrature(d, k)
        means = np.array([element.values(facet)[self.skeleton] @ exact_weights for facet in exact_points])
        #: The mean of each skeleton function over each facet, indexed (facet, skeleton node).
        self.facet_means = means * self.on_facet
        # The lifting lives in P_p of the whole cell, so it sees the projection of the test function's gradient.
        smooth = reference_cell.orthonormal(d, p, everywhere) * np.tile(weights, d + 1) / (d + 1)
        projected = np.einsum("fna,nbm->fabm", self.basis, slopes @ smooth.T)
        traces = np.array([reference_cell.orthonormal(d, p, facet) * self.facet_weights for facet in facet_points])
        #: Π∂_b f_a at the facets' points, times their weights, indexed (iqab, f).
        self.lifting = np.einsum("fabm,imq->iqabf", projected, traces).reshape(-1, len(basis))

    def overlap(self, degree: int) -> np.ndarray:
        """Projects the modes of `Condensed.gradient` onto the whole cell's of `degree`; indexed (mode, cell's mode)."""
        if degree not in self._overlaps:
            d = self.dimension
            own = self.element.degree - 1
            points, weights, table = cell_modes.rule(d, own, own + degree)
            on_parts = cell_modes.at(degree, points @ alfeld_parts(d))
            self._overlaps[degree] = np.concatenate((table.T * weights) @ on_parts) / math.sqrt(d + 1)
        return self._overlaps[degree]


macro_element = functools.cache(MacroElement)


@dataclass(frozen=True)
class Condensed:
    """The energy of δ in each cell as a function of its physical skeleton values, with the bubbles eliminated."""

    macro: MacroElement
    jacobian: np.ndarray
    inverse: np.ndarray
    #: Takes skeleton values to the reduced coefficients of their extension of least energy.
    extension: np.ndarray
    bubble_matrix: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, macro: MacroElement, jacobian: np.ndarray, weights: np.ndarray, symmetric: bool) -> "Condensed":
        """The energy is each cell's weight times ‖∇δ‖², or if `symmetric` times 2‖ε(δ)‖²."""
        d = macro.dimension
        size = macro.size
        count = len(macro.basis)
        inverse = np.linalg.inv(jacobian)
        volume = weights * abs(np.linalg.det(jacobian))
        # ∇w = J ∇̂ŵ J⁻¹, so cell n weighs the reference stiffness by (JᵀJ)_ab (J⁻¹J⁻ᵀ)_cd |det J|.
        metric = np.einsum("nia,nib,ncj,ndj,n->nabcd", jacobian, jacobian, inverse, inverse, volume, optimize=True)
        if symmetric:  # ∇w:∇wᵀ is the same in any coordinates
            metric += np.einsum("ad,bc,n->nabcd", np.eye(d), np.eye(d), volume)
        full = (metric.reshape(-1, d**4) @ macro.stiffness).reshape(-1, count, count)  # (cell, function, function)
        to_reference = np.zeros((len(jacobian), size, size))  # J⁻¹ at each skeleton node
        for a, b in itertools.product(range(d), repeat=2):
            to_reference[:, np.arange(a, size, d), np.arange(b, size, d)] = inverse[:, a, b, None]
        bubble_matrix = full[:, size:, size:].copy()
        bubbles = -np.linalg.solve(bubble_matrix, full[:, size:, :size] @ to_reference)  # (cell, bubble, skeleton dof)
        extension = np.concatenate([to_reference, bubbles], axis=1)
        matrix = to_reference.transpose(0, 2, 1) @ (full[:, :size] @ extension)
        return cls(macro, jacobian, inverse, extension, bubble_matrix, matrix)

    def lifted(self, normal: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """(L, ∇φ) = −Σ_F (j, (Π∇φ) n)_F for the reduced basis, with α|F| already in the `jumps` j."""
        reference_normal = normal @ self.inverse.transpose(0, 2, 1)  # (cell, facet, direction)
        reference_jumps = jumps @ self.jacobian[:, None]  # (cell, facet, point, component)
        products = reference_jumps[..., None] * reference_normal[:, :, None, None]
        return -products.reshape(len(jumps), len(self.macro.lifting)) @ self.macro.lifting

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """The gradient of the field with these nodal values, in modes of mean square 1: (cell, mode, i, direction)."""
        slopes = np.tensordot(values, self.macro.gradients, (1, 0)).transpose(0, 3, 1, 2)
        return slopes @ self.inverse[:, None] * math.sqrt(math.factorial(self.macro.dimension))

    def work(self, stress: np.ndarray) -> np.ndarray:
        """(stress, ∇φ) for each φ of the reduced basis. The stress is given by the modes of `gradient`."""
        scale = abs(np.linalg.det(self.jacobian)) / math.sqrt(math.factorial(self.macro.dimension))
        on_reference = self.jacobian.swapaxes(1, 2)[:, None] @ stress @ self.inverse.swapaxes(1, 2)[:, None]
        return np.tensordot(on_reference, self.macro.slopes, ((2, 3, 1), (0, 1, 3))) * scale[:, None]

    def field(self, skeleton: np.ndarray, load: np.ndarray | None) -> np.ndarray:
        """The values at all nodes of the δ with these skeleton values that has the least ½ energy − `load`."""
        size = self.macro.size
        coefficients = (self.extension @ skeleton[..., None])[..., 0]
        if load is not None:
            coefficients[:, size:] += np.linalg.solve(self.bubble_matrix, load[:, size:, None])[..., 0]
        reference_values = np.tensordot(coefficients, self.macro.basis, 1)  # (cell, node, component)
        return reference_values @ self.jacobian.transpose(0, 2, 1)
