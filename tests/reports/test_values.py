"""Fluxes and forces on several boundaries at once."""

import firedrake as fd
import pytest
from helpers import both

import firedrake_stokes_apost as fsa

pytestmark = pytest.mark.quick


@both
def test_a_list_of_boundaries_counts_each_facet_once():
    problem = fsa.StokesProblem(force=("y^2", "x"), boundary={1: fsa.FlowRate(1), 2: fsa.Pressure()})
    solution = fsa.solve(problem, fd.UnitSquareMesh(4, 4))
    fluxes = [fsa.flux(solution, tags) for tags in ([1, 3], (2, 2, 4), [1, 2])]
    assert fluxes == pytest.approx([-1, 1, 0], abs=1e-12)
    walls = fsa.boundary_force(solution, 3) + fsa.boundary_force(solution, 4)
    for tags in ([3, 4], (3, "on_boundary")):
        assert fsa.boundary_force(solution, tags) == pytest.approx(walls, rel=1e-12)
    for function in (fsa.flux, fsa.boundary_force):
        with pytest.raises(fsa.InputError, match="at least one boundary"):
            function(solution, [])
        with pytest.raises(fsa.InputError, match="7 is not in the mesh"):
            function(solution, [1, 7])


@both
def test_the_rest_of_the_boundary_is_said_to_be_empty():
    at_rest = fsa.Velocity((0, 0))
    problem = fsa.StokesProblem(boundary={1: fsa.Pressure(1), 2: fsa.Pressure(0), 3: at_rest, 4: at_rest})
    solution = fsa.solve(problem, fd.UnitSquareMesh(2, 2))
    with pytest.warns(fsa.warnings.AmbiguousTags, match="There are none"):
        assert not fsa.boundary_force(solution, "on_boundary").any()
