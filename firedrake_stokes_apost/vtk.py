"""Output for ParaView."""

import importlib.util
import tempfile
from pathlib import Path

import firedrake
from firedrake import Function, VectorFunctionSpace

from .estimator.estimates import Estimate
from .exceptions import InputError
from .files import PathLike, writing
from .meshes.alfeld import Split
from .parallel import on_root
from .postprocess import vorticity
from .solution import Solution


def _write(path: Path, *functions: Function) -> None:
    comm = functions[0].comm
    if importlib.util.find_spec("vtkmodules") is None:
        raise InputError("VTK output needs the vtk package: pip install vtk")

    def probe() -> None:
        with writing(path):
            path.with_suffix("").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path.with_suffix("")).close()
            path.touch()

    on_root(comm, probe)  # Firedrake would meet a bad path on one rank alone, and leave the others waiting
    firedrake.VTKFile(str(path), comm=comm).write(*functions)


def write_vtk(
    path: PathLike, solution: Solution, estimate: Estimate | None = None, reconstruction: Function | None = None
) -> None:
    """Write velocity, pressure, vorticity and indicators at the solution's degree, to a file ending in ``.pvd``.

    The data go in a folder of the same name. A `reconstruction` lives on split cells, so it
    gets a file of its own, whose name ends in ``-reconstruction.pvd``.
    """
    path, grid = Path(path), solution._grid
    if path.suffix != ".pvd":
        raise InputError(f"the name of a VTK file must end in .pvd, not {path.name!r}")
    if estimate is not None and estimate.indicators.function_space().mesh() is not solution.mesh:
        raise InputError("the estimate belongs to another mesh than the solution")
    functions = [grid.broken(solution.degree, solution._cell_values(), "velocity"), vorticity(solution)]
    if solution.pressure is not None and grid.mesh is solution.mesh:
        functions.append(Function(solution.pressure, name="pressure"))
    if estimate is not None:
        values = estimate.indicators.dat.data_ro
        split = solution._external and solution._external.split
        functions.append(grid.geometry.cell_function(split.parents.read(values) if split else values, "indicator"))
    _write(path, *functions)
    if reconstruction is not None:
        split = Split.of(reconstruction.function_space().mesh())
        space = VectorFunctionSpace(split.mesh, "DG", reconstruction.ufl_element().degree())
        field = Function(space, name="reconstruction")
        field.dat.data_wo[space.cell_node_map().values] = split.cell_values(reconstruction)
        _write(path.with_name(f"{path.stem}-reconstruction.pvd"), field)
