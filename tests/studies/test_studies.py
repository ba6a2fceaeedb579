import csv
import dataclasses
import io
import re
import shutil

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import both, in_ufl, problem_of, run

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.estimators.estimates import squared_term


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
    slope = fd.grad(study.solution.velocity - in_ufl(study.solution.problem.exact.velocity, mesh))
    local = (
        np.sqrt(fd.assemble(fd.inner(slope, slope) * w * fd.dx).dat.data_ro + squared_term(estimate, "sta"))
        + squared_term(estimate, "osc") ** 0.5
    )
    patch = local.copy()
    for a, b in mesh.interior_facets.facet_cell:
        patch[[a, b]] += local[[b, a]]
    assert study.records[0].local_efficiency == pytest.approx((estimate.indicators.dat.data_ro / patch).max(), rel=1e-9)


@pytest.mark.quick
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


@pytest.mark.quick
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


@pytest.mark.quick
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
    long = tuple(dataclasses.replace(study.records[step % 4], step=step) for step in range(70))
    body += dataclasses.replace(study, kind="adaptive", records=long).to_latex()
    assert "\n$69$ &" in body and "continued" in body
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    result = run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, input="")
    assert "too large" not in result.stdout, result.stdout
    assert result.returncode == 0 and "Overfull" not in result.stdout and "multiply" not in result.stdout, result.stdout


def test_latex_has_mathematics_and_a_label(study):
    text = study.to_latex()
    assert r"\label{tab:smooth-h-RT-p2}" in text and r"$p = 2$, $\mu = 1$" in text and "eta " not in text
    assert r"\label{tab:a-input-b-}" in study.to_latex(label=r"tab:a}\input{b%")
    both_tables = dataclasses.replace(study, uniform=study).to_latex(label="mine")
    assert re.findall(r"\\label{(.*)}", both_tables) == ["mine", "mine-uniform"]


def test_the_printed_rates_follow_from_the_printed_columns():
    """In 3D the largest diameter does not halve, so it would not do as h."""
    study = fsa.h_study("burstedde", 1, 2)
    heading, coarse, fine = (re.split(r"\s{2,}", line.strip()) for line in study.table().splitlines()[1:4])
    names = [name for name in heading if name != "rate"]
    before = dict(zip(names, map(float, coarse), strict=True))
    falls = {name: np.log(before[name] / float(fine[heading.index(name)])) for name in ("h", "error", "u L2", "P L2")}
    printed = [float(cell) for name, cell in zip(heading, fine, strict=True) if name == "rate"]
    assert printed == pytest.approx([falls[name] / falls["h"] for name in ("error", "u L2", "P L2")], abs=0.01)


def test_a_term_in_some_rows_only(study):
    rows = list(study.records)
    rows[1] = dataclasses.replace(rows[1], terms={"new_%term": 0.125, **rows[1].terms})
    rows[2] = dataclasses.replace(rows[2], terms={})
    odd = dataclasses.replace(study, records=tuple(rows))
    lines = list(csv.DictReader(io.StringIO(odd.to_csv())))
    assert [line["new_%term"] for line in lines] == ["", "0.125", "", ""] and lines[2]["tan"] == ""
    assert [float(line["error_rate"]) for line in lines[1:]] == study.rates()[1:]
    assert "1.25e-01" in odd.table(full=True) and "%" not in odd.to_latex(full=True)


@both
def test_several_degrees_are_each_their_own_study(folder):
    study, alone = fsa.h_study("smooth", [2, 1], 3), fsa.h_study("smooth", 1, 3)
    parts = study.by_degree()
    assert list(parts) == [2, 1] and [part.optimal_rate for part in parts.values()] == [2, 1]
    assert study.rates()[3:] == pytest.approx(alone.rates()) and parts[1].rate() == pytest.approx(alone.rate())
    assert study.optimal_rate is None and parts[2].solution is None and parts[1].solution.degree == 1
    assert study.to_latex().count(r"\begin{table}") == 1 and "For p = 1, rate" in study.table()
    with pytest.raises(ValueError, match="by_degree"):
        study.rate()
    with pytest.raises(AssertionError, match="^at p = 2, the rate is [^;\n]*\n"):
        fsa.assert_converges(study, rate=alone.rate())
    study.to_json(folder / "study.json")
    assert fsa.Study.load(folder / "study.json").table() == study.table()
    labels = [text.get_text() for text in fsa.plot.convergence(study).get_legend().get_texts()]
    assert labels[:2] == ["$p = 2$", "$p = 1$"]
    plt.close("all")


def test_several_degrees_from_the_command_line(tmp_path):
    command = ["study", "adaptive", "lshape", "--degrees", "1", "2", "--max-iterations", "2", "--output", str(tmp_path)]
    assert main([*command, "--degree", "2"]) == 2
    assert main([*command, "--tolerance", "0.105"]) == 3  # only the second degree reaches it
    study = fsa.Study.load(tmp_path / "table.json")
    assert [part.uniform.records[0].degree for part in study.by_degree().values()] == [1, 2]
    assert "p = 2: eta reached the tolerance" in study.settings["reason"] and (tmp_path / "shares.png").exists()


def test_bad_studies():
    for attempt, cause in [
        (lambda: fsa.h_study("smoth"), "did you mean 'smooth'"),
        (lambda: fsa.h_study("smooth", levels=0), "levels"),
        (lambda: fsa.p_study("smooth", [1, 2, 50]), "each degree"),
        (lambda: fsa.p_study("smooth", []), "at least one"),
        (lambda: fsa.h_study("smooth", []), "at least one"),
        (lambda: fsa.h_study("smooth", [1, 50]), "each degree"),
        (lambda: fsa.adaptive_study("smooth", [1, 2, 1]), "only once"),
        (lambda: fsa.viscosity_study("smooth", [1, -1]), "viscosity"),
        (lambda: fsa.h_study(fsa.StokesProblem()), "needs a mesh"),
        (lambda: fsa.viscosity_study(problem_of("smooth"), [1]).rate(), "no rates"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()
