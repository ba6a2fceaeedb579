"""The tags and names of a mesh's cells."""

from collections.abc import Sequence

import numpy as np

from ..backend.plex import tagged_cells
from ..exceptions import InputError, nearest
from ..parallel.collectives import anywhere
from .geometry import Geometry
from .tags import get_names, title


class Regions:
    """Which owned cells carry each tag."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.names = get_names(geometry.mesh, of_regions=True)
        tagged = tagged_cells(geometry.mesh)
        self.members = {tag: cells for tag, cells in tagged.items() if anywhere(geometry.comm, cells)}

    def _union(self, tags: Sequence[int]) -> np.ndarray:
        masks = [self.members[tag] for tag in tags if tag in self.members]
        return np.any([np.zeros(self.geometry.size, dtype=bool), *masks], axis=0)

    def groups(self) -> dict[int | str, np.ndarray]:
        """The cells of every name, and of every tag that has no name."""
        named: dict[int | str, np.ndarray] = {
            name: self._union(tags) for name, tags in self.names.items() if self.members.keys() & set(tags)
        }
        unnamed = [tag for tag in self.members if not any(tag in tags for tags in self.names.values())]
        return named | {tag: self.members[tag] for tag in unnamed}

    def mask(self, key: int | str) -> np.ndarray:
        """The cells with the tag or name that a user gave. One that names none is an error."""
        tags = self.names.get(key.strip(), ()) if isinstance(key, str) else (int(key),)
        if self.members.keys() & set(tags):
            return self._union(tags)
        found = ", ".join(title(tag, self.names) for tag in self.members)
        hint = "" if tags else " Give a tag without quotes." if str(key).isdigit() else nearest(key, self.names)
        raise InputError(
            f"region {key!r} is not in the mesh.{hint} "
            + (f"The regions are: {found}" if found else "It has none: give it physical groups, or Netgen materials")
        )

    def places(self, keys: Sequence[int | str], name: str) -> np.ndarray:
        """For each cell, the index in `keys` of its region, or −1. `name` says in an error which data are meant."""
        places = np.full(self.geometry.size, -1)
        for place, key in enumerate(keys):
            mask = self.mask(key)
            if taken := [p for p in range(place) if anywhere(self.geometry.comm, places[mask] == p)]:
                raise InputError(f"regions {keys[taken[0]]!r} and {key!r} share cells, and {name} is given for both")
            places[mask] = place
        return places

    def words(self, cells: np.ndarray) -> str:
        """The regions that these cells lie in, for a message."""
        comm = self.geometry.comm
        untagged = cells & ~self._union(list(self.members))
        found = [f"region {title(tag, self.names)}" for tag, own in self.members.items() if anywhere(comm, own & cells)]
        if anywhere(comm, untagged):
            found.append(f"the cells with no tag, as at {self.geometry.where_largest(untagged)}")
        return " and ".join(found)
