"""The two ways to solve a positive definite system by a factorisation: of its own matrix, or of the hybrid's."""

from collections.abc import Callable, Sequence

from ...elements.reference_cell import Element
from ...forms.assembly import Assembler
from ...linalg.ksp import LinearSolver, cholesky_parameters
from ...parallel.progress import stage
from ...scheme.system import System
from ..iteration import SystemSolver
from ..matrix import Unknowns, assemble_matrix, fill_matrix
from ..options import Options
from .hybrid import HybridSolver


def direct_solver(
    system: System,
    form: Callable[[], Sequence[Assembler]],
    element: Element,
    unknowns: Unknowns,
    gamma: float,
    options: Options,
    times: dict[str, float],
) -> tuple[SystemSolver, Unknowns]:
    """Return a solver for the matrix of `assemble_matrix`, and the `unknowns` in that solver's order."""
    discrete = system.discrete
    if options.hybrid:
        return HybridSolver(system, element, unknowns, gamma, options.single, times), unknowns
    with stage("spaces", times):
        unknowns = unknowns.for_cholesky(discrete, element)
    with stage("matrix", times):
        matrix = assemble_matrix(system, form, element, unknowns, options.untouched, gamma)
    with stage("factor", times):
        parameters = options.over(cholesky_parameters(discrete.comm, discrete.dimension, ordered=True))
        return LinearSolver(matrix, parameters, options.prefix), unknowns


def refactorise(
    solver: SystemSolver,
    system: System,
    form: Callable[[], Sequence[Assembler]],
    element: Element,
    unknowns: Unknowns,
    gamma: float,
    times: dict[str, float],
) -> bool:
    """Give what `direct_solver` returned another operator, in the same ordering. The hybrid takes none."""
    if not isinstance(solver, LinearSolver):
        return False
    with stage("matrix", times):
        fill_matrix(solver.matrix, system, form, element, unknowns, gamma)
    with stage("factor", times):
        solver.set_up()
    return True
