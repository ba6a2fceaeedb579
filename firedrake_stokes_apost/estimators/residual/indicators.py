"""The squared indicators, each a form in a DG0 test function `w`.

For the gradient form with one viscosity they are those of Dong, Wang and Zhao. S is the viscous stress of u_h, T the
tangential projector and Π the projection onto degree p − 2. On a facet, μ_H is the harmonic mean of the two sides' μ,
and μ_F the larger. An interior facet gives half of its term to each of its cells. On a wall the jump of u_h is u_h − g.

A and B are the matrices of the problem's own terms and conditions. The residual is r = f + div S − A u_h, and t stands
for t − B u_h.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

from ...coefficients.fields import curl_of, is_zero
from ...scheme.flow import Flow
from .smooth_viscosity import SmoothViscosity


class IndicatorFields:
    """The fields that the indicators are made of, and their measures."""

    def __init__(self, flow: Flow) -> None:
        self.discrete = discrete = flow.discrete
        #: The degree in the weights.
        self.p = flow.degree
        self.normal = discrete.spaces.normal
        self.tangential = discrete.spaces.tangential
        self.is_curved = discrete.geometry.order > 1
        self.u = u = discrete.geometry.mapping.standing_for_piola(flow.straight_velocity())

        self.viscosity = SmoothViscosity(discrete.viscosity)
        self.mu = mu = self.viscosity.value
        self.mu_larger = self.viscosity.on_facets
        weight = discrete.viscosity.weight_of_jumps
        self._weight_degree = weight.degree
        self.mu_harmonic = Constant(discrete.viscosity.least) * weight.inside

        strain = discrete.viscosity.strain(u)
        self.stress = mu * strain
        self.stress_gradient = mu * grad(strain)
        self.stress_divergence = mu * div(grad(u))  # for either stress, if div u_h = 0
        if flow.not_divergence_free and discrete.viscosity.symmetric:
            self.stress_divergence += mu * grad(div(u))
        #: What coefficients that vary inside the cells add to the degree of a quadrature rule.
        self._extra_degree = min(2 * discrete.reactions.degree, 8)
        #: What the projection leaves of a law's stress, or None.
        self.stress_rest = None
        if discrete.viscosity.is_pointwise:
            self.mu_harmonic = 1 / avg(1 / mu)
            self._project_stress(flow)
        elif not self.viscosity.is_constant_in_cells:
            self.stress_gradient += ufl.outer(strain, grad(mu))
            self.stress_divergence += dot(strain, grad(mu))
            self._extra_degree = max(self._extra_degree, 6)

        #: A u_h.
        self.reaction = dot(discrete.reactions.in_cells, u)
        #: t − B u_h.
        self.traction = discrete.traction(u)
        self._boundary_reaction = dot(discrete.reactions.on_boundary, u)

    def _project_stress(self, flow: Flow) -> None:
        """A law's stress has cusps where the strain rate vanishes. So its projection onto degree p takes its place."""
        discrete, viscosity = self.discrete, self.discrete.viscosity
        strain = viscosity.tangent(flow.broken_velocity())
        stress = viscosity.value * (strain if flow.prestrain is None else strain + flow.prestrain)
        measure = dx(degree=2 * discrete.degree - 2 + viscosity.weight_in_cells.degree)
        self.stress = discrete.quadrature.project(stress, discrete.degree, measure, "the viscosity", None)
        self.stress_gradient = grad(self.stress)
        self.stress_divergence = div(self.stress)
        self.stress_rest = stress - self.stress

    @cached_property
    def screening(self) -> np.ndarray:
        """In each cell, min(1, μ p³/(α h²)). A resistance α lowers the squared error of a residual so much."""
        discrete = self.discrete
        reach = discrete.reactions.resistance(least=True) * discrete.geometry.diameter**2 / self.p**3
        return 1 / np.maximum(reach / discrete.viscosity.in_cells, 1)

    @cached_property
    def facet_screening(self) -> Any:
        """The lesser of the two sides' `screening`, in UFL: an interior facet's, and a boundary facet's."""
        if not self.discrete.reactions.terms:
            return 1, 1
        own = self.discrete.geometry.cell_function(self.screening)
        return ufl.min_value(own("+"), own("-")), own

    def traction_gradient(self) -> Any:
        given = self.discrete.data.traction_gradient()
        return given if is_zero(self._boundary_reaction) else given - grad(self._boundary_reaction)

    def normal_gradient(self) -> Any:
        """∇n on a curved boundary."""
        return grad(self.discrete.geometry.mapping.wall_normal)

    def cell_measure(self) -> ufl.Measure:
        """The quadrature for the square of f or of curl f."""
        discrete = self.discrete
        degree = discrete.quadrature.degree_for([discrete.data.force_field], squared=True, extra=6)
        return dx(discrete.mesh, degree=max(degree, 2 * discrete.degree + self._extra_degree))

    def facet_measure(self, extra: int = 0) -> ufl.Measure:
        return dS(degree=2 * self.discrete.degree + max(extra, self._extra_degree, self._weight_degree))

    def _boundary_measure(self, *fields: Any) -> ufl.Measure:
        degree = self.discrete.quadrature.degree_for(fields, squared=True)
        return ds(degree=max(degree, 2 * self.discrete.degree + self._extra_degree))

    def wall_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.discrete.data.velocities.values())

    def traction_measure(self) -> ufl.Measure:
        return self._boundary_measure(*self.discrete.data.tractions.values(), self.discrete.data.force_field)

    @property
    def h_cell(self) -> Any:
        """h_K/p."""
        return ufl.CellDiameter(self.discrete.mesh) / self.p

    @property
    def h_facet(self) -> Any:
        """h_F/p."""
        return self.discrete.spaces.facet_diameter / self.p


def _square(value: Any) -> Any:
    return inner(value, value)


def _only(flag: Any, value: Any) -> Any:
    """`value` where the facet function `flag` is 1. Elsewhere it is 0, even if `value` is NaN there."""
    return ufl.conditional(ufl.gt(flag, 0.5), value, 0.0)


def _wall_slip_squared(s: IndicatorFields) -> Any:
    """|T(u_h − g)|² on walls and ports."""
    return _only(s.discrete.boundary.is_held, _square(s.tangential(s.u - s.discrete.data.velocity)))


def curl_residual(s: IndicatorFields, curl_force: Any) -> tuple[Any, Any]:
    """ρ = μ^−½ curl r in two parts: one that Π must project, and a polynomial that Π leaves as it is."""
    root = ufl.sqrt(s.mu)
    if not is_zero(s.reaction):
        curl_force -= curl_of(grad(s.reaction))
    zero = 0 * curl_force
    if not s.viscosity.is_constant_in_cells:
        return (curl_force + curl_of(grad(s.stress_divergence))) / root, zero
    if s.discrete.degree <= 2 and not s.is_curved:  # then Δu_h is constant in each cell
        return curl_force / root, zero
    return curl_force / root, root * ufl.curl(div(grad(s.u)))


def res(s: IndicatorFields, projected: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖Π ρ‖²_K."""
    return s.h_cell**4 * _square(projected) * w * dx(s.discrete.mesh, degree=max(2 * s.discrete.degree - 4, 0))


def osc(s: IndicatorFields, rest: Any, w: Any) -> ufl.Form:
    """(h_K/p)⁴ ‖ρ − Π ρ‖²_K."""
    return s.h_cell**4 * _square(rest) * w * s.cell_measure()


def sta(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_H (p²/h_F) ‖T[u_h]‖²_F on interior facets, walls and ports."""
    weight = s.p / s.h_facet
    interior = s.mu_harmonic * weight("+") * _square(jump(s.u)) * avg(w)  # in H(div), u_h·n does not jump
    wall = s.viscosity.stiff * weight * _wall_slip_squared(s) * w
    return interior * s.facet_measure() + wall * s.wall_measure()


def tan(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_H (h_F/p) ‖[∇u_h] T‖²_F on interior facets and walls. On a port, T u_h takes the place of u_h."""
    n, boundary, data = s.normal, s.discrete.boundary, s.discrete.data
    interior = s.mu_harmonic * s.h_facet("+") * _square(s.tangential(jump(grad(s.u)), n("+")))
    slopes = s.tangential(grad(s.u) - data.velocity_gradient())
    if boundary.has_port:
        of_normal_part = ufl.outer(n, dot(n, slopes))
        if s.is_curved:
            of_normal_part += dot(s.u - data.velocity, n) * s.tangential(s.normal_gradient())
        slopes -= s.discrete.geometry.facet_function(boundary.port) * of_normal_part
    wall = s.viscosity.stiff * s.h_facet * _only(boundary.is_held, _square(slopes))
    return interior * avg(w) * s.facet_measure() + wall * w * s.wall_measure()


def _interior_stress(s: IndicatorFields, residual: Any, w: Any) -> ufl.Form:
    return s.facet_screening[0] ** 0.5 * s.h_facet("+") / s.mu_larger * _square(residual) * avg(w) * s.facet_measure()


def shear_residual(s: IndicatorFields, w: Any) -> ufl.Form:
    """‖T(S n − t)‖²_F on traction and slip facets."""
    shear = _square(s.tangential(dot(s.stress, s.normal) - s.traction))
    return _only(1 - s.discrete.boundary.is_held, shear) * w * s.traction_measure()


def _boundary_stress(s: IndicatorFields, w: Any) -> Any:
    boundary = s.discrete.boundary
    if not (boundary.has_slip or boundary.has_open):
        return 0
    return shear_residual(s, s.facet_screening[1] ** 0.5 * s.h_facet / s.mu * w)


def nor(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p) ‖T[S n]‖²_F on interior facets, and with S n − t for the jump on traction and slip ones.

    The paper has no T on interior facets. Where μ jumps, the pressure takes up the normal part.
    """
    n = s.normal("+")
    residual = dot(jump(s.stress), n)
    if not s.discrete.viscosity.is_laplacian:
        residual = s.tangential(residual, n)
    return _interior_stress(s, residual, w) + _boundary_stress(s, w)


def tan_delta(s: IndicatorFields, where: Any, force_jump: Any, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p)³ ‖T([r] − ∇[n·S n])‖²_F on the interior facets at which `where` is 1.

    The paper has only T[μΔu_h]: its f is in H(curl), and its `nor` has a normal part.
    """
    n = s.normal("+")
    residual = force_jump + jump(s.stress_divergence)
    if not is_zero(s.reaction):
        residual -= jump(s.reaction)
    if not s.discrete.viscosity.is_laplacian:
        residual -= dot(n, dot(n, jump(s.stress_gradient)))
    measure = s.facet_measure(0 if is_zero(force_jump) else 6)
    weight = s.facet_screening[0] * s.h_facet("+") ** 3 / s.mu_larger
    return where * weight * _square(s.tangential(residual, n)) * avg(w) * measure


def open_delta(s: IndicatorFields, force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_F/p)³ ‖T(r − ∇((S n − t)·n))‖²_F on open facets."""
    n = s.normal
    pressure_gradient = dot(n, dot(n, s.stress_gradient)) - dot(n, s.traction_gradient())
    if s.is_curved:
        pressure_gradient += dot(dot(s.stress + s.stress.T, n) - s.traction, s.normal_gradient())
    residual = s.tangential(force + s.stress_divergence - s.reaction - pressure_gradient)
    weight = s.facet_screening[1] * s.h_facet**3 / s.mu
    return weight * _only(s.discrete.boundary.is_open, _square(residual)) * w * s.traction_measure()


def force_rest(s: IndicatorFields, projected_force: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖f − Π f‖²_K, for the cells in which f is not in H(curl)."""
    return s.h_cell**2 / s.mu * _square(s.discrete.data.force - projected_force) * w * s.cell_measure()


def reaction_jumps(s: IndicatorFields, w: Any) -> ufl.Form:
    """(3p)² (|A| μ)^½ ‖T[u_h]‖²_F: the energy of the layer that closes a jump. It matters once |A| h² > μ.

    The factor gives it about the effectivity of the other indicators; tests/estimators/test_resistance.py checks that.
    """
    discrete = s.discrete
    impedance = np.sqrt(discrete.reactions.resistance() * discrete.viscosity.in_cells)
    weight = discrete.geometry.cell_function((3 * s.p) ** 2 * impedance)
    interior = _square(jump(s.u)) * avg(weight * w)
    return interior * s.facet_measure() + weight * _wall_slip_squared(s) * w * s.wall_measure()


def stress_cut(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ⁻¹ ‖S − Π_p S‖²_K/2, for a law's stress."""
    return _square(s.stress_rest) / (2 * s.mu) * w * dx(degree=2 * s.discrete.degree + 4)


def reaction_cut(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖A u_h‖²_K, for the cells inside which A jumps, so that A u_h is not in H(curl)."""
    return s.h_cell**2 / s.mu * _square(s.reaction) * w * s.cell_measure()


def viscosity_cut(s: IndicatorFields, w: Any) -> ufl.Form:
    """‖μ^−½ (μ − μ̃) D(u_h)‖²_K, halved for the symmetric stress, on the cells where μ̃ is only a mean of μ."""
    return s.viscosity.deviation * s.discrete.viscosity.energy(grad(s.u)) * w * dx(degree=4 * s.discrete.degree - 4)


def momentum(s: IndicatorFields, pressure: Any, w: Any) -> ufl.Form:
    """μ⁻¹ (h_K/p)² ‖r − ∇P_h‖²_K, and the normal stress's residual on traction facets. It grows with the pressure."""
    n, boundary = s.normal, s.discrete.boundary
    residual = s.discrete.data.force + s.stress_divergence - s.reaction - grad(pressure)
    form = s.h_cell**2 / s.mu * _square(residual) * w * s.cell_measure()
    if boundary.fixes_pressure:
        is_given = s.discrete.geometry.facet_function(boundary.open & ~boundary.flow_rate)
        normal_stress = dot(dot(s.stress, n) - s.traction, n) - pressure
        form += s.h_facet / s.mu * _only(is_given, normal_stress**2) * w * s.traction_measure()
    return form


def divergence(s: IndicatorFields, w: Any) -> ufl.Form:
    """μ ‖div u_h‖²_K."""
    return s.mu * div(s.u) ** 2 * w * s.cell_measure()


def stress_jump(s: IndicatorFields, pressure: Any, w: Any) -> ufl.Form:
    """μ_F⁻¹ (h_F/p) ‖[S n − P_h n]‖²_F on interior facets, and `nor`'s own term on the boundary."""
    n = s.normal("+")
    residual = dot(jump(s.stress), n) - jump(pressure) * n
    return _interior_stress(s, residual, w) + _boundary_stress(s, w)
