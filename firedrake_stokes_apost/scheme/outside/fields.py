"""Another solver's velocity and pressure, in any element, as polynomials in each cell."""

from typing import Any

import numpy as np
from firedrake import Function

from ...backend.polynomials import broken_copy, highest_degree
from ...backend.spaces import cell_dofs, is_alfeld, is_macro
from ...elements import reference_cell
from ...elements.reduced_element import REDUCED
from ...exceptions import InputError
from ...meshes.alfeld import Split
from ..discretisation import Discretisation

#: The families whose dofs are read directly. Any other is first interpolated into DG, which takes a kernel.
_FAMILIES = {
    "Lagrange": "CG",
    "Discontinuous Lagrange": "DG",
    "Raviart-Thomas": "RT",
    "Brezzi-Douglas-Marini": "BDM",
    "Crouzeix-Raviart": "CR",
}


def _scalar(element: Any) -> Any:
    return (element.sub_elements or [element])[0]


def family_of(function: Function) -> str:
    """A short name for its element's family, such as "BDM", or "CG+Bubble" for MINI."""
    element = _scalar(function.ufl_element())
    families = [part.family() for part in getattr(element, "_elements", [element])]
    return "+".join(_FAMILIES.get(family, family) for family in families)


def check_fields(velocity: Function, pressure: Function | None) -> None:
    """Raise unless they are a vector and a scalar on one mesh, and polynomials in its cells or their Alfeld splits."""
    if not isinstance(velocity, Function) or len(velocity.function_space()) > 1:
        raise InputError("the velocity must be a Firedrake Function; of a mixed one, pass w.subfunctions[0]")
    mesh = velocity.function_space().mesh()
    if velocity.ufl_shape != (mesh.geometric_dimension,):
        raise InputError(f"the velocity must be a vector with {mesh.geometric_dimension} components")
    if pressure is not None and (
        not isinstance(pressure, Function) or pressure.ufl_shape or pressure.function_space().mesh() is not mesh
    ):
        raise InputError("the pressure must be a scalar Function on the velocity's mesh")
    for name, field in (("velocity", velocity), ("pressure", pressure)):
        if field is None:
            continue
        space = field.function_space()
        element = field.ufl_element()
        if "Quadrature" in element.family() or element.family() in ("HDiv Trace", "Real"):
            raise InputError(f"the {name}'s element {element} is not supported: it is no polynomial in each cell")
        if is_macro(space) and not is_alfeld(space):
            raise InputError(
                f"the {name}'s element {element} is not supported: of the macro elements, only those on Alfeld's split"
                " are. Interpolate it into Lagrange elements on the split mesh"
            )


def cell_values(discrete: Discretisation, field: Function, degree: int, split: Split | None = None) -> np.ndarray:
    """A field at the nodes of DG of `degree`, indexed (cell, node[, component]).

    On a curved cell, an RT or BDM field is taken to the straight one. Any other keeps its values.
    """
    spaces = discrete.spaces
    element = field.ufl_element()
    family = _FAMILIES.get(element.family())
    if split is not None:
        if family not in ("CG", "DG"):
            field = broken_copy(field, split.whole, "alfeld")
        dofs = split.cell_values(field)
        source = spaces.element("DG", highest_degree(element))
    elif family in ("RT", "BDM") or element.family() == REDUCED:
        return spaces.from_piola(
            spaces.element(element.family(), element.degree(), element.variant()), cell_dofs(field), degree
        )
    else:
        field = field if family else broken_copy(field, discrete.mesh)
        dofs = cell_dofs(field)
        scalar = _scalar(field.ufl_element())
        source = spaces.element(scalar.family(), scalar.degree(), scalar.variant())
    embedding = reference_cell.embedding(source, spaces.element("DG", degree))
    return embedding.T @ dofs if field.ufl_shape else dofs @ embedding


def pressure_in_cells(discrete: Discretisation, pressure: Function, split: Split | None) -> Function:
    """The pressure in Lagrange elements or DG, on the cells of `discrete`."""
    if split is None and family_of(pressure) in ("CG", "DG"):
        return pressure
    degree = highest_degree(pressure.ufl_element())
    return discrete.spaces.broken(degree, cell_values(discrete, pressure, degree, split), "pressure")
