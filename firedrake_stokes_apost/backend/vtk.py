"""Firedrake's VTK files: how they order the nodes of a cell, and how to write one without a kernel."""

from pathlib import Path
from typing import Any

import firedrake
import numpy as np

from ..elements.reference_cell import Element
from ..parallel.collectives import Comm
from . import internals
from .spaces import Space


def file_for_equispaced(path: Path, comm: Comm) -> Any:
    """A VTKFile for fields and coordinates that are all in equispaced DG of one degree.

    Firedrake would compile a kernel to interpolate each vector and tensor into the space that it is in already.
    """
    file = firedrake.VTKFile(str(path), comm=comm)
    field, array = (internals.find("firedrake.output.vtk_output", name) for name in ("OFunction", "get_array"))
    if field is not None and array is not None:
        file._prepare_output = lambda function, _: field(array=array(function), name=function.name(), function=function)
    return file


def is_mirrored_in_vtk(space: Space) -> bool:
    """Whether a file mirrors the cells of this equispaced DG space. Firedrake 2026.10 does so in 3D above degree 1."""
    element = space.ufl_element()
    if element.cell.cellname != "tetrahedron" or element.degree() == 1:
        return False
    if (reorder := internals.find("firedrake.output.paraview_reordering", "vtk_lagrange_tet_reorder")) is None:
        return True
    corners = Element("DG", 3, element.degree(), "equispaced").nodes()[reorder(element)[:4]]
    return bool(np.linalg.det(corners[1:] - corners[0]) < 0)
