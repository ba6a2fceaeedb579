"""Any name that a file can have gives VTK files that open."""

from xml.etree import ElementTree

import firedrake as fd
import pytest
from helpers import both

import firedrake_stokes_apost as fsa


@pytest.fixture(scope="module")
def solution():
    return fsa.solve(fsa.StokesProblem(force=(0, "x")), fd.UnitSquareMesh(3, 3))


@both
@pytest.mark.parametrize("name", ["écoulement", "a&b", "<\"流\"> 'p=2.5' 100%"])
def test_the_files_open(name, solution, folder):
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    home = folder / "é & co"
    for _ in range(2):
        fsa.write_vtk(home / f"{name}.pvd", solution)
    (dataset,) = ElementTree.parse(home / f"{name}.pvd").iter("DataSet")
    reader = vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(home / dataset.get("file")))
    reader.Update()
    assert reader.GetOutput().GetNumberOfCells() == 18 and reader.GetOutput().GetPointData().HasArray("velocity")
    assert sorted(path.name for path in home.iterdir()) == [name, f"{name}.pvd"]


@both
def test_a_name_that_xml_cannot_hold(solution, folder):
    with pytest.raises(fsa.InputError, match="cannot hold"):
        fsa.write_vtk(folder / "a\nb.pvd", solution)
