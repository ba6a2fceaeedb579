import random
import re

import firedrake as fd
import numpy as np
import pytest
from helpers import DATA, ROOT, both

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.meshes import gmsh
from firedrake_stokes_apost.meshes.reading import mesh_data

OLD, NEW = ((DATA / f"square-{version}-ascii.msh").read_text(encoding="utf-8") for version in ("2.2", "4.1"))
FLOW = fsa.StokesProblem(
    force=(0, "x"), boundary={"entrée gauche": fsa.Velocity(("y*(1 - y)", 0)), "outlet": fsa.Traction()}
)


def figures(path):
    solution = fsa.solve(FLOW, fsa.read_mesh(path))
    return [solution.dofs, fsa.estimate(solution).total, *fsa.boundary_force(solution, "lid")]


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


@both
@pytest.mark.parametrize("name", ["2.2-ascii", "2.2-binary", "4.1-binary"])
def test_all_formats_give_the_same_flow(name):
    assert figures(DATA / f"square-{name}.msh") == pytest.approx(figures(DATA / "square-4.1-ascii.msh"), rel=1e-9)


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
def test_second_order_is_read_by_its_corners():
    with pytest.warns(fsa.StokesWarning, match="only their corners"):
        assert figures(DATA / "square-order2.msh") == pytest.approx(figures(DATA / "square-4.1-ascii.msh"), rel=1e-9)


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


@both
@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "is empty"),
        ("solid cube\n", "not a Gmsh mesh"),
        (NEW[:700], "truncated"),
        ((DATA / "square-4.1-binary.msh").read_bytes()[:1500], "truncated"),
        (NEW.replace("4.1 0 8", "4 0 8"), "format 2.2 or 4.1"),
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


@pytest.mark.parametrize("name", ["2.2-ascii", "2.2-binary", "4.1-ascii", "4.1-binary"])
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
