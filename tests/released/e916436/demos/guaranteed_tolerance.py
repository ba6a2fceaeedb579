"""Ask for a tolerance, and get it.

The paper's η is the error times an unknown factor. The guaranteed bound has no unknown constant:

    μ^½ ‖∇_h(u − u_h)‖ ≤ η.

So once η is below the tolerance, the error is too. The L-shape's exact solution lets us watch that.
"""

from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa
import manufactured


def main(tolerance: float = 1e-4, degree: int = 3) -> tuple[float, float]:
    exact = manufactured.get("lshape")
    problem, mesh = fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact)
    history = fsa.adapt(problem, mesh, degree, estimator="guaranteed", tolerance=tolerance)

    bound, error = history.estimate, fsa.errors(history.solution).gradient
    PETSc.Sys.Print(
        f"error {error:.3e} <= bound {bound.total:.3e} <= tolerance {tolerance:g}; guaranteed: {bound.guaranteed}"
    )
    return error, bound.total


if __name__ == "__main__":
    main()
