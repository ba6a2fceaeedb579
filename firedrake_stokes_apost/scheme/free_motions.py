"""The rigid motions that the conditions leave free: they strain nothing, and cross no boundary that is closed.

The load must do no work on them. Of all solutions, the one that is L²-orthogonal to them is returned.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import TensorFunctionSpace

from ..backend import reference_cell
from ..backend.parallel import anywhere, largest, total
from ..backend.spaces import function_of
from ..enclosure.pieces import Pieces
from ..exceptions import InputError
from ..meshes.periodic import periods
from .discretisation import Discretisation


def _text(vector: np.ndarray, scale: float = 1.0) -> str:
    return "(" + ", ".join(f"{c * scale + 0:.4g}" for c in np.round(vector / scale, 9)) + ")"


def _null_space(gram: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span it, and are the axes themselves where those do."""
    values, vectors = np.linalg.eigh(gram)
    null = vectors[:, values <= 1e-14 * max(values[-1], 1.0)]
    projector, rows = null @ null.T, []
    for _ in range(null.shape[1]):
        index = np.argmax(projector.diagonal() > 0.5 / len(gram))
        rows.append(projector[index] / math.sqrt(projector[index, index]))
        projector = projector - np.outer(rows[-1], rows[-1])
    return np.reshape(rows, (-1, len(gram)))


class FreeMotions:
    """A motion is a row: the velocity at the domain's centroid, and the angular velocity times the domain's extent."""

    def __init__(self, grid: Discretisation) -> None:
        self.grid, geometry, d = grid, grid.geometry, grid.dimension
        self.motions = np.zeros((0, d * (d + 1) // 2))
        if not anywhere(grid.comm, grid.boundary.wall):
            volume = total(grid.comm, geometry.volume)
            self._centre = grid.comm.allreduce(geometry.volume @ geometry.vertices.mean(axis=1)) / volume
            self.motions = _null_space(self._obstacles())
        self.count = len(self.motions)

    def _rigid(self, offsets: np.ndarray) -> np.ndarray:
        """The unit translations and turns, at these offsets from the centroid; indexed (..., motion, component)."""
        d, offsets = self.grid.dimension, offsets / self.grid.geometry.extent
        turns = offsets[..., None, ::-1] * [-1, 1] if d == 2 else np.cross(np.eye(3), offsets[..., None, :])
        return np.concatenate([np.broadcast_to(np.eye(d), (*offsets.shape, d)), turns], axis=-2)

    def _obstacles(self) -> np.ndarray:
        """The Gram matrix of all that a free motion must not do."""
        grid, d = self.grid, self.grid.dimension
        slip = Pieces.of_facets(grid.geometry, grid.boundary.slip)
        crossing = np.einsum("pcmi,pi->pcm", self._rigid(slip.corners - self._centre), slip.inward)
        gram = grid.comm.allreduce(np.einsum("pcm,pcn->mn", crossing, crossing)) / max(total(grid.comm, len(slip)), 1)
        turns = self._rigid(periods(grid.geometry))[:, d:]  # what a turn adds over one period
        gram[d:, d:] += np.einsum("pmi,pni->mn", turns, turns) + (not grid.viscosity.symmetric) * np.eye(len(gram) - d)
        return gram

    def at(self, points: np.ndarray) -> np.ndarray:
        """The free motions at `points`, indexed (..., motion, component)."""
        return self.motions @ self._rigid(points - self._centre)

    def in_dg(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Their values in vector DG, and the functionals that give a field's part of each; (motion, cell, node, i)."""
        geometry, d = self.grid.geometry, self.grid.dimension
        nodes = reference_cell.barycentric(self.grid.element("DG", degree).nodes()).T
        values = np.moveaxis(self.at(nodes @ geometry.vertices), 2, 0)
        modes = reference_cell.from_orthonormal(d, degree)
        moments = np.linalg.inv(modes.T @ modes) @ values * abs(geometry.determinant)[:, None, None]
        gram = self.grid.comm.allreduce(np.einsum("mcni,kcni->mk", values, moments))
        return values, np.tensordot(np.linalg.inv(gram), moments, 1)

    def _words(self, motion: np.ndarray) -> str:
        d, extent = self.grid.dimension, self.grid.geometry.extent
        drift, turn = motion[:d], motion[d:]
        if (rate := np.linalg.norm(turn)) < 1e-9:
            return f"a translation along {_text(drift / np.linalg.norm(drift))}"
        if d == 2:
            return f"a rotation about {_text(self._centre + extent * drift[::-1] * [-1, 1] / turn[0], extent)}"
        through = self._centre + extent * np.cross(turn, drift) / rate**2
        return f"a rotation about the axis along {_text(turn / rate)} through {_text(through, extent)}"

    def remarks(self) -> list[str]:
        if not self.count:
            return []
        *others, last = map(self._words, self.motions)
        return [
            f"the conditions leave {', '.join(others) + ' and ' * bool(others) + last} free. Such motion was removed:"
            " of all the solutions, this is the one with the least mean square speed"
        ]

    def _doubt(self) -> np.ndarray:
        """About how much of the load's work on each motion quadrature may have missed."""
        survey, d, doubt = self.grid.survey, self.grid.dimension, np.zeros(self.count)
        for parts, outputs in ((survey.force, slice(d)), (survey.boundary, slice(d, 2 * d))):
            if parts is not None:
                bound = np.where(parts.unbounded, abs(parts.known.centre), parts.miss(parts.degree))
                # Where the data are smooth, the bound is some thousand times too careful.
                missed = np.nan_to_num(bound * np.where(parts.rough, 1.0, 1e-3), posinf=0.0)[outputs]
                speeds = abs(self.at(parts.pieces.corners)).max(axis=1)
                doubt += np.einsum("ip,p,pmi->m", missed, parts.pieces.measure, speeds)
        return self.grid.comm.allreduce(doubt) / self.grid.viscosity.least

    def balanced(self, load: np.ndarray, degree: int) -> np.ndarray:
        """The load's moments on vector DG, without the work that quadrature leaves. More work than that is an error."""
        if not self.count:
            return load
        comm, (values, parts) = self.grid.comm, self.in_dg(degree)
        work = comm.allreduce((values * load).sum(axis=(1, 2, 3)))
        sizes = comm.allreduce(abs(values * load).sum(axis=(1, 2, 3)))
        allowed = 1e-10 * sizes + 1e-13 * total(comm, abs(load)) + self._doubt()
        for motion, excess, size, limit in zip(self.motions, work, sizes, allowed, strict=True):
            if abs(excess) > limit:
                turns = np.linalg.norm(motion[self.grid.dimension :]) > 1e-9
                net = excess * self.grid.viscosity.least * (self.grid.geometry.extent if turns else 1)
                raise InputError(
                    f"the conditions leave {self._words(motion)} free, and the load has a net"
                    f" {'torque' if turns else 'force'} of {net:.3g} that way, or {abs(excess) / size:.2g} of its size."
                    " So there is no steady flow. Balance the force and the tractions, or give a boundary a Velocity"
                )
        return load - np.tensordot(work, parts, 1)

    @cached_property
    def _in_velocity_element(self) -> tuple[np.ndarray, np.ndarray]:
        """`in_dg` for the scheme's own element, indexed (motion, owned dof)."""
        grid, element, geometry = self.grid, self.grid.velocity_element, self.grid.geometry
        values, parts = self.in_dg(grid.degree)
        pulled_back = values @ (geometry.inverse * geometry.determinant[:, None, None]).transpose(0, 2, 1)
        to_dofs = np.linalg.pinv(reference_cell.to_components(element, grid.degree).reshape(element.size, -1))
        dofs = [grid.nodes(element).mean(own.reshape(geometry.size, len(to_dofs)) @ to_dofs) for own in pulled_back]
        functionals = [grid.restrict(part, grid.degree, element) for part in parts]
        return np.array(dofs) * ~grid.constrained(element), np.array(functionals)

    def removed(self, velocity: np.ndarray) -> np.ndarray:
        """The dofs of `velocity` without its free part."""
        if not self.count:
            return velocity
        dofs, functionals = self._in_velocity_element
        return velocity - self.grid.comm.allreduce(functionals @ velocity) @ dofs

    def without_work(self, functional: np.ndarray) -> np.ndarray:
        """`removed` transposed: `functional`, changed to be zero on the free motions."""
        dofs, functionals = self._in_velocity_element
        return functional - self.grid.comm.allreduce(dofs @ functional) @ functionals

    def springs(self, u: Any, v: Any) -> ufl.Form:
        """One spring for each motion, on one component at the centre of a stiff cell.

        They make a matrix definite. Under a balanced load they carry no force, so they change no solution.
        """
        grid, geometry, d = self.grid, self.grid.geometry, self.grid.dimension
        stiffness = np.zeros((geometry.size, d))
        # Indexed (cell, component, motion): how far a spring there would be stretched, beyond those already placed.
        stretch = self.at(geometry.vertices.mean(axis=1)).swapaxes(1, 2) * np.sqrt(grid.viscosity.ratios)[:, None, None]
        for _ in range(self.count):
            sizes = np.linalg.norm(stretch, axis=2)
            top, owner = largest(grid.comm, sizes), None
            if top == sizes.max(initial=-1.0):
                owner = np.unravel_index(sizes.argmax(), sizes.shape)
            found = grid.comm.allgather(None if owner is None else stretch[owner] / max(top, 1e-300))
            rank = next(rank for rank, direction in enumerate(found) if direction is not None)
            if owner is not None and rank == grid.comm.rank:
                stiffness[owner] = grid.viscosity.ratios[owner[0]] / geometry.diameter[owner[0]] ** 2
            stretch = stretch - (stretch @ found[rank])[..., None] * found[rank]
        matrices = function_of(TensorFunctionSpace(grid.mesh, "DG", 0), stiffness[:, :, None] * np.eye(d))
        return ufl.inner(ufl.dot(matrices, u), v) * ufl.dx(degree=1)
