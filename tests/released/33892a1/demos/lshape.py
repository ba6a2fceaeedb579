"""The L-shape: adaptivity wins back the rate that a corner takes away.

At the re-entrant corner, u behaves like r^λ and P like r^(λ−1), with λ = 0.544. Uniform refinement
then gives an error like dofs^(−λ/2) at any degree. Refining where η_K is large gives dofs^(−p/2).
"""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa


def main(max_dofs: int = 30_000, folder: Path = Path("results/lshape")) -> fsa.Study:
    # Each step solves, estimates, marks the fewest cells that hold 30% of η², and refines them.
    study = fsa.adaptive_study("lshape", degree=2, max_dofs=max_dofs, theta=0.3)
    PETSc.Sys.Print(study)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    fsa.plot.convergence(study, left)
    fsa.plot.mesh(study.solution, right)
    fsa.plot.save(figure, folder / "lshape.png")
    PETSc.Sys.Print(f"The picture is in {folder}")
    return study


if __name__ == "__main__":
    main()
