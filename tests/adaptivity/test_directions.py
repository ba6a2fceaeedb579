"""Runs with a goal refine by direction."""

import json

import firedrake as fd
import known_goals
import numpy as np
import pytest
from helpers import DATA, both, by_centre, needs_gmsh

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.adaptivity.goal_indicators import GoalIndicators
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.parallel.collectives import total

slow = pytest.mark.slow


def layer(mesh, **settings):
    """A force near the floor drives a shear flow, u = y − y⁹. The goal is its work, 4 ∫ u′² = 256/17."""
    force = ("72*y^7", 0)
    problem = fsa.StokesProblem(force=force)
    history = fsa.adapt(problem, mesh, goal=fsa.Integral("velocity", force), verbose=False, **settings)
    return history, abs(history.answer.value - 256 / 17)


def channel(comm=fd.COMM_WORLD):
    return fd.PeriodicRectangleMesh(4, 3, 4, 1, direction="x", comm=comm)


@both
def test_cells_become_long_in_a_shear_flow_and_the_mesh_stays_periodic():
    history, error = layer(channel(), relative_tolerance=5e-6, max_dofs=20_000)
    mesh = history.solution.mesh
    geometry = Geometry(mesh)
    assert history.converged and error < history.answer.error < 5 * error
    assert geometry.aspect > 20
    assert total(mesh.comm, geometry.volume) == pytest.approx(4, rel=1e-12)
    assert total(mesh.comm, geometry.facet_area[geometry.on_boundary]) == pytest.approx(8, rel=1e-12)


@pytest.mark.parallel(2)
def test_two_ranks_make_the_same_long_cells_as_one():
    def cells(comm):
        geometry = Geometry(layer(channel(comm), max_iterations=7)[0].solution.mesh)
        return np.column_stack(by_centre(geometry.cell_function(geometry.volume)))

    assert cells(fd.COMM_WORLD) == pytest.approx(cells(fd.COMM_SELF), abs=1e-12)


def test_a_guaranteed_run_keeps_its_cells_round():
    problem, goal = fsa.StokesProblem(force=("72*y^7", 0), boundary=known_goals.DRIVEN), fsa.Flux(2)
    history = fsa.adapt(problem, fd.UnitSquareMesh(3, 3), goal=goal, estimator="guaranteed", max_iterations=6)
    assert Geometry(history.solution.mesh).aspect == pytest.approx(2)


def run_case(name, folder, *changes):
    text = (DATA / f"{name}.toml").read_text().replace(f'"{name}.geo"', json.dumps(str(DATA / f"{name}.geo")))
    for old, new in changes:
        text = text.replace(old, new)
    (folder / "case.toml").write_text(text)
    assert main(["run", str(folder / "case.toml"), "--output", str(folder / "out")]) == 0
    records = json.loads((folder / "out" / "table.json").read_text())["records"]
    (answer,) = records[-1]["answers"]
    print(f"{name}: {len(records)} solves, {records[-1]['dofs']} dofs, {answer}")
    assert abs(answer["value"] - known_goals.CHIPS[name]) < answer["error"]
    return records


@needs_gmsh
def test_a_swept_chip_meets_one_percent_in_two_solves(tmp_path):
    assert len(run_case("swept", tmp_path)) == 2


@slow
@needs_gmsh
@pytest.mark.parametrize("name", ["straight", "bend"])
def test_a_chip_on_gmshs_own_mesh_meets_its_tolerance_in_few_dofs(name, tmp_path):
    assert run_case(name, tmp_path)[-1]["dofs"] <= 80_000
    finer = ("tolerance=1e-2", "tolerance=1e-3"), ("viscosity", 'degree="auto"\nviscosity')
    (tmp_path := tmp_path / "finer").mkdir()
    assert run_case(name, tmp_path, *finer)[-1]["dofs"] <= 300_000


@slow
@needs_gmsh
def test_a_t_junction_of_chips_meets_one_percent():
    problem, mesh, goal, true = known_goals.tee()
    history = fsa.adapt(problem, mesh, goal=goal, relative_tolerance=1e-2, max_dofs=150_000)
    assert history.converged and history.solution.dofs <= 150_000
    assert abs(history.answer.value - true) < history.answer.error


@slow
def test_a_goal_converges_faster_at_an_edge_than_with_round_cells(monkeypatch):
    def rate():
        problem, mesh, goal, true = known_goals.edge()
        records = fsa.adapt(problem, mesh, 2, 0.5, goal=goal, max_dofs=50_000, verbose=False).records
        late = np.log([(row.dofs, abs(row.answers[0].value / true - 1)) for row in records if row.dofs > 5_000])
        print(f"rate {(found := -np.polyfit(*late.T, 1)[0]):.2f}, to {np.exp(late[-1])}")
        return found

    by_direction = rate()
    monkeypatch.setattr(GoalIndicators, "metrics", None)
    assert by_direction > 1.3 * rate()
