"""Each demo at a small size, with its numbers checked."""

import runpy

import numpy as np
import pytest
from helpers import ROOT, needs_gmsh

#: In m/s. By continuous elements of degrees 4 and 5 on a mesh that is graded towards the block's sides.
SINKING_SPEED = 1.28294e-10


def demo(name):
    return runpy.run_path(str(ROOT / "demos" / f"{name}.py"))["main"]


def slope(rows, column):
    table = np.log(np.array(rows, dtype=float))
    return -np.polyfit(table[:, 0], table[:, column], 1)[0]


def test_first_steps(tmp_path):
    (coarse, _), (fine, psi) = demo("first_steps")(8, tmp_path), demo("first_steps")(16, tmp_path)
    assert psi == pytest.approx(0.162 / 128, abs=1e-6) and 3 < coarse / fine < 4.5
    assert {"streamlines.png", "indicators.png", "flow.pvd"} <= {path.name for path in tmp_path.iterdir()}


def test_pressure_robustness(tmp_path):
    robust, classical = (
        [row.effectivity for row in study.records] for study in demo("pressure_robustness")(4, tmp_path)
    )
    assert robust == pytest.approx([robust[0]] * 5, rel=1e-6) and classical[-1] > 100 * robust[0]


@pytest.mark.slow
def test_corner3d(tmp_path):
    rows = demo("corner3d")(35_000, tmp_path)
    assert slope(rows[-3:], 2) == pytest.approx(1 / 3, rel=0.15) and 3 < rows[-1][1] / rows[-1][2] < 5


@pytest.mark.slow
def test_exponential(tmp_path):
    last = {label: rows[-1] for label, rows in demo("exponential")(3, 40_000, tmp_path).items()}
    assert last["auto"].error < last["p = 4"].error < last["p = 3"].error < last["p = 2"].error
    assert last["auto"].dofs < 50_000 and (tmp_path / "exponential.png").exists()


def test_sinking_block(tmp_path):
    dofs, speed, sinking = demo("sinking_block")(20_000, tmp_path)
    assert sinking.guaranteed and abs(sinking.value - SINKING_SPEED) <= sinking.error < 1e-3 * sinking.value
    assert dofs < 100_000 and speed == pytest.approx(5.6472e-6, rel=1e-4) and (tmp_path / "sinking_block.png").exists()


def test_ice():
    for answer, reference in zip(demo("ice")(), (41.23, 56.915), strict=True):
        assert abs(answer.value - reference) < answer.error < 2e-3 * reference


@needs_gmsh
@pytest.mark.slow
def test_shallow_junction():
    assert demo("shallow_junction")((50,), 5e-3) == pytest.approx([0.0166, 0.0167], abs=5e-3)


@needs_gmsh
def test_drag(tmp_path):
    answer = demo("drag")(1e-4, tmp_path)
    assert abs(answer.value - 1.32357451e-4) < answer.error < 1.33e-8 and (tmp_path / "drag.png").exists()


def test_own_solution(tmp_path):
    study = demo("own_solution")(3, tmp_path)
    assert study.rate() == pytest.approx(2, abs=0.1) and study.records[-1].error < 1e-3
    assert (tmp_path / "convergence.pdf").read_bytes().startswith(b"%PDF")


def test_scott_vogelius():
    rows = demo("scott_vogelius")(6_000)
    late = [row for row in rows if row[0] > rows[-1][0] / 8]
    assert [slope(late, 1), slope(late, 2)] == pytest.approx([1, 1], abs=0.15)


@pytest.mark.slow
def test_guaranteed_tolerance():
    error, bound = demo("guaranteed_tolerance")(3e-3, 2)
    assert bound / 1.5 < error <= bound <= 3e-3
