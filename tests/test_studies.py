import csv
import dataclasses
import io
import json
import shutil

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import DATA, ROOT, both, problem_of, run

import firedrake_stokes_apost as fsa
import manufactured
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.paper import claims, experiments


@pytest.fixture(scope="module")
def study():
    return fsa.h_study("smooth", 2, 4)


@pytest.mark.parametrize("family", ["RT", "BDM"])
@pytest.mark.parametrize("degree", [1, 2, 3, *(pytest.param(p, marks=pytest.mark.slow) for p in (4, 5, 6))])
def test_smooth_rates_with_bounded_effectivity_and_local_efficiency(degree, family):
    study = fsa.h_study("smooth", degree, 3 + (degree < 4), mesh=fd.UnitSquareMesh(8, 8), family=family)
    fsa.assert_converges(study, effectivity=(2.5, 20), max_error=[4, 0.05, 6e-4, 2e-4, 3e-6, 4e-8][degree - 1])
    before, last = study.records[-2:]
    assert last.effectivity < 1.05 * before.effectivity and 0.5 < last.local_efficiency < min(
        8, 1.25 * before.local_efficiency
    )
    assert study.rate("velocity_l2_error") == pytest.approx(degree + 1, abs=0.3)


def test_local_efficiency_against_a_direct_computation():
    study = fsa.h_study("donea-huerta", 2, 1)
    mesh, estimate = study.solution.mesh, study.estimate
    w = fd.TestFunction(estimate.indicators.function_space())
    slope = fd.grad(study.solution.velocity - study.solution.problem.boundary["on_boundary"]._field.on(mesh, None))
    local = (
        np.sqrt(fd.assemble(fd.inner(slope, slope) * w * fd.dx).dat.data_ro + estimate._squares["sta"])
        + estimate._squares["osc"] ** 0.5
    )
    patch = local.copy()
    for a, b in mesh.interior_facets.facet_cell:
        patch[[a, b]] += local[[b, a]]
    assert study.records[0].local_efficiency == pytest.approx((estimate.indicators.dat.data_ro / patch).max(), rel=1e-9)


def test_rates_are_fitted_to_the_rows_above_round_off(study):
    errors = [1.0, 0.125, 0.125 / 4, 1e-14]
    rows = tuple(
        dataclasses.replace(r, error=e, at_floor=e < 1e-10) for r, e in zip(study.records, errors, strict=True)
    )
    made = dataclasses.replace(study, records=rows)
    assert made.rates() == [None, pytest.approx(3), pytest.approx(2), None]
    assert made.rate() == pytest.approx(2.5) and made.rate(points=2) == pytest.approx(2)
    assert made.table().splitlines()[5].endswith("round-off")


def test_an_exact_polynomial_is_flagged():
    study = fsa.p_study("poiseuille", [1, 2, 3])
    assert [row.at_floor for row in study.records] == [False, True, True] and study.rate() is None
    with pytest.raises(AssertionError, match="no rate"):
        fsa.assert_converges(fsa.h_study("poiseuille", 2, 2))


@pytest.mark.parametrize(
    "demand, cause",
    [
        ({"rate": 3}, "not within 0.15 of 3"),
        ({"rate": 1}, "not within"),
        ({"effectivity": (1, 2)}, "effectivity at step 3"),
        ({"max_error": 1e-3}, "last error"),
    ],
)
def test_the_assertion_fails_with_the_table(study, demand, cause):
    with pytest.raises(AssertionError, match=cause) as failure:
        fsa.assert_converges(study, **demand)
    assert study.table() in str(failure.value)


@both
def test_files_hold_the_figures(folder):
    study = fsa.adaptive_study("lshape", 2, np.int64(1500), marking="maximum", theta=0.5)
    study.to_json(folder / "deep" / "study.json")
    loaded = fsa.Study.load(folder / "deep" / "study.json")
    assert loaded == study and loaded.table(full=True) == study.table(full=True)
    assert loaded.settings["marking"] == "maximum" and "firedrake" in loaded.versions
    rows = list(csv.DictReader(io.StringIO(study.to_csv(folder / "study.csv"))))
    records = study.records + study.uniform.records
    assert [(float(r["error"]), float(r["tan"]), r["bound"]) for r in rows] == [
        (r.error, r.terms["tan"], r.bound) for r in records
    ]
    assert float(rows[1]["error_rate"]) == study.rates()[1]


def test_format_1_still_loads():
    stored = fsa.Study.load(DATA / "study-format-1.json")
    assert [row.error for row in stored.records] == pytest.approx(
        [row.error for row in fsa.h_study("smooth", 2, 2).records]
    )


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda text: text[:200], "cannot load"),
        (lambda text: "[]", "cannot load"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "upgrade"),
        (lambda text: text.replace('"records"', '"rows"'), "lacks 'records'"),
        (lambda text: text.replace('"degree": 2', '"degree": "2"'), "degree is '2'"),
    ],
)
def test_damaged_json_is_refused(study, tmp_path, damage, cause):
    (tmp_path / "bad.json").write_text(damage(study.to_json()))
    with pytest.raises(ValueError, match=cause):
        fsa.Study.load(tmp_path / "bad.json")


NAME = r"<b>50% $x_1$ & {#} \input{a} ~^ é μ"


def test_names_stay_text(study, tmp_path):
    rows = tuple(dataclasses.replace(row, bound="=1+1") for row in study.records)
    odd = dataclasses.replace(study, settings={**study.settings, "name": NAME}, records=rows)
    assert "<b>" not in odd._repr_html_() and "&lt;b&gt;50%" in odd._repr_html_()
    assert r"\input" not in odd.to_latex() and r"50\% \$x\_1\$ \&" in odd.to_latex()
    assert ",'=1+1," in odd.to_csv()
    fsa.plot.save(fsa.plot.convergence(odd, label=r"$\nonsense$"), tmp_path / "picture.png")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles(study, tmp_path):
    odd = dataclasses.replace(study, settings={**study.settings, "name": NAME})
    body = odd.to_latex() + odd.to_latex(full=True) + fsa.viscosity_study("smooth").to_latex()
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    result = run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, input="")
    assert result.returncode == 0, result.stdout


@both
def test_charts_show_the_rows(folder):
    study, (_, ax) = fsa.h_study("smooth", 2, 3), plt.subplots()
    assert fsa.plot.convergence(study, ax) is ax
    eta, error, _, slope = (line.get_xydata() for line in ax.lines)
    assert eta.tolist() == [[r.dofs, r.estimate] for r in study.records] and error[-1, 1] == study.records[-1].error
    assert np.polyfit(*np.log(slope.T), 1)[0] == pytest.approx(-1)
    assert fsa.plot.effectivity(study).lines[0].get_ydata().tolist() == [r.effectivity for r in study.records]
    assert len(fsa.plot.shares(study).collections) >= 4 and sum(study.records[0].shares.values()) == pytest.approx(1)
    cells = fsa.plot.mesh(study.estimate).collections[0]
    assert len(cells.get_paths()) == 512 and np.linalg.norm(cells.get_array()) == pytest.approx(
        study.estimate.total, rel=1e-5
    )
    fsa.plot.save(fsa.plot.streamlines(study.solution), folder / "flow.png")
    assert plt.imread(folder / "flow.png").std() > 0.1
    plt.close("all")


@both
def test_a_cut_covers_its_section():
    polygons = fsa.plot.cut(fd.UnitCubeMesh(3, 3, 3), point=(0, 0, 0), normal=(1, -1, 0)).collections[0].get_paths()
    areas = [abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in (path.vertices.T for path in polygons)]
    assert sum(areas) == pytest.approx(2**0.5)
    plt.close("all")


def test_streamlines_of_a_source():
    source = manufactured.ExactSolution(("x/(x^2 + y^2)", "y/(x^2 + y^2)"))
    ax = fsa.plot.streamlines(
        fsa.solve(fsa.StokesProblem.from_exact(source), fsa.read_mesh(ROOT / "examples/cylinder.msh"))
    )
    for line in ax.collections[1].get_segments():
        directions = line / np.linalg.norm(line, axis=1, keepdims=True)
        assert np.linalg.norm(directions[0] - directions[-1]) < 0.05  # rays


def test_bad_studies():
    for attempt, cause in [
        (lambda: fsa.h_study("smoth"), "did you mean 'smooth'"),
        (lambda: fsa.h_study("smooth", levels=0), "levels"),
        (lambda: fsa.p_study("smooth", [1, 2, 50]), "each degree"),
        (lambda: fsa.p_study("smooth", []), "at least one"),
        (lambda: fsa.viscosity_study("smooth", [1, -1]), "viscosity"),
        (lambda: fsa.h_study(fsa.StokesProblem()), "needs a mesh"),
        (lambda: fsa.viscosity_study(problem_of("smooth"), [1]).rate(), "no rates"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()


def test_quick_paper(tmp_path, capfd):
    command = ["paper", "--quick", "--output", str(tmp_path)]
    assert main(command) == 0
    page, verdicts = (tmp_path / "index.html").read_text(), json.loads((tmp_path / "claims.json").read_text())["claims"]
    assert page.count("data:image/png;base64") == 8 and 'src="http' not in page and "quick version" in page
    assert page.count('class="no"') == sum(claim["holds"] is False for claim in verdicts)
    holds = {claim["statement"][:24]: claim["holds"] for claim in verdicts}
    assert holds["The error and η are pres"] and holds["L-shape: after 5 steps a"]

    (tmp_path / "tables" / "lshape-p2.json").unlink()
    capfd.readouterr()
    assert main(command) == 0
    lines = capfd.readouterr().out.split("\n\n")[0].splitlines()
    assert [line.split(":")[0] for line in lines if "already finished" not in line] == ["lshape-p2"]
    assert main(command[:1] + command[2:]) == 1  # the full version must not take these for its own

    # The verdicts come from the data: spoil it, and they turn.
    names = [name for experiment in experiments.experiments(experiments.QUICK) for name in experiment.names]
    studies = {name: fsa.Study.load(tmp_path / "tables" / f"{name}.json") for name in names}
    before = [claim.holds for claim in claims.claims(studies)]
    rows = tuple(dataclasses.replace(row, error=1.001 * row.error) for row in studies["viscosity-1e-04"].records)
    studies["viscosity-1e-04"] = dataclasses.replace(studies["viscosity-1e-04"], records=rows)
    turned = [claim.statement for claim, old in zip(claims.claims(studies), before, strict=True) if claim.holds != old]
    assert len(turned) == 1 and "pressure-robust" in turned[0]
