"""In 2D every divergence-free correction is the curl of a continuous stream function: the smallest system."""

import math
from functools import partial

import numpy as np
import ufl
from firedrake import TestFunction, TrialFunction

from ...elements import reference_cell
from ...elements.reference_cell import Element
from ...forms.assembly import Assembler
from ...parallel.collectives import smallest, total
from ...parallel.distributed import Gather, components, global_range
from ...parallel.progress import stage
from ...scheme.discretisation import Discretisation
from ...scheme.divergence import Divergence
from ...scheme.embedding import Transfer
from ...scheme.system import System
from ..matrix import Unknowns
from ..options import Options
from .factorisation import direct_solver, refactorise


def stream_unknowns(discrete: Discretisation, element: Element, closed: np.ndarray) -> Unknowns:
    """A stream function is constant along each connected stretch of `closed` facets, and zero on the first.

    If thin walls cut the fluid into pieces, each piece has its first.
    """
    nodes = discrete.spaces.nodes(element)
    comm = discrete.comm
    cells, facets = np.nonzero(closed)
    on_closed = nodes.indices[cells[:, None], element.facet_dofs()[facets]]
    links = np.stack(np.broadcast_arrays(on_closed[:, :1], on_closed), axis=-1).reshape(-1, 2)
    stretch = components(comm, nodes.size, links)
    own = global_range(comm, nodes.size)
    stretches = Gather(comm, nodes.size, on_closed[:, 0]).read(stretch)
    pieces = discrete.geometry.pieces[cells]
    grounded = np.isin(
        stretch, [smallest(comm, stretches[pieces == piece]) for piece in discrete.geometry.piece_numbers]
    )
    leaders = Unknowns.of(comm, (stretch == own) & ~grounded)
    return Unknowns(Gather(comm, nodes.size, stretch).read(leaders.numbers), leaders.size)


def _form(system: System, element: Element) -> list[Assembler]:
    space = system.discrete.spaces.space(element)
    u, v = (ufl.as_vector([psi.dx(1), -psi.dx(0)]) for psi in (TrialFunction(space), TestFunction(space)))
    return [system.operator.assembler(system.matrix_form(u, v))]


class NotApplicable(Exception):
    """Some divergence-free corrections have no single-valued stream function."""


class StreamFunction:
    """Corrects a divergence-free velocity by the curl of a stream function, with a Cholesky factorisation.

    The system is of fourth order and loses digits; the residual, taken on the velocity, does not.
    """

    name = "stream-function"

    def __init__(self, system: System, options: Options, times: dict[str, float]) -> None:
        discrete = system.discrete
        self._comm = discrete.comm
        element = self._element = discrete.spaces.element("CG", discrete.degree + 1)
        with stage("spaces", times):
            unknowns = stream_unknowns(discrete, element, discrete.boundary.closed)
            # Compare the stream functions with the divergence-free velocities in number. A net flow between two
            # separate parts of the boundary has no stream function.
            pressures = discrete.geometry.cell_count - (not discrete.boundary.has_open)
            if (
                total(discrete.comm, unknowns.size)
                != total(discrete.comm, ~discrete.constrained(system.element)) - pressures
            ):
                raise NotApplicable("some divergence-free velocities have no single-valued stream function")
            self._curl = Transfer(
                discrete.spaces.nodes(element),
                discrete.spaces.nodes(system.element),
                reference_cell.curl(discrete.degree),
            )
        self.solver, unknowns = direct_solver(
            system, partial(_form, system, element), element, unknowns, 0, options, times
        )
        self._numbering = unknowns
        self._free = unknowns.numbers >= 0
        self._unknowns = unknowns.gather(discrete.comm)

    def renew(self, system: System, divergence: Divergence, times: dict[str, float]) -> bool:
        form = partial(_form, system, self._element)
        return refactorise(self.solver, system, form, self._element, self._numbering, 0, times)

    def start(self, load: np.ndarray, action: np.ndarray | None) -> None:
        # Restricting the load once, apart from the rest, keeps the pressure's round-off out of the iteration.
        self._load = self._restrict(load)

    def _restrict(self, functional: np.ndarray) -> np.ndarray:
        return self._unknowns.add(self._curl.transpose(functional)[self._free])

    def _velocity(self, solution: np.ndarray) -> np.ndarray:
        psi = np.zeros(len(self._free))
        psi[self._free] = self._unknowns.read(solution)
        # Differences within a cell keep the round-off in the divergence small, even where ψ is large.
        local = self._curl.source.read(psi)
        return self._curl.target.mean((local - local[:, :1]) @ self._curl.matrix)

    def correct(self, velocity: np.ndarray, action: np.ndarray, enough: float) -> tuple[np.ndarray, float]:
        """The correction to `velocity`, given a(velocity, ·), and its energy norm. An error of `enough` may be left."""
        residual = self._load - self._restrict(action)
        solution = self.solver.solve(residual, enough)
        return self._velocity(solution), math.sqrt(abs(total(self._comm, solution * residual)))
