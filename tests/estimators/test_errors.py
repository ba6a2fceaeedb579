"""`errors` where the exact solution is rough, against rules that are graded by hand."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from helpers import on_both, problem_of

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.elements import reference_cell
from manufactured import ExactSolution


def graded_errors(solution):
    """The errors in ∇u, u and P, by rays from the vertex nearest the origin, with each ray cut into octaves."""
    mesh, exact, p = solution.mesh, solution.problem.exact, solution.degree
    d, space = exact.dimension, fd.FunctionSpace(mesh, "DG", p)
    symbols = sp.symbols("x y z")[:d]
    fields = [*exact.velocity.jacobian(symbols), *exact.velocity, exact.pressure]
    computed = [*(fd.grad(solution.velocity)[i] for i in np.ndindex(d, d)), *solution.velocity, solution.pressure]
    vector = fd.Function(fd.VectorFunctionSpace(mesh, "DG", p, dim=len(fields))).interpolate(fd.as_vector(computed))
    formulas, element = sp.lambdify(symbols, fields, cse=True), reference_cell.Element("DG", d, p)
    (base, base_weights), (line, line_weights) = (
        reference_cell.quadrature(d - 1, 24),
        reference_cell.quadrature(1, 2 * p + 5),
    )
    sums = np.zeros(len(fields) + 2)
    for corners, nodes in zip(
        mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values], space.cell_node_map().values, strict=True
    ):
        apex = np.linalg.norm(corners, axis=1).argmin()
        ends = np.append(2.0 ** -np.arange(2 if corners[apex].any() else 24), 0)
        t, dt = (
            (ends[1:, None] - np.diff(ends)[:, None] * line.T).ravel(),
            -np.outer(np.diff(ends), line_weights).ravel(),
        )
        far = np.insert(reference_cell.barycentric(base).T, apex, 0, axis=1)
        weights = np.outer(dt * t ** (d - 1), base_weights).ravel() * abs(np.linalg.det(corners[1:] - corners[0]))
        points = (t[:, None, None] * far + (1 - t)[:, None, None] * np.eye(d + 1)[apex]).reshape(-1, d + 1)
        miss = np.array(formulas(*(points @ corners).T)) - vector.dat.data_ro[nodes].T @ element.values(points[:, 1:])
        sums += np.append(miss**2 @ weights, [miss[-1] @ weights, weights.sum()])
    return np.sqrt([exact.viscosity * sums[: d * d].sum(), sums[d * d : -3].sum(), sums[-3] - sums[-2] ** 2 / sums[-1]])


@pytest.mark.parametrize(
    "name, degree, known",
    [
        ("lshape", 1, 1.91110),
        *on_both("lshape", 2, 1.08994),
        ("lshape", 3, 0.770464),
        ("lshape", 4, 0.591620),
        pytest.param("lshape", 5, None, marks=pytest.mark.slow),
        ("lshape", 6, 0.400091),
        *on_both("corner3d", 1, 4.45276),
        ("corner3d", 2, 2.94257),
        pytest.param("corner3d", 3, 2.08205, marks=pytest.mark.slow),
        *(pytest.param("corner3d", degree, None, marks=pytest.mark.slow) for degree in (4, 5, 6)),
    ],
)
def test_errors_at_a_corner(name, degree, known):
    """The known values are from a separate computation, whose boundary data went through a plain rule."""
    problem = problem_of(name, 1.0)
    solution = fsa.solve(problem, fsa.initial_mesh(problem.exact), degree)
    errors = fsa.errors(solution)
    assert known is None or errors.gradient == pytest.approx(known, rel=1e-3)
    if solution.mesh.comm.size == 1:
        found, expected = [errors.gradient, errors.velocity_l2, errors.pressure_l2], graded_errors(solution)
        print(name, degree, errors.gradient, known, found / expected - 1)
        assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("width", [1e-2, 1e-3])
def test_errors_in_a_layer(width):
    exact = manufactured.get("boundary-layer", width=width)
    rest = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "BDM", 1))
    errors = fsa.errors(fsa.Solution.from_velocity(fsa.StokesProblem.from_exact(exact), rest))
    assert errors.gradient**2 == pytest.approx(1 / (2 * width), rel=1e-4)


def test_errors_see_a_narrow_peak():
    exact = ExactSolution.from_stream_function("1e-4*exp(-((x - 0.42)^2 + (y - 0.61)^2)/1e-8)")
    rest = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "BDM", 1))
    errors = fsa.errors(fsa.Solution.from_velocity(fsa.StokesProblem.from_exact(exact), rest))
    assert errors.gradient**2 == pytest.approx(4 * np.pi, rel=1e-4)


def test_an_error_that_cannot_be_integrated_says_so():
    solution = fsa.solve(fsa.StokesProblem(), fd.UnitSquareMesh(2, 2), 1)
    with pytest.warns(fsa.StokesWarning, match="not integrated to 0.1%"):
        fsa.errors(solution, ExactSolution.from_stream_function("r*sin(2*theta)"))
