"""The operator is written once: its fast path agrees with the form, and a new term reaches every solver."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, distorted, norm

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.scheme import operator
from firedrake_stokes_apost.scheme.discretisation import Discretisation
from firedrake_stokes_apost.scheme.system import System
from manufactured import ExactSolution


@both
@pytest.mark.parametrize("d, degree, family", [(2, 2, "RT"), (2, 3, "BDM"), (3, 1, "RT")])
def test_the_fast_path_is_the_form(d, degree, family, monkeypatch):
    mesh = distorted(fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(2, 2, 2), 0.05)
    boundary = {1: fsa.Velocity(("y^5", "x + y", "y*z")[:d]), 2: fsa.Traction(), 3: fsa.FreeSlip()}
    system = System.of(Discretisation.of(fsa.StokesProblem(boundary=boundary), mesh, degree), family, None)
    velocity = np.random.default_rng(mesh.comm.rank).standard_normal(system.walls.dofs.shape)
    fast = [system.action(velocity, element) for element in (system.element, system.family)]
    assert system.is_on_arrays
    monkeypatch.setattr(operator.Operator, "is_on_arrays", False)
    for expected, element in zip(fast, (system.element, system.family), strict=True):
        assert abs(system.action(velocity, element) - expected).max() < 1e-13 * abs(expected).max()


@both
@pytest.mark.parametrize("solver, traction", [("direct", ()), ("multigrid", (2,))])
def test_a_new_term_is_one_edit(solver, traction):
    """With the drag 30 u this is Brinkman's equation. Its polynomial solution must come out exactly."""

    class Brinkman(fsa.Term):
        def strong_form(self, u, on):
            return on.coefficient(30) * u

    exact = ExactSolution(("x^2 + y^2", "-2*x*y"), "x*y")
    conditions = fsa.StokesProblem.from_exact(exact, traction=traction).boundary
    problem = fsa.StokesProblem(force=exact.force + 30 * exact.velocity, boundary=conditions, terms=[Brinkman()])
    solution = fsa.solve(problem, fsa.refine(fd.UnitSquareMesh(2, 2)), solver=solver)
    errors = fsa.errors(solution, exact)
    assert errors.gradient < 1e-11 * norm(fd.grad(solution.velocity), 2) and errors.pressure_l2 < 1e-9


def test_the_shear_on_a_wall_follows_the_operator(monkeypatch):
    """Each term twice is twice the viscosity, and so twice Couette's drag."""
    terms_of = operator.terms_of
    monkeypatch.setattr(operator, "terms_of", lambda discrete: 2 * terms_of(discrete))
    monkeypatch.setattr(operator.Operator, "is_on_arrays", False)
    couette = fsa.StokesProblem(3.0, boundary={"on_boundary": fsa.Velocity(("y", 0))})
    assert fsa.boundary_force(fsa.solve(couette, fd.UnitSquareMesh(2, 2)), 3) == pytest.approx((6, 0), abs=1e-10)
