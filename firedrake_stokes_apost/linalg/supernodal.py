"""Cholesky's factorisation of a sum of dense blocks, on one rank, with the blocks added straight into the factor.

Through PETSc and CHOLMOD the matrix would first be assembled, copied and analysed entry by entry, and only in double
precision. `make benchmark BENCHMARKS=factor` sets a solve with this factor against one with CHOLMOD's.

The columns come in panels. Panel s has those from starts[s] up to starts[s + 1], and is dense in its rows: its own,
then the later ones that it fills. It is stored by columns.
"""

import numpy as np
import scipy.sparse

from .compiled import call, routine
from .ksp import NotPositiveDefinite

#: The columns of an update that are formed at a time.
_WIDTH = 256
_ROUTINES = ("potrf", "trsm", "syrk", "gemm")


def _incidence(members: np.ndarray, width: int) -> scipy.sparse.csr_array:
    starts, kept = np.append(0, np.cumsum((members >= 0).sum(axis=1))), members[members >= 0]
    return scipy.sparse.csr_array((np.ones(len(kept), bool), kept, starts), shape=(len(members), width))


def _pattern(members: np.ndarray, panel_of: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the matrix that each of `count` panels has: where each one's start, and all of them."""
    blocks_of_panels = _incidence(np.append(panel_of, -1)[members], count).T.tocsr()
    blocks_of_panels.sum_duplicates()
    pattern = blocks_of_panels @ _incidence(members, len(panel_of))
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)


class Supernodal:
    """`members` has the rows of each block, or −1 for those left out. Any `starts` give the same factor."""

    def __init__(self, members: np.ndarray, starts: np.ndarray, is_single: bool = False) -> None:
        self._members, self._starts = members.astype(np.int64), starts.astype(np.int64)
        count, size, widths = len(starts) - 1, int(starts[-1]), np.diff(starts)
        self._panel_of, self._real = np.repeat(np.arange(count), widths), np.dtype("f" if is_single else "d")
        self._row_starts, self._value_starts = np.zeros((2, count + 1), np.int64)
        #: Rows and columns are scaled, or single precision could not hold the entries of tiny cells.
        self._scales, self._values = np.zeros(size), np.zeros(0, self._real)
        given = _pattern(members, self._panel_of, count)
        self._rows = np.empty(len(given[1]) + size, np.int64)
        while self._call("analyse", *given, len(self._rows), *(np.full(n, -1) for n in (size, count, count))):
            self._rows = np.empty(2 * len(self._rows), np.int64)
        heights = np.diff(self._row_starts)
        self._value_starts[1:], self._tallest = np.cumsum(heights * widths), int(heights.max(initial=0))
        self._values = np.zeros(self._value_starts[-1], self._real)

    def _call(self, function: str, *arguments: np.ndarray | int) -> int:
        arrays = self._starts, self._panel_of, self._row_starts, self._rows, self._value_starts, self._values
        factor = [len(self._starts) - 1, *(a.ctypes.data for a in arrays), *(routine(r, self._real) for r in _ROUTINES)]
        return call("supernodal", self._real, function, np.array(factor, np.int64), *arguments)

    def add(self, which: slice, blocks: np.ndarray) -> None:
        order = np.argsort(members := self._members[which], axis=1)
        rows, (count, size) = np.take_along_axis(members, order, 1), order.shape
        blocks = np.ascontiguousarray(blocks, float).reshape(count, size, size)
        self._call("add", count, size, rows, order, blocks, self._scales, np.empty(size, np.int64))

    def factorise(self) -> None:
        work, places = np.empty(_WIDTH * self._tallest, self._real), np.empty(self._tallest, np.int64)
        if self._call("factorise", _WIDTH, work, places):
            raise NotPositiveDefinite("the matrix is not positive definite")

    def solve(self, side: np.ndarray) -> np.ndarray:
        side = side * self._scales
        size = abs(side).max(initial=0.0) or 1.0
        solution = (side / size).astype(self._real)
        self._call("solve", solution, np.empty(self._tallest, self._real))
        return solution * self._scales * size
