"""Writes a commented case file for a mesh."""

import json
import os
import re
from pathlib import Path

import numpy as np

from ..exceptions import InputError
from ..files import write_atomically
from ..meshes.curved.gaps import Gaps
from ..meshes.geometry import Geometry, is_periodic
from ..meshes.io.cad import is_geometry
from ..meshes.io.reading import read_mesh
from ..meshes.periodic import periods
from ..meshes.regions import Regions
from ..meshes.tags import BoundaryTags
from ..parallel.collectives import Comm, largest, on_root, smallest, total, warn
from ..reports.drawing.axes import save
from .casefile import FORMAT_VERSION
from .output.boundary_picture import boundary_picture

_HEAD = """\
# Run this with: stokes-apost run {command}
format = {version}
mesh = {mesh}  # paths are relative to this file
{scale}  # the file's unit of length: 1e-3 if it is drawn in millimetres and the rest is in SI
{meshing}
viscosity = 1.0  # a number, or a formula in quotes
# stress = "symmetric"  # for free surfaces. It is the default if the viscosity varies or a slip wall is curved
# viscosity.power_law = {{ consistency = 1.0, index = 0.5 }}  # in place of a number; or carreau, or glen
# permeability = 1e-3  # of a porous medium. In 2D, depth = ... solves a shallow channel in its plane
force = {zero}  # numbers, or formulas in quotes in x, y{z} and the constants
{regions}
degree = 2  # or "auto", which raises it as needed
estimator = "pressure-robust"  # on straight cells, "guaranteed" proves its bounds
theta = 0.3  # the share of eta^2 whose cells are refined in each step

[constants]
U = 1.0
{parameters}
# Numbers may have units, as in viscosity = "1 mPa s" or scale = "1 mm". All others are then in SI.

# A boundary with no condition is a no-slip wall. To give it one, uncomment its
# heading and one of the lines below it. A flow rate is into the domain.
# A pressure lets the flow in or out at right angles, and a traction of zero is a free outflow.
"""
_PARAMETERS = """
# [parameters]  # values for the variables of the .geo file, in its own units
# NAME = 1.0
"""
_CONDITION = """
# {where}
# [boundary.{key}]
# velocity = {inflow}
# traction = {zero}
# slip = true
# slip_length = 0.1
# pressure = 0.0
# flow_rate = 1.0
"""
_SHAPE = """\
# These flat facets seem to stand for a curve. To have the mesh follow it, give its true shape, or a formula.
# [shape.{key}]
# {example}
"""
_EXAMPLES = {
    2: "circle = { centre = [0, 0], radius = 1 }",
    3: "cylinder = { centre = [0, 0, 0], radius = 1, axis = [1, 0, 0] }  # or sphere, with no axis",
}
_TAIL = """
# To get a number with its error bar, and have the mesh refined for it, name one goal or several.
# [goal.drag]
# drag = {boundary}  # or flux = ..., or mean_pressure = ... with relative_to = ... for a pressure drop
# direction = {direction}

[stop]  # at the first of these that is met
relative_tolerance = {tolerance}  # for each goal, or else for eta over the velocity's energy norm
max_dofs = 50000
max_iterations = 30

[output]
# folder = "results"
# points = [{middle}]  # where to report the velocity and pressure
# reconstruction = true  # also write a continuous, divergence-free velocity

# [warnings]  # by the codes that they are shown with
# ignore = ["faceted-wall"]
# fail_on = ["stopped-early"]
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # a JSON string is a valid TOML string


def _key(key: int | str) -> str:
    return str(key) if re.fullmatch(r"[\w-]+", str(key), re.ASCII) else _quoted(str(key))


def _box(comm: Comm, points: np.ndarray) -> str:
    axes = zip("xyz", points.reshape(-1, points.shape[-1]).T, strict=False)
    return ", ".join(f"{name} from {smallest(comm, c):.4g} to {largest(comm, c):.4g}" for name, c in axes)


def _regions(geometry: Geometry, zero: str) -> str:
    """Lines that list the regions."""
    comm = geometry.comm
    groups = Regions(geometry).groups()
    lines = [
        "",
        "# To give the viscosity or the force by region, replace its line above with these.",
        "# The viscosity must cover each cell once, and then the stress is symmetric by default.",
    ]
    for key, cells in groups.items():
        lines.append(
            f"# viscosity.{_key(key)} = 1.0  # {total(comm, cells):.0f} cells, {_box(comm, geometry.vertices[cells])}"
        )
    lines += [f"# force.{_key(key)} = {zero}" for key in groups]
    return "\n".join([*lines, ""]) if groups else ""


def _commented_unless_given(line: str, value: object) -> str:
    return f"# {line}" if value is None else line


def _meshing(path: Path, geometry: Geometry, order: int | None, size: float | None) -> str:
    """Lines for the keys that say how the mesh is made."""
    line = f"order = {order or geometry.order}  # of the curved cells; 1 makes them straight\n"
    lines = [_commented_unless_given(line, order)]
    if is_geometry(path):
        example = size or float(f"{largest(geometry.comm, geometry.diameter):.2g}")
        lines.append(_commented_unless_given(f"size = {example!r}  # of the largest cells\n", size))
    return "".join(lines) if geometry.order > 1 or order or is_geometry(path) else ""


def _joining(geometry: Geometry, periodic: bool | None) -> str:
    """The line for the key `periodic`. It is a comment until the user has chosen."""
    if periodic is None and not is_periodic(geometry.mesh):
        return ""
    line = f"periodic = {json.dumps(periodic is not False)}  # whether to join the boundaries that the file links\n"
    return _commented_unless_given(line, periodic)


def _thin_walls(tags: BoundaryTags) -> str:
    """The line for the key `walls`, as a comment, if any tags are interior."""
    keys = [key for key in tags.sections() if not tags.is_joined(key)]
    return (
        f"# walls = {json.dumps(keys, ensure_ascii=False)}  # interior, and thin walls if named here\n" if keys else ""
    )


def write_template(
    mesh_path: Path,
    path: Path,
    overwrite: bool,
    order: int | None,
    size: float | None,
    scale: float | None,
    periodic: bool | None,
) -> Path | None:
    """Write the case file, and beside it a picture of the boundaries. Return the picture's path, if it was written."""
    mesh = read_mesh(mesh_path, periodic=periodic, order=order, size=size, scale=1.0 if scale is None else scale)
    geometry = Geometry(mesh)
    comm = mesh.comm
    d = mesh.geometric_dimension
    tags = BoundaryTags(geometry)
    zero = json.dumps([0] * d)
    gaps = Gaps(tags)
    relative = Path(os.path.relpath(mesh_path.resolve(), path.resolve().parent)).as_posix()
    text = _HEAD.format(
        command=_quoted(path.name),
        version=FORMAT_VERSION,
        mesh=_quoted(relative),
        scale="# scale = 1e-3" if scale is None else f"scale = {scale!r}",
        meshing=_meshing(mesh_path, geometry, order, size) + _joining(geometry, periodic) + _thin_walls(tags),
        parameters=_PARAMETERS if mesh_path.suffix.lower() == ".geo" else "",
        zero=zero,
        z=", z" if d == 3 else "",
        regions=_regions(geometry, zero),
    )
    for key, mask in [*tags.groups().items(), ("on_boundary", tags.untagged())]:
        if count := total(comm, mask):
            cells, facets = mask.nonzero()
            corners = geometry.vertices[cells[:, None], (facets[:, None] + 1 + list(range(d))) % (d + 1)]
            where = f"{count:.0f} facets, {_box(comm, corners)}"
            if key == "on_boundary":
                where += ', have no tag. "on_boundary" stands for all that have no other condition'
            text += _CONDITION.format(where=where, key=_key(key), inflow=json.dumps(["U"] + [0] * (d - 1)), zero=zero)
            if gaps.of(mask).is_flat:
                text += _SHAPE.format(key=_key(key), example=_EXAMPLES[d])
    for period in periods(geometry):
        shift = ", ".join(f"{c:.4g}" for c in period)
        text += f"\n# Note: the mesh repeats after ({shift}), so those two sides take no condition.\n"
    interior = tags.interior_warnings().values()
    text += "".join(f"\n# Note: {message}.\n" for message in interior)
    inside = min(sum(comm.allgather(geometry.vertices.mean(axis=1)[:1].tolist()), []))
    text += _TAIL.format(
        middle=json.dumps([float(f"{c:.6g}") for c in inside]),
        boundary=json.dumps([*tags.groups(), "on_boundary"][0], ensure_ascii=False),
        direction=json.dumps([1] + [0] * (d - 1)),
        tolerance={2: "1e-2", 3: "1e-1"}[d],
    )

    def write() -> None:
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} already exists. Pass --overwrite to replace it, or another --output")
        write_atomically(path, text)

    on_root(comm, write)
    for message in interior:
        warn(message, comm)
    picture = path.with_name(f"{path.stem}-boundaries.png")
    if not overwrite and on_root(comm, lambda: os.path.lexists(picture)):
        return None
    save(boundary_picture(tags), picture, comm)
    return picture
