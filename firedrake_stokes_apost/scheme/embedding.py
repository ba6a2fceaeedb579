"""Linear maps between spaces that are the same small matrix in every cell."""

from dataclasses import dataclass

import numpy as np

from ..elements import reference_cell
from ..elements.reference_cell import Element
from ..parallel.distributed import Gather
from .discretisation import Discretisation


@dataclass(frozen=True)
class Transfer:
    """Takes a row of `source` dofs to `target` dofs. Cells must agree on the target dofs that they share."""

    source: Gather
    target: Gather
    matrix: np.ndarray

    @classmethod
    def embedding(cls, discrete: Discretisation, source: Element, target: Element) -> "Transfer":
        """The same function in another element."""
        return cls(
            discrete.spaces.nodes(source), discrete.spaces.nodes(target), reference_cell.embedding(source, target)
        )

    def apply(self, dofs: np.ndarray) -> np.ndarray:
        return self.target.mean(self.source.read(dofs) @ self.matrix)

    def transpose(self, functional: np.ndarray) -> np.ndarray:
        return self.source.add(self.target.read(functional / self.target.counts) @ self.matrix.T)
