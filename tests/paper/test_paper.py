"""The command `paper`, and that its verdicts come from the data."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from helpers import needs_netgen

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.paper import experiments, smooth
from firedrake_stokes_apost.paper.claims import claims

pytestmark = needs_netgen
QUICK = ["paper", "--quick", "--output"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    assert main([*QUICK, str(folder)]) == 0
    return folder


@pytest.fixture
def studies(results):
    names = [name for experiment in experiments.experiments(experiments.QUICK) for name in experiment.names]
    return {name: fsa.Study.load(results / "tables" / f"{name}.json") for name in names}


def claim(studies, words):
    (found,) = [each for each in claims(studies) if words in each.statement]
    return found


def changed(study, **values):
    """The study with each named figure computed from its row."""
    rows = (dataclasses.replace(row, **{name: f(row) for name, f in values.items()}) for row in study.records)
    return dataclasses.replace(study, records=tuple(rows))


@pytest.mark.quick
def test_one_experiment_has_the_optimal_rate(tmp_path):
    (experiment,) = (each for each in experiments.experiments(experiments.QUICK) if each.names == ("h-RT-p2",))
    (study,) = experiment.run(tmp_path)
    assert study.rate() == pytest.approx(2, abs=smooth.RATE_TOLERANCE)
    assert all(3 < row.effectivity < 13 for row in study.records)


def test_the_page(results, studies):
    page, verdicts = (results / "index.html").read_text(), json.loads((results / "claims.json").read_text())["claims"]
    assert page.count("data:image/png;base64") == len(list((results / "figures").iterdir())) == 9
    assert 'src="http' not in page and "quick version" in page
    assert page.count('class="no"') == sum(each["holds"] is False for each in verdicts)
    assert claim(studies, "pressure-robust").holds and claim(studies, "after 5 steps").holds
    assert smooth.family_gap(studies) < 1e-8 and not any("BDM" in each["statement"] for each in verdicts)


@pytest.mark.slow
def test_a_rerun_does_only_what_is_missing(results, tmp_path, capfd):
    shutil.copytree(results, tmp_path, dirs_exist_ok=True)
    (tmp_path / "tables" / "lshape-p2.json").unlink()
    for path in (tmp_path / "tables").glob("*.json"):  # tables need not have these
        data = json.loads(path.read_text())
        for key in ("rate_limit", "near_share"):
            data["settings"].pop(key, None)
        path.write_text(json.dumps(data))
    capfd.readouterr()
    assert main([*QUICK, str(tmp_path)]) == 0
    progress, report = capfd.readouterr().out.split("\n\n", 1)
    assert [line.split(":")[0] for line in progress.splitlines() if "already finished" not in line] == ["lshape-p2"]
    assert "not tested: Cube: refinement gathers" in report
    assert main(["paper", "--output", str(tmp_path)]) == 1  # the full version must not take these for its own


def test_spoilt_data_turn_one_verdict(studies):
    before = [each.holds for each in claims(studies)]
    studies["viscosity-1e-04"] = changed(studies["viscosity-1e-04"], error=lambda row: 1.001 * row.error)
    turned = [each.statement for each, old in zip(claims(studies), before, strict=True) if each.holds != old]
    assert len(turned) == 1 and "pressure-robust" in turned[0]


def test_both_bounds_are_those_of_the_estimators(studies):
    for bound in smooth.BOUNDS:
        direct = fsa.p_study("smooth", [1, 2, 3], mesh=experiments._mesh("smooth", 0.2), estimator=bound)
        found = smooth.effectivities(studies["degrees"], bound)[1]
        assert found == pytest.approx([row.effectivity for row in direct.records], rel=1e-9)


@pytest.mark.parametrize(
    "effectivity, verdict",
    [
        (lambda p: 2 * p, "holds"),
        (lambda p: 4 + p, "holds, after a pre-asymptotic range"),
        (np.sqrt, "does not hold"),
        (np.square, "does not hold"),
    ],
)
def test_the_verdict_on_growth_in_p(studies, effectivity, verdict):
    for name, highest in (("degrees", 10), ("degrees-coarse", 16)):
        row = studies[name].records[0]
        rows = [
            dataclasses.replace(row, step=p - 1, degree=p, error=1, estimate=effectivity(p))
            for p in range(1, highest + 1)
        ]
        studies[name] = dataclasses.replace(studies[name], records=tuple(rows))
    assert claim(studies, "grows about like p").verdict == verdict


@pytest.mark.parametrize("loss", [0, 0.3])
def test_the_verdicts_on_rates(studies, loss):
    def power(row):
        return row.h_mean ** (row.degree - loss)

    for name in ("h-RT-p1", "h-RT-p2"):
        studies[name] = changed(studies[name], estimate=power)
    studies["other-donea-huerta"] = changed(studies["other-donea-huerta"], error=power, estimate=power)
    studies["cube-p1"] = changed(studies["cube-p1"], estimate=lambda row: row.dofs ** ((loss - 1) / 3))
    for words in ("Smooth flow: η falls", "also have the optimal rate", "Cube: under adaptive refinement η"):
        assert claim(studies, words).holds is (loss == 0), words


@pytest.mark.slow
def test_uniform_refinement_does_not_gather(studies):
    studies["cube-p1"] = experiments._with_corner(fsa.adaptive_study("corner3d", 1, 10_000, uniform=False))
    assert claim(studies, "gathers").holds
    studies["cube-p1"] = experiments._with_corner(fsa.h_study("corner3d", 1, 2))
    assert claim(studies, "gathers").holds is False
