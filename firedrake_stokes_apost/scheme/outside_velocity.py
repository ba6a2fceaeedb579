"""Takes in a velocity from someone else's solver, and checks what the estimators assume of it."""

import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function, FunctionSpace

from ..backend.spaces import is_macro
from ..elements import reference_cell
from ..exceptions import InputError
from ..meshes.alfeld import Split
from ..meshes.curved.maps import cofactors
from ..parallel.collectives import anywhere, total
from ..problem.stokes import StokesProblem
from ..warnings import Diagnostic, ProjectedVelocity
from .discretisation import Discretisation
from .divergence import Divergence
from .flow import Flow, cell_values, gradient_modes
from .free_motions import FreeMotions
from .system import System
from .wall_velocity import wall_velocity

_FAMILIES = {
    "Lagrange": "CG",
    "Discontinuous Lagrange": "DG",
    "Raviart-Thomas": "RT",
    "Brezzi-Douglas-Marini": "BDM",
    "Crouzeix-Raviart": "CR",
}

#: Relative to ‖∇_h u_h‖. Looser than for our own solves, to leave room for an iterative solver.
DIVERGENCE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Adopted:
    flow: Flow
    family: str
    #: ‖div u_h‖ / ‖∇_h u_h‖.
    divergence: float
    warnings: tuple[Diagnostic, ...] = ()


def _family(velocity: Function) -> str:
    """The name of the velocity's family, if it is one that the estimators can take."""
    if not isinstance(velocity, Function) or len(velocity.function_space()) > 1:
        raise InputError("the velocity must be a Firedrake Function; of a mixed one, pass w.subfunctions[0]")
    space = velocity.function_space()
    dimension = space.mesh().geometric_dimension
    element = space.ufl_element()
    if velocity.ufl_shape != (dimension,):
        raise InputError(f"the velocity must be a vector with {dimension} components")
    family = _FAMILIES.get(element.family())
    scalar = (element.sub_elements or [element])[0]
    if family is None or (is_macro(space) and not (family in ("CG", "DG") and "alfeld" in scalar.variant())):
        raise InputError(
            f"the velocity's element {element} is not supported: use RT, BDM, Crouzeix-Raviart, or Lagrange,"
            " plain or 'alfeld'"
        )
    return family


def _missed_flux(discrete: Discretisation, mean_normal: np.ndarray) -> np.ndarray:
    """The penalty on the flux of g that u_h misses, from the mean of u_h·n on each (cell, facet)."""
    geometry, element = discrete.geometry, discrete.spaces.velocity_element
    given_dofs = discrete.spaces.nodes(element).read(wall_velocity(discrete, discrete.degree).dofs)  # (cell, dof)
    orientation = np.sign(geometry.determinant)[:, None]
    given_flux = given_dofs[:, element.facet_dofs()[:, 0]] * reference_cell.unit_fluxes(element) * orientation
    squares = (mean_normal - given_flux / geometry.facet_area) ** 2 * geometry.facet_area  # (cell, facet)
    weights = discrete.viscosity.in_cells[:, None] * discrete.degree**2 / geometry.facet_diameter
    squares *= discrete.boundary.closed
    for mask, outflow in zip(discrete.boundary.flow_rate_ports, discrete.data.outflows, strict=True):
        area = geometry.facet_area[mask]
        squares[mask] = (
            (total(discrete.comm, mean_normal[mask] * area) - outflow) / total(discrete.comm, area)
        ) ** 2 * area
    return (weights * squares).sum(axis=1)


def _made_divergence_free(discrete: Discretisation, values: np.ndarray) -> tuple[np.ndarray, float]:
    """`Flow.cell_values` of an H(div) field near the plainly mapped one with these `values`, and ‖∇‖ of the change."""
    geometry, element = discrete.geometry, discrete.spaces.velocity_element
    straight = values.copy()
    points = reference_cell.barycentric(discrete.spaces.element("DG", discrete.degree).nodes()).T
    inverse_piola = cofactors(geometry.maps[geometry.curved].gradient(points))
    straight[geometry.curved] = (inverse_piola @ values[geometry.curved, ..., None])[..., 0]
    dofs = np.where(
        discrete.constrained(element), wall_velocity(discrete, discrete.degree).dofs, discrete.spaces.to_piola(straight)
    )
    result = discrete.spaces.from_piola(
        element, discrete.spaces.nodes(element).read(Divergence(discrete, element).lift(dofs)), discrete.degree
    )
    return result, math.sqrt(total(discrete.comm, gradient_modes(discrete, result - straight, discrete.degree) ** 2))


def _checked_pressure(pressure: Function | None, discrete: Discretisation) -> Function | None:
    if pressure is None:
        return None
    if (
        not isinstance(pressure, Function)
        or pressure.ufl_shape
        or pressure.function_space().mesh() is not discrete.mesh
    ):
        raise InputError("the pressure must be a scalar Function on the velocity's mesh, and not of a macro element")
    return pressure.copy(deepcopy=True)


def _top_degree(discrete: Discretisation, velocity: Function, slopes: np.ndarray) -> np.ndarray:
    """`Flow.top_degree`, from the modes of the whole gradient."""
    kept = gradient_modes(discrete, cell_values(discrete, velocity, discrete.degree), discrete.degree)
    rest = slopes.copy()
    rest[:, : kept.shape[1]] -= kept
    return np.sqrt((rest**2).sum(axis=(1, 2, 3)))


def _discretisation_for(
    source: StokesProblem | Flow, space: FunctionSpace, degree: int
) -> tuple[Discretisation, Split | None]:
    """The data on the cells of a velocity in `space`: a problem's as they are now, or those that a flow was made of."""
    if not isinstance(source, Flow):
        split = Split.of(space.mesh()) if is_macro(space) else None
        return Discretisation.of(source, split.mesh if split else space.mesh(), degree), split
    earlier = source.velocity.function_space()
    if space.mesh() is not earlier.mesh() or is_macro(space) != is_macro(earlier):
        raise InputError("the solution's velocity was replaced by one on other cells; use Solution.from_velocity")
    return source.discrete.at_degree(degree), source.split


def adopt(source: StokesProblem | Flow, velocity: Function, pressure: Function | None, strict: bool = True) -> Adopted:
    """Raise unless `velocity` is a piecewise polynomial. If `strict`, it must be divergence-free if its family can.

    `source` is the problem, or the flow whose place the velocity takes.
    """
    family = _family(velocity)
    space = velocity.function_space()
    degree = space.ufl_element().degree()
    discrete, split = _discretisation_for(source, space, degree - (family == "RT"))
    geometry, comm = discrete.geometry, discrete.comm
    if FreeMotions(discrete).count:
        System.of(discrete, "BDM", None).load(discrete.spaces.velocity_element)  # refuses one that drives them
    values = cell_values(discrete, velocity, degree, split)  # (cell, node, component)
    if anywhere(comm, ~np.isfinite(values)):
        raise InputError("the velocity is not finite (NaN or infinite) somewhere")

    # A Lagrange function on a curved cell is not exactly divergence-free, whatever its solver did.
    excused = geometry.curved & (family in ("CG", "DG", "CR"))
    slopes = gradient_modes(discrete, values, degree)  # (cell, mode, component, direction)
    points, weights = reference_cell.facet_quadrature(discrete.dimension, 2 * degree)
    basis = [discrete.spaces.element("DG", degree).values(facet) for facet in points]  # for each facet: (node, point)
    traces = np.stack([table.T @ values for table in basis], axis=1)  # (cell, facet, point, component)
    normal = (traces * geometry.normal[:, :, None]).sum(axis=3)  # (cell, facet, point)

    def facet_norm(squares: np.ndarray) -> float:
        """In the units of ‖∇u‖."""
        return math.sqrt(total(comm, squares @ weights * geometry.facet_area / geometry.height))

    gradient = math.sqrt(total(comm, slopes**2))
    rounding = 1e-14 * degree**2 * facet_norm((traces**2).sum(axis=3))
    divergence = math.sqrt(total(comm, np.trace(slopes[~excused], axis1=2, axis2=3) ** 2))
    checked = ~geometry.on_boundary & ~(excused[:, None] & (family in ("DG", "CR")))
    jump = facet_norm((normal + geometry.across(normal)) ** 2 * (geometry.across(checked) * checked > 0)[..., None])
    fault = None
    for name, defect in (("its divergence", divergence), ("the jump of its normal component", jump)):
        if defect > DIVERGENCE_TOLERANCE * gradient + rounding:
            fault = fault or (
                f"the velocity is not divergence-free: {name} has norm {defect:.2e}, against {gradient:.2e} for its"
                " gradient"
            )
    if strict and fault and (family not in ("CG", "CR") or anywhere(comm, geometry.curved)):
        raise InputError(
            f"{fault}. Only Taylor-Hood and Crouzeix-Raviart velocities on straight cells may be so; one from H(div)"
            " elements needs a tight solver tolerance"
        )

    if fault and family == "RT":  # only a divergence-free one has the lower degree
        discrete = discrete.at_degree(degree)

    given = None
    warnings = list(discrete.warnings)
    if anywhere(comm, excused):
        given, moved = _made_divergence_free(discrete, values)
        normal = (np.stack([table.T @ given for table in basis], axis=1) * geometry.normal[:, :, None]).sum(axis=3)
        warnings.append(
            ProjectedVelocity.about(
                "the velocity",
                "on curved cells a Lagrange velocity is not divergence-free. The estimates, errors and output are"
                f" those of one that is, whose gradient differs by a share of {moved / (gradient or 1):.1g}. To avoid"
                " that, use RT or BDM, or read the mesh with order=1",
            )
        )
    flow = Flow(
        discrete,
        velocity.copy(deepcopy=True),  # the checks must stay true
        algebraic_error=math.sqrt(discrete.viscosity.typical) * (rounding if fault else divergence + jump + rounding),
        times={},
        given_pressure=_checked_pressure(pressure, discrete),
        split=split,
        missed_flux=_missed_flux(discrete, normal @ weights),
        given_values=given,
        not_divergence_free=fault,
        top_degree=_top_degree(discrete, velocity, slopes) if discrete.degree < degree else 0.0,
    )
    return Adopted(flow, family, divergence / gradient if gradient > rounding else 0.0, tuple(warnings))
