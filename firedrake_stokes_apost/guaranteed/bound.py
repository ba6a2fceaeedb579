"""The guaranteed bound μ‖∇_h(u − u_h)‖² ≤ Σ_K (residual + oscillation)²_K + (nonconformity + boundary_data)²_K.

docs/guaranteed.md derives it.
"""

import math
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Function, TestFunction, VectorFunctionSpace

from .. import reference
from ..discretisation import Discretisation, is_zero
from ..estimator.irregular import from_inside
from ..estimator.terms import curl_force, project
from ..exceptions import InputError
from ..geometry import is_periodic
from ..parallel import total
from ..records import FLOOR_FACTOR
from ..solution import Solution
from .equilibration import equilibration_squares, tensor_degree
from .reconstruction import Reconstruction

#: Steps that move the reconstruction towards u_h. Any number gives a bound; more make it sharper.
SMOOTHING_STEPS = 4


@dataclass(frozen=True)
class Bound:
    """Each part in each owned cell, not squared; and why the bound is not proved, if it is not."""

    parts: dict[str, np.ndarray]
    doubts: list[str]

    @staticmethod
    def combine(parts: dict[str, np.ndarray]) -> np.ndarray:
        return (parts["residual"] + parts["oscillation"]) ** 2 + (parts["nonconformity"] + parts["boundary_data"]) ** 2

    @property
    def squares(self) -> np.ndarray:
        return self.combine(self.parts)


def check_scope(grid: Discretisation, irregularities: list[str]) -> None:
    """Refuse what the proof does not cover."""
    if grid.dimension != 2:
        cause = "it is proved in 2D only"
    elif grid.boundary.has_traction or grid.boundary.has_slip:
        kind = "traction" if grid.boundary.has_traction else "slip"
        cause = f"it needs the velocity on the whole boundary, and this problem has a {kind} boundary"
    elif is_periodic(grid.mesh):
        cause = "it is not proved on a periodic mesh"
    elif irregularities:
        cause = irregularities[0]
    else:
        return
    raise InputError(f"there is no guaranteed bound here: {cause}. The estimator 'pressure-robust' still applies")


def _two_rules(integrand: ufl.core.expr.Expr, test: ufl.Argument, measure: ufl.Measure, degree: int) -> ufl.Form:
    """The integral by a fine and by a coarser rule, whose difference shows whether quadrature resolves the data."""
    return integrand * test[0] * measure(degree=degree) + integrand * test[1] * measure(degree=degree - 6)


def _oscillation(grid: Discretisation) -> tuple[np.ndarray, np.ndarray]:
    """The cell values of Π curl f, and (h_K/π)² ‖curl f − Π curl f‖_K by both rules."""
    degree, curl, size = tensor_degree(grid.degree) - 2, curl_force(grid), grid.geometry.size
    if is_zero(curl):
        return np.zeros((size, math.comb(degree + 2, 2))), np.zeros((2, size))
    rule = max(2 * grid.degree + 16, grid.data_quadrature([grid.problem._force], squared=True))
    projected = project(grid, curl, degree, ufl.dx(grid.mesh, degree=rule), "the curl of the force")
    squares = grid.integrate(
        _two_rules((curl - projected) ** 2, grid.test_function(0, 2), ufl.dx, rule), "the curl of the force"
    )
    values = projected.dat.data_ro[projected.cell_node_map().values]
    return values, (grid.geometry.diameter / math.pi) ** 2 * np.sqrt(squares[:, 0].T)


def _circulations(grid: Discretisation) -> np.ndarray:
    """∫ f·t along each edge of each cell, with the cell on its left."""
    geometry = grid.geometry
    if is_zero(grid.force):
        return np.zeros(geometry.on_boundary.shape)
    test = TestFunction(VectorFunctionSpace(grid.mesh, "HDiv Trace", 0))
    work, rule = ufl.inner(from_inside(grid, grid.force), test), 2 * grid.degree + 16
    integrals = grid.integrate(ufl.avg(work) * ufl.dS(degree=rule) + work * ufl.ds(degree=rule), "the force")
    return integrals[..., 1] * geometry.normal[..., 0] - integrals[..., 0] * geometry.normal[..., 1]


def _hidden_curl(grid: Discretisation, circulations: np.ndarray, projected: np.ndarray) -> float:
    """About how much of ‖R‖ could come from a curl that the formula's derivatives miss, such as a point vortex.

    Stokes' theorem shows it in each cell. A point load δ moves a clamped plate of width L by about δ L/10.
    """
    geometry, degree = grid.geometry, tensor_degree(grid.degree) - 2
    points, weights = reference.quadrature(2, degree)
    inside = projected @ (grid.element("DG", degree).values(points) @ weights) * abs(geometry.determinant)
    missed = abs(circulations.sum(axis=1) - inside) - 1e-12 * abs(circulations).sum(axis=1)
    return total(grid.comm, np.maximum(missed, 0)) * geometry.extent / 10


def _boundary_data(grid: Discretisation, w: Function) -> tuple[np.ndarray, float]:
    """By both rules, a bound on ‖∇z‖_K for a divergence-free z equal to g − w on the boundary; and g's jumps.

    d = g − w vanishes at the vertices and has no flux through any edge. Extend it linearly towards
    the opposite vertex c, at height H: the gradient, D + (d − D(x − c)) ⊗ n/H with D = ∇d T, is
    constant along rays. Removing its divergence costs 1/β, with β ≥ ρ/2R (Costabel and Dauge 2015).
    """
    geometry, boundary, n = grid.geometry, grid.boundary, grid.normal
    if is_zero(boundary.velocity):
        return np.zeros((2, geometry.size)), 0.0
    opposite = ufl.as_vector([geometry.facet_function(geometry.vertices[..., i]) for i in range(2)])
    height = geometry.facet_function(geometry.height)
    along = grid.tangential(boundary.velocity_gradient() - ufl.grad(w))
    miss, reach = boundary.velocity - w, ufl.dot(along, ufl.SpatialCoordinate(grid.mesh) - opposite)
    gradient = along + ufl.outer(miss - reach, n) / height
    test, rule = TestFunction(VectorFunctionSpace(grid.mesh, "HDiv Trace", 0, dim=8)), 2 * grid.degree + 20
    form = _two_rules(ufl.inner(gradient, gradient), test, ufl.ds, rule) + _two_rules(
        ufl.tr(gradient) ** 2, [test[2], test[3]], ufl.ds, rule
    )
    # These are derivatives along the edge, of d and of d (x − c)·t, so they integrate to zero unless d jumps.
    derivatives = [*ufl.dot(along, ufl.perp(n)), *((miss + reach) / ufl.CellDiameter(grid.mesh))]
    form += sum(value * test[4 + i] for i, value in enumerate(derivatives)) * ufl.ds(degree=rule)
    integrals = grid.integrate(form, "the boundary velocity or its gradient")
    norms, jumps = np.sqrt(integrals[..., :4] * geometry.height[..., None] / 2), integrals[..., 4:]

    perimeter = geometry.facet_area.sum(axis=1)
    incentre = np.einsum("cv,cvi->ci", geometry.facet_area, geometry.vertices) / perimeter[:, None]
    beta = geometry.volume / perimeter / np.linalg.norm(geometry.vertices - incentre[:, None], axis=2).max(axis=1)
    return (norms[..., :2] + norms[..., 2:] / beta[:, None, None]).sum(axis=1).T, math.sqrt(total(grid.comm, jumps**2))


def _conforming(solution: Solution, velocity: np.ndarray) -> tuple[np.ndarray, Function]:
    """‖∇(w − u_h)‖_K, and a broken polynomial that equals w on the facets."""
    grid, reconstruction = solution._grid, Reconstruction(solution, keep_factors=True)
    macro, geometry = reconstruction.macro, grid.geometry
    reconstruction.approach(SMOOTHING_STEPS)
    slopes = np.tensordot(reconstruction.values - macro.from_broken @ velocity, macro.gradients, (1, 0)).swapaxes(2, 3)
    squares = ((slopes @ geometry.inverse[:, None]) ** 2).sum(axis=(1, 2, 3)) * abs(geometry.determinant)
    plain = reference.Element("DG", 2, macro.element.degree).values(macro.nodes[macro.skeleton])
    return np.sqrt(squares), grid.broken(
        macro.element.degree, np.linalg.pinv(plain.T) @ reconstruction.values[:, macro.skeleton]
    )


def guaranteed_bound(solution: Solution) -> Bound:
    grid, root = solution._grid, math.sqrt(solution.problem.viscosity)
    velocity = solution._cell_values()
    projected, oscillation = _oscillation(grid)
    circulations = _circulations(grid)
    nonconformity, trace = _conforming(solution, velocity)
    data, jumps = _boundary_data(grid, trace)
    parts = {
        "residual": root * np.sqrt(equilibration_squares(grid, velocity, projected, circulations)),
        "oscillation": oscillation[0] / root,
        "nonconformity": root * nonconformity,
        "boundary_data": root * data[0],
    }

    doubts, floor = [], FLOOR_FACTOR * solution.algebraic_error
    bound = math.sqrt(total(grid.comm, Bound.combine(parts)))
    for name, rules in (("curl f", oscillation / root), ("the boundary velocity's gradient", root * data)):
        if math.sqrt(total(grid.comm, (rules[0] - rules[1]) ** 2)) > 0.02 * bound + floor:
            doubts.append(
                f"the bound is not guaranteed: quadrature does not resolve {name}, so that term is only estimated"
            )
    if _hidden_curl(grid, circulations, projected) / root > 0.02 * bound + floor:
        doubts.append("the bound is not guaranteed: the force's circulation does not match its curl; is it singular?")
    if root * jumps > 1e-3 * bound + floor:
        doubts.append("the bound is not guaranteed: the boundary velocity jumps, or is too rough for quadrature")
    return Bound(parts, doubts)
