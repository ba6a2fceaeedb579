"""Access to distributed arrays by global index. A distributed array is each rank's owned rows, in rank order."""

from functools import cached_property

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from .collectives import Comm


def offsets(comm: Comm, size: int) -> np.ndarray:
    """Where each rank's rows start, and where the last one's end."""
    return np.concatenate([[0], np.cumsum(comm.allgather(int(size)))])


def global_range(comm: Comm, size: int) -> np.ndarray:
    """The global indices of this rank's `size` rows."""
    return offsets(comm, size)[comm.rank] + np.arange(size)


class Gather:
    """The rows `indices` of distributed arrays that have `size` rows on this rank. Every method is collective."""

    def __init__(self, comm: Comm, size: int, indices: np.ndarray) -> None:
        self.comm = comm
        self.size = int(size)
        self.indices = indices
        starts = offsets(comm, size)
        self._local = indices.astype(np.intp) - starts[comm.rank]
        remote = (self._local < 0) | (self._local >= size)
        self.ghosts, position = np.unique(indices[remote], return_inverse=True)
        self._local[remote] = size + position
        if comm.size > 1:
            owners = np.searchsorted(starts, self.ghosts, side="right") - 1
            graph = np.column_stack([owners, self.ghosts - starts[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(self.size, None, graph.ravel())

    def read(self, owned: np.ndarray) -> np.ndarray:
        """``array[indices]``."""
        if self.comm.size > 1:
            columns = np.ascontiguousarray(owned.reshape(self.size, int(np.prod(owned.shape[1:]))).T, dtype=float)
            ghosts = np.empty((len(columns), len(self.ghosts)))
            for root, leaf in zip(columns, ghosts, strict=True):
                self._forest.bcastBegin(MPI.DOUBLE, root, leaf, MPI.REPLACE)
                self._forest.bcastEnd(MPI.DOUBLE, root, leaf, MPI.REPLACE)
            owned = np.concatenate([owned, ghosts.T.reshape(len(self.ghosts), *owned.shape[1:]).astype(owned.dtype)])
        return np.take(owned, self._local, axis=0)

    def _reduce(self, local: np.ndarray, operation: MPI.Op) -> np.ndarray:
        root, leaf = local[: self.size], local[self.size :]
        if self.comm.size > 1:
            self._forest.reduceBegin(MPI.DOUBLE, leaf, root, operation)
            self._forest.reduceEnd(MPI.DOUBLE, leaf, root, operation)
        return root

    def add(self, values: np.ndarray | float) -> np.ndarray:
        """The distributed array of the sums of `values` at each index."""
        values = np.asarray(values, dtype=float)
        if values.ndim > self.indices.ndim:
            return np.stack([self.add(part) for part in np.moveaxis(values, -1, 0)], axis=-1)
        weights = np.broadcast_to(values, self.indices.shape).ravel()
        sums = np.bincount(self._local.ravel(), weights, minlength=self.size + len(self.ghosts))
        return self._reduce(sums.astype(float, copy=False), MPI.SUM)

    def maximum(self, values: np.ndarray) -> np.ndarray:
        """The distributed array of the largest of `values` at each index, or −∞."""
        local = np.full(self.size + len(self.ghosts), -np.inf)
        np.maximum.at(local, self._local, values)
        return self._reduce(local, MPI.MAX)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each row is named."""
        return self.add(1.0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The distributed array of the means of `values` at each index, or 0."""
        return (self.add(values).T / np.maximum(self.counts, 1)).T


def components(comm: Comm, size: int, links: np.ndarray) -> np.ndarray:
    """Label each owned row with the lowest global index that a chain of `links` (pairs of indices) joins it to."""

    def lowest(names: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        graph = scipy.sparse.coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=(len(names),) * 2)
        count, part = connected_components(graph, directed=False)
        result = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(result, part, names)
        return result[part]

    ends = Gather(comm, size, links)
    labels = lowest(np.concatenate([global_range(comm, size), ends.ghosts]), ends._local)
    if comm.size == 1:
        return labels
    # Only the pairs of pieces that meet across ranks are shared.
    meetings = np.column_stack([labels[ends._local].ravel(), ends.read(labels[:size]).ravel()])
    meetings = np.concatenate(comm.allgather(np.unique(meetings[meetings[:, 0] != meetings[:, 1]], axis=0)))
    names, pairs = np.unique(meetings, return_inverse=True)
    labels = labels[:size]
    met = np.isin(labels, names)
    labels[met] = lowest(names, pairs.reshape(-1, 2))[np.searchsorted(names, labels[met])]
    return labels


def csr_matrix(comm: Comm, columns: np.ndarray, values: np.ndarray, width: int) -> PETSc.Mat:
    """The matrix whose owned rows have `values` in the global `columns`; this rank owns `width` columns.

    Repeated columns add up, and negative ones are left out.
    """
    keep = columns >= 0
    starts = np.concatenate([[0], np.cumsum(keep.sum(axis=1))])
    rows = scipy.sparse.csr_array((values[keep], columns[keep], starts), shape=(len(columns), comm.allreduce(width)))
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((len(columns), None), (width, None)), csr=csr, comm=comm)
