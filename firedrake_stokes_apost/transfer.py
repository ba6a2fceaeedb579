"""Linear maps between spaces that are the same small matrix in every cell."""

from dataclasses import dataclass

import numpy as np

from . import reference
from .discretisation import Discretisation
from .indexing import Gather
from .reference import Element


@dataclass(frozen=True)
class Transfer:
    """Takes a row of `source` dofs to `target` dofs. Cells must agree on the target dofs that they share."""

    source: Gather
    target: Gather
    matrix: np.ndarray

    @classmethod
    def embedding(cls, grid: Discretisation, source: Element, target: Element) -> "Transfer":
        """The same function in another element."""
        return cls(grid.nodes(source), grid.nodes(target), reference.embedding(source, target))

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        return self.target.mean(self.source.read(dofs) @ self.matrix)

    def transpose(self, functional: np.ndarray) -> np.ndarray:
        return self.source.add(self.target.read(functional / self.target.counts) @ self.matrix.T)
