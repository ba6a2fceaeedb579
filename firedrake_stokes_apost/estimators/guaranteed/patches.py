"""The independent Stokes problems on vertex patches, solved in batches by each vertex's owner."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...parallel.distributed import Gather, csr_matrix
from ...scheme.discretisation import Discretisation
from .macro import MacroElement

#: The number of matrix entries that one batch may hold.
_BATCH = 4_000_000


@dataclass(frozen=True)
class Batch:
    """Patches of one size. Arrays are indexed (patch, cell of the patch, ...)."""

    #: Where in `Patches.cells` each cell is, and which of its corners the patch's vertex is.
    cells: np.ndarray
    corners: np.ndarray
    #: The patch's unknown for each skeleton dof; the fixed ones have the number `size`.
    unknowns: np.ndarray
    size: int

    def add(self, values: np.ndarray) -> np.ndarray:
        """Sum the cells' vectors into the patches'."""
        places = self.unknowns + (self.size + 1) * np.arange(len(self.cells))[:, None, None]
        sums = np.bincount(places.ravel(), values.ravel(), len(self.cells) * (self.size + 1))
        return sums.reshape(len(self.cells), -1)[:, :-1]

    def cell_counts(self) -> np.ndarray:
        """How many of its patch's cells have each unknown, indexed (patch, unknown)."""
        return self.add(np.ones(self.unknowns.shape))

    def read(self, solutions: np.ndarray) -> np.ndarray:
        """Each cell's part of the patches' vectors, with zero for the fixed dofs."""
        padded = np.pad(solutions[:, : self.size], ((0, 0), (0, 1)))
        return padded[np.arange(len(padded))[:, None, None], self.unknowns]

    def system(self, matrices: np.ndarray, fluxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The saddle point matrices, with one pressure in each cell, and the scale of each flux equation.

        `matrices` is indexed (patch, cell, dof, dof), and `fluxes` (patch, cell, dof).
        """
        count, cells = self.cells.shape
        size = self.size
        width = size + 1 + cells  # the velocities, one place that takes all the fixed dofs, and the pressures
        patch = np.arange(count)[:, None, None]
        row_starts = (self.unknowns + width * patch) * width
        places = row_starts[..., None] + self.unknowns[:, :, None]  # of each entry of `matrices`, in the flat result
        system = np.bincount(places.ravel(), matrices.ravel(), count * width**2).reshape(count, width, width)

        stiffness = matrices.diagonal(axis1=2, axis2=3).mean(axis=2)  # (patch, cell)
        scale = stiffness / np.linalg.norm(fluxes, axis=2)
        pressure = size + 1 + np.arange(cells)[:, None]
        system[patch, pressure, self.unknowns] = system[patch, self.unknowns, pressure] = fluxes * scale[..., None]
        system[:, -1, -1] = -stiffness[:, -1]  # fixes the constant pressure
        keep = np.delete(np.arange(width), size)
        return system[:, keep[:, None], keep], scale


def _number_free(nodes: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Number each patch's free nodes from 0, in the order of their global numbers. All are (patch, cell, node)."""
    patches, cells, per_cell = free.shape
    numbers = np.where(free, nodes, np.iinfo(np.int32).max).reshape(patches, cells * per_cell)  # fixed ones sort last
    order = np.argsort(numbers, axis=1)
    is_new = np.diff(np.take_along_axis(numbers, order, axis=1), prepend=-1) > 0
    np.put_along_axis(numbers, order, np.cumsum(is_new, axis=1) - 1, axis=1)
    return numbers.reshape(free.shape)


class Patches:
    """The cells around each owned vertex. `cells` fetches arrays on them, from other ranks too."""

    def __init__(self, discrete: Discretisation, macro: MacroElement, fixed: np.ndarray) -> None:
        vertices = discrete.spaces.nodes(discrete.spaces.element("CG", 1))
        d = discrete.dimension
        # The transpose of the matrix (cell, vertex) lists each vertex's cells. Its entries are the corners, from 1.
        corners = np.broadcast_to(np.arange(1.0, d + 2), vertices.indices.shape)
        incidence = csr_matrix(discrete.comm, vertices.indices, corners, vertices.size)
        self._starts, cells, corners = incidence.transpose().getValuesCSR()
        self._corners = corners.astype(int) - 1
        wanted, self._cells = np.unique(cells, return_inverse=True)
        self.cells = Gather(discrete.comm, discrete.geometry.size, wanted)
        #: The global number of each skeleton node of those cells.
        self.nodes = self.cells.read(discrete.spaces.nodes(macro.element).indices[:, macro.skeleton])
        self._free = ~self.cells.read(fixed)
        self._macro = macro

    def batches(self) -> Iterator[Batch]:
        macro = self._macro
        d = self._macro.dimension
        counts = np.diff(self._starts)
        for count in np.unique(counts):
            pairs = self._starts[:-1][counts == count, None] + np.arange(count)  # (patch, cell), into `_cells`
            chunks = math.ceil(pairs.size * macro.size**2 / _BATCH)
            for chunk in np.array_split(pairs, chunks):
                cells = self._cells[chunk]
                corners = self._corners[chunk]
                off_rim = macro.hats[corners] > 0  # (patch, cell, node)
                free = self._free[cells] & off_rim
                nodes = _number_free(self.nodes[cells], free)
                sizes = d * (np.where(free, nodes, -1).max(axis=(1, 2), initial=-1) + 1)
                for size in np.unique(sizes):
                    same = sizes == size
                    dofs = d * nodes[same, ..., None] + np.arange(d)  # (patch, cell, node, component)
                    unknowns = np.where(free[same, ..., None], dofs, size)
                    yield Batch(cells[same], corners[same], unknowns.reshape(-1, count, macro.size), int(size))
