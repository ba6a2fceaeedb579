"""The enclosure against dense samples, and its quadrature against Firedrake's and against closed forms."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import both, distorted, single_cell
from scipy.optimize import linprog

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.coefficients.conversion import to_ufl
from firedrake_stokes_apost.elements.bernstein import bernstein
from firedrake_stokes_apost.enclosure.partition import partition
from firedrake_stokes_apost.enclosure.pieces import Pieces
from firedrake_stokes_apost.enclosure.points import sample
from firedrake_stokes_apost.enclosure.ranges import enclose
from firedrake_stokes_apost.enclosure.translation import translate
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.scheme.discretisation import Discretisation

X = sp.symbols("x y z")
UNARY = [
    *(f"{name}(A)" for name in "sin cos tanh atan asinh erf erfc abs sech sign Heaviside".split()),
    *("exp(-A^2)", "exp(sin(A))", "cosh(A/5)", "sinh(A/5)", "tan(atan(A)/2)", "log(1.1 + sin(A))", "1/(1 + exp(3*A))"),
    *(
        "sqrt(0.01 + A^2)",
        "asin(sin(A)/2)",
        "acos(cos(A)/1.1)",
        "atanh(tanh(A)/2)",
        "acosh(2 + A^2)",
        "A^3",
        "2^sin(A)",
    ),
    *("besselj(0, A)", "besselj(3, A)", "besselj(1.5, 1 + A^2)", "bessely(1, 0.1 + A^2)", "besseli(2, sin(A))"),
    *("besselk(0, 0.1 + A^2)", "Mod(A, 0.7)", "abs(A)^1.5", "1/A", "1/A^2"),
]
BINARY = [
    "A + B",
    "A*B",
    "A/(0.1 + B^2)",
    "max(A, B)",
    "min(A, B)",
    "atan2(A, B)",
    "conditional(A < 0.3 and B > 0, A, B)",
]


def random_formula(generator, depth, d):
    if depth == 0:
        return "(" + " + ".join(f"{generator.normal():.2f}*{name}" for name in ["1", *"xyz"[:d]]) + ")"
    template = generator.choice(UNARY if generator.random() < 0.6 else BINARY)
    parts = {name: f"({random_formula(generator, generator.integers(depth), d)})" for name in "AB"}
    return "".join(parts.get(character, character) for character in template)


def evaluate(node, points):
    """One node at a time, since lambdify would try to simplify the conditions."""
    if node.is_Atom:
        return (
            points[..., X.index(node)]
            if node in X
            else np.full(points.shape[:2], float(bool(node) if node.is_Boolean else node))
        )
    if node.is_Piecewise:
        tests = [np.broadcast_to(evaluate(piece.cond, points), points.shape[:2]).astype(bool) for piece in node.args]
        return np.select(tests, [evaluate(piece.expr, points) for piece in node.args])
    names = sp.symbols(f"a:{len(node.args)}")
    return sp.lambdify(names, node.func(*names), ["scipy", "numpy"])(*(evaluate(part, points) for part in node.args))


def random_pieces(generator, geometry, on_facets):
    pieces = Pieces.of_facets(geometry, geometry.on_boundary) if on_facets else Pieces.of_cells(geometry)
    found = []
    for _ in range(8):
        pieces = pieces.bisected(pieces.dimension)
        found.append(pieces := pieces[generator.permutation(len(pieces))[:6]])
    return Pieces.joined(found)


@pytest.mark.parametrize("d, on_facets", [(2, False), (2, True), (3, False)])
def test_enclosures_hold_the_values_and_bound_the_best_approximation(d, on_facets):
    generator, geometry, bounded, smooth = np.random.default_rng(d + on_facets), Geometry(single_cell(d)), [], []
    for template in UNARY + BINARY:
        inner = {name: f"({random_formula(generator, generator.integers(2), d)})" for name in "AB"}
        formula = manufactured.parse("".join(inner.get(character, character) for character in template))
        program = translate(geometry, [to_ufl(formula, geometry.mesh, None)])
        pieces = random_pieces(generator, geometry, on_facets)
        weights = generator.dirichlet([0.5] * (pieces.dimension + 1), 200) * 0.998 + 0.002 / (pieces.dimension + 1)
        with np.errstate(all="ignore"):
            exact = evaluate(formula, weights @ pieces.corners)
        assert np.allclose(sample(program, pieces, weights)[0], exact, rtol=1e-7, atol=1e-11), formula
        known, slack = enclose(program, pieces), 1e-11 * (1 + abs(exact).max(axis=1))
        assert (known.low[0] <= exact.min(axis=1) + slack).all(), formula
        assert (known.high[0] >= exact.max(axis=1) - slack).all(), formula
        for degree in (1, 4):
            # No polynomial is nearer everywhere than the least-squares one is in the mean.
            basis = np.linalg.qr(bernstein(degree, weights).T)[0]
            distance = np.sqrt(np.mean((exact - exact @ basis @ basis.T) ** 2, axis=1))
            assert (distance <= known.miss(degree)[0] + slack).all(), formula
        bounded.append(np.isfinite(known.half_width).mean())
        smooth.append((known.miss(12) < 1e-6 * known.half_width).mean())
    assert np.mean(bounded) > 0.9 and np.mean(smooth) > 0.5


@pytest.mark.quick
@pytest.mark.parametrize("formula", ["1/(1.4 - (2*x - 1))", "1/(3 - (2*x - 1))", "exp(9*x)"])
def test_the_bound_is_within_a_few_degrees_of_the_best_approximation(formula):
    geometry = Geometry(single_cell(2))
    program = translate(geometry, [to_ufl(manufactured.parse(formula), geometry.mesh, None)])
    known, x = enclose(program, Pieces.of_cells(geometry)), np.cos(np.linspace(0, np.pi, 300))
    values = sp.lambdify(X[0], manufactured.parse(formula))((x + 1) / 2)

    def best(degree):
        basis, ones = np.polynomial.chebyshev.chebvander(x, degree), np.ones((len(x), 1))
        rows = np.block([[basis, -ones], [-basis, -ones]])
        return linprog(np.eye(degree + 2)[-1], rows, np.append(values, -values), bounds=(None, None)).fun

    assert best(6) <= known.miss(6)[0, 0] and known.miss(20)[0, 0] < best(6)


@both
@pytest.mark.parametrize("d", [2, 3])
def test_forms_on_pieces_agree_with_the_kernels(d):
    mesh = distorted(fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(2, 2, 2), 0.05)
    discrete, x = Discretisation.of(fsa.StokesProblem(), mesh, 2), fd.SpatialCoordinate(mesh)
    field = fd.Function(fd.FunctionSpace(mesh, "RT", 2)).interpolate(fd.as_vector([x[1] ** 2, x[0] * x[1], x[0]][:d]))
    vector = fd.CellDiameter(mesh) * fd.Constant(3) * fd.dot(fd.grad(field), x) * x[0]
    trace = fd.TestFunction(fd.VectorFunctionSpace(mesh, "HDiv Trace", 2))
    splitter = translate(discrete.geometry, [abs(x[0] + 2 * x[1] - 1.1) * (1 + x[0]) ** 4])
    for pieces, test, integrand, measure in [
        (Pieces.of_cells(discrete.geometry), discrete.spaces.test_function(2, d), vector, fd.dx),
        (
            Pieces.of_facets(discrete.geometry, discrete.geometry.on_boundary),
            trace,
            discrete.spaces.tangential(vector),
            fd.ds,
        ),
    ]:
        parts, form = partition(splitter, pieces, 6, 1e-9), fd.inner(integrand, test) * measure(degree=6)
        assert mesh.comm.allreduce(len(parts.pieces)) > mesh.comm.allreduce(len(pieces)) + 1
        assert discrete.quadrature.integrate(form, "", parts) == pytest.approx(
            discrete.quadrature.integrate(form), abs=1e-14
        )


@both
@pytest.mark.parametrize(
    "formula, integral, accuracy",
    [
        ("conditional(0.3 < x + y/7 < 0.3001, 1, 0)", 1e-4, 1e-11),
        ("conditional(abs(x - 0.61) < 1e-5 and abs(y - 0.3) < 1e-5, 1, 0)", 4e-10, 1e-10),
        ("exp(-((x - 0.42)^2 + (y - 0.61)^2)/1e-8)", np.pi * 1e-8, 1e-9),
        ("conditional((x - 0.42)^2 + (y - 0.61)^2 < 1e-8, 1, 0)", np.pi * 1e-8, 2e-4),
        ("sin(40*pi*x)^2", 0.5, 1e-9),
        ("1/r", 2 * np.arcsinh(1), 1e-8),
        ("Mod(x, 1/3)", 1 / 6, 1e-12),
    ],
)
def test_the_load_has_the_whole_force(formula, integral, accuracy):
    solution = fsa.solve(fsa.StokesProblem(force=(0, formula)), fd.UnitSquareMesh(4, 4), 1)
    assert fsa.boundary_force(solution, "on_boundary")[1] == pytest.approx(integral, rel=accuracy, abs=0)


@both
@pytest.mark.parametrize(
    "formula, integral, accuracy",
    [
        (
            "conditional(0.3 < x + y/7 + z/5 < 0.3001, 1, 0)",
            (0.30005**2 - 0.10005**2 - (0.30005 - 1 / 7) ** 2) * 35e-4 / 2,
            1e-6,
        ),
        ("exp(-((x - 0.42)^2 + (y - 0.61)^2 + (z - 0.3)^2)/1e-6)", np.pi**1.5 * 1e-9, 1e-3),
        ("conditional((x - 0.42)^2 + (y - 0.61)^2 + (z - 0.3)^2 < 1e-6, 1, 0)", 4 / 3 * np.pi * 1e-9, 1e-2),
    ],
)
@pytest.mark.filterwarnings("ignore:quadrature cannot resolve")
def test_the_load_has_the_whole_force_in_3d(formula, integral, accuracy):
    solution = fsa.solve(fsa.StokesProblem(force=(0, 0, formula)), fd.UnitCubeMesh(2, 2, 2), 1)
    assert fsa.boundary_force(solution, "on_boundary")[2] == pytest.approx(integral, rel=accuracy, abs=0)


@pytest.mark.quick
@both
@pytest.mark.parametrize("end", ["x", "1 - x"])
def test_an_edge_is_graded_towards_a_singular_end(end):
    """∫ x^0.3 along the unit square's rim is 2/1.3 + 1."""
    geometry = Geometry(mesh := fd.UnitSquareMesh(3, 3))
    x = fd.SpatialCoordinate(mesh)[0]
    program = translate(geometry, [(x if end == "x" else 1 - x) ** 0.3])
    pieces = partition(program, Pieces.of_facets(geometry, geometry.on_boundary), 13, 1e-13).pieces
    points, weights = np.polynomial.legendre.leggauss(8)
    values = sample(program, pieces, np.column_stack([1 - points, 1 + points]) / 2)[0]
    assert mesh.comm.allreduce(pieces.measure @ values @ weights / 2) == pytest.approx(2 / 1.3 + 1, rel=1e-13)
    assert pieces.diameter == pytest.approx(pieces.measure, abs=1e-15) and mesh.comm.allreduce(len(pieces)) < 1500
