"""Cholesky's factorisation of a sum of dense blocks, on one rank, with the blocks added straight into the factor.

Through PETSc and CHOLMOD the matrix would first be assembled, copied and analysed entry by entry, and only in double
precision. `make benchmark BENCHMARKS=compiled` times a solve with this factor against one with CHOLMOD's.

The columns come in panels, or supernodes. Panel s has those from starts[s] up to starts[s + 1], and is dense in its
rows: its own, then the later ones that it fills. It is stored by columns.
"""

import numpy as np
import scipy.sparse

from . import compiled
from .compiled import call, portions, routine
from .ksp import NotPositiveDefinite

#: The columns of an update that are formed at a time.
_WIDTH = 256
#: A wider panel is split, since a call into BLAS cannot be interrupted.
_WIDEST_PANEL = 1024
#: The panels whose rows are found in one call.
_PANELS_PER_CALL = 20_000
_ROUTINES = ("potrf", "trsm", "syrk", "gemm")


def _incidence(members: np.ndarray, width: int) -> scipy.sparse.csr_array:
    starts = np.append(0, np.cumsum((members >= 0).sum(axis=1)))
    kept = members[members >= 0]
    return scipy.sparse.csr_array((np.ones(len(kept), bool), kept, starts), shape=(len(members), width))


def _pattern(members: np.ndarray, panel_of: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the matrix that each of `count` panels has, compressed: the panels' starts, and the rows."""
    blocks_of_panels = _incidence(np.append(panel_of, -1)[members], count).T.tocsr()
    blocks_of_panels.sum_duplicates()
    pattern = blocks_of_panels @ _incidence(members, len(panel_of))
    return pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)


class Supernodal:
    """`members` has the rows of each block, or −1 for those left out. Any `starts` give the same factor."""

    def __init__(self, members: np.ndarray, starts: np.ndarray, is_single: bool = False) -> None:
        too_wide = np.flatnonzero(np.diff(starts) > _WIDEST_PANEL)
        cuts = [np.arange(starts[s], starts[s + 1], _WIDEST_PANEL) for s in too_wide]
        self._starts = np.unique(np.concatenate([starts, *cuts])).astype(np.int64)
        self._members = members.astype(np.int64)
        self._real = np.dtype(np.float32 if is_single else np.float64)
        widths = np.diff(self._starts)
        self._count = len(widths)
        self._panel_of = np.repeat(np.arange(self._count), widths)
        self._row_starts, self._value_starts = np.zeros((2, self._count + 1), np.int64)
        #: Rows and columns are scaled, or single precision could not hold the entries of tiny cells.
        self._scales = np.zeros(len(self._panel_of))
        self._values = np.zeros(0, self._real)
        self._find_rows()
        heights = np.diff(self._row_starts)
        self._tallest = int(heights.max(initial=0))
        self._value_starts[1:] = np.cumsum(heights * widths)
        self._values = np.zeros(self._value_starts[-1], self._real)
        self._portions = portions(heights * widths, compiled.ENTRIES_PER_CALL)

    def _find_rows(self) -> None:
        """The symbolic factorisation."""
        given = _pattern(self._members, self._panel_of, self._count)
        size = len(self._panel_of)
        self._rows = np.empty(len(given[1]) + size, np.int64)
        work = [np.full(length, -1, np.int64) for length in (size, self._count, self._count)]
        panel = np.zeros(1, np.int64)
        while panel[0] < self._count:
            last = min(int(panel[0]) + _PANELS_PER_CALL, self._count)
            if self._call("analyse", panel, last, *given, len(self._rows), *work):
                used = self._rows[: self._row_starts[panel[0]]]
                self._rows = np.empty(2 * len(self._rows), np.int64)
                self._rows[: len(used)] = used

    def _call(self, function: str, *arguments: np.ndarray | int) -> int:
        arrays = self._starts, self._panel_of, self._row_starts, self._rows, self._value_starts, self._values
        factor = [self._count, *(a.ctypes.data for a in arrays), *(routine(r, self._real) for r in _ROUTINES)]
        return call("supernodal", self._real, function, np.array(factor, np.int64), *arguments)

    def add(self, which: slice, blocks: np.ndarray) -> None:
        order = np.argsort(members := self._members[which], axis=1)
        rows = np.take_along_axis(members, order, 1)
        count, size = order.shape
        blocks = np.ascontiguousarray(blocks, float).reshape(count, size, size)
        self._call("add", count, size, rows, order, blocks, self._scales, np.empty(size, np.int64))

    def factorise(self) -> None:
        work = np.empty(_WIDTH * self._tallest, self._real)
        places = np.empty(self._tallest, np.int64)
        position = np.zeros(2, np.int64)  # the next panel, and the next column of its update
        while position[0] < self._count:
            if self._call("factorise", position, compiled.OPERATIONS_PER_CALL, _WIDTH, work, places):
                raise NotPositiveDefinite("the matrix is not positive definite")

    def solve(self, side: np.ndarray) -> np.ndarray:
        side = side * self._scales
        size = abs(side).max(initial=0.0) or 1.0
        solution = (side / size).astype(self._real)
        work = np.empty(self._tallest, self._real)
        for first, end in self._portions:
            self._call("solve", True, first, end, solution, work)
        for first, end in reversed(self._portions):
            self._call("solve", False, first, end, solution, work)
        return solution * self._scales * size
