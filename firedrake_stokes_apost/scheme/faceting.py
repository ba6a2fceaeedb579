"""Warnings on walls and interfaces that the mesh follows only roughly."""

import numpy as np

from manufactured.viscosity import is_default

from ..backend.parallel import anywhere
from ..meshes.gaps import Surface, first_geometry
from ..meshes.lineage import parent_of
from ..meshes.maps import order_of
from ..meshes.regions import Regions
from ..meshes.snapping import follows_netgen
from ..problem.fields import ByRegion
from ..problem.stokes import force_of
from .discretisation import Discretisation

#: A gap goes unmentioned below this share of the curve's radius, or of the domain's thickness if that is less.
_NEGLIGIBLE = 1e-4


def _subject(is_flat: bool, what: str) -> str:
    if is_flat:
        return f"the mesh's flat facets seem to stand for a curved {what}, and miss it on average"
    return f"the mesh's curved facets seem to miss the true {what} on average"


def _remedy(grid: Discretisation, is_flat: bool) -> str:
    if follows_netgen(grid.mesh):
        return "Refinement moves new vertices onto Netgen's geometry, so the gap shrinks"
    if is_flat:
        return "Refinement keeps the polygon, so mesh the geometry at a higher order, or declare the curve's shape"
    return "Refinement keeps the first mesh's shape, so give that a higher order or more facets"


def faceted_walls(grid: Discretisation) -> list[str]:
    """Warnings that name the walls whose gap to the mesh can matter. All ranks must call this."""
    boundary, gaps = grid.boundary, grid.gaps
    if not gaps.of(grid.geometry.on_boundary).mean:
        return []
    findings: dict[bool, list[str]] = {}
    sticks = False
    for title, (mask, _) in gaps.by_tag.items():
        # An exact solution's own data make it the flow in the mesh's domain too.
        gap, slipping = gaps.of(mask if grid.survey.literal else mask & boundary.slip), gaps.of(mask & boundary.slip)
        slip = slipping.is_flat and slipping.mean > 1e-7 * slipping.radius
        if (share := gaps.share(gap)) > _NEGLIGIBLE or slip:
            findings.setdefault(gap.is_flat, []).append(f"on {title} by {gap.mean:.2g}, or {100 * share:.2g}%")
            sticks |= slip
    return [
        f"{_subject(is_flat, 'wall')} {'; '.join(found)} (of the wall's radius, or of the domain's thickness if that"
        " is less). Eta does not see this gap, and a flow rate or a force can be off by several times that share."
        f" {_remedy(grid, is_flat)}"
        + ". With slip the error is far larger, and more facets do not cure it: the flow sticks at every vertex"
        * (sticks and is_flat)
        for is_flat, found in findings.items()
    ]


def faceted_interfaces(grid: Discretisation) -> str | None:
    """The same for the interfaces between the regions that the viscosity or the force is given for."""
    by_region = [data for data in (grid.viscosity.given, force_of(grid.problem)) if isinstance(data, ByRegion)]
    if not by_region:
        return None
    geometry, findings, is_flat = first_geometry(grid.geometry), [], False
    regions = Regions(geometry)
    for key in dict.fromkeys(key for data in by_region for key in data.parts):
        inside = np.broadcast_to(regions.mask(key)[:, None], geometry.on_boundary.shape)
        rim = inside & ~geometry.on_boundary & (geometry.across(inside) == 0)
        gap = Surface(geometry, rim).gap(rim)
        if (share := gap.mean / gap.radius) > _NEGLIGIBLE:
            findings.append(f"round region {key!r} by {gap.mean:.2g}, or {100 * share:.2g}% of its radius")
            is_flat |= gap.is_flat
    return (
        f"{_subject(is_flat, 'interface')} {'; '.join(findings)}. Eta does not see this gap, and a weight or a speed"
        f" can be off by a few times that share. {_remedy(grid, is_flat)}"
        if findings
        else None
    )


def curved_doubts(grid: Discretisation) -> list[str]:
    """Warnings on what a curved mesh changes without being asked. All ranks must call this."""
    geometry, messages, coarser = grid.geometry, [], grid.mesh
    while (parent := parent_of(coarser)) is not None:
        coarser = parent.mesh
    if order_of(coarser) > geometry.order == 1:
        messages.append(
            "the mesh was refined from a curved one by Firedrake, which drops the curvature. Use refine to keep it"
        )
    if geometry.order > 1 and is_default(grid.problem.stress) and grid.boundary.has_slip:
        turns = np.ptp(geometry.normals(grid.boundary.slip, np.eye(grid.dimension)), axis=1)
        if anywhere(grid.comm, turns > 1e-7):
            messages.append(
                "a slip wall is curved, and the stress is the gradient form, in which such a wall is not free of shear"
                " stress. Pass stress='symmetric' for free slip, or stress='gradient' to say that this is meant"
            )
    return messages
