"""The tags and names of a mesh's boundary."""

from collections.abc import Mapping

import numpy as np
from firedrake import MeshGeometry
from firedrake.mg.utils import get_level

from ..exceptions import InputError, nearest
from ..geometry import Geometry
from ..parallel import anywhere

FACET_LABEL = "Face Sets"

Names = Mapping[str, tuple[int, ...]]


def set_names(mesh: MeshGeometry, names: Names) -> MeshGeometry:
    """Attach the tags that each boundary name stands for."""
    mesh.topology._stokes_apost_names = dict(names)
    return mesh


def get_names(mesh: MeshGeometry) -> Names:
    """The names that were attached to `mesh` or to the bottom of its hierarchy, or else Netgen's."""
    for candidate in (mesh, (get_level(mesh)[0] or [mesh])[0], getattr(mesh, "_adaptive_parent", None)):
        if candidate is not None and hasattr(candidate.topology, "_stokes_apost_names"):
            return candidate.topology._stokes_apost_names
    names: dict[str, tuple[int, ...]] = {}
    if hasattr(mesh, "netgen_mesh"):
        regions = mesh.comm.bcast(list(mesh.netgen_mesh.GetRegionNames(dim=mesh.topological_dimension - 1)))
        for tag, name in enumerate(regions, start=1):
            if name and name != "default":
                names[name] = (*names.get(name, ()), tag)
    return names


class BoundaryTags:
    """Which boundary facets carry each tag. Masks are indexed (cell, facet)."""

    def __init__(self, geometry: Geometry) -> None:
        mesh, self.geometry = geometry.mesh, geometry
        plex = mesh.topology_dm
        points = mesh.cell_closure[: geometry.size, -geometry.dimension - 2 : -1]
        local = plex.getLabelIdIS(FACET_LABEL).indices.tolist() if plex.hasLabel(FACET_LABEL) else []
        self._members: dict[int, np.ndarray] = {}
        self._interior: set[int] = set()
        for tag in sorted(set().union(*geometry.comm.allgather(local))):
            found = plex.getStratumIS(FACET_LABEL, tag).indices if tag in local else []
            members = np.isin(points, found)
            if anywhere(geometry.comm, members[geometry.on_boundary]):
                self._members[tag] = members[geometry.on_boundary]
            if anywhere(geometry.comm, members[~geometry.on_boundary]):
                self._interior.add(tag)
        self.names = get_names(mesh)
        self.tags = list(self._members)
        self.partly_interior = [tag for tag in self.tags if tag in self._interior]

    def title(self, tag: int) -> str:
        """A tag, with its name if it has one."""
        names = [repr(name) for name, tags in self.names.items() if tag in tags]
        return f"{' or '.join(names)} (tag {tag})" if names else f"tag {tag}"

    def groups(self) -> dict[int | str, np.ndarray]:
        """The mask of every boundary name, and of every tag that has no name."""
        names: list[int | str] = [name for name, tags in self.names.items() if self._members.keys() & set(tags)]
        unnamed = [tag for tag in self.tags if not any(tag in tags for tags in self.names.values())]
        return {key: self.mask(key) for key in names + unnamed}

    def untagged(self) -> np.ndarray:
        """The boundary facets that have no tag."""
        return self.geometry.on_boundary & ~self._union(self.tags)

    def _union(self, tags: list[int]) -> np.ndarray:
        mask = np.zeros_like(self.geometry.on_boundary)
        mask[self.geometry.on_boundary] = np.any([self._members[tag] for tag in tags], axis=0)
        return mask

    def mask(self, key: int | str) -> np.ndarray:
        """The boundary facets with this tag or name. One that names none is an error."""
        tags = self.names.get(key, ()) if isinstance(key, str) else (int(key),)
        if present := [tag for tag in tags if tag in self._members]:
            return self._union(present)
        cause = "lies on interior facets only" if self._interior & set(tags) else "is not in the mesh"
        real = ", ".join(map(self.title, self.tags)) or "not tagged at all"
        raise InputError(
            f"boundary {key!r} {cause}.{'' if tags else nearest(key, self.names)} The boundaries are: {real}"
        )
