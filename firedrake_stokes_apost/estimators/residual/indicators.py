"""The squared indicators, each a form in a DG0 test function `w`.

For the gradient form with one viscosity they are those of Dong, Wang and Zhao. S is the viscous stress of u_h, T the
tangential projector and Π the projection onto degree p − 2. On a facet, μ_H is the harmonic mean of the two sides' μ,
and μ_F the larger. An interior facet gives half of its term to each of its cells. On a wall the jump of u_h is u_h − g.

A and B are the matrices of the problem's own terms and conditions. The residual is r = f + div S − A u_h, and t stands
for t − B u_h.
"""

from typing import Any

import ufl
from firedrake import Constant
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from ...coefficients.fields import curl_of, is_zero
from ...scheme.flow import Flow
from .smooth_viscosity import SmoothViscosity


class IndicatorFields:
    """The fields that the indicators are made of."""

    def __init__(self, flow: Flow) -> None:
        self.discrete = discrete = flow.discrete
        self.viscosity = SmoothViscosity(discrete.viscosity)
        self.u, self.mu = u, mu = (
            discrete.geometry.mapping.standing_for_piola(flow.straight_velocity()),
            self.viscosity.value,
        )
        self.mu_larger, (weight, self._weight_degree) = self.viscosity.on_facets, discrete.viscosity.weight_of_jumps
        self.mu_harmonic = Constant(discrete.viscosity.least) * weight("+")
        strain = discrete.viscosity.strain(u)
        #: S, its gradient, and div S, which uses div u_h = 0.
        self.stress, self.stress_gradient, self.stress_divergence = mu * strain, mu * grad(strain), mu * div(grad(u))
        #: What a viscosity that varies inside the cells adds to a rule's degree.
        self.extra = 0
        if not self.viscosity.is_constant_in_cells:
            self.stress_gradient += ufl.outer(strain, grad(mu))
            self.stress_divergence += dot(strain, grad(mu))
            self.extra = 6
        #: A u_h; and t − B u_h with its gradient.
        self.reaction = dot(discrete.reactions.in_cells, u)
        self.traction = discrete.traction(u)
        self._boundary_reaction = dot(discrete.reactions.on_boundary, u)
        self.extra = max(self.extra, min(2 * discrete.reactions.degree, 8))

    def traction_gradient(self) -> Any:
        given = self.discrete.data.traction_gradient()
        return given if is_zero(self._boundary_reaction) else given - grad(self._boundary_reaction)

    def cell_measure(self) -> ufl.Measure:
        """The quadrature for the square of f or of curl f."""
        degree = self.discrete.quadrature.degree_for([self.discrete.data.force_field], squared=True, extra=6)
        return dx(self.discrete.mesh, degree=max(degree, 2 * self.discrete.degree + self.extra))

    def facet_measure(self, extra: int = 0) -> ufl.Measure:
        return dS(degree=2 * self.discrete.degree + max(extra, self.extra, self._weight_degree))

    def _boundary_measure(self, *fields: Any) -> ufl.Measure:
        return ds(
            degree=max(self.discrete.quadrature.degree_for(fields, squared=True), 2 * self.discrete.degree + self.extra)
        )

    def wall_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.discrete.data.velocities.values())

    def traction_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.discrete.data.tractions.values(), self.discrete.data.force_field)

    @property
    def h_cell(self) -> Any:
        """h_K/p."""
        return ufl.CellDiameter(self.discrete.mesh) / self.discrete.degree

    @property
    def h_facet(self) -> Any:
        """h_F/p."""
        return self.discrete.spaces.facet_diameter / self.discrete.degree


def _square(value: Any) -> Any:
    return inner(value, value)


def _only(flag: Any, value: Any) -> Any:
    """`value` where the facet function `flag` is 1. Elsewhere it is 0, even if `value` is NaN there."""
    return ufl.conditional(ufl.gt(flag, 0.5), value, 0.0)


def curl_residual(s: IndicatorFields, force: Any) -> tuple[Any, Any]:
    """ρ = μ^−½ curl r in two parts: one that Π must project, and one that it leaves as it is. `force` is curl f."""
    root = ufl.sqrt(s.mu)
    if not is_zero(s.reaction):
        force -= curl_of(grad(s.reaction))
    if not s.viscosity.is_constant_in_cells:
        return (force + curl_of(grad(s.stress_divergence))) / root, 0 * force
    has_curl = s.discrete.degree > 2 or s.discrete.geometry.order > 1
    return force / root, root * ufl.curl(div(grad(s.u))) if has_curl else 0 * force


def res(s: IndicatorFields, projected: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖Π ρ‖²_K."""
    return s.h_cell**4 * _square(projected) * w * dx(s.discrete.mesh, degree=max(2 * s.discrete.degree - 4, 0))


def osc(s: IndicatorFields, rest: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖ρ − Π ρ‖²_K."""
    return s.h_cell**4 * _square(rest) * w * s.cell_measure()


def sta(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_H (p²/h_F) ‖T[u_h]‖²_F on interior facets, walls and ports."""
    discrete, weight = s.discrete, s.discrete.degree / s.h_facet
    interior = s.mu_harmonic * weight("+") * _square(jump(s.u)) * avg(w)  # u_h·n does not jump
    wall = (
        s.viscosity.stiff
        * weight
        * _only(discrete.boundary.is_held, _square(discrete.spaces.tangential(s.u - discrete.data.velocity)))
        * w
    )
    return interior * s.facet_measure() + wall * s.wall_measure()


def tan(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_H (h_F/p) ‖[∇u_h] T‖²_F on interior facets and walls. On a port, T u_h takes the place of u_h."""
    discrete, boundary = s.discrete, s.discrete.boundary
    interior = (
        s.mu_harmonic
        * s.h_facet("+")
        * _square(discrete.spaces.tangential(jump(grad(s.u)), discrete.spaces.normal("+")))
    )
    slopes = discrete.spaces.tangential(grad(s.u) - discrete.data.velocity_gradient())
    if boundary.has_port:
        n, is_port = discrete.spaces.normal, discrete.geometry.facet_function(boundary.port)
        across = ufl.outer(n, dot(n, slopes))
        if discrete.geometry.order > 1:
            across += dot(s.u - discrete.data.velocity, n) * discrete.spaces.tangential(
                grad(discrete.geometry.mapping.wall_normal)
            )
        slopes -= is_port * across
    wall = s.viscosity.stiff * s.h_facet * _only(boundary.is_held, _square(slopes))
    return interior * avg(w) * s.facet_measure() + wall * w * s.wall_measure()


def nor(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p) ‖T[S n]‖²_F on interior facets, and with S n − t for the jump on traction and slip ones.

    The paper has no T on interior facets. Where μ jumps, the pressure takes up the normal part.
    """
    discrete, n, boundary = s.discrete, s.discrete.spaces.normal, s.discrete.boundary
    traction = dot(jump(s.stress), n("+"))
    residual = traction if discrete.viscosity.is_laplacian else discrete.spaces.tangential(traction, n("+"))
    form = s.h_facet("+") / s.mu_larger * _square(residual) * avg(w) * s.facet_measure()
    if boundary.has_slip or boundary.has_open:
        shear = _square(discrete.spaces.tangential(dot(s.stress, n) - s.traction))
        form += s.h_facet / s.mu * _only(1 - boundary.is_held, shear) * w * s.traction_measure()
    return form


def tan_delta(s: IndicatorFields, where: Any, force_jump: Any, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p)³ ‖T([r] − ∇[n·S n])‖²_F on the interior facets `where` says.

    The paper has only T[μΔu_h]: its f is in H(curl), and its `nor` has a normal part.
    """
    n, residual = s.discrete.spaces.normal("+"), force_jump + jump(s.stress_divergence)
    if not is_zero(s.reaction):
        residual -= jump(s.reaction)
    if not s.discrete.viscosity.is_laplacian:
        residual -= dot(n, dot(n, jump(s.stress_gradient)))
    measure = s.facet_measure(6 * (not is_zero(force_jump)))
    return (
        where
        * s.h_facet("+") ** 3
        / s.mu_larger
        * _square(s.discrete.spaces.tangential(residual, n))
        * avg(w)
        * measure
    )


def open_delta(s: IndicatorFields, force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_F/p)³ ‖T(r − ∇((S n − t)·n))‖²_F on open facets."""
    n, boundary = s.discrete.spaces.normal, s.discrete.boundary
    pressure_gradient = dot(n, dot(n, s.stress_gradient)) - dot(n, s.traction_gradient())
    if s.discrete.geometry.order > 1:
        pressure_gradient += dot(
            dot(s.stress + s.stress.T, n) - s.traction, grad(s.discrete.geometry.mapping.wall_normal)
        )
    residual = s.discrete.spaces.tangential(force + s.stress_divergence - s.reaction - pressure_gradient)
    return s.h_facet**3 / s.mu * _only(boundary.is_open, _square(residual)) * w * s.traction_measure()


def force_rest(s: IndicatorFields, projected_force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖f − Π f‖²_K, for the cells in which f is not in H(curl)."""
    return s.h_cell**2 / s.mu * _square(s.discrete.data.force - projected_force) * w * s.cell_measure()


def reaction_jumps(s: IndicatorFields, w: Any) -> ufl.Form:
    """|A| (h_F/p²) ‖T[u_h]‖²_F: about ∫ A e·e for the e that makes u_h conforming. It matters once |A| h² > μ."""
    discrete, strength = s.discrete, s.discrete.geometry.cell_function(s.discrete.reactions.strength)
    weight = s.h_facet / discrete.degree
    interior = weight("+") * _square(jump(s.u)) * avg(strength * w)
    wall = (
        weight
        * strength
        * _only(discrete.boundary.is_held, _square(discrete.spaces.tangential(s.u - discrete.data.velocity)))
    )
    return interior * s.facet_measure() + wall * w * s.wall_measure()


def reaction_cut(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖A u_h‖²_K, for the cells inside which A jumps, so that A u_h is not in H(curl)."""
    return s.h_cell**2 / s.mu * _square(s.reaction) * w * s.cell_measure()


def viscosity_cut(s: IndicatorFields, w: Any) -> ufl.Form:
    """‖μ^−½ (μ − μ̃) D(u_h)‖²_K, halved for the symmetric stress, on the cells where μ̃ is only a mean of μ."""
    return s.viscosity.deviation * s.discrete.viscosity.energy(grad(s.u)) * w * dx(degree=4 * s.discrete.degree - 4)


def momentum(s: IndicatorFields, pressure: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖r − ∇P_h‖²_K, and the normal stress's residual on traction facets. Not robust."""
    n, boundary = s.discrete.spaces.normal, s.discrete.boundary
    form = (
        s.h_cell**2
        / s.mu
        * _square(s.discrete.data.force + s.stress_divergence - s.reaction - grad(pressure))
        * w
        * s.cell_measure()
    )
    if boundary.fixes_pressure:
        is_given = s.discrete.geometry.facet_function(boundary.open & ~boundary.flow_rate)
        residual = _only(is_given, (dot(dot(s.stress, n) - s.traction, n) - pressure) ** 2)
        form += s.h_facet / s.mu * residual * w * s.traction_measure()
    return form
