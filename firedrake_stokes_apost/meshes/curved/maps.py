"""A cell's polynomial map, as arrays. Its `nodes` are its values on the lattice, indexed (cell, node, coordinate).

The first nodes are the corners. The `offsets` are the nodes less those of the straight cell with the same corners.
"""

import functools
import itertools
import math
from functools import cached_property

import numpy as np
from firedrake import Mesh, MeshGeometry

from ...backend.plex import with_overlap_of
from ...backend.spaces import cell_dofs, cell_nodes, function_of, function_of_cells, space_on
from ...elements import reference_cell
from ...elements.bernstein import bernstein, halves, lagrange, lattice, places, powers, product, raised_places
from ...elements.reference_cell import Element

#: An offset below this share of the mesh's largest coordinate is round-off.
ROUND_OFF = 2e-14
#: A cell bulges if its sides leave the straight cell by this share of its thickness.
BULGE = 0.5
#: A bound on det F is sought on pieces of a cell that are up to 2 to this power smaller across.
_HALVINGS = 7


def order_of(mesh: MeshGeometry) -> int:
    """The polynomial degree of the mesh's coordinates."""
    return int(mesh.coordinates.ufl_element().degree())


def _order(nodes: np.ndarray) -> int:
    return next(k for k in itertools.count(1) if math.comb(k + nodes.shape[-1], k) >= nodes.shape[-2])


@functools.cache
def _on_lattice(element: Element) -> np.ndarray:
    """The element's basis, indexed (node, function). Where a node is one of its own, that is exact."""
    table = element.values(lattice(element.dimension + 1, element.degree)[0][:, 1:]).T
    return np.where(abs(table - table.round()) < 1e-11, table.round(), table)


def map_nodes(mesh: MeshGeometry, count: int | None = None) -> np.ndarray:
    """The nodes of the owned cells, or the first `count` of each. All ranks must call this."""
    scalar = mesh.coordinates.ufl_element().sub_elements[0]
    dofs = cell_dofs(mesh.coordinates)
    if scalar.degree() == 1:
        return dofs
    return _on_lattice(Element(scalar.family(), dofs.shape[2], scalar.degree(), scalar.variant()))[:count] @ dofs


def with_nodes(mesh: MeshGeometry, nodes: np.ndarray, periodic: bool) -> MeshGeometry:
    """The mesh that has the cells of `mesh`, and these maps."""
    d = nodes.shape[2]
    order = _order(nodes)
    family = "DG" if periodic else "CG"
    variant = "equispaced" if periodic or order > 2 else None
    space = space_on(mesh, family, order, d, variant)
    dofs = nodes[:, _on_lattice(Element(family, d, order, variant)).argmax(axis=0)]
    if periodic:
        return with_overlap_of(Mesh(function_of_cells(space, dofs)), mesh)
    # A node's cells may differ by round-off. Unlike their mean, their largest is the same on any number of ranks.
    shared = cell_nodes(space)
    values = np.column_stack([shared.maximum(part) for part in np.moveaxis(dofs, 2, 0)])
    return with_overlap_of(Mesh(function_of(space, values)), mesh)


def straight_nodes(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The points with these barycentric `weights`, indexed ([cell,] point, corner), in each straight cell.

    A coordinate that is constant on a face stays exact there, and the order of the corners changes no bit.
    """
    weights = weights[..., None]
    corners = corners[:, None]
    least = np.where(weights > 0, corners, np.inf).min(axis=2, keepdims=True)
    return least[:, :, 0] + np.sort(weights * (corners - least), axis=2).sum(axis=2)


def restricted(nodes: np.ndarray, corners: np.ndarray, parts: float, noise: float) -> np.ndarray:
    """The same maps on parts of the cells, whose corners have the barycentric coordinates `corners`/`parts`."""
    d = nodes.shape[2]
    order = _order(nodes)
    steps = powers(d + 1, order) @ corners / parts  # (cell, new node, old corner)
    result = straight_nodes(nodes[:, : d + 1], steps / order)
    offsets = nodes - straight_nodes(nodes[:, : d + 1], lattice(d + 1, order)[0])
    offsets[abs(offsets) <= noise] = 0
    curved = np.flatnonzero(offsets.any(axis=(1, 2)))
    shapes = np.unique(corners[curved], axis=0, return_inverse=True)[1].ravel()
    for shape in range(shapes.max(initial=-1) + 1):
        alike = curved[shapes == shape]
        basis = lagrange(order, steps[alike[0]])
        for cells in np.array_split(alike, 1 + len(alike) * basis.size // 10**6):
            # Sorted sums do not depend on how the vertices are numbered, so all rank counts refine alike.
            result[cells] += np.sort(basis[:, None] * offsets[cells].swapaxes(1, 2)[:, None], axis=3).sum(axis=3)
    return result


def cofactors(matrices: np.ndarray) -> np.ndarray:
    """det(J) J⁻¹, which for such small matrices is far quicker by hand."""
    if matrices.shape[-1] == 2:
        return matrices[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
    return np.stack([np.cross(matrices[..., i - 2], matrices[..., i - 1]) for i in range(3)], axis=-2)


def determinants(matrices: np.ndarray) -> np.ndarray:
    return (cofactors(matrices)[..., 0, :] * matrices[..., 0]).sum(axis=-1)


def _evaluated(coefficients: np.ndarray, degree: int, barycentric: np.ndarray) -> np.ndarray:
    """Evaluate polynomials whose coefficients are indexed (cell, function, ...). The result is (cell, point, ...)."""
    flat = coefficients.reshape(*coefficients.shape[:2], math.prod(coefficients.shape[2:]))
    values = np.moveaxis(bernstein(degree, barycentric), 0, -1) @ flat
    return values.reshape(*values.shape[:2], *coefficients.shape[2:])


def _determinant_coefficients(matrices: np.ndarray, degree: int) -> np.ndarray:
    """The Bernstein coefficients of det F, from those of F, which are indexed (cell, function, row, column)."""
    d = matrices.shape[-1]
    if d == 2:
        return product(3, (degree, degree), matrices[:, :, 0], matrices[:, :, 1, ::-1] * [1, -1])
    second, third = matrices[:, :, 1], matrices[:, :, 2]
    across = [
        product(4, (degree, degree), second[..., [i - 2, i - 1]], third[..., [i - 1, i - 2]] * [1, -1])
        for i in range(3)
    ]
    return product(4, (degree, 2 * degree), matrices[:, :, 0], np.stack(across, axis=2))


def _stays_above(matrices: np.ndarray, degree: int, floor: float) -> np.ndarray:
    """Whether det F > `floor` is proved in each cell, given the Bernstein coefficients of F.

    A polynomial is no less than its least coefficient, and equals those at the corners. A piece of a cell on which
    that decides nothing is halved.
    """
    d = matrices.shape[-1]
    holds = np.ones(len(matrices), dtype=bool)
    cells = np.arange(len(matrices))
    at_once = 1 + 10**6 // matrices.shape[1] ** 2 // d**2
    for _ in range(_HALVINGS * d):
        parts = (matrices[start : start + at_once] for start in range(0, len(cells), at_once))
        coefficients = np.concatenate([_determinant_coefficients(part, degree) for part in parts])
        holds[cells[~(coefficients[:, : d + 1].min(axis=1) > floor)]] = False
        undecided = holds[cells] & ~(coefficients.min(axis=1) > floor)
        cells = np.tile(cells[undecided], 2)
        if not len(cells):
            break
        matrices = np.concatenate(
            [np.einsum("gf,cfij->cgij", half, matrices[undecided]) for half in halves(d + 1, degree)]
        )
    holds[cells] = False
    return holds


class Maps:
    """The maps of some cells. Points are barycentric, indexed (point, corner) or (cell, point, corner).

    F is the gradient of the map from the straight cell to the curved one.
    """

    def __init__(self, corners: np.ndarray, offsets: np.ndarray) -> None:
        self.corners = corners
        self.offsets = offsets
        self.order = _order(offsets)
        self.dimension = corners.shape[2]

    @classmethod
    def of(cls, nodes: np.ndarray, noise: float | None = None) -> "Maps":
        """The maps with these nodes. Offsets up to `noise` are taken to be zero."""
        corners = nodes[:, : nodes.shape[2] + 1]
        offsets = nodes - lattice(corners.shape[1], _order(nodes))[0] @ corners
        noise = ROUND_OFF * abs(corners).max(initial=0.0) if noise is None else noise
        return cls(corners, np.where(abs(offsets) > noise, offsets, 0.0))

    def __getitem__(self, which: np.ndarray) -> "Maps":
        return Maps(self.corners[which], self.offsets[which])

    @cached_property
    def curved(self) -> np.ndarray:
        return np.asarray(self.offsets.any(axis=(1, 2)))

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The offsets in the Bernstein basis."""
        return lattice(self.dimension + 1, self.order)[1].T @ self.offsets

    @cached_property
    def hat_gradients(self) -> np.ndarray:
        """The gradients of the straight cells' barycentric coordinates, indexed (cell, corner, direction)."""
        edges = (self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        return reference_cell.hat_gradients(self.dimension) @ (cofactors(edges) / determinants(edges)[:, None, None])

    @cached_property
    def _slopes(self) -> np.ndarray:
        raised = self.coefficients[:, raised_places(self.dimension + 1, self.order)]  # (cell, function, corner, i)
        return self.order * raised.swapaxes(2, 3) @ self.hat_gradients[:, None]

    def offsets_at(self, points: np.ndarray) -> np.ndarray:
        """The curved cell's points less the straight cell's, indexed (cell, point, coordinate)."""
        return _evaluated(self.coefficients, self.order, points)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Where the points lie."""
        return points @ self.corners + self.offsets_at(points)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """F, indexed (cell, point, coordinate, direction)."""
        return np.eye(self.dimension) + _evaluated(self._slopes, self.order - 1, points)

    def piola(self, points: np.ndarray, straight: np.ndarray) -> np.ndarray:
        """F ũ/det F, for values ũ indexed (cell, point, component)."""
        gradient = self.gradient(points)
        return (gradient @ straight[..., None])[..., 0] / determinants(gradient)[..., None]

    def area_vectors(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """n dA over the straight facet's dA, at points of the facets that have these straight unit `normals`."""
        return (normals[:, None, None] @ cofactors(self.gradient(points)))[:, :, 0]

    @cached_property
    def _sampled_ratios(self) -> np.ndarray:
        """The least and the greatest det F at many points of each cell."""
        points = lattice(self.dimension + 1, min(2 * self.order + 2, 12))[0]
        found = np.ones((2, len(self.corners)))
        for cells in np.array_split(np.flatnonzero(self.curved), 1 + self.curved.sum() // 2000):
            ratios = determinants(self[cells].gradient(points))
            found[:, cells] = ratios.min(axis=1), ratios.max(axis=1)
        return found

    @property
    def least_ratios(self) -> np.ndarray:
        """The least det F in each cell, as far as samples show. That guides mending; `stays_above` is the proof."""
        return self._sampled_ratios[0]

    @property
    def spreads(self) -> np.ndarray:
        """By how much det F varies in each cell, as far as samples show."""
        return self._sampled_ratios[1] - self._sampled_ratios[0]

    @property
    def roughness(self) -> np.ndarray:
        """How far F is from linear in each cell, for lengths that are measured in the cell's own heights."""
        found = np.zeros(len(self.corners))
        own = self[self.curved]
        beyond = own.offsets - at_order(at_order(own.offsets, 2), self.order)
        found[self.curved] = abs(beyond @ own.hat_gradients.swapaxes(1, 2)).max(axis=(1, 2))
        return found

    def stays_above(self, floor: float) -> np.ndarray:
        """Whether det F > `floor` is proved all through each cell, for a floor between 0 and 1."""
        holds = np.ones(len(self.corners), dtype=bool)
        for cells in np.array_split(np.flatnonzero(self.curved), 1 + self.curved.sum() // 2000):
            slopes = self[cells]._slopes
            # F − I is a mean of these, and if its norm is at most m < 1, then det F ≥ (1 − m)^d.
            is_strong = ~(np.linalg.norm(slopes, axis=(2, 3)).max(axis=1) < 1 - floor ** (1 / self.dimension))
            if is_strong.any():
                gradients = np.eye(self.dimension) + slopes[is_strong]
                holds[cells[is_strong]] = _stays_above(gradients, self.order - 1, floor)
        return holds

    @cached_property
    def bulges(self) -> np.ndarray:
        """How far each cell's sides leave the straight cell, as a share of its thickness."""
        found = np.zeros(len(self.corners))
        own = self[self.curved]
        found[self.curved] = abs(own.offsets @ own.hat_gradients.swapaxes(1, 2)).max(axis=(1, 2))
        return found

    @property
    def is_bulging(self) -> np.ndarray:
        """Whether a cell bulges so far that the flow in it can be far off. One that bends as a whole does not count."""
        found = self.bulges > BULGE
        least, greatest = self[found]._sampled_ratios
        found[found] = greatest > 1.5 * least
        return found

    def inverse(self, where: np.ndarray) -> np.ndarray:
        """The barycentric points that lie at `where`, indexed (cell, point, coordinate); NaN if none is found."""
        points = (where - self.corners[:, :1]) @ self.hat_gradients.swapaxes(1, 2)
        points[..., 0] += 1
        curved = np.flatnonzero(self.curved)
        own = self[curved]
        found = np.clip(points[curved], 0, 1)
        found /= found.sum(axis=2, keepdims=True)
        rounding = 1e-14 * abs(own.corners).max(axis=(1, 2)) * abs(own.hat_gradients).max(axis=(1, 2))
        for _ in range(25):  # Newton's method, in short steps
            gradient = own.gradient(found)
            with np.errstate(all="ignore"):
                miss = cofactors(gradient) @ (where[curved] - own.at(found))[..., None]
                step = (own.hat_gradients[:, None] @ miss)[..., 0] / determinants(gradient)[..., None]
                size = abs(step).max(axis=2, keepdims=True)
                found += step / np.maximum(3 * size, 1)
            if (settled := size <= 1e-11 + rounding[:, None, None]).all():
                break
        points[curved] = np.where(settled, found, np.nan)
        return points


@functools.cache
def _extensions(corners: int, order: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each vertex, edge, face and the cell: the nodes inside it, and the matrix that spreads values from them."""
    points = lattice(corners, order)[0]
    found = []
    for count in range(1, min(corners, order) + 1):
        for members in map(list, itertools.combinations(range(corners), count)):
            own = points[:, members]
            # Its bubble, times polynomials that are constant towards the other corners. These keep their degrees.
            shifted = own + (1 - own.sum(axis=1, keepdims=True)) / count
            basis = own.prod(axis=1) * bernstein(order - count if count > 1 else 0, shifted)
            inside = np.flatnonzero(((points > 0) == np.isin(np.arange(corners), members)).all(axis=1))
            found.append((inside, np.linalg.solve(basis[:, inside], basis).T))
    return found


def blended(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Smooth polynomials with the `values` at the `given` nodes, which fill vertices, edges or faces. Cells agree."""
    result = np.zeros(values.shape)
    for inside, matrix in _extensions(values.shape[2] + 1, _order(values)):
        cells = given[:, inside].all(axis=1)
        result[cells] += matrix @ (values[cells][:, inside] - result[cells][:, inside])
    return result


def at_order(nodes: np.ndarray, order: int) -> np.ndarray:
    """The maps, interpolated at another order."""
    d = nodes.shape[2]
    own = _order(nodes)
    return nodes if own == order else lagrange(own, own * lattice(d + 1, order)[0]) @ nodes


def in_lattice_order(exponents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The nodes of cells that have `points` at the lattice's `exponents`. Those that are missing are blended in."""
    d = points.shape[2]
    order = int(exponents[0].sum())
    nodes = straight_nodes(points[:, : d + 1], lattice(d + 1, order)[0])
    offsets = np.zeros(nodes.shape)
    given = np.zeros(nodes.shape[:2], dtype=bool)
    offsets[:, places(exponents)] = points - nodes[:, places(exponents)]
    given[:, places(exponents)] = True
    return nodes + (offsets if given.all() else blended(offsets, given))
