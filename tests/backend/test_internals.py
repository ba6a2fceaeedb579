"""The ways through Firedrake's public interface, which a release without PyOP2 would take, give the same results."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, both, problem_of, ring

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.backend import internals, spaces, versions
from firedrake_stokes_apost.cli import main
from firedrake_stokes_apost.linalg import compiled
from firedrake_stokes_apost.parallel.distributed import components, global_range

#: Every internal that has a way round it.
INTERNALS = {
    *("cell_set.size", "dof_dset.size", "dof_dset.lgmap.block_indices", "load", "_cache"),
    *("finat_element.complex", "finat_element.complex.is_macrocell"),
    *("make_unoverlapped_dm", "_distribution_parameters", "_adaptive_parent"),
}


def figures():
    """Each solver, adaptive refinement with rebalancing, the bound, a split mesh, the forces, and curved cells."""
    compiled._library.cache_clear()
    lshape, cube = problem_of("lshape"), problem_of("burstedde")
    history = fsa.adapt(lshape, fsa.initial_mesh(lshape.exact), estimator="guaranteed", max_iterations=5, verbose=False)
    found = [record.estimate for record in history.records] + [record.error for record in history.records]
    split = fsa.Solution.from_velocity(lshape, fsa.reconstruct(history.solution))
    found += [fsa.estimate(split).total, *fsa.boundary_force(history.solution, "walls")]
    for solver in ("direct", "multigrid"):
        solution = fsa.solve(cube, fsa.refine(fd.UnitCubeMesh(1, 1, 2)), 1, solver=solver)
        found += vars(fsa.errors(solution)).values()
    found.append(fsa.estimate(fsa.solve(fsa.StokesProblem(force=("-y", "x")), ring(24))).total)
    return found + [fd.assemble(1 * fd.ds(1, domain=fsa.read_mesh(ROOT / "examples" / "duct.msh")))]


@both
def test_results_are_the_same_without_any_internal(monkeypatch):
    expected, asked = figures(), set()
    monkeypatch.setattr(internals, "find", lambda owner, path: asked.add(path))
    assert figures() == pytest.approx(expected, rel=1e-8)
    assert asked == INTERNALS


def test_this_firedrake_has_them_all(monkeypatch):
    """Otherwise a typing error would silently take the slow way."""
    find, found = internals.find, set()
    monkeypatch.setattr(
        internals,
        "find",
        lambda owner, path: (found.add(path), value)[1] if (value := find(owner, path)) is not None else None,
    )
    figures()
    assert found == INTERNALS
    assert find("pyop2.no_such_module", "Mat") is find("firedrake", "no.such.name") is None


@pytest.mark.quick
@both
def test_arrays_of_a_space_are_the_same_either_way(monkeypatch):
    mesh = fd.UnitSquareMesh(3, 3)
    kinds = [
        fd.VectorFunctionSpace(mesh, "CG", 2),
        fd.TensorFunctionSpace(mesh, "HDiv Trace", 1),
        fd.FunctionSpace(mesh, "RT", 2),
    ]
    macros = [fd.FunctionSpace(mesh, "CG", 2, variant=v) for v in ("alfeld", "iso", "equispaced")] + [
        fd.FunctionSpace(mesh, "HCT", 3)
    ]
    expected = [spaces.cell_nodes(space).indices for space in kinds]
    monkeypatch.setattr(internals, "find", lambda owner, path: None)
    assert all((spaces.cell_nodes(space).indices == nodes).all() for space, nodes in zip(kinds, expected, strict=True))
    assert list(map(spaces.is_macro, macros)) == [True, True, False, True]
    assert list(map(spaces.is_alfeld, [*macros[:3], fd.FunctionSpace(mesh, "GN", 1)])) == [True, False, False, True]


@pytest.mark.parallel(2)
def test_a_mesh_without_overlap_is_refused():
    mesh = fd.UnitSquareMesh(4, 4, distribution_parameters={"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)})
    with pytest.raises(fsa.InputError, match="without overlap"):
        fsa.solve(fsa.StokesProblem(), mesh)


@pytest.mark.quick
def test_an_old_firedrake_is_named(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: "2025.10.2")
    with pytest.raises(ImportError, match="this Python has 2025.10.2"):
        versions.require_firedrake()


@pytest.mark.quick
@pytest.mark.parametrize("version, count", [("2026.10.7", 0), ("2027.4.0.dev0", 1)])
def test_an_untested_firedrake_gets_one_warning(version, count, monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda name: version)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert all(callable(fsa.__getattr__(name)) for name in ("solve", "estimate", "adapt"))
    assert [f"({version}) is untested" in str(warning.message) for warning in caught] == [True] * count


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(scalar, monkeypatch, capfd):
    monkeypatch.setattr("petsc4py.PETSc.ScalarType", scalar)
    with pytest.raises(ImportError, match=f"real numbers in double precision.*{scalar.__name__}"):
        fsa.__getattr__("solve")
    assert main(["adapt", "smooth"]) == 1 and capfd.readouterr().err.count("double precision") == 1


@pytest.mark.quick
@both
@pytest.mark.parametrize("seed", range(5))
def test_distributed_components_match_a_serial_search(seed):
    comm, links = fd.COMM_WORLD, np.random.default_rng(seed).integers(0, 60, (45, 2))
    expected = np.arange(60)
    for _ in range(60):
        for a, b in links:
            expected[[a, b]] = expected[[a, b]].min()
    size = 60 // comm.size
    assert (components(comm, size, links[comm.rank :: comm.size]) == expected[global_range(comm, size)]).all()
