"""PETSc's linear solvers, on arrays of owned entries."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import petsctools
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..parallel.address_space import is_out_of_memory, out_of_memory
from ..parallel.collectives import Comm, anywhere
from .callbacks import raising_afterwards

Parameters = Mapping[str, Any]

_numbers = itertools.count()
_ZERO_PIVOT = 81  # PETSC_ERR_MAT_CH_ZRPVT


class NotPositiveDefinite(ConvergenceError):
    """A Cholesky factorisation met a pivot that is not positive."""


def upper_triangle(matrix: PETSc.Mat) -> PETSc.Mat:
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix = matrix.convert("sbaij")
    matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    return matrix


def cholesky_parameters(comm: Comm, dimension: int, ordered: bool = False) -> dict[str, Any]:
    """CHOLMOD on one rank, where it is the faster, and MUMPS on several.

    If the unknowns are already `ordered` to reduce the fill, CHOLMOD keeps that order.
    """
    parameters: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if comm.size == 1 and "cholmod" in petsctools.get_external_packages():
        keep = {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1} if ordered else {}
        # The simplicial method, which small matrices would get, goes on past negative pivots.
        return (
            parameters
            | {"pc_factor_mat_solver_type": "cholmod", "mat_cholmod_factor": "supernodal", "mat_cholmod_print": 0}
            | keep
        )
    # MUMPS underestimates its workspace on several ranks. In 2D, minimum fill orders as well as Scotch, and far sooner.
    ordering = {"mat_mumps_icntl_7": 2} if dimension == 2 else {}
    return parameters | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200} | ordering


class LinearSolver:
    """A KSP, set up at once. It raises ConvergenceError on every rank if it fails."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        parameters: Parameters,
        prefix: str | None = None,
        configure: Callable[[PETSc.KSP], None] | None = None,
    ) -> None:
        self.matrix = matrix
        self.comm = matrix.comm.tompi4py()
        self.iterations = 0
        #: About the energy norm of the error that the last iterative solve left.
        self.remaining_error = 0.0
        self._solution, self._side = matrix.createVecs()
        self._ksp = PETSc.KSP().create(self.comm)
        self._ksp.setOperators(matrix)
        self._options = petsctools.OptionsManager(dict(parameters), prefix or f"stokes_apost_{next(_numbers)}_")
        with self._setting_up():
            if configure is not None:
                self._ksp.setOptionsPrefix(self._options.options_prefix)  # for the solvers that it nests
                configure(self._ksp)
            self._options.set_from_options(self._ksp)
        self.set_up()
        self._own_tolerance = self._ksp.getTolerances()[1]
        #: Whether a good guess saves work.
        self.iterates = self._ksp.getType() != "preonly"
        pc = self._ksp.getPC()
        #: The KSP and the PC in PETSc's words, as they are once all options have been applied.
        self.description = f"{self._ksp.getType()}, {pc.getType()}"
        if pc.getType() in ("cholesky", "lu"):
            self.description += f" ({pc.getFactorSolverType()})"

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if error.ierr == _ZERO_PIVOT:
                raise NotPositiveDefinite("the matrix is not positive definite") from None
            if is_out_of_memory(error):
                raise
            raise ConvergenceError(f"PETSc could not set up the solver: {error}") from error

    def set_up(self) -> None:
        """Call this again if the matrix's entries have changed. A factorisation keeps its symbolic part."""
        with self._setting_up(), self._running():
            self._ksp.setOperators(self.matrix)
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
        self._check_factor()

    @property
    def calls_python_smoother(self) -> bool:
        """Whether the PC is multigrid with a Python PC on its finest level. The user's options may have replaced it."""
        pc = self._ksp.getPC()
        return pc.getType() == "mg" and pc.getMGSmoother(pc.getMGLevels() - 1).getPC().getType() == "python"

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        with raising_afterwards(self.comm), self._options.inserted_options():
            try:
                yield
            except BaseException:
                if self._ksp.getPC().getType() == "mg":
                    self._ksp.incRef()  # once an error has passed through a cycle, freeing it would crash
                raise

    def _check_factor(self) -> None:
        pc = self._ksp.getPC()
        reason = pc.getFailedReason()
        indefinite = reason == PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
        if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":  # it goes on past negative pivots
            indefinite = indefinite or pc.getFactorMatrix().getMumpsInfog(12) > 0
        if anywhere(self.comm, indefinite):
            raise NotPositiveDefinite("the matrix is not positive definite")
        if anywhere(self.comm, reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            raise out_of_memory("factorising")

    def solve(self, side: np.ndarray, enough: float = 0.0) -> np.ndarray:
        """The solution for one right-hand side. An iteration in the energy norm may stop at an error of `enough`."""
        # PETSc's absolute tolerances would make the result depend on the units.
        scale = max(self.comm.allgather(float(abs(side).max(initial=0.0))))
        if scale == 0:
            self.remaining_error = 0.0
            return np.zeros_like(side)
        self._side.array[:] = side / scale
        if is_natural := self._ksp.getNormType() == PETSc.KSP.NormType.NATURAL:
            self._ksp.setTolerances(atol=max(enough / scale, self._own_tolerance))
        with self._running():
            self._ksp.solve(self._side, self._solution)
        self.iterations += self._ksp.getIterationNumber()
        if (reason := self._ksp.getConvergedReason()) < 0:
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            kind = NotPositiveDefinite if "INDEFINITE" in name else ConvergenceError
            raise kind(f"the linear solver stopped with {name} after {self._ksp.getIterationNumber()} iterations")
        self.remaining_error = self._ksp.getResidualNorm() * scale if is_natural else 0.0
        return self._solution.array_r * scale

    def destroy(self) -> None:
        """Free the factors and the matrix now: on several ranks the garbage collector would only queue them."""
        self._ksp.destroy()
        self.matrix.destroy()
