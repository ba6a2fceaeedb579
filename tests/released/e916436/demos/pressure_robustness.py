"""Pressure robustness: a large pressure changes neither the velocity's error nor its estimate.

Fix u and P, and set f = −μΔu + ∇P. As μ falls, f becomes nearly a gradient. Test functions with
div v = 0 have (∇P, v) = 0, so the scheme's velocity stays the same. The robust estimator sees f
only through curl f, and stays the same too. The classical one uses f + μΔu_h − ∇P_h, and grows like 1/μ.
"""

from pathlib import Path

from firedrake import UnitSquareMesh
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa


def main(cells: int = 16, folder: Path = Path("results/pressure-robustness")) -> list[fsa.Study]:
    mesh, viscosities = UnitSquareMesh(cells, cells), [1e2, 1, 1e-2, 1e-4, 1e-6]
    studies, ax = [], None
    for estimator in ("pressure-robust", "classical"):
        studies.append(fsa.viscosity_study("smooth", viscosities, mesh=mesh, estimator=estimator))
        PETSc.Sys.Print(studies[-1], "\n")
        ax = fsa.plot.convergence(studies[-1], ax, label=estimator)

    # Over √μ, the error and the robust η are level lines.
    fsa.plot.save(ax, folder / "sweep.png")
    PETSc.Sys.Print(f"The picture is in {folder}")
    return studies


if __name__ == "__main__":
    main()
