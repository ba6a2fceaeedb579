"""A picture of a mesh's tagged boundaries, each with its name or tag."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from ...elements.bernstein import lattice
from ...elements.reference_cell import face_corners
from ...meshes.geometry import Geometry
from ...meshes.lineage import first_ancestor, unjoined
from ...meshes.tags import BoundaryTags
from ...reports.drawing.axes import escaped
from ...reports.drawing.frames import in_metres
from ...reports.drawing.ticks import linear_ticks

#: The most boundaries of a 3D mesh that get a panel.
_PANELS = 48
#: The four triangles that a facet is drawn as, by its nodes of order 2.
_QUARTERS = [[0, 3, 4], [1, 5, 3], [2, 4, 5], [3, 5, 4]]


def _points(geometry: Geometry, mask: np.ndarray) -> np.ndarray:
    """Points on these facets, from all ranks, indexed (facet, point, coordinate)."""
    d = geometry.dimension
    cells, facets = mask.nonzero()
    weights = np.linspace([1, 0], [0, 1], 9) if d == 2 else lattice(3, 2)[0]
    points = geometry.maps[cells].at(weights @ np.eye(d + 1)[face_corners(d + 1)[facets]])
    points = np.concatenate(geometry.comm.allgather(points))
    return points[np.lexsort(points.mean(axis=1).T)]


def _in_plane(parts: dict[str, np.ndarray]) -> Figure:
    extent = np.ptp(np.concatenate(list(parts.values())), axis=(0, 1))
    shape = float(np.clip(extent[1] / extent[0], 0.2, 1.2))
    figure, ax = plt.subplots(figsize=(8, 7 * shape + 1), layout="constrained")
    everything = np.concatenate(list(parts.values()))
    on_paper = [1, shape] / extent
    taken = np.zeros((0, 2))
    colours = {label: f"C{index % 10}" for index, label in enumerate(parts)}
    # The short boundaries choose their labels' places first, since they have least choice.
    for label, lines in sorted(parts.items(), key=lambda item: np.ptp(item[1], axis=(0, 1)).max()):
        colour = colours[label]
        ax.add_collection(LineCollection(list(lines), colors=colour, linewidths=2.5, capstyle="round"))
        # The label points to the facet that is most central to its boundary, and farthest from the other labels.
        middles = lines[:, lines.shape[1] // 2] * on_paper
        crowding = 0.06 / (1e-3 + np.linalg.norm(middles[:, None] - taken, axis=2).min(axis=1, initial=np.inf))
        from_centre = middles - lines.mean(axis=(0, 1)) * on_paper
        sizes = np.ptp(lines, axis=(0, 1)) * on_paper
        is_body = sizes.max() < 0.25 and sizes.min() > 0.3 * sizes.max()
        best = (crowding + (-from_centre[:, 0] if is_body else np.linalg.norm(from_centre, axis=1))).argmin()
        along = (lines[best, -1] - lines[best, 0]) * on_paper
        across = np.array([-along[1], along[0]]) / np.linalg.norm(along)
        # It stands outside a small body, which it would hide, and else towards the middle of the picture.
        towards = from_centre[best] if is_body else everything.mean(axis=(0, 1)) * on_paper - middles[best]
        across = across if across @ towards >= 0 else -across
        taken = np.vstack([taken, middles[best] + 0.06 * across])
        ax.annotate(
            label,
            tuple(middles[best] / on_paper),
            tuple(18 * across),
            textcoords="offset points",
            ha="center" if abs(across[0]) < 0.5 else "left" if across[0] > 0 else "right",
            va="center",
            bbox={"facecolor": "white", "edgecolor": colour, "boxstyle": "round"},
            arrowprops={"arrowstyle": "-", "color": colour, "shrinkB": 0},
        )
    ax.autoscale_view()
    to_scale = extent.max() < 25 * extent.min()
    ax.set(aspect="equal" if to_scale else "auto", xlabel="$x$", ylabel="$y$" if to_scale else "$y$\n(not to scale)")
    for axis, size in zip((ax.xaxis, ax.yaxis), (extent.min(),) * 2 if to_scale else extent, strict=True):
        linear_ticks(axis, size)
    return figure


def _outline(facets: np.ndarray) -> np.ndarray:
    """The edges at which these facets end or turn sharply, each with its three nodes."""
    edges = facets[:, [[0, 3, 1], [0, 4, 2], [1, 5, 2]]].reshape(-1, 3, 3)
    normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
    normals = np.repeat(normals / np.linalg.norm(normals, axis=1, keepdims=True), 3, axis=0)
    middles = (edges[:, 0] + edges[:, 2]) / 2
    _, first, same, counts = np.unique(middles, axis=0, return_index=True, return_inverse=True, return_counts=True)
    same = same.ravel()
    return edges[(counts[same] == 1) | (abs((normals * normals[first[same]]).sum(axis=1)) < 0.7)]


def _in_space(parts: dict[str, np.ndarray]) -> Figure:
    """A panel for each boundary, since in one picture the near faces would hide the far ones."""
    shown = list(parts.items())[:_PANELS]
    columns = min(len(shown), 3 if len(shown) < 10 else 4)
    rows = math.ceil(len(shown) / columns)
    figure = plt.figure(figsize=(3.2 * columns, 2.8 * rows), layout="constrained")
    outline = np.concatenate(list(map(_outline, parts.values())))
    points = np.concatenate(list(parts.values())).reshape(-1, 3)
    extent = np.ptp(points, axis=0)
    for index, (label, facets) in enumerate(shown):
        ax = figure.add_subplot(rows, columns, index + 1, projection="3d", computed_zorder=False)
        colour = f"C{index % 10}"
        triangles = facets[:, _QUARTERS].reshape(-1, 3, 3)
        ax.add_collection(Poly3DCollection(triangles, facecolors=colour, linewidths=0, alpha=0.6, antialiased=False))
        ax.add_collection(Line3DCollection(outline, colors="0.35", linewidths=0.6))
        for name, low, high in zip("xyz", points.min(axis=0), points.max(axis=0), strict=True):
            ax.set(**{f"{name}lim": (low, high), f"{name}ticks": []})
            getattr(ax, f"set_{name}label")(f"${name}$", labelpad=-12)
        ax.set_box_aspect(np.maximum(extent, extent.max() / 25), zoom=0.85)
        ax.set_title(label, pad=0)
    if len(parts) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(parts)} boundaries")
    return figure


def boundary_picture(tags: BoundaryTags, is_si: bool = False) -> Figure:
    """Each boundary and each tagged interior curve or surface, under the key that a case file has for it."""
    geometry = tags.geometry
    masks = {str(key): mask for key, mask in tags.groups().items()} | {"on_boundary": tags.untagged()}
    found = {label: _points(geometry, mask) for label, mask in masks.items()}
    # Once they are joined, both sides of a seam have the tags of either. The mesh as it was saved tells them apart.
    apart = unjoined(first_ancestor(geometry.mesh)) if any(map(tags.is_joined, tags.sections())) else None
    saved = BoundaryTags(Geometry(apart())) if apart else tags
    for key in tags.sections():
        own = saved if tags.is_joined(key) else tags
        mask = own.inside(key) if own.is_section(key) else own.union(own.tags_of(key))
        found[f"{key} ({'joined' if tags.is_joined(key) else 'interior'})"] = _points(own.geometry, mask)
    parts = {escaped(label): points for label, points in found.items() if len(points)}
    if not parts:  # a mesh that is periodic all round
        return plt.figure()
    if geometry.dimension == 3:
        return _in_space(parts)
    figure = _in_plane(parts)
    if is_si:
        in_metres(figure.axes[0])
    return figure
