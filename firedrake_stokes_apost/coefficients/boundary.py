"""A problem's boundary conditions, laid on the facets of one mesh."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..exceptions import InputError
from ..meshes.curved.gaps import Gaps
from ..meshes.geometry import Geometry, centroids, thin_walls
from ..meshes.tags import BoundaryTags
from ..parallel.collectives import anywhere, first_point, warn
from ..problem.conditions import REST, Condition, FlowRate
from ..problem.stokes import StokesProblem


class Boundary:
    """Masks of the facets under each kind of condition, indexed (cell, facet).

    Forms pick their facets through functions on the facets, not through ``ds(tag)``.
    That reaches untagged facets too.
    """

    def __init__(self, problem: StokesProblem, geometry: Geometry) -> None:
        self.geometry = geometry
        comm = geometry.comm
        self.tags = BoundaryTags(geometry)
        masks = {key: self.tags.mask(key) for key in problem.boundary if key != REST}
        rest = geometry.on_boundary.copy()
        for key, mask in masks.items():
            if anywhere(comm, mask & ~rest):
                other = next(k for k in masks if k != key and anywhere(comm, masks[k] & mask))
                raise InputError(f"boundaries {other!r} and {key!r} share facets, and both have a condition")
            rest &= ~mask
        self.rest = masks[REST] = rest
        for tag in self.tags.partly_interior:
            warn(self.tags.interior_warnings()[tag], comm)
        self.parts: list[tuple[Condition, np.ndarray]] = [(c, masks[key]) for key, c in problem.boundary.items()]
        #: The no-slip walls that no condition names.
        self.default = rest & (REST not in problem.boundary)
        #: Where u·n is given, and where it is free.
        self.closed = self.default | self._mask(lambda condition: condition.fixes_normal)
        self.open = geometry.on_boundary & ~self.closed
        #: Where the tangential velocity is given.
        self.held = self.default | self._mask(lambda condition: condition.fixes_tangential)
        #: Where both parts are given; where only u·n is; and where only the tangential part is.
        self.wall = self.closed & self.held
        self.slip = self.closed & ~self.held
        self.port = self.open & self.held
        self.flow_rate = self._mask(lambda condition: isinstance(condition, FlowRate))
        self.has_slip, self.has_port, self.has_open = (
            anywhere(comm, mask) for mask in (self.slip, self.port, self.open)
        )
        #: Whether the pressure has no free constant.
        self.fixes_pressure = anywhere(comm, self.open & ~self.flow_rate)
        rated = [(c.value, mask) for c, mask in self.parts if isinstance(c, FlowRate) and anywhere(comm, mask)]
        #: The facets of each FlowRate, and the flux into the domain through them.
        self.flow_rate_ports = [mask for _, mask in rated]
        self.flow_rates = np.array([float(rate) for rate, _ in rated])
        if isinstance(problem.boundary.get(REST), FlowRate) and not anywhere(comm, rest):
            raise InputError(f"{REST!r} has a flow rate, but every facet has another condition")
        if thin_walls(geometry.mesh) and len(geometry.piece_numbers) > 1:
            self._check_pieces()
        labels = np.zeros(rest.shape)
        for label, (_, facets) in enumerate(self.parts, start=1):
            labels[facets] = label
        #: On each facet, the place of its condition in `parts`, counted from 1.
        self.labels = geometry.facet_function(labels)
        self.is_held = geometry.facet_function(self.held)
        self.is_open = geometry.facet_function(self.open)

    def is_like(self, other: "Boundary") -> bool:
        """Whether both have the same conditions, flow rates and tags on the same facets. All ranks must ask."""

        def facts(own: Boundary) -> list[Any]:
            masks = [mask for _, mask in own.parts] + [own.tags.union([tag]) for tag in own.tags.tags]
            return [own.closed, own.held, own.flow_rates, own.tags.tags, masks]

        is_same = self.geometry is other.geometry and all(map(np.array_equal, facts(self), facts(other)))
        return not anywhere(self.geometry.comm, not is_same)

    def _check_pieces(self) -> None:
        """Raise unless each part that thin walls cut the fluid into has a pressure of its own and a no-slip wall."""
        geometry, comm = self.geometry, self.geometry.comm

        def pieces_with(facets: np.ndarray) -> set[int]:
            return set().union(*comm.allgather(set(geometry.pieces[facets.any(axis=1)].tolist())))

        pieces = set(geometry.piece_numbers)
        needs = {
            "has no boundary with a pressure or a traction to set its own pressure": self.open & ~self.flow_rate,
            "has no no-slip wall to hold it": self.wall,
        }
        for fault, facets in needs.items():
            if lacking := pieces - pieces_with(facets):
                cells = np.isin(geometry.pieces, list(lacking))
                walls = [tag for tag in thin_walls(geometry.mesh) if lacking & pieces_with(self.tags.union([tag]))]
                raise InputError(
                    f"the thin wall {' and '.join(map(self.tags.title, walls))} cuts the fluid into {len(pieces)}"
                    f" parts, and the part at {first_point(comm, centroids(geometry.vertices[cells]))} {fault}."
                    " Leave a gap in the wall, or leave that part out of the mesh"
                )

    @cached_property
    def gaps(self) -> Gaps:
        """How far the boundary may lie from the true wall."""
        return Gaps(self.tags)

    def facets(self, key: int | str) -> np.ndarray:
        """The facets with this tag or name. As in the problem, "on_boundary" means those that no other key names."""
        return self.rest if key == REST else self.tags.mask(key)

    def _mask(self, applies: Callable[[Condition], bool]) -> np.ndarray:
        masks = [mask for condition, mask in self.parts if applies(condition)]
        return np.any([np.zeros_like(self.default), *masks], axis=0)

    def default_walls(self) -> list[str]:
        """Words for the boundaries that are no-slip walls because no condition names them."""
        comm = self.geometry.comm
        found = [
            self.tags.title(tag) for tag in self.tags.tags if anywhere(comm, self.tags.union([tag]) & self.default)
        ]
        if count := comm.allreduce(int((self.tags.untagged() & self.default).sum())):
            found.append(f"{count} untagged facets")
        return found
