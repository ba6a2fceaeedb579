"""Solves for a flow and its duals again at the next degree, which shows their errors."""

import contextlib
from dataclasses import replace

import numpy as np
from firedrake import ConvergenceError

from ...parallel.collectives import total
from ...scheme.flow import Flow
from ...settings import MAX_DEGREE
from ...solvers.scheme_solver import SchemeSolver
from ...warnings import Diagnostic, UncertainErrorBar
from .local_errors import MOST_GROWTH, Indicators, LocalErrors
from .quantities import GoalContext, Quantity

#: A bar gets a warning if its cells have grown by this factor on average, which is nearly all that they can.
_DOUBTFUL = 0.8 * MOST_GROWTH
#: Up to this multiple of the round-off, the two degrees may differ by noise alone.
_NOISE = 10


class Comparison(contextlib.ExitStack):
    """It solves nothing until it is asked, and frees its factors at the end of a `with` block."""

    def __init__(self, context: GoalContext, solver: SchemeSolver, indicators: Indicators) -> None:
        super().__init__()
        self._context = context
        self._solver = solver
        self._indicators = indicators
        degree = context.flow.degree
        self._degree = degree + 1 if degree < MAX_DEGREE[context.discrete.dimension] else degree - 1
        #: The solver at that degree, and the flow's errors.
        self._other: tuple[SchemeSolver, LocalErrors] | None = None
        self._failure: str | None = None

    def _errors(self, quantity: Quantity, dual: Flow) -> tuple[LocalErrors, LocalErrors]:
        if self._other is None:
            other = self.enter_context(self._solver.at_degree(self._degree))
            self._other = other, LocalErrors.of(self._context.flow, other.flow(), self._indicators)
        other, of_flow = self._other
        problem = self._context.dual(quantity, other.discrete)
        assert problem is not None
        return of_flow, LocalErrors.of(dual, other.dual(problem), self._indicators, of_flow)

    def errors(self, quantity: Quantity, dual: Flow) -> tuple[LocalErrors, LocalErrors]:
        """The errors of the flow, and of this quantity's dual. If the next degree fails, the one below stands in."""
        try:
            return self._errors(quantity, dual)
        except ConvergenceError as error:
            degree = self._context.flow.degree
            if self._degree < degree or degree == 1:
                raise type(error)(f"a goal's error bar needs a solve at degree {self._degree}, but {error}") from None
            self._failure = str(error)
        self.close()
        self._degree, self._other = degree - 1, None
        return self._errors(quantity, dual)

    def doubts(self, name: str, of_flow: LocalErrors, of_dual: LocalErrors, round_off: float) -> list[Diagnostic]:
        """Warnings on the bar of the goal that has these `errors`."""
        geometry = self._context.geometry
        found = []
        if self._failure:
            found.append(
                UncertainErrorBar.about(
                    f"{name}: no next degree",
                    f"the error bar of {name!r} is that of degree {self._degree}, and may be far too wide. The solve at"
                    f" the next degree failed: {self._failure}",
                )
            )
        grown = of_flow.seen * of_dual.seen
        plain = np.prod([replace(each, growth=np.ones(geometry.size)).seen for each in (of_flow, of_dual)], axis=0)
        if total(geometry.comm, grown - _DOUBTFUL * plain) > _NOISE * round_off:
            found.append(
                UncertainErrorBar.about(
                    name,
                    f"near {geometry.where_largest(grown)} a higher degree is hardly better, since the mesh does not"
                    f" resolve the flow there, or it is very singular. The error bar of {name!r} has been widened for"
                    " that, but may still be too small. Check the value on a finer mesh",
                )
            )
        return found
