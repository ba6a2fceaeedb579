"""Conjugate gradients, against dense linear algebra."""

import numpy as np
import pytest
from firedrake import COMM_WORLD
from helpers import both

from firedrake_stokes_apost.linalg.iterative import ConjugateGradients, dot_product

pytestmark = pytest.mark.quick


@both
def test_as_many_steps_as_unknowns_give_the_solution_and_its_energy():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((6, 6))
    matrix = root @ root.T + np.eye(6)
    solution = rng.standard_normal(6)
    own = np.array_split(np.arange(6), COMM_WORLD.size)[COMM_WORLD.rank]
    preconditioned = []

    def operator(direction):
        whole = np.concatenate(COMM_WORLD.allgather(direction))
        return matrix[own] @ whole, whole

    def jacobi(residual):
        preconditioned.append(residual)
        return residual / matrix.diagonal()[own]

    residual = matrix[own] @ solution
    cg = ConjugateGradients(residual, operator, jacobi, dot_product(COMM_WORLD))
    steps = [cg.step() for _ in range(6)]
    assert sum(step.length * step.direction for step in steps) == pytest.approx(solution[own], abs=1e-10)
    assert sum(step.length * step.response for step in steps) == pytest.approx(solution, abs=1e-10)
    assert sum(step.length * step.squared_residual for step in steps) == pytest.approx(solution @ matrix @ solution)
    assert abs(residual).max() < 1e-10 and len(preconditioned) == 6


@pytest.mark.parametrize("side, operator, preconditioner", [(0, 1, 1), (1, -1, 1), (1, 1, -1), (1, np.nan, 1)])
def test_there_is_no_step_without_a_residual_or_with_an_operator_that_is_not_positive(side, operator, preconditioner):
    residual = np.full(2, float(side))
    cg = ConjugateGradients(residual, lambda x: (operator * x, None), lambda x: preconditioner * x, np.dot)
    assert cg.step() is None and (residual == side).all()
