"""The tags and names of a mesh's boundary."""

import numbers
from collections.abc import Iterable, Mapping

import numpy as np
from firedrake import MeshGeometry

from ..backend.hierarchy import notes, origins
from ..backend.netgen import netgen_source
from ..backend.plex import tagged_facets
from ..exceptions import InputError, nearest
from ..parallel.collectives import anywhere, warn
from ..warnings import AmbiguousTags, Diagnostic, InteriorFacets
from .geometry import KEEP_APART, Geometry, set_thin_walls, thin_walls
from .io.gmsh import SAVE_ALL
from .periodic import seam_facets

Names = Mapping[str, tuple[int, ...]]

_TO_WALL = "For a thin wall, name it in walls=[...] of read_mesh, or in walls = [...] of a case file"


def set_names(mesh: MeshGeometry, names: Names, regions: Names | None = None) -> MeshGeometry:
    """Attach the tags that the name of each boundary stands for, and of each region."""
    notes(mesh)["names"] = dict(regions or {}), dict(names)
    return mesh


def get_names(mesh: MeshGeometry, of_regions: bool = False) -> Names:
    """The names that were attached to `mesh` or to the bottom of its hierarchy, or else Netgen's."""
    codimension = int(not of_regions)
    for candidate in (mesh, *origins(mesh)):
        if "names" in notes(candidate):
            return notes(candidate)["names"][codimension]
    names: dict[str, tuple[int, ...]] = {}
    if (source := netgen_source(mesh)) is not None:
        listed = mesh.comm.bcast(list(source.GetRegionNames(dim=mesh.topological_dimension - codimension)))
        for tag, name in enumerate(listed, start=1):
            if name and name != "default":
                names[name] = (*names.get(name, ()), tag)
    return names


def named_like(mesh: MeshGeometry, source: MeshGeometry) -> MeshGeometry:
    """`mesh`, with the names and the thin walls of `source` attached."""
    set_thin_walls(mesh, thin_walls(source))
    return set_names(mesh, get_names(source), get_names(source, of_regions=True))


def _netgen_numbers(mesh: MeshGeometry) -> dict[int, int]:
    """The ``bc`` number that Netgen has for each tag. Firedrake's tags count the curves or faces instead."""
    source = netgen_source(mesh)
    numbers = []
    if source is None:
        return {}
    if mesh.topological_dimension == 3:
        numbers = [face.bc for face in source.FaceDescriptors()]
    elif type(source.GetGeometry()).__name__ == "SplineGeometry" and hasattr(source, "EdgeDescriptors"):
        numbers = [edge.index for edge in source.EdgeDescriptors()]
    return dict(enumerate(mesh.comm.bcast(numbers), start=1))


def tag_of(key: int | str, names: Names) -> int | str:
    """The tag or name that a case file's key stands for. A key that is a number, and not a name, is a tag."""
    is_number = isinstance(key, str) and key not in names and key.isascii() and key.isdigit() and len(key) < 10
    return int(key) if is_number else key


def title(tag: int, names: Names) -> str:
    """A tag, with its name if it has one."""
    found = [repr(name) for name, tags in names.items() if tag in tags]
    return f"{' or '.join(found)} (tag {tag})" if found else f"tag {tag}"


class BoundaryTags:
    """Which boundary facets carry each tag. Masks are indexed (cell, facet)."""

    def __init__(self, geometry: Geometry) -> None:
        mesh = geometry.mesh
        self.geometry = geometry
        self._members: dict[int, np.ndarray] = {}
        self._interior: set[int] = set()
        self._on_seam: set[int] = set()
        self._inside: dict[int, np.ndarray] = {}
        seam = seam_facets(geometry)
        for tag, members in tagged_facets(mesh).items():
            if anywhere(geometry.comm, members[seam]):
                self._on_seam.add(tag)
            if anywhere(geometry.comm, members[geometry.on_boundary]):
                self._members[tag] = members[geometry.on_boundary]
            # A thin wall on a seam may cover only part of a side, whose tag is then partly interior.
            is_inner = ~geometry.on_boundary & (~seam | (tag in self._members and bool(thin_walls(mesh))))
            if anywhere(geometry.comm, members[is_inner]):
                self._interior.add(tag)
            if tag in self._interior | self._on_seam:
                self._inside[tag] = members[~geometry.on_boundary]
        self.names = get_names(mesh)
        self._netgen_numbers = _netgen_numbers(mesh)
        self.tags = list(self._members)
        self.partly_interior = [tag for tag in self.tags if tag in self._interior]

    def title(self, tag: int) -> str:
        """A tag, with its name if it has one."""
        return title(tag, self.names)

    def interior_warnings(self) -> dict[int, Diagnostic]:
        """A warning for each tag on interior facets, which its author may take for a wall."""
        warnings = {}
        for tag in sorted(self._interior):
            name = self.title(tag)
            if tag in self.partly_interior:
                message = (
                    f"boundary {name} also has interior facets; the fluid passes through those, and its flux and its"
                    f" force leave them out. {_TO_WALL}"
                )
            else:
                message = f"{name} is interior, and no wall: the fluid passes through it. {_TO_WALL}"
            warnings[tag] = InteriorFacets.about(name, message)
        return warnings

    def groups(self) -> dict[int | str, np.ndarray]:
        """The mask of every boundary name, and of every tag that has no name."""
        names: list[int | str] = [name for name, tags in self.names.items() if self._members.keys() & set(tags)]
        unnamed = [tag for tag in self.tags if not any(tag in tags for tags in self.names.values())]
        return {key: self.union(self.tags_of(key)) for key in names + unnamed}

    def sections(self) -> list[int | str]:
        """The names, and the tags without one, that have only interior facets or those on a seam."""
        unnamed = [tag for tag in self._inside if not any(tag in tags for tags in self.names.values())]
        keys: list[int | str] = [*self.names, *unnamed]
        return list(filter(self.is_section, keys))

    def is_section(self, key: int | str) -> bool:
        tags = set(self.tags_of(key) if isinstance(key, str | numbers.Integral) else ())
        return bool(self._inside.keys() & tags) and not self._members.keys() & tags

    def inside(self, key: int | str) -> np.ndarray:
        """Both sides of the facets with this tag or name that have two cells."""
        mask = np.zeros_like(self.geometry.on_boundary)
        mask[~self.geometry.on_boundary] = np.any(
            [self._inside[t] for t in self.tags_of(key) if t in self._inside], axis=0
        )
        return mask

    def untagged(self) -> np.ndarray:
        """The boundary facets that have no tag."""
        return self.geometry.on_boundary & ~self.union(self.tags)

    def union(self, tags: Iterable[int]) -> np.ndarray:
        """The boundary facets with any of these tags."""
        mask = np.zeros_like(self.geometry.on_boundary)
        mask[self.geometry.on_boundary] = np.any([self._members[tag] for tag in tags if tag in self._members], axis=0)
        return mask

    def tags_of(self, key: int | str) -> tuple[int, ...]:
        return self.names.get(key, self.names.get(key.strip(), ())) if isinstance(key, str) else (int(key),)

    def is_joined(self, key: int | str) -> bool:
        """Whether the key names only facets on a periodic mesh's seam, which are no boundary."""
        tags = set(self.tags_of(key))
        return bool(self._on_seam & tags) and not self._members.keys() & tags

    def _netgen_ambiguity(self, key: int | str) -> str:
        """Advice for a key that may not stand for what its author numbered in Netgen; empty for any other key."""
        advice = 'Name every boundary in Netgen, as in bc="hole", and use the names'
        if isinstance(key, str):
            # In 2D, a curve with bc=n takes the name of the nth curve.
            numbered = [tag for tag in self.tags_of(key) if self._netgen_numbers.get(tag, tag) != tag]
            if numbered and self.geometry.dimension == 2:
                return f"Netgen has also given this name to the curves {numbered}, whose bc is a number. {advice}"
        elif (meant := [tag for tag, number in self._netgen_numbers.items() if number == key]) and meant != [key]:
            piece = "curve" if self.geometry.dimension == 2 else "face"
            return (
                f"A number counts the {piece}s, as in ds({key}). It is not Netgen's bc={key}, whose tags are {meant}."
                f" {advice}"
            )
        return ""

    def mask(self, key: int | str) -> np.ndarray:
        """The boundary facets with the tag or name that a user gave. One that names none is an error."""
        if isinstance(key, bool) or not isinstance(key, str | numbers.Real):
            raise InputError(f"a boundary is one tag or name, not {key!r}")
        tags = self.tags_of(key)
        ambiguity = self._netgen_ambiguity(key)
        if self._members.keys() & set(tags):
            if ambiguity:
                message = f"boundary {key!r} may not be the one you mean. {ambiguity}"
                warn(AmbiguousTags.about(repr(key), message), self.geometry.comm)
            return self.union(tags)
        cause = "lies on interior facets only" if self._interior & set(tags) else "is not in the mesh"
        real = ", ".join(map(self.title, self.tags)) or "not tagged at all"
        hint = ambiguity if self.tags or self._interior or self._on_seam else SAVE_ALL
        if self._interior & set(tags):
            hint = _TO_WALL
        if self.is_joined(key):
            cause = "is joined to the opposite side, as the mesh is periodic"
            hint = KEEP_APART
        raise InputError(
            f"boundary {key!r} {cause}.{'' if tags else nearest(key, self.names)} The boundaries are: {real}"
            + (hint and f". {hint}")
        )
