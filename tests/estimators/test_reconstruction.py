"""The conforming, divergence-free velocity that the guaranteed bound is built on."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, in_ufl, norm, problem_of

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution


@both
@pytest.mark.parametrize(
    "name, degree, sizes", [("smooth", 1, (8, 16, 32)), ("smooth", 2, (4, 8, 16)), ("burstedde", 2, (3, 6))]
)
def test_reconstruction_is_conforming_close_and_optimal(name, degree, sizes):
    problem, errors, ratios = problem_of(name), [], []
    for n in sizes:
        mesh = distorted(fsa.initial_mesh(problem.exact, 1 / n), 0.15 / n)
        solution = fsa.solve(problem, mesh, degree)
        w, terms = fsa.reconstruct(solution), fsa.estimate(solution).terms
        assert w.ufl_element().sobolev_space == fd.H1 and w.ufl_element().degree() == max(
            degree + 1, mesh.geometric_dimension
        )
        assert norm(fd.div(w), 4) < 1e-11 * norm(fd.grad(w), 4)
        ratios.append(norm(fd.grad(w - solution.velocity), 4) / np.hypot(terms["tan"], terms["sta"]))
        errors.append(norm(fd.grad(w - in_ufl(problem.exact.velocity, mesh)), 6))
    assert min(ratios) > 0.3 and max(ratios) < min(3, 1.3 * min(ratios))
    assert np.log2(errors[-2] / errors[-1]) == pytest.approx(degree, abs=0.25)
    assert errors[-1] < 2 * fsa.errors(solution).energy


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name, degree", [("lshape", 2), ("corner3d", 1)])
def test_reconstruction_is_the_same_on_two_ranks(name, degree):
    problem = problem_of(name)
    solutions = [
        fsa.solve(problem, fsa.initial_mesh(problem.exact, comm=comm), degree) for comm in (fd.COMM_WORLD, fd.COMM_SELF)
    ]
    shared, alone = (norm(fd.grad(fsa.reconstruct(s) - s.velocity), 4) for s in solutions)
    assert shared == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("velocity", [("y + x^2", "x - 2*x*y"), ("y*z", "x^2", "x - y")])
def test_a_conforming_velocity_is_its_own_reconstruction(velocity):
    exact = ExactSolution(velocity)
    solution = fsa.solve(fsa.StokesProblem.from_exact(exact), distorted(fsa.initial_mesh(exact), 0.05))
    assert norm(fd.grad(fsa.reconstruct(solution) - solution.velocity), 4) < 1e-11


def test_reconstruction_does_not_cross_a_slip_wall():
    problem = fsa.StokesProblem(force=(0, "x"), boundary={1: fsa.FreeSlip(), 3: fsa.FreeSlip(), 4: fsa.Traction()})
    solution = fsa.solve(problem, fd.UnitSquareMesh(8, 8))
    w, n = fsa.reconstruct(solution), fd.FacetNormal(solution.mesh)
    assert fd.assemble(fd.dot(w, n) ** 2 * fd.ds((1, 2, 3))) < 1e-28 and norm(fd.div(w), 4) < 1e-13
    assert norm(w - solution.velocity, 4) < 0.01 * norm(w, 4)
