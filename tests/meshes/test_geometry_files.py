"""Geometry files as people write them, and their parameters."""

import math
import re
import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import both, needs_gmsh, run_gmsh, written

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.geometry import Geometry
from firedrake_stokes_apost.meshes.tags import BoundaryTags

pytestmark = needs_gmsh

OCC = 'SetFactory("OpenCASCADE");\n'
BOX = OCC + "Rectangle(1) = {0, 0, 0, 2, 1};\n"
HOLE = BOX + "Disk(2) = {1, 0.5, 0, 0.25}; BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};\n"


def read(path, **options):
    """The mesh's geometry, and the text of its warnings by their codes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        geometry = Geometry(fsa.read_mesh(path, **options))
    return geometry, {each.category.code: str(each.message) for each in caught}


def volume(geometry):
    return geometry.comm.allreduce(geometry.cell_rule(0)[1].sum())


@pytest.mark.parametrize(
    "text, size",
    [
        (HOLE + "Recombine Surface{3};", 2 - math.pi / 16),
        (BOX + "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;\nMesh 2;\n", 2),
        (
            BOX
            + "Transfinite Surface{1}; Recombine Surface{:} = 45;\nExtrude{0, 0, 3}{Surface{1}; Layers{2}; Recombine;}",
            6,
        ),
        (BOX + 'Include "quadrilaterals.geo";', 2),
    ],
    ids="surface options extruded included".split(),
)
def test_a_request_for_quadrilaterals_gets_simplices(text, size, tmp_path):
    written(tmp_path, "Recombine Surface{1};\n", "quadrilaterals.geo")
    geometry, notes = read(written(tmp_path, text))
    assert volume(geometry) == pytest.approx(size, rel=1e-9)
    assert list(notes) == ["ignored-setting"] and "asks for quadrilaterals" in notes["ignored-setting"]


def test_words_in_comments_and_strings_are_no_commands(tmp_path):
    text = BOX + '// Recombine Surface{1};\n/* w = 1; */ Physical Curve("w = 1; Recombine;") = {1}; w = 2;\n'
    geometry, notes = read(written(tmp_path, text), parameters={"w": 3})
    assert not notes and list(BoundaryTags(geometry).names) == ["w = 1; Recombine;"]


def test_an_obsolete_option_is_ignored_unless_its_value_is_used(tmp_path):
    geometry, notes = read(written(tmp_path, "Mesh.Partitioner = 1;\n" + BOX))
    assert volume(geometry) == pytest.approx(2) and "ignores them: Mesh.Partitioner" in notes["ignored-setting"]
    with pytest.raises(fsa.InputError, match="uses the value of Mesh.Partitioner"):
        read(written(tmp_path, "w = 1 + Mesh.Partitioner;\n" + BOX))


def test_size_is_that_of_the_scaled_cells(tmp_path):
    path = written(tmp_path, OCC + "Rectangle(1) = {0, 0, 0, 30, 10};\nMesh.ScalingFactor = 1e-3;\n")
    geometry, notes = read(path, size=0.002)
    assert volume(geometry) == pytest.approx(3e-4) and 160 < geometry.cell_count < 220 and not notes


@pytest.mark.parametrize("fixed", ["Transfinite Curve{1} = 3;", "Extrude{0, 0, 3}{Surface{1}; Layers{3};}"])
def test_a_size_that_cannot_act_is_warned_of(fixed, tmp_path):
    _, notes = read(written(tmp_path, BOX + fixed + "\n"), size=0.25)
    assert re.search("size does not act .* up to 4 times that", notes["ignored-setting"])


@pytest.fixture(scope="module")
def step(gmsh_package, tmp_path_factory):
    """A box of 30 x 20 x 10 mm, whose faces come in the order -x, +x, -y, +y, -z, +z."""
    folder = tmp_path_factory.mktemp("step")
    run_gmsh("gmsh.model.occ.addBox(0, 0, 0, 30, 20, 10); gmsh.model.occ.synchronize(); gmsh.write('box.step')", folder)
    return (folder / "box.step").read_text()


def test_a_merged_step_file_is_said_to_be_in_millimetres(step, tmp_path):
    written(tmp_path, step, "box.step")
    path = written(tmp_path, OCC + 'Merge "box.step";\n')
    assert "in millimetres, and it measures 30 x 20 x 10" in read(path)[1]["mesh-units"]
    geometry, notes = read(path, scale=1e-3)
    assert volume(geometry) == pytest.approx(6e-6) and not notes


def test_the_faces_of_a_step_file_keep_their_names(step, tmp_path):
    """The shell lists its faces backwards, so their order in the file tells nothing."""
    names = iter(["inlet", "outlet", "side", "side", "7", r"lid \X2\00E9\X0\ 1''"])
    text = re.sub(r"ADVANCED_FACE\(''", lambda _: f"ADVANCED_FACE('{next(names)}'", step)
    text = re.sub(r"(CLOSED_SHELL\('',\()([^)]*)", lambda m: m[1] + ",".join(m[2].split(",")[::-1]), text)
    geometry, notes = read(written(tmp_path, text, "box.stp"))
    tags = BoundaryTags(geometry)
    assert list(notes) == ["mesh-units"] and set(tags.names) == {"inlet", "outlet", "side", "lid é 1'"}
    for name, normal in (("inlet", (1, 0, 0)), ("outlet", (1, 0, 0)), ("side", (0, 1, 0)), ("lid é 1'", (0, 0, 1))):
        assert np.allclose(abs(geometry.normal[tags.mask(name)]), normal)
    assert geometry.normal[tags.mask("inlet")][0, 0] < 0 < geometry.normal[tags.mask("lid é 1'")][0, 2]


WIDE = OCC + "Rectangle(1) = {0, 0, 0, w, 1};\n"


@pytest.mark.parametrize(
    "start, area",
    [
        ("w = 2;", 0.375),
        ("a = 1; w=2*a; // w = 5;", 0.375),
        ('DefineConstant[ a = 1, w = {2, Name "Parameters/w = width;"} ];', 0.375),
        ('w = DefineNumber[ 2, Name "Parameters/width" ];', 0.375),
        ("If (!Exists(w))\n w = 2;\nEndIf", 0.375),
        ("", 0.375),
        ('Include "sizes.geo";', 0.375),
        ("w = 2000; w = w*4;", 1.5),
    ],
)
def test_a_parameter_is_set_however_the_file_defines_it(start, area, tmp_path):
    written(tmp_path, "w = 2;\n", "sizes.geo")
    geometry, notes = read(written(tmp_path, start + "\n" + WIDE), parameters={"w": np.float32(0.375)}, scale=2)
    assert volume(geometry) == pytest.approx(4 * area) and not notes
    assert {path.name for path in tmp_path.iterdir()} == {"a shape.geo", "sizes.geo"}


@both
@pytest.mark.quick
@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"widht": 1}, "no parameter 'widht'. Did you mean 'width'"),
        ({"w": 7}, "'w' cannot be set"),
        ({"width": "1; SystemCall"}, "must be a finite number"),
        ({"width": math.nan}, "must be a finite number"),
        ({"a = 1; b": 1}, "named as its variable is"),
    ],
)
def test_a_parameter_that_cannot_be_set_is_refused(parameters, message, folder):
    with pytest.raises(fsa.InputError, match=message):
        fsa.read_mesh(written(folder, "width = 1; For w In {1:2}\nEndFor\n" + WIDE), parameters=parameters)


def test_a_parameter_that_the_file_sets_twice_is_warned_of(tmp_path):
    geometry, notes = read(written(tmp_path, "w = 1; w = 2;\n" + WIDE), parameters={"w": 3})
    assert fd.assemble(1 * fd.dx(geometry.mesh)) == pytest.approx(3) and "in 2 places" in notes["ignored-setting"]


def test_a_mistake_in_a_changed_file_names_the_file_and_its_line(tmp_path):
    with pytest.raises(fsa.InputError, match="'a shape.geo', line 4: syntax error"):
        fsa.read_mesh(written(tmp_path, "w = 2;\n" + WIDE + "Line(;\n"), parameters={"w": 3})


SQUARE = "For i In {0:3}\n Point(i + 1) = {w*(i == 1 || i == 2), i > 1, 0, 0.5};\nEndFor\n"
SQUARE += "For i In {1:4}\n Line(i) = {i, i % 4 + 1};\nEndFor\nCurve Loop(1) = {1:4}; Plane Surface(1) = {1};\n"


@pytest.mark.parametrize(
    "text, area, codes",
    [
        ("w~{1} = 1; w = w~{1};\n" + SQUARE, 3, []),
        ("Printf('\"'); w = 1; Printf('\"');\n" + SQUARE, 3, []),
        ('w = 1; Include StrCat("squ", "are.geo");\n', 3, []),
        ("w = 1;\n" + SQUARE + 'Mesh 2; Save "a.msh"; Exit;\nDilate{{0, 0, 0}, 2}{Surface{1};}\n', 3, []),
        ("w = 1;\n" + SQUARE + "Mesh 2; Dilate{{0, 0, 0}, 2}{Surface{1};}\n", 12, ["remeshed"]),
    ],
    ids="indexed quoted computed-include exit moved".split(),
)
def test_a_script_gives_the_geometry_that_it_ends_with(text, area, codes, tmp_path):
    written(tmp_path, SQUARE, "square.geo")
    geometry, notes = read(written(tmp_path, text), parameters={"w": 3})
    assert volume(geometry) == pytest.approx(area) and list(notes) == codes


def test_a_gap_that_opencascade_closes_is_warned_of(tmp_path):
    text = OCC + "Rectangle(1) = {-2*s, -1.01*s, 0, 4*s, 3*s}; Disk(2) = {0, 0, 0, s};\n"
    path = written(tmp_path, text + "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n")
    assert "a gap at (0, -1.005e-05) has been closed" in read(path, parameters={"s": 1e-5})[1]["fused-gap"]
    assert not read(path, parameters={"s": 10}, scale=1e-6)[1]


def test_a_spline_in_map_coordinates_has_the_area_that_it_has_at_the_origin(tmp_path):
    text = "For i In {1:12}\n r = 10 + Cos(i*Pi/2); Point(i) = {x + r*Cos(i*Pi/6), r*Sin(i*Pi/6), 0};\nEndFor\n"
    path = written(tmp_path, text + "Spline(1) = {1:12, 1}; Curve Loop(1) = {1}; Plane Surface(1) = {1};\n")
    far = volume(read(path, parameters={"x": 5e6})[0])
    path.write_text(path.read_text() + "MeshSize{:} = 2;\n")
    assert far == pytest.approx(volume(read(path, parameters={"x": 0})[0]), rel=1e-5)
