import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, both, problem_of

import firedrake_stokes_apost as fsa


def run(name, comm=fd.COMM_WORLD, **rules):
    problem = problem_of(name)
    return fsa.adapt(problem, fsa.initial_mesh(problem.exact, comm=comm), "auto", verbose=False, **rules)


def test_a_corner_takes_few_solves_and_lands_near_the_tolerance():
    history = run("lshape", relative_tolerance=1e-3)
    last = history.records[-1]
    assert history.converged and len(history.records) <= 3 and 2e-4 < last.relative_estimate <= 1e-3
    assert last.error < last.estimate / 3 and last.dofs < 50_000 and last.h_min < 1e-6


@pytest.mark.slow
def test_the_lshape_converges_exponentially():
    rows = [run("lshape", relative_tolerance=10.0**-k).records[-1] for k in (2, 3, 4, 5, 6)]
    dofs, errors = np.array([(row.dofs, row.error / row.energy_norm) for row in rows]).T
    print(dofs, errors)
    line = np.polyfit(dofs ** (1 / 3), np.log(errors), 1)
    assert errors[-1] < 1e-7 and abs(np.polyval(line, dofs ** (1 / 3)) - np.log(errors)).max() < 1


def test_a_smooth_flow_gets_a_higher_degree_rather_than_more_cells():
    first, *_, last = run("smooth", relative_tolerance=1e-3).records
    assert last.degree > first.degree and last.cells <= 2 * first.cells and last.error < 1e-3 * last.energy_norm


@pytest.mark.parallel(2)
def test_two_ranks_plan_as_one_does():
    shared, alone = (run("lshape", comm, relative_tolerance=1e-3).records for comm in (fd.COMM_WORLD, fd.COMM_SELF))
    assert [(r.cells, r.degree) for r in shared] == [(r.cells, r.degree) for r in alone]
    assert [r.estimate for r in shared] == pytest.approx([r.estimate for r in alone], rel=1e-6)


@both
def test_it_heeds_max_dofs():
    first, *_, last = run("lshape", max_dofs=4000).records
    # The dofs go to the corner, whose exponent is 0.544.
    assert 4000 <= last.dofs <= 5000 and last.h_min < first.h_min / 30
    assert last.error / first.error == pytest.approx((last.h_min / first.h_min) ** 0.544, rel=0.2)


def test_a_study_shows_the_degrees_and_has_no_fixed_rate(folder):
    study = fsa.adaptive_study("smooth", "auto", relative_tolerance=1e-3, uniform=False)
    study.to_json(folder / "study.json")
    again = fsa.Study.load(folder / "study.json")
    assert again.table() == study.table() and "p = auto" in study.title and study.optimal_rate is None
    with pytest.raises(fsa.InputError, match="only an adaptive run"):
        fsa.h_study("smooth", "auto")


@pytest.mark.slow
def test_a_goal_on_a_curved_wall():
    boundary = {"inlet": fsa.FlowRate(4e-6), "outlet": fsa.Pressure(0)}
    problem, mesh = (
        fsa.StokesProblem(1e-3, boundary=boundary),
        fsa.read_mesh(ROOT / "examples/pillar.geo", scale=1e-3, order=6),
    )
    history = fsa.adapt(problem, mesh, "auto", goal=fsa.Drag("pillar", (1, 0)), relative_tolerance=1e-6)
    assert history.converged and abs(history.answer.value - 1.32357451e-4) < history.answer.error + 1e-12
