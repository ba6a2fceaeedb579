"""The rigid motions that the conditions leave free: they strain nothing, and cross no boundary that is closed.

The load must do no work on them. Of all solutions, the one that is L²-orthogonal to them is returned. On curved cells
they are not quite in the scheme's space, so there the test functions are orthogonal to them too.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, SpatialCoordinate, TensorFunctionSpace

from ..backend.spaces import function_of
from ..coefficients.reactions import Reaction
from ..elements import reference_cell
from ..elements.bernstein import lattice
from ..enclosure.pieces import Pieces
from ..exceptions import InputError
from ..meshes.curved.maps import cofactors
from ..meshes.periodic import periods
from ..parallel.collectives import anywhere, largest, total
from ..warnings import Diagnostic, FreeMotion
from .discretisation import Discretisation
from .divergence import Divergence


def _null_space(gram: np.ndarray, slack: float) -> np.ndarray:
    """Orthonormal rows that span the null space of `gram`. If coordinate axes span it, they are the rows."""
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values <= max(1e-14, slack**2) * max(values[-1], 1.0)]
    projector = null @ null.T
    rows = []
    for _ in range(null.shape[1]):
        index = np.argmax(projector.diagonal() > 0.5 / len(gram))
        rows.append(projector[index] / math.sqrt(projector[index, index]))
        projector = projector - np.outer(rows[-1], rows[-1])
    return np.reshape(rows, (-1, len(gram)))


class FreeMotions:
    """A motion is a row: the velocity at the domain's centroid, and the angular velocity times the domain's extent."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, geometry, d = discrete, discrete.geometry, discrete.dimension
        self.motions = np.zeros((0, d * (d + 1) // 2))
        if not anywhere(discrete.comm, discrete.boundary.wall):
            #: How far a curved slip wall's normal may be off.
            self._slack = (
                min(2 * discrete.boundary.gaps.kink(discrete.boundary.slip), 0.03) if geometry.order > 1 else 0.0
            )
            volume = total(discrete.comm, geometry.volume)
            self._centre = discrete.comm.allreduce(geometry.volume @ geometry.vertices.mean(axis=1)) / volume
            self.motions = _null_space(self._obstacles(), self._slack)
            for reaction in discrete.reactions.each:
                self.motions = self._left_free_by(reaction)
        self.count = len(self.motions)
        if self.count and discrete.boundary.flow_rate_ports:
            raise InputError(
                f"the walls leave {self._words(self.motions[0])} free, so no pressure sets the flow rate."
                " Give that boundary a Velocity instead"
            )

    def _rigid(self, offsets: np.ndarray) -> np.ndarray:
        """The unit translations and turns, at these offsets from the centroid; indexed (..., motion, component)."""
        d = self.discrete.dimension
        offsets = offsets / self.discrete.geometry.extent
        turns = offsets[..., None, ::-1] * [-1, 1] if d == 2 else np.cross(np.eye(3), offsets[..., None, :])
        return np.concatenate([np.broadcast_to(np.eye(d), (*offsets.shape, d)), turns], axis=-2)

    def _obstacles(self) -> np.ndarray:
        """The Gram matrix of all that a free motion must not do."""
        discrete, d = self.discrete, self.discrete.dimension
        slip = Pieces.of_facets(discrete.geometry, discrete.boundary.slip)
        points = lattice(d, discrete.geometry.order)[0]
        where = discrete.geometry.maps[slip.cell].at(points @ slip.barycentric)
        normals = discrete.geometry.normals(discrete.boundary.slip, points)
        crossing = np.einsum("pcmi,pci->pcm", self._rigid(where - self._centre), normals)
        shares = slip.measure / (len(points) * total(discrete.comm, slip.measure) or 1.0)
        gram = discrete.comm.allreduce(np.einsum("p,pcm,pcn->mn", shares, crossing, crossing))
        port = Pieces.of_facets(discrete.geometry, discrete.boundary.port)
        along = self._rigid(discrete.geometry.maps[port.cell].at(points @ port.barycentric) - self._centre)
        normals = discrete.geometry.normals(discrete.boundary.port, points)[:, :, None]
        along -= (along * normals).sum(axis=3, keepdims=True) * normals
        shares = port.measure / (len(points) * total(discrete.comm, port.measure) or 1.0)
        gram += discrete.comm.allreduce(np.einsum("p,pcmi,pcni->mn", shares, along, along))
        turns = self._rigid(periods(discrete.geometry))[:, d:]  # what a turn adds over one period
        gram[d:, d:] += np.einsum("pmi,pni->mn", turns, turns) + (not discrete.viscosity.symmetric) * np.eye(
            len(gram) - d
        )
        return gram

    def _left_free_by(self, reaction: Reaction) -> np.ndarray:
        """The motions that are still free once this term resists some. However weak it is, it holds those."""
        if not len(self.motions):
            return self.motions
        works = reaction.work_between(lambda points: self._rigid(points - self._centre))
        return _null_space(self.motions @ works @ self.motions.T / (works.trace() or 1.0), 0.0) @ self.motions

    def at(self, points: np.ndarray) -> np.ndarray:
        """The free motions at `points`, indexed (..., motion, component)."""
        return self.motions @ self._rigid(points - self._centre)

    def in_ufl(self) -> list[Any]:
        """The free motions."""
        d, extent = self.discrete.dimension, self.discrete.geometry.extent
        slopes = (self.at(self._centre + extent * np.eye(d)) - (drifts := self.motions[:, :d])) / extent
        offset = SpatialCoordinate(self.discrete.mesh) - Constant(self._centre)
        return [Constant(drifts[m]) + ufl.dot(offset, Constant(slopes[:, m].copy())) for m in range(self.count)]

    def _in_dg(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """The motions in vector DG, and the functionals that give a field's part of each.

        Both are indexed (motion, cell, node, component).
        """
        geometry = self.discrete.geometry
        element = self.discrete.spaces.element("DG", degree)
        curved = self.discrete.geometry.curved
        values = np.moveaxis(self.at(reference_cell.barycentric(element.nodes()).T @ geometry.vertices), 2, 0)
        modes = reference_cell.from_orthonormal(element.dimension, degree)
        moments = np.linalg.inv(modes.T @ modes) @ values
        if curved.any():
            points, weights = reference_cell.quadrature(element.dimension, 2 * degree + 2 * geometry.order)
            maps = geometry.maps[curved]
            where = reference_cell.barycentric(points).T
            basis = element.values(points)
            motions, gradient = self.at(maps.at(where)), maps.gradient(where)  # (cell, point, motion or i, i or j)
            moments[:, curved] = np.einsum("nq,cqmi->mcni", basis * weights, motions @ gradient)
            pulled_back = motions @ cofactors(gradient).swapaxes(2, 3)
            values[:, curved] = np.einsum("nq,cqmi->mcni", modes.T @ modes @ (basis * weights), pulled_back)
        moments *= abs(geometry.determinant)[:, None, None]
        gram = self.discrete.comm.allreduce(np.einsum("mcni,kcni->mk", values, moments))
        return values, np.tensordot(np.linalg.inv(gram), moments, 1)

    def _words(self, motion: np.ndarray) -> str:
        d, extent = self.discrete.dimension, self.discrete.geometry.extent
        drift = motion[:d]
        turn = motion[d:]
        digits = int(-math.log10(max(self._slack, 1e-9)))

        def text(vector: np.ndarray, scale: float = 1.0) -> str:
            return "(" + ", ".join(f"{c + 0:.4g}" for c in np.where(abs(vector) > scale / 10**digits, vector, 0)) + ")"

        if not self._turns(motion):
            return f"a translation along {text(drift / np.linalg.norm(drift))}"
        if d == 2:
            return f"a rotation about {text(self._centre + extent * drift[::-1] * [-1, 1] / turn[0], extent)}"
        through = self._centre + extent * np.cross(turn, drift) / (turn @ turn)
        return f"a rotation about the axis along {text(turn / np.linalg.norm(turn))} through {text(through, extent)}"

    def _turns(self, motion: np.ndarray) -> bool:
        return bool(np.linalg.norm(motion[self.discrete.dimension :]) > max(self._slack, 1e-9))

    @property
    def can_turn(self) -> bool:
        """Whether some free motion is no translation."""
        return any(map(self._turns, self.motions))

    def warnings(self) -> list[Diagnostic]:
        if not self.count:
            return []
        *others, last = map(self._words, self.motions)
        motions = f"{', '.join(others)} and {last}" if others else last
        return [
            FreeMotion.about(
                f"{self.count} of the rigid motions",
                f"the conditions leave {motions} free. Such motion was removed:"
                " of all the solutions, this is the one with the least mean square speed",
            )
        ]

    def _missed_work(self) -> np.ndarray:
        """About how much of the load's work on each motion quadrature may have missed."""
        plan = self.discrete.quadrature
        d = self.discrete.dimension
        work = np.zeros(self.count)
        for parts, outputs in ((plan.force, slice(d)), (plan.boundary, slice(d, 2 * d))):
            if parts is not None:
                bound = np.where(parts.unbounded, abs(parts.known.centre), parts.miss(parts.degree))
                # Where the data are smooth, the bound is some thousand times too careful.
                missed = np.nan_to_num(bound * np.where(parts.rough, 1.0, 1e-3), posinf=0.0)[outputs]
                speeds = abs(self.at(parts.pieces.corners)).max(axis=1)
                work += np.einsum("ip,p,pmi->m", missed, parts.pieces.measure, speeds)
        return self.discrete.comm.allreduce(work) / self.discrete.viscosity.least

    def balanced(self, load: np.ndarray, degree: int, work_on: Callable[[Any], float]) -> np.ndarray:
        """The load's moments on vector DG, without the work that quadrature leaves. More work than that is an error.

        `work_on` gives the load's work on any field.
        """
        if not self.count:
            return load
        discrete = self.discrete
        values, parts = self._in_dg(degree)
        is_curved = self.discrete.geometry.order > 1
        work = (
            list(map(work_on, self.in_ufl())) if is_curved else discrete.comm.allreduce((values * load).sum((1, 2, 3)))
        )
        sizes = discrete.comm.allreduce(abs(values * load).sum(axis=(1, 2, 3)))
        share = 1e-10 + (discrete.boundary.gaps.flux_share + self._slack**2 if is_curved else 0.0)
        allowed = share * sizes + 1e-13 * total(discrete.comm, abs(load)) + self._missed_work()
        for motion, excess, size, limit in zip(self.motions, work, sizes, allowed, strict=True):
            if abs(excess) > limit:
                turns = self._turns(motion)
                net = excess * discrete.viscosity.least * (discrete.geometry.extent if turns else 1)
                raise InputError(
                    f"the conditions leave {self._words(motion)} free, and the load has a net"
                    f" {'torque' if turns else 'force'} of {net:.3g} that way, or {abs(excess) / size:.2g} of its size."
                    " So there is no steady flow. Balance the force and the tractions, or give a boundary a Velocity"
                )
        # On curved cells a pressure would seem to do work. The solver balances what is left without it.
        return load if is_curved else load - np.tensordot(work, parts, 1)

    @cached_property
    def _in_velocity_element(self) -> tuple[np.ndarray, np.ndarray]:
        """`_in_dg` for the scheme's own element, indexed (motion, owned dof)."""
        discrete, element = self.discrete, self.discrete.spaces.velocity_element
        values, parts = self._in_dg(discrete.degree)
        dofs = np.array([discrete.spaces.to_piola(own) for own in values]) * ~discrete.constrained(element)
        functionals = np.array([discrete.spaces.restrict(part, discrete.degree, element) for part in parts])
        if discrete.geometry.order > 1:
            dofs = np.array(list(map(Divergence(discrete, element).lift, dofs)))
            dofs = np.linalg.solve(discrete.comm.allreduce(dofs @ functionals.T), dofs)
        return dofs, functionals

    def removed(self, velocity: np.ndarray) -> np.ndarray:
        """The dofs of `velocity` without its free part."""
        if not self.count:
            return velocity
        dofs, functionals = self._in_velocity_element
        return velocity - self.discrete.comm.allreduce(functionals @ velocity) @ dofs

    def without_work(self, functional: np.ndarray) -> np.ndarray:
        """`removed` transposed: `functional`, changed to be zero on the free motions."""
        if not self.count:
            return functional
        dofs, functionals = self._in_velocity_element
        return functional - self.discrete.comm.allreduce(dofs @ functional) @ functionals

    def springs(self, u: Any, v: Any) -> ufl.Form:
        """One spring for each motion, on one component at the centre of a stiff cell.

        They make a matrix definite. Under a balanced load they carry no force, so they change no solution.
        """
        discrete, geometry, d = self.discrete, self.discrete.geometry, self.discrete.dimension
        stiffness = np.zeros((geometry.size, d))
        # Indexed (cell, component, motion): how far a spring there would be stretched, beyond those already placed.
        stretch = (
            self.at(geometry.vertices.mean(axis=1)).swapaxes(1, 2) * np.sqrt(discrete.viscosity.ratios)[:, None, None]
        )
        for _ in range(self.count):
            sizes = np.linalg.norm(stretch, axis=2)
            top = largest(discrete.comm, sizes)
            owner = None
            if top == sizes.max(initial=-1.0):
                owner = np.unravel_index(sizes.argmax(), sizes.shape)
            found = discrete.comm.allgather(None if owner is None else stretch[owner] / max(top, 1e-300))
            rank = next(rank for rank, direction in enumerate(found) if direction is not None)
            if owner is not None and rank == discrete.comm.rank:
                stiffness[owner] = discrete.viscosity.ratios[owner[0]] / geometry.diameter[owner[0]] ** 2
            stretch = stretch - (stretch @ found[rank])[..., None] * found[rank]
        matrices = function_of(TensorFunctionSpace(discrete.mesh, "DG", 0), stiffness[:, :, None] * np.eye(d))
        return ufl.inner(ufl.dot(matrices, u), v) * ufl.dx(degree=1)
