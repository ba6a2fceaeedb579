import random
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes.io import gmsh
from firedrake_stokes_apost.meshes.io.cells import mesh_data

OLD, NEW = ((DATA / f"square-{version}-ascii.msh").read_text(encoding="utf-8") for version in ("2.2", "4.1"))
FORMATS = ["2.2-ascii", "2.2-binary", "2.2-parametric", "4.0-partitioned", "4.1-binary", "4.1-partitioned"]
CHANNEL = fsa.StokesProblem(boundary={"inlet": fsa.Velocity(("y*(1 - y)", 0)), "outlet": fsa.Traction()})
FLOW = fsa.StokesProblem(
    force=(0, "x"), boundary={"entrée gauche": fsa.Velocity(("y*(1 - y)", 0)), "outlet": fsa.Traction()}
)


def figures(path):
    solution = fsa.solve(FLOW, fsa.read_mesh(path))
    return [solution.dofs, fsa.estimate(solution).total, *fsa.boundary_force(solution, "lid")]


def contents(content):
    """The corners of a file's cells, and of the facets with each tag, in no order."""
    data = mesh_data(gmsh.parse(content.encode() if isinstance(content, str) else content))
    return {
        key: {frozenset(map(tuple, corners)) for corners in data.vertices[rows].round(12).tolist()}
        for key, rows in {"cells": data.cells, **data.facets}.items()
    }


def saved(folder, content, name="mesh.msh"):
    if fd.COMM_WORLD.rank == 0:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def tiny(nodes, elements):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes)]
    lines += [f"{tag} {node}" for tag, node in enumerate(nodes, 1)] + ["$EndNodes", "$Elements", len(elements)]
    return "\n".join(
        map(str, lines + [f"{tag} {element}" for tag, element in enumerate(elements, 1)] + ["$EndElements"])
    )


@pytest.mark.quick
@both
@pytest.mark.parametrize("name", [*FORMATS, "2.2-partitioned"])
def test_all_formats_give_the_same_flow(name):
    assert figures(DATA / f"square-{name}.msh") == pytest.approx(figures(DATA / "square-4.1-ascii.msh"), rel=1e-9)


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "path", [ROOT / "examples/duct.msh", DATA / "duct-2.2-binary.msh", DATA / "duct-4.1-binary.msh"], ids=str
)
def test_3d_volume_and_tagged_areas(path):
    mesh = fsa.read_mesh(path)
    assert [
        fd.assemble(1 * m) for m in (fd.dx(mesh), *(fd.ds(tag, domain=mesh) for tag in (1, 2, 3)))
    ] == pytest.approx([2.4, 1, 0.6, 3])


@both
@pytest.mark.parametrize("name", ["order2", "order6", "order7-incomplete"])
def test_higher_orders_with_straight_sides_give_a_straight_mesh(name):
    assert fsa.read_mesh(DATA / f"square-{name}.msh").coordinates.ufl_element().degree() == 1
    assert figures(DATA / f"square-{name}.msh") == pytest.approx(figures(DATA / "square-4.1-ascii.msh"), rel=1e-9)


def test_incomplete_tetrahedra():
    mesh = fsa.read_mesh(DATA / "cube-order3-incomplete.msh")
    assert [fd.assemble(1 * m) for m in (fd.dx(mesh), fd.ds(1, domain=mesh))] == pytest.approx([1, 1])


def test_formats_without_names():
    for name in ("1-ascii", "1-parametric"):
        assert contents((DATA / f"square-{name}.msh").read_bytes()) == contents(NEW)
    assert contents((DATA / "square-4.0-binary-untagged.msh").read_bytes()) == {"cells": contents(NEW)["cells"]}
    for name in ("format1", "netgen-export"):
        assert fd.assemble(1 * fd.dx(fsa.read_mesh(DATA / f"{name}.msh"))) == pytest.approx(1)


@both
@pytest.mark.parametrize("name", ["padded-names", "parametric-nodes", "format40"])
def test_channels(name):
    assert fsa.flux(fsa.solve(CHANNEL, fsa.read_mesh(DATA / f"{name}.msh")), "outlet") == pytest.approx(1 / 6)


def test_a_name_may_be_given_with_its_padding():
    solution = fsa.solve(CHANNEL, fsa.read_mesh(DATA / "padded-names.msh"))
    assert fsa.flux(solution, "outlet".ljust(80)) == pytest.approx(1 / 6)


@both
@pytest.mark.parametrize("tag, words", [(3, "msh: 'solid_top' .tag 3."), (2, "a part of 'outlet' .tag 2.")])
def test_a_group_outside_the_cells_is_ignored(tag, words, folder):
    content = (DATA / "stray-group.msh").read_text().replace("9 1 2 3 3 26 27", f"9 1 2 {tag} 3 26 27")
    with pytest.warns(fsa.StokesWarning, match=f"{words} lies outside"):
        mesh = fsa.read_mesh(saved(folder, content))
    assert fsa.flux(fsa.solve(CHANNEL, mesh), "outlet") == pytest.approx(1 / 6)
    with pytest.raises(fsa.InputError, match="'solid_top' is not in the mesh"):
        fsa.solve(fsa.StokesProblem(boundary={"solid_top": fsa.FreeSlip()}), mesh)


@both
def test_save_all_is_named():
    with pytest.warns(fsa.StokesWarning, match="Mesh.SaveAll"):
        mesh = fsa.read_mesh(DATA / "saveall22.msh")
    with pytest.raises(fsa.InputError, match="Mesh.SaveAll.*drops the tags in format 2.2"):
        fsa.solve(CHANNEL, mesh)


def test_repeated_sections_add_up():
    pieces = [(DATA / f"square-4.1-piece{k}.msh").read_bytes() for k in (1, 2)]
    halved = OLD.replace("$Elements\n34\n", "$Elements\n5\n").replace(
        "\n6 1 2 3 3", "\n$EndElements\n$Elements\n29\n6 1 2 3 3"
    )
    assert halved.count("$Elements") == 2
    assert contents(b"".join(pieces)) == contents(halved) == contents(OLD + OLD) == contents(NEW)
    names = '$PhysicalNames\n1\n1 9 "more"\n$EndPhysicalNames\n'
    assert gmsh.parse((NEW + names).encode()).names == gmsh.parse(NEW.encode()).names | {(1, 9): "more"}


def test_a_cut_between_partitions_takes_no_tag_from_the_surface():
    pieces = "".join((DATA / f"square-4.1-piece{k}.msh").read_text(encoding="utf-8") for k in (1, 2))
    tagged = pieces.replace(" 0 2 12 -11 ", " 1 3 2 12 -11 ")  # curve 15 cuts a surface, as if in its group 3
    tagged += "$Elements\n1 1 24 24\n1 15 1 1\n24 10 6\n$EndElements\n"
    assert " 1 3 2 12 -11 " in tagged and contents(tagged) == contents(NEW)


def test_a_lone_partition_of_format_2_gets_a_warning():
    with pytest.warns(fsa.StokesWarning, match="all its cells are in partition 1"):
        fsa.read_mesh(DATA / "square-2.2-piece1.msh")


def with_unused_node(text):
    return re.sub(r"\$Nodes\n(\d+)\n", lambda match: f"$Nodes\n{int(match[1]) + 1}\n900 5 5 7\n", text)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "content",
    [
        NEW.replace("\n", "\r\n"),
        NEW.replace("\n", "\r"),
        NEW.encode("utf-8-sig"),
        NEW.replace("\n", "\r\n").encode("utf-16"),
        OLD.encode("utf-16-be"),
        OLD.encode("cp1252"),
        NEW.replace("é", "e\u0301"),
        "\n" + OLD.replace("\n", " \n\n").rstrip(),
        re.sub(r"(?m)^(\d+ 2 2 [67] 1 \d+) (\d+) (\d+)$", r"\1 \3 \2", OLD),
        with_unused_node(OLD),
    ],
    ids=["crlf", "cr", "bom", "utf-16", "utf-16 unmarked", "cp1252", "nfd", "blanks", "clockwise", "unused node"],
)
def test_files_as_people_save_them(content, folder):
    assert content not in (OLD, NEW)
    assert figures(saved(folder, content, "mön maillage.MSH")) == pytest.approx(
        figures(DATA / "square-4.1-ascii.msh"), rel=1e-9
    )


CORNERS = ["0 0 0", "1 0 0", "0 1 0"]


@pytest.mark.quick
@both
@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "is empty"),
        ("solid cube\n", "not a Gmsh mesh"),
        (NEW[:700], "truncated"),
        ((DATA / "square-4.1-binary.msh").read_bytes()[:1500], "truncated"),
        (NEW.replace("4.1 0 8", "3 0 8"), "format 2.2 or 4.1"),
        (NEW.replace("4.1 0 8", "4 0 8"), "damaged"),
        ((DATA / "square-4.1-piece1.msh").read_bytes(), "lacks partition 2"),
        (OLD + OLD.replace("\n2 1 0 0\n", "\n2 2 0 0\n"), "node 2 is defined twice"),
        (OLD + OLD.replace('"lid"', '"top"'), "both 'lid' and 'top'"),
        (NEW + NEW.replace(" 1 3 2 3 -4", " 1 2 2 3 -4"), "in different groups"),
        ((DATA / "xz-plane.msh").read_bytes(), "y = constant.*into the x-y plane.*z into y"),
        (tiny(["0 0 0", "0 1 0", "0 0 1"], ["2 0 1 2 3"]), "x = constant.*into the x-y plane.*z into x"),
        (tiny(["0 0 0", "1 0 1", "0 1 0"], ["2 0 1 2 3"]), "tilted plane"),
        (tiny([*CORNERS, "0 0 0", "1 0 0"], ["2 0 1 2 3", "1 1 5 4 5"]), "merge duplicates"),
        (OLD.replace("0.49", "0,49"), "decimal comma"),
        ((DATA / "square-quadrilaterals.msh").read_bytes(), "quadrilaterals"),
        (tiny(CORNERS, ["1 0 1 2"]), "Physical Surface"),
        (tiny([*CORNERS, "1 1 1"], ["2 0 1 2 3", "2 0 2 3 4"]), "surface in 3D"),
        (tiny([*CORNERS, "0.5 0.5 0"], ["2 0 1 2 3", "2 0 2 3 4"]), r"degenerate cell.*\(0.5, 0.5\)"),
        (tiny(CORNERS, ["2 0 1 2 2"]), "degenerate"),
        (tiny(CORNERS, ["2 0 1 2 4"]), "node 4"),
        (tiny(["0 0 0", "1 0 0", "nan 1 0"], ["2 0 1 2 3"]), "not finite"),
        (tiny([*CORNERS, "1 1 0"], ["2 0 1 2 3", "1 1 5 1 4"]), "no cell's facet"),
        (tiny([*CORNERS, "1 1 0", "2 2 0"], ["2 0 1 2 3", "2 0 2 3 4", "2 0 2 3 5"]), "more than two cells"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and "$" not in value else "file",
)
def test_bad_files(content, cause, folder):
    with pytest.raises(fsa.InputError, match=cause):
        fsa.read_mesh(saved(folder, content))


@both
def test_missing_file(folder):
    with pytest.raises(fsa.InputError, match="No such file"):
        fsa.read_mesh(folder / "none.msh")


@pytest.mark.parametrize("name", [*FORMATS, "4.1-ascii", "1-ascii", "4.0-binary-untagged"])
def test_damage_is_refused_or_leaves_a_mesh(name):
    content, generator, refused = (DATA / f"square-{name}.msh").read_bytes(), random.Random(0), 0
    for end in range(0, len(content) - 2, 7):
        with pytest.raises(fsa.InputError):
            mesh_data(gmsh.parse(content[:end]))
    for _ in range(1500):
        at = generator.randrange(len(content))
        damaged = (
            content[:at]
            + generator.choice([b"", b"-", b"9", b" ", b"\xff", b"\0", b"1 "])
            + content[at + generator.choice([1, 1, 4]) :]
        )
        try:
            data = mesh_data(gmsh.parse(damaged))
        except fsa.InputError:
            refused += 1
        else:
            assert data.cells.max() < len(data.vertices) and np.isfinite(data.vertices).all()
    assert refused > 300
