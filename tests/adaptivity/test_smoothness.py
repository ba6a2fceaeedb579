"""The optimal rate: what the analysis says of a formula, and that studies meet it."""

import json

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from helpers import DATA, both

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.adaptivity.smoothness import is_analytic, rate_limit
from firedrake_stokes_apost.meshes.geometry import cell_vertices
from manufactured import Box, ExactSolution
from manufactured.singular import corner_exponent
from manufactured.symbols import x, y

stream = ExactSolution.from_stream_function
ROOT_FLOW = "(x^2 + y^2)^(5/6)"  # u ~ r^(2/3)


def limit(exact, degree=3):
    return rate_limit(exact, cell_vertices(fsa.initial_mesh(exact)), degree)


def slopes(ax):
    return [np.polyfit(*np.log(line.get_xydata().T), 1)[0] for line in ax.lines if line.get_linestyle() == ":"]


@pytest.mark.parametrize(
    "psi, expected",
    [
        (ROOT_FLOW, 2 / 3),
        ("sin(x + 2*y) + 1e-3*((x - 0.3)^2 + (y - 1/7)^2)^(5/4)", 3 / 2),  # inside a cell, and faint
        ("(x^2 - x + 1/4 + y^2)^(3/2)", 2),  # a whole power of r that is no polynomial
        ("(x^2 + y^2)*log(x^2 + y^2)", 1),
        (f"{ROOT_FLOW} + ((x - 1)^2 + (y - 1)^2)^(3/4)", 1 / 2),  # the worse of two
        ("(x^2 + y^2)^(11/4)", 3),  # too mild for this degree to see
        ("(x^2 + y^2)^(3/2)*sin(3*atan2(y, x))", 3),  # a polynomial in disguise
        ("((x + 0.001)^2 + y^2)^(5/6)", 3),  # just outside
        ("log(1 + x + y)/(2 + sin(9*x))", 3),
        ("max(0, x - 2)^4 + y^5", 3),
        ("max(0, x - 0.3)^3", None),
        ("max(0, 0.01 - (x - 0.4)^2 - (y - 0.6)^2)^3", None),
        ("y^(5/2)", None),
        ("((x - pi/10)^2 + y^2)^(5/6)", None),
        ("(x^2 + y^2)^(1/4)", None),  # infinite energy
    ],
)
def test_rate_limit_of_a_formula(psi, expected):
    assert limit(stream(psi)) == pytest.approx(expected, abs=1e-4)


def test_rate_limit_of_the_catalogue():
    singular = {"lshape": corner_exponent(3 * sp.pi / 2), "corner": corner_exponent(7 * sp.pi / 4), "corner3d": 0.7}
    for name in ("smooth", "wannier", "boundary-layer", "burstedde", *singular):
        assert limit(manufactured.get(name)) == pytest.approx(float(singular.get(name, 3)), abs=1e-6), name


def test_units_edges_pressures_and_strange_functions():
    small = Box((0, 0), (1.2e-3, 1e-4))
    assert limit(stream("((x - 6.1e-4)^2 + y^2)^(5/6)", domain=small)) == pytest.approx(2 / 3, abs=1e-6)
    assert limit(ExactSolution.from_vector_potential((0, 0, ROOT_FLOW))) is None
    assert limit(stream("sin(x*y)", "(x^2 + y^2)^(1/10)")) is None
    assert is_analytic([sp.besselj(1, x) * sp.erfc(y)])
    assert not any(is_analytic([f]) for f in (sp.Function("f")(x, y), sp.Mod(x, 2), sp.bessely(0, x)))


def test_polar_formulas_are_known():
    wedge = stream("r^(5/3)*sin(2*theta/3)", domain=manufactured.get("lshape").domain)
    assert limit(wedge) == pytest.approx(2 / 3, abs=1e-6)


@both
def test_a_singular_flow_is_held_to_its_own_rate(folder):
    study = fsa.h_study(stream(f"{ROOT_FLOW}*sin(5/3*atan2(y, x))"), 2, 3)
    study.to_json(folder / "study.json")
    assert study.optimal_rate == fsa.Study.load(folder / "study.json").optimal_rate == pytest.approx(2 / 3, abs=1e-6)
    fsa.assert_converges(study, tolerance=0.02)
    assert "optimal" not in study.table() and "limits it to 0.667" in study.table()
    assert slopes(fsa.plot.convergence(study)) == pytest.approx([2 / 3], abs=1e-6)
    plt.close("all")


def test_adaptivity_wins_back_the_rate():
    study = fsa.adaptive_study("lshape", 2, 3000)
    assert study.optimal_rate == 1 and study.uniform.optimal_rate == pytest.approx(0.5444837 / 2, abs=1e-6)
    assert slopes(fsa.plot.convergence(study)) == pytest.approx([-1, -study.uniform.optimal_rate])
    plt.close("all")


def test_no_rate_is_called_optimal_unless_it_is_known():
    with pytest.warns(fsa.StokesWarning, match="may jump"):
        cut_off = fsa.h_study(stream("max(0, x - 0.3)^3"), 2, 4)
    no_formula = fsa.h_study(fsa.StokesProblem(force=(0, "x")), 2, 2, mesh=fd.UnitSquareMesh(4, 4))
    for study in (cut_off, no_formula):
        assert study.optimal_rate is None and slopes(fsa.plot.convergence(study)) == []
        assert "optimal" not in study.table() and "a smooth flow would give 2" in study.table()
    with pytest.raises(AssertionError, match="optimal rate is not known"):
        fsa.assert_converges(cut_off)
    plt.close("all")


def test_a_file_with_no_rate_limit_is_judged_by_its_formulas(tmp_path):
    assert fsa.Study.load(DATA / "study-format-1.json").optimal_rate == 2
    data = json.loads((DATA / "study-format-1.json").read_text())
    for velocity in (stream(ROOT_FLOW).velocity, ["unheard_of(x)", 0]):
        data["settings"]["velocity"] = list(map(str, velocity))
        (tmp_path / "study.json").write_text(json.dumps(data))
        assert fsa.Study.load(tmp_path / "study.json").optimal_rate is None
