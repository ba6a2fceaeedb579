"""The kinds of warning, which of them are shown, and a user's own."""

import ast
import contextlib
import copy
import json
import pickle
import re
import sys
import warnings

import firedrake as fd
import pytest
from helpers import ROOT, both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.adaptivity import loop
from firedrake_stokes_apost.warnings import KINDS

pytestmark = pytest.mark.quick

CAVITY = fsa.StokesProblem(boundary={4: fsa.Velocity((1, 0))})
IS_FIRST = fd.COMM_WORLD.rank == 0


class TooFast(fsa.StokesWarning):
    code = "too-fast"


def check_speed(solution):
    speed = fd.norm(solution.velocity)
    return TooFast.about("the speed", f"the speed is {speed:.12g}") if speed > 1e-3 else None


def stirred(*checks, force=("y^2", 0)):
    return fsa.StokesProblem(force=force, checks=checks)


def square():
    return fd.UnitSquareMesh(4, 4)


def codes(messages):
    return [message.code for message in messages]


@contextlib.contextmanager
def shown(action="default"):
    """The warnings that get through a filter with this action, as a list of their texts once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter(action, fsa.StokesWarning)
        yield texts
    texts += [each.message.args[0] for each in caught if issubclass(each.category, fsa.StokesWarning)]


def test_the_docs_list_every_code_with_what_to_do():
    rows = re.findall(
        r"^\| `([a-z-]+)` \| \S.* \| \S.* \|$", (ROOT / "docs/reference/warnings.md").read_text(), re.MULTILINE
    )
    kinds = [kind for kind in vars(fsa.warnings).values() if getattr(kind, "__module__", "") == fsa.warnings.__name__]
    kinds = [kind for kind in kinds if isinstance(kind, type)]
    assert rows == [kind.code for kind in kinds] == list(KINDS)
    assert [kind.__name__ for kind in kinds] == [code.title().replace("-", "") for code in rows]


def test_every_kind_is_issued_somewhere_and_only_one_module_calls_pythons_warn():
    sources = {path: path.read_text() for path in (ROOT / "firedrake_stokes_apost").rglob("*.py")}
    made = {name for text in sources.values() for name in re.findall(r"(\w+)\.about\(", text)}
    worker = ast.parse("\n".join(text for path, text in sources.items() if path.parent.name == "worker"))
    by_code = {node.value for node in ast.walk(worker) if isinstance(node, ast.Constant)}
    assert [code for code, kind in KINDS.items() if kind.__name__ not in made and code not in by_code] == []
    assert [path.name for path, text in sources.items() if re.search(r"warnings\.warn(_explicit)?\(", text)] == [
        "warning_log.py"
    ]


def test_a_kept_warning_is_a_string_that_keeps_its_code_in_a_copy():
    warning = TooFast.about(3, "too fast")
    assert isinstance(warning, str) and warning == "too fast" and json.dumps([warning]) == '["too fast"]'
    for other in (pickle.loads(pickle.dumps(warning)), copy.deepcopy(warning)):
        assert (other, other.kind, other.code, other.subject) == ("too fast", TooFast, "too-fast", "3")


@both
def test_a_loop_shows_each_subject_once():
    def drags():
        for cells in (2, 4):
            solution = fsa.solve(CAVITY, fd.UnitSquareMesh(cells, cells))
            for tag in (1, 2, 4):
                fsa.boundary_force(solution, tag)

    expected = [f"the force on boundary {tag}" for tag in (1, 2, 4)]
    with shown() as once:
        drags()
    with shown("always") as every:
        drags()
    assert [warning.subject for warning in once] == expected
    assert [warning.subject for warning in every] == 2 * expected


@both
def test_a_loop_drops_a_warning_whose_figures_alone_differ_but_each_solution_keeps_it():
    with shown() as texts:
        solutions = [fsa.solve(stirred(check_speed), fd.UnitSquareMesh(cells, cells)) for cells in (2, 4)]
    (first,), (second,) = (solution.warnings for solution in solutions)
    assert texts == [first] and first != second and second.kind is TooFast


@both
def test_each_goal_that_ends_a_run_is_named_with_its_own_code_in_every_run():
    goals = [fsa.Drag(1, (1, 0)), fsa.Drag(4, (1, 0))]
    with shown() as texts:
        for cells in (2, 4):
            mesh = fd.UnitSquareMesh(cells, cells)
            history = fsa.adapt(CAVITY, mesh, goal=goals, relative_tolerance=1e-3, verbose=False)
    assert codes(history.warnings) == ["stopped-early", "unbounded-stress", "unbounded-stress"]
    assert "'drag on 1 along x'" in history.warnings[1] and "'drag on 4 along x'" in history.warnings[2]
    assert codes(texts) == ["velocity-jump", *codes(history.warnings), *codes(history.warnings)]


def test_the_goals_warnings_outlast_a_refinement_that_fails(monkeypatch):
    monkeypatch.setattr(loop, "next_mesh", lambda *_: 1 / 0)
    with shown() as texts:
        goals = [fsa.Drag(3, (1, 0)), fsa.Drag(4, (1, 0))]
        history = fsa.adapt(CAVITY, square(), goal=goals, relative_tolerance=1e-3, verbose=False)
    assert codes(history.warnings) == codes(texts)[1:] == ["stopped-early", "unbounded-stress"]


@both
def test_a_filter_hides_or_raises_one_kind_on_all_ranks():
    solution = fsa.solve(CAVITY, square())
    with shown("always") as texts:
        warnings.simplefilter("ignore", fsa.warnings.VelocityJump)
        estimate = fsa.estimate(solution)
        fsa.boundary_force(solution, 4)
        warnings.simplefilter("error", fsa.warnings.UnboundedStress)
        with pytest.raises(fsa.warnings.UnboundedStress):
            fsa.boundary_force(solution, 4)
    assert codes(texts) == ["unbounded-stress"] and codes(estimate.warnings) == ["velocity-jump"]


@both
@pytest.mark.parametrize("action", [None, "always"])
def test_one_rank_prints(action, capsys):
    with warnings.catch_warnings():
        warnings.resetwarnings()
        warnings.showwarning = lambda message, *_: print(message, file=sys.stderr)
        if action:
            warnings.simplefilter(action)
        fsa.solve(stirred(check_speed), square())
    assert capsys.readouterr().err.count("the speed is") == (1 if IS_FIRST else 0)


@both
def test_a_users_check_runs_after_each_solve():
    problem = stirred(check_speed)
    with pytest.warns(TooFast, match="the speed is 0.00") as caught:
        solution = fsa.solve(problem, square())
    assert codes(solution.warnings) == ["too-fast"] and caught.pop(TooFast).filename == __file__
    assert not fsa.solve(stirred(check_speed, force=None), square()).warnings
    with pytest.warns(TooFast):
        assert fsa.Solution.from_velocity(problem, solution.velocity).warnings[0].kind is TooFast
    with shown("always") as texts:
        history = fsa.adapt(problem, square(), max_iterations=2, verbose=False)
    assert codes(texts) == codes(history.solution.warnings) == ["too-fast"]


@both
def test_a_users_check_may_estimate_evaluate_and_solve():
    class Inexact(fsa.StokesWarning):
        code = "inexact"

    drag = fsa.Drag(3, (1, 0))
    calls = []

    def check(solution):
        calls.append(solution)
        yield Inexact.about("eta", f"{fsa.estimate(solution).total:.6g}")
        yield Inexact.about("the drag", f"{fsa.evaluate(solution, drag).value:.6g}")
        yield Inexact.about("a finer mesh", str(fsa.solve(solution.problem, fsa.refine(solution.mesh)).dofs))

    with shown() as texts:
        solution = fsa.solve(stirred(check), square())
        found = [fsa.estimate(solution).total, fsa.evaluate(solution, drag).value]
    plain = fsa.solve(stirred(), square())
    expected = [fsa.estimate(plain).total, fsa.evaluate(plain, drag).value]
    assert found == pytest.approx(expected, rel=1e-10) and len(calls) == 1
    assert texts == list(solution.warnings) and all(text.kind is Inexact for text in texts)
    assert list(map(float, texts[:2])) == pytest.approx(expected, rel=1e-5) and int(texts[2]) > 3 * plain.dofs


@both
def test_what_a_check_finds_or_raises_on_one_rank_reaches_all():
    is_last = fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1
    with warnings.catch_warnings(), pytest.raises(TooFast, match="here"):
        warnings.simplefilter("error", TooFast)
        fsa.solve(stirred(lambda _: TooFast.about("a cell", "here") if is_last else None), square())
    with pytest.raises(ZeroDivisionError):
        fsa.solve(stirred(lambda _: 1 / 0 if is_last else None), square())


@pytest.mark.parametrize("result", ["too fast", True, TooFast("too fast"), TooFast])
def test_a_check_that_returns_no_warning_is_refused(result):
    with pytest.raises(fsa.InputError, match=r"Kind.about\(subject, message\)"):
        fsa.solve(stirred(lambda _: result), square())


@pytest.mark.parametrize("check", [TooFast, "speed"])
def test_a_check_is_a_function(check):
    with pytest.raises(fsa.InputError, match="a check must be a function"):
        stirred(check)


@pytest.mark.parametrize(
    "body, cause", [({}, "a code of its own"), ({"code": "Too fast"}, "lower case"), ({"code": "locking"}, "another")]
)
def test_a_users_kind_needs_a_code_of_its_own(body, cause):
    with pytest.raises(fsa.InputError, match=cause):
        type("Mine", (fsa.StokesWarning,), body).about("it", "text")
