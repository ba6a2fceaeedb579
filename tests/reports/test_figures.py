"""What the figures show, measured on the drawn figure."""

import dataclasses
import itertools

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, both, problem_of
from scipy.spatial.transform import Rotation

import firedrake_stokes_apost as fsa
import manufactured

WIDTH = 1e-4


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def short():
    return fsa.h_study("smooth", 2, 2)


@pytest.fixture(scope="module")
def channel():
    inflow = fsa.Velocity((f"4e-3*y*({WIDTH} - y)/{WIDTH}^2", 0))
    problem = fsa.StokesProblem(1e-3, boundary={1: inflow, 2: fsa.Traction()})
    return fsa.solve(problem, fd.RectangleMesh(24, 2, 12 * WIDTH, WIDTH))


def assert_readable(ax):
    """Every axis of the figure has two different labels or more, and no two touch."""
    ax.figure.draw_without_rendering()
    for axis in (axis for each in ax.figure.axes for axis in (each.xaxis, each.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [tick for tick in axis.get_major_ticks() + axis.get_minor_ticks() if low <= tick.get_loc() <= high]
        labels = [
            text for tick in ticks for text in (tick.label1, tick.label2) if text.get_visible() and text.get_text()
        ]
        words = [label.get_text() for label in labels]
        assert len(set(words)) == len(words) >= 2 * bool(axis.get_label_text()), words
        for a, b in itertools.combinations(labels, 2):
            assert not a.get_window_extent().padded(1).overlaps(b.get_window_extent()), words


def with_rows(study, **columns):
    rows = [
        dataclasses.replace(row, **{name: values[i] for name, values in columns.items()})
        for i, row in enumerate(study.records)
    ]
    return dataclasses.replace(study, records=tuple(rows))


def section_area(ax):
    outlines = (path.vertices.T for path in ax.collections[0].get_paths())
    return sum(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in outlines)


def pipe(rotation=(0, 0, 0)):
    """25 mm wide and 0.2 m long, along z before it is turned. Its smallest cells are at the wall."""
    mesh = fd.BoxMesh(4, 4, 8, 2, 2, 0.2)
    points = mesh.coordinates.dat.data
    a, b = (points[:, :2] - 1).T
    points[:, :2] = 0.0125 * np.column_stack([a * np.sqrt(1 - b**2 / 2), b * np.sqrt(1 - a**2 / 2)])
    points[:] = Rotation.from_rotvec(rotation).apply(points.copy())
    return mesh


@pytest.mark.parametrize("unit, ratio", [(1, 2), (1.7e-5, 2), (3.3e-5, 1.02), (2e4, 7), (1e-9, 1e12)])
@pytest.mark.parametrize("inches", [3, 6])
def test_ticks_of_short_studies(short, unit, ratio, inches):
    study = with_rows(short, **dict.fromkeys(("h_mean", "error", "estimate"), (unit * ratio, unit)))
    for draw in (fsa.plot.convergence, fsa.plot.effectivity):
        assert_readable(draw(study, plt.subplots(figsize=(inches, 0.8 * inches), layout="constrained")[1]))
    assert_readable(fsa.plot.shares(study))


def test_ticks_of_pictures_in_si_units(channel):
    for ax in (fsa.plot.streamlines(channel), fsa.plot.mesh(fsa.estimate(channel)), fsa.plot.mesh(pipe())):
        assert_readable(ax)


def test_a_logarithmic_label_is_its_ticks_value(short):
    ax = fsa.plot.convergence(with_rows(short, h_mean=(3.4e-5, 1.7e-5)))
    ax.figure.draw_without_rendering()
    for label in ax.get_xticklabels():
        text = label.get_text().strip("$}").replace(r"{\times}10^{", "e")
        assert float(text) == pytest.approx(label.get_position()[0], rel=1e-9)


@pytest.mark.quick
@both
def test_charts_show_the_rows(folder):
    study, (_, ax) = fsa.h_study("smooth", 2, 3), plt.subplots()
    assert fsa.plot.convergence(study, ax) is ax
    eta, error, _, slope = (line.get_xydata() for line in ax.lines)
    assert eta.tolist() == [[r.h_mean, r.estimate] for r in study.records]
    assert [np.polyfit(*np.log(line.T), 1)[0] for line in (error, slope)] == pytest.approx([study.rate(), 2])
    assert fsa.plot.effectivity(study).lines[0].get_ydata().tolist() == [r.effectivity for r in study.records]
    assert len(fsa.plot.shares(study).collections) >= 4 and sum(study.records[0].shares.values()) == pytest.approx(1)
    cells = fsa.plot.mesh(study.estimate).collections[0]
    assert len(cells.get_paths()) == 512 and np.linalg.norm(cells.get_array()) == pytest.approx(
        study.estimate.total, rel=1e-5
    )
    fsa.plot.save(fsa.plot.streamlines(study.solution), folder / "flow.png")
    assert plt.imread(folder / "flow.png").std() > 0.1


@pytest.mark.filterwarnings("error:.*(log-scale|layout):UserWarning", "error::RuntimeWarning")
def test_charts_of_next_to_nothing(short):
    still = fsa.h_study(fsa.StokesProblem(), 2, 2, mesh=fd.UnitSquareMesh(2, 2))
    one_row = dataclasses.replace(short, records=short.records[:1])
    at_floor = with_rows(short, at_floor=(True, True))
    for study in (still, one_row, at_floor):
        for draw in (fsa.plot.convergence, fsa.plot.shares, fsa.plot.effectivity)[: 2 + (study is not still)]:
            ax = draw(study)
            assert_readable(ax)
            low, high = ax.get_xlim()
            assert all(low * (1 - 1e-12) <= row.h_mean <= high * (1 + 1e-12) for row in study.records)
    assert_readable(fsa.plot.streamlines(still.solution))
    assert_readable(fsa.plot.mesh(still.estimate))


def test_a_history_is_not_told_a_slope_is_optimal_unless_it_is():
    mesh = fd.UnitSquareMesh(4, 4)
    for problem, word in ((fsa.StokesProblem(force=(0, "x")), "(smooth flow)"), (problem_of("smooth"), "(optimal)")):
        ax = fsa.plot.convergence(fsa.adapt(problem, mesh, max_iterations=2, verbose=False))
        assert ax.get_legend().get_texts()[-1].get_text().endswith(word)


def test_shared_axes_keep_one_abscissa(short):
    adaptive = dataclasses.replace(short, kind="adaptive")
    for first, second, name, slope in ((adaptive, short, "dofs", -0.5), (short, adaptive, "h_mean", 1)):
        other = with_rows(second, degree=(1, 1))
        eta, _, _, guide = fsa.plot.convergence(other, fsa.plot.convergence(first)).lines[4:]
        assert eta.get_xdata().tolist() == [getattr(row, name) for row in short.records]
        assert np.polyfit(*np.log(guide.get_xydata().T), 1)[0] == pytest.approx(slope)
    with pytest.raises(ValueError, match="already hold a chart against dofs"):
        fsa.plot.convergence(short, fsa.plot.convergence(short, against="dofs"), against="h")


def test_a_term_keeps_its_colour(short):
    def colours(*shares):
        areas = fsa.plot.shares(with_rows(short, shares=shares)).collections
        return {area.get_label(): tuple(area.get_facecolor()[0]) for area in areas}

    one = colours({"osc": 0.5, "tan_delta": 0.5}, {"osc": 0.5, "$new_term": 0.5})
    other = colours(*[{"$new_term": 0.2, "res": 0.2, "tan_delta": 0.2, "unresolved": 0.2, "osc": 0.2}] * 2)
    assert one.items() < other.items() and len(set(other.values())) == 5
    assert not any("tan_delta" in label for label in other)
    plt.gcf().draw_without_rendering()


def test_streamlines_in_a_long_channel_stay_apart(channel):
    def heights(ax):
        ax.figure.draw_without_rendering()
        lines = [path.vertices for path in ax.collections[1].get_paths()]
        return np.array([ax.transData.transform(line)[:, 1].mean() for line in lines]) * 72 / ax.figure.dpi

    points = heights(fsa.plot.streamlines(channel))
    assert len(points) >= 5 and np.diff(points).min() > 3
    assert len(heights(fsa.plot.streamlines(channel, count=20))) == 20


def test_streamlines_of_a_source():
    source = manufactured.ExactSolution(("x/(x^2 + y^2)", "y/(x^2 + y^2)"))
    ax = fsa.plot.streamlines(
        fsa.solve(fsa.StokesProblem.from_exact(source), fsa.read_mesh(ROOT / "examples/cylinder.msh", order=1))
    )
    for line in ax.collections[1].get_segments():
        directions = line / np.linalg.norm(line, axis=1, keepdims=True)
        assert np.linalg.norm(directions[0] - directions[-1]) < 0.05  # rays


@both
def test_a_cut_covers_its_section():
    cube = fd.UnitCubeMesh(3, 3, 3)
    assert section_area(fsa.plot.cut(cube, point=(0, 0, 0), normal=(1, -1, 0))) == pytest.approx(2**0.5)
    ax = fsa.plot.cut(cube, point=(0, 0, 0.25), normal=(0, 0, -2))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("$x$", "$y$", "section $z = 0.25$")
    with pytest.raises(ValueError, match="misses"):
        fsa.plot.cut(cube, point=(2, 2, 2))


@both
def test_the_default_cut_runs_along_a_pipe():
    ax = fsa.plot.mesh(pipe())
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("$z$", "$x$", "section $y = 0$")
    assert section_area(ax) == pytest.approx(0.2 * 0.025)
    askew = fsa.plot.mesh(pipe((0.5, 0.7, 0.2)))
    assert section_area(askew) == pytest.approx(0.2 * 0.025, rel=0.03) and askew.dataLim.width > 0.19


def test_the_default_cut_finds_the_grading():
    mesh = fd.UnitCubeMesh(4, 4, 4)
    mesh.coordinates.dat.data[:] **= 4
    ax = fsa.plot.mesh(mesh)
    assert section_area(ax) == pytest.approx(1) and ax.get_title() == "section $y = 0$"
    mesh.coordinates.dat.data[:] *= -1
    ax = fsa.plot.mesh(mesh)
    assert section_area(ax) == pytest.approx(1) and ax.get_title() == "section $y = 0$"


def shading(ax):
    """The points of a picture of a flow, and the values at them."""
    mesh = next(each for each in ax.collections if hasattr(each, "_triangulation"))
    return mesh._triangulation.x, mesh._triangulation.y, np.asarray(mesh.get_array())


@both
def test_a_section_shows_the_speed_and_the_pressure_that_are_there():
    problem = fsa.StokesProblem(force=(0, 0, -3), boundary={"on_boundary": fsa.Velocity(("z", 0, 0))})
    solution = fsa.solve(problem, fd.UnitCubeMesh(2, 2, 2))
    for y in (0.3, 0.5):  # the second plane runs along facets
        plane = {"point": (0, y, 0), "normal": (0, 1, 0)}
        _, z, speed = shading(ax := fsa.plot.speed(solution, **plane, si=True))
        assert np.allclose(speed, z) and (ax.get_title(), ax.get_ylabel()) == (f"section $y = {y}$ m", "$z$ (m)")
        assert sum(np.linalg.norm(b - a) for a, b in ax.collections[-1].get_segments()) == pytest.approx(4)
        _, z, pressure = shading(fsa.plot.pressure(solution, **plane))
        assert np.allclose(pressure, 1.5 - 3 * z)


@both
def test_a_close_up_shows_an_absolute_pressure_less_a_round_number():
    problem = fsa.StokesProblem(boundary={1: fsa.Pressure(101345), 2: fsa.Pressure(101325)})
    ax = fsa.plot.pressure(fsa.solve(problem, fd.RectangleMesh(10, 2, 20, 1)), around=2, si=True)
    x, _, pressure = shading(ax)
    assert ax.get_xlim() == pytest.approx((19.2, 20)) and np.allclose(pressure, 20 - x)
    assert ax.figure.axes[-1].get_ylabel() == "pressure $P_h$ − 101325 (Pa)"
