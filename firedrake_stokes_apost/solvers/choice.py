"""Picks a solver, and falls back on the next when one does not apply or cannot reach the answer."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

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
from .direct.stream import NotApplicable, StreamFunction
from .factors import Factors
from .iteration import Corrector, Result
from .memory import available_bytes
from .multigrid.cycle import COARSE_CELLS, Multigrid
from .options import Options

#: In 3D, a direct solve of this size is slower than multigrid.
_SLOW_BYTES = 8e9
#: From this size, the hybrid's smaller factors pay for the iterations they need; with MUMPS, only from this degree.
HYBRID_BYTES, HYBRID_DEGREE = 3e7, 4
#: The aspect ratio from which flat cells may be why a solver fails.
_FLAT = {"direct": 100, "multigrid": 10}
#: A domain is thin if its extent times its surface is this many times its volume. A cube has 6.
_THIN = 50
#: The augmentation that single precision can bear.
_SINGLE_GAMMA = 1e4
#: About how fast a direct solve of a few seconds fills its memory.
_BYTES_A_SECOND = 2e8
#: About where a factor has more entries than 32-bit indices can count.
_INDEXABLE_BYTES = 30e9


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


def _needs_multigrid(discrete: Discretisation) -> bool:
    needed, available = (
        direct_bytes(discrete.geometry.cell_count, discrete.degree, discrete.dimension),
        available_bytes(discrete.comm),
    )
    if discrete.comm.size == 1 and PETSc.IntType().itemsize == 4:
        available = min(available, _INDEXABLE_BYTES)
    return needed > 0.8 * available or discrete.dimension == 3 and needed > _SLOW_BYTES


def _is_bulky(geometry: Geometry) -> bool:
    """In a thin domain the pressure takes many solves, and with the hybrid each of them is an iteration of its own."""
    area = total(geometry.comm, geometry.facet_area[geometry.on_boundary])
    return geometry.extent * area < _THIN * total(geometry.comm, geometry.volume)


def _direct_methods(system: System, divergence: Divergence, options: Options) -> list[Callable[..., Corrector]]:
    """The quickest first. Very flat cells can leave it too few digits."""
    discrete, hybrid = system.discrete, dataclasses.replace(options, hybrid=True)
    is_large = direct_bytes(discrete.geometry.cell_count, discrete.degree, discrete.dimension) > HYBRID_BYTES
    is_high, is_alone = discrete.degree >= HYBRID_DEGREE, discrete.comm.size == 1
    may = options.untouched and system.is_on_arrays and is_large and (is_high or is_alone)
    is_bulky, is_plane = may and _is_bulky(discrete.geometry), discrete.dimension == 2
    stream, augmented = partial(StreamFunction, system), partial(AugmentedLagrangian, system, divergence)
    single = dataclasses.replace(hybrid, single=True)
    methods: list[tuple[bool, Callable[..., Corrector]]] = [
        (is_plane and may, partial(stream, hybrid)),
        (is_plane, partial(stream, options)),
        (is_bulky and is_alone and not is_plane, partial(augmented, single, gamma=_SINGLE_GAMMA)),
        (is_bulky or may and is_high, partial(augmented, hybrid)),
        (True, partial(augmented, options)),
        (True, partial(augmented, options, gamma=1e1)),
    ]
    return [method for applies, method in methods if applies]


def choose(discrete: Discretisation, solver: str) -> str:
    """Settle "auto", before anything large is allocated."""
    # A small first mesh is its own coarse level. So an adaptive run can ask for multigrid from the start.
    is_coarse = parent_of(discrete.mesh) is None and discrete.geometry.cell_count <= COARSE_CELLS[discrete.dimension]
    if solver == "auto" or solver == "multigrid" and is_coarse:
        return "multigrid" if _needs_multigrid(discrete) else "direct"
    return solver


def _advice(geometry: Geometry, solver: str) -> str:
    if geometry.aspect < _FLAT[solver]:
        return ""
    remedy = (
        'multigrid needs well-shaped ones, so try solver="direct"' if solver == "multigrid" else "use less flat ones"
    )
    return f". The cells are up to {geometry.aspect:.0f} times as long as they are thick; {remedy}"


def solve_velocity(
    system: System, divergence: Divergence, solver: str, options: Options, times: dict[str, float]
) -> tuple[Result, Factors]:
    """The checked velocity, and what found it. The caller must release that."""
    discrete = system.discrete
    methods: list[Callable[..., Corrector]] = [partial(Multigrid, system, divergence, options)]
    if solver == "direct":
        size = direct_bytes(cells := discrete.geometry.cell_count, discrete.degree, discrete.dimension)
        announce(f"assembling and factorising on {cells} cells, in about {size / 1e9:.2g} GB", size / _BYTES_A_SECOND)
        methods = _direct_methods(system, divergence, options)
    failure = ConvergenceError()
    for method in methods:
        corrector = None
        try:
            factors = Factors(system, divergence, corrector := method(times))
            with stage("iterate", times):
                result, corrector = factors.solve(system), None
            return result, factors
        except NotApplicable:
            continue
        except NotPositiveDefinite:
            cause = "the cells may be too flat for double precision"
            if system.penalty is not None:
                cause = (
                    f"the penalty {system.penalty:g} is too small for this mesh; raise it, or leave it to the default"
                )
            failure = ConvergenceError(f"the matrix is not positive definite: {cause}")
        except OutOfMemory:  # the later methods need more
            raise
        except ConvergenceError as error:
            failure = ConvergenceError(f"{error}{_advice(discrete.geometry, solver)}")
        finally:
            if corrector is not None:
                corrector.solver.destroy()
    raise failure
