"""The squared indicators of Dong, Wang and Zhao, each a form in a DG0 test function `w`.

T is the tangential projector and Π the projection onto degree p − 2. An interior facet gives half
of its term to each of its cells. On a wall the jump of u_h is u_h − g.
"""

from typing import Any

import ufl
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from ...scheme.discretisation import Discretisation, is_zero


def _square(value: Any) -> Any:
    return inner(value, value)


def _wall_measure(grid: Discretisation) -> ufl.Measure:
    return ds(degree=grid.data_quadrature(grid.boundary.velocities.values(), squared=True))


def _traction_measure(grid: Discretisation) -> ufl.Measure:
    return ds(degree=grid.data_quadrature([*grid.boundary.tractions.values(), grid.force_field], squared=True))


def force_measure(grid: Discretisation) -> ufl.Measure:
    """The quadrature for the square of f or of curl f."""
    return dx(grid.mesh, degree=grid.data_quadrature([grid.force_field], squared=True, extra=6))


def _only(flag: Any, value: Any) -> Any:
    """`value` where the facet function `flag` is 1. Elsewhere it is 0, even if `value` is NaN there."""
    return ufl.conditional(ufl.gt(flag, 0.5), value, 0.0)


def res(grid: Discretisation, u: Any, projected_curl: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)⁴ ‖Π curl f + μ curl Δu_h‖²_K."""
    mu, h = grid.viscosity, ufl.CellDiameter(grid.mesh) / grid.degree
    residual = projected_curl + mu * ufl.curl(div(grad(u))) if grid.degree > 2 else projected_curl
    return h**4 / mu * _square(residual) * w * dx(grid.mesh, degree=max(2 * grid.degree - 4, 0))


def osc(grid: Discretisation, curl: Any, projected_curl: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)⁴ ‖curl f − Π curl f‖²_K."""
    mu, h = grid.viscosity, ufl.CellDiameter(grid.mesh) / grid.degree
    return h**4 / mu * _square(curl - projected_curl) * w * force_measure(grid)


def sta(grid: Discretisation, u: Any, w: Any) -> ufl.Form:
    """μ (p²/h_F) ‖T[u_h]‖²_F on interior facets and walls."""
    weight = grid.viscosity * grid.degree**2 / grid.facet_diameter
    interior = weight("+") * _square(jump(u)) * avg(w) * dS(degree=2 * grid.degree)  # u_h·n does not jump
    wall = weight * _only(grid.boundary.is_wall, _square(grid.tangential(u - grid.boundary.velocity))) * w
    return interior + wall * _wall_measure(grid)


def tan(grid: Discretisation, u: Any, w: Any) -> ufl.Form:
    """μ (h_F/p) ‖[∇u_h] T‖²_F on interior facets and walls."""
    weight = grid.viscosity * grid.facet_diameter / grid.degree
    interior = weight("+") * _square(grid.tangential(jump(grad(u)), grid.normal("+"))) * avg(w)
    wall = (
        weight * _only(grid.boundary.is_wall, _square(grid.tangential(grad(u) - grid.boundary.velocity_gradient()))) * w
    )
    return interior * dS(degree=2 * grid.degree) + wall * _wall_measure(grid)


def nor(grid: Discretisation, u: Any, w: Any) -> ufl.Form:
    """μ (h_F/p) ‖[∇u_h] n‖²_F on interior facets, and μ⁻¹ (h_F/p) ‖T(μ∇u_h n − t)‖²_F on traction and slip ones."""
    mu, h, n, boundary = grid.viscosity, grid.facet_diameter / grid.degree, grid.normal, grid.boundary
    form = mu * h("+") * _square(dot(jump(grad(u)), n("+"))) * avg(w) * dS(degree=2 * grid.degree)
    if boundary.has_slip or boundary.has_traction:
        shear = _square(grid.tangential(mu * dot(grad(u), n) - boundary.stress))
        form += h / mu * _only(1 - boundary.is_wall, shear) * w * _traction_measure(grid)
    return form


def tan_delta(grid: Discretisation, u: Any, where: Any, force_jump: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_F/p)³ ‖T[f + μΔu_h]‖²_F on the interior facets `where` says. The paper's f is in H(curl), so T[f] = 0."""
    mu, h = grid.viscosity, grid.facet_diameter("+") / grid.degree
    residual = grid.tangential(force_jump + mu * jump(div(grad(u))), grid.normal("+"))
    return where * h**3 / mu * _square(residual) * avg(w) * dS(degree=2 * grid.degree + 6 * (not is_zero(force_jump)))


def open_delta(grid: Discretisation, u: Any, force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_F/p)³ ‖T(f + μΔu_h − ∇((μ∇u_h n − t)·n))‖²_F on traction facets."""
    mu, h, n = grid.viscosity, grid.facet_diameter / grid.degree, grid.normal
    pressure_gradient = mu * dot(n, dot(n, grad(grad(u)))) - dot(n, grid.boundary.stress_gradient())
    residual = grid.tangential(force + mu * div(grad(u)) - pressure_gradient)
    return h**3 / mu * _only(grid.boundary.is_traction, _square(residual)) * w * _traction_measure(grid)


def force_cut(grid: Discretisation, cut: Any, projected_force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖f − Π f‖²_K on the cells that a jump of the force cuts."""
    mu, h = grid.viscosity, ufl.CellDiameter(grid.mesh) / grid.degree
    return cut * h**2 / mu * _square(grid.force - projected_force) * w * force_measure(grid)


def momentum(grid: Discretisation, u: Any, pressure: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖f + μΔu_h − ∇P_h‖²_K, and the normal stress's residual on traction facets. Not robust."""
    mu, h, n = grid.viscosity, ufl.CellDiameter(grid.mesh) / grid.degree, grid.normal
    form = h**2 / mu * _square(grid.force + mu * div(grad(u)) - grad(pressure)) * w * force_measure(grid)
    if grid.boundary.has_traction:
        residual = _only(
            grid.boundary.is_traction, (dot(mu * dot(grad(u), n) - grid.boundary.stress, n) - pressure) ** 2
        )
        form += grid.facet_diameter / grid.degree / mu * residual * w * _traction_measure(grid)
    return form
