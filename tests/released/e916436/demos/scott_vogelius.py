"""Your own solver: Scott–Vogelius in plain Firedrake, adapted with this library's estimator.

On cells split at their centres, continuous quadratics and discontinuous linear pressures give an
exactly divergence-free velocity. The iterated penalty method finds it without a pressure space:

    (∇u, ∇v) + γ (div u, div v) = (f, v)/μ − (div w, div v),    then    w ← w + γ u.

The flow is driven round the L-shape's corner by f = (0, x). The optimal rate is 1/dofs.
"""

import firedrake as fd
from firedrake import div, dx, grad, inner
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa
import manufactured


def scott_vogelius(mesh: fd.MeshGeometry) -> fd.Function:
    space = fd.VectorFunctionSpace(mesh, "CG", 2, variant="alfeld")
    u, v, gamma = fd.TrialFunction(space), fd.TestFunction(space), 1e4
    velocity, w = fd.Function(space), fd.Function(space)
    a = (inner(grad(u), grad(v)) + gamma * div(u) * div(v)) * dx
    load = (fd.SpatialCoordinate(mesh)[0] * v[1] - div(w) * div(v)) * dx
    problem = fd.LinearVariationalProblem(
        a, load, velocity, fd.DirichletBC(space, 0, "on_boundary"), constant_jacobian=True
    )
    solver = fd.LinearVariationalSolver(problem)
    for _ in range(5):
        solver.solve()
        w += gamma * velocity
    return velocity


def main(max_dofs: int = 30_000) -> list[tuple[int, float, float]]:
    problem, mesh = fsa.StokesProblem(viscosity=1.0, force=(0, "x")), fsa.initial_mesh(manufactured.get("lshape"))
    rows = []
    while True:
        # A field that is not divergence-free, such as Taylor–Hood's, would be refused here.
        solution = fsa.Solution.from_velocity(problem, scott_vogelius(mesh))
        residual, guaranteed = fsa.estimate(solution), fsa.estimate(solution, "guaranteed")
        rows.append((solution.dofs, residual.total, guaranteed.total))
        PETSc.Sys.Print("{:7d} dofs   eta {:.3e}   the error is at most {:.3e}".format(*rows[-1]))
        if solution.dofs >= max_dofs:
            return rows
        mesh = fsa.refine(mesh, fsa.mark(guaranteed, theta=0.3))


if __name__ == "__main__":
    main()
