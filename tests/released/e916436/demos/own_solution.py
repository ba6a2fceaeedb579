"""Your own manufactured solution: from a formula to a table and a figure for a paper.

Any stream function ψ gives a divergence-free u = (∂ψ/∂y, −∂ψ/∂x). With any pressure P, SymPy derives
f = −μΔu + ∇P and its curl. The boundary data are the values of u. The error should fall like h^p.
"""

from pathlib import Path

from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa
import manufactured


def main(levels: int = 5, folder: Path = Path("results/own-solution")) -> fsa.Study:
    exact = manufactured.ExactSolution.from_stream_function("exp(x)*sin(pi*y)", "x^2*y", viscosity=1e-3)
    study = fsa.h_study(exact, degree=2, levels=levels)
    study.to_latex(folder / "table.tex")
    fsa.plot.save(fsa.plot.convergence(study), folder / "convergence.pdf")

    # In a test suite, this line checks the rate and the effectivity, and prints the table if they are off.
    fsa.assert_converges(study)
    PETSc.Sys.Print(f"{study}\nThe table and the figure are in {folder}")
    return study


if __name__ == "__main__":
    main()
