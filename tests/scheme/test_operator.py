"""The operator is written once: its fast path agrees with the form, and a new term reaches every solver."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from helpers import both, distorted, norm

import firedrake_stokes_apost as fsa
from firedrake_stokes_apost.parallel.distributed import Gather
from firedrake_stokes_apost.scheme import operator
from firedrake_stokes_apost.scheme.arrays.matrix import hybrid_blocks
from firedrake_stokes_apost.scheme.arrays.operator import basis
from firedrake_stokes_apost.scheme.discretisation import Discretisation
from firedrake_stokes_apost.scheme.system import System
from firedrake_stokes_apost.solvers.direct.hybrid import _with_lambda
from firedrake_stokes_apost.solvers.matrix import Unknowns, assemble_matrix
from manufactured import ExactSolution


@pytest.mark.quick
@both
@pytest.mark.parametrize("d, degree, family", [(2, 2, "RT"), (2, 3, "BDM"), (3, 1, "RT")])
def test_the_fast_path_is_the_form(d, degree, family, monkeypatch):
    mesh = distorted(fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(2, 2, 2), 0.05)
    boundary = {1: fsa.Velocity(("y^5", "x + y", "y*z")[:d]), 2: fsa.Traction(), 3: fsa.FreeSlip()}
    system = System.of(Discretisation.of(fsa.StokesProblem(boundary=boundary), mesh, degree), family, None)
    velocity = np.random.default_rng(mesh.comm.rank).standard_normal(system.walls.dofs.shape)
    fast = [system.action(velocity, element) for element in (system.element, system.family)]
    assert system.is_on_arrays
    monkeypatch.setattr(operator.Operator, "is_on_arrays", False)
    for expected, element in zip(fast, (system.element, system.family), strict=True):
        assert abs(system.action(velocity, element) - expected).max() < 1e-13 * abs(expected).max()


def dense(matrix):
    """A PETSc matrix, whole on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    own = scipy.sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))
    return np.vstack(matrix.comm.tompi4py().allgather(own.toarray()))


class Forms:
    """A system with a wall, an outlet and a slip wall; and its matrix by Firedrake, with every dof free."""

    def __init__(self, d, degree, is_stream):
        mesh = distorted(fd.UnitSquareMesh(3, 3) if d == 2 else fd.UnitCubeMesh(2, 2, 1), 0.05)
        problem = fsa.StokesProblem(boundary={2: fsa.Traction(), 3: fsa.FreeSlip()})
        self.system = System.of(Discretisation.of(problem, mesh, degree), "BDM", None)
        spaces = self.system.discrete.spaces
        self.element = spaces.element("CG", degree + 1) if is_stream else self.system.element
        self.nodes = spaces.nodes(self.element)
        self.unknowns = Unknowns.of(mesh.comm, np.ones(self.nodes.size, bool))
        self.gamma = 0 if is_stream else 7
        u, v = fd.TrialFunction(spaces.space(self.element)), fd.TestFunction(spaces.space(self.element))
        self.u, self.v = (fd.curl(u), fd.curl(v)) if is_stream else (u, v)
        form = self.system.operator.form(self.u, self.v)
        if not is_stream:
            form += self.gamma * fd.div(u) * fd.div(v) * fd.dx
        self.matrix = dense(fd.assemble(form).petscmat)


each_element = pytest.mark.parametrize("d, degree, is_stream", [(2, 2, False), (2, 2, True), (3, 2, False)])


@both
@each_element
def test_the_action_that_the_hybrid_solver_iterates_on_is_the_form(d, degree, is_stream):
    forms = Forms(d, degree, is_stream)
    vector = np.random.default_rng(0).standard_normal(len(forms.matrix))
    tables = basis(forms.element, degree)
    in_cells = forms.system.operator.on_arrays.apply(vector[forms.nodes.indices], tables, tables, gamma=forms.gamma)
    found = np.concatenate(forms.nodes.comm.allgather(forms.nodes.add(in_cells)))
    assert abs(found - forms.matrix @ vector).max() < 1e-13 * abs(forms.matrix @ vector).max()


@both
@each_element
def test_the_matrix_from_arrays_is_the_form(d, degree, is_stream):
    forms = Forms(d, degree, is_stream)
    matrix = assemble_matrix(forms.system, pytest.fail, forms.element, forms.unknowns, False, forms.gamma)
    assert abs(dense(matrix) - forms.matrix).max() < 1e-13 * abs(forms.matrix).max()


@both
@each_element
def test_the_hybrid_blocks_without_lambda_are_the_form_less_the_jump_of_the_shear(d, degree, is_stream):
    """Eliminating λ must leave a(u, v) − Σ_F (T[∂u/∂n], T[∂v/∂n])_F/(4σ), whatever the basis of λ is."""
    forms = Forms(d, degree, is_stream)
    discrete, comm = forms.system.discrete, forms.nodes.comm
    n = fd.FacetNormal(discrete.mesh)
    tangential = fd.Identity(d) - fd.outer(n("+"), n("+"))
    of_u, of_v = (tangential * fd.jump(fd.grad(field), n) for field in (forms.u, forms.v))
    shear = fd.inner(of_u, of_v) / (4 * forms.system.operator.sigma("+")) * fd.dS(degree=2 * degree)
    expected = forms.matrix - dense(fd.assemble(shear).petscmat)

    numbers = forms.nodes.indices
    in_cells, size = _with_lambda(discrete, Gather(comm, forms.nodes.size, numbers.ravel()), numbers >= 0)
    hybrid = np.zeros((comm.allreduce(size) + 1,) * 2)  # the last row and column take the λ that walls lack
    for cells, blocks in hybrid_blocks(forms.system.operator.on_arrays, forms.element, forms.gamma):
        np.add.at(hybrid, (in_cells[cells, :, None], in_cells[cells, None]), blocks)
    hybrid = comm.allreduce(hybrid)[:-1, :-1]
    is_dof = np.concatenate(comm.allgather(np.arange(size) < forms.nodes.size))
    of_dofs, of_lambda = hybrid[is_dof], hybrid[~is_dof]
    found = of_dofs[:, is_dof] - of_dofs[:, ~is_dof] @ np.linalg.solve(of_lambda[:, ~is_dof], of_lambda[:, is_dof])
    assert abs(found - expected).max() < 1e-13 * abs(expected).max()


@both
@pytest.mark.parametrize("solver, traction", [("direct", ()), ("multigrid", (2,))])
def test_a_new_term_is_one_edit(solver, traction):
    """With the drag 30 u this is Brinkman's equation. Its polynomial solution must come out exactly."""

    class Brinkman(fsa.Term):
        def strong_form(self, u, on):
            return on.coefficient(30) * u

    exact = ExactSolution(("x^2 + y^2", "-2*x*y"), "x*y")
    conditions = fsa.StokesProblem.from_exact(exact, traction=traction).boundary
    problem = fsa.StokesProblem(force=exact.force + 30 * exact.velocity, boundary=conditions, terms=[Brinkman()])
    solution = fsa.solve(problem, fsa.refine(fd.UnitSquareMesh(2, 2)), solver=solver)
    errors = fsa.errors(solution, exact)
    assert errors.gradient < 1e-11 * norm(fd.grad(solution.velocity), 2) and errors.pressure_l2 < 1e-9


def test_the_shear_on_a_wall_follows_the_operator(monkeypatch):
    """Each term twice is twice the viscosity, and so twice Couette's drag."""
    terms_of = operator.terms_of
    monkeypatch.setattr(operator, "terms_of", lambda discrete: 2 * terms_of(discrete))
    monkeypatch.setattr(operator.Operator, "is_on_arrays", False)
    couette = fsa.StokesProblem(3.0, boundary={"on_boundary": fsa.Velocity(("y", 0))})
    assert fsa.boundary_force(fsa.solve(couette, fd.UnitSquareMesh(2, 2)), 3) == pytest.approx((6, 0), abs=1e-10)
