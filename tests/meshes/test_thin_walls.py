"""Tagged interior facets: as walls with fluid on both sides, and as sections that a flux passes through."""

import json
import math
from itertools import pairwise

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, both, needs_gmsh, on_both, resumed_on_two_ranks, run_gmsh, written

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.tags import BoundaryTags

pytestmark = needs_gmsh

DRIVEN = fsa.StokesProblem(boundary={"inlet": fsa.Pressure(12), "outlet": fsa.Pressure(0)})


POINTS = [(0, 0), (0.5, 0), (1, 0), (1, 0.4), (1, 1), (0, 1), (0, 0.4), (0.5, 0.4)]


def channel(*lines, size=0.25):
    """A channel of 3 x 1 with these lines, each (x, y, x, y), in the group "plate"."""
    text = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 3, 1}; e = 1e-5;\n'
    for i, (a, b, c, d) in enumerate(lines):
        text += f"Point({10 + 2 * i}) = {{{a}, {b}, 0}}; Point({11 + 2 * i}) = {{{c}, {d}, 0}};"
        text += f" Line({10 + i}) = {{{10 + 2 * i}, {11 + 2 * i}}};\n"
    text += f"BooleanFragments{{Surface{{1}}; Delete;}}{{Curve{{10:{9 + len(lines)}}}; Delete;}}\n"
    text += "inner() = Curve{:}; inner() -= Abs(CombinedBoundary{Surface{:};});\n"
    text += 'Physical Curve("inlet", 1) = Curve In BoundingBox{-e, -e, -e, e, 2, e};\n'
    text += 'Physical Curve("outlet", 2) = Curve In BoundingBox{3 - e, -e, -e, 4, 2, e};\n'
    return text + f'Physical Curve("plate", 3) = inner(); Physical Surface(4) = Surface{{:}}; MeshSize{{:}} = {size};\n'


DUCT = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 1, 2}; Rectangle(10) = {0.25, 0.25, 1, 0.5, 0.5}; e = 1e-5;
BooleanFragments{Volume{1}; Delete;}{Surface{10}; Delete;}
Physical Surface("inlet", 1) = Surface In BoundingBox{-1, -1, -e, 2, 2, e};
Physical Surface("outlet", 2) = Surface In BoundingBox{-1, -1, 2 - e, 2, 2, 3};
Physical Surface("plate", 3) = {10}; Physical Volume(4) = Volume{:}; MeshSize{:} = 0.6;
"""
CRACK = """
gmsh.open("a shape.geo")
gmsh.model.mesh.generate({d})
gmsh.plugin.setNumber("Crack", "Dimension", {d} - 1)
gmsh.plugin.setNumber("Crack", "PhysicalGroup", 3)
gmsh.plugin.setNumber("Crack", "NewPhysicalGroup", 9)
if {d} == 2:
    foot = gmsh.model.getEntitiesInBoundingBox(0.9, -0.1, -1, 1.1, 0.1, 1, 0)[0][1]
    gmsh.plugin.setNumber("Crack", "OpenBoundaryPhysicalGroup", gmsh.model.addPhysicalGroup(0, [foot]))
gmsh.plugin.run("Crack")
gmsh.write("slit.msh")
"""


@pytest.mark.parametrize("d", [*on_both(2), *on_both(3)])
def test_a_plate_has_the_drag_of_a_slit_that_gmsh_cuts(d, folder):
    path = written(folder, channel((1, 0, 1.2, 0.6)) if d == 2 else DUCT)
    run_gmsh(CRACK.format(d=d), folder)
    direction = (1, 0) if d == 2 else (0, 0, 1)
    own = fsa.solve(DRIVEN, fsa.read_mesh(path, walls=["plate"]))
    other = fsa.solve(DRIVEN, fsa.read_mesh(folder / "slit.msh"))
    drag = fsa.evaluate(other, fsa.Drag([3, 9], direction)).value
    assert drag > 1 and fsa.evaluate(own, fsa.Drag("plate", direction)).value == pytest.approx(drag, rel=1e-8)


@both
@pytest.mark.quick
@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid"])
def test_a_splitter_plate_makes_two_channels(solver, folder):
    """Each has Poiseuille's flow, and the plate bears half of the push on each."""
    mesh = fsa.refine(fsa.read_mesh(written(folder, channel((0, 0.4, 3, 0.4), size=0.5)), walls=[3]))
    solution = fsa.solve(DRIVEN, mesh, solver=solver)
    assert fsa.evaluate(solution, fsa.Drag("plate", (1, 0))).value == pytest.approx(6, rel=1e-6)
    assert fsa.evaluate(solution, fsa.Flux("outlet")).value == pytest.approx((0.4**3 + 0.6**3) / 3, rel=1e-6)


@both
def test_two_channels_share_a_flow_rate_and_have_a_guaranteed_interval(folder):
    mesh = fsa.read_mesh(written(folder, channel((0, 0.4, 3, 0.4))), walls=["plate"])
    problem = fsa.StokesProblem(boundary={"inlet": fsa.FlowRate(0.28 / 3), "outlet": fsa.Pressure(0)})
    answer = fsa.evaluate(fsa.solve(problem, mesh, 1), fsa.MeanPressure("inlet"), "guaranteed")
    assert answer.guaranteed and abs(answer.value - 12) < answer.error < 6


@both
def test_a_wall_that_shuts_in_a_part_is_refused_by_name(folder):
    mesh = fsa.read_mesh(written(folder, channel((1, 0, 1, 1))), walls=["plate"])
    problem = fsa.StokesProblem(boundary={"inlet": fsa.FlowRate(1), "outlet": fsa.Pressure(0)})
    with pytest.raises(fsa.InputError, match=r"'plate' \(tag 3\) cuts the fluid into 2 parts, and the part at \(0\.\d"):
        fsa.solve(problem, mesh)
    # With a pressure on either side it is a dam.
    assert fsa.evaluate(fsa.solve(DRIVEN, mesh), fsa.Drag("plate", (1, 0))).value == pytest.approx(12, rel=1e-9)


ONE_FACET = {
    2: channel((1, 0.4, 1, 0.6)) + "Transfinite Curve{inner()} = 2;\n",
    3: DUCT + "Transfinite Curve{Abs(Boundary{Surface{10};})} = 2; Transfinite Surface{10};\n",
}


@pytest.mark.parametrize("d, area", [(2, 0.2), (3, 0.25)])
def test_a_plate_with_no_inner_vertex_still_has_two_sides(d, area, tmp_path):
    mesh = fsa.read_mesh(written(tmp_path, ONE_FACET[d]), walls=["plate"])
    for geometry in map(Geometry, (mesh, fsa.refine(mesh))):
        assert geometry.facet_area[BoundaryTags(geometry).mask("plate")].sum() == pytest.approx(2 * area)
        assert geometry.volume.sum() == pytest.approx(3 if d == 2 else 2)


@both
@pytest.mark.parametrize(
    "walls, message", [(["plat"], "Did you mean 'plate'.*interior facets are: 'plate'"), ([1.5], "tags or names")]
)
def test_a_wall_that_is_not_there_is_refused(walls, message, folder):
    with pytest.raises(fsa.InputError, match=message):
        fsa.read_mesh(written(folder, channel((1, 0, 1, 0.5))), walls=walls)


def test_a_sheet_in_a_step_file_is_a_wall_if_it_is_named(tmp_path):
    """It juts out of the duct, and 80 mm² of it lie inside."""
    run_gmsh(
        "o = gmsh.model.occ; o.addBox(0, 0, 0, 10, 10, 30); o.addRectangle(-2, -2, 15, 14, 10); o.synchronize()\n"
        "gmsh.write('duct.step')",
        tmp_path,
    )
    with pytest.warns(fsa.warnings.MeshUnits), pytest.warns(fsa.warnings.InteriorFacets, match="tag 7 is interior"):
        fsa.read_mesh(tmp_path / "duct.step")
    with pytest.warns(fsa.warnings.MeshUnits):
        geometry = Geometry(fsa.read_mesh(tmp_path / "duct.step", walls=[7]))
    tags = BoundaryTags(geometry)
    areas = [1e6 * geometry.facet_area[tags.mask(tag)].sum() for tag in tags.tags]
    assert areas == pytest.approx([300] * 4 + [100, 100, 160])


def test_a_condition_in_a_case_makes_a_wall_and_the_run_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, "height = 0.3;\n" + channel((0, "height", 3, "height"), (1, "height", 1, 0.6)))
    case = 'mesh = "a shape.geo"\nviscosity = 1\nboundary.plate.velocity = [0, 0]\nboundary.inlet.pressure = 12\n'
    case += 'boundary.outlet.pressure = 0\nparameters.height = "2*a"\nconstants.a = 0.2\noutput.points = [[2, 0.2]]\n'
    summary = resumed_on_two_ranks(tmp_path, case + "stop.max_dofs = 1\n")
    assert summary["points"][0]["velocity"] == pytest.approx([0.08, 0], abs=1e-9)


@pytest.mark.parametrize("text", [channel((1, 0, 1, 0.5)), DUCT], ids=["2D", "3D"])
def test_init_draws_the_boundaries_and_lists_the_thin_walls(text, tmp_path, capsys):
    assert main(["init", str(written(tmp_path, text, "a.geo"))]) == 0
    assert (tmp_path / "a-boundaries.png").read_bytes().startswith(b"\x89PNG")
    assert "a-boundaries.png" in capsys.readouterr().out
    assert f"# walls = {json.dumps(['plate'])}" in (tmp_path / "a.toml").read_text()


def poiseuille(low, high):
    """The flux between two heights."""
    return (high**2 - 2 / 3 * high**3) - (low**2 - 2 / 3 * low**3)


@both
@pytest.mark.parametrize(
    "lines, flux",
    [
        ([(1, 1, 1.5, 0)], poiseuille(0, 1)),
        ([(1, 0.2, 1.1, 0.6)], poiseuille(0.2, 0.6)),
        ([(0, 0.3, 2, 0.7)], -poiseuille(0.3, 0.7)),  # it faces y most, and is passed downwards
        ([(1, 0, 1, 0.8), (1, 0.8, 2, 0.5), (2, 0.5, 2, 1)], poiseuille(0, 1)),
    ],
    ids="across free from-the-inlet zigzag".split(),
)
def test_the_flux_through_a_section(lines, flux, folder):
    mesh = fsa.read_mesh(written(folder, channel(*lines)))
    assert fsa.evaluate(fsa.solve(DRIVEN, mesh), fsa.Flux("plate")).value == pytest.approx(flux, rel=1e-9)
    assert fsa.flux(fsa.solve(DRIVEN, mesh), ["plate", "inlet"]) == pytest.approx(flux - 1 / 3, abs=1e-9)
    rough = fsa.evaluate(fsa.solve(DRIVEN, mesh, 1), fsa.Flux("plate"))
    assert abs(rough.value - flux) < rough.error < 0.5 * abs(flux)


@both
@pytest.mark.parametrize(
    "plate, section",
    [
        ([(0.5, 0.5), (1, 0.5), (1.2, 0.5)], [(2, 0), (1, 0.5), (2, 1)]),
        ([(1, 0.5), (1.5, 0.5)], [(2, 0), (1, 0.5), (2, 1)]),
        ([(0.5, 0.5), (0.7, 0.5)], [(2, 0), (1, 0.3), (2.5, 0.6), (2, 1)]),
    ],
    ids="through-a-wall at-a-walls-tip zigzag".split(),
)
def test_all_the_flow_passes_a_list_of_sections_from_floor_to_ceiling(plate, section, folder):
    outline = [(0, 0), (2, 0), (3, 0), (3, 1), (2, 1), (0, 1), (0, 0)]
    numbers = {point: i + 1 for i, point in enumerate(dict.fromkeys(outline + plate + section))}
    text = "".join(f"Point({i}) = {{{x}, {y}, 0, 0.25}};\n" for (x, y), i in numbers.items())
    for first, points in ((1, outline), (10, plate), (20, section)):
        text += "".join(
            f"Line({first + i}) = {{{numbers[a]}, {numbers[b]}}};\n" for i, (a, b) in enumerate(pairwise(points))
        )
    keys = list(range(20, 19 + len(section)))
    text += f"plate() = {{10:{8 + len(plate)}}}; Curve Loop(1) = {{1:6}}; Plane Surface(1) = {{1}};\n"
    text += f"Curve{{plate(), 20:{keys[-1]}}} In Surface{{1}};\n"
    text += 'Physical Curve("inlet") = {6}; Physical Curve("outlet") = {3}; Physical Curve("plate") = plate();\n'
    text += "".join(f"Physical Curve({key}) = {{{key}}};\n" for key in keys) + "Physical Surface(30) = {1};\n"
    solution = fsa.solve(DRIVEN, fsa.read_mesh(written(folder, text), walls=["plate"]))
    assert fsa.flux(solution, keys) == pytest.approx(fsa.flux(solution, "outlet"), rel=1e-10)
    through, out = (fsa.evaluate(solution, fsa.Flux(place)) for place in (keys, "outlet"))
    assert (through.value, through.error) == pytest.approx((out.value, out.error), rel=1e-5)
    none = fsa.evaluate(solution, fsa.Flux("plate"))
    assert none.value == none.error == 0


BENT_SECTION = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 3, 1, 1}; Rectangle(10) = {0.5, 0, 0.5, 0.7, 1}; e = 1e-5;
Point(50) = {2, 0, 0}; Point(51) = {1, 0, 0.5}; Point(52) = {2, 0, 1}; Line(50) = {50, 51}; Line(51) = {51, 52};
bent() = Extrude{0, 1, 0}{Curve{50, 51};};
BooleanFragments{Volume{1}; Delete;}{Surface{10, bent(1), bent(5)}; Delete;}
plate() = Surface In BoundingBox{0, -e, 0.5 - e, 3, 2, 0.5 + e};
cut() = Surface{:}; cut() -= Abs(CombinedBoundary{Volume{:};}); cut() -= plate();
Physical Surface("inlet", 1) = Surface In BoundingBox{-e, -1, -1, e, 2, 2};
Physical Surface("outlet", 2) = Surface In BoundingBox{3 - e, -1, -1, 4, 2, 2};
Physical Surface("plate", 3) = plate(); Physical Surface("cut", 4) = cut();
Physical Volume(5) = Volume{:}; MeshSize{:} = 0.7;
"""


@both
def test_a_section_goes_on_through_a_wall_whose_sides_are_refined_differently(folder):
    mesh = fsa.read_mesh(written(folder, BENT_SECTION), walls=["plate"])
    x, _, z = fd.SpatialCoordinate(mesh)
    above = fd.conditional(fd.And(abs(x - 1) < 0.3, z > 0.5), 1, 0)
    solution = fsa.solve(DRIVEN, fsa.refine(mesh, fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(above)))
    assert fsa.flux(solution, "cut") == pytest.approx(fsa.flux(solution, "outlet"), rel=1e-10)


@both
def test_a_wall_on_a_periodic_seam_is_cut_as_any_other(folder):
    """Across a period of 1, a baffle on the cell's edge leaves the flow of one in its middle."""
    text = "".join(f"Point({i + 1}) = {{{x}, {y}, 0, 0.1}};" for i, (x, y) in enumerate(POINTS)) + "\n"
    text += "For i In {1:7}\n Line(i) = {i, i % 7 + 1};\nEndFor\nCurve Loop(1) = {1:7}; Plane Surface(1) = {1};\n"
    text += "Line(8) = {2, 8}; Curve{8} In Surface{1}; Periodic Curve{3, 4} = {-7, -6} Translate{1, 0, 0};\n"
    text += 'Physical Curve("edge") = {3}; Physical Curve("middle") = {8}; Physical Surface(9) = {1};\n'
    edge, middle = (
        fsa.evaluate(
            fsa.solve(
                fsa.StokesProblem(force=(1, 0)), fsa.read_mesh(written(folder, text), periodic=True, walls=[name])
            ),
            fsa.MeanVelocity((1, 0)),
        )
        for name in ("edge", "middle")
    )
    assert abs(edge.value - middle.value) < edge.error < 0.1 * edge.value and edge.value < 0.5 / 12


def test_a_section_that_branches_is_refused(tmp_path):
    mesh = fsa.read_mesh(written(tmp_path, channel((1, 0, 1, 1), (1, 0.5, 2, 0.5))))
    with pytest.raises(fsa.InputError, match="branch"):
        fsa.evaluate(fsa.solve(DRIVEN, mesh), fsa.Flux("plate"))


@both
def test_the_flux_through_a_seam_is_the_mean_velocitys(folder):
    """Each side keeps its outward direction."""
    text = (DATA / "touch.geo").read_text().replace("0.4995", "0.3")
    text += 'Physical Curve("left") = l(); Physical Curve("right") = r();\n'
    goals = [fsa.Flux("right"), fsa.Flux("left"), fsa.MeanVelocity((1, 0))]
    mesh = fsa.read_mesh(written(folder, text), periodic=True)
    right, left, mean = fsa.adapt(fsa.StokesProblem(force=(1, 0.5)), mesh, goal=goals, max_iterations=2).answers
    porosity = 1 - math.pi * 0.09
    assert right.value == pytest.approx(porosity * mean.value, rel=1e-8) == -left.value
    assert np.isclose(right.error, porosity * mean.error, rtol=0.05)
