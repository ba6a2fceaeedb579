"""Against values computed independently with NGSolve 6.2.2608, from the same formulas."""

import json

import numpy as np
import pytest
from helpers import DATA, both, by_centre, mesh_from

import firedrake_stokes_apost as fsa
from manufactured import ExactSolution

REFERENCE = json.loads((DATA / "reference.json").read_text())


def _with_tier(case):
    name = f"{case['mesh']}-{case['family']}{case['degree']}"
    return pytest.param(case, id=name, marks=[pytest.mark.quick] if name in ("ring-RT2", "cube-RT2") else [])


@both
@pytest.mark.parametrize("case", list(map(_with_tier, REFERENCE["cases"])))
def test_reference_case(case):
    shape, expected = REFERENCE["meshes"][case["mesh"]], case["expected"]
    exact = ExactSolution(case["velocity"], case["pressure"], case["viscosity"])
    problem = fsa.StokesProblem.from_exact(exact)
    solution = fsa.solve(problem, mesh_from(**shape), case["degree"], case["family"], case["penalty"])
    errors, estimate = fsa.errors(solution, exact), fsa.estimate(solution)

    assert solution.dofs == expected["dofs"]
    assert errors.energy == pytest.approx(expected["error"], rel=1e-6)
    assert errors.velocity_l2 == pytest.approx(expected["velocity_l2_error"], rel=1e-6)
    assert errors.pressure_l2 == pytest.approx(expected["pressure_l2_error"], rel=1e-6)
    assert estimate.total == pytest.approx(expected["eta"], rel=1e-6)
    assert estimate.terms == pytest.approx(expected["terms"], rel=1e-6, abs=1e-8 * expected["eta"])
    for name in ("babuska-suri", "nedelec", "classical"):
        assert fsa.estimate(solution, name).total == pytest.approx(expected["eta_" + name.replace("-", "_")], rel=1e-6)

    centres = np.array(shape["vertices"])[shape["cells"]].mean(axis=1)
    cells = np.array(expected["cell_eta_squared"])[np.lexsort(centres.round(12).T)]
    assert by_centre(estimate.indicators)[1] ** 2 == pytest.approx(cells, rel=1e-6)
