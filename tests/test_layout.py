"""The layout that docs/contributing.md describes."""

import ast
import importlib.util
import re
from collections import Counter

import pytest
from helpers import ROOT

import firedrake_stokes_apost as fsa

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "firedrake_stokes_apost"
#: The table of stages, in its order. Each may import only from those before it.
STAGES = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE)
#: The modules at the top that every stage may use.
COMMON = ("display", "exceptions", "files", "settings", "warnings", "__version__")
MODULES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
#: The folders that may use what lies below Firedrake's interface: its kernels and meshes, and FIAT's elements.
LOW_LEVEL = ("backend", "elements")
INTERNAL_MODULES = ("pyop2", "pyop3", "tsfc", "finat", "FIAT", "loopy", "gem", "firedrake.")
INTERNAL_NAMES = {
    *"dof_dset cell_set node_set cell_node_map cell_node_list values_with_halo interior_facets exterior_facets".split(),
    *"cell_closure topology topology_dm topological finat_element fiat sfBC netgen_mesh netgen_flags".split(),
}


def imports(path, tree):
    """The full name of everything that a module imports, anywhere in it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), ".".join([PACKAGE.name, *path.parts[:-1]])
            )
            yield from (f"{home}:{alias.name}" for alias in node.names)


def own_imports(path, tree):
    found = (name.replace(":", ".").split(".") for name in imports(path, tree))
    return [parts[1:] for parts in found if parts[0] == PACKAGE.name]


def test_few_modules_lie_at_the_top_and_the_tests_mirror_the_folders():
    assert len(list(PACKAGE.glob("*.py"))) <= 10
    assert sorted(STAGES) == sorted({path.parts[0] for path in MODULES if len(path.parts) > 1})
    assert [stage for stage in STAGES if not any((ROOT / "tests" / stage).glob("test_*.py"))] == []


def test_every_stage_has_quick_tests():
    def has_some(stage):
        return any("pytest.mark.quick" in path.read_text() for path in (ROOT / "tests" / stage).glob("test_*.py"))

    assert [stage for stage in STAGES if not has_some(stage)] == []


def test_a_folder_shows_its_parts_at_a_glance():
    counts = Counter(path.parent for path in MODULES if path.stem != "__init__")
    assert {str(folder): count for folder, count in counts.items() if count > 15} == {}


def test_imports_between_folders_run_one_way():
    backwards = []
    for path, tree in MODULES.items():
        if path.parts[0] in STAGES or path.stem in COMMON:
            allowed = (*COMMON, *STAGES[: STAGES.index(path.parts[0]) + 1 if len(path.parts) > 1 else 0])
            backwards += [(str(path), name) for name in own_imports(path, tree) if name[0] not in allowed]
    assert backwards == []


def test_no_estimator_imports_another():
    kinds = {path.parts[1] for path in MODULES if path.parts[0] == "estimators" and len(path.parts) > 2}
    assert {"residual", "guaranteed"} <= kinds
    for path, tree in MODULES.items():
        if path.parts[0] == "estimators" and path.parts[1] in kinds:
            assert {name[1] for name in own_imports(path, tree) if name[0] == "estimators"} <= {path.parts[1]}, path


def test_only_the_lowest_folders_reach_below_firedrakes_interface():
    for path, tree in MODULES.items():
        if path.parts[0] not in LOW_LEVEL:
            modules = {name.partition(":")[0] for name in imports(path, tree)} - {"firedrake.petsc"}
            assert [name for name in modules if name.startswith(INTERNAL_MODULES)] == [], path
            words = {getattr(node, "attr", None) for node in ast.walk(tree)}
            words |= {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
            assert words & INTERNAL_NAMES == set(), path


def test_a_private_name_stays_in_its_folder():
    defined = {}
    for path, tree in MODULES.items():
        for node in ast.walk(tree):
            stored = isinstance(getattr(node, "ctx", None), ast.Store)
            name = getattr(node, "attr", getattr(node, "id", None)) if stored else getattr(node, "name", None)
            defined.setdefault(path.parent, set()).add(None if isinstance(node, ast.alias) else name)
    for path, tree in MODULES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
        own = defined[path.parent] | (defined[path.parent.parent] if len(path.parts) > 2 else set())
        private = {name for name in used if re.match("_[a-z]", name)} - own - {"_replace", "_viscosity"}
        assert path.parts[0] in LOW_LEVEL or private == set(), path
        assert [name for name in own_imports(path, tree) if re.match("_[a-zA-Z]", name[-1])] == [], path


def test_the_names_that_editors_see_are_those_that_load():
    (block,) = (
        node for node in MODULES[PACKAGE.joinpath("__init__.py").relative_to(PACKAGE)].body if isinstance(node, ast.If)
    )
    typed = {alias.name: node.module or alias.name for node in block.body for alias in node.names}
    assert typed == fsa._HOMES and sorted(typed) == fsa.__all__ == dir(fsa)
    assert all(getattr(fsa, name) is not None for name in fsa.__all__)
    with pytest.raises(AttributeError, match="sovle"):
        fsa.sovle  # noqa: B018
