"""Takes in a velocity from someone else's solver, and checks what the estimators assume of it."""

import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ..backend import reference_cell
from ..backend.parallel import anywhere, total
from ..exceptions import InputError
from ..meshes.alfeld import Split
from ..problem.stokes import StokesProblem
from .discretisation import Discretisation
from .wall_velocity import inflow

_FAMILIES = {"Lagrange": "CG", "Discontinuous Lagrange": "DG", "Raviart-Thomas": "RT", "Brezzi-Douglas-Marini": "BDM"}

#: Relative to ‖∇_h u_h‖. Looser than for our own solves, to leave room for an iterative solver.
DIVERGENCE_TOLERANCE = 1e-8


def cell_values(grid: Discretisation, velocity: Function, degree: int, split: Split | None = None) -> np.ndarray:
    """A velocity at the nodes of DG of `degree`, indexed (cell, node, component)."""
    if split is not None:
        return split.cell_values(velocity)
    space = velocity.function_space()
    element, dofs = space.ufl_element(), velocity.dat.data_ro_with_halos[space.cell_node_map().values]
    if element.mapping() != "identity":
        return grid.from_piola(grid.element(element.family(), element.degree(), element.variant()), dofs, degree)
    scalar = grid.element(element.family(), element.degree(), element.sub_elements[0].variant())
    return reference_cell.embedding(scalar, grid.element("DG", degree)).T @ dofs


def gradient_modes(grid: Discretisation, values: np.ndarray, degree: int) -> np.ndarray:
    """A broken field's gradient in each cell's orthonormal basis, indexed (cell, mode, component, direction)."""
    slopes = np.tensordot(values, reference_cell.gradient_moments(grid.element("DG", degree)), (1, 0)).swapaxes(1, 2)
    return slopes @ (grid.geometry.inverse * np.sqrt(abs(grid.geometry.determinant))[:, None, None])[:, None]


@dataclass(frozen=True)
class External:
    """A checked velocity."""

    grid: Discretisation
    split: Split | None
    family: str
    divergence: float
    #: The size of its departure from a divergence-free field, in the energy norm.
    defect: float
    #: In each cell, μ (p²/h_F) ‖mean (u_h − g)·n‖²_F over the boundary facets: the scheme's own solution has none.
    missed_flux: np.ndarray


def adopt(problem: StokesProblem, velocity: Function) -> External:
    """Raise unless `velocity` is a piecewise polynomial with no divergence, in the cells or across them."""
    if not isinstance(velocity, Function) or len(velocity.function_space()) > 1:
        raise InputError("the velocity must be a Firedrake Function; of a mixed one, pass w.subfunctions[0]")
    space = velocity.function_space()
    mesh, element = space.mesh(), space.ufl_element()
    if velocity.ufl_shape != (mesh.geometric_dimension,):
        raise InputError(f"the velocity must be a vector with {mesh.geometric_dimension} components")
    family, scalar = _FAMILIES.get(element.family()), (element.sub_elements or [element])[0]
    is_macro = family is not None and space.finat_element.complex.is_macrocell()
    if family is None or (is_macro and not (family in ("CG", "DG") and "alfeld" in scalar.variant())):
        raise InputError(
            f"the velocity's element {element} is not supported: use RT, BDM, or Lagrange, plain or 'alfeld'"
        )
    split, full = Split.of(mesh) if is_macro else None, element.degree()
    grid = Discretisation(problem, split.mesh if split else mesh, full - (family == "RT"))
    geometry, comm = grid.geometry, grid.comm
    values = cell_values(grid, velocity, full, split)
    if anywhere(comm, ~np.isfinite(values)):
        raise InputError("the velocity is not finite (NaN or infinite) somewhere")

    slopes = gradient_modes(grid, values, full)
    points, weights = reference_cell.facet_quadrature(grid.dimension, 2 * full)
    traces = np.stack([grid.element("DG", full).values(facet).T @ values for facet in points], axis=1)
    normal = (traces * geometry.normal[:, :, None]).sum(axis=3)
    scale = geometry.facet_area / geometry.height
    gradient = math.sqrt(total(comm, slopes**2))
    rounding = 1e-14 * full**2 * math.sqrt(total(comm, (traces**2).sum(axis=3) @ weights * scale))
    jumps = np.where(geometry.on_boundary, 0.0, (normal + geometry.across(normal)) ** 2 @ weights * scale)
    defects = {
        "its divergence": math.sqrt(total(comm, np.trace(slopes, axis1=2, axis2=3) ** 2)),
        "the jump of its normal component": math.sqrt(total(comm, jumps)),
    }
    for name, defect in defects.items():
        if defect > DIVERGENCE_TOLERANCE * gradient + rounding:
            raise InputError(
                f"the velocity is not divergence-free: {name} has norm {defect:.2e}, against {gradient:.2e} for its"
                " gradient. The estimators hold only for exactly divergence-free fields, as from H(div) or"
                " Scott-Vogelius elements and a tight solver tolerance; Taylor-Hood does not give one"
            )

    own = grid.velocity_element
    wanted = grid.nodes(own).read(inflow(grid, grid.degree).dofs)[
        :, own.facet_dofs()[:, 0]
    ] * reference_cell.unit_fluxes(own)
    missed = normal @ weights - wanted * np.sign(geometry.determinant)[:, None] / geometry.facet_area
    missed = missed**2 * geometry.facet_area / geometry.facet_diameter * (grid.boundary.wall | grid.boundary.slip)
    relative = defects["its divergence"] / gradient if gradient > rounding else 0.0
    defect = math.sqrt(problem.viscosity) * (sum(defects.values()) + rounding)
    return External(grid, split, family, relative, defect, problem.viscosity * grid.degree**2 * missed.sum(axis=1))
