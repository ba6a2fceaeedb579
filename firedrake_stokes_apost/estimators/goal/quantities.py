"""Each goal's value, and the data of its dual problem. With σ = S − P I, a goal is

Q(u) = (j, u) + ∫ t·u − ∫ σ(u) n·g,

and its dual z solves the same equations with the force j, the traction t and the boundary velocity g.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, VectorFunctionSpace

from ...backend.spaces import function_of
from ...coefficients.fields import PlainField
from ...diagnostics.faceting import interface_gaps, sticks
from ...exceptions import InputError
from ...meshes.regions import Regions
from ...parallel.collectives import anywhere, total
from ...problem.conditions import REST
from ...problem.goals import Drag, Flux, Goal, MeanPressure, MeanVelocity, Place, tags_of
from ...scheme.discretisation import Discretisation
from ...scheme.flow import Flow
from ...scheme.on_facets import FacetStresses, facet_fluxes, facet_stresses


@dataclass(frozen=True)
class Quantity:
    """A goal on one mesh. Arrays are indexed by cell, or (cell, facet)."""

    #: Gives what each cell or facet adds to the value, by the scheme's own stresses.
    parts: Callable[[], np.ndarray]
    #: None if the conditions give the value.
    dual: Discretisation | None
    #: g on each facet, as far as it is constant.
    velocity: np.ndarray | None = None
    #: The weight of μ∇u on the facets where the value takes it from u_h, and not from a stress that the dual covers.
    direct: np.ndarray | float = 0.0
    #: The weight of the boundary velocity, where the value takes it from the data.
    given: np.ndarray | float = 0.0
    #: Whether the value changes in proportion to the domain's size, besides through the flow.
    grows_with_domain: bool = False
    #: What the gap round its own boundary or region may change in the value, through the extent of those.
    rim: Callable[[], np.ndarray] | None = None
    #: Whether it is a stress on a boundary that ends at a jump of the velocity.
    unbounded: bool = False
    #: The weights of u·n and of P on the facets where the conditions give them, so that the dual leaves them out.
    fluxes: np.ndarray | float = 0.0
    pressures: np.ndarray | float = 0.0
    #: Why the dual is no flow of finite energy with the goal as its data, if it is not. Then no interval is proved.
    obstacle: str | None = None


class Setting:
    """What the goals of one flow share."""

    def __init__(self, flow: Flow) -> None:
        self.flow, self.grid, self.boundary, self.geometry = flow, flow.grid, flow.grid.boundary, flow.grid.geometry

    @cached_property
    def stresses(self) -> FacetStresses:
        return facet_stresses(self.flow)

    def facets(self, place: Place) -> np.ndarray:
        mask = np.any([self.boundary.facets(tag) for tag in tags_of(place)], axis=0)
        if not anywhere(self.grid.comm, mask):
            raise InputError(f"{REST!r} stands for the facets that no other condition names, and there are none")
        return mask

    def direction(self, goal: Drag | MeanVelocity) -> np.ndarray:
        if (size := len(goal.direction)) != self.grid.dimension:
            raise InputError(f"its direction has {size} components, but the mesh has dimension {self.grid.dimension}")
        return np.array(goal.direction)

    def along_normal(self, weights: np.ndarray) -> PlainField:
        """The normal, times a number for each facet."""
        factor, normal = self.geometry.facet_function(weights), self.grid.normal
        if self.geometry.is_bent(weights != 0):
            return PlainField(factor * normal, factor * ufl.grad(self.grid.chart.wall_normal))
        return PlainField.flat(factor * normal)

    def on_slivers(self, facets: np.ndarray, integrals: Callable[[], np.ndarray]) -> np.ndarray:
        """In each cell, the integral over the slivers at these facets' rim, given those over the facets."""
        if not (rim := self.grid.gaps.rim(facets)).gap.mean:
            return np.zeros(self.geometry.size)
        return (rim.slivers * abs(integrals()) / self.geometry.facet_area).sum(axis=1)

    def outflows(self, fluxes: np.ndarray) -> np.ndarray:
        """Those of the FlowRates, from one for each facet."""
        return np.array([total(self.grid.comm, fluxes[meter]) for meter in self.boundary.meters])


def _rim_obstacle(s: Setting, facets: np.ndarray, direction: np.ndarray, fluxes: np.ndarray) -> str | None:
    """What keeps these facets from moving in this direction as a body, while the other conditions hold."""
    boundary, comm, vertices = s.boundary, s.grid.comm, s.grid.nodes(s.grid.element("CG", 1))
    if anywhere(comm, facets & ~boundary.wall):
        return "its boundary is not all wall"
    on_facet = 1 - np.eye(s.grid.dimension + 1)
    rim = (vertices.read(vertices.add(facets @ on_facet)) @ on_facet > 0) & s.geometry.on_boundary & ~facets
    across = s.geometry.normal @ direction
    along = np.linalg.norm(direction - across[..., None] * s.geometry.normal, axis=2)
    if anywhere(comm, rim & (boundary.wall | boundary.slip & (abs(across) > 1e-12) | boundary.port & (along > 1e-12))):
        return "its boundary is no closed body: it ends at another that cannot move with it in that direction"
    moves = any(anywhere(comm, facets & boundary.parts[label - 1][1]) for label in boundary.velocities)
    if moves and anywhere(comm, rim & boundary.open & ~boundary.port):
        return "its boundary moves, and ends at a Traction"
    if not boundary.fixes_pressure and abs(total(comm, fluxes)) > 1e-12 * total(comm, abs(fluxes)):
        return "it depends on the level of the pressure, which no condition sets"
    return None


def drag(s: Setting, goal: Drag) -> Quantity:
    """g is the direction on the boundary."""
    facets, direction, comm = s.facets(goal.boundary), s.direction(goal), s.grid.comm
    g = PlainField.flat(s.geometry.facet_function(facets) * Constant(direction))
    fluxes = facets * (s.geometry.boundary_integrals[..., :-1] @ direction)
    jumps = s.flow.wall_jumps.facets
    return Quantity(
        lambda: facets * (s.stresses.force @ direction),
        s.grid.with_data(velocity=g, outflows=s.outflows(fluxes)),
        facets[..., None] * direction,
        direct=(facets & ~s.boundary.wall) * float(not s.grid.viscosity.symmetric),
        rim=partial(s.on_slivers, facets, lambda: s.stresses.force @ direction) if s.flow.recovery else None,
        unbounded=anywhere(comm, jumps & facets) and anywhere(comm, jumps & ~facets),
        obstacle=_rim_obstacle(s, facets, direction, fluxes),
    )


def flux(s: Setting, goal: Flux) -> Quantity:
    """t is the normal on the boundary."""
    facets = s.facets(goal.boundary)
    free = facets & s.boundary.open
    for meter in s.boundary.meters:
        free &= ~meter | anywhere(s.grid.comm, meter & ~facets)
    dual = s.grid.with_data(traction=s.along_normal(1.0 * free)) if anywhere(s.grid.comm, free) else None
    # In 3D a curved rim bounds the area that a given velocity flows through.
    has_rim = s.grid.dimension == 3 and bool(s.boundary.velocities)
    return Quantity(
        lambda: facets * facet_fluxes(s.flow),
        dual,
        given=1.0 * s.boundary.wall,
        grows_with_domain=has_rim,
        rim=partial(s.on_slivers, facets, lambda: facet_fluxes(s.flow) * (free | s.boundary.wall)),
        fluxes=1.0 * (facets & ~free),
    )


def _pressure_obstacle(s: Setting, goal: MeanPressure, weights: np.ndarray) -> str | None:
    comm, boundary = s.grid.comm, s.boundary
    if anywhere(comm, (weights != 0) & ~boundary.port):
        return "a mean pressure is covered only on Pressure and FlowRate boundaries"
    if not boundary.fixes_pressure and goal.relative_to is None:
        return "it depends on the level of the pressure, which no condition sets; give relative_to"
    return None


def mean_pressure(s: Setting, goal: MeanPressure) -> Quantity:
    """g is the normal over the area."""
    area, boundary = s.geometry.boundary_integrals[..., -1], s.boundary
    weights = np.zeros(area.shape)
    for sign, place in ((1, goal.boundary), (-1, goal.relative_to)):
        if place is not None:
            weights += sign * (facets := s.facets(place)) / total(s.grid.comm, area[facets])
    # P is n·S n less the normal stress, and the data give n·S n on walls and on flat ports.
    from_data = boundary.wall | boundary.port & (
        not (s.geometry.is_bent(boundary.port) or sticks(s.grid, boundary.port))
    )

    def departure(facets: np.ndarray) -> np.ndarray:
        """What each facet adds to the mean over these, beyond what it would at that mean."""
        whole, pressure = total(s.grid.comm, area[facets]), s.stresses.pressure
        return (pressure - area * total(s.grid.comm, pressure[facets]) / whole) / whole

    def rim() -> np.ndarray:
        masks = [s.facets(place) for place in (goal.boundary, goal.relative_to) if place is not None]
        return np.sum([s.on_slivers(facets, partial(departure, facets)) for facets in masks], axis=0)

    return Quantity(
        lambda: weights * s.stresses.pressure,
        s.grid.with_data(velocity=s.along_normal(weights * boundary.closed), outflows=s.outflows(weights * area)),
        (weights * boundary.closed)[..., None] * s.geometry.normal,
        direct=(1 + s.grid.viscosity.symmetric) * abs(weights) * ~from_data,
        unbounded=anywhere(s.grid.comm, s.flow.wall_jumps.facets & (weights != 0) & boundary.closed),
        rim=rim if s.flow.recovery else None,
        pressures=weights,
        obstacle=_pressure_obstacle(s, goal, weights),
    )


def mean_velocity(s: Setting, goal: MeanVelocity) -> Quantity:
    """j is the direction over the volume, in the region."""
    grid, geometry, direction = s.grid, s.geometry, s.direction(goal)
    cells = np.ones(geometry.size, dtype=bool)
    if goal.region is not None:
        cells = np.any(list(map(Regions(geometry).mask, tags_of(goal.region))), axis=0)
    points, weights = geometry.cell_rule(grid.degree)
    volume = total(grid.comm, weights[cells])
    speeds = s.flow.values_at(points[:, 1:]) @ direction
    force = function_of(VectorFunctionSpace(grid.mesh, "DG", 0), cells[:, None] * direction / volume)
    parts = cells * (weights * speeds).sum(axis=1) / volume

    def rim() -> np.ndarray:
        assert goal.region is not None
        slivers = (interface_gaps(grid, list(tags_of(goal.region))) * geometry.facet_area).sum(axis=1)
        return cells * slivers * abs(speeds - total(grid.comm, parts)).max(axis=1) / volume

    return Quantity(
        lambda: parts,
        grid.with_data(force=PlainField.flat(force if goal.region is not None else Constant(direction / volume))),
        grows_with_domain=True,
        rim=None if goal.region is None else rim,
    )


_QUANTITIES: dict[type, Callable[[Setting, Any], Quantity]] = {
    Drag: drag,
    Flux: flux,
    MeanPressure: mean_pressure,
    MeanVelocity: mean_velocity,
}


def quantity_of(setting: Setting, goal: Goal) -> Quantity:
    try:
        return next(make for kind, make in _QUANTITIES.items() if isinstance(goal, kind))(setting, goal)
    except InputError as error:
        raise InputError(f"the goal {str(goal)!r}: {error}") from None
