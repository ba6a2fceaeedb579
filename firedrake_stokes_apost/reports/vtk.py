"""Output for ParaView."""

import contextlib
import importlib.util
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import escape

import firedrake
import numpy as np
from firedrake import Function, MeshGeometry, TensorFunctionSpace, VectorFunctionSpace

from ..backend.polynomials import nodal_element
from ..backend.spaces import Space, cell_dofs, function_of_cells, space_on
from ..backend.vtk import file_for_equispaced, is_mirrored_in_vtk
from ..elements.reference_cell import Element, tidy
from ..estimators.estimates import Estimate
from ..exceptions import InputError
from ..files import PathLike, commit, partial_path, write_atomically, writing
from ..meshes.alfeld import Split
from ..meshes.geometry import Geometry
from ..parallel.collectives import on_root
from ..parallel.failures import cause_of, together
from ..parallel.progress import activity
from ..solvers.solution import Solution, flow_of
from .fields import strain_rate, velocity, viscosity, vorticity, wall_shear_stress


def _space(mesh: MeshGeometry, degree: int, shape: tuple[int, ...]) -> Space:
    """The DG space whose nodes are the points of a VTK file."""
    if len(shape) == 2:
        return TensorFunctionSpace(mesh, "DG", degree, shape=shape, variant="equispaced")
    return space_on(mesh, "DG", degree, shape[0] if shape else None, "equispaced")


def _oriented(functions: Sequence[Function]) -> list[Function]:
    """The same Lagrange fields on cells that all have a positive volume, as VTK wants. Half of Firedrake's have not."""
    mesh = functions[0].function_space().mesh()
    degree = max(function.ufl_element().embedded_superdegree for function in (mesh.coordinates, *functions))
    inverted = (Geometry(mesh).determinant < 0) != is_mirrored_in_vtk(_space(mesh, degree, ()))
    nodes = Element("DG", mesh.geometric_dimension, degree, "equispaced").nodes()
    # Swapping the first and the last axis of the reference cell mirrors it.
    mirrored = abs(nodes[:, None] - nodes[:, ::-1]).sum(axis=2).argmin(axis=1)

    def on(target: MeshGeometry, function: Function) -> Function:
        element = nodal_element(function.ufl_element())
        assert element is not None
        values = np.moveaxis(np.moveaxis(cell_dofs(function), 1, -1) @ tidy(element.values(nodes)), -1, 1)
        values[inverted] = values[inverted][:, mirrored]
        return function_of_cells(_space(target, degree, function.ufl_shape), values, function.name())

    turned = firedrake.Mesh(on(mesh, mesh.coordinates))
    return [on(turned, function) for function in functions]


def _move_into_place(scratch: Path, path: Path, ranks: int) -> None:
    """Give the files that Firedrake wrote for the .pvd file `scratch` the name of `path`, inside and out."""
    old = scratch.with_suffix("")
    new = path.with_suffix("")
    in_xml = escape(new.name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace")

    def copy_index(source: Path, target: Path) -> None:
        write_atomically(target, source.read_bytes().replace(old.name.encode(), in_xml))

    with writing(path):
        new.mkdir(exist_ok=True)
        for ending in ["_0.vtu"] if ranks == 1 else [f"_0_{rank}.vtu" for rank in range(ranks)]:
            shutil.move(old / f"{old.name}{ending}", partial_path(piece := new / f"{new.name}{ending}"))
            commit(piece)
        if ranks > 1:
            copy_index(old / f"{old.name}_0.pvtu", new / f"{new.name}_0.pvtu")
        copy_index(scratch, path)


def _write(path: Path, *functions: Function) -> None:
    comm = functions[0].comm
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError("VTK output needs the vtk package: pip install vtk")
    # Firedrake puts the name into XML as ASCII, unescaped, so it is given a plain one.
    scratch = partial_path(path.with_suffix("")) / "unnamed.pvd"

    def make_folder() -> None:
        with writing(path):
            scratch.with_suffix("").mkdir(parents=True, exist_ok=True)

    def remove_folder() -> None:
        shutil.rmtree(scratch.with_suffix(""), ignore_errors=True)
        with contextlib.suppress(OSError):
            scratch.unlink(missing_ok=True)
            scratch.parent.rmdir()

    def unwritten(error: Exception) -> InputError:
        cause = cause_of(error)
        if isinstance(error, OSError):  # NumPy tells only how little it wrote
            cause = error.strerror or "the disk is full, or the file is larger than the limit"
        return InputError(f"cannot write {path}: {cause}")

    fields = _oriented(functions)
    on_root(comm, make_folder)  # Firedrake would meet a bad path on one rank alone, and leave the others waiting
    try:
        with together(comm, unwritten):
            file = file_for_equispaced(scratch, comm)
        with together(comm, unwritten):  # the ranks have done talking when they start to write
            file.write(*fields)
        on_root(comm, lambda: _move_into_place(scratch, path, comm.size))
    finally:
        on_root(comm, remove_folder)


@activity("writing the fields")
def write_vtk(
    path: PathLike, solution: Solution, estimate: Estimate | None = None, reconstruction: Function | None = None
) -> None:
    """Write velocity, pressure, vorticity, strain rate, viscosity, wall shear stress and indicators to a ``.pvd`` file.

    The data go in a folder of the same name, at the solution's degree or a curved mesh's order. A `reconstruction`
    lives on split cells, so it gets a file of its own, whose name ends in ``-reconstruction.pvd``.
    """
    flow = flow_of(solution)
    path = Path(path)
    discrete = flow.discrete
    if path.suffix != ".pvd":
        raise InputError(f"the name of a VTK file must end in .pvd, not {path.name!r}")
    if re.search(r"[\x00-\x1f\ud800-\udfff]", path.name):
        raise InputError(f"the name {path.name!r} has a character that XML, and so a VTK file, cannot hold")
    if estimate is not None and estimate.indicators.function_space().mesh() is not solution.mesh:
        raise InputError("the estimate belongs to another mesh than the solution")
    functions = [field(flow) for field in (velocity, vorticity, strain_rate, viscosity)]
    if flow.pressure is not None:
        functions.append(Function(flow.pressure, name="pressure"))
    if flow.recovery is not None:
        functions.append(wall_shear_stress(flow))
    if estimate is not None:
        values = estimate.indicators.dat.data_ro
        split = flow.split
        functions.append(discrete.geometry.cell_function(split.parents.read(values) if split else values, "indicator"))
    _write(path, *functions)
    if reconstruction is not None:
        split = Split.of(reconstruction.function_space().mesh())
        space = VectorFunctionSpace(split.mesh, "DG", reconstruction.ufl_element().degree())
        field = function_of_cells(space, split.cell_values(reconstruction), "reconstruction")
        _write(path.with_name(f"{path.stem}-reconstruction.pvd"), field)
