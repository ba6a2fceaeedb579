"""Your own solver: Taylor–Hood in plain Firedrake, verified, and set beside this library's scheme.

Both converge like h² at degree 2. But Taylor–Hood's test functions have a divergence, so the pressure
enters its velocity's error, divided by μ. As μ falls at a fixed flow, that error grows like 1/μ.
"""

from pathlib import Path
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
from firedrake import div, dx, grad, inner
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa


def taylor_hood(problem: fsa.StokesProblem, mesh: fd.MeshGeometry, degree: int) -> tuple[fd.Function, ...]:
    data = problem.on(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)
    u, p = fd.TrialFunctions(space)
    v, q = fd.TestFunctions(space)
    a = (data.viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    load = inner(data.force, v) * dx(degree=2 * degree + 4)
    walls = fd.DirichletBC(space.sub(0), data.wall_velocity, "on_boundary")
    constants = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    direct |= {"mat_mumps_icntl_24": "1", "mat_mumps_icntl_14": "500"}  # allow a null pivot, and room for pivoting
    w = fd.Function(space)
    fd.solve(a == load, w, bcs=walls, nullspace=constants, transpose_nullspace=constants, solver_parameters=direct)
    return w.subfunctions


def main(levels: int = 4, folder: Path = Path("results/own-solver")) -> tuple[fsa.Study, fsa.Study]:
    fsa.verify(taylor_hood, degree=2)

    # The guaranteed bound covers both. It follows the error, whether or not that grows with the pressure.
    settings: dict[str, Any] = {"solver": {"H(div) DG": "auto", "Taylor–Hood": taylor_hood}, "estimator": "guaranteed"}
    rates = fsa.h_study("smooth", degree=2, levels=levels, **settings)
    sweep = fsa.viscosity_study("smooth", [1, 1e-2, 1e-4, 1e-6], mesh=fd.UnitSquareMesh(16, 16), **settings)
    PETSc.Sys.Print(f"\n{rates}\n\n{sweep}\n")
    rates.to_latex(folder / "rates.tex")

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    fsa.plot.convergence(rates, left)
    fsa.plot.convergence(sweep, right)
    fsa.plot.save(right, folder / "own_solver.png")
    PETSc.Sys.Print(f"The table and the picture are in {folder}")
    return rates, sweep


if __name__ == "__main__":
    main()
