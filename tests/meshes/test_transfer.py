"""`transfer`, against fields that both meshes hold exactly."""

import firedrake as fd
import numpy as np
import pytest
from helpers import both, ring

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.backend.spaces import cell_dofs, function_of
from firedrake_stokes_apost.meshes.geometry import cell_vertices


def refined(mesh, axis):
    centres = cell_vertices(mesh).mean(axis=1)
    return fsa.refine(mesh, function_of(fd.FunctionSpace(mesh, "DG", 0), centres[:, axis] < 0.4))


def differ_by(first, second):
    return fd.COMM_WORLD.allreduce(abs(first.dat.data_ro - second.dat.data_ro).max(initial=0), max)


@pytest.mark.quick
@both
def test_a_jump_stays_sharp_on_a_finer_a_coarser_and_a_sibling_mesh():
    def layers(mesh):
        return function_of(
            fd.FunctionSpace(mesh, "DG", 0), 1 + 5.0 * (cell_vertices(mesh).mean(axis=1)[:, 0] < 0.5), "mu"
        )

    first = fd.UnitSquareMesh(4, 4)
    own = refined(refined(first, 0), 1)
    for mesh in (first, own, fsa.refine(own), refined(first, 1)):
        carried = fsa.transfer(layers(own), mesh)
        assert carried.name() == "mu" and differ_by(carried, layers(mesh)) < 1e-14


@both
@pytest.mark.parametrize("d", [2, 3])
def test_polynomials_in_a_mixed_space_in_si_units(d):
    def field(mesh):
        spaces = [fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "BDM", 1)]
        whole = fd.Function(fd.MixedFunctionSpace([*spaces, fd.FunctionSpace(mesh, "DG", 1, variant="equispaced")]))
        x = fd.SpatialCoordinate(mesh) / 1e-4
        for part, value in zip(whole.subfunctions, (x * x[0], x, x[1]), strict=True):
            part.interpolate(value)
        return whole

    def box(n):
        return fd.RectangleMesh(n, 3, 1e-4, 1e-7) if d == 2 else fd.BoxMesh(n, 2, 1, 1e-4, 1e-4, 1e-6)

    mesh = box(3)
    for found, expected in zip(fsa.transfer(field(box(2)), mesh).subfunctions, field(mesh).subfunctions, strict=True):
        assert differ_by(found, expected) <= 1e-11 * mesh.comm.allreduce(abs(expected.dat.data_ro).max(initial=0), max)


@both
def test_noise_comes_back_from_finer_curved_cells():
    mesh = ring(order=3)
    noise = fd.Function(fd.FunctionSpace(mesh, "DG", 2, variant="equispaced"))
    noise.dat.data_wo[:] = np.random.default_rng(0).normal(size=noise.dat.data_ro.shape)
    fine = fsa.transfer(noise, refined(fsa.refine(mesh), 0))
    assert differ_by(fsa.transfer(fine, mesh), noise) < 1e-9 and cell_dofs(fine).std() > 0.3


@both
def test_a_larger_mesh_and_a_function_on_facets_are_refused():
    mesh = fd.UnitSquareMesh(3, 3)
    with pytest.raises(fsa.InputError, match=r"the point \(1.01, 0\) of the new mesh lies outside"):
        fsa.transfer(fd.Function(fd.FunctionSpace(mesh, "CG", 1)), fd.RectangleMesh(3, 3, 1.01, 1))
    with pytest.raises(fsa.InputError, match="no polynomial"):
        fsa.transfer(fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)), fsa.refine(mesh))


@both
def test_a_velocity_is_refused_once_its_mesh_has_moved():
    mesh = fd.UnitSquareMesh(3, 3)
    solution = fsa.solve(fsa.StokesProblem(force=("y", 0)), mesh)
    mesh.coordinates.dat.data[:, 0] *= 2
    with pytest.raises(fsa.InputError, match="the mesh was moved after the solve"):
        fsa.transfer(solution.velocity, fd.RectangleMesh(4, 4, 2, 1))


def test_an_element_without_interpolation_is_refused():
    mesh = fd.UnitSquareMesh(2, 2)
    element = fd.FiniteElement("CG", mesh.ufl_cell(), 1) + fd.FiniteElement("B", mesh.ufl_cell(), 3)
    with pytest.raises(fsa.InputError, match="transfer it in DG"):
        fsa.transfer(fd.Function(fd.FunctionSpace(mesh, element)), fsa.refine(mesh))
