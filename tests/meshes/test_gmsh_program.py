"""What needs the gmsh package. It runs in child processes, away from PETSc and MPI."""

import json
import re

import numpy as np
import pytest
from helpers import needs_gmsh, run_gmsh

from firedrake_stokes_apost.exceptions import InputError
from firedrake_stokes_apost.meshes.io import cad, gmsh
from firedrake_stokes_apost.meshes.io.gmsh_nodes import node_indices

pytestmark = needs_gmsh


def test_nodes_are_in_the_order_of_gmsh():
    kinds = [kind for kind, (d, _) in gmsh.SIMPLICES.items() if d >= 2]
    script = f"""
import json
print(json.dumps([(p[1], p[2], p[4].tolist()) for p in map(gmsh.model.mesh.getElementProperties, {kinds})]))"""
    assert len(kinds) == 36
    for kind, (d, order, points) in zip(kinds, json.loads(run_gmsh(script)), strict=True):
        indices = node_indices(kind)
        assert indices.shape == (gmsh.SIMPLICES[kind][1], d + 1) and (indices.sum(axis=1) == order).all()
        assert np.allclose(indices[:, 1:], order * np.reshape(points, (-1, d))), kind


#: A channel with a small hole, which is curve 5.
CHANNEL = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1}; Disk(2) = {0.5, 0.5, 0, 0.05};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
"""


@pytest.fixture(scope="module")
def files(gmsh_package, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cad")
    script = """
occ = gmsh.model.occ
def save(*names):
    occ.synchronize()
    for name in names:
        gmsh.write(name)
    gmsh.clear()
occ.addCylinder(0, 0, 0, 0, 0, 2e-3, 1e-3)
save("pipe.step", "pipe.igs")
occ.addBox(0, 0, 0, 1, 1, 1), occ.addBox(1, 0, 0, 1, 0.5, 0.5)
save("boxes.brep")
occ.addRectangle(0, 0, 0, 1, 1), occ.synchronize()
gmsh.model.addPhysicalGroup(1, [1], 7, "wall"), gmsh.model.addPhysicalGroup(2, [1], 8)
gmsh.model.mesh.generate(2)
save("square.unv", "square.mesh")
for d in (2, 3):
    occ.addRectangle(0, 0, 0, 1, 1) if d == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    left, right, walls = ([4], [2], [1, 3]) if d == 2 else ([1], [2], [3, 4, 5, 6])
    for members, tag, name in ((left, 1, "inlet"), (right, 2, "outlet"), (walls, 7, "wall")):
        gmsh.model.addPhysicalGroup(d - 1, members, tag, name)
    gmsh.model.addPhysicalGroup(d, [1], 9)
    gmsh.model.mesh.generate(d), gmsh.model.mesh.setOrder(d - 1)
    save(*(f"tagged{d}.{suffix}" for suffix in ("vtk med cgns diff mesh bdf xao" if d == 2 else "vtk").split()))
"""
    run_gmsh(script, folder)
    return folder


@pytest.fixture
def geo(tmp_path):
    def mesh(text, order=None, size=None):
        (tmp_path / "a shape.geo").write_text(text)
        return meshed(tmp_path / "a shape.geo", order, size)

    return mesh


def meshed(path, order=None, size=None):
    content, warnings, *_ = cad.meshed(path, cad.Request(dict.fromkeys((2, 3), order) if order else {}, size))
    file = gmsh.parse(content)
    file.warnings += warnings
    return file


def tags(file, d):
    return {tag for block in file.blocks if block.dimension == d for tag in block.groups}


def kinds(file, d):
    return {block.kind for block in file.blocks if block.dimension == d}


def points(file, d, tag):
    """Indexed (element, node, coordinate)."""
    nodes = np.concatenate([block.nodes for block in file.blocks if block.dimension == d and tag in block.groups])
    rows = np.argsort(file.node_tags)
    return file.coordinates[rows[np.searchsorted(file.node_tags[rows], nodes)]]


def off_the_hole(file, tag=5):
    return abs(np.linalg.norm(points(file, 1, tag) - (0.5, 0.5, 0), axis=-1) - 0.05).max()


def test_suffixes():
    assert all(map(cad.is_geometry, ["a.geo", "a.b.STEP", "a.Igs", "a.med", "a.geo_unrolled"]))
    assert not any(map(cad.is_geometry, ["a.msh", "a.geo.txt", "step"]))


def test_a_geometry_without_groups_or_sizes(geo):
    file = geo(CHANNEL + "Mesh.SecondOrderLinear = 1; Mesh.SecondOrderIncomplete = 1; Mesh.MshFileVersion = 2.2;")
    assert kinds(file, 2) == {gmsh.COMPLETE[2][5]} and not file.warnings
    assert tags(file, 1) == {1, 2, 3, 4, 5} and tags(file, 2) == {3}
    assert len(points(file, 1, 5)) == 16 and off_the_hole(file) < 1e-14


@pytest.mark.quick
def test_a_geometry_keeps_its_order_sizes_groups_and_links(geo):
    own = 'Mesh.ElementOrder = 3; MeshSize{:} = 0.25; Physical Curve("hole", 9) = {5};'
    file = geo(CHANNEL + own + "Periodic Curve{3} = {2} Translate{2, 0, 0};")  # with no newline at the end
    assert kinds(file, 2) == {gmsh.COMPLETE[2][2]} and file.names == {(1, 9): "hole"}
    assert tags(file, 1) == {9} and tags(file, 2) == {3} and len(points(file, 1, 9)) < 16
    assert [len(nodes) for d, nodes in file.links if d == 1] == [5]


@pytest.mark.parametrize("start", ['Include "channel.geo";\n', 'Include "channel.geo";\nMesh.Format = 1;'])
def test_a_geometry_that_meshes_and_saves_itself(start, geo, tmp_path):
    (tmp_path / "channel.geo").write_text(CHANNEL)
    file = geo(start + 'Transfinite Curve{5} = 11; Mesh 2; RefineMesh; Save "saved.msh";\n', order=2)
    assert kinds(file, 2) == {9} and len(points(file, 1, 5)) == 20 and off_the_hole(file) < 1e-14
    assert {path.name for path in tmp_path.iterdir()} == {"a shape.geo", "channel.geo"}


def test_size(geo):
    file = geo(CHANNEL + "Mesh 2;", order=1, size=0.05)
    assert len(points(file, 1, 1)) == 40 and "meshed anew" in file.warnings[0]


@pytest.mark.quick
def test_a_step_file_of_micrometres_comes_in_metres_with_its_names(files, tmp_path):
    text = re.sub("Open CASCADE STEP translator [^']*", "water", (files / "pipe.step").read_text())
    (tmp_path / "pipe.Step").write_text(text)
    file = meshed(tmp_path / "pipe.Step", size=1e-6)
    assert kinds(file, 3) == {gmsh.COMPLETE[3][3]} and tags(file, 2) == {1, 2, 3} and tags(file, 3) == {1}
    assert file.names == {(3, 1): "water"}
    assert abs(np.linalg.norm(points(file, 2, 1)[..., :2], axis=-1) - 1e-6).max() < 1e-18
    assert file.warnings == ["its lengths are converted to metres, in which it measures 2e-06 x 2e-06 x 2e-06"]


def test_the_faces_of_an_iges_file_are_sewn(files):
    file = meshed(files / "pipe.igs", order=1)
    assert kinds(file, 3) == {4} and np.allclose(np.ptp(file.coordinates, axis=0), 2e-6, rtol=0.05, atol=0)


def test_touching_solids_are_glued_and_keep_their_numbers(files):
    file = meshed(files / "boxes.brep", order=1)
    assert tags(file, 3) == {1, 2} and tags(file, 2) == set(range(1, 13)) - {7} and not file.names
    for tag, axis, value in [(1, 0, 0), (2, 0, 1), (4, 1, 1), (8, 0, 2), (10, 1, 0.5), (12, 2, 0.5)]:
        assert np.allclose(points(file, 2, tag)[..., axis], value)
    cells = np.concatenate([block.nodes for block in file.blocks if block.dimension == 3])
    counts = np.unique(np.sort([np.delete(cells, i, 1) for i in range(4)]).reshape(-1, 3), axis=0, return_counts=True)
    assert (counts[1] == 1).sum() == sum(len(block.nodes) for block in file.blocks if block.dimension == 2)


def test_a_mesh_is_only_converted(files):
    file = meshed(files / "square.unv", order=3)
    assert kinds(file, 2) == {2} and file.names[1, 7] == "wall" and tags(file, 2) == {8}
    with pytest.raises(InputError, match="no geometry"):
        meshed(files / "square.mesh", size=0.1)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("as_field", [False, True])
def test_a_vtk_file_keeps_its_tags(d, as_field, files, tmp_path):
    text = (files / f"tagged{d}.vtk").read_text()
    field = r"CELL_DATA \1\nFIELD FieldData 1\nCellEntityIds 1 \1 int"
    (tmp_path / "a.vtk").write_text(re.sub(r"CELL_DATA (\d+)\n.*\n.*", field, text) if as_field else text)
    file = meshed(tmp_path / "a.vtk")
    assert tags(file, d - 1) == {1, 2, 7} and tags(file, d) == {9} and not file.warnings
    assert kinds(file, d) == {gmsh.COMPLETE[d][d - 2]}
    assert (points(file, d - 1, 1)[..., 0] == 0).all() and (points(file, d - 1, 2)[..., 0] == 1).all()


@pytest.mark.parametrize("version, is_binary", [(42, True), (51, False)])
def test_a_vtk_file_that_gmsh_cannot_read_gets_advice(version, is_binary, files, tmp_path):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader, vtkUnstructuredGridWriter

    reader, writer = vtkUnstructuredGridReader(), vtkUnstructuredGridWriter()
    reader.SetFileName(str(files / "tagged2.vtk"))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.vtk"))
    writer.SetFileVersion(version)
    writer.SetFileType(2 if is_binary else 1)
    writer.Write()
    with pytest.raises(InputError, match="only as ASCII text, in version 4.2 or older"):
        meshed(tmp_path / "a.vtk")


@pytest.mark.parametrize("end", ["CELL_DATA", "9\n"])
def test_a_vtk_file_without_all_its_tags_gets_none(end, files, tmp_path):
    (tmp_path / "a.vtk").write_text((files / "tagged2.vtk").read_text().rpartition(end)[0])
    file = meshed(tmp_path / "a.vtk")
    assert not tags(file, 1) and tags(file, 2) == {1} and "no CellEntityIds" in file.warnings[0]


@pytest.mark.parametrize(
    "suffix, message",
    [
        ("med", r"made these up: .*\d inlet"),
        ("cgns", r"made these up: .*\d inlet"),
        ("diff", "boundaries have no tags"),
        ("mesh", "not the physical tags"),
        ("bdf", "not the physical tags"),
    ],
)
def test_tags_that_a_format_loses_are_warned_of(suffix, message, files):
    file = meshed(files / f"tagged2.{suffix}")
    assert 7 not in tags(file, 1) and re.search(message, file.warnings[0])


def test_a_xao_file_finds_the_shape_beside_it(files, tmp_path):
    text, home = (files / "tagged2.xao").read_text(), tmp_path / "a & b"
    shape = re.search(r"<shape .*?CDATA\[(.*?)\]\]></shape>", text, re.DOTALL)
    home.mkdir()
    (home / "shape.brep").write_text(shape[1])
    (home / "a.xao").write_text(text.replace(shape[0], '<shape format="BREP" file="shape.brep"/>'))
    assert tags(meshed(home / "a.xao", order=1), 1) == {1, 2, 7}


def marking_script(folder):
    return f'Printf("run") > "{folder / "marker"}";\n'


@pytest.mark.parametrize("name", ["pipe.step", "tagged2.med", "tagged2.vtk"])
def test_a_script_beside_a_data_file_is_not_run(name, files, tmp_path):
    (tmp_path / name).write_bytes((files / name).read_bytes())
    (tmp_path / f"{name}.opt").write_text(marking_script(tmp_path))
    assert tags(meshed(tmp_path / name, order=1), 2) and not (tmp_path / "marker").exists()


def test_a_script_beside_a_data_file_is_not_run_when_a_geometry_merges_that_file(files, tmp_path):
    (tmp_path / "pipe.step").write_bytes((files / "pipe.step").read_bytes())
    (tmp_path / "pipe.step.opt").write_text(marking_script(tmp_path))
    (tmp_path / "mine.geo").write_text('SetFactory("OpenCASCADE");\nMerge "pipe.step";\n')
    assert tags(meshed(tmp_path / "mine.geo", order=1), 2) and not (tmp_path / "marker").exists()


def test_a_script_is_run_only_as_a_geo_file(tmp_path):
    """Gmsh does not know the last suffix, as an old one does not know .obj."""
    for suffix in ".Step .xao .obj .cgns .med .vtk .unknown".split():
        (tmp_path / f"a{suffix}").write_text(marking_script(tmp_path))
        with pytest.raises(InputError, match="would run it as a script" if suffix == ".unknown" else "Gmsh"):
            meshed(tmp_path / f"a{suffix}")
        assert not (tmp_path / "marker").exists(), suffix
    (tmp_path / "a.geo").write_text(CHANNEL + marking_script(tmp_path))
    assert tags(meshed(tmp_path / "a.geo", order=1), 2) and (tmp_path / "marker").exists()


CROSSED = """Point(1) = {0, 0, 0}; Point(2) = {1, 1, 0}; Point(3) = {1, 0, 0}; Point(4) = {0, 1.3, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
"""


@pytest.mark.parametrize(
    "text, options, message",
    [
        (CHANNEL + "Line(;\n", {}, "line 4: syntax error"),
        (CHANNEL + "Exit 0;", {}, "Exit command"),
        (CHANNEL, {"size": 1e-4}, r"5e\+08 cells, over ten million"),
        ("Point(1) = {0, 0, 0};", {}, "no surface or volume"),
        (CROSSED, {}, r"curves 1 and 3 cross at \(0.565217, 0.565217\)"),
    ],
    ids="syntax exit small empty crossed".split(),
)
def test_errors(text, options, message, geo):
    with pytest.raises(InputError, match=message):
        geo(text, **options)


@pytest.mark.parametrize(
    "package, message",
    [
        ("raise ModuleNotFoundError('gmsh')", "pip install gmsh"),
        ("raise OSError('libGLU.so.1: cannot open shared object file')", "libGLU.so.1.*apt-get install libglu1-mesa"),
        ("import os; os.kill(os.getpid(), 9)", r"Gmsh stopped \(Killed"),
    ],
)
def test_a_missing_or_broken_package(package, message, tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text(package)
    (tmp_path / "a.geo").write_text(CHANNEL)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=message):
        meshed(tmp_path / "a.geo")
