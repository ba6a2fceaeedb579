"""The manual: its examples print what it shows, and it has an entry for all that a user can name."""

import argparse
import html
import re
import shutil

import firedrake as fd
import pytest
from helpers import ROOT, has_gmsh
from manual import check_output, run_examples

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cases import casefile
from firedrake_stokes_apost.cli.arguments import make_parser

DOCS = ROOT / "docs"
PAGES = ["README.md", *sorted(str(path.relative_to(ROOT)) for path in DOCS.rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_print_what_it_shows(page, tmp_path, monkeypatch, capfd):
    if re.search(r"examples/(pillar|baffle|gap)|chip\.geo", (ROOT / page).read_text()) and not has_gmsh():
        pytest.skip("the gmsh package cannot be imported")
    shutil.copytree(ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns("*-results*"))
    monkeypatch.chdir(tmp_path)
    run_examples(ROOT / page, lambda: capfd.readouterr().out)


@pytest.mark.quick
def test_a_wrong_digit_or_a_missing_line_is_noticed():
    check_output("a = 1.25e-04 +/- 9.7e-09\n\n12 dofs", "step 1\na =  1.26e-04 +/- 9.6e-09\n12 dofs")
    for output in ("a = 1.27e-04, 12 dofs", "a = 1.25e-04, 13 dofs", "b = 1.25e-04, 12 dofs", ""):
        with pytest.raises(AssertionError):
            check_output("a = 1.25e-04, 12 dofs", output)


@pytest.mark.quick
@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_to_files(page):
    for target in re.findall(r"\]\(((?!http)[^)#]+)", (ROOT / page).read_text()):
        assert (ROOT / page).parent.joinpath(target).exists(), target


@pytest.mark.quick
def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    text = (DOCS / "reference" / "python.rst").read_text()
    listed = set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", text, re.MULTILINE))
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (fsa, fsa.plot, manufactured)
        for name in module.__all__
    }
    assert listed == public.keys()
    assert [name for name, thing in public.items() if not thing.__doc__ or re.match(r"\w+\(", thing.__doc__)] == []


@pytest.mark.quick
def test_every_key_of_a_case_file_is_in_the_reference():
    rows = re.findall(r"^\| (`.*?) \|", (DOCS / "reference" / "case-file.md").read_text(), re.MULTILINE)
    listed = set(re.findall(r"`\[?(\w+)", " ".join(rows)))
    assert {key for keys in casefile._KEYS.values() for key in keys} - listed == set()


@pytest.mark.quick
def test_every_flag_has_the_help_that_the_reference_is_made_from():
    def actions(parser):
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                yield from (own for command in action.choices.values() for own in actions(command))
            else:
                yield action

    assert ":func: make_parser" in (DOCS / "reference" / "commands.rst").read_text()
    assert {action.dest for action in actions(make_parser()) if not action.help} == set()


@pytest.mark.quick
def test_the_front_page_lists_every_page():
    listed = set(re.findall(r"\]\(([^)#]+)\)", (DOCS / "index.md").read_text()))
    pages = {str(path.relative_to(DOCS)) for path in DOCS.rglob("*") if path.suffix in (".md", ".rst")}
    assert pages - listed == {"index.md"}


@pytest.mark.quick
def test_results_show_as_short_tables():
    goal = fsa.MeanVelocity((0, 1), name="<b>")
    problem = fsa.StokesProblem(force=("y^2", 0), boundary={4: fsa.Pressure(0)})
    history = fsa.adapt(problem, fd.UnitSquareMesh(4, 4), goal=goal, max_iterations=2, verbose=False)
    for result, shown in [
        (history, str(history.answer)),
        (history.solution, str(history.solution.dofs)),
        (history.estimate, f"{history.estimate.total:.4g}"),
        (history.answer, history.answer.digits()[0]),
    ]:
        table = result._repr_html_()
        assert (
            html.escape(shown) in table and "<b>" not in table and table.count("<tr>") < 13 and len(repr(result)) < 500
        )


@pytest.mark.quick
def test_every_exact_solution_is_in_the_reference():
    text = (DOCS / "reference" / "exact-solutions.md").read_text()
    assert [name for name in manufactured.names() if f"`{name}`" not in text] == []
