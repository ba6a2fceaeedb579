"""With degree="auto", the error at the L-shape's corner falls exponentially in the cube root of the dofs.

Each step grades the mesh by many levels towards the corner, and raises the degree for the smooth rest.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from firedrake.petsc import PETSc

import firedrake_stokes_apost as fsa
import manufactured


def main(
    digits: int = 6, max_dofs: int = 100_000, folder: Path = Path("results/exponential")
) -> dict[str, list[fsa.Record]]:
    exact = manufactured.get("lshape")
    problem, mesh = fsa.StokesProblem.from_exact(exact), fsa.initial_mesh(exact)
    curves = {f"p = {p}": list(fsa.adapt(problem, mesh, p, max_dofs=max_dofs).records) for p in (2, 3, 4)}
    runs = [fsa.adapt(problem, mesh, "auto", relative_tolerance=10.0**-k) for k in range(1, digits + 1)]
    curves["auto"] = [run.records[-1] for run in runs]

    figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    for label, rows in curves.items():
        points = [(row.dofs ** (1 / 3), (row.error or 0) / (row.energy_norm or 1)) for row in rows]
        ax.semilogy(*zip(*points, strict=True), "o-", markersize=5 if label == "auto" else 2, label=label)
    for row, point in zip(rows, points, strict=True):
        ax.annotate(f"p = {row.degree}", point, (-5, -10), textcoords="offset points", ha="right", fontsize="small")
    ax.set(xlabel=r"$\sqrt[3]{\mathrm{dofs}}$", ylabel="relative energy error")
    ax.margins(y=0.08)
    ax.grid(alpha=0.3)
    ax.legend()
    fsa.plot.save(figure, folder / "exponential.png")
    PETSc.Sys.Print(f"The picture is in {folder}")
    return curves


if __name__ == "__main__":
    main()
