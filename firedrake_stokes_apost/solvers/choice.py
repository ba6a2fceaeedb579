"""Picks a solver, and falls back on the next when one does not apply or cannot reach the answer."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from firedrake.petsc import PETSc

from ..linalg.ksp import NotPositiveDefinite
from ..meshes.geometry import Geometry
from ..meshes.lineage import parent_of
from ..parallel.address_space import OutOfMemory
from ..parallel.collectives import total
from ..parallel.progress import announce, stage
from ..scheme.discretisation import Discretisation
from ..scheme.divergence import Divergence
from ..scheme.system import System
from .augmented import AugmentedLagrangian
from .direct.cellwise import uses_own_cholesky
from .direct.stream import NotApplicable, StreamFunction
from .factors import Factors
from .iteration import Corrector, Result
from .memory import available_bytes
from .multigrid.cycle import COARSE_CELLS, Multigrid
from .options import Options

#: In 3D, a direct solve of this size is slower than multigrid.
_SLOW_BYTES = 8e9
#: From this size, the hybrid's smaller factors pay for the iterations that they need (`BENCHMARKS=factor`).
HYBRID_BYTES = 3e7
#: On several ranks, and in a thin domain, they pay only from this degree.
HYBRID_DEGREE = 4
#: The aspect ratio from which flat cells may be why a solver fails.
_FLAT = {"direct": 100, "multigrid": 10}
#: A domain is thin if its extent times its surface is this many times its volume. A cube has 6.
_THIN = 50
#: The augmentation that single precision can bear.
_SINGLE_GAMMA = 1e4
#: The augmentation of the last resort, which takes the most steps and loses the fewest digits.
_WEAK_GAMMA = 1e1
#: About how fast a direct solve of a few seconds fills its memory.
_BYTES_A_SECOND = 2e8
#: About where a factor has more entries than 32-bit indices can count.
_INDEXABLE_BYTES = 30e9


class Attempt(NamedTuple):
    """A method that would have come before the one that found the velocity."""

    method: str
    #: True if it ran and failed, False if it did not apply.
    failed: bool
    reason: str


@dataclass(frozen=True)
class _Method:
    name: str
    make: Callable[[dict[str, float]], Corrector]
    #: Why it does not apply, if that is known beforehand.
    obstacle: str | None = None


def direct_bytes(cells: float, p: int, dimension: int) -> float:
    """The memory of a direct solve on a bulky domain: nested dissection's growth, fitted on squares and cubes."""
    if dimension == 2:
        return 90 * cells * (p + 1) ** 3 * (1 + math.log2(cells) / 2)
    return 120 * ((p + 1) * (p + 2)) ** 2 * cells ** (4 / 3)


def multigrid_bytes(cells: float, degree: int, dimension: int) -> float:
    """The memory of multigrid, most of it the smoother's; fitted at p = 2 on squares and cubes."""
    return cells * (500 * (degree + 1) ** 3.3 if dimension == 2 else 1400 * ((degree + 1) * (degree + 2)) ** 2)


def least_bytes(cells: float, degree: int, dimension: int, solver: str) -> float:
    """The memory that `solver` needs."""
    direct = direct_bytes(cells, degree, dimension)
    if solver == "guaranteed":  # the bound, which factorises whatever the solver
        return 1.5 * direct
    return direct if solver == "direct" else min(direct, multigrid_bytes(cells, degree, dimension))


def _too_large_to_factorise(discrete: Discretisation) -> str | None:
    needed = direct_bytes(discrete.geometry.cell_count, discrete.degree, discrete.dimension)
    available = available_bytes(discrete.comm)
    need = f"it would take about {needed / 1e9:.2g} GB"
    if needed > 0.8 * available:
        return f"{need}, which is over 80% of the {available / 1e9:.2g} GB that can be used"
    if discrete.comm.size == 1 and PETSc.IntType().itemsize == 4 and needed > 0.8 * _INDEXABLE_BYTES:
        return f"{need}, which is too much for PETSc's 32-bit indices"
    return None


def _too_slow_to_factorise(discrete: Discretisation) -> str | None:
    needed = direct_bytes(discrete.geometry.cell_count, discrete.degree, discrete.dimension)
    if discrete.dimension == 2 or needed <= _SLOW_BYTES or discrete.geometry.aspect >= _FLAT["multigrid"]:
        return None
    return f"it would take about {needed / 1e9:.2g} GB, and at that size multigrid is faster"


def _is_bulky(geometry: Geometry) -> bool:
    """Whether the domain is not thin. In a thin one the pressure takes many solves, and each hybrid one iterates."""
    area = total(geometry.comm, geometry.facet_area[geometry.on_boundary])
    return geometry.extent * area < _THIN * total(geometry.comm, geometry.volume)


def _against_hybrid(system: System, options: Options) -> str | None:
    """Why the hybrid preconditioner does not apply, if it does not."""
    discrete = system.discrete
    if not options.untouched:
        return "options for PETSc were given, and they are for the scheme's own matrix"
    if not system.is_on_arrays:
        return "it needs the Laplacian with one viscosity, straight cells, no further terms and no free motion"
    if options.is_reused and discrete.dimension == 2:
        return "each of its solves iterates, and a Solver's factors are for many"
    if direct_bytes(discrete.geometry.cell_count, discrete.degree, discrete.dimension) <= HYBRID_BYTES:
        return "the problem is too small for it to be faster"
    if discrete.comm.size > 1 and discrete.degree < HYBRID_DEGREE:
        return f"on several ranks it is faster only from degree {HYBRID_DEGREE}"
    return None


def _direct_methods(system: System, divergence: Divergence, options: Options) -> list[_Method]:
    """The direct methods, the quickest first. The later ones lose fewer digits on very flat cells."""
    discrete = system.discrete
    hybrid = dataclasses.replace(options, hybrid=True)
    no_hybrid = _against_hybrid(system, options)
    thin = None if no_hybrid or _is_bulky(discrete.geometry) else "in so thin a domain it would be slower"
    stream = partial(StreamFunction, system)
    augmented = partial(AugmentedLagrangian, system, divergence)
    if discrete.dimension == 2:
        quickest = [
            _Method("stream-function, hybrid", partial(stream, hybrid), no_hybrid),
            _Method("stream-function", partial(stream, options)),
        ]
    else:
        single = partial(augmented, dataclasses.replace(hybrid, single=True), gamma=_SINGLE_GAMMA)
        no_single = (
            None if uses_own_cholesky(discrete.geometry) else "it needs one rank, and a BLAS with 32-bit integers"
        )
        quickest = [_Method("augmented-lagrangian, hybrid, single precision", single, no_hybrid or thin or no_single)]
    too_thin = thin if discrete.degree < HYBRID_DEGREE else None
    return [
        *quickest,
        _Method("augmented-lagrangian, hybrid", partial(augmented, hybrid), no_hybrid or too_thin),
        _Method("augmented-lagrangian", partial(augmented, options)),
        _Method("augmented-lagrangian, weak augmentation", partial(augmented, options, gamma=_WEAK_GAMMA)),
    ]


def choose(discrete: Discretisation, solver: str) -> tuple[list[str], list[Attempt]]:
    """Which of "direct" and "multigrid" to try, in order; and why the other was passed over, if it came first.

    This is settled before anything large is allocated.
    """
    # A small first mesh is its own coarse level. So an adaptive run can ask for multigrid from the start.
    is_coarse = parent_of(discrete.mesh) is None and discrete.geometry.cell_count <= COARSE_CELLS[discrete.dimension]
    if solver == "direct" or solver == "multigrid" and not is_coarse:
        return [solver], []
    if reason := _too_large_to_factorise(discrete):
        return ["multigrid"], [Attempt("direct", False, reason)]
    if reason := _too_slow_to_factorise(discrete):
        return ["multigrid", "direct"], [Attempt("direct", False, reason)]
    if solver == "multigrid":
        return ["direct"], [Attempt("multigrid", False, "the mesh is small enough to be its own coarsest level")]
    return ["direct"], []


def _methods(system: System, divergence: Divergence, solvers: Sequence[str], options: Options) -> Iterator[_Method]:
    discrete = system.discrete
    for solver in solvers:
        if solver == "multigrid":
            yield _Method("multigrid", partial(Multigrid, system, divergence, options))
            continue
        size = direct_bytes(cells := discrete.geometry.cell_count, discrete.degree, discrete.dimension)
        announce(f"assembling and factorising on {cells} cells, in about {size / 1e9:.2g} GB", size / _BYTES_A_SECOND)
        yield from _direct_methods(system, divergence, options)


def _advice(geometry: Geometry, solver: str) -> str:
    if geometry.aspect < _FLAT[solver]:
        return ""
    remedy = 'try solver="direct"' if solver == "multigrid" else "use less flat ones"
    return f". The cells are up to {geometry.aspect:.0f} times as long as they are thick; {remedy}"


class Solved(NamedTuple):
    """The checked velocity, and what found it. The caller must release the `factors`."""

    result: Result
    factors: Factors
    method: str
    attempts: list[Attempt]


def solve_velocity(
    system: System,
    divergence: Divergence,
    solvers: Sequence[str],
    options: Options,
    times: dict[str, float],
    guess: np.ndarray | None = None,
) -> Solved:
    """Try the methods of the `solvers` that `choose` gave, in turn. If all fail, raise the last one's error."""
    discrete = system.discrete
    attempts: list[Attempt] = []
    failure = ""
    for method in _methods(system, divergence, solvers, options):
        if method.obstacle:
            attempts.append(Attempt(method.name, False, method.obstacle))
            continue
        corrector = None
        try:
            factors = Factors(system, divergence, corrector := method.make(times))
            with stage("iterate", times):
                result = factors.solve(system, guess=guess)
            corrector = None  # it now belongs to the caller
            return Solved(result, factors, method.name, attempts)
        except NotApplicable as error:
            attempts.append(Attempt(method.name, False, str(error)))
        except NotPositiveDefinite as error:
            attempts.append(Attempt(method.name, True, str(error)))
            cause = "the cells may be too flat for double precision"
            if system.penalty is not None:
                cause = (
                    f"the penalty {system.penalty:g} is too small for this mesh; raise it, or leave it to the default"
                )
            failure = f"the matrix is not positive definite: {cause}"
        except OutOfMemory:  # the later methods need more
            raise
        except ConvergenceError as error:
            attempts.append(Attempt(method.name, True, str(error)))
            failure = f"{error}{_advice(discrete.geometry, solvers[-1])}"
        finally:
            if corrector is not None:
                corrector.solver.destroy()
    raise ConvergenceError(failure)
