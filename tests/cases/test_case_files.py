"""The case reader, which needs no solve."""

import json
import random

import pytest
import sympy as sp

from firedrake_stokes_apost import InputError
from firedrake_stokes_apost.cases.casefile import read_case

pytestmark = pytest.mark.quick

x, y = sp.symbols("x y")
CASE = """\
# Écoulement
mesh = "données/mön maillage.MSH"
viscosity = "2*nu"
force = [0, "x^2"]
degree = 3
[constants]
nu = 0.25
U = "4*nu"
[boundary."entrée"]
velocity = ["U*y", 0]
[boundary.2]
slip = true
[stop]
max_dofs = 1e4
"""


def read(folder, content):
    (folder / "case.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_case(folder / "case.toml")


@pytest.mark.parametrize(
    "content",
    [
        CASE,
        CASE.replace("\n", "\r\n").encode("utf-8-sig"),
        CASE.replace("\n", "\r"),
        CASE.encode("utf-16"),
        CASE.encode("utf-16-le"),
        CASE.encode("cp1252"),
        CASE.replace("é", "e\u0301"),
        CASE.replace('"données/mön maillage.MSH"', r"'données\mön maillage.MSH'"),
    ],
    ids=["plain", "bom and crlf", "cr", "utf-16", "utf-16 unmarked", "cp1252", "nfd", "backslash"],
)
def test_files_as_people_save_them(content, tmp_path):
    case = read(tmp_path, content)
    assert case.mesh == tmp_path / "données" / "mön maillage.MSH" and case.folder == tmp_path / "case-results"
    assert (case.viscosity, case.force, case.method["degree"], case.stop) == (0.5, (0, x**2), 3, {"max_dofs": 10000})
    assert case.boundary == {"entrée": ("velocity", (y, 0)), "2": ("slip", None)}


def test_the_code_page_is_the_one_that_finds_the_mesh(tmp_path):
    (tmp_path / "сетка.msh").touch()
    case = read(tmp_path, 'mesh = "сетка.msh"\nviscosity = 1'.encode("cp1251"))
    assert case.mesh.name == "сетка.msh" and "cp1251" in case.warnings[0]


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("viscosity =", "viscocity =", "unknown key 'viscocity'. Did you mean 'viscosity'"),
        ("max_dofs", "maxdofs", r"in \[stop\]. Did you mean 'max_dofs'"),
        ("[stop]", "[stopp]", "Did you mean 'stop'"),
        ("velocity =", "velocty =", "Did you mean 'velocity'"),
        ("degree = 3", "tolerance = 1", r"belongs under \[stop\]"),
        ("max_dofs = 1e4", "theta = 0.5", "belongs at the top"),
        ("degree = 3\n[constants]", "[constants]\ndegree = 3", "belongs at the top"),
        ("degree = 3\n[constants]", "[constants]\ntheta = 0.5", "belongs at the top"),
        ("nu = 0.25", "nu = 0.25\nviscosity = 3", "belongs at the top"),
        ("nu = 0.25", "nu = 0.25\ndegre = 3", "Is it 'degree'"),
        ('viscosity = "2*nu"', "", "'viscosity' is missing"),
        ('"2*nu"', "1,5", "decimal comma"),
        ('"2*nu"', '"1,5*nu"', "decimal comma"),
        ("1e4", '"x"', "must be a constant"),
        ('"2*nu"', '"mu*x"', "in terms of mu"),
        ('"2*nu"', "{ rock = -1 }", r"rock in \[viscosity\]: the viscosity must be a positive"),
        ('viscosity = "2*nu"', "[viscosity]", r"force in \[viscosity\].*belongs at the top"),
        ("degree = 3", 'stress = "symetric"', "Did you mean 'symmetric'"),
        ("degree = 3", "periodic = 1", "true or false"),
        ('"2*nu"', "nan", "positive, finite"),
        ('"x^2"', '"9**9**9"', "force: .*too large"),
        ('"x^2"', '"t"', "unknown symbol 't'"),
        ('"x^2"', "x^2", "in quotes"),
        ('"x^2"', "“x”", "straight quotes"),
        ("degree = 3", "degree = 300", "from 1 to 16"),
        ("degree = 3", "format = 2", "format 2"),
        ("degree = 3", 'estimator = "guarantied"', "Did you mean 'guaranteed'"),
        ("slip = true", "slip = false", "exactly one"),
        ("slip = true", "slip = true\ntraction = [0, 0]", "exactly one"),
        ('"entrée"', "entrée", "name with spaces or accents"),
        ("données/", "new\\table", "backslash"),
        ("nu = 0.25", "nu = 0.25\nx = 1", "cannot name a constant"),
    ],
)
def test_mistakes_are_named(old, new, cause, tmp_path):
    assert old in CASE
    with pytest.raises(InputError, match=cause):
        read(tmp_path, CASE.replace(old, new))


def test_random_cases_read_back(tmp_path):
    generator = random.Random(0)
    for _ in range(50):
        name = "".join(generator.choices("abé \"'.#=[]\\ß中", k=5))
        a, mu, degree = generator.uniform(-9, 9), 10 ** generator.uniform(-20, 20), generator.randint(1, 8)
        top = ['mesh = "m.msh"', f"viscosity = {mu!r}", f"degree={degree}  # = 1"]
        tables = [
            f"[constants]\na = {a!r}",
            f'[boundary.{json.dumps(name, ensure_ascii=False)}]\ntraction = ["a*x", {a!r}]',
        ]
        text = "\n".join(generator.sample(top, 3) + generator.sample(tables, 2)).replace(
            "\n", generator.choice(["\n", "\r\n"])
        )
        case = read(tmp_path, text.encode(generator.choice(["utf-8", "utf-8-sig", "utf-16"])))
        kind, (first, second) = case.boundary[name]
        assert (case.viscosity, case.method["degree"], kind, float(first / x), float(second)) == (
            mu,
            degree,
            "traction",
            a,
            a,
        )


def test_random_values_and_damage_never_give_a_traceback(tmp_path):
    generator, lines, refused = random.Random(1), (CASE + '[output]\npoints = [[0, 0]]\nfolder = "f"').splitlines(), 0
    values = [
        "true",
        "-1",
        "0",
        "inf",
        "1e400",
        "9" * 400,
        '""',
        '"~nobody-here/x"',
        "[]",
        "[[]]",
        "[1, [2]]",
        "{}",
        "{a = 1}",
        "1979-05-27",
        '[["x"]]',
    ]
    for _ in range(600):
        changed, at = list(lines), generator.randrange(len(lines))
        key = generator.choice(
            [lines[at].partition("=")[0], "family", "penalty", "stop", "boundary", "output", "constants"]
        )
        changed[at] = generator.choice(
            [f"{key} = {generator.choice(values)}", lines[at][: generator.randrange(20)], ""]
        )
        try:
            assert read(tmp_path, "\n".join(changed)).viscosity > 0
        except InputError as error:
            assert "case.toml" in str(error)
            refused += 1
    assert 200 < refused < 600
