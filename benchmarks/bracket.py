"""Prints the guaranteed bounds over the true error, or over each other where that is not known."""

import warnings

import firedrake as fd

import firedrake_stokes_apost as fsa
import manufactured
from manufactured import ExactSolution

SLIP = dict.fromkeys((1, 2, 3, 4), fsa.FreeSlip())


def show(title: str, problem: fsa.StokesProblem, n: int, degrees: tuple[int, ...], d: int = 2) -> None:
    figures = []
    for degree in degrees:
        solution = fsa.solve(problem, fd.UnitSquareMesh(n, n) if d == 2 else fd.UnitCubeMesh(n, n, n), degree)
        bound = fsa.estimate(solution, "guaranteed")
        assert bound.guaranteed and bound.lower is not None
        error = None if problem.exact is None else fsa.errors(solution).gradient
        both = f"{bound.lower / error:.2f} to {bound.total / error:.2f}, " if error else ""
        figures.append(f"p = {degree}: {both}ratio {bound.total / bound.lower if bound.lower else float('inf'):.3g}")
    print(f"{title}, {n}^{d}", *figures, sep="; ", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", fsa.StokesWarning)
    exactly = fsa.StokesProblem.from_exact
    smooth, smooth3d = map(manufactured.get, ("smooth", "smooth3d"))
    show("smooth", exactly(smooth), 16, (1, 2, 3, 4))
    symmetric = ExactSolution(smooth.velocity, smooth.pressure, stress="symmetric")
    show("smooth, with a Traction", exactly(symmetric, traction=[4]), 16, (1, 2, 3, 4))
    show("solkz", exactly(manufactured.get("solkz"), slip=list(SLIP)), 16, (1, 2, 3, 4))
    for contrast in (1e3, 1e6, 1e8):
        solcx = exactly(manufactured.get("solcx", contrast=contrast), slip=list(SLIP))
        show(f"solcx at {contrast:g}", solcx, 16, (1, 2, 3, 4))
        show("  cut by its jump", solcx, 15, (1, 2, 3, 4))
    block = "max(abs(x - 1/2), abs(y - 5/8)) < 1/8"
    for contrast in (1e-8, 1e8):
        fields = f"conditional({block}, {contrast}, 1)", (0, f"conditional({block}, -1.01, -1)")
        show(f"a block at {contrast:g}", fsa.StokesProblem(*fields, SLIP | {4: fsa.Traction()}), 16, (1, 2, 3, 4))
    squares = "(x - 1/2)*(y - 1/2) > 0 and abs(x - 1/2) < 1/4 and abs(y - 1/2) < 1/4"
    for contrast in (1e2, 1e4):
        fields = f"conditional({squares}, {contrast}, 1)", (0, "conditional(x < 1/2, 1, -1)")
        show(f"a checkerboard at {contrast:g}", fsa.StokesProblem(*fields), 16, (1, 2, 3, 4))
    show("smooth3d", exactly(smooth3d), 8, (1, 2), 3)
    symmetric = ExactSolution(smooth3d.velocity, smooth3d.pressure, stress="symmetric")
    show("smooth3d, with a Traction", exactly(symmetric, traction=[6]), 8, (1, 2), 3)
    show("smooth3d, with the viscosity exp(4 z)", exactly(symmetric.with_viscosity("exp(4*z)")), 8, (1, 2), 3)


if __name__ == "__main__":
    main()
