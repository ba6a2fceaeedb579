"""Warnings on walls and interfaces that the mesh follows only roughly."""

import numpy as np

from ..meshes.curved.gaps import Surface, first_geometry
from ..meshes.curved.maps import order_of
from ..meshes.geometry import Geometry
from ..meshes.lineage import parent_of
from ..meshes.refine.snapping import follows_netgen
from ..meshes.regions import Regions
from ..parallel.collectives import total
from ..problem.fields import ByRegion, Tag
from ..problem.stokes import force_of
from ..scheme.discretisation import Discretisation
from ..warnings import BulgingCells, Diagnostic, FacetedInterface, FacetedRim, FacetedWall, LostCurvature

#: A gap goes unmentioned below this share of the curve's radius, or of the domain's thickness if that is less.
_NEGLIGIBLE = 1e-4


def _opening(is_flat: bool, what: str) -> str:
    if is_flat:
        return f"the mesh's flat facets seem to stand for a curved {what}, and miss it on average"
    return f"the mesh's curved facets seem to miss the true {what} on average"


def _remedy(discrete: Discretisation, is_flat: bool) -> str:
    if follows_netgen(discrete.mesh):
        return "Refinement moves new vertices onto Netgen's geometry, so the gap shrinks"
    if is_flat:
        return "Refinement keeps the polygon, so mesh the geometry at a higher order, or declare the curve's shape"
    return "Refinement keeps the first mesh's shape, so give that a higher order or more facets"


def sticks(discrete: Discretisation, mask: np.ndarray) -> bool:
    """Whether some of these facets are flat but stand for a curved slip wall or port, where the flow then sticks."""
    gap = discrete.boundary.gaps.of(mask & (discrete.boundary.slip | discrete.boundary.port))
    return gap.is_flat and gap.mean > 1e-7 * gap.radius


def faceted_walls(discrete: Discretisation) -> list[Diagnostic]:
    """Warnings that name the walls whose gap to the mesh can matter. All ranks must call this."""
    boundary = discrete.boundary
    gaps = discrete.boundary.gaps
    if not gaps.of(discrete.geometry.on_boundary).mean:
        return []
    findings: dict[bool, dict[str, str]] = {}
    any_sticks = False
    for title, (mask, _) in gaps.by_tag.items():
        # With an exact solution's own data, that solution holds in the mesh's domain too, except at slip walls.
        gap = gaps.of(mask if discrete.quadrature.literal else mask & boundary.slip)
        slip = sticks(discrete, mask)
        if (share := gaps.share(gap)) > _NEGLIGIBLE or slip:
            findings.setdefault(gap.is_flat, {})[title] = f"on {title} by {gap.mean:.2g}, or {100 * share:.2g}%"
            any_sticks |= slip
    warnings = []
    for is_flat, found in findings.items():
        subject = f"{'flat' if is_flat else 'curved'} facets on {', '.join(found)}"
        message = (
            f"{_opening(is_flat, 'wall')} {'; '.join(found.values())} (of the wall's radius, or of the domain's"
            " thickness if that is less). Eta does not see this gap, and a flow rate or a force can be off by several"
            f" times that share. {_remedy(discrete, is_flat)}"
        )
        if any_sticks and is_flat:
            subject += ", where the flow sticks"
            message += (
                ". With slip, a pressure or a flow rate the error is far larger, and more facets do not cure it: the"
                " flow sticks at every vertex"
            )
        warnings.append(FacetedWall.about(subject, message))
    return warnings


def faceted_rims(discrete: Discretisation) -> Diagnostic | None:
    """A warning if the mesh's edges miss the curved rim between two conditions. All ranks must call this."""
    gaps = {title: rim.gap for title, rim in discrete.rims.items() if rim.gap.mean > _NEGLIGIBLE * rim.gap.radius}
    if not gaps or not discrete.quadrature.literal:
        return None
    findings = [f"round {name} by {gap.mean:.2g}, or {100 * gap.mean / gap.radius:.2g}%" for name, gap in gaps.items()]
    is_flat = any(gap.is_flat for gap in gaps.values())
    return FacetedRim.about(
        ", ".join(gaps),
        f"{_opening(is_flat, 'rim')} {'; '.join(findings)} of its radius. Eta does not see this gap, and a flow rate or"
        f" a force can be off by several times that share. {_remedy(discrete, is_flat)}",
    )


def _region_keys(discrete: Discretisation) -> list[Tag]:
    """The regions that the viscosity, the force or a term's coefficient is given for."""
    by_region = [data for data in (discrete.viscosity.given, force_of(discrete.problem)) if isinstance(data, ByRegion)]
    keys = [key for data in by_region for key in data.parts]
    keys += [key for term in discrete.reactions.terms for key in term.regions]
    return list(dict.fromkeys(keys))


def _rims(geometry: Geometry, keys: list[Tag]) -> dict[Tag, np.ndarray]:
    """The interior facets round each of these regions."""
    regions = Regions(geometry)
    rims = {}
    for key in keys:
        inside = np.broadcast_to(regions.mask(key)[:, None], geometry.on_boundary.shape)
        rims[key] = inside & ~geometry.on_boundary & (geometry.across(inside) == 0)
    return rims


def interface_gaps(discrete: Discretisation, regions: list[Tag] | None = None) -> np.ndarray:
    """How far each (cell, facet) lies from the true interface: round these `regions`, or else the data's."""
    geometry = discrete.geometry
    gaps = np.zeros(discrete.geometry.on_boundary.shape)
    if keys := regions or _region_keys(discrete):
        first = first_geometry(geometry)
        rims = _rims(geometry, keys)
        for key, rim in (rims if first is geometry else _rims(first, keys)).items():
            gaps += Surface(first, rim).on(geometry, rims[key])
    return np.maximum(gaps, geometry.across(gaps))


def faceted_interfaces(discrete: Discretisation) -> Diagnostic | None:
    """A warning if the facets miss the curved interface round a region that has its own data."""
    if not (keys := _region_keys(discrete)):
        return None
    geometry = first_geometry(discrete.geometry)
    findings = {}
    is_flat = False
    for key, rim in _rims(geometry, keys).items():
        gap = Surface(geometry, rim).gap(rim)
        if (share := gap.mean / gap.radius) > _NEGLIGIBLE:
            findings[repr(key)] = f"round region {key!r} by {gap.mean:.2g}, or {100 * share:.2g}% of its radius"
            is_flat |= gap.is_flat
    if not findings:
        return None
    return FacetedInterface.about(
        ", ".join(findings),
        f"{_opening(is_flat, 'interface')} {'; '.join(findings.values())}. Eta does not see this gap, and a weight or a"
        f" speed can be off by a few times that share. {_remedy(discrete, is_flat)}",
    )


def curved_cell_warnings(discrete: Discretisation) -> list[Diagnostic]:
    """Warnings on what a curved mesh changes without being asked. All ranks must call this."""
    geometry = discrete.geometry
    messages = []
    coarser = discrete.mesh
    while (parent := parent_of(coarser)) is not None:
        coarser = parent.mesh
    if order_of(coarser) > geometry.order == 1:
        messages.append(
            LostCurvature.about(
                "the mesh",
                "the mesh was refined from a curved one by Firedrake, which drops the curvature. Use refine to keep it",
            )
        )
    if geometry.order > 1:
        bulges = geometry.maps.bulges * geometry.maps.is_bulging
        if count := total(discrete.comm, bulges > 0):
            messages.append(
                BulgingCells.about(
                    "the mesh",
                    f"{count:.0f} cells bulge by more than half their own thickness, as near"
                    f" {geometry.where_largest(bulges)}. The flow in such cells can be far off. In a thin, curved gap,"
                    " make the cells no longer than about the root of the gap times the radius",
                )
            )
    return messages
