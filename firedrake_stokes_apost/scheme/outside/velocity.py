"""Takes in a velocity from someone else's solver, and checks what the estimators assume of it."""

import math
from dataclasses import dataclass

import numpy as np
from firedrake import Function

from ...backend.polynomials import complete_degree, highest_degree
from ...backend.spaces import is_macro
from ...elements import reference_cell
from ...enclosure.pieces import Pieces
from ...enclosure.points import sample
from ...exceptions import InputError
from ...meshes.alfeld import Split
from ...meshes.curved.maps import cofactors
from ...parallel.collectives import anywhere, largest, total
from ...problem.stokes import StokesProblem
from ...settings import MAX_DEGREE
from ...warnings import Diagnostic, ProjectedVelocity
from ..discretisation import Discretisation
from ..divergence import Divergence
from ..flow import Flow, gradient_modes
from ..free_motions import FreeMotions
from ..strain_rates import state_at
from ..system import System
from ..wall_velocity import wall_velocity
from .fields import cell_values, check_fields, family_of

#: Relative to ‖∇_h u_h‖. Looser than for our own solves, to leave room for an iterative solver.
DIVERGENCE_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Adopted:
    flow: Flow
    family: str
    #: ‖div u_h‖ / ‖∇_h u_h‖.
    divergence: float
    warnings: tuple[Diagnostic, ...] = ()


def _missed_flux(discrete: Discretisation, mean_normal: np.ndarray, degree: int) -> np.ndarray:
    """The penalty on the flux of g that u_h misses, from the mean of u_h·n on each (cell, facet)."""
    geometry, element = discrete.geometry, discrete.spaces.velocity_element
    given_dofs = discrete.spaces.nodes(element).read(wall_velocity(discrete, discrete.degree).dofs)  # (cell, dof)
    orientation = np.sign(geometry.determinant)[:, None]
    given_flux = given_dofs[:, element.facet_dofs()[:, 0]] * reference_cell.unit_fluxes(element) * orientation
    squares = (mean_normal - given_flux / geometry.facet_area) ** 2 * geometry.facet_area  # (cell, facet)
    weights = discrete.viscosity.in_cells[:, None] * degree**2 / geometry.facet_diameter
    squares *= discrete.boundary.closed
    for mask, outflow in zip(discrete.boundary.flow_rate_ports, discrete.data.outflows, strict=True):
        area = geometry.facet_area[mask]
        squares[mask] = (
            (total(discrete.comm, mean_normal[mask] * area) - outflow) / total(discrete.comm, area)
        ) ** 2 * area
    return (weights * squares).sum(axis=1)


def _on_straight_cells(discrete: Discretisation, values: np.ndarray) -> np.ndarray:
    """`Flow.cell_values` of the plainly mapped field that has these `values` at the nodes."""
    geometry = discrete.geometry
    straight = values.copy()
    points = reference_cell.barycentric(discrete.spaces.element("DG", discrete.degree).nodes()).T
    inverse_piola = cofactors(geometry.maps[geometry.curved].gradient(points))
    straight[geometry.curved] = (inverse_piola @ values[geometry.curved, ..., None])[..., 0]
    return straight


def _made_divergence_free(discrete: Discretisation, straight: np.ndarray) -> tuple[np.ndarray, float]:
    """`Flow.cell_values` of an H(div) field near the one with these, and ‖∇‖ of the change."""
    element = discrete.spaces.velocity_element
    dofs = np.where(
        discrete.constrained(element), wall_velocity(discrete, discrete.degree).dofs, discrete.spaces.to_piola(straight)
    )
    result = discrete.spaces.from_piola(
        element, discrete.spaces.nodes(element).read(Divergence(discrete, element).lift(dofs)), discrete.degree
    )
    return result, math.sqrt(total(discrete.comm, gradient_modes(discrete, result - straight, discrete.degree) ** 2))


def _top_degree(discrete: Discretisation, velocity: Function, split: Split | None, slopes: np.ndarray) -> np.ndarray:
    """`Flow.top_degree`, from the modes of the whole gradient."""
    kept = gradient_modes(discrete, cell_values(discrete, velocity, discrete.degree, split), discrete.degree)
    rest = slopes.copy()
    rest[:, : kept.shape[1]] -= kept
    return np.sqrt((rest**2).sum(axis=(1, 2, 3)))


def _discretisation_for(
    source: StokesProblem | Flow, fields: list[Function], degree: int
) -> tuple[Discretisation, Split | None]:
    """The data on the cells of these fields: a problem's as they are now, or those that a flow was made of."""
    mesh = fields[0].function_space().mesh()
    needs_split = any(is_macro(field.function_space()) for field in fields)
    if not isinstance(source, Flow):
        split = Split.of(mesh) if needs_split else None
        return Discretisation.of(source, split.mesh if split else mesh, degree), split
    if mesh is not source.velocity.function_space().mesh() or needs_split != (source.split is not None):
        raise InputError("the solution's velocity was replaced by one on other cells; use Solution.from_velocity")
    return source.discrete.at_degree(degree), source.split


def _stress_rounding(discrete: Discretisation, pressure: Function | None) -> float:
    """What round-off in the pressure or the force leaves in ‖∇u_h‖, even if the fluid is at rest."""
    geometry = discrete.geometry
    stress = 0.0 if pressure is None else largest(discrete.comm, abs(pressure.dat.data_ro))
    if (force := discrete.quadrature.force_program) is not None:
        points = reference_cell.barycentric(reference_cell.quadrature(discrete.dimension, 2)[0]).T
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(abs(sample(force, Pieces.of_cells(geometry), points)), posinf=0).max(axis=(0, 2))
        stress = max(
            stress,
            geometry.extent * total(discrete.comm, sizes * geometry.volume) / total(discrete.comm, geometry.volume),
        )
    inverse_heights = math.sqrt(total(discrete.comm, geometry.volume / geometry.height.min(axis=1) ** 2))
    return 1e-16 * stress / discrete.viscosity.typical * geometry.extent * inverse_heights


class _Defects:
    """How far the field with these `cell_values` is from divergence-free. All its norms are in the units of ‖∇u‖.

    The divergence is not measured in the cells `excused`. Unless the field `is_continuous`, nor are the jumps there.
    """

    def __init__(
        self, discrete: Discretisation, values: np.ndarray, degree: int, excused: np.ndarray, is_continuous: bool = True
    ) -> None:
        geometry = discrete.geometry
        comm = discrete.comm
        points, weights = reference_cell.facet_quadrature(discrete.dimension, 2 * degree)
        basis = discrete.spaces.element("DG", degree)
        traces = np.stack([basis.values(on).T @ values for on in points], axis=1)  # (cell, facet, point, component)
        normal = (traces * geometry.normal[:, :, None]).sum(axis=3)  # (cell, facet, point)

        def facet_norm(squares: np.ndarray) -> float:
            return math.sqrt(total(comm, squares @ weights * geometry.facet_area / geometry.height))

        #: The modes of the gradient, indexed (cell, mode, component, direction).
        self.slopes = gradient_modes(discrete, values, degree)
        #: The mean of u_h·n on each (cell, facet).
        self.mean_normal = normal @ weights
        self.gradient = math.sqrt(total(comm, self.slopes**2))
        self.rounding = 1e-14 * degree**2 * facet_norm((traces**2).sum(axis=3))
        self.divergence = math.sqrt(total(comm, np.trace(self.slopes[~excused], axis1=2, axis2=3) ** 2))
        checked = ~geometry.on_boundary & (is_continuous | ~excused[:, None])
        checked = geometry.across(checked) * checked > 0
        self.jump = facet_norm((normal + geometry.across(normal)) ** 2 * checked[..., None])

    @property
    def fault(self) -> str | None:
        """In words, why the field is not divergence-free, if it is not."""
        for name, defect in (("its divergence", self.divergence), ("the jump of its normal component", self.jump)):
            if defect > DIVERGENCE_TOLERANCE * self.gradient + self.rounding:
                return (
                    f"the velocity is not divergence-free: {name} has norm {defect:.2e}, against {self.gradient:.2e}"
                    " for its gradient"
                )
        return None


def _projected(share: float) -> Diagnostic:
    return ProjectedVelocity.about(
        "the velocity",
        "on curved cells a Lagrange velocity is not divergence-free. The estimates, errors and output are"
        f" those of one that is, whose gradient differs by a share of {share:.1g}. To avoid"
        " that, use RT or BDM, or read the mesh with order=1",
    )


def _degree_on_straight_cells(discrete: Discretisation, degree: int) -> int:
    """The degree of a plainly mapped field of this `degree`, once Piola's map has taken it to the straight cells."""
    raised = degree + (discrete.dimension - 1) * (discrete.geometry.order - 1)
    if raised > MAX_DEGREE[discrete.dimension]:
        raise InputError(
            f"on cells of order {discrete.geometry.order}, a velocity that is not divergence-free would have to be"
            f" measured at degree {raised}, and the highest is {MAX_DEGREE[discrete.dimension]}. Use a lower order"
        )
    return raised


def adopt(source: StokesProblem | Flow, velocity: Function, pressure: Function | None) -> Adopted:
    """Make a flow of another solver's fields. `source` is the problem, or the flow whose place the velocity takes."""
    check_fields(velocity, pressure)
    fields = [field for field in (velocity, pressure) if field is not None]
    family = family_of(velocity)
    element = velocity.ufl_element()
    degree = max(highest_degree(element), 1)
    own_degree = max(complete_degree(element), 1)
    # A divergence-free function in RT has only its complete degree.
    discrete, split = _discretisation_for(source, fields, own_degree if family == "RT" else degree)
    geometry = discrete.geometry
    for name, field in zip(("velocity", "pressure"), fields, strict=False):
        if anywhere(discrete.comm, ~np.isfinite(field.dat.data_ro)):
            raise InputError(f"the {name} is not finite (NaN or infinite) somewhere")
    if FreeMotions(discrete).count:
        System.of(discrete, "BDM", None).load(discrete.spaces.velocity_element)  # refuses one that drives them
    keeps_its_values = family not in ("RT", "BDM") or split is not None
    if keeps_its_values and element.mapping() != "identity" and anywhere(discrete.comm, geometry.curved):
        raise InputError(f"a velocity in {family} is not supported on curved cells; make the mesh with order=1")

    # A Lagrange function on a curved cell is not exactly divergence-free, whatever its solver did.
    excused = geometry.curved & keeps_its_values
    values = cell_values(discrete, velocity, degree, split)  # (cell, node, component)
    defects = _Defects(discrete, values, degree, excused, is_continuous=family not in ("DG", "CR"))
    defects.rounding += _stress_rounding(discrete, pressure)
    mean_normal = defects.mean_normal
    fault = defects.fault
    warnings = list(discrete.warnings)
    if fault:
        discrete = discrete.at_degree(degree)
    if anywhere(discrete.comm, excused):
        if fault:
            discrete = discrete.at_degree(_degree_on_straight_cells(discrete, degree))
            values = _on_straight_cells(discrete, cell_values(discrete, velocity, discrete.degree, split))
        else:
            values, moved = _made_divergence_free(discrete, _on_straight_cells(discrete, values))
            warnings.append(_projected(moved / (defects.gradient or 1)))
        mean_normal = _Defects(discrete, values, discrete.degree, excused).mean_normal
    if discrete.viscosity.rheology is not None:
        own = values if discrete.degree >= degree else cell_values(discrete, velocity, discrete.degree, split)
        discrete = discrete.linearised(state_at(discrete, own, own))
    lacks_top_degree = discrete.degree < degree
    leftover = defects.rounding if fault else defects.divergence + defects.jump + defects.rounding
    flow = Flow(
        discrete,
        velocity.copy(deepcopy=True),  # the checks must stay true
        algebraic_error=math.sqrt(discrete.viscosity.typical) * leftover,
        times={},
        given_pressure=None if pressure is None else pressure.copy(deepcopy=True),
        split=split,
        missed_flux=_missed_flux(discrete, mean_normal, own_degree),
        given_values=None if lacks_top_degree else values,
        not_divergence_free=fault,
        top_degree=_top_degree(discrete, velocity, split, defects.slopes) if lacks_top_degree else 0.0,
        enrichment=discrete.degree - own_degree,
    )
    divergence = defects.divergence / defects.gradient if defects.gradient > defects.rounding else 0.0
    return Adopted(flow, family, divergence, tuple(warnings))
