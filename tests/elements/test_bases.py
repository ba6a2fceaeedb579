"""The reference cell's rules and bases, against closed formulas."""

import math

import numpy as np
import pytest

from firedrake_stokes_apost.elements import bernstein, modes, reference_cell
from firedrake_stokes_apost.elements.reduced_element import REDUCED
from firedrake_stokes_apost.elements.reference_cell import Element

pytestmark = pytest.mark.quick


def random_points(d, count=30):
    """Barycentric points inside the simplex."""
    return np.random.default_rng(0).dirichlet(np.ones(d + 1), count)


def polynomial(points, degree):
    """(1 + a·x)^degree at barycentric points, and its gradient in x."""
    slope = np.array([0.7, -0.4, 0.3])[: points.shape[-1] - 1]
    linear = 1 + points[..., 1:] @ slope
    return linear**degree, degree * linear[..., None] ** (degree - 1) * slope


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 3, 8])
def test_the_rules_integrate_every_monomial_of_their_degree(d, degree):
    exponents = bernstein.powers(d + 1, degree)
    exact = np.array([math.prod(map(math.factorial, row)) for row in exponents]) / math.factorial(degree + d)
    for rule, factor in ((reference_cell.quadrature, 1), (reference_cell.compact_quadrature, math.factorial(d))):
        points, weights = rule(d, degree)
        monomials = (reference_cell.barycentric(points).T ** exponents[:, None]).prod(axis=2)
        assert monomials @ weights == pytest.approx(factor * exact, rel=1e-12)
        assert (weights > 0).all()


def test_on_an_edge_the_modes_are_legendres_polynomials():
    points = random_points(1)
    legendre = np.polynomial.legendre.legvander(2 * points[:, 1] - 1, 6) * np.sqrt(2 * np.arange(7) + 1)
    assert abs(modes.at(6, points) - legendre).max() < 1e-13


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("degree", [0, 2, 5])
def test_the_basis_is_orthonormal_and_hierarchical(d, degree):
    points, weights = reference_cell.quadrature(d, 2 * degree + 4)
    basis = reference_cell.orthonormal(d, degree, points)
    identity = np.eye(math.comb(degree + d, d))
    assert abs(basis * weights @ basis.T - identity).max() < 1e-13
    assert basis[0] == pytest.approx(math.sqrt(math.factorial(d)), rel=1e-14)
    assert abs(reference_cell.orthonormal(d, degree + 1, points)[: len(basis)] - basis).max() < 1e-12
    table = modes.at(degree, reference_cell.barycentric(points).T)
    assert abs(table.T * weights / weights.sum() @ table - identity).max() < 1e-13


@pytest.mark.parametrize("d", [2, 3])
def test_modes_give_a_polynomials_values_slopes_and_traces(d):
    nodes, to_modes = modes.interpolation(d, 4)
    coefficients = to_modes @ polynomial(nodes, 4)[0]
    points = random_points(d)
    values, gradient = polynomial(points, 4)
    assert abs(modes.at(4, points) @ coefficients - values).max() < 1e-13
    slopes = modes.at(4, points) @ (modes.slopes(d, 4) @ coefficients)
    assert abs(slopes - gradient @ modes.axes(d)[1:]).max() < 1e-12
    on_facet = random_points(d - 1)
    for facet, trace in enumerate(modes.traces(d, 4) @ coefficients):
        expected = polynomial(np.insert(on_facet, facet, 0, axis=1), 4)[0]
        assert abs(modes.at(4, on_facet) @ trace - expected).max() < 1e-13


@pytest.mark.parametrize("d", [1, 2, 3])
def test_bernstein_coefficients_reproduce_and_bound_a_polynomial(d):
    nodes, to_coefficients = bernstein.lattice(d + 1, 4)
    coefficients = polynomial(nodes, 4)[0] @ to_coefficients
    points = random_points(d)
    values = polynomial(points, 4)[0]
    assert abs(coefficients @ bernstein.bernstein(4, points) - values).max() < 1e-13
    assert coefficients.min() <= values.min() and values.max() <= coefficients.max()
    assert abs(bernstein.lagrange(4, 4 * points) @ polynomial(nodes, 4)[0] - values).max() < 1e-13


@pytest.mark.parametrize("d, degree", [(2, 1), (2, 4), (3, 3)])
def test_the_reduced_element_is_the_part_of_bdm_with_a_constant_divergence(d, degree):
    element = Element(REDUCED, d, degree)
    assert element.size == d * math.comb(degree + d, d) - math.comb(degree - 1 + d, d) + 1
    points = random_points(d, 60)[:, 1:]
    values = element.values(points)
    assert np.linalg.matrix_rank(values.reshape(element.size, -1)) == element.size
    gradients = element.gradients(points)
    assert np.ptp(np.trace(gradients, axis1=1, axis2=2), axis=1).max() < 1e-12 * abs(gradients).max()
    full = Element("BDM", d, degree)
    embedded = np.tensordot(reference_cell.embedding(element, full), full.values(points), 1)
    assert abs(embedded - values).max() < 1e-12 * abs(values).max()
