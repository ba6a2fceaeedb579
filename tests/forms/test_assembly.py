"""Forms on arrays, against Firedrake's kernels."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from helpers import both, ring

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.backend import kernels
from firedrake_stokes_apost.forms import assembly, integrals
from firedrake_stokes_apost.forms.assembly import Assembler, Part
from firedrake_stokes_apost.forms.graph import Unsupported
from firedrake_stokes_apost.forms.leaves import LocalMesh
from firedrake_stokes_apost.parallel.distributed import global_range


def distorted(mesh):
    x = mesh.coordinates.dat.data
    x += 0.08 * np.sin(3 * x[:, ::-1] + 1)
    return mesh


MESHES = {
    "triangles": lambda: distorted(fd.UnitSquareMesh(4, 3)),
    "tetrahedra": lambda: distorted(fd.UnitCubeMesh(2, 1, 2)),
    "curved": lambda: ring(8, 0.5, 1.0, order=3),
    "periodic": lambda: fd.PeriodicUnitSquareMesh(4, 3, direction="x"),
}


def on_arrays(form):
    local = LocalMesh(form.ufl_domain())
    is_curved = local.mesh.coordinates.ufl_element().degree() > 1
    return Assembler(form, local, [Part(local.entities, is_curved)], lambda: pytest.fail("it needed a kernel"))


def noise(space, seed=0):
    function = fd.Function(space)
    function.dat.data_wo[...] = np.random.default_rng(seed).uniform(0.5, 1, function.dat.data_ro.shape)
    return function


def assert_same(found, expected):
    size = fd.COMM_WORLD.allreduce(abs(expected).max(initial=0), max)
    assert size > 0 and abs(found - expected).max(initial=0) < 1e-11 * size


@pytest.mark.quick
@both
def test_every_function_and_its_derivatives(monkeypatch):
    monkeypatch.setattr(integrals, "_BATCH", 1)
    mesh = MESHES["triangles"]()
    x, y = fd.SpatialCoordinate(mesh)
    a = 0.2 + 0.3 * x * x + 0.1 * y * noise(fd.FunctionSpace(mesh, "CG", 2))
    names = "sqrt exp ln sin cos tan sinh cosh tanh asin acos atan erf".split()
    scalars = [getattr(ufl, name)(a) for name in names] + [ufl.bessel_J(1, a), ufl.bessel_Y(0, a), abs(a - 0.3) * a]
    scalars += [
        a**-3,
        a**5,
        a**0.7,
        a ** (2 + y),
        x / a,
        ufl.atan2(a, x - 0.4),
        ufl.max_value(a, x),
        ufl.min_value(a, x),
    ]
    scalars.append(ufl.conditional(ufl.And(ufl.lt(x, 0.5), ufl.Not(ufl.ge(y, 0.7))), a, a * a))
    columns = ufl.as_vector([each + each.dx(0) + each.dx(1).dx(0) for each in scalars])
    form = ufl.inner(columns, fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(scalars)))) * ufl.dx(
        degree=3
    )
    for found, expected in zip(on_arrays(form).vector().T, fd.assemble(form).dat.data_ro.T, strict=True):
        assert_same(found, expected)


@both
@pytest.mark.parametrize("name", MESHES)
def test_tensor_algebra_and_geometry(name):
    mesh = MESHES[name]()
    d = mesh.geometric_dimension
    x, n = fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    u = noise(fd.FunctionSpace(mesh, "RT", 2))
    matrix = noise(fd.TensorFunctionSpace(mesh, "DG", 1), 1) + 3 * ufl.Identity(d)
    trace = noise(fd.VectorFunctionSpace(mesh, "HDiv Trace", 1), 2)
    i, j = ufl.indices(2)
    curl = ufl.curl(u)
    scalars = [ufl.det(matrix).dx(0), ufl.inv(matrix)[0, 1], ufl.tr(ufl.cofac(matrix) * ufl.skew(matrix)), matrix[i, i]]
    scalars += [
        ufl.div(matrix * u),
        ufl.inner(curl, curl),
        ufl.nabla_div(ufl.outer(u, x))[0],
        (u[i] * x[j]).dx(i) * x[j],
    ]
    scalars += [
        ufl.dot(ufl.dot(matrix.T, ufl.nabla_grad(u)), fd.Constant(np.arange(d)))[1],
        ufl.dev(ufl.sym(matrix))[0, 0],
    ]
    scalars.append(fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(2.5) * x[0])
    if name != "curved":
        scalars += [fd.CellDiameter(mesh), fd.CellVolume(mesh)]
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(scalars) + 2))
    form = ufl.inner(ufl.as_vector([*scalars, 0, 0]), test) * ufl.dx(degree=2)
    form += (
        ufl.dot(trace + x, n) * (1 if name == "curved" else fd.FacetArea(mesh)) * test[len(scalars)] * ufl.ds(degree=4)
    )
    form += ufl.dot(ufl.jump(ufl.grad(u), n), trace("+")) * ufl.avg(test[len(scalars) + 1].dx(0)) * ufl.dS(degree=3)
    for found, expected in zip(on_arrays(form).vector().T, fd.assemble(form).dat.data_ro.T, strict=True):
        assert_same(found, expected)


@both
@pytest.mark.parametrize("name", MESHES)
def test_a_matrix_that_is_not_symmetric(name):
    mesh = MESHES[name]()
    space = fd.FunctionSpace(mesh, "BDM", 1)
    u, v, n = fd.TrialFunction(space), fd.TestFunction(space), fd.FacetNormal(mesh)
    weight = noise(fd.FunctionSpace(mesh, "DG", 1))
    form = weight * (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(u.dx(0), v)) * ufl.dx(degree=2)
    form += ufl.inner(ufl.avg(weight * ufl.grad(u)), 2 * ufl.avg(ufl.outer(v, n))) * ufl.dS(degree=2)
    form += ufl.dot(u, n) * v[0] * ufl.ds(degree=2)
    expected = fd.assemble(form).petscmat
    found = expected.duplicate()
    on_arrays(form).add_to(found, global_range(mesh.comm, found.getLocalSize()[0]))
    found.assemble()
    assert (found - expected).norm() < 1e-12 * expected.norm()


def test_what_a_conditional_leaves_out_may_be_nan():
    mesh = fd.UnitSquareMesh(2, 2)
    x, _ = fd.SpatialCoordinate(mesh)
    test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0))
    hidden = ufl.conditional(ufl.gt(x, 0.5), ufl.sqrt(x - 0.5) ** 2, 0).dx(0)
    found = on_arrays((hidden * test[0] + ufl.sqrt(-x) * test[1]) * ufl.dx(degree=2)).vector()
    assert found[:, 0].sum() == pytest.approx(0.5, rel=1e-14) and np.isnan(found[:, 1]).all()


@pytest.mark.quick
@both
def test_a_form_with_an_unknown_part_goes_to_the_kernels():
    mesh = fd.UnitSquareMesh(3, 3)
    local = LocalMesh(mesh)
    form = ufl.Circumradius(mesh) * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * ufl.dx(degree=0)
    found = Assembler(form, local, [Part(local.entities)], lambda: form).vector()
    assert found == pytest.approx(np.sqrt(2) / 6 / 18, rel=1e-13)


@both
def test_a_whole_solve_on_curved_cells_is_the_same_by_kernels(monkeypatch):
    """The kernels take every cell as curved, so the mesh has no straight one."""

    def figures():
        problem = fsa.StokesProblem("1 + x^2", ("y^2", "x"), {3: fsa.Traction(("-y", "x"))})
        solution = fsa.solve(problem, mesh, 1)
        return [fsa.estimate(solution).total, *fsa.boundary_force(solution, 1)]

    def refuse(*_):
        raise Unsupported("anything")

    def counted(form):
        forms.append(form)
        return kernels.assemble_by_kernels(form)

    flat = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(flat)
    moved = ufl.as_vector([x, y]) * (1 + 0.05 * (x * x + y * y))
    mesh = fd.Mesh(fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(moved))
    expected, forms = figures(), []
    monkeypatch.setattr(assembly, "_integrals", refuse)
    monkeypatch.setattr(assembly, "assemble_by_kernels", counted)
    assert figures() == pytest.approx(expected, rel=1e-9) and len(forms) > 5
