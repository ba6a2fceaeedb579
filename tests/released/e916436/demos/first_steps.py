"""First steps: a fluid in a box, heavier on one side.

In the unit square, with no slip on the walls,

    −μΔu + ∇P = (0, x),    div u = 0.

No formula gives this flow, so the estimate η is the only word on its error.
"""

from pathlib import Path

from firedrake import UnitSquareMesh
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa


def main(cells: int = 16, folder: Path = Path("results/first-steps")) -> tuple[float, float]:
    # The problem holds the equations and no mesh. Boundaries with no condition are no-slip walls.
    problem = fsa.StokesProblem(viscosity=1.0, force=(0, "x"))

    # The velocity is exactly divergence-free, and its error falls like h².
    solution = fsa.solve(problem, UnitSquareMesh(cells, cells), degree=2)
    estimate = fsa.estimate(solution)
    rising = fsa.point_values(solution, [(0.8, 0.5)]).velocity[0, 1]
    PETSc.Sys.Print(f"{solution.dofs} dofs, eta = {estimate.total:.3e}, upward speed at (0.8, 0.5) = {rising:.6f}")

    # One eddy turns anticlockwise. The indicators show where the error is.
    fsa.plot.save(fsa.plot.streamlines(solution), folder / "streamlines.png")
    fsa.plot.save(fsa.plot.mesh(estimate), folder / "indicators.png")
    fsa.write_vtk(folder / "flow.pvd", solution, estimate)
    PETSc.Sys.Print(f"Pictures and ParaView files are in {folder}")
    return estimate.total, float(fsa.stream_function(solution).dat.data_ro.max())


if __name__ == "__main__":
    main()
