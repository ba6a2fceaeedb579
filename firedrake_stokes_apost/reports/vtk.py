"""Output for ParaView."""

import contextlib
import importlib.util
import re
import shutil
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

import firedrake
from firedrake import Function, VectorFunctionSpace

from ..backend.parallel import on_root
from ..backend.progress import activity
from ..backend.spaces import function_of_cells
from ..estimators.estimates import Estimate
from ..exceptions import InputError
from ..files import PathLike, partial_path, write_atomically, writing
from ..meshes.alfeld import Split
from ..solvers.solution import Solution, flow_of
from .fields import strain_rate, velocity, viscosity, vorticity, wall_shear_stress


def _move_into_place(scratch: Path, path: Path, ranks: int) -> None:
    """Give the files that Firedrake wrote for the .pvd file `scratch` the name of `path`, inside and out."""
    old, new = scratch.with_suffix(""), path.with_suffix("")
    in_xml = escape(new.name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace")

    def move_index(source: Path, target: Path) -> None:
        write_atomically(target, source.read_bytes().replace(old.name.encode(), in_xml))
        source.unlink()

    with writing(path):
        for ending in ["_0.vtu"] if ranks == 1 else [f"_0_{rank}.vtu" for rank in range(ranks)]:
            shutil.move(old / f"{old.name}{ending}", new / f"{new.name}{ending}")
        if ranks > 1:
            move_index(old / f"{old.name}_0.pvtu", new / f"{new.name}_0.pvtu")
        move_index(scratch, path)
    with contextlib.suppress(OSError):
        old.rmdir()
        old.parent.rmdir()


def _write(path: Path, *functions: Function) -> None:
    comm = functions[0].comm
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError("VTK output needs the vtk package: pip install vtk")
    # Firedrake puts the name into XML as ASCII, unescaped, so it is given a plain one.
    scratch = partial_path(path.with_suffix("")) / "unnamed.pvd"

    def probe() -> None:
        with writing(path):
            for folder in (path.with_suffix(""), scratch.with_suffix("")):
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()

    on_root(comm, probe)  # Firedrake would meet a bad path on one rank alone, and leave the others waiting
    firedrake.VTKFile(str(scratch), comm=comm).write(*functions)
    comm.barrier()
    on_root(comm, lambda: _move_into_place(scratch, path, comm.size))


@activity("writing the fields")
def write_vtk(
    path: PathLike, solution: Solution, estimate: Estimate | None = None, reconstruction: Function | None = None
) -> None:
    """Write velocity, pressure, vorticity, strain rate, viscosity, wall shear stress and indicators to a ``.pvd`` file.

    The data go in a folder of the same name, at the solution's degree or a curved mesh's order. A `reconstruction`
    lives on split cells, so it gets a file of its own, whose name ends in ``-reconstruction.pvd``.
    """
    flow = flow_of(solution)
    path, grid = Path(path), flow.grid
    if path.suffix != ".pvd":
        raise InputError(f"the name of a VTK file must end in .pvd, not {path.name!r}")
    if re.search(r"[\x00-\x1f\ud800-\udfff]", path.name):
        raise InputError(f"the name {path.name!r} has a character that XML, and so a VTK file, cannot hold")
    if estimate is not None and estimate.indicators.function_space().mesh() is not solution.mesh:
        raise InputError("the estimate belongs to another mesh than the solution")
    functions = [field(flow) for field in (velocity, vorticity, strain_rate, viscosity)]
    if flow.pressure is not None and grid.mesh is solution.mesh:
        functions.append(Function(flow.pressure, name="pressure"))
    if flow.recovery is not None:
        functions.append(wall_shear_stress(flow))
    if estimate is not None:
        values = estimate.indicators.dat.data_ro
        split = flow.split
        functions.append(grid.geometry.cell_function(split.parents.read(values) if split else values, "indicator"))
    _write(path, *functions)
    if reconstruction is not None:
        split = Split.of(reconstruction.function_space().mesh())
        space = VectorFunctionSpace(split.mesh, "DG", reconstruction.ufl_element().degree())
        field = function_of_cells(space, split.cell_values(reconstruction), "reconstruction")
        _write(path.with_name(f"{path.stem}-reconstruction.pvd"), field)
