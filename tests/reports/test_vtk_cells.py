"""The cells of a VTK file are the mesh's, the right way out; and a write that fails leaves the old files whole."""

import contextlib
import resource
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from helpers import both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.reports.vtk import _write


def grid_in(path):
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    (dataset,) = ElementTree.parse(path).iter("DataSet")
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path.parent / dataset.get("file")))
    reader.Update()
    return reader.GetOutput()


def array(grid, name):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(grid.GetPoints().GetData() if name == "points" else grid.GetPointData().GetArray(name))


def integrals(grid):
    """ParaView's "Integrate Variables"."""
    from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes

    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    return integrator.GetOutput()


def inside(grid, values, point):
    """VTK's own interpolation of values at the points, at one reference point of each cell."""
    from vtkmodules.vtkCommonCore import reference

    found = []
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        weights = [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), list(point), [0.0] * 3, weights)
        found.append(weights @ values[[cell.GetPointId(i) for i in range(len(weights))]])
    return np.array(found)


@both
@pytest.mark.parametrize(
    "d, degree, is_curved", [(2, 1, False), (2, 4, True), (3, 1, False), (3, 2, True), (3, 4, False)]
)
def test_cells_are_not_inverted_and_fields_keep_their_places(d, degree, is_curved, folder):
    mesh = fd.UnitSquareMesh(2, 2) if d == 2 else fd.UnitCubeMesh(2, 1, 1)
    if is_curved:  # a shear, which keeps the volume
        coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(mesh.coordinates)
        coordinates.dat.data[:, 0] += 0.3 * coordinates.dat.data[:, 1] ** 2
        mesh = fd.Mesh(coordinates)
    place = fd.Function(fd.VectorFunctionSpace(mesh, "DG", degree), name="place").interpolate(mesh.coordinates)
    _write(folder / "a.pvd", place)
    grid = grid_in(folder / "a.pvd")
    points, middle = array(grid, "points"), np.array([0.21, 0.32, 0.13 * (d == 3)])
    assert array(grid, "place") == pytest.approx(points, abs=1e-12)
    # These differences are exact for a map of degree 2. In 2D the determinant is the normal's z component.
    slopes = [inside(grid, points, middle + step) - inside(grid, points, middle - step) for step in np.eye(3)[:d] / 10]
    determinants = np.linalg.det(5 * np.stack(slopes, axis=1)[..., :d])
    assert determinants == pytest.approx(1 / 4 if d == 2 else 1 / 2, rel=1e-10)
    if not is_curved:  # VTK integrates over straight pieces
        assert integrals(grid).GetCellData().GetArray("Area" if d == 2 else "Volume").GetValue(0) == pytest.approx(1)


@both
def test_a_flow_in_a_cube_integrates_to_its_mean(folder):
    shear = fsa.StokesProblem(boundary={"on_boundary": fsa.Velocity(("y", 0, 0))})
    solution = fsa.solve(shear, fd.UnitCubeMesh(2, 2, 2))
    fsa.write_vtk(folder / "a.pvd", solution)
    grid = grid_in(folder / "a.pvd")
    assert array(grid, "velocity")[:, 0] == pytest.approx(array(grid, "points")[:, 1], abs=1e-10)
    assert integrals(grid).GetCellData().GetArray("Volume").GetValue(0) == pytest.approx(1, rel=1e-12)
    assert array(integrals(grid), "velocity")[0] == pytest.approx([0.5, 0, 0], abs=1e-10)
    assert array(integrals(grid), "strain_rate")[0] == pytest.approx([0, 0.5, 0, 0.5, 0, 0, 0, 0, 0], abs=1e-10)


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size or before[0], before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@both
@pytest.mark.parametrize("size, rank", [(10, 0), (1000, -1), (20_000, 0), (20_000, -1)])
def test_a_write_that_fails_on_one_rank_leaves_the_old_files(size, rank, folder):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    small, large = (fsa.solve(fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(n, n)) for n in (3, 12))
    fsa.write_vtk(folder / "a.pvd", small)
    before, comm = contents(), small.mesh.comm
    comm.barrier()
    limit = files_of_at_most(size * (comm.rank == rank % comm.size))
    with pytest.raises(fsa.InputError, match=r"cannot write .*a\.pvd: .*[fF]ile (is|too) large"), limit:
        fsa.write_vtk(folder / "a.pvd", large)
    assert contents() == before
