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
    system = System(Discretisation(fsa.StokesProblem(boundary=boundary), mesh, degree), family, None)
    velocity = np.random.default_rng(mesh.comm.rank).standard_normal(system.walls.dofs.shape)
    fast = [system.operator.apply(velocity, element) for element in (system.element, system.family)]
    monkeypatch.setattr(operator, "ON_ARRAYS", ())
    for expected, element in zip(fast, (system.element, system.family), strict=True):
        assert abs(system.operator.apply(velocity, element) - expected).max() < 1e-13 * abs(expected).max()


@both
@pytest.mark.parametrize("solver, traction", [("direct", ()), ("multigrid", (2,))])
def test_a_new_term_is_one_edit(solver, traction, monkeypatch):
    """With the drag 30 u this is Brinkman's equation. Its polynomial solution must come out exactly."""
    monkeypatch.setattr(operator, "TERMS", (*operator.TERMS, lambda s, u, v: s.in_cells(30 * fd.inner(u, v))))
    exact = ExactSolution(("x^2 + y^2", "-2*x*y"), "x*y")
    conditions = fsa.StokesProblem.from_exact(exact, traction=traction).boundary
    problem = fsa.StokesProblem(force=exact.force + 30 * exact.velocity, boundary=conditions)
    solution = fsa.solve(problem, fsa.refine(fd.UnitSquareMesh(2, 2)), solver=solver)
    errors = fsa.errors(solution, exact)
    assert errors.gradient < 1e-11 * norm(fd.grad(solution.velocity), 2) and errors.pressure_l2 < 1e-9


def test_the_shear_on_a_wall_follows_the_operator(monkeypatch):
    """Each term twice is twice the viscosity, and so twice Couette's drag."""
    monkeypatch.setattr(operator, "TERMS", operator.TERMS * 2)
    couette = fsa.StokesProblem(3.0, boundary={"on_boundary": fsa.Velocity(("y", 0))})
    assert fsa.boundary_force(fsa.solve(couette, fd.UnitSquareMesh(2, 2)), 3) == pytest.approx((6, 0), abs=1e-10)
