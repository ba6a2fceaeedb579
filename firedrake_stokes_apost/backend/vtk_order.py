"""How Firedrake's VTK files order the nodes of a cell."""

import numpy as np

from ..elements.reference_cell import Element
from . import internals
from .spaces import Space


def is_mirrored_in_vtk(space: Space) -> bool:
    """Whether a file mirrors the cells of this equispaced DG space. Firedrake 2026.10 does so in 3D above degree 1."""
    element = space.ufl_element()
    if element.cell.cellname != "tetrahedron" or element.degree() == 1:
        return False
    if (reorder := internals.find("firedrake.output.paraview_reordering", "vtk_lagrange_tet_reorder")) is None:
        return True
    corners = Element("DG", 3, element.degree(), "equispaced").nodes()[reorder(element)[:4]]
    return bool(np.linalg.det(corners[1:] - corners[0]) < 0)
