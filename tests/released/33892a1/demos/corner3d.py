"""A singular corner in 3D, with the adaptive loop written out.

In the unit cube, the pressure grows like r^(−4/5) towards the origin. The velocity is given on the
boundary, and f is a gradient, so curl f = 0. Adaptive refinement gives an error like dofs^(−p/3).
"""

from pathlib import Path

from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa
import manufactured


def main(max_dofs: int = 60_000, folder: Path = Path("results/corner3d")) -> list[tuple[int, float, float]]:
    exact = manufactured.get("corner3d")
    problem, mesh = fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact)

    # This is what fsa.adapt does.
    rows = []
    while True:
        solution = fsa.solve(problem, mesh, degree=1)
        estimate = fsa.estimate(solution)
        rows.append((solution.dofs, estimate.total, fsa.errors(solution).energy))
        PETSc.Sys.Print("{:7d} dofs   eta {:.3e}   error {:.3e}".format(*rows[-1]))
        if solution.dofs >= max_dofs:
            break
        mesh = fsa.refine(mesh, fsa.mark(estimate, theta=0.2))

    # The section goes through the smallest cell, and so shows the grading towards the corner.
    fsa.plot.save(fsa.plot.cut(estimate), folder / "section.png")
    PETSc.Sys.Print(f"The picture is in {folder}")
    return rows


if __name__ == "__main__":
    main()
