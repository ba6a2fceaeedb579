"""How runs with goals, relative tolerances and limits end."""

import math
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import both, needs_netgen, problem_of

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.adaptivity import loop
from firedrake_stokes_apost.parallel.failures import together
from firedrake_stokes_apost.solvers.memory import MEMORY_VARIABLE

STIRRED = fsa.StokesProblem(force=("y^2", 0))


def run(problem, mesh=None, **options):
    return fsa.adapt(problem, mesh or fd.UnitSquareMesh(4, 4), verbose=False, **options)


@pytest.mark.parametrize("goal", [None, fsa.Drag(3, (1, 0))])
def test_a_relative_tolerance_takes_the_same_steps_in_any_units(goal):
    def steps(length, viscosity):
        problem, mesh = fsa.StokesProblem(viscosity, (f"(y/{length})^2", 0)), fd.SquareMesh(4, 4, length)
        history = run(problem, mesh, goal=goal, relative_tolerance=1e-4 if goal else 0.05)
        assert history.converged
        return [r.answers[0].relative_error if goal else r.relative_estimate for r in history.records]

    plain = steps(1, 1)
    assert len(plain) > 2 and plain[-1] <= (1e-4 if goal else 0.05) < plain[-2]
    assert steps(1e-5, 1e-3) == pytest.approx(plain, rel=1e-6) == steps(1e5, 1e21)


def test_the_relative_eta_is_over_the_true_energy_norm():
    """∫|∇u|² = 18/5 for u = (y³, −x³)."""
    study = fsa.h_study(manufactured.ExactSolution(("y^3", "-x^3"), 0, viscosity=4), levels=2)
    last = study.records[-1]
    assert abs(last.estimate / last.relative_estimate - math.sqrt(4 * 18 / 5)) < last.gradient_error < 0.02
    assert f"{last.relative_estimate:.1e}" in study.table() and r"rel.\ $\eta$" in study.to_latex()


@pytest.mark.parallel(2)
def test_goals_take_the_same_steps_on_two_ranks():
    problem = fsa.StokesProblem(force=("y^2", "x"), boundary={1: fsa.FlowRate(1), 2: fsa.Pressure()})
    goals = [fsa.Drag(3, (1, 0)), fsa.MeanPressure(1), fsa.MeanVelocity((0, 1))]
    shared, alone = (
        [(r.dofs, a.value, a.error) for r in history.records for a in r.answers]
        for history in (
            run(problem, fd.UnitSquareMesh(4, 4, comm=comm), goal=goals, max_dofs=3000)
            for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        )
    )
    assert np.array(shared) == pytest.approx(np.array(alone), rel=1e-5)


def test_a_goal_that_is_zero_by_symmetry_gets_a_word_and_the_others_their_tolerance():
    problem, goals = fsa.StokesProblem(force=("y", 0)), [fsa.Drag(3, (1, 0)), fsa.MeanPressure(3)]
    with pytest.warns(fsa.StokesWarning, match="'mean pressure on 3' is zero to within"):
        history = run(problem, goal=goals, relative_tolerance=1e-3)
    drag, pressure = history.answers
    assert (
        not history.converged and drag.relative_error < 1e-3 and abs(pressure.value) < pressure.error < 1e-3 * 0.5
    )  # the force is 0.5 on average
    assert run(problem, goal=goals, relative_tolerance=1e-3, tolerance=1e-5).converged


def test_a_small_goal_is_not_taken_for_zero():
    history = run(fsa.StokesProblem(force=("y", "-2e-4")), goal=fsa.MeanPressure(3), relative_tolerance=1e-2)
    assert history.converged and history.answer.value == pytest.approx(1e-4, rel=1e-2)


@pytest.mark.filterwarnings("ignore:the boundary velocity jumps")
def test_the_drag_on_a_cavitys_lid_has_no_value_but_that_on_its_floor_has():
    problem = fsa.StokesProblem(boundary={4: fsa.Velocity((1, 0))})
    with pytest.warns(fsa.StokesWarning, match="'drag on 4 along x' may have no finite value"):
        history = run(problem, goal=fsa.Drag(4, (1, 0)), relative_tolerance=1e-3)
    assert len(history.records) == 1 and history.answer.error == math.inf and not history.converged
    coarse, fine = (run(problem, goal=fsa.Drag(3, (1, 0)), relative_tolerance=share) for share in (1e-2, 1e-3))
    assert coarse.converged and fine.converged and abs(coarse.answer.value - fine.answer.value) < coarse.answer.error


def test_a_goal_that_the_conditions_give_needs_one_solve():
    problem = fsa.StokesProblem(force=("y^2", "x"), boundary={1: fsa.FlowRate(1), 2: fsa.Pressure()})
    history = run(problem, goal=[fsa.Flux(1), fsa.Flux(2), fsa.Flux(3)], relative_tolerance=1e-8)
    assert history.converged and len(history.records) == 1
    assert [answer.value for answer in history.answers] == pytest.approx([-1, 1, 0], abs=1e-12)


@pytest.mark.quick
@both
@pytest.mark.parametrize("marking, theta", [("dorfler", 0.95), ("maximum", 0.05)])
def test_overshoot_trims_the_last_step(marking, theta):
    free = run(STIRRED, theta=theta, marking=marking, max_dofs=2500).records
    held = run(STIRRED, theta=theta, marking=marking, max_dofs=2500, overshoot=1.2).records
    assert free[-1].dofs > 3500 and held[-2].dofs < 2500 <= held[-1].dofs <= 3000 and len(held) <= len(free) + 1


@both
def test_a_step_that_would_not_fit_in_memory_is_not_taken(monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "0.005")
    problem = problem_of("lshape")
    with pytest.warns(fsa.StokesWarning, match="would need about .* GB of memory, and 0.005 GB can be used"):
        history = run(problem, fsa.initial_mesh(problem.exact), tolerance=1e-6)
    assert not history.converged and "memory" in history.reason and 200 < history.records[-1].cells < 400


@both
@pytest.mark.parametrize("error, cause", [(fsa.InputError("no way"), "no way"), (MemoryError(), "MemoryError")])
def test_a_refinement_that_fails_on_one_rank_ends_the_run_on_all(error, cause, monkeypatch):
    made, comm = [], fd.COMM_WORLD

    def failing(solution, *_):
        made.append(fsa.refine(solution.mesh))
        if len(made) == 2 and comm.rank == comm.size - 1:
            raise error
        return made[-1], 2

    monkeypatch.setattr(loop, "next_mesh", failing)
    with pytest.warns(fsa.StokesWarning, match=f"stopped early: the mesh cannot be refined: {cause}"):
        history = run(STIRRED, fd.UnitSquareMesh(2, 2), max_iterations=5)
    assert [record.cells for record in history.records] == [8, 32] and history.solution.mesh is made[0]
    assert history.reason == f"the mesh cannot be refined: {cause}" and not history.converged


@pytest.mark.parallel(2)
def test_a_rank_that_fails_does_not_wait_for_ever_for_those_that_wait_for_it():
    comm = fd.COMM_WORLD
    if comm.rank == 0:
        with pytest.raises(MemoryError), together(comm, fsa.InputError, patience=0.1):
            raise MemoryError
    else:  # as if it were stuck in the block
        apart = comm.Dup()
    assert comm.allreduce(1) == 2
    if comm.rank == 1:
        apart.Ibarrier().Wait()


@both
@needs_netgen
@pytest.mark.parametrize("fault", ["moved", "raised"])
def test_a_run_that_netgen_cannot_refine_returns_its_history(fault, monkeypatch):
    import ngsPETSc
    from netgen import occ

    mesh, project = (
        fd.Mesh(occ.OCCGeometry(occ.Box((0, 0, 0), (1, 1, 1))).GenerateMesh(maxh=1)),
        ngsPETSc.createNetgenMesh,
    )

    def faulty(plex, source):
        own = project(plex, source)
        if fault == "raised" and mesh.comm.rank == 0:
            raise RuntimeError("no projection")
        if fault == "moved":
            own.Coordinates()[:] *= 1.01
        return own

    monkeypatch.setattr(ngsPETSc, "createNetgenMesh", faulty)
    cause = {"moved": "Netgen moved old vertices", "raised": "Netgen cannot put.*no projection"}[fault]
    with pytest.warns(fsa.StokesWarning, match=cause):
        history = run(problem_of("burstedde"), mesh, max_iterations=3)
    assert len(history.records) == 1 and re.search(cause, history.reason)


@pytest.mark.quick
@both
def test_a_callback_sees_each_step():
    seen = []
    history = run(STIRRED, max_iterations=3, callback=seen.append)
    assert [each.records for each in seen] == [history.records[:count] for count in (1, 2, 3)]
    assert [each.solution.dofs for each in seen] == [record.dofs for record in history.records]
    assert [each.reason for each in seen] == [None, None, history.reason]
    with pytest.raises(fsa.InputError, match="callback must be a function"):
        run(STIRRED, max_iterations=1, callback="print")


@pytest.mark.quick
@both
def test_a_callback_that_fails_on_one_rank_fails_on_all():
    is_last = fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1
    with pytest.raises(ZeroDivisionError):
        run(STIRRED, max_iterations=2, callback=lambda _: 1 / 0 if is_last else None)


@both
def test_an_adaptive_study_takes_a_goal_and_an_overshoot(folder):
    options = {"goal": fsa.Drag(3, (1, 0)), "theta": 0.95, "max_dofs": 1700, "overshoot": 1.1}
    study = fsa.adaptive_study(STIRRED, mesh=fd.UnitSquareMesh(4, 4), **options)
    history = run(STIRRED, **options)
    assert [record.dofs for record in study.records] == [record.dofs for record in history.records]
    assert 1700 <= study.records[-1].dofs <= 1870 < run(STIRRED, **options | {"overshoot": None}).records[-1].dofs
    (adaptive,), (uniform,) = study.records[-1].answers, study.uniform.records[-1].answers
    assert adaptive.value == pytest.approx(history.answer.value, rel=1e-10)
    assert uniform.value == pytest.approx(adaptive.value, rel=0.01)
    assert [record.cells for record in study.uniform.records] == [32, 128]
    study.to_json(folder / "study.json")
    again = fsa.Study.load(folder / "study.json")
    assert again.settings["overshoot"] == 1.1 and again.table().count("drag on 3 along x") == 2


def test_an_adaptive_study_hands_its_solver_parameters_to_both_runs():
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
    settings = {"mesh": fd.UnitSquareMesh(2, 2), "max_iterations": 1}
    default = fsa.adaptive_study(STIRRED, **settings)
    study = fsa.adaptive_study(STIRRED, solver_parameters=parameters, **settings)
    for own, other in ((study, default), (study.uniform, default.uniform)):
        assert own.solution.krylov_iterations > 10 + other.solution.krylov_iterations
        assert own.records[-1].estimate == pytest.approx(other.records[-1].estimate, rel=1e-6)
    assert study.settings["solver_parameters"] == parameters and "solver_parameters" not in default.settings
