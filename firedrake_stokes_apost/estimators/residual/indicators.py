"""The squared indicators, each a form in a DG0 test function `w`.

For the gradient form with one viscosity they are those of Dong, Wang and Zhao. S is the viscous stress of u_h,
r = f + div S, T the tangential projector and Π the projection onto degree p − 2. On a facet, μ_H is the harmonic mean
of the two sides' μ, and μ_F the larger. An interior facet gives half of its term to each of its cells. On a wall
the jump of u_h is u_h − g.
"""

from typing import Any

import ufl
from firedrake import Constant
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from ...coefficients.fields import curl_of
from ...scheme.discretisation import is_zero
from ...scheme.flow import Flow
from .smooth_viscosity import SmoothViscosity


class Setting:
    """The fields that the indicators are made of."""

    def __init__(self, flow: Flow) -> None:
        self.grid = grid = flow.grid
        self.viscosity = SmoothViscosity(grid.viscosity)
        self.u, self.mu = u, mu = grid.chart.standing_for_piola(flow.straight_velocity()), self.viscosity.value
        self.mu_larger, (weight, self._weight_degree) = self.viscosity.on_facets, grid.viscosity.weight_of_jumps
        self.mu_harmonic = Constant(grid.viscosity.least) * weight("+")
        strain = grid.viscosity.strain(u)
        #: S, its gradient, and div S, which uses div u_h = 0.
        self.stress, self.stress_gradient, self.friction = mu * strain, mu * grad(strain), mu * div(grad(u))
        #: What a viscosity that varies inside the cells adds to a rule's degree.
        self.extra = 0
        if not self.viscosity.is_constant_in_cells:
            self.stress_gradient += ufl.outer(strain, grad(mu))
            self.friction += dot(strain, grad(mu))
            self.extra = 6

    def cell_measure(self) -> ufl.Measure:
        """The quadrature for the square of f or of curl f."""
        degree = self.grid.data_quadrature([self.grid.force_field], squared=True, extra=6)
        return dx(self.grid.mesh, degree=max(degree, 2 * self.grid.degree + self.extra))

    def facet_measure(self, extra: int = 0) -> ufl.Measure:
        return dS(degree=2 * self.grid.degree + max(extra, self.extra, self._weight_degree))

    def _boundary_measure(self, *fields: Any) -> ufl.Measure:
        return ds(degree=max(self.grid.data_quadrature(fields, squared=True), 2 * self.grid.degree + self.extra))

    def wall_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.grid.boundary.velocities.values())

    def traction_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.grid.boundary.tractions.values(), self.grid.force_field)

    @property
    def h_cell(self) -> Any:
        """h_K/p."""
        return ufl.CellDiameter(self.grid.mesh) / self.grid.degree

    @property
    def h_facet(self) -> Any:
        """h_F/p."""
        return self.grid.facet_diameter / self.grid.degree


def _square(value: Any) -> Any:
    return inner(value, value)


def _only(flag: Any, value: Any) -> Any:
    """`value` where the facet function `flag` is 1. Elsewhere it is 0, even if `value` is NaN there."""
    return ufl.conditional(ufl.gt(flag, 0.5), value, 0.0)


def curl_residual(s: Setting, force: Any) -> tuple[Any, Any]:
    """ρ = μ^−½ curl r in two parts: one that Π must project, and one that it leaves as it is. `force` is curl f."""
    root = ufl.sqrt(s.mu)
    if not s.viscosity.is_constant_in_cells:
        return (force + curl_of(grad(s.friction))) / root, 0 * force
    has_curl = s.grid.degree > 2 or s.grid.geometry.order > 1
    return force / root, root * ufl.curl(div(grad(s.u))) if has_curl else 0 * force


def res(s: Setting, projected: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖Π ρ‖²_K."""
    return s.h_cell**4 * _square(projected) * w * dx(s.grid.mesh, degree=max(2 * s.grid.degree - 4, 0))


def osc(s: Setting, rest: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖ρ − Π ρ‖²_K."""
    return s.h_cell**4 * _square(rest) * w * s.cell_measure()


def sta(s: Setting, w: Any) -> ufl.Form:
    """μ_H (p²/h_F) ‖T[u_h]‖²_F on interior facets, walls and ports."""
    grid, weight = s.grid, s.grid.degree / s.h_facet
    interior = s.mu_harmonic * weight("+") * _square(jump(s.u)) * avg(w)  # u_h·n does not jump
    wall = (
        s.viscosity.stiff
        * weight
        * _only(grid.boundary.is_held, _square(grid.tangential(s.u - grid.boundary.velocity)))
        * w
    )
    return interior * s.facet_measure() + wall * s.wall_measure()


def tan(s: Setting, w: Any) -> ufl.Form:
    """μ_H (h_F/p) ‖[∇u_h] T‖²_F on interior facets and walls. On a port, T u_h takes the place of u_h."""
    grid, boundary = s.grid, s.grid.boundary
    interior = s.mu_harmonic * s.h_facet("+") * _square(grid.tangential(jump(grad(s.u)), grid.normal("+")))
    slopes = grid.tangential(grad(s.u) - boundary.velocity_gradient())
    if boundary.has_port:
        n, is_port = grid.normal, grid.geometry.facet_function(boundary.port)
        across = ufl.outer(n, dot(n, slopes))
        if grid.geometry.order > 1:
            across += dot(s.u - boundary.velocity, n) * grid.tangential(grad(grid.chart.wall_normal))
        slopes -= is_port * across
    wall = s.viscosity.stiff * s.h_facet * _only(boundary.is_held, _square(slopes))
    return interior * avg(w) * s.facet_measure() + wall * w * s.wall_measure()


def nor(s: Setting, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p) ‖T[S n]‖²_F on interior facets, and with S n − t for the jump on traction and slip ones.

    The paper has no T on interior facets. Where μ jumps, the pressure takes up the normal part.
    """
    grid, n, boundary = s.grid, s.grid.normal, s.grid.boundary
    traction = dot(jump(s.stress), n("+"))
    residual = traction if grid.viscosity.is_plain else grid.tangential(traction, n("+"))
    form = s.h_facet("+") / s.mu_larger * _square(residual) * avg(w) * s.facet_measure()
    if boundary.has_slip or boundary.has_open:
        shear = _square(grid.tangential(dot(s.stress, n) - boundary.stress))
        form += s.h_facet / s.mu * _only(1 - boundary.is_held, shear) * w * s.traction_measure()
    return form


def tan_delta(s: Setting, where: Any, force_jump: Any, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p)³ ‖T([r] − ∇[n·S n])‖²_F on the interior facets `where` says.

    The paper has only T[μΔu_h]: its f is in H(curl), and its `nor` has a normal part.
    """
    n, residual = s.grid.normal("+"), force_jump + jump(s.friction)
    if not s.grid.viscosity.is_plain:
        residual -= dot(n, dot(n, jump(s.stress_gradient)))
    measure = s.facet_measure(6 * (not is_zero(force_jump)))
    return where * s.h_facet("+") ** 3 / s.mu_larger * _square(s.grid.tangential(residual, n)) * avg(w) * measure


def open_delta(s: Setting, force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_F/p)³ ‖T(r − ∇((S n − t)·n))‖²_F on open facets."""
    n, boundary = s.grid.normal, s.grid.boundary
    pressure_gradient = dot(n, dot(n, s.stress_gradient)) - dot(n, boundary.stress_gradient())
    if s.grid.geometry.order > 1:
        pressure_gradient += dot(dot(s.stress + s.stress.T, n) - boundary.stress, grad(s.grid.chart.wall_normal))
    residual = s.grid.tangential(force + s.friction - pressure_gradient)
    return s.h_facet**3 / s.mu * _only(boundary.is_open, _square(residual)) * w * s.traction_measure()


def force_rest(s: Setting, projected_force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖f − Π f‖²_K, for the cells in which f is not in H(curl)."""
    return s.h_cell**2 / s.mu * _square(s.grid.force - projected_force) * w * s.cell_measure()


def viscosity_cut(s: Setting, w: Any) -> ufl.Form:
    """‖μ^−½ (μ − μ̃) D(u_h)‖²_K, halved for the symmetric stress, on the cells where μ̃ is only a mean of μ."""
    return s.viscosity.deviation * s.grid.viscosity.energy(grad(s.u)) * w * dx(degree=4 * s.grid.degree - 4)


def momentum(s: Setting, pressure: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖r − ∇P_h‖²_K, and the normal stress's residual on traction facets. Not robust."""
    n, boundary = s.grid.normal, s.grid.boundary
    form = s.h_cell**2 / s.mu * _square(s.grid.force + s.friction - grad(pressure)) * w * s.cell_measure()
    if boundary.fixes_pressure:
        is_given = s.grid.geometry.facet_function(boundary.open & ~boundary.metered)
        residual = _only(is_given, (dot(dot(s.stress, n) - boundary.stress, n) - pressure) ** 2)
        form += s.h_facet / s.mu * residual * w * s.traction_measure()
    return form
