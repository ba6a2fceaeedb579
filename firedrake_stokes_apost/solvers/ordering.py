"""A nested dissection of the unknowns, for the Cholesky factorisation on one rank.

It is found on the cells, a graph some hundred times smaller than the matrix's.
"""

import itertools

import numpy as np

from ..meshes.geometry import Geometry

#: About how many unknowns the cells of a leaf have, counted cell by cell.
_LEAF = 60


def _directions(dimension: int) -> np.ndarray:
    """The axes and diagonals, tilted a little so that the cells of a regular mesh do not tie."""
    steps = [s for s in itertools.product((1, 0, -1), repeat=dimension) if s > (0,) * dimension]
    return np.array(steps) + 1e-6 * np.array([1, 1e-3, 1e-6])[:dimension]


def _bisect(ranks: np.ndarray, part: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Split every part by the plane that cuts the fewest links for its balance. Return each cell's side.

    `ranks` is each cell's place along each direction, (direction, cell). `links` holds neighbours, (2, link).
    """
    # The cells are lined up part by part, and a cut falls after a position in that line.
    count = len(part)
    sizes = np.bincount(part)
    starts = np.cumsum(sizes) - sizes
    owner = np.repeat(np.arange(len(sizes)), sizes)  # the part at each position
    share = (np.arange(count) - starts[owner] + 1) / sizes[owner]  # of that part, before the cut
    price = np.where((share >= 0.3) & (share <= 0.7), 1 / np.maximum(share * (1 - share), 0.1), np.inf)
    best = np.full(len(sizes), np.inf)
    side = np.zeros(count, dtype=np.int64)
    for rank in ranks:
        position = np.empty(count, dtype=np.int64)
        position[np.argsort(part * count + rank)] = np.arange(count)
        a, b = position[links[0]], position[links[1]]
        opened = np.bincount(np.minimum(a, b), minlength=count)
        closed = np.bincount(np.maximum(a, b), minlength=count)
        links_cut = np.cumsum(opened - closed)
        cost = (links_cut + 0.1) * price
        lowest = np.minimum.reduceat(cost, starts)  # for each part
        last = np.maximum.reduceat(np.where(cost == lowest[owner], np.arange(count), 0), starts)  # where it is reached
        side = np.where((lowest < best)[part], position > last[part], side)
        best = np.minimum(best, lowest)
    return side


def _paths(geometry: Geometry, leaf: int) -> np.ndarray:
    """Each cell's way down the tree of bisections, as the bits of an integer. A `leaf` of cells stays whole."""
    distances = _directions(geometry.dimension) @ geometry.vertices.mean(axis=1).T  # (direction, cell)
    ranks = np.argsort(np.argsort(distances))
    own = np.repeat(np.arange(geometry.size), geometry.dimension + 1)
    other = geometry.neighbours.ravel()
    links = np.stack([own, other])[:, own < other]  # each pair of neighbours once
    paths, part = np.zeros((2, geometry.size), dtype=np.int64)
    while (sizes := np.bincount(part)).max() > leaf:
        side = _bisect(ranks, part, links) * (sizes > leaf)[part]
        paths = 2 * paths + side
        part = 2 * part + side
        without_gaps = np.cumsum(np.bincount(part) > 0) - 1
        part = without_gaps[part]
        links = links[:, side[links[0]] == side[links[1]]]
    return paths


def nested_dissection(
    geometry: Geometry, cell_unknowns: np.ndarray, size: int, across_facets: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return the new number of each unknown, and the bounds of the leaves and separators in those numbers.

    An unknown that couples two parts, in a cell or `across_facets`, comes after both.
    """
    paths = _paths(geometry, max(_LEAF // cell_unknowns.shape[1], 1) if not across_facets else 4)
    # The cells on one side of each cut are enough to separate.
    reach = np.maximum(paths, paths[geometry.neighbours].max(axis=1)) if across_facets else paths
    cells, columns = np.nonzero(cell_unknowns >= 0)
    # The first and the last leaf of the tree that each unknown reaches.
    low, high = np.full(size, paths.max()), np.zeros(size, dtype=np.int64)
    np.minimum.at(low, cell_unknowns[cells, columns], paths[cells])
    np.maximum.at(high, cell_unknowns[cells, columns], reach[cells])
    # It belongs to the smallest subtree with both, whose height is the number of bits from their first difference on.
    height = np.frexp(low ^ high)[1].astype(np.int64)
    last_leaf = low | ((1 << height) - 1)
    order = np.lexsort((low, height, last_leaf))  # each subtree comes after those within it
    numbers = np.empty(size, dtype=np.int64)
    numbers[order] = np.arange(size)
    is_first = np.diff(last_leaf[order], prepend=-1) | np.diff(height[order], prepend=-1)
    return numbers, np.append(np.flatnonzero(is_first), size)
